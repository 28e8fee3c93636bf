"""Keeps an extract's finished pieces, so that a job that is stopped can go on from there.

They are kept in a hidden folder beside the output until the whole is written. The cache would not
do for that: it holds whole chunks, thousands of times the size of the answer.
"""

import hashlib
import os
import pickle
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import xarray as xr

from xr_geos.common.output import atomic_output, explained_write, refuse_existing
from xr_geos.errors import FileAccessError
from xr_geos.series.reading import fingerprint

#: A piece that was pickled with other releases of these may not load, or may hold other values.
_PACKAGES = ("xr-geos", "xarray", "pandas", "numpy")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@dataclass(frozen=True)
class FinishedPiece:
    """The values of a piece, and the warnings that reading it gave."""

    values: xr.Dataset
    warnings: list[Warning | str]

    def save(self, path: Path) -> None:
        """Write the piece behind a checksum, in place of any other that starts at the same step."""
        start = path.name.partition("-")[0]
        for outdated in path.parent.glob(f"{start}-*.piece"):
            outdated.unlink(missing_ok=True)
        pickled = pickle.dumps((self.values, self.warnings))
        with atomic_output(path, overwrite=True) as scratch:
            scratch.write_bytes(hashlib.sha256(pickled).digest() + pickled)

    @classmethod
    def load(cls, path: Path) -> "FinishedPiece | None":
        """Return the piece at `path`, or None if it is absent or damaged."""
        try:
            stored = path.read_bytes()
        except OSError:
            return None
        checksum = stored[:_CHECKSUM_BYTES]
        pickled = stored[_CHECKSUM_BYTES:]
        if hashlib.sha256(pickled).digest() != checksum:
            return None
        values, warnings = pickle.loads(pickled)
        return cls(values, warnings)


class KeptPieces:
    """The folder of one output's pieces. Each is a file called START-STOP-DIGEST.piece."""

    def __init__(self, folder: Path, job: str) -> None:
        """`job` is any text that differs whenever the same files would give other pieces."""
        releases = [version(package) for package in _PACKAGES]
        self._folder = folder
        self._job = f"{job} {releases}"
        #: Where each piece of an earlier run stops, by where it starts.
        self.stops: dict[int, int] = {}
        for path in folder.glob("*-*-*.piece"):
            start, stop, _ = path.name.split("-")
            self.stops[int(start)] = int(stop)

    def path_of(self, stretch: slice, source: xr.Dataset) -> Path:
        """Name a piece's file. Another job, or a change in the files of `source`, gives another."""
        digest = _digest(self._job + fingerprint(source))
        return self._folder / f"{stretch.start}-{stretch.stop}-{digest}.piece"


@contextmanager
def resumable_output(
    output: Path, job: str, *, overwrite: bool, quiet: bool
) -> Iterator[tuple[Path, KeptPieces]]:
    """Yield a scratch path to write the output at, and the place to keep its pieces.

    If the block succeeds, the scratch file becomes `output` and the pieces are removed. If it
    fails, they stay for the same `job` to find.
    """
    final = Path(os.path.realpath(os.path.expanduser(output)))
    folder = final.with_name(f".xr-geos-{_digest(final.name)}.unfinished")
    with explained_write(final):
        refuse_existing(final, overwrite)
        final.parent.mkdir(parents=True, exist_ok=True)
        folder.mkdir(0o700, exist_ok=True)
        # The pieces are pickles, and loading another user's could run their code.
        if not _is_our_own(folder):
            raise FileAccessError(
                f"{folder} belongs to another user.", advice=["Choose another output."]
            )
    try:
        with atomic_output(final, overwrite=overwrite, scratch_folder=folder) as scratch:
            yield scratch, KeptPieces(folder, job)
    except BaseException:
        # This removes the folder only if it is empty.
        with suppress(OSError):
            folder.rmdir()
        if not quiet and any(folder.glob("*.piece")):
            print(f"What was read is kept in {folder}. The same command resumes.", file=sys.stderr)
        raise
    shutil.rmtree(folder, ignore_errors=True)


def _is_our_own(folder: Path) -> bool:
    if not hasattr(os, "getuid"):  # Windows.
        return True
    owner = folder.lstat().st_uid
    if owner == os.getuid():
        return True
    # Some mounted disks give every file the same owner, whoever makes it.
    with tempfile.TemporaryFile(dir=folder.parent) as file:
        return owner == os.fstat(file.fileno()).st_uid


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]
