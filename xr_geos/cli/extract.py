"""`xr-geos extract`: parses the flags, and calls `xr_geos.extract` with them."""

import argparse
import os
import re
from functools import partial
from pathlib import Path
from typing import Any

import xr_geos
from xr_geos.cli.shared import (
    CommaList,
    Commands,
    add_series_arguments,
    add_via_argument,
    looks_like_file,
)
from xr_geos.errors import BadRequestError
from xr_geos.products.registry import find_collection

#: In `T2M=min,max,PS=mean`, the comma that begins another variable's ways.
_BEFORE_NAME = re.compile(r",(?=[^,=]*=)")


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
    add_via_argument(parser)
    parser.add_argument(
        "--pressures",
        nargs="+",
        action="extend",
        type=float,
        metavar="HPA",
        help="interpolate model layers to these pressures",
    )
    _add_finding_arguments(parser)
    _add_place_arguments(parser)
    _add_time_arguments(parser)
    _add_table_arguments(parser)
    parser.add_argument(
        "--method",
        choices=("linear", "nearest"),
        default="linear",
        help="blend the four surrounding grid points (default), or take the nearest",
    )
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help=".csv, .parquet or .nc")
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no cost and no progress")
    parser.add_argument(
        "--dry-run", action="store_true", help="only say the bytes, requests and rows"
    )

    parser.set_defaults(run=partial(_run, parser))
    parser.takes_strays = "esdt"


def _add_finding_arguments(parser: argparse.ArgumentParser) -> None:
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


def _add_place_arguments(parser: argparse.ArgumentParser) -> None:
    places = parser.add_argument_group("places")
    places.add_argument(
        "--points",
        type=Path,
        action="append",
        metavar="FILE",
        help="table of name, lat and lon: text, .xlsx, GeoJSON, shapefile, GeoPackage or KML",
    )
    places.add_argument("--lat", type=float, action="append", help="degrees north of a place")
    places.add_argument("--lon", type=float, action="append", help="degrees east of a place")
    places.add_argument(
        "--regions",
        type=Path,
        metavar="FILE",
        help="polygons to average over: GeoJSON, shapefile (zipped or not), GeoPackage or KML",
    )
    places.add_argument(
        "--allow-partial",
        action="store_true",
        help="accept regions that are partly outside the data",
    )


def _add_time_arguments(parser: argparse.ArgumentParser) -> None:
    periods = parser.add_argument_group("times")
    periods.add_argument(
        "--every",
        metavar="PERIOD",
        help="give periods: 6h, 1D, 1W, 1M, 1Y, QS-DEC (seasons), YS-OCT (water years)",
    )
    periods.add_argument(
        "--how",
        nargs="+",
        action="extend",
        metavar="WAY",
        help=(
            "mean, sum, min, max or mda8; NAME=max for one variable; NAME=min,max for NAME_min "
            "and NAME_max (default: sum amounts, average the rest)"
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


def _add_table_arguments(parser: argparse.ArgumentParser) -> None:
    table = parser.add_argument_group(
        "the file of --points or --regions, where it needs explaining"
    )
    table.add_argument("--encoding", help="if it is not UTF-8 or UTF-16: cp1251")
    for name in ("lat", "lon"):
        table.add_argument(
            f"--{name}-column", metavar="TITLE", help=f"the column that holds {name}"
        )
    table.add_argument(
        "--name-column", metavar="TITLE", help="the column or property that holds the names"
    )
    table.add_argument(
        "--time-column",
        action="append",
        metavar="TITLE",
        help=(
            "sample each row at its own time (UTC unless it has a zone), or with --every in the "
            "period that holds it; twice for a date and a clock"
        ),
    )
    table.add_argument(
        "--tz-column", metavar="TITLE", help="the column that gives each place its own --tz"
    )
    table.add_argument(
        "--hub-height-column",
        metavar="TITLE",
        help="the column of heights in metres, for wind_speed_hub and wind_direction_hub",
    )


def _run(parser: argparse.ArgumentParser, args: argparse.Namespace) -> int:
    from xr_geos.extraction.cost import COMMAND_KEYWORDS
    from xr_geos.extraction.request import OptionsError
    from xr_geos.series.cost import Cost

    if args.output is None and not args.dry_run:
        parser.error("the following arguments are required: -o/--output")
    # Each flag is a keyword of the same name.
    keywords = dict(vars(args))
    del keywords["run"]
    keywords["how"] = _parse_how(args.how)
    words = keywords.pop("esdt")
    if _names_collection(words):
        keywords["collection"] = words[0]
    elif words:
        keywords["files"] = words
    # A dry run's cost is its result, and is printed below.
    keywords["quiet"] = args.quiet or args.dry_run

    token = COMMAND_KEYWORDS.set(vars(args))
    try:
        result = xr_geos.extract(**keywords)
    except OptionsError as error:
        parser.error(error.advice[0].in_command)
    finally:
        COMMAND_KEYWORDS.reset(token)
    if isinstance(result, Cost):
        print(result.in_command(vars(args)))
    return 0


def _names_collection(words: list[str]) -> bool:
    """Tell a collection's name from files. A mistyped name counts, to be explained as one."""
    if len(words) != 1:
        return False
    is_path = looks_like_file(words[0]) or os.path.isdir(words[0])
    return find_collection(words[0]) is not None or not is_path


def _parse_how(words: list[str] | None) -> Any:
    """Turn words such as `mean T2M=min,max` into the `how` of `xr_geos.extract`."""
    from xr_geos.extraction.request import HowWithExceptions

    if words is None:
        return None
    by_name: dict[str, Any] = {}
    for word in words:
        for group in _BEFORE_NAME.split(word):
            # A group without "=" has the empty name, and is for all the other variables.
            name, _, listed = group.strip().rpartition("=")
            if name.lower() in map(str.lower, by_name):
                raise BadRequestError(
                    "--how takes one way for all, and one NAME=way for each exception.",
                    advice=["Join several ways with commas, as in T2M=min,max."],
                )
            ways = [way.strip() for way in listed.strip(",").split(",")]
            by_name[name] = ways if len(ways) > 1 else ways[0]
    usual = by_name.pop("", None)
    if usual:
        return HowWithExceptions(usual, by_name)
    return by_name
