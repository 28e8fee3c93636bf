"""The intervals of time steps that CDO or NCO has made from several.

NCO records nothing of the steps that it combined. CDO writes bounds. If its input had bounds, these
are the true ends of each group of steps; if not, as with all of NASA's files, they are only the
group's first and last stamp. A daily mean of hourly means then runs from 00:30 to 23:30.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from xr_geos.common.arrays import Times
from xr_geos.common.dates import floor_to
from xr_geos.common.intervals import IntervalRule, StepIntervals, overlap
from xr_geos.conventions.operations import Operation, Selection
from xr_geos.products.calendar import interval_rule_of
from xr_geos.products.model import Cadence

_DAY = 86400
_NUMPY_UNITS = {"hour": "h", "day": "D", "month": "M", "year": "Y"}
#: The unit that each of CDO's calendar periods starts on, and how many of them it has.
_WHOLE_PERIODS = {
    "hour": ("h", 1),
    "day": ("D", 1),
    "mon": ("M", 1),
    **dict.fromkeys(("seas", "seasmon"), ("M", 3)),
    **dict.fromkeys(("year", "yearmon"), ("M", 12)),
}


def groupings(operations: Sequence[Operation]) -> list[Operation]:
    """Return the operations that made one step of consecutive steps, and wrote its bounds."""
    return [each for each in operations if each.effect in ("group", "running")]


def doubt_despite_bounds(operations: Sequence[Operation]) -> StepIntervals | None:
    """Say why no bounds can give the steps' intervals, if some operation has made that so."""
    for operation in reversed(operations):
        name = operation.name
        if operation.effect == "climatology":
            doubt = f"`{name}` made each step a climatology, of times that lie far apart"
            return StepIntervals(doubt=doubt, stamp_kind="labels")
        if operation.effect == "collapse":
            doubt = f"`{name}` combined its steps, and kept no record of which"
            return StepIntervals(doubt=doubt, stamp_kind="labels")
        if operation.effect == "ensemble":
            doubt = f"`{name}` combined several files, and kept the times of only the first"
            return StepIntervals(doubt=doubt, stamp_kind="centres")
        if operation.effect == "interpolate":
            return StepIntervals(doubt=f"`{name}` interpolated between its steps")
    for operation in groupings(operations)[:-1]:
        if operation.effect == "running":
            doubt = f"the overlapping steps from `{operation.name}` were combined again"
            return StepIntervals(doubt=doubt, stamp_kind="labels")
    return None


def doubt_after(operations: Sequence[Operation]) -> StepIntervals | None:
    """Name the operation that is to blame, for a file whose intervals could not be found."""
    if doubt := doubt_despite_bounds(operations):
        return doubt
    if grouped := groupings(operations):
        name = grouped[-1].name
        if thinned := _thinned_before_grouping(operations):
            cause = f"`{name}` combined steps among which `{thinned[-1].name}` may have left gaps"
        else:
            cause = f"`{name}` combined its steps, and the file has no bounds that show which"
        return StepIntervals(doubt=cause, stamp_kind="labels")
    return None


def true_bounds(
    stamps: Times, bounds: Times, operations: Sequence[Operation], cadence: Cadence | None
) -> Times | None:
    """Return the intervals that a file's `bounds` stand for, or None if that cannot be told.

    `cadence` is that of the steps before any were combined.
    """
    if not stamps.size or np.isnat(bounds).any():
        return bounds
    grouped = groupings(operations)
    last_grouping = grouped[-1] if grouped else None
    pairs = bounds.reshape(-1, 2)

    spans = pairs
    if _have_no_width(pairs) or _look_like_stamps(stamps.ravel(), pairs, last_grouping, cadence):
        extended = _from_first_and_last_stamps(pairs, cadence)
        if extended is None:
            is_unchallenged = last_grouping is None or _have_no_width(pairs)
            return bounds if is_unchallenged else None
        is_running = last_grouping is not None and last_grouping.effect == "running"
        if overlap(extended) and not is_running:
            return None
        spans = extended
    if _have_no_width(pairs):
        return spans.reshape(bounds.shape)  # A group of one step has no gaps.

    for operation in _thinned_before_grouping(operations):
        if operation.selection and _leaves_gaps(operation.selection, spans):
            return None
    return spans.reshape(bounds.shape)


def _look_like_stamps(
    stamps: Times, bounds: Times, grouping: Operation | None, cadence: Cadence | None
) -> bool:
    """Return whether the bounds look like each group's first and last stamp, not its true ends."""
    starts, ends = bounds.T
    are_midnights = bool((bounds == floor_to(bounds, "D")).all())
    is_whole = are_midnights if grouping is None else _are_whole_periods(bounds, grouping)
    # No stamp is in two groups, unless they are running ones.
    is_running = grouping is not None and grouping.effect == "running"
    has_shared_end = bool(np.isin(ends[ends > starts], starts).any())
    if is_whole or (has_shared_end and not is_running):
        return False

    # CDO stamps a group with its middle step, or on request with its first or its last. Months
    # differ in length, so the middle one may be two days from the middle of the time.
    is_by_months = (bounds - floor_to(bounds, "M") < np.timedelta64(1, "D")).all()
    leeway = np.timedelta64(3 * _DAY if is_by_months else 0, "s")
    is_at_middle = (np.abs(starts + (ends - starts) // 2 - stamps) <= leeway).all()
    if grouping is None:
        return bool(is_at_middle)
    if is_at_middle or (stamps == starts).all() or (stamps == ends).all():
        return True

    # After an earlier grouping, the middle step need not be at the middle of the bounds. Whole
    # days are then true bounds, unless the steps themselves were days or months.
    rule = _rule_of_stamps(bounds, cadence)
    if rule is not None and rule.spacing >= _DAY:
        return not are_midnights
    return bool((np.diff(bounds).astype("i8") % _DAY).any())


def _are_whole_periods(bounds: Times, grouping: Operation) -> bool:
    """Return whether each interval is exactly one of the grouping's days, months or years."""
    if grouping.period not in _WHOLE_PERIODS:
        return False
    unit, count = _WHOLE_PERIODS[grouping.period]
    rounded = bounds.astype(f"M8[{unit}]")
    return bool((rounded == bounds).all() and (np.diff(rounded).astype("i8") == count).all())


def _have_no_width(bounds: Times) -> bool:
    return bool((bounds[:, 0] == bounds[:, 1]).all())


def _from_first_and_last_stamps(bounds: Times, cadence: Cadence | None) -> Times | None:
    """Extend each group to the start of its first step and the end of its last.

    Return None unless the bounds are stamps of `cadence`.
    """
    rule = _rule_of_stamps(bounds, cadence)
    steps = rule.bounds(bounds) if rule else None
    if rule is None or steps is None:
        return None
    if not rule.is_instant:
        return np.stack([steps[:, 0, 0], steps[:, 1, 1]], axis=-1)
    if _have_no_width(bounds):
        return None

    # As in `aggregate`, the instants from 00:00 to 23:00 stand for the day.
    spans: Times = bounds + np.array([0, rule.step], "m8[s]")
    # Daily or monthly values are stamped on the hour too, and their groups would fail this.
    is_unbroken = len(spans) > 1 and (spans[1:, 0] <= spans[:-1, 1]).all()
    ends_at_midnight = (spans[:, 1] == floor_to(spans[:, 1], "D")).all()
    return spans if is_unbroken or ends_at_midnight else None


def _rule_of_stamps(stamps: Times, cadence: Cadence | None) -> IntervalRule | None:
    """Return the cadence's rule, following `stamps` in where a day or a month is stamped."""
    if cadence is None or cadence.composite == "diurnal":
        return None
    rule = interval_rule_of(cadence, stamps.flat[0])
    if rule is None or not rule.spacing or rule.offset >= _DAY:
        return None
    return rule


def _thinned_before_grouping(operations: Sequence[Operation]) -> list[Operation]:
    """Return the operations that may have left gaps among steps that were later combined."""
    thinned: list[Operation] = []
    waiting: list[Operation] = []
    for operation in operations:
        if operation.effect in ("group", "running"):
            thinned += waiting
            waiting = []
        if operation.selection:
            waiting.append(operation)
    return thinned


def _leaves_gaps(selection: Selection, spans: Times) -> bool:
    """Return whether any of the intervals may hold a time that the selection left out."""
    if selection.unit is None:
        return True
    unit = f"M8[{_NUMPY_UNITS[selection.unit]}]"
    first = spans[:, 0].astype(unit)
    last = (spans[:, 1] - np.timedelta64(1, "s")).astype(unit)

    tick = np.ones(1, f"m8[{_NUMPY_UNITS[selection.unit]}]")[0]
    moments = np.arange(first.min(), last.max() + tick, tick)
    numbers = getattr(pd.DatetimeIndex(moments.astype("M8[s]")), selection.unit)
    left_out = moments[~np.isin(numbers, list(selection.kept))]
    has_left_out = np.searchsorted(left_out, first) < np.searchsorted(left_out, last, "right")
    # An interval within one hour, day, month or year was kept whole, or it would not be here.
    return bool((has_left_out & (last > first)).any())
