"""Series at stations, written as CSV, Parquet or netCDF a piece of the period at a time."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from tqdm import tqdm

from xr_geos.analysis import times
from xr_geos.common.extras import require
from xr_geos.common.selection import VERTICAL_DIMS
from xr_geos.common.units import units_of
from xr_geos.errors import BadRequestError, GeosWarning
from xr_geos.files.stations import Station

# A piece of the period is small enough to hold as a table, and to keep the progress bar moving.
_ROWS_PER_PIECE = 200_000
_MOST_STEPS_PER_PIECE = 240
_MOST_NAMED = 5

Writer = Callable[[Iterable[xr.Dataset], Path], None]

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


def sample_in_pieces(
    ds: xr.Dataset, stations: list[Station], method: str, named: bool, history: str, quiet: bool
) -> Iterator[xr.Dataset]:
    """The stations' series, in consecutive pieces of the period."""
    names = np.array([station.name for station in stations], object)
    lon = xr.DataArray([station.lon for station in stations], {"station": names})
    lat = xr.DataArray([station.lat for station in stations], {"station": names})
    rows_per_step = len(stations) * ds.sizes.get("lev", ds.sizes.get("lev_edge", 1))
    steps = int(np.clip(_ROWS_PER_PIECE // rows_per_step, 1, _MOST_STEPS_PER_PIECE))
    variables = list(ds.data_vars) if named else None
    total = ds.sizes.get("time", 1)
    found: dict[str, np.typing.NDArray[np.bool_]] = {}
    # None hides the bar where no one is watching a terminal.
    with tqdm(total=total, unit="step", disable=quiet or None, leave=False) as progress:
        for start in range(0, total, steps):
            part = ds.isel(time=slice(start, start + steps), missing_dims="ignore")
            piece = part.geos.sample(lon=lon, lat=lat, method=method, variables=variables).load()
            piece.attrs["history"] = history
            for name, field in piece.data_vars.items():
                if "station" in field.dims:
                    present = field.notnull().any([d for d in field.dims if d != "station"])
                    found[name] = found.get(name, False) | present.values
            progress.update(part.sizes.get("time", 1))
            yield piece
    _report_empty({name: list(names[~present]) for name, present in found.items()}, method)


def _report_empty(empty: dict[str, list[str]], method: str) -> None:
    """Warn of the stations at which a variable is missing throughout."""
    variables = [name for name, stations in empty.items() if stations]
    if not variables:
        return
    stations = list(dict.fromkeys(station for name in variables for station in empty[name]))
    hint = " Beside a coast or high ground, --method nearest may find values."
    warnings.warn(
        f"Every value of {_some(variables)} is missing at {_some(stations)}: the place is outside "
        f"the data, or the field is undefined there.{hint if method == 'linear' else ''}",
        GeosWarning,
        stacklevel=1,
    )


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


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


def _table(series: xr.Dataset) -> pd.DataFrame:
    """One row for each time, station and level."""
    columns = {name: series.variables[name] for name in ("station", "lat", "lon")}
    if "time" in series.coords:
        columns["time"] = series.variables["time"]
    if (spans := times.intervals(series)) is not None:
        for side, name in enumerate(("time_start", "time_end")):
            columns[name] = xr.Variable(series["time"].dims, spans[..., side])
    fields = {str(name): field.variable for name, field in series.data_vars.items()}
    dims = dict.fromkeys(chain(("time", "station"), *(field.dims for field in fields.values())))
    sizes = {dim: series.sizes[dim] for dim in dims if dim in series.dims}
    for dim in sizes:
        kind = series[dim].attrs.get("geos_vertical") if dim in VERTICAL_DIMS else None
        title = "pressure_hPa" if kind == "pressure" else str(kind or dim)
        columns[title] = series[dim].variable
    spread = xr.Dataset({f"_{name}": values for name, values in (columns | fields).items()})
    table = spread.to_dataframe(list(sizes)).reset_index(drop=True)
    return table.rename(columns=lambda title: title[1:])


def _write_csv(pieces: Iterable[xr.Dataset], path: Path) -> None:
    # Without the byte-order mark, Excel garbles accents.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        for count, piece in enumerate(pieces):
            names = [spreadsheet_text(name) for name in piece["station"].values]
            table = _table(piece.assign_coords(station=np.array(names, object)))
            for name, field in piece.data_vars.items():
                after = list(table.columns).index(str(name)) + 1
                table.insert(after, f"{name}_units", units_of(field))
            for title in table.select_dtypes("datetime"):
                # Formatting is slow, and every station has the same times.
                codes, moments = table[title].factorize()
                table[title] = pd.DatetimeIndex(moments).strftime("%Y-%m-%d %H:%M:%S")[codes]
            table.to_csv(file, header=not count, index=False)


def _write_parquet(pieces: Iterable[xr.Dataset], path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    remaining = iter(pieces)
    first = next(remaining)
    schema = pa.Schema.from_pandas(_table(first), preserve_index=False)
    for name, field in first.data_vars.items():
        notes = {key: str(field.attrs[key]) for key in ("units", "long_name") if key in field.attrs}
        index = schema.get_field_index(name)
        schema = schema.set(index, schema.field(index).with_metadata(notes))
    with pq.ParquetWriter(path, schema) as writer:
        for piece in chain([first], remaining):
            writer.write_table(pa.Table.from_pandas(_table(piece), schema, preserve_index=False))


def _write_netcdf(pieces: Iterable[xr.Dataset], path: Path) -> None:
    series, *rest = pieces
    if rest:
        series = xr.concat(
            [series, *rest], "time", data_vars="minimal", coords="minimal", compat="override"
        )
    # The granule's own attributes describe a grid, and would be wrong here.
    series.attrs = {
        name: series.attrs[name] for name in ("geos_collection", "history") if name in series.attrs
    }
    if "time" in series.dims:
        series.attrs["featureType"] = "timeSeriesProfile" if "lev" in series.dims else "timeSeries"
        series["station"].attrs["cf_role"] = "timeseries_id"
    series.to_netcdf(path, engine="netcdf4")


_WRITERS: Mapping[str, Writer] = {
    ".csv": _write_csv,
    ".parquet": _write_parquet,
    ".nc": _write_netcdf,
    ".nc4": _write_netcdf,
}
