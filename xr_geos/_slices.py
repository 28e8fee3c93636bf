"""Slices in place of arrays of positions, since indexing by a slice copies nothing."""

import numpy as np
from numpy.typing import NDArray


def as_slice(positions: NDArray[np.intp]) -> slice | NDArray[np.intp]:
    """`positions` as a slice if they are evenly spaced, or else unchanged."""
    if not len(positions):
        return slice(0, 0, 1)
    step = int(positions[1] - positions[0]) if len(positions) > 1 else 1
    if step and (len(positions) <= 2 or (np.diff(positions) == step).all()):
        return spaced_slice(int(positions[0]), len(positions), step)
    return positions


def spaced_slice(first: int, count: int, step: int) -> slice:
    stop = first + count * step
    return slice(first, stop if stop >= 0 else None, step)
