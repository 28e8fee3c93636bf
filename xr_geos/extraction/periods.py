"""The periods of an extract with `every`, and the aggregation of any run of them."""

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
        self._whole = Aggregation(ds, calendar, how, min_coverage, span)
        #: The boundaries, in UTC.
        self.edges: Times = self._whole.edges
        self._is_covered = self._whole.is_covered
        self.count = len(self.edges) - 1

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

    def first_step(self, period: int) -> int:
        """Return the step to begin a period at. One beyond the data begins at the last step."""
        return min(self.steps_of(period, self.count).start, len(self._begins) - 1)

    def aggregation(self, start: int, stop: int) -> Aggregation:
        """Begin to aggregate the periods from `start` up to `stop`, at `first_step(start)`."""
        return self._whole.part(range(start, stop), self.first_step(start))

    def describe(self, start: int, stop: int, steps_read: int) -> str:
        """Digest some periods and their steps, which were complete after `steps_read` steps."""
        # The next step is what showed them complete. A file that fills a gap would change it.
        steps = slice(self.steps_of(start, stop).start, steps_read + 1)
        arrays = (self.edges[start : stop + 1], self._is_covered[start:stop], self._begins[steps])
        return digest(array.tobytes().hex() for array in arrays)

    def warn_of_uncovered(self, wanted: Array) -> None:
        """Warn of those of the `wanted` periods that the data have too little of."""
        uncovered = np.intersect1d(wanted, np.flatnonzero(~self._is_covered))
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
