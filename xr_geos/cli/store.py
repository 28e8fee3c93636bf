"""The command `store`, which builds a store of one's own or brings it up to date."""

import argparse
from contextlib import AbstractContextManager, nullcontext

from xr_geos.cli.shared import CommaList, Commands, add_series_arguments, series_keywords
from xr_geos.common.extras import require
from xr_geos.errors import NetworkError


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser(
        "store",
        help="keep a box's fields place by place, to read decades in a second",
        description="With only PATH, it goes on from where it stopped, adds what has been "
        "published since, and retries gaps. Pass the store to other commands as --root.",
    )
    parser.add_argument("path", metavar="PATH", help="a folder, or a URL such as s3://b/a.zarr")
    parser.add_argument(
        "names", nargs="*", action=CommaList, metavar="VARIABLE", help="stored or derived"
    )
    parser.takes_strays = "names"
    add_series_arguments(parser, without=("esdt", "init", "missing", "via"))
    parser.add_argument("--product", help="default: merra2")
    parser.add_argument("--cadence", help="hourly (default), 3-hourly, daily or monthly")
    parser.add_argument(
        "--collections",
        nargs="+",
        action=CommaList,
        metavar="ESDT",
        help="collections to choose from, in place of the usual ones",
    )
    parser.add_argument(
        "--missing",
        choices=("raise", "nan"),
        default="nan",
        help="record a missing granule as a gap (default), or stop at it",
    )
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="have a dask cluster's workers build the blocks"
    )
    parser.add_argument("--dry-run", action="store_true", help="only say what would be fetched")
    parser.set_defaults(run=_store)


def _store(args: argparse.Namespace) -> int:
    from xr_geos.saving.store.interface import build_store

    keywords = series_keywords(args)
    names = ",".join([*(args.names or ()), *(args.variables or ())]).split(",")
    keywords["variables"] = [name for name in names if name] or None
    with _client_of(args.scheduler):
        result = build_store(
            args.path,
            product=args.product,
            cadence=args.cadence,
            collections=args.collections,
            dry_run=args.dry_run,
            **keywords,
        )
    print(result if args.dry_run else _summary(str(result)))
    return 0


def _client_of(scheduler: str | None) -> AbstractContextManager[object]:
    if scheduler is None:
        return nullcontext()
    distributed = require("distributed", extra="distributed", purpose="--scheduler")
    try:
        client: AbstractContextManager[object] = distributed.Client(scheduler)
    except (OSError, ValueError) as error:
        raise NetworkError(
            f"No dask scheduler answers at {scheduler}.",
            advice=["Give its address as it prints it, such as tcp://host:8786."],
        ) from error
    return client


def _summary(address: str) -> str:
    from xr_geos.sources.access import Access
    from xr_geos.time_major.store_root import read_root

    root = read_root(address, Access())
    assert root is not None
    record = root.record
    fields = [name for holding in record.holdings for name in holding.arrays]
    return f"{address} holds {', '.join(fields)} from {record.span_text}."
