"""A finished piece of an extract, and the file that it is kept in.

The file is a NumPy archive, whose members have checksums. One member is JSON that describes the
piece and refers to the others. netCDF would change types and attributes on the way, so that a
resumed table would differ from a fresh one, and loading a pickle can run code.
"""

import json
import zipfile
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.common.arrays import Array
from xr_geos.common.output import atomic_output
from xr_geos.errors import Advice, GeosWarning, Option, Term

#: What numpy, zipfile and json raise on a file that is absent, cut short or damaged.
_UNREADABLE = (OSError, EOFError, KeyError, ValueError, RuntimeError, zipfile.BadZipFile)


@dataclass(frozen=True)
class Reading:
    """What is remembered of reading one stretch of the steps or rows, apart from the values."""

    start: int
    stop: int
    #: Of the data, just before they were read.
    fingerprint: str
    warnings: list[GeosWarning]
    #: For each variable, the numbers of the stations at which it had no value.
    empty_stations: dict[str, list[int]]


@dataclass(frozen=True)
class Piece:
    """A finished part of the table: its steps, rows or periods from `start` up to `stop`."""

    start: int
    stop: int
    values: xr.Dataset
    #: All that went into the values.
    readings: list[Reading]
    #: For a piece of periods, a digest of where they lie and of which steps they hold.
    calendar: str = ""


_DATACLASSES = {each.__name__: each for each in (Piece, Reading, Option, Term)}


def save_piece(piece: Piece, path: Path) -> None:
    """Write a piece, unless it holds a kind of value that the file cannot."""
    arrays: dict[str, Any] = {}
    try:
        description = json.dumps(_described(piece, arrays))
    except TypeError:
        return
    arrays["description"] = np.frombuffer(description.encode(), np.uint8)
    with atomic_output(path, overwrite=True) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)


def load_piece(path: Path) -> Piece | None:
    """Return the piece at `path`, or None if it is absent or damaged."""
    try:
        with zipfile.ZipFile(path) as archive:
            # numpy can stop short of a member's end, which is where its checksum is compared.
            if archive.testzip() is not None:
                return None
        with np.load(path, allow_pickle=False) as arrays:
            description = json.loads(arrays["description"].tobytes())
            piece: Piece = _rebuilt(description, arrays)
    except _UNREADABLE:
        return None
    return piece


def _described(value: Any, arrays: dict[str, Array]) -> Any:
    """Convert a value to plain JSON, or to a list of its kind and its parts. Add to `arrays`."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind != "O":
        name = f"array{len(arrays)}"
        arrays[name] = np.asarray(value)
        return ["array" if isinstance(value, np.ndarray) else "scalar", name]
    if value is None or isinstance(value, str | int | float):
        return value
    kind, parts = _taken_apart(value)
    return [kind, *(_described(part, arrays) for part in parts)]


def _taken_apart(value: Any) -> tuple[str, list[Any]]:
    """Return the name of a value's kind, and the parts that `_put_together` needs."""
    match value:
        case list():
            return "list", value
        case tuple():
            return "tuple", list(value)
        case dict():
            return "dict", list(value.items())
        case np.dtype():
            return "dtype", [value.str]
        case np.ndarray():
            return "objects", [value.tolist()]
        case xr.Variable():
            return "variable", [value.dims, value.values, value.attrs, value.encoding]
        case xr.Dataset():
            return "dataset", [dict(value.variables), list(value.coords), value.attrs]
        case GeosWarning():
            return "warning", [value.problem, value.advice]
        case Advice():
            return "advice", list(value.parts)
        case Piece() | Reading() | Option() | Term():
            return type(value).__name__, [getattr(value, field.name) for field in fields(value)]
    raise TypeError(f"A {type(value).__name__} cannot be kept.")


def _rebuilt(description: Any, arrays: Any) -> Any:
    """Undo `_described`."""
    if not isinstance(description, list):
        return description
    kind, *parts = description
    if kind == "array":
        return arrays[parts[0]]
    if kind == "scalar":
        return arrays[parts[0]][()]
    return _put_together(kind, [_rebuilt(part, arrays) for part in parts])


def _put_together(kind: str, parts: list[Any]) -> Any:
    match kind:
        case "list":
            return parts
        case "tuple":
            return tuple(parts)
        case "dict":
            return dict(parts)
        case "dtype":
            return np.dtype(parts[0])
        case "objects":
            return np.array(parts[0], object)
        case "variable":
            return xr.Variable(*parts)
        case "dataset":
            variables, coord_names, attrs = parts
            return xr.Dataset(variables, attrs=attrs).set_coords(coord_names)
        case "warning":
            problem, advice = parts
            return GeosWarning(problem, advice=advice)
        case "advice":
            return Advice(*parts)
    return _DATACLASSES[kind](*parts)
