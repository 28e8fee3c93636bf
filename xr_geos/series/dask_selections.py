"""Dask arrays that hand a selection down to the reader.

Dask would read a whole chunk, a granule's worth, and then cut the selection from it; its optimiser
avoids that only for some plain slices. For a point's series that takes several times as long as a
loop over the files with h5py. These arrays answer a selection with a new array over the lazily
selected source, so only the storage chunks that it touches are decoded. Every other operation is
dask's own, and gives an ordinary dask array.

That takes a subclass of dask's array, which dask does not promise to support. So `dask_chunks` uses
these arrays only once they have passed `dask_trial`.
"""

from collections.abc import Callable
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.array.core import Array as DaskArray
from dask.base import tokenize

from xr_geos.common.arrays import Array, CellKey
from xr_geos.common.xarray_internals import Unread, read_selection
from xr_geos.series.dask_plain import Chunks, plain_array

#: For each axis an integer, a slice, or an array of positions. No position is negative.
_AxisIndexers = tuple[Any, ...]

_WHOLE_AXIS = slice(None)


def selecting_array(lazy: xr.Variable, chunks: Chunks, name: str) -> Any:
    """Make a dask array of `lazy` that passes selections on to it."""
    plain = plain_array(lazy, chunks, name)
    if type(plain) is not DaskArray:  # Dask's expression arrays push selections down themselves.
        return plain
    meta = np.empty((0,) * lazy.ndim, lazy.dtype)
    array = _SelectingArray(plain.dask, plain.name, plain.chunks, meta=meta)  # type: ignore[no-untyped-call]
    array.lazy = lazy
    array.name_of_lazy = plain.name
    return array


class _PassesForDaskArray(type):
    """Makes a class equal to dask's own.

    xarray refuses to combine chunked arrays unless the set of their types has one member.
    """

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is DaskArray

    def __hash__(cls) -> int:
        return hash(DaskArray)


class _SelectingArray(DaskArray, metaclass=_PassesForDaskArray):
    #: Where the values come from.
    lazy: xr.Variable
    #: The array's name while it holds just those values. Dask renames an array that is assigned
    #: to, and an instance that dask makes itself keeps None here. Both then select as dask does.
    name_of_lazy: str | None = None

    def __getitem__(self, index: Any) -> Any:
        indexers = self._axis_indexers(index)
        if indexers is None or not _selects_each_axis_apart(indexers):
            return super().__getitem__(index)  # type: ignore[no-untyped-call]
        if all(map(_is_whole_axis, indexers)):
            return self
        chunks = tuple(
            _selected_chunks(sizes, indexer)
            for sizes, indexer in zip(self.chunks, indexers, strict=True)
            if not isinstance(indexer, int)
        )
        return selecting_array(self.lazy[indexers], chunks, self._name_after(indexers))

    @property
    def vindex(self) -> Any:
        return _Subscriptable(self._select_points)

    def _select_points(self, index: Any) -> Any:
        """Select as `vindex` does: the arrays in `index` together give single points."""
        indexers = self._axis_indexers(index)
        if indexers is None or not _selects_points(indexers):
            return super().vindex[index]
        points = _LazyPoints(self.lazy, indexers)
        chunks = [(length,) for length in points.points_shape] + [
            _selected_chunks(sizes, indexer)
            for sizes, indexer in zip(self.chunks, indexers, strict=True)
            if isinstance(indexer, slice)
        ]
        return dask.array.from_array(  # type: ignore[no-untyped-call]
            points,
            tuple(chunks),
            name=self._name_after(("points", indexers)),
            # With its own getter, dask would merge later selections into those of the blocks.
            getitem=_read_block,
            fancy=False,
            meta=np.empty((0,) * points.ndim, points.dtype),
        )

    def _axis_indexers(self, index: Any) -> _AxisIndexers | None:
        """Spell `index` out for each axis, or return None if it must be left to dask."""
        given = index if isinstance(index, tuple) else (index,)
        if self.name != self.name_of_lazy or len(given) > self.ndim:
            return None
        padded = given + (_WHOLE_AXIS,) * (self.ndim - len(given))
        indexers = tuple(map(_axis_indexer, padded, self.shape))
        if any(indexer is None for indexer in indexers):
            return None
        return indexers

    def _name_after(self, selection: Any) -> str:
        """Name the array that a selection gives: this one's name, with a new token at its end."""
        prefix = self.name.rpartition("-")[0]
        return f"{prefix}-{tokenize(self.name, selection)}"


class _Subscriptable:
    """Turns `thing[index]` into a call."""

    def __init__(self, select: Callable[[Any], Any]) -> None:
        self._select = select

    def __getitem__(self, index: Any) -> Any:
        return self._select(index)


class _LazyPoints:
    """Points along some axes and slices along the rest. The points' axes come first."""

    def __init__(self, lazy: xr.Variable, indexers: _AxisIndexers) -> None:
        self._sliced_axes = [axis for axis, each in enumerate(indexers) if isinstance(each, slice)]
        self._positions_by_axis = {
            axis: each for axis, each in enumerate(indexers) if not isinstance(each, slice)
        }
        slices = {axis: indexers[axis] for axis in self._sliced_axes}
        self._lazy = lazy[_for_all_axes(slices, lazy.ndim)]

        shapes = [positions.shape for positions in self._positions_by_axis.values()]
        self.points_shape = np.broadcast_shapes(*shapes)
        self.shape = (*self.points_shape, *(self._lazy.shape[axis] for axis in self._sliced_axes))
        self.ndim = len(self.shape)
        self.dtype = lazy.dtype

    def __getitem__(self, block: tuple[slice, ...]) -> Array:
        """Read one of dask's blocks, which is given as a slice along each axis of `shape`."""
        among_points = block[: len(self.points_shape)]
        slices = dict(zip(self._sliced_axes, block[len(self.points_shape) :], strict=True))
        positions = {
            axis: np.broadcast_to(each, self.points_shape)[among_points]
            for axis, each in self._positions_by_axis.items()
        }
        ndim = self._lazy.ndim
        leading_count = len(slices)
        if leading_count and self._sliced_axes == list(range(leading_count)):
            return self._read_cells(list(slices.values()), list(positions.values()))
        sliced = Unread(self._lazy).select(_for_all_axes(slices, ndim))
        return sliced.read_points(_for_all_axes(positions, ndim))

    def _read_cells(self, slices: list[slice], positions: list[Array]) -> Array:
        """Read the same cells all along the first axes, as at stations, and no other cell."""
        shape = self._lazy.shape
        leading = tuple(range(length)[each] for length, each in zip(shape, slices, strict=False))
        cells = np.ravel_multi_index(positions, shape[len(slices) :])
        values = read_selection(self._lazy, CellKey(leading, np.ravel(cells)))
        return np.moveaxis(values, -1, 0).reshape(*positions[0].shape, *values.shape[:-1])


def _read_block(points: _LazyPoints, block: tuple[slice, ...]) -> Array:
    return points[block]


def _for_all_axes(by_axis: dict[int, Any], ndim: int) -> _AxisIndexers:
    """Complete the indexers of some axes, taking the other axes whole."""
    return tuple(by_axis.get(axis, _WHOLE_AXIS) for axis in range(ndim))


def _axis_indexer(given: Any, length: int) -> Any:
    """Return a slice, or valid positions counted from the start. Anything else gives None."""
    if isinstance(given, slice):
        # xarray's lazy arrays misjudge the length of an empty slice that runs backward.
        is_empty = len(range(length)[given]) == 0
        return slice(0, 0) if is_empty else given
    if not isinstance(given, int | np.integer | np.ndarray | list):
        return None
    positions = np.asarray(given)
    if positions.dtype.kind != "i" or ((positions < -length) | (positions >= length)).any():
        return None
    return positions % length if positions.ndim else int(positions) % length


def _is_whole_axis(indexer: Any) -> bool:
    return isinstance(indexer, slice) and indexer == _WHOLE_AXIS


def _selects_each_axis_apart(indexers: _AxisIndexers) -> bool:
    """Whether there is at most one array, and that flat. NumPy's rules pair up any more."""
    arrays = [indexer for indexer in indexers if isinstance(indexer, np.ndarray)]
    return len(arrays) <= 1 and all(array.ndim == 1 for array in arrays)


def _selects_points(indexers: _AxisIndexers) -> bool:
    has_array = any(isinstance(indexer, np.ndarray) for indexer in indexers)
    has_integer = any(isinstance(indexer, int) for indexer in indexers)
    return has_array and not has_integer


def _selected_chunks(sizes: tuple[int, ...], indexer: slice | Array) -> tuple[int, ...]:
    """Chunk a selection along one axis, so that each chunk lies within one of `sizes`."""
    if _is_whole_axis(indexer):
        return sizes
    ends = np.cumsum(sizes)
    positions = np.arange(*indexer.indices(ends[-1])) if isinstance(indexer, slice) else indexer
    chunk_numbers = np.searchsorted(ends, positions, side="right")
    breaks = np.flatnonzero(np.diff(chunk_numbers)) + 1
    if len(breaks) > len(sizes):  # Shuffled positions would make a chunk of each.
        breaks = np.arange(max(sizes), len(positions), max(sizes))
    return tuple(np.diff([0, *breaks, len(positions)]).tolist())
