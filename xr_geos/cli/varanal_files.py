"""Sorts the files named to `xr-geos varanal` into datasets."""

import glob
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TypeAlias

import xarray as xr

import xr_geos
from xr_geos.errors import BadRequestError, MissingGranuleError
from xr_geos.varanal.background import with_known_names
from xr_geos.varanal.fields import label

#: A dataset, and the files that it is made of.
Joined: TypeAlias = tuple[xr.Dataset, list[str]]


def open_constraints(names: list[str], stack: ExitStack) -> list[Joined]:
    """Granules of one collection are joined."""
    files = [(_open(path, stack), path) for path in _expand(names)]
    return [_join(group, stack) for group in _grouped(files, _continues)]


def open_backgrounds(names: list[str], stack: ExitStack) -> list[Joined]:
    """So too are another centre's files on one grid, which may split times or variables."""
    files = []
    for path in _expand(names):
        ds = _open(path, stack)
        files.append((with_known_names(ds, label(ds, "the background")), path))
    groups = _grouped(files, lambda ds, other: _continues(ds, other) or _completes(ds, other))
    return [_join(group, stack) for group in groups]


def _open(path: str, stack: ExitStack) -> xr.Dataset:
    return stack.enter_context(xr.open_dataset(path, engine="geos"))


def _grouped(
    files: list[tuple[xr.Dataset, str]], belongs: Callable[[xr.Dataset, xr.Dataset], bool]
) -> list[list[tuple[xr.Dataset, str]]]:
    groups: list[list[tuple[xr.Dataset, str]]] = []
    for ds, path in files:
        for group in groups:
            if all(belongs(ds, other) for other, _ in group):
                group.append((ds, path))
                break
        else:
            groups.append([(ds, path)])
    return groups


def _join(group: list[tuple[xr.Dataset, str]], stack: ExitStack) -> Joined:
    first, paths = group[0][0], [path for _, path in group]
    if len(group) == 1:
        return first, paths
    if first.geos.collection is not None:
        return stack.enter_context(xr_geos.open_granules(paths)), paths
    pieces = [ds[[name]].chunk() for ds, _ in group for name in ds.data_vars]
    try:
        joined = xr.combine_by_coords(
            pieces,
            data_vars="all",
            coords="minimal",
            join="exact",
            compat="override",
            combine_attrs="override",
        )
    except ValueError as error:
        raise BadRequestError(
            f"Cannot join {', '.join(paths)} into one background: {error}. "
            "Every variable needs the same times, and the same levels."
        ) from error
    assert isinstance(joined, xr.Dataset)
    joined.encoding = first.encoding
    return joined, paths


def _continues(ds: xr.Dataset, other: xr.Dataset) -> bool:
    collection = ds.geos.collection
    return (
        collection is not None
        and not collection.campaigns
        and collection == other.geos.collection
        and set(ds.data_vars) == set(other.data_vars)
        and _at_other_times(ds, other)
    )


def _completes(ds: xr.Dataset, other: xr.Dataset) -> bool:
    return (
        all(each.geos.collection is None for each in (ds, other))
        and all(
            axis in ds.indexes and ds.indexes[axis].equals(other.indexes.get(axis))
            for axis in ("lat", "lon")
        )
        and (set(ds.data_vars).isdisjoint(other.data_vars) or _at_other_times(ds, other))
    )


def _at_other_times(ds: xr.Dataset, other: xr.Dataset) -> bool:
    times = [each.indexes.get("time") for each in (ds, other)]
    return times[0] is not None and times[1] is not None and not times[0].isin(times[1]).any()


def _expand(names: list[str]) -> list[str]:
    """Patterns too, since not every shell expands them."""
    paths = []
    for name in names:
        is_pattern = "://" not in name and not Path(name).exists() and glob.escape(name) != name
        matches = sorted(glob.glob(name)) if is_pattern else [name]
        if not matches:
            raise MissingGranuleError(f"No file matches {name}. Check the folder and the pattern.")
        paths += matches
    return paths
