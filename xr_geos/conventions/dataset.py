"""From a granule to an xarray Dataset in the data model.

Times are built CF-encoded, so that xarray's own coders decode them.
"""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.common.arrays import Array, Times
from xr_geos.common.constants import UNDEFINED
from xr_geos.common.xarray_internals import decode_cf, lazy_variable
from xr_geos.conventions.attributes import (
    RANGE_ATTRS,
    describe_field,
    flag_attrs,
    replace_keeping_original,
    without_placeholders,
)
from xr_geos.conventions.averaging import Averaging, cell_methods
from xr_geos.conventions.granule import Granule
from xr_geos.conventions.identity import combines_times, history_text
from xr_geos.conventions.layouts import ARM_TIME_NAMES, take_long_texts
from xr_geos.conventions.read_ahead import ReadAhead
from xr_geos.conventions.space import AXIS_ATTRS, coordinate_variable
from xr_geos.conventions.times import TIME_SCALE_ATTR, TimeUnits, exact_encoding, read_time_units
from xr_geos.conventions.values import FILL_ATTRS, PACKING_ATTRS, Field
from xr_geos.conventions.vertical import Levels
from xr_geos.errors import BadFileError, GeosError, warn
from xr_geos.products.model import Cadence

#: The size that dask chunks are kept under.
DASK_CHUNK_BYTES = 2**27
_TIME_WORDS = re.compile("since|day|hour|minute|second")
_REFERRING_ATTRS = ("bounds", "climatology", "grid_mapping")

BOUNDS_NAME, BOUNDS_DIM = "time_bnds", "bnds"

# These describe the granule or the server's whole axis, and go stale in any subset or series.
_STALE = frozenset(
    {
        *("begin_date", "begin_time", "time_increment", "minimum", "maximum", "resolution"),
        *("grads_dim", "grads_mapping", "grads_size", "grads_min", "grads_step", "actual_range"),
        *FILL_ATTRS,
        *PACKING_ATTRS,
    }
)

Variables = dict[str, xr.Variable]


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
        used |= {granule.axes.get("time"), granule.taitime_name, BOUNDS_NAME}
    elif "time" not in dropped:
        time_coords, time_names = _time_coordinates(granule, decoding)
        coords |= time_coords
        used |= time_names
    ahead = ReadAhead()
    variables = {
        granule.renames.get(name, name): _data_variable(granule, name, decoding, ahead)
        for name in granule.raw.variables
        if name not in used and name not in dropped and name not in coords
    }
    dropped |= {granule.renames.get(name, name) for name in dropped}
    variables = {name: v for name, v in (coords | variables).items() if name not in dropped}
    _mend_references(variables, granule.renames)
    cell_bounds = {str(v.attrs["bounds"]) for v in coords.values() if "bounds" in v.attrs}

    attrs = without_placeholders(granule.raw.attrs)
    attrs.pop("geos_collection", None)
    if collection := granule.identity.collection:
        attrs["geos_collection"] = collection.esdt
    long_texts = take_long_texts(attrs)
    try:
        dataset = decode_variables(
            variables, {*coords, *cell_bounds, *ARM_TIME_NAMES}, attrs, decoding
        )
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
    keywords = {**vars(decoding), "mask_and_scale": False}
    if decoding.decode_timedelta is None and decoding.decode_times is True:
        # This is xarray's own default, except in older versions, which take any field in seconds
        # or days for a duration.
        keywords["decode_timedelta"] = xr.coders.CFTimedeltaCoder(decode_via_units=False)
    changed, remaining, named = decode_cf(coded, attrs, **keywords)
    decoded = {**variables, **changed}
    if decoding.decode_coords:
        named |= coordinate_names
    coords = {name: v for name, v in decoded.items() if name in named or v.dims == (name,)}
    fields = {name: v for name, v in decoded.items() if name not in coords}
    return xr.Dataset(fields, xr.Coordinates(coords, indexes={}), remaining)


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
        axis: horizontal_coordinate(
            axis, values, _stored_attrs(granule, granule.axes.get(axis, axis))
        )
        for axis, values in granule.degrees.items()
    }
    # Layers come last, so that theirs is the nominal pressure of a file that has edges too.
    for name, levels in reversed(granule.levels.items()):
        stored = _stored_attrs(granule, name)
        coords = coords | vertical_coordinates(granule.renames[name], levels, stored)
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
        coords = time_coordinates(stamps, averaging, calendar)
    else:
        raw_time = granule.raw.variables[name]
        time = xr.Variable(
            granule.field(name).dims, raw_time.values(), without_placeholders(stored)
        )
        coords = stored_time_coordinates(time, averaging, read_time_units(stored))
    coords["time"].attrs |= granule.interval_attrs(stamps, averaging)
    if (init := granule.forecast_start) is not None:
        coords |= forecast_coordinates(stamps, init, calendar)

    if tai_name and not _setting(decoding.decode_times, "TAITIME"):
        coords["TAITIME"] = _data_variable(granule, tai_name, decoding)
    elif (utc := granule.taitime) is not None and utc.shape == stamps.shape:
        coords["TAITIME"] = taitime_coordinate(utc, calendar)
        if (apart := np.abs(utc - stamps).astype("i8").max(initial=0)) > 60:
            warn(
                f"{granule.raw.name}: TAITIME and time differ by up to {apart} s. "
                "The time coordinate is kept as the file has it."
            )
    return coords, {name, tai_name, averaging.stored_as if averaging else None}


def _data_variable(
    granule: Granule, name: str, decoding: Decoding, ahead: ReadAhead | None = None
) -> xr.Variable:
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
    attrs = flag_attrs(name, field.dtype, granule.identity.collection) | attrs
    if "time" in field.dims and len(field.dims) > 1:
        cadence = _cadence_borne_out(granule)
        if cadence and (methods := cell_methods(cadence, name, granule.identity.claimed)):
            _add_cell_methods(attrs, methods)
        encoding |= _preferred_chunks(field)
    return lazy_variable(field.dims, ahead.add(field) if ahead else field, attrs, encoding)


def _has_fill(attrs: dict[str, Any]) -> bool:
    return any(key in attrs for key in FILL_ATTRS)


def _cadence_borne_out(granule: Granule) -> Cadence | None:
    """That of its averages, or of its instants, among which a few fields may be extremes."""
    try:
        if granule.averaging:
            return granule.averaging.cadence
        claimed = granule.identity.cadence
        is_instant = claimed and claimed.sampling == "instant" and not claimed.composite
        return claimed if is_instant and not combines_times(history_text(granule.raw)) else None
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


def horizontal_coordinate(axis: str, values: Array, stored: dict[str, Any]) -> xr.Variable:
    fixed = AXIS_ATTRS[axis]
    return _coordinate(axis, values, {"long_name": fixed["standard_name"], **stored}, fixed)


def vertical_coordinates(dim: str, levels: Levels, stored: dict[str, Any]) -> Variables:
    fixed: dict[str, str | None] = {"standard_name": None, **levels.attrs}
    if levels.kind is None:
        described = describe_field(dim, stored, None)
        fixed["standard_name"] = described.get("standard_name")
        is_numbered = "formula_terms" in stored or levels.is_from_ground
        if "grads_dim" in stored or is_numbered:
            fixed["units"] = described.get("units") if is_numbered else None
    variables = {dim: _coordinate(dim, levels.values, stored, fixed)}
    if (nominal := levels.nominal_pressure()) is not None:
        where = "edge" if levels.kind == "edge" else "mid-layer"
        attrs = {"long_name": f"{where} pressure over a surface at 1000 hPa", "units": "hPa"}
        variables["nominal_pressure"] = _coordinate(dim, nominal, attrs, {})
    return variables


def time_coordinates(stamps: Times, averaging: Averaging | None, calendar: str) -> Variables:
    """`time` and its bounds, as whole numbers in units that hold them exactly."""
    units, encoded = exact_encoding(stamps, *([averaging.bounds] if averaging else []))
    counting = {"units": units, "calendar": calendar}
    attrs = {"long_name": "time", "standard_name": "time", "axis": "T", **counting}
    variables = {"time": _coordinate("time", encoded[0], attrs, {})}
    if averaging:
        _attach_bounds(variables, averaging, encoded[1], counting)
    return variables


def stored_time_coordinates(
    time: xr.Variable, averaging: Averaging | None, units: TimeUnits | None
) -> Variables:
    """`time` exactly as the file has it, with the bounds counted in the same units."""
    variables = {"time": time}
    if averaging and units:
        counting = {key: time.attrs[key] for key in ("units", "calendar") if key in time.attrs}
        _attach_bounds(variables, averaging, units.encode(averaging.bounds), counting)
    return variables


def taitime_coordinate(utc: Times, calendar: str) -> xr.Variable:
    units, (encoded,) = exact_encoding(utc)
    attrs = {
        "long_name": "TAITIME, converted to UTC",
        "units": units,
        "calendar": calendar,
        TIME_SCALE_ATTR: "UTC",
    }
    return _coordinate("time", encoded, attrs, {})


def forecast_coordinates(stamps: Times, init: np.datetime64, calendar: str) -> Variables:
    units, (reference, lead) = exact_encoding(np.asarray(init), stamps)
    started = {"long_name": "start of the forecast", "units": units, "calendar": calendar}
    elapsed = {"long_name": "forecast lead", "units": units.split()[0], "dtype": "timedelta64[ns]"}
    return {
        name: _coordinate("time", values, attrs, {"standard_name": name})
        for name, values, attrs in (
            ("forecast_reference_time", reference, started),
            ("forecast_period", lead, elapsed),
        )
    }


def _attach_bounds(
    variables: Variables, averaging: Averaging, encoded: Array, counting: dict[str, Any]
) -> None:
    time = variables["time"]
    time.attrs["climatology" if averaging.is_climatology else "bounds"] = BOUNDS_NAME
    variables[BOUNDS_NAME] = xr.Variable(
        (*time.dims, BOUNDS_DIM), encoded, dict(counting), {"_FillValue": None}
    )


def _coordinate(
    dim: str, values: Array, stored: dict[str, Any], fixed: Mapping[str, str | None]
) -> xr.Variable:
    attrs = {key: value for key, value in without_placeholders(stored).items() if key not in _STALE}
    for key, value in fixed.items():
        if key in ("units", "standard_name"):
            replace_keeping_original(attrs, key, value)
        else:
            attrs[key] = value
    # CF forbids a fill value on a coordinate, and xarray adds one unless told.
    return xr.Variable((dim,) * values.ndim, values, attrs, {"_FillValue": None})
