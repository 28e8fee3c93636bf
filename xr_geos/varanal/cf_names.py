"""Gives a CF dataset on pressure levels, such as ERA5, the names that GEOS has for the same."""

from collections.abc import Hashable

import xarray as xr

from xr_geos.common.constants import GRAVITY
from xr_geos.common.units import conversion, units_of
from xr_geos.errors import BadRequestError
from xr_geos.varanal.fields import convert_units
from xr_geos.varanal.physics import humidity_from_relative

#: Each axis's standard name, and the units that mark it as well.
_AXES = {
    "time": ("time", ()),
    "lev": ("air_pressure", ()),
    "lat": ("latitude", ("degrees_north", "degree_north", "degrees_N", "degree_N")),
    "lon": ("longitude", ("degrees_east", "degree_east", "degrees_E", "degree_E")),
}
#: The name to give each standard name. `derive_missing` converts those that GEOS does not have.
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
    """Keep the variables that a background uses, on `time`, `lev`, `lat` and `lon`.

    No values are read.
    """
    ds = _with_geos_axes(ds, who)
    old_names: dict[str, Hashable] = {}
    for name, field in ds.data_vars.items():
        table = _ON_LEVELS if "lev" in field.dims else _AT_SURFACE
        standard_name = field.attrs.get("standard_name")
        geos_name = table.get(str(standard_name)) or _BY_NAME.get(str(name))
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

    other_dims = [dim for dim in renamed.dims if dim not in _AXES]
    for dim in other_dims:
        if renamed.sizes[dim] > 1:
            advice = (
                "A background is on time, pressure, latitude and longitude: "
                "select along any other, or regrid a projected grid."
            )
            raise BadRequestError(f"There is a dimension {dim} in {who}.", advice=[advice])
    return renamed.squeeze(other_dims).reset_coords(drop=True)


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


def _with_geos_axes(ds: xr.Dataset, who: str) -> xr.Dataset:
    """Rename the dataset's axes to `time`, `lev`, `lat` and `lon`, as far as it has them."""
    for axis, (standard_name, _) in _AXES.items():
        candidates = _candidates_for(axis, ds)
        if not candidates or axis in candidates:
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
