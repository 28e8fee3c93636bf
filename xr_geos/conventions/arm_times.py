"""The times of ARM's files, which give a `base_time` and each step's `time_offset` from it."""

from dataclasses import replace

import numpy as np

from xr_geos.common.arrays import Times
from xr_geos.conventions.times import TimeUnits, read_time_units
from xr_geos.conventions.values import decoded_values
from xr_geos.errors import Advice, Option, warn
from xr_geos.formats.raw import RawFile, RawVariable

#: They say when, so they are coordinates.
ARM_TIME_NAMES = ("base_time", "time_offset")

_UNIX_SECONDS = TimeUnits(1.0, 0.0)
_UNIT_NAMES = {1: "seconds", 60: "minutes", 3600: "hours", 86400: "days"}


def reconcile_arm_times(raw: RawFile) -> RawFile:
    """Give `base_time` and `time_offset` units that xarray reads rightly.

    If the file has no `time`, the offsets become it. A file that lacks them is left as it is.
    """
    base = raw.variables.get("base_time")
    offset = raw.variables.get("time_offset")
    if not base or not offset or base.dims or len(offset.dims) != 1:
        return raw
    if base.dtype.kind not in "iuf" or offset.dtype.kind not in "iuf":
        return raw
    base_units = read_time_units(base.attrs) or _UNIX_SECONDS
    base_time = base_units.decode(decoded_values(raw.name, "base_time", base))
    if base_time is None:
        return raw
    candidates = _possible_units(offset, base_time)
    if not candidates:
        return raw

    offset = _with_units(offset, _choose_units(raw, candidates, base_time))
    mended = {"base_time": _with_units(base, base_units), "time_offset": offset}
    if "time" not in raw.variables and offset.dims == ("time",):
        mended["time"] = offset
    return replace(raw, variables=raw.variables | mended)


def _possible_units(offset: RawVariable, base_time: Times) -> list[TimeUnits]:
    """Return the units that `time_offset` may be in, with those that it states first.

    Its units may name a date too. That is `base_time`, until some tool rewrites one of them.
    """
    base_epoch = float(base_time.astype("i8"))
    stated = read_time_units(offset.attrs)
    if stated is None:
        is_in_seconds = str(offset.attrs.get("units", "s")).lower().startswith("s")
        return [TimeUnits(1.0, base_epoch)] if is_in_seconds else []
    if stated.epoch == base_epoch:
        return [stated]
    return [stated, replace(stated, epoch=base_epoch)]


def _choose_units(raw: RawFile, candidates: list[TimeUnits], base_time: Times) -> TimeUnits:
    """Choose the units in which `time_offset` agrees with `time`, or else the first.

    Warn if the file contradicts itself.
    """
    offset = raw.variables["time_offset"]
    counts = decoded_values(raw.name, "time_offset", offset)
    stamps = _stamps_along(raw, offset.dims)
    for units in candidates:
        if _agree(units.decode(counts), stamps):
            return units
    if stamps is not None or len(candidates) > 1:
        kept = "The units of time_offset are used" if stamps is None else "time is used"
        warn(
            f"{raw.name}: its times do not all agree with base_time ({base_time}) plus "
            f"time_offset. {kept}.",
            advice=[Advice("Pass ", Option("decode_times", False), " to see what is stored.")],
        )
    return candidates[0]


def _stamps_along(raw: RawFile, dims: tuple[str, ...]) -> Times | None:
    """Return the file's `time`, if it lies along `dims` and can be decoded."""
    time = raw.variables.get("time")
    if time is None or time.dims != dims:
        return None
    units = read_time_units(time.attrs)
    return units.decode(decoded_values(raw.name, "time", time)) if units else None


def _agree(first: Times | None, second: Times | None) -> bool:
    """Return whether both are known, and are the same to within a minute."""
    if first is None or second is None:
        return False
    return bool((np.abs(first - second) <= np.timedelta64(60, "s")).all())


def _with_units(variable: RawVariable, units: TimeUnits) -> RawVariable:
    """Write `units` in a plain spelling, if they are whole seconds, minutes, hours or days."""
    # xarray takes the zone in ARM's "2000-03-01 15:00:00 0:00" for the time of day.
    if units.seconds_per_unit not in _UNIT_NAMES or not units.epoch.is_integer():
        return variable
    epoch = str(np.datetime64(int(units.epoch), "s")).replace("T", " ")
    text = f"{_UNIT_NAMES[int(units.seconds_per_unit)]} since {epoch}"
    return replace(variable, attrs=variable.attrs | {"units": text})
