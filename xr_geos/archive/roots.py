"""Where the granules of a span are under a root: found by listing it, or from their dates."""

import os

import numpy as np

from xr_geos.archive import gaps
from xr_geos.archive.finding import Found, best_by_start, find_granules
from xr_geos.archive.inventory import Inventory, needed_starts, only_record, require_in_record
from xr_geos.archive.locations import Root, Url, absolute_path, is_url
from xr_geos.errors import BadRequestError, MissingGranuleError
from xr_geos.products.calendar import (
    record_starts,
    stamp_offsets,
)
from xr_geos.products.model import Collection
from xr_geos.products.names import archive_paths, base_name
from xr_geos.products.registry import collections


def take_inventory(
    collection: Collection,
    root: Root,
    first: np.datetime64 | None,
    last: np.datetime64 | None,
    init: np.datetime64 | None,
    *,
    fills_gaps: bool,
    cache_dir: Root = None,
) -> Inventory:
    # GMAO runs more collections in forecast mode than its specifications list.
    if init is not None and not any(c.has_forecasts for c in collections(collection.product)):
        raise BadRequestError(f"{collection.esdt} has no forecast runs. Leave init out.")
    if not isinstance(root, str | os.PathLike | None):
        raise BadRequestError("root must be one folder or URL. For a list, use open_granules.")
    place = os.fspath(root) if root is not None else os.environ.get("XR_GEOS_ROOT") or None
    years = (None, None) if collection.granule == "record" else (first, last)
    if place is not None and not is_url(place):
        folder = absolute_path(place)
        found = find_granules(collection, folder, *years)
        return _listed_inventory(collection, folder, found, first, last, init, fills_gaps)

    from xr_geos.archive.remote import archives, dated, filesystems, secrets

    url = secrets.set_aside(place or archives.public_root(collection))
    cache = None if cache_dir is None else absolute_path(cache_dir)
    if url.lower().startswith(("http", "dap")) or filesystems.is_earthdata_bucket(url):
        archive = archives.Archive(collection.esdt, url, init)
        return dated.dated_inventory(collection, archive, first, last, fills_gaps, cache)
    found = find_granules(collection, url, *years, filesystems.list_folder)
    listed = _listed_inventory(collection, url, found, first, last, init, fills_gaps)
    return Inventory(listed.starts, [path and Url(path, cache) for path in listed.locations])


def _listed_inventory(
    collection: Collection,
    root: str,
    found: list[Found],
    first: np.datetime64 | None,
    last: np.datetime64 | None,
    init: np.datetime64 | None,
    fills_gaps: bool,
) -> Inventory:
    best = best_by_start([file for file in found if file.name.init == init])
    if collection.granule == "record":
        held = [start for start in record_starts(collection, first, last) if start in best]
        if not held:
            raise _nothing_found(collection, root, [], init, first, last)
        return Inventory(np.empty(0, "M8[s]"), [best[only_record(collection, held)].path])
    dated = np.array([start for start in best if start is not None], "M8[s]")
    if not dated.size:
        if first is not None and last is not None:
            require_in_record(collection, needed_starts(collection, first, last))
        raise _nothing_found(collection, root, found, init, first, last)

    if init is not None and first is not None:
        first = max(first, min(init, dated.min()))
    end_of_files = dated.max() + stamp_offsets(collection)[-1]
    first = dated.min() if first is None else first
    first, last = (first, max(end_of_files, first)) if last is None else (min(first, last), last)
    starts = needed_starts(collection, first, last)
    locations = [file.path if (file := best.get(start)) else None for start in starts]
    absent = starts[[location is None for location in locations]]
    if absent.size:
        require_in_record(collection, absent)
        if not fills_gaps or absent.size == starts.size:
            raise gaps.missing_error(collection, absent, len(starts), root)
    return Inventory(starts, locations)


def _nothing_found(
    collection: Collection,
    root: str,
    found: list[Found],
    init: np.datetime64 | None,
    first: np.datetime64 | None,
    last: np.datetime64 | None,
) -> MissingGranuleError:
    wanted = collection.esdt if init is None else f"the {init} run of {collection.esdt}"
    dates = ""
    if first is not None and last is not None and collection.granule != "record":
        dates = (
            f" Missing: {', '.join(gaps.runs(collection, needed_starts(collection, first, last)))}."
        )
    if runs := sorted({str(file.name.init) for file in found if file.name.init is not None}):
        advice = f"Forecast runs are there; choose one with init=: {', '.join(runs[-8:])}."
    elif found:
        advice = "Assimilation files are there: leave init out for those."
    else:
        start: np.datetime64 | None = np.datetime64(collection.start or "2020")
        if collection.granule == "record":
            start = record_starts(collection, first, last)[0]
        example = base_name(archive_paths(collection, start, init)[0])
        advice = f"Names should be like {example}; open renamed files with xr_geos.open_granules."
    return MissingGranuleError(f"No granule of {wanted} was found under {root}.{dates} {advice}")
