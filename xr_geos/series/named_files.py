"""Files that the user names, one by one or by a glob, as one lazy dataset."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xr_geos.conventions.identity import Hint
from xr_geos.errors import GranuleMismatchError
from xr_geos.products.calendar import granule_end, needed_starts
from xr_geos.products.model import Collection, GranuleName
from xr_geos.products.registry import collection_of, parse_name
from xr_geos.series import gaps
from xr_geos.series.building import one_file_dataset, series_dataset
from xr_geos.series.checks import MisnamedError
from xr_geos.series.file_lists import list_files
from xr_geos.series.inventory import Inventory
from xr_geos.series.request import Request
from xr_geos.series.timeline import (
    Timeline,
    named_timeline,
    require_one_run,
    unnamed_timeline,
    with_gaps_filled,
)
from xr_geos.sources.locations import Location, file_name, locate


class _NamedFile(NamedTuple):
    """A file whose name is a granule's."""

    name: GranuleName
    location: Location


def named_files_dataset(granules: Any, hint: Hint | None, request: Request) -> xr.Dataset:
    """Open the files in time order: by their names if those will do, or else by their contents."""
    locations = [locate(item, request.access) for item in list_files(granules, request.access)]
    named = []
    for location in locations:
        if name := parse_name(file_name(location.name)):
            named.append(_NamedFile(name, location))
    collection = _only_collection(named)
    if hint is None and collection:
        hint = Hint(collection)

    dated = [file for file in named if file.name.start is not None]
    if hint and collection and collection.has_dated_files and len(dated) == len(locations):
        runs = {(file.name.init, file.name.experiment): file.location.name for file in dated}
        require_one_run(runs)
        current = _without_superseded(dated)
        if timeline := _timeline_from_names(current, hint, request):
            return series_dataset(timeline, replace(request, init=dated[0].name.init))
        locations = [file.location for file in current]
    return _dataset_from_contents(locations, hint, request)


def _dataset_from_contents(
    locations: list[Location], hint: Hint | None, request: Request
) -> xr.Dataset:
    if len(locations) == 1:
        return one_file_dataset(locations[0], hint, request)
    timeline = unnamed_timeline(locations, hint, request)
    if request.fills_gaps:
        timeline = with_gaps_filled(timeline, request.first, request.last)
    init = timeline.ends[0].granule.forecast_start
    return series_dataset(timeline, replace(request, init=init))


def _only_collection(files: list[_NamedFile]) -> Collection | None:
    """Return the collection that the names point to, if any. More than one is refused."""
    examples: dict[Collection, str] = {}
    for file in files:
        if collection := collection_of(file.name):
            examples[collection] = file.location.name
    if len(examples) > 1:
        listed = "; ".join(f"{path} is {each.esdt}" for each, path in examples.items())
        raise GranuleMismatchError(
            f"The files are of different collections: {listed}.",
            advice=["Open each collection apart."],
        )
    return next(iter(examples), None)


def _without_superseded(files: list[_NamedFile]) -> list[_NamedFile]:
    """Drop each file for whose time a higher version is among the files too."""
    highest: dict[np.datetime64 | None, int] = {}
    for name, _ in files:
        highest[name.start] = max(name.version, highest.get(name.start, 0))
    return [file for file in files if file.name.version == highest[file.name.start]]


def _timeline_from_names(files: list[_NamedFile], hint: Hint, request: Request) -> Timeline | None:
    """Make the timeline from the dates in the names.

    Return None where names are not enough: for parts of one granule, copies, and merged files.
    """
    collection = hint.collection
    by_start = {file.name.start: file.location for file in files}
    if len(by_start) < len(files):
        return None
    given = np.sort(np.array(list(by_start), "M8[s]"))
    first = given[0] if request.first is None else request.first
    last = granule_end(collection, given[-1]) if request.last is None else request.last

    needed = needed_starts(collection, min(first, last), last)
    used = np.intersect1d(given, needed)
    if needed[0] not in by_start:
        # A merged file has its first day's name, so the one before the span may reach into it.
        before_span = given[given < needed[0]]
        used = np.union1d(used, before_span[-1:])
    if not used.size:
        raise gaps.missing_error(collection, needed, len(needed), "the files given")

    starts = np.union1d(used, needed) if request.fills_gaps else used
    inventory = Inventory(starts, [by_start.get(start) for start in starts])
    try:
        return named_timeline(inventory, hint, request)
    except MisnamedError:
        return None
