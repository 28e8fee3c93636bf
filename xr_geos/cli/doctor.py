"""`xr-geos doctor`: a report on this installation and, if asked, on the real archives."""

import argparse
import os
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from xr_geos.cli.shared import Commands, print_fields
from xr_geos.common.words import size_in_words
from xr_geos.errors import BadRequestError

if TYPE_CHECKING:
    from xr_geos.doctor.routes import Route
    from xr_geos.doctor.trials import Outcome


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser(
        "doctor", help="report on this installation, in a form that is safe to paste into an issue"
    )
    parser.add_argument(
        "--online",
        nargs="*",
        action="extend",
        metavar="ROUTE",
        help="also try the real archives with your logins: these routes, or else the usual ones",
    )
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    from xr_geos.doctor import installation, logins

    chosen = [] if args.online is None else _chosen_routes(args.online)
    _print_section("Versions", installation.versions())
    _print_section("Extras", installation.extras())
    _print_section("Speed", installation.fast_paths())
    _print_section("Cache", _cache_fields())
    _print_section("Logins", logins.found_logins())
    _print_section("Settings", {"Variables that are set": _settings()})
    if args.online is None:
        print("No server was contacted. To try the real archives, add --online.")
        return 0

    verdicts = _try_routes(chosen)
    if args.online:
        # A route that was asked for by name must not pass by being skipped.
        return 0 if verdicts == {"ok"} else 1
    return 1 if "FAILED" in verdicts else 0


def _print_section(title: str, fields: Mapping[str, str]) -> None:
    print(title)
    print_fields({f"  {label}": text for label, text in fields.items()})
    print()


def _cache_fields() -> dict[str, str]:
    from xr_geos.doctor.privacy import safe_to_paste
    from xr_geos.sources.cache import Cache, size_limit

    cache = Cache()
    # Nothing is made on disk, so the nearest folder that exists answers for it.
    folder = cache.folder.absolute()
    nearest = next(each for each in (folder, *folder.parents) if os.path.exists(each))
    is_writable = nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)
    try:
        size = size_in_words(sum(size for _count, size in cache.usage().values()))
    except OSError:
        size = "unknown: it cannot be read"
    try:
        limit = size_in_words(size_limit())
    except BadRequestError as error:
        limit = safe_to_paste(error.problem)
    return {
        "Folder": safe_to_paste(str(folder)),
        "Writable": "yes" if is_writable else "no: set XR_GEOS_CACHE_DIR",
        "Size": size,
        "Limit": limit,
    }


def _settings() -> str:
    """Name the environment variables that change what xr-geos does. Their values are private."""
    names = [
        name
        for name in sorted(os.environ)
        if name.startswith("XR_GEOS_") or name.upper().endswith("_PROXY")
    ]
    return ", ".join(names) or "none"


def _chosen_routes(names: Sequence[str]) -> "list[Route]":
    from xr_geos.doctor.routes import routes

    by_name = {route.name: route for route in routes()}
    if not names:
        return [route for route in by_name.values() if not route.is_in_region_only]
    for name in names:
        if name not in by_name:
            raise BadRequestError(
                f"There is no route called {name}.", advice=[f"Choose from {', '.join(by_name)}."]
            )
    return [by_name[name] for name in dict.fromkeys(names)]


def _try_routes(routes: "Sequence[Route]") -> set[str]:
    """Print each route's outcome as soon as it is known, and return the verdicts."""
    from xr_geos.doctor.privacy import safe_to_paste

    print("Routes")
    width = max(len(route.name) for route in routes)
    verdicts: set[str] = set()
    for route in routes:
        sys.stdout.flush()
        verdict, detail = _outcome_of(route)
        print(f"  {route.name:<{width}}  {verdict:<7}  {safe_to_paste(detail)}")
        verdicts.add(verdict)
    return verdicts


def _outcome_of(route: "Route") -> "Outcome":
    from xr_geos.doctor.trials import Outcome, run_trial

    if route.lacking_login:
        return Outcome("skipped", f"No {route.lacking_login} login was found.")
    return run_trial(route.trial)
