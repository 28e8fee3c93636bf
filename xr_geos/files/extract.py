"""Series at stations, read a piece of the period at a time so that memory stays bounded."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import compress

import numpy as np
import xarray as xr
from tqdm import tqdm

from xr_geos.analysis.sampling import Method, bracket_degrees
from xr_geos.analysis.times import stamps
from xr_geos.common.words import listing
from xr_geos.errors import BadRequestError, GeosWarning, MissingGranuleError
from xr_geos.files.stations import Station

# A piece of the period is small enough to hold as a table, and to keep the progress bar moving.
_ROWS_PER_PIECE = 200_000
_MOST_STEPS_PER_PIECE = 240


def sample_in_pieces(
    ds: xr.Dataset, stations: list[Station], method: str, named: bool, history: str, quiet: bool
) -> Iterator[xr.Dataset]:
    """The stations' series, in consecutive pieces of the period."""
    names = np.array([station.name for station in stations], object)
    visits = {"time": [station.time for station in stations]} if stations[0].time else {}
    lon = xr.DataArray([station.lon for station in stations], {"station": names})
    lat = xr.DataArray([station.lat for station in stations], {"station": names})
    rows_per_step = len(stations) * ds.sizes.get("lev", ds.sizes.get("lev_edge", 1))
    steps = int(np.clip(_ROWS_PER_PIECE // rows_per_step, 1, _MOST_STEPS_PER_PIECE))
    variables = list(ds.data_vars) if named else None
    total = ds.sizes.get("time", 1)
    steps = total if visits else steps  # There is one row for each, however long the period.
    found: dict[str, np.typing.NDArray[np.bool_]] = {}
    # None hides the bar where no one is watching a terminal.
    with tqdm(total=total, unit="step", disable=quiet or None, leave=False) as progress:
        for start in range(0, total, steps):
            part = ds.isel(time=slice(start, start + steps), missing_dims="ignore")
            piece = part.geos.sample(
                lon=lon, lat=lat, method=method, variables=variables, **visits
            ).load()
            piece.attrs["history"] = history
            for name, field in piece.data_vars.items():
                if "station" in field.dims:
                    present = field.notnull().any([d for d in field.dims if d != "station"])
                    found[name] = found.get(name, False) | present.values
            progress.update(part.sizes.get("time", 1))
            yield piece
    _report_empty(
        {name: list(compress(stations, ~present)) for name, present in found.items()}, ds, method
    )


def _report_empty(empty: dict[str, list[Station]], ds: xr.Dataset, method: str) -> None:
    """Warn of the stations at which a variable is missing throughout."""
    variables = [name for name, stations in empty.items() if stations]
    if not variables:
        return
    stations = list(dict.fromkeys(station for name in variables for station in empty[name]))
    names = list(dict.fromkeys(station.name for station in stations))
    warnings.warn(
        f"Every value of {listing(variables, most=5)} is missing at {listing(names, most=5)}. "
        + _likely_cause(ds, stations[0], method),
        GeosWarning,
        stacklevel=1,
    )


def _likely_cause(ds: xr.Dataset, station: Station, method: str) -> str:
    def is_inside(lat: float, lon: float, how: Method = "nearest") -> bool:
        brackets = (
            bracket_degrees(ds, d, np.array([v]), how) for d, v in (("lat", lat), ("lon", lon))
        )
        return abs(lat) <= 90 and not any(np.isnan(found.fraction[0]) for found in brackets)

    lat, lon, who = station.lat, station.lon, station.name
    extent = " and ".join(
        f"{dim} {' to '.join(dict.fromkeys(f'{end:g}' for end in ds[dim].values[[0, -1]]))}"
        for dim in ("lat", "lon")
    )
    if not is_inside(lat, lon):
        guesses = {
            "its longitude needs the other sign (west is negative)": (lat, -lon),
            "its latitude needs the other sign (south is negative)": (-lat, lon),
            "both of its coordinates need the other sign": (-lat, -lon),
            "its latitude and longitude are swapped": (lon, lat),
        }
        guess = next((f" Perhaps {text}." for text, at in guesses.items() if is_inside(*at)), "")
        return f"{who} is outside the data, which cover {extent}.{guess}"
    if method == "linear" and not is_inside(lat, lon, "linear"):
        is_one = ds.sizes["lat"] * ds.sizes["lon"] == 1
        held = "hold only one point" if is_one else f"have no grid points around {who}"
        return f"The files {held} ({extent}), so nothing can be blended. Use --method nearest."
    if station.time is not None:
        first, last = np.datetime_as_string(stamps(ds).ravel()[[0, -1]], "m")
        return f"Its time may be outside the data, which run from {first} to {last} UTC."
    hint = " Beside a coast or high ground, --method nearest may find values." * (
        method == "linear"
    )
    return f"The field is undefined there, as land fields are at sea.{hint}"


def open_around_visits(
    opening: Callable[..., xr.Dataset], stations: list[Station], step: int
) -> xr.Dataset:
    """`opening(start=, end=)` for the stations' times, and `step` minutes around them if it can."""
    times = np.array([station.time for station in stations], "M8[s]")
    margin = np.timedelta64(step, "m")
    # A time lies between two steps, either of which may be in the next granule.
    for before, after in ((margin, margin), (0 * margin, margin), (margin, 0 * margin)):
        with suppress(MissingGranuleError, BadRequestError):
            return opening(start=times.min() - before, end=times.max() + after)
    unit = "M" if step > 1440 else "D"
    return opening(start=times.min().astype(f"M8[{unit}]"), end=times.max().astype(f"M8[{unit}]"))
