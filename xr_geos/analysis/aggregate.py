"""Means, sums and extremes of a dataset over days, weeks, months or years.

`periods` says where the periods begin, and `tallies` does the arithmetic. This module checks the
dataset's time steps, chooses what to do with each variable, and labels the result.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr

from xr_geos.analysis import batches, coordinates, directions, fields, origins, times
from xr_geos.analysis.periods import SECONDS_PER_DAY, Calendar
from xr_geos.analysis.tallies import Statistic, StepOverlaps
from xr_geos.common.arrays import Array, Times
from xr_geos.common.intervals import IntervalRule, to_utc
from xr_geos.errors import Advice, BadRequestError, Term

How = Literal["mean", "sum", "min", "max"]

#: What CF's `cell_methods` calls each.
_CF_METHODS = {"mean": "mean", "sum": "sum", "min": "minimum", "max": "maximum"}
_VALUES_PER_BATCH = 2**22
#: In seconds. Rounding must not fail a period that has exactly the coverage asked for.
_ROUNDING = 1e-6


def aggregate(
    ds: xr.Dataset, every: str, how: How | Mapping[str, How] | None, tz: Any, min_coverage: float
) -> xr.Dataset:
    """See `GeosAccessor.aggregate`."""
    calendar = Calendar.parse(every, tz)
    ds = in_time_order(ds)
    aggregation = Aggregation(ds, calendar, how, min_coverage)
    if batches.uses_dask(ds):
        return aggregation.lazily(ds)
    values_per_step = batches.largest_step(ds, ds.data_vars)
    pieces = batches.batches_of(ds, "time", values_per_step, _VALUES_PER_BATCH)
    return batches.joined(list(aggregation.of_pieces(pieces)), "time")


def in_time_order(ds: xr.Dataset) -> xr.Dataset:
    """Return the dataset with its times ascending, as `Aggregation` needs them."""
    if not ds.sizes.get("time") or np.isnat(times.stamps(ds)).any():
        raise BadRequestError(
            "Aggregating needs a dimension called time, with a date at every step."
        )
    stamps = times.stamps(ds)
    if (stamps[1:] > stamps[:-1]).all():
        return ds
    return ds.isel(time=np.argsort(stamps))


class Aggregation:
    """The periods of one dataset, and what each of its time steps counts for in them.

    Making one reads no values. `add` or `lazily` then gives the results.
    """

    def __init__(
        self,
        ds: xr.Dataset,
        calendar: Calendar,
        how: How | Mapping[str, How] | None,
        min_coverage: float,
        span: tuple[np.datetime64 | None, np.datetime64 | None] = (None, None),
    ) -> None:
        """The times of `ds` must ascend.

        `span` is the first and the last moment whose periods are wanted. None stands for that end
        of the data.
        """
        if not isinstance(min_coverage, int | float | np.number) or not 0 <= min_coverage <= 1:
            raise BadRequestError(f"min_coverage={min_coverage!r} is not a share from 0 to 1.")
        self.calendar = calendar
        self._has_bounds = "time_bnds" in ds.variables
        self._statistics = _choose_statistics(ds, how)
        steps = _time_steps(ds)

        first, last = span
        if first is None:
            first = np.datetime64(int(steps.starts[0]), "s")
        if last is None:
            # A step that ends at midnight has no part in the next day.
            last = np.datetime64(int(steps.ends[-1]) - 1, "s")
        #: The boundaries of the periods, in UTC.
        self.edges = calendar.edges(first, last)
        if steps.longest_seconds > calendar.longest_seconds:
            raise BadRequestError(
                "The dataset's steps are longer than the periods asked for.",
                advice=["Choose longer ones."],
            )

        edge_seconds = self.edges.astype("i8")
        self._overlaps = StepOverlaps.between(steps.starts, steps.ends, edge_seconds)
        self._period_count = len(self.edges) - 1
        self._seconds_needed = min_coverage * steps.full_coverage(edge_seconds) - _ROUNDING
        seconds_held = np.bincount(
            self._overlaps.period, weights=self._overlaps.seconds, minlength=self._period_count
        )
        #: For each period, whether the time axis has enough of it. Its values may still be NaN.
        self.is_covered = (seconds_held > 0) & (seconds_held >= self._seconds_needed)

        # How far `add` has got.
        self._next_step = 0
        self._next_period = 0
        #: For each variable, the tally of the period that the last piece left unfinished.
        self._unfinished: dict[Hashable, Array] = {}

    def periods_holding(self, local_dates: Times) -> Array:
        """Return the number of the period in which each local date begins, or -1 if in none."""
        moments = to_utc(local_dates.astype("M8[s]"), self.calendar.zone)
        numbers = np.searchsorted(self.edges, moments, side="right") - 1
        return np.where(numbers < self._period_count, numbers, -1)

    def add(self, piece: xr.Dataset) -> xr.Dataset | None:
        """Take the next stretch of the dataset, and return the periods that it completes, if any.

        The stretches must hold every time step, in order. They may have been sampled at places.
        """
        first_step = self._next_step
        first_period = self._next_period
        self._next_step += piece.sizes["time"]
        # This piece completes every period before the one in which the next piece begins.
        self._next_period = self._first_period_from(self._next_step)
        completed = self._next_period - first_period
        periods = range(first_period, min(self._next_period + 1, self._period_count))
        if not periods:
            # The data go on after the last period that is wanted.
            return None

        overlaps = self._overlaps.of_steps(first_step, self._next_step)
        seconds_needed = self._seconds_needed[first_period : self._next_period]
        results = {}
        for name, statistic in self._statistics.items():
            tallies = statistic.tally(_with_time_first(piece, name), overlaps, periods)
            if name in self._unfinished:
                both = np.concatenate([self._unfinished[name], tallies[:, :1]], axis=1)
                tallies[:, :1] = statistic.merge(both, np.full(2, first_period))
            results[name] = statistic.finish(tallies[:, :completed], seconds_needed)
            self._unfinished[name] = tallies[:, completed:]
        if not completed:
            return None
        return self._as_dataset(piece, results, self.edges[first_period : self._next_period + 1])

    def of_pieces(self, pieces: Iterable[xr.Dataset]) -> Iterator[xr.Dataset]:
        """`add` each piece, and yield periods as they are completed."""
        for piece in pieces:
            completed = self.add(piece)
            if completed is not None:
                yield completed

    def lazily(self, ds: xr.Dataset) -> xr.Dataset:
        """Aggregate the whole dataset as dask arrays, computing nothing yet."""
        results = {}
        for name, statistic in self._statistics.items():
            data = ds.variables[name].chunk().transpose("time", ...).data
            results[name] = statistic.of_dask_array(data, self._overlaps, self._seconds_needed)
        return self._as_dataset(ds, results, self.edges)

    def _first_period_from(self, step: int) -> int:
        """Return the first period that this step or a later one overlaps, or one past the last."""
        row = np.searchsorted(self._overlaps.step, step)
        if row == len(self._overlaps.step):
            return self._period_count
        return int(self._overlaps.period[row])

    def _as_dataset(
        self, source: xr.Dataset, results: Mapping[Hashable, Any], edges: Times
    ) -> xr.Dataset:
        """Label `results`, which have time first and are for the periods between `edges`."""
        variables = {}
        for name in source.data_vars:
            variable = source.variables[name]
            if name in results:
                attrs = fields.without_flags(variable.attrs)
                attrs["cell_methods"] = _cell_methods(variable, self._statistics[name].how)
                other_dims = [dim for dim in variable.dims if dim != "time"]
                aggregated = xr.Variable(("time", *other_dims), results[name], attrs)
                variables[name] = aggregated.transpose(*variable.dims)
            elif "time" not in variable.dims:
                variables[name] = variable

        coords = coordinates.coords_after(source, ["time"]) | _time_coords(self.calendar, edges)
        result = xr.Dataset(variables, coords, source.attrs)
        # These describe the whole aggregation, even where `edges` are a stretch of it.
        if "time_coverage_start" in result.attrs:
            result.attrs["time_coverage_start"] = f"{self.edges[0]}Z"
        if "time_coverage_end" in result.attrs:
            result.attrs["time_coverage_end"] = f"{self.edges[-1]}Z"
        return result if self._has_bounds else times.without_time_bounds(result)


@dataclass(frozen=True)
class _TimeSteps:
    """When each step starts and ends, in seconds from 1970. An instant lasts for one second."""

    starts: Array
    ends: Array
    #: The seconds from one instant to the next. None if the steps are averages.
    instant_spacing: int | None

    @property
    def longest_seconds(self) -> int:
        """The longest time that one step stands for."""
        if self.instant_spacing is not None:
            return self.instant_spacing
        return int((self.ends - self.starts).max())

    def full_coverage(self, edges: Array) -> Array:
        """Return the seconds that each period between `edges` would hold with no step missing."""
        if self.instant_spacing is None:
            return np.diff(edges)
        # Each instant is one second, so count them. Dividing the negative rounds upwards.
        instants_before_edge: Array = -((self.starts[0] - edges) // self.instant_spacing)
        return np.diff(instants_before_edge)


def _time_steps(ds: xr.Dataset) -> _TimeSteps:
    """Return the dataset's steps, and refuse those that cannot be shared among periods."""
    if times.is_diurnal(ds):
        raise BadRequestError(
            "Each step of a diurnal mean is an hour of many days.",
            advice=["Aggregate the hourly or monthly collection."],
        )
    intervals = times.known_intervals(ds, "Aggregating")
    if intervals is None:
        starts = times.stamps(ds).astype("M8[s]").astype("i8")
        steps = _TimeSteps(starts, starts + 1, _instant_spacing(ds, starts))
    else:
        starts, ends = intervals.astype("M8[s]").astype("i8").T
        steps = _TimeSteps(starts, ends, instant_spacing=None)
    if (steps.starts[1:] < steps.ends[:-1]).any() or (steps.ends <= steps.starts).any():
        raise BadRequestError(
            "The dataset's steps repeat or overlap, and would count twice.",
            advice=["Keep one of each."],
        )
    return steps


def _instant_spacing(ds: xr.Dataset, instants: Array) -> int:
    """Return the seconds between instants: as published, unless the dataset's are closer.

    The dataset's own gaps are not enough. Two hours chosen from each day would pass for the day.
    """
    gaps: list[int] = np.diff(instants).tolist()
    rule = IntervalRule.from_attrs(ds["time"].attrs)
    if rule and rule.step:
        gaps.append(rule.step)
    else:
        cadences = [collection.cadence for collection in origins.collections_of(ds)]
        gaps += [cadence.step * 60 for cadence in cadences if not cadence.composite]
    if not any(gaps):
        raise BadRequestError(
            "One instant does not show how many a whole period has.", advice=["Give more."]
        )
    return min(gap for gap in gaps if gap)


def _choose_statistics(
    ds: xr.Dataset, how: How | Mapping[str, How] | None
) -> dict[Hashable, Statistic]:
    """Return the statistic to take of each numeric variable that lies along time."""
    if isinstance(how, Mapping):
        by_name = {fields.requested(ds, name).name: each for name, each in how.items()}
        for_the_rest = None
    else:
        by_name = {}
        for_the_rest = how
    for asked in (for_the_rest, *by_name.values()):
        is_known = isinstance(asked, str) and asked in _CF_METHODS
        if asked is not None and not is_known:
            raise BadRequestError(f'how={asked!r} is not "mean", "sum", "min" or "max".')

    bounds = coordinates.bounds_names(ds)
    statistics = {}
    for name in ds.data_vars:
        variable = ds.variables[name]
        if "time" in variable.dims and fields.is_numeric(variable) and name not in bounds:
            statistics[name] = _statistic_for(name, variable, by_name.get(name, for_the_rest))
    return statistics


def _statistic_for(name: Hashable, variable: xr.Variable, how: How | None) -> Statistic:
    """Return the statistic asked for. By default amounts are summed, and the rest averaged."""
    is_amount = times.time_method(variable) == "sum"
    is_direction = directions.is_direction(variable)
    if how is None:
        how = "sum" if is_amount else "mean"
    if is_direction and how != "mean":
        advice = Advice(
            "Leave it out, or give ",
            Term("`how`", "--how"),
            " for each of the other variables by name.",
        )
        raise BadRequestError(
            f"{name} is a direction, which has no {_CF_METHODS[how]}.", advice=[advice]
        )
    return Statistic(how, is_amount, is_direction, fields.float_type(variable))


def _with_time_first(ds: xr.Dataset, name: Hashable) -> Array:
    variable = ds.variables[name]
    return np.moveaxis(variable.values, variable.get_axis_num("time"), 0)


def _time_coords(calendar: Calendar, edges: Times) -> dict[Hashable, xr.Variable]:
    """Return `time` and `time_bnds` for the periods between `edges`."""
    edges = edges.astype("M8[ns]")
    starts = edges[:-1]
    ends = edges[1:]
    # These attributes still give the periods if the bounds are dropped.
    rule = IntervalRule(calendar.months, calendar.days * SECONDS_PER_DAY, zone=calendar.zone)
    attrs = {
        "long_name": "start of the period, in UTC",
        "standard_name": "time",
        "axis": "T",
        **rule.attrs,
        "bounds": "time_bnds",
    }
    encoding = {"units": "minutes since 1970-01-01", "calendar": "standard", "dtype": "i8"}
    bounds = np.column_stack([starts, ends])
    return {
        "time": xr.Variable("time", starts, attrs, encoding),
        "time_bnds": xr.Variable(("time", "bnds"), bounds, encoding=encoding),
    }


def _cell_methods(variable: xr.Variable, how: str) -> str:
    """Return the variable's `cell_methods` once it has been aggregated.

    A mean of means is a mean, but the highest of the hourly means must say both.
    """
    stated = str(variable.attrs.get("cell_methods", ""))
    method = _CF_METHODS[how]
    if times.time_method(variable) == method:
        return stated
    earlier_words = stated.replace("time: point", "").split()
    return " ".join([*earlier_words, "time:", method])
