"""Where the chunks of an array lie in a file, and how they are encoded."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

# An array that is not chunked is read as if it were in chunks no larger than this.
_SLAB_BYTES = 2**18


@dataclass(frozen=True)
class ChunkIndex:
    """All that the decoder needs to know of one array. Every format makes these."""

    chunk_shape: tuple[int, ...]
    #: As stored, in the file's byte order.
    dtype: np.dtype[Any]
    deflated: bool
    #: A shuffled chunk holds the first byte of every value, then every second byte, and so on.
    shuffled: bool
    #: One entry for each cell of the grid of chunks. A size of zero marks an unwritten chunk.
    offsets: NDArray[np.int64]
    sizes: NDArray[np.int64]
    #: The value of every element of an unwritten chunk.
    fill: Any = 0

    @property
    def chunk_bytes(self) -> int:
        """The size of one chunk once it is inflated."""
        return math.prod(self.chunk_shape) * self.dtype.itemsize


def chunk_grid(shape: tuple[int, ...], chunk_shape: tuple[int, ...]) -> tuple[int, ...]:
    """Count the chunks along each axis. The last may reach past the end of the array."""
    return tuple(
        (length + step - 1) // step for length, step in zip(shape, chunk_shape, strict=True)
    )


def contiguous_index(
    shape: tuple[int, ...], dtype: np.dtype[Any], offset: int, step_stride: int | None = None
) -> ChunkIndex:
    """Index an uncompressed array that is stored in C order from `offset`.

    Give `step_stride` if other data lie between the steps of the first axis, as in netCDF-3's
    records. It is the number of bytes from the start of one step to the start of the next.
    """
    chunk_shape = _slab_shape(shape, dtype.itemsize, has_gaps=bool(step_stride))
    chunk_bytes = math.prod(chunk_shape) * dtype.itemsize
    grid = chunk_grid(shape, chunk_shape)
    numbers = np.arange(math.prod(grid), dtype=np.int64)
    if step_stride:
        step, within_step = np.divmod(numbers, math.prod(grid[1:]))
        starts = step * step_stride + within_step * chunk_bytes
    else:
        starts = numbers * chunk_bytes
    return ChunkIndex(
        chunk_shape,
        dtype,
        deflated=False,
        shuffled=False,
        offsets=(offset + starts).reshape(grid),
        sizes=np.broadcast_to(np.int64(chunk_bytes), grid),
    )


def _slab_shape(shape: tuple[int, ...], value_bytes: int, *, has_gaps: bool) -> tuple[int, ...]:
    """Choose the largest block of adjacent values that tiles the array and fits `_SLAB_BYTES`."""
    slab = [1] * len(shape)
    slab_bytes = value_bytes
    for axis in reversed(range(len(shape))):
        if axis == 0 and has_gaps:
            break
        room = max(_SLAB_BYTES // slab_bytes, 1)
        slab[axis] = _largest_divisor(shape[axis], at_most=room)
        slab_bytes *= slab[axis]
        if slab[axis] < shape[axis]:
            # Two rows of part of an axis are not adjacent, so the block can grow no further.
            break
    return tuple(slab)


def _largest_divisor(length: int, at_most: int) -> int:
    candidates = range(min(at_most, length), 0, -1)
    return next(candidate for candidate in candidates if length % candidate == 0)
