"""Series at stations, read a piece of the period at a time so that memory stays bounded."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.analysis.sampling import Method, bracket_degrees
from xr_geos.analysis.times import stamps
from xr_geos.common.arrays import Array
from xr_geos.common.words import listing
from xr_geos.errors import BadRequestError, GeosWarning, MissingGranuleError
from xr_geos.files.pieces import Pieces
from xr_geos.files.stations import Station

# A piece of the period is small enough to hold as a table.
_ROWS_PER_PIECE = 200_000
_MOST_STEPS_PER_PIECE = 4096


def sample_in_pieces(
    ds: xr.Dataset, stations: list[Station], method: str, named: bool, history: str, pieces: Pieces
) -> Iterator[xr.Dataset]:
    """The stations' series, in consecutive pieces of the period."""
    sample = partial(_sample, method=method, variables=list(ds.data_vars) if named else None)
    if stations[0].time:
        sampled: Iterable[xr.Dataset] = [_visits(ds, stations, sample, pieces)]
    else:
        rows_per_step = len(stations) * ds.sizes.get("lev", ds.sizes.get("lev_edge", 1))
        sampled = pieces.along(
            "steps",
            ds.sizes.get("time", 1),
            int(np.clip(_ROWS_PER_PIECE // rows_per_step, 1, _MOST_STEPS_PER_PIECE)),
            lambda span: ds.isel(time=span, missing_dims="ignore"),
            lambda part, _: sample(part, stations),
        )
    found: dict[Hashable, Array] = {}
    for piece in sampled:
        piece.attrs["history"] = history
        for name, field in piece.data_vars.items():
            if "station" in field.dims:
                present = field.notnull().any([d for d in field.dims if d != "station"])
                found[name] = found.get(name, False) | present.values
        yield piece
    _report_empty(
        {str(name): list(compress(stations, ~present)) for name, present in found.items()},
        ds,
        method,
    )


def _sample(ds: xr.Dataset, stations: list[Station], **options: Any) -> xr.Dataset:
    names = np.array([station.name for station in stations], object)
    lon = xr.DataArray([station.lon for station in stations], {"station": names})
    lat = xr.DataArray([station.lat for station in stations], {"station": names})
    if stations[0].time:
        options["time"] = [station.time for station in stations]
    sampled: xr.Dataset = ds.geos.sample(lon=lon, lat=lat, **options)
    return sampled


def _visits(
    ds: xr.Dataset, stations: list[Station], sample: Callable[..., xr.Dataset], pieces: Pieces
) -> xr.Dataset:
    """One row for each station, at its own time. They are read in the order of their times."""
    times = np.array([station.time for station in stations], "M8[s]")
    order = np.argsort(times, kind="stable")

    def around(span: slice) -> xr.Dataset:
        if "time" not in ds.dims:
            return ds
        first, last = np.searchsorted(stamps(ds), times[order[span][[0, -1]]])
        return ds.isel(time=slice(max(first - 1, 0), last + 2))

    parts = pieces.along(
        "places",
        len(stations),
        _MOST_STEPS_PER_PIECE,
        around,
        lambda _, span: sample(ds, [stations[number] for number in order[span]]),
    )
    whole = xr.concat(list(parts), "station", "minimal", "minimal", "override", join="exact")
    return whole.isel(station=np.argsort(order))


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
