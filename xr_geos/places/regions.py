"""Reads regions as users have them: GeoJSON, GeoDataFrames and shapely's polygons.

This module needs shapely, which is optional, so import it only when there are regions to read.
"""

import json
import os
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from xr_geos.errors import BadRequestError, FileAccessError
from xr_geos.places import geojson
from xr_geos.places.polygons import Shape, in_degrees

#: The titles of columns that hold the names of regions, in order of preference.
_NAME_COLUMNS = ("name", "region", "admin", "name_en", "name_long", "shapename", "country", "id")

#: Each region's name, and its shape as the user gave it.
_NamedShapes = list[tuple[Hashable, Any]]


@dataclass(frozen=True)
class Regions:
    """Regions that have been read and checked."""

    #: Polygons in degrees, by name. Their longitudes may run past the dateline.
    shapes: dict[Hashable, Shape]


def read_regions(regions: Any) -> Regions:
    """Read anything that `ds.geos.area_mean` takes as its `regions`."""
    if isinstance(regions, Regions):
        return regions
    if isinstance(regions, str | os.PathLike):
        regions = _read_geojson_file(Path(regions).expanduser())

    crs = None
    if hasattr(regions, "to_crs"):  # A GeoDataFrame or a GeoSeries.
        crs = regions.crs
        named = _from_geopandas(regions)
    elif geojson.is_geojson(regions):
        crs = geojson.projection_of(regions)
        named = _from_geojson(regions)
    elif isinstance(regions, Mapping):
        named = list(regions.items())
    elif isinstance(regions, Iterable):
        named = list(enumerate(regions))
    else:
        named = [(0, regions)]

    if not named:
        raise BadRequestError("There are no regions.", advice=["Give at least one polygon."])
    for name, count in Counter(name for name, _ in named).items():
        if count > 1:
            raise BadRequestError(
                f"Several regions are called {name!r}.",
                advice=[
                    "Give each its own name, or join them into one, as GeoDataFrame.dissolve does."
                ],
            )
    return Regions({name: in_degrees(name, shape, crs) for name, shape in named})


def _read_geojson_file(path: Path) -> Any:
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise FileAccessError(f"{path} cannot be read: {error.strerror}.") from error
    except ValueError:
        content = None
    if not geojson.is_geojson(content):
        raise BadRequestError(
            f"{path} is not GeoJSON.",
            advice=[
                "For a shapefile or another format, pass geopandas.read_file(path), or convert it "
                "with ogr2ogr."
            ],
        )
    return content


def _from_geojson(content: Mapping[str, Any]) -> _NamedShapes:
    try:
        features = geojson.read_features(content)
    except (ValueError, TypeError):
        raise BadRequestError(
            "The GeoJSON's features are not a list of features.", advice=["Check the file."]
        ) from None
    if not features:
        return []
    # A property can name the regions only if all have it, so the first one's titles are enough.
    columns = {}
    for title in features[0].properties:
        columns[title] = [feature.properties.get(title) for feature in features]
    names = _column_of_names(columns) or range(len(features))
    return [(name, feature.geometry) for name, feature in zip(names, features, strict=True)]


def _from_geopandas(table: Any) -> _NamedShapes:
    """Name the rows by the index, unless that only numbers them and a column has names."""
    names = list(table.index)
    is_only_numbered = table.index.name is None and table.index.dtype.kind == "i"
    if is_only_numbered and table.ndim == 2:
        columns = {title: table[title].tolist() for title in table.columns}
        names = _column_of_names(columns) or names
    return list(zip(names, table.geometry, strict=True))


def _column_of_names(columns: Mapping[Any, list[Any]]) -> list[Any] | None:
    """Return the column with a usual title for names, or else the first of text without repeats."""
    usable = {}
    for title, values in columns.items():
        if all(isinstance(value, str | int) for value in values):
            usable[str(title).lower()] = values
    for title in _NAME_COLUMNS:
        if title in usable:
            return usable[title]
    for values in usable.values():
        is_text = all(isinstance(value, str) for value in values)
        if is_text and len(set(values)) == len(values):
            return values
    return None
