"""A dataset's time stamps, and the intervals that its averages cover, as UTC datetime64.

The intervals may be given by `time_bnds`, by attributes of `time`, or by the collection. This
module collects that evidence from a dataset, and `common.intervals` weighs it.
"""

import zoneinfo
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_geos.analysis.coordinates import BOUNDS_ATTRS
from xr_geos.analysis.origins import collections_of
from xr_geos.common.arrays import Times
from xr_geos.common.dates import as_times
from xr_geos.common.intervals import (
    INTERVAL_ATTR,
    INTERVAL_RULE_ATTRS,
    NO_TIME_AXIS,
    START_AND_END_NAMES,
    UNKNOWN_INTERVAL_ATTRS,
    IntervalRule,
    StepIntervals,
    judge_intervals,
    time_methods,
)
from xr_geos.common.names import find_name
from xr_geos.errors import BadRequestError, warn
from xr_geos.products.calendar import interval_rule_of

_HOW_TO_KEEP_INTERVALS = (
    "Do this before changing the times, use ds.geos.aggregate in place of resample, or give the "
    "dataset a time_bnds coordinate that holds the true start and end of each step."
)


def stamps(ds: xr.Dataset) -> Times:
    """Return the values of the time coordinate, in its own shape."""
    if "time" not in ds.coords:
        raise BadRequestError(
            "The dataset has no time coordinate.", advice=["Include it when you subset a file."]
        )
    return as_times(ds["time"].values, "The dataset's time")


def has_dates(ds: xr.Dataset) -> bool:
    """Tell whether there is a time coordinate that holds numpy or cftime dates, not numbers."""
    return "time" in ds.coords and ds["time"].dtype.kind in "MO"


def is_diurnal(ds: xr.Dataset) -> bool:
    """Tell whether each step is the mean of one hour of the day over a month."""
    attrs = _time_attrs(ds)
    if "climatology" in attrs:
        return True
    rule = IntervalRule.from_attrs(attrs)
    return rule is not None and rule.is_diurnal


def step_intervals(ds: xr.Dataset) -> StepIntervals:
    """Work out what the stamps stand for: instants, known intervals, or intervals in doubt."""
    if "time" not in ds.coords:
        return StepIntervals()
    bounds = _stored_bounds(ds)
    attrs = _time_attrs(ds)
    if bounds is not None and is_diurnal(ds):
        # These overlap one another by design, so the checks of ordinary bounds do not apply.
        return StepIntervals(bounds)
    recorded_doubt = StepIntervals.from_doubt_attrs(attrs)
    if bounds is None and recorded_doubt:
        return recorded_doubt

    rule = IntervalRule.from_attrs(attrs) if INTERVAL_ATTR in attrs else _rule_of_collection(ds)
    if rule is None and bounds is None:
        return StepIntervals()
    # A selection passes on the encoding of the times and the fields, and `resample` does not.
    found = judge_intervals(
        stamps(ds),
        bounds,
        rule,
        is_computed=not ds["time"].encoding,
        has_computed_fields=not any(ds.variables[name].encoding for name in ds.data_vars),
    )
    if found.spans is None:
        return found
    return StepIntervals(found.spans.astype("M8[us]"))


def is_averaged(ds: xr.Dataset) -> bool:
    """Tell whether the steps are averages, or may be, even if their intervals are not known."""
    if "time" not in ds.coords:
        return False
    found = step_intervals(ds)
    has_lost_bounds = "bounds" in _time_attrs(ds) and _stored_bounds(ds) is None
    return found.spans is not None or bool(found.doubt) or has_lost_bounds


def may_be_reduced_over_time(ds: xr.Dataset, field: xr.Variable) -> bool:
    """Tell whether a field has lost its time axis to something like `mean("time")` or `groupby`.

    A step that was chosen keeps its time as a scalar, or at least the encoding of its file.
    """
    time = ds.variables.get("time")
    if time is not None and set(time.dims) <= set(field.dims):
        return False
    if field.encoding:
        return NO_TIME_AXIS in field.encoding
    # Values that were typed in never had a time axis.
    has_grid_of_a_file = any(ds.variables[name].encoding for name in ds.coords)
    return has_grid_of_a_file or bool(collections_of(ds))


def intervals(ds: xr.Dataset) -> Times | None:
    """Return each average's start and end, along a last axis. None for instants, or if in doubt."""
    return step_intervals(ds).spans


def known_intervals(ds: xr.Dataset, purpose: str) -> Times | None:
    """Return `intervals`, but refuse `purpose` if they are in doubt. None then means instants."""
    found = step_intervals(ds)
    if found.doubt:
        raise _unknown_intervals_error(purpose, found.doubt)
    return found.spans


def intervals_to_sample(ds: xr.Dataset, method: str) -> Times | None:
    """Return `intervals`, for choosing a time. If they are in doubt, the stamps have to serve.

    That is refused where a stamp could be anywhere in its step. It gives a warning where the stamp
    may have left the middle, or where "nearest" needs the ends of the step.
    """
    found = step_intervals(ds)
    if found.stamp_kind == "labels":
        raise _unknown_intervals_error("Choosing a time", found.doubt)
    if found.stamp_kind == "moved" or (found.stamp_kind == "centres" and method == "nearest"):
        warn(
            f"The dataset's intervals are not known, since {found.doubt}. Each stamp is taken for "
            "the middle of its step.",
            advice=[_HOW_TO_KEEP_INTERVALS],
        )
    return found.spans


def add_time_bounds(ds: xr.Dataset) -> xr.Dataset:
    """See `GeosAccessor.add_time_bounds`."""
    spans = known_intervals(ds, "Adding time bounds")
    if spans is None:
        return ds
    time = _time_without_bounds(ds, spans)
    time.attrs["climatology" if is_diurnal(ds) else "bounds"] = "time_bnds"

    # CF wants bounds to be stored in the units of their coordinate, and with no fill value.
    encoding = {key: value for key, value in time.encoding.items() if key in ("units", "calendar")}
    encoding["_FillValue"] = None
    dtype = time.dtype if time.dtype.kind == "M" else "M8[s]"
    bounds = xr.Variable((*time.dims, "bnds"), spans.astype(dtype), encoding=encoding)

    without_old_bounds = ds.drop_vars([_bounds_name(ds), *START_AND_END_NAMES], errors="ignore")
    return without_old_bounds.assign_coords(time=time, time_bnds=bounds)


def without_time_bounds(ds: xr.Dataset) -> xr.Dataset:
    """Drop the time bounds and their dimension, without losing what they say.

    Regular intervals are recorded in the attributes of `time`. Others become two coordinates,
    `time_start` and `time_end`.
    """
    name = _bounds_name(ds)
    if name not in ds.variables or "time" not in ds.coords:
        return ds
    bounds = ds.variables[name]
    are_numpy_dates = ds["time"].dtype.kind == "M" and bounds.dtype.kind == "M"
    time = _time_without_bounds(ds, intervals(ds) if are_numpy_dates else None)

    start_and_end = {}
    is_regular = IntervalRule.from_attrs(time.attrs) is not None
    if not is_regular and bounds.ndim == time.ndim + 1:
        (bounds_dim,) = set(bounds.dims) - set(time.dims)
        for position, side in enumerate(START_AND_END_NAMES):
            start_and_end[side] = bounds.isel({bounds_dim: position})

    result = ds.drop_vars(name).assign_coords(start_and_end)
    # In place, since assigning a coordinate would give it an index that it may not have had.
    result.variables["time"].attrs = time.attrs
    result.variables["time"].encoding = time.encoding
    return result


def after_losing_bounds(ds: xr.Dataset) -> xr.Dataset:
    """Mark the intervals of a lone variable as unknown, if only its dataset's bounds gave them.

    xarray leaves the bounds behind when a variable is taken from a dataset.
    """
    attrs = _time_attrs(ds)
    if INTERVAL_ATTR in attrs or not _names_bounds(attrs):
        return ds
    ds = ds.copy()
    ds.variables["time"].attrs |= UNKNOWN_INTERVAL_ATTRS
    return ds


def time_zone(tz: Any) -> str:
    """Return the name of a time zone that pandas knows, given its name or a `tzinfo`.

    The name may be in any letter case.
    """
    name = str(getattr(tz, "key", tz)).strip()
    if name.upper().startswith("UTC"):
        name = name.upper()
    elif name[:1].isalpha():
        name = str(find_name(_zone_names(), name) or name)
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError, TypeError, OSError):
        raise BadRequestError(
            f"{name!r} is not a time zone.",
            advice=["Give a name such as 'Europe/Madrid', or an offset such as '+05:30'."],
        ) from None
    return name


@cache
def _zone_names() -> list[str]:
    return sorted(zoneinfo.available_timezones())


def time_method(variable: xr.Variable) -> str | None:
    """Return the last thing that `cell_methods` says was done along time, such as "mean"."""
    methods = time_methods(variable.attrs.get("cell_methods", ""))
    return methods[-1] if methods else None


def _time_without_bounds(ds: xr.Dataset, spans: Times | None) -> xr.Variable:
    """Return a copy of `time` that names no bounds.

    If `spans` are given, its attributes record the rule that they follow, or that there is none.
    """
    time = ds.variables["time"].copy(deep=False)
    if spans is not None:
        old_rule = IntervalRule.from_attrs(time.attrs)
        zone = old_rule.zone if old_rule else None
        rule = IntervalRule.from_bounds(stamps(ds), spans, is_diurnal(ds), zone)
        if rule and old_rule and old_rule.seconds == rule.seconds:
            rule = replace(rule, step=old_rule.step)
        time.attrs = {
            key: value for key, value in time.attrs.items() if key not in INTERVAL_RULE_ATTRS
        }
        time.attrs.update(rule.attrs if rule else UNKNOWN_INTERVAL_ATTRS)
    for key in BOUNDS_ATTRS:
        time.attrs.pop(key, None)
        time.encoding.pop(key, None)
    return time


def _time_attrs(ds: xr.Dataset) -> dict[Any, Any]:
    """Return the attributes of `time`, even those that decode_coords="all" made encoding."""
    time = ds.variables.get("time")
    if time is None:
        return {}
    return {**time.encoding, **time.attrs}


def _names_bounds(time_attrs: dict[Any, Any]) -> bool:
    return any(key in time_attrs for key in BOUNDS_ATTRS)


def _bounds_name(ds: xr.Dataset) -> Any:
    """Return the name that the time bounds have, or would have."""
    attrs = _time_attrs(ds)
    for key in BOUNDS_ATTRS:
        if key in attrs:
            return attrs[key]
    return "time_bnds"


def _stored_bounds(ds: xr.Dataset) -> Times | None:
    """Return the start and end that the dataset holds for each step, whether or not they fit."""
    name = _bounds_name(ds)
    time = ds["time"]
    if name in ds.variables and ds[name].size == 2 * time.size:
        return as_times(ds[name].transpose(*time.dims, ...).values, name)
    if all(side in ds.coords and ds[side].dims == time.dims for side in START_AND_END_NAMES):
        return np.stack([as_times(ds[side].values, side) for side in START_AND_END_NAMES], axis=-1)
    return None


def _rule_of_collection(ds: xr.Dataset) -> IntervalRule | None:
    """Return the collection's rule for intervals, if something shows that the data are averages.

    This serves where `time` has lost its own record of the rule, or never had one.
    """
    cadences = {collection.cadence for collection in collections_of(ds)}
    cadences = {cadence for cadence in cadences if cadence.sampling != "constant"}
    if len(cadences) != 1:
        return None
    methods = [str(variable.attrs.get("cell_methods", "")) for variable in ds.variables.values()]
    has_averaged_field = any("time: " in text and "time: point" not in text for text in methods)
    if has_averaged_field or "time_bnds" in ds.variables or _names_bounds(_time_attrs(ds)):
        return interval_rule_of(cadences.pop())
    return None


def _unknown_intervals_error(purpose: str, doubt: str) -> BadRequestError:
    return BadRequestError(
        f"{purpose} needs to know what period each step of the dataset stands for, but {doubt}.",
        advice=[_HOW_TO_KEEP_INTERVALS],
    )
