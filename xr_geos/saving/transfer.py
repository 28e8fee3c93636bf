"""Copies one file so that it can resume, and so that its final name never holds part of it."""

import contextlib
import hashlib
import os
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from xr_geos.common.output import explained_write
from xr_geos.errors import BadFileError, GranuleMismatchError
from xr_geos.formats import open_raw
from xr_geos.formats.raw import RawFile
from xr_geos.sources.access import Access
from xr_geos.sources.bad_files import HEAD_BYTES
from xr_geos.sources.files import LocalFile
from xr_geos.sources.remote import checked_pieces, transport_for
from xr_geos.sources.web.transport import PassingFault, Reply, asking_again, with_retries


@dataclass(frozen=True)
class Original:
    """A file to be copied, as it was when last asked about."""

    url: str
    size: int | None
    version: str | None
    head: bytes
    access: Access


def ask_about(url: str, access: Access) -> Original:
    """Raises if the file is missing, or is a web page."""
    transport = transport_for(url, access)

    def attempt() -> Original:
        with transport.request(0, HEAD_BYTES) as reply:
            pieces = checked_pieces(url, reply)
            head = b"".join(pieces) if reply.is_ranged else next(pieces)
            return Original(url, reply.size, reply.version, head[:HEAD_BYTES], access)

    return with_retries(url, attempt)


def is_copy_of(path: Path, original: Original) -> bool:
    with path.open("rb") as file:
        is_alike = file.read(len(original.head)) == original.head
    return is_alike and original.size in (None, path.stat().st_size)


def transfer(
    original: Original,
    target: Path,
    check: Callable[[RawFile], object],
    on_bytes: Callable[[int], object],
) -> None:
    """`check` sees the whole copy before it gets its name, and raises if it is the wrong one."""
    copier = _Copier(original, target, on_bytes)
    with explained_write(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            while not asking_again(lambda: with_retries(original.url, copier.advance)):
                pass
            copier.finish(check)
        except BaseException:
            if not copier.can_resume:
                copier.part.unlink(missing_ok=True)
            raise


def remove_stale_parts(folder: Path, saved: list[Path]) -> None:
    """Parts of other versions of files that are whole now. The folder is listed once for all."""
    labels = {_digest(path.name) for path in saved}
    for part in folder.glob(".*-*.part"):
        if part.name[1:].partition("-")[0] in labels:
            with contextlib.suppress(OSError):
                part.unlink()


class _Copier:
    """The scratch file is named for the version, and each byte is written at its own offset. So
    bytes of two versions never mix, and two processes that share it write the same thing."""

    def __init__(self, original: Original, target: Path, on_bytes: Callable[[int], object]) -> None:
        self._url, self._target, self._on_bytes = original.url, target, on_bytes
        self._transport = transport_for(original.url, original.access)
        self._reported, self._ended_cleanly = 0, False
        self._expect(original.size, original.version)

    def advance(self) -> bool:
        """Fetch what is still needed. False means that more is; progress renews the retries."""
        goes_on, self._ended_cleanly = self.can_resume or self._ended_cleanly, False
        start = self._length() if goes_on else 0
        if self._size is not None and start >= self._size:
            return True
        with self._transport.request(start, None) as reply:
            if (reply.size, reply.version) != (self._size, self._version):
                self.part.unlink(missing_ok=True)
                self._expect(reply.size, reply.version)
                if start and reply.is_ranged:
                    raise PassingFault("the file keeps changing on the server")
            try:
                end = self._write(reply, start if reply.is_ranged else 0)
            except PassingFault:
                if self.can_resume and reply.is_ranged and self._length() > start:
                    return False
                raise
        if self._size not in (None, end) and end == start:
            raise PassingFault("the server sent less than the whole file")
        # Some servers cap the length of a range.
        self._ended_cleanly = True
        return self._size in (None, end)

    def finish(self, check: Callable[[RawFile], object]) -> None:
        try:
            copy = LocalFile(self.part, name=self._url)
            if self._size not in (None, copy.size):
                raise BadFileError(f"{self._url} came out longer than it is. Download it again.")
            check(open_raw(copy))
            self._report(copy.size)
            os.replace(self.part, self._target)
        except (BadFileError, GranuleMismatchError):
            self.part.unlink(missing_ok=True)
            raise
        except FileNotFoundError:
            if not self._target.exists():  # Otherwise another process has finished it.
                raise

    def _expect(self, size: int | None, version: str | None) -> None:
        self._size, self._version = size, version
        self.can_resume = size is not None and version is not None
        tag = _digest(f"{size} {version}") if self.can_resume else uuid.uuid4().hex[:16]
        # Nothing in the name looks like a granule, to us or to a user's glob.
        self.part = self._target.with_name(f".{_digest(self._target.name)}-{tag}.part")

    def _write(self, reply: Reply, position: int) -> int:
        pieces = reply.pieces if position else checked_pieces(self._url, reply)
        if not position:
            self.part.touch()
        elif self._length() < position:
            raise PassingFault("another process has taken the part that was fetched")
        with self.part.open("r+b") as file:
            file.seek(position)
            for piece in pieces:
                position += file.write(piece)
                file.flush()
                self._report(position)
            os.fsync(file.fileno())
        return position

    def _length(self) -> int:
        try:
            return self.part.stat().st_size
        except FileNotFoundError:
            return 0

    def _report(self, position: int) -> None:
        self._on_bytes(position - self._reported)
        self._reported = position


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
