"""CF time units, read and written to the second."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from xr_geos.formats.raw import Array
from xr_geos.products.calendar import Times

#: Dates outside these cannot be nanosecond datetimes, and no GEOS file has them.
EARLIEST, LATEST = np.datetime64("1700-01-01", "s"), np.datetime64("2250-01-01", "s")

_SECONDS = {
    **dict.fromkeys(("day", "d"), 86400.0),
    **dict.fromkeys(("hour", "hr", "h"), 3600.0),
    **dict.fromkeys(("minute", "min"), 60.0),
    **dict.fromkeys(("second", "sec", ""), 1.0),
    "millisecond": 1e-3,
    "microsecond": 1e-6,
    "nanosecond": 1e-9,
}
_UNITS = re.compile(
    r"(?P<unit>[a-z]+) since (?P<year>\d{1,4})-(?P<month>\d\d?)-(?P<day>\d\d?)"
    r"(?:[ t](?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r"(?: ?(?:z|utc|gmt)|(?: ?(?P<sign>[+-])| )(?P<zone_hour>\d\d?)(?::?(?P<zone_minute>\d\d))?)?",
    re.ASCII,
)
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_NAT = np.iinfo(np.int64).min
_UNIX_JULIAN_DAY = 2440588


@dataclass(frozen=True)
class TimeUnits:
    seconds_per_unit: float
    #: In seconds from 1970.
    epoch: float

    def decode(self, values: Array) -> Times | None:
        """The times to the second, or None if any is not a date of the modern era."""
        seconds = np.asarray(values, "f8") * self.seconds_per_unit + self.epoch
        if not ((seconds >= EARLIEST.astype("i8")) & (seconds <= LATEST.astype("i8"))).all():
            return None
        # The GrADS server counts days from the year 1 and prints few digits; its steps are
        # whole minutes.
        step = 60 if self.epoch < EARLIEST.astype("i8") and self.seconds_per_unit > 1 else 1
        return np.asarray(np.rint(seconds / step) * step).astype("i8").astype("M8[s]")

    def decode_with_gaps(self, values: Array) -> Times | None:
        """As `decode`, but what xarray wrote for NaT is NaT again."""
        is_known = ~np.isnan(values) & (values != _NAT)
        known, times = self.decode(values[is_known]), np.full(values.shape, "NaT", "M8[s]")
        if known is None:
            return None
        times[is_known] = known
        return times

    def encode(self, times: Times) -> Array:
        counts = (times.astype("i8") - self.epoch) / self.seconds_per_unit
        return np.where(np.isnat(times), np.nan, counts)


def read_time_units(attrs: dict[str, Any]) -> TimeUnits | None:
    """None unless the units count real time from a date."""
    return _parse(str(attrs.get("units", ""))[:200], str(attrs.get("calendar", "standard")).lower())


def exact_encoding(*times: Times) -> tuple[str, list[Array]]:
    """Units, counted from the first time, in which all of `times` are whole numbers.

    They are 64-bit, the one integer type in which xarray can write the NaT that a merge leaves.
    """
    epoch = times[0].flat[0] if times[0].size else np.datetime64("1970-01-01", "s")
    offsets = [np.asarray((part - epoch).astype("i8")) for part in times]
    since = str(epoch).replace("T", " ")
    if any((part[part != _NAT] % 60).any() for part in offsets):
        return f"seconds since {since}", offsets
    return f"minutes since {since}", [np.where(part == _NAT, _NAT, part // 60) for part in offsets]


@lru_cache(maxsize=64)
def _parse(units: str, calendar: str) -> TimeUnits | None:
    match = _UNITS.fullmatch(" ".join(units.lower().split()))
    if not match or calendar not in _REAL_CALENDARS:
        return None
    scale = _SECONDS.get(match["unit"].removesuffix("s"))
    date = int(match["year"]), int(match["month"]), int(match["day"])
    try:
        days = _days_from_1970(*date, calendar)
    except ValueError:
        return None
    hour, minute, second, zone_hour, zone_minute = (
        float(match[part] or 0) for part in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    if scale is None or hour > 24 or minute > 59 or second > 60:
        return None
    zone = (zone_hour * 60 + zone_minute) * (-60 if match["sign"] == "-" else 60)
    return TimeUnits(scale, days * 86400 + hour * 3600 + minute * 60 + second - zone)


def _days_from_1970(year: int, month: int, day: int, calendar: str) -> int:
    if year > 1582:
        return int(np.datetime64(f"{year}-{month:02}-{day:02}").astype("i8"))
    if year == 0:
        raise ValueError("there is no year zero")
    import cftime  # The standard calendar is Julian back there: two days off at the year 1.

    return int(cftime.datetime(year, month, day, calendar=calendar).toordinal()) - _UNIX_JULIAN_DAY
