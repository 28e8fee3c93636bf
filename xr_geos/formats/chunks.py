"""The chunk decoder: reads a selection from chunks whose places are known, without a library.

Chunks are inflated on the shared threads, and go straight into the result, unshuffled and masked.
A shuffled chunk holds the first byte of every value, then every second byte, and so on.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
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
# Reading this much that is not needed is cheaper than another call or request.
_LOCAL_GAP_BYTES, _REMOTE_GAP_BYTES = 2**13, 2**16

try:
    from xr_geos.formats._unshuffle import place_float32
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


class ChunkedStorage:
    """Storage that our own decoder reads, once a format has said where the chunks are."""

    def __init__(self, source: Source, variable: str, index: ChunkIndex) -> None:
        self.source = source
        self.variable = variable
        self.index = index

    def read(self, key: Key, out: Array, fills: Array | None = None) -> None:
        index = self.index
        axes = [overlaps(*pair) for pair in zip(key, index.chunk_shape, strict=True)]
        numbers = [0]
        for axis, length in zip(axes, index.offsets.shape, strict=True):
            numbers = [number * length + part.chunk for number in numbers for part in axis]
        windows: list[Window] = list(
            zip(
                itertools.product(*([part.within_chunk for part in axis] for axis in axes)),
                itertools.product(*([part.within_result for part in axis] for axis in axes)),
                strict=True,
            )
        )

        def place(members: list[int], chunks: list[Buffer]) -> None:
            place_chunks(index, chunks, [windows[member] for member in members], out, fills)

        self._decode(index, numbers, place)

    def read_points(self, points: Points, out: Array) -> None:
        index = self.index
        number, within = np.zeros(len(out), np.intp), np.zeros(len(out), np.intp)
        for positions, length, count in zip(
            points, index.chunk_shape, index.offsets.shape, strict=True
        ):
            chunk, rest = np.divmod(positions, length)
            number = number * count + chunk
            within = within * length + rest
        groups = list(group_by(number))

        def place(members: list[int], chunks: list[Buffer]) -> None:
            for member, chunk in zip(members, chunks, strict=True):
                wanted = groups[member][1]
                out[wanted] = pick_points(index, chunk, within[wanted])

        self._decode(index, [number for number, _ in groups], place)

    def _decode(
        self,
        index: ChunkIndex,
        numbers: list[int],
        place: Callable[[list[int], list[Buffer]], None],
    ) -> None:
        """Inflate the chunks with these flat `numbers`, and hand them to `place` in batches."""
        offsets: list[int] = index.offsets.flat[numbers].tolist()
        sizes: list[int] = index.sizes.flat[numbers].tolist()
        expected = index.chunk_bytes

        def decode(members: list[int]) -> None:
            if not sizes[members[0]]:
                place(members, [_unwritten_chunk(index)] * len(members))
                return
            stored = self._fetch([(offsets[member], sizes[member]) for member in members])
            chunks = []
            for member, data in zip(members, stored, strict=True):
                try:
                    chunk = deflate.zlib_decompress(data, expected) if index.deflated else data
                except deflate.DeflateError:
                    chunk = b""
                if len(chunk) != expected:
                    cause = f"the chunk of {self.variable} at byte {offsets[member]:,}"
                    raise damaged(self.source.name, f"{cause} cannot be decoded")
                chunks.append(chunk)
            place(members, chunks)

        remote = self.source.is_remote
        per_task = math.ceil((_REMOTE_TASK_BYTES if remote else _LOCAL_TASK_BYTES) / expected)
        if not remote and len(numbers) < 2 * per_task:
            per_task *= 2  # Less than two tasks' worth does not repay waking a thread.
        run_each(decode, list(_tasks(offsets, sizes, per_task, remote)), network=remote)

    def _fetch(self, ranges: list[ByteRange]) -> list[Buffer]:
        """The bytes of ascending `ranges`, reading neighbours in one piece."""
        gap = _REMOTE_GAP_BYTES if self.source.is_remote else _LOCAL_GAP_BYTES
        runs: list[list[int]] = []
        places = []
        for offset, size in ranges:
            if not runs or offset > runs[-1][1] + gap:
                runs.append([offset, offset])
            runs[-1][1] = max(runs[-1][1], offset + size)
            places.append((len(runs) - 1, offset - runs[-1][0], size))
        pieces = self.source.read_ranges([(start, stop - start) for start, stop in runs])
        views = [memoryview(piece) for piece in pieces]
        return [views[run][start : start + size] for run, start, size in places]


def _tasks(
    offsets: Sequence[int], sizes: Sequence[int], per_task: int, one_request_each: bool
) -> Iterator[list[int]]:
    """Batch the chunks in file order, with the unwritten ones in batches of their own."""
    unwritten = [member for member, size in enumerate(sizes) if not size]
    for start in range(0, len(unwritten), per_task):
        yield unwritten[start : start + per_task]
    task: list[int] = []
    end = 0
    for member in sorted(range(len(offsets)), key=offsets.__getitem__):
        if not sizes[member]:
            continue
        apart = one_request_each and offsets[member] > end + _REMOTE_GAP_BYTES
        if task and (len(task) == per_task or apart):
            yield task
            task = []
        task.append(member)
        end = offsets[member] + sizes[member]
    if task:
        yield task


def _unwritten_chunk(index: ChunkIndex) -> bytes:
    value: Any = np.array([index.fill], index.dtype).view(np.uint8)
    spread = np.repeat if index.shuffled else np.tile
    return bytes(spread(value, math.prod(index.chunk_shape)))


def place_chunks(
    index: ChunkIndex,
    chunks: Sequence[Buffer],
    windows: Sequence[Window],
    out: Array,
    fills: Array | None,
) -> None:
    """Copy each chunk's window into `out`."""
    if HAS_COMPILED_LOOP and index.shuffled and index.dtype == out.dtype == _FLOAT32:
        wanted = _NO_FILLS if fills is None else fills
        if place_float32(list(chunks), list(windows), index.chunk_shape, out, wanted):
            return
    if index.shuffled and not _is_sparse(index, windows):
        whole = _unshuffle_all(index, chunks)
        mask_in_place(whole, fills)
        for values, (taken, target) in zip(whole, windows, strict=True):
            out[_outer(target, out.shape)] = values[_outer(taken, values.shape)]
        return
    for chunk, (taken, target) in zip(chunks, windows, strict=True):
        picked = _bytes_last(index, chunk, index.chunk_shape)[_outer(taken, index.chunk_shape)]
        values = _join_bytes(index, picked).astype(out.dtype)
        mask_in_place(values, fills)
        out[_outer(target, out.shape)] = values


def pick_points(index: ChunkIndex, chunk: Buffer, positions: Array) -> Array:
    """The values at these flat `positions` of one chunk."""
    return _join_bytes(index, _bytes_last(index, chunk, (-1,))[positions])


def _bytes_last(index: ChunkIndex, chunk: Buffer, shape: tuple[int, ...]) -> Array:
    """A view of the chunk with the bytes of each value along one more axis."""
    flat = np.frombuffer(chunk, np.uint8)
    if index.shuffled:
        return flat.reshape(index.dtype.itemsize, *shape).transpose(*range(1, len(shape) + 1), 0)
    return flat.reshape(*shape, index.dtype.itemsize)


def _join_bytes(index: ChunkIndex, bytes_last: Array) -> Array:
    return np.ascontiguousarray(bytes_last).view(index.dtype)[..., 0]


def _unshuffle_all(index: ChunkIndex, chunks: Sequence[Buffer]) -> Array:
    """Unshuffle many chunks in a few large steps, during which other threads can run."""
    width = index.dtype.itemsize
    joined = chunks[0] if len(chunks) == 1 else b"".join(chunks)
    planes = np.frombuffer(joined, np.uint8).reshape(len(chunks), width, -1)
    is_little = index.dtype == index.dtype.newbyteorder("<")
    parts = [planes[:, plane] for plane in range(width)][:: -1 if is_little else 1]
    # Joining bytes in pairs, and then pairs of those, is vectorised; a strided copy is not.
    while len(parts) > 1:
        parts = [_joined(high, low) for high, low in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0].view(index.dtype.newbyteorder("=")).reshape(len(chunks), *index.chunk_shape)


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
