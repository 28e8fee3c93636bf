"""Sorts the files named to `xr-geos varanal` into datasets."""

import glob
from collections.abc import Callable, Hashable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import xarray as xr

import xr_geos
from xr_geos.backend import GeosBackend
from xr_geos.common.words import listing
from xr_geos.errors import BadFileError, BadRequestError, MissingGranuleError
from xr_geos.varanal.arm_forcing import is_one_column
from xr_geos.varanal.background import with_known_names
from xr_geos.varanal.constraint_sources import with_observation_axes
from xr_geos.varanal.fields import label
from xr_geos.varanal.joining import has_same_positions, join_background
from xr_geos.varanal.station_tables import read_station_table

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx")


class _InputFile(NamedTuple):
    ds: xr.Dataset
    path: str


class JoinedFiles(NamedTuple):
    """A dataset, and the files that it is made of."""

    ds: xr.Dataset
    paths: list[str]


def open_constraints(names: list[str], stack: ExitStack) -> list[xr.Dataset]:
    """Open files of constraints, and join those that continue each other in time."""
    files = [_InputFile(_open_constraints(path, stack), path) for path in _expand_wildcards(names)]
    groups = _grouped(files, _are_one_source)
    return [_join(group, stack, _join_in_time).ds for group in groups]


def open_backgrounds(names: list[str], stack: ExitStack) -> list[JoinedFiles]:
    """Open files of backgrounds, and return one dataset for each member of the ensemble."""
    files = []
    for path in _expand_wildcards(names):
        ds = _open(path, stack)
        files.append(_InputFile(with_known_names(ds, label(ds, "the background")), path))
    return [_join(group, stack, join_background) for group in _grouped(files, _are_one_background)]


def _open(path: str, stack: ExitStack) -> xr.Dataset:
    try:
        return stack.enter_context(xr.open_dataset(path, engine=GeosBackend))
    except BadFileError as error:
        # Our engine refuses a sound file that has no latitudes: a projected grid, or one series.
        if error.kind != "unreadable" or not Path(path).is_file():
            raise
        try:
            return stack.enter_context(xr.open_dataset(path, engine="netcdf4"))
        except (OSError, ValueError):
            raise error from None


def _open_constraints(path: str, stack: ExitStack) -> xr.Dataset:
    if Path(path).suffix.lower() in _TABLE_SUFFIXES:
        return read_station_table(Path(path))
    ds = _open(path, stack)
    if ds.geos.collection is not None or is_one_column(ds):
        return ds
    if "cloud_top_pressure" in ds and Path(path).is_file():
        # Our engine hides the file's own fill value, which tells a clear sky from a lack of data.
        with xr.open_dataset(path, engine="netcdf4", decode_times=False) as as_stored:
            ds.variables["cloud_top_pressure"].encoding = as_stored["cloud_top_pressure"].encoding
    ds = with_observation_axes(ds, label(ds, "the constraints"))
    # A radar or a satellite often has a file for each time.
    if "time" in ds.coords and ds["time"].ndim == 0:
        ds = ds.expand_dims("time")
        ds.encoding["source"] = path
    return ds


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


def _join(
    group: list[_InputFile],
    stack: ExitStack,
    join_others: Callable[[list[xr.Dataset], str], xr.Dataset],
) -> JoinedFiles:
    """Make one lazy dataset of a group of files, with `join_others` if they are not GEOS's."""
    first = group[0].ds
    paths = [file.path for file in group]
    if len(group) == 1:
        return JoinedFiles(first, paths)
    if first.geos.collection is not None:
        return JoinedFiles(stack.enter_context(xr_geos.open_granules(paths)), paths)
    return JoinedFiles(join_others([file.ds for file in group], listing(paths)), paths)


def _join_in_time(parts: list[xr.Dataset], who: str) -> xr.Dataset:
    """Join observations that are alike but for their times."""
    try:
        joined = xr.concat(
            [part.chunk() for part in parts],
            "time",
            data_vars="minimal",
            coords="minimal",
            compat="override",
            join="exact",
            combine_attrs="override",
        )
    except ValueError as error:
        raise BadRequestError(f"Cannot join {who} in time: {error}.") from error
    joined.encoding = parts[0].encoding
    return joined


def _are_one_source(ds: xr.Dataset, other: xr.Dataset) -> bool:
    """Say whether two files of constraints hold the same things, at the same places, in turn."""
    if ds.geos.collection is not None or other.geos.collection is not None:
        return _are_one_series(ds, other)
    # In a table the positions lie along time, and so belong to the rows.
    are_tables = all("lat" in each.coords and each["lat"].dims == ("time",) for each in (ds, other))
    return (
        _units_by_name(ds) == _units_by_name(other)
        and _share_no_time(ds, other)
        and (are_tables or has_same_positions(ds, other))
    )


def _units_by_name(ds: xr.Dataset) -> dict[Hashable, str]:
    return {name: str(variable.attrs.get("units")) for name, variable in ds.variables.items()}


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
    if "lat" not in ds.coords or "lat" not in other.coords or not has_same_positions(ds, other):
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
