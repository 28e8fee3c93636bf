"""Works out how much of each analysis cell the pixels of a gridded observation cover."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from xr_geos.errors import BadRequestError
from xr_geos.varanal.averaging import (
    as_intervals,
    interval_shares,
    intervals_around,
    matching_shares,
    shares_of_one,
    usual_spacing,
)
from xr_geos.varanal.fields import COORDINATE_TOLERANCE
from xr_geos.varanal.grid import StaggeredGrid, midpoints
from xr_geos.varanal.physics import Array
from xr_geos.varanal.positions import degrees_east_of, is_projected

# Neighbours further apart than this many of their usual spacings have a gap between them.
_GAP = 1.5
# A projected pixel is cut into parts, so that about this many lie along the side of a cell.
_PARTS_ALONG_CELL = 40


@dataclass(frozen=True, eq=False)
class Pixels:
    """The part of a field's map that lies over the cells."""

    #: The indices to read along each of the map's dimensions, rows first.
    window: dict[Hashable, Any]
    #: (cell, pixel), for the window's pixels row by row.
    shares: Any
    #: True if each value is that of one whole cell, or holds for all cells.
    are_cells: bool


def pixels_of(field: xr.DataArray, grid: StaggeredGrid, who: str) -> Pixels:
    """Match a field's map to the cells. Along an axis that the field lacks, it is the same."""
    if is_projected(field):
        return _projected_pixels(field, grid, who)
    window: dict[Hashable, Any] = {}
    along_axes = []
    are_cells = True
    for axis, bounds in (("lat", grid.lat_bounds), ("lon", grid.lon_bounds)):
        if axis not in field.dims:
            along_axes.append(shares_of_one(len(bounds) - 1))
            continue
        if axis not in field.coords:
            raise BadRequestError(f"The dimension {axis} of {who} has no coordinate.")
        points = field[axis].values.astype(np.float64)
        if axis == "lon":
            points = degrees_east_of(points, bounds.mean())
        shares = matching_shares(midpoints(bounds), points, bounds, COORDINATE_TOLERANCE)
        if shares is None:
            shares = _shares_along(axis, points, bounds)
            are_cells = False
        window[axis] = np.unique(shares.indices)
        along_axes.append(shares[:, window[axis]])
    return Pixels(window, sparse.csr_array(sparse.kron(*along_axes, format="csr")), are_cells)


def _shares_along(axis: str, points: Array, bounds: Array) -> Any:
    """Return the shares of the rows, or the columns, of cells that those of pixels cover."""
    spacing = usual_spacing(points, default=bounds[1] - bounds[0])
    extents = intervals_around(points, spacing, _GAP * spacing)
    shares = interval_shares(as_intervals(bounds), extents)
    if axis == "lon":
        return shares

    # Within a cell, the rows nearer to the pole have less area.
    entries = shares.tocoo()
    south = np.maximum(extents[entries.col, 0], bounds[entries.row])
    north = np.minimum(extents[entries.col, 1], bounds[entries.row + 1])
    cell_areas = np.diff(_sine(bounds))
    entries.data = (_sine(north) - _sine(south)) / cell_areas[entries.row]
    return entries.tocsr()


def _projected_pixels(field: xr.DataArray, grid: StaggeredGrid, who: str) -> Pixels:
    """Cut each pixel into small parts, and give each part's area to the cell that it lies in."""
    dims = field["lat"].dims
    if min(field["lat"].shape) < 2:
        raise BadRequestError(f"The grid of {who} is one pixel wide, so their size is not known.")
    centre = float(grid.lon.mean())
    lat = field["lat"].values.astype(np.float64)
    lon = degrees_east_of(field["lon"].transpose(*dims).values, centre)
    # Longitudes jump on the far side of the Earth, which would make pixels there seem huge.
    lon[(np.abs(lon - centre) > 170) | (np.abs(lat) > 90)] = np.nan

    # Each is (2, row, column): the change from one row to the next, and one column to the next.
    lat_steps = np.array(np.gradient(lat))
    lon_steps = np.array(np.gradient(lon))
    is_near = _reaches(lat, lat_steps, grid.lat_bounds) & _reaches(lon, lon_steps, grid.lon_bounds)
    rows = np.flatnonzero(is_near.any(axis=1))
    columns = np.flatnonzero(is_near.any(axis=0))
    pixel = np.flatnonzero(is_near[np.ix_(rows, columns)])
    lat_steps = lat_steps[:, is_near]
    lon_steps = lon_steps[:, is_near]

    cell_height = np.diff(grid.lat_bounds).min()
    cell_width = np.diff(grid.lon_bounds).min()
    size_in_cells = np.maximum(np.abs(lat_steps) / cell_height, np.abs(lon_steps) / cell_width)
    part_count = max(1, int(np.ceil(_PARTS_ALONG_CELL * size_in_cells.max(initial=0))))
    along_side = midpoints(np.linspace(-0.5, 0.5, part_count + 1))
    offsets = np.stack(np.meshgrid(along_side, along_side)).reshape(2, -1).T
    # These are (part, pixel).
    part_lat = lat[is_near] + offsets @ lat_steps
    part_lon = lon[is_near] + offsets @ lon_steps
    square_degrees = np.abs(lat_steps[0] * lon_steps[1] - lat_steps[1] * lon_steps[0])
    part_area = np.cos(np.radians(part_lat)) * square_degrees / len(offsets)

    row_count, column_count = grid.shape
    row = np.searchsorted(grid.lat_bounds, part_lat) - 1
    column = np.searchsorted(grid.lon_bounds, part_lon) - 1
    is_inside = (row >= 0) & (row < row_count) & (column >= 0) & (column < column_count)
    cell = (row * column_count + column)[is_inside]
    cell_areas = np.outer(np.degrees(np.diff(_sine(grid.lat_bounds))), np.diff(grid.lon_bounds))
    shares = part_area[is_inside] / cell_areas.ravel()[cell]
    entries = (shares, (cell, np.broadcast_to(pixel, is_inside.shape)[is_inside]))
    matrix = sparse.csr_array(entries, shape=(cell_areas.size, len(rows) * len(columns)))
    return Pixels({dims[0]: rows, dims[1]: columns}, matrix, are_cells=False)


def _reaches(centres: Array, steps: Array, bounds: Array) -> Any:
    """Say which pixels reach in between the outer `bounds`."""
    half_size = np.abs(steps).sum(axis=0) / 2
    return (centres + half_size > bounds[0]) & (centres - half_size < bounds[-1])


def _sine(degrees: Array) -> Array:
    return np.asarray(np.sin(np.radians(degrees)))
