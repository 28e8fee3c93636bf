"""Lays out the points of a GIS file, GeoJSON or a GeoDataFrame as a table with lat and lon."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from xr_geos.common.arrays import Array
from xr_geos.errors import BadFileError
from xr_geos.places.geojson import Feature
from xr_geos.places.name_columns import is_id_title
from xr_geos.places.projections import coordinate_system, to_degrees

#: Finds a title that may be that of a latitude or a longitude. The geometry outranks such columns.
_POSITION_TITLE = re.compile(r"(?<![a-z])(?:lat|lon|lng|breite|länge)", re.IGNORECASE)


def rows_of_features(source: str, features: list[Feature], crs: Any) -> list[list[Any]]:
    """Return a header, and a row for each point, with its position and its properties."""
    geometries = {f"feature {number}": each.geometry for number, each in enumerate(features, 1)}
    lon, lat = _positions(source, geometries.items(), crs).T.tolist()

    properties = {}
    for title in dict.fromkeys(title for feature in features for title in feature.properties):
        values = [feature.properties.get(title) for feature in features]
        is_absent_id = title == "id" and all(value is None for value in values)
        if not _POSITION_TITLE.search(title) and not is_absent_id:
            properties[title] = values

    # A table's first column may name its rows, but properties come in any order.
    names = {title: values for title, values in properties.items() if _could_name(title, values)}
    columns = {**names, "lat": lat, "lon": lon, **properties}
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def with_lat_and_lon(table: Any) -> pd.DataFrame:
    """Return a GeoDataFrame as a DataFrame that has lat and lon in place of its points."""
    geometries = [(f"row {label}", geometry) for label, geometry in table.geometry.items()]
    lon, lat = _positions("The GeoDataFrame", geometries, table.crs).T
    outranked = [title for title in table.columns if _POSITION_TITLE.search(str(title))]
    others = pd.DataFrame(table.drop(columns=[table.geometry.name, *outranked]))
    # With lat first, a column of numbers is not taken for names because it happens to lead.
    names = [title for title in others if _could_name(str(title), others[title].tolist())]
    located: pd.DataFrame = others.assign(lat=lat, lon=lon)
    return located[list(dict.fromkeys([*names, "lat", "lon", *others]))]


def _could_name(title: str, values: list[Any]) -> bool:
    """Recognise ids, and text without repeats."""
    is_text = all(isinstance(value, str) for value in values)
    return is_id_title(title) or (is_text and len(set(values)) == len(values))


def _positions(source: str, geometries: Iterable[tuple[str, Any]], crs: Any) -> Array:
    """Return a row of longitude and latitude for each point, given what to call it in an error."""
    points = [_x_and_y(f"{source}: {label}", geometry) for label, geometry in geometries]
    system = coordinate_system(crs)
    if system is None or not points:
        # As objects, so that GeoJSON's numbers in quotes are read as any table's are.
        return np.array(points, object).reshape(-1, 2)
    return to_degrees(np.array(points, float), system)


def _x_and_y(where: str, geometry: Any) -> tuple[Any, Any]:
    """Read a point of shapely's or of GeoJSON's, or a group that holds just one."""
    geometry = getattr(geometry, "__geo_interface__", geometry) or {}
    kind = geometry.get("type")
    if kind == "GeometryCollection" and len(geometry["geometries"]) == 1:
        return _x_and_y(where, geometry["geometries"][0])
    if kind not in ("Point", "MultiPoint"):
        raise BadFileError(f"{where} is not a point.", advice=["Give only points."])

    coordinates = geometry["coordinates"]
    if not len(coordinates):
        raise BadFileError(f"{where} has no position.", advice=["Give it one, or delete it."])
    if kind == "MultiPoint":
        if len(coordinates) > 1:
            raise BadFileError(
                f"{where} is a group of {len(coordinates)} points.",
                advice=["Split it, as GeoDataFrame.explode does, and name each point."],
            )
        coordinates = coordinates[0]
    return coordinates[0], coordinates[1]
