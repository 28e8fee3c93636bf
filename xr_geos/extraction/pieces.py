"""Works through a long series a piece at a time, showing progress, and resuming where it stopped.

Each finished piece is kept in a hidden folder beside the output until the whole is written. The
cache would not do for that: it holds whole chunks, thousands of times the size of the answer.
"""

import hashlib
import os
import pickle
import shutil
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

import xarray as xr

from xr_geos.common.output import atomic_output, explained_write, refuse_existing
from xr_geos.errors import FileAccessError, GeosWarning
from xr_geos.series.reading import fingerprint

# Pieces start small, so that progress shows at once. They grow while they are quick, since a server
# is read fastest with many granules under way, and shrink when a kill would lose too much.
_FIRST_STEPS = 48
_QUICK_SECONDS, _SLOW_SECONDS = 1.5, 60.0
_FIRST_REPORT_SECONDS, _REPORT_SECONDS = 2.0, 30.0


class Pieces:
    """The work toward one output."""

    def __init__(self, folder: Path, job: str, quiet: bool) -> None:
        """`job` is any text that differs whenever the same files would give other pieces."""
        releases = [version(package) for package in ("xr-geos", "xarray", "pandas", "numpy")]
        self._folder, self._job, self._quiet = folder, f"{job} {releases}", quiet

    def along(
        self,
        unit: str,
        total: int,
        most: int,
        part: Callable[[slice], xr.Dataset],
        reduce: Callable[[xr.Dataset, slice], xr.Dataset],
    ) -> Iterator[xr.Dataset]:
        """``reduce(part(span), span)`` for consecutive spans of `total` items, `most` at a time.

        `part` gives the lazy data that a span is made from. If its files change, it is made anew.
        """
        kept = [path.name.split("-") for path in self._folder.glob("*-*-*.piece")]
        stops = {int(start): int(stop) for start, stop, _ in kept}
        progress, start, length = _Progress(total, unit, self._quiet), 0, min(_FIRST_STEPS, most)
        try:
            while start < total:
                stop = min(stops.get(start, start + length), total)
                source, began = part(slice(start, stop)), time.monotonic()
                path = (
                    self._folder
                    / f"{start}-{stop}-{_digest(self._job + fingerprint(source))}.piece"
                )
                finished = _load(path)
                is_new = finished is None
                if finished is None:
                    with warnings.catch_warnings(record=True) as raised:
                        warnings.simplefilter("always", GeosWarning)
                        piece = reduce(source, slice(start, stop)).load()
                    finished = piece, [each.message for each in raised]
                    if stop < total:
                        _save(path, finished)
                    took = time.monotonic() - began
                    growth = 2 if took < _QUICK_SECONDS else 0.5 if took > _SLOW_SECONDS else 1
                    length = min(max(int(length * growth), 1), most)
                for message in finished[1]:
                    progress.clear()
                    warnings.warn(message, stacklevel=1)
                progress.advance(stop - start, is_new)
                yield finished[0]
                start = stop
        finally:
            progress.clear()


@contextmanager
def resumable_output(
    output: Path, job: str, *, overwrite: bool, quiet: bool
) -> Iterator[tuple[Path, Pieces]]:
    """As `atomic_output`. If the block fails, its finished pieces are kept for the same `job`."""
    final = Path(os.path.realpath(os.path.expanduser(output)))
    folder = final.with_name(f".xr-geos-{_digest(final.name)}.unfinished")
    with explained_write(final):
        refuse_existing(final, overwrite)
        final.parent.mkdir(parents=True, exist_ok=True)
        folder.mkdir(0o700, exist_ok=True)
        # The pieces are pickles, and loading another's could run their code.
        if hasattr(os, "getuid") and folder.lstat().st_uid not in (
            os.getuid(),
            _owner_of_new(folder),
        ):
            raise FileAccessError(f"{folder} belongs to another user. Choose another output.")
    try:
        with atomic_output(final, overwrite=overwrite, scratch_folder=folder) as scratch:
            yield scratch, Pieces(folder, job, quiet)
    except BaseException:
        with suppress(OSError):
            folder.rmdir()
        if not quiet and any(folder.glob("*.piece")):
            print(f"What was read is kept in {folder}. The same command resumes.", file=sys.stderr)
        raise
    shutil.rmtree(folder, ignore_errors=True)


def _owner_of_new(folder: Path) -> int:
    """Some mounted disks give every file the same owner, whoever makes it."""
    with tempfile.TemporaryFile(dir=folder.parent) as file:
        return os.fstat(file.fileno()).st_uid


#: A piece, and the text and class of each warning that reading it raised.
_Finished = tuple[xr.Dataset, list[Warning | str]]


def _save(path: Path, finished: _Finished) -> None:
    for outdated in path.parent.glob(f"{path.name.partition('-')[0]}-*.piece"):
        outdated.unlink(missing_ok=True)
    stored = pickle.dumps(finished)
    with atomic_output(path, overwrite=True) as scratch:
        scratch.write_bytes(hashlib.sha256(stored).digest() + stored)


def _load(path: Path) -> _Finished | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    is_whole = hashlib.sha256(stored[32:]).digest() == stored[:32]
    finished: _Finished | None = pickle.loads(stored[32:]) if is_whole else None
    return finished


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


class _Progress:
    """One line that is kept up to date on a terminal. In a log, a line now and then."""

    def __init__(self, total: int, unit: str, quiet: bool) -> None:
        self._total, self._unit, self._quiet = total, unit, quiet
        self._done = self._read = self._shown = 0
        self._began = time.monotonic()
        self._next_report = self._began + _FIRST_REPORT_SECONDS

    def advance(self, count: int, is_new: bool) -> None:
        now, self._done = time.monotonic(), self._done + count
        if not is_new and not self._read:
            self._began = now  # What was kept says nothing of the pace.
        self._read += count * is_new
        if self._quiet or not self._read or self._done == self._total:
            return
        left = (now - self._began) / self._read * (self._total - self._done)
        text = (
            f"{100 * self._done // self._total}% read: {self._done:,} of {self._total:,} "
            f"{self._unit}, about {_duration(left)} left"
        )
        if sys.stderr.isatty():
            print(f"\r{text:<{self._shown}}", end="", file=sys.stderr, flush=True)
            self._shown = len(text)
        elif now >= self._next_report:
            print(text, file=sys.stderr, flush=True)
            self._next_report = now + _REPORT_SECONDS

    def clear(self) -> None:
        if self._shown:
            print(f"\r{'':<{self._shown}}\r", end="", file=sys.stderr, flush=True)
            self._shown = 0


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
