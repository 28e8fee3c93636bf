"""Lays a field of the cubed sphere on a fine grid of latitude and longitude, to be drawn.

Each point of that grid takes the value of the nearest cell, as `ds.geos.sample` does. So the cells
keep their own values, and the poles and the dateline need no special care.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.analysis.horizontal import cube
from xr_geos.analysis.horizontal.positions import checked_degrees
from xr_geos.common.arrays import Array
from xr_geos.common.constants import CUBE_DIMS
from xr_geos.errors import BadRequestError

FACE_DIM, *FACE_AXES = CUBE_DIMS
#: About as many as a picture has pixels.
_POINTS_ACROSS = 960
_POINTS_UP = 480


def can_be_mapped(ds: xr.Dataset, name: Hashable) -> bool:
    """Tell whether a field is on several faces, or on one whose cells have positions."""
    sizes = ds[name].sizes
    if any(sizes.get(dim, 1) == 1 for dim in FACE_AXES):
        return False
    return FACE_DIM in sizes or ("lons" in ds.variables and "lats" in ds.variables)


def on_map_grid(ds: xr.Dataset, name: Hashable, lat: Any, lon: Any) -> xr.Dataset:
    """Return the field on lat and lon. Where one of those is given, it is taken there only."""
    cells = _with_face_dim(ds, name)
    lats, lons = _map_axes(cells)
    if lat is not None:
        lats = checked_degrees("lat", [lat])
    if lon is not None:
        lons = checked_degrees("lon", [lon])
    lon_grid, lat_grid = np.meshgrid(lons, lats)
    indexes, is_near = cube.nearest_cells(cells, lon_grid, lat_grid, with_tree=True)
    if not is_near.any():
        raise BadRequestError("This part of the cubed sphere has no cell at that lat or lon.")

    # Only the cells that will be shown are read: for a series at one place, just one.
    box = {}
    within_box = {}
    for dim, index in zip(CUBE_DIMS, indexes, strict=True):
        first = index[is_near].min()
        box[dim] = slice(first, index[is_near].max() + 1)
        within_box[dim] = xr.Variable(("lat", "lon"), np.where(is_near, index - first, 0))
    field = cells[name].variable.isel(box).compute().isel(within_box)
    field = field.transpose(..., "lat", "lon")
    field = field.copy(data=np.where(is_near, field.values, np.nan))

    mapped = cells.drop_dims(CUBE_DIMS).assign_coords(lat=lats, lon=lons).assign({name: field})
    return mapped.squeeze([dim for dim in ("lat", "lon") if mapped.sizes[dim] == 1])


def _with_face_dim(ds: xr.Dataset, name: Hashable) -> xr.Dataset:
    """Give a single face its dimension back."""
    if FACE_DIM in ds.dims:
        return ds
    face = ds.drop_vars(FACE_DIM, errors="ignore")
    for each in (name, "lons", "lats"):
        variable = face.variables[each]
        face[each] = xr.DataArray(variable).expand_dims(FACE_DIM).variable
    return face


def _map_axes(cells: xr.Dataset) -> tuple[Array, Array]:
    """Return the latitudes and the longitudes of a grid that just covers the cells."""
    margin = cube.furthest_reach(cells)
    south = max(float(cells["lats"].min()) - margin, -90)
    north = min(float(cells["lats"].max()) + margin, 90)

    # The map is cut at the widest gap between longitudes, unless the cells close it.
    lons = np.sort(cells["lons"].values.ravel() % 360)
    gaps = np.diff(lons, append=lons[0] + 360)
    lon_margin = margin / np.cos(np.radians(max(-south, north)))
    if gaps.max() <= 2 * lon_margin:
        west = -180.0
        east = 180.0
    else:
        before_gap = lons[gaps.argmax()]
        west = before_gap + gaps.max() - 360 - lon_margin
        east = before_gap + lon_margin
    return _middles(south, north, _POINTS_UP), _middles(west, east, _POINTS_ACROSS)


def _middles(start: float, end: float, count: int) -> Array:
    """Divide a range into `count` equal parts, and return the middle of each."""
    edges = np.linspace(start, end, count + 1)
    return (edges[:-1] + edges[1:]) / 2
