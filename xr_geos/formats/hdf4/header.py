"""HDF4 files, with or without HDF-EOS2: their arrays, and where the values of each lie.

pyhdf reads the header. Our own decoder reads the values where it knows their layout, because the
library stops inflating before the checksum, and so reads many damaged fields as wrong numbers.
"""

import math
import re
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from xr_geos.common.arrays import Array
from xr_geos.errors import BadFileError
from xr_geos.formats.chunks import ChunkedStorage, ChunkIndex, contiguous_index
from xr_geos.formats.hdf4 import elements as tags
from xr_geos.formats.hdf4.elements import ArrayGroup, Elements, Table, read_descriptors
from xr_geos.formats.hdf4.library import call, require_pyhdf
from xr_geos.formats.raw import (
    DeferredStorage,
    Focus,
    RawFile,
    RawVariable,
    SlabStorage,
    Storage,
    attribute_value,
)
from xr_geos.sources.bad_files import (
    MAX_ATTRIBUTE_BYTES,
    MAX_CHUNK_BYTES,
    MAX_CHUNK_COUNT,
    check_limit,
    check_shape,
    damaged,
)
from xr_geos.sources.files import Source

# An attribute holds under 64 KiB, so HDF-EOS splits its texts: CoreMetadata.0, CoreMetadata.1...
_TEXT_PART = re.compile(r"([a-z]+metadata)\.(\d{1,4})", re.IGNORECASE | re.ASCII)

_DEFLATE = 4


def open_hdf4(source: Source, focus: Focus | None = None) -> RawFile:
    def survey(file: BinaryIO) -> tuple[Table, dict[int, ArrayGroup]]:
        table = read_descriptors(source.name, source.size, file)
        return table, Elements(source.name, table, file).arrays()

    require_pyhdf()
    table, groups = source.inspect(survey)
    attrs, arrays = call(source, "header", focus and focus.variables, MAX_ATTRIBUTE_BYTES)
    is_alone = not (focus and focus.will_read)
    names: list[str] = []
    variables: dict[str, RawVariable] = {}
    sizes: dict[str, int] = {}
    for number, array in enumerate(arrays):
        name = attribute_value(array["name"])
        names.append(f"{name}_{number}" if name in names else name)  # HDF4 allows a name twice.
        if "shape" not in array:
            continue
        shape, dtype = array["shape"], np.dtype(array["dtype"])
        dims = tuple(map(attribute_value, array["dims"]))
        check_shape(source.name, name, shape)
        if len(dims) != len(shape) or any(
            length < 0 or sizes.setdefault(dim, length) != length
            for dim, length in zip(dims, shape, strict=True)
        ):
            raise damaged(source.name, f"the dimensions of {name} do not fit the others")
        group = groups.get(array["ref"])
        if groups and not (group and group.has(len(shape), array["attrs"])):
            raise damaged(source.name, f"the description of {name} is garbled")
        values_ref = group.values_ref if group else None
        storage = _Hdf4Storage(
            source, table if is_alone else None, name, number, values_ref, shape, dtype, is_alone
        )
        variables[names[-1]] = RawVariable(dims, shape, dtype, _converted(array["attrs"]), storage)
    if len(arrays) < len(groups):
        raise damaged(source.name, "the HDF4 library finds only some of its arrays")
    return RawFile(source.name, _with_texts_joined(_converted(attrs)), variables, tuple(names))


@dataclass
class _Hdf4Storage(DeferredStorage):
    source: Source
    #: None in a series, which has too many granules to keep it for each.
    table: Table | None
    variable: str
    #: The array's number to the library, and the reference number of its values if it has any.
    number: int
    values_ref: int | None
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    keeps_reader: bool

    def find_reader(self) -> Storage:
        index = self.source.inspect(self._index)
        if index is None:
            return _LibraryStorage(self.source, self.number)
        return ChunkedStorage(self.source, self.variable, index)

    def _index(self, file: BinaryIO) -> ChunkIndex | None:
        if self.values_ref is None:
            return None
        table = self.table or read_descriptors(self.source.name, self.source.size, file)
        elements = Elements(self.source.name, table, file)
        return index_values(elements, self.variable, self.values_ref, self.shape, self.dtype)


@dataclass
class _LibraryStorage(SlabStorage):
    source: Source
    number: int

    def read_slab(self, slices: tuple[slice, ...]) -> Array:
        return np.asarray(call(self.source, "slab", self.number, slices))


def _converted(attrs: dict[str, Any]) -> dict[str, Any]:
    return {attribute_value(key): attribute_value(value) for key, value in attrs.items()}


def _with_texts_joined(attrs: dict[str, Any]) -> dict[str, Any]:
    parts = [match for key in attrs if (match := _TEXT_PART.fullmatch(key))]
    for part in sorted(parts, key=lambda match: int(match[2])):
        attrs[part[1]] = f"{attrs.get(part[1], '')}{attrs.pop(part[0])}"
    return attrs


def index_values(
    elements: Elements, variable: str, ref: int, shape: tuple[int, ...], dtype: np.dtype[Any]
) -> ChunkIndex | None:
    """None where only the library can read them: linked blocks, and coders other than deflate."""
    size, stored = math.prod(shape) * dtype.itemsize, dtype.newbyteorder(">")
    if (tags.VALUES, ref) not in elements.table:
        header = elements.content(tags.VALUES | tags.SPECIAL, ref)
        (form,) = elements.unpack("H", header)
        if form == tags.CHUNKED_FORM:
            return _chunked(elements, variable, header, shape, stored)
    piece = _piece(elements, variable, tags.VALUES, ref, size)
    if piece is None:
        return None
    offset, length, deflated = piece
    if not deflated:
        return contiguous_index(shape, stored, offset)
    if size > MAX_CHUNK_BYTES:
        return None
    grid = (1,) * len(shape)
    return ChunkIndex(shape, stored, True, False, np.full(grid, offset), np.full(grid, length))


def _piece(
    elements: Elements, variable: str, tag: int, ref: int, size: int
) -> tuple[int, int, bool] | None:
    """The offset and length of `size` bytes of values, and whether they are deflated."""
    if (tag, ref) in elements.table:
        offset, length = elements.place(tag, ref)
        _require(not length or length == size, elements, variable)
        return (offset, length, False) if length else None
    header = elements.content(tag | tags.SPECIAL, ref)
    (form,) = elements.unpack("H", header)
    if form == tags.EXTERNAL_FORM:
        raise BadFileError(
            f"{elements.name} keeps the values of {variable} in another file, as no GEOS product "
            "does. Make one file of them with hrepack, or download it again."
        )
    if form == tags.LINKED_FORM:
        return None
    _require(form == tags.COMPRESSED_FORM, elements, variable)
    length, stream, _, coder = elements.unpack("IHHH", header, 4)
    if coder != _DEFLATE or (tags.COMPRESSED | tags.SPECIAL, stream) in elements.table:
        return None
    offset, stored_length = elements.place(tags.COMPRESSED, stream)
    if not length and not stored_length:
        return None
    _require(length == size and stored_length > 0, elements, variable)
    return offset, stored_length, True


def _chunked(
    elements: Elements, variable: str, header: bytes, shape: tuple[int, ...], dtype: np.dtype[Any]
) -> ChunkIndex | None:
    rank = len(shape)
    listing, _, _, stated_rank = elements.unpack("HHHI", header, 25)
    _require(stated_rank == rank, elements, variable)
    axes = elements.unpack(f"{3 * rank}I", header, 35)
    chunk = axes[2::3]
    _require(axes[1::3] == shape and all(chunk), elements, variable)
    (fill,) = elements.unpack(f"{dtype.itemsize}s", header, 39 + 12 * rank)
    size = math.prod(chunk) * dtype.itemsize
    grid = tuple(-(-length // step) for length, step in zip(shape, chunk, strict=True))
    check_limit(elements.name, f"for {variable} a chunk size", size, MAX_CHUNK_BYTES)
    count = math.prod(grid)
    check_limit(elements.name, f"for {variable} a chunk count", count, MAX_CHUNK_COUNT)

    (written,) = elements.unpack("I", elements.content(tags.VDATA_HEADER, listing), 2)
    records = elements.content(tags.VDATA, listing) if written else b""
    width = 4 * rank + 4
    _require(written <= count and len(records) == written * width, elements, variable)
    offsets, sizes, coders = np.zeros(grid, np.int64), np.zeros(grid, np.int64), set()
    for at in range(0, len(records), width):
        *origin, _, ref = elements.unpack(f"{rank}IHH", records, at)
        cell = tuple(origin)
        is_inside = all(position < length for position, length in zip(cell, grid, strict=True))
        _require(is_inside and not sizes[cell], elements, variable)
        if (piece := _piece(elements, variable, tags.CHUNK, ref, size)) is None:
            return None
        offsets[cell], sizes[cell], deflated = piece
        coders.add(deflated)
    _require(len(np.unique(offsets[sizes > 0])) == written, elements, variable)
    if len(coders) > 1:
        return None
    fill_value = np.frombuffer(fill, dtype)[0]
    return ChunkIndex(chunk, dtype, True in coders, False, offsets, sizes, fill_value)


def _require(is_sound: bool, elements: Elements, variable: str) -> None:
    if not is_sound:
        raise damaged(elements.name, f"the storage of {variable} does not fit its shape")
