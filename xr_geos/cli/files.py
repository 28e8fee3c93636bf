"""The commands that write and audit files: `check`, `download`, `export` and `cache`."""

import argparse
from dataclasses import asdict
from typing import TYPE_CHECKING

from xr_geos.cli.shared import (
    Commands,
    add_json_argument,
    add_series_arguments,
    add_via_argument,
    print_fields,
    print_json,
    print_table,
    series_keywords,
)
from xr_geos.common.words import counted, size_in_words

if TYPE_CHECKING:
    from xr_geos.check import Audit
    from xr_geos.saving.download import Download


def add_parser(commands: Commands) -> None:
    _add_check(commands)
    _add_download(commands)
    _add_export(commands)
    _add_cache(commands)


def _add_check(commands: Commands) -> None:
    parser = commands.add_parser(
        "check",
        help="look for gaps, duplicates and bad files in a folder",
        description="Exits with 1 if it finds a problem.",
    )
    parser.add_argument("folder", metavar="FOLDER")
    parser.add_argument("--values", action="store_true", help="also decode every chunk (slow)")
    add_json_argument(parser)
    parser.set_defaults(run=_check)


def _check(args: argparse.Namespace) -> int:
    from xr_geos.check import audit_folder

    audit = audit_folder(args.folder, reads_values=args.values)
    if args.json:
        print_json(asdict(audit))
    else:
        _print_audit(audit)
    return 1 if audit.problems else 0


def _print_audit(audit: "Audit") -> None:
    if audit.series:
        rows = [(each.series, each.granules, each.first, each.last) for each in audit.series]
        print_table(("series", "granules", "first", "last"), rows)
        print()
    if audit.problems:
        print_table(("problem", "detail"), [(each.kind, each.message) for each in audit.problems])
        print()
    for what in audit.unchecked:
        print(f"Not checked: {what}")
    print(f"Files checked: {audit.checked}. Problems: {len(audit.problems) or 'none'}.")


def _add_download(commands: Commands) -> None:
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
    parser.add_argument("--overwrite", action="store_true", help="fetch and replace every file")
    parser.add_argument("--dry-run", action="store_true", help="only say what it would fetch")
    parser.set_defaults(run=_download)


def _download(args: argparse.Namespace) -> int:
    from xr_geos.saving.download import cost_of, plan_downloads

    jobs = plan_downloads(args.esdt, dest=args.dest, **series_keywords(args))
    if args.dry_run:
        for job in jobs:
            _print_dry_run(job, args.overwrite)
        return 0
    cost_of(jobs, overwrite=args.overwrite).say(vars(args))
    for job in jobs:
        paths = job.run(overwrite=args.overwrite, workers=args.workers, progress=None)
        size = size_in_words(sum(path.stat().st_size for path in paths))
        print(f"{len(paths)} granules{_of_run(job)}, {size}, are in {job.destination.folder}.")
    return 0


def _print_dry_run(job: "Download", overwrite: bool) -> None:
    from xr_geos.saving.download import cost_of

    needed = job.still_needed(overwrite)
    cost = cost_of([job], overwrite=overwrite, is_dry_run=True)
    if any(location.is_remote for location in needed):
        amount = f"{size_in_words(cost.bytes)} in {counted(cost.requests, 'request')}"
    else:
        measure = "before compression" if job.destination.subset else "in all"
        amount = f"{size_in_words(job.local_size(needed))} {measure}"
    granules = f"{len(needed)} of {len(job.granules)} granules{_of_run(job)}"
    print(f"Would fetch {granules} into {job.destination.folder}: about {amount}.")


def _of_run(job: "Download") -> str:
    init = job.destination.init
    return "" if init is None else f" of the {init.astype('M8[m]')} run"


def _add_export(commands: Commands) -> None:
    parser = commands.add_parser("export", help="write a span as one Zarr store or netCDF file")
    add_series_arguments(parser)
    parser.add_argument("-o", "--output", required=True, help="ends in .zarr, .nc or .nc4")
    parser.add_argument(
        "--vertical",
        choices=("native", "top_down", "bottom_up"),
        default="native",
        help="order of the levels (default: as stored)",
    )
    parser.add_argument(
        "--pressures",
        nargs="+",
        action="extend",
        type=float,
        metavar="HPA",
        help="interpolate model layers to these pressures",
    )
    add_via_argument(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")
    parser.set_defaults(run=_export)


def _export(args: argparse.Namespace) -> int:
    from xr_geos.saving.export import export_with_progress, with_grid_mapping
    from xr_geos.saving.pressure_export import open_for_export
    from xr_geos.time_major.reading_cost import reading_cost

    keywords = series_keywords(args) | {"vertical": args.vertical}
    dataset, interpolation = open_for_export(args.esdt, args.pressures, **keywords)
    with dataset:
        reading_cost(dataset).say(vars(args))
        written = export_with_progress(
            with_grid_mapping(dataset), args.output, args.overwrite, interpolation
        )
    shape = ", ".join(f"{dim} {length}" for dim, length in written.sizes.items() if dim != "bnds")
    print(f"Wrote {args.output}: {len(written.data_vars)} variables on {shape}.")
    if "forecast_reference_time" in written.coords:
        init = written["forecast_reference_time"].values.astype("M8[m]")
        print(f"It is of the {init} run.")
    return 0


def _add_cache(commands: Commands) -> None:
    parser = commands.add_parser("cache", help="show or clear the cache of remote reads")
    parser.add_argument("action", nargs="?", choices=("show", "clear"), default="show")
    parser.add_argument("--cache-dir", metavar="FOLDER", help="default: the platform's")
    add_json_argument(parser)
    parser.set_defaults(run=_cache)


def _cache(args: argparse.Namespace) -> int:
    from xr_geos.sources.cache import FORMAT_VERSION, Cache, size_limit

    cache = Cache.at(args.cache_dir)
    if args.action == "clear":
        cache.clear()
    usage = cache.usage()
    if args.json:
        kinds = {kind: {"count": count, "bytes": size} for kind, (count, size) in usage.items()}
        print_json(
            {"folder": cache.folder, "format": FORMAT_VERSION, "limit": size_limit(), **kinds}
        )
        return 0
    held = {kind: f"{count} ({size_in_words(size)})" for kind, (count, size) in usage.items()}
    print_fields(
        {
            "Folder": cache.folder,
            "Chunk indexes": held["headers"],
            "Values": held["chunks"],
            "Whole files": held["files"],
            "Answers of services": held["answers"],
            "Limit": f"{size_in_words(size_limit())} (XR_GEOS_CACHE_SIZE)",
        }
    )
    return 0
