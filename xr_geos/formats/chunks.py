"""The chunk decoder: reads a selection from chunks whose places are known, without a library.

Chunks are inflated on the shared threads, and go straight into the result, unshuffled and masked.
A shuffled chunk holds the first byte of every value, then every second byte, and so on.
"""

import ctypes
import itertools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, NamedTuple

import deflate
import numpy as np
from numpy.typing import NDArray

from xr_geos.common.arrays import Array, AxisKey, Key, Points, as_slice, group_by, spaced_slice
from xr_geos.common.threads import run_each
from xr_geos.formats.raw import mask_in_place
from xr_geos.sources.bad_files import damaged
from xr_geos.sources.files import Buffer, ByteRange, Source

# An array stored in one piece is read as if it were in chunks no larger than this.
_SLAB_BYTES = 2**18

# Decoded bytes per task. Locally they should stay in the processor's cache; remotely a request
# should be large enough to be worth its round trip.
_LOCAL_TASK_BYTES = 2**20
_REMOTE_TASK_BYTES = 2**22
# Reading this much that is not needed is cheaper than another request.
_REMOTE_GAP_BYTES = 2**16
_SMALL_SELECTION = 2**12

try:
    from xr_geos.formats._unshuffle import inflate_all, place_float32
except ImportError:  # Installed without a C compiler.
    HAS_COMPILED_LOOP = False
else:
    HAS_COMPILED_LOOP = True

Indexers = tuple[slice | Array, ...]
#: What to take from a chunk, and where it goes in the result.
Window = tuple[Indexers, Indexers]

_FLOAT32 = np.dtype("<f4")
_NO_FILLS = np.empty(0, _FLOAT32)


@dataclass(frozen=True)
class ChunkIndex:
    chunk_shape: tuple[int, ...]
    #: As stored, in the file's byte order.
    dtype: np.dtype[Any]
    deflated: bool
    shuffled: bool
    #: One entry for each cell of the grid of chunks. A size of zero marks an unwritten chunk.
    offsets: NDArray[np.int64]
    sizes: NDArray[np.int64]
    #: What an unwritten chunk holds.
    fill: Any = 0

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunk_shape) * self.dtype.itemsize


def contiguous_index(
    shape: tuple[int, ...], dtype: np.dtype[Any], offset: int, step_stride: int | None = None
) -> ChunkIndex:
    """Index an array stored in C order from `offset`, its first axis `step_stride` bytes apart."""
    chunk, size = list(shape), dtype.itemsize
    for axis in reversed(range(len(shape))):
        room = 1 if axis == 0 and step_stride else max(_SLAB_BYTES // size, 1)
        chunk[axis] = next(n for n in range(min(room, shape[axis]), 0, -1) if shape[axis] % n == 0)
        size *= chunk[axis]
        if chunk[axis] < shape[axis]:
            chunk[:axis] = [1] * axis
            break
    grid = tuple(length // step for length, step in zip(shape, chunk, strict=True))
    starts = np.arange(math.prod(grid), dtype=np.int64)
    if step_stride:
        row, within = np.divmod(starts, math.prod(grid[1:]))
        starts = row * step_stride + within * size
    else:
        starts *= size
    sizes = np.broadcast_to(np.int64(size), grid)
    return ChunkIndex(tuple(chunk), dtype, False, False, (offset + starts).reshape(grid), sizes)


class Overlap(NamedTuple):
    """The part of one axis of a selection that falls in one chunk."""

    chunk: int
    within_chunk: slice | NDArray[np.intp]
    within_result: slice | NDArray[np.intp]


def overlaps(positions: AxisKey, chunk_length: int) -> list[Overlap]:
    """Split `positions` among chunks of `chunk_length`. Even runs come back as slices."""
    if not isinstance(positions, range):
        return [
            Overlap(chunk, as_slice(positions[members] - chunk * chunk_length), as_slice(members))
            for chunk, members in group_by(positions // chunk_length)
        ]
    found, done, step = [], 0, positions.step
    while done < len(positions):
        chunk, first = divmod(positions[done], chunk_length)
        room = chunk_length - 1 - first if step > 0 else first
        count = min(room // abs(step) + 1, len(positions) - done)
        found.append(Overlap(chunk, spaced_slice(first, count, step), slice(done, done + count, 1)))
        done += count
    return found


def _plan(
    key: Key, chunk_shape: tuple[int, ...], grid: tuple[int, ...]
) -> tuple[Array, list[Window]]:
    """The flat number of each chunk that a selection touches, and its window."""
    axes = [overlaps(*pair) for pair in zip(key, chunk_shape, strict=True)]
    numbers = [0]
    for axis, length in zip(axes, grid, strict=True):
        numbers = [number * length + part.chunk for number in numbers for part in axis]
    windows: list[Window] = list(
        zip(
            itertools.product(*([part.within_chunk for part in axis] for axis in axes)),
            itertools.product(*([part.within_result for part in axis] for axis in axes)),
            strict=True,
        )
    )
    return np.array(numbers, np.intp), windows


_remembered_plan = lru_cache(maxsize=16)(_plan)


def _locate(
    points: Points, chunk_shape: tuple[int, ...], grid: tuple[int, ...], count: int
) -> tuple[Array, Array]:
    """The flat number of each point's chunk, and its flat position within that."""
    number, within = np.zeros(count, np.intp), np.zeros(count, np.intp)
    for positions, length, chunks in zip(points, chunk_shape, grid, strict=True):
        chunk, rest = np.divmod(positions, length)
        number = number * chunks + chunk
        within = within * length + rest
    return number, within


class ChunkedStorage:
    """Storage that our own decoder reads, once a format has said where the chunks are."""

    def __init__(self, source: Source, variable: str, index: ChunkIndex) -> None:
        self.source = source
        self.variable = variable
        self.index = index

    def read(self, key: Key, out: Array, fills: Array | None = None) -> None:
        index = self.index
        # Every granule of a series is asked for the same few chunks.
        is_small = out.size < _SMALL_SELECTION and all(type(axis) is range for axis in key)
        plan: Callable[..., tuple[Array, list[Window]]] = _remembered_plan if is_small else _plan
        numbers, windows = plan(key, index.chunk_shape, index.offsets.shape)

        def place(members: list[int], whole: Buffer) -> None:
            place_chunks(index, whole, [windows[member] for member in members], out, fills)

        self._decode(numbers, place)

    def read_points(self, points: Points, out: Array) -> None:
        index = self.index
        number, within = _locate(points, index.chunk_shape, index.offsets.shape, len(out))
        groups = list(group_by(number))

        def place(members: list[int], whole: Buffer) -> None:
            rows = [groups[member][1] for member in members]
            wanted = np.concatenate(rows)
            owners = np.repeat(np.arange(len(rows)), [len(each) for each in rows])
            out[wanted] = pick_points(index, whole, owners, within[wanted])

        self._decode(np.array([number for number, _ in groups], np.intp), place)

    def read_cells(self, key: Key, cells: Points, out: Array) -> None:
        """Scattered `cells` along the last axes, for an outer selection along the others.

        `out` has a row for each element of that selection, and a column for each cell.
        """
        index, split = self.index, len(key)
        chunk_shape, grid = index.chunk_shape, index.offsets.shape
        leading = tuple(axis.ravel() for axis in np.meshgrid(*key, indexing="ij"))
        slabs, starts = _locate(leading, chunk_shape[:split], grid[:split], len(out))
        tiles, within = _locate(cells, chunk_shape[split:], grid[split:], out.shape[1])
        starts *= math.prod(chunk_shape[split:])
        by_tile = [(tile, columns, within[columns]) for tile, columns in group_by(tiles)]
        by_slab = [(slab, rows.tolist()) for slab, rows in group_by(slabs)]
        chunks, across = list(itertools.product(by_slab, by_tile)), math.prod(grid[split:])

        def place(members: list[int], whole: Buffer) -> None:
            parts = [
                (owner, row, *chunks[member][1][1:])
                for owner, member in enumerate(members)
                for row in chunks[member][0][1]
            ]
            owners, rows, columns, positions = zip(*parts, strict=True)
            owner, row = np.repeat([owners, rows], [len(each) for each in columns], axis=1)
            values = pick_points(index, whole, owner, starts[row] + np.concatenate(positions))
            out[row, np.concatenate(columns)] = values

        self._decode(np.array([slab[0] * across + tile[0] for slab, tile in chunks]), place)

    def _decode(self, numbers: Array, place: Callable[[list[int], Buffer], None]) -> None:
        """Inflate the chunks with these flat `numbers`. Hand `place` each batch, end to end."""
        index = self.index
        offsets: list[int] = index.offsets.flat[numbers].tolist()
        sizes: list[int] = index.sizes.flat[numbers].tolist()

        def decode(members: list[int]) -> None:
            if not sizes[members[0]]:
                place(members, _unwritten_chunk(index) * len(members))
                return
            stored = self._fetch([(offsets[member], sizes[member]) for member in members])
            whole = _inflated(index, stored)
            if whole is None:
                self.source.distrust()
                pairs = zip(members, stored, strict=True)
                at = next(offsets[m] for m, data in pairs if _inflated(index, [data]) is None)
                cause = f"the chunk of {self.variable} at byte {at:,} cannot be decoded"
                raise damaged(self.source.name, cause)
            place(members, whole)

        remote = self.source.is_remote
        per_task = math.ceil(
            (_REMOTE_TASK_BYTES if remote else _LOCAL_TASK_BYTES) / index.chunk_bytes
        )
        if not remote and len(numbers) < 2 * per_task:
            per_task *= 2  # Less than two tasks' worth does not repay waking a thread.
        run_each(decode, list(_tasks(offsets, sizes, per_task)), network=remote)

    def _fetch(self, ranges: list[ByteRange]) -> list[Buffer]:
        """The bytes of ascending `ranges`. A server is asked for neighbours in one piece."""
        if not self.source.is_remote:
            return list(self.source.read_ranges(ranges))
        runs: list[list[int]] = []
        places = []
        for offset, size in ranges:
            if not runs or offset > runs[-1][1] + _REMOTE_GAP_BYTES:
                runs.append([offset, offset])
            runs[-1][1] = max(runs[-1][1], offset + size)
            places.append((len(runs) - 1, offset - runs[-1][0], size))
        pieces = self.source.read_ranges([(start, stop - start) for start, stop in runs])
        views = [memoryview(piece) for piece in pieces]
        return [views[run][start : start + size] for run, start, size in places]


def _inflated(index: ChunkIndex, stored: list[Buffer]) -> Buffer | None:
    """The chunks end to end, or None if any is not of the right size or cannot be inflated."""
    size, chunks = index.chunk_bytes, stored
    if index.deflated and HAS_COMPILED_LOOP and _libdeflate():
        return inflate_all(stored, size, _libdeflate())
    if index.deflated:
        try:
            chunks = [deflate.zlib_decompress(data, size) for data in stored]
        except deflate.DeflateError:
            return None
    if any(len(chunk) != size for chunk in chunks):
        return None
    return chunks[0] if len(chunks) == 1 else b"".join(chunks)


@cache
def _libdeflate() -> tuple[int, ...]:
    """The addresses of the C functions inside the `deflate` package, if its build exports them.

    Its Python function hands over the interpreter's lock for each chunk. A small chunk inflates
    sooner than a thread wakes, so a second thread would gain nothing.
    """
    names = ("alloc_decompressor", "zlib_decompress", "free_decompressor")
    try:
        library = ctypes.CDLL(sys.modules[deflate.zlib_decompress.__module__].__file__)
        functions = [getattr(library, f"libdeflate_{name}") for name in names]
    except (AttributeError, KeyError, OSError):
        return ()
    return tuple(ctypes.cast(function, ctypes.c_void_p).value or 0 for function in functions)


def _tasks(offsets: Sequence[int], sizes: Sequence[int], per_task: int) -> Iterator[list[int]]:
    """Batch the chunks in file order, with the unwritten ones in batches of their own."""
    ordered = sorted(range(len(offsets)), key=offsets.__getitem__)
    for members in ([m for m in ordered if not sizes[m]], [m for m in ordered if sizes[m]]):
        for start in range(0, len(members), per_task):
            yield members[start : start + per_task]


def _unwritten_chunk(index: ChunkIndex) -> bytes:
    value: Any = np.array([index.fill], index.dtype).view(np.uint8)
    spread = np.repeat if index.shuffled else np.tile
    return bytes(spread(value, math.prod(index.chunk_shape)))


def place_chunks(
    index: ChunkIndex,
    whole: Buffer,
    windows: Sequence[Window],
    out: Array,
    fills: Array | None,
) -> None:
    """Copy each chunk's window into `out`. `whole` has the chunks end to end."""
    view, size = memoryview(whole), index.chunk_bytes
    chunks = [view[start : start + size] for start in range(0, len(view), size)]
    if HAS_COMPILED_LOOP and index.shuffled and index.dtype == out.dtype == _FLOAT32:
        wanted = _NO_FILLS if fills is None else fills
        if place_float32(chunks, list(windows), index.chunk_shape, out, wanted):
            return
    if index.shuffled and not _is_sparse(index, windows):
        unshuffled = _unshuffle_all(index, whole, len(chunks))
        mask_in_place(unshuffled, fills)
        for values, (taken, target) in zip(unshuffled, windows, strict=True):
            out[_outer(target, out.shape)] = values[_outer(taken, values.shape)]
        return
    for chunk, (taken, target) in zip(chunks, windows, strict=True):
        picked = _bytes_last(index, chunk, index.chunk_shape)[_outer(taken, index.chunk_shape)]
        values = _join_bytes(index, picked).astype(out.dtype)
        mask_in_place(values, fills)
        out[_outer(target, out.shape)] = values


def pick_points(index: ChunkIndex, whole: Buffer, owners: Array, positions: Array) -> Array:
    """The values at these flat `positions` of the chunks numbered `owners` within `whole`."""
    count, width = math.prod(index.chunk_shape), index.dtype.itemsize
    flat = np.frombuffer(whole, np.uint8)
    if index.shuffled:
        first, picked = (
            owners * (width * count) + positions,
            np.empty((len(owners), width), np.uint8),
        )
        for plane in range(width):
            picked[:, plane] = flat[plane * count :].take(first)
        return _join_bytes(index, picked)
    return _join_bytes(index, flat.reshape(-1, count, width)[owners, positions])


def _bytes_last(index: ChunkIndex, chunk: Buffer, shape: tuple[int, ...]) -> Array:
    """A view of the chunk with the bytes of each value along one more axis."""
    flat = np.frombuffer(chunk, np.uint8)
    if index.shuffled:
        return flat.reshape(index.dtype.itemsize, *shape).transpose(*range(1, len(shape) + 1), 0)
    return flat.reshape(*shape, index.dtype.itemsize)


def _join_bytes(index: ChunkIndex, bytes_last: Array) -> Array:
    return np.ascontiguousarray(bytes_last).view(index.dtype)[..., 0]


def _unshuffle_all(index: ChunkIndex, whole: Buffer, count: int) -> Array:
    """Unshuffle many chunks in a few large steps, during which other threads can run."""
    width = index.dtype.itemsize
    planes = np.frombuffer(whole, np.uint8).reshape(count, width, -1)
    is_little = index.dtype == index.dtype.newbyteorder("<")
    parts = [planes[:, plane] for plane in range(width)][:: -1 if is_little else 1]
    # Joining bytes in pairs, and then pairs of those, is vectorised; a strided copy is not.
    while len(parts) > 1:
        parts = [_joined(high, low) for high, low in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0].view(index.dtype.newbyteorder("=")).reshape(count, *index.chunk_shape)


def _joined(high: Array, low: Array) -> Array:
    words = high.astype(f"u{2 * high.itemsize}")
    words <<= 8 * high.itemsize
    words |= low
    return words


def _is_sparse(index: ChunkIndex, windows: Sequence[Window]) -> bool:
    """Whether so little of the chunks is wanted that picking bytes beats unshuffling them all."""
    taken = windows[0][0]
    count = math.prod(len(_positions(*pair)) for pair in zip(taken, index.chunk_shape, strict=True))
    return 8 * count < math.prod(index.chunk_shape)


def _outer(indexers: Indexers, shape: tuple[int, ...]) -> Indexers:
    """`indexers` in a form that numpy applies to each axis separately."""
    if sum(not isinstance(indexer, slice) for indexer in indexers) < 2:
        return indexers
    return np.ix_(*(_positions(*pair) for pair in zip(indexers, shape, strict=True)))


def _positions(indexer: slice | Array, length: int) -> range | Array:
    return range(length)[indexer] if isinstance(indexer, slice) else indexer
