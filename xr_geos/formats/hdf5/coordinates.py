"""Fetches the bytes of an HDF5 file's coordinates, so that two files' can be compared undecoded."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xr_geos.common.arrays import Array
from xr_geos.formats.chunk_index import ChunkIndex
from xr_geos.formats.chunks import ChunkedStorage
from xr_geos.formats.hdf5.chunk_tables import KNOWN_PIPELINES, read_tables
from xr_geos.formats.hdf5.messages import (
    ADDRESS_LIMIT,
    DATASPACE,
    DATATYPE,
    SHUFFLE_FILTER,
    StorageLayout,
    Unusual,
    is_big_endian,
    read_layout,
    shape_of,
    value_bytes,
)
from xr_geos.formats.hdf5.structures import Structures
from xr_geos.sources.files import ByteRange, MemoryFile

_MOST_COORDINATE_BYTES = 2**22


class StoredCoordinate(NamedTuple):
    """The bytes of a coordinate, undecoded. If two are equal, so are their values."""

    layout: StorageLayout
    length: int
    is_big_endian: bool
    chunks: tuple[bytes, ...]

    def decode(self, file_name: str, variable: str, dtype: np.dtype[Any]) -> Array:
        """Return the values, by running the chunk decoder on the chunks laid end to end."""
        sizes = np.array([len(chunk) for chunk in self.chunks])
        index = ChunkIndex(
            chunk_shape=self.layout.chunk_shape or (self.length,),
            dtype=dtype.newbyteorder(">" if self.is_big_endian else "<"),
            deflated=bool(self.layout.pipeline),
            shuffled=SHUFFLE_FILTER in self.layout.pipeline,
            offsets=np.cumsum(sizes) - sizes,
            sizes=sizes,
        )
        source = MemoryFile(b"".join(self.chunks), file_name)
        values = np.empty(self.length, dtype)
        ChunkedStorage(source, variable, index).read((range(self.length),), values)
        return values


def fetch_coordinates(structures: Structures, addresses: Sequence[int]) -> list[StoredCoordinate]:
    """Fetch the datasets, of one axis or none, whose headers are at `addresses`.

    All their chunk tables are read together, and then all their chunks, to save round trips.
    """
    headers = [structures.messages(address) for address in addresses]
    layouts = [read_layout(header) for header in headers]
    table_addresses = [address for layout, address in layouts if layout.chunk_shape]
    tables = iter(read_tables(structures.reader, table_addresses, rank=1))

    descriptions = []
    all_ranges: list[ByteRange] = []
    for header, (layout, address) in zip(headers, layouts, strict=True):
        length = math.prod(shape_of(header[DATASPACE][0]))
        datatype = header[DATATYPE][0]
        if layout.chunk_shape:
            ranges = _chunk_ranges(next(tables), layout, length)
        else:
            ranges = [(address, length * value_bytes(datatype))]
        descriptions.append((layout, length, datatype, len(ranges)))
        all_ranges += ranges

    are_written = all(0 < offset < ADDRESS_LIMIT and size > 0 for offset, size in all_ranges)
    if not are_written or sum(size for _, size in all_ranges) > _MOST_COORDINATE_BYTES:
        raise Unusual
    all_chunks = iter(structures.reader.read_together(all_ranges))

    coordinates = []
    for layout, length, datatype, chunk_count in descriptions:
        chunks = tuple(itertools.islice(all_chunks, chunk_count))
        coordinates.append(StoredCoordinate(layout, length, is_big_endian(datatype), chunks))
    return coordinates


def _chunk_ranges(entries: Array, layout: StorageLayout, length: int) -> list[ByteRange]:
    """Return where a coordinate's chunks lie, if all are there, in order, and can be decoded."""
    (chunk_length,) = layout.chunk_shape or ()
    is_whole = entries["corner"][:, 0].tolist() == list(range(0, length, chunk_length))
    skips_filters = np.count_nonzero(entries["skipped_filters"])
    if layout.pipeline not in KNOWN_PIPELINES or not is_whole or skips_filters:
        raise Unusual
    return list(zip(entries["offset"].tolist(), entries["size"].tolist(), strict=True))
