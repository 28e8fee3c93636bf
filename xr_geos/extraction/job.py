"""The steps of an extract: read the places, open the data, read, aggregate and write."""

from collections.abc import Iterable
from contextlib import closing
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from xr_geos.analysis.aggregate import Aggregation, in_time_order
from xr_geos.analysis.horizontal.area_means import RegionMeans, checked_regions
from xr_geos.analysis.periods import Calendar
from xr_geos.analysis.times import time_zone
from xr_geos.analysis.vertical.surface_layer import without_surface_layer
from xr_geos.common.intervals import to_local
from xr_geos.common.words import listing
from xr_geos.errors import Advice, BadRequestError, Option, warn
from xr_geos.extraction.pieces import ReadingProgress, read_pieces
from xr_geos.extraction.request import ExtractRequest, HowWithExceptions
from xr_geos.extraction.resuming import KeptPieces
from xr_geos.extraction.rows import RowCollector
from xr_geos.extraction.samplers import RegionSampler, Sampler, StationSampler, TimedRowSampler
from xr_geos.extraction.source import UtcSpan, open_source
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
        self._stations: list[Station] = []
        self._regions: Regions | None = None
        if request.regions is None:
            self._stations = _read_stations(request)
        else:
            self._regions = checked_regions(request.regions)
        self.zone = time_zone(request.tz) if request.tz else None
        self._calendar = Calendar.parse(request.every, self.zone) if request.every else None

    def identity(self) -> str:
        """Return text that differs between two jobs if the same files would give other pieces."""
        places: list[Any] = self._stations
        if self._regions is not None:
            places = [(name, shape.wkb_hex) for name, shape in self._regions.shapes.items()]
        return repr((places, self._request.reading_options()))

    def run(
        self, writer: TableWriter | RowCollector, kept: KeptPieces | None, quiet: bool
    ) -> TableSize:
        """Make the table, and hand it to `writer` a piece at a time."""
        # Open the data and plan the work. No field's values are read yet.
        ds, span = open_source(self._request, self._stations, self.zone)
        ds = without_surface_layer(ds)
        if self._calendar:
            ds = in_time_order(ds)
        sampler = self._sampler(ds)
        aggregation = self._aggregation(ds, span)
        history = self._history()

        # Read, aggregate and write. Each piece goes through all three before the next is read.
        with closing(ReadingProgress(sampler, quiet)) as progress:
            pieces: Iterable[xr.Dataset] = read_pieces(sampler, kept, progress)
            if isinstance(sampler, TimedRowSampler):
                pieces = [sampler.in_table_order(pieces)]
            if aggregation:
                pieces = aggregation.of_pieces(pieces)
            for piece in pieces:
                writer.add(piece.assign_attrs(history=history))
        sampler.warn_of_empty_places()

        time_count = len(aggregation.edges) - 1 if aggregation else sampler.time_count
        return TableSize(sampler.place_count, time_count)

    def _sampler(self, ds: xr.Dataset) -> Sampler:
        request = self._request
        # A variable that was asked for by name must be sampled or refused, and never left out.
        variables = [str(name) for name in ds.data_vars] if request.variables else None
        if self._regions is not None:
            means = RegionMeans(ds, self._regions, request.allow_partial)
            return RegionSampler(ds, means, variables)
        if request.time_column:
            return TimedRowSampler(ds, self._stations, variables, request.method)
        return StationSampler(ds, self._stations, variables, request.method)

    def _aggregation(self, ds: xr.Dataset, span: UtcSpan) -> Aggregation | None:
        """Plan the periods, if any are asked for, and warn of those that will be empty."""
        if self._calendar is None:
            return None
        how = self._request.how
        if isinstance(how, HowWithExceptions):
            how = {str(name): how.usual for name in ds.data_vars} | dict(how.exceptions)
        min_coverage = self._request.min_coverage
        if min_coverage is None:
            min_coverage = 1.0
        aggregation = Aggregation(ds, self._calendar, how, min_coverage, span)
        _warn_of_uncovered_periods(aggregation)
        return aggregation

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


def _warn_of_uncovered_periods(aggregation: Aggregation) -> None:
    uncovered = np.flatnonzero(~aggregation.is_covered)
    if not uncovered.size:
        return
    local_starts = to_local(aggregation.edges[uncovered], aggregation.calendar.zone)
    days = [str(day) for day in local_starts.astype("M8[D]")]
    periods = "period" if len(days) == 1 else "periods"
    warn(
        f"The data do not cover the {periods} from {listing(days, most=3)}, so those rows are "
        "empty.",
        advice=[
            Advice(
                "Widen ",
                Option("start"),
                " and ",
                Option("end"),
                ", add the neighbouring days' files, or lower ",
                Option("min_coverage"),
                ".",
            )
        ],
    )
