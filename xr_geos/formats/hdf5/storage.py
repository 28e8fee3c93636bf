"""The values of an HDF5 dataset: through our chunk decoder, or else through the library.

netCDF lists a dataset's chunks in a version 1 B-tree. h5py builds Python objects for every entry,
which takes as long as decoding a point's series does, so that one kind of table is read here with
numpy. Sections refer to the HDF5 File Format Specification, version 3.
"""

import itertools
import math
import struct
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, BinaryIO, NamedTuple

import h5py
import numpy as np
from h5py import h5d, h5s, h5z

from xr_geos.common.arrays import Array
from xr_geos.errors import BadFileError
from xr_geos.formats.chunks import ChunkedStorage, ChunkIndex, contiguous_index
from xr_geos.formats.hdf5.library import with_hdf5
from xr_geos.formats.hdf5.structures import (
    DATASPACE,
    DATATYPE,
    FILTERS,
    LAYOUT,
    NO_ADDRESS,
    Messages,
    Structures,
    Unusual,
    faults_as_unusual,
    number,
    shape_of,
)
from xr_geos.formats.raw import DeferredStorage, SlabStorage, Storage
from xr_geos.sources.bad_files import check_chunks, damaged
from xr_geos.sources.files import MemoryFile, Source, read_together

_KNOWN_PIPELINES = ((), (h5z.FILTER_DEFLATE,), (h5z.FILTER_SHUFFLE, h5z.FILTER_DEFLATE))
# No deflate stream expands by more than this.
_MAX_INFLATION = 1040

_MOST_COORDINATE_BYTES = 2**22
_NODE_HEADER_BYTES = 24
#: The entries in a full node, unless a file chooses otherwise. netCDF never does.
_NODE_ENTRIES = 64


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


@dataclass(frozen=True)
class StorageLayout:
    """How a dataset's values are stored, whatever their place in the file."""

    #: None for values in one piece.
    chunk_shape: tuple[int, ...] | None
    pipeline: tuple[int, ...] = ()
    deflate_level: int = 0


def read_layout(dataset: Messages) -> tuple[StorageLayout, int]:
    """From the layout message (IV.A.2.i), with the address of the values or of their table."""
    (body,) = dataset[LAYOUT]
    if body.startswith(b"\3\1"):
        return StorageLayout(None), number(body, 2)
    if not body.startswith(b"\3\2"):
        raise Unusual
    (filters,) = dataset.get(FILTERS, [b"\2\0"])
    return _chunked_layout(body[11 : 7 + 4 * body[2]], filters), number(body, 3)


@lru_cache(maxsize=64)
def _chunked_layout(lengths: bytes, filters: bytes) -> StorageLayout:
    """`filters` is a pipeline message (IV.A.2.l)."""
    is_old, pipeline, level = filters[0] == 1, [], 0
    at = 8 if is_old else 2
    for _ in range(filters[1]):
        pipeline.append(kind := number(filters, at, 2))
        has_name = is_old or kind >= 256
        count = number(filters, at + 4 + 2 * has_name, 2)
        at += 8 + number(filters, at + 2, 2) if has_name else 6
        if kind == h5z.FILTER_DEFLATE and count:
            level = number(filters, at, 4)
        at += 4 * (count + (is_old and count % 2))
    return StorageLayout(struct.unpack(f"<{len(lengths) // 4}I", lengths), tuple(pipeline), level)


@dataclass
class Hdf5Storage(DeferredStorage):
    source: Source
    variable: str
    #: Of the dataset's header.
    address: int
    shape: tuple[int, ...]
    #: As stored.
    dtype: np.dtype[Any]
    keeps_reader: bool = True

    def find_reader(self) -> Storage:
        def directly(file: BinaryIO) -> Storage:
            with faults_as_unusual():
                return self.reader_at(file, *read_layout(Structures(file).messages(self.address)))

        with suppress(Unusual):
            return self.source.inspect(directly)
        return with_hdf5(self.source, self._reader_by_library)

    def reader_at(self, file: BinaryIO, layout: StorageLayout, address: int) -> ChunkedStorage:
        """Raises `Unusual` unless every value is written, in a way that our decoder knows."""
        if address == NO_ADDRESS:
            raise Unusual
        if layout.chunk_shape is None:
            index = self._contiguous_index(address)
        else:
            grid = self._grid(layout.chunk_shape)
            entries = self.list_chunks(file, address)
            index = self._chunked_index(layout, grid, entries)
            if len(entries) < math.prod(grid):  # The library knows what the others hold.
                raise Unusual
        return ChunkedStorage(self.source, self.variable, index)

    def list_chunks(self, file: BinaryIO, root: int) -> Array:
        try:
            return walk_tables(file, [root], len(self.shape))[0]
        except GarbledNode:
            raise self._impossible() from None

    def _reader_by_library(self, handle: Any, _: BinaryIO) -> Storage:
        dataset = h5d.open(handle, self.variable.encode())
        settings, index = dataset.get_create_plist(), None
        if settings.get_layout() == h5d.CONTIGUOUS and (offset := dataset.get_offset()) is not None:
            index = self._contiguous_index(offset)
        elif settings.get_layout() == h5d.CHUNKED:
            pipeline = tuple(settings.get_filter(i)[0] for i in range(settings.get_nfilters()))
            grid, fill = self._grid(settings.get_chunk()), np.zeros(1, self.dtype)
            if settings.fill_value_defined() != h5d.FILL_VALUE_UNDEFINED:
                settings.get_fill_value(fill)
            with suppress(Unusual):
                entries = _ask_library(dataset, len(grid))
                index = self._chunked_index(
                    StorageLayout(settings.get_chunk(), pipeline), grid, entries, fill[0]
                )
        if index is None:
            return LibraryStorage(self.source, self.variable)
        return ChunkedStorage(self.source, self.variable, index)

    def _contiguous_index(self, offset: int) -> ChunkIndex:
        if offset + math.prod(self.shape) * self.dtype.itemsize > self.source.size:
            raise damaged(self.source.name, f"{self.variable} lies beyond its end")
        return contiguous_index(self.shape, self.dtype, offset)

    def _grid(self, chunk_shape: tuple[int, ...]) -> tuple[int, ...]:
        """How many chunks lie along each axis."""
        grid = tuple(-(-n // step) for n, step in zip(self.shape, chunk_shape, strict=True))
        chunk_bytes = math.prod(chunk_shape) * self.dtype.itemsize
        check_chunks(self.source.name, self.variable, chunk_bytes, math.prod(grid))
        return grid

    def _chunked_index(
        self, layout: StorageLayout, grid: tuple[int, ...], entries: Array, fill: Any = 0
    ) -> ChunkIndex:
        """The table has no checksum, and an entry lost from it would read as missing data."""
        chunk_shape, pipeline = layout.chunk_shape or (), layout.pipeline
        if pipeline not in _KNOWN_PIPELINES:
            raise Unusual
        chunk_bytes = math.prod(chunk_shape) * self.dtype.itemsize
        starts, lengths = entries["offset"].copy(), entries["size"].astype(np.int64)
        if np.count_nonzero(skipped := entries["skipped_filters"]):
            # Only deflate is ever skipped in earnest, and that leaves a chunk at its full size.
            raise self._impossible() if (lengths[skipped != 0] != chunk_bytes).any() else Unusual
        if len(entries) and not _are_plausible(
            starts, lengths, chunk_bytes, bool(pipeline), self.source.size
        ):
            raise self._impossible()
        corners = entries["corner"][:, :-1]
        is_whole = len(entries) == math.prod(grid)
        if is_whole and corners.tobytes() == _all_corners(grid, chunk_shape):
            offsets, sizes = starts.reshape(grid), lengths.reshape(grid)
        else:
            cells, misplaced = np.divmod(corners, chunk_shape)
            if misplaced.any() or ((cells < 0) | (cells >= grid)).any():
                raise self._impossible()
            offsets, sizes = np.zeros(grid, np.int64), np.zeros(grid, np.int64)
            offsets[tuple(cells.T)], sizes[tuple(cells.T)] = starts, lengths
            if np.count_nonzero(sizes) != len(entries):
                raise self._impossible()
        shuffled = h5z.FILTER_SHUFFLE in pipeline
        return ChunkIndex(chunk_shape, self.dtype, bool(pipeline), shuffled, offsets, sizes, fill)

    def _impossible(self) -> BadFileError:
        return damaged(self.source.name, f"the chunk table of {self.variable} is impossible")


def _are_plausible(
    starts: Array, lengths: Array, chunk_bytes: int, is_deflated: bool, file_size: int
) -> bool:
    """Whether the chunks could hold their values, and lie in the file without overlapping."""
    least = int(lengths.min())
    if not (
        least * _MAX_INFLATION >= chunk_bytes
        if is_deflated
        else least == chunk_bytes == lengths.max()
    ):
        return False
    begins, ends = np.sort(starts), np.sort(starts + lengths)
    is_inside = 0 < begins[0] <= begins[-1] < file_size and ends[-1] <= file_size
    return bool(is_inside and not np.count_nonzero(begins[1:] < ends[:-1]))


@lru_cache(maxsize=8)
def _all_corners(grid: tuple[int, ...], chunk_shape: tuple[int, ...]) -> bytes:
    """The corners that a whole table lists, in its order."""
    return bytes((np.indices(grid).reshape(len(grid), -1).T * chunk_shape).astype("<i8").tobytes())


class GarbledNode(Unusual):
    """A node of a chunk table is damaged."""


@cache
def entry_type(rank: int) -> np.dtype[Any]:
    """A key and the address that follows it (III.A.1). A corner has one more axis, always zero."""
    corner = ("corner", "<i8", (rank + 1,))
    return np.dtype([("size", "<u4"), ("skipped_filters", "<u4"), corner, ("offset", "<i8")])


def walk_tables(file: BinaryIO, roots: Sequence[int], rank: int) -> list[Array]:
    """For each root, every stored chunk as a record of `entry_type`."""
    entry = entry_type(rank)
    node_bytes = _NODE_HEADER_BYTES + (_NODE_ENTRIES + 1) * entry.itemsize - 8

    def read(addresses: Sequence[int]) -> list[bytes]:
        if len(set(addresses)) < len(addresses) or not all(0 < at < 2**62 for at in addresses):
            raise GarbledNode
        return read_together(file, [(address, node_bytes) for address in addresses])

    def entries_under(nodes: list[bytes], level: int) -> Array:
        signature, used = b"TREE\1" + bytes([level]), []
        for node in nodes:
            if len(node) < node_bytes or not node.startswith(signature):
                raise GarbledNode
            if node[6] > _NODE_ENTRIES or node[7]:
                raise Unusual
            used.append(node[_NODE_HEADER_BYTES : _NODE_HEADER_BYTES + node[6] * entry.itemsize])
        entries = np.frombuffer(b"".join(used), entry)
        if level and not len(entries):
            raise GarbledNode
        return entries_under(read(entries["offset"].tolist()), level - 1) if level else entries

    return [entries_under([root], number(root, 5, 1)) for root in read(roots)]


class StoredValues(NamedTuple):
    """The bytes of a coordinate, undecoded. If they are the same, so are its values."""

    layout: StorageLayout
    length: int
    is_big_endian: bool
    chunks: tuple[bytes, ...]

    def decoded(self, file: str, name: str, dtype: np.dtype[Any]) -> Array:
        pipeline, sizes = self.layout.pipeline, np.array([len(chunk) for chunk in self.chunks])
        index = ChunkIndex(
            self.layout.chunk_shape or (self.length,),
            dtype.newbyteorder(">" if self.is_big_endian else "<"),
            bool(pipeline),
            h5z.FILTER_SHUFFLE in pipeline,
            np.cumsum(sizes) - sizes,
            sizes,
        )
        values, stored = np.empty(self.length, dtype), MemoryFile(b"".join(self.chunks), file)
        ChunkedStorage(stored, name, index).read((range(self.length),), values)
        return values


def stored_values(structures: Structures, addresses: Sequence[int]) -> list[StoredValues]:
    """Those of datasets with one axis or none, all fetched together."""
    headers = [structures.messages(address) for address in addresses]
    layouts = [read_layout(header) for header in headers]
    roots = [address for layout, address in layouts if layout.chunk_shape]
    tables, found, spans = iter(walk_tables(structures.file, roots, 1)), [], []
    for header, (layout, address) in zip(headers, layouts, strict=True):
        length, datatype = math.prod(shape_of(header[DATASPACE][0])), header[DATATYPE][0]
        places = [(address, length * number(datatype, 4, 4))]
        if layout.chunk_shape:
            entries, (step,) = next(tables), layout.chunk_shape
            if (
                layout.pipeline not in _KNOWN_PIPELINES
                or entries["corner"][:, 0].tolist() != list(range(0, length, step))
                or np.count_nonzero(entries["skipped_filters"])
            ):
                raise Unusual
            places = list(zip(entries["offset"].tolist(), entries["size"].tolist(), strict=True))
        found.append((layout, length, bool(datatype[1] & 1), len(places)))
        spans += places
    if (
        not all(0 < at < 2**62 and size for at, size in spans)
        or sum(size for _, size in spans) > _MOST_COORDINATE_BYTES
    ):
        raise Unusual
    chunks = iter(read_together(structures.file, spans))
    return [
        StoredValues(layout, length, is_big, tuple(itertools.islice(chunks, count)))
        for layout, length, is_big, count in found
    ]


def _ask_library(dataset: Any, rank: int) -> Array:
    # Some HDF5 versions give the wrong corners when the one unlimited axis is not the first.
    maximum = dataset.get_space().get_simple_extent_dims(True)
    if maximum.count(h5s.UNLIMITED) == 1 and maximum[0] != h5s.UNLIMITED:
        raise Unusual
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
