"""Reads the values of an HDF5 dataset: through our chunk decoder, or else through the library."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import h5py
import numpy as np
from h5py import h5d

from xr_geos.common.arrays import Array
from xr_geos.formats.chunk_index import ChunkIndex, chunk_grid, contiguous_index
from xr_geos.formats.chunks import ChunkedStorage
from xr_geos.formats.hdf5.blocks import BlockReader
from xr_geos.formats.hdf5.chunk_tables import (
    KNOWN_PIPELINES,
    GarbledTable,
    arrange_entries,
    check_entries,
    check_unshuffled,
    read_table_by_library,
    read_tables,
)
from xr_geos.formats.hdf5.library import with_hdf5
from xr_geos.formats.hdf5.messages import (
    NO_ADDRESS,
    SHUFFLE_FILTER,
    StorageLayout,
    Unusual,
    read_layout,
)
from xr_geos.formats.hdf5.structures import Structures, faults_as_unusual
from xr_geos.formats.hdf5.unwritten import mark_unwritten, missing_value
from xr_geos.formats.raw import DeferredStorage, SlabStorage, Storage
from xr_geos.sources.bad_files import check_chunks, damaged
from xr_geos.sources.files import Source


class H5pyStorage(SlabStorage):
    """Reads with h5py, for the layouts that our decoder does not know."""

    def __init__(self, source: Source, variable: str) -> None:
        self.source = source
        self._variable = variable

    def read_slab(self, slices: tuple[slice, ...]) -> Array:
        return with_hdf5(self.source, lambda handle, _: self._read(handle, slices))

    def _read(self, handle: Any, slices: tuple[slice, ...]) -> Array:
        dataset = h5py.Dataset(h5d.open(handle, self._variable.encode()))
        is_text = dataset.dtype.kind == "O"
        if is_text:
            values = np.asarray(dataset.asstr(errors="replace")[slices], object)
        else:
            values = np.asarray(dataset[slices])
        mark_unwritten(self.source.name, self._variable, dataset.id, slices, values)
        shape = tuple(len(range(axis.start, axis.stop, axis.step)) for axis in slices)
        if values.shape == shape:
            return values
        # Along an unlimited dimension, netCDF gives fill for records that were never written.
        fill = "" if is_text else missing_value(self.source.name, self._variable, dataset.id)
        padded = np.full(shape, fill, values.dtype)
        padded[tuple(slice(length) for length in values.shape)] = values
        return padded


@dataclass
class Hdf5Storage(DeferredStorage):
    """A dataset of plain numbers, whose chunk table is read when values are first wanted."""

    source: Source
    variable: str
    #: Of the dataset's header.
    address: int
    shape: tuple[int, ...]
    #: As stored.
    dtype: np.dtype[Any]
    keeps_reader: bool = True

    def find_reader(self) -> Storage:
        with suppress(Unusual):
            return self.source.inspect(self._reader_without_library)
        return with_hdf5(self.source, self._reader_by_library)

    def reader_at(self, reader: BlockReader, layout: StorageLayout, address: int) -> ChunkedStorage:
        """Make the decoder for the values, or the chunk table, at `address`.

        Raises `Unusual` unless every value is written, in a way that our decoder knows.
        """
        if address == NO_ADDRESS:
            raise Unusual
        if layout.chunk_shape is None:
            return ChunkedStorage(self.source, self.variable, self._contiguous_index(address))
        index = self._chunked_index(
            layout.chunk_shape,
            layout.pipeline,
            lambda: read_tables(reader, [address], len(self.shape))[0],
        )
        if np.count_nonzero(index.sizes) < index.sizes.size:
            raise Unusual  # Only the library knows what the unwritten chunks hold.
        return ChunkedStorage(self.source, self.variable, index)

    def _reader_without_library(self, file: BinaryIO) -> Storage:
        with faults_as_unusual():
            structures = Structures(file)
            layout, address = read_layout(structures.messages(self.address))
            return self.reader_at(structures.reader, layout, address)

    def _reader_by_library(self, handle: Any, _: BinaryIO) -> Storage:
        """Ask the library where the values are. If that is no help, it reads them too."""
        dataset = h5d.open(handle, self.variable.encode())
        try:
            index = self._index_by_library(dataset)
        except Unusual:
            return H5pyStorage(self.source, self.variable)
        return ChunkedStorage(self.source, self.variable, index)

    def _index_by_library(self, dataset: Any) -> ChunkIndex:
        settings = dataset.get_create_plist()
        if settings.get_layout() == h5d.CONTIGUOUS and dataset.get_offset() is not None:
            return self._contiguous_index(dataset.get_offset())
        if settings.get_layout() != h5d.CHUNKED:
            raise Unusual
        filters = [settings.get_filter(number) for number in range(settings.get_nfilters())]
        pipeline = tuple(filter_id for filter_id, *_ in filters)
        index = self._chunked_index(
            settings.get_chunk(), pipeline, lambda: read_table_by_library(dataset, len(self.shape))
        )
        if index.sizes.all():
            return index
        return replace(index, fill=missing_value(self.source.name, self.variable, dataset))

    def _contiguous_index(self, offset: int) -> ChunkIndex:
        if offset + math.prod(self.shape) * self.dtype.itemsize > self.source.size:
            raise damaged(self.source.name, f"{self.variable} lies beyond its end")
        return contiguous_index(self.shape, self.dtype, offset)

    def _chunked_index(
        self,
        chunk_shape: tuple[int, ...],
        pipeline: tuple[int, ...],
        read_entries: Callable[[], Array],
    ) -> ChunkIndex:
        """Read the chunk table with `read_entries`, check it, and make an index of it."""
        grid = chunk_grid(self.shape, chunk_shape)
        chunk_bytes = math.prod(chunk_shape) * self.dtype.itemsize
        # Before the table is read, since an absurd number of chunks would exhaust the memory.
        check_chunks(self.source.name, self.variable, chunk_bytes, math.prod(grid))
        is_deflated = bool(pipeline)
        is_shuffled = SHUFFLE_FILTER in pipeline
        try:
            entries = read_entries()
            if pipeline not in KNOWN_PIPELINES:
                raise Unusual
            check_entries(entries, chunk_bytes, pipeline, self.source.size)
            offsets, sizes = arrange_entries(entries, grid, chunk_shape)
            skips_filters = np.count_nonzero(entries["skipped_filters"])
            if skips_filters and is_shuffled:
                check_unshuffled(self.source, entries, chunk_bytes, self.dtype.itemsize)
        except GarbledTable:
            cause = f"the chunk table of {self.variable} is impossible"
            raise damaged(self.source.name, cause) from None
        if skips_filters:
            raise Unusual  # Our decoder treats all chunks alike.
        return ChunkIndex(chunk_shape, self.dtype, is_deflated, is_shuffled, offsets, sizes)
