"""Every use of xarray's private interfaces, each with its reason. No other module has any.

Lazy arrays are the main one. xarray's guide to backends prescribes `xarray.core.indexing` for them,
but does not export it.
"""

import math
from typing import Any, Protocol

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.conventions import decode_cf_variables
from xarray.core import indexing

from xr_geos.common.arrays import Array, AxisKey, CellKey, Points, Selection, as_slice, result_shape


class Readable(Protocol):
    """An array whose values are read on demand, into an `out` that the caller has made.

    It may also have `take(key)`, which returns values that it has read already, or else None. One
    that has `plan_points` pays for each cell, and is never asked for more than is wanted.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def read(self, key: Selection, out: Array) -> None: ...

    def read_points(self, points: Points, out: Array) -> None: ...


def lazy_variable(
    dims: tuple[Any, ...], readable: Readable, attrs: dict[Any, Any], encoding: dict[Any, Any]
) -> xr.Variable:
    """Make a variable that reads from `readable` only the values that are asked for."""
    # `fastpath` skips the checks for other kinds of data, which add up over a granule's fields.
    lazy = indexing.LazilyIndexedArray(_LazyArray(readable))
    return xr.Variable(dims, lazy, attrs, encoding, fastpath=True)


def readable_of(variable: xr.Variable) -> Readable | None:
    """Return what `lazy_variable` was given. The public `data` would read all of it instead."""
    return getattr(getattr(variable._data, "array", None), "readable", None)


def selected_positions(variable: xr.Variable) -> tuple[list[Array], list[int] | None]:
    """Return the positions that a lazy variable takes along each axis of its `readable_of`.

    Also return the axis behind each of its own, or None if it has turned or mixed them.
    """
    lazy: Any = variable._data
    pairs = list(zip(lazy.key.tuple, lazy.array.shape, strict=True))
    positions = [np.arange(length)[indexer].ravel() for indexer, length in pairs]
    if isinstance(lazy.key, indexing.VectorizedIndexer):
        return list(map(np.unique, positions)), None
    return positions, [axis for axis, (indexer, _) in enumerate(pairs) if _keeps_axis(indexer)]


def is_in_memory(variable: xr.Variable) -> bool:
    """Return whether the values have been loaded, which nothing public tells."""
    return bool(variable._in_memory)


def read_selection(variable: xr.Variable, selection: Selection) -> Array:
    """Return the selected values of any variable.

    On our own lazy arrays the selection goes straight to the reader. xarray would spell out the
    position of every value at a station, which takes longer than reading it.
    """
    lazy: Any = variable._data
    is_ours = type(lazy) is indexing.LazilyIndexedArray and isinstance(lazy.array, _LazyArray)
    if not is_ours:
        return _read_through_xarray(variable, selection)
    of_whole = _selection_of_whole(lazy, selection)
    values = lazy.array.read(of_whole)
    return np.asarray(values.reshape(result_shape(selection)))


def _read_through_xarray(variable: xr.Variable, selection: Selection) -> Array:
    """Read a selection by public indexing, which works on any variable."""
    outer = selection.leading if isinstance(selection, CellKey) else selection
    chosen = variable[tuple(as_slice(np.asarray(axis, np.intp)) for axis in outer)]
    if isinstance(selection, CellKey):
        cell_dims = variable.dims[len(outer) :]
        cells = [xr.Variable("_cell", axis) for axis in selection.cell_positions(variable.shape)]
        chosen = chosen.isel(dict(zip(cell_dims, cells, strict=True)))
    return chosen.values


def _selection_of_whole(lazy: Any, selection: Selection) -> Selection:
    """Restate a selection from `lazy` as one from the whole array, of which `lazy` is a part."""
    whole_shape = lazy.array.shape
    indexers = lazy.key.tuple
    if isinstance(selection, CellKey):
        wanted = (*selection.leading, *selection.cell_positions(lazy.shape))
    else:
        wanted = selection

    # An axis that `lazy` has lost keeps its one position.
    positions = [
        np.asarray(axis_key(indexer, length), np.intp)
        for indexer, length in zip(indexers, whole_shape, strict=True)
    ]
    kept_axes = [axis for axis, indexer in enumerate(indexers) if _keeps_axis(indexer)]
    for axis, chosen in zip(kept_axes, wanted, strict=True):
        positions[axis] = positions[axis][np.asarray(chosen, np.intp)]

    if not isinstance(selection, CellKey):
        return tuple(map(axis_key, positions, whole_shape))
    first_cell_axis = kept_axes[len(selection.leading)]
    leading = tuple(map(axis_key, positions[:first_cell_axis], whole_shape))
    cells = np.ravel_multi_index(positions[first_cell_axis:], whole_shape[first_cell_axis:])
    return CellKey(leading, cells)


class Unread:
    """A variable's values, to select from without reading. Dask's arrays are built on these.

    `Variable.isel` does the same, at several times the cost for each of dask's blocks.
    """

    def __init__(self, source: Any) -> None:
        self._lazy: Any = source._data if isinstance(source, xr.Variable) else source
        self.shape = source.shape
        self.dtype = source.dtype
        self.ndim = source.ndim

    def select(self, key: tuple[Any, ...]) -> "Unread":
        """Select, without reading, by an integer, slice or array for each axis separately."""
        return Unread(self._lazy.oindex[indexing.OuterIndexer(key)])

    def __getitem__(self, key: tuple[Any, ...]) -> Array:
        return np.asarray(self._lazy[indexing.BasicIndexer(key)])

    def read_points(self, key: tuple[Any, ...]) -> Array:
        return np.asarray(self._lazy.vindex[indexing.VectorizedIndexer(key)])


def decode_cf(variables: Any, attrs: Any, **keywords: Any) -> tuple[Any, Any, set[Any]]:
    """Run xarray's coders. Return the variables, the attributes and the names of coordinates.

    `xarray.decode_cf` would build a dataset, with indexes, only for us to take it apart.
    """
    return decode_cf_variables(variables, attrs, **keywords)


def zarr_fill_attribute(fill: float, dtype: np.dtype[Any]) -> Any:
    """Encode `_FillValue` as xarray wants it in Zarr 3's metadata. No public function does."""
    from xarray.backends.zarr import FillValueCoder

    return FillValueCoder.encode(fill, dtype)


def axis_key(indexer: Any, length: int) -> AxisKey:
    """Check an integer, a slice or an array of positions, and convert it to an `AxisKey`."""
    if isinstance(indexer, slice):
        return range(length)[indexer]
    positions = _checked_positions(np.atleast_1d(indexer), length)
    regular = as_slice(positions)
    return range(length)[regular] if isinstance(regular, slice) else positions


class _LazyArray(BackendArray):
    """Adapts a `Readable` to the indexing that xarray asks of a backend's arrays."""

    def __init__(self, readable: Readable) -> None:
        self.readable = readable
        self.shape = readable.shape
        self.dtype = readable.dtype

    def __deepcopy__(self, memo: object) -> "_LazyArray":
        # Read-only, and it may stand on a file object that cannot be copied.
        return self

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        if isinstance(key, indexing.VectorizedIndexer) and self.shape:
            return self._pointwise(key.tuple)
        values = self._outer(key.tuple)
        # Drop the axes that an integer selected from. The ellipsis keeps a single value an array.
        drop_axes = [slice(None) if _keeps_axis(indexer) else 0 for indexer in key.tuple]
        return values[(*drop_axes, ...)]

    def _outer(self, indexers: tuple[Any, ...]) -> Array:
        """Read with each indexer applied to its own axis. No axis is dropped."""
        pairs = zip(indexers, self.shape, strict=True)
        return self.read(tuple(axis_key(indexer, length) for indexer, length in pairs))

    def read(self, key: Selection) -> Array:
        if hasattr(self.readable, "take"):
            ready = self.readable.take(key)
            if ready is not None:
                return np.asarray(ready)
        out = np.empty(result_shape(key), self.dtype)
        if out.size:
            self.readable.read(key, out)
        return out

    def _pointwise(self, indexers: tuple[Any, ...]) -> Array:
        """Read single points, whose positions along each axis are given by one array."""
        # xarray has already turned any slices into arrays that broadcast against the others.
        positions = [
            _checked_positions(indexer, length)
            for indexer, length in zip(indexers, self.shape, strict=True)
        ]
        shape = np.broadcast_shapes(*(along_axis.shape for along_axis in positions))
        point_count = math.prod(shape)
        if not point_count:
            return np.empty(shape, self.dtype)

        used_masks = [np.zeros(length, bool) for length in self.shape]
        for is_used, along_axis in zip(used_masks, positions, strict=True):
            is_used[along_axis] = True
        box_size = math.prod(int(is_used.sum()) for is_used in used_masks)
        if box_size <= 2 * point_count:
            # The points nearly fill their own box, as after a transpose, and a box reads faster.
            box = tuple(np.flatnonzero(is_used) for is_used in used_masks)
            positions_in_box = tuple(
                (np.cumsum(is_used) - 1)[along_axis]
                for is_used, along_axis in zip(used_masks, positions, strict=True)
            )
            if not _pays_for_each_cell(self.readable) or _fill_box(positions_in_box, box):
                return np.asarray(self._outer(box)[positions_in_box])

        points = tuple(np.broadcast_to(along_axis, shape).ravel() for along_axis in positions)
        out = np.empty(point_count, self.dtype)
        self.readable.read_points(points, out)
        return out.reshape(shape)


def _pays_for_each_cell(readable: Readable | None) -> bool:
    """Whether an array, or any that it is computed from, makes requests for single cells."""
    inputs = map(readable_of, getattr(readable, "inputs", ()))
    return hasattr(readable, "plan_points") or any(map(_pays_for_each_cell, inputs))


def _fill_box(positions_in_box: tuple[Array, ...], box: tuple[Array, ...]) -> bool:
    """Whether the points take every value of the box."""
    is_taken = np.zeros(result_shape(box), bool)
    is_taken[positions_in_box] = True
    return bool(is_taken.all())


def _keeps_axis(indexer: Any) -> bool:
    return isinstance(indexer, slice) or np.ndim(indexer) > 0


def _checked_positions(positions: Any, length: int) -> Array:
    """Return the positions with negative ones counted from the end. Raise if any is outside."""
    array = np.asarray(positions, np.intp)
    if not array.size:
        return array
    lowest = array.min()
    highest = array.max()
    if lowest < -length or highest >= length:
        outside = lowest if lowest < -length else highest
        raise IndexError(f"index {outside} is outside an axis of {length}")
    return array % length if lowest < 0 else array
