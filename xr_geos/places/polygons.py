"""Turns a region's shape into valid polygons in degrees, across the dateline and around the poles.

This module needs shapely, which is optional, so import it only when there are regions to read.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import shapely
import shapely.geometry

from xr_geos.common.arrays import Array
from xr_geos.common.extras import require
from xr_geos.errors import BadRequestError, warn

#: A geometry of shapely's, which has no type annotations.
Shape = Any

#: An edge that spans more degrees of longitude than this surely goes across the dateline instead.
_SURE_JUMP = 350
#: From this many degrees on, that is more likely than not.
_LIKELY_JUMP = 300
#: A projected polygon's outline is cut into this many edges before it is turned into degrees.
_EDGES_OF_PROJECTED = 2000
_ROUNDING_DEGREES = 1e-6


def in_degrees(name: Hashable, given: Any, crs: Any) -> Shape:
    """Return the region `name` as a valid shape in degrees. `crs` is None if it is in degrees."""
    if hasattr(given, "to_crs"):  # The rows of a GeoDataFrame, taken together as one region.
        rows = [in_degrees(name, shape, given.crs) for shape in given.geometry]
        if not rows:
            raise _not_a_polygon(name)
        return shapely.union_all(rows)

    polygons = _given_polygons(name, given)
    system = _coordinate_system(crs)
    if system is not None:
        polygons = _to_wgs84(polygons, system)
    lon, lat = shapely.get_coordinates(polygons).T
    is_on_earth = (np.abs(lat) <= 90 + _ROUNDING_DEGREES) & (np.abs(lon) <= 720)
    if not is_on_earth.all():
        raise BadRequestError(
            f"The region {name} is not in degrees of longitude and latitude, in that order.",
            advice=["If it is projected, pass it as a GeoDataFrame that has its crs."],
        )

    has_short_edges = system is not None and system.is_projected
    mended = [_mended(name, polygon, has_short_edges) for polygon in polygons]
    region = only_polygons(shapely.union_all(mended))
    if not region.area:
        raise BadRequestError(f"The region {name} has no area.", advice=["Check its corners."])
    return region


def only_polygons(shape: Shape) -> Shape:
    """Drop the lines and points that mending or cutting a shape leaves."""
    return shapely.MultiPolygon(_polygons_in(shape))


def _polygons_in(shape: Shape) -> list[Shape]:
    if hasattr(shape, "geoms"):
        return [polygon for member in shape.geoms for polygon in _polygons_in(member)]
    if shape.geom_type == "Polygon" and not shape.is_empty:
        return [shape]
    return []


def _given_polygons(name: Hashable, given: Any) -> list[Shape]:
    """Return the polygons of a shapely geometry or a GeoJSON one, which must have some."""
    try:
        shape = given if isinstance(given, shapely.Geometry) else shapely.geometry.shape(given)
        polygons = _polygons_in(shape)
    except (AttributeError, KeyError, TypeError, ValueError, shapely.errors.ShapelyError):
        polygons = []
    if not polygons:
        raise _not_a_polygon(name)
    return polygons


def _not_a_polygon(name: Hashable) -> BadRequestError:
    return BadRequestError(
        f"The region {name} is not a polygon.",
        advice=[
            "For points, use ds.geos.sample; for a box, shapely.box(west, south, east, north)."
        ],
    )


def _coordinate_system(crs: Any) -> Any:
    """Return `crs` as pyproj's CRS, or None if coordinates in it need no change."""
    if crs is None:
        return None
    pyproj = require("pyproj", extra="regions", purpose="A region in another projection")
    try:
        system = pyproj.CRS(crs)
    except pyproj.exceptions.CRSError:
        raise BadRequestError(f"The regions' projection, {crs}, is not known.") from None
    if system.equals("EPSG:4326", ignore_axis_order=True):
        return None
    return system


def _to_wgs84(polygons: list[Shape], system: Any) -> list[Shape]:
    import pyproj

    if system.is_projected:
        # An edge that is straight in the projection is curved in degrees.
        outlines = np.maximum(shapely.length(polygons), 1e-6)
        polygons = list(shapely.segmentize(polygons, outlines / _EDGES_OF_PROJECTED))
    transformer = pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True)

    def transform(corners: Array) -> Array:
        return np.column_stack(transformer.transform(corners[:, 0], corners[:, 1]))

    return list(shapely.transform(polygons, transform))


def _mended(name: Hashable, polygon: Shape, has_short_edges: bool) -> Shape:
    """Return what a polygon's outer ring encloses, less what its holes do."""
    whole = _inside_of_ring(name, polygon.exterior, has_short_edges)
    holes = []
    for ring in polygon.interiors:
        hole = _inside_of_ring(name, ring, has_short_edges)
        # Across the dateline, a hole may be written a whole turn away from its outer ring.
        holes += [_shifted_east(hole, degrees) for degrees in (-360, 0, 360)]
    if not holes:
        return whole
    return shapely.difference(whole, shapely.union_all(holes))


def _inside_of_ring(name: Hashable, ring: Any, has_short_edges: bool) -> Shape:
    """Return what a ring encloses, with its longitudes carried on across the dateline."""
    lon, lat = shapely.get_coordinates(ring).T
    steps = np.diff(lon)
    is_crossing = _dateline_crossings(name, ring, has_short_edges)
    turns = np.cumsum(np.append(0, is_crossing * np.sign(steps)))
    lon = lon - 360 * turns
    if abs(lon[-1] - lon[0]) > 180:
        # The ring now ends a turn from its start, so it goes around a pole. Close it there.
        pole = np.copysign(90, lat.mean())
        lon = np.append(lon, [lon[-1], lon[0]])
        lat = np.append(lat, [pole, pole])
    polygon = shapely.Polygon(np.column_stack([lon, lat.clip(-90, 90)]))
    return only_polygons(shapely.make_valid(polygon))


def _dateline_crossings(name: Hashable, ring: Any, has_short_edges: bool) -> Array:
    """Mark the edges of a ring that go across the dateline, rather than the long way round."""
    lon, lat = shapely.get_coordinates(ring).T
    jumps = np.abs(np.diff(lon))
    is_long: Array = jumps > 180
    if has_short_edges:
        return is_long
    # An edge of a whole turn, or one along a pole, is the edge of the map and crosses nothing.
    is_long &= np.abs(jumps - 360) > _ROUNDING_DEGREES
    if shapely.is_ccw(ring):
        is_along_pole = np.abs(lat[1:] + lat[:-1]) >= 180 - _ROUNDING_DEGREES
        is_long &= ~is_along_pole
    if is_long.any() and _crosses_dateline(name, ring, jumps[is_long].min()):
        return is_long
    return np.zeros_like(is_long)


def _crosses_dateline(name: Hashable, ring: Any, jump: float) -> bool:
    """Decide which way an edge goes whose ends are `jump` degrees apart, as 170 and -170 are.

    GeoJSON and shapely.box go anticlockwise, so a ring that seems to go clockwise does cross. Warn
    if the size of the jump suggests the other answer.
    """
    crosses = bool(jump > _SURE_JUMP or not shapely.is_ccw(ring))
    if crosses != (jump >= _LIKELY_JUMP):
        taken = 360 - jump if crosses else jump
        warn(
            f"An edge of the region {name} is taken to span {taken:g} degrees of longitude, "
            f"not {360 - taken:g}.",
            advice=[
                "To leave no doubt, keep each edge under 180 degrees, and write 190 for -170 "
                "across the dateline."
            ],
        )
    return crosses


def _shifted_east(shape: Shape, degrees: int) -> Shape:
    return shapely.transform(shape, lambda corners: corners + np.array([degrees, 0]))
