"""A series as dask arrays that hand a selection down to the reader.

Dask would read a whole chunk, a granule's worth, and then cut the selection from it; its optimiser
avoids that only for some plain slices. These arrays answer a selection with a new array over the
lazily selected source, so only the storage chunks that it touches are ever decoded. Every other
operation is dask's own, and gives an ordinary dask array.

That takes a subclass, and helpers that dask does not export. They are used only here.
"""

import math
from collections.abc import Sequence
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.array.core import Array as DaskArray
from dask.array.core import normalize_chunks
from dask.base import tokenize
from dask.utils import IndexCallable

from xr_geos.common.arrays import Array
from xr_geos.common.xarray_internals import Unread
from xr_geos.conventions.dataset import DASK_CHUNK_BYTES
from xr_geos.errors import BadRequestError
from xr_geos.series.request import Request
from xr_geos.sources.locations import Location

Chunks = tuple[tuple[int, ...], ...]


def chunk_series(
    dataset: xr.Dataset,
    granule_lengths: Array,
    request: Request,
    locations: Sequence[Location | None],
) -> xr.Dataset:
    """Back the fields with dask: a chunk per granule, or per few steps where that is too large."""
    asked = request.chunks
    if isinstance(asked, dict) and (unknown := asked.keys() - dataset.dims):
        raise BadRequestError(
            f"chunks names {', '.join(map(str, unknown))}, but the dimensions are "
            f"{', '.join(map(str, dataset.dims))}."
        )
    fields = {name: dataset.variables[name] for name in dataset.data_vars}
    # One split for all fields, so that they combine without rechunking.
    step_bytes = max(
        (v.nbytes // max(v.sizes.get("time", 1), 1) for v in fields.values()), default=1
    )
    in_time = _time_chunks(granule_lengths.tolist(), max(DASK_CHUNK_BYTES // max(step_bytes, 1), 1))
    token = tokenize(
        repr(request), "\n".join(place.fingerprint() if place else "" for place in locations)
    )

    chunks_by_layout: dict[tuple[Any, ...], Chunks] = {}
    chunked = {}
    for name, variable in fields.items():
        if variable.ndim and variable.size and variable.dtype.kind in "iuf":
            layout = variable.dims, variable.dtype
            if layout not in chunks_by_layout:
                chunks_by_layout[layout] = _chunks_of(variable, in_time, asked)
            data = selecting_array(
                Unread(variable), chunks_by_layout[layout], f"geos-{name}-{token}"
            )
            chunked[name] = variable.copy(deep=False, data=data)
    return dataset.assign(chunked)


def _time_chunks(granule_lengths: list[int], most_steps: int) -> tuple[int, ...]:
    splits = {}
    for length in set(granule_lengths):
        parts = math.ceil(length / most_steps)
        splits[length] = [length // parts + (part < length % parts) for part in range(parts)]
    return tuple(size for length in granule_lengths for size in splits[length])


def _chunks_of(variable: xr.Variable, in_time: tuple[int, ...], asked: Any) -> Chunks:
    natural = tuple(in_time if dim == "time" else (n,) for dim, n in variable.sizes.items())
    if asked == {}:
        return natural
    by_dim = asked if isinstance(asked, dict) else dict.fromkeys(variable.dims, asked)
    wanted = [by_dim.get(dim) or sizes for dim, sizes in zip(variable.dims, natural, strict=True)]
    if "time" in variable.dims and by_dim.get("time") == "auto":
        # Dask's own choice would cut through granules.
        axis = variable.get_axis_num("time")
        chunk_bytes = variable.nbytes // variable.sizes["time"] * max(in_time)
        count = max(DASK_CHUNK_BYTES // chunk_bytes, 1)
        wanted[axis] = tuple(sum(in_time[at : at + count]) for at in range(0, len(in_time), count))
    wanted = [
        sizes if want == "auto" else want for want, sizes in zip(wanted, natural, strict=True)
    ]
    try:
        return tuple(normalize_chunks(tuple(wanted), variable.shape, dtype=variable.dtype))  # type: ignore[no-untyped-call]
    except (TypeError, ValueError) as error:
        raise BadRequestError(
            f"chunks={asked!r} does not give sizes. Pass chunks={{}}, and use .chunk for the rest."
        ) from error


def selecting_array(lazy: Unread, chunks: Chunks, name: str) -> Any:
    plain = _from_blocks(lazy, chunks, name)
    if type(plain) is not DaskArray:  # Dask's expression arrays push selections down themselves.
        return plain
    array = _SelectingArray(plain.dask, plain.name, plain.chunks, meta=plain._meta)  # type: ignore[no-untyped-call]
    array.origin = lazy, plain.name
    return array


class _PassesForDaskArray(type):
    """xarray refuses to combine chunked arrays unless the set of their types has one member."""

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is DaskArray

    def __hash__(cls) -> int:
        return hash(DaskArray)


class _SelectingArray(DaskArray, metaclass=_PassesForDaskArray):
    #: The lazy source, and the name that the array keeps until it is assigned to.
    origin: tuple[Unread, str]

    def __getitem__(self, index: Any) -> Any:
        key = self._plain_key(index)
        if key is None or sum(isinstance(part, np.ndarray) for part in key) > 1:
            return super().__getitem__(index)  # type: ignore[no-untyped-call]
        if all(isinstance(part, slice) and part == slice(None) for part in key):
            return self
        if any(np.ndim(part) > 1 for part in key):
            return super().__getitem__(index)  # type: ignore[no-untyped-call]
        chunks = tuple(
            _selected_chunks(sizes, part)
            for sizes, part in zip(self.chunks, key, strict=True)
            if not isinstance(part, int)
        )
        lazy = self.origin[0].select(key)
        return selecting_array(lazy, chunks, self._name_for(key))

    @property
    def vindex(self) -> Any:
        return IndexCallable(self._select_points)  # type: ignore[no-untyped-call]

    def _select_points(self, index: Any) -> Any:
        key = self._plain_key(index)
        if key is None or all(isinstance(part, slice) for part in key) or int in map(type, key):
            return super().vindex[index]
        blocks = _PointBlocks(self.origin[0], key)
        sliced = [
            _selected_chunks(sizes, part)
            for sizes, part in zip(self.chunks, key, strict=True)
            if isinstance(part, slice)
        ]
        chunks = (*((length,) for length in blocks.points_shape), *sliced)
        return _from_blocks(blocks, chunks, self._name_for(("points", key)))

    def _plain_key(self, index: Any) -> tuple[Any, ...] | None:
        """The index as one integer, slice or array of valid positions per axis, if it is that."""
        parts = index if isinstance(index, tuple) else (index,)
        if self.name != self.origin[1] or len(parts) > self.ndim:
            return None
        key: list[Any] = []
        for part, length in zip((*parts, *[slice(None)] * self.ndim), self.shape, strict=False):
            if isinstance(part, slice):
                # xarray's lazy arrays misjudge the length of an empty slice that runs backward.
                key.append(part if range(length)[part] else slice(0, 0))
                continue
            is_integer = isinstance(part, int | np.integer | np.ndarray | list)
            positions = np.asarray(part if is_integer else None)
            if positions.dtype.kind != "i" or ((positions < -length) | (positions >= length)).any():
                return None
            key.append(positions % length if positions.ndim else int(positions) % length)
        return tuple(key)

    def _name_for(self, key: Any) -> str:
        return f"{self.name.rpartition('-')[0]}-{tokenize(self.name, key)}"


class _PointBlocks:
    """Points along some axes and slices along the rest. The points' axes come first."""

    def __init__(self, lazy: Unread, key: tuple[Any, ...]) -> None:
        self._is_sliced = [isinstance(part, slice) for part in key]
        self._lazy = lazy.select(self._merged(key, [slice(None)] * len(key)))
        self._points = [part for part in key if not isinstance(part, slice)]
        self.points_shape = np.broadcast_shapes(*(part.shape for part in self._points))
        lengths = zip(self._lazy.shape, self._is_sliced, strict=True)
        self.shape = (*self.points_shape, *(length for length, sliced in lengths if sliced))
        self.dtype, self.ndim = lazy.dtype, len(self.shape)

    def _merged(self, sliced: Any, pointed: Any) -> tuple[Any, ...]:
        slices, points = iter([part for part in sliced if isinstance(part, slice)]), iter(pointed)
        return tuple(next(slices if is_sliced else points) for is_sliced in self._is_sliced)

    def __getitem__(self, block: tuple[slice, ...]) -> Array:
        rank, whole = len(self.points_shape), [slice(None)] * len(self._is_sliced)
        points = [np.broadcast_to(part, self.points_shape)[block[:rank]] for part in self._points]
        lazy = self._lazy.select(self._merged(block[rank:], whole))
        return lazy.read_points(self._merged(whole, points))


def _from_blocks(blocks: Unread | _PointBlocks, chunks: Chunks, name: str) -> Any:
    meta = np.empty((0,) * blocks.ndim, blocks.dtype)
    # Dask's own getter lets it fuse plain slices even after a copy has made an ordinary array.
    getter = None if isinstance(blocks, Unread) else _read_block
    return dask.array.from_array(blocks, chunks, name=name, getitem=getter, fancy=False, meta=meta)  # type: ignore[no-untyped-call]


def _read_block(blocks: Any, key: tuple[slice, ...]) -> Any:
    return blocks[key]


def _selected_chunks(sizes: tuple[int, ...], part: slice | Array) -> tuple[int, ...]:
    """Chunks for a selection along one axis, each from within one chunk of the source."""
    if isinstance(part, slice) and part == slice(None):
        return sizes
    ends = np.cumsum(sizes)
    positions = np.arange(*part.indices(ends[-1])) if isinstance(part, slice) else part
    owners = np.searchsorted(ends, positions, side="right")
    breaks = np.flatnonzero(np.diff(owners)) + 1
    if len(breaks) > len(sizes):  # Shuffled positions would make a chunk of each.
        breaks = np.arange(max(sizes), len(positions), max(sizes))
    return tuple(np.diff([0, *breaks, len(positions)]).tolist())
