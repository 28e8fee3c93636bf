"""Turns a region's shape into valid polygons in degrees, from any projection.

This module needs shapely, which is optional, so import it only when there are regions to read.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import shapely
import shapely.geometry

from xr_geos.errors import BadRequestError
from xr_geos.places import rings
from xr_geos.places.projections import coordinate_system, to_degrees
from xr_geos.places.rings import ROUNDING_DEGREES, Shape, only_polygons, polygons_in

#: A projected polygon's outline is cut into this many edges before it is turned into degrees.
_EDGES_OF_PROJECTED = 2000


def in_degrees(name: Hashable, given: Any, crs: Any) -> Shape:
    """Return the region `name` as a valid shape in degrees. `crs` is None if it is in degrees."""
    if hasattr(given, "to_crs"):  # The rows of a GeoDataFrame, taken together as one region.
        rows = [in_degrees(name, shape, given.crs) for shape in given.geometry]
        if not rows:
            raise _not_a_polygon(name)
        return rings.without_overlap(shapely.union_all(rows))

    originals = _given_polygons(name, given)
    system = coordinate_system(crs)
    polygons = originals if system is None else _to_wgs84(originals, system)
    lon, lat = shapely.get_coordinates(polygons).T
    is_on_earth = (np.abs(lat) <= 90 + ROUNDING_DEGREES) & (np.abs(lon) <= 720)
    if not is_on_earth.all():
        raise BadRequestError(
            f"The region {name} is not in degrees of longitude and latitude, in that order.",
            advice=["If it is projected, pass it as a GeoDataFrame that has its crs."],
        )

    if system is not None and system.is_projected:
        poles = _poles_inside(originals, system)
        insides = list(map(rings.inside_of_projected, polygons, poles))
    else:
        insides = [rings.inside_of(name, polygon) for polygon in polygons]
    region = only_polygons(shapely.union_all(insides))
    if not region.area:
        raise BadRequestError(f"The region {name} has no area.", advice=["Check its corners."])
    return rings.without_overlap(region)


def _given_polygons(name: Hashable, given: Any) -> list[Shape]:
    """Return the polygons of a shapely geometry or a GeoJSON one, which must have some."""
    try:
        shape = given if isinstance(given, shapely.Geometry) else shapely.geometry.shape(given)
        polygons = polygons_in(shape)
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


def _to_wgs84(polygons: list[Shape], system: Any) -> list[Shape]:
    if system.is_projected:
        # An edge that is straight in the projection is curved in degrees.
        outlines = np.maximum(shapely.length(polygons), 1e-6)
        polygons = list(shapely.segmentize(polygons, outlines / _EDGES_OF_PROJECTED))
    return list(shapely.transform(polygons, lambda corners: to_degrees(corners, system)))


def _poles_inside(polygons: list[Shape], system: Any) -> list[float | None]:
    """Return, for each projected polygon, the latitude of a pole in its outer ring, or None."""
    import pyproj

    transformer = pyproj.Transformer.from_crs("EPSG:4326", system, always_xy=True)
    outlines = shapely.polygons(shapely.get_exterior_ring(polygons))
    poles: list[float | None] = [None] * len(polygons)
    for latitude in (-90, 90):
        x, y = transformer.transform(0, latitude)
        for number in np.flatnonzero(shapely.contains_xy(outlines, x, y)):
            poles[number] = latitude
    return poles
