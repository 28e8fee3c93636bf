"""The values of an HDF5 dataset: through our chunk reader where it knows the layout, and through
the library where it does not."""

import math
from dataclasses import dataclass
from typing import Any, BinaryIO

import h5py
import numpy as np
from h5py import h5d, h5z

from xr_geos.formats import faults, limits
from xr_geos.formats.chunk_index import ChunkIndex, contiguous_index
from xr_geos.formats.chunk_reader import ChunkedStorage
from xr_geos.formats.hdf5_access import with_hdf5
from xr_geos.formats.hdf5_chunk_table import list_chunks
from xr_geos.formats.raw import Array, DeferredStorage, Storage
from xr_geos.formats.slabs import SlabStorage
from xr_geos.formats.sources import Source

_KNOWN_PIPELINES: tuple[list[int], ...] = (
    [],
    [h5z.FILTER_DEFLATE],
    [h5z.FILTER_SHUFFLE, h5z.FILTER_DEFLATE],
)
# No deflate stream expands by more than this.
_MAX_INFLATION = 1040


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
                raise faults.damaged(self.source.name, f"{self.variable} lies beyond its end")
            index = contiguous_index(self.shape, self.dtype, offset)
        if index is None:
            return LibraryStorage(self.source, self.variable)
        return ChunkedStorage(self.source, self.variable, index)

    def _chunked_index(self, file: BinaryIO, dataset: Any, settings: Any) -> ChunkIndex | None:
        """None for a layout that only the library knows."""
        name, chunk_shape = self.source.name, settings.get_chunk()
        chunk_bytes = math.prod(chunk_shape) * self.dtype.itemsize
        grid = tuple(-(-n // step) for n, step in zip(self.shape, chunk_shape, strict=True))
        limits.check_chunks(name, self.variable, chunk_bytes, math.prod(grid))
        pipeline = [settings.get_filter(i)[0] for i in range(settings.get_nfilters())]
        if pipeline not in _KNOWN_PIPELINES:
            return None
        entries = list_chunks(file, self.address, dataset, len(grid))
        if entries is None:
            return None

        # The table has no checksum, and an entry lost from it would read as missing data.
        impossible = faults.damaged(name, f"the chunk table of {self.variable} is impossible")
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
