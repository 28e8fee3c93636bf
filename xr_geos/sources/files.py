"""The bytes of one file, wherever they are. No source keeps a handle open between reads."""

import io
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO, TypeVar, cast

from xr_geos.common.threads import run_each
from xr_geos.errors import BadFileError, FileAccessError, GeosError, MissingGranuleError
from xr_geos.sources.bad_files import changed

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
    def inspect(self, action: Callable[[BinaryIO], T]) -> T:
        """Run `action` on the file, to read headers. It may be abandoned and started again."""

    def local_path(self) -> str | None:
        """A path that holds this file, for a library that takes nothing else."""
        return None

    def is_current(self) -> bool:
        """False if the file is known to have changed. Asks no server."""
        return True

    def fetch_again(self) -> bool:
        """Fetch anew a file that proves cut short, if its transfer may be to blame."""
        return False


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

    def inspect(self, action: Callable[[BinaryIO], T]) -> T:
        return action(io.BytesIO(self._content))


def read_exactly(file: BinaryIO, offset: int, length: int) -> bytes:
    """`length` bytes from `offset`; fewer only at the end of the file."""
    file.seek(offset)
    data = file.read(length)
    while len(data) < length and (more := file.read(length - len(data))):
        data += more
    return data


def read_together(file: BinaryIO, ranges: Sequence[ByteRange]) -> list[bytes]:
    """As `read_exactly` for each, but a file that waits on a network fetches them side by side."""
    if isinstance(file, _FetchedBlocks):
        file.foreseen += ranges
    return [read_exactly(file, offset, length) for offset, length in ranges]


def _announce(file: BinaryIO, ranges: Sequence[ByteRange]) -> None:
    """Where the system can, have it fetch these from a cold disk together and not one by one."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            for offset, length in ranges:
                os.posix_fadvise(file.fileno(), offset, length, os.POSIX_FADV_WILLNEED)


def _version(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_size, status.st_mtime_ns, status.st_ino


class BlockSource(Source):
    """A slow source, whose header bytes are fetched in blocks and remembered.

    h5py holds one lock for the whole process while a file object reads. If that read waited on the
    network, granules could be indexed only one after another. So a header reader sees only the
    blocks already fetched; when it asks for another, it is abandoned, the block is fetched with no
    lock held, and it starts again.
    """

    is_remote = True

    def __init__(self) -> None:
        self._blocks: dict[int, bytes] = {}

    def inspect(self, action: Callable[[BinaryIO], T]) -> T:
        misses = 0
        while True:
            view = _FetchedBlocks(self._blocks, self.size)
            try:
                result = action(cast(BinaryIO, view))
            except Exception:
                # The reader may have wrapped our signal in an error of its own.
                if view.wanted is None:
                    raise
            else:
                if view.wanted is None:
                    return result
            # Each miss is a sign of a scattered header, which is cheaper to fetch in long strides.
            misses += 1
            stride = 2 ** min(misses // 2, _LONGEST_STRIDE_POWER)
            wanted = range(view.wanted.start, max(view.wanted.stop, view.wanted.start + stride))
            run_each(self._fetch_blocks, self._absent_runs(view, wanted), network=True)

    def _absent_runs(self, view: "_FetchedBlocks", wanted: range) -> list[range]:
        numbers = set(wanted)
        # The reader will go on to the rest of the header, and to every node of a chunk table.
        if wanted.start < HEAD_BLOCKS:
            numbers.update(range(HEAD_BLOCKS))
        for offset, length in view.foreseen:
            numbers.update(_blocks_of(offset, offset + length))
        runs: list[range] = []
        for number in sorted(numbers - self._blocks.keys()):
            if number * BLOCK_BYTES >= self.size:
                break
            first = runs.pop().start if runs and runs[-1].stop == number else number
            runs.append(range(first, number + 1))
        return runs

    def _fetch_blocks(self, numbers: range) -> None:
        start = numbers.start * BLOCK_BYTES
        length = min(numbers.stop * BLOCK_BYTES, self.size) - start
        self.keep_blocks(numbers.start, bytes(self.read_ranges([(start, length)])[0]))

    def keep_blocks(self, first: int, data: bytes) -> None:
        for number, start in enumerate(range(0, len(data), BLOCK_BYTES), first):
            self._blocks[number] = data[start : start + BLOCK_BYTES]


class _FetchedBlocks(io.RawIOBase):
    def __init__(self, blocks: dict[int, bytes], size: int) -> None:
        self._blocks = blocks
        self._size = size
        self._position = 0
        #: The blocks of the first read that could not be served.
        self.wanted: range | None = None
        #: What the reader has said that it will ask for.
        self.foreseen: list[ByteRange] = []

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        start, stop = self._position, min(self._position + len(buffer), self._size)
        if stop <= start:
            return 0
        numbers = _blocks_of(start, stop)
        if any(number not in self._blocks for number in numbers):
            self.wanted = self.wanted or numbers
            raise BlockingIOError("not fetched yet")
        skip = start % BLOCK_BYTES
        data = b"".join(self._blocks[number] for number in numbers)[skip : skip + stop - start]
        memoryview(buffer).cast("B")[: len(data)] = data
        self._position = stop
        return len(data)


def _blocks_of(start: int, stop: int) -> range:
    return range(start // BLOCK_BYTES, (stop - 1) // BLOCK_BYTES + 1)
