"""Header reading for slow sources.

h5py holds one lock for the whole process while a file object reads. If that read waited on the
network, granules could be indexed only one after another. So a header reader sees only the blocks
already fetched; when it asks for another, it is abandoned, the block is fetched with no lock held,
and it starts again.
"""

import io
from collections.abc import Callable
from typing import Any, BinaryIO, TypeVar, cast

from xr_geos.formats.sources import Source

T = TypeVar("T")

BLOCK_BYTES = 2**14
#: netCDF writes its definitions first, and a MERRA-2 granule's fit in this many blocks.
HEAD_BLOCKS = 16


class BlockSource(Source):
    """A source whose header bytes are fetched in blocks and remembered."""

    is_remote = True

    def __init__(self) -> None:
        self._blocks: dict[int, bytes] = {}

    def inspect(self, action: Callable[[BinaryIO], T]) -> T:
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
            wanted = view.wanted
            if wanted.start < HEAD_BLOCKS:
                last = -(-self.size // BLOCK_BYTES)
                wanted = range(max(wanted.stop, min(HEAD_BLOCKS, last)))
            absent = [number for number in wanted if number not in self._blocks]
            if absent:
                self.fetch_blocks(range(absent[0], absent[-1] + 1))

    def fetch_blocks(self, numbers: range) -> None:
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

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        start, stop = self._position, min(self._position + len(buffer), self._size)
        if stop <= start:
            return 0
        numbers = range(start // BLOCK_BYTES, (stop - 1) // BLOCK_BYTES + 1)
        if any(number not in self._blocks for number in numbers):
            self.wanted = self.wanted or numbers
            raise BlockingIOError("not fetched yet")
        skip = start % BLOCK_BYTES
        data = b"".join(self._blocks[number] for number in numbers)[skip : skip + stop - start]
        memoryview(buffer).cast("B")[: len(data)] = data
        self._position = stop
        return len(data)
