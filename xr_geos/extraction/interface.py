"""`xr_geos.extract`: series at stations or over regions, as a DataFrame or a file."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from xr_geos.analysis.horizontal.brackets import Method
from xr_geos.analysis.outputs import Hows
from xr_geos.common.dates import DateLike
from xr_geos.extraction.job import ExtractJob
from xr_geos.extraction.request import ExtractRequest
from xr_geos.extraction.resuming import resumable_output
from xr_geos.extraction.rows import RowCollector
from xr_geos.extraction.writers import writer_for
from xr_geos.places.stations import StationTable
from xr_geos.products.model import Collection
from xr_geos.series.cost import Cost


def extract(
    variables: str | Iterable[str] | None = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    *,
    points: StationTable | Iterable[StationTable] | None = None,
    lat: float | Sequence[float] | None = None,
    lon: float | Sequence[float] | None = None,
    regions: Any = None,
    every: str | None = None,
    how: Hows | None = None,
    min_coverage: float | None = None,
    tz: Any = None,
    method: Method = "linear",
    allow_partial: bool = False,
    collection: str | Collection | None = None,
    files: Any = None,
    product: str | None = None,
    cadence: str | None = None,
    collections: str | Iterable[str | Collection] | None = None,
    levels: float | Iterable[float] | None = None,
    pressures: float | Iterable[float] | None = None,
    root: str | os.PathLike[str] | None = None,
    via: str | None = None,
    init: DateLike | None = None,
    missing: Literal["raise", "nan"] = "raise",
    cache_dir: str | os.PathLike[str] | None = None,
    encoding: str | None = None,
    lat_column: str | None = None,
    lon_column: str | None = None,
    name_column: str | None = None,
    time_column: str | Sequence[str] | None = None,
    tz_column: str | None = None,
    hub_height_column: str | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    dry_run: bool = False,
) -> pd.DataFrame | Path | Cost:
    """Extract series at stations or over regions, as a DataFrame or into a file.

    This is the command `xr-geos extract`, with a keyword for each flag. Give the places in one of
    three ways: `points`, or `lat` and `lon`, or `regions`.

    Parameters
    ----------
    variables
        Stored fields such as "T2M", or derived ones such as "wind_speed_100m". With `collection`
        or `files`, the default is all that they hold.
    start, end
        The first and last date, both included whole. They are on the clocks of `tz`.
    points
        A table of names, latitudes and longitudes: a DataFrame, a file (text, .xlsx, GeoJSON,
        shapefile, GeoPackage or KML), or a list of those. A DataFrame's index counts as a column,
        unless it only numbers the rows.
    lat, lon
        Degrees north and east of one place, or lists of them.
    regions, allow_partial
        Polygons to average over, as in `ds.geos.area_mean`.
    every, how, min_coverage
        Give periods such as "6h", "1D", "1M" or "QS-DEC", and their statistics, as in
        `ds.geos.aggregate`. By default a period needs all of its values.
    tz
        The time zone of the dates, the periods and the table. The default is UTC.
    method
        "linear" blends the four grid points around a station, and "nearest" takes one.
    collection
        Read this collection, instead of letting each variable find its own.
    files
        Read these files instead: anything that `open_granules` takes.
    product, cadence, collections
        Where the variables are looked for, as in `open_variables`. The default is hourly MERRA-2.
    pressures
        Interpolate model layers to these pressures, in hPa. The fields that give the layers'
        pressure are read without being named.
    levels, root, via, init, missing, cache_dir
        As in `open_collection`.
    encoding
        Of the file of `points` or `regions`, if it is not UTF-8 or UTF-16.
    lat_column, lon_column
        The titles of those columns of `points`, if they are unusual.
    name_column
        The column of `points`, or the property of `regions`, that holds the names.
    time_column
        Sample each row of `points` at the time in this column, which is UTC unless it has a zone.
        Give two titles for a date and a clock. With `every`, a row gets the value of the period
        that holds its time, and a date without a clock is a day on the clocks of `tz`.
    tz_column
        The column of `points` that gives each place its own zone, in place of `tz`. The table's
        times are then in UTC, beside the columns `tz` and `local_time`.
    hub_height_column
        The column of `points` with the height of "wind_speed_hub" and "wind_direction_hub", in
        metres above the ground.
    output
        A .csv, .parquet or .nc file to write. Memory then stays bounded, and a job that is stopped
        resumes when it is run again. With None, no table and no pieces are written to disk.
    overwrite
        Whether to replace `output` if it exists.
    quiet
        Whether to leave out the cost, the progress bar, and the line that says what was written.
    dry_run
        Whether to stop at the cost, which is printed before anything is read from a server. No
        values are read, and nothing is written.

    Returns
    -------
    pandas.DataFrame, pathlib.Path or Cost
        The path of `output`, if that is given. Otherwise a row for each time, place and level, with
        the columns of the Parquet file. Its `attrs["units"]` has the units of each variable.
        A dry run gives the cost, which has `bytes`, `requests` and `rows`.

    Examples
    --------
    >>> paths = xr_geos.samples.write_archive("M2T1NXSLV", "2020-01-01", "2020-01-02", "data")
    >>> table = xr_geos.extract("T2M", lat=47.4, lon=8.5, every="1D", how="max", root="data")
    >>> list(table.columns)
    ['station', 'lat', 'lon', 'time', 'time_start', 'time_end', 'T2M']
    >>> len(table), table.attrs["units"]
    (2, {'T2M': 'K'})
    """
    request = ExtractRequest(
        variables=_as_list(variables),
        start=start,
        end=end,
        collection=collection,
        files=files,
        product=product,
        cadence=cadence,
        collections=_as_list(collections),
        levels=_as_list(levels),
        pressures=_as_list(pressures),
        root=root,
        via=via,
        init=init,
        missing=missing,
        cache_dir=cache_dir,
        points=points,
        lat=_as_list(lat),
        lon=_as_list(lon),
        regions=regions,
        allow_partial=allow_partial,
        method=method,
        encoding=encoding,
        lat_column=lat_column,
        lon_column=lon_column,
        name_column=name_column,
        time_column=_as_list(time_column),
        tz_column=tz_column,
        hub_height_column=hub_height_column,
        every=every,
        how=how,
        min_coverage=min_coverage,
        tz=tz,
    )
    request.check()
    if dry_run:
        return _estimate(request, output, quiet)
    if output is None:
        return _extract_to_dataframe(request, quiet)
    return _extract_to_file(request, Path(output).expanduser(), overwrite, quiet)


def _estimate(request: ExtractRequest, output: str | os.PathLike[str] | None, quiet: bool) -> Cost:
    if output is not None:
        writer_for(Path(output))  # Refuses what the real run would.
    cost = ExtractJob(request).cost(is_resumable=output is not None)
    if not quiet:
        cost.say()
    return cost


def _extract_to_dataframe(request: ExtractRequest, quiet: bool) -> pd.DataFrame:
    job = ExtractJob(request)
    collector = RowCollector(job.zone)
    job.run(collector, kept=None, quiet=quiet)
    return collector.table()


def _extract_to_file(request: ExtractRequest, output: Path, overwrite: bool, quiet: bool) -> Path:
    writer_class = writer_for(output)
    job = ExtractJob(request)
    with (
        resumable_output(output, job.identity(), overwrite=overwrite, quiet=quiet) as (path, kept),
        writer_class(path, job.zone) as writer,
    ):
        size = job.run(writer, kept=kept, quiet=quiet)
    if not quiet:
        print(f"Wrote {output}: {size.places} x {size.times} (places x times)")
    return output


def _as_list(value: Any) -> list[Any] | None:
    """Turn an argument that is one thing or several into a list."""
    if value is None:
        return None
    if isinstance(value, str) or not np.iterable(value):
        return [value]
    return list(value)
