"""The stations of an extract, with their zones checked and their dates turned into moments."""

from dataclasses import replace

import numpy as np

from xr_geos.analysis.periods import Calendar
from xr_geos.analysis.times import time_zone
from xr_geos.common.intervals import to_utc
from xr_geos.errors import Advice, BadFileError, BadRequestError, Option, warn
from xr_geos.extraction.request import ExtractRequest
from xr_geos.places.headers import Columns
from xr_geos.places.stations import Station, numbered_name, read_station_tables


def stations_of(request: ExtractRequest, table_zone: str | None) -> list[Station]:
    """Read the stations. Each gets its own zone if a column gives one, and else `table_zone`."""
    stations = _with_zone_names(_read_stations(request), table_zone)
    if not request.every:
        _warn_of_dates_without_clock(stations)
        return stations
    if Calendar.parse(request.every, None).hours:
        _refuse_dates_without_clock(stations, request.every)
    return _with_local_dates(stations)


def _read_stations(request: ExtractRequest) -> list[Station]:
    if request.points is not None:
        columns = Columns(
            lat=request.lat_column,
            lon=request.lon_column,
            name=request.name_column,
            time=tuple(request.time_column or ()),
            zone=request.tz_column,
            hub_height=request.hub_height_column,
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


def _with_zone_names(stations: list[Station], table_zone: str | None) -> list[Station]:
    """Give each station the checked name of its own zone, or else the table's."""
    names: dict[str | None, str | None] = {None: table_zone}
    for station in stations:
        if station.zone not in names:
            try:
                names[station.zone] = time_zone(station.zone)
            except BadRequestError as error:
                raise BadFileError(
                    f"{station.where}: {error.problem}", advice=error.advice
                ) from None
    return [replace(station, zone=names[station.zone]) for station in stations]


def _is_only_dated(station: Station) -> bool:
    return station.time is not None and not station.has_clock


def _with_local_dates(stations: list[Station]) -> list[Station]:
    """Give each row that has a date and no clock the moment at which its zone begins that day."""
    dated_by_zone: dict[str | None, list[int]] = {}
    for number, station in enumerate(stations):
        if _is_only_dated(station):
            dated_by_zone.setdefault(station.zone, []).append(number)
    moved = list(stations)
    for zone, dated in dated_by_zone.items():
        dates = np.array([stations[number].time for number in dated], "M8[s]")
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


def _refuse_dates_without_clock(stations: list[Station], every: str) -> None:
    dated = [station for station in stations if _is_only_dated(station)]
    if dated:
        raise BadRequestError(
            f"{dated[0].where} has a date and no clock, so it lies in no one period of {every}.",
            advice=[
                Advice("Pass ", Option("every", "1D"), " to get the value of the whole day."),
                Advice("Or give each row a clock."),
            ],
        )
