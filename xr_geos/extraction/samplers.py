"""The kinds of extract: series at stations, series over regions, and rows with their own times.

A sampler knows how to read any one stretch of its extract. `pieces` decides which.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import xarray as xr

from xr_geos.analysis.batches import joined
from xr_geos.analysis.horizontal.area_means import RegionMeans
from xr_geos.common.arrays import Times, group_by
from xr_geos.extraction.empty_stations import EmptyStations, empty_stations_of
from xr_geos.extraction.periods import Periods
from xr_geos.extraction.source import step_limits
from xr_geos.places.stations import Station

# A piece is small enough to hold as a table.
_ROWS_PER_PIECE = 200_000
_MOST_STEPS_PER_PIECE = 4096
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

    def __init__(self, ds: xr.Dataset, place_count: int, variables: list[str] | None) -> None:
        self._ds = ds
        self._variables = variables
        self.place_count = place_count
        # Constants have no time, and make one piece.
        self.time_count = ds.sizes.get("time", 1)
        self.total = self.time_count
        self.longest_piece = _steps_that_fit(ds, place_count)

    def source_of(self, stretch: slice) -> xr.Dataset:
        return self._ds.isel(time=stretch, missing_dims="ignore")


class StationSampler(_SeriesSampler):
    """A series at each station."""

    def __init__(
        self, ds: xr.Dataset, stations: list[Station], variables: list[str] | None, method: str
    ) -> None:
        super().__init__(ds, len(stations), variables)
        self._stations = stations
        self._method = method
        self._empty = EmptyStations(ds, stations, method)

    def read(self, stretch: slice) -> xr.Dataset:
        return _sample(self.source_of(stretch), self._stations, self._variables, self._method)

    def empty_places(self, piece: xr.Dataset) -> dict[str, list[int]]:
        return empty_stations_of(piece)

    def note_empty_places(self, empty: dict[str, list[int]]) -> None:
        self._empty.note(empty)

    def warn_of_empty_places(self) -> None:
        self._empty.warn()


class RegionSampler(_SeriesSampler):
    """A series of each region's mean."""

    def __init__(self, ds: xr.Dataset, means: RegionMeans, variables: list[str] | None) -> None:
        super().__init__(ds, len(means.names), variables)
        self._means = means

    def read(self, stretch: slice) -> xr.Dataset:
        means = self._means.of(self.source_of(stretch), self._variables)
        # Regions may be numbered, but the table's column of names is always text.
        names = np.array([str(name) for name in self._means.names], object)
        return means.assign_coords(region=names).load()


class TimedRowSampler(Sampler):
    """One value for each row of the table of stations, at the row's own time.

    The rows are read in the order of their times, so that a piece touches few granules.
    """

    unit = "places"

    def __init__(
        self, ds: xr.Dataset, stations: list[Station], variables: list[str] | None, method: str
    ) -> None:
        self._ds = ds
        self._stations = stations
        self._variables = variables
        self._method = method
        self._empty = EmptyStations(ds, stations, method)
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
        stations = [self._stations[row] for row in self._time_order[stretch]]
        return _sample(self._ds, stations, self._variables, self._method)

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
        self,
        ds: xr.Dataset,
        stations: list[Station],
        variables: list[str] | None,
        method: str,
        periods: Periods,
    ) -> None:
        super().__init__(ds, stations, variables, method)
        self._periods = periods
        #: The period of each row, with the rows in time order.
        self.row_periods = periods.holding(self._times[self._time_order])

    def next_cut(self, position: int) -> int:
        # A period that was cut in two would be read twice.
        last_period = self.row_periods[position - 1]
        return int(np.searchsorted(self.row_periods, last_period, side="right"))

    def source_of(self, stretch: slice) -> xr.Dataset:
        steps = [np.r_[self._steps_for(period)] for period in np.unique(self.row_periods[stretch])]
        return self._ds.isel(time=np.unique(np.concatenate(steps)))

    def read(self, stretch: slice) -> xr.Dataset:
        rows = self._time_order[stretch]
        results = []
        for period, positions in group_by(self.row_periods[stretch]):
            stations = [self._stations[row] for row in rows[positions]]
            aggregated = self._aggregated(period, stations)
            edges = self._periods.edges[period : period + 2]
            results.append(_as_timed_rows(aggregated, stations, edges))
        return joined(results, "station")

    def _steps_for(self, period: int) -> slice:
        """Return the steps that a period may need: one at least, even if it lies in a gap."""
        first, stop = self._periods.edges[period : period + 2]
        start = self._periods.first_step(period)
        steps = self._periods.steps_between(first, stop + _PAST_PERIOD)
        return slice(start, max(steps.stop, start + 1))

    def _aggregated(self, period: int, stations: list[Station]) -> xr.Dataset:
        """Read one period's steps at the stations, and aggregate them."""
        aggregation = self._periods.aggregation(period, period + 1)
        places = [replace(station, time=None) for station in stations]
        length = _steps_that_fit(self._ds, len(places))
        period_stop = self._periods.steps_of(period, period + 1).stop

        start = self._periods.first_step(period)
        result = None
        while result is None:
            # The steps past the period are read only if it turns out to need them.
            limit = period_stop if start < period_stop else start + 1
            stop = min(start + length, limit)
            source = self._ds.isel(time=slice(start, stop))
            result = aggregation.add(_sample(source, places, self._variables, self._method))
            start = stop
        return result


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


def _sample(
    ds: xr.Dataset, stations: list[Station], variables: list[str] | None, method: str
) -> xr.Dataset:
    """Read the values at the stations, along a dimension `station` that has their names."""
    names = np.array([station.name for station in stations], object)
    lon = xr.DataArray([station.lon for station in stations], {"station": names})
    lat = xr.DataArray([station.lat for station in stations], {"station": names})
    times = None
    if stations[0].time is not None:
        times = [station.time for station in stations]
    sampled: xr.Dataset = ds.geos.sample(
        lon=lon, lat=lat, time=times, method=method, variables=variables
    )
    return sampled.load()
