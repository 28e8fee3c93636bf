"""Prints a command's result as aligned text or as JSON."""

import argparse
import datetime as dt
import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence

import numpy as np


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
