"""A store of one's own, as a source. A block is one chunk: a year of 5 x 5 cells on one level."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from xr_geos.common.arrays import Array, CellKey, Points, Selection
from xr_geos.common.names import find_name
from xr_geos.common.threads import thread_count
from xr_geos.common.words import listing
from xr_geos.errors import (
    Advice,
    BadFileError,
    BadRequestError,
    FileChangedError,
    MissingGranuleError,
    Term,
)
from xr_geos.products.model import Collection
from xr_geos.series.finding import described
from xr_geos.series.request import Request
from xr_geos.time_major.blocks import Block, Fetch, Fetcher
from xr_geos.time_major.fields import NO_STRETCH, Layout, TimeMajorField
from xr_geos.time_major.source import Axes, SourceField, TimeMajorSource
from xr_geos.time_major.store_files import Region, StoreFiles, chunk_shape, shard_shape, whole
from xr_geos.time_major.store_record import Holding, runs_of
from xr_geos.time_major.store_root import ArrayMetadata, StoreRoot, fetch_root_file, read_root

BUILD_STORE = Term("xr_geos.build_store", "`xr-geos store`")
#: Stored bytes over raw bytes, for real fields.
COMPRESSION = 0.55

_AT_ONCE_FROM_A_SERVER = 16
#: The most that is kept of the year that is being read: enough for five fields on 60 x 90 cells.
_MOST_BYTES_KEPT = 2**30
#: The place in the store of a step that it lacks.
_ABSENT = -1


class OwnStore(TimeMajorSource):
    """One store, as it was published when it was opened."""

    # The index of its shard, and then the chunk.
    requests_per_block = 2

    def __init__(self, address: str, request: Request) -> None:
        self.title = f"The store {address}"
        if request.init is not None:
            raise BadRequestError(f"{self.title} has no forecast runs.", advice=["Leave init out."])
        self._files = StoreFiles(address, request.access)
        self._root = _published_root(self._files)
        self._record = self._root.record
        self._holdings = {holding.esdt: holding for holding in self._record.holdings}
        self._fills_gaps = request.fills_gaps
        at_once = _AT_ONCE_FROM_A_SERVER if self._files.is_remote else 2 * thread_count()
        self._fetcher = Fetcher(at_once, _MOST_BYTES_KEPT)
        self._lat = self._read_whole("lat")
        self._lon = self._read_whole("lon")
        self.way_to_other_fields = Advice(f"It was built for {self._contents()}.")
        span = self._record.span_text
        self.advice_on_gaps = [
            Advice(f"It runs from {span}; ", BUILD_STORE, " extends it and retries its gaps.")
        ]

    def field_names(self, collection: Collection) -> list[str]:
        holding = self._holdings.get(collection.esdt)
        return list(holding.arrays) if holding else []

    def was_made_for(self, collection: Collection, name: str) -> bool:
        holding = self._holdings.get(collection.esdt)
        return holding is not None and bool(find_name(dict.fromkeys(holding.variables), name))

    def axes(self, collection: Collection, request: Request) -> Axes:
        holding = self._holdings[collection.esdt]
        levels = holding.levels.decoded() if holding.levels else None
        if holding.first is None:
            return Axes(None, self._lat, self._lon, levels)

        steps = self._steps_wanted(holding, request)
        stamps = holding.steps.stamps(steps)
        any_array = next(iter(holding.arrays.values()))
        length, *_, rows, columns = shard_shape(self._root.arrays[any_array])
        numbers: dict[Any, Array] = {
            "time": steps // length,
            "lat": np.arange(len(self._lat)) // rows,
            "lon": np.arange(len(self._lon)) // columns,
        }
        if levels is not None:
            numbers[levels.dim] = np.arange(len(levels.values))
        known_gaps = stamps[self._places_of(holding, steps) == _ABSENT]
        return Axes(stamps, self._lat, self._lon, levels, known_gaps, numbers)

    def field(self, collection: Collection, name: str, axes: Axes) -> SourceField:
        holding = self._holdings[collection.esdt]
        array_name = holding.arrays[name]
        array = _StoredArray(
            self._files, self._record.id, array_name, self._root.arrays[array_name]
        )
        # The store has another name for a second vertical axis.
        vertical = axes.levels.dim if axes.levels else ""
        dims = tuple(
            dim if dim in ("time", "lat", "lon") else vertical
            for dim in array.metadata["dimension_names"]
        )
        if axes.stamps is None:
            return SourceField(dims, _Constant(array), array.attrs)

        steps = holding.steps.count_before(axes.stamps[0]) + np.arange(len(axes.stamps))
        tile_shape = chunk_shape(array.metadata)[1:]
        values = _StoreField(
            source=self,
            collection=collection,
            name=name,
            stamps=axes.stamps,
            shape=(len(steps), *array.shape[1:]),
            dtype=array.dtype,
            layout=_Chunks(array, self._places_of(holding, steps), tile_shape),
            fetcher=self._fetcher,
            fills_gaps=self._fills_gaps,
        )
        return SourceField(dims, values, array.attrs)

    def fingerprint(self, first: np.datetime64, last: np.datetime64) -> str:
        # A published value never changes. Only a step that was absent can.
        absent = []
        if not np.isnat(first):
            for holding in self._record.along_time:
                start = holding.steps.count_before(first)
                steps = np.arange(start, holding.steps.count_through(last))
                absent.append(runs_of(self._places_of(holding, steps) == _ABSENT))
        return f"{self._record.id} {absent}"

    def _steps_wanted(self, holding: Holding, request: Request) -> Array:
        """List the steps of the span, in the store or not. An end left open is the store's."""
        start = 0
        stop = self._record.step_count
        if request.first is not None:
            start = holding.steps.count_before(request.first)
        if request.last is not None:
            stop = holding.steps.count_through(request.last)
        # If the store lies outside the one date given, take a step there, so the error names it.
        if request.last is None:
            stop = max(stop, start + 1)
        elif request.first is None:
            start = min(start, stop - 1)
        if start >= stop:
            raise BadRequestError(
                f"{holding.esdt} has no time step from {request.first} to {request.last}.",
                advice=["Widen the span."],
            )
        return np.arange(start, stop)

    def _places_of(self, holding: Holding, steps: Array) -> Array:
        """Return the steps, with `_ABSENT` for the gaps and for those outside the store."""
        count = self._record.step_count
        is_held = (steps >= 0) & (steps < count)
        is_held[is_held] = ~holding.gap_mask(count)[steps[is_held]]
        return np.where(is_held, steps, _ABSENT)

    def _read_whole(self, name: str) -> Array:
        metadata = self._root.arrays[name]
        return self._files.read(name, metadata, whole(metadata))

    def _contents(self) -> str:
        return "; ".join(
            f"{listing(holding.variables)} of {described([holding.collection])}"
            for holding in self._record.holdings
        )


def _published_root(files: StoreFiles) -> StoreRoot:
    root = read_root(files.address, files.access)
    if root is None:
        raise BadRequestError(
            f"{files.address} is a Zarr store, but not one that xr-geos built to serve as a root.",
            advice=["Open it with xarray.open_zarr."],
        )
    if not root.record.step_count:
        raise MissingGranuleError(
            f"The store {files.address} has no finished block yet.",
            advice=[Advice("If it is no longer being built, run ", BUILD_STORE, " on it again.")],
        )
    return root


@dataclass(frozen=True, eq=False)
class _StoredArray:
    """The array of one field."""

    files: StoreFiles
    store_id: str
    name: str
    metadata: ArrayMetadata

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.metadata["shape"])

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(str(self.metadata["data_type"]))

    @property
    def attrs(self) -> dict[str, Any]:
        """The attributes that the field had in the granules."""
        attrs = dict(self.metadata["attributes"])
        attrs.pop("geos_collection", None)
        for key, value in attrs.items():
            if isinstance(value, list) and not any(isinstance(each, str) for each in value):
                attrs[key] = np.array(value, self.dtype)
        return attrs

    def read(self, region: Region) -> Array:
        # On a server this check would add a request to every chunk's two.
        if not self.files.is_remote:
            self._require_same_store()
        return self.files.read(self.name, self.metadata, region)

    def _require_same_store(self) -> None:
        root_file = fetch_root_file(self.files.address, self.files.access) or b""
        if self.store_id.encode() not in root_file:
            raise FileChangedError(
                f"The store {self.files.address} was removed or replaced after it was opened.",
                advice=["Open it again."],
            )


@dataclass(frozen=True, eq=False)
class _Chunks(Layout):
    """The blocks of one field."""

    array: _StoredArray
    #: Where each of the dataset's steps lies along the store's time axis.
    places: Array
    tile_shape: tuple[int, ...]

    def locate(self, steps: Array) -> tuple[Array, Array]:
        places = self.places[steps]
        stretches, rows = np.divmod(places, chunk_shape(self.array.metadata)[0])
        return np.where(places == _ABSENT, NO_STRETCH, stretches), rows

    def fetch_of(self, stretch: int, tile: tuple[int, ...]) -> Fetch:
        array = self.array
        chunk = (stretch, *tile)
        region = tuple(
            slice(number * size, min((number + 1) * size, length))
            for number, size, length in zip(
                chunk, chunk_shape(array.metadata), array.shape, strict=True
            )
        )
        raw_size = math.prod(axis.stop - axis.start for axis in region) * array.dtype.itemsize
        address = f"{array.files.address}/{array.name} {chunk}"
        return Fetch(address, int(raw_size * COMPRESSION), partial(self._block, region), stretch)

    def long_region(self, key: Selection) -> Region | None:
        """Return a selection as a region, if it is an unbroken box that is longer than a block."""
        if isinstance(key, CellKey):
            return None
        ranges = [axis for axis in key if isinstance(axis, range) and axis.step == 1 and len(axis)]
        if len(ranges) < len(key):
            return None
        steps, *others = [slice(axis.start, axis.stop) for axis in ranges]
        places = self.places[steps]
        if len(places) <= chunk_shape(self.array.metadata)[0] or (places == _ABSENT).any():
            return None
        return (slice(int(places[0]), int(places[-1]) + 1), *others)

    def _block(self, region: Region) -> Block:
        return Block(self.array.read(region))


@dataclass(frozen=True, eq=False)
class _StoreField(TimeMajorField):
    """A field that reads years in one call. No piece will come back to those chunks."""

    layout: _Chunks

    def take(self, key: Selection) -> Array:
        region = self.layout.long_region(key)
        if region is not None:
            # If a shard is damaged, reading block by block will show which.
            with suppress(BadFileError):
                return self.layout.array.read(region)
        return super().take(key)


@dataclass(frozen=True, eq=False)
class _Constant:
    """A field that has no time axis. It is small, so it is read whole."""

    array: _StoredArray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.array.dtype

    def read(self, key: Selection, out: Array) -> None:
        values = self.array.read(whole(self.array.metadata))
        if isinstance(key, CellKey):
            out[...] = values[key.as_points(self.shape)].reshape(out.shape)
        else:
            out[...] = values[np.ix_(*map(np.asarray, key))]

    def read_points(self, points: Points, out: Array) -> None:
        out[...] = self.array.read(whole(self.array.metadata))[points]
