"""Reading the header of a slow source, in blocks that are fetched once and remembered.

A format's reader makes hundreds of small reads, and a request for each would take a minute.
"""

import os
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, BinaryIO, TypeVar, cast

from xr_geos.common.threads import run_each
from xr_geos.sources.files import (
    BLOCK_BYTES,
    HEAD_BLOCKS,
    Buffer,
    ByteRange,
    PrefetchingReader,
    Source,
)

T = TypeVar("T")

_MOST_READ_AHEAD_DOUBLINGS = 6


class Blocks(dict[int, bytes]):
    """Header bytes by the number of their block."""

    #: How many of them the cache has.
    saved = 0

    def keep(self, first: int, data: bytes) -> None:
        """Cut `data` into blocks, and keep them under the numbers from `first` on."""
        for number, start in enumerate(range(0, len(data), BLOCK_BYTES), first):
            self[number] = data[start : start + BLOCK_BYTES]


class BlockSource(Source):
    """A slow source, whose header bytes are fetched in blocks and remembered."""

    is_remote = True

    @abstractmethod
    def header_blocks(self) -> Blocks:
        """Return the blocks that have been fetched. More are added to the same object."""

    def fetch(self, span: ByteRange) -> Buffer:
        """Fetch one range of the header."""
        return self.read_ranges([span])[0]

    def inspect(self, action: Callable[[BinaryIO], T], *, may_wait: bool = True) -> T:
        reader = _BlockReader(self, may_wait)
        while True:
            reader.seek(0)
            # A library may wrap the reader's BlockingIOError, or swallow it. So `reader.lacking`,
            # and not the error, tells whether the action was stopped for want of a block.
            try:
                result = action(cast(BinaryIO, reader))
            except Exception:
                if reader.lacking is None:
                    raise
            else:
                if reader.lacking is None:
                    return result
            reader.fetch_lacking()


class _BlockReader(PrefetchingReader):
    """A `BlockSource` as an open file. At an absent block it fetches, or raises if it may not."""

    def __init__(self, source: BlockSource, may_wait: bool) -> None:
        self._source = source
        self._may_wait = may_wait
        self._blocks = source.header_blocks()
        self._position = 0
        self._misses = 0
        #: The blocks of the first read that could not be served.
        self.lacking: range | None = None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_CUR:
            offset += self._position
        elif whence == os.SEEK_END:
            offset += self._source.size
        self._position = offset
        return offset

    def readinto(self, buffer: Any) -> int:
        data = self.read(len(buffer))
        memoryview(buffer).cast("B")[: len(data)] = data
        return len(data)

    def read(self, size: int = -1) -> bytes:
        start = self._position
        stop = self._source.size
        if size >= 0:
            stop = min(start + size, stop)
        if stop <= start:
            return b""

        numbers = _block_numbers(start, stop)
        if any(number not in self._blocks for number in numbers):
            if self.lacking is None:
                self.lacking = numbers
            if not self._may_wait:
                raise BlockingIOError("not fetched yet")
            self.fetch_lacking()

        self._position = stop
        whole_blocks = b"".join([self._blocks[number] for number in numbers])
        skipped = start % BLOCK_BYTES
        return whole_blocks[skipped : skipped + stop - start]

    def prefetch(self, ranges: Sequence[ByteRange]) -> None:
        numbers: set[int] = set()
        for offset, length in ranges:
            numbers.update(_block_numbers(offset, offset + length))
        self._fetch_absent(numbers)

    def fetch_lacking(self) -> None:
        """Fetch the blocks that a read lacked, and those that the next reads are likely to."""
        lacking = self.lacking or range(0)
        self.lacking = None
        # Each miss is a sign of a scattered header, which is cheaper to fetch in long strides.
        self._misses += 1
        stride = 2 ** min(self._misses // 2, _MOST_READ_AHEAD_DOUBLINGS)
        numbers = set(lacking)
        numbers.update(range(lacking.start, lacking.start + stride))
        if lacking.start < HEAD_BLOCKS:  # The reader will go on to the rest of the header.
            numbers.update(range(HEAD_BLOCKS))
        self._fetch_absent(numbers)

    def _fetch_absent(self, numbers: set[int]) -> None:
        """Fetch those that are absent: neighbours in one request, and the requests side by side."""
        runs: list[range] = []
        for number in sorted(numbers):
            if number in self._blocks or number * BLOCK_BYTES >= self._source.size:
                continue
            if runs and runs[-1].stop == number:
                runs[-1] = range(runs[-1].start, number + 1)
            else:
                runs.append(range(number, number + 1))
        run_each(self._fetch_run, runs, network=True)

    def _fetch_run(self, numbers: range) -> None:
        start = numbers.start * BLOCK_BYTES
        stop = min(numbers.stop * BLOCK_BYTES, self._source.size)
        data = self._source.fetch((start, stop - start))
        self._blocks.keep(numbers.start, bytes(data))


def _block_numbers(start: int, stop: int) -> range:
    """Return the numbers of the blocks that hold the bytes from `start` up to `stop`."""
    return range(start // BLOCK_BYTES, (stop - 1) // BLOCK_BYTES + 1)
