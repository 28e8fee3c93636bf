"""Reads the points or the polygons of a shapefile, a GeoPackage or KML, through pyogrio."""

import re
import tempfile
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from xr_geos.common.extras import require
from xr_geos.common.words import listing
from xr_geos.errors import Advice, BadFileError, Option, warn
from xr_geos.places import gis_files, text_files
from xr_geos.places.geojson import Feature
from xr_geos.places.gis_files import GisFile

ShapeKind = Literal["point", "polygon"]

#: The fields that GDAL gives every KML placemark, and that say only how or when to show it.
_KML_DISPLAY_FIELDS = {
    "description",
    "snippet",
    "begin",
    "end",
    "altitudeMode",
    "tessellate",
    "extrude",
    "visibility",
    "drawOrder",
    "icon",
}
#: The byte of a .dbf file that names its code page, and the values that programs write by default.
_CODE_PAGE_BYTE = slice(29, 30)
_NO_CODE_PAGE = (b"\x00", b"\x57")
#: Every byte is a letter of this encoding, so text that is read in it can be decoded again.
_BYTE_FOR_BYTE = "ISO-8859-1"
#: Of measures along a shape, which are not used, and of flaws that GDAL passes or then refuses.
_HARMLESS_WARNINGS = r"Measured \(M\)|.*successfully parsed|GPKG: bad application_id"


@dataclass(frozen=True)
class GisLayer:
    """One table of features. Their geometries are shapely's."""

    name: str
    features: list[Feature]
    #: Its coordinate system, or None if the file names none.
    crs: str | None
    file: GisFile


def read_layer(path: Path, data: bytes, kind: ShapeKind, encoding: str | None) -> GisLayer:
    """Read the one layer that has shapes of this `kind`. KML's folders count as one layer."""
    layers = []
    for file in gis_files.gather(path, data):
        layers += _layers_of(file, kind, encoding)
    if layers and all(layer.file.suffix == ".kml" for layer in layers):
        layers = [_joined_folders(path, layers, kind)]
    layers = [layer for layer in layers if any(_is_a(kind, each) for each in layer.features)]

    if not layers:
        raise BadFileError(
            f"{path} holds no {kind}s.", advice=["Stations are points, and regions are polygons."]
        )
    if len(layers) > 1:
        names = listing([layer.name for layer in layers])
        raise BadFileError(
            f"{path} has several layers of {kind}s: {names}.",
            advice=[
                "Save one as a file of its own, or in Python pass "
                "geopandas.read_file(path, layer=name)."
            ],
        )
    if layers[0].crs is None:
        _check_degrees(layers[0])
    return layers[0]


def _layers_of(file: GisFile, kind: ShapeKind, encoding: str | None) -> list[GisLayer]:
    """Read each layer that may have shapes of this `kind`."""
    pyogrio = require("pyogrio", extra="regions", purpose=f"Reading {file.format_name}")
    require("shapely", extra="regions", purpose=f"Reading {file.format_name}")
    gis_files.check_parts(file)
    # GDAL reads a copy, since it goes by a file's name, and may write beside a GeoPackage.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", _HARMLESS_WARNINGS)
        for suffix, content in file.parts.items():
            Path(folder, f"places{suffix}").write_bytes(content)
        copy = Path(folder, f"places{file.suffix}")
        try:
            layers = []
            for name, declared in pyogrio.list_layers(copy):
                if re.search(f"{kind}|unknown|collection", str(declared).lower()):
                    layers.append(_read_one_layer(file, copy, name, encoding))
        except UnicodeError:
            raise BadFileError(
                f"The text of {file.name} is not in the encoding that the file declares.",
                advice=[Advice("For a shapefile, name the true one, as ", Option("encoding"), ".")],
            ) from None
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
            cause = str(error).replace(str(copy), file.name).split(";")[0].rstrip(".")
            raise BadFileError(
                f"{file.name} begins as {file.format_name} does, but cannot be read ({cause}).",
                advice=["Save or download it again."],
            ) from None
    return layers


def _read_one_layer(file: GisFile, copy: Path, name: str, encoding: str | None) -> GisLayer:
    import pyogrio.raw
    import shapely

    is_shapefile = file.suffix == ".shp"
    decodes_here = is_shapefile and (encoding is not None or not _declares_encoding(file))
    about, _, shapes, fields = pyogrio.raw.read(
        copy,
        layer=name,
        encoding=_BYTE_FOR_BYTE if decodes_here else None,
        force_2d=True,
        datetime_as_string=True,
    )
    titles = about["fields"].tolist()
    columns = list(map(_plain_values, fields, about["dtypes"]))
    rows = [[column[number] for column in columns] for number in range(len(shapes))]
    if decodes_here and titles:
        titles, *rows = _decoded(file, [titles, *rows], encoding)

    # A shape that is not valid becomes None, and is refused later, by its name or number.
    geometries = shapely.from_wkb(shapes, on_invalid="ignore")
    features = []
    for row, geometry in zip(rows, geometries, strict=True):
        features.append(Feature(dict(zip(titles, row, strict=True)), geometry))
    crs = about["crs"]
    # A GeoPackage without a coordinate system may name one that is called so.
    if crs and re.match(r'\w+\["Undefined', crs):
        crs = None
    return GisLayer(file.name if is_shapefile else name, features, crs, file)


def _plain_values(values: Any, stored_type: str) -> list[Any]:
    """List a field's values, with None for those that are missing."""
    plain = [None if pd.isna(value) is True else value for value in values.tolist()]
    if str(stored_type).startswith("int"):
        # pyogrio gives floats if one of them is missing.
        return [None if value is None else int(value) for value in plain]
    return plain


def _declares_encoding(shapefile: GisFile) -> bool:
    if shapefile.parts.get(".cpg", b"").strip():
        return True
    return shapefile.parts.get(".dbf", b"")[_CODE_PAGE_BYTE] not in _NO_CODE_PAGE


def _decoded(file: GisFile, rows: list[list[Any]], encoding: str | None) -> list[list[Any]]:
    """Decode the text in a shapefile's table, by the rules for a text file."""
    lines = []
    for row in rows:
        texts = [cell if isinstance(cell, str) else "" for cell in row]
        lines.append("\t".join(re.sub("[\t\r\n]", " ", text) for text in texts))
    table = text_files.decode(file.name, "\n".join(lines).encode(_BYTE_FOR_BYTE), encoding)

    decoded_rows = []
    for row, line in zip(rows, table.split("\n"), strict=True):
        pairs = zip(row, line.split("\t"), strict=True)
        decoded_rows.append([text if isinstance(cell, str) else cell for cell, text in pairs])
    return decoded_rows


def _is_a(kind: ShapeKind, feature: Feature) -> bool:
    """Tell whether a feature is a shape of this `kind`, or a group that holds one."""
    shapes = getattr(feature.geometry, "geoms", [feature.geometry])
    return any(shape is not None and kind in shape.geom_type.lower() for shape in shapes)


def _joined_folders(path: Path, folders: list[GisLayer], kind: ShapeKind) -> GisLayer:
    """Gather the placemarks of this `kind`. People keep pins, paths and outlines side by side."""
    placemarks = [feature for folder in folders for feature in folder.features]
    kept = [_without_display_fields(each) for each in placemarks if _is_a(kind, each)]
    if 0 < len(kept) < len(placemarks):
        warn(f"{path} has {len(placemarks)} placemarks. Only the {len(kept)} of {kind}s are read.")
    return replace(folders[0], features=kept)


def _without_display_fields(placemark: Feature) -> Feature:
    properties = {}
    for title, value in placemark.properties.items():
        # GDAL writes its own count as the id, as in "farms.1".
        is_count = title == "id" and re.fullmatch(r".*\D.*\.\d+", str(value))
        if title not in _KML_DISPLAY_FIELDS and value not in (None, "") and not is_count:
            properties[title] = value
    return replace(placemark, properties=properties)


def _check_degrees(layer: GisLayer) -> None:
    """Take a layer that names no projection to be in degrees, if it can be, and say so."""
    import shapely

    lacks = "no .prj file" if layer.file.suffix == ".shp" else "no coordinate system"
    advice = ["Save it again with its projection."]
    x, y = shapely.get_coordinates([feature.geometry for feature in layer.features]).T
    if (np.abs(x) > 360).any() or (np.abs(y).round(6) > 90).any():
        raise BadFileError(f"{layer.file.name} has {lacks}, and is not in degrees.", advice=advice)
    warn(f"{layer.file.name} has {lacks}, so it is taken to be in degrees.", advice=advice)
