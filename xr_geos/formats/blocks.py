"""Header reading for slow sources.

h5py holds one lock for the whole process while a file object reads. If that read waited on the
network, granules could be indexed only one after another. So a header reader sees only the blocks
already fetched; when it asks for another, it is abandoned, the block is fetched with no lock held,
and it starts again.
"""

import io
from collections.abc import Callable
from typing import Any, BinaryIO, TypeVar, cast

from xr_geos.formats.sources import ByteRange, Source
from xr_geos.formats.threads import run_each

T = TypeVar("T")

BLOCK_BYTES = 2**12
#: netCDF writes its definitions first, and a MERRA-2 granule's fit in this many blocks.
HEAD_BLOCKS = 48
_LONGEST_STRIDE_POWER = 6


class BlockSource(Source):
    """A source whose header bytes are fetched in blocks and remembered."""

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
        self.foreseen += _child_nodes(data)
        return len(data)


def _blocks_of(start: int, stop: int) -> range:
    return range(start // BLOCK_BYTES, (stop - 1) // BLOCK_BYTES + 1)


def _child_nodes(data: bytes) -> list[ByteRange]:
    """If `data` is an inner node of an HDF5 chunk table, where its children are.

    HDF5 format, section III.A.1: 24 bytes, then 65 keys around 64 addresses. This is only a hint
    of what to fetch: if it is wrong, blocks are fetched one after another.
    """
    key_bytes, rest = divmod(len(data) - 24 - 64 * 8, 65)
    if not data.startswith(b"TREE\x01") or key_bytes <= 0 or rest or not data[5]:
        return []
    places = range(24 + key_bytes, len(data), key_bytes + 8)[: int.from_bytes(data[6:8], "little")]
    return [(int.from_bytes(data[at : at + 8], "little"), len(data)) for at in places]
