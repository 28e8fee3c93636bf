"""Decides what a new store holds: its fields, their axes, and the layout of their arrays."""

import json
import math
import uuid
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from xr_geos.common.arrays import Array
from xr_geos.common.selection import ORIGIN_ATTR, VERTICAL_DIMS, level_indexer
from xr_geos.errors import BadRequestError
from xr_geos.opening import granules_dataset
from xr_geos.products import registry
from xr_geos.products.calendar import stamp_offsets, times_of_day
from xr_geos.products.derived import find_derived
from xr_geos.products.model import Collection
from xr_geos.saving.store.granules import (
    field_in,
    is_derived,
    may_be_without,
    on_axes,
    open_fields,
    published_span,
)
from xr_geos.series.candidates import Assignment, find_candidates, is_timeless
from xr_geos.series.named_variables import variables_dataset
from xr_geos.series.request import Request
from xr_geos.sources.web.addresses import redacted
from xr_geos.time_major.store_record import HeldLevels, Holding, Record
from xr_geos.time_major.store_root import ArrayMetadata, StoreRoot

_BLOCK_DAYS = 365
_BLOCK_MONTHS = 120
#: The cells along the side of a chunk, and of a shard. Smaller chunks compress badly.
_CHUNK_CELLS = 5
_SHARD_CELLS = 30
_TIME_UNITS = {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian"}
#: The attributes that name variables which a store does not have.
_DANGLING_ATTRS = ("bounds", "climatology", "coordinates", "grid_mapping")


@dataclass(frozen=True)
class Contents:
    """A store that has no steps yet."""

    root: StoreRoot
    #: The coordinates and the constants, by the names of their arrays. Some are still unread.
    timeless: dict[str, xr.Variable]


def plan_contents(asked: dict[str, Any], request: Request) -> Contents:
    """Choose the collections as `open_variables` does, and describe an array for each field."""
    candidates = find_candidates(
        request.variables,
        asked["product"],
        asked["cadence"],
        asked["collections"],
        has_own_root=bool(request.root),
    )
    joined = variables_dataset(candidates, request, _open_if_storable)
    assignment: Assignment = {}
    for name, variable in joined.data_vars.items():
        collection = registry.collection(variable.attrs["geos_collection"])
        assignment.setdefault(collection, []).append(str(name))
    along_time = [collection for collection in assignment if not is_timeless(collection)]
    if not along_time:
        raise BadRequestError(
            "These variables are all constants.", advice=["Add one that has a time axis."]
        )
    if request.first is None:
        starts = [published_span(collection, request)[0] for collection in along_time]
        request = replace(request, first=max(starts))

    planner = _Planner(joined, _block_length(along_time[0]))
    holdings = [
        planner.add(collection, assignment[collection], request)
        for collection in sorted(assignment, key=is_timeless)
    ]
    record = Record(uuid.uuid4().hex, asked, None, False, step_count=0, holdings=holdings)
    attrs = {key: joined.attrs[key] for key in ("title", "citation") if key in joined.attrs}
    return Contents(StoreRoot(record, planner.arrays, attrs), planner.timeless)


def _open_if_storable(collection: Collection, request: Request) -> xr.Dataset:
    has_calendar = collection.has_dated_files or is_timeless(collection)
    if not has_calendar or collection.members or collection.grid is None:
        raise BadRequestError(
            f"{collection.esdt} cannot go into a store, which holds series of dated granules on a "
            "longitude-latitude grid.",
            advice=["Save it with `xr-geos export`."],
        )
    return granules_dataset(collection, request)


def _block_length(collection: Collection) -> int:
    if collection.granule == "month":
        return _BLOCK_MONTHS * len(stamp_offsets(collection))
    return _BLOCK_DAYS * len(times_of_day(collection.cadence))


class _Planner:
    """Gathers the arrays of a store, one collection after another."""

    def __init__(self, joined: xr.Dataset, block_length: int) -> None:
        self.arrays: dict[str, ArrayMetadata] = {}
        self.timeless: dict[str, xr.Variable] = {}
        self._joined = joined
        self._block_length = block_length

    def add(self, collection: Collection, variables: list[str], request: Request) -> Holding:
        """Add the arrays that these variables need, and return the holding that lists them."""
        fields = self._open(collection, variables, request)
        levels = _levels_of(list(fields.values()), request)
        decoded = levels.decoded() if levels else None
        lat = self._joined["lat"].values
        lon = self._joined["lon"].values
        arrays = {}
        for name, field in fields.items():
            _require_maps(field, collection)
            arrays[name] = self._add_field(name, on_axes(field, lat, lon, decoded), collection)

        first = None
        if not is_timeless(collection):
            first = str(next(iter(fields.values()))["time"].values[0].astype("M8[s]"))
        return Holding(collection.esdt, variables, arrays, levels, first, gaps=[])

    def _open(
        self, collection: Collection, variables: list[str], request: Request
    ) -> dict[str, xr.DataArray]:
        """Open the stored fields behind the variables, on all of their levels."""
        request = replace(request, levels=None)
        if is_timeless(collection):
            request = replace(request, first=None, last=None)
        names = self._names_behind(collection, variables)
        datasets = open_fields(collection, names, request)
        fields = {name: field_in(dataset, name) for name, dataset in datasets.items()}

        # An input that has yet to join the granules needs its array, for when the store gets there.
        model = next(iter(fields.values()))
        for name in names:
            if name in fields or "time" not in model.dims:
                continue
            if may_be_without(collection, name, model["time"].values[-1:].astype("M8[s]")).all():
                listed = collection.variables[name]
                fields[name] = model.copy(deep=False)
                fields[name].attrs = {"long_name": listed.description, "units": listed.units}
        return fields

    def _names_behind(self, collection: Collection, variables: list[str]) -> list[str]:
        """List the stored variables and the inputs of the derived ones, as the tables name them."""
        names = []
        for name in variables:
            formula = find_derived(name) if is_derived(self._joined[name]) else None
            for each in formula.related if formula else [name]:
                listed = registry.find_variable(collection, each)
                if listed:
                    names.append(listed.name)
                elif formula is None or collection.is_partly_listed:
                    names.append(each)
        return list(dict.fromkeys(names))

    def _add_field(self, name: str, field: xr.DataArray, collection: Collection) -> str:
        """Describe a field's array and its coordinates, and return the array's name."""
        dims = [self._add_coordinate(field[dim], collection) for dim in field.dims]
        attrs = field.attrs | {"geos_collection": collection.esdt}
        # Two collections may each have a field of one name, such as PS.
        array_name = f"{name}_{collection.esdt}" if name in self.arrays else name
        if "time" not in dims:
            self._add_timeless(array_name, field.variable, dims, attrs)
            return array_name

        *leading, rows, columns = field.shape
        per_map = (self._block_length, *[1] * (len(leading) - 1))
        chunk = (*per_map, min(rows, _CHUNK_CELLS), min(columns, _CHUNK_CELLS))
        shard = (*per_map, _shard_side(rows), _shard_side(columns))
        shape = (0, *field.shape[1:])
        self.arrays[array_name] = _metadata(dims, shape, field.dtype, attrs, chunk, shard)
        return array_name

    def _add_coordinate(self, coordinate: xr.DataArray, collection: Collection) -> str:
        """Describe a coordinate's array, unless that is done. Return its name in the store."""
        name = str(coordinate.name)
        if name == "time":
            attrs = coordinate.attrs | _TIME_UNITS
            metadata = _metadata([name], (0,), np.dtype("i8"), attrs, (self._block_length,))
            self.arrays.setdefault(name, metadata)
            return name
        if name not in VERTICAL_DIMS:
            coordinate = self._joined[name]
        elif name in self.timeless and not np.array_equal(self.timeless[name], coordinate):
            name = f"{name}_{collection.esdt}"
        self._add_timeless(name, coordinate.variable, [name], coordinate.attrs)
        return name

    def _add_timeless(
        self, name: str, variable: xr.Variable, dims: list[str], attrs: dict[Any, Any]
    ) -> None:
        self.arrays[name] = _metadata(dims, variable.shape, variable.dtype, attrs, variable.shape)
        self.timeless[name] = variable


def _require_maps(field: xr.DataArray, collection: Collection) -> None:
    horizontal = [dim for dim in field.dims if dim not in VERTICAL_DIMS]
    expected = ["lat", "lon"] if is_timeless(collection) else ["time", "lat", "lon"]
    is_in_order = field.dims[-2:] == ("lat", "lon") and "time" not in field.dims[1:]
    if horizontal != expected or not is_in_order or field.dtype.kind not in "iuf":
        raise BadRequestError(
            f"{field.name} has the dimensions {field.dims}, and a store holds only maps of numbers "
            "along time and levels.",
            advice=["Leave it out."],
        )


def _levels_of(fields: list[xr.DataArray], request: Request) -> HeldLevels | None:
    """Describe the requested levels of a collection's fields, in the granules' order."""
    axes = [field[dim] for field in fields for dim in VERTICAL_DIMS if dim in field.dims]
    if not axes:
        return None
    axis = axes[0]
    values: Array = axis.values
    if request.levels is not None and len(values) > 1:
        values = values[np.sort(level_indexer(values, request.levels))]
    return HeldLevels(
        kind=axis.attrs.get("geos_vertical"),
        values=values.tolist(),
        dtype=values.dtype.name,
        on_72_layers="nominal_pressure" in axis.coords,
        is_from_ground=axis.attrs.get(ORIGIN_ATTR) == "ground",
    )


def _shard_side(cells: int) -> int:
    """Return the side of a shard: whole chunks, and no more of them than the box needs."""
    chunk_side = min(cells, _CHUNK_CELLS)
    return min(math.ceil(cells / chunk_side) * chunk_side, _SHARD_CELLS)


def _metadata(
    dims: list[str],
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    attrs: dict[Any, Any],
    chunk: tuple[int, ...],
    shard: tuple[int, ...] | None = None,
) -> ArrayMetadata:
    """Have zarr-python describe an array, without writing anything to the store."""
    files: Any = {}
    zarr.create_array(
        files,
        shape=shape,
        dtype=dtype,
        chunks=chunk,
        shards=shard,
        # Blosc alone decodes most flipped bits into wrong values.
        compressors=[BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"), Crc32cCodec()],
        fill_value=np.nan if dtype.kind == "f" else 0,
        dimension_names=dims,
        attributes=_plain_attrs(attrs),
        zarr_format=3,
    )
    metadata: ArrayMetadata = json.loads(files["zarr.json"].to_bytes())
    return metadata


def _plain_attrs(attrs: dict[Any, Any]) -> dict[str, Any]:
    """Convert attributes to what JSON can hold. An address in one loses its secrets."""
    plain = {}
    for key, value in attrs.items():
        array = np.asarray(value)
        if key in _DANGLING_ATTRS:
            continue
        if isinstance(value, str):
            plain[str(key)] = redacted(value)
        elif array.dtype.kind in "biuf" and np.isfinite(array).all():
            plain[str(key)] = array.tolist()
    return plain
