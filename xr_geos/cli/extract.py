"""`xr-geos extract`: series at stations, as a table."""

import argparse
from collections import Counter
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from xr_geos.cli.shared import Commands, add_series_arguments, series_keywords
from xr_geos.errors import BadRequestError

if TYPE_CHECKING:
    from xr_geos.files.stations import Station


#: A job resumes though these have changed.
_BESIDE_THE_RESULT = ("run", "output", "overwrite", "quiet", "cache_dir", "points", "end")


def add_parser(commands: Commands) -> None:
    summary = "write series at stations as CSV, Parquet or netCDF"
    parser = commands.add_parser(
        "extract", help=summary, description=f"Read a collection and {summary}."
    )
    add_series_arguments(parser, without=("bbox",))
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
        if lats != lons or bool(lats) == bool(args.points):
            parser.error("give either --points FILE, or both --lat and --lon")
        for option in ("encoding", "lat_column", "lon_column", "name_column", "time_column"):
            if getattr(args, option) and not args.points:
                parser.error(f"--{option.replace('_', '-')} describes the file of --points")
        return _extract(args)

    parser.set_defaults(run=run)


def _extract(args: argparse.Namespace) -> int:
    import xr_geos
    from xr_geos.files.extract import open_around_visits, sample_in_pieces
    from xr_geos.files.pieces import resumable_output
    from xr_geos.files.point_tables import writer_for

    write, stations = writer_for(args.output), _stations(args)
    opening = partial(xr_geos.open_collection, args.esdt, **series_keywords(args))
    job = repr((stations, {k: v for k, v in vars(args).items() if k not in _BESIDE_THE_RESULT}))
    with resumable_output(args.output, job, overwrite=args.overwrite, quiet=args.quiet) as (
        scratch,
        pieces,
    ):
        if args.time_column and not (args.start or args.end):
            cadence = xr_geos.collection(args.esdt).cadence
            ds = open_around_visits(
                opening, stations, 45 * 1440 if cadence.composite else cadence.step
            )
        else:
            ds = opening()
        history = f"xr-geos extract {args.esdt} --method {args.method}"
        named = bool(args.variables)
        write(sample_in_pieces(ds, stations, args.method, named, history, pieces), scratch)
    if not args.quiet:
        times = 1 if args.time_column else ds.sizes.get("time", 1)
        print(f"Wrote {args.output}: {len(stations)} x {times} (places x times)")
    return 0


def _stations(args: argparse.Namespace) -> list["Station"]:
    from xr_geos.files.stations import Columns, Station, read_stations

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
