"""MDA8: the day's highest running 8-hour mean, by the US rule (40 CFR 50, appendix U).

A day has 17 windows, which start on the hours from 07:00 to 23:00 in local standard time. Between
them they cover the 24 hours from 07:00 to 07:00, so each of those hours is a slot of that day, and
no step belongs to the windows of two days.
"""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd

from xr_geos.analysis.periods import SECONDS_PER_DAY, SECONDS_PER_HOUR, Calendar
from xr_geos.analysis.tallies import SECONDS, VALUE, WEIGHT, Slots, Statistic
from xr_geos.analysis.time_steps import TimeSteps
from xr_geos.common.arrays import Array, Times
from xr_geos.common.dates import floor_to
from xr_geos.common.intervals import to_local
from xr_geos.errors import Advice, BadRequestError, Option

_FIRST_HOUR = 7
_HOURS_PER_DAY = 24
_HOURS_PER_WINDOW = 8
_WINDOW_COUNT = _HOURS_PER_DAY - _HOURS_PER_WINDOW + 1
_HOURS_NEEDED = 6
_WINDOWS_NEEDED = 13
#: How far past midnight the last window ends. In summer time the clocks show an hour more.
REACH_INTO_NEXT_DAY = np.timedelta64(_FIRST_HOUR + 1, "h")


@dataclass(frozen=True)
class Mda8(Statistic):
    """The highest of each day's 8-hour means. Its tallies are those of a mean, hour by hour."""

    def has_enough(self, seconds: Array, seconds_needed: Array) -> Array:
        is_valid = self._valid_windows(seconds, seconds_needed)
        is_enough: Array = is_valid.sum(axis=1) >= _WINDOWS_NEEDED
        return is_enough

    def finish(self, tallies: Array, seconds_needed: Array) -> Array:
        is_valid = self._valid_windows(tallies[SECONDS], seconds_needed)
        means = _window_sums(tallies[VALUE]) / np.where(is_valid, _window_sums(tallies[WEIGHT]), 1)
        highest = np.where(is_valid, means, -np.inf).max(axis=1)
        is_enough = is_valid.sum(axis=1) >= _WINDOWS_NEEDED
        return np.where(is_enough, highest, np.nan).astype(self.dtype)

    def _valid_windows(self, seconds: Array, seconds_needed: Array) -> Array:
        """Tell, for each day and each of its windows, whether enough hours have a value."""
        held = _window_sums(seconds)
        needed = _window_sums(seconds_needed)
        is_valid = super().has_enough(held.reshape(needed.size, *held.shape[2:]), needed.ravel())
        return is_valid.reshape(held.shape)


def hourly_slots(steps: TimeSteps, calendar: Calendar, edges: Times) -> Slots:
    """Place the steps in the hours of the windows of the days between `edges`."""
    if calendar.seconds != SECONDS_PER_DAY:
        raise BadRequestError(
            "mda8 is a value for each day.",
            advice=[
                Advice("Give ", Option("every", "1D"), ", and make longer periods from the result.")
            ],
        )
    if steps.usual_seconds > SECONDS_PER_HOUR:
        raise BadRequestError(
            f"mda8 needs hourly values, but each step stands for "
            f"{steps.usual_seconds / SECONDS_PER_HOUR:g} hours.",
            advice=["Use an hourly collection."],
        )
    first_hours = _standard_midnights(edges, calendar.zone) + _FIRST_HOUR * SECONDS_PER_HOUR
    hours = first_hours[:-1, None] + np.arange(_HOURS_PER_DAY) * SECONDS_PER_HOUR
    # A day is cut short if its zone's standard time is put forward.
    hours = np.minimum(hours, first_hours[1:, None])
    hour_edges = np.append(hours, first_hours[-1])
    return steps.in_slots(hour_edges, _HOURS_NEEDED / _HOURS_PER_WINDOW, _HOURS_PER_DAY)


def _standard_midnights(day_starts: Times, zone: str | None) -> Array:
    """Return when each day would begin without daylight saving, in seconds from 1970."""
    midnights = floor_to(to_local(day_starts, zone), "D").astype("M8[s]").astype("i8")
    if zone is None:
        return midnights
    offsets = []
    for start in pd.DatetimeIndex(day_starts, tz="UTC").tz_convert(zone):
        offset = (start.utcoffset() or timedelta()) - (start.dst() or timedelta())
        offsets.append(int(offset.total_seconds()))
    standard: Array = midnights - offsets
    return standard


def _window_sums(hourly: Array) -> Array:
    """Sum values of shape (day * hour, ...) over each window, giving (day, window, ...)."""
    day_count = len(hourly) // _HOURS_PER_DAY
    by_day = hourly.reshape(day_count, _HOURS_PER_DAY, *hourly.shape[1:])
    sums = np.zeros_like(by_day[:, :_WINDOW_COUNT])
    for hour in range(_HOURS_PER_WINDOW):
        sums += by_day[:, hour : hour + _WINDOW_COUNT]
    return sums
