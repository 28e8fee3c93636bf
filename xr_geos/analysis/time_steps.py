"""A dataset's time steps, and whether they can be shared among the periods asked for."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xr_geos.analysis import origins, times
from xr_geos.analysis.periods import Calendar
from xr_geos.analysis.tallies import LONG_STEP, Slots, StepOverlaps
from xr_geos.common.arrays import Array
from xr_geos.common.intervals import IntervalRule
from xr_geos.errors import Advice, BadRequestError, Option, warn

#: A step that two periods share may be this part of one at most: six hours of a day.
_MOST_OF_A_PERIOD = 1 / 4
#: A long step that is more than this part of a period is shared with a warning: a day of a week.
_LITTLE_OF_A_PERIOD = 1 / 10
#: In seconds. Rounding must not fail a period that has exactly the coverage asked for.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class TimeSteps:
    """When each step starts and ends, in seconds from 1970. An instant lasts for one second."""

    starts: Array
    ends: Array
    #: The seconds from one instant to the next. None if the steps are averages.
    instant_spacing: int | None
    #: The zone whose hours, days or months the steps are. None for UTC.
    zone: str | None

    @classmethod
    def of_dataset(cls, ds: xr.Dataset) -> "TimeSteps":
        """Return the dataset's steps, and refuse those that no periods could be made from."""
        if times.is_diurnal(ds):
            raise BadRequestError(
                "Each step of a diurnal mean is an hour of many days.",
                advice=["Aggregate the hourly or monthly collection."],
            )
        rule = IntervalRule.from_attrs(ds["time"].attrs)
        zone = rule.zone if rule else None
        intervals = times.known_intervals(ds, "Aggregating")
        if intervals is None:
            starts = times.stamps(ds).astype("M8[s]").astype("i8")
            steps = cls(starts, starts + 1, _instant_spacing(ds, starts, rule), zone)
        else:
            starts, ends = intervals.astype("M8[s]").astype("i8").T
            steps = cls(starts, ends, instant_spacing=None, zone=zone)
        if (steps.starts[1:] < steps.ends[:-1]).any() or (steps.ends <= steps.starts).any():
            raise BadRequestError(
                "The dataset's steps repeat or overlap, and would count twice.",
                advice=["Keep one of each."],
            )
        return steps

    @property
    def usual_seconds(self) -> int:
        """The time that one step stands for, leaving aside the odd one of another length."""
        if self.instant_spacing is not None:
            return self.instant_spacing
        return int(np.median(self.ends - self.starts))

    def in_slots(self, edges: Array, min_coverage: float, per_period: int = 1) -> Slots:
        """Place the steps in the slots between `edges`, which are in seconds from 1970."""
        overlaps = StepOverlaps.between(self.starts, self.ends, edges)
        seconds_needed = min_coverage * self._full_coverage(edges) - _ROUNDING
        return Slots(overlaps, seconds_needed, per_period)

    def check_sharing(self, overlaps: StepOverlaps, calendar: Calendar, has_extremes: bool) -> None:
        """Refuse steps that are too long for the periods, and warn of those that blur them.

        Nothing says how a step's value was spread within it. So a step may lie in two periods only
        if it is short beside them.
        """
        shared = overlaps.step[overlaps.share < 1]
        if self.instant_spacing is None and not shared.size:
            return
        if self.usual_seconds > calendar.seconds:
            raise BadRequestError(
                "The dataset's steps are longer than the periods asked for.",
                advice=["Choose longer ones."],
            )
        if not shared.size:
            return
        lengths = (self.ends - self.starts)[shared]
        longest = lengths.max()
        example = self._in_words(shared[lengths.argmax()])
        straddling = f"Steps such as {example} lie partly in one period and partly in the next."
        if longest > _MOST_OF_A_PERIOD * calendar.seconds:
            raise BadRequestError(
                f"{straddling} They are too long to be shared between the two.",
                advice=self._ways_to_fit(calendar),
            )
        if longest < LONG_STEP:
            return
        if has_extremes:
            warn(
                f"{straddling} A minimum or maximum counts each in the period that holds most "
                "of it, where its extreme may not have been.",
                advice=self._ways_to_fit(calendar),
            )
        elif longest > _LITTLE_OF_A_PERIOD * calendar.seconds:
            warn(
                f"{straddling} Each is shared out as if it had been the same throughout.",
                advice=self._ways_to_fit(calendar),
            )

    def _ways_to_fit(self, calendar: Calendar) -> list[str | Advice]:
        shorter = "Aggregate shorter steps, such as those of an hourly collection."
        if self.zone == calendar.zone:
            return [shorter, "Or choose periods that are made of whole steps."]
        if self.zone is None:
            return [shorter, Advice("Or leave out ", Option("tz"), ", since the steps are UTC's.")]
        return [shorter, Advice("Or give the steps' own zone, ", Option("tz", self.zone), ".")]

    def _in_words(self, step: int) -> str:
        start, end = np.array([self.starts[step], self.ends[step]], "M8[s]").astype("M8[m]")
        return f"{start} to {end} UTC"

    def _full_coverage(self, edges: Array) -> Array:
        """Return the seconds that each slot between `edges` would hold with no step missing."""
        if self.instant_spacing is None:
            return np.diff(edges)
        # Each instant is one second, so count them. Dividing the negative rounds upwards.
        instants_before_edge: Array = -((self.starts[0] - edges) // self.instant_spacing)
        return np.diff(instants_before_edge)


def _instant_spacing(ds: xr.Dataset, instants: Array, rule: IntervalRule | None) -> int:
    """Return the seconds between instants: as published, unless the dataset's are closer.

    The dataset's own gaps are not enough. Two hours chosen from each day would pass for the day.
    """
    gaps: list[int] = np.diff(instants).tolist()
    if rule and rule.step:
        gaps.append(rule.step)
    else:
        cadences = [collection.cadence for collection in origins.collections_of(ds)]
        gaps += [cadence.step * 60 for cadence in cadences if not cadence.composite]
    if not any(gaps):
        raise BadRequestError(
            "One instant does not show how many a whole period has.", advice=["Give more."]
        )
    return min(gap for gap in gaps if gap)
