"""Recognises the header of a table of stations, and which of its columns hold what."""

import re
from dataclasses import dataclass

from xr_geos.common.words import listing
from xr_geos.errors import Advice, Option
from xr_geos.places.cell_values import LATITUDE, LONGITUDE, GeographicAxis, RowError, split_cells
from xr_geos.places.name_columns import STATION_TITLES, TIME_WORDS, title_words

_DELIMITERS = ",;\t| "
#: Words that may stand beside "lat" or "lon" in a title without changing what it means.
_QUALIFIERS = {"deg", "degree", "degrees", "decimal", "dec", "dd", "wgs", "station", "site", "in"}
#: Words that may also stand beside "X" or "Y".
_GIS_QUALIFIERS = {"point", "coord", "coordinate"}
#: A longer title that holds "lat" or "lon" is more likely a remark.
_MOST_WORDS_IN_TITLE = 4
_HEIGHT_TITLES = ("elevation", "elev", "altitude", "alt", "height")
_FEET = {"ft", "feet", "foot"}
_KNOWN_TITLES = {*STATION_TITLES, *LATITUDE.titles, *LONGITUDE.titles, *_HEIGHT_TITLES}
#: With one of these in its title, a date is of the station's history, and no time to sample at.
_HISTORY_WORDS = {
    "start",
    "end",
    "begin",
    "first",
    "last",
    "zone",
    "established",
    "closed",
    "update",
}


@dataclass(frozen=True)
class Columns:
    """The titles of the columns, where the user names them. A date and its clock may be in two."""

    lat: str | None = None
    lon: str | None = None
    name: str | None = None
    time: tuple[str, ...] = ()
    zone: str | None = None
    hub_height: str | None = None


@dataclass(frozen=True)
class TableHeader:
    """A header row: what separates the cells, their titles, and which two give the position."""

    delimiter: str
    titles: list[str]
    lat_column: int
    lon_column: int

    def column_called(self, title: str) -> int:
        """Return the number of the column that the user calls `title`."""
        found = columns_called(self.titles, title)
        if not found:
            raise RowError(f"there is no column {title!r}, only {listing(self.titles)}.")
        return found[0]

    def column_in_metres(self, title: str) -> int:
        """Return the number of a column of lengths, unless its title says that they are feet."""
        if not _FEET.isdisjoint(title_words(title)):
            raise RowError(f"the column {title!r} is in feet.", advice=["Give metres."])
        return self.column_called(title)


def read_header(line: str, chosen: Columns, loosely: bool) -> TableHeader | None:
    """Read `line` as a header, or return None if it has no titles of latitude and longitude.

    With `loosely`, titles that merely hold those words count too, and so do X and Y.
    """
    for delimiter in _DELIMITERS:
        titles = split_cells(line.lstrip("# "), delimiter)
        lat = _position_columns(titles, LATITUDE, chosen.lat, loosely)
        lon = _position_columns(titles, LONGITUDE, chosen.lon, loosely)
        if not lat or not lon or lat == lon:
            continue
        # A sentence splits at its spaces too, but holds more than titles.
        if delimiter == " " and not (chosen.lat or chosen.lon or _are_all_known(titles)):
            continue
        if len(lat) > 1 or len(lon) > 1:
            raise RowError(
                "more than one column could be the latitude or longitude.",
                advice=[
                    Advice("Choose with ", Option("lat_column"), " and ", Option("lon_column"), ".")
                ],
            )
        return TableHeader(delimiter, titles, lat[0], lon[0])
    return None


def has_position_titles(titles: list[str]) -> bool:
    """Tell whether the titles speak of both a latitude and a longitude."""
    has_lat = any(_holds_title(title, LATITUDE) for title in titles)
    has_lon = any(_holds_title(title, LONGITUDE) for title in titles)
    return has_lat and has_lon


def title_of_times(header: TableHeader, row: list[str]) -> str | None:
    """Return the title of a column that seems to give each row a time, judging by one row."""
    for title, cell in zip(header.titles, row, strict=False):
        words = set(title_words(title))
        if words & _HISTORY_WORDS or not re.search(r"\d", cell):
            continue
        has_date_and_clock = re.match(r"\d{4}-\d\d-\d\d[T ]\d\d:", cell)
        if words & TIME_WORDS or has_date_and_clock:
            return title
    return None


def _position_columns(
    titles: list[str], axis: GeographicAxis, chosen: str | None, loosely: bool
) -> list[int]:
    """Return every column that could hold the latitude, or the longitude."""
    if chosen:
        return columns_called(titles, chosen)
    tests = [_is_plain_title]
    if loosely:
        tests += [_holds_title, _is_gis_title]
    for fits in tests:
        found = [column for column, title in enumerate(titles) if fits(title, axis)]
        if found:
            return found
    return []


def _is_plain_title(title: str, axis: GeographicAxis) -> bool:
    """Recognise "lat" and "Latitude (deg N)". Refuse "Longitude (W)", whose sign is not ours."""
    if title.casefold().strip() in axis.titles:
        return True
    words = set(title_words(title)) - _QUALIFIERS - {axis.positive, axis.positive[0]}
    if words.isdisjoint(axis.titles):
        return False
    other_words = words - set(axis.titles)
    if other_words and other_words <= {axis.negative, axis.negative[0]}:
        raise RowError(
            f"the column {title!r} counts degrees {axis.negative}.",
            advice=[f"Give degrees {axis.positive}, with a minus sign for {axis.negative}."],
        )
    return not other_words


def _holds_title(title: str, axis: GeographicAxis) -> bool:
    """Recognise "LOCATION_LAT" and "dec_long_va"."""
    words = title_words(title)
    is_negative = axis.negative in words or axis.negative[0] in words
    if is_negative or len(words) > _MOST_WORDS_IN_TITLE:
        return False
    return any(word in axis.titles for word in words)


def _is_gis_title(title: str, axis: GeographicAxis) -> bool:
    """Recognise "X" and "POINT_Y"."""
    return set(title_words(title)) - _GIS_QUALIFIERS - _QUALIFIERS == {axis.letter}


def columns_called(titles: list[str], wanted: str) -> list[int]:
    wanted = " ".join(wanted.casefold().split())
    return [column for column, title in enumerate(titles) if title.casefold() == wanted]


def _are_all_known(titles: list[str]) -> bool:
    return all("".join(title_words(title)) in _KNOWN_TITLES for title in titles)
