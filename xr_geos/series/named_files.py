"""Files that the user names, one by one or by a pattern, as one lazy dataset."""

import glob
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.conventions.identity import Hint
from xr_geos.errors import BadRequestError, GranuleMismatchError, MissingGranuleError
from xr_geos.products.calendar import granule_end, needed_starts
from xr_geos.products.model import Collection, GranuleName
from xr_geos.products.registry import collection_of, parse_name
from xr_geos.series import gaps
from xr_geos.series.building import one_file_dataset, series_dataset
from xr_geos.series.checks import MisnamedError
from xr_geos.series.folders import LocalLister, hidden_granules, may_be_data, walk
from xr_geos.series.request import Inventory, Request
from xr_geos.series.timeline import (
    Timeline,
    named_timeline,
    require_one_run,
    unnamed_timeline,
    with_gaps_filled,
)
from xr_geos.sources.access import Access
from xr_geos.sources.bad_files import HEAD_BYTES, is_link_list, text_of
from xr_geos.sources.locations import Location, file_name, is_url, locate


def named_files_dataset(granules: Any, hint: Hint | None, request: Request) -> xr.Dataset:
    locations = [locate(item, request.access) for item in _expanded(granules, request.access)]
    parsed = [parse_name(file_name(location.name)) for location in locations]
    named = _only_collection(locations, parsed)
    hint = hint or (Hint(named) if named else None)
    names = [name for name in parsed if name and name.start is not None]
    if hint and named and named.has_dated_files and len(names) == len(locations):
        pairs = list(zip(names, locations, strict=True))
        require_one_run({(name.init, name.experiment): file.name for name, file in pairs})
        current = _current_versions(pairs)
        if timeline := _from_names(current, hint, request):
            return series_dataset(timeline, replace(request, init=names[0].init))
        locations = [file for _, file in current]
    if len(locations) == 1:
        return one_file_dataset(locations[0], hint, request)
    timeline = unnamed_timeline(locations, hint)
    if request.fills_gaps:
        timeline = with_gaps_filled(timeline, request.first, request.last)
    return series_dataset(timeline, replace(request, init=timeline.ends[0].granule.forecast_start))


def _expanded(granules: Any, access: Access) -> list[Any]:
    is_one = isinstance(granules, str | bytes | os.PathLike) or hasattr(granules, "read")
    is_one = is_one or hasattr(granules, "data_links")
    if not is_one and not isinstance(granules, Iterable):
        raise BadRequestError(f"{granules!r} is not a glob, a folder or a list of files.")
    found = [
        each for item in ([granules] if is_one else granules) for each in _files_of(item, access)
    ]
    if not found:
        raise BadRequestError("The list of granules is empty.")
    return list({item if isinstance(item, str) else id(item): item for item in found}.values())


def _files_of(item: Any, access: Access) -> list[Any]:
    if hasattr(item, "data_links"):  # A result of earthaccess.search_data.
        if links := [link for link in item.data_links() if _is_data_link(link)]:
            return links[:1]
        raise BadRequestError("A result of the search has no link to a data file. Leave it out.")
    is_pattern = is_url(item) and "*" in item and not item.startswith(("http", "dap"))
    if not isinstance(item, str | os.PathLike) or (is_url(item) and not is_pattern):
        return list(filter(_is_data_link, [item.strip()])) if is_url(item) else [item]
    path, lister = locate(item).name, LocalLister()
    if is_pattern:
        from xr_geos.sources.filesystems import matching_urls

        matches = list(filter(may_be_data, matching_urls(path, access)))
    elif os.path.isfile(path):
        return _links_in(path) or [path]
    elif os.path.isdir(path):
        matches = list(walk(path, lister))
    else:
        matches = _matching_files(path)
    lister.require_all_read()
    if not matches:
        raise MissingGranuleError(f"No file matches {path}. Check the path.")
    return sorted(matches)


def _matching_files(pattern: str) -> list[str]:
    """As `glob`, which would pass over closed folders and bad links in silence."""
    parents = os.path.dirname(pattern)
    while glob.has_magic(parents):
        for folder in filter(may_be_data, glob.glob(parents, recursive=True)):
            if not os.path.isfile(folder):
                try:
                    os.scandir(folder).close()
                except OSError as error:
                    raise hidden_granules(folder, str(error.strerror)) from None
        parents = os.path.dirname(parents)
    return [
        m for m in glob.glob(pattern, recursive=True) if may_be_data(m) and not os.path.isdir(m)
    ]


def _links_in(path: str) -> list[str]:
    """The data files in a list of links, as GES DISC hands out. Empty for any other file."""
    if path.lower().endswith((".nc", ".nc4", ".hdf")):
        return []
    with suppress(OSError), open(path, "rb") as file:
        if is_link_list(head := file.read(HEAD_BYTES)):
            lines = text_of(head + file.read()).splitlines()
            links = [line.strip() for line in lines if line.strip() and line.strip()[0] != "#"]
            if strays := [number for number, link in enumerate(links, 1) if not is_url(link)]:
                raise BadRequestError(f"Link {strays[0]} of {path} is not an address. Remove it.")
            if not (links := list(filter(_is_data_link, links))):
                raise BadRequestError(f"{path} is a list of links, but none is to a data file.")
            return links
    return []


def _is_data_link(url: str) -> bool:
    """Lists of links start with the collection's README, and may name sidecars."""
    name = file_name(url).lower()
    return (
        not name.endswith((".pdf", ".xml", ".txt", ".html", ".dmrpp", ".md5"))
        and "readme" not in name
    )


def _only_collection(
    locations: list[Location], names: list[GranuleName | None]
) -> Collection | None:
    examples = {
        collection: location
        for location, name in zip(locations, names, strict=True)
        if name and (collection := collection_of(name))
    }
    if len(examples) > 1:
        listed = "; ".join(f"{file.name} is {c.esdt}" for c, file in examples.items())
        raise GranuleMismatchError(
            f"The files are of different collections: {listed}. Open each collection apart."
        )
    return next(iter(examples), None)


def _current_versions(files: list[tuple[GranuleName, Location]]) -> list[tuple[Any, Location]]:
    """The start and location of each file that no higher version supersedes."""
    versions: dict[Any, int] = {}
    for name, _ in files:
        versions[name.start] = max(name.version, versions.get(name.start, 0))
    return [(name.start, file) for name, file in files if name.version == versions[name.start]]


def _from_names(files: list[tuple[Any, Location]], hint: Hint, request: Request) -> Timeline | None:
    """None where names are not enough: for parts of one granule, copies, and merged files."""
    collection, by_start = hint.collection, dict(files)
    if len(by_start) < len(files):
        return None
    starts = np.sort(np.array(list(by_start), "M8[s]"))
    first = starts[0] if request.first is None else request.first
    latest = granule_end(collection, starts[-1])
    last = latest if request.last is None else request.last
    wanted = needed_starts(collection, min(first, last), last)
    held = np.intersect1d(starts, wanted)
    if wanted[0] not in by_start:
        # A merged file has its first day's name, so the one before the span may reach into it.
        held = np.union1d(held, starts[starts < wanted[0]][-1:])
    if not held.size:
        raise gaps.missing_error(collection, wanted, len(wanted), "the files given")
    starts = np.union1d(held, wanted) if request.fills_gaps else held
    places = [by_start.get(start) for start in starts]
    try:
        return named_timeline(Inventory(starts, places), hint, request)
    except MisnamedError:
        return None
