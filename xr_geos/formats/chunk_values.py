"""Takes values out of inflated chunks with numpy, undoing the shuffle where there is one.

A shuffled chunk is a stack of byte planes: the first byte of every value, then every second byte,
and so on. Throughout, `inflated` holds one or more whole chunks end to end.
"""

import math
from collections.abc import Sequence

import numpy as np

from xr_geos.common.arrays import Array
from xr_geos.formats.chunk_index import ChunkIndex
from xr_geos.formats.chunk_selection import Indexers, Window
from xr_geos.formats.raw import mask_in_place
from xr_geos.sources.files import Buffer

# Where under one value in this many is wanted, picking their bytes beats unshuffling them all.
_SPARSE_RATIO = 8


def split_chunks(index: ChunkIndex, inflated: Buffer) -> list[memoryview]:
    """Return a view of each chunk."""
    view = memoryview(inflated)
    size = index.chunk_bytes
    return [view[start : start + size] for start in range(0, len(view), size)]


def copy_windows(
    index: ChunkIndex, inflated: Buffer, windows: Sequence[Window], out: Array, fills: Array | None
) -> None:
    """Copy each chunk's window into `out`. Values among `fills` become NaN."""
    if index.shuffled and not _is_sparse(index, windows):
        unshuffled = _unshuffle_all(index, inflated, len(windows))
        mask_in_place(unshuffled, fills)
        for values, (taken, target) in zip(unshuffled, windows, strict=True):
            out[_outer(target, out.shape)] = values[_outer(taken, values.shape)]
        return
    for chunk, (taken, target) in zip(split_chunks(index, inflated), windows, strict=True):
        picked = _bytes_last(index, chunk)[_outer(taken, index.chunk_shape)]
        values = _join_bytes(index, picked).astype(out.dtype)
        mask_in_place(values, fills)
        out[_outer(target, out.shape)] = values


def pick_points(index: ChunkIndex, inflated: Buffer, chunks: Array, positions: Array) -> Array:
    """Return one value for each point, unmasked.

    For each point, `chunks` says which chunk of `inflated` it is in, and `positions` gives its flat
    position there.
    """
    chunk_values = math.prod(index.chunk_shape)
    value_bytes = index.dtype.itemsize
    flat = np.frombuffer(inflated, np.uint8)
    if not index.shuffled:
        picked = flat.reshape(-1, chunk_values, value_bytes)[chunks, positions]
        return _join_bytes(index, picked)
    first_bytes = chunks * (value_bytes * chunk_values) + positions
    picked = np.empty((len(chunks), value_bytes), np.uint8)
    for plane in range(value_bytes):
        picked[:, plane] = flat[plane * chunk_values :].take(first_bytes)
    return _join_bytes(index, picked)


def unwritten_chunk(index: ChunkIndex) -> bytes:
    """Make a chunk of the fill value, laid out as a stored one would be once inflated."""
    fill_bytes: Array = np.array([index.fill], index.dtype).view(np.uint8)
    count = math.prod(index.chunk_shape)
    if index.shuffled:
        return np.repeat(fill_bytes, count).tobytes()
    return np.tile(fill_bytes, count).tobytes()


def _bytes_last(index: ChunkIndex, chunk: Buffer) -> Array:
    """View a chunk in its own shape, with the bytes of each value along one more axis."""
    flat = np.frombuffer(chunk, np.uint8)
    shape = index.chunk_shape
    if index.shuffled:
        planes = flat.reshape(index.dtype.itemsize, *shape)
        return planes.transpose(*range(1, planes.ndim), 0)
    return flat.reshape(*shape, index.dtype.itemsize)


def _join_bytes(index: ChunkIndex, bytes_last: Array) -> Array:
    """Turn the bytes along the last axis into values."""
    return np.ascontiguousarray(bytes_last).view(index.dtype)[..., 0]


def _unshuffle_all(index: ChunkIndex, inflated: Buffer, count: int) -> Array:
    """Unshuffle `count` chunks in a few large steps, during which other threads can run."""
    value_bytes = index.dtype.itemsize
    stacked = np.frombuffer(inflated, np.uint8).reshape(count, value_bytes, -1)
    planes = [stacked[:, plane] for plane in range(value_bytes)]
    if index.dtype == index.dtype.newbyteorder("<"):
        planes.reverse()  # The most significant byte must come first.
    # Joining bytes in pairs, and then pairs of those, is vectorised; a strided copy is not.
    while len(planes) > 1:
        pairs = zip(planes[::2], planes[1::2], strict=True)
        planes = [_join_halves(high, low) for high, low in pairs]
    return planes[0].view(index.dtype.newbyteorder("=")).reshape(count, *index.chunk_shape)


def _join_halves(high: Array, low: Array) -> Array:
    """Make unsigned integers of twice the width from their upper and lower halves."""
    words = high.astype(f"u{2 * high.itemsize}")
    words <<= 8 * high.itemsize
    words |= low
    return words


def _is_sparse(index: ChunkIndex, windows: Sequence[Window]) -> bool:
    """Say whether little of each chunk is wanted, judging by the first."""
    taken, _ = windows[0]
    wanted = math.prod(len(positions) for positions in _positions(taken, index.chunk_shape))
    return _SPARSE_RATIO * wanted < math.prod(index.chunk_shape)


def _outer(indexers: Indexers, shape: tuple[int, ...]) -> Indexers:
    """Make numpy apply `indexers` to each axis separately. It would pair up two arrays."""
    array_count = sum(not isinstance(indexer, slice) for indexer in indexers)
    if array_count < 2:
        return indexers
    return np.ix_(*_positions(indexers, shape))


def _positions(indexers: Indexers, shape: tuple[int, ...]) -> list[range | Array]:
    """List the positions that are taken along each axis."""
    return [
        range(length)[indexer] if isinstance(indexer, slice) else indexer
        for indexer, length in zip(indexers, shape, strict=True)
    ]
