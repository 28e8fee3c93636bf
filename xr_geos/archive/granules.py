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
from xr_geos.archive.inventory import needed_starts
from xr_geos.archive.locations import is_url, locate, location_name
from xr_geos.archive.probes import open_whole
from xr_geos.archive.request import Request, parse_request
from xr_geos.archive.roots import Root
from xr_geos.archive.timeline import Timeline, named_timeline, unnamed_timeline
from xr_geos.errors import BadRequestError, GranuleMismatchError, MissingGranuleError
from xr_geos.products import registry
from xr_geos.products.calendar import granule_starts, stamp_offsets
from xr_geos.products.dates import DateLike
from xr_geos.products.model import Collection
from xr_geos.products.names import GranuleName, base_name, parse_name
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
        The ESDT, for files that have lost their identity.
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
    assumed = None if collection is None else registry.collection(collection)
    locations = [locate(item, cache_dir) for item in _expanded(granules)]
    parsed = [
        parse_name(base_name(location_name(location).partition("::")[0])) for location in locations
    ]
    named = _only_collection(locations, parsed)
    names = [name for name in parsed if name and name.start is not None]
    if named and named.granule != "record" and len(names) == len(locations):
        timeline = _from_names(assumed or named, locations, names, request)
        return series_dataset(timeline, request, assumed or named, _only_run(locations, names))
    if len(locations) == 1:
        return single_dataset(open_whole(locations[0], assumed), request, locations[0])
    timeline = unnamed_timeline(locations, assumed)
    return series_dataset(timeline, request, assumed, timeline.probes[0].outline.forecast_start)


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


def _only_run(locations: list[Any], names: list[GranuleName]) -> np.datetime64 | None:
    examples = {
        (name.init, name.experiment): location
        for location, name in zip(locations, names, strict=True)
    }
    if len(examples) > 1:
        first, second, *_ = map(location_name, examples.values())
        raise GranuleMismatchError(
            f"{first} and {second} are not of the same forecast run or experiment. Open each apart."
        )
    return next(iter(examples))[0]


def _from_names(
    collection: Collection, locations: list[Any], names: list[GranuleName], request: Request
) -> Timeline:
    _only_run(locations, names)
    versions: dict[Any, int] = {}
    for name in names:
        versions[name.start] = max(name.version, versions.get(name.start, 0))
    kept = [
        (n.start, file)
        for file, n in zip(locations, names, strict=True)
        if n.version == versions[n.start]
    ]
    by_start = dict(kept)
    if len(by_start) < len(kept):
        # Parts of one granule, or copies: only their times can tell.
        return unnamed_timeline([file for _, file in kept], collection)

    starts = np.sort(np.array(list(by_start), "M8[s]"))
    if request.fills_gaps:
        starts = np.union1d(starts, granule_starts(collection, starts[0], starts[-1]))
    if request.first is not None or request.last is not None:
        latest = starts[-1] + stamp_offsets(collection)[-1]
        first = starts[0] if request.first is None else request.first
        last = max(latest, first) if request.last is None else request.last
        wanted = needed_starts(collection, min(first, last), last)
        starts = wanted if request.fills_gaps else np.intersect1d(starts, wanted)
        if not any(start in by_start for start in starts):
            raise gaps.missing_error(collection, wanted, len(wanted), "the files given")
    places = [by_start.get(start) for start in starts]
    return named_timeline(
        collection, starts, places, fills_gaps=request.fills_gaps, trusts_names=False
    )
