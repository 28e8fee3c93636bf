"""Sorts the files named to `xr-geos varanal` into datasets."""

import glob
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import xarray as xr

import xr_geos
from xr_geos.errors import BadRequestError, MissingGranuleError
from xr_geos.varanal.background import with_known_names
from xr_geos.varanal.fields import label


class _InputFile(NamedTuple):
    ds: xr.Dataset
    path: str


class JoinedFiles(NamedTuple):
    """A dataset, and the files that it is made of."""

    ds: xr.Dataset
    paths: list[str]


def open_constraints(names: list[str], stack: ExitStack) -> list[JoinedFiles]:
    """Open files of constraints, and join the granules of each collection."""
    files = [_InputFile(_open(path, stack), path) for path in _expand_wildcards(names)]
    return [_join(group, stack) for group in _grouped(files, _are_one_series)]


def open_backgrounds(names: list[str], stack: ExitStack) -> list[JoinedFiles]:
    """Open files of backgrounds, and return one dataset for each member of the ensemble."""
    files = []
    for path in _expand_wildcards(names):
        ds = _open(path, stack)
        files.append(_InputFile(with_known_names(ds, label(ds, "the background")), path))
    return [_join(group, stack) for group in _grouped(files, _are_one_background)]


def _open(path: str, stack: ExitStack) -> xr.Dataset:
    return stack.enter_context(xr.open_dataset(path, engine="geos"))


def _grouped(
    files: list[_InputFile], go_together: Callable[[xr.Dataset, xr.Dataset], bool]
) -> list[list[_InputFile]]:
    """Put each file into the first group with all of whose files it goes, or into a new one."""
    groups: list[list[_InputFile]] = []
    for file in files:
        for group in groups:
            if all(go_together(file.ds, other.ds) for other in group):
                group.append(file)
                break
        else:
            groups.append([file])
    return groups


def _join(group: list[_InputFile], stack: ExitStack) -> JoinedFiles:
    """Make one lazy dataset of a group of files."""
    first = group[0].ds
    paths = [file.path for file in group]
    if len(group) == 1:
        return JoinedFiles(first, paths)
    if first.geos.collection is not None:
        return JoinedFiles(stack.enter_context(xr_geos.open_granules(paths)), paths)

    # Each variable goes in alone, since the files may split both the times and the variables.
    single_variables = []
    for file in group:
        single_variables += [file.ds[[name]].chunk() for name in file.ds.data_vars]
    try:
        joined = xr.combine_by_coords(
            single_variables,
            data_vars="all",
            coords="minimal",
            join="exact",
            compat="override",
            combine_attrs="override",
        )
    except ValueError as error:
        raise BadRequestError(
            f"Cannot join {', '.join(paths)} into one background: {error}.",
            advice=["Every variable needs the same times, and the same levels."],
        ) from error
    assert isinstance(joined, xr.Dataset)
    joined.encoding = first.encoding
    return JoinedFiles(joined, paths)


def _are_one_series(ds: xr.Dataset, other: xr.Dataset) -> bool:
    """Say whether two files are granules of one collection, alike but for their times."""
    collection = ds.geos.collection
    # The file of one of ARM's campaigns is complete in itself.
    if collection is None or collection.campaigns:
        return False
    return (
        collection == other.geos.collection
        and set(ds.data_vars) == set(other.data_vars)
        and _share_no_time(ds, other)
    )


def _are_one_background(ds: xr.Dataset, other: xr.Dataset) -> bool:
    """Say whether two files belong to one member of the ensemble.

    Another centre's files do so if they are on one grid, and hold other variables or other times.
    """
    if ds.geos.collection is not None or other.geos.collection is not None:
        return _are_one_series(ds, other)
    for axis in ("lat", "lon"):
        if axis not in ds.indexes or not ds.indexes[axis].equals(other.indexes.get(axis)):
            return False
    return set(ds.data_vars).isdisjoint(other.data_vars) or _share_no_time(ds, other)


def _share_no_time(ds: xr.Dataset, other: xr.Dataset) -> bool:
    """Say whether both have a time axis, and no time in common."""
    if "time" not in ds.indexes or "time" not in other.indexes:
        return False
    return not ds.indexes["time"].isin(other.indexes["time"]).any()


def _expand_wildcards(names: list[str]) -> list[str]:
    """Replace each name that has wildcards by its files, since not every shell does."""
    paths = []
    for name in names:
        has_wildcards = glob.escape(name) != name
        if "://" in name or Path(name).exists() or not has_wildcards:
            paths.append(name)
            continue
        matches = sorted(glob.glob(name))
        if not matches:
            raise MissingGranuleError(
                f"No file matches {name}.", advice=["Check the folder and the pattern."]
            )
        paths += matches
    return paths
