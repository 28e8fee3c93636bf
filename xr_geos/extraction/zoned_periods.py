"""The periods of stations in several time zones, aggregated from one reading of the steps.

Each zone counts its own periods from 0, and a piece holds the same numbers for every station. So
its times depend on the station too. Where a zone has fewer periods than another, they are NaT.
"""

import numpy as np
import xarray as xr

from xr_geos.analysis.batches import joined
from xr_geos.common.arrays import Array
from xr_geos.common.intervals import START_AND_END_NAMES
from xr_geos.extraction.fingerprints import digest
from xr_geos.extraction.periods import Periods

#: The dimension that such a piece has in place of time.
PERIOD = "period"


class ZonedPeriods:
    """Answers for the `Periods` of all the zones, as one of them does for itself."""

    def __init__(self, by_zone: list[Periods]) -> None:
        self._by_zone = by_zone
        self.count = max(periods.count for periods in by_zone)

    def steps_of(self, start: int, stop: int) -> slice:
        slices = [each.steps_of(*_own_range(each, start, stop)) for each in self._by_zone]
        return slice(min(each.start for each in slices), max(each.stop for each in slices))

    def first_step(self, period: int) -> int:
        return min(each.first_step(min(period, each.count - 1)) for each in self._by_zone)

    def aggregation(self, start: int, stop: int) -> "ZonedAggregation":
        parts = [_ZonePart(each, *_own_range(each, start, stop)) for each in self._by_zone]
        return ZonedAggregation(parts, range(start, stop), self.first_step(start))

    def describe(self, start: int, stop: int, steps_read: int) -> str:
        return digest(
            each.describe(*_own_range(each, start, stop), steps_read) for each in self._by_zone
        )


def _own_range(periods: Periods, start: int, stop: int) -> tuple[int, int]:
    """Cut a run of periods to those of one zone. It keeps its last, which gives a piece's form."""
    return min(start, periods.count - 1), min(stop, periods.count)


class ZonedAggregation:
    """Hands each zone its share of the steps, and gives the periods that all have completed."""

    def __init__(self, parts: list["_ZonePart"], periods: range, first_step: int) -> None:
        self._parts = parts
        self._next_period = periods.start
        self._stop_period = periods.stop
        self._next_step = first_step

    def add(self, piece: xr.Dataset) -> xr.Dataset | None:
        """Take the next stretch of the steps, and return the periods that it completes, if any."""
        for part in self._parts:
            part.add(piece, self._next_step)
        self._next_step += piece.sizes["time"]

        unfinished = [part.next_period for part in self._parts if not part.is_finished]
        completed = range(self._next_period, min(unfinished, default=self._stop_period))
        if not completed:
            return None
        self._next_period = completed.stop

        by_zone = joined([part.take(completed) for part in self._parts], "station")
        members = np.concatenate([part.members for part in self._parts])
        values = by_zone.isel(station=np.argsort(members)).drop_vars(PERIOD)
        start = values.variables["time_start"]
        attrs = {"long_name": "start of the period, in UTC", "standard_name": "time"}
        return values.assign_coords(time=xr.Variable(start.dims, start.values, attrs))


class _ZonePart:
    """The aggregation of one zone, and the periods that it has completed ahead of the others."""

    def __init__(self, periods: Periods, start: int, stop: int) -> None:
        self.members: Array = periods.zone.members
        self.next_period = start
        self._stop_period = stop
        self._edges = periods.edges.astype("M8[ns]")
        self._aggregation = periods.aggregation(start, stop)
        self._steps = slice(periods.first_step(start), periods.own_steps.stop)
        self._completed: list[xr.Dataset] = []

    @property
    def is_finished(self) -> bool:
        return self.next_period == self._stop_period

    def add(self, piece: xr.Dataset, first_step: int) -> None:
        """Aggregate the zone's stations and steps, out of a piece that begins at `first_step`."""
        steps = slice(max(self._steps.start - first_step, 0), max(self._steps.stop - first_step, 0))
        own = piece.isel(time=steps, station=self.members)
        if self.is_finished or not own.sizes["time"]:
            return
        values = self._aggregation.add(own)
        if values is not None:
            numbers = self.next_period + np.arange(values.sizes["time"])
            self._completed.append(self._numbered(values, numbers))
            self.next_period += len(numbers)

    def take(self, periods: range) -> xr.Dataset:
        """Give up these periods. Any that the zone does not have are blank."""
        completed = joined(self._completed, PERIOD)
        self._completed = [completed.sel({PERIOD: slice(periods.stop, None)})]
        return completed.reindex({PERIOD: list(periods)})

    def _numbered(self, values: xr.Dataset, numbers: Array) -> xr.Dataset:
        """Put periods along their numbers, with a start and an end at each station."""
        without_times = values.drop_vars(
            ["time", "time_bnds", *START_AND_END_NAMES], errors="ignore"
        )
        coords = {PERIOD: xr.Variable(PERIOD, numbers)}
        for name, times in zip(
            START_AND_END_NAMES, (self._edges[numbers], self._edges[numbers + 1]), strict=True
        ):
            at_each_station = np.repeat(times[:, None], len(self.members), axis=1)
            coords[name] = xr.Variable((PERIOD, "station"), at_each_station)
        return without_times.rename_dims(time=PERIOD).assign_coords(coords)
