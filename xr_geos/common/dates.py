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

FIRST_YEAR = 1900
LAST_YEAR = 2199

# The time of day and the zone that may follow a date, as in "T06:30:00.5+01:00".
_CLOCK = (
    r"(?:[T _](?P<hour>\d\d?)(?::?(?P<minute>\d\d|(?<=:)\d)"
    r"(?::?(?P<second>\d\d|(?<=:)\d)(?P<fraction>\.\d{0,18})?)?)?"
    r" ?(?P<zone>Z|UTC|GMT|[+-]\d\d?(?::?\d\d)?)?)?"
)
_SPELLINGS = [
    re.compile(pattern, re.IGNORECASE | re.ASCII)
    for pattern in (
        # 2020, 2020-03 or 2020/3/4
        r"(?P<year>\d{4})(?:[-/ ](?P<month>\d\d?)(?:[-/ ](?P<day>\d\d?)" + _CLOCK + ")?)?",
        # 2020.03.04
        r"(?P<year>\d{4})\.(?P<month>\d\d?)\.(?P<day>\d\d?)" + _CLOCK,
        # 20200304
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)" + _CLOCK,
        # 202003040630, with nothing between the date and the time
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?=\d\d(?:\d\d){0,2}z?$)"
        + _CLOCK.replace("[T _]", ""),
        # 4 March 2020 or Mar 2020
        r"(?:(?P<day>\d\d?)[ -]?)?(?P<month>[a-z]{3,9})\.?[ -]?(?P<year>\d{4})" + _CLOCK,
        # March 4, 2020
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})" + _CLOCK,
    )
]
# 03/04/2020 or 200304, in which nothing shows which number is the month.
_YEAR_LAST = re.compile(r"\d\d?[-/. ]\d\d?[-/. ]\d{2,4}\b.*|\d{6}", re.ASCII)
_MONTHS = (
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
)
#: The parts of a date from the largest down, with numpy's unit for each.
_PARTS = {"year": "Y", "month": "M", "day": "D", "hour": "h", "minute": "m", "second": "s"}
_ADVICE = "Write it year first, as 2020, 2020-03, 2020-03-04 or 2020-03-04T06:30."
#: How a missing date prints, in lower case.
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
#: When each of those months began, in seconds from the epoch without leap seconds.
_LEAPS = (np.array(_MONTHS_AFTER_A_LEAP.split(), "M8[s]") - TAI_EPOCH).astype(np.int64)
_LEAPS_BEFORE_EPOCH = int((_LEAPS < 0).sum())
#: The same moments in TAITIME.
_LEAPS_ELAPSED = _LEAPS + np.arange(1, len(_LEAPS) + 1) - _LEAPS_BEFORE_EPOCH


def parse_span(
    start: DateLike | None, end: DateLike | None
) -> tuple[np.datetime64 | None, np.datetime64 | None]:
    """Return the first and last second of a span. Each end takes in all that it names."""
    first = None if start is None else _period(start)[0]
    last = None if end is None else _period(end)[1]
    if first is not None and last is not None and first > last:
        raise BadRequestError(f"start ({start}) is after end ({end}).", advice=["Swap them."])
    return first, last


def parse_instant(value: DateLike) -> np.datetime64:
    """Return the first second, in UTC, of the period that `value` names."""
    return _period(value)[0]


def names_zone(text: str | None) -> bool:
    """Return whether the text is a date that gives its own zone, as "2020-03-04T06:30Z" does."""
    for spelling in _SPELLINGS:
        match = spelling.fullmatch((text or "").strip())
        if match and match["zone"]:
            return True
    return False


def as_times(values: Any, what: str) -> Times:
    """Convert an array of `DateLike` to UTC, to the microsecond. An absent date becomes NaT.

    `what` is the name for the values in an error.
    """
    array = np.asarray(values)
    if array.dtype.kind == "M":
        return array.astype("M8[us]")
    if array.dtype.kind not in "OU":
        raise BadRequestError(
            f"{what} holds numbers, not dates.",
            advice=[
                "Give dates such as '2020-01-31T06:00', and open the data with their times decoded."
            ],
        )
    times = np.full(array.shape, "NaT", "M8[us]")
    for position, item in enumerate(array.flat):
        if str(item).strip().lower() in _ABSENT:
            continue
        try:
            local, utc_offset = _read_date(item)
        except BadRequestError as error:
            problem = f"{what} is not a date: {error.problem}"
            raise BadRequestError(problem, advice=error.advice) from None
        times.flat[position] = local - utc_offset
    return times


def _period(value: DateLike) -> tuple[np.datetime64, np.datetime64]:
    """Return the first and last second, in UTC, of the year, month, day or moment named."""
    if hasattr(value, "start_time"):  # A pandas Period.
        first, _ = _period(value.start_time)
        _, last = _period(value.end_time)
        return first, last
    local, utc_offset = _read_date(value)
    if np.isnat(local) or not FIRST_YEAR <= local.astype("M8[Y]").astype(int) + 1970 <= LAST_YEAR:
        raise BadRequestError(
            f"{value} is not a date from {FIRST_YEAR} to {LAST_YEAR}.", advice=[_ADVICE]
        )
    one_unit = np.ones((), local.dtype.str.replace("M8", "m8"))
    first = local.astype("M8[s]")
    following = (local + one_unit).astype("M8[s]")
    # A period that is shorter than a second starts and ends in the same one.
    last = max(first, following - _SECOND)
    return first - utc_offset, last - utc_offset


def _read_date(value: DateLike) -> tuple[np.datetime64, np.timedelta64]:
    """Return the date on its own clock, and that clock's offset from UTC.

    The date's unit is that of the last part given, so "2020-03" is in months.
    """
    if getattr(value, "ndim", None) == 0 and hasattr(value, "dtype"):
        value = np.asarray(value)[()]  # A time picked from a dataset.
    if isinstance(value, str | int | np.integer):
        return _read_text(str(value).strip())
    return _read_object(value), np.timedelta64(0, "s")


def _read_object(value: Any) -> np.datetime64:
    """Convert a date of numpy, pandas, cftime or the standard library to UTC."""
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
    raise BadRequestError(f"{value!r} is not a date.", advice=[_ADVICE])


def _read_text(text: str) -> tuple[np.datetime64, np.timedelta64]:
    """Do the work of `_read_date` for a date that is written out."""
    parts = _split_date(text)
    try:
        moment = dt.datetime(
            year=int(parts["year"]),
            month=_month_number(parts["month"] or "1"),
            day=int(parts["day"] or 1),
            hour=int(parts["hour"] or 0),
            minute=int(parts["minute"] or 0),
            second=int(parts["second"] or 0),
        )
        utc_offset = _utc_offset(parts["zone"])
    except ValueError:
        problem = f"{text!r} is not a date of the calendar."
        raise BadRequestError(problem, advice=[_ADVICE]) from None

    if parts["fraction"]:
        digits = parts["fraction"].removeprefix(".")
        moment = moment.replace(microsecond=int(digits[:6].ljust(6, "0")))
        unit = "us"
    else:
        units_given = [unit for part, unit in _PARTS.items() if parts[part]]
        unit = units_given[-1]
    return np.datetime64(moment).astype(f"M8[{unit}]"), utc_offset


def _split_date(text: str) -> dict[str, Any]:
    """Return the text of the year, month and so on, with None for a part that is left out."""
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(text):
            return match.groupdict()
    cause = "is ambiguous" if _YEAR_LAST.fullmatch(text) else "is not a date"
    raise BadRequestError(f"{text!r} {cause}.", advice=[_ADVICE])


def _month_number(text: str) -> int:
    """Read a month that is given as a number, a name or the start of a name."""
    if not text.isalpha():
        return int(text)
    for number, name in enumerate(_MONTHS, start=1):
        if name.startswith(text.lower()):
            return number
    raise ValueError(f"{text} is not a month")


def _utc_offset(zone: str | None) -> np.timedelta64:
    """Read a zone such as "+5" or "-03:30". No zone, "Z", "UTC" and "GMT" are all zero."""
    match = re.fullmatch(r"([+-])(\d\d??):?(\d\d)?", zone or "")
    if match is None:
        return np.timedelta64(0, "s")
    sign, hours, minutes = match.groups(default="00")
    # strptime refuses an offset that is out of range.
    offset = dt.datetime.strptime(f"{sign}{hours:0>2}{minutes}", "%z").utcoffset()
    return np.timedelta64(offset, "s")


def tai_to_utc(elapsed: NDArray[Any]) -> NDArray[np.datetime64]:
    """Convert TAITIME to UTC, to the second. A leap second gives the midnight that follows."""
    seconds = np.rint(elapsed).astype(np.int64)
    leaps = np.searchsorted(_LEAPS_ELAPSED, seconds, side="right") - _LEAPS_BEFORE_EPOCH
    return np.asarray(TAI_EPOCH + (seconds - leaps).astype("m8[s]"))


def utc_to_tai(utc: NDArray[np.datetime64]) -> NDArray[np.float64]:
    """Convert UTC to TAITIME, the seconds since 1993 with leap seconds counted."""
    seconds = (utc.astype("M8[s]") - TAI_EPOCH).astype(np.int64)
    leaps = np.searchsorted(_LEAPS, seconds, side="right") - _LEAPS_BEFORE_EPOCH
    return np.asarray(seconds + leaps, "f8")


def floor_to(times: Times | np.datetime64, unit: str) -> Times:
    """Return the start of each time's day ("D") or month ("M")."""
    return np.asarray(times).astype(f"M8[{unit}]").astype("M8[s]")


def next_month(times: Times | np.datetime64) -> Times:
    """Return the start of the month after each time's own."""
    return np.asarray(np.asarray(times).astype("M8[M]") + np.timedelta64(1, "M"), "M8[s]")
