"""The bytes of one file, wherever they are. No source keeps a handle open between reads."""

import io
import os
import stat
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, BinaryIO, TypeVar, cast

from xr_geos.common.threads import run_each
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

BLOCK_BYTES = 2**12
#: netCDF writes its definitions first, and a MERRA-2 granule's fit in this many blocks.
HEAD_BLOCKS = 48
_LONGEST_STRIDE_POWER = 6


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
    def inspect(self, action: Callable[[BinaryIO], T], *, may_wait: bool = True) -> T:
        """Run `action` on the file, to read headers.

        An action that holds a lock must not wait on a network. It is abandoned instead, and started
        again once the bytes that it wanted have come.
        """

    def local_path(self) -> str | None:
        """A path that holds this file, for a library that takes nothing else."""
        return None

    def is_current(self) -> bool:
        """False if the file is known to have changed. Asks no server."""
        return True

    def shrink(self) -> None:
        """Let go of what can be had again from the cache. A series keeps thousands of sources."""
        return

    def distrust(self) -> None:
        """Forget the values that were fetched: some of them cannot be decoded."""
        return

    def fetch_again(self) -> bool:
        """Fetch anew a file that proves cut short, if its transfer may be to blame."""
        return False


class LocalFile(Source):
    def __init__(self, path: str | os.PathLike[str], name: str | None = None) -> None:
        self.path = os.path.abspath(os.path.expanduser(path))
        self.name = name or self.path
        with self._explained():
            status = os.stat(self.path)
        if not stat.S_ISREG(status.st_mode):
            raise BadFileError(
                f"{self.name} is not a file. To open a folder of granules, use "
                "xr_geos.open_collection(ESDT, root=folder) or xr_geos.open_granules."
            )
        self.size = status.st_size
        self.version: tuple[Hashable, ...] = _version(status)

    def read_ranges(self, ranges: Sequence[ByteRange]) -> Sequence[Buffer]:
        with self._explained(), open(self.path, "rb", buffering=0) as file:
            pieces = read_together(file, ranges)
            self._check(file)
        return pieces

    def inspect(self, action: Callable[[BinaryIO], T], *, may_wait: bool = True) -> T:
        with self._explained(), open(self.path, "rb", io.DEFAULT_BUFFER_SIZE) as file:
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
            raise changed(self.name)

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

    def inspect(self, action: Callable[[BinaryIO], T], *, may_wait: bool = True) -> T:
        return action(io.BytesIO(self._content))


def read_exactly(file: BinaryIO, offset: int, length: int) -> bytes:
    """`length` bytes from `offset`; fewer only at the end of the file."""
    file.seek(offset)
    data = file.read(length)
    while len(data) < length and (more := file.read(length - len(data))):
        data += more
    return data


def read_together(file: BinaryIO, ranges: Sequence[ByteRange]) -> list[bytes]:
    """As `read_exactly` for each: in one call on a disk, and side by side on a network."""
    if isinstance(file, _FetchedBlocks):
        file.require({number for at, length in ranges for number in _blocks_of(at, at + length)})
    elif read_spans and isinstance(file, io.FileIO | io.BufferedReader):
        return read_spans(file.fileno(), list(ranges))
    return [read_exactly(file, offset, length) for offset, length in ranges]


def _version(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_size, status.st_mtime_ns, status.st_ino


class Blocks(dict[int, bytes]):
    """Header bytes by the number of their block."""

    #: How many of them the cache has.
    saved = 0

    def keep(self, first: int, data: bytes) -> None:
        for number, start in enumerate(range(0, len(data), BLOCK_BYTES), first):
            self[number] = data[start : start + BLOCK_BYTES]


class BlockSource(Source):
    """A slow source, whose header bytes are fetched in blocks and remembered."""

    is_remote = True

    @abstractmethod
    def header_blocks(self) -> Blocks:
        """Those that have been fetched. More are added to the same object."""

    def fetch(self, span: ByteRange) -> Buffer:
        return self.read_ranges([span])[0]

    def inspect(self, action: Callable[[BinaryIO], T], *, may_wait: bool = True) -> T:
        view = _FetchedBlocks(self, may_wait)
        while True:
            view.seek(0)
            try:
                result = action(cast(BinaryIO, view))
            except Exception:
                # The reader may have wrapped our signal in an error of its own.
                if view.wanted is None:
                    raise
            else:
                if view.wanted is None:
                    return result
            view.fetch_wanted()


class _FetchedBlocks(io.RawIOBase):
    def __init__(self, source: BlockSource, may_wait: bool) -> None:
        self._source, self._may_wait = source, may_wait
        self._blocks = source.header_blocks()
        self._position = self._misses = 0
        #: The blocks of the first read that could not be served.
        self.wanted: range | None = None

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._source.size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = self.read(len(buffer))
        memoryview(buffer).cast("B")[: len(data)] = data
        return len(data)

    def read(self, size: int = -1) -> bytes:
        start, stop = self._position, self._source.size
        stop = stop if size < 0 else min(start + size, stop)
        if stop <= start:
            return b""
        numbers = _blocks_of(start, stop)
        if not all(map(self._blocks.__contains__, numbers)):
            self.wanted = self.wanted or numbers
            if not self._may_wait:
                raise BlockingIOError("not fetched yet")
            self.fetch_wanted()
        skip, self._position = start % BLOCK_BYTES, stop
        return b"".join(map(self._blocks.__getitem__, numbers))[skip : skip + stop - start]

    def fetch_wanted(self) -> None:
        wanted, self.wanted = self.wanted or range(0), None
        # Each miss is a sign of a scattered header, which is cheaper to fetch in long strides.
        self._misses += 1
        stride = 2 ** min(self._misses // 2, _LONGEST_STRIDE_POWER)
        numbers = {*wanted, *range(wanted.start, wanted.start + stride)}
        if wanted.start < HEAD_BLOCKS:  # The reader will go on to the rest of the header.
            numbers.update(range(HEAD_BLOCKS))
        self.require(numbers)

    def require(self, numbers: set[int]) -> None:
        """Fetch those that are absent, neighbours in one piece, and the pieces side by side."""
        runs: list[range] = []
        for number in sorted(n for n in numbers if n not in self._blocks):
            if number * BLOCK_BYTES < self._source.size:
                first = runs.pop().start if runs and runs[-1].stop == number else number
                runs.append(range(first, number + 1))
        run_each(self._fetch, runs, network=True)

    def _fetch(self, numbers: range) -> None:
        start = numbers.start * BLOCK_BYTES
        length = min(numbers.stop * BLOCK_BYTES, self._source.size) - start
        self._blocks.keep(numbers.start, bytes(self._source.fetch((start, length))))


def _blocks_of(start: int, stop: int) -> range:
    return range(start // BLOCK_BYTES, (stop - 1) // BLOCK_BYTES + 1)
