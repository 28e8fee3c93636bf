"""Lays out a piece of an extract as the rows of a table."""

from collections.abc import Hashable

import pandas as pd
import xarray as xr

from xr_geos.analysis import times
from xr_geos.common.intervals import START_AND_END_NAMES
from xr_geos.common.selection import VERTICAL_DIMS
from xr_geos.common.units import units_of
from xr_geos.errors import Advice, BadRequestError, Option
from xr_geos.extraction.zoned_periods import PERIOD


class RowCollector:
    """Gathers the pieces of an extract in memory, where a writer would put them in a file."""

    def __init__(self, zone: str | None) -> None:
        self._zone = zone
        self._tables: list[pd.DataFrame] = []
        self._units: dict[str, str] = {}

    def expect(self, time_count: int) -> None:
        """Do nothing: a DataFrame needs no layout."""

    def add(self, piece: xr.Dataset) -> None:
        self._tables.append(as_rows(piece, self._zone))
        self._units = {str(name): units_of(field) for name, field in piece.data_vars.items()}

    def table(self) -> pd.DataFrame:
        """Return all the rows, with each variable's units in `attrs["units"]`."""
        table = pd.concat(self._tables, ignore_index=True)
        table.attrs["units"] = self._units
        return table


def place_dim(piece: xr.Dataset) -> str:
    """Return the dimension along which the places lie."""
    return "region" if "region" in piece.dims else "station"


def time_dim(piece: xr.Dataset) -> str:
    """Return the dimension along which pieces follow one another, if they have it."""
    return PERIOD if PERIOD in piece.dims else "time"


def time_count_of(piece: xr.Dataset) -> int:
    return piece.sizes.get(time_dim(piece), 1)


def as_rows(piece: xr.Dataset, zone: str | None) -> pd.DataFrame:
    """Return a row for each time, place and level, with times in `zone` or else in plain UTC.

    If each station has a zone of its own, the times are marked as UTC, beside a plain `local_time`.
    """
    dims = _row_dims(piece)
    columns = _place_and_time_columns(piece)
    for dim in dims:
        if dim != PERIOD:
            columns[_title_of_dim(piece, dim)] = piece[dim].variable
    for name, field in piece.data_vars.items():
        columns[str(name)] = field.variable

    # xarray repeats each column along the dimensions that it lacks. The prefix keeps it from
    # taking a column that is named like a dimension for an index.
    prefixed = xr.Dataset({f"_{title}": values for title, values in columns.items()})
    table = prefixed.to_dataframe(dims).reset_index(drop=True)
    table = table.rename(columns={f"_{title}": title for title in columns})
    if "local_time" in table:
        # The others are outside the station's own dates.
        table = table[table["local_time"].notna()].reset_index(drop=True)
        zone = "UTC"
    if zone:
        for title in table.select_dtypes("datetime").columns.difference(["local_time"]):
            table[title] = table[title].dt.tz_localize("UTC").dt.tz_convert(zone)
    return table


def _row_dims(piece: xr.Dataset) -> list[Hashable]:
    """List the dimensions in the order that the rows are sorted by: time, place, and the rest."""
    outer_dims: list[Hashable] = [
        dim for dim in (time_dim(piece), place_dim(piece)) if dim in piece.dims
    ]
    inner_dims = {
        str(name): [dim for dim in field.dims if dim not in outer_dims]
        for name, field in piece.data_vars.items()
    }
    # A surface field is repeated at every level. But two kinds of level would multiply.
    deepest = max(inner_dims, key=lambda name: len(inner_dims[name]), default="")
    deepest_dims = inner_dims.get(deepest, [])
    for name, dims in inner_dims.items():
        if not set(dims).issubset(deepest_dims):
            raise _unlike_levels_error(piece, deepest, name)
    return outer_dims + deepest_dims


def _unlike_levels_error(piece: xr.Dataset, first: str, second: str) -> BadRequestError:
    def own_dims(name: str, other: str) -> str:
        dims = [dim for dim in piece[name].dims if dim not in piece[other].dims]
        return " and ".join(_title_of_dim(piece, dim) for dim in dims)

    return BadRequestError(
        f"{first} needs a row for each {own_dims(first, second)}, and {second} for each "
        f"{own_dims(second, first)}. One table would pair every one with every other.",
        advice=[
            Advice("Extract them apart, with ", Option("variables"), "."),
            Advice("Or write netCDF, with an ", Option("output"), " that ends in .nc."),
        ],
    )


def _place_and_time_columns(piece: xr.Dataset) -> dict[str, xr.Variable]:
    columns = {}
    for name in (place_dim(piece), "lat", "lon", "hub_height", "init", "tz", "local_time", "time"):
        if name in piece.coords:
            columns[name] = piece.variables[name]
    if "time" not in piece.dims and set(START_AND_END_NAMES).issubset(piece.coords):
        # Each row has a period of its own.
        return columns | {name: piece.variables[name] for name in START_AND_END_NAMES}
    intervals = times.intervals(piece)
    if intervals is not None:
        columns["time_start"] = xr.Variable(piece["time"].dims, intervals[..., 0])
        columns["time_end"] = xr.Variable(piece["time"].dims, intervals[..., 1])
    return columns


def _title_of_dim(piece: xr.Dataset, dim: Hashable) -> str:
    """Title a column of levels by their kind, since "lev" does not say what its numbers are."""
    if dim not in VERTICAL_DIMS:
        return str(dim)
    kind = piece[dim].attrs.get("geos_vertical")
    if kind == "pressure":
        return "pressure_hPa"
    return str(kind or dim)
