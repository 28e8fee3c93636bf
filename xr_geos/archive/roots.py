"""Which granules a span needs, and where each one is under a root."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from xr_geos.archive import gaps
from xr_geos.archive.finding import Found, best_by_start, find_granules
from xr_geos.archive.locations import is_url
from xr_geos.errors import BadRequestError, MissingGranuleError
from xr_geos.products.calendar import (
    Times,
    granule_starts,
    minutes,
    record_starts,
    stamp_offsets,
    times_of_day,
)
from xr_geos.products.model import Collection
from xr_geos.products.names import archive_paths, base_name

Root = str | os.PathLike[str] | None


@dataclass(frozen=True)
class Inventory:
    #: The time in each granule's name. Empty for a collection whose record is one file.
    starts: Times
    #: None for a granule that is known to be missing.
    locations: list[Any]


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
    if init is not None and not collection.has_forecasts:
        raise BadRequestError(f"{collection.esdt} has no forecast runs. Leave init out.")
    place = os.fspath(root) if root is not None else os.environ.get("XR_GEOS_ROOT") or None
    if place is None or is_url(place):
        raise NotImplementedError("remote")  # TEMPORARY
    folder = os.path.abspath(os.path.expanduser(place))
    is_whole = collection.granule == "record"
    found = find_granules(collection, folder, *((None, None) if is_whole else (first, last)))
    return _listed_inventory(collection, folder, found, first, last, init, fills_gaps)


def needed_starts(collection: Collection, first: np.datetime64, last: np.datetime64) -> Times:
    """The name times of the granules that have a stamp from `first` to `last`."""
    if collection.granule == "step":
        starts = granule_starts(collection, first, last)
    else:
        # A day's last stamp may be the midnight that ends it.
        starts = granule_starts(collection, first - np.timedelta64(1, "D"), last)
        offsets = stamp_offsets(collection)
        # Statistics are stamped at 00:30 by the specification, and at noon in some files.
        latest = minutes(720) if collection.cadence.sampling == "statistics" else offsets[-1]
        starts = starts[(starts + latest >= first) & (starts + offsets[0] <= last)]
        if collection.start and first >= np.datetime64(collection.start):
            starts = starts[starts >= np.datetime64(collection.start)]
    if not starts.size:
        stamped = "on the 1st of each month" if collection.granule == "month" else "each day"
        examples = ", ".join(
            str(np.datetime64(0, "s") + t)[11:16] for t in times_of_day(collection.cadence)[:3]
        )
        raise BadRequestError(
            f"{collection.esdt} has no time step from {first} to {last}. Its stamps are {stamped}, "
            f"from {examples}. Widen the span."
        )
    return starts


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
            _require_in_record(collection, needed_starts(collection, first, last))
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
        _require_in_record(collection, absent)
        if not fills_gaps or absent.size == starts.size:
            raise gaps.missing_error(collection, absent, len(starts), root)
    return Inventory(starts, locations)


def only_record(collection: Collection, starts: list[np.datetime64 | None]) -> np.datetime64 | None:
    if len(starts) > 1:
        days = " and ".join(str(start)[:10] for start in starts)
        raise BadRequestError(
            f"{collection.esdt} has separate files from {days}. Choose one with start and end."
        )
    return starts[0]


def _require_in_record(collection: Collection, starts: Times) -> None:
    if error := gaps.outside_record(collection, starts):
        raise error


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
