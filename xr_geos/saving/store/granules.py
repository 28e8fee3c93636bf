"""Opens the granules behind a store, and finds exactly which steps they have."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr

from xr_geos.common.arrays import Array, Times, as_slice, group_by
from xr_geos.common.names import find_name
from xr_geos.common.selection import level_indexer, require_grid
from xr_geos.common.threads import run_each
from xr_geos.common.xarray_internals import readable_of
from xr_geos.conventions.averaging import averaging_of
from xr_geos.conventions.vertical import Levels
from xr_geos.errors import GranuleMismatchError, MissingGranuleError, UnknownNameError
from xr_geos.opening import granules_dataset
from xr_geos.products import registry
from xr_geos.products.calendar import granule_end
from xr_geos.products.model import Collection
from xr_geos.series.checks import NO_STEP, describe_times, may_lack
from xr_geos.series.finding import NothingFoundError, find_granules
from xr_geos.series.reading import SeriesField
from xr_geos.series.request import Request
from xr_geos.sources.bad_files import NotStagedError
from xr_geos.sources.filesystems import can_be_listed
from xr_geos.sources.locations import any_remote, is_url

#: Degrees. Grid points that differ by less are the same.
_SAME_POINT = 1e-4
_USE_OTHER_FILES = "Build from the granules as they were published, or from subsets of them."


def open_fields(
    collection: Collection, names: Sequence[str], request: Request
) -> dict[str, xr.Dataset]:
    """Open the stored fields that the granules have, and return a dataset with each."""
    try:
        together = granules_dataset(collection, replace(request, variables=tuple(names)))
        datasets = dict.fromkeys(names, together)
    except UnknownNameError:
        datasets = {}
        for name in names:
            with suppress(UnknownNameError):
                datasets[name] = granules_dataset(collection, replace(request, variables=(name,)))
    for dataset in datasets.values():
        require_grid(dataset, "A store")
        _require_usual_intervals(dataset, collection)
    # Where the files lack a field such as PM25, the derived variable of that name was opened.
    return {name: each for name, each in datasets.items() if not is_derived(field_in(each, name))}


def is_derived(variable: xr.DataArray) -> bool:
    return "formula" in variable.attrs


def shows_only_gaps(error: MissingGranuleError, request: Request) -> bool:
    """Whether a failure to open a span means just that the root has none of its granules."""
    root = request.root
    is_listed = root is not None and (not is_url(root) or can_be_listed(root))
    if is_listed:
        return isinstance(error, NothingFoundError)
    # A file on tape does exist.
    return not isinstance(error, NotStagedError)


def field_in(dataset: xr.Dataset, name: str) -> xr.DataArray:
    """Return a field, which the files may spell in another letter case."""
    return dataset[find_name(dict.fromkeys(map(str, dataset.data_vars)), name)]


def _require_usual_intervals(dataset: xr.Dataset, collection: Collection) -> None:
    """Refuse files that a tool has averaged. A store would give them the collection's intervals."""
    if "time" not in dataset.dims:
        return
    stamps = dataset["time"].values.astype("M8[s]")
    usual = averaging_of(collection.cadence, stamps)
    if usual is None:
        is_usual = "time_bnds" not in dataset.coords
    else:
        is_usual = np.array_equal(np.asarray(dataset.coords.get("time_bnds")), usual.bounds)
    if not is_usual:
        raise GranuleMismatchError(
            f"The files' steps, {describe_times(stamps)}, do not stand for the intervals that "
            f"those of {collection.esdt} do.",
            advice=[_USE_OTHER_FILES],
        )


def published_span(collection: Collection, request: Request) -> tuple[np.datetime64, np.datetime64]:
    """Return when the request's granules begin and end. An open end is that of the root."""
    starts = find_granules(collection, request).starts
    return starts[0], granule_end(collection, starts[-1])


def on_axes(field: xr.DataArray, lat: Array, lon: Array, levels: Levels | None) -> xr.DataArray:
    """Select a store's cells and levels from a field, without reading it."""
    positions = {"lat": _positions_of(lat, field, "lat"), "lon": _positions_of(lon, field, "lon")}
    if levels is not None and levels.dim in field.dims:
        theirs = field[levels.dim]
        if theirs.attrs.get("geos_vertical") != levels.kind:
            raise GranuleMismatchError(
                f"The granules have {field.name} on another kind of level than the store has.",
                advice=[_USE_OTHER_FILES],
            )
        positions[levels.dim] = level_indexer(theirs.values, levels.values)
    return field.isel({dim: as_slice(along) for dim, along in positions.items()})


def _positions_of(wanted: Array, field: xr.DataArray, dim: str) -> Array:
    # Longitudes may differ by whole turns.
    apart = np.abs((wanted[:, None] - field[dim].values + 180) % 360 - 180)
    absent = wanted[apart.min(axis=1) > _SAME_POINT]
    if absent.size:
        raise GranuleMismatchError(
            f"The granules have {field.name} on another box or grid than the store has: they lack "
            f"{dim} {absent[0]:g}.",
            advice=["Give a root whose granules cover the store's box."],
        )
    return np.asarray(apart.argmin(axis=1))


def locate_stamps(field: xr.DataArray, wanted: Times, collection: Collection) -> Array:
    """Return the position of each stamp in a field of a series, or `NO_STEP` in a gap.

    `wanted` are the stamps of a store, and the series may have no others between them.
    """
    stamps = field["time"].values.astype("M8[s]")
    positions = np.minimum(np.searchsorted(stamps, wanted), len(stamps) - 1)
    is_there = stamps[positions] == wanted
    if not is_there.any():
        raise GranuleMismatchError(
            f"The granules of {collection.esdt} have {describe_times(stamps)}, where the store "
            f"needs {describe_times(wanted)}.",
            advice=[_USE_OTHER_FILES],
        )
    is_there[is_there] = _is_in_a_granule(field, wanted[is_there])
    return np.where(is_there, positions, NO_STEP)


def _is_in_a_granule(field: xr.DataArray, stamps: Times) -> Array:
    """Open the granules of these stamps, and mark the stamps that they really have."""
    readable = readable_of(field.variable)
    assert isinstance(readable, SeriesField)
    series = readable.series
    steps = np.searchsorted(series.stamps, stamps)
    numbers = np.searchsorted(series.splits, steps, side="right") - 1
    is_there = np.zeros(len(stamps), bool)

    def look_at(granule: tuple[int, Array]) -> None:
        number, rows = granule
        found = series.field_of(number, readable.variable)
        series.leave(number)
        if found.steps is None:
            is_there[rows] = found.file is not None
        else:
            is_there[rows] = found.steps[steps[rows] - series.splits[number]] != NO_STEP

    run_each(look_at, list(group_by(numbers)), network=any_remote(series.locations))
    return is_there


def may_be_without(collection: Collection, name: str, stamps: Times) -> Array:
    """Mark the stamps from before a field joined the granules, or after it left them."""
    listed = registry.find_variable(collection, name)
    return np.array([may_lack(listed, stamp) for stamp in stamps], bool)
