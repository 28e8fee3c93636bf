"""Writes synthetic granules under the names, and in the folders, that the archives use."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from xr_geos.common.dates import DateLike, parse_instant, parse_span
from xr_geos.common.output import atomic_output
from xr_geos.errors import BadRequestError
from xr_geos.products import registry
from xr_geos.products.calendar import campaign_starts, granule_starts
from xr_geos.products.model import Collection, base_name
from xr_geos.products.registry import archive_paths
from xr_geos.samples.arm import write_varanal3d
from xr_geos.samples.hdf4 import write_hdf4
from xr_geos.samples.netcdf import write_netcdf
from xr_geos.samples.plan import plan_granule

_WRITERS = {"netcdf4": write_netcdf, "hdf4": write_hdf4, "arm": write_varanal3d}


def write_granule(
    esdt: str | Collection,
    date: DateLike | None,
    folder: str | os.PathLike[str],
    *,
    variables: Iterable[str] | None = None,
    bbox: Sequence[float] | None = None,
    full_size: bool = False,
    fine: bool = False,
    init: DateLike | None = None,
    overwrite: bool = False,
) -> Path:
    """Write the first synthetic granule of `date`, and return its path.

    The keywords are those of `write_archive`.
    """
    collection = _on_grid(registry.collection(esdt), fine)
    if collection.members:
        raise BadRequestError(f"{collection.esdt} is a file for each member: use write_archive.")
    start = _starts(collection, date, date)[0]
    return _write(collection, start, folder, variables, bbox, full_size, init, False, overwrite)


def write_archive(
    esdt: str | Collection,
    start: DateLike | None,
    end: DateLike | None,
    folder: str | os.PathLike[str],
    *,
    variables: Iterable[str] | None = None,
    bbox: Sequence[float] | None = None,
    full_size: bool = False,
    fine: bool = False,
    init: DateLike | None = None,
    tree: bool = False,
    overwrite: bool = False,
) -> list[Path]:
    """Write a synthetic granule for every date from `start` to `end`, and return their paths.

    By default a granule has all of the collection's variables and levels, on a global grid thinned
    to about 15 degrees. `bbox` gives a box at full resolution, and `full_size` the whole grid.
    `fine` takes the finer grid of a collection that has two. `init` makes them a forecast run.
    `tree` puts them in the archive's folders instead of flat. A campaign's file is written whole.
    An existing file is an error, unless `overwrite` is set.
    """
    collection = _on_grid(registry.collection(esdt), fine)
    names = variables if variables is None or isinstance(variables, str) else list(variables)
    return [
        _write(part, time, folder, names, bbox, full_size, init, tree, overwrite)
        for time in _starts(collection, start, end)
        for part in registry.members_of(collection, time) or [collection]
    ]


def _on_grid(collection: Collection, fine: bool) -> Collection:
    if fine and collection.fine_grid is None:
        raise BadRequestError(f"{collection.esdt} has only one grid. Leave fine out.")
    return replace(collection, grid=collection.fine_grid) if fine else collection


def _starts(
    collection: Collection, start: DateLike | None, end: DateLike | None
) -> list[np.datetime64 | None]:
    first, last = parse_span(start, end)
    if collection.granule == "record":
        return campaign_starts(collection, first, last)
    if first is None or last is None:
        raise BadRequestError(f"Synthetic granules of {collection.esdt} need dates.")
    if not (starts := list(granule_starts(collection, first, last))):
        raise BadRequestError(f"{collection.esdt} has no time step from {first} to {last}.")
    return starts


def _write(
    collection: Collection,
    start: np.datetime64 | None,
    folder: str | os.PathLike[str],
    variables: Iterable[str] | None,
    bbox: Sequence[float] | None,
    full_size: bool,
    init: DateLike | None,
    tree: bool,
    overwrite: bool,
) -> Path:
    place = archive_paths(collection, start, None if init is None else parse_instant(init))[0]
    plan = plan_granule(collection, start, base_name(place), variables, bbox, full_size)
    path = Path(folder, place if tree else plan.file_name)
    with atomic_output(path, overwrite=overwrite) as scratch:
        _WRITERS[plan.layout.format](plan, scratch)
    return path
