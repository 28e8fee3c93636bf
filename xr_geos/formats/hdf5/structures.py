"""The structures of a netCDF-4 file's header, read without the HDF5 library.

The library takes milliseconds over a header, on one thread at a time, and that is most of the cost
of a long series. This reader takes a tenth of that, but knows only what netCDF usually writes.
Without checksums it is trusted only for what the library has read, and for showing that another
header says the same. Sections refer to the HDF5 File Format Specification, version 3.
"""

import struct
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from typing import BinaryIO, NamedTuple

from xr_geos.errors import GeosError
from xr_geos.sources.files import BLOCK_BYTES, HEAD_BLOCKS, read_exactly

NO_ADDRESS = 2**64 - 1

# The kinds of message in an object's header (IV.A.2).
DATASPACE, DATATYPE, FILL, EXTERNAL, LAYOUT, FILTERS = 1, 3, 5, 7, 8, 11
_LINK_INFO, _LINK, _ATTRIBUTE, _CONTINUATION, _ATTRIBUTE_INFO = 2, 6, 12, 16, 21
_IS_SHARED = 2
_STRING, _VARIABLE_LENGTH = 3, 9

# Limits far above any granule's, so that a damaged length or a loop cannot exhaust the machine.
_MOST_BYTES, _MOST_PIECES = 2**20, 256

_MESSAGE = struct.Struct("<BHB")
_HEAP = struct.Struct("<5sHH101xHQQHHQH")
_TREE = struct.Struct("<5sxIHH2xQH8x")

#: The bodies of an object's messages, by their kind.
Messages = dict[int, list[bytes]]


class Unusual(Exception):
    """The file is laid out in a way that only the library knows, or is damaged."""


class Attribute(NamedTuple):
    """As stored."""

    datatype: bytes
    dataspace: bytes
    data: bytes

    @property
    def is_one_string(self) -> bool:
        is_string = self.datatype[0] & 15 == _STRING
        return is_string and len(self.data) in (0, number(self.datatype, 4, 4))

    @property
    def is_in_heap(self) -> bool:
        """Whether `data` only says where the values are: see `Structures.items`."""
        return self.datatype[0] & 15 == _VARIABLE_LENGTH


@contextmanager
def faults_as_unusual() -> Iterator[None]:
    """Wrap all use of `Structures` in this. It is for the library to say what is wrong."""
    try:
        yield
    except (struct.error, LookupError, ValueError, ArithmeticError) as error:
        if isinstance(error, GeosError):
            raise
        raise Unusual from error


class Structures:
    def __init__(self, file: BinaryIO, checksum: Callable[[bytes], int] | None = None) -> None:
        self.file, self._checksum = file, checksum
        self._headers: dict[int, Messages] = {}
        self.head = head = read_exactly(file, 0, HEAD_BLOCKS * BLOCK_BYTES)
        # The superblock (II.A), with addresses of eight bytes that count from the file's start.
        if head.startswith(b"\x89HDF\r\n\x1a\n\x02\x08\x08") and not any(head[12:20]):
            self.root = number(head, 36)
        elif head.startswith(b"\x89HDF\r\n\x1a\n\0\0\0\0\0\x08\x08") and not any(head[24:32]):
            self.root = number(head, 64)
        else:
            raise Unusual

    def messages(self, address: int) -> Messages:
        """Those of a version 2 object header (IV.A.1.b)."""
        if address in self._headers:
            return self._headers[address]
        start = self.read(address, 34, b"OHDR\x02")
        flags = start[5]
        at = 6 + 16 * bool(flags & 0x20) + 4 * bool(flags & 0x10)
        width = 1 << (flags & 3)
        pieces = [self._signed(address, at + width + number(start, at, width))[at + width :]]
        prefix = 6 if flags & 4 else 4
        found: Messages = {}
        for piece in pieces:
            at, last = 0, len(piece) - prefix
            while at <= last:
                kind, length, marks = _MESSAGE.unpack_from(piece, at)
                at += prefix + length
                body = piece[at - length : at]
                if marks & _IS_SHARED or len(pieces) > _MOST_PIECES:
                    raise Unusual
                if kind == _CONTINUATION:
                    pieces.append(self._signed(number(body, 0), number(body, 8) - 4, b"OCHK")[4:])
                else:
                    found.setdefault(kind, []).append(body)
        self._headers[address] = found
        return found

    def links(self, group: Messages) -> Mapping[str, int]:
        """The address of each member of a group, by name."""
        (info,) = group[_LINK_INFO]
        at = 10 if info[1] & 1 else 2
        if number(info, at) == NO_ADDRESS:
            return dict(map(_link, group.get(_LINK, ())))
        return _dense_links(*self._dense(number(info, at), number(info, at + 8)))

    def attributes(self, owner: Messages) -> Mapping[str, Attribute]:
        for info in owner.get(_ATTRIBUTE_INFO, ()):
            at = 4 if info[1] & 1 else 2
            if (heap := number(info, at)) != NO_ADDRESS:
                found, huge = _dense_attributes(*self._dense(heap, number(info, at + 8)))
                return {**found, **dict(map(_attribute, self._huge(heap)))} if huge else found
        return dict(map(_attribute, owner.get(_ATTRIBUTE, ())))

    def items(self, attribute: Attribute) -> list[bytes]:
        """The values of an attribute of variable length, which lie in a global heap (III.E)."""
        found, heaps = [], {0: {0: b""}}
        for _, address, index in struct.iter_unpack("<IQI", attribute.data):
            if address not in heaps:
                size = number(self.read(address, 16, b"GCOL\x01"), 8)
                heaps[address] = _global_objects(self.read(address, size))
            found.append(heaps[address][index])
        return found

    def text(self, attribute: Attribute) -> bytes:
        """The value of an attribute that is one string."""
        if attribute.is_one_string:
            return attribute.data
        if attribute.is_in_heap and attribute.datatype[1] & 15 == 1:
            (text,) = self.items(attribute)
            return text
        raise Unusual

    def read(self, address: int, length: int, signature: bytes = b"") -> bytes:
        if not 0 <= length <= _MOST_BYTES or address >= 2**62:
            raise Unusual
        data = self.head[address : address + length]
        if len(data) < length:
            data = read_exactly(self.file, address, length)
        if len(data) < length or not data.startswith(signature):
            raise Unusual
        return data

    def _signed(self, address: int, length: int, signature: bytes = b"") -> bytes:
        """A structure that is followed by its checksum."""
        data = self.read(address, length, signature)
        if self._checksum and self._checksum(data) != number(self.read(address + length, 4), 0):
            raise Unusual
        return data

    def _block(self, address: int, size: int, at: int) -> bytes:
        """A heap's block. Its checksum lies `at` inside it, and counts itself as zeros."""
        block = self.read(address, size, b"FHDB")
        if self._checksum and self._checksum(block[:at] + bytes(4) + block[at + 4 :]) != number(
            block, at, 4
        ):
            raise Unusual
        return block

    def _dense(self, heap: int, tree: int) -> tuple[bytes, bytes, int]:
        """What an object with many links or attributes keeps them in: the bytes of a fractal heap
        (III.G), the records that point into it, and the width of their offsets."""
        _, _, filtered, columns, first, largest, bits, _, root, rows = _HEAP.unpack(
            self._signed(heap, _HEAP.size, b"FRHP\0")
        )
        width, blocks = (bits + 7) // 8, [root]
        if filtered or rows * columns > _MOST_PIECES or first << max(rows - 2, 0) > largest:
            raise Unusual
        if rows:
            table = self._signed(root, 13 + width + 8 * rows * columns, b"FHIB\0")
            blocks = list(struct.unpack_from(f"<{rows * columns}Q", table, 13 + width))
        while blocks[-1] == NO_ADDRESS:
            blocks.pop()
        pieces = []
        for place, block in enumerate(blocks):
            size = first << max(place // columns - 1, 0)
            if size > _MOST_BYTES:
                raise Unusual
            pieces.append(
                bytes(size) if block == NO_ADDRESS else self._block(block, size, 13 + width)
            )
        return b"".join(pieces), self._records(tree), width

    def _huge(self, heap: int) -> Iterator[bytes]:
        """A heap's objects of over 4 kB, such as a long history. They lie outside its blocks."""
        records = self._records(number(self.read(heap, 30), 22))
        for address, length, _ in struct.iter_unpack("<QQQ", records):
            yield self.read(address, length)

    def _records(self, tree: int) -> bytes:
        """All the records of a version 2 B-tree (III.A.2) of one or two levels, end to end."""
        _, node_size, size, depth, root, count = _TREE.unpack(
            self._signed(tree, _TREE.size, b"BTHD")
        )
        if not depth:
            return self._signed(root, 6 + count * size, b"BTLF")[6:]
        if depth > 1 or node_size > 255 * size:
            raise Unusual
        end = 6 + count * size
        node = self._signed(root, end + 9 * (count + 1), b"BTIN")
        leaves = struct.iter_unpack("<QB", node[end:])
        return node[6:end] + b"".join(
            self._signed(at, 6 + n * size, b"BTLF")[6:] for at, n in leaves
        )


def number(data: bytes, at: int, width: int = 8) -> int:
    return int.from_bytes(data[at : at + width], "little")


def shape_of(dataspace: bytes) -> tuple[int, ...]:
    """From a dataspace message (IV.A.2.b)."""
    return struct.unpack_from(f"<{dataspace[1]}Q", dataspace, 8 if dataspace[0] == 1 else 4)


# These three are remembered, since the granules of a collection hold mostly the same bytes.
@lru_cache(maxsize=16)
def _dense_links(heap: bytes, records: bytes, width: int) -> dict[str, int]:
    ids = struct.iter_unpack("<4x7s", records)
    return dict(_link(_managed(heap, heap_id, width)) for (heap_id,) in ids)


@lru_cache(maxsize=256)
def _dense_attributes(heap: bytes, records: bytes, width: int) -> tuple[dict[str, Attribute], bool]:
    """The attributes in the heap's blocks, and whether there are huge ones as well."""
    ids = [heap_id for (heap_id,) in struct.iter_unpack("<9s8x", records)]
    if any(heap_id[8] & _IS_SHARED for heap_id in ids):
        raise Unusual
    stored = [_managed(heap, heap_id[:8], width) for heap_id in ids if heap_id[0] != 0x10]
    return dict(map(_attribute, stored)), len(stored) < len(ids)


@lru_cache(maxsize=16)
def _global_objects(heap: bytes) -> dict[int, bytes]:
    found, at = {}, 16
    while at + 16 <= len(heap) and (index := number(heap, at, 2)):
        size = number(heap, at + 8)
        found[index] = heap[at + 16 : at + 16 + size]
        at += 16 + _padded(size)
    return found


def _managed(heap: bytes, heap_id: bytes, width: int) -> bytes:
    if heap_id[0]:
        raise Unusual
    length, offset = divmod(int.from_bytes(heap_id[1:], "little"), 1 << 8 * width)
    return heap[offset : offset + length]


def _link(message: bytes) -> tuple[str, int]:
    """A hard link (IV.A.2.g)."""
    flags = message[1]
    if flags & 8 and message[2]:
        raise Unusual
    at = 2 + bool(flags & 8) + 8 * bool(flags & 4) + bool(flags & 16)
    start = at + (1 << (flags & 3))
    end = start + number(message, at, start - at)
    return message[start:end].decode(), number(message, end)


def _attribute(message: bytes) -> tuple[str, Attribute]:
    """IV.A.2.m. A long one is not remembered, so that the memory stays small."""
    return (_split_attribute if len(message) < 512 else _split_attribute.__wrapped__)(message)


@lru_cache(maxsize=1024)
def _split_attribute(message: bytes) -> tuple[str, Attribute]:
    version, shared, *lengths = struct.unpack_from("<BBHHH", message)
    if version not in (1, 2, 3) or shared:
        raise Unusual
    at, parts = 8 + (version == 3), []
    for length in lengths:
        parts.append(message[at : at + length])
        at += _padded(length) if version == 1 else length
    name, datatype, dataspace = parts
    size = 0 if dataspace[0] == 2 == dataspace[3] else number(datatype, 4, 4)
    for length in shape_of(dataspace):
        size *= length
    if at + size > len(message):
        raise Unusual
    return name[:-1].decode(), Attribute(datatype, dataspace, message[at : at + size])


def _padded(length: int) -> int:
    return -(-length // 8) * 8
