"""Finds the groups, datasets and attributes of a netCDF-4 file without the HDF5 library.

The library takes milliseconds over a header, on one thread at a time, and that is most of the cost
of a long series. This reader takes a tenth of that, but knows only what netCDF usually writes, and
raises `Unusual` for the rest, and for a block that fails its checksum. Section numbers refer to the
HDF5 File Format Specification, version 3.
"""

import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import BinaryIO, NamedTuple

from xr_geos.errors import GeosError
from xr_geos.formats.hdf5.blocks import CHECKSUM_BYTES, BlockReader, ParsedParts
from xr_geos.formats.hdf5.heaps import (
    IS_SHARED,
    MOST_BLOCKS,
    dense_attributes,
    dense_links,
    global_heap,
)
from xr_geos.formats.hdf5.messages import (
    ATTRIBUTE,
    ATTRIBUTE_INFO,
    CONTINUATION,
    LINK,
    LINK_INFO,
    NO_ADDRESS,
    Attribute,
    Messages,
    Unusual,
    parse_attribute,
    parse_link,
    read_uint,
)


class _Superblock(NamedTuple):
    """One version of the first block of a file (II.A), whose addresses take eight bytes."""

    start: bytes
    base_address_at: int
    end_of_file_at: int
    root_address_at: int
    length: int
    has_checksum: bool


_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SUPERBLOCKS = (
    _Superblock(_SIGNATURE + b"\x02\x08\x08", 12, 28, 36, length=44, has_checksum=True),
    _Superblock(_SIGNATURE + b"\0\0\0\0\0\x08\x08", 24, 40, 64, length=96, has_checksum=False),
)

# A version 2 object header (IV.A.1.b) has a signature, a version, flags, the optional fields that
# the flags name, and the size of its first block of messages.
_FLAGS_AT = 5
_LONGEST_HEADER_PREFIX = 34
_SIZE_WIDTH = 0x03
_MESSAGES_HAVE_ORDER = 0x04
_HAS_ATTRIBUTE_LIMITS = 0x10
_HAS_TIMES = 0x20
_CONTINUATION_SIGNATURE = b"OCHK"
# What comes before the body of each message: its type, its length and its flags.
_MESSAGE_PREFIX = struct.Struct("<BHB")

# The flag of a link info or attribute info message (IV.A.2.c and v) that adds a field to it.
_TRACKS_CREATION_ORDER = 0x01
# A value of variable length: its length, the address of a global heap, and its index there.
_HEAP_REFERENCE = struct.Struct("<4xQI")


@contextmanager
def faults_as_unusual() -> Iterator[None]:
    """Turn the errors of parsing bad bytes into `Unusual`. Wrap all use of `Structures` in this.

    The caller then goes to the library, which says what is wrong.
    """
    try:
        yield
    except (struct.error, LookupError, ValueError, ArithmeticError) as error:
        if isinstance(error, GeosError):
            raise
        raise Unusual from error


class Structures:
    """The header of one open file, read as it is asked for."""

    def __init__(self, file: BinaryIO, earlier: ParsedParts | None = None) -> None:
        self.reader = BlockReader(file, earlier)
        layout = _superblock_of(self.reader.head)
        read = self.reader.read_checked if layout.has_checksum else self.reader.read
        superblock = read(0, layout.length)
        #: The address of the root group's header.
        self.root = read_uint(superblock, layout.root_address_at)
        #: How long the file says that it is.
        self.declared_size = read_uint(superblock, layout.end_of_file_at)
        #: The rest of the superblock.
        self.settings = superblock[: layout.end_of_file_at], superblock[layout.end_of_file_at + 8 :]

    def messages(self, address: int) -> Messages:
        """Read the messages of the group or dataset whose header is at `address`."""
        return self.reader.parse_once(("messages", address), lambda: self._read_messages(address))

    def _read_messages(self, address: int) -> Messages:
        first_block, flags = self._first_block(address)
        prefix_bytes = _MESSAGE_PREFIX.size
        if flags & _MESSAGES_HAVE_ORDER:
            prefix_bytes += 2

        messages: Messages = {}
        blocks = [first_block]
        for block in blocks:  # A continuation message adds to the list as we go.
            at = 0
            last_start = len(block) - prefix_bytes
            while at <= last_start:
                message_type, length, message_flags = _MESSAGE_PREFIX.unpack_from(block, at)
                body_start = at + prefix_bytes
                at = body_start + length
                body = block[body_start:at]
                if message_flags & IS_SHARED or len(blocks) > MOST_BLOCKS:
                    raise Unusual
                if message_type == CONTINUATION:
                    blocks.append(self._next_block(body))
                else:
                    messages.setdefault(message_type, []).append(body)
        return messages

    def links(self, group: Messages) -> Mapping[str, int]:
        """Read the address of each member of a group, by name."""
        (info,) = group[LINK_INFO]
        heap_at = 10 if info[1] & _TRACKS_CREATION_ORDER else 2
        heap_address = read_uint(info, heap_at)
        if heap_address == NO_ADDRESS:
            return dict(map(parse_link, group.get(LINK, ())))
        tree_address = read_uint(info, heap_at + 8)
        return self.reader.parse_once(
            ("links", info), lambda: dense_links(self.reader, heap_address, tree_address)
        )

    def attributes(
        self, owner: Messages, wanted: frozenset[str] | None = None
    ) -> Mapping[str, Attribute]:
        """Read the attributes of a group or dataset, by name. Any not `wanted` may be left out."""
        if ATTRIBUTE_INFO in owner:
            (info,) = owner[ATTRIBUTE_INFO]
            heap_at = 4 if info[1] & _TRACKS_CREATION_ORDER else 2
            heap_address = read_uint(info, heap_at)
            tree_address = read_uint(info, heap_at + 8)
            if heap_address != NO_ADDRESS:
                return self.reader.parse_once(
                    ("attributes", info, wanted),
                    lambda: dense_attributes(self.reader, heap_address, tree_address, wanted),
                )
        return dict(map(parse_attribute, owner.get(ATTRIBUTE, ())))

    def heap_values(self, attribute: Attribute) -> list[bytes]:
        """Read the values of an attribute of variable length, which lie in global heaps."""
        # An empty value is stored as object 0 of the heap at address 0.
        heaps: dict[int, Mapping[int, bytes]] = {0: {0: b""}}
        values = []
        for address, index in _HEAP_REFERENCE.iter_unpack(attribute.data):
            if address not in heaps:
                heaps[address] = global_heap(self.reader, address)
            values.append(heaps[address][index])
        return values

    def text(self, attribute: Attribute) -> bytes:
        """Read the value of an attribute that is one string."""
        if attribute.is_one_string:
            return attribute.data
        if attribute.is_text_in_heap:
            (text,) = self.heap_values(attribute)
            return text
        raise Unusual

    def _first_block(self, address: int) -> tuple[bytes, int]:
        """Return the first block of messages of an object header, and the header's flags."""
        prefix = self.reader.read(address, _LONGEST_HEADER_PREFIX, b"OHDR\x02")
        flags = prefix[_FLAGS_AT]
        size_at = _FLAGS_AT + 1
        if flags & _HAS_TIMES:
            size_at += 16
        if flags & _HAS_ATTRIBUTE_LIMITS:
            size_at += 4
        size_width = 1 << (flags & _SIZE_WIDTH)
        messages_at = size_at + size_width
        length = messages_at + read_uint(prefix, size_at, size_width)
        return self.reader.read_checked(address, length)[messages_at:], flags

    def _next_block(self, continuation: bytes) -> bytes:
        """Read the block of messages that a continuation message (IV.A.2.q) points to."""
        address = read_uint(continuation, 0)
        length = read_uint(continuation, 8) - CHECKSUM_BYTES
        block = self.reader.read_checked(address, length, _CONTINUATION_SIGNATURE)
        return block[len(_CONTINUATION_SIGNATURE) :]


def _superblock_of(head: bytes) -> _Superblock:
    """Tell the version of the superblock, in a file whose addresses count from its first byte."""
    for layout in _SUPERBLOCKS:
        if head.startswith(layout.start) and read_uint(head, layout.base_address_at) == 0:
            return layout
    raise Unusual
