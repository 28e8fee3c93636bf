"""The values of an HDF5 dataset: through our chunk reader where it knows the layout, and through
the library where it does not."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np
from h5py import h5d, h5s, h5z

from xr_geos.formats import faults, limits
from xr_geos.formats.chunk_index import ChunkIndex, contiguous_index
from xr_geos.formats.chunk_reader import ChunkedStorage
from xr_geos.formats.hdf5_access import with_hdf5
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
        return with_hdf5(self._source, lambda file: self._read(file, slices))

    def _read(self, file: Any, slices: tuple[slice, ...]) -> Array:
        dataset = h5py.Dataset(h5d.open(file, self._variable.encode()))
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
    #: As stored.
    dtype: np.dtype[Any]

    def find_reader(self) -> Storage:
        name = self.variable.encode()
        return with_hdf5(self.source, lambda file: self.reader_for(h5d.open(file, name)))

    def reader_for(self, dataset: Any) -> Storage:
        """Index the dataset now, while its file is open."""
        index = _index_chunks(self.source, self.variable, dataset, self.dtype)
        if index is None:
            return LibraryStorage(self.source, self.variable)
        return ChunkedStorage(self.source, self.variable, index)


def _index_chunks(
    source: Source, variable: str, dataset: Any, dtype: np.dtype[Any]
) -> ChunkIndex | None:
    """Where the dataset's bytes are, or None for a layout that only the library knows."""
    settings, shape = dataset.get_create_plist(), dataset.shape
    layout = settings.get_layout()
    if layout == h5d.CONTIGUOUS and (offset := dataset.get_offset()) is not None:
        if offset + math.prod(shape) * dtype.itemsize > source.size:
            raise faults.damaged(source.name, f"{variable} lies beyond the end of the file")
        return contiguous_index(shape, dtype, offset)
    if layout != h5d.CHUNKED:
        return None

    chunk_shape = settings.get_chunk()
    chunk_bytes = math.prod(chunk_shape) * dtype.itemsize
    grid = tuple(-(-length // step) for length, step in zip(shape, chunk_shape, strict=True))
    name = source.name
    limits.check_limit(name, f"for {variable} a chunk size", chunk_bytes, limits.MAX_CHUNK_BYTES)
    limits.check_limit(
        name, f"for {variable} a chunk count", math.prod(grid), limits.MAX_CHUNK_COUNT
    )
    pipeline = [settings.get_filter(i)[0] for i in range(settings.get_nfilters())]
    if pipeline not in _KNOWN_PIPELINES or _misreports_chunks(dataset):
        return None
    stored: list[Any] = []
    dataset.chunk_iter(stored.append)
    corners, skipped_filters, *places = zip(*stored, strict=True) if stored else ((), (), (), ())
    if any(skipped_filters):
        # Only deflate is ever skipped in earnest, and that leaves a chunk at its full size.
        if any(chunk.filter_mask and chunk.size != chunk_bytes for chunk in stored):
            raise faults.damaged(name, f"the chunk table of {variable} is impossible")
        return None

    offsets, sizes = np.zeros(grid, np.int64), np.zeros(grid, np.int64)
    flat = np.fromiter(itertools.chain.from_iterable(corners), np.int64, len(stored) * len(grid))
    cells, misplaced = np.divmod(flat.reshape(-1, len(grid)), chunk_shape)
    starts, lengths = np.array(places, np.uint64).astype(np.int64)
    plausible = lengths * _MAX_INFLATION >= chunk_bytes if pipeline else lengths == chunk_bytes
    inside = (starts > 0) & (starts <= source.size - lengths)
    if not misplaced.any() and ((cells >= 0) & (cells < grid)).all() and (plausible & inside).all():
        offsets[tuple(cells.T)], sizes[tuple(cells.T)] = starts, lengths
    # The chunk table has no checksum: an entry that is lost here would read as missing data.
    order = starts.argsort()
    overlapping = (np.diff(starts[order]) < lengths[order][:-1]).any()
    if np.count_nonzero(sizes) != len(stored) or overlapping:
        raise faults.damaged(name, f"the chunk table of {variable} is impossible")

    fill = np.zeros(1, dtype)
    if len(stored) < sizes.size and _fills_unwritten(settings):
        settings.get_fill_value(fill)
    shuffled = h5z.FILTER_SHUFFLE in pipeline
    return ChunkIndex(chunk_shape, dtype, bool(pipeline), shuffled, offsets, sizes, fill[0])


def _fills_unwritten(settings: Any) -> bool:
    return bool(settings.fill_value_defined() != h5d.FILL_VALUE_UNDEFINED)


def _misreports_chunks(dataset: Any) -> bool:
    """Some HDF5 versions list the wrong corners when the one unlimited axis is not the first."""
    maximum = dataset.get_space().get_simple_extent_dims(True)
    return bool(maximum.count(h5s.UNLIMITED) == 1 and maximum[0] != h5s.UNLIMITED)
