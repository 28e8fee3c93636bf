"""Reads the table that says where each chunk of an HDF5 dataset lies, and checks it.

netCDF lists a dataset's chunks in a version 1 B-tree (III.A.1 of the HDF5 File Format
Specification, version 3). h5py builds Python objects for every entry, which takes as long as
decoding a point's series does, so that one kind of table is read here with numpy.
"""

import itertools
import math
import zlib
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
from h5py import h5s

from xr_geos.common.arrays import Array
from xr_geos.formats.hdf5.blocks import BlockReader
from xr_geos.formats.hdf5.messages import (
    ADDRESS_LIMIT,
    DEFLATE_FILTER,
    SHUFFLE_FILTER,
    Unusual,
    read_uint,
)
from xr_geos.sources.files import Source

#: The series of filters that our decoder can undo.
KNOWN_PIPELINES = ((), (DEFLATE_FILTER,), (SHUFFLE_FILTER, DEFLATE_FILTER))

_SKIPS_SHUFFLE_ALONE = 0b01
_CLEARLY_FEWER = 0.8

# No deflate stream expands by more than this.
_MAX_INFLATION = 1040

# A node starts with a signature, its type (1 for chunks), its level, the number of its entries in
# two bytes, and the addresses of its two neighbours. The entries follow.
_NODE_SIGNATURE = b"TREE\x01"
_LEVEL_AT = 5
_ENTRY_COUNT_AT = 6
_ENTRIES_AT = 24
# The entries in a full node, unless a file chooses otherwise. netCDF never does.
_NODE_ENTRIES = 64


class GarbledTable(Unusual):
    """A chunk table is damaged."""


@cache
def entry_type(rank: int) -> np.dtype[Any]:
    """Describe one entry of the table of a dataset that has `rank` axes."""
    return np.dtype(
        [
            ("size", "<u4"),
            # One bit for each filter that was not applied to this chunk.
            ("skipped_filters", "<u4"),
            # The position of the chunk's first value. It has one more axis, which is always zero.
            ("corner", "<i8", (rank + 1,)),
            # The address of the chunk or, above the lowest level, of a node.
            ("offset", "<i8"),
        ]
    )


def read_tables(reader: BlockReader, roots: Sequence[int], rank: int) -> list[Array]:
    """List the stored chunks of the table at each of `roots`, as records of `entry_type`."""
    entry = entry_type(rank)
    # A node ends with one more entry, which has no address.
    node_bytes = _ENTRIES_AT + (_NODE_ENTRIES + 1) * entry.itemsize - 8
    tables = []
    for root in _read_nodes(reader, roots, node_bytes):
        level = read_uint(root, _LEVEL_AT, 1)
        entries = _entries_in([root], level, entry, node_bytes)
        while level > 0:
            level -= 1
            children = _read_nodes(reader, entries["offset"].tolist(), node_bytes)
            entries = _entries_in(children, level, entry, node_bytes)
        tables.append(entries)
    return tables


def _read_nodes(reader: BlockReader, addresses: Sequence[int], node_bytes: int) -> list[bytes]:
    """Read nodes all together, which over a network saves round trips."""
    has_repeats = len(set(addresses)) < len(addresses)
    if has_repeats or not all(0 < address < ADDRESS_LIMIT for address in addresses):
        raise GarbledTable
    return reader.read_together([(address, node_bytes) for address in addresses])


def _entries_in(nodes: list[bytes], level: int, entry: np.dtype[Any], node_bytes: int) -> Array:
    """Join the entries of `nodes`, which must all be at `level` of their tree."""
    start = _NODE_SIGNATURE + bytes([level])
    in_use = []
    for node in nodes:
        if len(node) < node_bytes or not node.startswith(start):
            raise GarbledTable
        count = node[_ENTRY_COUNT_AT] + 256 * node[_ENTRY_COUNT_AT + 1]
        if count > _NODE_ENTRIES:
            raise Unusual
        in_use.append(node[_ENTRIES_AT : _ENTRIES_AT + count * entry.itemsize])
    entries = np.frombuffer(b"".join(in_use), entry)
    if level > 0 and len(entries) == 0:
        raise GarbledTable
    return entries


def read_table_by_library(dataset: Any, rank: int) -> Array:
    """List the stored chunks of an open h5py dataset, whatever kind of table it has."""
    # Some HDF5 versions give the wrong corners when the one unlimited axis is not the first.
    maximum_shape = dataset.get_space().get_simple_extent_dims(True)
    if maximum_shape.count(h5s.UNLIMITED) == 1 and maximum_shape[0] != h5s.UNLIMITED:
        raise Unusual
    chunks: list[Any] = []
    dataset.chunk_iter(chunks.append)
    entries = np.zeros(len(chunks), entry_type(rank))
    if chunks:
        corners, skipped_filters, offsets, sizes = zip(*chunks, strict=True)
        flat = np.fromiter(itertools.chain.from_iterable(corners), np.int64, len(chunks) * rank)
        entries["corner"][:, :rank] = flat.reshape(-1, rank)
        entries["skipped_filters"] = skipped_filters
        entries["offset"] = offsets
        entries["size"] = sizes
    return entries


def check_entries(
    entries: Array, chunk_bytes: int, pipeline: tuple[int, ...], file_size: int
) -> None:
    """Check that the chunks could hold their values, and lie in the file without overlapping.

    The table has no checksum, so this is the only guard against a damaged entry.
    """
    if len(entries) == 0:
        return
    sizes = entries["size"].astype(np.int64)
    skipped = entries["skipped_filters"]
    if np.count_nonzero(skipped):
        _check_skipped_filters(skipped, sizes == chunk_bytes, pipeline)

    smallest = int(sizes.min())
    if pipeline:
        holds_values = smallest * _MAX_INFLATION >= chunk_bytes
    else:
        holds_values = smallest == chunk_bytes == sizes.max()
    if not holds_values:
        raise GarbledTable

    offsets = entries["offset"]
    starts = np.sort(offsets)
    ends = np.sort(offsets + sizes)
    is_inside = 0 < starts[0] <= starts[-1] < file_size and ends[-1] <= file_size
    if not is_inside or np.count_nonzero(starts[1:] < ends[:-1]):
        raise GarbledTable


def _check_skipped_filters(skipped: Array, is_full_size: Array, pipeline: tuple[int, ...]) -> None:
    """Check that each chunk's size fits the filters that it skips. Deflate is the last filter."""
    if pipeline:
        deflate_bit = 1 << len(pipeline) - 1
        # One that is not inflated must be at its full size. Others can skip only earlier filters.
        is_possible = np.where(skipped & deflate_bit, is_full_size, skipped < deflate_bit)
        if not is_possible.all():
            raise GarbledTable


def check_unshuffled(source: Source, entries: Array, chunk_bytes: int, value_bytes: int) -> None:
    """Check the chunks that claim to have skipped the first of the filters shuffle and deflate.

    That is valid, but one flipped bit makes the same claim, and only the values can tell which.
    """
    for entry in entries[entries["skipped_filters"] == _SKIPS_SHUFFLE_ALONE]:
        (stored,) = source.read_ranges([(int(entry["offset"]), int(entry["size"]))])
        try:
            chunk = zlib.decompressobj().decompress(stored, chunk_bytes)
        except zlib.error:
            raise GarbledTable from None
        if len(chunk) != chunk_bytes or _looks_shuffled(chunk, value_bytes):
            raise GarbledTable


def _looks_shuffled(chunk: bytes, value_bytes: int) -> bool:
    """Say whether neighbouring values are more alike if the chunk is taken to be shuffled."""
    flat = np.frombuffer(chunk, np.uint8)
    # In either reading, there is a row for each byte of a value, and a column for each value.
    if_shuffled = np.count_nonzero(np.diff(flat.reshape(value_bytes, -1)), axis=1)
    if_plain = np.count_nonzero(np.diff(flat.reshape(-1, value_bytes).T), axis=1)
    # The byte that holds the exponent shows it best. In noise, the two readings are nearly level.
    is_steadier = if_shuffled.min() < _CLEARLY_FEWER * if_plain.min()
    return bool(is_steadier and if_shuffled.sum() < if_plain.sum())


def arrange_entries(
    entries: Array, grid: tuple[int, ...], chunk_shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """Return the offset and the size of the chunk in each cell of `grid`, or zero for none."""
    corners = entries["corner"][:, :-1]
    # Nearly every table lists every chunk, in order, and one comparison of bytes shows that.
    if len(entries) == math.prod(grid) and corners.tobytes() == _all_corners(grid, chunk_shape):
        return entries["offset"].copy().reshape(grid), entries["size"].astype(np.int64).reshape(
            grid
        )

    cells, misalignment = np.divmod(corners, chunk_shape)
    is_outside = (cells < 0) | (cells >= grid)
    if misalignment.any() or is_outside.any():
        raise GarbledTable
    offsets = np.zeros(grid, np.int64)
    sizes = np.zeros(grid, np.int64)
    offsets[tuple(cells.T)] = entries["offset"]
    sizes[tuple(cells.T)] = entries["size"]
    # Two entries for one cell mean that another has lost its own, and would read as missing data.
    if np.count_nonzero(sizes) != len(entries):
        raise GarbledTable
    return offsets, sizes


@lru_cache(maxsize=8)
def _all_corners(grid: tuple[int, ...], chunk_shape: tuple[int, ...]) -> bytes:
    """Return the corners that a whole table lists, in its order, as they are stored."""
    cells = np.indices(grid).reshape(len(grid), -1).T
    corners: Array = cells * chunk_shape
    return corners.astype("<i8").tobytes()
