"""The start and the end of an extract on the clocks of one zone, and the steps that lie between."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xr_geos.analysis.times import intervals, stamps
from xr_geos.common.arrays import Array
from xr_geos.common.dates import floor_to, names_zone, parse_span
from xr_geos.common.intervals import to_local, to_utc
from xr_geos.errors import BadRequestError, warn

SECOND = np.timedelta64(1, "s")


class UtcSpan(NamedTuple):
    """A first and a last moment. None leaves that end to the data."""

    first: np.datetime64 | None = None
    last: np.datetime64 | None = None


@dataclass(frozen=True)
class LocalDates:
    """`start` and `end`, as the user writes them, in one zone. A zone of None is UTC."""

    start: Any
    end: Any
    zone: str | None
    #: How long the data must go on after a day, for its statistics to be complete.
    reach: np.timedelta64

    @property
    def as_written(self) -> UtcSpan:
        """The span, if the dates were UTC's."""
        return UtcSpan(*parse_span(self.start, self.end))

    @property
    def span(self) -> UtcSpan:
        """The span that the table is to cover. Without a zone, it begins where the data do."""
        written = self.as_written
        if self.zone is None:
            return UtcSpan(last=written.last if self.reach else None)
        return UtcSpan(
            self._in_utc(written.first, self.start), self._in_utc(written.last, self.end)
        )

    @property
    def span_to_read(self) -> UtcSpan:
        """The span, and the `reach` beyond it if it ends with a whole day."""
        first, last = self.span
        if last is None:
            return UtcSpan(first, last)
        last_day, next_day = floor_to(to_local(np.array([last, last + SECOND]), self.zone), "D")
        if next_day == last_day:
            return UtcSpan(first, last)
        return UtcSpan(first, last + self.reach)

    def steps_in(self, ds: xr.Dataset, *, with_straddling: bool) -> Array:
        """Return the numbers of the steps whose middle is to be read, or of all that overlap."""
        first, last = self.span_to_read
        begins, ends = step_limits(ds)
        middles = begins + (ends - begins) // 2
        is_wanted = np.ones(len(begins), bool)
        if first is not None:
            is_late_enough = middles >= first
            if with_straddling:
                is_late_enough |= ends > first
            is_wanted &= is_late_enough
        if last is not None:
            is_early_enough = middles <= last
            if with_straddling:
                is_early_enough |= begins <= last
            is_wanted &= is_early_enough
        if not is_wanted.any():
            raise BadRequestError(
                f"No time step lies from {self.start} to {self.end} in {self.zone or 'UTC'}.",
                advice=["Widen the span."],
            )
        return np.flatnonzero(is_wanted)

    def warn_if_short(self, ds: xr.Dataset) -> None:
        """Warn if the data begin after the start, or stop before the end."""
        first, last = self.span
        begins, ends = step_limits(ds)
        earliest = begins.min()
        latest = ends.max()
        # Instants fall short only if there is room for another one.
        slack = np.timedelta64(0, "s")
        if intervals(ds) is None and len(begins) > 1:
            slack = np.diff(begins).min()
        starts_late = first is not None and earliest - slack > first
        ends_early = last is not None and latest + slack < last
        if starts_late or ends_early:
            warn(
                f"The data run from {earliest.astype('M8[m]')} to {latest.astype('M8[m]')} UTC, "
                f"which is not all of those dates in {self.zone}.",
                advice=["Add the neighbouring days' files."],
            )

    def _in_utc(self, time: np.datetime64 | None, given: Any) -> np.datetime64 | None:
        """Take `time` as local, unless it was `given` with a zone and so is UTC already."""
        if time is None or _has_own_zone(given):
            return time
        converted: np.datetime64 = to_utc(np.array([time]), self.zone)[0]
        return converted


def step_limits(ds: xr.Dataset) -> tuple[Any, Any]:
    """Return when each step begins and when it ends. For instants the two are the same."""
    bounds = intervals(ds)
    if bounds is None:
        return stamps(ds), stamps(ds)
    return bounds[:, 0], bounds[:, 1]


def _has_own_zone(date: Any) -> bool:
    if isinstance(date, str):
        return names_zone(date)
    return getattr(date, "tzinfo", None) is not None
