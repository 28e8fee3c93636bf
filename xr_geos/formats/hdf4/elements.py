"""Reads an HDF4 file's table of contents, and the small elements that describe its arrays.

An HDF4 file is a collection of elements. Each is known by a tag, which says what kind of thing it
is, and a reference number. The layouts are those of the HDF 4.2 Specification and Developer's
Guide: "Basic Structure of HDF Files", "Tag Specifications" and "Extended Tags and Special
Elements". All numbers are big-endian.
"""

import io
import os
import re
import struct
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, BinaryIO, NamedTuple

from xr_geos.sources.bad_files import (
    MAX_ATTRIBUTE_BYTES,
    MAX_CHUNK_COUNT,
    check_limit,
    damaged,
    truncated,
)
from xr_geos.sources.files import ByteRange, read_exactly

SIGNATURE = b"\x0e\x03\x13\x01"

# Tags, with their names in the specification.
_UNUSED = 1  # DFTAG_NULL
_LINKED_BLOCK = 20  # DFTAG_LINKED
COMPRESSED = 40  # DFTAG_COMPRESSED
CHUNK = 61  # DFTAG_CHUNK
_NUMBER_TYPE = 106  # DFTAG_NT
_SHAPE = 701  # DFTAG_SDD
VALUES = 702  # DFTAG_SD
_ARRAY = 720  # DFTAG_NDG
VDATA_HEADER = 1962  # DFTAG_VH: describes a table, such as an attribute or a list of chunks.
VDATA = 1963  # DFTAG_VS: the rows of that table.
VGROUP = 1965  # DFTAG_VG: a list of other elements.
#: Added to the tag of an element that is linked, compressed, chunked or in another file.
SPECIAL = 0x4000

# The table of contents is a chain of blocks. Each starts with the number of its descriptors and
# the offset of the next block. A descriptor is an element's tag, reference, offset and length.
_BLOCK_START = struct.Struct(">HI")
_DESCRIPTOR = struct.Struct(">HHII")
_UNWRITTEN = 0xFFFFFFFF

# The class of an array's vgroup and of an attribute's vdata. Text is stored after its length.
_ARRAY_CLASS = b"\x00\x06Var0.0"
_ATTRIBUTE_CLASS = b"\x00\x07Attr0.0"
# An array's vgroup lists a vgroup for each dimension, and these others. The rest are attributes,
# but for an empty vdata whose class says whether the array is a dimension's scale.
_NOT_ATTRIBUTES = (VGROUP, _NUMBER_TYPE, _SHAPE, VALUES, _ARRAY)
_SCALE_OR_FIELD_CLASS = re.compile(rb"\x00\x06SDSVar|\x00\x08CoordVar")

# An attribute that only GMAO's writers give a field, and their name for an HDF-EOS grid.
_GEOS_MARKS = (b"fmissing_value", b"XDim:EOSGRID")

#: Where each element lies, by its tag and reference number.
TableOfContents = dict[tuple[int, int], ByteRange]


class ArrayGroup(NamedTuple):
    """What an array's vgroup lists, to check the library's account of the array against."""

    #: The reference number of its values, or None if they were never written.
    values_ref: int | None
    rank: int
    attribute_headers: list[bytes]

    def agrees_with(self, rank: int, attribute_names: Collection[str]) -> bool:
        """Say whether the library found just these dimensions and attributes, with sound names."""
        if rank != self.rank or len(attribute_names) != len(self.attribute_headers):
            return False
        for name, header in zip(attribute_names, self.attribute_headers, strict=True):
            if not (name.isascii() and name.isprintable()):
                return False
            name_and_class = len(name).to_bytes(2) + name.encode() + _ATTRIBUTE_CLASS
            if name_and_class not in header:
                return False
        return True


def read_descriptors(name: str, size: int, file: BinaryIO) -> TableOfContents:
    """Read the table of contents, and check that every element in it lies inside the file."""
    table: TableOfContents = {}
    block_at = len(SIGNATURE)
    table_bytes = 0
    while block_at:
        start = read_exactly(file, block_at, _BLOCK_START.size)
        count, next_block_at = _BLOCK_START.unpack(start.ljust(_BLOCK_START.size, b"\0"))
        block_bytes = _BLOCK_START.size + count * _DESCRIPTOR.size
        if block_at + block_bytes > size:
            raise truncated(name, size)
        # A table that is longer than its file is a chain that loops.
        table_bytes += block_bytes
        if count == 0 or table_bytes > size:
            raise damaged(name, "its HDF4 table of contents is garbled")
        descriptors = file.read(count * _DESCRIPTOR.size)
        for tag, ref, offset, length in _DESCRIPTOR.iter_unpack(descriptors):
            if tag == _UNUSED:
                continue
            if (tag, ref) in table:
                raise damaged(name, "its HDF4 table of contents lists an element twice")
            table[tag, ref] = (0, 0) if offset == length == _UNWRITTEN else (offset, length)
        check_limit(name, "a number of elements", len(table), MAX_CHUNK_COUNT)
        block_at = next_block_at
    _check_ranges(name, size, table.values())
    return table


def _check_ranges(name: str, size: int, ranges: Collection[ByteRange]) -> None:
    """Refuse elements that reach past the end of the file, or that overlap."""
    needed = max((offset + length for offset, length in ranges), default=0)
    if needed > size:
        raise truncated(name, size, needed)
    # Two descriptors may name the very same bytes, but any other overlap shows a wrong offset.
    distinct = {(offset, length) for offset, length in ranges if length}
    for (offset, length), (next_offset, _) in pairwise(sorted(distinct)):
        if offset + length > next_offset:
            raise damaged(name, "its HDF4 elements overlap")


@dataclass(frozen=True)
class Elements:
    """Reads the small elements that describe the large ones."""

    #: The file's name, for messages.
    name: str
    table: TableOfContents
    file: BinaryIO

    def byte_range(self, tag: int, ref: int) -> ByteRange:
        if (tag, ref) not in self.table:
            raise damaged(self.name, f"its HDF4 element {tag}/{ref} is missing")
        return self.table[tag, ref]

    def content(self, tag: int, ref: int) -> bytes:
        """Read an element, whether it is stored whole or in linked blocks."""
        if (tag, ref) not in self.table and (tag | SPECIAL, ref) in self.table:
            return self._join_linked_blocks(self.content(tag | SPECIAL, ref))
        offset, length = self.byte_range(tag, ref)
        check_limit(self.name, "a header length", length, MAX_ATTRIBUTE_BYTES)
        return read_exactly(self.file, offset, length)

    def contents(self, *tags: int) -> Iterator[bytes]:
        """Read every element that has one of these tags."""
        return (self.content(tag, ref) for tag, ref in self.table if tag in tags)

    def unpack(self, layout: str, data: bytes, at: int = 0) -> tuple[Any, ...]:
        """Unpack big-endian fields as `struct` does, taking too few bytes for a damaged file."""
        try:
            return struct.unpack_from(f">{layout}", data, at)
        except struct.error:
            raise damaged(self.name, "one of its HDF4 headers is cut short") from None

    def array_groups(self) -> dict[int, ArrayGroup]:
        """Find what each array is made of, by the array's reference number.

        The library passes over elements that it cannot read, and says nothing: lost values come
        back as missing ones, and a packed field that has lost its scale as other numbers.
        """
        groups = {}
        for vgroup in self.contents(VGROUP):
            # A vgroup starts with the number of its members, all their tags, and all their refs.
            (count,) = self.unpack("H", vgroup)
            tags = self.unpack(f"{count}H", vgroup, 2)
            refs = self.unpack(f"{count}H", vgroup, 2 + 2 * count)
            members = list(zip(tags, refs, strict=True))
            ref_by_tag = dict(members)
            if _ARRAY in ref_by_tag and _ARRAY_CLASS in vgroup:
                groups[ref_by_tag[_ARRAY]] = ArrayGroup(
                    values_ref=ref_by_tag.get(VALUES),
                    rank=tags.count(VGROUP),
                    attribute_headers=self._attribute_headers(members),
                )
        in_file = {ref for tag, ref in self.table if tag & ~SPECIAL == VALUES}
        in_groups = {group.values_ref for group in groups.values()} - {None}
        if groups and in_file != in_groups:
            raise damaged(self.name, "its arrays and their values do not match up")
        return groups

    def _attribute_headers(self, members: list[tuple[int, int]]) -> list[bytes]:
        headers = [self.content(tag, ref) for tag, ref in members if tag not in _NOT_ATTRIBUTES]
        return [header for header in headers if not _SCALE_OR_FIELD_CLASS.search(header)]

    def _join_linked_blocks(self, header: bytes) -> bytes:
        """Put together an element that was appended to, and so lies in several blocks.

        Its header points to a chain of lists. Each holds the reference number of the next list, and
        then those of its blocks. Zero stands for none.
        """
        _storage_kind, length, _block_length, blocks_per_list, list_ref = self.unpack(
            "HIIIH", header
        )
        check_limit(self.name, "a header length", length, MAX_ATTRIBUTE_BYTES)
        refs_per_list = 1 + blocks_per_list
        content = bytearray()
        seen = set()  # A damaged chain may loop.
        while list_ref and list_ref not in seen and len(content) < length:
            seen.add(list_ref)
            refs = self._linked_block(list_ref, 2 * refs_per_list)
            list_ref, *block_refs = self.unpack(f"{refs_per_list}H", refs)
            for block_ref in block_refs:
                if block_ref:
                    content += self._linked_block(block_ref, length - len(content))
        return bytes(content)

    def _linked_block(self, ref: int, most_bytes: int) -> bytes:
        offset, length = self.byte_range(_LINKED_BLOCK, ref)
        return read_exactly(self.file, offset, min(length, most_bytes))


def is_geos_hdf4(location: Any) -> bool:
    """Say whether a local path, bytes or a file object is an HDF4 file that GMAO wrote.

    xarray asks this of anything that it opens, so it never raises, and leaves a file object at the
    position where it was.
    """
    try:
        if isinstance(location, str | os.PathLike):
            path = os.path.expanduser(location)
            if not os.path.isfile(path):
                return False
            with open(path, "rb") as file:
                return _has_geos_marks(file)
        if isinstance(location, bytes | bytearray | memoryview):
            # The signature comes first, to save copying bytes of some other format.
            return bytes(location[:4]) == SIGNATURE and _has_geos_marks(io.BytesIO(location))
        position = location.tell()
        try:
            return _has_geos_marks(location)
        finally:
            location.seek(position)
    except (AttributeError, OSError, TypeError, ValueError):
        return False


def _has_geos_marks(file: BinaryIO) -> bool:
    file.seek(0)
    if file.read(len(SIGNATURE)) != SIGNATURE:
        return False
    file.seek(0, os.SEEK_END)
    size = file.tell()
    elements = Elements("", read_descriptors("", size, file), file)
    headers = elements.contents(VGROUP, VDATA_HEADER)
    return any(mark in header for header in headers for mark in _GEOS_MARKS)
