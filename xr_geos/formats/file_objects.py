"""A source on a file object that the user opened, and that stays theirs to close."""

import io
import os
from collections.abc import Sequence
from typing import Any

from xr_geos.errors import BadRequestError, FileAccessError, NetworkError
from xr_geos.formats import faults
from xr_geos.formats.blocks import BlockSource
from xr_geos.formats.locks import fork_safe_lock
from xr_geos.formats.sources import Buffer, ByteRange, LocalFile, read_exactly

# An object has one position, whichever sources stand on it, so its lock goes by its identity.
_LOCKS = [fork_safe_lock() for _ in range(31)]


class FileObject(BlockSource):
    def __init__(self, file: Any, name: str) -> None:
        super().__init__()
        self._file = file
        self.name = name
        try:
            if not isinstance(file.read(0), bytes):
                raise TypeError("it is open as text")
            with self._lock():
                file.seek(0, os.SEEK_END)
                self.size = file.tell()
        except (AttributeError, OSError, TypeError, ValueError) as error:
            raise BadRequestError(
                f"{name} cannot be read at random ({error}). Pass a file that is open with "
                'mode "rb", its bytes, or its path.'
            ) from error

    def read_ranges(self, ranges: Sequence[ByteRange]) -> Sequence[Buffer]:
        if getattr(self._file, "closed", False):
            raise FileAccessError(
                f"{self.name} was closed before its values were read. Call .load() on the dataset "
                "while the file object is open."
            )
        failure = None
        try:
            with self._lock():
                pieces = [read_exactly(self._file, offset, length) for offset, length in ranges]
        except Exception as error:  # Its own errors may quote a signed address, so none is chained.
            failure = f"{type(error).__name__} {getattr(error, 'status', '')}".strip()
        if failure:
            kind = NetworkError if "://" in self.name else FileAccessError
            raise kind(
                f"{self.name} could not be read: its file object raised {failure}. Open it again."
            )
        if any(len(piece) < length for piece, (_, length) in zip(pieces, ranges, strict=True)):
            raise faults.changed(self.name)
        return pieces

    def _lock(self) -> Any:
        return _LOCKS[id(self._file) % len(_LOCKS)]


def same_file_by_path(file: Any) -> LocalFile | None:
    """The local file that `file` is plainly open on. By its path it reads faster, and pickles."""
    if not isinstance(getattr(file, "raw", file), io.FileIO) or not isinstance(file.name, str):
        return None
    try:
        is_same = os.path.samestat(os.fstat(file.fileno()), os.stat(file.name))
    except (OSError, ValueError):
        return None
    return LocalFile(file.name) if is_same and file.seekable() else None
