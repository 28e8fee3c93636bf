"""Small helpers for positions in arrays, and the forms in which a selection is passed down."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
#: The positions wanted along one axis, in any order. None is negative or out of range.
AxisKey = range | NDArray[np.intp]
#: An outer selection. No axis is dropped. If it is shorter than the array has axes, its last entry
#: holds flat positions over all those that remain: that is how stations are read through time.
Key = tuple[AxisKey, ...]
#: A pointwise selection: one flat array of positions per axis, all of one length.
Points = tuple[NDArray[np.intp], ...]

Times = NDArray[np.datetime64]


def as_slice(positions: NDArray[np.intp]) -> slice | NDArray[np.intp]:
    """`positions` as a slice if they are evenly spaced, or else unchanged."""
    if not len(positions):
        return slice(0, 0, 1)
    step = int(positions[1] - positions[0]) if len(positions) > 1 else 1
    if step and not np.count_nonzero(positions[1:] - positions[:-1] - step):
        return spaced_slice(int(positions[0]), len(positions), step)
    return positions


def spaced_slice(first: int, count: int, step: int) -> slice:
    stop = first + count * step
    return slice(first, stop if stop >= 0 else None, step)


def group_by(labels: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct label, ascending, with the positions at which it stands."""
    order = np.argsort(labels, kind="stable")
    ordered = labels[order]
    bounds = [0, *(np.flatnonzero(ordered[1:] != ordered[:-1]) + 1).tolist(), len(order)]
    for start, stop in pairwise(bounds):
        if stop > start:
            yield int(ordered[start]), order[start:stop]


def as_points(key: Key, shape: tuple[int, ...]) -> Points:
    """Every element of a selection from an array of that shape, in order."""
    *leading, flat = (axis.ravel() for axis in np.meshgrid(*key, indexing="ij"))
    return (*leading, *np.unravel_index(flat, shape[len(leading) :]))
