"""An HDF4 file's table of data descriptors, which says where each of its elements lies.

The layouts are those of the HDF 4.2 Specification and Developer's Guide: "Basic Structure of HDF
Files", "Tag Specifications" and "Extended Tags and Special Elements".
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

COMPRESSED, CHUNK, VALUES, VDATA_HEADER, VDATA, VGROUP = 40, 61, 702, 1962, 1963, 1965
#: Added to the tag of an element that is linked, compressed, chunked or in another file.
SPECIAL = 0x4000
LINKED_FORM, EXTERNAL_FORM, COMPRESSED_FORM, CHUNKED_FORM = 1, 2, 3, 5

_UNUSED, _LINKED, _ARRAY = 1, 20, 720
_UNWRITTEN = 0xFFFFFFFF
# An array's vgroup lists its dimensions, number type, shape and values. The rest are attributes,
# but for an empty vdata that says whether it is a dimension's scale.
_ARRAY_CLASS = b"\x00\x06Var0.0"
_ATTRIBUTE_CLASS = b"\x00\x07Attr0.0"
_PARTS = (VGROUP, 106, 701, VALUES, _ARRAY)
_KIND_MARK = re.compile(rb"\x00\x06SDSVar|\x00\x08CoordVar")

#: Where each element lies, by its tag and reference number.
Table = dict[tuple[int, int], ByteRange]


# An attribute that only GMAO's writers give a field, and their name for an HDF-EOS grid.
_GEOS_MARKS = (b"fmissing_value", b"XDim:EOSGRID")


class ArrayGroup(NamedTuple):
    #: None if the array was never written.
    values_ref: int | None
    rank: int
    attribute_headers: list[bytes]

    def has(self, rank: int, attributes: Collection[str]) -> bool:
        """Whether the library has found just these dimensions and attributes, with sound names."""
        if (rank, len(attributes)) != (self.rank, len(self.attribute_headers)):
            return False
        return all(
            name.isascii()
            and name.isprintable()
            and len(name).to_bytes(2) + name.encode() + _ATTRIBUTE_CLASS in header
            for name, header in zip(attributes, self.attribute_headers, strict=True)
        )


def read_descriptors(name: str, size: int, file: BinaryIO) -> Table:
    """The table, once every element in it is known to lie inside the file."""
    table: Table = {}
    at, needed, room = len(SIGNATURE), 0, size
    while at:
        head = read_exactly(file, at, 6)
        count, following = struct.unpack(">HI", head.ljust(6, b"\0"))
        end = at + 6 + 12 * count
        if end > size:
            raise truncated(name, size)
        room -= end - at
        if not count or room < 0:
            raise damaged(name, "its HDF4 table of contents is garbled")
        for tag, ref, offset, length in struct.iter_unpack(">HHII", file.read(12 * count)):
            if tag == _UNUSED:
                continue
            if (tag, ref) in table:
                raise damaged(name, "its HDF4 table of contents lists an element twice")
            table[tag, ref] = (0, 0) if offset == length == _UNWRITTEN else (offset, length)
            needed = max(needed, sum(table[tag, ref]))
        check_limit(name, "a number of elements", len(table), MAX_CHUNK_COUNT)
        at = following
    if needed > size:
        raise truncated(name, size, needed)
    # Two descriptors may name the same bytes, but a part in common shows a wrong offset.
    places = sorted({place for place in table.values() if place[1]})
    if any(sum(earlier) > later[0] for earlier, later in pairwise(places)):
        raise damaged(name, "its HDF4 elements overlap")
    return table


@dataclass(frozen=True)
class Elements:
    """Reads the small elements that describe the large ones."""

    name: str
    table: Table
    file: BinaryIO

    def place(self, tag: int, ref: int) -> ByteRange:
        if (tag, ref) not in self.table:
            raise damaged(self.name, f"its HDF4 element {tag}/{ref} is missing")
        return self.table[tag, ref]

    def content(self, tag: int, ref: int) -> bytes:
        """The bytes of an element that is in one piece, or in linked blocks."""
        if (tag, ref) not in self.table and (tag | SPECIAL, ref) in self.table:
            return self._linked(self.content(tag | SPECIAL, ref))
        offset, length = self.place(tag, ref)
        check_limit(self.name, "a header length", length, MAX_ATTRIBUTE_BYTES)
        return read_exactly(self.file, offset, length)

    def unpack(self, layout: str, data: bytes, at: int = 0) -> tuple[Any, ...]:
        try:
            return struct.unpack_from(f">{layout}", data, at)
        except struct.error:
            raise damaged(self.name, "one of its HDF4 headers is cut short") from None

    def each(self, *tags: int) -> Iterator[bytes]:
        return (self.content(tag, ref) for tag, ref in self.table if tag in tags)

    def arrays(self) -> dict[int, ArrayGroup]:
        """What each array is made of, by its reference number.

        The library passes over parts that it cannot read, and says nothing: lost values come back
        as missing ones, and a packed field that has lost its scale as other numbers.
        """
        found = {}
        for group in self.each(VGROUP):
            (count,) = self.unpack("H", group)
            numbers = self.unpack(f"{2 * count}H", group, 2)
            members = list(zip(numbers[:count], numbers[count:], strict=True))
            refs = dict(members)
            if _ARRAY in refs and _ARRAY_CLASS in group:
                others = (self.content(*member) for member in members if member[0] not in _PARTS)
                headers = [header for header in others if not _KIND_MARK.search(header)]
                rank = numbers[:count].count(VGROUP)
                found[refs[_ARRAY]] = ArrayGroup(refs.get(VALUES), rank, headers)
        stored = {ref for tag, ref in self.table if tag & ~SPECIAL == VALUES}
        if found and stored != {array.values_ref for array in found.values()} - {None}:
            raise damaged(self.name, "its arrays and their values do not match up")
        return found

    def _linked(self, header: bytes) -> bytes:
        _, length, _, per_link, link = self.unpack("HIIIH", header)
        check_limit(self.name, "a header length", length, MAX_ATTRIBUTE_BYTES)
        content, seen = bytearray(), set()
        while link and link not in seen and len(content) < length:
            seen.add(link)
            link, *blocks = self.unpack(f"{per_link + 1}H", self._block(link, 2 * per_link + 2))
            for block in filter(None, blocks):
                content += self._block(block, length - len(content))
        return bytes(content)

    def _block(self, ref: int, most: int) -> bytes:
        offset, length = self.place(_LINKED, ref)
        return read_exactly(self.file, offset, min(length, most))


def is_geos_hdf4(location: Any) -> bool:
    """For a local path, bytes or a file object, which is left where it was. Never raises."""
    try:
        if isinstance(location, str | os.PathLike):
            path = os.path.expanduser(location)
            if not os.path.isfile(path):
                return False
            with open(path, "rb") as file:
                return _has_marks(file)
        if isinstance(location, bytes | bytearray | memoryview):
            return bytes(location[:4]) == SIGNATURE and _has_marks(io.BytesIO(location))
        position = location.tell()
        try:
            return _has_marks(location)
        finally:
            location.seek(position)
    except (AttributeError, OSError, TypeError, ValueError):
        return False


def _has_marks(file: BinaryIO) -> bool:
    file.seek(0)
    if file.read(4) != SIGNATURE:
        return False
    file.seek(0, os.SEEK_END)
    elements = Elements("", read_descriptors("", file.tell(), file), file)
    headers = elements.each(VGROUP, VDATA_HEADER)
    return any(mark in header for header in headers for mark in _GEOS_MARKS)
