"""Small helpers for positions in arrays, and the forms in which a selection is passed down."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
#: The positions wanted along one axis, in any order. None is negative or out of range.
AxisKey = range | NDArray[np.intp]
#: An outer selection: positions along every axis. No axis is dropped.
Key = tuple[AxisKey, ...]
#: A pointwise selection: one flat array of positions per axis, all of one length.
Points = tuple[NDArray[np.intp], ...]

Times = NDArray[np.datetime64]


@dataclass(frozen=True)
class CellKey:
    """The same scattered cells at every time and level, which is how stations are read.

    The result has the leading axes, and then one axis for the cells.
    """

    #: An outer selection along the first axes.
    leading: Key
    #: Flat cell numbers over all the axes that remain, in C order.
    cells: AxisKey

    def cell_positions(self, shape: tuple[int, ...]) -> Points:
        """Return each cell's position along the remaining axes of an array of that shape."""
        return np.unravel_index(self.cells, shape[len(self.leading) :])

    def as_points(self, shape: tuple[int, ...]) -> Points:
        """Return every element that is selected from an array of that shape, in order."""
        grids = np.meshgrid(*self.leading, self.cells, indexing="ij")
        *leading, cells = (grid.ravel() for grid in grids)
        return (*leading, *np.unravel_index(cells, shape[len(self.leading) :]))


#: What a decoded lazy array can be asked for, apart from single points.
Selection = Key | CellKey


def result_axes(selection: Selection) -> Key:
    """Return the positions behind each axis of the selection's result."""
    if isinstance(selection, CellKey):
        return (*selection.leading, selection.cells)
    return selection


def result_shape(selection: Selection) -> tuple[int, ...]:
    return tuple(map(len, result_axes(selection)))


def with_positions(selection: Selection, axis: int, positions: AxisKey) -> Selection:
    """Return the selection with other positions along one axis of its result."""
    axes = list(result_axes(selection))
    axes[axis] = positions
    if isinstance(selection, CellKey):
        return CellKey(tuple(axes[:-1]), axes[-1])
    return tuple(axes)


def as_slice(positions: NDArray[np.intp]) -> slice | NDArray[np.intp]:
    """Return `positions` as a slice if they are evenly spaced, or else unchanged."""
    if not len(positions):
        return slice(0, 0, 1)
    step = int(positions[1] - positions[0]) if len(positions) > 1 else 1
    if step == 0:
        return positions
    uneven_gaps = np.count_nonzero(positions[1:] - positions[:-1] - step)
    if uneven_gaps:
        return positions
    return spaced_slice(int(positions[0]), len(positions), step)


def spaced_slice(first: int, count: int, step: int) -> slice:
    """Return the slice of `count` positions that start at `first` and are `step` apart."""
    stop = first + count * step
    # Going backward, a negative stop would count from the end.
    return slice(first, stop if stop >= 0 else None, step)


def group_by(labels: Array) -> Iterator[tuple[int, Array]]:
    """Yield each distinct label, ascending, with the positions at which it stands."""
    order = np.argsort(labels, kind="stable")
    ordered = labels[order]
    changes = np.flatnonzero(ordered[1:] != ordered[:-1]) + 1
    for start, stop in pairwise([0, *changes.tolist(), len(order)]):
        if stop > start:
            yield int(ordered[start]), order[start:stop]
