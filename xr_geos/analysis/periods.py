"""The days, weeks, months or years of a time zone, over which data are aggregated."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from xr_geos.analysis import times
from xr_geos.common.arrays import Times
from xr_geos.common.intervals import to_local, to_utc
from xr_geos.errors import BadRequestError

_COUNT_AND_UNIT = re.compile(r"(?P<count>[1-9]\d{0,2})? ?(?P<unit>[a-z]+)", re.ASCII)
#: To pandas, "ms" is milliseconds and "m" was minutes. Only in capitals do they mean months.
_LOOKS_LIKE_MINUTES = re.compile(r"\d* ?ms?")
_DAYS_IN = {
    **dict.fromkeys(("d", "day", "days", "daily"), 1),
    **dict.fromkeys(("w", "week", "weeks", "weekly"), 7),
}
_MONTHS_IN = {
    **dict.fromkeys(("m", "ms", "me", "month", "months", "monthly"), 1),
    **dict.fromkeys(("y", "ys", "ye", "a", "year", "years", "yearly", "annual"), 12),
}
_A_MONDAY = np.datetime64("1970-01-05")
SECONDS_PER_DAY = 86400
#: The most that a change of the clocks can add to a period, in seconds.
_CLOCK_CHANGE = 7200


@dataclass(frozen=True)
class Calendar:
    """Periods of so many days or of so many months, on the clocks of a time zone."""

    #: The length of a period. One of the two is zero.
    days: int
    months: int
    #: Weeks begin on Monday, whereas "7D" begins on the first day of the data.
    is_weekly: bool
    #: None for UTC.
    zone: str | None

    @classmethod
    def parse(cls, every: str, tz: Any) -> "Calendar":
        """Read a length of period such as "1D", "2 weeks" or "monthly", and a time zone."""
        text = str(every).strip()
        match = _COUNT_AND_UNIT.fullmatch(text.lower())
        if (
            match is None
            or match["unit"] not in (*_DAYS_IN, *_MONTHS_IN)
            or _LOOKS_LIKE_MINUTES.fullmatch(text)
        ):
            raise BadRequestError(
                f"{every!r} is not a number of days, weeks, months or years.",
                advice=['Give "1D", "1W", "1M" or "1Y", or a multiple such as "10D".'],
            )
        count = int(match["count"] or 1)
        days_in_unit = _DAYS_IN.get(match["unit"], 0)
        months_in_unit = _MONTHS_IN.get(match["unit"], 0)
        zone = "UTC" if tz is None else times.time_zone(tz)
        return cls(
            days=count * days_in_unit,
            months=count * months_in_unit,
            is_weekly=days_in_unit == 7,
            zone=None if zone == "UTC" else zone,
        )

    @property
    def longest_seconds(self) -> int:
        """A length that no period exceeds."""
        days = self.days + 31 * self.months
        return days * SECONDS_PER_DAY + _CLOCK_CHANGE

    def edges(self, first: np.datetime64, last: np.datetime64) -> Times:
        """Return the boundaries, in UTC, of the periods from that of `first` to that of `last`.

        There is one more boundary than there are periods.
        """
        # Count in whole local months or days, so that their uneven lengths do not matter.
        unit = "M8[M]" if self.months else "M8[D]"
        length = self.months or self.days
        start, end = to_local(np.array([first, last], "M8[s]"), self.zone).astype(unit)
        if self.is_weekly:
            start -= (start - _A_MONDAY).astype(int) % 7
        elif self.months:
            # numpy counts months from a January. So quarters begin in January, April and so on,
            # and any number of whole years begins in the January of the first year.
            start -= start.astype(int) % np.gcd(length, 12)
        period_count = (end - start).astype(int) // length + 1
        local_edges = start + length * np.arange(period_count + 1)
        return to_utc(local_edges.astype("M8[s]"), self.zone)
