"""Gives a CF dataset on pressure levels, such as ERA5, the names that GEOS has for the same."""

from collections.abc import Hashable

import xarray as xr

from xr_geos.common.constants import GRAVITY
from xr_geos.common.units import conversion, units_of
from xr_geos.errors import BadRequestError
from xr_geos.varanal.fields import in_units
from xr_geos.varanal.physics import humidity_from_relative

#: Each axis's standard name, and the units that mark it as well.
_AXES = {
    "time": ("time", ()),
    "lev": ("air_pressure", ()),
    "lat": ("latitude", ("degrees_north", "degree_north", "degrees_N", "degree_N")),
    "lon": ("longitude", ("degrees_east", "degree_east", "degrees_E", "degree_E")),
}
_ON_LEVELS = {
    "eastward_wind": "U",
    "northward_wind": "V",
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
#: ERA5 gives its skin temperature no standard name.
_BY_NAME = {"skt": "TS", "TS": "TS"}


def with_geos_names(ds: xr.Dataset, who: str) -> xr.Dataset:
    """The variables that a background uses, on `time`, `lev`, `lat` and `lon`. Nothing is read."""
    ds = _with_axes(ds, who)
    found: dict[str, Hashable] = {}
    for name, field in ds.data_vars.items():
        table = _ON_LEVELS if "lev" in field.dims else _AT_SURFACE
        meaning = field.attrs.get("standard_name")
        if not (geos_name := table.get(str(meaning)) or _BY_NAME.get(str(name))):
            continue
        if geos_name in found:
            raise BadRequestError(
                f"In {who}, both {found[geos_name]} and {name} are {meaning}. Drop one of them."
            )
        found[geos_name] = name
    renamed = xr.Dataset({new: ds[old] for new, old in found.items()}, attrs=ds.attrs)
    renamed.encoding = ds.encoding
    extra = [dim for dim in renamed.dims if dim not in _AXES]
    if several := [dim for dim in extra if renamed.sizes[dim] > 1]:
        raise BadRequestError(
            f"There is a dimension {several[0]} in {who}. A background is on time, pressure, "
            "latitude and longitude: select along any other, or regrid a projected grid."
        )
    return renamed.squeeze(extra).reset_coords(drop=True)


def derive_missing(ds: xr.Dataset) -> xr.Dataset:
    """Height and specific humidity, where `with_geos_names` found them in another form."""
    derived = {}
    if "H" not in ds and "geopotential" in ds:
        derived["H"] = in_units(ds["geopotential"], "m2 s-2") / GRAVITY, "m"
    if "PHIS" not in ds and "altitude" in ds:
        derived["PHIS"] = in_units(ds["altitude"], "m") * GRAVITY, "m2 s-2"
    if "QV" not in ds and "mixing_ratio" in ds:
        ratio = in_units(ds["mixing_ratio"], "1")
        derived["QV"] = ratio / (1 + ratio), "1"
    elif "QV" not in ds and "RH" in ds and "T" in ds:
        is_percent = units_of(ds["RH"]) in ("%", "percent")
        percent = ds["RH"] if is_percent else 100 * in_units(ds["RH"], "1")
        inputs = percent, in_units(ds["T"], "K"), in_units(ds["lev"], "Pa")
        derived["QV"] = xr.apply_ufunc(humidity_from_relative, *inputs, dask="allowed"), "1"
    return ds.assign(
        {
            name: (field.dims, field.data, {"units": units})
            for name, (field, units) in derived.items()
        }
    )


def _with_axes(ds: xr.Dataset, who: str) -> xr.Dataset:
    for axis, (standard_name, units) in _AXES.items():
        along_one = {name: coord for name, coord in ds.coords.items() if coord.ndim == 1}
        matches = [n for n, c in along_one.items() if c.attrs.get("standard_name") == standard_name]
        matches = matches or [
            name
            for name, coord in along_one.items()
            if name == axis
            or units_of(coord) in units
            or (axis == "time" and coord.dtype.kind == "M" and name in ds.dims)
            or (axis == "lev" and conversion(units_of(coord), "Pa"))
        ]
        if not matches or axis in matches:
            continue
        if len(matches) > 1:
            raise BadRequestError(
                f"In {who}, both {matches[0]} and {matches[1]} could be the axis of "
                f"{standard_name}. Keep the variables on one of them."
            )
        # A forecast's valid time may lie along the dimension of its starts.
        ds = ds.swap_dims({ds[matches[0]].dims[0]: matches[0]})
        ds = ds.drop_vars(axis, errors="ignore").rename({matches[0]: axis})
    return ds
