"""`xr-geos download ESDT`: save granules, whole or as subsets."""

import argparse

from xr_geos.cli.arguments import Commands, add_series_arguments, series_keywords
from xr_geos.cli.printing import size_in_words


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser(
        "download",
        help="save the granules of a span",
        description="Skips files that are already good, and resumes. With --variables, --bbox or "
        "--levels it saves subsets.",
    )
    add_series_arguments(parser, without=("missing",))
    parser.add_argument(
        "--missing",
        choices=("raise", "skip"),
        default="raise",
        help="fail (default) or only warn if the archive lacks a granule",
    )
    parser.add_argument("-o", "--dest", default="data", metavar="FOLDER", help="default: data")
    parser.add_argument("--workers", type=int, default=4, help="granules at once (default: 4)")
    parser.add_argument("--overwrite", action="store_true", help="replace files that differ")
    parser.add_argument("--dry-run", action="store_true", help="only estimate the size")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    from xr_geos.archive.download import plan_downloads

    for job in plan_downloads(args.esdt, dest=args.dest, **series_keywords(args)):
        if args.dry_run:
            count, size = job.estimate()
            amount = "before compression" if job.subset else "in all"
            print(
                f"Would fetch {count} of {len(job.granules)} granules into {job.folder}: "
                f"about {size_in_words(size)} {amount}."
            )
        else:
            paths = job.run(overwrite=args.overwrite, workers=args.workers, progress=None)
            size = sum(path.stat().st_size for path in paths)
            print(f"{len(paths)} granules, {size_in_words(size)}, are in {job.folder}.")
    return 0
