"""Splits a line of a table into cells, and reads a cell as degrees, a height, a time or a name."""

import csv
import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from xr_geos.common.dates import as_times, parse_instant, parse_span
from xr_geos.errors import BadRequestError, GeosError

#: What the last row of a spreadsheet is often called.
_SUMMARIES = ("total", "totals", "grand total", "sum", "average", "mean")
_NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)"
_ANGLE = re.compile(
    rf"""
    (?P<before>[NSEW+-])? \s*
    (?:
        (?P<decimal>{_NUMBER}(?:E[+-]?\d+)?) \s* °?
    |
        (?P<degrees>\d+) \s* ° \s* (?P<minutes>{_NUMBER}) \s* '
        (?: \s* (?P<seconds>{_NUMBER}) \s* (?:"|'') )?
    )
    \s* (?P<after>[NSEW])?
    """,
    re.VERBOSE,
)
_METRES = re.compile(rf"\+?(?P<number>{_NUMBER}(?:E[+-]?\d+)?)\s*(?:M|METRES|METERS)?")
# The decimal comma, then the minus signs, degree signs and primes that word processors put in.
_PLAIN_SIGNS = str.maketrans(",\u2212\u2013\u00ba\u2032\u2019\u2033\u201d", ".--°''\"\"")


class RowError(GeosError):
    """What is wrong with a row. The table's reader adds the table's name and the row's number."""


@dataclass(frozen=True)
class GeographicAxis:
    """Latitude or longitude, as tables write it."""

    name: str
    #: The usual titles of its column.
    titles: tuple[str, ...]
    #: The title that GIS programs give it.
    letter: str
    positive: str
    negative: str
    most_degrees: int


LATITUDE = GeographicAxis(
    name="latitude",
    titles=("lat", "latitude", "lats", "latitud", "breite", "breitengrad"),
    letter="y",
    positive="north",
    negative="south",
    most_degrees=90,
)
LONGITUDE = GeographicAxis(
    name="longitude",
    titles=("lon", "long", "lng", "longitude", "lons", "longitud", "länge", "längengrad"),
    letter="x",
    positive="east",
    negative="west",
    most_degrees=360,
)


def split_cells(line: str, delimiter: str) -> list[str]:
    """Split one line alone, so that a stray quote cannot swallow the stations after it."""
    text = line.strip() if delimiter == " " else line
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [" ".join(cell.split()) for cell in cells]


def read_degrees(cell: str, axis: GeographicAxis) -> float:
    """Read -23.5, -23,5, 23.5°S or 23°30'S."""
    match = _ANGLE.fullmatch(_plain_number(cell))
    if not match:
        raise _not_degrees(cell, axis)

    # Two signs, as in -10S, or a letter of the other axis, are in neither list.
    sign = (match["before"] or "") + (match["after"] or "")
    is_positive = sign in ("", "+", axis.positive[0].upper())
    is_negative = sign in ("-", axis.negative[0].upper())
    minutes = float(match["minutes"] or 0)
    seconds = float(match["seconds"] or 0)
    if not (is_positive or is_negative) or minutes >= 60 or seconds >= 60:
        raise _not_degrees(cell, axis)

    size = float(match["decimal"] or match["degrees"]) + minutes / 60 + seconds / 3600
    if size > axis.most_degrees:
        raise RowError(
            f"the {axis.name} {cell} is outside -{axis.most_degrees} to {axis.most_degrees}.",
            advice=["Check the decimal mark, and that the columns are not swapped."],
        )
    return -size if is_negative else size


def _not_degrees(cell: str, axis: GeographicAxis) -> RowError:
    problem = f"{cell!r} is not a {axis.name}." if cell else f"the {axis.name} is empty."
    return RowError(problem, advice=["Write decimal degrees, such as -12.5."])


def _plain_number(cell: str) -> str:
    """Respell a number with plain signs, a decimal point and capital letters."""
    # A spreadsheet keeps a cell as text by an apostrophe in front.
    plain = cell.removeprefix("'").translate(_PLAIN_SIGNS)
    return unicodedata.normalize("NFKC", plain).upper()


def read_hub_height(cell: str) -> float:
    """Read 87.5, 87,5 or 87.5 m."""
    match = _METRES.fullmatch(_plain_number(cell))
    if match and 0 < float(match["number"]) < np.inf:
        return float(match["number"])
    problem = f"{cell!r} is not a hub height." if cell else "the hub height is empty."
    raise RowError(problem, advice=["Write metres above the ground, such as 87.5."])


def read_zone(cell: str) -> str:
    """Return the text of a time zone. Whether there is such a zone is for its user to check."""
    if not cell:
        raise RowError(
            "the time zone is empty.", advice=["Write one such as America/Denver or -07:00."]
        )
    return cell.removeprefix("'").translate(_PLAIN_SIGNS)


def read_time(cell: str) -> np.datetime64:
    """Read a time, and give it in UTC."""
    try:
        parse_instant(cell)  # For its check of the year.
        return np.datetime64(as_times([cell], "it")[0], "us")
    except BadRequestError as error:
        raise RowError(error.problem, advice=error.advice) from None


def gives_clock(cell: str) -> bool:
    """Tell a time of day from a bare date, which stands for a whole day or more."""
    first, last = parse_span(cell, cell)
    assert first is not None
    assert last is not None
    return bool(last - first < np.timedelta64(1, "h"))


def check_name(name: str) -> None:
    """Refuse a name that shows that its row is no station, or is damaged."""
    if name.casefold().rstrip(":") in _SUMMARIES:
        raise RowError(
            f"{name!r} looks like a summary, not a station.", advice=["Delete or rename it."]
        )
    if any(unicodedata.category(letter) == "Cc" for letter in name):
        raise RowError(f"the name {name!r} holds a control character.", advice=["Type it again."])
