"""`xr-geos cache`: show or clear the cache of remote reads."""

import argparse

from xr_geos.cli.arguments import Commands
from xr_geos.cli.printing import add_json_argument, print_fields, print_json, size_in_words


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser("cache", help="show or clear the cache of remote reads")
    parser.add_argument("action", nargs="?", choices=("show", "clear"), default="show")
    parser.add_argument("--cache-dir", metavar="FOLDER", help="default: the platform's")
    add_json_argument(parser)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    from xr_geos.archive.remote.cache import FORMAT_VERSION, Cache, size_limit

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
            "Whole files": held["files"],
            "Limit": f"{size_in_words(size_limit())} (XR_GEOS_CACHE_SIZE)",
        }
    )
    return 0
