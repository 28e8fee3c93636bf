"""Turns a user's table into lines of text, from text, a workbook, a GIS file or a DataFrame.

One set of rules can then find the stations in all of them.
"""

import csv
import datetime as dt
import io
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from xr_geos.common.extras import require
from xr_geos.errors import BadFileError, GeosError
from xr_geos.places import geojson, gis_files, text_files
from xr_geos.places.gis_layers import read_layer
from xr_geos.places.point_features import rows_of_features

#: The first bytes of an .xls workbook, and of an .xlsx one that is locked with a password.
_OLD_WORKBOOK_START = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class UserTable:
    """A table as lines of delimited text, and what to call it and its rows in a message."""

    name: str
    lines: list[str]
    #: For each line: its number in a file or among its features, or its label in a DataFrame.
    row_labels: Sequence[Any]

    def where(self, line: int) -> str:
        """Name a line for a message: "farms.csv, row 3"."""
        return f"{self.name}, row {self.row_labels[line]}"


def table_of_file(path: Path, encoding: str | None) -> UserTable:
    """Read a file, whose kind is told by its content and not by its name."""
    data = text_files.read_bytes(path)
    if _is_workbook(data):
        return _table_of_workbook(path, data)
    if gis_files.is_gis_file(data):
        layer = read_layer(path, data, "point", encoding)
        return _table_of_features(path, layer.features, layer.crs)
    other_format = text_files.other_format(data)
    if other_format:
        raise BadFileError(
            f"{path} is {other_format}. It cannot be read as a table of stations.",
            advice=["Give CSV, .xlsx, GeoJSON, a shapefile (.shp or .zip), a GeoPackage or KML."],
        )
    text = text_files.decode(path, data, encoding)
    if text.lstrip().startswith("{"):
        return _table_of_geojson(path, text)
    lines = text_files.split_lines(text)
    return UserTable(str(path), lines, range(1, len(lines) + 1))


def table_of_dataframe(table: pd.DataFrame) -> UserTable:
    """Write out a DataFrame. Its index comes first, unless that only numbers the rows."""
    columns = []
    for level, title in enumerate(table.index.names):
        labels = table.index.get_level_values(level)
        is_only_numbers = title is None and labels.dtype.kind in "iu"
        if not is_only_numbers and title not in table.columns:
            columns.append(_column_cells(title or "index", labels))
    for title, values in table.items():
        columns.append(_column_cells(title, values))
    lines = _as_csv_lines(zip(*columns, strict=True))
    return UserTable("The DataFrame", lines, ["of titles", *table.index])


def _column_cells(title: Any, values: Any) -> list[Any]:
    """List a column's title and then its values, with None for those that are missing."""
    cells = [title]
    for value, is_missing in zip(values.tolist(), values.isna(), strict=True):
        cells.append(None if is_missing else value)
    return _with_bare_dates(cells)


def _with_bare_dates(column: list[Any]) -> list[Any]:
    """Drop the clocks of a column whose times are all at midnight, in no zone.

    That is how pandas and spreadsheets hold dates.
    """
    times = [cell for cell in column if isinstance(cell, dt.datetime)]
    if not all(_is_plain_midnight(time) for time in times):
        return column
    return [cell.date() if isinstance(cell, dt.datetime) else cell for cell in column]


def _is_plain_midnight(cell: Any) -> bool:
    return isinstance(cell, dt.datetime) and cell.tzinfo is None and cell.time() == dt.time()


def _as_csv_lines(rows: Iterable[Iterable[Any]]) -> list[str]:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        writer.writerow([_cell_text(cell) for cell in row])
    return text_files.split_lines(text.getvalue())


def _cell_text(cell: Any) -> str:
    """Write a cell on one line. `str` gives all the digits that a float needs to be read back."""
    if cell is None:
        return ""
    return " ".join(str(cell).split())


def _is_workbook(data: bytes) -> bool:
    """Recognise Excel's files. An .xlsx is a zip archive with a folder "xl"."""
    is_xlsx = data.startswith(b"PK") and b"xl/workbook" in data
    return is_xlsx or data.startswith(_OLD_WORKBOOK_START)


def _table_of_workbook(path: Path, data: bytes) -> UserTable:
    """Read the sheet that was in front when the workbook was saved."""
    unreadable = BadFileError(
        f"{path} is not an .xlsx workbook.", advice=["Save the sheet as one, or as CSV."]
    )
    if not zipfile.is_zipfile(io.BytesIO(data)):
        raise unreadable
    openpyxl = require("openpyxl", extra="excel", purpose="Reading .xlsx")
    try:
        # openpyxl warns of the styles that it drops.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            with closing(workbook):
                rows = _filled_rows(workbook.active)
    except Exception as error:  # Each damaged file within a workbook raises a different error.
        raise unreadable from error

    filled_columns = sorted({column for row in rows.values() for column in row})
    columns = []
    for column in filled_columns:
        columns.append(_with_bare_dates([row.get(column) for row in rows.values()]))
    return UserTable(str(path), _as_csv_lines(zip(*columns, strict=True)), list(rows))


def _filled_rows(sheet: Any) -> dict[int, dict[int, Any]]:
    """Return a sheet's values by the number of their row, and then of their column."""
    # The size that a sheet declares takes in every formatted cell, and may be a million rows.
    sheet.reset_dimensions()
    rows = {}
    for number, cells in enumerate(sheet.iter_rows(), 1):
        values = {cell.column: _workbook_value(cell) for cell in cells if cell.value is not None}
        if values:
            rows[number] = values
    return rows


def _workbook_value(cell: Any) -> Any:
    """Return a cell's value. Only the cell's format tells a date from its midnight."""
    if _is_plain_midnight(cell.value) and "h" not in cell.number_format.lower():
        return cell.value.date()
    return cell.value


def _table_of_geojson(path: Path, text: str) -> UserTable:
    try:
        content = geojson.parse(text)
        features = geojson.read_features(content)
        return _table_of_features(path, features, _geojson_projection(path, content))
    except GeosError:  # It may be a ValueError too.
        raise
    except ValueError as error:
        raise BadFileError(f"{path} is not GeoJSON: {error}.") from None
    except (LookupError, TypeError, AttributeError) as error:
        raise BadFileError(f"{path} is not GeoJSON of points: {error!r}.") from None


def _geojson_projection(path: Path, content: Any) -> str | None:
    if geojson.is_in_degrees(content):
        return None
    crs = geojson.projection_of(content)
    if crs is None:
        raise BadFileError(
            f"{path} is not in degrees, and its projection cannot be read.",
            advice=["Save it in WGS 84 (EPSG:4326)."],
        )
    return crs


def _table_of_features(path: Path, features: list[geojson.Feature], crs: str | None) -> UserTable:
    lines = _as_csv_lines(rows_of_features(str(path), features, crs))
    return UserTable(str(path), lines, ["of titles", *range(1, len(features) + 1)])
