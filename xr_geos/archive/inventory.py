"""Which granules a span needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xr_geos.archive import gaps
from xr_geos.errors import BadRequestError
from xr_geos.products.calendar import Times, granule_starts, minutes, stamp_offsets, times_of_day
from xr_geos.products.model import Collection


@dataclass(frozen=True)
class Inventory:
    #: The time in each granule's name. Empty for a collection whose record is one file.
    starts: Times
    #: None for a granule that is known to be missing.
    locations: list[Any]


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


def only_record(collection: Collection, starts: list[np.datetime64 | None]) -> np.datetime64 | None:
    if len(starts) > 1:
        days = " and ".join(str(start)[:10] for start in starts)
        raise BadRequestError(
            f"{collection.esdt} has separate files from {days}. Choose one with start and end."
        )
    return starts[0]


def require_in_record(collection: Collection, starts: Times) -> None:
    if error := gaps.outside_record(collection, starts):
        raise error
