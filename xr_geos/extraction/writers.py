"""Writes an extract as CSV, Parquet or netCDF, a piece at a time."""

import math
import re
from abc import ABC, abstractmethod
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xr_geos.common.extras import require
from xr_geos.common.netcdf import netcdf_call, netcdf_file, write_netcdf
from xr_geos.common.units import units_of
from xr_geos.errors import Advice, BadRequestError, Option, warn
from xr_geos.extraction.rows import as_rows, place_dim, time_count_of, time_dim

#: The units of times and of durations in netCDF, by numpy's kind. They must suit every piece.
_NETCDF_TIME_UNITS = {"M": "seconds since 1970-01-01", "m": "seconds"}
_MOST_STEPS_PER_CHUNK = 240
#: In one sheet, with the header.
_MOST_ROWS_IN_EXCEL = 1_048_576
#: A granule's other attributes describe a grid, and would be wrong for places.
_NETCDF_FILE_ATTRS = ("geos_collection", "citation", "history", "synthetic")
_PARQUET_FIELD_ATTRS = ("units", "long_name", "cell_methods", "formula", "geos_collection")

_MONTH = (
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|t?ember|ober)?"
)
#: What a spreadsheet would not leave as text.
_CHANGED_BY_SPREADSHEETS = re.compile(
    rf"""
    [=+@-].*                    # a formula
    | true | false
    | (?=.*\d) (                # a number, date or time: it has a digit, and holds only
        [\d\s.,:/()$%+-]        # digits and their punctuation,
        | (?<=\d)e(?=[\d+-])    # an exponent,
        | [ap]m$ | {_MONTH}     # and the words of clocks and calendars
    )+
    """,
    re.IGNORECASE | re.VERBOSE,
)
#: A short whole number, such as a WMO id, comes through a spreadsheet unchanged.
_PLAIN_NUMBER = re.compile(r"[1-9]\d{0,10}")


class TableWriter(ABC):
    """Writes consecutive pieces to one file, which is complete at the end of a `with` block."""

    def __init__(self, path: Path, zone: str | None) -> None:
        """`zone` is the one to show times in."""
        self._path = path
        self._zone = zone
        #: The file. The first piece opens it, since that piece decides its layout.
        self._file: Any = None
        self._to_close = ExitStack()
        self._time_count = 1

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._to_close.__exit__(*error)

    def expect(self, time_count: int) -> None:
        """Note, before the first piece, how many times the whole table has."""
        self._time_count = time_count

    @abstractmethod
    def add(self, piece: xr.Dataset) -> None:
        """Write the next piece."""


class CsvWriter(TableWriter):
    """Writes rows for a spreadsheet, with a column of units after each variable."""

    def add(self, piece: xr.Dataset) -> None:
        is_first = self._file is None
        if is_first:
            # Without the byte-order mark, Excel garbles accents.
            file = self._path.open("w", encoding="utf-8-sig", newline="")
            self._file = self._to_close.enter_context(file)

        place = place_dim(piece)
        names = [spreadsheet_text(name) for name in piece[place].values]
        table = as_rows(piece.assign_coords({place: np.array(names, object)}), self._zone)
        for name, field in piece.data_vars.items():
            next_column = list(table.columns).index(str(name)) + 1
            table.insert(next_column, f"{name}_units", units_of(field))
        for title in table.select_dtypes(["datetime", "datetimetz"]):
            if "tz" in table and title != "local_time":
                table[title] = _texts_in_own_zones(table[title], table["tz"])
            else:
                table[title] = _texts_of_times(table[title])
        if "tz" in table:
            # An offset such as -05:00 would be taken for a formula.
            table["tz"] = table["tz"].map(
                {zone: spreadsheet_text(zone) for zone in piece["tz"].values}
            )
        table.to_csv(self._file, header=is_first, index=False)
        if is_first:
            rows_per_time = len(table) // time_count_of(piece)
            _warn_if_too_long_for_excel(rows_per_time * self._time_count)


class ParquetWriter(TableWriter):
    """Writes rows, with each variable's units and description in the metadata of its field."""

    def add(self, piece: xr.Dataset) -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        table = as_rows(piece, self._zone)
        if self._file is None:
            schema = pa.Schema.from_pandas(table, preserve_index=False)
            for name, field in piece.data_vars.items():
                keys = [key for key in _PARQUET_FIELD_ATTRS if key in field.attrs]
                metadata = {key: str(field.attrs[key]) for key in keys}
                index = schema.get_field_index(name)
                schema = schema.set(index, schema.field(index).with_metadata(metadata))
            self._file = self._to_close.enter_context(pq.ParquetWriter(self._path, schema))
        self._file.write_table(pa.Table.from_pandas(table, self._file.schema, preserve_index=False))


class NetcdfWriter(TableWriter):
    """Writes CF's time series. Times stay in UTC, as CF has them."""

    _steps_written = 0

    def add(self, piece: xr.Dataset) -> None:
        if self._steps_written:
            self._append(piece)
        else:
            self._create(piece)
        self._steps_written += piece.sizes.get(time_dim(piece), 0)

    def _create(self, piece: xr.Dataset) -> None:
        """Have xarray write the first piece, with a time dimension that can grow."""
        first = piece.copy()
        first.attrs = {
            name: piece.attrs[name] for name in _NETCDF_FILE_ATTRS if name in piece.attrs
        }
        along = time_dim(piece)
        if along not in first.dims:
            # Constants, and rows with their own times, come as one piece.
            write_netcdf(first, self._path)
            return
        if "station" in first.dims:
            has_levels = "lev" in first.dims
            first.attrs["featureType"] = "timeSeriesProfile" if has_levels else "timeSeries"
            first["station"].attrs["cf_role"] = "timeseries_id"
        self._growing = [name for name, each in first.variables.items() if along in each.dims]
        for name in self._growing:
            variable = first.variables[name]
            variable.encoding = _growing_encoding(variable, along, self._time_count)
        write_netcdf(first, self._path, unlimited=(along,))
        self._file = self._to_close.enter_context(netcdf_file(self._path, "a"))

    def _append(self, piece: xr.Dataset) -> None:
        """Write a later piece with the netCDF library, since xarray cannot extend a dimension."""
        steps = slice(self._steps_written, self._steps_written + time_count_of(piece))
        for name in self._growing:
            variable = piece.variables[name]
            values = variable.values
            kind = variable.dtype.kind
            if kind in _NETCDF_TIME_UNITS:
                values = values.astype(f"{kind}8[s]").astype("i8")
            block = tuple(steps if dim == time_dim(piece) else slice(None) for dim in variable.dims)
            with netcdf_call():
                # Nothing is read back, so a cache of chunks would only hold memory.
                self._file[name].set_var_chunk_cache(size=0)
                self._file[name][block] = values


_WRITERS: dict[str, type[TableWriter]] = {
    ".csv": CsvWriter,
    ".parquet": ParquetWriter,
    ".nc": NetcdfWriter,
    ".nc4": NetcdfWriter,
}


def writer_for(output: Path) -> type[TableWriter]:
    """Return the writer that the file's extension asks for, once its package is known to import."""
    writer = _WRITERS.get(output.suffix.lower())
    if writer is None:
        raise BadRequestError(
            f"The extension of {output} does not say what to write.",
            advice=[f"Use {', '.join(_WRITERS)}."],
        )
    if writer is ParquetWriter:
        require("pyarrow.parquet", extra="parquet", purpose="Writing Parquet")
    return writer


def spreadsheet_text(name: str) -> str:
    """Put an apostrophe before `name` if a spreadsheet would take it for anything but text."""
    if _CHANGED_BY_SPREADSHEETS.fullmatch(name) and not _PLAIN_NUMBER.fullmatch(name):
        return f"'{name}"
    return name


def _texts_of_times(times: "pd.Series[Any]") -> "pd.Series[str]":
    # Formatting is slow, and the stations share their times, so each is formatted once.
    which, moments = times.factorize()
    texts = pd.Index([moment.isoformat(" ", "seconds") for moment in moments])
    return pd.Series(texts[which], times.index)


def _texts_in_own_zones(times: "pd.Series[Any]", zones: "pd.Series[str]") -> "pd.Series[str]":
    """Write each time on the clocks of its row's zone, with the offset from UTC."""
    texts = pd.Series("", times.index)
    for zone, in_zone in times.groupby(zones):
        texts[in_zone.index] = _texts_of_times(in_zone.dt.tz_convert(str(zone)))
    return texts


def _warn_if_too_long_for_excel(row_count: int) -> None:
    most_rows = _MOST_ROWS_IN_EXCEL - 1
    if row_count > most_rows:
        warn(
            f"The table has {row_count:,} rows, and Excel opens only the first {most_rows:,}.",
            advice=[
                Advice("For Excel, make fewer with ", Option("every"), " or a shorter span."),
                Advice("Other programs read all of them."),
            ],
        )


def _growing_encoding(variable: xr.Variable, along: str, time_count: int) -> dict[str, Any]:
    """Return an encoding for a variable along time that suits the later pieces too."""
    chunk_sizes = dict(variable.sizes)
    # The last chunk is stored whole, so the steps are shared out evenly, to leave it nearly full.
    chunk_count = math.ceil(time_count / _MOST_STEPS_PER_CHUNK)
    chunk_sizes[along] = math.ceil(time_count / chunk_count)
    encoding: dict[str, Any] = {"chunksizes": tuple(chunk_sizes.values())}
    if variable.dtype.kind in _NETCDF_TIME_UNITS:
        encoding["units"] = _NETCDF_TIME_UNITS[variable.dtype.kind]
        encoding["dtype"] = "i8"
        if "station" in variable.dims:
            # This is NaT, which marks the times that are outside a station's own dates.
            encoding["_FillValue"] = np.iinfo("i8").min
    return encoding
