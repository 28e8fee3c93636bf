"""The public Zarr stores in which GMAO keeps hourly surface fields. A block is one chunk.

A store mixes the fields of several collections, under names in lower case. Its time axis has been
appended to many times: hours repeat, months are absent, and its end may be padded.
"""

import hashlib
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from xr_geos.common.arrays import Array, Times
from xr_geos.common.names import find_name
from xr_geos.common.units import conversion, respell
from xr_geos.conventions.space import exact_degrees
from xr_geos.conventions.times import read_time_units
from xr_geos.conventions.vertical import Levels
from xr_geos.errors import BadFileError, GranuleMismatchError
from xr_geos.products.calendar import times_of_day
from xr_geos.products.model import Collection, Product, Service, Variable
from xr_geos.products.tables import LAYER_COUNT
from xr_geos.series.request import Request
from xr_geos.sources.access import Access
from xr_geos.sources.cache import Cache
from xr_geos.sources.locations import is_url
from xr_geos.time_major.blocks import Block, Fetch, Fetcher, cache_period, cached_block
from xr_geos.time_major.fields import NO_STRETCH, Layout, TimeMajorField
from xr_geos.time_major.source import (
    READ_GRANULES,
    Axes,
    SourceField,
    TimeMajorSource,
    calendar_stamps,
)
from xr_geos.time_major.zarr_chunks import ZarrArray, fetch_if_present, read_arrays, size_of

_AT_ONCE = 8
#: GEOS writes 1e15 for what is undefined. Surface fields never are, so there it is padding.
_LARGEST_VALUE = 1e14
_AXIS_NAMES = ("time", "lat", "lon")
#: The place in the store of an hour that it lacks.
_ABSENT = -1
#: The chunks that are asked for their size. The rest are taken to be of their average size.
_MOST_SAMPLED = 4
#: GMAO's chunks hold about 660 hours of 50 by 50 cells.
_HOURS_IN_CHUNK = 660
_CELLS_IN_CHUNK = 2500


class PublicZarr(TimeMajorSource):
    """One store. Its metadata and its coordinates are read when it is made."""

    def __init__(self, product: Product, service: Service, address: str, request: Request) -> None:
        self.title = service.title
        self.attrs = {"geos_via": "zarr"}
        self._store = f"{address.removesuffix('/' + service.store)}/{service.store}"
        self._service = service
        self._access = request.access
        self._fills_gaps = request.fills_gaps
        self._fetcher = Fetcher(_AT_ONCE)
        self._arrays = read_arrays(self._store, request.access)
        if absent := [name for name in _AXIS_NAMES if name not in self._arrays]:
            raise BadFileError(f"{self._store} has no coordinate {absent[0]}.")
        self._stored_stamps = self._read_stamps()
        self._lat = self._read_degrees("lat")
        self._lon = self._read_degrees("lon")

    def field_names(self, collection: Collection) -> list[str]:
        if collection.esdt not in self._service.collections:
            return []
        return [name for name in collection.variables if find_name(self._arrays, name)]

    def axes(self, collection: Collection, request: Request) -> Axes:
        stamps = calendar_stamps(collection, request, *self._ends_of_record(collection))
        places = self._places_of(stamps)
        hours, *_, rows, columns = self._fields()[0].chunk_shape
        lowest_layer = Levels("layer", np.array([LAYER_COUNT], "i4"))
        return Axes(
            stamps,
            self._lat,
            self._lon,
            levels=lowest_layer if collection.has_surface_layer else None,
            known_gaps=stamps[places == _ABSENT],
            chunk_numbers={
                # A gap, or an hour that lies out of order, stays with the hours before it.
                "time": np.maximum.accumulate(np.maximum(places, 0) // hours),
                "lat": np.arange(len(self._lat)) // rows,
                "lon": np.arange(len(self._lon)) // columns,
            },
        )

    def field(self, collection: Collection, name: str, axes: Axes) -> SourceField:
        array = self._array_of(name)
        stamps = np.asarray(axes.stamps)
        sizes = {"time": len(stamps), "lev": 1, "lat": len(axes.lat), "lon": len(axes.lon)}
        tile_shape = array.chunk_shape[-2:]
        if axes.levels is None:
            del sizes["lev"]
        else:
            tile_shape = (1, *tile_shape)
        layout = _Chunks(
            array, self._places_of(stamps), self._stored_stamps, tile_shape, self._access
        )
        values = TimeMajorField(
            source=self,
            collection=collection,
            name=name,
            stamps=stamps,
            shape=tuple(sizes.values()),
            dtype=array.dtype,
            layout=layout,
            fetcher=self._fetcher,
            fills_gaps=self._fills_gaps,
        )
        return SourceField(tuple(sizes), values, _attrs_of(array, collection.variables[name]))

    def fingerprint(self, first: np.datetime64, last: np.datetime64) -> str:
        # Appending an hour again, or filling a gap, moves it within the store.
        stamps = self._stored_stamps
        places = np.flatnonzero((stamps >= first) & (stamps <= last))
        longest_chunk = max(array.chunk_shape[0] for array in self._fields())
        is_at_end = not places.size or places[-1] + longest_chunk >= len(stamps)
        return f"{self._store} {_digest(places)} {cache_period(bool(is_at_end))}"

    def stored_size(self, fetches: list[Fetch]) -> float:
        """Estimate the bytes of these chunks as they are compressed, from the sizes of a few."""
        stride = math.ceil(len(fetches) / _MOST_SAMPLED)
        sampled = fetches[stride // 2 :: stride]
        sizes: list[int] = []
        self._fetcher.side_by_side(
            lambda fetch: sizes.append(size_of(fetch.address, self._access)), sampled
        )
        return len(fetches) * sum(sizes) / len(sizes)

    def _fields(self) -> list[ZarrArray]:
        return [array for array in self._arrays.values() if len(array.shape) >= len(_AXIS_NAMES)]

    def _array_of(self, name: str) -> ZarrArray:
        """Return a field's array, once it is seen to hold plain maps on the store's axes."""
        array = self._arrays[str(find_name(self._arrays, name))]
        expected = {"time": len(self._stored_stamps), "lat": len(self._lat), "lon": len(self._lon)}
        sizes = list(zip(array.dims, array.shape, strict=False))
        if [each for each in sizes if each != ("lev", 1)] != list(expected.items()):
            raise GranuleMismatchError(
                f"{array.address} has the dimensions {dict(sizes)}, and its store has {expected}.",
                advice=["It may be being written: try again later.", READ_GRANULES],
            )
        is_packed = array.attrs.get("scale_factor", 1) != 1 or array.attrs.get("add_offset", 0) != 0
        if array.dtype.kind != "f" or is_packed:
            raise GranuleMismatchError(
                f"{array.address} is packed, which these stores were not.",
                advice=[READ_GRANULES],
            )
        return array

    def _read_axis(self, name: str) -> Array:
        """Read a coordinate. What an absent chunk would hold is NaN."""
        array = self._arrays[name]
        (length,) = array.shape
        (chunk_length,) = array.chunk_shape
        chunks = np.full((math.ceil(length / chunk_length), chunk_length), np.nan)

        def read_chunk(number: int) -> None:
            address = array.address_of((number,))
            stored = fetch_if_present(address, self._access)
            if stored is not None:
                chunks[number] = array.decode(stored, address)

        self._fetcher.side_by_side(read_chunk, range(len(chunks)))
        return chunks.ravel()[:length]

    def _read_degrees(self, name: str) -> Array:
        array = self._arrays[name]
        values = self._read_axis(name)
        if np.isnan(values).any():
            raise BadFileError(f"{array.address} lacks some of its values.")
        return exact_degrees(values.astype(array.dtype), array.attrs.get("units"))

    def _read_stamps(self) -> Times:
        """Read the time axis as it is stored, with NaT for its padding."""
        array = self._arrays["time"]
        counts = self._read_axis("time")
        # The fill is often 0, which also counts the very first hour. That one is told from padding
        # by the hour that follows it.
        following = np.append(counts[1:], np.nan)
        usual_step = np.nanmedian(np.diff(np.unique(counts))) if len(counts) > 1 else np.nan
        is_padding = (counts == array.fill) & ~np.isclose(following - counts, usual_step)
        is_padding[0] &= array.fill != 0
        counts[is_padding | (np.abs(counts) > 9e18)] = np.nan

        units = read_time_units(array.attrs)
        stamps = units.decode_with_gaps(counts) if units else None
        if stamps is None or np.isnat(stamps).all():
            raise BadFileError(f"{array.address} does not hold dates.")
        return stamps

    def _ends_of_record(self, collection: Collection) -> tuple[np.datetime64, np.datetime64]:
        """Return the first and the last stamp of the store that the collection can have."""
        stamps = self._stored_stamps
        days = stamps.astype("M8[D]")
        is_possible = np.isin(stamps - days, times_of_day(collection.cadence))
        is_possible &= stamps <= np.datetime64("now")
        if collection.start:
            is_possible &= days >= np.datetime64(collection.start)
        if collection.end:
            is_possible &= days <= np.datetime64(collection.end)
        if not is_possible.any():
            raise GranuleMismatchError(
                f"No time in {self._store}, such as {stamps[0]}, is a step of {collection.esdt}.",
                advice=[READ_GRANULES],
            )
        return stamps[is_possible].min(), stamps[is_possible].max()

    def _places_of(self, stamps: Times) -> Array:
        """Find where the last copy of each stamp is stored, or `_ABSENT`."""
        stored = self._stored_stamps
        steps = np.minimum(np.searchsorted(stamps, stored), len(stamps) - 1)
        wanted = np.flatnonzero(stamps[steps] == stored)
        places = np.full(len(stamps), _ABSENT)
        np.maximum.at(places, steps[wanted], wanted)
        return places


@dataclass(frozen=True, eq=False)
class _Chunks(Layout):
    """The blocks of one field."""

    array: ZarrArray
    #: Where each of the dataset's steps lies along the store's time axis.
    places: Array
    stored_stamps: Times
    tile_shape: tuple[int, ...]
    access: Access

    def locate(self, steps: Array) -> tuple[Array, Array]:
        places = self.places[steps]
        stretches, rows = np.divmod(places, self.array.chunk_shape[0])
        return np.where(places == _ABSENT, NO_STRETCH, stretches), rows

    def fetch_of(self, stretch: int, tile: tuple[int, ...]) -> Fetch:
        levels = (0,) * (len(self.array.shape) - len(_AXIS_NAMES))
        chunk = (stretch, *levels, *tile[-2:])
        size = math.prod(self.array.chunk_shape) * self.array.dtype.itemsize
        return Fetch(self.array.address_of(chunk), size, partial(self._block, chunk))

    def _block(self, chunk: tuple[int, ...]) -> Block:
        address = self.array.address_of(chunk)

        def download() -> bytes:
            stored = fetch_if_present(address, self.access)
            if stored == b"":
                raise BadFileError(f"{address} is empty.", advice=["Try again later."])
            return stored or b""

        decode = partial(self._decode, chunk)
        if not is_url(address):
            return decode(download())
        # A chunk whose hours have changed, as by an append, is another chunk.
        hours = self.array.chunk_shape[0]
        stamps = self.stored_stamps[chunk[0] * hours : (chunk[0] + 1) * hours]
        key = f"{address} {self.array.chunk_shape} {_digest(stamps)}"
        return cached_block(Cache.at(self.access.cache_dir), key, download, decode)

    def _decode(self, chunk: tuple[int, ...], stored: bytes) -> Block:
        """Decode a chunk's bytes, of which an absent chunk has none."""
        array = self.array
        if stored:
            values = array.decode(stored, array.address_of(chunk))
        else:
            values = np.full(array.chunk_shape, np.nan, array.dtype)
        # At the edges a chunk reaches past the array, and what lies there is no gap.
        inside = [
            slice(length - number * size)
            for length, number, size in zip(array.shape, chunk, array.chunk_shape, strict=True)
        ]
        values = values[tuple(inside)]
        levels = self.tile_shape[:-2]
        values = values.reshape(len(values), *levels, *values.shape[-2:])

        is_gap = ~(np.abs(values) < _LARGEST_VALUE)
        if array.fill != 0:
            is_gap |= values == array.fill
        return Block.with_gaps(values, is_gap)


def likely_size(
    service: Service, collection: Collection, name: str, stamps: Times, cell_count: int
) -> float:
    """Estimate the bytes of a field at some cells, unasked. Infinite if they cannot be had."""
    if collection.esdt not in service.collections:
        return math.inf
    hours = stamps.astype("M8[h]").astype("i8")
    stretch_count = len(np.unique(hours // _HOURS_IN_CHUNK))
    # At worst, each station and its four cells lie in a chunk of their own.
    tile_count = math.ceil(cell_count / 4)
    return stretch_count * tile_count * _HOURS_IN_CHUNK * _CELLS_IN_CHUNK * np.dtype("f4").itemsize


def _attrs_of(array: ZarrArray, listed: Variable) -> dict[str, Any]:
    """Describe a field as the tables do. Other units than theirs are refused."""
    stated = respell(str(array.attrs.get("units", "")))
    if stated and listed.units and stated != listed.units and conversion(stated, listed.units) != 1:
        raise GranuleMismatchError(
            f"{array.address} has the unit {stated!r}, and {listed.name} has {listed.units!r}.",
            advice=[READ_GRANULES],
        )
    attrs = {"long_name": listed.description, "units": listed.units or stated}
    return {key: value for key, value in attrs.items() if value}


def _digest(array: Array) -> str:
    return hashlib.sha256(array.tobytes()).hexdigest()[:16]
