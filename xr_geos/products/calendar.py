"""Which granules and time stamps a collection has, and the interval that each stamp stands for."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from xr_geos.common.arrays import Times
from xr_geos.common.dates import floor_to, next_month
from xr_geos.common.intervals import Claim
from xr_geos.errors import BadRequestError
from xr_geos.products.model import Cadence, Collection

DAY_MINUTES = 1440
#: The cadences that a user can name, and the longest step of each, in minutes.
CADENCE_MINUTES = {
    "15-minute": 15,
    "hourly": 60,
    "3-hourly": 180,
    "6-hourly": 360,
    "daily": DAY_MINUTES,
    "monthly": 31 * DAY_MINUTES,
}
# The twelve steps of const_2d_ctm_Nx are stamped at noon on the 15th of each month of 1980.
_CONSTANT_MONTHS = np.arange("1980-01", "1981-01", dtype="M8[M]").astype("M8[s]")
_MID_MONTH = np.timedelta64(14 * 24 + 12, "h")


def minutes(count: int | NDArray[np.int64]) -> NDArray[np.timedelta64]:
    return (np.asarray(count, np.int64) * 60).astype("m8[s]")


def times_of_day(cadence: Cadence) -> NDArray[np.timedelta64]:
    """A day's stamps, from its midnight."""
    return minutes(cadence.first + np.arange(0, DAY_MINUTES, cadence.step))


def stamp_offsets(collection: Collection) -> NDArray[np.timedelta64]:
    """The stamps of a whole granule, counted from the time in its name."""
    cadence = collection.cadence
    if collection.granule == "step":
        return minutes(np.zeros(1, np.int64))
    return times_of_day(cadence)[: 1 if cadence.composite == "monthly" else None]


def granule_stamps(collection: Collection, start: np.datetime64 | None) -> Times | None:
    """The stamps of the whole granule named for `start`, or None if the calendar cannot say."""
    if collection.cadence.sampling == "constant":
        return _CONSTANT_MONTHS + _MID_MONTH if collection.cadence.composite else None
    for began, ended in np.array(collection.campaigns, "M8[s]"):
        if began == start:
            step = np.timedelta64(collection.cadence.step, "m")
            return np.asarray(np.arange(began, ended + step, step))
    if start is None or not collection.has_dated_files:
        return None
    return np.asarray(start + stamp_offsets(collection))


def granule_starts(collection: Collection, first: np.datetime64, last: np.datetime64) -> Times:
    """The name times of the granules of every day or month from `first` to `last`.

    Granules of a single step are limited to those within the span itself.
    """
    unit: Literal["M", "D"] = "M" if collection.granule == "month" else "D"
    one = np.timedelta64(1, unit)
    periods = np.arange(first.astype(f"M8[{unit}]"), last.astype(f"M8[{unit}]") + one, one).astype(
        "M8[s]"
    )
    if collection.granule != "step":
        return periods
    steps = (periods[:, None] + times_of_day(collection.cadence) % minutes(DAY_MINUTES)).ravel()
    return np.sort(steps[(steps >= first) & (steps <= last)])


def claim_of(cadence: Cadence, stamp: np.datetime64 | None = None) -> Claim | None:
    """What the cadence's stamps stand for; None for constants.

    Days and months are stamped in several ways, so `stamp` gives an example.
    """
    if cadence.sampling == "constant":
        return None
    window, unit = 60 * cadence.window, "M" if cadence.composite == "monthly" else "D"
    if cadence.composite == "monthly" or cadence.window == DAY_MINUTES:
        usual = (
            60 * cadence.first if stamp is None else (stamp - floor_to(stamp, unit)).astype("i8")
        )
        return Claim(months=1, offset=int(usual)) if unit == "M" else Claim(0, window, int(usual))
    offset = window if cadence.stamp == "end" else window // 2
    step = 0 if window else 60 * cadence.step
    return Claim(0, window, offset, step, is_diurnal=cadence.composite == "diurnal")


def interval_bounds(cadence: Cadence, stamps: Times) -> Times | None:
    """The start and end of what each stamp stands for; None for instants and constants.

    For a diurnal mean these are CF's climatology bounds: from the start of the interval on the
    month's first day to its end on the last.
    """
    claim = claim_of(cadence)
    if claim is None or claim.is_instant:
        return None
    if claim.spacing >= 60 * DAY_MINUTES and not claim.is_diurnal:
        stamps = floor_to(stamps, "M" if claim.months else "D") + np.timedelta64(claim.offset, "s")
    return claim.bounds(stamps)


def campaign_starts(
    collection: Collection, first: np.datetime64 | None, last: np.datetime64 | None
) -> list[np.datetime64 | None]:
    """For a collection of one file, or one a campaign: the name times that the dates could mean."""
    if not collection.campaigns:
        return [None]
    spans = np.array(collection.campaigns, "M8[s]")
    starts: list[np.datetime64 | None] = [
        began
        for began, ended in spans
        if (first is None or first <= ended) and (last is None or last >= began)
    ]
    if not starts:
        covered = " and ".join(f"{began} to {ended}" for began, ended in spans.astype("M8[m]"))
        raise BadRequestError(
            f"{collection.esdt} has no data from {first or 'the start'} to {last or 'the end'}. "
            f"It covers {covered}. Change start or end."
        )
    return starts


def needed_starts(collection: Collection, first: np.datetime64, last: np.datetime64) -> Times:
    """The name times of the granules that have a stamp from `first` to `last`."""
    if collection.granule == "step":
        starts = granule_starts(collection, first, last)
    else:
        # A day's last stamp may be the midnight that ends it.
        starts = granule_starts(collection, first - np.timedelta64(1, "D"), last)
        earliest = starts + stamp_offsets(collection)[0]
        starts = starts[(granule_end(collection, starts) >= first) & (earliest <= last)]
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


def only_campaign(
    collection: Collection, starts: list[np.datetime64 | None]
) -> np.datetime64 | None:
    if len(starts) > 1:
        days = " and ".join(str(start)[:10] for start in starts)
        raise BadRequestError(
            f"{collection.esdt} has separate files from {days}. Choose one with start and end."
        )
    return starts[0]


def is_within(collection: Collection, start: np.datetime64, stamps: Times) -> bool:
    if collection.granule == "step":
        return bool((stamps == start).all())
    end = next_month(start) if collection.granule == "month" else start + minutes(DAY_MINUTES)
    is_before_end = stamps <= end if collection.cadence.stamp == "end" else stamps < end
    return bool(((stamps >= start) & is_before_end).all())


def granule_end(collection: Collection, start: Any) -> Any:
    """A time that no stamp of that granule is after, and every stamp of the next one is."""
    # Statistics are stamped at 00:30 by the specification, and at noon in some files.
    is_statistics = collection.cadence.sampling == "statistics"
    return start + (minutes(720) if is_statistics else stamp_offsets(collection)[-1])
