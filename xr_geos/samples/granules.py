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
from xr_geos.samples.contents import SampleGranule, describe_granule
from xr_geos.samples.hdf4 import write_hdf4
from xr_geos.samples.netcdf import write_netcdf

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
    """Write one synthetic file of a collection.

    Parameters
    ----------
    date
        The first file of this date is written. None for a collection of constants.
    esdt, folder, variables, bbox, full_size, fine, init, overwrite
        As in `write_archive`.

    Returns
    -------
    pathlib.Path
        The file.

    Examples
    --------
    >>> xr_geos.samples.write_granule("M2I3NPASM", "2020-01-01", "data", variables=["T"]).name
    'MERRA2_400.inst3_3d_asm_Np.20200101.nc4'
    """
    collection = _find_collection(esdt, fine)
    if collection.members:
        raise BadRequestError(f"{collection.esdt} is a file for each member: use write_archive.")
    start = _granule_starts(collection, date, date)[0]
    file_name = base_name(_path_in_archive(collection, start, init))
    granule = describe_granule(
        collection, start, file_name, variables=variables, bbox=bbox, full_size=full_size
    )
    path = Path(folder, file_name)
    _write(granule, path, overwrite)
    return path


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
    """Write synthetic files of a collection, named and laid out like the real ones.

    By default a file has all of the collection's variables and levels, on a global grid that is
    thinned to about 15 degrees to keep it small.

    Parameters
    ----------
    esdt
        The collection's short name, such as "M2T1NXSLV".
    start, end
        The first and last date. A file that holds a whole campaign is written whole.
    folder
        Where to write. It is made if need be.
    variables
        Write only these.
    bbox
        Write this box, ``(west, south, east, north)``, at the full resolution.
    full_size
        Write the whole grid at the full resolution.
    fine
        Take the finer grid of a collection that has two.
    init
        Make the files a forecast that began at this time.
    tree
        Put the files in the archive's subfolders.
    overwrite
        Replace files that exist. Otherwise they are an error.

    Returns
    -------
    list of pathlib.Path
        The files, in time order.

    Examples
    --------
    >>> len(xr_geos.samples.write_archive("M2T1NXSLV", "2020-01-01", "2020-01-03", "data"))
    3
    """
    collection = _find_collection(esdt, fine)
    if variables is not None and not isinstance(variables, str):
        variables = list(variables)  # An iterator would be used up by the first file.
    paths = []
    for time in _granule_starts(collection, start, end):
        # Some collections are made of several members, each with files of its own.
        for member in registry.members_of(collection, time) or [collection]:
            path_in_archive = _path_in_archive(member, time, init)
            file_name = base_name(path_in_archive)
            granule = describe_granule(
                member, time, file_name, variables=variables, bbox=bbox, full_size=full_size
            )
            path = Path(folder, path_in_archive if tree else file_name)
            _write(granule, path, overwrite)
            paths.append(path)
    return paths


def _find_collection(esdt: str | Collection, fine: bool) -> Collection:
    """Look up a collection, and put it on the finer of its two grids if `fine`."""
    collection = registry.collection(esdt)
    if not fine:
        return collection
    if collection.fine_grid is None:
        raise BadRequestError(
            f"{collection.esdt} has only one grid.",
            advice=["Leave fine out."],
        )
    return replace(collection, grid=collection.fine_grid)


def _granule_starts(
    collection: Collection, start: DateLike | None, end: DateLike | None
) -> list[np.datetime64 | None]:
    """List when each file from `start` to `end` begins. A file of constants has None."""
    first, last = parse_span(start, end)
    if not collection.has_dated_files:
        return campaign_starts(collection, first, last)
    if first is None or last is None:
        raise BadRequestError(f"Synthetic granules of {collection.esdt} need dates.")
    starts: list[np.datetime64 | None] = list(granule_starts(collection, first, last))
    if not starts:
        raise BadRequestError(f"{collection.esdt} has no time step from {first} to {last}.")
    return starts


def _path_in_archive(
    collection: Collection, start: np.datetime64 | None, init: DateLike | None
) -> str:
    """Return the likeliest of the paths that the real file could have, below the archive's root."""
    forecast_start = None if init is None else parse_instant(init)
    return archive_paths(collection, start, forecast_start)[0]


def _write(granule: SampleGranule, path: Path, overwrite: bool) -> None:
    write = _WRITERS[granule.style.format]
    with atomic_output(path, overwrite=overwrite) as scratch:
        write(granule, scratch)
