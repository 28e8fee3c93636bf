"""Finds where the values of an HDF4 array lie, so that our chunk decoder can read them.

The library stops inflating before the checksum, and so reads many damaged fields as wrong numbers.
It is left only the layouts that we do not know: linked blocks, and coders other than deflate. The
layouts are in "Extended Tags and Special Elements" of the HDF 4.2 Specification.
"""

import math
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from xr_geos.common.arrays import Array
from xr_geos.errors import BadFileError
from xr_geos.formats.chunk_index import ChunkIndex, chunk_grid, contiguous_index
from xr_geos.formats.chunks import ChunkedStorage
from xr_geos.formats.hdf4 import library
from xr_geos.formats.hdf4.elements import (
    CHUNK,
    COMPRESSED,
    SPECIAL,
    VALUES,
    VDATA,
    VDATA_HEADER,
    Elements,
    TableOfContents,
    read_descriptors,
)
from xr_geos.formats.raw import DeferredStorage, SlabStorage, Storage
from xr_geos.sources.bad_files import MAX_CHUNK_BYTES, check_chunks, damaged
from xr_geos.sources.files import Source

# The first two bytes of a special element's header say how it is stored.
_IS_LINKED = 1
_IS_EXTERNAL = 2
_IS_COMPRESSED = 3
_IS_CHUNKED = 5

# After those and a version, a compressed element's header has its inflated length, the reference
# number of the compressed bytes, a model (skipped here) and a coder.
_COMPRESSION_AT = 4
_COMPRESSION_FIELDS = "IH2xH"
DEFLATE_CODER = 4

# In a chunked element's header: the reference number of the table of chunks, the rank, three
# numbers for each axis (flags, its length and a chunk's length), a length, and the fill value.
_CHUNK_TABLE_REF_AT = 25
_RANK_AT = 31
_AXES_AT = 35
_AXIS_BYTES = 12
_FILL_LENGTH_BYTES = 4
# In a vdata's header.
_ROW_COUNT_AT = 2


@dataclass
class Hdf4Storage(DeferredStorage):
    """An array whose layout is looked up when its values are first wanted."""

    source: Source
    #: None in a series, which has too many granules to keep it for each.
    table: TableOfContents | None
    variable: str
    #: The array's position in the library's list.
    number: int
    #: The reference number of its values, if it has any.
    values_ref: int | None
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    keeps_reader: bool

    def find_reader(self) -> Storage:
        index = self.source.inspect(self._index)
        if index is None:
            return _PyhdfStorage(self.source, self.number)
        return ChunkedStorage(self.source, self.variable, index)

    def _index(self, file: BinaryIO) -> ChunkIndex | None:
        if self.values_ref is None:
            return None
        table = self.table or read_descriptors(self.source.name, self.source.size, file)
        elements = Elements(self.source.name, table, file)
        finder = _ValueFinder(elements, self.variable, self.shape, self.dtype.newbyteorder(">"))
        return finder.index(self.values_ref)


@dataclass
class _PyhdfStorage(SlabStorage):
    source: Source
    number: int

    def read_slab(self, slices: tuple[slice, ...]) -> Array:
        return np.asarray(library.call(self.source, "slab", self.number, slices))


class _StoredBytes(NamedTuple):
    """Where a whole array, or one chunk, lies in the file."""

    offset: int
    length: int
    is_deflated: bool


@dataclass(frozen=True)
class _ValueFinder:
    """Follows the elements of one array. Methods return None if only the library can read it."""

    elements: Elements
    variable: str
    shape: tuple[int, ...]
    #: As stored.
    dtype: np.dtype[Any]

    def index(self, values_ref: int) -> ChunkIndex | None:
        """Index the array, be it plain, compressed as a whole, or chunked."""
        if (VALUES, values_ref) not in self.elements.table:
            storage_kind, header = self._special_header(VALUES, values_ref)
            if storage_kind == _IS_CHUNKED:
                return self._chunked_index(header)
        size = math.prod(self.shape) * self.dtype.itemsize
        stored = self._locate(VALUES, values_ref, size)
        if stored is None:
            return None
        if not stored.is_deflated:
            return contiguous_index(self.shape, self.dtype, stored.offset)
        # An array that is compressed as a whole is one chunk, which must fit in memory.
        if size > MAX_CHUNK_BYTES:
            return None
        grid = (1,) * len(self.shape)
        return ChunkIndex(
            self.shape,
            self.dtype,
            deflated=True,
            shuffled=False,
            offsets=np.full(grid, stored.offset),
            sizes=np.full(grid, stored.length),
        )

    def _special_header(self, tag: int, ref: int) -> tuple[int, bytes]:
        """Return how a special element is stored, and its whole header."""
        header = self.elements.content(tag | SPECIAL, ref)
        (storage_kind,) = self.elements.unpack("H", header)
        return storage_kind, header

    def _locate(self, tag: int, ref: int, size: int) -> _StoredBytes | None:
        """Find the bytes of an element that should hold `size` bytes of values."""
        if (tag, ref) in self.elements.table:
            offset, length = self.elements.byte_range(tag, ref)
            if length == 0:  # Never written.
                return None
            self._check(length == size)
            return _StoredBytes(offset, length, is_deflated=False)
        storage_kind, header = self._special_header(tag, ref)
        if storage_kind == _IS_EXTERNAL:
            raise BadFileError(
                f"{self.elements.name} keeps the values of {self.variable} in another file, as no "
                "GEOS product does.",
                advice=["Make one file of them with hrepack, or download it again."],
            )
        if storage_kind == _IS_LINKED:
            return None
        self._check(storage_kind == _IS_COMPRESSED)
        return self._locate_compressed(header, size)

    def _locate_compressed(self, header: bytes, size: int) -> _StoredBytes | None:
        elements = self.elements
        inflated_length, ref, coder = elements.unpack(_COMPRESSION_FIELDS, header, _COMPRESSION_AT)
        is_in_linked_blocks = (COMPRESSED | SPECIAL, ref) in elements.table
        if coder != DEFLATE_CODER or is_in_linked_blocks:
            return None
        offset, length = elements.byte_range(COMPRESSED, ref)
        if inflated_length == 0 and length == 0:  # Never written.
            return None
        self._check(inflated_length == size and length > 0)
        return _StoredBytes(offset, length, is_deflated=True)

    def _chunked_index(self, header: bytes) -> ChunkIndex | None:
        table_ref, chunk_shape, fill = self._parse_chunked_header(header)
        chunk_bytes = math.prod(chunk_shape) * self.dtype.itemsize
        grid = chunk_grid(self.shape, chunk_shape)
        check_chunks(self.elements.name, self.variable, chunk_bytes, math.prod(grid))

        chunk_refs = self._read_chunk_table(table_ref, grid)
        offsets = np.zeros(grid, np.int64)
        sizes = np.zeros(grid, np.int64)
        deflated_count = 0
        for cell, ref in chunk_refs.items():
            stored = self._locate(CHUNK, ref, chunk_bytes)
            if stored is None:
                return None
            offsets[cell] = stored.offset
            sizes[cell] = stored.length
            deflated_count += stored.is_deflated
        # A damaged reference number would give one chunk the values of another.
        self._check(len(np.unique(offsets[sizes > 0])) == len(chunk_refs))
        # The decoder takes chunks that are all deflated, or all not.
        if 0 < deflated_count < len(chunk_refs):
            return None
        return ChunkIndex(
            chunk_shape,
            self.dtype,
            deflated=deflated_count > 0,
            shuffled=False,
            offsets=offsets,
            sizes=sizes,
            fill=fill,
        )

    def _parse_chunked_header(self, header: bytes) -> tuple[int, tuple[int, ...], Any]:
        """Return the chunk table's reference number, a chunk's shape and the fill value."""
        unpack = self.elements.unpack
        (table_ref,) = unpack("H", header, _CHUNK_TABLE_REF_AT)
        (rank,) = unpack("I", header, _RANK_AT)
        self._check(rank == len(self.shape))
        axes = unpack(f"{3 * rank}I", header, _AXES_AT)
        stated_shape = axes[1::3]
        chunk_shape = axes[2::3]
        self._check(stated_shape == self.shape and all(chunk_shape))
        fill_at = _AXES_AT + rank * _AXIS_BYTES + _FILL_LENGTH_BYTES
        (fill,) = unpack(f"{self.dtype.itemsize}s", header, fill_at)
        return table_ref, chunk_shape, np.frombuffer(fill, self.dtype)[0]

    def _read_chunk_table(
        self, table_ref: int, grid: tuple[int, ...]
    ) -> dict[tuple[int, ...], int]:
        """Return the reference number of each written chunk, by its cell in `grid`."""
        elements = self.elements
        table_header = elements.content(VDATA_HEADER, table_ref)
        (row_count,) = elements.unpack("I", table_header, _ROW_COUNT_AT)
        rows = elements.content(VDATA, table_ref) if row_count else b""
        # A row is a chunk's cell, four bytes to an axis, and then its tag and reference number.
        rank = len(grid)
        row_bytes = 4 * rank + 4
        self._check(row_count <= math.prod(grid) and len(rows) == row_count * row_bytes)
        refs: dict[tuple[int, ...], int] = {}
        for at in range(0, len(rows), row_bytes):
            *positions, _tag, ref = elements.unpack(f"{rank}IHH", rows, at)
            cell = tuple(positions)
            is_inside = all(position < length for position, length in zip(cell, grid, strict=True))
            self._check(is_inside and cell not in refs)
            refs[cell] = ref
        return refs

    def _check(self, is_sound: bool) -> None:
        if not is_sound:
            cause = f"the storage of {self.variable} does not fit its shape"
            raise damaged(self.elements.name, cause)
