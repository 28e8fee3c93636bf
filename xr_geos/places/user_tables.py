"""A user's table as lines of text, whether it was saved as text, as a workbook or as GeoJSON."""

import codecs
import csv
import io
import json
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from xr_geos.common.extras import require
from xr_geos.errors import BadFileError, FileAccessError, warn

_PLACE = re.compile(r"(?<![a-z])(?:lat|lon|lng|breite|länge)", re.IGNORECASE)
_ZIP, _OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_lines(path: Path, encoding: str | None) -> list[str]:
    try:
        data = path.expanduser().read_bytes()
    except OSError as error:
        raise FileAccessError(
            f"Could not read {path}: {error.strerror}. Check the name."
        ) from error
    if data.startswith((_ZIP, _OLD_WORKBOOK)):
        return _as_lines(_sheet_rows(path, data))
    text = _decoded(path, data, encoding)
    if text.lstrip().startswith("{"):
        return _as_lines(_feature_rows(path, text))
    return io.StringIO(text, newline=None).readlines()


def _as_lines(rows: Iterable[Iterable[Any]]) -> list[str]:
    text = io.StringIO()
    cells = ([" ".join(str("" if cell is None else cell).split()) for cell in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(cells)
    return io.StringIO(text.getvalue()).readlines()


def _sheet_rows(path: Path, data: bytes) -> list[Any]:
    """Of the sheet that was in front when the workbook was saved."""
    unreadable = BadFileError(f"{path} is not an .xlsx workbook. Save the sheet as one, or as CSV.")
    if not zipfile.is_zipfile(io.BytesIO(data)):
        raise unreadable
    openpyxl = require("openpyxl", extra="excel", purpose="Reading .xlsx")
    try:
        # It warns of the styles that it drops.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return list(openpyxl.load_workbook(io.BytesIO(data), data_only=True).active.values)
    except Exception as error:  # Each part of a workbook fails in a way of its own.
        raise unreadable from error


def _feature_rows(path: Path, text: str) -> list[list[Any]]:
    """A header, and a row for each point.

    Its geometry outranks any properties that give a place.
    """
    try:
        content = json.loads(text)
        features = content.get("features", [content])
        system = str(content.get("crs") or "CRS84")
        rows = [{"id": f.get("id"), **(f.get("properties") or {})} for f in features]
        shapes = [feature["geometry"] or {} for feature in features]
        if strays := [n for n, shape in enumerate(shapes, 1) if shape.get("type") != "Point"]:
            raise BadFileError(f"{path}: feature {strays[0]} is not a point. Give only points.")
        places = [[shape["coordinates"][1], shape["coordinates"][0]] for shape in shapes]
    except BadFileError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise BadFileError(f"{path} is not GeoJSON of points: {error!r}.") from None
    if not re.search("CRS84|4326|4269|4258", system):
        raise BadFileError(f"{path} is not in degrees. Save it in WGS 84 (EPSG:4326).")
    titles = dict.fromkeys(key for row in rows for key in row if not _PLACE.search(key))
    values = ([*place, *map(row.get, titles)] for place, row in zip(places, rows, strict=True))
    return [["lat", "lon", *titles], *values]


def _decoded(path: Path, data: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    stated = marked or encoding or _unmarked_utf16(data)
    try:
        text = data.decode(stated or "utf-8")
    except LookupError:
        raise BadFileError(f"There is no encoding {encoding!r}. Try cp1252 or utf-8.") from None
    except UnicodeError as error:
        readable = data[: getattr(error, "start", 0)].decode(stated or "utf-8", "replace")
        row = len(io.StringIO(f"{readable}.", newline=None).readlines())
        # Accents that do decode show a damaged UTF-8 file, which a code page would garble.
        if stated or re.search(rb"\xc3[\x80-\xbf]", data):
            raise BadFileError(
                f"{path}, row {row}: the text is not {stated or 'utf-8'}. "
                "Save the file again as CSV UTF-8."
            ) from None
        text = _from_code_page(data, f"{path}, row {row}")
    # Old editors end a file with Ctrl-Z, and joined files have a byte-order mark within.
    return unicodedata.normalize("NFC", text.rstrip("\x1a\0").replace("\ufeff", ""))


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) <= len(data) / 8:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _from_code_page(data: bytes, where: str) -> str:
    """No file says which code page it is in. Numbers read alike in all, but names do not."""
    text = data.decode("cp1252", "replace")
    advice = "name its encoding (--encoding cp1251, for one) or save it as CSV UTF-8."
    # Western words have an accent here and there; other scripts come out as runs of them.
    if re.search(r"\ufffd|[^\x00-\x7f]{4}", text):
        raise BadFileError(
            f"{where}: the text is neither UTF-8 nor Western European. Either {advice}"
        )
    if word := re.search(r"\w*[^\W\x00-\x7f]\w*", text):
        warn(
            f"{where}: the text is not UTF-8, so it was read as Windows-1252, which gives "
            f"{word[0]!r}. If that is wrong, {advice}"
        )
    return text
