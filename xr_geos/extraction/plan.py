"""Opens the data of an extract and works out how to read them. No field's values are read."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xr_geos.analysis.aggregate import in_time_order
from xr_geos.analysis.horizontal.area_means import RegionMeans
from xr_geos.analysis.vertical.surface_layer import without_surface_layer
from xr_geos.extraction.hub_winds import HubWinds
from xr_geos.extraction.periods import Periods
from xr_geos.extraction.request import ExtractRequest
from xr_geos.extraction.samplers import (
    PeriodRowSampler,
    RegionSampler,
    Sampler,
    StationSampler,
    TimedRowSampler,
)
from xr_geos.extraction.source import open_source, open_with_pressure_fields, within_dates
from xr_geos.extraction.values import TableValues
from xr_geos.extraction.zoned_periods import ZonedPeriods
from xr_geos.extraction.zones import OwnSteps, Zone
from xr_geos.places.stations import Station

if TYPE_CHECKING:
    from xr_geos.places.regions import Regions


class Plan:
    """The lazy dataset, the sampler that reads it, and the times that the table will have."""

    def __init__(
        self,
        request: ExtractRequest,
        stations: list[Station],
        regions: "Regions | None",
        zones: list[Zone],
    ) -> None:
        hub_winds = None
        if request.hub_height_column:
            hub_winds = HubWinds(request.variables or [], stations)
        self.ds, asked = _open(request, zones, hub_winds)
        values = TableValues(asked, request, hub_winds)
        by_zone = []
        if request.every:
            by_zone = [Periods(values.in_table, zone, request) for zone in zones]
        self.sampler = _sampler(self.ds, stations, regions, values, by_zone, request)

        #: Those that series are aggregated over. Rows with times are aggregated by their sampler.
        self.periods: Periods | ZonedPeriods | None = None
        #: For series of steps, if each station has a zone of its own.
        self.own_steps: OwnSteps | None = None
        self.time_count = self.sampler.time_count
        times_by_zone = [self.time_count] * len(zones)
        is_series = not request.time_column and "time" in self.ds.dims
        if is_series and by_zone:
            for periods in by_zone:
                periods.warn_of_uncovered(np.arange(periods.count))
            self.periods = ZonedPeriods(by_zone) if request.tz_column else by_zone[0]
            self.time_count = self.periods.count
            times_by_zone = [periods.count for periods in by_zone]
        elif is_series and request.tz_column:
            self.own_steps = OwnSteps(self.ds, zones)
            times_by_zone = self.own_steps.counts

        places_by_zone = [len(zone.members) for zone in zones]
        if regions is not None:
            places_by_zone = [self.sampler.place_count]
        self.row_count = int(np.dot(places_by_zone, times_by_zone)) * values.level_count


def _open(
    request: ExtractRequest, zones: list[Zone], hub_winds: HubWinds | None
) -> tuple[xr.Dataset, xr.Dataset]:
    """Open the dataset to read. Also return it with just the variables that were asked for."""
    if hub_winds:
        request = replace(request, variables=hub_winds.variables_to_open())
    ds = open_source(request, zones)
    names_asked = list(ds.data_vars)
    if request.pressures is not None:
        ds = open_with_pressure_fields(request, zones, ds)
    pressure_fields = [name for name in ds.data_vars if name not in names_asked]
    if hub_winds:
        ds = hub_winds.with_inputs(ds)

    ds = within_dates(ds, zones, is_aggregated=bool(request.every))
    ds = without_surface_layer(ds)
    if request.every:
        ds = in_time_order(ds)

    asked = ds.drop_vars(pressure_fields)
    if hub_winds:
        asked = hub_winds.as_in_table(asked)
    return ds, asked


def _sampler(
    ds: xr.Dataset,
    stations: list[Station],
    regions: "Regions | None",
    values: TableValues,
    by_zone: list[Periods],
    request: ExtractRequest,
) -> Sampler:
    if regions is not None:
        return RegionSampler(ds, RegionMeans(ds, regions, request.allow_partial), values)
    if not request.time_column:
        return StationSampler(ds, stations, values)
    if not request.every:
        return TimedRowSampler(ds, stations, values)
    return PeriodRowSampler(ds, stations, values, by_zone)
