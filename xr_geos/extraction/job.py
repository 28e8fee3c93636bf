"""The steps of an extract: read the places, open the data, read, aggregate and write."""

from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from xr_geos.analysis.aggregate import in_time_order
from xr_geos.analysis.horizontal.area_means import RegionMeans, checked_regions
from xr_geos.analysis.periods import Calendar
from xr_geos.analysis.times import time_zone
from xr_geos.analysis.vertical.surface_layer import without_surface_layer
from xr_geos.common.intervals import to_utc
from xr_geos.errors import Advice, BadRequestError, Option, warn
from xr_geos.extraction.fingerprints import Fingerprints
from xr_geos.extraction.periods import Periods
from xr_geos.extraction.pieces import PeriodReader, ReadingProgress, StretchReader, read_pieces
from xr_geos.extraction.request import ExtractRequest
from xr_geos.extraction.resuming import KeptPieces
from xr_geos.extraction.rows import RowCollector
from xr_geos.extraction.samplers import (
    PeriodRowSampler,
    RegionSampler,
    Sampler,
    StationSampler,
    TimedRowSampler,
)
from xr_geos.extraction.source import open_source
from xr_geos.extraction.writers import TableWriter
from xr_geos.places.headers import Columns
from xr_geos.places.stations import Station, numbered_name, read_station_tables

if TYPE_CHECKING:
    from xr_geos.places.regions import Regions


class TableSize(NamedTuple):
    places: int
    times: int


class ExtractJob:
    """One extract. Making it reads the places, and touches none of the data."""

    def __init__(self, request: ExtractRequest) -> None:
        self._request = request
        self.zone = time_zone(request.tz) if request.tz else None
        self._calendar = Calendar.parse(request.every, self.zone) if request.every else None
        self._stations: list[Station] = []
        self._regions: Regions | None = None
        if request.regions is not None:
            self._regions = checked_regions(
                request.regions, name_column=request.name_column, encoding=request.encoding
            )
        elif self._calendar:
            self._stations = _with_local_dates(_read_stations(request), self.zone)
        else:
            self._stations = _read_stations(request)
            _warn_of_dates_without_clock(self._stations)

    def identity(self) -> str:
        """Return text that differs between two jobs if the same data would give other pieces."""
        places: list[Any] = self._stations
        if self._regions is not None:
            places = [(name, shape.wkb_hex) for name, shape in self._regions.shapes.items()]
        return repr((places, self.zone, self._request.options_of_pieces()))

    def run(
        self, writer: TableWriter | RowCollector, kept: KeptPieces | None, quiet: bool
    ) -> TableSize:
        """Make the table, and hand it to `writer` a piece at a time."""
        # Open the data and plan the work. No field's values are read yet.
        ds, span = open_source(self._request, self._stations, self.zone, self._calendar)
        ds = without_surface_layer(ds)
        periods = None
        if self._calendar:
            ds = in_time_order(ds)
            periods = Periods(ds, self._calendar, self._request, span)
        sampler = self._sampler(ds, periods)
        fingerprints = Fingerprints(ds) if kept else None
        history = self._history()

        with closing(ReadingProgress(sampler, quiet)) as progress:
            stretches = StretchReader(sampler, fingerprints, progress)
            time_count = sampler.time_count
            pieces: Iterable[xr.Dataset]
            if isinstance(sampler, TimedRowSampler):
                pieces = [sampler.in_table_order(read_pieces(stretches, kept))]
            elif periods:
                periods.warn_of_uncovered(np.arange(periods.count))
                time_count = periods.count
                pieces = read_pieces(PeriodReader(stretches, periods), kept)
            else:
                pieces = read_pieces(stretches, kept)

            # Each piece is read, aggregated and written before the next is read.
            writer.expect(time_count)
            for piece in pieces:
                writer.add(piece.assign_attrs(history=history))
        sampler.warn_of_empty_places()
        return TableSize(sampler.place_count, time_count)

    def _sampler(self, ds: xr.Dataset, periods: Periods | None) -> Sampler:
        request = self._request
        # A variable that was asked for by name must be sampled or refused, and never left out.
        variables = [str(name) for name in ds.data_vars] if request.variables else None
        if self._regions is not None:
            means = RegionMeans(ds, self._regions, request.allow_partial)
            return RegionSampler(ds, means, variables)
        if not request.time_column:
            return StationSampler(ds, self._stations, variables, request.method)
        if periods is None:
            return TimedRowSampler(ds, self._stations, variables, request.method)
        sampler = PeriodRowSampler(ds, self._stations, variables, request.method, periods)
        periods.warn_of_uncovered(sampler.row_periods)
        return sampler

    def _history(self) -> str:
        """Write, as a command, the choices that the file's other attributes do not show.

        It names no path, which could hold a credential.
        """
        request = self._request
        words = ["xr-geos extract"]
        if request.collection is not None:
            words.append(getattr(request.collection, "esdt", request.collection))
        choices = {"every": request.every, "tz": self.zone, "min_coverage": request.min_coverage}
        if self._regions is None:
            choices["method"] = request.method
        for keyword, value in choices.items():
            if value is not None:
                words.append(Option(keyword, value).in_command)
        return " ".join(words)


def _read_stations(request: ExtractRequest) -> list[Station]:
    if request.points is not None:
        columns = Columns(
            lat=request.lat_column,
            lon=request.lon_column,
            name=request.name_column,
            time=tuple(request.time_column or ()),
        )
        return read_station_tables(request.points, request.encoding, columns)
    stations = []
    positions = zip(request.lat or [], request.lon or [], strict=True)
    for number, (lat, lon) in enumerate(positions, 1):
        try:
            stations.append(Station(numbered_name(number), float(lat), float(lon)))
        except (TypeError, ValueError):
            raise BadRequestError(
                f"{lat!r} and {lon!r} are not a latitude and a longitude.",
                advice=["Give decimal degrees, such as -12.5."],
            ) from None
    return stations


def _is_only_dated(station: Station) -> bool:
    return station.time is not None and not station.has_clock


def _with_local_dates(stations: list[Station], zone: str | None) -> list[Station]:
    """Give each row that has a date and no clock the moment at which that day begins in `zone`."""
    dated = [number for number, station in enumerate(stations) if _is_only_dated(station)]
    dates = np.array([stations[number].time for number in dated], "M8[s]")
    moved = list(stations)
    for number, start_of_day in zip(dated, to_utc(dates, zone), strict=True):
        moved[number] = replace(stations[number], time=start_of_day)
    return moved


def _warn_of_dates_without_clock(stations: list[Station]) -> None:
    dated = [station for station in stations if _is_only_dated(station)]
    if not dated:
        return
    rows = "1 row has" if len(dated) == 1 else f"{len(dated):,} rows have"
    warn(
        f"{rows} a date and no clock, beginning with {dated[0].name}. Such a row is sampled at "
        "midnight UTC, which west of Greenwich is on the day before.",
        advice=[
            Advice("Pass ", Option("every", "1D"), " to get the value of the whole day."),
            Advice("Or give each row a clock."),
        ],
    )
