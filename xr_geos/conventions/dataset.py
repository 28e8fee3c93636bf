"""From a granule to an xarray Dataset in the data model."""

import math
import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from xarray.conventions import decode_cf_variables

from xr_geos.conventions import coordinates
from xr_geos.conventions.arm import ARM_TIME_NAMES
from xr_geos.conventions.averaging import cell_methods
from xr_geos.conventions.axes import coordinate_variable
from xr_geos.conventions.coordinates import Variables
from xr_geos.conventions.eos import take_long_texts
from xr_geos.conventions.fields import Field
from xr_geos.conventions.granule import Granule
from xr_geos.conventions.lazy import lazy_array
from xr_geos.conventions.metadata import RANGE_ATTRS, describe_field, without_placeholders
from xr_geos.conventions.missing import FILL_ATTRS, PACKING_ATTRS
from xr_geos.conventions.time_units import read_time_units
from xr_geos.errors import BadFileError, GeosError, GeosWarning
from xr_geos.products.constants import UNDEFINED
from xr_geos.products.model import Cadence
from xr_geos.products.selection import check_order, vertical_order

#: The size that dask chunks are kept under.
DASK_CHUNK_BYTES = 2**27
_TIME_WORDS = re.compile("since|day|hour|minute|second")
_REFERRING_ATTRS = ("bounds", "climatology", "grid_mapping")


@dataclass(frozen=True)
class Decoding:
    """xarray's decoding keywords. Each but `decode_coords` may also be a mapping by variable."""

    mask_and_scale: Any = True
    decode_times: Any = True
    concat_characters: Any = True
    decode_coords: Any = True
    use_cftime: Any = None
    decode_timedelta: Any = None


def build_dataset(
    granule: Granule,
    decoding: Decoding | None = None,
    drop_variables: Iterable[str] = (),
) -> xr.Dataset:
    """The granule's dataset, in the order stored and without indexes."""
    decoding = decoding or Decoding()
    dropped = set(drop_variables)
    coords, used = _space_coordinates(granule)
    if granule.is_timeless:
        used |= {granule.axes.get("time"), granule.taitime_name, coordinates.BOUNDS_NAME}
    elif "time" not in dropped:
        time_coords, time_names = _time_coordinates(granule, decoding)
        coords |= time_coords
        used |= time_names
    variables = {
        granule.renames.get(name, name): _data_variable(granule, name, decoding)
        for name in granule.raw.variables
        if name not in used and name not in dropped and name not in coords
    }
    dropped |= {granule.renames.get(name, name) for name in dropped}
    variables = {name: v for name, v in (coords | variables).items() if name not in dropped}
    _mend_references(variables, granule.renames)

    attrs = without_placeholders(granule.raw.attrs)
    attrs.pop("geos_collection", None)
    if collection := granule.identity.collection:
        attrs["geos_collection"] = collection.esdt
    long_texts = take_long_texts(attrs)
    try:
        dataset = decode_variables(variables, {*coords, *ARM_TIME_NAMES}, attrs, decoding)
    except (ValueError, OverflowError, LookupError) as error:
        if isinstance(error, GeosError):
            raise
        raise BadFileError(
            f"{granule.raw.name} cannot be decoded: {error} If it is not damaged, "
            "decode_cf=False shows it as stored."
        ) from error
    dataset.encoding |= {"source": granule.raw.name, **long_texts}
    return dataset


def decode_variables(
    variables: Variables, coordinate_names: set[str], attrs: dict[str, Any], decoding: Decoding
) -> xr.Dataset:
    """Run xarray's coders, apart from masking and scaling: those are done as values are read."""
    # Passing the plain fields through them would be a tenth of the cost of opening a granule.
    is_needed = decoding.decode_coords == "all" or any(
        "coordinates" in variable.attrs for variable in variables.values()
    )
    coded = {name: v for name, v in variables.items() if is_needed or not _is_plain_field(v)}
    changed, remaining, named = decode_cf_variables(
        coded, attrs, **{**vars(decoding), "mask_and_scale": False}
    )
    decoded = {**variables, **changed}
    if decoding.decode_coords:
        named |= coordinate_names
    coords = {name: v for name, v in decoded.items() if name in named or v.dims == (name,)}
    fields = {name: v for name, v in decoded.items() if name not in coords}
    return xr.Dataset(fields, xr.Coordinates(coords, indexes={}), remaining)


def reorder_levels(dataset: xr.Dataset, order: str) -> xr.Dataset:
    check_order(order)
    indexers = {
        dim: vertical_order(dataset[dim].attrs.get("geos_vertical"), dataset[dim].values, order)
        for dim in ("lev", "lev_edge")
        if dim in dataset.dims and order != "native"
    }
    return dataset.isel(indexers) if indexers else dataset


def _is_plain_field(variable: xr.Variable) -> bool:
    """Whether it is floats that no coder would take for times or durations."""
    is_time = _TIME_WORDS.search(str(variable.attrs.get("units", ""))) or "dtype" in variable.attrs
    return variable.ndim > 2 and variable.dtype.kind == "f" and not is_time


def _setting(keyword: Any, name: str) -> Any:
    return keyword.get(name, True) if isinstance(keyword, Mapping) else keyword


def _stored_attrs(granule: Granule, name: str) -> dict[str, Any]:
    variable = granule.raw.variables.get(name)
    return variable.attrs if variable else {}


def _space_coordinates(granule: Granule) -> tuple[Variables, set[str | None]]:
    """The coordinates, and the names of the file's variables that they replace."""
    coords = {
        axis: coordinates.horizontal_coordinate(
            axis, values, _stored_attrs(granule, granule.axes.get(axis, axis))
        )
        for axis, values in granule.degrees.items()
    }
    # Layers come last, so that theirs is the nominal pressure of a file that has edges too.
    for name, levels in reversed(granule.levels.items()):
        stored = _stored_attrs(granule, name)
        coords = coords | coordinates.vertical_coordinates(granule.renames[name], levels, stored)
    replaced: set[str | None] = {
        name
        for axis, name in granule.axes.items()
        if axis != "time" and coordinate_variable(granule.raw, name)
    }
    return coords, replaced


def _time_coordinates(granule: Granule, decoding: Decoding) -> tuple[Variables, set[str | None]]:
    """The coordinates, and the names of the file's variables that they replace."""
    name, tai_name = granule.axes.get("time", ""), granule.taitime_name
    is_decoded = bool(_setting(decoding.decode_times, "time"))
    try:
        stamps = granule.stamps
    except BadFileError:
        if is_decoded:
            raise
        return {}, set()
    if stamps is None:
        return {}, set()

    stored, averaging = _stored_attrs(granule, name), granule.averaging
    calendar = str(stored.get("calendar", "standard")).lower()
    if is_decoded or granule.stored_stamps is None:
        coords = coordinates.time_coordinates(stamps, averaging, calendar)
    else:
        raw_time = granule.raw.variables[name]
        time = xr.Variable(
            granule.field(name).dims, raw_time.values(), without_placeholders(stored)
        )
        coords = coordinates.stored_time_coordinates(time, averaging, read_time_units(stored))
    if (init := granule.forecast_start) is not None:
        coords |= coordinates.forecast_coordinates(stamps, init, calendar)

    if tai_name and not _setting(decoding.decode_times, "TAITIME"):
        coords["TAITIME"] = _data_variable(granule, tai_name, decoding)
    elif (utc := granule.taitime) is not None and utc.shape == stamps.shape:
        coords["TAITIME"] = coordinates.taitime_coordinate(utc, calendar)
        if (apart := np.abs(utc - stamps).astype("i8").max(initial=0)) > 60:
            warnings.warn(
                f"{granule.raw.name}: TAITIME and time differ by up to {apart} s. "
                "The time coordinate is kept as the file has it.",
                GeosWarning,
                stacklevel=2,
            )
    return coords, {name, tai_name, averaging.stored_as if averaging else None}


def _data_variable(granule: Granule, name: str, decoding: Decoding) -> xr.Variable:
    field = granule.field(name, unpack=bool(_setting(decoding.mask_and_scale, name)))
    stored = field.raw.attrs
    attrs = describe_field(name, stored, granule.identity.collection)
    encoding: dict[str, Any] = {
        **field.raw.encoding,
        "source": granule.raw.name,
        "dtype": field.dtype,
    }
    if _setting(decoding.mask_and_scale, name) and field.dtype.kind in "iuf":
        # Unpacked values are written back unpacked: Zarr would change their type otherwise.
        packed_ranges = RANGE_ATTRS if field.unpacking and field.unpacking.is_scaled else ()
        for key in (*FILL_ATTRS, *PACKING_ATTRS, *packed_ranges):
            attrs.pop(key, None)
        if field.dtype.kind == "f" and field.dtype.itemsize > 2 and _has_fill(stored):
            encoding["_FillValue"] = field.dtype.type(UNDEFINED)
    if "time" in field.dims and len(field.dims) > 1:
        if (cadence := _averaged_by(granule)) and (methods := cell_methods(cadence, name)):
            _add_cell_methods(attrs, methods)
        encoding |= _preferred_chunks(field)
    return xr.Variable(field.dims, lazy_array(field), attrs, encoding, fastpath=True)


def _has_fill(attrs: dict[str, Any]) -> bool:
    return any(key in attrs for key in FILL_ATTRS)


def _averaged_by(granule: Granule) -> Cadence | None:
    try:
        return granule.averaging.cadence if granule.averaging else None
    except BadFileError:  # An unwritten time axis, which the user has chosen not to decode.
        return None


def _add_cell_methods(attrs: dict[str, Any], methods: str) -> None:
    stated = str(attrs.get("cell_methods", ""))
    if "time:" not in stated:
        attrs["cell_methods"] = f"{methods} {stated}".strip()


def _preferred_chunks(field: Field) -> dict[str, Any]:
    """Storage chunks are far too small for dask: a field stays whole, or goes step by step."""
    if math.prod(field.shape) * field.dtype.itemsize <= DASK_CHUNK_BYTES:
        return {}
    return {"preferred_chunks": {"time": 1}}


def _mend_references(variables: Variables, renames: dict[str, str]) -> None:
    """Drop the attributes that name variables which are not there."""
    for variable in variables.values():
        attrs = variable.attrs
        for key in _REFERRING_ATTRS:
            if key in attrs and ":" not in str(attrs[key]) and str(attrs[key]) not in variables:
                del attrs[key]
        names = (renames.get(name, name) for name in str(attrs.pop("coordinates", "")).split())
        if listed := [name for name in names if name in variables and name not in variable.dims]:
            attrs["coordinates"] = " ".join(listed)
