"""Arguments that several commands share."""

import argparse
from typing import Any, TypeAlias

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"

_SERIES_KEYWORDS = (
    "start", "end", "variables", "bbox", "levels", "root", "init", "missing", "cache_dir",
)  # fmt: skip


def add_series_arguments(parser: argparse.ArgumentParser, *, without: tuple[str, ...] = ()) -> None:
    """Add the collection and the keywords of `open_collection`, less those in `without`."""
    parser.add_argument("esdt", metavar="ESDT", help="short name of a collection: see `list`")
    options: dict[str, dict[str, Any]] = {
        "start": {"help": "first date, as 2020, 2020-01, 2020-01-31 or 2020-01-31T06:00 (UTC)"},
        "end": {"help": "last date, included whole"},
        "variables": {"nargs": "+", "action": _CommaList, "metavar": "NAME", "help": "fields"},
        "bbox": {
            "nargs": 4,
            "type": float,
            "metavar": ("WEST", "SOUTH", "EAST", "NORTH"),
            "help": "a box, in degrees",
        },
        "levels": {"nargs": "+", "type": float, "metavar": "LEVEL", "help": "hPa or layer numbers"},
        "root": {"help": "folder or URL of the files (default: $XR_GEOS_ROOT, then the archive)"},
        "init": {"help": "start time of a forecast run"},
        "missing": {
            "choices": ("raise", "nan"),
            "default": "raise",
            "help": "stop at a missing granule (default), or fill it with NaN",
        },
        "cache_dir": {"metavar": "FOLDER", "help": "where to cache remote reads"},
    }
    for name, settings in options.items():
        if name not in without:
            parser.add_argument(f"--{name.replace('_', '-')}", **settings)


def series_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `open_collection` that `add_series_arguments` collected."""
    return {name: getattr(args, name) for name in _SERIES_KEYWORDS if hasattr(args, name)}


class _CommaList(argparse.Action):
    """Takes `A B` and `A,B` alike."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        names = [name.strip() for value in values for name in value.split(",") if name.strip()]
        setattr(namespace, self.dest, names)
