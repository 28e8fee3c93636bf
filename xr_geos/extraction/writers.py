"""Writes series at places as CSV, Parquet or netCDF, a piece of the period at a time."""

import re
from collections.abc import Callable, Iterable, Mapping
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xr_geos.analysis import times
from xr_geos.common.extras import require
from xr_geos.common.netcdf import netcdf_call, netcdf_file, write_netcdf
from xr_geos.common.selection import VERTICAL_DIMS
from xr_geos.common.units import units_of
from xr_geos.errors import BadRequestError

#: Takes the pieces, the path, and the zone to show times in.
Writer = Callable[[Iterable[xr.Dataset], Path, str | None], None]


#: The units of times and of durations in netCDF, which must hold for every piece.
_COUNTED = {"M": "seconds since 1970-01-01", "m": "seconds"}
_STEPS_PER_CHUNK = 240
_NOTES = ("units", "long_name", "cell_methods", "formula", "geos_collection")
_MONTH = (
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|t?ember|ober)?"
)


#: What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_LEFT_AS_TEXT = re.compile(
    rf"[=+@-].*|true|false|(?=.*\d)([\d\s.,:/()$%+-]|(?<=\d)e(?=[\d+-])|[ap]m$|{_MONTH})+",
    re.IGNORECASE,
)


#: A short whole number, such as a WMO id, comes through a spreadsheet unchanged.
_PLAIN_NUMBER = re.compile(r"[1-9]\d{0,10}")


def writer_for(output: Path) -> Writer:
    """The writer that the file's extension asks for, with its package known to be installed."""
    writer = _WRITERS.get(output.suffix.lower())
    if writer is None:
        raise BadRequestError(
            f"The extension of {output} does not say what to write. Use {', '.join(_WRITERS)}."
        )
    if writer is _write_parquet:
        require("pyarrow.parquet", extra="parquet", purpose="Writing Parquet")
    return writer


def spreadsheet_text(name: str) -> str:
    """`name`, behind an apostrophe if a spreadsheet would take it for anything else."""
    at_risk = _NOT_LEFT_AS_TEXT.fullmatch(name) and not _PLAIN_NUMBER.fullmatch(name)
    return f"'{name}" if at_risk else name


def _place(series: xr.Dataset) -> str:
    return "region" if "region" in series.dims else "station"


def _table(series: xr.Dataset, zone: str | None) -> pd.DataFrame:
    """One row for each time, place and level."""
    place = _place(series)
    columns = {
        name: series.variables[name] for name in (place, "lat", "lon") if name in series.coords
    }
    if "time" in series.coords:
        columns["time"] = series.variables["time"]
    if (spans := times.intervals(series)) is not None:
        for side, name in enumerate(("time_start", "time_end")):
            columns[name] = xr.Variable(series["time"].dims, spans[..., side])
    fields = {str(name): field.variable for name, field in series.data_vars.items()}
    dims = dict.fromkeys(chain(("time", place), *(field.dims for field in fields.values())))
    sizes = {dim: series.sizes[dim] for dim in dims if dim in series.dims}
    for dim in sizes:
        kind = series[dim].attrs.get("geos_vertical") if dim in VERTICAL_DIMS else None
        title = "pressure_hPa" if kind == "pressure" else str(kind or dim)
        columns[title] = series[dim].variable
    spread = xr.Dataset({f"_{name}": values for name, values in (columns | fields).items()})
    table = spread.to_dataframe(list(sizes)).reset_index(drop=True)
    for column in table.select_dtypes("datetime") if zone else ():
        table[column] = table[column].dt.tz_localize("UTC").dt.tz_convert(zone)
    return table.rename(columns=lambda title: title[1:])


def _write_csv(pieces: Iterable[xr.Dataset], path: Path, zone: str | None) -> None:
    # Without the byte-order mark, Excel garbles accents.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        for count, piece in enumerate(pieces):
            names = [spreadsheet_text(name) for name in piece[_place(piece)].values]
            table = _table(piece.assign_coords({_place(piece): np.array(names, object)}), zone)
            for name, field in piece.data_vars.items():
                after = list(table.columns).index(str(name)) + 1
                table.insert(after, f"{name}_units", units_of(field))
            for title in table.select_dtypes(["datetime", "datetimetz"]):
                # Formatting is slow, and every station has the same times.
                codes, moments = table[title].factorize()
                table[title] = pd.Index([time.isoformat(" ", "seconds") for time in moments])[codes]
            table.to_csv(file, header=not count, index=False)


def _write_parquet(pieces: Iterable[xr.Dataset], path: Path, zone: str | None) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    remaining = iter(pieces)
    first = next(remaining)
    schema = pa.Schema.from_pandas(_table(first, zone), preserve_index=False)
    for name, field in first.data_vars.items():
        notes = {key: str(field.attrs[key]) for key in _NOTES if key in field.attrs}
        index = schema.get_field_index(name)
        schema = schema.set(index, schema.field(index).with_metadata(notes))
    with pq.ParquetWriter(path, schema) as writer:
        for piece in chain([first], remaining):
            writer.write_table(
                pa.Table.from_pandas(_table(piece, zone), schema, preserve_index=False)
            )


def _write_netcdf(pieces: Iterable[xr.Dataset], path: Path, zone: str | None) -> None:
    """Its times stay in UTC, as CF has them."""
    remaining = iter(pieces)
    first = next(remaining).copy()
    # The granule's own attributes describe a grid, and would be wrong here.
    kept = ("geos_collection", "citation", "history", "synthetic")
    first.attrs = {name: first.attrs[name] for name in kept if name in first.attrs}
    if "time" not in first.dims:
        write_netcdf(first, path)
        return
    if "station" in first.dims:
        first.attrs["featureType"] = "timeSeriesProfile" if "lev" in first.dims else "timeSeries"
        first["station"].attrs["cf_role"] = "timeseries_id"
    growing = [name for name, variable in first.variables.items() if "time" in variable.dims]
    for variable in (first.variables[name] for name in growing):
        counting = _COUNTED.get(variable.dtype.kind)
        variable.encoding = {"units": counting, "dtype": "i8"} if counting else {}
        variable.encoding["chunksizes"] = tuple(
            max(length, _STEPS_PER_CHUNK) if dim == "time" else length
            for dim, length in variable.sizes.items()
        )
    write_netcdf(first, path, unlimited=("time",))
    with netcdf_file(path, "a") as file:
        done = first.sizes["time"]
        for piece in remaining:
            span, done = slice(done, done + piece.sizes["time"]), done + piece.sizes["time"]
            for name in growing:
                variable = piece.variables[name]
                values, kind = variable.values, variable.dtype.kind
                block = tuple(span if dim == "time" else slice(None) for dim in variable.dims)
                with netcdf_call():
                    file[name].set_var_chunk_cache(size=0)
                    file[name][block] = (
                        values.astype(f"{kind}8[s]").astype("i8") if kind in _COUNTED else values
                    )


_WRITERS: Mapping[str, Writer] = {
    ".csv": _write_csv,
    ".parquet": _write_parquet,
    ".nc": _write_netcdf,
    ".nc4": _write_netcdf,
}
