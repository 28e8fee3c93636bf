"""The hours, days, weeks, months or years of a time zone, over which data are aggregated."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from xr_geos.analysis import times
from xr_geos.common.arrays import Times
from xr_geos.common.dates import floor_to
from xr_geos.common.intervals import IntervalRule, to_local, to_utc
from xr_geos.errors import BadRequestError

SECONDS_PER_HOUR = 3600
SECONDS_PER_DAY = 86400

_SPELLING = re.compile(r"(?P<count>[1-9]\d{0,2})? ?(?P<unit>[a-z]+)(-(?P<month>[a-z]+))?", re.ASCII)
#: To pandas, "ms" is milliseconds and "m" was minutes. Only in capitals do they mean months.
_LOOKS_LIKE_MINUTES = re.compile(r"\d* ?ms?")
_HOURS_IN = dict.fromkeys(("h", "hour", "hours", "hourly"), 1)
_DAYS_IN = {
    **dict.fromkeys(("d", "day", "days", "daily"), 1),
    **dict.fromkeys(("w", "week", "weeks", "weekly"), 7),
}
_MONTHS_IN = {
    **dict.fromkeys(("m", "ms", "me", "month", "months", "monthly"), 1),
    **dict.fromkeys(("q", "qs", "qe", "quarter", "quarters", "quarterly"), 3),
    **dict.fromkeys(("y", "ys", "ye", "a", "as", "year", "years", "yearly", "annual"), 12),
}
#: As in pandas, "YS-OCT" names the first month of a year, and "YE-SEP" the last month of the same.
_NAMES_FIRST_MONTH = ("qs", "ys", "as")
_NAMES_LAST_MONTH = ("q", "qe", "y", "ye", "a")
_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_A_MONDAY = np.datetime64("1970-01-05")


@dataclass(frozen=True)
class Calendar:
    """Periods of so many hours, days or months, on the clocks of a time zone."""

    #: The length of a period. Two of the three are zero.
    hours: int
    days: int
    months: int
    #: Weeks begin on Monday, whereas "7D" begins on the first day of the data.
    is_weekly: bool
    #: The months in which the first period may begin, if it is of months. January is 0.
    start_months: tuple[int, ...]
    #: None for UTC.
    zone: str | None

    @classmethod
    def parse(cls, every: str, tz: Any) -> "Calendar":
        """Read a period such as "6h", "2 weeks", "monthly" or "QS-DEC", and a time zone."""
        text = str(every).strip()
        match = _SPELLING.fullmatch(text.lower())
        if (
            match is None
            or match["unit"] not in (*_HOURS_IN, *_DAYS_IN, *_MONTHS_IN)
            or _LOOKS_LIKE_MINUTES.fullmatch(text)
        ):
            raise BadRequestError(
                f"{every!r} is not a number of hours, days, weeks, months or years.",
                advice=[
                    'Give "1D", "1W", "1M" or "1Y", a multiple such as "6h" or "10D", or a first '
                    'month as in "QS-DEC" and "YS-OCT".'
                ],
            )
        count = int(match["count"] or 1)
        unit = match["unit"]
        zone = "UTC" if tz is None else times.time_zone(tz)
        return cls(
            hours=count * _HOURS_IN.get(unit, 0),
            days=count * _DAYS_IN.get(unit, 0),
            months=count * _MONTHS_IN.get(unit, 0),
            is_weekly=_DAYS_IN.get(unit) == 7,
            start_months=_start_months(count, unit, match["month"]),
            zone=None if zone == "UTC" else zone,
        )

    @property
    def rule(self) -> IntervalRule:
        """The rule that gives a period from its start."""
        seconds = self.hours * SECONDS_PER_HOUR + self.days * SECONDS_PER_DAY
        return IntervalRule(self.months, seconds, zone=self.zone)

    @property
    def seconds(self) -> int:
        """The length of a period in which the clocks do not change, and months have 31 days."""
        return self.rule.spacing

    def edges(self, first: np.datetime64, last: np.datetime64) -> Times:
        """Return the boundaries, in UTC, of the periods from that of `first` to that of `last`.

        There is one more boundary than there are periods.
        """
        ends = np.array([first, last], "M8[s]")
        local_ends = to_local(ends, self.zone)
        if self.hours == 1:
            # An hour that the clocks repeat is two periods, so count the hours that really pass.
            into_hour = local_ends[0] - floor_to(local_ends[0], "h")
            return _count_off(ends[0] - into_hour, ends[1], SECONDS_PER_HOUR)

        # Count in whole local hours, days or months, so that their uneven lengths do not matter.
        start = self._start_of_period(local_ends[0])
        length = self.hours or self.days or self.months
        local_edges = _count_off(start, local_ends[1].astype(start.dtype), length)
        # A period that the clocks skip altogether would have no length.
        return np.unique(to_utc(local_edges.astype("M8[s]"), self.zone))

    def _start_of_period(self, first: np.datetime64) -> np.datetime64:
        """Return the local hour, day or month in which the first period begins."""
        if self.hours:
            start = first.astype("M8[h]")
            hour_of_day = start.astype(int) % 24
            start -= hour_of_day % self.hours
        elif self.days:
            start = first.astype("M8[D]")
            if self.is_weekly:
                start -= (start - _A_MONDAY).astype(int) % 7
        else:
            start = first.astype("M8[M]")
            # numpy counts months from a January.
            start -= min((start.astype(int) - month) % 12 for month in self.start_months)
        return np.datetime64(start)


def _start_months(count: int, unit: str, month_name: str | None) -> tuple[int, ...]:
    """Return the months in which periods of `count` times `unit` may begin. January is 0."""
    if month_name is None:
        first_month = 0
    elif month_name in _MONTH_NAMES and unit in _NAMES_FIRST_MONTH:
        first_month = _MONTH_NAMES.index(month_name)
    elif month_name in _MONTH_NAMES and unit in _NAMES_LAST_MONTH:
        first_month = _MONTH_NAMES.index(month_name) + 1
    else:
        raise BadRequestError(
            f"'{unit.upper()}-{month_name.upper()}' does not name a quarter's or a year's month.",
            advice=['Give three letters of the first month, as in "QS-DEC" or "YS-OCT".'],
        )
    months_in_unit = _MONTHS_IN.get(unit, 1)
    # "3M" keeps to the quarters of the calendar, and "6M" to its halves.
    apart = math.gcd(count, 12) if months_in_unit == 1 else months_in_unit
    return tuple(range(first_month % apart, 12, apart))


def _count_off(start: np.datetime64, last: np.datetime64, length: int) -> Times:
    """Return boundaries `length` apart, in the unit of `start`, from it until they pass `last`."""
    period_count = (last - start).astype(int) // length + 1
    edges: Times = start + length * np.arange(period_count + 1)
    return edges
