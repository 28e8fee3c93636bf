"""Reads regions as users have them: GIS files, GeoJSON, GeoDataFrames and shapely's polygons.

This module needs shapely, which is optional, so import it only when there are regions to read.
"""

import os
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from xr_geos.common.words import listing
from xr_geos.errors import Advice, BadRequestError, Option
from xr_geos.places import geojson, gis_files, text_files
from xr_geos.places.gis_layers import GisLayer, read_layer
from xr_geos.places.headers import columns_called
from xr_geos.places.name_columns import REGION_TITLES, is_id_title, joined_name, name_columns
from xr_geos.places.polygons import in_degrees
from xr_geos.places.rings import Shape

#: A table without its shapes: the values of each column, by its title.
_Properties = dict[str, list[Any]]
#: Each region's name, and its shape as the user gave it.
_NamedShapes = list[tuple[Hashable, Any]]


@dataclass(frozen=True)
class Regions:
    """Regions that have been read and checked."""

    #: Polygons in degrees, by name. Their longitudes may run past the dateline.
    shapes: dict[Hashable, Shape]


def read_regions(
    regions: Any, name_column: str | None = None, encoding: str | None = None
) -> Regions:
    """Read anything that `ds.geos.area_mean` takes as its `regions`.

    `name_column` is the title of the property that names them, and `encoding` that of their file.
    """
    if isinstance(regions, Regions):
        return regions
    if isinstance(regions, str | os.PathLike):
        regions = _read_file(Path(regions), encoding)

    crs = None
    if isinstance(regions, GisLayer):
        crs = regions.crs
        named = _from_features(regions.features, name_column)
    elif hasattr(regions, "to_crs"):  # A GeoDataFrame or a GeoSeries.
        crs = regions.crs
        named = _from_geopandas(regions, name_column)
    elif geojson.is_geojson(regions):
        crs = geojson.projection_of(regions)
        named = _from_geojson(regions, name_column)
    elif name_column:
        raise _no_such_column(name_column, [])
    elif isinstance(regions, Mapping):
        named = list(regions.items())
    elif isinstance(regions, Iterable):
        named = list(enumerate(regions))
    else:
        named = [(0, regions)]

    if not named:
        raise BadRequestError("There are no regions.", advice=["Give at least one polygon."])
    _refuse_repeated_names(named)
    return Regions({name: in_degrees(name, shape, crs) for name, shape in named})


def _refuse_repeated_names(named: _NamedShapes) -> None:
    for name, count in Counter(name for name, _ in named).items():
        if count > 1:
            raise BadRequestError(
                f"Several regions are called {name!r}.",
                advice=[
                    "Give each its own name, or join them into one, as GeoDataFrame.dissolve does.",
                    Advice("An extract can take other names, with ", Option("name_column"), "."),
                ],
            )


def _read_file(path: Path, encoding: str | None) -> Any:
    """Return a GIS file's layer of polygons, or the content of GeoJSON."""
    data = text_files.read_bytes(path)
    if gis_files.is_gis_file(data):
        return read_layer(path, data, "polygon", encoding)
    other_format = text_files.other_format(data)
    if other_format:
        raise _not_geojson(path, f"it is {other_format}")
    text = text_files.decode(path, data, encoding)
    if not text.lstrip().startswith("{"):
        raise _not_geojson(path, "it does not begin with {")
    try:
        content = geojson.parse(text)
    except ValueError as error:
        raise BadRequestError(
            f"{path} is not GeoJSON: {error}.", advice=["Save or download it again."]
        ) from None
    if not geojson.is_geojson(content):
        raise _not_geojson(path, 'its JSON has no "type"')
    return content


def _not_geojson(path: Path, cause: str) -> BadRequestError:
    return BadRequestError(
        f"{path} is not GeoJSON: {cause}.",
        advice=["Give the regions as GeoJSON, a shapefile (.shp or .zip), a GeoPackage or KML."],
    )


def _from_geojson(content: Mapping[str, Any], name_column: str | None) -> _NamedShapes:
    try:
        features = geojson.read_features(content)
    except (ValueError, TypeError) as error:
        raise BadRequestError(
            f"The regions are not GeoJSON: {error}.", advice=["Check the file."]
        ) from None
    return _from_features(features, name_column)


def _from_features(features: list[geojson.Feature], name_column: str | None) -> _NamedShapes:
    if not features:
        return []
    properties = {}
    for title in dict.fromkeys(title for feature in features for title in feature.properties):
        properties[str(title)] = [feature.properties.get(title) for feature in features]

    numbers: Sequence[Hashable] = range(len(features))
    # geopandas writes each row's number as its id, which must not hide the ids in a property.
    ids = [feature.id for feature in features]
    is_only_numbered = list(map(str, ids)) == list(map(str, numbers)) and ids == properties["id"]
    if is_only_numbered and not name_column:
        numbers = properties.pop("id")
    names = _names(properties, name_column) or numbers
    return [(name, feature.geometry) for name, feature in zip(names, features, strict=True)]


def _from_geopandas(table: Any, name_column: str | None) -> _NamedShapes:
    """Name the rows by the index, unless that only numbers them and a column has names."""
    properties = {}
    if table.index.name is not None:
        properties[str(table.index.name)] = table.index.tolist()
    if table.ndim == 2:
        for title, values in table.drop(columns=table.geometry.name).items():
            properties[str(title)] = values.tolist()

    names = list(table.index)
    is_only_numbered = table.index.name is None and table.index.dtype.kind == "i"
    if name_column or is_only_numbered:
        names = _names(properties, name_column) or names
    return list(zip(names, table.geometry, strict=True))


def _names(properties: _Properties, name_column: str | None) -> list[Hashable]:
    """Return each region's name, or an empty list if no property holds names."""
    if name_column:
        titles = list(properties)
        name_from = columns_called(titles, name_column)[:1]
        if not name_from:
            raise _no_such_column(name_column, titles)
    else:
        titles = _likely_titles(properties)
    columns = [[_as_name(value) for value in properties[title]] for title in titles]
    rows = [list(map(str, row)) for row in zip(*columns, strict=True)]
    if not name_column:
        name_from = name_columns(titles, rows, REGION_TITLES)
    if not name_from:
        return []

    # Ids stay numbers, so that the result can be joined to the user's table.
    first_column = columns[name_from[0]]
    if len(name_from) == 1 and all(isinstance(name, int) for name in first_column):
        return list(first_column)
    return [joined_name(row, name_from) or f"region {number}" for number, row in enumerate(rows, 1)]


def _likely_titles(properties: _Properties) -> list[str]:
    """List the properties that could be names, with the likeliest first.

    A station list leads with its names, but properties come in any order. So text without repeats
    is put first, then ids, then other whole numbers without repeats.
    """
    ranks = {}
    for title, values in properties.items():
        given = [value for value in values if _as_name(value) != ""]
        # GIS programs run the word into others, as in OBJECTID, and may store ids as floats.
        is_id = is_id_title(title) or title.endswith("ID") or title in ("fid", "gid")
        types = (str, int, float) if is_id else (str, int)
        if not given or not all(type(value) in types for value in given):
            continue
        tells_apart = len(set(given)) == len(values)
        if tells_apart and all(isinstance(value, str) for value in given):
            ranks[title] = 0
        elif is_id:
            ranks[title] = 1
        else:
            ranks[title] = 2 if tells_apart else 3
    return sorted(ranks, key=ranks.__getitem__)


def _as_name(value: Any) -> str | int:
    """Return a whole number as one, a missing value as empty text, and anything else as text."""
    if pd.isna(value) is True:
        return ""
    if isinstance(value, int | float) and value % 1 == 0:
        return int(value)
    return str(value)


def _no_such_column(name_column: str, titles: list[str]) -> BadRequestError:
    present = f"only {listing(titles)}" if titles else "nor any other"
    return BadRequestError(f"The regions have no column {name_column!r}, {present}.")
