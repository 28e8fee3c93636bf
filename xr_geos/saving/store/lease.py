"""Keeps a second writer out of a store, on any file system, without outliving a killed one.

A writer's lease is an empty file in the store, whose name has a token and the time. It is renewed
while the writer lives. Each writer makes its own before it looks for others, so of two that start
together at least one sees the other.
"""

import re
import secrets
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout

from xr_geos.errors import FileAccessError, GeosError, OutputExistsError
from xr_geos.time_major.store_files import StoreFiles

_RENEWAL_SECONDS = 30
#: Leaves room for a slow renewal, and for clocks that differ.
_LAPSE_SECONDS = 300
_NAME = re.compile(r"\.writer\.([0-9a-f]+)\.(\d+)")


class _LeaseFile(NamedTuple):
    name: str
    token: str
    written: int


@dataclass(frozen=True)
class Lease:
    """The right to write a store. It pickles, so that workers can check it too."""

    files: StoreFiles
    token: str

    def require_held(self) -> None:
        """Refuse to go on if another writer has taken over, or if the store is out of reach."""
        if not self._own_files():
            raise FileAccessError(
                f"This writer's lease is not in {self.files.address}, so it has stopped.",
                advice=[
                    "If it was paused for minutes, run it again.",
                    "A cluster's workers must all reach the store at that same address.",
                ],
            )

    def renew(self) -> None:
        filesystem, folder = self.files.filesystem()
        with self.files.explained("write"):
            filesystem.pipe_file(f"{folder}/.writer.{self.token}.{int(time.time())}", b"")
        # Two are kept, so that a listing during a renewal cannot miss both.
        _remove(self.files, self._own_files()[:-2])

    def release(self) -> None:
        # One that cannot be removed will lapse.
        with suppress(GeosError):
            _remove(self.files, self._own_files())

    def _own_files(self) -> list[_LeaseFile]:
        return [file for file in _lease_files(self.files) if file.token == self.token]


def is_left_by_a_writer(name: str) -> bool:
    """Whether a file is a lease, or half of one that was being written."""
    return bool(_NAME.fullmatch(name)) or name.endswith(".partial")


@contextmanager
def leased(files: StoreFiles) -> Iterator[Lease]:
    """Hold the store's lease, or raise if a living writer has it."""
    lease = Lease(files, secrets.token_hex(8))
    with ExitStack() as stack:
        with files.explained("write"):
            stack.callback(_sign_of_life(lease.token).unlink, missing_ok=True)
            stack.enter_context(FileLock(_sign_of_life(lease.token)))
            if not files.is_remote:
                Path(files.address).mkdir(parents=True, exist_ok=True)
        stack.callback(lease.release)
        lease.renew()
        _clear_other_writers(lease)

        is_done = threading.Event()
        renewer = threading.Thread(target=_keep_renewing, args=(lease, is_done), daemon=True)
        renewer.start()
        stack.callback(renewer.join)
        stack.callback(is_done.set)
        yield lease


def _keep_renewing(lease: Lease, is_done: threading.Event) -> None:
    while not is_done.wait(_RENEWAL_SECONDS):
        # A transient fault is made good next time, and the writer itself notices a lost lease.
        with suppress(GeosError):
            lease.require_held()
            lease.renew()


def _clear_other_writers(lease: Lease) -> None:
    """Remove what dead writers have left. Raise if there is a living one."""
    files = lease.files
    others = [file for file in _lease_files(files) if file.token != lease.token]
    latest = {file.token: file.written for file in others}
    for token, written in latest.items():
        if _may_be_alive(token, written):
            raise OutputExistsError(
                f"Another writer is building {files.address}.",
                advice=[
                    "Wait for it to finish. If it was killed on another machine, its lease lapses "
                    f"within {_LAPSE_SECONDS // 60} minutes."
                ],
            )
    if others and not files.is_remote:
        with files.explained("write"):
            for scratch in Path(files.address).rglob("*.partial"):
                scratch.unlink(missing_ok=True)
    _remove(files, others)


def _may_be_alive(token: str, written: int) -> bool:
    sign = _sign_of_life(token)
    if sign.exists():
        try:
            with FileLock(sign, timeout=0):
                pass
        except Timeout:
            return True
        except OSError:
            pass  # It is another user's, so only the time can tell.
        else:
            sign.unlink(missing_ok=True)
            return False
    return time.time() - written < _LAPSE_SECONDS


def _sign_of_life(token: str) -> Path:
    """Name the file that a writer keeps locked. The system frees it when the writer dies.

    So a writer on the same machine need not wait for the lease to lapse.
    """
    return Path(tempfile.gettempdir(), f"xr-geos-writer-{token}.lock")


def _lease_files(files: StoreFiles) -> list[_LeaseFile]:
    """List the leases of all writers, the oldest first."""
    matches = filter(None, map(_NAME.fullmatch, files.names()))
    found = [_LeaseFile(match[0], match[1], int(match[2])) for match in matches]
    return sorted(found, key=lambda file: file.written)


def _remove(files: StoreFiles, leases: list[_LeaseFile]) -> None:
    filesystem, folder = files.filesystem()
    for lease in leases:
        with files.explained("write"), suppress(FileNotFoundError):
            filesystem.rm_file(f"{folder}/{lease.name}")
