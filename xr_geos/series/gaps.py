"""Words and errors for granules that are not there."""

import numpy as np

from xr_geos.common.arrays import Times
from xr_geos.common.dates import floor_to
from xr_geos.errors import BadRequestError, GeosError, MissingGranuleError, warn
from xr_geos.products.calendar import granule_starts
from xr_geos.products.model import Collection
from xr_geos.products.registry import product_of

FILL_ADVICE = ', or pass missing="nan" to fill it'
_MOST_STRETCHES = 12
_LABEL_UNITS = {"month": "M", "day": "D", "step": "m", "record": "D"}


def label(collection: Collection | None, start: np.datetime64) -> str:
    return str(start.astype(f"M8[{_LABEL_UNITS[collection.granule if collection else 'step']}]"))


def stretches(collection: Collection, starts: Times) -> list[str]:
    """Ascending granule times as words, with each long unbroken stretch as "first to last"."""
    places = np.searchsorted(granule_starts(collection, starts[0], starts[-1]), starts)
    words = []
    for stretch in np.split(starts, np.flatnonzero(np.diff(places) != 1) + 1):
        if len(stretch) > 3:
            words.append(f"{label(collection, stretch[0])} to {label(collection, stretch[-1])}")
        else:
            words += [label(collection, start) for start in stretch]
    return words


def dates_text(collection: Collection, starts: Times) -> str:
    listed = stretches(collection, starts)
    if len(listed) > _MOST_STRETCHES:
        listed[_MOST_STRETCHES:] = ["and more (`xr-geos check` lists them all)"]
    return ", ".join(listed)


def latency_reaching(collection: Collection, time: np.datetime64) -> str | None:
    """How late the archive runs, in words, if it may simply not have got as far as `time`."""
    latency = product_of(collection).latency
    is_recent = latency and time > np.datetime64("now") - np.timedelta64(latency.days, "D")
    return latency.words if latency and is_recent else None


def require_in_record(
    collection: Collection, starts: Times, init: np.datetime64 | None = None
) -> None:
    """A forecast is in the record if it starts there."""
    starts = starts if init is None else np.array([init])
    began, ended = collection.start, collection.end
    if began and starts[0] < np.datetime64(began):
        problem = f"{label(collection, starts[0])} is before the record"
    elif ended and starts[-1].astype("M8[D]") > np.datetime64(ended):
        problem = f"{label(collection, starts[-1])} is after the record"
    else:
        return
    span = f"from {began} to {ended}" if ended else f"from {began} on"
    advice = f"Change start or end. {product_of(collection).other_records}".strip()
    raise BadRequestError(f"{problem}: {collection.esdt} runs {span}. {advice}")


def missing_error(collection: Collection, starts: Times, total: int, root: str) -> GeosError:
    message = (
        f"{len(starts):,} of the {total:,} granules of {collection.esdt} are missing under {root}: "
        f"{dates_text(collection, starts)}."
    )
    if latency := latency_reaching(collection, starts[-1]):
        message += f" The latest may be outside the record, not published yet: {latency}."
    fill = ', or pass missing="nan" to fill them with NaN' if len(starts) < total else ""
    return MissingGranuleError(f"{message} Download them or change the dates{fill}.")


def warn_of_filling(collection: Collection | None, stamps: Times) -> None:
    """Name the dates at which a read has put NaN for want of a granule, or of part of one."""
    if collection and collection.has_dated_files:
        starts = np.unique(floor_to(stamps, _LABEL_UNITS[collection.granule]))
        whose, dates = f" of {collection.esdt}", dates_text(collection, starts)
    else:
        whose, dates = "", f"from {stamps.min()} to {stamps.max()}"
    warn(f"Missing steps{whose} were filled with NaN: {dates}.")
