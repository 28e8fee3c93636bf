"""Dates as users give them, turned into UTC."""

import datetime as dt
import re
from typing import Any, TypeAlias

import numpy as np

from xr_geos.errors import BadRequestError

#: A string, date, datetime, datetime64, pandas Timestamp or Period, cftime datetime, or a year.
DateLike: TypeAlias = Any

FIRST_YEAR, LAST_YEAR = 1900, 2199

_CLOCK = (
    r"(?:[T _](?P<hour>\d\d?)(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d)(?:\.\d{1,9})?)?)?"
    r" ?(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?"
)
_SPELLINGS = [
    re.compile(pattern, re.IGNORECASE | re.ASCII)
    for pattern in (
        r"(?P<year>\d{4})(?:[-/](?P<month>\d\d?)(?:[-/](?P<day>\d\d?)" + _CLOCK + ")?)?",
        r"(?P<year>\d{4})\.(?P<month>\d\d?)\.(?P<day>\d\d?)" + _CLOCK,
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)" + _CLOCK,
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
_SECOND = np.timedelta64(1, "s")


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


def _period(value: DateLike) -> tuple[np.datetime64, np.datetime64]:
    if getattr(value, "ndim", None) == 0 and hasattr(value, "dtype"):
        value = np.asarray(value)[()]  # A time picked from a dataset.
    zone: np.timedelta64 = np.timedelta64(0, "s")
    if hasattr(value, "start_time"):  # A pandas Period.
        return _period(value.start_time)[0], _period(value.end_time)[1]
    if isinstance(value, str | int | np.integer):
        named, zone = _read_text(str(value).strip())
    else:
        named = _read_object(value)
    if np.isnat(named) or not FIRST_YEAR <= named.astype("M8[Y]").astype(int) + 1970 <= LAST_YEAR:
        raise BadRequestError(f"{value} is not a date from {FIRST_YEAR} to {LAST_YEAR}. {_ADVICE}")
    first = named.astype("M8[s]")
    following = named + np.ones((), named.dtype.str.replace("M8", "m8"))
    return first - zone, max(first, following.astype("M8[s]") - _SECOND) - zone


def _read_object(value: Any) -> np.datetime64:
    if isinstance(value, np.datetime64):
        return value
    if isinstance(value, dt.datetime):
        if value != value:  # pandas' NaT
            return np.datetime64("NaT", "s")
        naive = value.astimezone(dt.UTC).replace(tzinfo=None) if value.tzinfo else value
        return np.datetime64(naive, "s")
    if isinstance(value, dt.date):
        return np.datetime64(value, "D")
    if hasattr(value, "calendar") and hasattr(value, "isoformat"):  # cftime
        return _read_text(value.isoformat())[0]
    raise BadRequestError(f"{value!r} is not a date. {_ADVICE}")


def _read_text(text: str) -> tuple[np.datetime64, np.timedelta64]:
    """The period named, in the unit of its last part, and its zone's offset from UTC."""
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
    return np.datetime64(moment).astype(f"M8[{unit}]"), np.timedelta64(offset, "s")


def _zone(text: str | None) -> str:
    return text.replace(":", "").ljust(5, "0") if text and text[0] in "+-" else "+0000"
