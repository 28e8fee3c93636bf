"""Which granules and time stamps a collection has, and the interval that each stamp stands for.

A granule's "start" is the time in its file name: the first of its month, the midnight that begins
its day, or its only stamp.
"""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from xr_geos.common.arrays import Times
from xr_geos.common.dates import floor_to, next_month
from xr_geos.common.intervals import IntervalRule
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
    """Return that many minutes as a duration in seconds, the unit of all our times."""
    return (np.asarray(count, np.int64) * 60).astype("m8[s]")


def times_of_day(cadence: Cadence) -> NDArray[np.timedelta64]:
    """Return a day's stamps, counted from its midnight."""
    return minutes(cadence.first + np.arange(0, DAY_MINUTES, cadence.step))


def stamp_offsets(collection: Collection) -> NDArray[np.timedelta64]:
    """Return the stamps of a whole granule, counted from the time in its name."""
    if collection.granule == "step":
        return minutes(np.zeros(1, np.int64))
    offsets = times_of_day(collection.cadence)
    if collection.cadence.composite == "monthly":
        # A monthly mean has one stamp: that of the first sample that went into it.
        return offsets[:1]
    return offsets


def granule_stamps(collection: Collection, start: np.datetime64 | None) -> Times | None:
    """Return the stamps of the whole granule named for `start`, or None if no rule gives them."""
    cadence = collection.cadence
    if cadence.sampling == "constant":
        return _CONSTANT_MONTHS + _MID_MONTH if cadence.composite else None
    for began, ended in np.array(collection.campaigns, "M8[s]"):
        if began == start:
            step = np.timedelta64(cadence.step, "m")
            return np.asarray(np.arange(began, ended + step, step))
    if start is None or not collection.has_dated_files:
        return None
    return np.asarray(start + stamp_offsets(collection))


def granule_starts(collection: Collection, first: np.datetime64, last: np.datetime64) -> Times:
    """Return the starts of the granules of every day or month from `first` to `last`.

    Granules of a single step are limited to those within the span itself.
    """
    if collection.granule == "month":
        return _calendar_range(first, last, "M")
    days = _calendar_range(first, last, "D")
    if collection.granule != "step":
        return days
    # A stamp at 24:00 is the midnight of the next day, and is named for that day.
    clock_times = times_of_day(collection.cadence) % minutes(DAY_MINUTES)
    steps = (days[:, None] + clock_times).ravel()
    return np.sort(steps[(steps >= first) & (steps <= last)])


def _calendar_range(first: np.datetime64, last: np.datetime64, unit: Literal["M", "D"]) -> Times:
    """Return the beginning of each month or day, from that of `first` to that of `last`."""
    one = np.timedelta64(1, unit)
    periods = np.arange(first.astype(f"M8[{unit}]"), last.astype(f"M8[{unit}]") + one, one)
    return periods.astype("M8[s]")


def interval_rule_of(cadence: Cadence, stamp: np.datetime64 | None = None) -> IntervalRule | None:
    """Return the rule that gives each of the cadence's stamps its interval; None for constants.

    Daily and monthly means are stamped in several ways. Give one of the file's stamps as `stamp`
    to follow the file rather than the tables.
    """
    if cadence.sampling == "constant":
        return None
    if cadence.composite == "monthly":
        return IntervalRule(months=1, offset=_seconds_into("M", cadence, stamp))
    window = 60 * cadence.window
    if cadence.window == DAY_MINUTES:
        return IntervalRule(seconds=window, offset=_seconds_into("D", cadence, stamp))

    offset = window if cadence.stamp == "end" else window // 2
    # The length of an average implies the step. Instants have no length, so they record it.
    step = 0 if window else 60 * cadence.step
    is_diurnal = cadence.composite == "diurnal"
    return IntervalRule(seconds=window, offset=offset, step=step, is_diurnal=is_diurnal)


def _seconds_into(unit: Literal["M", "D"], cadence: Cadence, stamp: np.datetime64 | None) -> int:
    """Return how far into its month or day `stamp` lies, or else the cadence's usual stamp."""
    if stamp is None:
        return 60 * cadence.first
    return int((stamp - floor_to(stamp, unit)).astype("i8"))


def interval_bounds(cadence: Cadence, stamps: Times) -> Times | None:
    """Return the start and end of what each stamp stands for; None for instants and constants.

    For a diurnal mean these are CF's climatology bounds: from the start of the interval on the
    month's first day to its end on the last.
    """
    rule = interval_rule_of(cadence)
    if rule is None or rule.is_instant:
        return None
    if rule.spacing >= 60 * DAY_MINUTES and not rule.is_diurnal:
        # A daily or monthly mean covers its whole day or month, wherever in it the stamp is.
        beginnings = floor_to(stamps, "M" if rule.months else "D")
        stamps = beginnings + np.timedelta64(rule.offset, "s")
    return rule.bounds(stamps)


def campaign_starts(
    collection: Collection, first: np.datetime64 | None, last: np.datetime64 | None
) -> list[np.datetime64 | None]:
    """Return the starts of the campaigns that overlap the span, and raise if none does.

    A collection without campaigns gives `[None]`, which stands for its one undated file.
    """
    if not collection.campaigns:
        return [None]
    campaigns = np.array(collection.campaigns, "M8[s]")
    starts: list[np.datetime64 | None] = []
    for began, ended in campaigns:
        is_too_early = first is not None and ended < first
        is_too_late = last is not None and began > last
        if not (is_too_early or is_too_late):
            starts.append(began)
    if not starts:
        covered = " and ".join(f"{began} to {ended}" for began, ended in campaigns.astype("M8[m]"))
        raise BadRequestError(
            f"{collection.esdt} has no data from {first or 'the start'} to {last or 'the end'}. "
            f"It covers {covered}.",
            advice=["Change start or end."],
        )
    return starts


def only_campaign(
    collection: Collection, starts: list[np.datetime64 | None]
) -> np.datetime64 | None:
    """Return the one start that `campaign_starts` found, and raise if it found several."""
    if len(starts) > 1:
        days = " and ".join(str(start)[:10] for start in starts)
        raise BadRequestError(
            f"{collection.esdt} has separate files from {days}.",
            advice=["Choose one with start and end."],
        )
    return starts[0]


def needed_starts(collection: Collection, first: np.datetime64, last: np.datetime64) -> Times:
    """Return the starts of the granules that have a stamp from `first` to `last`."""
    if collection.granule == "step":
        starts = granule_starts(collection, first, last)
    else:
        # Look one day further back, because a day's last stamp may be the midnight that ends it.
        starts = granule_starts(collection, first - np.timedelta64(1, "D"), last)
        earliest_stamps = starts + stamp_offsets(collection)[0]
        latest_stamps = granule_end(collection, starts)
        starts = starts[(latest_stamps >= first) & (earliest_stamps <= last)]
        # That extra day must not reach back before the beginning of the record.
        if collection.start and first >= np.datetime64(collection.start):
            starts = starts[starts >= np.datetime64(collection.start)]
    if not starts.size:
        raise _no_step_error(collection, first, last)
    return starts


def _no_step_error(
    collection: Collection, first: np.datetime64, last: np.datetime64
) -> BadRequestError:
    """Return the error for a span that falls between two stamps."""
    stamped = "on the 1st of each month" if collection.granule == "month" else "each day"
    first_stamps = np.datetime64(0, "s") + times_of_day(collection.cadence)[:3]
    examples = ", ".join(f"{stamp:%H:%M}" for stamp in first_stamps.tolist())
    return BadRequestError(
        f"{collection.esdt} has no time step from {first} to {last}. Its stamps are {stamped}, "
        f"from {examples}.",
        advice=["Widen the span."],
    )


def is_within(collection: Collection, start: np.datetime64, stamps: Times) -> bool:
    """Whether all the `stamps` belong in the granule that is named for `start`."""
    if collection.granule == "step":
        return bool((stamps == start).all())
    end = next_month(start) if collection.granule == "month" else start + minutes(DAY_MINUTES)
    # Where averages are stamped at their end, a day's last is stamped at the next midnight.
    is_before_end = stamps <= end if collection.cadence.stamp == "end" else stamps < end
    return bool(((stamps >= start) & is_before_end).all())


def granule_end(collection: Collection, start: Any) -> Any:
    """Return the latest stamp that the granule named for `start` can have.

    `start` is one time or an array of them.
    """
    if collection.cadence.sampling == "statistics":
        # Statistics are stamped at 00:30 by the specification, and at noon in some files.
        return start + minutes(DAY_MINUTES // 2)
    return start + stamp_offsets(collection)[-1]
