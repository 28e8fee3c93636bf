"""Means, sums and extremes of a dataset over hours, days, weeks, months or years.

`periods` says where the periods begin, `time_steps` whether the dataset's steps fit them, and
`outputs` what to make of each variable. `tallies` does the arithmetic. This module puts those
together, and labels the result.
"""

import copy
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.analysis import batches, coordinates, mda8, times
from xr_geos.analysis.outputs import Hows, Output, choose_outputs, statistics_named
from xr_geos.analysis.periods import Calendar
from xr_geos.analysis.tallies import RunningTally, Slots
from xr_geos.analysis.time_steps import TimeSteps
from xr_geos.common.arrays import Array, Times
from xr_geos.common.intervals import UNKNOWN_INTERVAL_ATTRS
from xr_geos.errors import BadRequestError

_VALUES_PER_BATCH = 2**22


def aggregate(
    ds: xr.Dataset, every: str, how: Hows | None, tz: Any, min_coverage: float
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
        how: Hows | None,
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
        self._outputs = choose_outputs(ds, how)
        steps = TimeSteps.of_dataset(ds)
        #: The boundaries of the periods, in UTC.
        self.edges = calendar.edges(*_first_and_last(steps, span))
        self._time_axis = _time_axis(calendar, self.edges, "time_bnds" in ds.variables)

        self._hours: Slots | None = None
        if any(output.how == "mda8" for output in self._outputs):
            self._hours = mda8.hourly_slots(steps, calendar, self.edges)
        self._periods = steps.in_slots(self.edges.astype("i8"), min_coverage)
        has_extremes = any(output.statistic.is_extreme for output in self._outputs)
        steps.check_sharing(self._periods.overlaps, calendar, has_extremes)

        self._begin(range(self._periods.period_count), first_step=0)

    def _begin(self, periods: range, first_step: int) -> None:
        """Set `add` to give these periods, out of the steps from `first_step` on."""
        self._next_step = first_step
        self._next_period = periods.start
        self._stop_period = periods.stop
        self._running = {
            output.name: RunningTally(output.statistic, self._slots_of(output), periods.start)
            for output in self._outputs
        }

    def part(self, periods: range, first_step: int) -> "Aggregation":
        """Return a fresh aggregation of some of the periods, whose first piece is at `first_step`.

        Given all the steps that count for them, it gives what the whole would have given.
        """
        part = copy.copy(self)
        part._begin(periods, first_step)
        return part

    @staticmethod
    def reach_beyond_last_period(how: Hows | None) -> np.timedelta64:
        """Return how long the data must go on after the last period, for it to be complete.

        This needs no dataset, so that it can be asked before one is opened.
        """
        if "mda8" in statistics_named(how):
            return mda8.REACH_INTO_NEXT_DAY
        return np.timedelta64(0, "h")

    @property
    def is_covered(self) -> Array:
        """For each period, whether the time axis has enough of it. Its values may still be NaN."""
        is_covered = np.ones(self._periods.period_count, bool)
        for output in self._outputs:
            slots = self._slots_of(output)
            is_covered &= output.statistic.has_enough(slots.seconds_held, slots.seconds_needed)
        return is_covered

    def add(self, piece: xr.Dataset) -> xr.Dataset | None:
        """Take the next stretch of the dataset, and return the periods that it completes, if any.

        The stretches must hold every time step, in order. They may have been sampled at places.
        """
        first_step = self._next_step
        first_period = self._next_period
        self._next_step += piece.sizes["time"]
        self._next_period = max(first_period, self._first_unfinished_period())

        results = {}
        sources = dict.fromkeys(output.source for output in self._outputs)
        for source in sources:
            # Read each variable once, however many statistics are taken of it.
            values = _with_time_first(piece, source)
            for output in self._outputs_from(source):
                running = self._running[output.name]
                results[output.name] = running.add(values, first_step, self._next_period)
        if self._next_period == first_period:
            return None
        return self._as_dataset(piece, results, slice(first_period, self._next_period))

    def of_pieces(self, pieces: Iterable[xr.Dataset]) -> Iterator[xr.Dataset]:
        """`add` each piece, and yield periods as they are completed."""
        for piece in pieces:
            completed = self.add(piece)
            if completed is not None:
                yield completed

    def lazily(self, ds: xr.Dataset) -> xr.Dataset:
        """Aggregate the whole dataset as dask arrays, computing nothing yet."""
        # dask is slow to import, and nothing else here needs it.
        from xr_geos.analysis.dask_tallies import of_dask_array

        results = {}
        for output in self._outputs:
            data = ds.variables[output.source].chunk().transpose("time", ...).data
            results[output.name] = of_dask_array(data, output.statistic, self._slots_of(output))
        return self._as_dataset(ds, results, slice(None))

    def _first_unfinished_period(self) -> int:
        """Return the first period for which a step that has yet to come will count."""
        candidates = [self._stop_period, self._periods.first_period_from(self._next_step)]
        if self._hours:
            # A day's windows go on into the next.
            candidates.append(self._hours.first_period_from(self._next_step))
        return min(candidates)

    def _slots_of(self, output: Output) -> Slots:
        if self._hours and output.how == "mda8":
            return self._hours
        return self._periods

    def _outputs_from(self, source: Hashable) -> list[Output]:
        return [output for output in self._outputs if output.source == source]

    def _as_dataset(
        self, source: xr.Dataset, results: Mapping[Hashable, Any], periods: slice
    ) -> xr.Dataset:
        """Label `results`, which have time first and are for these periods."""
        variables = {}
        for name in source.data_vars:
            variable = source.variables[name]
            if "time" not in variable.dims:
                variables[name] = variable
            other_dims = [dim for dim in variable.dims if dim != "time"]
            for output in self._outputs_from(name):
                attrs = output.attrs(variable)
                aggregated = xr.Variable(("time", *other_dims), results[output.name], attrs)
                variables[output.name] = aggregated.transpose(*variable.dims)

        time_axis = self._time_axis.isel(time=periods)
        coords = coordinates.coords_after(source, ["time"]) | dict(time_axis.variables)
        result = xr.Dataset(variables, coords, source.attrs)
        # These describe the whole aggregation, even where the periods are a stretch of it.
        if "time_coverage_start" in result.attrs:
            result.attrs["time_coverage_start"] = f"{self.edges[0]}Z"
        if "time_coverage_end" in result.attrs:
            result.attrs["time_coverage_end"] = f"{self.edges[-1]}Z"
        return result


def _first_and_last(
    steps: TimeSteps, span: tuple[np.datetime64 | None, np.datetime64 | None]
) -> tuple[np.datetime64, np.datetime64]:
    """Return `span`, with the ends of the data for those that it leaves open."""
    first, last = span
    if first is None:
        first = np.datetime64(int(steps.starts[0]), "s")
    if last is None:
        # A step that ends at midnight has no part in the next day.
        last = np.datetime64(int(steps.ends[-1]) - 1, "s")
    return first, last


def _with_time_first(ds: xr.Dataset, name: Hashable) -> Array:
    variable = ds.variables[name]
    return np.moveaxis(variable.values, variable.get_axis_num("time"), 0)


def _time_axis(calendar: Calendar, edges: Times, has_bounds: bool) -> xr.Dataset:
    """Return the time coordinates for the periods between `edges`.

    They are made once for all periods, so that every stretch of the result is labelled alike.
    """
    starts = edges[:-1].astype("M8[ns]")
    bounds = np.column_stack([edges[:-1], edges[1:]]).astype("M8[ns]")
    # The rule still gives the periods if the bounds are dropped. It must not give other ones.
    by_rule = calendar.rule.bounds(starts)
    rule_fits = by_rule is not None and np.array_equal(by_rule, bounds)
    attrs = {
        "long_name": "start of the period, in UTC",
        "standard_name": "time",
        "axis": "T",
        **(calendar.rule.attrs if rule_fits else UNKNOWN_INTERVAL_ATTRS),
        "bounds": "time_bnds",
    }
    encoding = {"units": "minutes since 1970-01-01", "calendar": "standard", "dtype": "i8"}
    coords = {
        "time": xr.Variable("time", starts, attrs, encoding),
        "time_bnds": xr.Variable(("time", "bnds"), bounds, encoding=encoding),
    }
    axis = xr.Dataset(coords=coords)
    return axis if has_bounds else times.without_time_bounds(axis)
