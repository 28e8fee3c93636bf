"""Decodes the messages of an HDF5 object header from their bytes. Nothing here reads a file.

Every group and dataset has a header, which is a list of messages: one for its shape, one for its
type, one for each attribute, and so on. Section numbers refer to the HDF5 File Format
Specification, version 3. All numbers are little-endian, and addresses take eight bytes.
"""

import struct
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

#: The address of something that has not been written.
NO_ADDRESS = 2**64 - 1
#: An address this large is damage, and would overflow in a read.
ADDRESS_LIMIT = 2**62

# The types of message (IV.A.2).
DATASPACE = 1
LINK_INFO = 2
DATATYPE = 3
FILL = 5
LINK = 6
EXTERNAL = 7
LAYOUT = 8
FILTERS = 11
ATTRIBUTE = 12
CONTINUATION = 16
ATTRIBUTE_INFO = 21

#: The bodies of an object's messages, by their type.
Messages = dict[int, list[bytes]]

# Dataspace (IV.A.2.b): version, rank, flags and, in version 2, a type.
_NULL_DATASPACE = 2

# Datatype (IV.A.2.d): version and class in one byte, three bytes of flags, and the size.
_LOW_FOUR_BITS = 0x0F
_STRING_CLASS = 3
_VARIABLE_LENGTH_CLASS = 9
_VARIABLE_LENGTH_STRING = 1
_IS_BIG_ENDIAN = 0x01
_VALUE_BYTES_AT = 4

# The flags of a link (IV.A.2.g). They say which optional fields come before its name.
_NAME_LENGTH_WIDTH = 0x03
_HAS_CREATION_ORDER = 0x04
_HAS_LINK_TYPE = 0x08
_HAS_CHARACTER_SET = 0x10
_HARD_LINK = 0

# Layout (IV.A.2.i). It starts with its version, which netCDF leaves at 3, and its class.
_CONTIGUOUS = b"\x03\x01"
_CHUNKED = b"\x03\x02"
_CONTIGUOUS_ADDRESS_AT = 2
_DIMENSION_COUNT_AT = 2
_TABLE_ADDRESS_AT = 3
_CHUNK_LENGTHS_AT = 11

# Filter pipeline (IV.A.2.l).
DEFLATE_FILTER = 1
SHUFFLE_FILTER = 2
_FIRST_THIRD_PARTY_FILTER = 256
_EMPTY_PIPELINE = b"\x02\x00"

# Attribute (IV.A.2.m): version, flags, and the sizes of its name, datatype and dataspace.
_ATTRIBUTE_START = struct.Struct("<BBHHH")
_LONGEST_REMEMBERED_ATTRIBUTE = 512


class Unusual(Exception):
    """The file is laid out in a way that only the library knows, or is damaged."""


def read_uint(data: bytes, at: int, width: int = 8) -> int:
    """Read an unsigned integer of `width` bytes, by default an address or a length."""
    return int.from_bytes(data[at : at + width], "little")


def padded_length(length: int) -> int:
    """Round up to a multiple of eight bytes."""
    return (length + 7) // 8 * 8


def shape_of(dataspace: bytes) -> tuple[int, ...]:
    """Read the shape from a dataspace message."""
    version = dataspace[0]
    rank = dataspace[1]
    lengths_at = 8 if version == 1 else 4
    return struct.unpack_from(f"<{rank}Q", dataspace, lengths_at)


def value_bytes(datatype: bytes) -> int:
    """Read the size of one value from a datatype message."""
    return int.from_bytes(datatype[_VALUE_BYTES_AT : _VALUE_BYTES_AT + 4], "little")


def is_big_endian(datatype: bytes) -> bool:
    """Read the byte order from the datatype message of a number."""
    return bool(datatype[1] & _IS_BIG_ENDIAN)


def parse_link(message: bytes) -> tuple[str, int]:
    """Return the name in a link message, and the address of the header that it points to."""
    flags = message[1]
    at = 2
    if flags & _HAS_LINK_TYPE:
        if message[at] != _HARD_LINK:
            raise Unusual
        at += 1
    if flags & _HAS_CREATION_ORDER:
        at += 8
    if flags & _HAS_CHARACTER_SET:
        at += 1
    length_width = 1 << (flags & _NAME_LENGTH_WIDTH)
    name_start = at + length_width
    name_end = name_start + read_uint(message, at, length_width)
    return message[name_start:name_end].decode(), read_uint(message, name_end)


class Attribute(NamedTuple):
    """An attribute as it is stored: two messages that describe it, and the bytes of its values."""

    datatype: bytes
    dataspace: bytes
    data: bytes

    @property
    def is_one_string(self) -> bool:
        """Whether `data` is a single string of fixed length, or an empty one."""
        is_string = self.datatype[0] & _LOW_FOUR_BITS == _STRING_CLASS
        return is_string and len(self.data) in (0, value_bytes(self.datatype))

    @property
    def is_in_heap(self) -> bool:
        """Whether `data` only says where the values are: see `Structures.heap_values`."""
        return self.datatype[0] & _LOW_FOUR_BITS == _VARIABLE_LENGTH_CLASS

    @property
    def is_text_in_heap(self) -> bool:
        return self.is_in_heap and self.datatype[1] & _LOW_FOUR_BITS == _VARIABLE_LENGTH_STRING


def parse_attribute(message: bytes) -> tuple[str, Attribute]:
    """Return the name and the content of an attribute message."""
    # Most attributes recur in every granule. Long ones are not remembered, to keep memory small.
    if len(message) < _LONGEST_REMEMBERED_ATTRIBUTE:
        return _remembered_attribute(message)
    return _split_attribute(message)


def _split_attribute(message: bytes) -> tuple[str, Attribute]:
    version, sharing_flags, *field_lengths = _ATTRIBUTE_START.unpack_from(message)
    if version not in (1, 2, 3) or sharing_flags:
        raise Unusual
    at = _ATTRIBUTE_START.size
    if version == 3:
        at += 1  # The character set of the name.
    fields = []
    for length in field_lengths:
        fields.append(message[at : at + length])
        at += padded_length(length) if version == 1 else length
    name, datatype, dataspace = fields

    has_no_values = dataspace[0] == 2 and dataspace[3] == _NULL_DATASPACE
    size = 0 if has_no_values else value_bytes(datatype)
    for length in shape_of(dataspace):
        size *= length
    if at + size > len(message):
        raise Unusual
    # The name ends with a zero byte.
    return name[:-1].decode(), Attribute(datatype, dataspace, message[at : at + size])


_remembered_attribute = lru_cache(maxsize=1024)(_split_attribute)


@dataclass(frozen=True)
class StorageLayout:
    """How a dataset's values are stored, whatever their place in the file."""

    #: None for values that are not in chunks.
    chunk_shape: tuple[int, ...] | None
    #: The numbers of the filters, in the order in which they were applied.
    pipeline: tuple[int, ...] = ()
    deflate_level: int = 0


def read_layout(dataset: Messages) -> tuple[StorageLayout, int]:
    """Return a dataset's layout, and the address of its values or of its chunk table."""
    (body,) = dataset[LAYOUT]
    if body.startswith(_CONTIGUOUS):
        return StorageLayout(None), read_uint(body, _CONTIGUOUS_ADDRESS_AT)
    if not body.startswith(_CHUNKED):
        raise Unusual
    # The size of a value is stored as if it were one more dimension.
    rank = body[_DIMENSION_COUNT_AT] - 1
    chunk_lengths = body[_CHUNK_LENGTHS_AT : _CHUNK_LENGTHS_AT + 4 * rank]
    (filters,) = dataset.get(FILTERS, [_EMPTY_PIPELINE])
    return _chunked_layout(chunk_lengths, filters), read_uint(body, _TABLE_ADDRESS_AT)


@lru_cache(maxsize=64)
def _chunked_layout(chunk_lengths: bytes, filters: bytes) -> StorageLayout:
    """Decode a chunk's lengths, of four bytes each, and a filter pipeline message."""
    version = filters[0]
    filter_count = filters[1]
    at = 8 if version == 1 else 2
    pipeline = []
    deflate_level = 0
    for _ in range(filter_count):
        filter_id = read_uint(filters, at, 2)
        at += 2
        name_length = 0
        if version == 1 or filter_id >= _FIRST_THIRD_PARTY_FILTER:
            name_length = read_uint(filters, at, 2)
            at += 2
        at += 2  # The filter's flags.
        setting_count = read_uint(filters, at, 2)
        at += 2 + name_length
        if filter_id == DEFLATE_FILTER and setting_count:
            deflate_level = read_uint(filters, at, 4)
        settings_bytes = 4 * setting_count
        at += padded_length(settings_bytes) if version == 1 else settings_bytes
        pipeline.append(filter_id)
    chunk_shape = struct.unpack(f"<{len(chunk_lengths) // 4}I", chunk_lengths)
    return StorageLayout(chunk_shape, tuple(pipeline), deflate_level)
