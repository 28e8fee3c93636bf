"""What a time stamp stands for: an instant, or the interval of an average.

Two things can say so: a `time_bnds` coordinate, and attributes of `time`. xarray keeps both through
operations that make them false, such as a shift to local time or a daily mean. So each is a claim,
which counts only while it fits the stamps.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from xr_geos.common.arrays import Times
from xr_geos.common.dates import floor_to, next_month

INTERVAL_ATTR = "geos_interval"
_OFFSET_ATTR, _STEP_ATTR = "geos_stamp_offset", "geos_step"
_ZONE_ATTR, _OVER_ATTR = "geos_time_zone", "geos_averaged_over"
CLAIM_ATTRS = (INTERVAL_ATTR, _OFFSET_ATTR, _STEP_ATTR, _ZONE_ATTR, _OVER_ATTR)
#: For steps that are averages, or may be, over intervals that nothing shows.
UNKNOWN = {INTERVAL_ATTR: "unknown"}
#: The coordinates that stand in for `time_bnds` where no rule gives the intervals.
SIDES = ("time_start", "time_end")

_MOVED = "its times have been changed since they were read"
_COMBINED = "its steps look like means of several of those that were read"
_HOUR, _DAY = 3600, 86400
_FURTHEST_ZONE = 14 * _HOUR
_DURATION = re.compile(r"P(?:(\d{1,4})M|(\d{1,5})D|T(\d{1,9})([HMS]))", re.ASCII)
_SECONDS = {"H": _HOUR, "M": 60, "S": 1}


@dataclass(frozen=True)
class Claim:
    """The rule that gives each stamp its interval. With no months or seconds, they are instants."""

    months: int = 0
    seconds: int = 0
    #: Seconds from an interval's start to its stamp.
    offset: int = 0
    #: For instants, the seconds between them as they were published.
    step: int = 0
    #: The zone whose days and months these are, if not UTC.
    zone: str | None = None
    #: Whether each step is that time of day over a whole month.
    is_diurnal: bool = False

    @classmethod
    def read(cls, attrs: Mapping[Any, Any]) -> "Claim | None":
        if not (match := _DURATION.fullmatch(str(attrs.get(INTERVAL_ATTR, "")))):
            return None
        months, days, count = (int(number or 0) for number in match.groups()[:3])
        try:
            offset, step = (int(attrs.get(key, 0)) for key in (_OFFSET_ATTR, _STEP_ATTR))
        except (TypeError, ValueError):
            return None
        seconds = days * _DAY + count * _SECONDS.get(match[4], 0)
        return cls(months, seconds, offset, step, attrs.get(_ZONE_ATTR), _OVER_ATTR in attrs)

    @classmethod
    def of(
        cls, stamps: Times, bounds: Times, is_diurnal: bool, zone: str | None = None
    ) -> "Claim | None":
        """The rule that gives just these bounds, if there is one."""
        is_known = ~np.isnat(bounds).any(axis=-1)
        stamps, bounds = stamps[is_known].astype("M8[s]"), bounds[is_known].astype("M8[s]")
        if not stamps.size:
            return None
        stamp, start, end = to_local(np.append(stamps[0], bounds[0]), zone)
        offset, seconds = int(_count(stamp - start)), int(_count(end - start))
        if zone:  # A day or a month, whatever the clocks did at its ends.
            offset, seconds = 0, round(seconds / _DAY) * _DAY
        months = int((end.astype("M8[M]") - start.astype("M8[M]")).astype("i8"))
        candidates = [cls(months, 0, offset, zone=zone), cls(0, seconds, offset, zone=zone)]
        if is_diurnal:
            candidates = [cls(0, seconds % _DAY, offset % _DAY, is_diurnal=True)]
        return next((c for c in candidates if _same(c.bounds(stamps), bounds)), None)

    @property
    def attrs(self) -> dict[str, Any]:
        """`geos_interval` is an ISO 8601 duration. The offset and the step are in seconds."""
        unit = next(unit for unit, size in _SECONDS.items() if not self.seconds % size)
        duration = f"PT{self.seconds // _SECONDS[unit]}{unit}" if self.seconds else "PT0S"
        if self.months or (self.seconds and not self.seconds % _DAY):
            duration = f"P{self.months}M" if self.months else f"P{self.seconds // _DAY}D"
        over = self.is_diurnal and "month"
        values = duration, self.offset, self.step, self.zone, over
        return {key: value for key, value in zip(CLAIM_ATTRS, values, strict=True) if value}

    @property
    def is_instant(self) -> bool:
        return not (self.months or self.seconds or self.is_diurnal)

    @property
    def spacing(self) -> int:
        """The most seconds from one step to the next."""
        return self.months * 31 * _DAY or self.seconds or self.step

    def bounds(self, stamps: Times) -> Times | None:
        """Each stamp's start and end, along a last axis. None if the stamps have left the rule.

        Stamps that have all moved by whole hours are taken to be on another clock.
        """
        local = to_local(stamps.astype("M8[s]"), self.zone)
        if self.zone and _same(to_utc(floor_to(local, "D"), self.zone), stamps):
            local = floor_to(local, "D")  # Where the clocks skip midnight, a day starts at one.
        starts = local - np.timedelta64(self.offset, "s")
        if self.months:
            lattice = floor_to(starts + np.timedelta64(15, "D"), "M")
        else:
            grain = (
                _DAY if self.seconds and not self.seconds % _DAY else np.gcd(self.seconds, _HOUR)
            )
            lattice = ((starts.astype("i8") + grain // 2) // grain * grain).astype("M8[s]")
        moves = np.unique(_count(starts - lattice)[~np.isnat(stamps)])
        moved = int(moves[0]) if moves.size else 0
        if self.spacing >= _DAY and moved == -self.offset:
            starts, moved = local, 0  # Stamped anew with the start of the day or month.
        if moves.size > 1 or moved % _HOUR or abs(moved) > _FURTHEST_ZONE:
            return None
        ends = starts + np.timedelta64(self.seconds, "s")
        if self.months:
            following = lattice.astype("M8[M]") + np.timedelta64(self.months, "M")
            ends = following.astype("M8[s]") + np.timedelta64(moved, "s")
        if self.is_diurnal:
            day, last_day = floor_to(local, "D"), next_month(local) - np.timedelta64(1, "D")
            starts, ends = floor_to(local, "M") + (starts - day), last_day + (ends - day)
        return to_utc(np.stack([starts, ends], axis=-1), self.zone)


@dataclass(frozen=True)
class Meaning:
    """What a dataset's stamps stand for, as far as that can be told."""

    #: Each step's start and end, along a last axis. None for instants, and where in doubt.
    spans: Times | None = None
    #: Why the intervals are not known; empty if they are.
    doubt: str = ""
    #: What the stamps are worth then. "points" serve as instants. "centres" are the middles of
    #: intervals of unknown length, and "moved" may be. "labels" could be anywhere in theirs.
    stamps: Literal["points", "centres", "moved", "labels"] = "points"


def meaning_of(
    stamps: Times, bounds: Times | None, claim: Claim | None, *, is_computed: bool = False
) -> Meaning:
    """`is_computed` says that an operation made the stamps, and did not just select them."""
    if bounds is not None and _same(bounds[..., 0], bounds[..., 1]):
        if not np.isnat(bounds).all():
            return Meaning()
        bounds = None
    spans = None
    if bounds is not None and claim and not claim.is_instant:
        spans = _kept_bounds(stamps, bounds, claim)
    if bounds is not None and spans is None and _hold(bounds, stamps, must_touch=claim is not None):
        return Meaning(bounds)
    if claim is None:
        return Meaning() if bounds is None else Meaning(None, _MOVED, "moved")
    if spans is None and not claim.is_instant:
        spans = claim.bounds(stamps)
    if claim.is_diurnal:
        return Meaning(spans, _MOVED * (spans is None))

    known = np.unique(stamps[~np.isnat(stamps)])
    gaps = _count(np.diff(known))
    is_centred = not claim.months and claim.offset * 2 == claim.seconds
    if gaps.size and claim.spacing and gaps.min() > 1.5 * claim.spacing:
        # Fewer steps than there were: chosen ones, or means of several.
        block = min(int(gaps.min()), _DAY)
        into_block = _count(known - floor_to(known, "D")) % block
        if is_centred and not claim.is_instant and (2 * into_block == block).all():
            return Meaning(None, _COMBINED, "centres")
        is_resampled = is_computed and bounds is None and not into_block.any()
        if is_resampled or (spans is None and not claim.is_instant):
            return Meaning(None, _COMBINED, "labels")
    if spans is not None or claim.is_instant:
        return Meaning(spans)
    if not is_centred:
        return Meaning(None, _MOVED, "labels")
    is_interpolated = gaps.size and (gaps % claim.spacing).any()
    return Meaning(None, _MOVED, "points" if is_interpolated else "moved")


def _kept_bounds(stamps: Times, bounds: Times, claim: Claim) -> Times | None:
    """Bounds that are as they were read, moved with the stamps if those are on another clock."""
    if claim.is_diurnal:
        return bounds
    start, end = bounds[..., 0], bounds[..., 1]
    as_read = start + np.timedelta64(claim.offset, "s")
    if not _same(claim.bounds(as_read), bounds):
        return None
    moves = np.unique(_count(stamps - as_read)[~np.isnat(start)])
    is_restamped = any(
        _same(stamps[~np.isnat(start)], place[~np.isnat(start)])
        for place in (start, end, start + (end - start) // 2)
    )
    if moves.size == 1 and abs(moves[0]) <= _FURTHEST_ZONE and not is_restamped:
        return np.asarray(bounds + np.timedelta64(int(moves[0]), "s"))
    return None if ((stamps < start) | (stamps > end)).any() else bounds


def _hold(bounds: Times, stamps: Times, *, must_touch: bool) -> bool:
    """Whether each interval holds its stamp. Averaging bounds, as `coarsen` does, parts them."""
    start, end = bounds.reshape(-1, 2)[np.argsort(stamps, None)].T
    is_parted = len(start) > 1 and not (start[1:] <= end[:-1]).any()
    is_outside = ((stamps < bounds[..., 0]) | (stamps > bounds[..., 1])).any()
    return not is_outside and not (must_touch and is_parted)


def _same(first: Times | None, second: Times) -> bool:
    return first is not None and np.array_equal(first, second, equal_nan=True)


def _count(durations: Any) -> Any:
    return np.asarray(durations).astype("m8[s]").astype("i8")


def to_local(times: Times, zone: str | None) -> Times:
    if zone is None:
        return times
    index = pd.DatetimeIndex(times.ravel(), tz="UTC").tz_convert(zone).tz_localize(None)
    return np.asarray(index, "M8[s]").reshape(times.shape)


def to_utc(times: Times, zone: str | None) -> Times:
    """Where clocks change at midnight, a day starts at the first moment that belongs to it."""
    if zone is None:
        return times
    earliest = np.ones(times.size, bool)
    index = pd.DatetimeIndex(times.ravel()).tz_localize(zone, earliest, "shift_forward")
    return np.asarray(index.tz_convert(None), "M8[s]").reshape(times.shape)
