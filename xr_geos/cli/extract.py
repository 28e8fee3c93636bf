"""`xr-geos extract`: parses the flags, and calls `xr_geos.extract` with them."""

import argparse
import os
from functools import partial
from pathlib import Path
from typing import Any

import xr_geos
from xr_geos.cli.shared import CommaList, Commands, add_series_arguments, looks_like_file
from xr_geos.errors import BadRequestError
from xr_geos.products.registry import find_collection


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
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="FILE", help=".csv, .parquet or .nc"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")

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


def _add_time_arguments(parser: argparse.ArgumentParser) -> None:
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


def _run(parser: argparse.ArgumentParser, args: argparse.Namespace) -> int:
    from xr_geos.extraction.request import OptionsError

    # Each flag is a keyword of the same name.
    keywords = dict(vars(args))
    del keywords["run"]
    keywords["how"] = _parse_how(args.how)
    words = keywords.pop("esdt")
    if _names_collection(words):
        keywords["collection"] = words[0]
    elif words:
        keywords["files"] = words
    try:
        xr_geos.extract(**keywords)
    except OptionsError as error:
        parser.error(error.advice[0].in_command)
    return 0


def _names_collection(words: list[str]) -> bool:
    """Tell a collection's name from files. A mistyped name counts, to be explained as one."""
    if len(words) != 1:
        return False
    is_path = looks_like_file(words[0]) or os.path.isdir(words[0])
    return find_collection(words[0]) is not None or not is_path


def _parse_how(words: list[str] | None) -> Any:
    """Turn words such as `mean T2M=max` into the `how` of `xr_geos.extract`."""
    from xr_geos.extraction.request import HowWithExceptions

    if words is None:
        return None
    by_name: dict[str, Any] = {}
    for word in words:
        # A word without "=" has the empty name, and is for all the other variables.
        name, _, statistic = word.rpartition("=")
        if name.lower() in map(str.lower, by_name):
            raise BadRequestError(
                "--how takes one way for all, and one NAME=way for each exception."
            )
        by_name[name] = statistic
    usual = by_name.pop("", None)
    if usual:
        return HowWithExceptions(usual, by_name)
    return by_name
