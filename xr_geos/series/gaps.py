"""The errors and warnings for granules that are missing, and their dates in words."""

import numpy as np

from xr_geos.common.arrays import Times
from xr_geos.common.dates import floor_to
from xr_geos.errors import Advice, BadRequestError, MissingGranuleError, Option, warn
from xr_geos.products.calendar import granule_starts
from xr_geos.products.model import Collection
from xr_geos.products.registry import product_of

#: The option that turns a missing granule from an error into NaN.
FILL_WITH_NAN = Option("missing", "nan")

_MOST_STRETCHES_LISTED = 12
_MOST_DATES_SPELLED_OUT = 3
#: By what a granule holds, the NumPy time unit that tells one granule from the next.
_LABEL_UNITS = {"month": "M", "day": "D", "step": "m", "record": "D"}


def label(collection: Collection | None, start: np.datetime64) -> str:
    """Write a granule's time as exactly as its name does: to the month, the day or the minute."""
    unit = _LABEL_UNITS[collection.granule if collection else "step"]
    return str(start.astype(f"M8[{unit}]"))


def stretches(collection: Collection, starts: Times) -> list[str]:
    """Write ascending granule times, with each long unbroken stretch as "first to last"."""
    calendar = granule_starts(collection, starts[0], starts[-1])
    positions = np.searchsorted(calendar, starts)
    breaks = np.flatnonzero(np.diff(positions) != 1) + 1
    words = []
    for stretch in np.split(starts, breaks):
        if len(stretch) > _MOST_DATES_SPELLED_OUT:
            words.append(f"{label(collection, stretch[0])} to {label(collection, stretch[-1])}")
        else:
            words += [label(collection, start) for start in stretch]
    return words


def dates_text(collection: Collection, starts: Times) -> str:
    """List granule times briefly enough for a message."""
    listed = stretches(collection, starts)
    if len(listed) > _MOST_STRETCHES_LISTED:
        listed[_MOST_STRETCHES_LISTED:] = ["and more (`xr-geos check` lists them all)"]
    return ", ".join(listed)


def dates_of_steps(collection: Collection, stamps: Times) -> str:
    """List the dates of the granules that hold these stamps."""
    starts = np.unique(floor_to(stamps, _LABEL_UNITS[collection.granule]))
    return dates_text(collection, starts)


def latency_reaching(collection: Collection, time: np.datetime64) -> str | None:
    """Say how late the archive runs, if `time` is so recent that it may not be published yet."""
    latency = product_of(collection).latency
    if latency is None:
        return None
    surely_published = np.datetime64("now") - np.timedelta64(latency.days, "D")
    return latency.words if time > surely_published else None


def require_in_record(
    collection: Collection, starts: Times, init: np.datetime64 | None = None
) -> None:
    """Refuse granules from before the collection began or after it ended."""
    if init is not None:
        # A forecast is in the record if it starts there, however far it runs.
        starts = np.array([init])
    began = collection.start
    ended = collection.end
    if began and starts[0] < np.datetime64(began):
        problem = f"{label(collection, starts[0])} is before the record"
    elif ended and starts[-1].astype("M8[D]") > np.datetime64(ended):
        problem = f"{label(collection, starts[-1])} is after the record"
    else:
        return
    span = f"from {began} to {ended}" if ended else f"from {began} on"
    advice = ["Change start or end."]
    if other_records := product_of(collection).other_records:
        advice.append(other_records)
    raise BadRequestError(f"{problem}: {collection.esdt} runs {span}.", advice=advice)


def missing_error(
    collection: Collection, starts: Times, total: int, root: str
) -> MissingGranuleError:
    """Make the error for the missing granules at `starts`, out of `total` that were needed."""
    problem = (
        f"{len(starts):,} of the {total:,} granules of {collection.esdt} are missing under {root}: "
        f"{dates_text(collection, starts)}."
    )
    if latency := latency_reaching(collection, starts[-1]):
        problem += f" The latest may be outside the record, not published yet: {latency}."
    advice = [Advice("Download them or change the dates.")]
    # Filling needs at least one granule, to give the grid and the variables.
    if len(starts) < total:
        advice.append(Advice("Or pass ", FILL_WITH_NAN, " to fill them with NaN."))
    return MissingGranuleError(problem, advice=advice)


def missing_steps_error(collection: Collection, stamps: Times, what: str) -> MissingGranuleError:
    """Make the error for steps that a time-major source lacks. `what` names it, and the field."""
    stamps = np.unique(stamps)
    count = "1 step" if len(stamps) == 1 else f"{len(stamps):,} steps"
    problem = (
        f"{what} is missing {count} of {collection.esdt}, starting at "
        f"{stamps[0].astype('M8[m]')}. The dates are {dates_of_steps(collection, stamps)}."
    )
    if latency := latency_reaching(collection, stamps[-1]):
        problem += f" The latest may not be published yet: {latency}."
    return MissingGranuleError(
        problem,
        advice=[
            "Change the dates, or read the granules.",
            Advice("Or pass ", FILL_WITH_NAN, " to fill them with NaN."),
        ],
    )


def advice_without_filling(error: MissingGranuleError) -> list[Advice]:
    """Return the error's advice, for a case in which filling with NaN would not help."""
    return [advice for advice in error.advice if FILL_WITH_NAN not in advice.parts]


def warn_of_filling(collection: Collection | None, stamps: Times) -> None:
    """Name the dates at which a read has put NaN for want of a granule, or of some of its steps."""
    if collection and collection.has_dated_files:
        dates = dates_of_steps(collection, stamps)
        warn(f"Missing steps of {collection.esdt} were filled with NaN: {dates}.")
    else:
        warn(f"Missing steps were filled with NaN: from {stamps.min()} to {stamps.max()}.")
