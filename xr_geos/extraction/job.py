"""Series at stations or over regions, read a piece at a time so that memory stays bounded."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.analysis.aggregate import Aggregation
from xr_geos.analysis.fields import joined
from xr_geos.analysis.horizontal.area_means import RegionMeans
from xr_geos.analysis.horizontal.cube import is_cube
from xr_geos.analysis.horizontal.sampling import Method, bracket_degrees
from xr_geos.analysis.times import intervals, stamps
from xr_geos.common.arrays import Array, as_slice
from xr_geos.common.dates import names_zone, parse_span
from xr_geos.common.intervals import to_local, to_utc
from xr_geos.common.words import listing
from xr_geos.errors import BadRequestError, MissingGranuleError, warn
from xr_geos.extraction.pieces import Pieces
from xr_geos.places.stations import Station

# A piece of the period is small enough to hold as a table.
_ROWS_PER_PIECE = 200_000
_MOST_STEPS_PER_PIECE = 4096
#: How far from the end of a local day the stamp of a step that straddles it can be.
_STRADDLE = np.timedelta64(3, "h")

Span = tuple[np.datetime64 | None, np.datetime64 | None]


def at_stations(
    ds: xr.Dataset, stations: list[Station], method: str, named: bool, pieces: Pieces
) -> Iterator[xr.Dataset]:
    """The stations' series, in consecutive pieces of the period."""
    sample = partial(_sample, method=method, variables=list(ds.data_vars) if named else None)
    if stations[0].time:
        sampled: Iterable[xr.Dataset] = [_visits(ds, stations, sample, pieces)]
    else:
        sampled = _through_time(ds, len(stations), lambda part: sample(part, stations), pieces)
    found: dict[str, Array] = {}
    for piece in sampled:
        for name, field in piece.data_vars.items():
            if "station" in field.dims:
                present = field.notnull().any([d for d in field.dims if d != "station"])
                found[str(name)] = found.get(str(name), False) | present.values
        yield piece
    _report_empty(
        {name: list(compress(stations, ~present)) for name, present in found.items()}, ds, method
    )


def over_regions(
    ds: xr.Dataset, means: RegionMeans, named: bool, pieces: Pieces
) -> Iterator[xr.Dataset]:
    """The regions' means, in consecutive pieces of the period."""
    names = np.array([str(name) for name in means.names], object)
    variables = list(map(str, ds.data_vars)) if named else None
    return _through_time(
        ds, len(names), lambda part: means.of(part, variables).assign_coords(region=names), pieces
    )


def _through_time(
    ds: xr.Dataset, places: int, reduce: Callable[[xr.Dataset], xr.Dataset], pieces: Pieces
) -> Iterator[xr.Dataset]:
    rows_per_step = places * ds.sizes.get("lev", ds.sizes.get("lev_edge", 1))
    return pieces.along(
        "steps",
        ds.sizes.get("time", 1),
        int(np.clip(_ROWS_PER_PIECE // rows_per_step, 1, _MOST_STEPS_PER_PIECE)),
        lambda span: ds.isel(time=span, missing_dims="ignore"),
        lambda part, _: reduce(part),
    )


def in_periods(aggregation: Aggregation, sampled: Iterable[xr.Dataset]) -> Iterator[xr.Dataset]:
    """The pieces, aggregated. Periods of which the data hold too little are warned of."""
    if (short := np.flatnonzero(~aggregation.is_covered)).size:
        starts = to_local(aggregation.edges[short], aggregation.calendar.zone).astype("M8[D]")
        warn(
            f"The data do not cover the period{'s' * (short.size > 1)} from "
            f"{listing(list(map(str, starts)), most=3)}, so those rows are empty. Widen --start "
            "and --end, add the neighbouring days' files, or lower --min-coverage."
        )
    return aggregation.of_pieces(sampled)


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
    whole = joined(list(parts), "station")
    return whole.isel(station=np.argsort(order))


def _report_empty(empty: dict[str, list[Station]], ds: xr.Dataset, method: str) -> None:
    """Warn of the stations at which a variable is missing throughout."""
    variables = [name for name, stations in empty.items() if stations]
    if not variables:
        return
    stations = list(dict.fromkeys(station for name in variables for station in empty[name]))
    names = list(dict.fromkeys(station.name for station in stations))
    warn(
        f"Every value of {listing(variables, most=5)} is missing at {listing(names, most=5)}. "
        + _likely_cause(ds, stations[0], method)
    )


def _likely_cause(ds: xr.Dataset, station: Station, method: str) -> str:
    def is_inside(lat: float, lon: float, how: Method = "nearest") -> bool:
        brackets = (
            bracket_degrees(ds, d, np.array([v]), how) for d, v in (("lat", lat), ("lon", lon))
        )
        return abs(lat) <= 90 and not any(np.isnan(found.fraction[0]) for found in brackets)

    if is_cube(ds):
        return "The field may be undefined there, as land fields are at sea."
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
    first, last, unit = times.min(), times.max(), "M8[M]" if step > 1440 else "M8[D]"
    wide = [(first - margin, last + margin), (first, last + margin), (first - margin, last)]
    return _first_that_opens(opening, [*wide, (first.astype(unit), last.astype(unit))])


def open_local_span(
    opening: Callable[..., xr.Dataset],
    start: str | None,
    end: str | None,
    zone: str,
    whole_steps: bool,
) -> tuple[xr.Dataset, Span]:
    """`opening(start=, end=)` for dates on a zone's clocks, and that span in UTC.

    With `whole_steps`, the steps that straddle its ends are included. A local day reaches into a
    granule beyond the dates named. If that one is absent, the data stop short.
    """
    as_utc = parse_span(start, end)
    first, last = (
        time if time is None or names_zone(text) else to_utc(np.array([time]), zone)[0]
        for text, time in zip((start, end), as_utc, strict=True)
    )
    starts: list[Any] = (
        [None]
        if first is None or as_utc[0] is None
        else [min(first - _STRADDLE, as_utc[0]), as_utc[0]]
    )
    ends: list[Any] = (
        [None]
        if last is None or as_utc[1] is None
        else [max(last + _STRADDLE, as_utc[1]), as_utc[1]]
    )
    ds = _first_that_opens(opening, list(itertools.product(starts, ends)))
    if "time" not in ds.dims:
        return ds, (first, last)
    spans = intervals(ds)
    begin, finish = (stamps(ds),) * 2 if spans is None else spans.T
    middle, is_wanted = begin + (finish - begin) // 2, np.ones(len(begin), bool)
    if first is not None:
        is_wanted &= (middle >= first) | (whole_steps & (finish > first))
    if last is not None:
        is_wanted &= (middle <= last) | (whole_steps & (begin <= last))
    if not is_wanted.any():
        raise BadRequestError(f"No time step lies from {start} to {end} in {zone}. Widen the span.")
    step = np.diff(begin).min() if spans is None and len(begin) > 1 else np.timedelta64(0, "s")
    is_short = (first is not None and begin.min() - step > first) or (
        last is not None and finish.max() + step < last
    )
    if is_short and not whole_steps:
        warn(
            f"The data run from {begin.min().astype('M8[m]')} to {finish.max().astype('M8[m]')} "
            f"UTC, which is not all of those dates in {zone}. Add the neighbouring days' files."
        )
    return ds.isel(time=as_slice(np.flatnonzero(is_wanted))), (first, last)


def _first_that_opens(
    opening: Callable[..., xr.Dataset], spans: list[tuple[Any, Any]]
) -> xr.Dataset:
    for start, end in spans[:-1]:
        with suppress(MissingGranuleError, BadRequestError):
            return opening(start=start, end=end)
    return opening(start=spans[-1][0], end=spans[-1][1])
