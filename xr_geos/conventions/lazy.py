"""Presents anything readable to xarray as a lazily indexed array."""

import math
from typing import Any, Protocol

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from xr_geos._slices import as_slice
from xr_geos.formats.raw import Array, AxisKey, Key, Points


class Readable(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def read(self, key: Key, out: Array) -> None: ...

    def read_points(self, points: Points, out: Array) -> None: ...


def lazy_array(readable: Readable) -> indexing.LazilyIndexedArray:
    return indexing.LazilyIndexedArray(_LazyArray(readable))


def axis_key(indexer: Any, length: int) -> AxisKey:
    """An integer, slice or array of positions, checked and in the form that storage takes."""
    if isinstance(indexer, slice):
        return range(length)[indexer]
    positions = _checked(np.atleast_1d(indexer), length)
    regular = as_slice(positions)
    return range(length)[regular] if isinstance(regular, slice) else positions


class _LazyArray(BackendArray):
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
        return values[(*(slice(None) if _keeps_axis(part) else 0 for part in key.tuple), ...)]

    def _outer(self, indexers: tuple[Any, ...]) -> Array:
        key = tuple(axis_key(*pair) for pair in zip(indexers, self.shape, strict=True))
        out = np.empty(tuple(map(len, key)), self.dtype)
        if out.size:
            self.readable.read(key, out)
        return out

    def _pointwise(self, indexers: tuple[Any, ...]) -> Array:
        # xarray has already turned any slices into arrays that broadcast against the others.
        arrays = [_checked(*pair) for pair in zip(indexers, self.shape, strict=True)]
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        used = [np.zeros(length, bool) for length in self.shape]
        for flags, array in zip(used, arrays, strict=True):
            flags[array] = True
        if not math.prod(shape):
            return np.empty(shape, self.dtype)
        if math.prod(int(flags.sum()) for flags in used) <= 2 * math.prod(shape):
            # The points nearly fill their own box, as after a transpose: read that.
            box = self._outer(tuple(np.flatnonzero(flags) for flags in used))
            ranks = (np.cumsum(flags) - 1 for flags in used)
            return np.asarray(box[tuple(r[a] for r, a in zip(ranks, arrays, strict=True))])
        out = np.empty(math.prod(shape), self.dtype)
        self.readable.read_points(tuple(np.broadcast_to(a, shape).ravel() for a in arrays), out)
        return out.reshape(shape)


def _keeps_axis(indexer: Any) -> bool:
    return isinstance(indexer, slice) or np.ndim(indexer) > 0


def _checked(positions: Any, length: int) -> Array:
    array = np.asarray(positions, np.intp)
    if not array.size:
        return array
    low, high = array.min(), array.max()
    if low < -length or high >= length:
        raise IndexError(f"index {low if low < -length else high} is outside an axis of {length}")
    return array % length if low < 0 else array
