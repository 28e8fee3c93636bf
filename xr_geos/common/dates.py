"""Dates as users give them, and GEOS's count of seconds, turned into UTC."""

import datetime as dt
import re
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from xr_geos.common.arrays import Times
from xr_geos.errors import BadRequestError

#: A string, date, datetime, datetime64, pandas Timestamp or Period, cftime datetime, or a year.
DateLike: TypeAlias = Any

FIRST_YEAR, LAST_YEAR = 1900, 2199

_CLOCK = (
    r"(?:[T _](?P<hour>\d\d?)(?::?(?P<minute>\d\d|(?<=:)\d)"
    r"(?::?(?P<second>\d\d|(?<=:)\d)(?P<fraction>\.\d{0,18})?)?)?"
    r" ?(?P<zone>Z|UTC|GMT|[+-]\d\d?(?::?\d\d)?)?)?"
)
_SPELLINGS = [
    re.compile(pattern, re.IGNORECASE | re.ASCII)
    for pattern in (
        r"(?P<year>\d{4})(?:[-/ ](?P<month>\d\d?)(?:[-/ ](?P<day>\d\d?)" + _CLOCK + ")?)?",
        r"(?P<year>\d{4})\.(?P<month>\d\d?)\.(?P<day>\d\d?)" + _CLOCK,
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)" + _CLOCK,
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?=\d\d(?:\d\d){0,2}z?$)"
        + _CLOCK.replace("[T _]", ""),
        r"(?:(?P<day>\d\d?)[ -]?)?(?P<month>[a-z]{3,9})\.?[ -]?(?P<year>\d{4})" + _CLOCK,
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})" + _CLOCK,
    )
]
_YEAR_LAST = re.compile(r"\d\d?[-/. ]\d\d?[-/. ]\d{2,4}\b.*|\d{6}", re.ASCII)
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_PARTS = {"year": "Y", "month": "M", "day": "D", "hour": "h", "minute": "m", "second": "s"}
_ADVICE = "Write it year first, as 2020, 2020-03, 2020-03-04 or 2020-03-04T06:30."
_ABSENT = ("", "none", "nan", "nat", "<na>")
_SECOND = np.timedelta64(1, "s")

#: TAITIME is the seconds elapsed since then, leap seconds included.
TAI_EPOCH = np.datetime64("1993-01-01", "s")

# The months that began with a leap second just behind them (IERS Bulletin C).
_MONTHS_AFTER_A_LEAP = """
    1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 1983-07
    1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 2006-01 2009-01
    2012-07 2015-07 2017-01
"""
_LEAPS = (np.array(_MONTHS_AFTER_A_LEAP.split(), "M8[s]") - TAI_EPOCH).astype(np.int64)
_BEFORE_EPOCH = int((_LEAPS < 0).sum())
_LEAPS_ELAPSED = _LEAPS + np.arange(1, len(_LEAPS) + 1) - _BEFORE_EPOCH


def parse_span(
    start: DateLike | None, end: DateLike | None
) -> tuple[np.datetime64 | None, np.datetime64 | None]:
    """The first and last second of a span. Each end takes in the whole period that it names."""
    first = None if start is None else _period(start)[0]
    last = None if end is None else _period(end)[1]
    if first is not None and last is not None and first > last:
        raise BadRequestError(f"start ({start}) is after end ({end}). Swap them.")
    return first, last


def parse_instant(value: DateLike) -> np.datetime64:
    return _period(value)[0]


def names_zone(text: str | None) -> bool:
    """Whether a date that can be read says itself which zone it is in."""
    matches = filter(None, (pattern.fullmatch((text or "").strip()) for pattern in _SPELLINGS))
    return any(match.groupdict().get("zone") for match in matches)


def as_times(values: Any, what: str) -> Times:
    """Dates in any of those forms as UTC, to the microsecond. NaT stands for one that is absent."""
    array = np.asarray(values)
    if array.dtype.kind == "M":
        return array.astype("M8[us]")
    if array.dtype.kind not in "OU":
        raise BadRequestError(
            f"{what} holds numbers, not dates. Give dates such as '2020-01-31T06:00', "
            "and open the data with their times decoded."
        )
    times = np.full(array.shape, "NaT", "M8[us]")
    for place, item in enumerate(array.flat):
        if str(item).strip().lower() not in _ABSENT:
            try:
                named, zone = _named(item)
            except BadRequestError as error:
                raise BadRequestError(f"{what} is not a date: {error}") from None
            times.flat[place] = named - zone
    return times


def _period(value: DateLike) -> tuple[np.datetime64, np.datetime64]:
    if hasattr(value, "start_time"):  # A pandas Period.
        return _period(value.start_time)[0], _period(value.end_time)[1]
    named, zone = _named(value)
    if np.isnat(named) or not FIRST_YEAR <= named.astype("M8[Y]").astype(int) + 1970 <= LAST_YEAR:
        raise BadRequestError(f"{value} is not a date from {FIRST_YEAR} to {LAST_YEAR}. {_ADVICE}")
    first = named.astype("M8[s]")
    following = named + np.ones((), named.dtype.str.replace("M8", "m8"))
    return first - zone, max(first, following.astype("M8[s]") - _SECOND) - zone


def _named(value: DateLike) -> tuple[np.datetime64, np.timedelta64]:
    """The period named, in the unit of its last part, and its zone's offset from UTC."""
    if getattr(value, "ndim", None) == 0 and hasattr(value, "dtype"):
        value = np.asarray(value)[()]  # A time picked from a dataset.
    if isinstance(value, str | int | np.integer):
        return _read_text(str(value).strip())
    return _read_object(value), np.timedelta64(0, "s")


def _read_object(value: Any) -> np.datetime64:
    if isinstance(value, np.datetime64):
        return value
    if isinstance(value, dt.datetime):
        if value != value:  # pandas' NaT
            return np.datetime64("NaT", "s")
        naive = value.astimezone(dt.UTC).replace(tzinfo=None) if value.tzinfo else value
        return np.datetime64(naive, "us")
    if isinstance(value, dt.date):
        return np.datetime64(value, "D")
    if hasattr(value, "calendar") and hasattr(value, "isoformat"):  # cftime
        return _read_text(value.isoformat())[0]
    raise BadRequestError(f"{value!r} is not a date. {_ADVICE}")


def _read_text(text: str) -> tuple[np.datetime64, np.timedelta64]:
    match = next(filter(None, (pattern.fullmatch(text) for pattern in _SPELLINGS)), None)
    if match is None:
        cause = "is ambiguous" if _YEAR_LAST.fullmatch(text) else "is not a date"
        raise BadRequestError(f"{text!r} {cause}. {_ADVICE}")
    parts = match.groupdict()
    try:
        if (month := parts["month"] or "").isalpha():
            parts["month"] = str(
                [name.startswith(month.lower()) for name in _MONTHS].index(True) + 1
            )
        year, month_number, day, hour, minute, second = (
            int(parts[part] or part in ("month", "day")) for part in _PARTS
        )
        moment = dt.datetime(year, month_number, day, hour, minute, second)
        offset = dt.datetime.strptime(_zone(parts["zone"]), "%z").utcoffset()
    except ValueError:
        raise BadRequestError(f"{text!r} is not a date of the calendar. {_ADVICE}") from None
    unit = [code for part, code in _PARTS.items() if parts[part]][-1]
    if fraction := parts["fraction"]:
        moment, unit = moment.replace(microsecond=int(fraction[1:7].ljust(6, "0"))), "us"
    return np.datetime64(moment).astype(f"M8[{unit}]"), np.timedelta64(offset, "s")


def _zone(text: str | None) -> str:
    match = re.fullmatch(r"([+-])(\d\d??):?(\d\d)?", text or "")
    return f"{match[1]}{match[2]:0>2}{match[3] or '00'}" if match else "+0000"


def tai_to_utc(elapsed: NDArray[Any]) -> NDArray[np.datetime64]:
    """UTC, to the second. A leap second itself, 23:59:60, gives the midnight that follows."""
    seconds = np.rint(elapsed).astype(np.int64)
    leaps = np.searchsorted(_LEAPS_ELAPSED, seconds, side="right") - _BEFORE_EPOCH
    return np.asarray(TAI_EPOCH + (seconds - leaps).astype("m8[s]"))


def utc_to_tai(utc: NDArray[np.datetime64]) -> NDArray[np.float64]:
    seconds = (utc.astype("M8[s]") - TAI_EPOCH).astype(np.int64)
    return np.asarray(seconds + np.searchsorted(_LEAPS, seconds, "right") - _BEFORE_EPOCH, "f8")


def floor_to(times: Times | np.datetime64, unit: str) -> Times:
    """The start of each time's day ("D") or month ("M")."""
    return np.asarray(times).astype(f"M8[{unit}]").astype("M8[s]")


def next_month(times: Times | np.datetime64) -> Times:
    return np.asarray(np.asarray(times).astype("M8[M]") + np.timedelta64(1, "M"), "M8[s]")
