"""Words for granules that are not there."""

import numpy as np

from xr_geos.errors import BadRequestError, GeosError, MissingGranuleError
from xr_geos.products.calendar import Times, granule_starts
from xr_geos.products.model import Collection

_MOST_RUNS = 12
_LABEL_UNITS = {"month": "M", "day": "D", "step": "m", "record": "D"}
# Days behind real time, with some room: MERRA-2 comes about three weeks after a month ends, and
# GEOS FP after about twelve hours.
_LATENCY_DAYS = {"merra2": 62, "geos_fp": 2}
_LATENCY_WORDS = {
    "merra2": "MERRA-2 appears about three weeks after each month ends",
    "geos_fp": "GEOS FP appears about twelve hours behind real time",
}


def label(collection: Collection, start: np.datetime64) -> str:
    return str(start.astype(f"M8[{_LABEL_UNITS[collection.granule]}]"))


def runs(collection: Collection, starts: Times) -> list[str]:
    """Ascending granule times as words, with each long unbroken run as "first to last"."""
    places = np.searchsorted(granule_starts(collection, starts[0], starts[-1]), starts)
    words = []
    for run in np.split(starts, np.flatnonzero(np.diff(places) != 1) + 1):
        if len(run) > 3:
            words.append(f"{label(collection, run[0])} to {label(collection, run[-1])}")
        else:
            words += [label(collection, start) for start in run]
    return words


def listing(collection: Collection, starts: Times) -> str:
    listed = runs(collection, starts)
    if len(listed) > _MOST_RUNS:
        listed[_MOST_RUNS:] = ["and more (`xr-geos check` lists them all)"]
    return ", ".join(listed)


def is_recent(collection: Collection, time: np.datetime64) -> bool:
    """Whether the archive may simply not have got that far."""
    days = _LATENCY_DAYS.get(collection.product)
    return days is not None and bool(time > np.datetime64("now") - np.timedelta64(days, "D"))


def latency(collection: Collection) -> str:
    return _LATENCY_WORDS[collection.product]


def outside_record(collection: Collection, starts: Times) -> GeosError | None:
    """The error for granule times that the collection cannot have, if there are any."""
    began, ended = collection.start, collection.end
    if began and starts[0] < np.datetime64(began):
        problem = f"{label(collection, starts[0])} is before the record"
    elif ended and starts[-1].astype("M8[D]") > np.datetime64(ended):
        problem = f"{label(collection, starts[-1])} is after the record"
    else:
        return None
    span = f"from {began} to {ended}" if ended else f"from {began} on"
    return BadRequestError(f"{problem}: {collection.esdt} runs {span}. Change start or end.")


def missing_error(collection: Collection, starts: Times, total: int, root: str) -> GeosError:
    message = (
        f"{len(starts):,} of the {total:,} granules of {collection.esdt} are missing under {root}: "
        f"{listing(collection, starts)}."
    )
    if is_recent(collection, starts[-1]):
        message += (
            f" The latest may be outside the record, not published yet: {latency(collection)}."
        )
    fill = ', or pass missing="nan" to fill them with NaN' if len(starts) < total else ""
    return MissingGranuleError(f"{message} Download them or change the dates{fill}.")
