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

_NUMBER_LISTS = ("--bbox", "--levels")
_NUMBERS = re.compile(r"[-+\d., e]+")
_SERIES_KEYWORDS = (
    "start", "end", "variables", "bbox", "levels", "root", "init", "missing", "cache_dir",
)  # fmt: skip


def add_series_arguments(parser: argparse.ArgumentParser, *, without: tuple[str, ...] = ()) -> None:
    """Add the collection and the keywords of `open_collection`, less those in `without`."""
    if "esdt" not in without:
        parser.add_argument("esdt", metavar="ESDT", help="short name of a collection: see `list`")
    options: dict[str, dict[str, Any]] = {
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


class Parser(argparse.ArgumentParser):
    """Takes the numbers of --bbox and --levels with commas too, and files on both sides of
    options."""

    #: The list that gets the words which argparse leaves over, once an option has cut it short.
    takes_strays: str | None = None

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        words, takes_numbers = list[str](), False
        for word in sys.argv[1:] if args is None else args:
            option, _, value = word.partition("=") if word.startswith("--") else ("", "", word)
            if option:
                takes_numbers = len(option) > 3 and any(o.startswith(option) for o in _NUMBER_LISTS)
            if takes_numbers and _NUMBERS.fullmatch(value) and re.search("[, ]", value):
                words += filter(None, [option, *value.replace(",", " ").split()])
            else:
                words.append(word)
        parsed, strays = super().parse_known_args(words, namespace)
        if self.takes_strays and not any(word.startswith("-") for word in strays):
            setattr(parsed, self.takes_strays, [*getattr(parsed, self.takes_strays), *strays])
            return parsed, []
        return parsed, strays


class Once(argparse.Action):
    """For an option whose repeats could be meant to add up, and cannot."""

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
        names = [name.strip() for value in values for name in value.split(",") if name.strip()]
        setattr(namespace, self.dest, [*(getattr(namespace, self.dest) or ()), *names])


def looks_like_file(word: str) -> bool:
    """Rather than the name of a collection or of a variable."""
    return os.path.isfile(word) or bool(re.search(r"[/\\*?]|\.(?:nc4?|hdf|cdf|txt)$", word))


def add_json_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON instead of text")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print rows in aligned columns, one line each so that `grep` works. Put the widest last."""
    lines = [[title.upper() for title in header], *([_text(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def print_fields(fields: Mapping[str, object]) -> None:
    """Print aligned labels and values, leaving out those that are None or empty."""
    shown = {f"{label}:": text for label, value in fields.items() if (text := _text(value))}
    width = max(map(len, shown), default=0)
    for label, text in shown.items():
        print(f"{label:<{width}}  {text}")


def print_json(value: object) -> None:
    """Print strict JSON: dates become ISO 8601 text, and NaN becomes null."""
    print(json.dumps(_plain(value), indent=2, allow_nan=False))


def size_in_words(size: int) -> str:
    power = min((len(str(size)) - 1) // 3, 4)
    return f"{size / 1000**power:.{min(power, 1)}f} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


def _text(value: object) -> str:
    return "" if value is None else str(value)


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return _plain(list(value) if value.ndim else value[()])
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.datetime64):
        return None if np.isnat(value) else str(np.datetime_as_string(value, unit="s"))
    if isinstance(value, np.generic):
        return _plain(value.item())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, dt.date):
        return value.isoformat()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value
