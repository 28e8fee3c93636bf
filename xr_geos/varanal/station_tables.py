"""Turns a table with a row for each station and time into a dataset: a long list of readings."""

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_geos.common.dates import as_times
from xr_geos.common.intervals import START_AND_END_NAMES
from xr_geos.common.words import listing
from xr_geos.errors import Advice, BadRequestError, Term, warn
from xr_geos.places.cell_values import LATITUDE, LONGITUDE, RowError, read_degrees
from xr_geos.places.headers import Columns, read_header
from xr_geos.places.user_tables import table_of_file
from xr_geos.varanal.constraint_names import OBSERVED
from xr_geos.varanal.physics import Array

#: A title with units, as in "precipitation (mm/h)" or "latent_heat [W m-2]".
_TITLE = re.compile(r"(?P<name>.*?)\s*(?:[(\[](?P<units>.*)[)\]])?")
#: Our name for each column that is no observation, and the titles that it may have.
_LABELS = {
    "lat": LATITUDE.titles,
    "lon": LONGITUDE.titles,
    "time": ("time", "datetime", "date_time", "timestamp", "valid_time", "date"),
    "station": ("station", "station_id", "stid", "site", "name", "id"),
    **{side: (side,) for side in START_AND_END_NAMES},
}
_OBSERVATIONS = {name for sums in OBSERVED.values() for each in sums for name in each.factors}


def read_station_table(
    source: pd.DataFrame | Path, units: Mapping[str, str] | None = None
) -> xr.Dataset:
    """Return the readings of a table along `time`, each with its `lat` and `lon`.

    `units` are for the columns whose titles have none.
    """
    if isinstance(source, pd.DataFrame):
        who = "the table"
        named_levels = [name for name in source.index.names if name and name not in source]
        table = source.reset_index(named_levels) if named_levels else source
    else:
        who = str(source)
        table = _read_file(source)
    titles = {}
    stated_units = dict(units or {})
    for title in table.columns:
        name, in_title = _split_title(title)
        if name in titles and name in _OBSERVATIONS:
            raise BadRequestError(f"There are two columns of {name} in {who}.")
        titles[name] = title
        if in_title:
            stated_units[name] = in_title

    zone = stated_units.get("time", "UTC")
    if zone.upper() not in ("UTC", "GMT", "Z"):
        raise BadRequestError(
            f"The times of {who} are in {zone}.",
            advice=["Give them in UTC, or each with its offset, as 2011-05-20T06:00-05:00."],
        )
    ds = xr.Dataset(coords=_coordinates(_label_columns(table, titles, who), who))
    for name, title in titles.items():
        if name in _OBSERVATIONS:
            attrs = {"units": _units_of(name, stated_units, who)}
            ds[name] = "time", _numbers(table[title], who), attrs
    _check_observations(ds, titles, stated_units, who)
    if isinstance(source, Path):
        ds.encoding["source"] = str(source)
    return ds


def _read_file(path: Path) -> pd.DataFrame:
    """Read the cells as text, from the row that has titles of latitude and longitude."""
    lines = table_of_file(path, encoding=None).lines
    for number, line in enumerate(lines):
        try:
            header = read_header(line, Columns(), loosely=False)
            if header is None:
                continue
            rows = [row for row in lines[number + 1 :] if not row.startswith("#")]
            table = pd.read_csv(
                io.StringIO("".join([line.lstrip("# "), *rows])),
                sep=header.delimiter,
                dtype=str,
                skipinitialspace=True,
            )
        except (RowError, pd.errors.ParserError) as error:
            raise BadRequestError(f"Cannot read {path} as a table: {error}") from error
        if not isinstance(table.index, pd.RangeIndex):
            raise BadRequestError(f"The rows of {path} have more cells than its header.")
        lat = table.columns[header.lat_column]
        lon = table.columns[header.lon_column]
        return table.rename(columns={lat: "lat", lon: "lon"}).dropna(how="all")
    raise BadRequestError(
        f"{path} has no header row with lat and lon columns.",
        advice=["Start it with a row such as: station,time,lat,lon,precipitation (mm/h)"],
    )


def _split_title(title: Any) -> tuple[str, str | None]:
    """Return a title's name, in lower case with underscores, and its units if it has any."""
    parts = _TITLE.fullmatch(" ".join(str(title).split()))
    assert parts is not None
    return parts["name"].lower().replace(" ", "_"), parts["units"]


def _label_columns(table: pd.DataFrame, titles: dict[str, Any], who: str) -> dict[str, pd.Series]:
    """Find the columns that say where and when each row is, under the names of `_LABELS`."""
    columns = {}
    for label, choices in _LABELS.items():
        present = [name for name in choices if name in titles]
        if present:
            columns[label] = table[titles[present[0]]]
    if "date" in titles and "time" in titles:
        columns["time"] = table[titles["date"]].astype(str) + " " + columns["time"].astype(str)
    if "time" not in columns and "time_end" in columns:
        columns["time"] = columns["time_end"]
    if "time_start" in columns and "time" in columns:
        columns.setdefault("time_end", columns["time"])
    absent = [label for label in ("time", "lat", "lon") if label not in columns]
    if absent or table.empty:
        lacking = f"column of {listing(absent, 'or')}" if absent else "row"
        raise BadRequestError(
            f"There is no {lacking} in {who}.",
            advice=["Give a row for each station and time, with the columns time, lat and lon."],
        )
    return columns


def _coordinates(columns: dict[str, pd.Series], who: str) -> dict[str, Any]:
    """Read the result of `_label_columns` as coordinates along `time`."""
    coords = {
        "lat": _degrees(columns["lat"], LATITUDE, who),
        "lon": _degrees(columns["lon"], LONGITUDE, who),
        "time": _times(columns["time"], who),
    }
    if "time_start" in columns:
        coords |= {side: _times(columns[side], who) for side in START_AND_END_NAMES}
        start, time, end = coords["time_start"], coords["time"], coords["time_end"]
        if not ((start <= time) & (time <= end) & (start < end)).all():
            raise BadRequestError(
                f"A row of {who} has no period from time_start to time_end around its time."
            )
    if "station" in columns:
        coords["station"] = pd.factorize(columns["station"])[0]
    return {name: ("time", values) for name, values in coords.items()}


def _degrees(column: pd.Series, axis: Any, who: str) -> Any:
    # Each station's position is on many rows, and is read once.
    codes, cells = pd.factorize(column.fillna(""))
    try:
        degrees = [read_degrees(str(cell).strip(), axis) for cell in cells]
    except RowError as error:
        raise BadRequestError(f"In {who}, {error.problem}", advice=error.advice) from None
    return np.array(degrees)[codes]


def _times(column: pd.Series, who: str) -> Any:
    codes, cells = pd.factorize(column, use_na_sentinel=False)
    times = as_times(np.asarray(cells), f"A time of {who}")
    if np.isnat(times).any():
        raise BadRequestError(f"A row of {who} has no time.", advice=["Complete it or delete it."])
    return times.astype("datetime64[ns]")[codes]


def _numbers(column: pd.Series, who: str) -> Array:
    """Read a column of readings. An empty cell, NA or M is a missing one."""
    if not pd.api.types.is_numeric_dtype(column):
        text = column.astype("string").str.strip()
        column = text.mask(text.isin(["", "M", "-"]))
    numbers = pd.to_numeric(column, errors="coerce")
    unreadable = column[numbers.isna() & column.notna()]
    if len(unreadable):
        raise BadRequestError(
            f"{unreadable.iloc[0]!r} in the column {column.name!r} of {who} is not a number.",
            advice=["Write numbers with a decimal point, and leave missing readings empty."],
        )
    return np.asarray(numbers.to_numpy(np.float64, na_value=np.nan))


def _units_of(name: str, stated: dict[str, str], who: str) -> str:
    if name not in stated:
        keyword = Term(" Or pass them to grid_observations as units=.", "")
        raise BadRequestError(
            f"The column {name} of {who} has no units.",
            advice=[Advice("Put them in its title, as in 'precipitation (mm/h)'.", keyword)],
        )
    return stated[name]


def _check_observations(
    ds: xr.Dataset, titles: dict[str, Any], units: dict[str, str], who: str
) -> None:
    """Refuse a table without observations, and warn of columns that look like misnamed ones."""
    advice = [f"Observations are named {listing(sorted(_OBSERVATIONS), most=len(_OBSERVATIONS))}."]
    if not ds.data_vars:
        raise BadRequestError(f"No column of {who} is an observation.", advice=advice)
    labels = {name for choices in _LABELS.values() for name in choices}
    unused = [name for name in titles if name in units and name not in labels | _OBSERVATIONS]
    if unused:
        warn(f"The analysis does not use {listing(unused)} of {who}.", advice=advice)
