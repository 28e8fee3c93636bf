"""Warns of stations at which a variable is missing throughout, and names the likely cause."""

import numpy as np
import xarray as xr

from xr_geos.analysis.horizontal.brackets import Method, bracket_degrees
from xr_geos.analysis.horizontal.cube import is_cube
from xr_geos.analysis.times import stamps
from xr_geos.common.words import listing
from xr_geos.errors import Advice, Option, warn
from xr_geos.places.stations import Station

_NEAREST = Option("method", "nearest")


def empty_stations_of(piece: xr.Dataset) -> dict[str, list[int]]:
    """Return, for each variable, the numbers of the stations at which the piece has no value."""
    empty = {}
    for name, field in piece.data_vars.items():
        if "station" in field.dims:
            other_dims = [dim for dim in field.dims if dim != "station"]
            empty[str(name)] = np.flatnonzero(field.isnull().all(other_dims)).tolist()
    return empty


class EmptyStations:
    """Keeps track, over the pieces of an extract, of which stations have had a value."""

    def __init__(self, ds: xr.Dataset, stations: list[Station], method: str) -> None:
        self._ds = ds
        self._stations = stations
        self._method = method
        #: For each variable, the numbers of the stations that have had no value so far.
        self._empty: dict[str, set[int]] = {}

    def note(self, empty: dict[str, list[int]]) -> None:
        """Record what `empty_stations_of` found in one piece."""
        for name, numbers in empty.items():
            so_far = self._empty.setdefault(name, set(numbers))
            so_far.intersection_update(numbers)

    def warn(self) -> None:
        """Give one warning for all the empty stations, with the likely cause at the first."""
        variables = []
        empty: list[Station] = []
        for name, numbers in self._empty.items():
            if numbers:
                variables.append(name)
                empty += [self._stations[number] for number in sorted(numbers)]
        if not empty:
            return
        names = list(dict.fromkeys(station.name for station in empty))
        cause, advice = _likely_cause(self._ds, empty[0], self._method)
        warn(
            f"Every value of {listing(variables, most=5)} is missing at {listing(names, most=5)}. "
            f"{cause}",
            advice=advice,
        )


def _likely_cause(ds: xr.Dataset, station: Station, method: str) -> tuple[str, list[str | Advice]]:
    """Return a sentence on why a station has no values, and any advice."""
    if is_cube(ds):
        return "The field may be undefined there, as land fields are at sea.", []

    extent = f"{_range_text(ds, 'lat')} and {_range_text(ds, 'lon')}"
    if not _is_inside(ds, station.lat, station.lon, "nearest"):
        cause = f"{station.name} is outside the data, which cover {extent}."
        mistake = _likely_mistake(ds, station)
        return cause, [f"Perhaps {mistake}."] if mistake else []

    if method == "linear" and not _is_inside(ds, station.lat, station.lon, "linear"):
        if ds.sizes["lat"] * ds.sizes["lon"] == 1:
            lack = "hold only one point"
        else:
            lack = f"have no grid points around {station.name}"
        cause = f"The files {lack} ({extent}), so nothing can be blended."
        return cause, [Advice("Use ", _NEAREST, ".")]

    if station.time is not None:
        first, last = np.datetime_as_string(stamps(ds).ravel()[[0, -1]], "m")
        return f"Its time may be outside the data, which run from {first} to {last} UTC.", []

    cause = "The field is undefined there, as land fields are at sea."
    if method == "linear":
        return cause, [Advice("Beside a coast or high ground, ", _NEAREST, " may find values.")]
    return cause, []


def _likely_mistake(ds: xr.Dataset, station: Station) -> str | None:
    """Name a common slip in writing a position, if undoing it puts the station inside the data."""
    corrections = {
        "its longitude needs the other sign (west is negative)": (station.lat, -station.lon),
        "its latitude needs the other sign (south is negative)": (-station.lat, station.lon),
        "both of its coordinates need the other sign": (-station.lat, -station.lon),
        "its latitude and longitude are swapped": (station.lon, station.lat),
    }
    for mistake, (lat, lon) in corrections.items():
        if _is_inside(ds, lat, lon, "nearest"):
            return mistake
    return None


def _is_inside(ds: xr.Dataset, lat: float, lon: float, method: Method) -> bool:
    """Tell whether the grid has the points that `method` needs at a position."""
    if abs(lat) > 90:
        return False
    for dim, degrees in (("lat", lat), ("lon", lon)):
        bracket = bracket_degrees(ds, dim, np.array([degrees]), method)
        if np.isnan(bracket.fraction[0]):
            return False
    return True


def _range_text(ds: xr.Dataset, dim: str) -> str:
    """Write "lat 35 to 40", or "lat 35" for a single row."""
    first = f"{ds[dim].values[0]:g}"
    last = f"{ds[dim].values[-1]:g}"
    if first == last:
        return f"{dim} {first}"
    return f"{dim} {first} to {last}"
