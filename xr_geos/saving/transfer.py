"""Copies one file so that it can resume, and so that its final name never holds part of it."""

import contextlib
import filecmp
import hashlib
import os
import shutil
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from xr_geos.common.output import atomic_output, explained_write
from xr_geos.common.threads import pauser
from xr_geos.errors import BadFileError, GranuleMismatchError
from xr_geos.formats import open_raw
from xr_geos.formats.raw import RawFile
from xr_geos.sources.access import Access
from xr_geos.sources.bad_files import HEAD_BYTES
from xr_geos.sources.files import LocalFile
from xr_geos.sources.remote import checked_content, transport_for
from xr_geos.sources.web.transport import Reply, TransientFault, asking_again, with_retries

T = TypeVar("T")

#: The pauses between tries at a file that another process has open.
_BUSY_PAUSES_SECONDS = (0.01, 0.05, 0.2, 0.5, 1.0)
_TAKEN = "another process has taken the part that was fetched"


@dataclass(frozen=True)
class Original:
    """A file to be copied, as it was when last asked about."""

    url: str
    size: int | None
    #: Whatever changes when the file does, such as its ETag.
    version: str | None
    #: Its first bytes.
    head: bytes
    access: Access


def ask_about(url: str, access: Access) -> Original:
    """Fetch a file's size, version and first bytes. Raise if it is missing or a web page."""
    transport = transport_for(url, access)

    def attempt() -> Original:
        with transport.request(0, HEAD_BYTES) as reply:
            blocks = checked_content(url, reply)
            # A server that ignores ranges is sending the whole file, so stop after one block.
            head = b"".join(blocks) if reply.is_ranged else next(blocks)
            return Original(url, reply.size, reply.version, head[:HEAD_BYTES], access)

    return with_retries(url, attempt)


def is_copy_of(path: Path, original: Original) -> bool:
    """Whether the file at `path` has the original's first bytes, and its size if that is known."""
    with path.open("rb") as file:
        starts_alike = file.read(len(original.head)) == original.head
    return starts_alike and original.size in (None, path.stat().st_size)


def transfer(
    original: Original,
    target: Path,
    check: Callable[[RawFile], object],
    on_bytes: Callable[[int], object],
) -> None:
    """Copy `original` to `target`, and tell `on_bytes` of each count of bytes that arrives.

    `check` sees the whole copy before it gets its name, and raises if it is the wrong one.
    """
    copier = _Copier(original, target, on_bytes)
    with explained_write(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            # Each round that makes progress starts a new count of retries.
            is_complete = False
            while not is_complete:
                is_complete = asking_again(lambda: with_retries(original.url, copier.fetch_more))
            copier.finish(check)
        except BaseException:
            if not copier.can_resume:
                copier.discard()
            raise


def remove_stale_parts(folder: Path, saved: list[Path]) -> None:
    """Delete the scratch files that attempts at other versions of the `saved` files have left."""
    name_digests = {_digest(path.name) for path in saved}
    for scratch in folder.glob(".*-*.part"):
        name_digest, _, _ = scratch.name.removeprefix(".").partition("-")
        if name_digest in name_digests:
            with contextlib.suppress(OSError):
                scratch.unlink()


class _Copier:
    """Fills a hidden scratch file from the original, and then gives it the target's name.

    The scratch file is named for the original's version, and each byte is written at its own
    offset. So two versions never mix, and two processes that share the file write the same thing.
    """

    def __init__(self, original: Original, target: Path, on_bytes: Callable[[int], object]) -> None:
        self._url = original.url
        self._target = target
        self._on_bytes = on_bytes
        self._transport = transport_for(original.url, original.access)
        self._reported_bytes = 0
        self._last_reply_was_unbroken = False
        self._expect(original.size, original.version)

    def _expect(self, size: int | None, version: str | None) -> None:
        """Choose the scratch file for the original of that size and version."""
        self._size = size
        self._version = version
        # Without both, nothing would show that bytes fetched earlier are of the same file.
        self.can_resume = size is not None and version is not None
        tag = _digest(f"{size} {version}") if self.can_resume else uuid.uuid4().hex[:16]
        # Nothing in the name looks like a granule, to us or to a user's glob.
        self.scratch = self._target.with_name(f".{_digest(self._target.name)}-{tag}.part")

    def fetch_more(self) -> bool:
        """Make one request for what is still needed, and return whether the copy is complete.

        Raise `TransientFault` if the request has brought nothing that can be kept.
        """
        # After a broken reply, only a version can show that the rest is of the same file. But a
        # server that caps its ranges ends each reply early on purpose, and must be followed anyway.
        continues = self.can_resume or self._last_reply_was_unbroken
        self._last_reply_was_unbroken = False
        start = self._scratch_length() if continues else 0
        if self._size is not None and start >= self._size:
            return True

        with self._transport.request(start, None) as reply:
            if (reply.size, reply.version) != (self._size, self._version):
                # The original has been replaced, so what has been fetched is of no use.
                self.discard()
                self._expect(reply.size, reply.version)
                if start and reply.is_ranged:
                    raise TransientFault("the file keeps changing on the server")
            try:
                end = self._write(reply, start if reply.is_ranged else 0)
            except TransientFault:
                has_progressed = reply.is_ranged and self._scratch_length() > start
                if self.can_resume and has_progressed:
                    return False
                raise

        is_complete = self._size is None or end == self._size
        if not is_complete and end == start:
            raise TransientFault("the server sent less than the whole file")
        self._last_reply_was_unbroken = True
        return is_complete

    def finish(self, check: Callable[[RawFile], object]) -> None:
        """Check the complete copy and give it its name. A bad copy is deleted."""
        try:
            copy = LocalFile(self.scratch, name=self._url)
            if self._size is not None and copy.size != self._size:
                raise BadFileError(
                    f"{self._url} came out longer than it is.", advice=["Download it again."]
                )
            check(open_raw(copy))
            self._report(copy.size)
            self._give_name()
        except (BadFileError, GranuleMismatchError):
            self.discard()
            raise
        except FileNotFoundError:
            if not self._target.exists():  # Otherwise another process has finished it.
                raise

    def discard(self) -> None:
        """Delete the scratch file, unless another process has it open and Windows forbids that."""
        with contextlib.suppress(FileNotFoundError, PermissionError):
            self.scratch.unlink()

    def _give_name(self) -> None:
        """Rename the scratch file. Windows refuses while it or the target is open elsewhere."""
        try:
            _patiently(lambda: os.replace(self.scratch, self._target))
        except PermissionError:
            if not self._is_finished_by_another():
                # The other download is still writing what is already there, and may be slow.
                with atomic_output(self._target, overwrite=True) as own_scratch:
                    shutil.copyfile(self.scratch, own_scratch)
            self.discard()

    def _is_finished_by_another(self) -> bool:
        return self._target.exists() and filecmp.cmp(self.scratch, self._target, shallow=False)

    def _write(self, reply: Reply, position: int) -> int:
        """Write the reply's body into the scratch file from `position`, and return its end."""
        if position == 0:
            # Only the start of a file can show that it is a web page and no data.
            blocks = checked_content(self._url, reply)
            _patiently(self.scratch.touch)
        else:
            blocks = reply.content
            if self._scratch_length() < position:
                raise TransientFault(_TAKEN)
        try:
            file = _patiently(lambda: self.scratch.open("r+b"))
        except FileNotFoundError:
            raise TransientFault(_TAKEN) from None
        with file:
            file.seek(position)
            for block in blocks:
                position += file.write(block)
                file.flush()  # So that a killed download can resume from here.
                self._report(position)
            os.fsync(file.fileno())
        return position

    def _scratch_length(self) -> int:
        try:
            return _patiently(self.scratch.stat).st_size
        except FileNotFoundError:
            return 0

    def _report(self, position: int) -> None:
        """Report the bytes gained since the last report: a negative count after a restart."""
        self._on_bytes(position - self._reported_bytes)
        self._reported_bytes = position


def _patiently(action: Callable[[], T]) -> T:
    """Run `action` on a shared file. On Windows, one that is busy gives a PermissionError."""
    pause = pauser()
    for seconds in _BUSY_PAUSES_SECONDS:
        with contextlib.suppress(PermissionError):
            return action()
        pause(seconds)
    return action()


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
