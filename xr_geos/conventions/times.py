"""A file's time stamps in UTC, exact to the second: from its time axis, TAITIME or name."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from xr_geos.common.arrays import Array, Times
from xr_geos.common.dates import TAI_EPOCH, tai_to_utc
from xr_geos.conventions.identity import Identity, combines_times, granule_positions, history_text
from xr_geos.conventions.space import coordinate_variable
from xr_geos.conventions.values import decoded_values
from xr_geos.errors import BadFileError
from xr_geos.formats.raw import RawFile
from xr_geos.products import registry
from xr_geos.products.calendar import granule_stamps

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

#: Marks a TAITIME that we have decoded, so that a saved copy does not lose its leap seconds twice.
TIME_SCALE_ATTR = "geos_time_scale"
_NETCDF_DEFAULT_INT_FILL = -2147483647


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


_TAI_UNITS = TimeUnits(1.0, float(TAI_EPOCH.astype("i8")))


def read_stamps(raw: RawFile, name: str | None) -> Times | None:
    """The values of the time coordinate; None if it is absent or counts in some other way."""
    variable = coordinate_variable(raw, name)
    units = variable and read_time_units(variable.attrs)
    if not name or not variable or not units:
        return None
    values = decoded_values(raw.name, name, variable)
    if (~np.isfinite(values) | (values == _NETCDF_DEFAULT_INT_FILL)).any():
        raise BadFileError(
            f"{raw.name} has time steps that were never written, so it is unfinished or damaged. "
            "Download it again, or pass decode_times=False to look inside."
        )
    return units.decode(values)


def find_taitime(raw: RawFile) -> str | None:
    # The GrADS server spreads it over the grid in single precision, where it is no longer a time.
    return next(
        (
            name
            for name, variable in raw.variables.items()
            if name.lower() == "taitime" and len(variable.dims) < 2 and variable.dtype.kind in "iuf"
        ),
        None,
    )


def read_taitime(raw: RawFile, name: str, stamps: Times | None) -> Times | None:
    """TAITIME in UTC, or None where it was never filled in."""
    variable = raw.variables[name]
    values = decoded_values(raw.name, name, variable)
    units = read_time_units(variable.attrs) or _TAI_UNITS
    counted = units.decode(values)
    if counted is None or variable.attrs.get(TIME_SCALE_ATTR) == "UTC":
        return counted
    elapsed = _TAI_UNITS.encode(counted)
    is_epoch = stamps is not None and bool((stamps == TAI_EPOCH).all())
    if elapsed.size and not elapsed.any() and not is_epoch:
        return None
    return tai_to_utc(elapsed)


def recover_stamps(raw: RawFile, dim: str, identity: Identity) -> Times | None:
    """The stamps of a subset that came without them, from its granule's name."""
    collection = identity.collection
    if not collection or combines_times(history_text(raw)):
        return None
    start = next((name.start for name in identity.names), None)
    whole = granule_stamps(collection, start)
    if whole is None or not EARLIEST <= whole[0] <= LATEST:
        return None
    positions = granule_positions(raw, dim, len(whole))
    return None if positions is None else whole[positions]


def forecast_start(raw: RawFile, identity: Identity, stamps: Times) -> np.datetime64 | None:
    """When the forecast began. A merged file names only its first input's run, so it has none."""
    variable = raw.variables.get("forecast_reference_time")
    if variable and not variable.dims:
        stored = read_stamps(raw, "forecast_reference_time")
        return None if stored is None else np.datetime64(stored.flat[0])
    for product in registry.products():
        if served := product.read_grads_address(raw.name):
            return served.init
    for name in identity.names:
        if name.init is not None and stamps.size == 1 and stamps.flat[0] == name.start:
            return name.init
    return None
