"""What the commands share: the arguments that name a series, and printing as text or JSON."""

import argparse
import datetime as dt
import json
import math
import os
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

Commands: TypeAlias = "argparse._SubParsersAction[Parser]"

_FLAGS_OF_NUMBERS = ("--bbox", "--levels", "--pressures")
_NUMBERS = re.compile(r"[-+\d., e]+")
_NEGATIVE_OFFSET = re.compile(r"-\d[\d:]*")
_FILE_LIKE = re.compile(r"[/\\*?]|\.(?:nc4?|hdf|cdf|txt)$")


class Parser(argparse.ArgumentParser):
    """A parser that takes numbers with commas too, and files on both sides of options."""

    #: The list that gets the words which argparse leaves over, once an option has cut it short.
    takes_strays: str | None = None

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        words = _with_numbers_apart(sys.argv[1:] if args is None else args)
        words = _with_offsets_attached(words)
        parsed, strays = super().parse_known_args(words, namespace)
        has_unknown_flag = any(word.startswith("-") for word in strays)
        if not self.takes_strays or has_unknown_flag:
            return parsed, strays
        setattr(parsed, self.takes_strays, [*getattr(parsed, self.takes_strays), *strays])
        return parsed, []


def _with_numbers_apart(words: Iterable[str]) -> list[str]:
    """Split `--bbox=-10,36,4,44` and the like into a word for each number.

    It must be done before parsing, since argparse would take `-10,36` for an unknown flag.
    """
    separated = []
    takes_numbers = False
    for word in words:
        flag = None
        value = word
        if word.startswith("--"):
            flag, _, value = word.partition("=")
            takes_numbers = _is_flag_of_numbers(flag)

        has_separator = "," in value or " " in value
        if takes_numbers and has_separator and _NUMBERS.fullmatch(value):
            if flag:
                separated.append(flag)
            separated += value.replace(",", " ").split()
        else:
            separated.append(word)
    return separated


def _with_offsets_attached(words: Iterable[str]) -> list[str]:
    """Write `--tz -05:00` as `--tz=-05:00`, since argparse would take the offset for a flag."""
    attached: list[str] = []
    for word in words:
        if attached[-1:] == ["--tz"] and _NEGATIVE_OFFSET.fullmatch(word):
            attached[-1] = f"--tz={word}"
        else:
            attached.append(word)
    return attached


def _is_flag_of_numbers(flag: str) -> bool:
    # argparse accepts the beginning of a flag, but one letter could be that of any other.
    return len(flag) > len("--b") and any(whole.startswith(flag) for whole in _FLAGS_OF_NUMBERS)


class Once(argparse.Action):
    """Refuses a second, different value, which argparse would let replace the first."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        if getattr(namespace, self.dest) not in (None, values):
            parser.error(f"{option_string} is given twice, and takes only one")
        setattr(namespace, self.dest, values)


class CommaList(argparse.Action):
    """Takes `A B`, `A,B` and the option twice alike."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        names = list(getattr(namespace, self.dest) or ())
        for value in values:
            names += [name.strip() for name in value.split(",") if name.strip()]
        setattr(namespace, self.dest, names)


#: The keywords of `open_collection` that are flags too, with their settings for `add_argument`.
_SERIES_FLAGS: dict[str, dict[str, Any]] = {
    "start": {"help": "first date, as 2020, 2020-01, 2020-01-31 or 2020-01-31T06:00 (UTC)"},
    "end": {"help": "last date, included whole"},
    "variables": {
        "nargs": "+",
        "action": CommaList,
        "metavar": "NAME",
        "help": "fields, stored or derived: see `search`",
    },
    "bbox": {
        "nargs": 4,
        "action": Once,
        "type": float,
        "metavar": ("WEST", "SOUTH", "EAST", "NORTH"),
        "help": "a box, in degrees",
    },
    "levels": {
        "nargs": "+",
        "action": "extend",
        "type": float,
        "metavar": "LEVEL",
        "help": "hPa or layer numbers",
    },
    "root": {"help": "folder or URL of the files (default: $XR_GEOS_ROOT, then the archive)"},
    "init": {"help": "start time of a forecast run, or latest"},
    "missing": {
        "choices": ("raise", "nan"),
        "default": "raise",
        "help": "stop at a missing granule (default), or fill it with NaN",
    },
    "cache_dir": {"metavar": "FOLDER", "help": "where to cache remote reads"},
}


def add_series_arguments(parser: argparse.ArgumentParser, *, without: tuple[str, ...] = ()) -> None:
    """Add the collection and the keywords of `open_collection`, less those in `without`."""
    if "esdt" not in without:
        parser.add_argument("esdt", metavar="ESDT", help="short name of a collection: see `list`")
    for name, settings in _SERIES_FLAGS.items():
        if name not in without:
            parser.add_argument(f"--{name.replace('_', '-')}", **settings)


def add_via_argument(parser: argparse.ArgumentParser) -> None:
    """Add `--via`. It is no flag of every series, since a service has no granules to download."""
    parser.add_argument(
        "--via",
        metavar="SERVICE",
        help="read long series from giovanni (MERRA-2) or zarr (GEOS-CF), and not from granules",
    )


def series_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords for `open_collection` that the two functions above collected."""
    return {name: getattr(args, name) for name in (*_SERIES_FLAGS, "via") if hasattr(args, name)}


def looks_like_file(word: str) -> bool:
    """Whether a word is a path, a glob or a URL, rather than a collection or a variable."""
    return os.path.isfile(word) or bool(_FILE_LIKE.search(word))


def add_json_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON instead of text")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print rows in aligned columns, one line each so that `grep` works. Put the widest last."""
    lines = [[title.upper() for title in header]]
    for row in rows:
        lines.append([_text(cell) for cell in row])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def print_fields(fields: Mapping[str, object]) -> None:
    """Print aligned labels and values, leaving out those that are None or empty."""
    shown = {f"{label}:": _text(value) for label, value in fields.items() if _text(value)}
    width = max(map(len, shown), default=0)
    for label, text in shown.items():
        print(f"{label:<{width}}  {text}")


def print_json(value: object) -> None:
    """Print strict JSON: dates become ISO 8601 text, and NaN becomes null."""
    print(json.dumps(_for_json(value), indent=2, allow_nan=False))


def _text(value: object) -> str:
    return "" if value is None else str(value)


def _for_json(value: object) -> object:
    """Convert a value, and all that it holds, to the types that strict JSON has."""
    if isinstance(value, Mapping):
        return {str(key): _for_json(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return _for_json(list(value) if value.ndim else value[()])
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    if isinstance(value, np.datetime64):
        return None if np.isnat(value) else str(np.datetime_as_string(value, unit="s"))
    if isinstance(value, np.generic):
        return _for_json(value.item())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, dt.date):
        return value.isoformat()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value
