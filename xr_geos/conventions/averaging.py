"""The interval that each time stamp stands for, given only where the file bears it out.

Tools that average or merge files keep the first input's short name. So the cadence that it
implies counts only if the stamps lie on its calendar and nothing shows that steps were combined.
If they were, `combined_steps` says what the file's bounds are worth.
"""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xr_geos.common.arrays import Array, Times
from xr_geos.common.dates import floor_to
from xr_geos.common.intervals import (
    INTERVAL_ATTR,
    INTERVAL_RULE_ATTRS,
    UNKNOWN_INTERVAL_ATTRS,
    IntervalRule,
    StepIntervals,
    contain_stamps,
    judge_intervals,
)
from xr_geos.conventions.combined_steps import doubt_after, doubt_despite_bounds, true_bounds
from xr_geos.conventions.history import combines_times, operations_on, selects_times
from xr_geos.conventions.identity import Identity
from xr_geos.conventions.times import read_time_units
from xr_geos.conventions.values import decoded_values
from xr_geos.errors import warn
from xr_geos.formats.raw import RawFile
from xr_geos.products import registry
from xr_geos.products.calendar import DAY_MINUTES, interval_bounds, interval_rule_of
from xr_geos.products.model import Cadence, Collection

# A `cell_methods` that reduces over time, such as "time: mean".
_TIME_METHOD = re.compile(r"\btime: (?!point\b)")


@dataclass(frozen=True)
class Averaging:
    """The intervals that a file's time steps are averages over."""

    #: Each step's start and end, along a last axis.
    bounds: Times
    #: Whether each step is one time of day over many days, which CF calls a climatology.
    is_climatology: bool
    #: The cadence that gave the bounds, or None if the file brought its own.
    cadence: Cadence | None = None


def find_averaging(
    raw: RawFile, time_name: str | None, stamps: Times, identity: Identity
) -> Averaging | None:
    """Find the intervals of a file's steps. Return None for instants, and if they are not known.

    The file's own bounds come first, then the attributes that we saved, and then its cadence.
    """
    if doubt_despite_bounds(operations_on(raw)):
        return None
    saved_attrs = saved_interval_attrs(raw, time_name)
    if stored := _stored_bounds(raw, time_name, stamps):
        if _agrees_with_saved(stored, stamps, saved_attrs):
            return stored
        return _from_foreign_bounds(raw, stored, stamps, identity.cadence)
    if not saved_attrs:
        return _from_cadence(raw, stamps, identity)

    # We wrote this file, or the one that it was made from. CDO would have dropped the attributes.
    rule = IntervalRule.from_attrs(saved_attrs)
    if rule is None:
        return None
    spans = judge_intervals(stamps, None, rule).spans
    if spans is None:
        return None
    # If the cadence gives the same intervals, keep it: the fields' `cell_methods` come from it.
    by_cadence = _from_cadence(raw, stamps, identity)
    if by_cadence and np.array_equal(by_cadence.bounds, spans):
        return by_cadence
    return Averaging(spans, rule.is_diurnal)


def _agrees_with_saved(stored: Averaging, stamps: Times, saved_attrs: dict[str, Any]) -> bool:
    """Return whether we wrote the file's bounds, and had judged them before that."""
    if not saved_attrs:
        return False
    rule = IntervalRule.from_attrs(saved_attrs)
    if rule is None:
        return True
    spans = rule.bounds(stamps)
    return spans is not None and np.array_equal(spans, stored.bounds)


def _from_foreign_bounds(
    raw: RawFile, stored: Averaging, stamps: Times, cadence: Cadence | None
) -> Averaging | None:
    """Return the intervals that another program's bounds stand for, if that can be told."""
    if stored.is_climatology:
        return None if combines_times(raw) else stored
    bounds = true_bounds(stamps, stored.bounds, operations_on(raw), cadence)
    if bounds is None:
        return None
    was_mended = not np.array_equal(bounds, stored.bounds, equal_nan=True)
    usual = averaging_of(cadence, stamps) if cadence and was_mended else None
    if usual and np.array_equal(usual.bounds, bounds):
        # Each group was one step, as after `cdo hourmean` of hourly means.
        return usual
    return replace(stored, bounds=bounds)


def stored_bounds_name(raw: RawFile, time_name: str | None, stamps: Times) -> str | None:
    """Return the name of the file's own time bounds, whether or not they are believed."""
    attrs = _time_attrs(raw, time_name)
    name = str(attrs.get("climatology", attrs.get("bounds", "time_bnds")))
    variable = raw.variables.get(name)
    if not variable or variable.shape != (*stamps.shape, 2) or variable.dtype.kind not in "iuf":
        return None
    return name


def saved_interval_attrs(raw: RawFile, time_name: str | None) -> dict[str, Any]:
    """Return the attributes in which we described the intervals, if we wrote this file's times."""
    attrs = _time_attrs(raw, time_name)
    if INTERVAL_ATTR not in attrs:
        return {}
    return {key: attrs[key] for key in INTERVAL_RULE_ATTRS if key in attrs}


def _time_attrs(raw: RawFile, time_name: str | None) -> dict[str, Any]:
    return raw.variables[time_name].attrs if time_name in raw.variables else {}


def interval_attrs(
    raw: RawFile,
    saved: dict[str, Any],
    cadence: Cadence | None,
    stamps: Times,
    averaging: Averaging | None,
) -> dict[str, Any]:
    """Return the attributes by which `time` says what its stamps stand for.

    `saved` are those that the file has already, and `cadence` is what its names imply.
    """
    saved_rule = IntervalRule.from_attrs(saved)
    if averaging:
        rule = _rule_of_averages(raw, stamps, averaging, saved_rule)
        return rule.attrs if rule else dict(UNKNOWN_INTERVAL_ATTRS)

    operations = operations_on(raw)
    # What we saved already allows for all that CDO did, but NCO may have come after us.
    doubt = doubt_despite_bounds(operations) if saved else doubt_after(operations)
    if doubt:
        return doubt.doubt_attrs
    if saved:
        return saved_rule.attrs if saved_rule else saved | UNKNOWN_INTERVAL_ATTRS

    rule = interval_rule_of(cadence) if cadence else None
    if rule is None:
        return {}  # Nothing suggests either averages or instants.
    if rule.is_instant:
        return rule.attrs
    # The names say averages, but the file does not bear them out.
    if shift := _first_shift(raw):
        return StepIntervals(doubt=f"`{shift}` moved its stamps off their calendar").doubt_attrs
    return dict(UNKNOWN_INTERVAL_ATTRS)


def _rule_of_averages(
    raw: RawFile, stamps: Times, averaging: Averaging, saved_rule: IntervalRule | None
) -> IntervalRule | None:
    """Return the rule that gives the stamps their intervals, if there is one."""
    if averaging.cadence and stamps.size:
        rule = interval_rule_of(averaging.cadence, stamps.flat[0])
    else:
        zone = saved_rule.zone if saved_rule else None
        rule = IntervalRule.from_bounds(stamps, averaging.bounds, averaging.is_climatology, zone)
    if rule is None:
        return saved_rule
    if saved_rule and saved_rule.step:
        return replace(rule, step=saved_rule.step)

    if not (selects_times(raw) or combines_times(raw)):
        return rule

    # Every third hour looks like means over three hours, so record that the file has no more.
    gaps = np.diff(np.unique(stamps)).astype("i8")
    is_thinned = rule.seconds and gaps.size and gaps.min() > rule.seconds
    if is_thinned:
        return replace(rule, step=int(gaps.min()))
    return rule


def _first_shift(raw: RawFile) -> str | None:
    """Name the operation that has moved the file's stamps, if any has."""
    return next((each.name for each in operations_on(raw) if each.effect == "shift"), None)


def _from_cadence(raw: RawFile, stamps: Times, identity: Identity) -> Averaging | None:
    """Return the intervals of the cadence that the file's names imply, if the file fits it."""
    named = identity.cadence
    if named is None or named.sampling == "constant":
        return None
    if combines_times(raw) or _has_other_time_method(raw, named, identity.named_collection):
        return None
    if named.sampling == "statistics" and _first_shift(raw):
        return None  # These may be stamped at any time, so a shift into another day would not show.
    if named.composite == "monthly" and _is_before_named_month(stamps, identity):
        return None
    cadence = _with_step(named, stamps.ravel())
    if cadence is None or not _fits(cadence, np.unique(stamps), selects_times(raw)):
        return None
    return averaging_of(cadence, stamps)


def _has_other_time_method(raw: RawFile, cadence: Cadence, collection: Collection | None) -> bool:
    """Return whether any field's `cell_methods` show that a tool has reduced it over time."""
    for name, variable in raw.variables.items():
        if variable.dims == (name,):
            continue  # `ncrcat` calls `time` itself a mean, though it only joins files.
        stated = str(variable.attrs.get("cell_methods", ""))
        if _TIME_METHOD.search(stated) and stated != cell_methods(cadence, name, collection):
            return True
    return False


def _is_before_named_month(stamps: Times, identity: Identity) -> bool:
    """Return whether the file's one stamp is earlier than the date in its name.

    A mean over a year or a season keeps the name of its first input, and may be stamped earlier.
    """
    if not identity.names or stamps.size != 1:
        return False
    named_start = identity.names[0].start
    return named_start is not None and bool(stamps < named_start)


def averaging_of(cadence: Cadence, stamps: Times) -> Averaging | None:
    """Return the intervals that `cadence` gives the stamps, or None if they are instants."""
    bounds = interval_bounds(cadence, stamps)
    return None if bounds is None else Averaging(bounds, cadence.composite == "diurnal", cadence)


def cell_methods(cadence: Cadence, variable: str, collection: Collection | None) -> str | None:
    """Return CF's `cell_methods` for a field of that cadence, or None if there are none to give."""
    # Monthly files also hold covariances, for which CF has no word, and variances.
    lower_name = variable.lower()
    if lower_name.startswith("cov_"):
        return None
    is_variance = lower_name.startswith("var_")
    method = "variance" if is_variance else "mean"
    if cadence.composite == "diurnal":
        within_days = "mean" if cadence.sampling == "mean" else "point"
        return f"time: {within_days} within days time: {method} over days"

    # The name keeps its own letter case, in which it is found without a search.
    plain_name = variable[len("var_") :] if is_variance else variable
    listed = registry.find_variable(collection, plain_name)
    if listed and listed.statistic:
        if cadence.composite:
            return f"time: {method} (of the daily {listed.statistic})"
        return f"time: {listed.statistic}"
    is_instant = cadence.sampling == "instant" and not cadence.composite
    if is_instant or cadence.sampling == "statistics":
        return None
    return f"time: {method}"


def _stored_bounds(raw: RawFile, time_name: str | None, stamps: Times) -> Averaging | None:
    """Read the file's own time bounds, if it has any that can be decoded."""
    name = stored_bounds_name(raw, time_name, stamps)
    if name is None:
        return None
    attrs = _time_attrs(raw, time_name)
    variable = raw.variables[name]
    # Bounds take their units and calendar from `time`, unless they have their own.
    units = read_time_units({**attrs, **variable.attrs})
    if units is None:
        return None
    bounds = units.decode_with_gaps(decoded_values(raw.name, name, variable))
    if bounds is None:
        return None
    is_climatology = "climatology" in attrs
    if not is_climatology and not contain_stamps(bounds, stamps):
        warn(f"{raw.name}: its times lie outside its own {name}, as when only one was shifted.")
    return Averaging(bounds, is_climatology)


def _with_step(cadence: Cadence, stamps: Times) -> Cadence | None:
    """Complete the cadence of a diurnal file outside the tables, if it holds the whole cycle."""
    if cadence.step or cadence.composite != "diurnal":
        return cadence
    count = len(np.unique(stamps - floor_to(stamps, "D")))
    if count not in (4, 8, 24):
        return None
    step = DAY_MINUTES // count
    window = step if cadence.sampling == "mean" else 0
    return replace(cadence, step=step, first=window // 2, window=window)


def _fits(cadence: Cadence, stamps: Times, was_selected: bool) -> bool:
    """Return whether ascending `stamps` are steps of `cadence`, and not means over several.

    `was_selected` says that the file's history shows a choice of times, which explains gaps.
    """
    if not stamps.size:
        return True
    if cadence.composite == "monthly":
        is_stamped_as_usual = _has_usual_monthly_stamps(cadence, stamps)
        return is_stamped_as_usual and _are_single_periods(stamps, "M", was_selected)
    if cadence.sampling == "statistics":
        return _are_single_periods(stamps, "D", was_selected)

    into_day = _minutes_into(stamps, "D")
    if ((into_day - cadence.first) % cadence.step).any():
        return False
    if cadence.composite == "diurnal":
        # One day stands for each month.
        days = np.unique(stamps.astype("M8[D]"))
        return len(days) == len(np.unique(days.astype("M8[M]")))
    if stamps.size == 1 or was_selected:
        return True
    least_gap = np.diff(stamps).astype("i8").min() / 60
    if least_gap == cadence.step:
        return True
    # Every third hour is a selection, unless the stamps are the very centres of 3-hour blocks.
    is_at_centres = (into_day % least_gap == least_gap / 2).all()
    return bool(least_gap < DAY_MINUTES and not is_at_centres)


def _has_usual_monthly_stamps(cadence: Cadence, stamps: Times) -> bool:
    """Return whether monthly steps are stamped on the 1st, at the time that GEOS gives them."""
    if cadence.sampling == "statistics" or not cadence.step:
        return True  # It is not known how statistics, or files outside the tables, are stamped.
    usual_minutes = (cadence.first, 30 if cadence.sampling == "mean" else 0)
    return bool(np.isin(_minutes_into(stamps, "M"), usual_minutes).all())


def _are_single_periods(stamps: Times, unit: str, was_selected: bool) -> bool:
    """Return whether each stamp can be taken for one day ("D") or one month ("M")."""
    gaps = np.diff(stamps.astype(f"M8[{unit}]").astype("i8"))
    if not gaps.size or gaps.min() == 1:
        return True
    return bool(gaps.min() > 1 and was_selected)


def _minutes_into(stamps: Times, unit: str) -> Array:
    """Return the minutes from the start of each stamp's day ("D") or month ("M")."""
    return np.asarray((stamps - floor_to(stamps, unit)).astype("i8") / 60)
