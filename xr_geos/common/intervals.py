"""What a time stamp stands for: an instant, or the interval of an average.

Two things can say so: a `time_bnds` coordinate, and attributes of `time`. xarray keeps both through
operations that make them false, such as a shift to local time or a daily mean. So each is believed
only while it fits the stamps.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from xr_geos.common.arrays import Times
from xr_geos.common.dates import floor_to, next_month

INTERVAL_ATTR = "geos_interval"
_OFFSET_ATTR = "geos_stamp_offset"
_STEP_ATTR = "geos_step"
_ZONE_ATTR = "geos_time_zone"
_OVER_ATTR = "geos_averaged_over"
_DOUBT_ATTR = "geos_interval_doubt"
_STAMP_KIND_ATTR = "geos_stamp_kind"
#: The attributes of `time` that save an `IntervalRule`, or the reason why there is none.
INTERVAL_RULE_ATTRS = (
    INTERVAL_ATTR,
    _OFFSET_ATTR,
    _STEP_ATTR,
    _ZONE_ATTR,
    _OVER_ATTR,
    _DOUBT_ATTR,
    _STAMP_KIND_ATTR,
)
#: For steps that are averages, or may be, over intervals that nothing shows.
UNKNOWN_INTERVAL_ATTRS = {INTERVAL_ATTR: "unknown"}
#: The coordinates that stand in for `time_bnds` where no rule gives the intervals.
START_AND_END_NAMES = ("time_start", "time_end")
#: The attribute of a field that names the arithmetic which another program did to its values.
ALTERED_ATTR = "geos_altered_by"
#: In a field's encoding: its collection has time steps, but its file had no time axis.
NO_TIME_AXIS = "geos_no_time_axis"
#: In `cell_methods`: a mean of monthly values that ignores the lengths of the months.
EQUAL_MONTHS = "(months weighted equally)"

_NOT_SHOWN = "its file does not show what its steps were averaged over"
_MOVED = "its times have been changed since they were read"
_COMBINED = "its steps look like means of several of those that were read"
_HOUR = 3600
_DAY = 86400
#: No time zone is further from UTC, so a larger shift is no change of clock.
_FURTHEST_ZONE = 14 * _HOUR
_DURATION = re.compile(
    r"P(?:(?P<months>\d{1,4})M|(?P<days>\d{1,5})D|T(?P<count>\d{1,9})(?P<unit>[HMS]))", re.ASCII
)
_SECONDS = {"H": _HOUR, "M": 60, "S": 1}

StampKind = Literal["points", "centres", "moved", "labels"]


@dataclass(frozen=True)
class IntervalRule:
    """The rule that gives each stamp its interval. With no months or seconds, they are instants."""

    months: int = 0
    seconds: int = 0
    #: Seconds from an interval's start to its stamp.
    offset: int = 0
    #: For instants, the seconds between them as they were published. For averages that their file
    #: holds only a selection of, the seconds between those.
    step: int = 0
    #: The zone whose hours, days or months these are, if not UTC. Where its clocks change, a
    #: period starts at the first moment that belongs to it, as in `to_utc`.
    zone: str | None = None
    #: Whether each step is that time of day over a whole month.
    is_diurnal: bool = False

    @classmethod
    def from_attrs(cls, attrs: Mapping[Any, Any]) -> "IntervalRule | None":
        """Read the rule from the attributes of `time`. Return None if they hold no valid one."""
        duration = _DURATION.fullmatch(str(attrs.get(INTERVAL_ATTR, "")))
        if duration is None:
            return None
        try:
            offset = int(attrs.get(_OFFSET_ATTR, 0))
            step = int(attrs.get(_STEP_ATTR, 0))
        except (TypeError, ValueError):
            return None
        if duration["unit"]:
            seconds = int(duration["count"]) * _SECONDS[duration["unit"]]
        else:
            seconds = int(duration["days"] or 0) * _DAY
        return cls(
            months=int(duration["months"] or 0),
            seconds=seconds,
            offset=offset,
            step=step,
            zone=attrs.get(_ZONE_ATTR),
            is_diurnal=_OVER_ATTR in attrs,
        )

    @classmethod
    def from_bounds(
        cls, stamps: Times, bounds: Times, is_diurnal: bool, zone: str | None = None
    ) -> "IntervalRule | None":
        """Find the rule that gives these stamps exactly these bounds, if there is one."""
        is_known = ~np.isnat(bounds).any(axis=-1)
        stamps = stamps[is_known].astype("M8[s]")
        bounds = bounds[is_known].astype("M8[s]")
        if not stamps.size:
            return None

        # Guess the rule from the first step, and then try it on all of them.
        stamp, start, end = to_local(np.append(stamps[0], bounds[0]), zone)
        offset = int(_in_seconds(stamp - start))
        seconds = int(_in_seconds(end - start))
        lengths = [seconds]
        if zone:
            # A change of clocks can cut a period's first hour off, so go by the usual length.
            offset = 0
            usual = int(np.median(_in_seconds(np.diff(to_local(bounds, zone)))))
            lengths = [round(usual / _DAY) * _DAY, usual]
        if is_diurnal:
            guesses = [cls(seconds=seconds % _DAY, offset=offset % _DAY, is_diurnal=True)]
        else:
            months = int((end.astype("M8[M]") - start.astype("M8[M]")).astype("i8"))
            guesses = [cls(months=months, offset=offset, zone=zone)]
            guesses += [cls(seconds=length, offset=offset, zone=zone) for length in lengths]
        for guess in guesses:
            if _same(guess.bounds(stamps), bounds):
                return guess
        return None

    @property
    def attrs(self) -> dict[str, Any]:
        """The attributes of `time` that save the rule. The offset and the step are in seconds."""
        attrs = {
            INTERVAL_ATTR: self._iso_duration(),
            _OFFSET_ATTR: self.offset,
            _STEP_ATTR: self.step,
            _ZONE_ATTR: self.zone,
            _OVER_ATTR: "month" if self.is_diurnal else None,
        }
        return {key: value for key, value in attrs.items() if value}

    def _iso_duration(self) -> str:
        """Spell an interval's length as in ISO 8601, in the largest unit that holds it exactly."""
        if self.months:
            return f"P{self.months}M"
        if not self.seconds:
            return "PT0S"
        if self.seconds % _DAY == 0:
            return f"P{self.seconds // _DAY}D"
        unit = next(unit for unit, size in _SECONDS.items() if self.seconds % size == 0)
        return f"PT{self.seconds // _SECONDS[unit]}{unit}"

    @property
    def is_centred(self) -> bool:
        """Whether each stamp is the middle of its interval, as an instant trivially is."""
        return not self.months and self.offset * 2 == self.seconds

    @property
    def is_instant(self) -> bool:
        return not (self.months or self.seconds or self.is_diurnal)

    @property
    def spacing(self) -> int:
        """The most seconds from one step to the next, or 0 if that is not known."""
        if self.months:
            return self.months * 31 * _DAY
        return self.seconds or self.step

    def bounds(self, stamps: Times) -> Times | None:
        """Return each stamp's start and end along a last axis, or None if the rule does not fit.

        Stamps that have all moved by the same whole hours are taken to be on another clock, and
        their intervals move with them.
        """
        local = to_local(stamps.astype("M8[s]"), self.zone)
        if self.zone:
            # Where the clocks skip a period's start, such as midnight, its stamp is an hour later.
            length = self.seconds if 0 < self.seconds < _DAY else _DAY
            on_the_clock = local - (local - floor_to(local, "D")) % np.timedelta64(length, "s")
            if _same(to_utc(on_the_clock, self.zone), stamps):
                local = on_the_clock

        starts = local - np.timedelta64(self.offset, "s")
        usual_starts = self._nearest_usual_starts(starts)
        shifts = np.unique(_in_seconds(starts - usual_starts)[~np.isnat(stamps)])
        shift = int(shifts[0]) if shifts.size else 0
        if self.spacing >= _DAY and shift == -self.offset:
            # The steps have been stamped anew, with the start of their day or month.
            starts = local
            shift = 0
        if shifts.size > 1 or shift % _HOUR or abs(shift) > _FURTHEST_ZONE:
            return None

        if self.months:
            end_months = usual_starts.astype("M8[M]") + np.timedelta64(self.months, "M")
            ends = end_months.astype("M8[s]") + np.timedelta64(shift, "s")
        else:
            ends = starts + np.timedelta64(self.seconds, "s")
        if self.is_diurnal:
            # CF's climatology bounds: from that time on the month's first day to that on its last.
            day = floor_to(local, "D")
            first_day = floor_to(local, "M")
            last_day = next_month(local) - np.timedelta64(1, "D")
            starts = first_day + (starts - day)
            ends = last_day + (ends - day)
        return to_utc(np.stack([starts, ends], axis=-1), self.zone)

    def _nearest_usual_starts(self, starts: Times) -> Times:
        """Round to where such intervals start: on a month, a day, an hour or a part of one."""
        if self.months:
            return floor_to(starts + np.timedelta64(15, "D"), "M")
        is_whole_days = self.seconds and self.seconds % _DAY == 0
        unit = _DAY if is_whole_days else np.gcd(self.seconds, _HOUR)
        rounded: Times = ((starts.astype("i8") + unit // 2) // unit * unit).astype("M8[s]")
        return rounded


@dataclass(frozen=True)
class StepIntervals:
    """What a dataset's stamps stand for, as far as that can be told."""

    #: Each step's start and end, along a last axis. None for instants, and where in doubt.
    spans: Times | None = None
    #: Why the intervals are not known; empty if they are.
    doubt: str = ""
    #: What can still be said of the stamps where the intervals are not known:
    #: "points": they can be used as instants.
    #: "centres": each is the middle of an interval of unknown length.
    #: "moved": each was the middle of its interval, but has been shifted.
    #: "labels": each could be anywhere in its interval.
    stamp_kind: StampKind = "points"

    @classmethod
    def from_doubt_attrs(cls, attrs: Mapping[Any, Any]) -> "StepIntervals | None":
        """Read the doubt that the attributes of `time` record. Return None if there is none."""
        if attrs.get(INTERVAL_ATTR) != UNKNOWN_INTERVAL_ATTRS[INTERVAL_ATTR]:
            return None
        kind = attrs.get(_STAMP_KIND_ATTR, "points")
        if kind not in get_args(StampKind):
            kind = "labels"
        return cls(doubt=str(attrs.get(_DOUBT_ATTR, _NOT_SHOWN)), stamp_kind=kind)

    @property
    def doubt_attrs(self) -> dict[str, Any]:
        """The attributes of `time` that say that the intervals are unknown, and why."""
        return UNKNOWN_INTERVAL_ATTRS | {_DOUBT_ATTR: self.doubt, _STAMP_KIND_ATTR: self.stamp_kind}


def judge_intervals(
    stamps: Times,
    bounds: Times | None,
    rule: IntervalRule | None,
    *,
    is_computed: bool = False,
    has_computed_fields: bool = False,
) -> StepIntervals:
    """Work out what the stamps stand for, from the two things that a dataset can say of them.

    `bounds` are each step's start and end, and `rule` is what gave the steps their intervals when
    they were read. An operation may have outdated either. Bounds are believed first, while they fit
    the stamps, and the rule after them.

    `is_computed` says that an operation such as `resample` made the stamps, and did not just select
    them. `has_computed_fields` says the same of the values, which a shift in time leaves alone.
    """
    if bounds is not None and np.isnat(bounds).all():
        bounds = None
    if bounds is not None and _same(bounds[..., 0], bounds[..., 1]):
        return StepIntervals()  # Intervals of no width are instants.

    if rule is None:
        if bounds is None or contain_stamps(bounds, stamps):
            return StepIntervals(bounds)
        return StepIntervals(doubt=_MOVED, stamp_kind="moved")

    if bounds is None:
        if is_computed and has_computed_fields and _is_lone_label(stamps, rule):
            return _doubt_of_lone_label(rule)
        return _judge_by_gaps(stamps, _spans_by(rule, stamps), rule, may_be_resampled=is_computed)

    spans = _original_bounds(stamps, bounds, rule)
    if spans is None:
        # The rule did not make these bounds, so another tool or the user has set them.
        if contain_stamps(bounds, stamps) and not _look_coarsened(bounds, stamps):
            return StepIntervals(bounds)
        spans = _spans_by(rule, stamps)
    return _judge_by_gaps(stamps, spans, rule, may_be_resampled=False)


def _spans_by(rule: IntervalRule, stamps: Times) -> Times | None:
    """Return the intervals that `rule` gives; None for instants, and if it no longer fits."""
    return None if rule.is_instant else rule.bounds(stamps)


def _doubt_of_lone_label(rule: IntervalRule) -> StepIntervals:
    """Describe one computed step, which may be a mean over any length of time.

    Hourly values that were interpolated to midnight or noon look just the same. So where the steps
    were shorter than a day, the stamp can still serve as the step's middle.
    """
    kind: StampKind = "labels" if rule.spacing >= _DAY else "moved"
    return StepIntervals(doubt=_COMBINED, stamp_kind=kind)


def _is_lone_label(stamps: Times, rule: IntervalRule) -> bool:
    """Return whether there is just one stamp, at midnight or noon as `resample` puts a long step's.

    One step has no gaps to show how long it is. It may be a season that was chosen for a map.
    """
    if stamps.size != 1 or not rule.spacing or rule.is_diurnal:
        return False
    return not _in_seconds(stamps - floor_to(stamps, "D")).item() % (_DAY // 2)


def _judge_by_gaps(
    stamps: Times, spans: Times | None, rule: IntervalRule, *, may_be_resampled: bool
) -> StepIntervals:
    """Accept `spans` unless the gaps between the stamps show that steps were combined.

    For averages, `spans` is None if the stamps no longer fit `rule`.
    """
    if rule.is_diurnal:
        # Its steps are unevenly spaced by nature, so their gaps show nothing.
        return StepIntervals(doubt=_MOVED) if spans is None else StepIntervals(spans)

    ordered = np.sort(stamps[~np.isnat(stamps)])
    gaps = _in_seconds(np.diff(ordered))
    gaps = gaps[gaps > 0]
    fits_rule = spans is not None or rule.is_instant

    gap_as_read = max(rule.spacing, rule.step)
    has_fewer_steps = gaps.size and gap_as_read and gaps.min() > 1.5 * gap_as_read
    if has_fewer_steps:
        # They are chosen steps, or means over blocks of steps. `coarsen` stamps a block at its
        # middle, and `resample` at its start.
        block = min(int(gaps.min()), _DAY)
        into_block = _in_seconds(ordered - floor_to(ordered, "D")) % block
        is_at_middles = (2 * into_block == block).all()
        is_at_starts = not into_block.any()
        if is_at_middles and rule.is_centred and not rule.is_instant:
            return StepIntervals(doubt=_COMBINED, stamp_kind="centres")
        if (is_at_starts and may_be_resampled) or not fits_rule:
            return StepIntervals(doubt=_COMBINED, stamp_kind="labels")

    if fits_rule:
        return StepIntervals(spans)
    if not rule.is_centred:
        return StepIntervals(doubt=_MOVED, stamp_kind="labels")
    is_interpolated = (gaps % rule.spacing).any()
    return StepIntervals(doubt=_MOVED, stamp_kind="points" if is_interpolated else "moved")


def _original_bounds(stamps: Times, bounds: Times, rule: IntervalRule) -> Times | None:
    """Return `bounds` if they are those that the rule gave, and still belong to the stamps.

    If the stamps have been put on another clock, the bounds are moved to it too.
    """
    if rule.is_instant:
        return None
    if rule.is_diurnal:
        return bounds
    start = bounds[..., 0]
    end = bounds[..., 1]
    original_stamps = start + np.timedelta64(rule.offset, "s")
    if not _same(rule.bounds(original_stamps), bounds):
        return None

    # Stamps that were moved to the start, end or middle of their intervals are on the same clock.
    is_known = ~np.isnat(start)
    middle = start + (end - start) // 2
    is_restamped = any(_same(stamps[is_known], place[is_known]) for place in (start, end, middle))
    shifts = np.unique(_in_seconds(stamps - original_stamps)[is_known])
    if shifts.size == 1 and abs(shifts[0]) <= _FURTHEST_ZONE and not is_restamped:
        return np.asarray(bounds + np.timedelta64(int(shifts[0]), "s"))
    return bounds if contain_stamps(bounds, stamps) else None


def contain_stamps(bounds: Times, stamps: Times) -> bool:
    """Return whether no stamp lies outside its own interval."""
    return not ((stamps < bounds[..., 0]) | (stamps > bounds[..., 1])).any()


def overlap(spans: Times) -> bool:
    """Return whether any two different intervals share some time."""
    starts, ends = np.unique(spans.reshape(-1, 2), axis=0).T
    return bool((starts[1:] < ends[:-1]).any())


def time_methods(cell_methods: Any) -> list[str]:
    """Return what `cell_methods` says was done along time, in order, such as ["mean", "sum"]."""
    return re.findall(r"\btime: (\w+)", str(cell_methods))


def _look_coarsened(bounds: Times, stamps: Times) -> bool:
    """Return whether there are several intervals, and none touches the next.

    `coarsen` averages the bounds with the values, which leaves them as narrow as one old step.
    """
    in_order = bounds.reshape(-1, 2)[np.argsort(stamps, axis=None)]
    starts, ends = in_order.T
    return len(starts) > 1 and not (starts[1:] <= ends[:-1]).any()


def _same(first: Times | None, second: Times) -> bool:
    return first is not None and np.array_equal(first, second, equal_nan=True)


def _in_seconds(durations: Any) -> Any:
    return np.asarray(durations).astype("m8[s]").astype("i8")


def to_local(times: Times, zone: str | None) -> Times:
    """Convert UTC to what the clocks of `zone` show. A zone of None is UTC."""
    if zone is None:
        return times
    index = pd.DatetimeIndex(times.ravel(), tz="UTC").tz_convert(zone).tz_localize(None)
    return np.asarray(index, "M8[s]").reshape(times.shape)


def to_utc(times: Times, zone: str | None) -> Times:
    """Convert what the clocks of `zone` show to UTC. A zone of None is UTC.

    A time that comes twice is taken the first time, and one that is skipped is moved forward. So
    where clocks change at midnight, a day starts at the first moment that belongs to it.
    """
    if zone is None:
        return times
    takes_first = np.ones(times.size, bool)
    index = pd.DatetimeIndex(times.ravel()).tz_localize(
        zone, ambiguous=takes_first, nonexistent="shift_forward"
    )
    return np.asarray(index.tz_convert(None), "M8[s]").reshape(times.shape)
