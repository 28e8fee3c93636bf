"""The steps of an extract: read the places, plan, say the cost, read, aggregate and write."""

from collections.abc import Iterable
from contextlib import closing
from typing import TYPE_CHECKING, Any, NamedTuple

import xarray as xr

from xr_geos.analysis.horizontal.area_means import checked_regions
from xr_geos.analysis.times import time_zone
from xr_geos.errors import Option
from xr_geos.extraction.cost import COMMAND_KEYWORDS, extract_cost
from xr_geos.extraction.fingerprints import Fingerprints
from xr_geos.extraction.pieces import PeriodReader, StretchReader, read_pieces
from xr_geos.extraction.plan import Plan
from xr_geos.extraction.prefetching import Prefetcher
from xr_geos.extraction.progress import ReadingProgress
from xr_geos.extraction.request import ExtractRequest
from xr_geos.extraction.resuming import KeptPieces
from xr_geos.extraction.rows import RowCollector
from xr_geos.extraction.samplers import (
    TimedRowSampler,
)
from xr_geos.extraction.stations import stations_of
from xr_geos.extraction.writers import TableWriter
from xr_geos.extraction.zones import with_local_times, zones_of
from xr_geos.places.stations import Station
from xr_geos.series.cost import Cost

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
            writer.expect(plan.time_count)
            for piece in self._pieces(plan, stretches, kept):
                writer.add(self._labelled(piece, plan).assign_attrs(history=history))
        plan.sampler.warn_of_empty_places()
        return TableSize(plan.sampler.place_count, plan.time_count)

    def _plan(self) -> Plan:
        return Plan(self._request, self._stations, self._regions, self._zones)

    def _pieces(
        self, plan: Plan, stretches: StretchReader, kept: KeptPieces | None
    ) -> Iterable[xr.Dataset]:
        if isinstance(plan.sampler, TimedRowSampler):
            return [plan.sampler.in_table_order(read_pieces(stretches, kept))]
        if plan.periods:
            return read_pieces(PeriodReader(stretches, plan.periods), kept)
        return read_pieces(stretches, kept)

    def _labelled(self, piece: xr.Dataset, plan: Plan) -> xr.Dataset:
        """Add what the user cannot know from the request: which run it is, and the local times."""
        if self._request.wants_latest_run and "forecast_reference_time" in plan.ds.coords:
            piece = piece.assign_coords(init=plan.ds.variables["forecast_reference_time"])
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
