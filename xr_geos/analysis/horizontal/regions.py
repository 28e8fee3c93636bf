"""How much of each grid cell a region covers.

This module needs shapely, which is optional, so import it only when there are regions.
"""

from typing import NamedTuple

import numpy as np
import shapely

from xr_geos.common.arrays import Array
from xr_geos.places.rings import Shape, only_polygons

#: Edges are cut to this many degrees, so that they stay straight in longitude and latitude.
_LONGEST_EDGE = 0.05
#: An overlap smaller than this share of the cell, and of the region, comes from rounding.
_SLIVER = 1e-9


class Coverage(NamedTuple):
    """The cells that one region covers."""

    #: Flat positions in a grid of latitude by longitude.
    cells: Array
    #: What the region covers of each, in proportion to its area on the sphere.
    areas: Array
    #: The share of the region that lies in these cells, which is 1 if it is all inside the grid.
    share: float


def covered_cells(shape: Shape, lat_bounds: Array, lon_bounds: Array) -> Coverage:
    """Find the cells that `shape` covers, from their lower and upper bounds in degrees."""
    # With the sine of latitude as y, a cell is a rectangle and areas are those on the sphere.
    region = shapely.transform(shapely.segmentize(shape, _LONGEST_EDGE), _with_sine_of_latitude)
    region = only_polygons(shapely.make_valid(region))
    sines = np.sin(np.radians(lat_bounds))
    west, south, east, north = region.bounds
    rows = np.flatnonzero((sines[:, 1] > south) & (sines[:, 0] < north))
    columns, sides = _columns_between(west, east, lon_bounds)

    cells = [np.empty(0, np.intp)]
    areas = [np.empty(0)]
    for row in rows:
        bottom, top = sines[row]
        # A row at a time, so that no cell meets the whole of a long border.
        strip = shapely.intersection(region, shapely.box(west - 1, bottom, east + 1, top))
        boxes = shapely.box(sides[:, 0], bottom, sides[:, 1], top)
        box_areas = shapely.area(boxes)
        overlaps = _overlaps(only_polygons(strip), boxes, box_areas)
        is_covered = overlaps > _SLIVER * np.minimum(box_areas, region.area)
        cells.append(row * len(lon_bounds) + columns[is_covered])
        areas.append(overlaps[is_covered])
    all_areas = np.concatenate(areas)
    return Coverage(np.concatenate(cells), all_areas, all_areas.sum() / region.area)


def _with_sine_of_latitude(corners: Array) -> Array:
    return np.column_stack([corners[:, 0], np.sin(np.radians(corners[:, 1]))])


def _columns_between(west: float, east: float, lon_bounds: Array) -> tuple[Array, Array]:
    """Return the grid's columns from `west` to `east`, and their bounds in those longitudes.

    The region may be whole turns away from the grid, or reach across its seam. So the grid is
    repeated for each turn that the region touches, and a column can come twice.
    """
    first_turn = (west - lon_bounds.max()) // 360
    last_turn = (east - lon_bounds.min()) // 360
    turns = np.arange(first_turn, last_turn + 1)
    sides = (lon_bounds + 360 * turns[:, None, None]).reshape(-1, 2)
    columns = np.tile(np.arange(len(lon_bounds)), len(turns))
    is_between = (sides[:, 1] > west) & (sides[:, 0] < east)
    return columns[is_between], sides[is_between]


def _overlaps(shape: Shape, boxes: Array, box_areas: Array) -> Array:
    """Return the area of `shape` in each box. Only boxes on its border need a slow intersection."""
    shapely.prepare(shape)
    overlaps = np.where(shapely.covers(shape, boxes), box_areas, 0.0)
    is_on_border = (overlaps == 0) & shapely.intersects(shape, boxes)
    overlaps[is_on_border] = shapely.area(shapely.intersection(shape, boxes[is_on_border]))
    return overlaps
