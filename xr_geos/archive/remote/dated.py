"""The granules of a span on a server that cannot be listed."""

import numpy as np

from xr_geos.archive import gaps
from xr_geos.archive.inventory import Inventory, needed_starts, only_record, require_in_record
from xr_geos.archive.locations import opener
from xr_geos.archive.remote.archives import Archive, RemoteGranule
from xr_geos.errors import BadRequestError, MissingGranuleError
from xr_geos.products.calendar import floor_to, record_starts
from xr_geos.products.model import Collection

# Hours that a GEOS FP forecast runs, by the hour at which it starts.
_RUN_HOURS = {0: 240, 6: 30, 12: 120, 18: 30}
_SECOND = np.timedelta64(1, "s")


def dated_inventory(
    collection: Collection,
    archive: Archive,
    first: np.datetime64 | None,
    last: np.datetime64 | None,
    fills_gaps: bool,
    cache_dir: str | None,
) -> Inventory:
    if collection.granule == "record":
        start = only_record(collection, record_starts(collection, first, last))
        return Inventory(np.empty(0, "M8[s]"), [RemoteGranule(archive, start, cache_dir)])
    if archive.init is not None:
        first, last = _span_of_run(archive.init, first, last)
    if first is None and collection.start:
        first = np.datetime64(collection.start, "s")
    if first is None:
        raise BadRequestError(f"{archive.root} cannot be listed. Give start and end.")
    if last is None:
        last = max(_latest_published(collection, archive, cache_dir), first)

    starts = needed_starts(collection, first, last)
    require_in_record(collection, starts)
    is_future = (
        starts if archive.init is None else np.full_like(starts, archive.init)
    ) > np.datetime64("now")
    if is_future.all() or (is_future.any() and not fills_gaps):
        raise gaps.missing_error(collection, starts[is_future], len(starts), archive.root)
    locations = [
        None if future else RemoteGranule(archive, start, cache_dir)
        for start, future in zip(starts, is_future.tolist(), strict=True)
    ]
    return Inventory(starts, locations)


def _span_of_run(
    init: np.datetime64, first: np.datetime64 | None, last: np.datetime64 | None
) -> tuple[np.datetime64, np.datetime64]:
    hours = _RUN_HOURS.get(int((init - floor_to(init, "D")) / np.timedelta64(1, "h")))
    if hours is None or init != init.astype("M8[h]"):
        raise BadRequestError(f"No forecast starts at {init}: runs start at 00, 06, 12 and 18 UTC.")
    last = init + np.timedelta64(hours, "h") if last is None else last
    if last < init:
        raise BadRequestError(f"end ({last}) is before the forecast starts ({init}). Change one.")
    return init if first is None else max(first, init), last


def _latest_published(
    collection: Collection, archive: Archive, cache_dir: str | None
) -> np.datetime64:
    """The end of the last month that is there; for files of one step, of the last six hours."""
    now = np.datetime64("now")
    if collection.granule == "step":
        ends = now.astype("M8[6h]") - np.arange(12).astype("m8[6h]")
    else:
        ends = now.astype("M8[M]") - np.arange(4).astype("m8[M]")
    for end in ends.astype("M8[s]") - _SECOND:
        start = needed_starts(collection, end - np.timedelta64(32, "D"), end)[-1]
        try:
            opener(RemoteGranule(archive, start, cache_dir))
        except MissingGranuleError:
            continue
        return np.datetime64(end)
    raise BadRequestError(
        f"{archive.root} has no recent granule of {collection.esdt}, and cannot be listed to find "
        "its last one. Give start and end."
    )
