"""Turns a user's table into lines of text, from a text file, a workbook, GeoJSON or a DataFrame.

One set of rules can then find the stations in all of them.
"""

import codecs
import csv
import io
import json
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from xr_geos.common.extras import require
from xr_geos.errors import Advice, BadFileError, FileAccessError, Option, warn
from xr_geos.places import geojson

#: Finds a title that may be that of a latitude or a longitude.
_POSITION_TITLE = re.compile(r"(?<![a-z])(?:lat|lon|lng|breite|länge)", re.IGNORECASE)
#: The first bytes of .xlsx, which is a zip file, and of the older .xls.
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# UTF-32's marks begin with UTF-16's, so they come first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@dataclass(frozen=True)
class UserTable:
    """A table as lines of delimited text, and what to call it and its rows in a message."""

    name: str
    lines: list[str]
    #: For each line: its number in a file, or its label in a DataFrame.
    row_labels: Sequence[Any]


def table_of_file(path: Path, encoding: str | None) -> UserTable:
    """Read a file, whose kind is told by its content and not by its name."""
    try:
        data = path.expanduser().read_bytes()
    except OSError as error:
        raise FileAccessError(
            f"Could not read {path}: {error.strerror}.", advice=["Check the name."]
        ) from error
    if data.startswith(_WORKBOOK_STARTS):
        lines = _as_csv_lines(_workbook_rows(path, data))
    else:
        text = _decode(path, data, encoding)
        if text.lstrip().startswith("{"):
            lines = _as_csv_lines(_geojson_rows(path, text))
        else:
            lines = _split_lines(text)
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
    return cells


def _split_lines(text: str) -> list[str]:
    """Split at the line ends of any system, but not at form feeds and such, as splitlines would."""
    return io.StringIO(text, newline=None).readlines()


def _as_csv_lines(rows: Iterable[Iterable[Any]]) -> list[str]:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        writer.writerow([_cell_text(cell) for cell in row])
    return _split_lines(text.getvalue())


def _cell_text(cell: Any) -> str:
    """Write a cell on one line. `str` gives all the digits that a float needs to be read back."""
    if cell is None:
        return ""
    return " ".join(str(cell).split())


def _workbook_rows(path: Path, data: bytes) -> list[Any]:
    """Return the rows of the sheet that was in front when the workbook was saved."""
    unreadable = BadFileError(
        f"{path} is not an .xlsx workbook.", advice=["Save the sheet as one, or as CSV."]
    )
    if not zipfile.is_zipfile(io.BytesIO(data)):
        raise unreadable
    openpyxl = require("openpyxl", extra="excel", purpose="Reading .xlsx")
    try:
        # openpyxl warns of the styles that it drops.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            workbook = openpyxl.load_workbook(io.BytesIO(data), data_only=True)
            return list(workbook.active.values)
    except Exception as error:  # Each damaged file within a workbook raises a different error.
        raise unreadable from error


def _geojson_rows(path: Path, text: str) -> list[list[Any]]:
    """Return a header, and a row for each point: its latitude, its longitude and its properties."""
    try:
        content = json.loads(text)
        features = geojson.read_features(content)
        rows = []
        for number, feature in enumerate(features, 1):
            geometry = feature.geometry or {}
            if geometry.get("type") != "Point":
                raise BadFileError(
                    f"{path}: feature {number} is not a point.", advice=["Give only points."]
                )
            coordinates = geometry["coordinates"]
            rows.append([coordinates[1], coordinates[0]])
    except BadFileError:  # It is a ValueError too.
        raise
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise BadFileError(f"{path} is not GeoJSON of points: {error!r}.") from None
    if not geojson.is_in_degrees(content):
        raise BadFileError(f"{path} is not in degrees.", advice=["Save it in WGS 84 (EPSG:4326)."])

    all_titles = dict.fromkeys(title for feature in features for title in feature.properties)
    # The geometry outranks any properties that give a position.
    titles = [title for title in all_titles if not _POSITION_TITLE.search(title)]
    for row, feature in zip(rows, features, strict=True):
        row.extend(feature.properties.get(title) for title in titles)
    return [["lat", "lon", *titles], *rows]


def _decode(path: Path, data: bytes, encoding: str | None) -> str:
    """Decode a text file. A byte-order mark outranks the `encoding` that the user names."""
    known_encoding = _marked_encoding(data) or encoding or _unmarked_utf16(data)
    tried = known_encoding or "utf-8"
    try:
        text = data.decode(tried)
    except LookupError:
        raise BadFileError(
            f"There is no encoding {encoding!r}.", advice=["Try cp1252 or utf-8."]
        ) from None
    except UnicodeError as error:
        readable = data[: getattr(error, "start", 0)].decode(tried, "replace")
        # The dot stands for the bad byte, which may be the first of its line.
        row = len(_split_lines(f"{readable}."))
        # Accents that do decode show a damaged UTF-8 file, which a code page would garble.
        has_utf8_accents = re.search(rb"\xc3[\x80-\xbf]", data)
        if known_encoding or has_utf8_accents:
            raise BadFileError(
                f"{path}, row {row}: the text is not {tried}.",
                advice=["Save the file again as CSV UTF-8."],
            ) from None
        text = _decode_as_western(data, f"{path}, row {row}")
    # Old editors end a file with Ctrl-Z, and joined files have a byte-order mark within.
    text = text.rstrip("\x1a\0").replace("\ufeff", "")
    return unicodedata.normalize("NFC", text)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    return None


def _unmarked_utf16(data: bytes) -> str | None:
    """Recognise UTF-16 by the zero byte that goes with each digit and Latin letter."""
    even_zeros = data[0::2].count(0)
    odd_zeros = data[1::2].count(0)
    if max(even_zeros, odd_zeros) <= len(data) / 8:
        return None
    return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"


def _decode_as_western(data: bytes, where: str) -> str:
    """Decode as Windows-1252, which is a guess: no file says which code page it is in.

    Numbers read alike in all code pages, but names do not, so the user is shown one.
    """
    text = data.decode("cp1252", "replace")
    way_out = (
        "name its encoding (",
        Option("encoding", "cp1251"),
        ", for one) or save it as CSV UTF-8.",
    )
    # Western words have an accent here and there; other scripts come out as runs of them.
    if re.search(r"\ufffd|[^\x00-\x7f]{4}", text):
        raise BadFileError(
            f"{where}: the text is neither UTF-8 nor Western European.",
            advice=[Advice("Either ", *way_out)],
        )
    accented_word = re.search(r"\w*[^\W\x00-\x7f]\w*", text)
    if accented_word:
        warn(
            f"{where}: the text is not UTF-8, so it was read as Windows-1252, which gives "
            f"{accented_word[0]!r}.",
            advice=[Advice("If that is wrong, ", *way_out)],
        )
    return text
