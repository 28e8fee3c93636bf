"""Where the chunks of an array are in its file, and which of them a selection touches."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xr_geos._slices import as_slice, spaced_slice
from xr_geos.formats.raw import AxisKey
from xr_geos.formats.slabs import group_by

# An array stored in one piece is read as if it were in chunks no larger than this.
_SLAB_BYTES = 2**18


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
    shape: tuple[int, ...], dtype: np.dtype[Any], offset: int, record_stride: int | None = None
) -> ChunkIndex:
    """Index an array stored in C order from `offset`, its records `record_stride` bytes apart."""
    chunk, size = list(shape), dtype.itemsize
    for axis in reversed(range(len(shape))):
        room = 1 if axis == 0 and record_stride else max(_SLAB_BYTES // size, 1)
        chunk[axis] = next(n for n in range(min(room, shape[axis]), 0, -1) if shape[axis] % n == 0)
        size *= chunk[axis]
        if chunk[axis] < shape[axis]:
            chunk[:axis] = [1] * axis
            break
    grid = tuple(length // step for length, step in zip(shape, chunk, strict=True))
    starts = np.arange(math.prod(grid), dtype=np.int64)
    if record_stride:
        record, within = np.divmod(starts, math.prod(grid[1:]))
        starts = record * record_stride + within * size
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
