"""The kinds of extract: series at stations, series over regions, and rows with their own times.

A sampler knows how to read any one stretch of its extract. `pieces` decides which.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xr_geos.analysis.batches import joined
from xr_geos.analysis.horizontal.area_means import RegionMeans
from xr_geos.common.arrays import Array, Times, group_by
from xr_geos.extraction.empty_stations import EmptyStations, empty_stations_of
from xr_geos.extraction.local_dates import step_limits
from xr_geos.extraction.periods import Periods
from xr_geos.extraction.values import TableValues, cells_of_regions
from xr_geos.places.stations import Station
from xr_geos.series.footprints import Cells

# A piece is small enough to hold as a table.
_ROWS_PER_PIECE = 200_000
_MOST_STEPS_PER_PIECE = 2**15
#: To plan the reading of periods, each row is paired with each of its steps, up to this many.
_MOST_ROW_STEPS_LISTED = 500_000
#: How far past a period's end the steps that decide its value may lie.
_PAST_PERIOD = np.timedelta64(1, "D")


class Sampler(ABC):
    """Reads the values at the places, for a stretch of the steps or of the rows."""

    #: What the extract is divided along, as the progress bar calls it.
    unit: str
    #: How many of those there are, and how many one piece may have.
    total: int
    longest_piece: int
    #: The size of the result, before any aggregation.
    place_count: int
    time_count: int

    @abstractmethod
    def source_of(self, stretch: slice) -> xr.Dataset:
        """Return the lazy data that a piece depends on. If their files change, so does it."""

    @abstractmethod
    def read(self, stretch: slice) -> xr.Dataset:
        """Read one piece into memory."""

    @abstractmethod
    def cells_of(self, stretch: slice) -> tuple[xr.Dataset, Cells]:
        """Return the lazy data that a stretch is read from, and the cells of them that it needs."""

    def next_cut(self, position: int) -> int:
        """Return the first position, from this one on, at which a piece may end."""
        return position

    def empty_places(self, piece: xr.Dataset) -> dict[str, list[int]]:
        """Return, for each variable, the places to warn of if no other piece gives them a value."""
        return {}

    def note_empty_places(self, empty: dict[str, list[int]]) -> None:  # noqa: B027
        """Record a piece's `empty_places`, whether it was just read or was kept."""

    def warn_of_empty_places(self) -> None:  # noqa: B027
        """After the last piece, warn of the places that got no values."""


class _SeriesSampler(Sampler):
    """Gives every place the whole period, and so divides the work along time."""

    unit = "steps"

    def __init__(self, ds: xr.Dataset, place_count: int, values: TableValues) -> None:
        self._ds = ds
        self._values = values
        self.place_count = place_count
        # Constants have no time, and make one piece.
        self.time_count = ds.sizes.get("time", 1)
        self.total = self.time_count
        self.longest_piece = _steps_that_fit(ds, place_count)

    def source_of(self, stretch: slice) -> xr.Dataset:
        return self._ds.isel(time=stretch, missing_dims="ignore")


class StationSampler(_SeriesSampler):
    """A series at each station."""

    def __init__(self, ds: xr.Dataset, stations: list[Station], values: TableValues) -> None:
        super().__init__(ds, len(stations), values)
        self._stations = stations
        self._empty = EmptyStations(ds, stations, values.method)

    def read(self, stretch: slice) -> xr.Dataset:
        return self._values.at_stations(self.source_of(stretch), self._stations)

    def cells_of(self, stretch: slice) -> tuple[xr.Dataset, Cells]:
        return self.source_of(stretch), self._values.cells_of_stations(self._ds, self._stations)

    def empty_places(self, piece: xr.Dataset) -> dict[str, list[int]]:
        return empty_stations_of(piece)

    def note_empty_places(self, empty: dict[str, list[int]]) -> None:
        self._empty.note(empty)

    def warn_of_empty_places(self) -> None:
        self._empty.warn()


class RegionSampler(_SeriesSampler):
    """A series of each region's mean."""

    def __init__(self, ds: xr.Dataset, means: RegionMeans, values: TableValues) -> None:
        super().__init__(ds, len(means.names), values)
        self._means = means

    def read(self, stretch: slice) -> xr.Dataset:
        means = self._values.over_regions(self.source_of(stretch), self._means)
        # Regions may be numbered, but the table's column of names is always text.
        names = np.array([str(name) for name in self._means.names], object)
        return means.assign_coords(region=names).load()

    def cells_of(self, stretch: slice) -> tuple[xr.Dataset, Cells]:
        return self.source_of(stretch), cells_of_regions(self._means)


class TimedRowSampler(Sampler):
    """One value for each row of the table of stations, at the row's own time.

    The rows are read in the order of their times, so that a piece touches few granules.
    """

    unit = "places"

    def __init__(self, ds: xr.Dataset, stations: list[Station], values: TableValues) -> None:
        self._ds = ds
        self._stations = stations
        self._values = values
        self._empty = EmptyStations(ds, stations, values.method)
        self._times = np.array([station.time for station in stations], "M8[s]")
        self._time_order = np.argsort(self._times, kind="stable")
        self.place_count = len(stations)
        self.time_count = 1
        self.total = len(stations)
        self.longest_piece = _MOST_STEPS_PER_PIECE

    def source_of(self, stretch: slice) -> xr.Dataset:
        if "time" not in self._ds.dims:
            return self._ds
        begins, ends = step_limits(self._ds)
        middles = begins + (ends - begins) // 2
        steps_in_order = np.argsort(middles)
        times = self._times[self._time_order[stretch]]
        # A time is blended from the steps on both sides of it.
        after = np.searchsorted(middles[steps_in_order], times)
        both_sides = np.union1d(after - 1, after).clip(0, len(middles) - 1)
        return self._ds.isel(time=np.unique(steps_in_order[both_sides]))

    def read(self, stretch: slice) -> xr.Dataset:
        return self._values.at_stations(self._ds, self._rows_of(stretch))

    def cells_of(self, stretch: slice) -> tuple[xr.Dataset, Cells]:
        return self._ds, self._values.cells_of_stations(self._ds, self._rows_of(stretch))

    def _rows_of(self, stretch: slice) -> list[Station]:
        return [self._stations[row] for row in self._time_order[stretch]]

    def in_table_order(self, pieces: Iterable[xr.Dataset]) -> xr.Dataset:
        """Join all the pieces, and put the rows back in the order in which the user gave them."""
        in_time_order = joined(list(pieces), "station")
        rows = in_time_order.isel(station=np.argsort(self._time_order))
        self._empty.note(empty_stations_of(rows))
        return rows

    def warn_of_empty_places(self) -> None:
        self._empty.warn()


class PeriodRowSampler(TimedRowSampler):
    """One value for each row of the table of stations: that of the period which holds its time."""

    def __init__(
        self, ds: xr.Dataset, stations: list[Station], values: TableValues, by_zone: list[Periods]
    ) -> None:
        super().__init__(ds, stations, values)
        #: The periods that hold rows, in the order of their starts.
        self._periods: list[_RowPeriod] = []
        for periods in by_zone:
            members = periods.zone.members
            numbers = periods.holding(self._times[members])
            periods.warn_of_uncovered(numbers)
            for number, positions in group_by(numbers):
                self._periods.append(_RowPeriod(periods, number, members[positions]))
        self._periods.sort(key=lambda period: period.edges[0])

        self._time_order = np.concatenate([period.rows for period in self._periods])
        #: Where each period's rows stop, in that order.
        self._stops = np.cumsum([len(period.rows) for period in self._periods])

    def next_cut(self, position: int) -> int:
        # A period that was cut in two would be read twice.
        return int(self._stops[np.searchsorted(self._stops, position)])

    def source_of(self, stretch: slice) -> xr.Dataset:
        steps = [np.r_[period.steps_at_most] for period in self._periods_of(stretch)]
        return self._ds.isel(time=np.unique(np.concatenate(steps)))

    def read(self, stretch: slice) -> xr.Dataset:
        results = []
        for period in self._periods_of(stretch):
            stations = [self._stations[row] for row in period.rows]
            results.append(_as_timed_rows(self._aggregated(period), stations, period.edges))
        return joined(results, "station")

    def cells_of(self, stretch: slice) -> tuple[xr.Dataset, Cells]:
        periods = self._periods_of(stretch)
        steps = [np.r_[period.steps] for period in periods]
        pairs = list(zip(periods, steps, strict=True))
        if sum(len(period.rows) * len(own) for period, own in pairs) > _MOST_ROW_STEPS_LISTED:
            # So many rows are mostly the same places again, so take every place at every step.
            places = [place for period in periods for place in self._places_of(period)]
            source = self._ds.isel(time=np.unique(np.concatenate(steps)))
            return source, self._values.cells_of_stations(source, places)

        listed: dict[Hashable, list[Array]] = {}
        for period, own_steps in pairs:
            cells = self._values.cells_of_stations(self._ds, self._places_of(period))
            for dim, positions in cells.items():
                listed.setdefault(dim, []).append(np.repeat(positions, len(own_steps)))
            cell_count = np.size(next(iter(cells.values())))
            listed.setdefault("time", []).append(np.tile(own_steps, cell_count))
        return self._ds, {dim: np.concatenate(parts) for dim, parts in listed.items()}

    def _periods_of(self, stretch: slice) -> list["_RowPeriod"]:
        first = np.searchsorted(self._stops, stretch.start, side="right")
        last = np.searchsorted(self._stops, stretch.stop)
        return self._periods[first : last + 1]

    def _places_of(self, period: "_RowPeriod") -> list[Station]:
        return [replace(self._stations[row], time=None) for row in period.rows]

    def _aggregated(self, period: "_RowPeriod") -> xr.Dataset:
        """Read one period's steps at its rows' places, and aggregate them."""
        aggregation = period.periods.aggregation(period.number, period.number + 1)
        places = self._places_of(period)
        length = _steps_that_fit(self._ds, len(places))

        steps = period.steps
        start = steps.start
        result = None
        while result is None:
            # The steps past the period are read only if it turns out to need them.
            limit = steps.stop if start < steps.stop else start + 1
            stop = min(start + length, limit)
            source = self._ds.isel(time=slice(start, stop))
            result = aggregation.add(self._values.at_stations(source, places))
            start = stop
        return result


@dataclass(frozen=True, eq=False)
class _RowPeriod:
    """One of a zone's periods, and the numbers of the rows whose times it holds."""

    periods: Periods
    number: int
    rows: Array

    @property
    def edges(self) -> Times:
        return self.periods.edges[self.number : self.number + 2]

    @property
    def steps(self) -> slice:
        """The steps that count for it: one at least, even if it lies in a gap."""
        start = self.periods.first_step(self.number)
        stop = self.periods.steps_of(self.number, self.number + 1).stop
        return slice(start, max(stop, start + 1))

    @property
    def steps_at_most(self) -> slice:
        """Those steps, and the later ones that may be read to show that it is complete."""
        first, last = self.edges
        stop = self.periods.steps_between(first, last + _PAST_PERIOD).stop
        return slice(self.steps.start, max(stop, self.steps.stop))


def _as_timed_rows(aggregated: xr.Dataset, stations: list[Station], edges: Times) -> xr.Dataset:
    """Turn one period's values into rows, which have their own times and the period's `edges`."""
    rows = aggregated.drop_vars("time_bnds", errors="ignore").isel(time=0, drop=True)
    times = np.array([station.time for station in stations], "M8[ns]")
    start, end = edges.astype("M8[ns]")
    return rows.assign_coords(
        time=("station", times),
        time_start=("station", np.full(len(stations), start)),
        time_end=("station", np.full(len(stations), end)),
    )


def _steps_that_fit(ds: xr.Dataset, place_count: int) -> int:
    """Return how many steps one piece may have."""
    level_count = ds.sizes.get("lev", ds.sizes.get("lev_edge", 1))
    steps = _ROWS_PER_PIECE // (place_count * level_count)
    return min(max(steps, 1), _MOST_STEPS_PER_PIECE)
