"""`xr-geos export ESDT -o OUT`: a span as one Zarr store or netCDF file."""

import argparse

from xr_geos.cli.arguments import Commands, add_series_arguments, series_keywords


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser("export", help="write a span as one Zarr store or netCDF file")
    add_series_arguments(parser)
    parser.add_argument("-o", "--output", required=True, help="ends in .zarr, .nc or .nc4")
    parser.add_argument(
        "--vertical",
        choices=("native", "top_down", "bottom_up"),
        default="native",
        help="order of the levels (default: as stored)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    from tqdm import tqdm

    from xr_geos.archive.collection import open_collection
    from xr_geos.archive.export import export, exported_bytes

    with (
        open_collection(args.esdt, vertical=args.vertical, **series_keywords(args)) as dataset,
        tqdm(total=exported_bytes(dataset), unit="B", unit_scale=True, disable=None) as bar,
    ):
        export(dataset, args.output, overwrite=args.overwrite, on_written=bar.update)
    shape = ", ".join(f"{dim} {length}" for dim, length in dataset.sizes.items() if dim != "bnds")
    print(f"Wrote {args.output}: {len(dataset.data_vars)} variables on {shape}.")
    return 0
