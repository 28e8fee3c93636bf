"""netCDF classic files: CDF-1, CDF-2 and CDF-5.

The header is parsed here because the netCDF library reads a truncated classic file as zeros, and
does not tell where a variable's bytes are. The grammar is in the netCDF User's Guide, "File Format
Specifications".
"""

import math
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from xr_geos.formats.chunks import ChunkedStorage, contiguous_index
from xr_geos.formats.raw import DeferredStorage, RawFile, RawVariable, Storage, attribute_value
from xr_geos.sources.bad_files import (
    MAX_ATTRIBUTE_BYTES,
    check_limit,
    check_shape,
    damaged,
    truncated,
)
from xr_geos.sources.files import Source

_TYPES = dict(enumerate(["i1", "S1", ">i2", ">i4", ">f4", ">f8"], 1))
_TYPES |= dict(enumerate(["u1", ">u2", ">u4", ">i8", ">u8"], 7))
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12


@dataclass
class _Entry:
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attrs: dict[str, Any]
    dtype: np.dtype[Any]
    offset: int
    is_unlimited: bool

    @property
    def slab_bytes(self) -> int:
        """The bytes of one record, or of the whole variable if it has none."""
        return math.prod(self.shape[self.is_unlimited :]) * self.dtype.itemsize


@dataclass
class _ClassicStorage(DeferredStorage):
    source: Source
    entry: _Entry
    step_stride: int

    def find_reader(self) -> Storage:
        entry = self.entry
        stride = self.step_stride if entry.is_unlimited else None
        index = contiguous_index(entry.shape, entry.dtype, entry.offset, stride)
        return ChunkedStorage(self.source, entry.name, index)


def open_classic(source: Source) -> RawFile:
    attrs, entries = source.inspect(lambda file: _Header(source, file).parse())
    slabs = [entry.slab_bytes for entry in entries if entry.is_unlimited]
    # Records are padded to four bytes, unless there is only one record variable.
    stride = slabs[0] if len(slabs) == 1 else sum(size + -size % 4 for size in slabs)
    ends = [
        entry.offset
        + entry.slab_bytes
        + (stride * (entry.shape[0] - 1) if entry.is_unlimited else 0)
        for entry in entries
        if math.prod(entry.shape)
    ]
    if max(ends, default=0) > source.size:
        raise truncated(source.name, source.size, max(ends))
    variables = {
        entry.name: RawVariable(
            entry.dims,
            entry.shape,
            entry.dtype.newbyteorder("="),
            entry.attrs,
            _ClassicStorage(source, entry, stride),
        )
        for entry in entries
    }
    return RawFile(source.name, attrs, variables, tuple(variables))


class _Header:
    def __init__(self, source: Source, file: BinaryIO) -> None:
        self._source = source
        self._file = file
        file.seek(0)
        self._left = source.size
        version = self._bytes(4)[3]
        self._count_width = 8 if version == 5 else 4
        self._offset_width = 4 if version == 1 else 8

    def parse(self) -> tuple[dict[str, Any], list[_Entry]]:
        records = self._count()
        dims = [(self._name(), self._count()) for _ in self._list(_DIMENSIONS)]
        attrs = self._attributes()
        return attrs, [self._variable(dims, records) for _ in self._list(_VARIABLES)]

    def _variable(self, dims: list[tuple[str, int]], records: int) -> _Entry:
        name = self._name()
        ids = [self._count() for _ in range(self._plausible(self._count()))]
        if any(i >= len(dims) for i in ids) or any(dims[i][1] == 0 for i in ids[1:]):
            raise damaged(self._source.name, f"the dimensions of {name} make no sense")
        shape = tuple(dims[i][1] or records for i in ids)
        check_shape(self._source.name, name, shape)
        attrs, dtype = self._attributes(), self._dtype()
        self._count()  # The stored size overflows for large variables; the shape gives it too.
        offset = self._number(self._offset_width)
        is_unlimited = bool(ids) and dims[ids[0]][1] == 0
        return _Entry(
            name, tuple(dims[i][0] for i in ids), shape, attrs, dtype, offset, is_unlimited
        )

    def _attributes(self) -> dict[str, Any]:
        attrs = {}
        for _ in self._list(_ATTRIBUTES):
            name, dtype = self._name(), self._dtype()
            data = self._padded(self._count() * dtype.itemsize)
            attrs[name] = attribute_value(data if dtype.kind == "S" else np.frombuffer(data, dtype))
        return attrs

    def _list(self, tag: int) -> range:
        found, count = self._number(4), self._count()
        if found != tag and (found or count):
            raise damaged(self._source.name, "its netCDF header is garbled")
        return range(self._plausible(count))

    def _plausible(self, count: int) -> int:
        if 4 * count > self._left:
            raise truncated(self._source.name, self._source.size)
        return count

    def _dtype(self) -> np.dtype[Any]:
        code = self._number(4)
        if code not in _TYPES:
            raise damaged(self._source.name, f"its header names an unknown type, {code}")
        return np.dtype(_TYPES[code])

    def _name(self) -> str:
        return self._padded(self._count()).decode("utf-8", "replace")

    def _count(self) -> int:
        return self._number(self._count_width)

    def _number(self, width: int) -> int:
        return int.from_bytes(self._bytes(width), "big")

    def _padded(self, length: int) -> bytes:
        check_limit(self._source.name, "an attribute length", length, MAX_ATTRIBUTE_BYTES)
        return self._bytes(length + -length % 4)[:length]

    def _bytes(self, length: int) -> bytes:
        if length > self._left:
            raise truncated(self._source.name, self._source.size)
        self._left -= length
        return self._file.read(length)
