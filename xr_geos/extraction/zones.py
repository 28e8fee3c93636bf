"""The time zones of an extract: which places are in each, and their dates and periods."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xr_geos.analysis.aggregate import Aggregation
from xr_geos.analysis.periods import Calendar
from xr_geos.analysis.times import stamps
from xr_geos.common.arrays import Array
from xr_geos.common.intervals import to_local
from xr_geos.extraction.local_dates import SECOND, LocalDates, UtcSpan
from xr_geos.extraction.request import ExtractRequest
from xr_geos.places.stations import Station

_LOCAL_TIME_ATTRS = {"long_name": "time on the clocks of the station's own zone, tz"}


@dataclass(frozen=True, eq=False)
class Zone:
    """What the places of one time zone share. Without `tz_column`, that is all of the places."""

    #: The numbers of its stations.
    members: Array
    dates: LocalDates
    calendar: Calendar | None
    #: The first and the last moment whose periods are wanted.
    span: UtcSpan


def zones_of(
    request: ExtractRequest, stations: list[Station], table_zone: str | None
) -> list[Zone]:
    """Group the stations by zone. Regions have no stations, and are all in the table's zone."""
    members: dict[str | None, list[int]] = {}
    for number, station in enumerate(stations):
        members.setdefault(station.zone, []).append(number)
    if not stations:
        members[table_zone] = []

    zones = []
    reach = Aggregation.reach_beyond_last_period(request.statistics)
    for name, numbers in members.items():
        calendar = Calendar.parse(request.every, name) if request.every else None
        dates = LocalDates(request.start, request.end, name, reach)
        span = dates.span
        if request.time_column:
            times = np.array([stations[number].time for number in numbers], "M8[s]")
            span = UtcSpan(times.min(), times.max())
            if calendar and request.takes_dates_from_rows:
                edges = to_local(calendar.edges(times.min(), times.max()), name)
                dates = replace(dates, start=edges[0], end=edges[-1] - SECOND)
        zones.append(Zone(np.array(numbers, int), dates, calendar, span))
    return zones


def with_local_times(piece: xr.Dataset, zones: list[Zone]) -> xr.Dataset:
    """Label a piece with each station's zone, `tz`, and its times on those clocks, `local_time`."""
    names = np.empty(piece.sizes["station"], object)
    for zone in zones:
        names[zone.members] = zone.dates.zone
    piece = piece.assign_coords(tz=("station", names, {"long_name": "time zone"}))
    if "time" not in piece.coords:
        return piece

    utc = xr.broadcast(piece["time"], piece["station"])[0].transpose(..., "station")
    local = np.empty(utc.shape, "M8[ns]")
    for zone in zones:
        local[..., zone.members] = to_local(utc.values[..., zone.members], zone.dates.zone)
    return piece.assign_coords(local_time=(utc.dims, local, _LOCAL_TIME_ATTRS))


class OwnSteps:
    """Which of a dataset's steps lie within the dates of each zone."""

    def __init__(self, ds: xr.Dataset, zones: list[Zone]) -> None:
        self._zones = zones
        self._stamps = [
            stamps(ds)[zone.dates.steps_in(ds, with_straddling=False)] for zone in zones
        ]

    @property
    def counts(self) -> list[int]:
        return [len(own) for own in self._stamps]

    def blank_others(self, piece: xr.Dataset) -> xr.Dataset:
        """Blank the local times and the values that are outside a station's own dates."""
        is_own = xr.zeros_like(piece["local_time"].variable, bool)
        for zone, own in zip(self._zones, self._stamps, strict=True):
            is_own_step = (stamps(piece) >= own.min()) & (stamps(piece) <= own.max())
            is_own.values[:, zone.members] = is_own_step[:, None]

        def blanked(name: object) -> xr.Variable:
            variable = piece.variables[name]
            kept = xr.DataArray(variable).where(xr.DataArray(is_own)).transpose(*variable.dims)
            return variable.copy(data=kept.values)

        series = [name for name, field in piece.items() if set(is_own.dims) <= set(field.dims)]
        piece = piece.assign({name: blanked(name) for name in series})
        return piece.assign_coords(local_time=blanked("local_time"))
