"""The periods of an extract with `every`, and the aggregation of any run of them."""

import numpy as np
import xarray as xr

from xr_geos.analysis.aggregate import Aggregation
from xr_geos.analysis.times import intervals
from xr_geos.common.arrays import Array, Times
from xr_geos.common.intervals import to_local
from xr_geos.common.words import listing
from xr_geos.errors import Advice, Option, warn
from xr_geos.extraction.fingerprints import digest
from xr_geos.extraction.local_dates import step_limits
from xr_geos.extraction.request import ExtractRequest, HowWithExceptions
from xr_geos.extraction.zones import Zone


class Periods:
    """The periods of one zone, numbered from 0, and which of the dataset's steps lie in each."""

    def __init__(self, ds: xr.Dataset, zone: Zone, request: ExtractRequest) -> None:
        """The times of `ds` must ascend. No values are read."""
        assert zone.calendar is not None
        self.zone = zone
        self._calendar = zone.calendar
        within_dates = zone.dates.steps_in(ds, with_straddling=True)
        #: Those that count in this zone. The dataset may have more, for the sake of other zones.
        self.own_steps = slice(int(within_dates[0]), int(within_dates[-1]) + 1)
        ds = ds.isel(time=self.own_steps)

        how = request.how
        if isinstance(how, HowWithExceptions):
            how = {str(name): how.usual for name in ds.data_vars} | dict(how.exceptions)
        min_coverage = 1.0 if request.min_coverage is None else request.min_coverage
        self._whole = Aggregation(ds, zone.calendar, how, min_coverage, zone.span)
        #: The boundaries, in UTC.
        self.edges: Times = self._whole.edges
        self._is_covered = self._whole.is_covered
        self.count = len(self.edges) - 1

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
        stop_step = np.searchsorted(self._begins, stop)
        offset = self.own_steps.start
        return slice(offset + int(first_step), offset + int(stop_step))

    def steps_of(self, start: int, stop: int) -> slice:
        """Return the steps that have a part in the periods from `start` up to `stop`."""
        return self.steps_between(self.edges[start], self.edges[stop] + self.zone.dates.reach)

    def first_step(self, period: int) -> int:
        """Return the step to begin a period at. One beyond the data begins at the last step."""
        return min(self.steps_of(period, self.count).start, self.own_steps.stop - 1)

    def aggregation(self, start: int, stop: int) -> Aggregation:
        """Begin to aggregate the periods from `start` up to `stop`, at `first_step(start)`."""
        return self._whole.part(range(start, stop), self.first_step(start) - self.own_steps.start)

    def describe(self, start: int, stop: int, steps_read: int) -> str:
        """Digest some periods and their steps, which were complete after `steps_read` steps."""
        # The next step is what showed them complete. A file that fills a gap would change it.
        offset = self.own_steps.start
        steps = slice(self.steps_of(start, stop).start - offset, max(steps_read + 1 - offset, 0))
        arrays = (self.edges[start : stop + 1], self._is_covered[start:stop], self._begins[steps])
        return digest(array.tobytes().hex() for array in arrays)

    def warn_of_uncovered(self, wanted: Array) -> None:
        """Warn of those of the `wanted` periods that the data have too little of."""
        uncovered = np.intersect1d(wanted, np.flatnonzero(~self._is_covered))
        if not uncovered.size:
            return
        local_starts = to_local(self.edges[uncovered], self._calendar.zone)
        starts = np.datetime_as_string(local_starts, "m" if self._calendar.hours else "D").tolist()
        periods = "period" if len(starts) == 1 else "periods"
        in_zone = f" in {self._calendar.zone}" if self._calendar.zone else ""
        warn(
            f"The data do not cover the {periods} from {listing(starts, most=3)}{in_zone}, so "
            "those rows are empty.",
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
