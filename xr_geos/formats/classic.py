"""Reads netCDF classic files: CDF-1, CDF-2 and CDF-5.

The header is parsed here because the netCDF library reads a truncated classic file as zeros, and
does not tell where a variable's bytes are. The grammar is in the netCDF User's Guide, "File Format
Specifications".

Variables along the unlimited dimension are interleaved: a record holds one step of each of them.
"""

import io
import math
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from xr_geos.common.arrays import Array
from xr_geos.formats.chunk_index import contiguous_index
from xr_geos.formats.chunks import ChunkedStorage
from xr_geos.formats.raw import (
    DeferredStorage,
    MemoryStorage,
    RawFile,
    RawVariable,
    Storage,
    attribute_value,
)
from xr_geos.sources.bad_files import (
    MAX_ATTRIBUTE_BYTES,
    check_limit,
    check_shape,
    damaged,
    truncated,
)
from xr_geos.sources.files import Buffer, Source

# numpy's type for each `nc_type` of the grammar.
_TYPES = {
    1: "i1",
    2: "S1",
    3: ">i2",
    4: ">i4",
    5: ">f4",
    6: ">f8",
    # The rest are CDF-5's.
    7: "u1",
    8: ">u2",
    9: ">u4",
    10: ">i8",
    11: ">u8",
}
# The tags that start the three kinds of list.
_DIMENSION_LIST = 10
_VARIABLE_LIST = 11
_ATTRIBUTE_LIST = 12
# Tags and types take this many bytes, and everything is padded to a multiple of it.
_WORD_BYTES = 4
# A file on disk that is no larger than this is read whole, which is quicker than many small reads.
_SMALL_FILE_BYTES = 2**17


class _ClassicDimension(NamedTuple):
    name: str
    #: Zero for the unlimited dimension.
    length: int


@dataclass
class _ClassicVariable:
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attrs: dict[str, Any]
    dtype: np.dtype[Any]
    #: Where its first value lies.
    offset: int
    is_in_records: bool

    @property
    def step_bytes(self) -> int:
        """The bytes that it has in each record."""
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    def coordinate_in(self, content: Buffer, record_bytes: int) -> Array:
        """Copy the values of a variable of one axis out of the whole file's `content`."""
        stride = record_bytes if self.is_in_records else self.dtype.itemsize
        return np.ndarray(self.shape, self.dtype, content, self.offset, (stride,)).copy()

    def end(self, record_bytes: int) -> int:
        """Return the offset just past its last value."""
        if self.is_in_records:
            return self.offset + (self.shape[0] - 1) * record_bytes + self.step_bytes
        return self.offset + math.prod(self.shape) * self.dtype.itemsize


@dataclass
class _ClassicStorage(DeferredStorage):
    source: Source
    variable: _ClassicVariable
    record_bytes: int

    def find_reader(self) -> Storage:
        variable = self.variable
        stride = self.record_bytes if variable.is_in_records else None
        index = contiguous_index(variable.shape, variable.dtype, variable.offset, stride)
        return ChunkedStorage(self.source, variable.name, index)


def open_classic(source: Source) -> RawFile:
    """Read the header of a classic file, and refuse one that is shorter than the header says."""
    content = None
    if source.size <= _SMALL_FILE_BYTES and not source.is_remote:
        (content,) = source.read_ranges([(0, source.size)])
        attrs, listed = _ClassicParser(source, io.BytesIO(content)).parse()
    else:
        attrs, listed = source.inspect(lambda file: _ClassicParser(source, file).parse())
    record_bytes = _record_bytes(listed)
    ends = [variable.end(record_bytes) for variable in listed if math.prod(variable.shape)]
    if max(ends, default=0) > source.size:
        raise truncated(source.name, source.size, max(ends))
    variables = {}
    for variable in listed:
        storage: Storage = _ClassicStorage(source, variable, record_bytes)
        if content and variable.dims == (variable.name,) and variable.shape[0]:
            storage = MemoryStorage(variable.coordinate_in(content, record_bytes))
        dtype = variable.dtype.newbyteorder("=")
        variables[variable.name] = RawVariable(
            variable.dims, variable.shape, dtype, variable.attrs, storage
        )
    return RawFile(source.name, attrs, variables, tuple(variables))


def _record_bytes(variables: list[_ClassicVariable]) -> int:
    """Return the size of a record. Each variable in it is padded, unless it is the only one."""
    sizes = [variable.step_bytes for variable in variables if variable.is_in_records]
    if len(sizes) == 1:
        return sizes[0]
    return sum(_whole_words(size) for size in sizes)


def _whole_words(length: int) -> int:
    """Round a number of bytes up to whole words."""
    return length + -length % _WORD_BYTES


class _ClassicParser:
    """Reads a header from front to back. Each method takes one rule of the grammar off the file."""

    def __init__(self, source: Source, file: BinaryIO) -> None:
        self._source = source
        self._file = file
        file.seek(0)
        self._bytes_left = source.size
        version = self._bytes(4)[3]  # After "CDF".
        self._count_width = 8 if version == 5 else 4
        self._offset_width = 4 if version == 1 else 8

    def parse(self) -> tuple[dict[str, Any], list[_ClassicVariable]]:
        """Return the global attributes and the variables."""
        record_count = self._count()
        dimensions = [self._dimension() for _ in range(self._list_length(_DIMENSION_LIST))]
        attrs = self._attributes()
        variable_count = self._list_length(_VARIABLE_LIST)
        variables = [self._variable(dimensions, record_count) for _ in range(variable_count)]
        return attrs, variables

    def _dimension(self) -> _ClassicDimension:
        name = self._name()
        length = self._count()
        return _ClassicDimension(name, length)

    def _variable(self, dimensions: list[_ClassicDimension], record_count: int) -> _ClassicVariable:
        name = self._name()
        axes = self._axes(name, dimensions)
        dims = tuple(axis.name for axis in axes)
        shape = tuple(axis.length or record_count for axis in axes)
        check_shape(self._source.name, name, shape)
        attrs = self._attributes()
        dtype = self._dtype()
        self._count()  # The stored size overflows for large variables; the shape gives it too.
        offset = self._number(self._offset_width)
        is_in_records = bool(axes) and axes[0].length == 0
        return _ClassicVariable(name, dims, shape, attrs, dtype, offset, is_in_records)

    def _axes(self, variable: str, dimensions: list[_ClassicDimension]) -> list[_ClassicDimension]:
        """Read which dimensions a variable has. Only the first may be the unlimited one."""
        rank = self._count()
        self._check_room_for(rank)
        numbers = [self._count() for _ in range(rank)]
        all_exist = all(number < len(dimensions) for number in numbers)
        if not all_exist or any(dimensions[number].length == 0 for number in numbers[1:]):
            raise damaged(self._source.name, f"the dimensions of {variable} make no sense")
        return [dimensions[number] for number in numbers]

    def _attributes(self) -> dict[str, Any]:
        attrs = {}
        for _ in range(self._list_length(_ATTRIBUTE_LIST)):
            name = self._name()
            dtype = self._dtype()
            data = self._padded_bytes(self._count() * dtype.itemsize)
            attrs[name] = attribute_value(data if dtype.kind == "S" else np.frombuffer(data, dtype))
        return attrs

    def _list_length(self, expected_tag: int) -> int:
        """Read the start of a list, and return how many items follow."""
        tag = self._number(_WORD_BYTES)
        length = self._count()
        is_absent = tag == 0 and length == 0
        if tag != expected_tag and not is_absent:
            raise damaged(self._source.name, "its netCDF header is garbled")
        self._check_room_for(length)
        return length

    def _check_room_for(self, item_count: int) -> None:
        """Refuse a count that the rest of the file cannot hold, before looping that many times."""
        if item_count * _WORD_BYTES > self._bytes_left:
            raise truncated(self._source.name, self._source.size)

    def _dtype(self) -> np.dtype[Any]:
        code = self._number(_WORD_BYTES)
        if code not in _TYPES:
            raise damaged(self._source.name, f"its header names an unknown type, {code}")
        return np.dtype(_TYPES[code])

    def _name(self) -> str:
        return self._padded_bytes(self._count()).decode("utf-8", "replace")

    def _count(self) -> int:
        return self._number(self._count_width)

    def _number(self, width: int) -> int:
        return int.from_bytes(self._bytes(width), "big")

    def _padded_bytes(self, length: int) -> bytes:
        check_limit(self._source.name, "an attribute length", length, MAX_ATTRIBUTE_BYTES)
        return self._bytes(_whole_words(length))[:length]

    def _bytes(self, length: int) -> bytes:
        if length > self._bytes_left:
            raise truncated(self._source.name, self._source.size)
        self._bytes_left -= length
        return self._file.read(length)
