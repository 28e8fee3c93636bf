"""Where an HDF4 array's values lie, for the layouts that our own decoder reads.

The library stops inflating once it has enough bytes, so it never reaches the checksum, and reads
many damaged fields as wrong numbers. Our decoder checks.
"""

import math
from typing import Any

import numpy as np

from xr_geos.errors import BadFileError
from xr_geos.formats import faults, limits
from xr_geos.formats import hdf4_elements as tags
from xr_geos.formats.chunk_index import ChunkIndex, contiguous_index
from xr_geos.formats.hdf4_elements import Elements

_DEFLATE = 4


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
    if size > limits.MAX_CHUNK_BYTES:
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
    limits.check_limit(elements.name, f"for {variable} a chunk size", size, limits.MAX_CHUNK_BYTES)
    count = math.prod(grid)
    limits.check_limit(
        elements.name, f"for {variable} a chunk count", count, limits.MAX_CHUNK_COUNT
    )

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
        raise faults.damaged(elements.name, f"the storage of {variable} does not fit its shape")
