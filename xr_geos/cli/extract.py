"""`xr-geos extract`: series at stations, as a table."""

import argparse
from pathlib import Path

from xr_geos.cli.shared import Commands, add_series_arguments, series_keywords


def add_parser(commands: Commands) -> None:
    summary = "write series at stations as CSV, Parquet or netCDF"
    parser = commands.add_parser(
        "extract", help=summary, description=f"Read a collection and {summary}."
    )
    add_series_arguments(parser, without=("bbox",))
    parser.add_argument("--points", type=Path, metavar="FILE", help="table of name, lat and lon")
    parser.add_argument("--encoding", help="of that table, if it is not UTF-8 or UTF-16: cp1251")
    parser.add_argument("--lat", type=float, help="degrees north of a single place")
    parser.add_argument("--lon", type=float, help="degrees east of a single place")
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
        given = (args.points is not None, args.lat is not None, args.lon is not None)
        if given not in ((True, False, False), (False, True, True)):
            parser.error("give either --points FILE, or both --lat and --lon")
        if args.encoding and args.points is None:
            parser.error("--encoding describes the file of --points")
        return _extract(args)

    parser.set_defaults(run=run)


def _extract(args: argparse.Namespace) -> int:
    import xr_geos
    from xr_geos.common.output import atomic_output
    from xr_geos.files.extract import sample_in_pieces, writer_for
    from xr_geos.files.stations import Station, read_stations

    write = writer_for(args.output)
    if args.points is None:
        stations = [Station("point 1", args.lat, args.lon)]
    else:
        stations = read_stations(args.points, args.encoding)
    with (
        atomic_output(args.output, overwrite=args.overwrite) as scratch,
        xr_geos.open_collection(args.esdt, **series_keywords(args)) as ds,
    ):
        history = f"xr-geos extract {args.esdt} --method {args.method}"
        named = bool(args.variables)
        write(sample_in_pieces(ds, stations, args.method, named, history, args.quiet), scratch)
    if not args.quiet:
        print(f"Wrote {args.output}: {len(stations)} x {ds.sizes.get('time', 1)} (places x times)")
    return 0
