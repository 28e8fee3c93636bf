"""`xr-geos extract`: series at stations or over regions, as a table."""

import argparse
import os
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xr_geos.cli.shared import (
    CommaList,
    Commands,
    add_series_arguments,
    looks_like_file,
    series_keywords,
)
from xr_geos.errors import BadRequestError
from xr_geos.products.registry import find_collection

if TYPE_CHECKING:
    import xarray as xr

    from xr_geos.extraction.job import Span
    from xr_geos.places.stations import Station


#: A job resumes though these have changed.
_BESIDE_THE_RESULT = ("run", "output", "overwrite", "quiet", "cache_dir", "points", "end",
    "every", "how", "min_coverage",
)  # fmt: skip
#: In minutes.
_OVER_A_MONTH = 45 * 1440
_FINDING = ("product", "cadence", "collections")


def add_parser(commands: Commands) -> None:
    summary = "write series at stations or over regions as CSV, Parquet or netCDF"
    description = f"Read variables and {summary}. A job that is stopped resumes when run again."
    parser = commands.add_parser("extract", help=summary, description=description)
    parser.add_argument(
        "esdt",
        nargs="*",
        metavar="ESDT|FILE",
        help=(
            "a collection's short name, or files; without either, each variable finds its "
            "collection"
        ),
    )
    add_series_arguments(parser, without=("esdt", "bbox"))
    finding = parser.add_argument_group("without an ESDT or files")
    finding.add_argument("--product", help="merra2 (default), geos_fp or another: see `list`")
    finding.add_argument("--cadence", help="hourly (default), 3-hourly, daily or monthly")
    finding.add_argument(
        "--collections",
        nargs="+",
        action=CommaList,
        metavar="ESDT",
        help="take the variables from these",
    )
    places = parser.add_argument_group("places")
    places.add_argument(
        "--points",
        type=Path,
        action="append",
        metavar="FILE",
        help="table of name, lat and lon: text, .xlsx or GeoJSON",
    )
    places.add_argument("--lat", type=float, action="append", help="degrees north of a place")
    places.add_argument("--lon", type=float, action="append", help="degrees east of a place")
    places.add_argument(
        "--regions", type=Path, metavar="FILE", help="GeoJSON of polygons to average over"
    )
    places.add_argument(
        "--allow-partial",
        action="store_true",
        help="accept regions that are partly outside the data",
    )
    periods = parser.add_argument_group("times")
    periods.add_argument(
        "--every", metavar="PERIOD", help="give days, weeks, months or years: 1D, 1W, 1M, 1Y"
    )
    periods.add_argument(
        "--how",
        nargs="+",
        action=CommaList,
        metavar="WAY",
        help=(
            "mean, sum, min or max, or NAME=max for one variable (default: sum amounts, average "
            "the rest)"
        ),
    )
    periods.add_argument(
        "--min-coverage",
        type=float,
        metavar="SHARE",
        help="of a period, that must have values (default: 1)",
    )
    periods.add_argument(
        "--tz",
        metavar="ZONE",
        help="of --start, --end, the periods and the table: Europe/Madrid (default: UTC)",
    )
    table = parser.add_argument_group("the table of --points, where it needs explaining")
    table.add_argument("--encoding", help="if it is not UTF-8 or UTF-16: cp1251")
    for name in ("lat", "lon", "name"):
        table.add_argument(
            f"--{name}-column", metavar="TITLE", help=f"the column that holds {name}"
        )
    table.add_argument(
        "--time-column",
        action="append",
        metavar="TITLE",
        help=(
            "sample each row at its own time (UTC unless it has a zone); twice for a date and a "
            "clock"
        ),
    )
    parser.add_argument(
        "--method",
        choices=("linear", "nearest"),
        default="linear",
        help="blend the four surrounding grid points (default), or take the nearest",
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="FILE", help=".csv, .parquet or .nc"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")

    def run(args: argparse.Namespace) -> int:
        lats, lons = (len(degrees or ()) for degrees in (args.lat, args.lon))
        if lats != lons or sum(map(bool, (lats, args.points, args.regions))) != 1:
            parser.error("give either --points FILE, or both --lat and --lon, or --regions FILE")
        if not (args.esdt or args.variables):
            parser.error("give --variables, or an ESDT, or files")
        for options, is_idle, why in (
            (("how", "min_coverage"), not args.every, "needs --every"),
            (("allow_partial",), not args.regions, "needs --regions"),
            (("every",), args.time_column, "does not go with --time-column"),
            (_FINDING, args.esdt, "does not go with an ESDT or files"),
        ):
            for option in options if is_idle else ():
                if getattr(args, option) is not None and getattr(args, option) is not False:
                    parser.error(f"--{option.replace('_', '-')} {why}")
        for option in ("encoding", "lat_column", "lon_column", "name_column", "time_column"):
            if getattr(args, option) and not args.points:
                parser.error(f"--{option.replace('_', '-')} describes the file of --points")
        return _extract(args)

    parser.set_defaults(run=run)
    parser.takes_strays = "esdt"


def _extract(args: argparse.Namespace) -> int:
    from xr_geos.analysis.aggregate import Aggregation, Calendar, in_time_order
    from xr_geos.analysis.fields import without_surface_layer
    from xr_geos.analysis.horizontal.area_means import RegionMeans
    from xr_geos.analysis.times import time_zone
    from xr_geos.extraction import job as extract
    from xr_geos.extraction.pieces import resumable_output
    from xr_geos.extraction.writers import writer_for

    write, stations = writer_for(args.output), [] if args.regions else _stations(args)
    zone = args.tz and time_zone(args.tz)
    calendar = args.every and Calendar.parse(args.every, zone)
    places = args.regions.read_bytes() if args.regions else stations
    job = repr((places, {k: v for k, v in vars(args).items() if k not in _BESIDE_THE_RESULT}))
    options = {"overwrite": args.overwrite, "quiet": args.quiet}
    with resumable_output(args.output, job, **options) as (scratch, pieces):
        ds, span = _open(args, stations, zone)
        ds = without_surface_layer(ds)
        ds, named = in_time_order(ds) if calendar else ds, bool(args.variables)
        if args.regions:
            means = RegionMeans(ds, args.regions, args.allow_partial)
            count, table = len(means.names), extract.over_regions(ds, means, named, pieces)
        else:
            count, table = (
                len(stations),
                extract.at_stations(ds, stations, args.method, named, pieces),
            )
        times = 1 if args.time_column else ds.sizes.get("time", 1)
        if calendar:
            share = 1.0 if args.min_coverage is None else args.min_coverage
            aggregation = Aggregation(ds, calendar, _ways(args.how, ds), share, span)
            times, table = len(aggregation.edges) - 1, extract.in_periods(aggregation, table)
        write((piece.assign_attrs(history=_history(args)) for piece in table), scratch, zone)
    if not args.quiet:
        print(f"Wrote {args.output}: {count} x {times} (places x times)")
    return 0


def _open(
    args: argparse.Namespace, stations: list["Station"], zone: str | None
) -> tuple["xr.Dataset", "Span"]:
    import xr_geos
    from xr_geos.extraction.job import open_around_visits, open_local_span

    keywords = series_keywords(args)
    opening: Callable[..., xr.Dataset]
    if not args.esdt:
        finding = {key: getattr(args, key) for key in _FINDING if getattr(args, key)}
        opening = partial(xr_geos.open_variables, **keywords, **finding)
        step = {None: 60, "hourly": 60, "3-hourly": 180, "monthly": _OVER_A_MONTH}.get(
            args.cadence, 1440
        )
    elif _names_collection(args.esdt):
        opening = partial(xr_geos.open_collection, args.esdt[0], **keywords)
        cadence = xr_geos.collection(args.esdt[0]).cadence
        step = _OVER_A_MONTH if cadence.composite else cadence.step
    else:
        if any([keywords.pop("root"), keywords.pop("init")]):
            raise BadRequestError(
                "--root and --init find a collection's files. Leave them out when naming files."
            )
        opening, step = partial(xr_geos.open_granules, args.esdt, **keywords), 0
    if args.time_column and step and not (args.start or args.end):
        return open_around_visits(opening, stations, step), (None, None)
    if zone:
        return open_local_span(opening, args.start, args.end, zone, bool(args.every))
    return opening(), (None, None)


def _names_collection(words: list[str]) -> bool:
    """Rather than files. A mistyped short name counts, so that it is explained as one."""
    is_path = looks_like_file(words[0]) or os.path.isdir(words[0])
    return len(words) == 1 and (find_collection(words[0]) is not None or not is_path)


def _ways(words: list[str] | None, ds: "xr.Dataset") -> Any:
    """From `mean T2M=max`: the way for each variable that has one."""
    pairs = [word.rpartition("=")[::2] for word in words or ()]
    if len({name.lower() for name, _ in pairs}) < len(pairs):
        raise BadRequestError("--how takes one way for all, and one NAME=way for each exception.")
    usual = dict(pairs).get("")
    return (dict.fromkeys(ds.data_vars, usual) if usual else {}) | {n: way for n, way in pairs if n}


def _history(args: argparse.Namespace) -> str:
    """What the file's own attributes do not say.

    It names no path, which could hold a credential.
    """
    words = args.esdt if args.esdt and _names_collection(args.esdt) else []
    for option in ("every", "tz", "min_coverage", *(() if args.regions else ("method",))):
        if getattr(args, option) is not None:
            words = [*words, f"--{option.replace('_', '-')}", str(getattr(args, option))]
    return " ".join(["xr-geos extract", *words])


def _stations(args: argparse.Namespace) -> list["Station"]:
    from xr_geos.places.stations import Columns, Station, read_stations

    if not args.points:
        places = enumerate(zip(args.lat, args.lon, strict=True), 1)
        return [Station(f"point {number}", *place) for number, place in places]
    columns = Columns(
        args.lat_column, args.lon_column, args.name_column, (*(args.time_column or ()),)
    )
    stations = [
        each for path in args.points for each in read_stations(path, args.encoding, columns)
    ]
    names = Counter(station.name for station in stations)
    if not args.time_column and (twice := [name for name, count in names.items() if count > 1]):
        raise BadRequestError(
            f"{twice[0]!r} is in more than one table. Give each station its own name."
        )
    return stations
