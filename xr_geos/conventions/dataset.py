"""From a granule to an xarray Dataset in the data model."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.common.arrays import Times
from xr_geos.common.constants import UNDEFINED
from xr_geos.common.intervals import ALTERED_ATTR, NO_TIME_AXIS
from xr_geos.common.xarray_internals import decode_cf, lazy_variable
from xr_geos.conventions.arm_times import ARM_TIME_NAMES
from xr_geos.conventions.attributes import (
    RANGE_ATTRS,
    describe_field,
    flag_attrs,
    without_placeholders,
)
from xr_geos.conventions.averaging import cell_methods, saved_interval_attrs, stored_bounds_name
from xr_geos.conventions.coordinates import (
    BOUNDS_NAME,
    Variables,
    forecast_coordinates,
    horizontal_coordinate,
    stored_time_coordinates,
    taitime_coordinate,
    time_coordinates,
    vertical_coordinates,
)
from xr_geos.conventions.field_history import arithmetic_on, methods_after
from xr_geos.conventions.granule import Granule
from xr_geos.conventions.hdf_eos import take_long_texts
from xr_geos.conventions.history import combines_times, operations_on
from xr_geos.conventions.read_ahead import ReadAhead
from xr_geos.conventions.space import coordinate_variable
from xr_geos.conventions.times import read_time_units
from xr_geos.conventions.values import FILL_ATTRS, PACKING_ATTRS, Field
from xr_geos.errors import Advice, BadFileError, GeosError, Option, warn
from xr_geos.products.model import Cadence

#: The size that dask chunks are kept under.
DASK_CHUNK_BYTES = 2**27
_TIME_WORDS = re.compile("since|day|hour|minute|second")
#: The attributes whose value is the name of another variable.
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
    """Build the granule's lazy dataset, in the order stored and without indexes."""
    decoding = decoding or Decoding()
    dropped = set(drop_variables)
    # `replaced` names the file's variables that the coordinates take the place of.
    coords, replaced = _space_coordinates(granule)
    if granule.is_timeless:
        replaced |= {granule.axes.get("time"), granule.taitime_name, BOUNDS_NAME}
    elif "time" not in dropped:
        time_coords, replaced_by_time = _time_coordinates(granule, decoding)
        coords |= time_coords
        replaced |= replaced_by_time

    variables = dict(coords)
    read_ahead = ReadAhead()
    for name in granule.raw.variables:
        if name not in replaced and name not in dropped and name not in coords:
            new_name = granule.renames.get(name, name)
            variables[new_name] = _data_variable(granule, name, decoding, read_ahead)
    # An axis can be dropped by the file's name for it, or by ours.
    for name in dropped:
        variables.pop(name, None)
        variables.pop(granule.renames.get(name, name), None)
    _mend_references(variables, granule.renames)

    coordinate_names = {*coords, *ARM_TIME_NAMES}
    for coordinate in coords.values():
        if "bounds" in coordinate.attrs:
            coordinate_names.add(str(coordinate.attrs["bounds"]))
    attrs = _global_attrs(granule)
    long_texts = take_long_texts(attrs)
    try:
        dataset = decode_variables(variables, coordinate_names, attrs, decoding)
    except (ValueError, OverflowError, LookupError) as error:
        if isinstance(error, GeosError):
            raise
        option = Option("decode_cf", False)
        raise BadFileError(
            f"{granule.raw.name} cannot be decoded: {error}",
            advice=[Advice("If it is not damaged, ", option, " shows it as stored.")],
        ) from error
    dataset.encoding |= {"source": granule.raw.name, **long_texts}
    return dataset


def _global_attrs(granule: Granule) -> dict[str, Any]:
    attrs = without_placeholders(granule.raw.attrs)
    # A file that we saved may since have lost the fields of its collection.
    attrs.pop("geos_collection", None)
    if collection := granule.identity.collection:
        attrs["geos_collection"] = collection.esdt
    return attrs


def decode_variables(
    variables: Variables, coordinate_names: set[str], attrs: dict[str, Any], decoding: Decoding
) -> xr.Dataset:
    """Run xarray's coders, apart from masking and scaling: those are done as values are read."""
    # Passing plain fields through the coders would be a tenth of the cost of opening a granule.
    # It is needed only if their attributes may name coordinates.
    may_name_coordinates = decoding.decode_coords == "all" or any(
        "coordinates" in variable.attrs for variable in variables.values()
    )
    to_decode = {
        name: variable
        for name, variable in variables.items()
        if may_name_coordinates or not _is_plain_field(variable)
    }
    keywords = {**vars(decoding), "mask_and_scale": False}
    if decoding.decode_timedelta is None and decoding.decode_times is True:
        # This is xarray's own default, except in older versions, which take any field in seconds
        # or days for a duration.
        keywords["decode_timedelta"] = xr.coders.CFTimedeltaCoder(decode_via_units=False)
    decoded, global_attrs, named_coordinates = decode_cf(to_decode, attrs, **keywords)
    if decoding.decode_coords:
        named_coordinates |= coordinate_names

    coords = {}
    fields = {}
    for name, variable in {**variables, **decoded}.items():
        if name in named_coordinates or variable.dims == (name,):
            coords[name] = variable
        else:
            fields[name] = variable
    return xr.Dataset(fields, xr.Coordinates(coords, indexes={}), global_attrs)


def _is_plain_field(variable: xr.Variable) -> bool:
    """Return whether the variable is floats that no coder would take for times or durations."""
    is_time = _TIME_WORDS.search(str(variable.attrs.get("units", ""))) or "dtype" in variable.attrs
    return variable.ndim > 2 and variable.dtype.kind == "f" and not is_time


def _setting(keyword: Any, name: str) -> Any:
    """Return what a decoding keyword says for one variable. It may be a mapping by name."""
    return keyword.get(name, True) if isinstance(keyword, Mapping) else keyword


def _stored_attrs(granule: Granule, name: str) -> dict[str, Any]:
    variable = granule.raw.variables.get(name)
    return variable.attrs if variable else {}


def _space_coordinates(granule: Granule) -> tuple[Variables, set[str | None]]:
    """Return the grid and the levels, and the names of the file's variables that they replace."""
    coords = {}
    for axis, values in granule.degrees.items():
        stored = _stored_attrs(granule, granule.axes.get(axis, axis))
        coords[axis] = horizontal_coordinate(axis, values, stored)
    # Layers come last, so that theirs is the nominal pressure of a file that has edges too.
    for name, levels in reversed(granule.levels.items()):
        stored = _stored_attrs(granule, name)
        coords |= vertical_coordinates(granule.renames[name], levels, stored)
    replaced: set[str | None] = {
        name
        for axis, name in granule.axes.items()
        if axis != "time" and coordinate_variable(granule.raw, name)
    }
    return coords, replaced


def _time_coordinates(granule: Granule, decoding: Decoding) -> tuple[Variables, set[str | None]]:
    """Return the time coordinates, and the names of the file's variables that they replace."""
    decodes_time = _setting(decoding.decode_times, "time")
    try:
        stamps = granule.stamps
    except BadFileError:
        if decodes_time:
            raise
        stamps = None  # An unwritten time axis can still be looked at as it is stored.
    if stamps is None:
        return {}, set()

    name = granule.axes.get("time", "")
    stored = _stored_attrs(granule, name)
    calendar = str(stored.get("calendar", "standard")).lower()
    averaging = granule.averaging
    if decodes_time or granule.stored_stamps is None:
        coords = time_coordinates(stamps, averaging, calendar)
    else:
        counts = granule.raw.variables[name].values()
        time = xr.Variable(granule.field(name).dims, counts, without_placeholders(stored))
        coords = stored_time_coordinates(time, averaging, read_time_units(stored))
    coords["time"].attrs |= granule.interval_attrs(stamps, averaging)
    if granule.forecast_start is not None:
        coords |= forecast_coordinates(stamps, granule.forecast_start, calendar)
    coords |= _taitime(granule, stamps, calendar, decoding)

    # Bounds that are not believed are left out too, since other programs would believe them.
    bounds_name = stored_bounds_name(granule.raw, name, stamps)
    return coords, {name, granule.taitime_name, bounds_name}


def _taitime(granule: Granule, stamps: Times, calendar: str, decoding: Decoding) -> Variables:
    """Return the TAITIME coordinate if the file has one. Warn if it contradicts the stamps."""
    if granule.taitime_name and not _setting(decoding.decode_times, "TAITIME"):
        return {"TAITIME": _data_variable(granule, granule.taitime_name, decoding)}
    utc = granule.taitime
    if utc is None or utc.shape != stamps.shape:
        return {}
    seconds_apart = np.abs(utc - stamps).astype("i8").max(initial=0)
    if seconds_apart > 60:
        warn(
            f"{granule.raw.name}: TAITIME and time differ by up to {seconds_apart} s. "
            "The time coordinate is kept as the file has it."
        )
    return {"TAITIME": taitime_coordinate(utc, calendar)}


def _data_variable(
    granule: Granule, name: str, decoding: Decoding, read_ahead: ReadAhead | None = None
) -> xr.Variable:
    """Build the lazy variable for one of the file's fields."""
    unpack = bool(_setting(decoding.mask_and_scale, name))
    field = granule.field(name, unpack=unpack)
    collection = granule.identity.collection
    attrs = describe_field(name, field.raw.attrs, collection)
    encoding = {**field.raw.encoding, "source": granule.raw.name, "dtype": field.dtype}

    if unpack and field.dtype.kind in "iuf":
        # Unpacked values are written back unpacked: Zarr would change their type otherwise.
        _drop_packing_attrs(attrs, field)
        can_hold_undefined = field.dtype.kind == "f" and field.dtype.itemsize > 2
        if can_hold_undefined and any(key in field.raw.attrs for key in FILL_ATTRS):
            encoding["_FillValue"] = field.dtype.type(UNDEFINED)
    attrs = flag_attrs(name, field.dtype, collection) | attrs

    if "time" in field.dims and len(field.dims) > 1:
        cadence = _confirmed_cadence(granule)
        methods = (
            cell_methods(cadence, name, granule.identity.named_collection) if cadence else None
        )
        if methods:
            _add_cell_methods(attrs, methods)
        encoding |= _preferred_chunks(field)
    is_bounds = name.endswith(("_bnds", "_bounds"))
    if field.dtype.kind == "f" and name not in granule.axes.values() and not is_bounds:
        attrs |= _attrs_from_history(granule, name, attrs)
    if _has_lost_time_axis(granule):
        encoding[NO_TIME_AXIS] = True
    readable = read_ahead.add(field) if read_ahead else field
    return lazy_variable(field.dims, readable, attrs, encoding)


def _attrs_from_history(granule: Granule, name: str, attrs: dict[str, Any]) -> dict[str, str]:
    """Return the attributes that say what CDO and NCO did to a field, whose others are `attrs`."""
    operations = operations_on(granule.raw)
    if not operations:
        return {}
    found = {ALTERED_ATTR: arithmetic_on(name, operations)}
    is_described_already = saved_interval_attrs(granule.raw, granule.axes.get("time"))
    if not is_described_already:
        cadence = granule.identity.cadence
        collection = granule.identity.named_collection
        original = cell_methods(cadence, name, collection) if cadence else None
        stated = str(attrs.get("cell_methods", ""))
        is_monthly = cadence is not None and cadence.composite == "monthly"
        found["cell_methods"] = methods_after(operations, stated, original or "", is_monthly)
    return {key: value for key, value in found.items() if value}


def _has_lost_time_axis(granule: Granule) -> bool:
    """Return whether the file's names say that it has time steps, and it has no such axis."""
    cadence = granule.identity.cadence
    return "time" not in granule.axes and cadence is not None and cadence.sampling != "constant"


def _drop_packing_attrs(attrs: dict[str, Any], field: Field) -> None:
    """Remove the attributes that describe the stored numbers, and not the decoded ones."""
    for key in (*FILL_ATTRS, *PACKING_ATTRS):
        attrs.pop(key, None)
    if field.unpacking and field.unpacking.is_scaled:
        for key in RANGE_ATTRS:
            attrs.pop(key, None)


def _confirmed_cadence(granule: Granule) -> Cadence | None:
    """Return the cadence that the file's names imply, if the file bears it out.

    A cadence of instants counts too, because a few of its fields may be extremes over time.
    """
    try:
        averaging = granule.averaging
    except BadFileError:  # An unwritten time axis, which the user has chosen not to decode.
        return None
    if averaging:
        return averaging.cadence
    cadence = granule.identity.cadence
    if cadence is None or cadence.sampling != "instant" or cadence.composite:
        return None
    return None if combines_times(granule.raw) else cadence


def _add_cell_methods(attrs: dict[str, Any], methods: str) -> None:
    """Put `methods` before any that the field states, unless those cover time already."""
    stated = str(attrs.get("cell_methods", ""))
    if "time:" not in stated:
        attrs["cell_methods"] = f"{methods} {stated}".strip()


def _preferred_chunks(field: Field) -> dict[str, Any]:
    """Return the encoding that has dask take a large field step by step, and a small one whole.

    The chunks of the file itself are far too small for dask.
    """
    if math.prod(field.shape) * field.dtype.itemsize <= DASK_CHUNK_BYTES:
        return {}
    return {"preferred_chunks": {"time": 1}}


def _mend_references(variables: Variables, renames: dict[str, str]) -> None:
    """Make the attributes that name other variables name only ones that are there."""
    for variable in variables.values():
        attrs = variable.attrs
        for key in _REFERRING_ATTRS:
            if key in attrs:
                target = str(attrs[key])
                # With a colon, it is CF's longer form, "crs: lat lon", which is left alone.
                if ":" not in target and target not in variables:
                    del attrs[key]
        if "coordinates" in attrs:
            names = [renames.get(name, name) for name in str(attrs.pop("coordinates")).split()]
            kept = [name for name in names if name in variables and name not in variable.dims]
            if kept:
                attrs["coordinates"] = " ".join(kept)
