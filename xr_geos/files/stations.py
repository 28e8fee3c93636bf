"""Reads a table of stations as people and spreadsheets save it."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
from dataclasses import dataclass
from pathlib import Path

from xr_geos.errors import BadFileError, FileAccessError, GeosWarning

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_DELIMITERS = ",;\t| "
_TITLES = {
    "latitude": ("lat", "latitude", "lats", "latitud", "breite", "breitengrad"),
    "longitude": ("lon", "long", "lng", "longitude", "lons", "longitud", "länge", "längengrad"),
}
#: Words that may stand beside those titles without changing their meaning.
_QUALIFIERS = {"deg", "degree", "degrees", "decimal", "dec", "dd", "wgs", "station", "site", "in"}
_HEMISPHERES = {"latitude": ("north", "south"), "longitude": ("east", "west")}
#: In order of preference, without spaces or underscores.
_NAME_TITLES = (
    "station", "stationname", "name", "site", "sitename", "location", "place", "city", "label",
    "stationid", "siteid", "id", "code",
)  # fmt: skip
_SUMMARIES = ("total", "totals", "grand total", "sum", "average", "mean")
_NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)"
_ANGLE = re.compile(
    rf"(?P<before>[NSEW+-])?\s*(?:(?P<decimal>{_NUMBER}(?:E[+-]?\d+)?)\s*°?"
    rf"|(?P<degrees>\d+)\s*°\s*(?P<minutes>{_NUMBER})\s*'(?:\s*(?P<seconds>{_NUMBER})\s*(?:\"|''))?)"
    r"\s*(?P<after>[NSEW])?"
)
# The decimal comma, then the minus signs, degree signs and primes that word processors put in.
_PLAIN_SIGNS = str.maketrans(",\u2212\u2013\u00ba\u2032\u2019\u2033\u201d", ".--°''\"\"")


@dataclass(frozen=True)
class Station:
    name: str
    lat: float
    lon: float


@dataclass(frozen=True)
class _Header:
    """What a header row says: how many cells a row has, and which hold what."""

    delimiter: str
    width: int
    lat: int
    lon: int
    name: int | None


class _RowError(Exception):
    """What is wrong with a row, before the file and the row's number are added."""


def read_stations(path: Path, encoding: str | None = None) -> list[Station]:
    """The stations of a delimited text file that has columns of latitude and longitude."""
    lines = io.StringIO(_decoded(path, encoding), newline=None).readlines()
    header: _Header | None = None
    stations: list[Station] = []
    row_of: dict[str, int] = {}
    for number, line in enumerate(lines, 1):
        try:
            if header is None:
                header = _header_in(line)
            elif station := _station_in(line, header, len(stations) + 1):
                if row_of.setdefault(station.name, number) != number:
                    raise _RowError(
                        f"the name {station.name!r} is also on row {row_of[station.name]}. "
                        "Give each station its own name"
                    )
                stations.append(station)
        except _RowError as error:
            raise BadFileError(f"{path}, row {number}: {error}.") from None
    if header is None:
        raise BadFileError(
            f"{path} has no header row with a latitude and a longitude column. "
            "Start it with a row such as: name,lat,lon"
        )
    if not stations:
        raise BadFileError(f"{path} has a header but no stations. Add a row for each.")
    return stations


def _decoded(path: Path, encoding: str | None) -> str:
    try:
        data = path.expanduser().read_bytes()
    except OSError as error:
        raise FileAccessError(
            f"Could not read {path}: {error.strerror}. Check the name."
        ) from error
    if data.startswith(_WORKBOOKS):
        raise BadFileError(f"{path} is a workbook or an archive. Save the sheet as CSV UTF-8.")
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
        warnings.warn(
            f"{where}: the text is not UTF-8, so it was read as Windows-1252, which gives "
            f"{word[0]!r}. If that is wrong, {advice}",
            GeosWarning,
            stacklevel=4,
        )
    return text


def _header_in(line: str) -> _Header | None:
    for delimiter in _DELIMITERS:
        titles = _cells(line.lstrip("# "), delimiter)
        lat, lon = (_columns(titles, kind) for kind in _TITLES)
        # A sentence splits at its spaces too, but holds more than titles.
        if not lat or not lon or (delimiter == " " and not _are_known(titles)):
            continue
        if len(lat) > 1 or len(lon) > 1:
            raise _RowError("more than one column could be the latitude or longitude. Keep one")
        keys = ["".join(_words(title)) for title in titles]
        others = [index for index, key in enumerate(keys) if index not in (*lat, *lon) and key]
        named = [keys.index(title) for title in _NAME_TITLES if title in keys]
        # A column of another title holds the names only if it leads the row.
        name = named[0] if named else 0 if 0 in others else None
        return _Header(delimiter, len(titles), lat[0], lon[0], name)
    return None


def _words(title: str) -> list[str]:
    return re.findall(r"[^\W\d_º]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).casefold())


def _are_known(titles: list[str]) -> bool:
    known = {*_NAME_TITLES, *_TITLES["latitude"], *_TITLES["longitude"]}
    known |= {"elevation", "elev", "altitude", "alt", "height"}
    return all("".join(_words(title)) in known for title in titles)


def _columns(titles: list[str], kind: str) -> list[int]:
    positive, negative = _HEMISPHERES[kind]
    columns = []
    for index, title in enumerate(titles):
        words = set(_words(title)) - _QUALIFIERS - {positive, positive[0]}
        rest = words - set(_TITLES[kind])
        if title.casefold().strip() in _TITLES[kind] or (words and not rest):
            columns.append(index)
        elif rest != words and rest <= {negative, negative[0]}:
            raise _RowError(
                f"the column {title!r} counts degrees {negative}. "
                f"Give degrees {positive}, with a minus sign for {negative}"
            )
    return columns


def _cells(line: str, delimiter: str) -> list[str]:
    """Split one line alone, so that a stray quote cannot swallow the stations after it."""
    text = line.strip() if delimiter == " " else line
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [" ".join(cell.split()) for cell in cells]


def _station_in(line: str, header: _Header, ordinal: int) -> Station | None:
    """The station on this line; None for a blank row or a comment."""
    cells = _cells(line, header.delimiter)
    if not any(cells) or (line.lstrip().startswith("#") and not _has_numbers(cells, header)):
        return None
    if line.count('"') % 2 and re.search(rf'(^|[{header.delimiter}]) *"[^"]*$', line):
        raise _RowError("a quote is not closed. Close it, or remove the line break in that cell")
    if any(cells[header.width :]):
        raise _RowError(
            f"it has {len(cells)} cells and the header has {header.width}. "
            "Put quotes around any name or number that holds the separator"
        )
    if len(cells) <= max(header.lat, header.lon):
        raise _RowError(
            f"{' '.join(cells)[:60]!r} lacks a latitude or a longitude. "
            "Complete the row or delete it, and check its separators and quotes"
        )
    name = cells[header.name] if header.name is not None and header.name < len(cells) else ""
    if name.casefold().rstrip(":") in _SUMMARIES:
        raise _RowError(f"{name!r} looks like a summary, not a station. Delete or rename it")
    if any(unicodedata.category(letter) == "Cc" for letter in name):
        raise _RowError(f"the name {name!r} holds a control character. Type it again")
    lat = _degrees(cells[header.lat], "latitude", 90)
    lon = _degrees(cells[header.lon], "longitude", 360)
    return Station(name or f"point {ordinal}", lat, lon)


def _has_numbers(cells: list[str], header: _Header) -> bool:
    """Whether a row has digits where its position belongs, as a station named "#4" does."""
    return all(re.search(r"\d", "".join(cells[i : i + 1])) for i in (header.lat, header.lon))


def _degrees(cell: str, kind: str, limit: int) -> float:
    positive, negative = (word[0].upper() for word in _HEMISPHERES[kind])
    plain = unicodedata.normalize("NFKC", cell.removeprefix("'").translate(_PLAIN_SIGNS))
    match = _ANGLE.fullmatch(plain.upper())
    sign = f"{match['before'] or ''}{match['after'] or ''}" if match else ""
    minutes, seconds = (float(match[p] or 0) if match else 0 for p in ("minutes", "seconds"))
    if not match or sign not in ("", "+", "-", positive, negative) or max(minutes, seconds) >= 60:
        problem = f"{cell!r} is not a {kind}" if cell else f"the {kind} is empty"
        raise _RowError(f"{problem}. Write decimal degrees, such as -12.5")
    size = float(match["decimal"] or match["degrees"]) + minutes / 60 + seconds / 3600
    if size > limit:
        raise _RowError(
            f"the {kind} {cell} is outside -{limit} to {limit}. "
            "Check the decimal mark, and that the columns are not swapped"
        )
    return -size if sign in ("-", negative) else size
