"""Reads a table of stations as people, spreadsheets and networks write it."""

import csv
import itertools
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from xr_geos.common.dates import as_times, parse_instant
from xr_geos.common.words import listing
from xr_geos.errors import BadFileError, BadRequestError, warn
from xr_geos.places.user_tables import read_lines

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
_ID_WORDS = {"id", "code", "number", "no", "num", "usaf", "wban", "wmo", "icao"}
_TIME_WORDS = {"time", "date", "datetime", "timestamp"}
_NOT_A_VISIT = {"start", "end", "begin", "first", "last", "zone", "established", "closed", "update"}
#: USGS follows its header with a row of column widths.
_WIDTHS = re.compile(r"(?:\d+[sdn]\t)+\d+[sdn]\s*")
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
    time: np.datetime64 | None = None


@dataclass(frozen=True)
class Columns:
    """The titles of the columns, where the user names them. A time may be in two."""

    lat: str | None = None
    lon: str | None = None
    name: str | None = None
    time: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Header:
    """What a header row says: how many cells a row has, and which hold what."""

    delimiter: str
    titles: list[str]
    lat: int
    lon: int


class _RowError(Exception):
    """What is wrong with a row, before the file and the row's number are added."""


def read_stations(
    path: Path, encoding: str | None = None, columns: Columns | None = None
) -> list[Station]:
    """The stations of a table that has columns of latitude and longitude."""
    lines, columns, number = read_lines(path, encoding), columns or Columns(), 0
    rows: dict[int, list[str]] = {}
    try:
        # Plain titles anywhere in the file outrank those that only hold the word, and X and Y.
        for is_loose, number in itertools.product((False, True), range(1, len(lines) + 1)):
            if header := _header_in(lines[number - 1], columns, is_loose):
                break
        else:
            wanted = [title for title in (columns.lat, columns.lon) if title]
            raise BadFileError(
                f"{path} has no header row with {listing(wanted) if wanted else 'lat and lon'} "
                "columns. Start it with a row such as name,lat,lon, or name its own titles with "
                "--lat-column and --lon-column."
            )
        named = [_titled(header, columns.name)] if columns.name else None
        timed = [_titled(header, title) for title in columns.time]
        places, header_row = {}, number
        for number, line in enumerate(lines[header_row:], header_row + 1):
            if cells := _row_in(line, header):
                rows[number] = cells
                lat, lon = (
                    _degrees(cells[header.lat], "latitude", 90),
                    _degrees(cells[header.lon], "longitude", 360),
                )
                places[number] = (
                    lat,
                    lon,
                    _time(" ".join(cells[i] for i in timed)) if timed else None,
                )
        named = named or _name_columns(header, list(rows.values()), must_differ=not timed)
        stations, row_of = [], dict[str, int]()
        for ordinal, (number, cells) in enumerate(rows.items(), 1):
            name = (
                _checked_name("-".join(filter(None, (cells[i] for i in named))))
                or f"point {ordinal}"
            )
            if row_of.setdefault(name, number) != number and not timed:
                raise _RowError(
                    f"the name {name!r} is also on row {row_of[name]}. Give each station its own, "
                    "or choose a column with --name-column; for visits, pass --time-column"
                )
            stations.append(Station(name, *places[number]))
    except _RowError as error:
        raise BadFileError(f"{path}, row {number}: {error}.") from None
    if not stations:
        raise BadFileError(f"{path} has a header but no stations. Add a row for each.")
    if not timed and (title := _column_of_times(header, next(iter(rows.values())))):
        warn(
            f"{path} has a column of times, {title!r}, which is not used: each place gets the "
            f"whole period. To sample each row at its own time, pass --time-column {title!r}."
        )
    return stations


def _header_in(line: str, columns: Columns, is_loose: bool) -> _Header | None:
    for delimiter in _DELIMITERS:
        titles = _cells(line.lstrip("# "), delimiter)
        lat, lon = (
            _called(titles, chosen) if chosen else _columns(titles, kind, is_loose)
            for kind, chosen in zip(_TITLES, (columns.lat, columns.lon), strict=True)
        )
        # A sentence splits at its spaces too, but holds more than titles.
        is_sentence = delimiter == " " and not (columns.lat or columns.lon or _are_known(titles))
        if not lat or not lon or lat == lon or is_sentence:
            continue
        if len(lat) > 1 or len(lon) > 1:
            raise _RowError(
                "more than one column could be the latitude or longitude. Choose with "
                "--lat-column and --lon-column"
            )
        return _Header(delimiter, titles, lat[0], lon[0])
    return None


def _called(titles: list[str], title: str) -> list[int]:
    return [
        i for i, own in enumerate(titles) if own.casefold() == " ".join(title.casefold().split())
    ]


def _titled(header: _Header, title: str) -> int:
    if not (found := _called(header.titles, title)):
        raise _RowError(f"there is no column {title!r}, only {listing(header.titles)}")
    return found[0]


def _name_columns(header: _Header, rows: list[list[str]], must_differ: bool) -> list[int]:
    """The column of names; or, if names repeat, the id or the ids together that tell rows apart."""
    words = [_words(title) for title in header.titles]
    keys = ["".join(each) for each in words]
    others = [i for i, key in enumerate(keys) if i not in (header.lat, header.lon) and key]
    named = [keys.index(title) for title in _NAME_TITLES if title in keys]
    ids = [i for i in others if _ID_WORDS & set(words[i])]
    # A column of another title holds the names only if it leads the row.
    is_led = 0 in others and not _TIME_WORDS & set(words[0])
    choices = [[i] for i in (*named, *[0] * is_led)] or [[]]
    for choice in [*choices, *([i] for i in ids), ids] if must_differ and choices[0] else ():
        names = [name for row in rows if any(name := tuple(row[i] for i in choice))]
        if (names or choice == choices[0]) and len(set(names)) == len(names):
            return choice
    return choices[0]


def _column_of_times(header: _Header, row: list[str]) -> str | None:
    for title, cell in zip(header.titles, row, strict=False):
        words = set(_words(title))
        has_clock = re.match(r"\d{4}-\d\d-\d\d[T ]\d\d:", cell)
        if (
            (words & _TIME_WORDS or has_clock)
            and not words & _NOT_A_VISIT
            and re.search(r"\d", cell)
        ):
            return title
    return None


def _time(cell: str) -> np.datetime64:
    try:
        parse_instant(cell)  # For its check of the year.
        return np.datetime64(as_times([cell], "it")[0], "us")
    except BadRequestError as error:
        raise _RowError(str(error).removesuffix(".")) from None


def _words(title: str) -> list[str]:
    return re.findall(r"[^\W\d_º]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).casefold())


def _are_known(titles: list[str]) -> bool:
    known = {*_NAME_TITLES, *_TITLES["latitude"], *_TITLES["longitude"]}
    known |= {"elevation", "elev", "altitude", "alt", "height"}
    return all("".join(_words(title)) in known for title in titles)


def _columns(titles: list[str], kind: str, is_loose: bool) -> list[int]:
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
    if columns or not is_loose:
        return columns
    holding = [
        index
        for index, words in enumerate(map(_words, titles))
        if {*words} & {*_TITLES[kind]}
        and len(words) <= 4
        and not {negative, negative[0]} & {*words}
    ]
    axis = "y" if kind == "latitude" else "x"
    return holding or [
        i
        for i, title in enumerate(titles)
        if set(_words(title)) - {"point", "coord", "coordinate"} - _QUALIFIERS == {axis}
    ]


def _cells(line: str, delimiter: str) -> list[str]:
    """Split one line alone, so that a stray quote cannot swallow the stations after it."""
    text = line.strip() if delimiter == " " else line
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [" ".join(cell.split()) for cell in cells]


def _row_in(line: str, header: _Header) -> list[str] | None:
    """A cell for each column; None for a blank row or a comment."""
    if _WIDTHS.fullmatch(line):
        return None
    cells = _cells(line, header.delimiter)
    if not any(cells) or (line.lstrip().startswith("#") and not _has_numbers(cells, header)):
        return None
    if line.count('"') % 2 and re.search(rf'(^|[{header.delimiter}]) *"[^"]*$', line):
        raise _RowError("a quote is not closed. Close it, or remove the line break in that cell")
    if any(cells[len(header.titles) :]):
        raise _RowError(
            f"it has {len(cells)} cells and the header has {len(header.titles)}. "
            "Put quotes around any name or number that holds the separator"
        )
    if len(cells) <= max(header.lat, header.lon):
        raise _RowError(
            f"{' '.join(cells)[:60]!r} lacks a latitude or a longitude. "
            "Complete the row or delete it, and check its separators and quotes"
        )
    return cells + [""] * (len(header.titles) - len(cells))


def _checked_name(name: str) -> str:
    if name.casefold().rstrip(":") in _SUMMARIES:
        raise _RowError(f"{name!r} looks like a summary, not a station. Delete or rename it")
    if any(unicodedata.category(letter) == "Cc" for letter in name):
        raise _RowError(f"the name {name!r} holds a control character. Type it again")
    return name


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
