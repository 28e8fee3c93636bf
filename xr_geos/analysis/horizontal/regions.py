"""Regions as users have them, and the part of each grid cell that one covers."""

import json
import os
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
import shapely.geometry

from xr_geos.common.arrays import Array
from xr_geos.common.extras import require
from xr_geos.errors import BadRequestError, FileAccessError, warn

Shape = Any

_NAME_COLUMNS = ("name", "region", "admin", "name_en", "name_long", "shapename", "country", "id")
#: Edges are cut to this many degrees, so that they stay straight in longitude and latitude.
_LONGEST_EDGE = 0.05
#: An edge that spans more longitude than the first surely crosses the dateline; the second, likely.
_SURE_JUMP, _LIKELY_JUMP = 350, 300


class Cover(NamedTuple):
    #: Flat positions in a grid of latitude by longitude.
    cells: Array
    #: What the region covers of each, in proportion to its area on the sphere.
    areas: Array
    #: How much of the region that is.
    share: float


def read_regions(regions: Any) -> dict[Hashable, Shape]:
    """Each region's polygons in degrees, by name. Their longitudes may run past the dateline."""
    crs = None
    if isinstance(regions, str | os.PathLike):
        regions = _read_json(Path(regions).expanduser())
    if hasattr(regions, "to_crs"):  # A GeoDataFrame or a GeoSeries.
        crs, named = regions.crs, _from_frame(regions)
    elif isinstance(regions, Mapping) and isinstance(regions.get("type"), str):
        crs, named = _crs_of(regions), _from_geojson(regions)
    elif isinstance(regions, Mapping):
        named = list(regions.items())
    elif isinstance(regions, Iterable):
        named = list(enumerate(regions))
    else:
        named = [(0, regions)]
    if not named:
        raise BadRequestError("There are no regions. Give at least one polygon.")
    if twice := [name for name, count in Counter(name for name, _ in named).items() if count > 1]:
        raise BadRequestError(
            f"Several regions are called {twice[0]!r}. Give each its own name, or join them into "
            "one, as GeoDataFrame.dissolve does."
        )
    return {name: _in_degrees(name, shape, crs) for name, shape in named}


def covered_cells(shape: Shape, lat_bounds: Array, lon_bounds: Array) -> Cover:
    """With the sine of latitude as y, a cell is a rectangle and areas are those on the sphere."""
    flat = shapely.transform(
        shapely.segmentize(shape, _LONGEST_EDGE),
        lambda xy: np.column_stack([xy[:, 0], np.sin(np.radians(xy[:, 1]))]),
    )
    flat = _areas_of(shapely.make_valid(flat))
    west, south, east, north = flat.bounds
    sines, cells, areas = np.sin(np.radians(lat_bounds)), [np.empty(0, np.intp)], [np.empty(0)]
    turns = np.arange((west - lon_bounds.max()) // 360, (east - lon_bounds.min()) // 360 + 1)
    sides = (lon_bounds + 360 * turns[:, None, None]).reshape(-1, 2)
    columns = np.tile(np.arange(len(lon_bounds)), len(turns))
    is_near = (sides[:, 1] > west) & (sides[:, 0] < east)
    sides, columns = sides[is_near], columns[is_near]
    for row in np.flatnonzero((sines[:, 1] > south) & (sines[:, 0] < north)):
        low, high = sines[row]
        # A row at a time, so that no cell meets the whole of a long border.
        strip = shapely.intersection(flat, shapely.box(west - 1, low, east + 1, high))
        shapely.prepare(strip := _areas_of(strip))
        boxes = shapely.box(sides[:, 0], low, sides[:, 1], high)
        whole = shapely.area(boxes)
        covered = whole * shapely.covers(strip, boxes)
        is_cut = (covered == 0) & shapely.intersects(strip, boxes)
        covered[is_cut] = shapely.area(shapely.intersection(strip, boxes[is_cut]))
        is_covered = covered > 1e-9 * np.minimum(whole, flat.area)
        cells.append(row * len(lon_bounds) + columns[is_covered])
        areas.append(covered[is_covered])
    found = np.concatenate(areas)
    return Cover(np.concatenate(cells), found, found.sum() / flat.area)


def _read_json(path: Path) -> Any:
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise FileAccessError(f"{path} cannot be read: {error.strerror}.") from error
    except ValueError:
        content = None
    if not isinstance(content, dict) or not isinstance(content.get("type"), str):
        raise BadRequestError(
            f"{path} is not GeoJSON. For a shapefile or another format, pass "
            "geopandas.read_file(path), or convert it with ogr2ogr."
        )
    return content


def _crs_of(geojson: Mapping[str, Any]) -> str | None:
    """Older GeoJSON, which GIS programs still write, may name a projection."""
    name = str(((geojson.get("crs") or {}).get("properties") or {}).get("name", "CRS84"))
    return None if name.endswith(("CRS84", ":4326")) else name


def _from_geojson(geojson: Mapping[str, Any]) -> list[tuple[Hashable, Any]]:
    if geojson["type"] not in ("Feature", "FeatureCollection"):
        return [(0, geojson)]
    features = geojson.get("features", [geojson])
    if not isinstance(features, list) or not all(isinstance(each, Mapping) for each in features):
        raise BadRequestError("The GeoJSON's features are not a list of features. Check the file.")
    rows = [{"id": each.get("id")} | dict(each.get("properties") or {}) for each in features]
    columns = {title: [row.get(title) for row in rows] for row in rows[:1] for title in row}
    names = _names(columns) or range(len(rows))
    return [(name, each.get("geometry")) for name, each in zip(names, features, strict=True)]


def _from_frame(frame: Any) -> list[tuple[Hashable, Any]]:
    names = list(frame.index)
    if frame.index.name is None and frame.index.dtype.kind == "i" and frame.ndim == 2:
        names = _names({title: frame[title].tolist() for title in frame.columns}) or names
    return list(zip(names, frame.geometry, strict=True))


def _names(columns: Mapping[Any, list[Any]]) -> list[Any] | None:
    """The column that names the regions: one with a usual title, or else the first that could."""
    usable = {
        str(title).lower(): values
        for title, values in columns.items()
        if all(isinstance(value, str | int) for value in values)
    }
    distinct = [
        v for v in usable.values() if len(set(v)) == len(v) and all(isinstance(x, str) for x in v)
    ]
    return next(
        iter([*(usable[title] for title in _NAME_COLUMNS if title in usable), *distinct]), None
    )


def _in_degrees(name: Hashable, given: Any, crs: Any) -> Shape:
    if hasattr(given, "to_crs"):  # The rows of a frame, taken together.
        parts = [_in_degrees(name, shape, given.crs) for shape in given.geometry]
        return shapely.union_all(parts) if parts else _in_degrees(name, None, None)
    try:
        shape = given if isinstance(given, shapely.Geometry) else shapely.geometry.shape(given)
        polygons = _polygons(shape)
    except (AttributeError, KeyError, TypeError, ValueError, shapely.errors.ShapelyError):
        polygons = []
    if not polygons:
        raise BadRequestError(
            f"The region {name} is not a polygon. For points, use ds.geos.sample; for a box, "
            "shapely.box(west, south, east, north)."
        )
    polygons, is_projected = _unprojected(polygons, crs)
    lon, lat = shapely.get_coordinates(polygons).T
    if not ((np.abs(lat) <= 90 + 1e-6) & (np.abs(lon) <= 720)).all():
        raise BadRequestError(
            f"The region {name} is not in degrees of longitude and latitude, in that order. If it "
            "is projected, pass it as a GeoDataFrame that has its crs."
        )
    parts = []
    for polygon in polygons:
        whole = _ring_area(name, polygon.exterior, is_projected)
        holes = [_ring_area(name, ring, is_projected) for ring in polygon.interiors]
        copies = [_turned(hole, turn) for hole in holes for turn in (-1, 0, 1)]
        parts.append(shapely.difference(whole, shapely.union_all(copies)) if holes else whole)
    joined = _areas_of(shapely.union_all(parts))
    if not joined.area:
        raise BadRequestError(f"The region {name} has no area. Check its corners.")
    return joined


def _unprojected(polygons: list[Shape], crs: Any) -> tuple[list[Shape], bool]:
    if crs is None:
        return polygons, False
    pyproj = require("pyproj", extra="regions", purpose="A region in another projection")
    try:
        system = pyproj.CRS(crs)
    except pyproj.exceptions.CRSError:
        raise BadRequestError(f"The regions' projection, {crs}, is not known.") from None
    if system.equals("EPSG:4326", ignore_axis_order=True):
        return polygons, False
    if system.is_projected:  # An edge that is straight there is curved in degrees.
        polygons = list(
            shapely.segmentize(polygons, np.maximum(shapely.length(polygons), 1e-6) / 2000)
        )
    change = pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True).transform
    moved = shapely.transform(polygons, lambda xy: np.column_stack(change(*xy.T)))
    return list(moved), system.is_projected


def _ring_area(name: Hashable, ring: Any, is_dense: bool) -> Shape:
    """What a ring encloses, with its longitudes carried on across the dateline."""
    lon, lat = shapely.get_coordinates(ring).T
    steps = np.diff(lon)
    # An edge of a whole turn, or along a pole, is the edge of the map.
    is_long = (np.abs(steps) > 180) & (is_dense | (np.abs(np.abs(steps) - 360) > 1e-6))
    is_long &= is_dense | (np.abs(lat[1:] + lat[:-1]) < 180 - 1e-6) | (not shapely.is_ccw(ring))
    if is_long.any() and (is_dense or _crosses_dateline(name, ring, np.abs(steps[is_long]).min())):
        lon = lon - 360 * np.cumsum(np.append(0, is_long * np.sign(steps)))
    if abs(lon[-1] - lon[0]) > 180:  # It goes around a pole.
        lon, lat = np.append(lon, lon[[-1, 0]]), np.append(lat, [np.copysign(90, lat.mean())] * 2)
    return _areas_of(shapely.make_valid(shapely.Polygon(np.column_stack([lon, lat.clip(-90, 90)]))))


def _crosses_dateline(name: Hashable, ring: Any, jump: float) -> bool:
    """An edge from 170 to -170 may go either way. GeoJSON and shapely.box go anticlockwise."""
    crosses = jump > _SURE_JUMP or not shapely.is_ccw(ring)
    if crosses != (jump >= _LIKELY_JUMP):
        warn(
            f"An edge of the region {name} is taken to span {360 - jump if crosses else jump:g} "
            f"degrees of longitude, not {jump if crosses else 360 - jump:g}. To leave no doubt, "
            "keep each edge under 180 degrees, and write 190 for -170 across the dateline."
        )
    return bool(crosses)


def _turned(shape: Shape, turns: int) -> Shape:
    return shapely.transform(shape, lambda xy: xy + np.array([360 * turns, 0]))


def _polygons(shape: Shape) -> list[Shape]:
    if hasattr(shape, "geoms"):
        return [polygon for part in shape.geoms for polygon in _polygons(part)]
    return [shape] if shape.geom_type == "Polygon" and not shape.is_empty else []


def _areas_of(shape: Shape) -> Shape:
    """Less the lines and points that mending or cutting leaves."""
    return shapely.MultiPolygon(_polygons(shape))
