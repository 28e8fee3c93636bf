"""Shows how much of an extract has been read, and the time that is left."""

import sys
from typing import Any

from tqdm import tqdm

#: A job that is done sooner than this shows no progress.
_FIRST_REPORT_SECONDS = 2.0
#: The least time between two reports, where they go to a log and not to a terminal.
_LOG_REPORT_SECONDS = 30.0


class ReadingProgress:
    """A progress bar that starts at the first piece to be read.

    The pieces that an earlier run kept take no time, and would spoil the estimate of the time left.
    """

    def __init__(self, total: int, unit: str, quiet: bool) -> None:
        self._total = total
        self._unit = unit
        self._quiet = quiet
        self._bar: tqdm[Any] | None = None
        self._is_showing = False

    def start(self, done: int) -> None:
        """Start the clock, unless it is running."""
        if self._bar is not None or self._quiet:
            return
        is_terminal = sys.stderr.isatty()
        self._bar = tqdm(
            total=self._total,
            initial=done,
            unit=self._unit,
            bar_format="{l_bar}{bar}| {n:,} of {total:,} {unit} read, {remaining} left",
            delay=_FIRST_REPORT_SECONDS,
            mininterval=0 if is_terminal else _LOG_REPORT_SECONDS,
            miniters=1,
            smoothing=0,  # Pieces differ in length, so the mean pace is the best guide.
            leave=not is_terminal,  # A log's line cannot be rubbed out, and must be ended.
        )

    def advance_to(self, done: int) -> None:
        if self._bar is not None and self._bar.update(max(done - self._bar.n, 0)):
            self._is_showing = True

    def clear(self) -> None:
        """Free the line for a warning. The bar comes back with the next piece."""
        if self._bar is not None and self._is_showing:
            self._bar.clear()
            self._is_showing = False

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
