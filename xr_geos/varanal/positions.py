"""Finds the latitude and longitude of a dataset's points, also on a projected grid."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.common.extras import require
from xr_geos.common.units import conversion, is_reversed, units_of
from xr_geos.errors import BadRequestError
from xr_geos.varanal.physics import Array

#: The standard name of each position, and the units that mark it as well.
POSITIONS = {
    "lat": ("latitude", ("degrees_north", "degree_north", "degrees_N", "degree_N")),
    "lon": ("longitude", ("degrees_east", "degree_east", "degrees_E", "degree_E")),
}
#: The names and standard names of the axes of a projected grid.
_MAP_AXES = {
    "X": ("x", "rlon", "west_east", "projection_x_coordinate", "grid_longitude"),
    "Y": ("y", "rlat", "south_north", "projection_y_coordinate", "grid_latitude"),
}


def with_positions(ds: xr.Dataset, who: str) -> xr.Dataset:
    """Give a dataset the coordinates `lat` and `lon`, if it says where its points are.

    They are the axes of a latitude-longitude grid, 1-D along stations, or 2-D on any other grid.
    """
    lat = _position_name(ds, "lat")
    lon = _position_name(ds, "lon")
    if lat is None or lon is None:
        return _with_projected_positions(ds, who)
    for old, new in ((lat, "lat"), (lon, "lon")):
        if old != new:
            ds = ds.drop_vars(new, errors="ignore").rename({old: new})
        if is_reversed(units_of(ds[new])):
            ds = ds.assign_coords({new: (ds[new].dims, -np.abs(ds[new].values))})
    ds = ds.set_coords(["lat", "lon"])
    if any(ds[axis].ndim > 1 and "time" in ds[axis].dims for axis in POSITIONS):
        raise BadRequestError(
            f"The positions of {who} change with time.",
            advice=["Keep those of one time; or for moving stations, give a table of readings."],
        )
    if ds["lat"].ndim == ds["lon"].ndim == 1 and ds["lat"].dims != ds["lon"].dims:
        ds = ds.swap_dims({ds[axis].dims[0]: axis for axis in POSITIONS if axis not in ds.dims})
    return ds


def is_projected(ds: xr.Dataset | xr.DataArray) -> bool:
    """Say whether the result of `with_positions` is on a grid with 2-D positions."""
    return "lat" in ds.coords and ds["lat"].ndim == 2


def is_at_stations(ds: xr.Dataset | xr.DataArray) -> bool:
    """Say whether the result of `with_positions` is at scattered points."""
    if "lat" not in ds.coords or "lon" not in ds.coords:
        return False
    return ds["lat"].ndim == 1 and ds["lat"].dims == ds["lon"].dims


def map_axis(ds: xr.Dataset, axis: str) -> Hashable | None:
    """Return the dimension that is the "X" or the "Y" of a projected grid, if any says so."""
    for dim in ds.dims:
        attrs = ds[dim].attrs
        signs = {str(dim).lower(), attrs.get("standard_name")}
        if attrs.get("axis") == axis or not signs.isdisjoint(_MAP_AXES[axis]):
            return dim
    return None


def degrees_east_of(lon: Any, centre: float) -> Array:
    """Move longitudes by whole turns to within 180 degrees of `centre`."""
    degrees = np.asarray(lon, dtype=np.float64)
    return np.asarray(degrees - 360 * np.round((degrees - centre) / 360))


def _position_name(ds: xr.Dataset, axis: str) -> Hashable | None:
    """Find the variable of latitudes or of longitudes. A name outranks any other sign."""
    standard_name, units = POSITIONS[axis]
    arrays = [name for name, variable in ds.variables.items() if variable.ndim]
    for name in arrays:
        if str(name).lower() in (axis, standard_name):
            return name
    for name in arrays:
        if ds[name].attrs.get("standard_name") == standard_name or units_of(ds[name]) in units:
            return name
    return None


def _with_projected_positions(ds: xr.Dataset, who: str) -> xr.Dataset:
    """Compute `lat` and `lon` from the grid mapping. A dataset with none is returned as it is."""
    mapping = _grid_mapping(ds, who)
    if mapping is None:
        return ds
    x = map_axis(ds, "X")
    y = map_axis(ds, "Y")
    if x not in ds.coords or y not in ds.coords:
        raise BadRequestError(
            f"There is a grid mapping in {who}, but no x and y coordinates to go with it.",
            advice=[
                "Give them the standard names projection_x_coordinate and "
                "projection_y_coordinate, or add 2-D latitudes and longitudes."
            ],
        )
    pyproj = require("pyproj", extra="varanal", purpose="A projected grid")
    try:
        crs = pyproj.CRS.from_cf(_for_pyproj(mapping, ds[x]))
    except (pyproj.exceptions.CRSError, KeyError, ValueError) as error:
        raise BadRequestError(
            f"The grid mapping of {who} cannot be read: {error!r}.",
            advice=[
                "Complete its attributes as CF lists them, or add 2-D latitudes and longitudes."
            ],
        ) from error

    # The latitudes of a rotated pole's own geodetic system would be the rotated ones.
    geographic = crs.source_crs if crs.is_geographic and crs.is_derived else crs.geodetic_crs
    to_degrees = pyproj.Transformer.from_crs(crs, geographic, always_xy=True)
    along_x = _in_units_of(crs, mapping, ds[x], who)
    along_y = _in_units_of(crs, mapping, ds[y], who)
    lon, lat = to_degrees.transform(*np.meshgrid(along_x, along_y))
    # A satellite's view has points beyond the Earth's edge, which pyproj makes infinite.
    is_on_earth = np.isfinite(lat) & np.isfinite(lon)
    return ds.assign_coords(
        lat=((y, x), np.where(is_on_earth, lat, np.nan)),
        lon=((y, x), np.where(is_on_earth, lon, np.nan)),
    )


def _grid_mapping(ds: xr.Dataset, who: str) -> dict[str, Any] | None:
    """Return the attributes of the grid mapping that the dataset's variables name."""
    for name, variable in ds.variables.items():
        mapping = variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping"))
        if mapping is None:
            continue
        if mapping not in ds.variables:
            raise BadRequestError(
                f"{name} in {who} is on the grid mapping {mapping}, which is not there.",
                advice=[f"Keep the variable {mapping} when you select others."],
            )
        return dict(ds[mapping].attrs)
    return None


def _for_pyproj(mapping: dict[str, Any], x: xr.DataArray) -> dict[str, Any]:
    """Restate the things in a CF grid mapping that pyproj would misread."""
    restated = dict(mapping)
    if "prime_meridian_name" not in mapping:
        # Without this, pyproj searches its database for Greenwich, which is 200 times slower.
        restated.setdefault("longitude_of_prime_meridian", 0.0)
    # CF gives these in the units of the axes, and pyproj takes them for metres.
    metres = conversion(units_of(x), "m") or 1.0
    for name in ("false_easting", "false_northing"):
        if name in mapping:
            restated[name] = metres * float(mapping[name])
    # Given one parallel, pyproj puts the origin on it, whatever the stated origin.
    is_lambert = mapping.get("grid_mapping_name") == "lambert_conformal_conic"
    if is_lambert and np.size(mapping.get("standard_parallel", ())) == 1:
        parallel = float(np.ravel(mapping["standard_parallel"])[0])
        restated["standard_parallel"] = (parallel, parallel)
        restated.setdefault("latitude_of_projection_origin", parallel)
    return restated


def _in_units_of(crs: Any, mapping: dict[str, Any], axis: xr.DataArray, who: str) -> Array:
    """Return the values of x or y in the units that `crs` counts in."""
    values = np.asarray(axis.values, dtype=np.float64)
    if crs.is_geographic:
        return values
    units = units_of(axis)
    if units.startswith("rad") and "perspective_point_height" in mapping:
        # A geostationary satellite gives the angles of its scan.
        return values * float(mapping["perspective_point_height"])
    metres = conversion(units, "m")
    if metres is None:
        raise BadRequestError(
            f"The axis {axis.name} of {who} is in {units!r}, which is not a known length.",
            advice=["Set its 'units' attribute to m or km."],
        )
    return values * metres / float(crs.axis_info[0].unit_conversion_factor)
