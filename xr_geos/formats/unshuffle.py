"""Moves inflated chunks into the result: undoes HDF5's byte shuffle and masks fill values.

A shuffled chunk holds the first byte of every value, then every second byte, and so on.
"""

import math
from collections.abc import Sequence

import numpy as np

from xr_geos.formats.chunk_index import ChunkIndex
from xr_geos.formats.raw import Array, mask_in_place
from xr_geos.formats.sources import Buffer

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
