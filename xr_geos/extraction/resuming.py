"""Keeps an extract's finished pieces, so that a job that is stopped can go on from there.

They are kept in a hidden folder beside the output until the whole is written. The cache would not
do for that: it holds whole chunks, thousands of times the size of the answer.
"""

import os
import platform
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

import filelock

from xr_geos.common.output import atomic_output, explained_write, refuse_existing
from xr_geos.errors import FileAccessError, OutputExistsError
from xr_geos.extraction.fingerprints import digest
from xr_geos.extraction.piece_files import Piece, load_piece, save_piece

#: Other releases of these may give other values.
_PACKAGES = ("xr-geos", "xarray", "pandas", "numpy")


class KeptPieces:
    """The pieces of one job. Each is a file called JOB-START.piece in the output's folder."""

    def __init__(self, folder: Path, job: str) -> None:
        """`job` is any text that differs whenever the same data would give other pieces."""
        self._folder = folder
        self._job = digest([job, *map(version, _PACKAGES)])
        self._earlier_starts = self.starts()
        self._has_kept = False

    def starts(self) -> set[int]:
        """Return where each of the job's pieces starts."""
        paths = self._folder.glob(f"{self._job}-*.piece")
        texts = [path.stem.partition("-")[2] for path in paths]
        return {int(text) for text in texts if text.isdecimal()}

    def find(self, start: int) -> Piece | None:
        """Return the piece from `start` that an earlier run kept. Its data may have changed."""
        return load_piece(self._path(start))

    def next_start(self, start: int, default: int) -> int:
        """Return where an earlier run's first piece after `start` begins."""
        return min((each for each in self._earlier_starts if each > start), default=default)

    def keep(self, piece: Piece) -> None:
        if not self._has_kept:
            # Not sooner, so that a mistyped command does not cost an earlier job its work.
            self._remove_other_jobs()
            self._has_kept = True
        save_piece(piece, self._path(piece.start))

    def _path(self, start: int) -> Path:
        return self._folder / f"{self._job}-{start}.piece"

    def _remove_other_jobs(self) -> None:
        for path in self._folder.glob("*.piece"):
            if not path.name.startswith(self._job):
                path.unlink(missing_ok=True)


@contextmanager
def resumable_output(
    output: Path, job: str, *, overwrite: bool, quiet: bool
) -> Iterator[tuple[Path, KeptPieces]]:
    """Yield a scratch path to write the output at, and the place to keep its pieces.

    If the block succeeds, the scratch file becomes `output` and the pieces are removed. If it
    fails, they stay for the same `job` to find.
    """
    final = Path(os.path.realpath(os.path.expanduser(output)))
    folder = final.with_name(f".xr-geos-{digest([final.name])}.unfinished")
    with explained_write(final):
        refuse_existing(final, overwrite)
        _make_own_folder(folder)
        with _sole_use_of(folder, final):
            # A run that was killed has left its scratch files.
            _remove_files(folder, ".*.partial")
            kept = KeptPieces(folder, job)
            try:
                with atomic_output(final, overwrite=overwrite, scratch_folder=folder) as scratch:
                    yield scratch, kept
            except BaseException:
                if not quiet and kept.starts():
                    print(
                        f"What was read is kept in {folder}. The same command resumes.",
                        file=sys.stderr,
                    )
                raise
            _remove_files(folder, "*.piece")


@contextmanager
def _sole_use_of(folder: Path, output: Path) -> Iterator[None]:
    """Keep other runs out of the folder, and remove it afterwards unless it holds pieces.

    The system frees the lock of a run that is killed.
    """
    lock = filelock.FileLock(folder / "lock")
    owner_file = folder / "owner"
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise _in_use_error(output, owner_file) from None
    except NotImplementedError:
        # Some clusters' disks have no locks, and an extract must work there all the same.
        pass
    try:
        owner_file.write_text(f"process {os.getpid()} on {platform.node()}", "utf-8")
        yield
    finally:
        if not any(folder.glob("*.piece")):
            shutil.rmtree(folder, ignore_errors=True)
        lock.release()
        # Windows and NFS cannot remove a folder while a file in it is open.
        with suppress(OSError):
            folder.rmdir()


def _in_use_error(output: Path, owner_file: Path) -> OutputExistsError:
    other_run = "Another run of extract"
    with suppress(OSError, ValueError):
        if owner := owner_file.read_text("utf-8"):
            other_run += f" ({owner})"
    return OutputExistsError(
        f"{other_run} is writing {output}.",
        advice=["Wait for it or stop it, or choose another output."],
    )


def _remove_files(folder: Path, pattern: str) -> None:
    for path in folder.glob(pattern):
        with suppress(OSError):
            path.unlink()


def _make_own_folder(folder: Path) -> None:
    """Make the folder, and refuse another user's, whose pieces could hold any numbers."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    folder.mkdir(0o700, exist_ok=True)
    if not _is_our_own(folder):
        raise FileAccessError(
            f"{folder} belongs to another user, whose extract has the same output.",
            advice=["Choose another output."],
        )


def _is_our_own(folder: Path) -> bool:
    if not hasattr(os, "getuid"):  # Windows.
        return True
    owner = folder.lstat().st_uid
    if owner == os.getuid():
        return True
    # Some mounted disks give every file the same owner, whoever makes it.
    with tempfile.TemporaryFile(dir=folder.parent) as file:
        return owner == os.fstat(file.fileno()).st_uid
