"""Reads a table of stations as people, spreadsheets and networks write it."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from xr_geos.common.words import listing
from xr_geos.errors import Advice, BadFileError, BadRequestError, Option, warn
from xr_geos.places.cell_values import (
    LATITUDE,
    LONGITUDE,
    RowError,
    check_name,
    gives_clock,
    read_degrees,
    read_hub_height,
    read_time,
    read_zone,
    split_cells,
)
from xr_geos.places.headers import (
    Columns,
    TableHeader,
    has_position_titles,
    read_header,
    title_of_times,
)
from xr_geos.places.name_columns import STATION_TITLES, joined_name, name_columns
from xr_geos.places.point_features import with_lat_and_lon
from xr_geos.places.user_tables import UserTable, table_of_dataframe, table_of_file

#: One table of stations: a file, a DataFrame or a GeoDataFrame.
StationTable: TypeAlias = str | os.PathLike[str] | pd.DataFrame

#: USGS follows its header with a row of column widths, such as "5s 15s 16d".
_USGS_WIDTHS = re.compile(r"(?:\d+[sdn]\t)+\d+[sdn]\s*")


@dataclass(frozen=True)
class Station:
    """A named place, in degrees north and east."""

    name: str
    lat: float
    lon: float
    #: In UTC, if the place is to be sampled at one time only.
    time: np.datetime64 | None = None
    #: False if the row gave a date with no clock. `time` is then the midnight that begins it.
    has_clock: bool = True
    #: The text of its own time zone, if a column gives each place one.
    zone: str | None = None
    #: In metres above the ground, if a column gives each place one.
    hub_height: float | None = None
    #: Its table and row, for messages: "farms.csv, row 3". Empty if it is from no table.
    where: str = field(default="", compare=False)


def read_station_tables(
    tables: StationTable | Iterable[StationTable],
    encoding: str | None,
    columns: Columns,
    *,
    warn_of_times: bool = True,
) -> list[Station]:
    """Read the stations of one table, or of several that share no name."""
    stations = []
    for table in _as_list(tables):
        stations += read_stations(table, encoding, columns, warn_of_times=warn_of_times)
    if not stations:
        raise BadRequestError("There are no tables of stations.", advice=["Give at least one."])
    # With times, one station may have many rows.
    if not columns.time:
        for name, count in Counter(station.name for station in stations).items():
            if count > 1:
                raise BadRequestError(
                    f"{name!r} is in more than one table.",
                    advice=["Give each station its own name."],
                )
    return stations


def read_stations(
    source: StationTable,
    encoding: str | None = None,
    columns: Columns | None = None,
    *,
    warn_of_times: bool = True,
) -> list[Station]:
    """Read the stations of a table that has points, or columns of latitude and longitude.

    With `warn_of_times`, a column of times that `columns` does not name gets a warning.
    """
    columns = columns or Columns()
    table = _load_table(source, encoding, columns)
    header_line, header = _find_header(table, columns)
    with _naming_row(table, header_line):
        name_from = [header.column_called(columns.name)] if columns.name else None
        chosen = _find_chosen_columns(header, columns)

    rows = _read_rows(table, header, header_line + 1, chosen)
    if not rows:
        raise BadFileError(
            f"{table.name} has a header but no stations.", advice=["Add a row for each."]
        )
    # With times, one station may have many rows.
    names_must_differ = not chosen.time
    if name_from is None:
        name_from = name_columns(
            header.titles,
            [row.cells for row in rows],
            STATION_TITLES,
            must_differ=names_must_differ,
            ignored=(header.lat_column, header.lon_column, chosen.zone, chosen.hub_height),
        )
    stations = _named_stations(table, rows, name_from, names_must_differ)

    if warn_of_times and not chosen.time:
        _warn_of_unused_times(table, header, rows[0])
    return stations


def numbered_name(number: int) -> str:
    """Name a place that has no name of its own. The first is number 1."""
    return f"point {number}"


@dataclass(frozen=True)
class _ChosenColumns:
    """The numbers of the columns that are read only if the user names them."""

    time: list[int]
    zone: int | None
    hub_height: int | None


@dataclass(frozen=True)
class _StationRow:
    """A row, and its station without a name. That depends on the other rows."""

    #: Its index in the table's lines.
    line: int
    cells: list[str]
    station: Station


def _as_list(tables: Any) -> list[StationTable]:
    if isinstance(tables, pd.Series) and _has_geometry(tables):
        return [tables.to_frame("geometry")]
    if isinstance(tables, str | os.PathLike | pd.DataFrame) or not isinstance(tables, Iterable):
        return [tables]
    return list(tables)


def _has_geometry(table: object) -> bool:
    """Recognise a GeoSeries, and a GeoDataFrame that still has its shapes."""
    return hasattr(table, "to_crs") and hasattr(table, "geometry")


def _load_table(source: StationTable, encoding: str | None, columns: Columns) -> UserTable:
    if isinstance(source, pd.DataFrame):
        has_positions = columns.lat or columns.lon or has_position_titles(list(map(str, source)))
        if _has_geometry(source) and not has_positions:
            source = with_lat_and_lon(source)
        return table_of_dataframe(source)
    if isinstance(source, str | os.PathLike):
        return table_of_file(Path(source), encoding)
    raise BadRequestError(
        f"A table of stations is a file or a DataFrame, not {type(source).__name__}.",
        advice=[Advice("For bare positions, pass ", Option("lat"), " and ", Option("lon"), ".")],
    )


@contextmanager
def _naming_row(table: UserTable, line: int) -> Iterator[None]:
    """Turn a RowError into an error that names the table and the row."""
    try:
        yield
    except RowError as error:
        raise BadFileError(f"{table.where(line)}: {error.problem}", advice=error.advice) from None


def _find_header(table: UserTable, columns: Columns) -> tuple[int, TableHeader]:
    """Return the index of the header's line, and the header. Any lines may come before it."""
    # Plain titles anywhere in the file outrank those that only hold the word, and X and Y.
    for loosely in (False, True):
        for line, text in enumerate(table.lines):
            with _naming_row(table, line):
                header = read_header(text, columns, loosely)
            if header:
                return line, header
    chosen = [title for title in (columns.lat, columns.lon) if title]
    wanted = listing(chosen) if chosen else "lat and lon"
    raise BadFileError(
        f"{table.name} has no header row with {wanted} columns.",
        advice=[
            Advice(
                "Start it with a row such as name,lat,lon, or name its own titles with ",
                Option("lat_column"),
                " and ",
                Option("lon_column"),
                ".",
            )
        ],
    )


def _find_chosen_columns(header: TableHeader, columns: Columns) -> _ChosenColumns:
    return _ChosenColumns(
        time=[header.column_called(title) for title in columns.time],
        zone=header.column_called(columns.zone) if columns.zone else None,
        hub_height=header.column_in_metres(columns.hub_height) if columns.hub_height else None,
    )


def _read_rows(
    table: UserTable, header: TableHeader, first_line: int, chosen: _ChosenColumns
) -> list[_StationRow]:
    rows = []
    for line in range(first_line, len(table.lines)):
        with _naming_row(table, line):
            cells = _row_cells(table.lines[line], header)
            if cells is not None:
                rows.append(_StationRow(line, cells, _nameless_station(cells, header, chosen)))
    return rows


def _nameless_station(cells: list[str], header: TableHeader, chosen: _ChosenColumns) -> Station:
    """Read a row's position, and what the chosen columns say of it."""
    lat = read_degrees(cells[header.lat_column], LATITUDE)
    lon = read_degrees(cells[header.lon_column], LONGITUDE)
    station = Station("", lat, lon)
    if chosen.time:
        written = " ".join(cells[column] for column in chosen.time)
        station = replace(station, time=read_time(written), has_clock=gives_clock(written))
    if chosen.zone is not None:
        station = replace(station, zone=read_zone(cells[chosen.zone]))
    if chosen.hub_height is not None:
        station = replace(station, hub_height=read_hub_height(cells[chosen.hub_height]))
    return station


def _row_cells(text: str, header: TableHeader) -> list[str] | None:
    """Split a line into a cell for each column. Return None for a blank row or a comment."""
    if _USGS_WIDTHS.fullmatch(text):
        return None
    cells = split_cells(text, header.delimiter)
    is_comment = text.lstrip().startswith("#") and not _has_position(cells, header)
    if is_comment or not any(cells):
        return None

    # A lone quote within a cell is the sign for seconds. Only one that opens a cell needs closing.
    if text.count('"') % 2 and re.search(rf'(^|[{header.delimiter}]) *"[^"]*$', text):
        raise RowError(
            "a quote is not closed.", advice=["Close it, or remove the line break in that cell."]
        )
    width = len(header.titles)
    if any(cells[width:]):
        raise RowError(
            f"it has {len(cells)} cells and the header has {width}.",
            advice=["Put quotes around any name or number that holds the separator."],
        )
    if len(cells) <= max(header.lat_column, header.lon_column):
        shown = " ".join(cells)[:60]
        raise RowError(
            f"{shown!r} lacks a latitude or a longitude.",
            advice=["Complete the row or delete it, and check its separators and quotes."],
        )
    return cells + [""] * (width - len(cells))


def _has_position(cells: list[str], header: TableHeader) -> bool:
    """Tell whether a row has digits where its position belongs, as a station named "#4" does."""
    for column in (header.lat_column, header.lon_column):
        if column >= len(cells) or not re.search(r"\d", cells[column]):
            return False
    return True


def _named_stations(
    table: UserTable, rows: list[_StationRow], name_from: list[int], names_must_differ: bool
) -> list[Station]:
    """Make a station of each row, with a name from the columns `name_from` or else a number."""
    stations = []
    line_of_name: dict[str, int] = {}
    for number, row in enumerate(rows, 1):
        name = joined_name(row.cells, name_from) or numbered_name(number)
        with _naming_row(table, row.line):
            check_name(name)
            if names_must_differ and name in line_of_name:
                raise _repeated_name(name, table.row_labels[line_of_name[name]])
        line_of_name[name] = row.line
        stations.append(replace(row.station, name=name, where=table.where(row.line)))
    return stations


def _repeated_name(name: str, earlier_row: object) -> RowError:
    return RowError(
        f"the name {name!r} is also on row {earlier_row}.",
        advice=[
            Advice(
                "Give each station its own, or choose a column with ",
                Option("name_column"),
                "; for visits, pass ",
                Option("time_column"),
                ".",
            )
        ],
    )


def _warn_of_unused_times(table: UserTable, header: TableHeader, row: _StationRow) -> None:
    title = title_of_times(header, row.cells)
    if title:
        warn(
            f"{table.name} has a column of times, {title!r}, which is not used: each place gets "
            "the whole period.",
            advice=[
                Advice(
                    "To sample each row at its own time, pass ", Option("time_column", title), "."
                ),
                Advice("ds.geos.sample takes the times themselves, as ", Option("time"), "."),
            ],
        )
