"""The bytes of one file, wherever they are. No source keeps a handle open between reads."""

import io
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO, TypeVar

from xr_geos.errors import BadFileError, FileAccessError, GeosError, MissingGranuleError
from xr_geos.formats import faults

T = TypeVar("T")
Buffer = bytes | bytearray | memoryview
#: An offset and a length.
ByteRange = tuple[int, int]


class Source(ABC):
    """One version of one file. If the file changes, reading raises `FileChangedError`."""

    #: The path or URL, free of credentials.
    name: str
    size: int
    #: Whether a read waits on a network, so that many should be under way at once.
    is_remote = False

    @abstractmethod
    def read_ranges(self, ranges: Sequence[ByteRange]) -> Sequence[Buffer]:
        """The bytes of each range, all of which lie inside the file."""

    @abstractmethod
    def inspect(self, action: Callable[[BinaryIO], T]) -> T:
        """Run `action` on the file, to read headers. It may be abandoned and started again."""

    def local_path(self) -> str | None:
        """A path that holds this file, for a library that takes nothing else."""
        return None

    def is_current(self) -> bool:
        """False if the file is known to have changed. Asks no server."""
        return True


class LocalFile(Source):
    def __init__(self, path: str | os.PathLike[str], name: str | None = None) -> None:
        self.path = os.path.abspath(os.path.expanduser(path))
        self.name = name or self.path
        with self._explained():
            status = os.stat(self.path)
        if not os.path.isfile(self.path):
            raise BadFileError(
                f"{self.name} is not a file. To open a folder of granules, use "
                "xr_geos.open_collection(ESDT, root=folder) or xr_geos.open_granules."
            )
        self.size = status.st_size
        self.version: tuple[Hashable, ...] = _version(status)

    def read_ranges(self, ranges: Sequence[ByteRange]) -> Sequence[Buffer]:
        with self._explained(), open(self.path, "rb", buffering=0) as file:
            if len(ranges) > 1:
                _announce(file, ranges)
            pieces = [read_exactly(file, offset, length) for offset, length in ranges]
            self._check(file)
        return pieces

    def inspect(self, action: Callable[[BinaryIO], T]) -> T:
        with self._explained(), open(self.path, "rb") as file:
            self._check(file)
            return action(file)

    def local_path(self) -> str:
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
        return _version(status)[: len(self.version)] == self.version

    def _check(self, file: BinaryIO) -> None:
        if not self._matches(os.fstat(file.fileno())):
            raise faults.changed(self.name)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except GeosError:
            raise
        except (FileNotFoundError, NotADirectoryError):
            raise MissingGranuleError(f"{self.name} does not exist. Check the path.") from None
        except OSError as error:
            raise FileAccessError(f"{self.name} cannot be read: {error.strerror}.") from error


class MemoryFile(Source):
    def __init__(self, content: Buffer, name: str = "<bytes>") -> None:
        self._content = bytes(content)
        self.name = name
        self.size = len(self._content)

    def read_ranges(self, ranges: Sequence[ByteRange]) -> Sequence[Buffer]:
        view = memoryview(self._content)
        return [view[offset : offset + length] for offset, length in ranges]

    def inspect(self, action: Callable[[BinaryIO], T]) -> T:
        return action(io.BytesIO(self._content))


def read_exactly(file: BinaryIO, offset: int, length: int) -> bytes:
    """`length` bytes from `offset`; fewer only at the end of the file."""
    file.seek(offset)
    data = file.read(length)
    while len(data) < length and (more := file.read(length - len(data))):
        data += more
    return data


def _announce(file: BinaryIO, ranges: Sequence[ByteRange]) -> None:
    """Where the system can, have it fetch these from a cold disk together and not one by one."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            for offset, length in ranges:
                os.posix_fadvise(file.fileno(), offset, length, os.POSIX_FADV_WILLNEED)


def _version(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_size, status.st_mtime_ns, status.st_ino
