"""The chunk decoder: reads a selection from chunks whose places are known, without a library.

`chunk_selection` says which chunks are needed. Here they are fetched and inflated in batches, on
the shared threads. Their values then go straight into the result, unshuffled and masked: by our C
loop where it can, and otherwise by `chunk_values`.
"""

import ctypes
import itertools
import math
import sys
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import deflate
import numpy as np

from xr_geos.common.arrays import Array, Key, Points, group_by
from xr_geos.common.threads import run_each
from xr_geos.errors import BadFileError
from xr_geos.formats.chunk_index import ChunkIndex
from xr_geos.formats.chunk_selection import Window, locate_points, touched_chunks
from xr_geos.formats.chunk_values import copy_windows, pick_points, split_chunks, unwritten_chunk
from xr_geos.sources.bad_files import damaged
from xr_geos.sources.files import Buffer, ByteRange, Source

try:
    from xr_geos.formats._unshuffle import inflate_all, place_float32
except ImportError:  # Installed without a C compiler.
    HAS_COMPILED_LOOP = False
else:
    HAS_COMPILED_LOOP = True


# Inflated bytes in a batch. Locally they should stay in the processor's cache; remotely a request
# should be large enough to be worth its round trip.
_LOCAL_BATCH_BYTES = 2**20
_REMOTE_BATCH_BYTES = 2**22
# Reading this much that is not needed is cheaper than another request.
_REMOTE_GAP_BYTES = 2**16

_FLOAT32 = np.dtype("<f4")
_NO_FILLS = np.empty(0, _FLOAT32)

#: Chunks that one thread decodes together, as positions in the list of those that are wanted.
Batch = list[int]


class _CellsInTile(NamedTuple):
    """The wanted cells that lie in one tile, which is a chunk's extent along the last axes."""

    tile: int
    #: Their columns in the result.
    columns: Array
    #: Their flat positions within the tile.
    positions: Array


class ChunkedStorage:
    """Storage that our own decoder reads, once a format has said where the chunks are."""

    def __init__(self, source: Source, variable: str, index: ChunkIndex) -> None:
        self.source = source
        self.variable = variable
        self.index = index

    def read(self, key: Key, out: Array, fills: Array | None = None) -> None:
        """Put the selection into `out`. Values among `fills` become NaN."""
        index = self.index
        numbers, windows = touched_chunks(key, out.size, index.chunk_shape, index.offsets.shape)

        def place(batch: Batch, inflated: Buffer) -> None:
            _place_windows(index, inflated, [windows[chunk] for chunk in batch], out, fills)

        self._decode(numbers, place)

    def read_points(self, points: Points, out: Array) -> None:
        """Put the value at each point into the flat array `out`."""
        index = self.index
        numbers, positions = locate_points(points, index.chunk_shape, index.offsets.shape, len(out))
        points_by_chunk = dict(group_by(numbers))
        points_in = list(points_by_chunk.values())

        def place(batch: Batch, inflated: Buffer) -> None:
            groups = [points_in[chunk] for chunk in batch]
            wanted = np.concatenate(groups)
            chunk_of_point = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
            out[wanted] = pick_points(index, inflated, chunk_of_point, positions[wanted])

        self._decode(np.array(list(points_by_chunk), np.intp), place)

    def read_cells(self, key: Key, cells: Points, out: Array) -> None:
        """Read scattered `cells` along the last axes, for an outer selection along the others.

        `out` has a row for each element of that selection, such as a time and a level, and a column
        for each cell. Rows and columns are located separately, which is far less work than locating
        every value. A chunk is where a slab of the leading axes crosses a tile of the last ones.
        """
        index = self.index
        split = len(key)
        slab_shape, tile_shape = index.chunk_shape[:split], index.chunk_shape[split:]
        slab_grid, tile_grid = index.offsets.shape[:split], index.offsets.shape[split:]
        row_count, column_count = out.shape

        row_points = tuple(axis.ravel() for axis in np.meshgrid(*key, indexing="ij"))
        slab_of_row, within_slab = locate_points(row_points, slab_shape, slab_grid, row_count)
        row_starts = within_slab * math.prod(tile_shape)
        rows_by_slab = {slab: rows.tolist() for slab, rows in group_by(slab_of_row)}

        tile_of_cell, within_tile = locate_points(cells, tile_shape, tile_grid, column_count)
        tiles = [
            _CellsInTile(tile, columns, within_tile[columns])
            for tile, columns in group_by(tile_of_cell)
        ]
        chunks = list(itertools.product(rows_by_slab, tiles))

        def place(batch: Batch, inflated: Buffer) -> None:
            # Each row of each chunk gives a run of values. All are picked in one step.
            run_chunks = []
            run_rows = []
            run_cells = []
            for place_in_batch, chunk in enumerate(batch):
                slab, tile_cells = chunks[chunk]
                for row in rows_by_slab[slab]:
                    run_chunks.append(place_in_batch)
                    run_rows.append(row)
                    run_cells.append(tile_cells)
            run_lengths = [len(run.columns) for run in run_cells]
            chunk_of_value, rows = np.repeat([run_chunks, run_rows], run_lengths, axis=1)
            columns = np.concatenate([run.columns for run in run_cells])
            positions = row_starts[rows] + np.concatenate([run.positions for run in run_cells])
            out[rows, columns] = pick_points(index, inflated, chunk_of_value, positions)

        tiles_per_slab = math.prod(tile_grid)
        numbers = [slab * tiles_per_slab + tile_cells.tile for slab, tile_cells in chunks]
        self._decode(np.array(numbers), place)

    def planned_requests(self, numbers: Array) -> list[list[ByteRange]]:
        """List, batch by batch, the ranges that a server is asked for to get these chunks."""
        offsets: list[int] = self.index.offsets.flat[numbers].tolist()
        sizes: list[int] = self.index.sizes.flat[numbers].tolist()
        planned = []
        for batch in _batches(offsets, sizes, self._batch_length(len(numbers))):
            ranges = [(offsets[chunk], sizes[chunk]) for chunk in batch if sizes[chunk]]
            planned.append([_covering_range(group) for group in _group_neighbours(ranges)])
        return planned

    def _decode(self, numbers: Array, place: Callable[[Batch, Buffer], None]) -> None:
        """Inflate the chunks with these `numbers`, and hand `place` each batch with its bytes."""
        index = self.index
        offsets: list[int] = index.offsets.flat[numbers].tolist()
        sizes: list[int] = index.sizes.flat[numbers].tolist()

        def decode(batch: Batch) -> None:
            is_unwritten = sizes[batch[0]] == 0
            if is_unwritten:
                place(batch, unwritten_chunk(index) * len(batch))
                return
            ranges = [(offsets[chunk], sizes[chunk]) for chunk in batch]
            stored = self._fetch(ranges)
            inflated = _inflated(index, stored)
            if inflated is None:
                # The bad bytes may be a cache's, and must not be served again.
                self.source.distrust()
                raise self._damaged_chunk(ranges, stored)
            place(batch, inflated)

        batches = _batches(offsets, sizes, self._batch_length(len(numbers)))
        run_each(decode, batches, network=self.source.is_remote)

    def _batch_length(self, chunk_count: int) -> int:
        """Choose how many chunks a thread takes at a time."""
        if self.source.is_remote:
            return math.ceil(_REMOTE_BATCH_BYTES / self.index.chunk_bytes)
        length = math.ceil(_LOCAL_BATCH_BYTES / self.index.chunk_bytes)
        if chunk_count < 2 * length:
            return 2 * length  # Less than two batches' worth does not repay waking a thread.
        return length

    def _fetch(self, ranges: list[ByteRange]) -> list[Buffer]:
        """Read the bytes of ascending `ranges`. A server is asked for neighbours in one request."""
        if not self.source.is_remote:
            return list(self.source.read_ranges(ranges))
        groups = _group_neighbours(ranges)
        requests = [_covering_range(group) for group in groups]
        answers = self.source.read_ranges(requests)
        chunks: list[Buffer] = []
        for group, (start, _), answer in zip(groups, requests, answers, strict=True):
            view = memoryview(answer)
            chunks += [view[offset - start : offset - start + size] for offset, size in group]
        return chunks

    def _damaged_chunk(self, ranges: list[ByteRange], stored: list[Buffer]) -> BadFileError:
        """Make the error for a batch that failed, naming the first chunk that fails alone."""
        offset = next(
            offset
            for (offset, _), data in zip(ranges, stored, strict=True)
            if _inflated(self.index, [data]) is None
        )
        cause = f"the chunk of {self.variable} at byte {offset:,} cannot be decoded"
        return damaged(self.source.name, cause)


def _batches(offsets: Sequence[int], sizes: Sequence[int], length: int) -> list[Batch]:
    """Batch the chunks in file order, with the unwritten ones in batches of their own."""
    in_file_order = sorted(range(len(offsets)), key=offsets.__getitem__)
    unwritten = [chunk for chunk in in_file_order if not sizes[chunk]]
    written = [chunk for chunk in in_file_order if sizes[chunk]]
    batches = []
    for chunks in (unwritten, written):
        for start in range(0, len(chunks), length):
            batches.append(chunks[start : start + length])
    return batches


def _group_neighbours(ranges: list[ByteRange]) -> list[list[ByteRange]]:
    """Split ascending `ranges` wherever the gap between them is worth another request."""
    groups: list[list[ByteRange]] = []
    end = 0
    for offset, size in ranges:
        if not groups or offset > end + _REMOTE_GAP_BYTES:
            groups.append([])
        groups[-1].append((offset, size))
        end = max(end, offset + size)
    return groups


def _covering_range(group: list[ByteRange]) -> ByteRange:
    start, _ = group[0]
    stop = max(offset + size for offset, size in group)
    return start, stop - start


def _inflated(index: ChunkIndex, stored: list[Buffer]) -> Buffer | None:
    """Return the chunks end to end, or None if any cannot be inflated or is of the wrong size."""
    size = index.chunk_bytes
    if index.deflated and HAS_COMPILED_LOOP and libdeflate_functions():
        return inflate_all(stored, size, libdeflate_functions())
    chunks = stored
    if index.deflated:
        try:
            chunks = [deflate.zlib_decompress(data, size) for data in stored]
        except deflate.DeflateError:
            return None
    if any(len(chunk) != size for chunk in chunks):
        return None
    return chunks[0] if len(chunks) == 1 else b"".join(chunks)


@cache
def libdeflate_functions() -> tuple[int, ...]:
    """Find the addresses of the C functions inside the `deflate` package, if it exports them.

    Its Python function gives up and retakes the interpreter's lock for each chunk. A small chunk
    inflates sooner than a thread wakes, so a second thread would gain nothing. With these
    addresses, our C loop inflates a whole batch without the lock.
    """
    names = ("alloc_decompressor", "zlib_decompress", "free_decompressor")
    try:
        extension = sys.modules[deflate.zlib_decompress.__module__]
        library = ctypes.CDLL(extension.__file__)
        functions = [getattr(library, f"libdeflate_{name}") for name in names]
    except (AttributeError, KeyError, OSError):
        return ()
    return tuple(ctypes.cast(function, ctypes.c_void_p).value or 0 for function in functions)


def _place_windows(
    index: ChunkIndex, inflated: Buffer, windows: list[Window], out: Array, fills: Array | None
) -> None:
    """Copy each chunk's window into `out`, in C for the shuffled float32 that GEOS writes."""
    if HAS_COMPILED_LOOP and index.shuffled and index.dtype == out.dtype == _FLOAT32:
        chunks = split_chunks(index, inflated)
        to_mask = _NO_FILLS if fills is None else fills
        # The loop declines, by returning False, the windows that it does not know how to copy.
        if place_float32(chunks, windows, index.chunk_shape, out, to_mask):
            return
    copy_windows(index, inflated, windows, out, fills)
