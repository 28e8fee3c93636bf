"""The arithmetic of aggregation: running totals from which a mean, sum or extreme is made.

A slot is a stretch of time whose steps are added up: a whole period, or for `mda8` an hour of one.
A tally is what some of a slot's steps have added up to. Two tallies of one slot can be merged, so a
long record is aggregated a stretch at a time and is never held whole.

An array of tallies has the shape (3, slot, ...). Its three rows are the running value, the sum of
the weights, and the seconds that had a value. They share one array so that dask can carry them.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xr_geos.analysis import directions
from xr_geos.common.arrays import Array

VALUE, WEIGHT, SECONDS = range(3)
ROW_COUNT = 3
#: In seconds: a step of a day or more, counting a day on which the clocks go forward.
LONG_STEP = 23 * 3600
#: How two running values become one. Unlike minimum and maximum, fmin and fmax pass over NaN.
_COMBINE: dict[str, np.ufunc] = {"mean": np.add, "sum": np.add, "min": np.fmin, "max": np.fmax}


@dataclass(frozen=True)
class StepOverlaps:
    """A table with a row for each time step and each slot that it overlaps, in time order."""

    step: Array
    slot: Array
    #: How long the step and the slot overlap.
    seconds: Array
    #: The same, as a fraction of the step.
    share: Array
    #: Whether the step can be the slot's extreme. A long step can only where its middle lies, or
    #: one hot day would be the hottest of two months.
    can_be_extreme: Array
    #: Some of the slots may have no rows.
    slot_count: int

    @classmethod
    def between(cls, starts: Array, ends: Array, edges: Array) -> "StepOverlaps":
        """Find where steps overlap the slots between `edges`. All are in seconds, ascending."""
        slot_count = len(edges) - 1
        first_slot = np.searchsorted(edges, starts, side="right") - 1
        last_slot = np.searchsorted(edges, ends, side="left") - 1
        rows_per_step = last_slot - first_slot + 1

        # A step's rows count up from its first slot.
        step = np.repeat(np.arange(len(starts)), rows_per_step)
        first_row = np.cumsum(rows_per_step) - rows_per_step
        slot = first_slot[step] + np.arange(len(step)) - first_row[step]

        # The data may begin before the first slot, or go on after the last.
        is_inside = (slot >= 0) & (slot < slot_count)
        step = step[is_inside]
        slot = slot[is_inside]

        overlap_start = np.maximum(starts[step], edges[slot])
        overlap_end = np.minimum(ends[step], edges[slot + 1])
        seconds = overlap_end - overlap_start
        length = (ends - starts)[step]
        middle = starts[step] + length // 2
        holds_middle = (overlap_start <= middle) & (middle < overlap_end)
        can_be_extreme = holds_middle | (length < LONG_STEP)
        return cls(step, slot, seconds, seconds / length, can_be_extreme, slot_count)

    def of_steps(self, start: int, stop: int) -> "StepOverlaps":
        """Return the rows of the steps from `start` up to `stop`, numbering those steps from 0."""
        table = self._rows(slice(*np.searchsorted(self.step, [start, stop])))
        return replace(table, step=table.step - start)

    def within(self, slots: range) -> "StepOverlaps":
        """Return the rows of these slots, numbering the slots from 0."""
        table = self._rows(slice(*np.searchsorted(self.slot, [slots.start, slots.stop])))
        return replace(table, slot=table.slot - slots.start, slot_count=len(slots))

    def _rows(self, rows: slice) -> "StepOverlaps":
        return StepOverlaps(
            step=self.step[rows],
            slot=self.slot[rows],
            seconds=self.seconds[rows],
            share=self.share[rows],
            can_be_extreme=self.can_be_extreme[rows],
            slot_count=self.slot_count,
        )


@dataclass(frozen=True)
class Slots:
    """The slots of every period, and how a dataset's steps fall in them."""

    overlaps: StepOverlaps
    #: How much of each slot must have values.
    seconds_needed: Array
    per_period: int

    @property
    def period_count(self) -> int:
        return self.overlaps.slot_count // self.per_period

    @property
    def seconds_held(self) -> Array:
        """How much of each slot the steps cover."""
        overlaps = self.overlaps
        return np.bincount(overlaps.slot, overlaps.seconds, minlength=overlaps.slot_count)

    def first_period_from(self, step: int) -> int:
        """Return the first period that this step or a later one overlaps, or one past the last."""
        row = np.searchsorted(self.overlaps.step, step)
        if row == len(self.overlaps.step):
            return self.period_count
        return int(self.overlaps.slot[row]) // self.per_period


@dataclass(frozen=True)
class Statistic:
    """The mean, sum, minimum or maximum of one variable over each period."""

    #: What a tally keeps: "mean", "sum", "min" or "max".
    how: str
    #: Whether each value is a total over its step, such as millimetres of rain.
    is_amount: bool
    #: Whether the values are compass bearings, which are averaged as vectors.
    is_direction: bool
    #: The type of the result.
    dtype: np.dtype[Any]

    @property
    def is_extreme(self) -> bool:
        return self.how in ("min", "max")

    @property
    def tally_type(self) -> str:
        """Double precision. A direction's vectors are complex numbers."""
        return "c16" if self.is_direction else "f8"

    def tally(self, values: Array, overlaps: StepOverlaps) -> Array:
        """Return a tally of `values`, whose first axis is time, for each slot of `overlaps`."""
        tallies = np.zeros((ROW_COUNT, overlaps.slot_count, *values.shape[1:]), self.tally_type)
        if self.is_extreme:
            # Zero could win as an extreme, where NaN loses to any value.
            tallies[VALUE] = np.nan
        if not overlaps.step.size:
            return tallies

        # From here on there is a row for each overlap: a step in two slots appears twice.
        values = values[overlaps.step]
        values = directions.as_vectors(values) if self.is_direction else values.astype("f8")
        is_present = ~np.isnan(values)
        seconds = along_first_axis(overlaps.seconds, values.ndim)
        if self.is_amount or self.how == "sum":
            # An amount is shared out between the slots of its step.
            weights = along_first_axis(overlaps.share, values.ndim)
        else:
            # Anything else counts for as long as it lasts.
            weights = seconds
        if self.is_extreme:
            values[~overlaps.can_be_extreme] = np.nan
        else:
            values = np.where(is_present, values, 0) * weights

        touched, first_rows = np.unique(overlaps.slot, return_index=True)
        tallies[VALUE, touched] = _COMBINE[self.how].reduceat(values, first_rows)
        tallies[WEIGHT, touched] = np.add.reduceat(is_present * weights, first_rows)
        tallies[SECONDS, touched] = np.add.reduceat(is_present * seconds, first_rows)
        return tallies

    def merge(self, tallies: Array, slots: Array) -> Array:
        """Merge the tallies that are of one slot. `slots` ascends, and names each tally's."""
        _, firsts = np.unique(slots, return_index=True)
        value = _COMBINE[self.how].reduceat(tallies[VALUE], firsts)
        weight = np.add.reduceat(tallies[WEIGHT], firsts)
        seconds = np.add.reduceat(tallies[SECONDS], firsts)
        return np.stack([value, weight, seconds])

    def has_enough(self, seconds: Array, seconds_needed: Array) -> Array:
        """Tell which periods get a result, from the seconds with a value in each of their slots."""
        return (seconds > 0) & (seconds >= along_first_axis(seconds_needed, seconds.ndim))

    def finish(self, tallies: Array, seconds_needed: Array) -> Array:
        """Turn whole periods' tallies into results. A period with too few values gives NaN."""
        value = tallies[VALUE]
        is_enough = self.has_enough(tallies[SECONDS].real, seconds_needed)
        if self.how == "mean":
            value = value / np.where(is_enough, tallies[WEIGHT].real, 1)
        if self.is_direction:
            value = directions.as_bearings(value, self.dtype)
        return np.where(is_enough, value, np.nan).astype(self.dtype)


class RunningTally:
    """One statistic of a variable whose values come a stretch at a time."""

    def __init__(self, statistic: Statistic, slots: Slots, first_period: int) -> None:
        self._statistic = statistic
        self._slots = slots
        #: The tallies of the slots that have been begun, from `_first_slot` on.
        self._begun: Array | None = None
        self._first_slot = first_period * slots.per_period

    def add(self, values: Array, first_step: int, next_period: int) -> Array:
        """Take the values from `first_step` on, and finish the periods before `next_period`."""
        overlaps = self._slots.overlaps.of_steps(first_step, first_step + len(values))
        next_slot = next_period * self._slots.per_period
        begun_count = 0 if self._begun is None else self._begun.shape[1]
        last_slot = int(overlaps.slot.max(initial=-1))
        slots = range(
            self._first_slot, max(next_slot, last_slot + 1, self._first_slot + begun_count)
        )
        tallies = self._statistic.tally(values, overlaps.within(slots))
        if self._begun is not None and begun_count:
            self._merge_into(tallies, self._begun)

        finished_count = next_slot - self._first_slot
        seconds_needed = self._slots.seconds_needed[self._first_slot : next_slot]
        self._begun = tallies[:, finished_count:]
        self._first_slot = next_slot
        return self._statistic.finish(tallies[:, :finished_count], seconds_needed)

    def _merge_into(self, tallies: Array, earlier: Array) -> None:
        """Merge `earlier` with as many of the first of `tallies`, in place."""
        overlap = tallies[:, : earlier.shape[1]]
        overlap[VALUE] = _COMBINE[self._statistic.how](earlier[VALUE], overlap[VALUE])
        overlap[WEIGHT] += earlier[WEIGHT]
        overlap[SECONDS] += earlier[SECONDS]


def along_first_axis(numbers: Array, ndim: int) -> Array:
    """Shape a list of numbers to broadcast along the first of `ndim` axes."""
    return numbers.reshape(-1, *[1] * (ndim - 1))
