"""Analyses the readings of stations onto the cells, by Barnes's or Cressman's method in MetPy."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

from xr_geos.common.constants import EARTH_RADIUS
from xr_geos.common.extras import require
from xr_geos.errors import BadRequestError
from xr_geos.varanal import time_steps
from xr_geos.varanal.averaging import highest_cloud, mean_of_known, shares_of_one
from xr_geos.varanal.fields import describe
from xr_geos.varanal.grid import StaggeredGrid
from xr_geos.varanal.physics import Array
from xr_geos.varanal.regridding import to_seconds

_LEAST_DEFAULT_RADIUS_KM = 50.0
_PURPOSE = "Analysing stations"


@dataclass(frozen=True)
class StationAnalysis:
    """How stations are weighted by their distance from the centre of a cell."""

    method: str = "barnes"
    #: None for the diagonal of a cell, or 50 km if that is more.
    radius_km: float | None = None

    def __post_init__(self) -> None:
        if self.method not in ("barnes", "cressman"):
            raise BadRequestError(
                f"method is {self.method!r}.", advice=["Use 'barnes' or 'cressman'."]
            )
        if self.radius_km is not None and not 0 < self.radius_km < np.inf:
            raise BadRequestError(f"The radius, {self.radius_km} km, must be above zero.")

    def radius_on(self, grid: StaggeredGrid) -> float:
        """Return the radius in km."""
        if self.radius_km is not None:
            return self.radius_km
        height = np.diff(grid.lat_bounds).max()
        width = np.diff(grid.lon_bounds).max() * np.cos(np.radians(grid.lat)).max()
        diagonal = EARTH_RADIUS / 1000 * np.radians(np.hypot(height, width))
        return max(_LEAST_DEFAULT_RADIUS_KM, float(np.ceil(diagonal)))

    def describe(self, grid: StaggeredGrid) -> str:
        return f"{self.method.title()}'s method, with a radius of {self.radius_on(grid):g} km"


@dataclass(frozen=True, eq=False)
class StationReadings:
    """One variable at stations. It is in SI units, and NaN where a reading is missing."""

    field: xr.DataArray
    quantity: str
    #: The start and end of each time's mean or amount, if they are stated.
    periods: Array | None
    is_amount: bool
    who: str

    def on_cells(self, grid: StaggeredGrid, analysis: StationAnalysis) -> Array:
        """Return (time, lat, lon) values, which are NaN where no station is in reach."""
        positions = []
        series = []
        for station in self._stations():
            positions.append((station["lon"].iloc[0], station["lat"].iloc[0]))
            series.append(self._on_steps(station, grid))
        shape = (len(grid.times), *grid.shape)
        if not series:
            return np.full(shape, np.nan)

        stations = _kilometres_from_centre(grid, *np.transpose(positions))
        cells = _kilometres_from_centre(grid, *np.meshgrid(grid.lon, grid.lat))
        radius = analysis.radius_on(grid)
        maps = []
        for values in np.transpose(series):
            if self.quantity == "cloud_top_pressure":
                in_reach = np.where(cdist(cells, stations) <= radius, values, np.nan)
                maps.append(np.fmin.reduce(in_reach, axis=1))
            else:
                maps.append(_weighted_mean(stations, values, cells, analysis.method, radius))
        return np.reshape(maps, shape)

    def _stations(self) -> Iterator[pd.DataFrame]:
        """Yield a table of readings for each station that has a position."""
        field = self.field
        (station_dim,) = field["lat"].dims
        columns = {"value": field, "lat": field["lat"], "lon": field["lon"]}
        # A long list of readings has no dimension of stations: names and places tell them apart.
        if station_dim != "time":
            columns["station"] = xr.DataArray(
                np.arange(field.sizes[station_dim]), dims=[station_dim]
            )
        elif "station" in field.coords:
            columns["station"] = field["station"]
        if "time" in field.dims:
            columns["time"] = xr.DataArray(to_seconds(field["time"].values), dims="time")
        if self.periods is not None:
            columns["start"] = xr.DataArray(self.periods[:, 0], dims="time")
            columns["end"] = xr.DataArray(self.periods[:, 1], dims="time")
        unlabelled = [xr.DataArray(column.values, dims=column.dims) for column in columns.values()]
        flattened = [column.values.ravel() for column in xr.broadcast(*unlabelled)]
        table = pd.DataFrame(dict(zip(columns, flattened, strict=True)))
        if (table["lat"].abs() > 90).any() or (table["lon"].abs() > 360).any():
            raise BadRequestError(
                f"A station in {self.who} has a latitude beyond 90 or a longitude beyond 360.",
                advice=["Check that the two are not swapped, and make unknown positions NaN."],
            )
        keys = [name for name in ("station", "lat", "lon") if name in table]
        for _, station in table.groupby(keys):
            if station["value"].notna().any():
                yield station

    def _on_steps(self, station: pd.DataFrame, grid: StaggeredGrid) -> Array:
        """Average one station's readings over each step."""
        if "time" in station:
            station = self._one_reading_per_time(station)
        if self.is_amount or self.periods is not None:
            if self.periods is None:
                periods = time_steps.periods_before(station["time"].to_numpy(), self._name(station))
            else:
                periods = station[["start", "end"]].to_numpy()
            shares = time_steps.shares_of_periods(grid, periods, self.who)
            if self.is_amount:
                station = station.assign(value=station["value"] / np.diff(periods)[:, 0])
        elif "time" in station:
            station = station.dropna(subset="value")
            shares = time_steps.shares_of_instants(grid, station["time"].to_numpy(), self.quantity)
        else:
            shares = shares_of_one(len(grid.times))
        combine = highest_cloud if self.quantity == "cloud_top_pressure" else mean_of_known
        return combine(shares, station[["value"]].to_numpy()).values[:, 0]

    def _one_reading_per_time(self, station: pd.DataFrame) -> pd.DataFrame:
        """Drop rows that add nothing, and refuse two different readings at one time."""
        station = station.dropna(subset="time").drop_duplicates()
        readings = station.dropna(subset="value")
        repeated = readings["time"][readings["time"].duplicated()]
        if len(repeated):
            time = np.datetime64(round(repeated.iloc[0]), "s")
            raise BadRequestError(
                f"There are two readings of {self.field.name} at {describe({'time': time})} for "
                f"{self._name(station)}.",
                advice=["Drop one, or tell the two instruments apart in a column named station."],
            )
        # Missing values sort last, so a reading is kept before a blank of the same time.
        return station.sort_values(["time", "value"]).drop_duplicates("time")

    def _name(self, station: pd.DataFrame) -> str:
        place = describe({axis: station[axis].iloc[0] for axis in ("lat", "lon")})
        return f"the station at {place} of {self.who}"


def _kilometres_from_centre(grid: StaggeredGrid, lon: Any, lat: Any) -> Array:
    """Return (point, 2) positions on a plane that touches the Earth at the middle of the cells."""
    pyproj = require("pyproj", extra="varanal", purpose=_PURPOSE)
    plane = pyproj.Proj(
        proj="aeqd", lon_0=grid.lon.mean(), lat_0=grid.lat.mean(), R=EARTH_RADIUS, units="km"
    )
    x, y = plane(np.ravel(lon).tolist(), np.ravel(lat).tolist())
    return np.column_stack([x, y])


def _weighted_mean(
    stations: Array, values: Array, cells: Array, method: str, radius: float
) -> Array:
    """Analyse one step's `values` onto the cells."""
    is_known = ~np.isnan(values)
    if not is_known.any():
        return np.full(len(cells), np.nan)
    interpolate = require("metpy.interpolate", extra="varanal", purpose=_PURPOSE)
    # Barnes's weight, exp(-distance**2 / kappa), is then 1/e at half the radius and 2% at its end.
    kappa = (radius / 2) ** 2
    means = interpolate.inverse_distance_to_points(
        stations[is_known],
        values[is_known],
        cells,
        radius,
        kappa=kappa,
        min_neighbors=1,
        kind=method,
    )
    return np.asarray(means)
