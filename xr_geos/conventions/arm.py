"""ARM's way of telling time: `base_time`, and a `time_offset` from it, mostly beside `time`."""

import warnings
from dataclasses import replace

import numpy as np

from xr_geos.conventions.missing import decoded_values
from xr_geos.conventions.time_units import TimeUnits, read_time_units
from xr_geos.errors import GeosWarning
from xr_geos.formats.raw import RawFile, RawVariable
from xr_geos.products.calendar import Times

#: They say when, so they are coordinates.
ARM_TIME_NAMES = ("base_time", "time_offset")

_UNIX_SECONDS = TimeUnits(1.0, 0.0)
_UNIT_NAMES = {1: "seconds", 60: "minutes", 3600: "hours", 86400: "days"}


def reconcile_arm_times(raw: RawFile) -> RawFile:
    """Give both units that xarray reads rightly, and let them stand in for a missing `time`."""
    base, offset = (raw.variables.get(name) for name in ARM_TIME_NAMES)
    if not base or not offset or base.dims or len(offset.dims) != 1:
        return raw
    if base.dtype.kind not in "iuf" or offset.dtype.kind not in "iuf":
        return raw
    base_units, stated = read_time_units(base.attrs) or _UNIX_SECONDS, read_time_units(offset.attrs)
    began = base_units.decode(decoded_values(raw.name, "base_time", base))
    is_in_seconds = str(offset.attrs.get("units", "s")).lower().startswith("s")
    if began is None or not (stated or is_in_seconds):
        return raw

    # The offset's units name a date too. It is base_time, until some tool rewrites one of them.
    from_base = replace(stated or _UNIX_SECONDS, epoch=float(began.astype("i8")))
    counts = decoded_values(raw.name, "time_offset", offset)
    readings = {units: units.decode(counts) for units in (stated or from_base, from_base)}
    time = raw.variables.get("time")
    time_units = time and time.dims == offset.dims and read_time_units(time.attrs)
    stamps = None
    if time and time_units:
        stamps = time_units.decode(decoded_values(raw.name, "time", time))
    agreeing = [units for units, reading in readings.items() if _agree(reading, stamps)]
    if not agreeing and (stamps is not None or len(readings) > 1):
        kept = "The units of time_offset are used" if stamps is None else "time is used"
        warnings.warn(
            f"{raw.name}: its times do not all agree with base_time ({began}) plus time_offset. "
            f"{kept}; pass decode_times=False to see what is stored.",
            GeosWarning,
            stacklevel=2,
        )
    offset = _counted_in(offset, agreeing[0] if agreeing else stated or from_base)
    mended = {"base_time": _counted_in(base, base_units), "time_offset": offset}
    if time is None and offset.dims == ("time",):
        mended["time"] = offset
    return replace(raw, variables=raw.variables | mended)


def _agree(first: Times | None, second: Times | None) -> bool:
    if first is None or second is None:
        return False
    return bool((np.abs(first - second) <= np.timedelta64(60, "s")).all())


def _counted_in(variable: RawVariable, units: TimeUnits) -> RawVariable:
    # xarray takes the zone in ARM's "2000-03-01 15:00:00 0:00" for the time of day.
    if units.seconds_per_unit not in _UNIT_NAMES or not units.epoch.is_integer():
        return variable
    epoch = str(np.datetime64(int(units.epoch), "s")).replace("T", " ")
    text = f"{_UNIT_NAMES[int(units.seconds_per_unit)]} since {epoch}"
    return replace(variable, attrs=variable.attrs | {"units": text})
