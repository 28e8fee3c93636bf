"""Reads the blocks of an HDF5 header, verifies their checksums, and remembers what they said."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, BinaryIO, NamedTuple, TypeVar

from xr_geos.formats.hdf5 import checksum
from xr_geos.formats.hdf5.messages import ADDRESS_LIMIT, Unusual, read_uint
from xr_geos.sources.files import BLOCK_BYTES, HEAD_BLOCKS, ByteRange, read_exactly, read_together

Result = TypeVar("Result")

# Far above any granule's, so that a damaged length cannot exhaust the machine.
MOST_BYTES = 2**20
CHECKSUM_BYTES = 4
# Where the addresses differ from file to file, nothing is found again, and this bounds the waste.
_MOST_REMEMBERED = 512


class Parsed(NamedTuple):
    """The result of parsing a part of a header, and all the bytes that it rests on."""

    result: Any
    #: Each with its address.
    blocks: list[tuple[int, bytes]]


#: What has been parsed in earlier files, by a name for the part and its address.
ParsedParts = dict[Hashable, Parsed]


class BlockReader:
    """Reads the small blocks of one open file's header."""

    def __init__(self, file: BinaryIO, earlier: ParsedParts | None = None) -> None:
        self._file = file
        #: The start of the file, where most of the header is.
        self.head = read_exactly(file, 0, HEAD_BLOCKS * BLOCK_BYTES)
        self._earlier = {} if earlier is None else earlier
        self._parsed: ParsedParts = {}
        self._blocks_read: list[tuple[int, bytes]] = []

    def parse_once(self, part: Hashable, parse: Callable[[], Result]) -> Result:
        """Return what `parse` gives. It must read through this reader, and rest on nothing else.

        If an earlier file had the very same bytes in the same places, its result is given. Those
        bytes were verified then, and comparing them is far quicker than parsing them.
        """
        parsed = self._parsed.get(part) or self._parsed_earlier(part)
        if parsed:
            self._blocks_read += parsed.blocks
        else:
            start = len(self._blocks_read)
            parsed = Parsed(parse(), self._blocks_read[start:])
            if len(self._earlier) >= _MOST_REMEMBERED:
                self._earlier.clear()
            self._earlier[part] = parsed
        self._parsed[part] = parsed
        result: Result = parsed.result
        return result

    def read(self, address: int, length: int, signature: bytes = b"") -> bytes:
        """Read bytes that must all exist, and must start with `signature`."""
        if not 0 <= length <= MOST_BYTES or address >= ADDRESS_LIMIT:
            raise Unusual
        data = self.head[address : address + length]
        if len(data) < length:
            data = read_exactly(self._file, address, length)
        if len(data) < length or not data.startswith(signature):
            raise Unusual
        self._blocks_read.append((address, data))
        return data

    def read_together(self, ranges: Sequence[ByteRange]) -> list[bytes]:
        """Read several ranges at once. One that passes the end of the file comes back short."""
        blocks = read_together(self._file, ranges)
        for (address, _), data in zip(ranges, blocks, strict=True):
            self._blocks_read.append((address, data))
        return blocks

    def read_checked(self, address: int, length: int, signature: bytes = b"") -> bytes:
        """Read a block that is followed by its checksum."""
        whole = self.read(address, length + CHECKSUM_BYTES, signature)
        data = whole[:-CHECKSUM_BYTES]
        if checksum.lookup3(data) != int.from_bytes(whole[-CHECKSUM_BYTES:], "little"):
            raise Unusual
        return data

    def read_heap_block(self, address: int, length: int, checksum_at: int) -> bytes:
        """Read a direct block of a fractal heap. Its checksum is inside it, and counts as zeros."""
        block = self.read(address, length, b"FHDB")
        after = checksum_at + CHECKSUM_BYTES
        zeroed = block[:checksum_at] + bytes(CHECKSUM_BYTES) + block[after:]
        if checksum.lookup3(zeroed) != read_uint(block, checksum_at, CHECKSUM_BYTES):
            raise Unusual
        return block

    def _parsed_earlier(self, part: Hashable) -> Parsed | None:
        """Return an earlier file's result, if the head of this file has all of its bytes."""
        parsed = self._earlier.get(part)
        if parsed is None:
            return None
        for address, data in parsed.blocks:
            if not self.head.startswith(data, address):
                return None
        return parsed
