"""Reads the features of GeoJSON, for files of points and of regions alike."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

#: WGS 84, NAD83 and ETRS89, which differ by a few metres at most.
_SYSTEMS_IN_DEGREES = re.compile("CRS84|4326|4269|4258")


@dataclass(frozen=True)
class Feature:
    """One shape, and what the file says about it."""

    #: The feature's properties, and its id under "id" unless a property has that title.
    properties: dict[str, Any]
    #: GeoJSON's mapping with "type" and "coordinates", or shapely's. None if the feature has none.
    geometry: Any
    #: The feature's own id, which stands beside its properties. None if it has none.
    id: Any = None


def parse(text: str) -> Any:
    """Parse JSON. Raises ValueError, with a clause that says what is wrong."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        raise ValueError(f"its JSON is broken at {where} ({error.msg})") from None
    except RecursionError:
        raise ValueError("its brackets are nested too deeply") from None


def is_geojson(content: Any) -> bool:
    """Tell GeoJSON from any other mapping, such as one of names to polygons."""
    return isinstance(content, Mapping) and isinstance(content.get("type"), str)


def read_features(content: Mapping[str, Any]) -> list[Feature]:
    """Return the features of a collection, or the one that a lone feature or geometry makes.

    Raises ValueError or TypeError if the content is not laid out as GeoJSON.
    """
    if content.get("type") == "Topology":
        raise ValueError("it is TopoJSON, which must be converted first")
    if is_geojson(content) and content["type"] not in ("Feature", "FeatureCollection"):
        return [Feature({}, content)]
    listed = content.get("features", [content])
    if not isinstance(listed, list) or not all(isinstance(each, Mapping) for each in listed):
        raise ValueError("its features are not a list of features")
    features = []
    for each in listed:
        properties = {"id": each.get("id")}
        properties.update(each.get("properties") or {})
        features.append(Feature(properties, each.get("geometry"), each.get("id")))
    return features


def projection_of(content: Mapping[str, Any]) -> str | None:
    """Return the name of the coordinate system, or None for WGS 84.

    Today's GeoJSON is always in WGS 84, but GIS programs still write the older kind.
    """
    crs = content.get("crs") or {}
    properties = crs.get("properties") or {}
    if "code" in properties:
        return f"EPSG:{properties['code']}"
    name = str(properties.get("name", "CRS84"))
    if name.endswith(("CRS84", ":4326")):
        return None
    return name


def is_in_degrees(content: Mapping[str, Any]) -> bool:
    """Tell whether the coordinates can be used as they are, without the help of pyproj."""
    crs = content.get("crs")
    return not crs or _SYSTEMS_IN_DEGREES.search(str(crs)) is not None
