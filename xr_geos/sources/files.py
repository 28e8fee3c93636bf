"""The bytes of one file, wherever they are. No source keeps a handle open between reads."""

import errno
import io
import os
import stat
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, BinaryIO, TypeVar

from xr_geos.errors import BadFileError, FileAccessError, GeosError, MissingGranuleError
from xr_geos.sources.bad_files import changed

read_spans: Callable[[int, list[tuple[int, int]]], list[bytes]] | None
try:
    from xr_geos.sources._spans import read_spans
except ImportError:  # Installed without a C compiler, or on Windows.
    read_spans = None

T = TypeVar("T")
Buffer = bytes | bytearray | memoryview
#: An offset and a length.
ByteRange = tuple[int, int]

#: The header of a slow source is fetched and cached in blocks of this size: see blocks.py.
BLOCK_BYTES = 2**12
#: netCDF writes its definitions first, and a MERRA-2 granule's fit in this many blocks.
HEAD_BLOCKS = 48


class Source(ABC):
    """One version of one file. If the file changes, reading raises `FileChangedError`."""

    #: The path or URL, free of credentials.
    name: str
    size: int
    #: Whether a read waits on a network, so that many should be under way at once.
    is_remote = False

    @abstractmethod
    def read_ranges(self, ranges: Sequence[ByteRange]) -> Sequence[Buffer]:
        """Return the bytes of each range, all of which lie inside the file."""

    @abstractmethod
    def inspect(self, action: Callable[[BinaryIO], T], *, may_wait: bool = True) -> T:
        """Run `action` on the file, to read headers.

        An action that holds a lock must not wait on a network, and says so by `may_wait=False`. It
        is then abandoned at bytes that are not here yet, and started again once they have come.
        """

    def local_path(self) -> str | None:
        """Return a path that holds this file, for a library that takes nothing else."""
        return None

    def is_current(self) -> bool:
        """Return False if the file is known to have changed. No server is asked."""
        return True

    def shrink(self) -> None:
        """Let go of what can be had again from the cache. A series keeps thousands of sources."""
        return

    def distrust(self) -> None:
        """Forget the values that were fetched: some of them cannot be decoded."""
        return

    def fetch_again(self) -> bool:
        """Fetch anew a file that proves cut short, if its transfer may be to blame; say if so."""
        return False


class LocalFile(Source):
    """A file on disk. It is opened for each read, and checked to be the same version still."""

    def __init__(self, path: str | os.PathLike[str], name: str | None = None) -> None:
        self.path = os.path.abspath(os.path.expanduser(path))
        self.name = name or self.path
        with self._with_our_errors():
            status = os.stat(self.path)
        if not stat.S_ISREG(status.st_mode):
            raise BadFileError(
                f"{self.name} is not a file.",
                advice=[
                    "To open a folder of granules, use xr_geos.open_collection(ESDT, root=folder) "
                    "or xr_geos.open_granules."
                ],
            )
        self.size = status.st_size
        self.version: tuple[Hashable, ...] = _version(status)

    def read_ranges(self, ranges: Sequence[ByteRange]) -> Sequence[Buffer]:
        with self._with_our_errors(), open(self.path, "rb", buffering=0) as file:
            data = read_together(file, ranges)
            self._check_unchanged(file)  # Afterwards, to catch a change during the read too.
        return data

    def inspect(self, action: Callable[[BinaryIO], T], *, may_wait: bool = True) -> T:
        with self._with_our_errors(), open(self.path, "rb", io.DEFAULT_BUFFER_SIZE) as file:
            self._check_unchanged(file)
            return action(file)

    def local_path(self) -> str:
        # By way of `inspect`, which raises if the file has gone or changed.
        return self.inspect(lambda _: self.path)

    def is_current(self) -> bool:
        try:
            return self._matches(os.stat(self.path))
        except OSError:
            return False

    def __getstate__(self) -> dict[str, Any]:
        # Another machine may mount the same file under another inode number.
        return {**vars(self), "version": self.version[:2]}

    def _matches(self, status: os.stat_result) -> bool:
        # After pickling, the version is shorter: it has no inode number.
        return _version(status)[: len(self.version)] == self.version

    def _check_unchanged(self, file: BinaryIO) -> None:
        if not self._matches(os.fstat(file.fileno())):
            raise changed(self.name)

    @contextmanager
    def _with_our_errors(self) -> Iterator[None]:
        """Turn the system's errors into ours, which name the file."""
        try:
            yield
        except GeosError:
            raise
        except (FileNotFoundError, NotADirectoryError):
            raise MissingGranuleError(
                f"{self.name} does not exist.", advice=["Check the path."]
            ) from None
        except OSError as error:
            raise FileAccessError(f"{self.name} cannot be read: {error.strerror}.") from error


class MemoryFile(Source):
    """A file whose bytes are all in memory."""

    def __init__(self, content: Buffer, name: str = "<bytes>") -> None:
        self._content = bytes(content)
        self.name = name
        self.size = len(self._content)

    def read_ranges(self, ranges: Sequence[ByteRange]) -> Sequence[Buffer]:
        view = memoryview(self._content)
        return [view[offset : offset + length] for offset, length in ranges]

    def inspect(self, action: Callable[[BinaryIO], T], *, may_wait: bool = True) -> T:
        return action(io.BytesIO(self._content))


class PrefetchingReader(io.RawIOBase):
    """An open file whose reads wait on a network, and which gains by hearing of them together."""

    @abstractmethod
    def prefetch(self, ranges: Sequence[ByteRange]) -> None:
        """Fetch `ranges` side by side, so that reading them will not wait."""


def read_exactly(file: BinaryIO, offset: int, length: int) -> bytes:
    """Read `length` bytes from `offset`; fewer only at the end of the file."""
    try:
        file.seek(offset)
    except OSError as error:
        # A file system refuses an offset past the largest file that it could hold.
        if error.errno != errno.EINVAL:
            raise
        return b""
    data = file.read(length)
    while len(data) < length:
        more = file.read(length - len(data))
        if not more:
            break
        data += more
    return data


def read_together(file: BinaryIO, ranges: Sequence[ByteRange]) -> list[bytes]:
    """Read each range as `read_exactly` does: in one call on a disk, side by side on a network."""
    if isinstance(file, PrefetchingReader):
        file.prefetch(ranges)
    elif read_spans and isinstance(file, io.FileIO | io.BufferedReader):
        return read_spans(file.fileno(), list(ranges))
    return [read_exactly(file, offset, length) for offset, length in ranges]


def _version(status: os.stat_result) -> tuple[int, int, int]:
    """Return what changes when a file is rewritten or replaced: its size, time and inode number."""
    return status.st_size, status.st_mtime_ns, status.st_ino
