"""Reads a selection from chunks whose places are known, without the HDF5 library."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import deflate
import numpy as np

from xr_geos.formats import faults
from xr_geos.formats.chunk_index import ChunkIndex, overlaps
from xr_geos.formats.raw import Array, Key, Points
from xr_geos.formats.slabs import group_by
from xr_geos.formats.sources import Buffer, ByteRange, Source
from xr_geos.formats.threads import run_each
from xr_geos.formats.unshuffle import Window, pick_points, place_chunks

# Decoded bytes per task. Locally they should stay in the processor's cache; remotely a request
# should be large enough to be worth its round trip.
_LOCAL_TASK_BYTES = 2**20
_REMOTE_TASK_BYTES = 2**22
# Reading this much that is not needed is cheaper than another call or request.
_LOCAL_GAP_BYTES, _REMOTE_GAP_BYTES = 2**13, 2**16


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
                    raise faults.damaged(self.source.name, f"{cause} cannot be decoded")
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
