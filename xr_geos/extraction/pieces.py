"""Reads an extract a piece at a time, so that memory stays bounded, and shows the progress."""

import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import xarray as xr
from tqdm import tqdm

from xr_geos.errors import GeosWarning, warn
from xr_geos.extraction.resuming import FinishedPiece, KeptPieces
from xr_geos.extraction.samplers import Sampler

# Pieces start small, so that progress shows at once. They grow while they are quick, since a server
# is read fastest with many granules under way, and shrink when a kill would lose too much.
_FIRST_LENGTH = 48
_QUICK_SECONDS = 1.5
_SLOW_SECONDS = 60.0
#: A job that is done sooner than this shows no progress.
_FIRST_REPORT_SECONDS = 2.0
#: The least time between two reports, where they go to a log and not to a terminal.
_LOG_REPORT_SECONDS = 30.0


class ReadingProgress:
    """A progress bar that starts at the first piece to be read.

    The pieces that an earlier run kept take no time, and would spoil the estimate of the time left.
    """

    def __init__(self, sampler: Sampler, quiet: bool) -> None:
        self._sampler = sampler
        self._quiet = quiet
        self._bar: tqdm[Any] | None = None
        self._is_showing = False

    def start(self, done: int) -> None:
        """Start the clock, unless it is running."""
        if self._bar is not None or self._quiet:
            return
        is_terminal = sys.stderr.isatty()
        self._bar = tqdm(
            total=self._sampler.total,
            initial=done,
            unit=self._sampler.unit,
            bar_format="{l_bar}{bar}| {n:,} of {total:,} {unit} read, {remaining} left",
            delay=_FIRST_REPORT_SECONDS,
            mininterval=0 if is_terminal else _LOG_REPORT_SECONDS,
            miniters=1,
            smoothing=0,  # Pieces differ in length, so the mean pace is the best guide.
            leave=not is_terminal,  # A log's line cannot be rubbed out, and must be ended.
        )

    def advance(self, count: int) -> None:
        if self._bar is not None and self._bar.update(count):
            self._is_showing = True

    def clear(self) -> None:
        """Free the line for a warning. The bar comes back with the next piece."""
        if self._bar is not None and self._is_showing:
            self._bar.clear()
            self._is_showing = False

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def read_pieces(
    sampler: Sampler, kept: KeptPieces | None, progress: ReadingProgress
) -> Iterator[xr.Dataset]:
    """Yield the pieces in order. Those in `kept` are not read again, and new ones are put there."""
    start = 0
    length = min(_FIRST_LENGTH, sampler.longest_piece)
    while start < sampler.total:
        stop = start + length
        if kept:
            # A kept piece is of use only if this run cuts the period in the same place.
            stop = kept.stops.get(start, stop)
        stretch = slice(start, min(stop, sampler.total))

        began = time.monotonic()
        path = kept.path_of(stretch, sampler.source_of(stretch)) if kept else None
        piece = FinishedPiece.load(path) if path else None
        if piece is None:
            progress.start(done=start)
            piece = _read_piece(sampler, stretch)
            # After the last piece there is nothing to resume.
            if path and stretch.stop < sampler.total:
                piece.save(path)
            length = _next_length(length, time.monotonic() - began, sampler.longest_piece)

        for warning in piece.warnings:
            progress.clear()
            _warn_again(warning)
        progress.advance(stretch.stop - start)
        sampler.note(piece.values)
        yield piece.values
        start = stretch.stop
    progress.close()


def _read_piece(sampler: Sampler, stretch: slice) -> FinishedPiece:
    """Read a piece and hold back its warnings, so that a job that resumes can give them too."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", GeosWarning)
        values = sampler.read(stretch)
    return FinishedPiece(values, [each.message for each in raised])


def _warn_again(warning: Warning | str) -> None:
    if isinstance(warning, GeosWarning):
        warn(warning.problem, warning.advice)
    else:
        # Another library's warning keeps its own class, so that the user's filters apply to it.
        warnings.warn(warning, stacklevel=1)


def _next_length(length: int, seconds_taken: float, longest: int) -> int:
    if seconds_taken < _QUICK_SECONDS:
        return min(2 * length, longest)
    if seconds_taken > _SLOW_SECONDS:
        return max(length // 2, 1)
    return length
