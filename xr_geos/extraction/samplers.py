"""The three kinds of extract: series at stations, series over regions, and rows with own times.

A sampler knows how to read any one piece of its extract. `pieces.read_pieces` decides which.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np
import xarray as xr

from xr_geos.analysis.batches import joined
from xr_geos.analysis.horizontal.area_means import RegionMeans
from xr_geos.analysis.times import stamps
from xr_geos.extraction.empty_stations import EmptyStations
from xr_geos.places.stations import Station

# A piece is small enough to hold as a table.
_ROWS_PER_PIECE = 200_000
_MOST_STEPS_PER_PIECE = 4096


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

    def note(self, piece: xr.Dataset) -> None:  # noqa: B027  (most samplers have nothing to note)
        """Look at a piece on its way to the table, whether it was just read or was kept."""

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
        level_count = ds.sizes.get("lev", ds.sizes.get("lev_edge", 1))
        steps_that_fit = _ROWS_PER_PIECE // (place_count * level_count)
        self.longest_piece = min(max(steps_that_fit, 1), _MOST_STEPS_PER_PIECE)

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

    def note(self, piece: xr.Dataset) -> None:
        self._empty.note(piece)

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
        times = self._times[self._time_order[stretch]]
        first, last = np.searchsorted(stamps(self._ds), [times[0], times[-1]])
        # A time is blended from the steps on both sides of it.
        return self._ds.isel(time=slice(max(first - 1, 0), last + 2))

    def read(self, stretch: slice) -> xr.Dataset:
        stations = [self._stations[row] for row in self._time_order[stretch]]
        return _sample(self._ds, stations, self._variables, self._method)

    def in_table_order(self, pieces: Iterable[xr.Dataset]) -> xr.Dataset:
        """Join all the pieces, and put the rows back in the order in which the user gave them."""
        in_time_order = joined(list(pieces), "station")
        rows = in_time_order.isel(station=np.argsort(self._time_order))
        self._empty.note(rows)
        return rows

    def warn_of_empty_places(self) -> None:
        self._empty.warn()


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
