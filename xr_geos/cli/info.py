"""`xr-geos info`: what the engine makes of one file."""

import argparse

from xr_geos.cli.shared import Commands, add_json_argument
from xr_geos.cli.summary import print_summary, print_summary_as_json


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser("info", help="describe a file as the engine decodes it")
    parser.add_argument("file", metavar="FILE", help="a path or URL")
    parser.add_argument(
        "--collection", metavar="ESDT", help="for a file that has lost its identity"
    )
    add_json_argument(parser)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    import xarray as xr

    from xr_geos.backend import GeosBackend

    # By class: given an engine's name, xarray first imports every engine that is installed.
    with xr.open_dataset(args.file, engine=GeosBackend, collection=args.collection) as dataset:
        if args.json:
            print_summary_as_json(dataset)
        else:
            print_summary(dataset)
    return 0
