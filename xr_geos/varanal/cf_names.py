"""Gives a CF dataset on pressure levels, such as ERA5, the names that GEOS has for the same."""

from collections.abc import Hashable, Iterable

import xarray as xr

from xr_geos.common.constants import GRAVITY
from xr_geos.common.units import conversion, units_of
from xr_geos.errors import BadRequestError
from xr_geos.varanal.fields import convert_units, map_dims
from xr_geos.varanal.physics import humidity_from_relative
from xr_geos.varanal.positions import POSITIONS, is_projected, with_positions

#: Each axis's standard name, and the units that mark it as well.
_AXES: dict[str, tuple[str, tuple[str, ...]]] = {
    "time": ("time", ()),
    "lev": ("air_pressure", ()),
    **POSITIONS,
}
#: The name to give each standard name. `derive_missing` converts those that GEOS does not have.
_ON_LEVELS = {
    "eastward_wind": "U",
    "northward_wind": "V",
    "x_wind": "x_wind",
    "y_wind": "y_wind",
    "grid_eastward_wind": "x_wind",
    "grid_northward_wind": "y_wind",
    "air_temperature": "T",
    "specific_humidity": "QV",
    "humidity_mixing_ratio": "mixing_ratio",
    "relative_humidity": "RH",
    "geopotential_height": "H",
    "geopotential": "geopotential",
}
_AT_SURFACE = {
    "surface_air_pressure": "PS",
    "surface_geopotential": "PHIS",
    "geopotential": "PHIS",
    "surface_altitude": "altitude",
    "surface_temperature": "TS",
}
#: More of the same, for the variables that NOAA's NARR and NCEP-2 mark with level_desc="Surface".
_AT_NOAA_SURFACE = {"pres": "PS", "hgt": "altitude"}
#: ERA5 gives its skin temperature no standard name, and GEOS's own names need none.
_BY_NAME = {"skt": "TS", **{name: name for name in ("U", "V", "T", "QV", "H", "PS", "PHIS", "TS")}}
_ALONG_GRID = {"U": "x_wind", "V": "y_wind"}
_ALONG_EARTH = {"x_wind": "U", "y_wind": "V"}
_WIND_NAMES = ("u", "v", "uwnd", "vwnd", "ugrd", "vgrd", "ua", "va")


def with_geos_names(ds: xr.Dataset, who: str) -> xr.Dataset:
    """Keep the variables that a background uses, on `time`, `lev`, `lat` and `lon`.

    A projected grid keeps its own two dimensions, and gets 2-D `lat` and `lon`. No field is read.
    """
    ds = with_axis_names(ds, _AXES, who)
    if "lat" not in ds.indexes:
        ds = with_positions(ds, who)
    old_names: dict[str, Hashable] = {}
    for name, field in ds.data_vars.items():
        standard_name = field.attrs.get("standard_name")
        geos_name = _geos_name(field, who)
        if geos_name is None:
            continue
        if geos_name in old_names:
            raise BadRequestError(
                f"In {who}, both {old_names[geos_name]} and {name} are {standard_name}.",
                advice=["Drop one of them."],
            )
        old_names[geos_name] = name
    renamed = xr.Dataset({new: ds[old] for new, old in old_names.items()}, attrs=ds.attrs)
    renamed.encoding = ds.encoding

    other_dims = [dim for dim in renamed.dims if dim not in (*_AXES, *map_dims(ds))]
    for dim in other_dims:
        if renamed.sizes[dim] > 1:
            advice = (
                "A background is on time, pressure, latitude and longitude: "
                "select along any other. A projected grid needs a grid_mapping, or 2-D latitudes "
                "and longitudes."
            )
            raise BadRequestError(f"There is a dimension {dim} in {who}.", advice=[advice])
    renamed = renamed.squeeze(other_dims)
    kept = {*renamed.dims, *POSITIONS} if is_projected(renamed) else set(renamed.dims)
    return renamed.drop_vars(set(renamed.coords) - kept)


def _geos_name(field: xr.DataArray, who: str) -> str | None:
    """Return the name to give a variable, or None if a background does not use it."""
    name = str(field.name)
    standard_name = str(field.attrs.get("standard_name"))
    if "lev" not in field.dims:
        if field.attrs.get("level_desc") == "Surface" and name in _AT_NOAA_SURFACE:
            return _AT_NOAA_SURFACE[name]
        if name in ("PS", "altitude"):
            return name
        return _AT_SURFACE.get(standard_name) or _BY_NAME.get(name)
    geos_name = _ON_LEVELS.get(standard_name) or _BY_NAME.get(name)
    if not is_projected(field):
        # On a grid of latitude and longitude, x is east.
        return _ALONG_EARTH.get(str(geos_name), geos_name)

    # cfgrib names every wind eastward or northward, and keeps the truth in this flag of GRIB's.
    if geos_name in _ALONG_GRID and field.attrs.get("GRIB_uvRelativeToGrid") == 1:
        return _ALONG_GRID[geos_name]
    if name.lower() in _WIND_NAMES and standard_name not in _ON_LEVELS:
        raise BadRequestError(
            f"The grid of {who} is projected, and its wind {name} does not say whether it follows "
            "the grid or the Earth.",
            advice=[
                "Set the winds' standard_name to x_wind and y_wind if they follow the grid, or to "
                "eastward_wind and northward_wind."
            ],
        )
    return geos_name


def derive_missing(ds: xr.Dataset) -> xr.Dataset:
    """Add H, PHIS and QV where `with_geos_names` found only a quantity that they follow from."""
    derived = {}
    if "H" not in ds and "geopotential" in ds:
        height = convert_units(ds["geopotential"], "m2 s-2") / GRAVITY
        derived["H"] = _labelled(height, "m")
    if "PHIS" not in ds and "altitude" in ds:
        geopotential = convert_units(ds["altitude"], "m") * GRAVITY
        derived["PHIS"] = _labelled(geopotential, "m2 s-2")
    if "QV" not in ds and "mixing_ratio" in ds:
        ratio = convert_units(ds["mixing_ratio"], "1")
        derived["QV"] = _labelled(ratio / (1 + ratio), "1")
    elif "QV" not in ds and "RH" in ds and "T" in ds:
        derived["QV"] = _labelled(_specific_humidity_from_relative(ds), "1")
    return ds.assign(derived)


def _labelled(field: xr.DataArray, units: str) -> xr.Variable:
    """Return the values with new units, and without the attributes of what they came from."""
    return xr.Variable(field.dims, field.data, {"units": units})


def _specific_humidity_from_relative(ds: xr.Dataset) -> xr.DataArray:
    if units_of(ds["RH"]) in ("%", "percent"):
        percent = ds["RH"]
    else:
        percent = 100 * convert_units(ds["RH"], "1")
    temperature = convert_units(ds["T"], "K")
    pressure = convert_units(ds["lev"], "Pa")
    humidity: xr.DataArray = xr.apply_ufunc(
        humidity_from_relative, percent, temperature, pressure, dask="allowed"
    )
    return humidity


def with_axis_names(ds: xr.Dataset, axes: Iterable[str], who: str) -> xr.Dataset:
    """Rename the dataset's `axes`, of `time`, `lev`, `lat` and `lon`, as far as it has them."""
    for axis in axes:
        standard_name, _ = _AXES[axis]
        candidates = _candidates_for(axis, ds)
        if axis in candidates:
            candidates = [axis]
        if not candidates or (candidates == [axis] and axis in ds.dims):
            continue
        if len(candidates) > 1:
            raise BadRequestError(
                f"In {who}, both {candidates[0]} and {candidates[1]} could be the axis of "
                f"{standard_name}.",
                advice=["Keep the variables on one of them."],
            )
        (name,) = candidates
        # A forecast's valid time may lie along the dimension of its starts.
        ds = ds.swap_dims({ds[name].dims[0]: name})
        if name != axis:
            ds = ds.drop_vars(axis, errors="ignore").rename({name: axis})
    return ds


def _candidates_for(axis: str, ds: xr.Dataset) -> list[Hashable]:
    """List the 1-D coordinates that could be `axis`. A standard name outranks any other sign."""
    standard_name, axis_units = _AXES[axis]
    by_standard_name = []
    by_other_signs = []
    for name, coord in ds.coords.items():
        if coord.ndim != 1:
            continue
        units = units_of(coord)
        is_time = axis == "time" and coord.dtype.kind == "M" and name in ds.dims
        is_pressure = axis == "lev" and conversion(units, "Pa")
        if coord.attrs.get("standard_name") == standard_name:
            by_standard_name.append(name)
        elif name == axis or units in axis_units or is_time or is_pressure:
            by_other_signs.append(name)
    return by_standard_name or by_other_signs
