"""The values of an HDF5 dataset: through our chunk decoder, or else through the library.

netCDF lists a dataset's chunks in a version 1 B-tree. h5py builds Python objects for every entry,
which takes as long as decoding a point's series does, so that one kind of table is read here with
numpy. Sections refer to the HDF5 File Format Specification, version 3.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any, BinaryIO

import h5py
import numpy as np
from h5py import h5d, h5s, h5z

from xr_geos.common.arrays import Array
from xr_geos.formats.chunks import ChunkedStorage, ChunkIndex, contiguous_index
from xr_geos.formats.hdf5.library import with_hdf5
from xr_geos.formats.raw import DeferredStorage, SlabStorage, Storage
from xr_geos.sources.bad_files import check_chunks, damaged
from xr_geos.sources.files import Source, read_exactly, read_together

_KNOWN_PIPELINES: tuple[list[int], ...] = (
    [],
    [h5z.FILTER_DEFLATE],
    [h5z.FILTER_SHUFFLE, h5z.FILTER_DEFLATE],
)
# No deflate stream expands by more than this.
_MAX_INFLATION = 1040

_NODE_HEADER_BYTES = 24
#: The entries in a full node, unless a file chooses otherwise. netCDF never does.
_NODE_ENTRIES = 64
_LAYOUT_MESSAGE = 8
_NO_ADDRESS = 2**64 - 1
_HEADER_GUESS_BYTES = 1024


class LibraryStorage(SlabStorage):
    """Reads with h5py. Records past the dataset's own extent are fill, as netCDF has it."""

    def __init__(self, source: Source, variable: str) -> None:
        self._source = source
        self._variable = variable

    def read_slab(self, slices: tuple[slice, ...]) -> Array:
        return with_hdf5(self._source, lambda handle, _: self._read(handle, slices))

    def _read(self, handle: Any, slices: tuple[slice, ...]) -> Array:
        dataset = h5py.Dataset(h5d.open(handle, self._variable.encode()))
        if dataset.dtype.kind == "O":
            values = np.asarray(dataset.asstr(errors="replace")[slices], object)
        else:
            values = np.asarray(dataset[slices])
        shape = tuple(len(range(part.start, part.stop, part.step)) for part in slices)
        if values.shape == shape:
            return values
        padded = np.full(shape, "" if values.dtype.kind == "O" else dataset.fillvalue, values.dtype)
        padded[tuple(slice(length) for length in values.shape)] = values
        return padded


@dataclass
class Hdf5Storage(DeferredStorage):
    source: Source
    variable: str
    #: Of the dataset's header.
    address: int
    shape: tuple[int, ...]
    #: As stored.
    dtype: np.dtype[Any]

    def find_reader(self) -> Storage:
        def index(handle: Any, file: BinaryIO) -> Storage:
            dataset = h5d.open(handle, self.variable.encode())
            return self.reader_for(file, dataset, dataset.get_create_plist())

        return with_hdf5(self.source, index)

    def reader_for(self, file: BinaryIO, dataset: Any, settings: Any) -> Storage:
        """Index the dataset now, while its file is open."""
        layout, index = settings.get_layout(), None
        if layout == h5d.CHUNKED:
            index = self._chunked_index(file, dataset, settings)
        elif layout == h5d.CONTIGUOUS and (offset := dataset.get_offset()) is not None:
            if offset + math.prod(self.shape) * self.dtype.itemsize > self.source.size:
                raise damaged(self.source.name, f"{self.variable} lies beyond its end")
            index = contiguous_index(self.shape, self.dtype, offset)
        if index is None:
            return LibraryStorage(self.source, self.variable)
        return ChunkedStorage(self.source, self.variable, index)

    def _chunked_index(self, file: BinaryIO, dataset: Any, settings: Any) -> ChunkIndex | None:
        """None for a layout that only the library knows."""
        name, chunk_shape = self.source.name, settings.get_chunk()
        chunk_bytes = math.prod(chunk_shape) * self.dtype.itemsize
        grid = tuple(-(-n // step) for n, step in zip(self.shape, chunk_shape, strict=True))
        check_chunks(name, self.variable, chunk_bytes, math.prod(grid))
        pipeline = [settings.get_filter(i)[0] for i in range(settings.get_nfilters())]
        if pipeline not in _KNOWN_PIPELINES:
            return None
        entries = list_chunks(file, self.address, dataset, len(grid))
        if entries is None:
            return None

        # The table has no checksum, and an entry lost from it would read as missing data.
        impossible = damaged(name, f"the chunk table of {self.variable} is impossible")
        starts, lengths = entries["offset"], entries["size"].astype(np.int64)
        if (skipped := entries["skipped_filters"] != 0).any():
            # Only deflate is ever skipped in earnest, and that leaves a chunk at its full size.
            if (lengths[skipped] != chunk_bytes).any():
                raise impossible
            return None
        cells, misplaced = np.divmod(entries["corner"][:, :-1], chunk_shape)
        plausible = lengths * _MAX_INFLATION >= chunk_bytes if pipeline else lengths == chunk_bytes
        inside = (starts > 0) & (starts <= self.source.size - lengths)
        if (
            misplaced.any()
            or ((cells < 0) | (cells >= grid)).any()
            or not (plausible & inside).all()
        ):
            raise impossible
        offsets, sizes = np.zeros(grid, np.int64), np.zeros(grid, np.int64)
        offsets[tuple(cells.T)], sizes[tuple(cells.T)] = starts, lengths
        overlapping = np.sort(starts)[1:] < np.sort(starts + lengths)[:-1]
        if np.count_nonzero(sizes) != len(entries) or overlapping.any():
            raise impossible

        fill = np.zeros(1, self.dtype)
        if len(entries) < sizes.size and settings.fill_value_defined() != h5d.FILL_VALUE_UNDEFINED:
            settings.get_fill_value(fill)
        shuffled = h5z.FILTER_SHUFFLE in pipeline
        return ChunkIndex(
            chunk_shape, self.dtype, bool(pipeline), shuffled, offsets, sizes, fill[0]
        )


def entry_type(rank: int) -> np.dtype[Any]:
    """A key and the address that follows it (III.A.1). A corner has one more axis, always zero."""
    corner = ("corner", "<i8", (rank + 1,))
    return np.dtype([("size", "<u4"), ("skipped_filters", "<u4"), corner, ("offset", "<i8")])


def list_chunks(file: BinaryIO, address: int, dataset: Any, rank: int) -> Array | None:
    """Every stored chunk, as records of `entry_type`; None if they cannot be listed truly.

    `address` is that of the dataset's header, which the library has opened, and so checked.
    """
    root = _tree_address(file, address, rank)
    entries = None if root is None else _walk(file, root, rank)
    return _ask_library(dataset, rank) if entries is None else entries


def _tree_address(file: BinaryIO, address: int, rank: int) -> int | None:
    """From the layout message (IV.A.2.i), if it is in the first block of a version 2 header."""
    header = read_exactly(file, address, _HEADER_GUESS_BYTES)
    if not header.startswith(b"OHDR\x02"):
        return None
    flags = header[5]
    at = 6 + 16 * bool(flags & 0x20) + 4 * bool(flags & 0x10)
    width = 1 << (flags & 3)
    end = min(at + width + int.from_bytes(header[at : at + width], "little"), len(header))
    at += width
    prefix = 6 if flags & 4 else 4
    while at + prefix <= end:
        kind, length = header[at], int.from_bytes(header[at + 1 : at + 3], "little")
        body = header[at + prefix : min(at + prefix + length, end)]
        if kind == _LAYOUT_MESSAGE:
            # Version 3, chunked, and of the length that eight-byte addresses give it.
            is_usual = body[:3] == bytes([3, 2, rank + 1]) and len(body) == 11 + 4 * (rank + 1)
            return int.from_bytes(body[3:11], "little") if is_usual else None
        at += prefix + length
    return None


def _walk(file: BinaryIO, root: int, rank: int) -> Array | None:
    entry = entry_type(rank)
    if root == _NO_ADDRESS:
        return np.empty(0, entry)
    node_bytes = _NODE_HEADER_BYTES + (_NODE_ENTRIES + 1) * entry.itemsize - 8
    addresses, level = [root], None
    while True:
        nodes = read_together(file, [(address, node_bytes) for address in addresses])
        level = nodes[0][5:6] if level is None else bytes([level[0] - 1])
        counts = [int.from_bytes(node[6:8], "little") for node in nodes]
        if not all(len(n) == node_bytes and n.startswith(b"TREE\x01" + level) for n in nodes):
            raise ValueError("a node of a chunk table is garbled")
        if max(counts) > _NODE_ENTRIES:
            return None
        used = (
            n[_NODE_HEADER_BYTES:][: c * entry.itemsize] for n, c in zip(nodes, counts, strict=True)
        )
        entries = np.frombuffer(b"".join(used), entry)
        if level == b"\0":
            return entries
        addresses = entries["offset"].tolist()
        if not addresses or min(addresses) <= 0 or len(set(addresses)) < len(addresses):
            raise ValueError("a node of a chunk table is garbled")


def _ask_library(dataset: Any, rank: int) -> Array | None:
    # Some HDF5 versions give the wrong corners when the one unlimited axis is not the first.
    maximum = dataset.get_space().get_simple_extent_dims(True)
    if maximum.count(h5s.UNLIMITED) == 1 and maximum[0] != h5s.UNLIMITED:
        return None
    stored: list[Any] = []
    dataset.chunk_iter(stored.append)
    entries = np.zeros(len(stored), entry_type(rank))
    if stored:
        corners, entries["skipped_filters"], entries["offset"], entries["size"] = zip(
            *stored, strict=True
        )
        flat = np.fromiter(itertools.chain.from_iterable(corners), np.int64, len(stored) * rank)
        entries["corner"][:, :rank] = flat.reshape(-1, rank)
    return entries
