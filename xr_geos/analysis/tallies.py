"""The arithmetic of aggregation: running totals from which a mean, sum or extreme is made.

A tally is what some of a period's time steps have added up to. Two tallies of one period can be
merged, so a long record is aggregated a stretch at a time and is never held whole.

An array of tallies has the shape (3, period, ...). Its three rows are the running value, the sum
of the weights, and the seconds that had a value. They share one array so that dask can carry them.
"""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from xr_geos.analysis import directions
from xr_geos.common.arrays import Array

_VALUE, _WEIGHT, _SECONDS = range(3)
_ROW_COUNT = 3
#: How two running values become one. Unlike minimum and maximum, fmin and fmax pass over NaN.
_COMBINE: dict[str, np.ufunc] = {"mean": np.add, "sum": np.add, "min": np.fmin, "max": np.fmax}


@dataclass(frozen=True)
class StepOverlaps:
    """A table with a row for each time step and each period that it overlaps, in time order."""

    step: Array
    period: Array
    #: How long the step and the period overlap.
    seconds: Array
    #: The same, as a fraction of the step.
    share: Array

    @classmethod
    def between(cls, starts: Array, ends: Array, edges: Array) -> "StepOverlaps":
        """Find where steps overlap the periods between `edges`. All are in seconds, ascending."""
        first_period = np.searchsorted(edges, starts, side="right") - 1
        last_period = np.searchsorted(edges, ends, side="left") - 1
        rows_per_step = last_period - first_period + 1

        # A step's rows count up from its first period.
        step = np.repeat(np.arange(len(starts)), rows_per_step)
        first_row = np.cumsum(rows_per_step) - rows_per_step
        period = first_period[step] + np.arange(len(step)) - first_row[step]

        # The data may begin before the first period, or go on after the last.
        is_inside = (period >= 0) & (period < len(edges) - 1)
        step = step[is_inside]
        period = period[is_inside]

        overlap_start = np.maximum(starts[step], edges[period])
        overlap_end = np.minimum(ends[step], edges[period + 1])
        seconds = overlap_end - overlap_start
        return cls(step, period, seconds, share=seconds / (ends - starts)[step])

    def of_steps(self, start: int, stop: int) -> "StepOverlaps":
        """Return the rows of the steps from `start` up to `stop`, numbering those steps from 0."""
        rows = slice(*np.searchsorted(self.step, [start, stop]))
        return StepOverlaps(
            self.step[rows] - start, self.period[rows], self.seconds[rows], self.share[rows]
        )


@dataclass(frozen=True)
class Statistic:
    """The mean, sum, minimum or maximum of one variable over each period."""

    #: "mean", "sum", "min" or "max".
    how: str
    #: Whether each value is a total over its step, such as millimetres of rain.
    is_amount: bool
    #: Whether the values are compass bearings, which are averaged as vectors.
    is_direction: bool
    #: The type of the result.
    dtype: np.dtype[Any]

    @property
    def tally_type(self) -> str:
        """Double precision. A direction's vectors are complex numbers."""
        return "c16" if self.is_direction else "f8"

    def tally(self, values: Array, overlaps: StepOverlaps, periods: range) -> Array:
        """Return a tally of `values`, whose first axis is time, for each of `periods`."""
        adds_up = self.how in ("mean", "sum")
        tallies = np.zeros((_ROW_COUNT, len(periods), *values.shape[1:]), self.tally_type)
        if not adds_up:
            # Zero could win as an extreme, where NaN loses to any value.
            tallies[_VALUE] = np.nan
        if not overlaps.step.size:
            return tallies

        # From here on there is a row for each overlap: a step in two periods appears twice.
        values = values[overlaps.step]
        values = directions.as_vectors(values) if self.is_direction else values.astype("f8")
        is_present = ~np.isnan(values)
        seconds = _along_first_axis(overlaps.seconds, values.ndim)
        if self.is_amount or self.how == "sum":
            # An amount is shared out between the periods of its step.
            weights = _along_first_axis(overlaps.share, values.ndim)
        else:
            # Anything else counts for as long as it lasts.
            weights = seconds
        if adds_up:
            values = np.where(is_present, values, 0) * weights

        touched, first_rows = np.unique(overlaps.period, return_index=True)
        places = touched - periods.start
        tallies[_VALUE, places] = _COMBINE[self.how].reduceat(values, first_rows)
        tallies[_WEIGHT, places] = np.add.reduceat(is_present * weights, first_rows)
        tallies[_SECONDS, places] = np.add.reduceat(is_present * seconds, first_rows)
        return tallies

    def merge(self, tallies: Array, periods: Array) -> Array:
        """Merge the tallies that are of one period. `periods` ascends, and names each tally's."""
        _, firsts = np.unique(periods, return_index=True)
        value = _COMBINE[self.how].reduceat(tallies[_VALUE], firsts)
        weight = np.add.reduceat(tallies[_WEIGHT], firsts)
        seconds = np.add.reduceat(tallies[_SECONDS], firsts)
        return np.stack([value, weight, seconds])

    def finish(self, tallies: Array, seconds_needed: Array) -> Array:
        """Turn whole periods' tallies into results. A period with too few values gives NaN."""
        value = tallies[_VALUE]
        weight = tallies[_WEIGHT].real
        seconds = tallies[_SECONDS].real
        is_enough = (seconds > 0) & (seconds >= _along_first_axis(seconds_needed, value.ndim))
        if self.how == "mean":
            value = value / np.where(is_enough, weight, 1)
        if self.is_direction:
            value = directions.as_bearings(value, self.dtype)
        return np.where(is_enough, value, np.nan).astype(self.dtype)

    def of_dask_array(self, data: Any, overlaps: StepOverlaps, seconds_needed: Array) -> Any:
        """Return the results, unevaluated, for a dask array whose first axis is time.

        Each chunk is tallied alone. The tallies are then rechunked so that those of one period
        lie in one chunk, where they are merged and finished.
        """
        chunk_edges = np.cumsum([0, *data.chunks[0]])
        chunk_overlaps = [overlaps.of_steps(start, stop) for start, stop in pairwise(chunk_edges)]
        last_periods = [int(each.period[-1]) for each in chunk_overlaps]
        # A chunk starts with the period that the one before it ended with. So every period gets a
        # tally, even one that lies in a gap of the data.
        first_periods = [0, *last_periods[:-1]]
        chunk_periods = [
            range(first, last + 1) for first, last in zip(first_periods, last_periods, strict=True)
        ]
        tallies = data.map_blocks(
            partial(_tally_chunk, self, chunk_overlaps, chunk_periods),
            new_axis=0,
            chunks=((_ROW_COUNT,), tuple(map(len, chunk_periods)), *data.chunks[1:]),
            dtype=self.tally_type,
            meta=np.empty((0,) * (data.ndim + 1), self.tally_type),
        )

        period_of_tally = np.concatenate([np.asarray(periods) for periods in chunk_periods])
        group_starts = np.unique(np.searchsorted(period_of_tally, first_periods))
        groups = np.split(period_of_tally, group_starts[1:])
        other_axes = dict.fromkeys(range(2, tallies.ndim), "auto")
        tallies = tallies.rechunk({0: _ROW_COUNT, 1: tuple(map(len, groups)), **other_axes})

        periods_per_group = tuple(len(np.unique(group)) for group in groups)
        return tallies.map_blocks(
            partial(_finish_chunk, self, groups, seconds_needed),
            drop_axis=0,
            chunks=(periods_per_group, *tallies.chunks[2:]),
            dtype=self.dtype,
            meta=np.empty((0,) * data.ndim, self.dtype),
        )


def _along_first_axis(numbers: Array, ndim: int) -> Array:
    """Shape a list of numbers to broadcast along the first of `ndim` axes."""
    return numbers.reshape(-1, *[1] * (ndim - 1))


def _tally_chunk(
    statistic: Statistic,
    overlaps: list[StepOverlaps],
    periods: list[range],
    values: Array,
    block_id: Any = None,
) -> Array:
    """Tally one chunk. dask's `block_id` is its place in the output, where time is axis 1."""
    number = block_id[1]
    return statistic.tally(values, overlaps[number], periods[number])


def _finish_chunk(
    statistic: Statistic,
    groups: list[Array],
    seconds_needed: Array,
    tallies: Array,
    block_id: Any = None,
) -> Array:
    """Merge and finish one chunk of tallies. `groups` has the periods of each chunk's tallies."""
    periods = groups[block_id[0]]
    merged = statistic.merge(tallies, periods)
    return statistic.finish(merged, seconds_needed[periods[0] : periods[-1] + 1])
