"""Counts bytes and requests, so that the cost of a read can be said before it is made."""

from collections.abc import Sequence
from dataclasses import dataclass

from xr_geos.sources.blocks import Blocks, BlockSource
from xr_geos.sources.files import BLOCK_BYTES, HEAD_BLOCKS, Buffer, ByteRange, Source, read_exactly


@dataclass(frozen=True)
class Traffic:
    """What passes between us and a server. An average need not be whole numbers."""

    bytes: float = 0
    requests: float = 0

    @classmethod
    def of_ranges(cls, ranges: Sequence[ByteRange]) -> "Traffic":
        return cls(sum(length for _, length in ranges), len(ranges))

    def __add__(self, other: "Traffic") -> "Traffic":
        return Traffic(self.bytes + other.bytes, self.requests + other.requests)

    def __mul__(self, times: float) -> "Traffic":
        return Traffic(self.bytes * times, self.requests * times)


class MeteredFile(BlockSource):
    """An open file, read as if nothing of it had been fetched, to count what its header costs.

    The bytes come from what the open file holds already, so the server is seldom asked.
    """

    def __init__(self, opened: Source) -> None:
        self.name = opened.name
        self.size = opened.size
        self._opened = opened
        self._blocks = Blocks()
        self._fetched: list[ByteRange] = []
        self._is_copied = False
        head = self.fetch((0, min(HEAD_BLOCKS * BLOCK_BYTES, self.size)))
        self._blocks.keep(0, bytes(head))

    @property
    def traffic(self) -> Traffic:
        """What the reads so far would have cost."""
        by_ranges = Traffic.of_ranges(self._fetched)
        return by_ranges + Traffic(self.size, 1) if self._is_copied else by_ranges

    def header_blocks(self) -> Blocks:
        return self._blocks

    def read_ranges(self, ranges: Sequence[ByteRange]) -> Sequence[Buffer]:
        self._fetched += ranges
        return self._opened.inspect(lambda file: [read_exactly(file, *span) for span in ranges])

    def local_path(self) -> str | None:
        self._is_copied = True
        return self._opened.local_path()
