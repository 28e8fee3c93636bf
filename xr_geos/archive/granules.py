"""Files that the user names as one lazy dataset."""

import glob
import os
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from xr_geos.archive import gaps
from xr_geos.archive.assembly import series_dataset, single_dataset
from xr_geos.archive.finding import collection_of, may_be_data, walk
from xr_geos.archive.frame import Expectation
from xr_geos.archive.inventory import needed_starts
from xr_geos.archive.locations import Root, file_name, is_url, locate, location_name
from xr_geos.archive.probes import open_whole
from xr_geos.archive.request import Request, parse_request
from xr_geos.archive.timeline import (
    MisnamedError,
    Timeline,
    named_timeline,
    require_one_run,
    unnamed_timeline,
    with_gaps_filled,
)
from xr_geos.errors import BadRequestError, GranuleMismatchError, MissingGranuleError
from xr_geos.products import registry
from xr_geos.products.calendar import stamp_offsets
from xr_geos.products.dates import DateLike
from xr_geos.products.model import Collection
from xr_geos.products.names import GranuleName, parse_name
from xr_geos.products.selection import VerticalOrder


def open_granules(
    granules: Any,
    start: DateLike | None = None,
    end: DateLike | None = None,
    *,
    variables: str | Iterable[str] | None = None,
    bbox: Sequence[float] | None = None,
    levels: float | Iterable[float] | None = None,
    collection: str | Collection | None = None,
    missing: Literal["raise", "nan"] = "raise",
    chunks: Any = None,
    cache_dir: Root = None,
    vertical: VerticalOrder = "native",
) -> xr.Dataset:
    """Open files of one collection as one lazy dataset, in time order.

    The other arguments are those of `open_collection`.

    Parameters
    ----------
    granules
        A glob, a folder, or a list of paths, URLs and file objects. Where their names do
        not give their dates, each file's times are read.
    collection
        The ESDT, for files that have lost their identity. It overrides what they say.
    missing
        With "nan", dates that lie between the granules are filled. Otherwise the time
        axis has only the files' own steps.
    """
    request = parse_request(
        start=start,
        end=end,
        variables=variables,
        bbox=bbox,
        levels=levels,
        missing=missing,
        chunks=chunks,
        vertical=vertical,
    )
    given = None if collection is None else registry.collection(collection)
    locations = [locate(item, cache_dir) for item in _expanded(granules)]
    parsed = [parse_name(file_name(location_name(location))) for location in locations]
    named = _only_collection(locations, parsed)
    expected = Expectation(given or named, overrides=given is not None)
    names = [name for name in parsed if name and name.start is not None]
    if named and named.granule != "record" and len(names) == len(locations):
        pairs = list(zip(names, locations, strict=True))
        require_one_run({(n.init, n.experiment): location_name(file) for n, file in pairs})
        current = _current_versions(pairs)
        if timeline := _from_names(given or named, current, request, expected.overrides):
            return series_dataset(timeline, request, names[0].init)
        locations = [file for _, file in current]
    if len(locations) == 1:
        return single_dataset(open_whole(locations[0], expected), request, locations[0])
    timeline = unnamed_timeline(locations, expected)
    if request.fills_gaps:
        timeline = with_gaps_filled(timeline, request.first, request.last)
    return series_dataset(timeline, request, timeline.probes[0].outline.forecast_start)


def _expanded(granules: Any) -> list[Any]:
    is_one = isinstance(granules, str | bytes | os.PathLike) or hasattr(granules, "read")
    if not is_one and not isinstance(granules, Iterable):
        raise BadRequestError(f"{granules!r} is not a glob, a folder or a list of files.")
    found: list[Any] = []
    for item in [granules] if is_one else granules:
        is_pattern = is_url(item) and "*" in item and not item.startswith(("http", "dap"))
        if not isinstance(item, str | os.PathLike) or (is_url(item) and not is_pattern):
            found.append(item)
            continue
        path = location_name(locate(item))
        if is_pattern:
            from xr_geos.archive.remote.filesystems import matching_urls

            matches = list(filter(may_be_data, matching_urls(path)))
        elif os.path.isfile(path):
            matches = [path]
        elif os.path.isdir(path):
            matches = list(walk(path))
        else:
            matches = [
                m for m in glob.glob(path, recursive=True) if may_be_data(m) and os.path.isfile(m)
            ]
        if not matches:
            raise MissingGranuleError(f"No file matches {path}. Check the path.")
        found += sorted(matches)
    if not found:
        raise BadRequestError("The list of granules is empty.")
    return list({item if isinstance(item, str) else id(item): item for item in found}.values())


def _only_collection(locations: list[Any], names: list[GranuleName | None]) -> Collection | None:
    examples = {
        collection: location
        for location, name in zip(locations, names, strict=True)
        if name and (collection := collection_of(name))
    }
    if len(examples) > 1:
        listed = "; ".join(f"{location_name(file)} is {c.esdt}" for c, file in examples.items())
        raise GranuleMismatchError(
            f"The files are of different collections: {listed}. Open each collection apart."
        )
    return next(iter(examples), None)


def _current_versions(files: list[tuple[GranuleName, Any]]) -> list[tuple[Any, Any]]:
    """The start and location of each file that no higher version supersedes."""
    versions: dict[Any, int] = {}
    for name, _ in files:
        versions[name.start] = max(name.version, versions.get(name.start, 0))
    return [(name.start, file) for name, file in files if name.version == versions[name.start]]


def _from_names(
    collection: Collection, files: list[tuple[Any, Any]], request: Request, overrides: bool
) -> Timeline | None:
    """None where names are not enough: for parts of one granule, copies, and merged files."""
    by_start = dict(files)
    if len(by_start) < len(files):
        return None
    starts = np.sort(np.array(list(by_start), "M8[s]"))
    first = starts[0] if request.first is None else request.first
    latest = starts[-1] + stamp_offsets(collection)[-1]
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
        return named_timeline(
            collection, starts, places, fills_gaps=request.fills_gaps, overrides=overrides
        )
    except MisnamedError:
        return None
