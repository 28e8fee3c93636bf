"""A file's time stamps in UTC, exact to the second: from its time axis, TAITIME or name."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from xr_geos.common.arrays import Array, Times
from xr_geos.common.dates import TAI_EPOCH, tai_to_utc
from xr_geos.conventions.history import combines_times, granule_positions
from xr_geos.conventions.identity import Identity
from xr_geos.conventions.space import coordinate_variable
from xr_geos.conventions.values import decoded_values
from xr_geos.errors import Advice, BadFileError, Option
from xr_geos.formats.raw import RawFile
from xr_geos.products import registry
from xr_geos.products.calendar import granule_stamps

#: Dates outside these cannot be nanosecond datetimes, and no GEOS file has them.
EARLIEST = np.datetime64("1700-01-01", "s")
LATEST = np.datetime64("2250-01-01", "s")

#: The seconds in each unit, spelled without a final "s". So "" is the unit "s" itself.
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
# NaT, as the integer that numpy and xarray store for it.
_NAT = np.iinfo(np.int64).min
_UNIX_JULIAN_DAY = 2440588

#: Marks a TAITIME that we have decoded, so that a saved copy does not lose its leap seconds twice.
TIME_SCALE_ATTR = "geos_time_scale"
_NETCDF_DEFAULT_INT_FILL = -2147483647


@dataclass(frozen=True)
class TimeUnits:
    """CF's units of time, such as "minutes since 2020-01-01"."""

    seconds_per_unit: float
    #: In seconds from 1970.
    epoch: float

    def decode(self, values: Array) -> Times | None:
        """Convert counts to times, to the second. Return None if any is not a modern date."""
        seconds = np.asarray(values, "f8") * self.seconds_per_unit + self.epoch
        if not ((seconds >= EARLIEST.astype("i8")) & (seconds <= LATEST.astype("i8"))).all():
            return None
        # The GrADS server counts days from the year 1 and prints few digits; its steps are
        # whole minutes.
        is_from_grads = self.epoch < EARLIEST.astype("i8") and self.seconds_per_unit > 1
        step = 60 if is_from_grads else 1
        return np.asarray(np.rint(seconds / step) * step).astype("i8").astype("M8[s]")

    def decode_with_gaps(self, values: Array) -> Times | None:
        """Decode counts among which there may be NaN, or what xarray writes for NaT."""
        is_known = ~np.isnan(values) & (values != _NAT)
        known = self.decode(values[is_known])
        if known is None:
            return None
        times = np.full(values.shape, "NaT", "M8[s]")
        times[is_known] = known
        return times

    def encode(self, times: Times) -> Array:
        counts = (times.astype("i8") - self.epoch) / self.seconds_per_unit
        return np.where(np.isnat(times), np.nan, counts)


def read_time_units(attrs: dict[str, Any]) -> TimeUnits | None:
    """Read a variable's units of time. Return None unless they count real time from a date."""
    units = str(attrs.get("units", ""))[:200]  # A damaged attribute can be of any length.
    calendar = str(attrs.get("calendar", "standard")).lower()
    return _parse_units(units, calendar)


def exact_encoding(*times: Times) -> tuple[str, list[Array]]:
    """Return units in which all the arrays of `times` are whole numbers, and those numbers.

    The units count from the very first time. The numbers are 64-bit, the one integer type in which
    xarray can write the NaT that a merge leaves.
    """
    epoch = times[0].flat[0] if times[0].size else np.datetime64("1970-01-01", "s")
    since = str(epoch).replace("T", " ")
    seconds = [np.asarray((array - epoch).astype("i8")) for array in times]
    if any((counts[counts != _NAT] % 60).any() for counts in seconds):
        return f"seconds since {since}", seconds
    minutes = [np.where(counts == _NAT, _NAT, counts // 60) for counts in seconds]
    return f"minutes since {since}", minutes


@lru_cache(maxsize=64)
def _parse_units(units: str, calendar: str) -> TimeUnits | None:
    """Parse a text such as "minutes since 2020-01-01 00:30:00"."""
    match = _UNITS.fullmatch(" ".join(units.lower().split()))
    if not match or calendar not in _REAL_CALENDARS:
        return None
    seconds_per_unit = _SECONDS.get(match["unit"].removesuffix("s"))
    hour = float(match["hour"] or 0)
    minute = float(match["minute"] or 0)
    second = float(match["second"] or 0)
    if seconds_per_unit is None or hour > 24 or minute > 59 or second > 60:
        return None
    try:
        days = _days_from_1970(int(match["year"]), int(match["month"]), int(match["day"]), calendar)
    except ValueError:
        return None

    utc_offset = int(match["zone_hour"] or 0) * 3600 + int(match["zone_minute"] or 0) * 60
    if match["sign"] == "-":
        utc_offset = -utc_offset
    epoch = days * 86400 + hour * 3600 + minute * 60 + second - utc_offset
    return TimeUnits(seconds_per_unit, epoch)


def _days_from_1970(year: int, month: int, day: int, calendar: str) -> int:
    if year > 1582:
        return int(np.datetime64(f"{year}-{month:02}-{day:02}").astype("i8"))
    if year == 0:
        raise ValueError("there is no year zero")
    import cftime  # The standard calendar is Julian back there: two days off at the year 1.

    return int(cftime.datetime(year, month, day, calendar=calendar).toordinal()) - _UNIX_JULIAN_DAY


_TAI_UNITS = TimeUnits(1.0, float(TAI_EPOCH.astype("i8")))


def read_stamps(raw: RawFile, name: str | None) -> Times | None:
    """Read the time coordinate `name`. Return None if it is absent, or is not in real dates."""
    variable = coordinate_variable(raw, name)
    if not name or variable is None:
        return None
    units = read_time_units(variable.attrs)
    if units is None:
        return None
    values = decoded_values(raw.name, name, variable)
    if (~np.isfinite(values) | (values == _NETCDF_DEFAULT_INT_FILL)).any():
        raise BadFileError(
            f"{raw.name} has time steps that were never written, so it is unfinished or damaged.",
            advice=[
                "Download it again.",
                Advice("Or pass ", Option("decode_times", False), " to look inside."),
            ],
        )
    return units.decode(values)


def find_taitime(raw: RawFile) -> str | None:
    """Return the file's own name for TAITIME, if it has one that can be used."""
    for name, variable in raw.variables.items():
        # The GrADS server spreads it over the grid in single precision, which ruins it as a time.
        if name.lower() == "taitime" and len(variable.dims) < 2 and variable.dtype.kind in "iuf":
            return name
    return None


def read_taitime(raw: RawFile, name: str, stamps: Times | None) -> Times | None:
    """Read TAITIME as UTC. Return None if it was never filled in."""
    variable = raw.variables[name]
    values = decoded_values(raw.name, name, variable)
    units = read_time_units(variable.attrs) or _TAI_UNITS
    counted = units.decode(values)
    if counted is None or variable.attrs.get(TIME_SCALE_ATTR) == "UTC":
        return counted
    elapsed = _TAI_UNITS.encode(counted)
    # Some writers leave it all zero. That is a real time only if `time` says so too.
    is_all_zero = elapsed.size and not elapsed.any()
    is_really_at_epoch = stamps is not None and (stamps == TAI_EPOCH).all()
    if is_all_zero and not is_really_at_epoch:
        return None
    return tai_to_utc(elapsed)


def recover_stamps(raw: RawFile, dim: str, identity: Identity) -> Times | None:
    """Work out the stamps of a subset that came without them, from its granule's name."""
    collection = identity.collection
    if not collection or combines_times(raw):
        return None
    start = identity.names[0].start if identity.names else None
    all_stamps = granule_stamps(collection, start)
    if all_stamps is None or not EARLIEST <= all_stamps[0] <= LATEST:
        return None
    positions = granule_positions(raw, dim, len(all_stamps))
    return None if positions is None else all_stamps[positions]


def forecast_start(raw: RawFile, identity: Identity, stamps: Times) -> np.datetime64 | None:
    """Return when the forecast began, or None if the file is not known to be of one run."""
    variable = raw.variables.get("forecast_reference_time")
    if variable and not variable.dims:
        stored = read_stamps(raw, "forecast_reference_time")
        return None if stored is None else np.datetime64(stored.flat[0])
    for product in registry.products():
        if served := product.read_grads_address(raw.name):
            return served.init
    # A merged file keeps its first input's name, so a name counts only for its own single step.
    for name in identity.names:
        if name.init is not None and stamps.size == 1 and stamps.flat[0] == name.start:
            return name.init
    return None
