"""The steps of an extract: read the places, open the data, read, aggregate and write."""

from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from xr_geos.analysis.aggregate import in_time_order
from xr_geos.analysis.horizontal.area_means import RegionMeans, checked_regions
from xr_geos.analysis.times import time_zone
from xr_geos.analysis.vertical.surface_layer import without_surface_layer
from xr_geos.errors import Option
from xr_geos.extraction.cost import COMMAND_KEYWORDS, extract_cost
from xr_geos.extraction.fingerprints import Fingerprints
from xr_geos.extraction.hub_winds import HubWinds
from xr_geos.extraction.periods import Periods
from xr_geos.extraction.pieces import PeriodReader, StretchReader, read_pieces
from xr_geos.extraction.prefetching import Prefetcher
from xr_geos.extraction.progress import ReadingProgress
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
from xr_geos.extraction.source import open_source, open_with_pressure_fields, within_dates
from xr_geos.extraction.stations import stations_of
from xr_geos.extraction.values import TableValues
from xr_geos.extraction.writers import TableWriter
from xr_geos.extraction.zoned_periods import ZonedPeriods
from xr_geos.extraction.zones import OwnSteps, with_local_times, zones_of
from xr_geos.places.stations import Station
from xr_geos.series.cost import Cost

if TYPE_CHECKING:
    from xr_geos.places.regions import Regions


class TableSize(NamedTuple):
    places: int
    times: int


@dataclass(frozen=True)
class _Plan:
    """The opened data, and how they are to be read."""

    ds: xr.Dataset
    sampler: Sampler
    #: The periods of each zone, if the table is of series that are aggregated.
    periods: list[Periods]
    #: The steps of each zone, if stations have zones of their own and are not aggregated.
    own_steps: OwnSteps | None
    size: TableSize
    row_count: int


class ExtractJob:
    """One extract. Making it reads the places, and touches none of the data."""

    def __init__(self, request: ExtractRequest) -> None:
        self._request = request
        self.zone = time_zone(request.tz) if request.tz else None
        self._stations: list[Station] = []
        self._regions: Regions | None = None
        if request.regions is not None:
            self._regions = checked_regions(
                request.regions, name_column=request.name_column, encoding=request.encoding
            )
        else:
            self._stations = stations_of(request, self.zone)
        self._zones = zones_of(request, self._stations, self.zone)

    def identity(self) -> str:
        """Return text that differs between two jobs if the same data would give other pieces."""
        places: list[Any] = self._stations
        if self._regions is not None:
            places = [(name, shape.wkb_hex) for name, shape in self._regions.shapes.items()]
        return repr((places, self.zone, self._request.options_of_pieces()))

    def cost(self, *, is_resumable: bool) -> Cost:
        """Estimate what `run` would fetch and make."""
        plan = self._plan()
        return extract_cost(plan.sampler, plan.row_count, is_resumable=is_resumable)

    def run(
        self, writer: TableWriter | RowCollector, kept: KeptPieces | None, quiet: bool
    ) -> TableSize:
        """Make the table, and hand it to `writer` a piece at a time."""
        plan = self._plan()
        if not quiet:
            cost = extract_cost(plan.sampler, plan.row_count, is_resumable=kept is not None)
            cost.say(COMMAND_KEYWORDS.get())
        history = self._history()
        prefetcher = Prefetcher(plan.sampler, quiet) if self._request.via else None
        fingerprints = Fingerprints(plan.ds) if kept else None

        # From a service the time goes into the requests, whose progress is shown instead.
        progress = ReadingProgress(plan.sampler.total, plan.sampler.unit, quiet or bool(prefetcher))
        with closing(progress):
            stretches = StretchReader(plan.sampler, fingerprints, prefetcher, progress)
            # Each piece is read, aggregated and written before the next is read.
            writer.expect(plan.size.times)
            for piece in self._pieces(plan, stretches, kept):
                writer.add(self._labelled(piece, plan).assign_attrs(history=history))
        plan.sampler.warn_of_empty_places()
        return plan.size

    def _plan(self) -> _Plan:
        """Open the data and plan the work. No field's values are read."""
        request = self._request
        hub_winds = None
        if request.hub_height_column:
            hub_winds = HubWinds(request.variables or [], self._stations)
        ds, asked = self._open(hub_winds)
        values = TableValues(
            asked,
            are_named=bool(request.variables),
            method=request.method,
            pressures=request.pressures,
            hub_winds=hub_winds,
        )
        asked = asked.drop_vars([name for name in asked.data_vars if name not in values.names])
        periods = [Periods(asked, zone, request) for zone in self._zones if zone.calendar]
        sampler = self._sampler(ds, values, periods)

        own_steps = None
        time_counts = [sampler.time_count] * len(self._zones)
        if isinstance(sampler, TimedRowSampler):
            periods = []
        elif periods:
            for each in periods:
                each.warn_of_uncovered(np.arange(each.count))
            time_counts = [each.count for each in periods]
        elif request.tz_column and "time" in ds.dims:
            own_steps = OwnSteps(ds, self._zones)
            time_counts = own_steps.counts

        place_counts = [len(zone.members) or sampler.place_count for zone in self._zones]
        row_count = int(np.dot(place_counts, time_counts)) * values.level_count
        time_count = max(time_counts) if periods else sampler.time_count
        size = TableSize(sampler.place_count, time_count)
        return _Plan(ds, sampler, periods, own_steps, size, row_count)

    def _open(self, hub_winds: HubWinds | None) -> tuple[xr.Dataset, xr.Dataset]:
        """Open the dataset to read. Also return it with just the variables of the table."""
        request = self._request
        if hub_winds:
            request = replace(request, variables=hub_winds.variables_to_open())
        ds = open_source(request, self._zones)
        names_asked = list(ds.data_vars)
        if request.pressures is not None:
            ds = open_with_pressure_fields(request, self._zones, ds)
        added = [name for name in ds.data_vars if name not in names_asked]
        if hub_winds:
            ds = hub_winds.with_inputs(ds)

        ds = within_dates(ds, self._zones, is_aggregated=bool(request.every))
        ds = without_surface_layer(ds)
        if request.every:
            ds = in_time_order(ds)
        asked = ds.drop_vars(added)
        return ds, hub_winds.as_in_table(asked) if hub_winds else asked

    def _sampler(self, ds: xr.Dataset, values: TableValues, periods: list[Periods]) -> Sampler:
        request = self._request
        if self._regions is not None:
            means = RegionMeans(ds, self._regions, request.allow_partial)
            return RegionSampler(ds, means, values)
        if not request.time_column:
            return StationSampler(ds, self._stations, values)
        if not periods:
            return TimedRowSampler(ds, self._stations, values)
        return PeriodRowSampler(ds, self._stations, values, periods)

    def _pieces(
        self, plan: _Plan, stretches: StretchReader, kept: KeptPieces | None
    ) -> Iterable[xr.Dataset]:
        if isinstance(plan.sampler, TimedRowSampler):
            return [plan.sampler.in_table_order(read_pieces(stretches, kept))]
        if not plan.periods:
            return read_pieces(stretches, kept)
        periods = ZonedPeriods(plan.periods) if self._request.tz_column else plan.periods[0]
        return read_pieces(PeriodReader(stretches, periods), kept)

    def _labelled(self, piece: xr.Dataset, plan: _Plan) -> xr.Dataset:
        """Give each station its local times, if it has a zone of its own."""
        if self._request.tz_column:
            piece = with_local_times(piece, self._zones)
        if plan.own_steps:
            piece = plan.own_steps.blank_others(piece)
        return piece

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
