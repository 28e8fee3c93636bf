"""Reads an extract a piece at a time, so that memory stays bounded."""

import time
import warnings
from collections.abc import Iterator

import xarray as xr

from xr_geos.analysis.aggregate import Aggregation
from xr_geos.errors import GeosWarning, warn
from xr_geos.extraction.fingerprints import Fingerprints
from xr_geos.extraction.periods import Periods
from xr_geos.extraction.piece_files import Piece, Reading
from xr_geos.extraction.prefetching import Prefetcher
from xr_geos.extraction.progress import ReadingProgress
from xr_geos.extraction.resuming import KeptPieces
from xr_geos.extraction.rows import time_count_of
from xr_geos.extraction.samplers import Sampler
from xr_geos.extraction.zoned_periods import ZonedAggregation, ZonedPeriods

# Stretches start small, so that progress shows at once. They grow while they are quick, since a
# server is read fastest with many granules under way, and shrink if a kill would lose too much.
_FIRST_LENGTH = 48
_QUICK_SECONDS = 1.5
_SLOW_SECONDS = 60.0


class StretchReader:
    """Makes pieces of the steps or the rows, by reading one stretch for each."""

    def __init__(
        self,
        sampler: Sampler,
        fingerprints: Fingerprints | None,
        prefetcher: Prefetcher | None,
        progress: ReadingProgress,
    ) -> None:
        """`fingerprints` is None if no piece will be kept. `prefetcher` is for a service."""
        self.total = sampler.total
        self._sampler = sampler
        self._fingerprints = fingerprints
        self._prefetcher = prefetcher
        self._progress = progress
        self._length = min(_FIRST_LENGTH, sampler.longest_piece)
        self._warnings_given: set[str] = set()

    def read(self, start: int, limit: int) -> Piece:
        """Read a piece from `start`, as long as the pace allows but not beyond `limit`."""
        sampler = self._sampler
        stop = sampler.next_cut(min(start + self._length, limit, self.total))
        self._progress.start(done=start)
        if self._prefetcher:
            self._prefetcher.prepare(slice(start, stop))
        began = time.monotonic()
        # After the last stretch there is nothing to resume.
        fingerprint = self._fingerprint(start, stop) if stop < self.total else ""
        values, raised = self._read_with_warnings(slice(start, stop))
        self._length = _next_length(self._length, time.monotonic() - began, sampler.longest_piece)

        reading = Reading(start, stop, fingerprint, raised, sampler.empty_places(values))
        self.report(reading)
        return Piece(start, stop, values, [reading])

    def is_current(self, piece: Piece) -> bool:
        """Tell whether the data that an earlier run read for a piece are still the same."""
        for reading in piece.readings:
            if reading.stop > self.total:
                return False
            if reading.fingerprint != self._fingerprint(reading.start, reading.stop):
                return False
        return True

    def report(self, reading: Reading) -> None:
        """Give the warnings of a reading and count it as done, whichever run made it."""
        for warning in reading.warnings:
            if str(warning) not in self._warnings_given:
                self._warnings_given.add(str(warning))
                self._progress.clear()
                warn(warning.problem, warning.advice)
        self._sampler.note_empty_places(reading.empty_stations)
        self._progress.advance_to(reading.stop)

    def _fingerprint(self, start: int, stop: int) -> str:
        if self._fingerprints is None:
            return ""
        return self._fingerprints.of(self._sampler.source_of(slice(start, stop)))

    def _read_with_warnings(self, stretch: slice) -> tuple[xr.Dataset, list[GeosWarning]]:
        """Read a stretch and hold back our warnings, so that a job that resumes can give them."""
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", GeosWarning)
            values = self._sampler.read(stretch)
        ours = []
        for each in raised:
            if isinstance(each.message, GeosWarning):
                ours.append(each.message)
            else:
                self._progress.clear()
                warnings.warn(each.message, stacklevel=1)
        return values, ours


class PeriodReader:
    """Makes pieces of whole periods, by reading stretches until some periods are complete.

    The steps are dropped once they are aggregated. So a job resumes at the start of a period.
    """

    def __init__(self, stretches: StretchReader, periods: Periods | ZonedPeriods) -> None:
        self.total = periods.count
        self._stretches = stretches
        self._periods = periods
        self._aggregation: Aggregation | ZonedAggregation | None = None
        self._next_period = 0
        self._next_step = 0
        #: Those that have a part in the unfinished period.
        self._readings: list[Reading] = []

    def read(self, start: int, limit: int) -> Piece:
        """Make a piece from the period `start`, and end it at `limit` or before if that can be."""
        periods = self._periods
        if self._aggregation is None or start != self._next_period:
            self._next_step = periods.first_step(start)
            self._readings = []
            self._aggregation = periods.aggregation(start, self.total)

        step_limit = periods.steps_of(start, min(limit, self.total)).stop
        values = None
        while values is None:
            if step_limit <= self._next_step:
                step_limit = self._stretches.total
            stretch = self._stretches.read(self._next_step, step_limit)
            self._next_step = stretch.stop
            self._readings += stretch.readings
            values = self._aggregation.add(stretch.values)

        stop = start + time_count_of(values)
        piece = Piece(
            start, stop, values, self._readings, periods.describe(start, stop, self._next_step)
        )
        self._next_period = stop
        first_unfinished = periods.steps_of(stop, self.total).start
        self._readings = [each for each in self._readings if each.stop > first_unfinished]
        return piece

    def is_current(self, piece: Piece) -> bool:
        """Tell whether a piece that an earlier run made has the same periods and data still."""
        if piece.stop > self.total:
            return False
        calendar = self._periods.describe(piece.start, piece.stop, piece.readings[-1].stop)
        return calendar == piece.calendar and self._stretches.is_current(piece)

    def report(self, reading: Reading) -> None:
        self._stretches.report(reading)


def read_pieces(
    reader: StretchReader | PeriodReader, kept: KeptPieces | None
) -> Iterator[xr.Dataset]:
    """Yield the pieces in order. Those in `kept` are not read again, and new ones are put there."""
    start = 0
    while start < reader.total:
        piece = kept.find(start) if kept else None
        if piece and reader.is_current(piece):
            for reading in piece.readings:
                reader.report(reading)
        elif kept:
            # A later piece is of use only if this run cuts the table where that one starts.
            piece = reader.read(start, limit=kept.next_start(start, default=reader.total))
            if piece.stop < reader.total:
                kept.keep(piece)
        else:
            piece = reader.read(start, limit=reader.total)
        yield piece.values
        start = piece.stop


def _next_length(length: int, seconds_taken: float, longest: int) -> int:
    if seconds_taken < _QUICK_SECONDS:
        return min(2 * length, longest)
    if seconds_taken > _SLOW_SECONDS:
        return max(length // 2, 1)
    return length
