"""The periods of an extract with `every`, and the aggregation of any run of them."""

from functools import partial

import numpy as np
import xarray as xr

from xr_geos.analysis.aggregate import Aggregation
from xr_geos.analysis.periods import Calendar
from xr_geos.analysis.times import intervals
from xr_geos.common.arrays import Array, Times
from xr_geos.common.intervals import to_local
from xr_geos.common.words import listing
from xr_geos.errors import Advice, Option, warn
from xr_geos.extraction.fingerprints import digest
from xr_geos.extraction.request import ExtractRequest, HowWithExceptions
from xr_geos.extraction.source import UtcSpan, step_limits

_SECOND = np.timedelta64(1, "s")


class Periods:
    """The periods of the table, numbered from 0, and which of the dataset's steps lie in each."""

    def __init__(
        self, ds: xr.Dataset, calendar: Calendar, request: ExtractRequest, span: UtcSpan
    ) -> None:
        """The times of `ds` must ascend. No values are read."""
        how = request.how
        if isinstance(how, HowWithExceptions):
            how = {str(name): how.usual for name in ds.data_vars} | dict(how.exceptions)
        min_coverage = 1.0 if request.min_coverage is None else request.min_coverage
        self._new_aggregation = partial(
            Aggregation, calendar=calendar, how=how, min_coverage=min_coverage
        )
        whole = self._new_aggregation(ds, span=span)
        #: The boundaries, in UTC.
        self.edges: Times = whole.edges
        self.is_covered = whole.is_covered
        self.count = len(self.edges) - 1

        self._ds = ds
        self._zone = calendar.zone
        self._are_instants = intervals(ds) is None
        self._begins, self._ends = step_limits(ds)

    def holding(self, times: Times) -> Array:
        """Return the number of the period that holds each time."""
        return np.searchsorted(self.edges, times, side="right") - 1

    def steps_between(self, first: np.datetime64, stop: np.datetime64) -> slice:
        """Return the steps that have a part in the time from `first` up to `stop`."""
        if self._are_instants:
            first_step = np.searchsorted(self._begins, first)
        else:
            first_step = np.searchsorted(self._ends, first, side="right")
        return slice(int(first_step), int(np.searchsorted(self._begins, stop)))

    def steps_of(self, start: int, stop: int) -> slice:
        """Return the steps that have a part in the periods from `start` up to `stop`."""
        return self.steps_between(self.edges[start], self.edges[stop])

    def step_to_resume_at(self, start: int) -> int:
        """Return a step from which the periods from `start` on come out as they would from 0."""
        first_step = self.steps_of(start, self.count).start
        gaps = np.diff(self._begins)
        if not start or not gaps.size:
            return 0
        if not self._are_instants:
            return min(first_step, len(gaps) - 1)
        # The closest two instants decide how many a whole period has, so they must be included.
        last_of_closest = int(np.flatnonzero(gaps == gaps.min())[-1])
        return min(first_step, last_of_closest)

    def aggregation(self, start: int, stop: int, steps: slice) -> Aggregation:
        """Begin to aggregate the periods from `start` up to `stop`, out of these steps."""
        span = (self.edges[start], self.edges[stop] - _SECOND)
        return self._new_aggregation(self._ds.isel(time=steps), span=span)

    def describe(self, start: int, stop: int, steps_read: int) -> str:
        """Digest some periods and their steps, which were complete after `steps_read` steps."""
        # The next step is what showed them complete. A file that fills a gap would change it.
        steps = slice(self.steps_of(start, stop).start, steps_read + 1)
        arrays = (self.edges[start : stop + 1], self.is_covered[start:stop], self._begins[steps])
        return digest(array.tobytes().hex() for array in arrays)

    def warn_of_uncovered(self, wanted: Array) -> None:
        """Warn of those of the `wanted` periods that the data have too little of."""
        uncovered = np.intersect1d(wanted, np.flatnonzero(~self.is_covered))
        if not uncovered.size:
            return
        local_starts = to_local(self.edges[uncovered], self._zone)
        days = [str(day) for day in local_starts.astype("M8[D]")]
        periods = "period" if len(days) == 1 else "periods"
        warn(
            f"The data do not cover the {periods} from {listing(days, most=3)}, so those rows are "
            "empty.",
            advice=[
                Advice(
                    "Widen ",
                    Option("start"),
                    " and ",
                    Option("end"),
                    ", add the neighbouring days' files, or lower ",
                    Option("min_coverage"),
                    ".",
                )
            ],
        )
