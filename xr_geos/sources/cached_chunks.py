"""The values that have been fetched of one version of a remote file, as one entry of the cache.

A point's series is two dozen small pieces from each of thousands of files, too many to keep a file
for each. So pieces are appended to one entry, each batch in a single write:

    MAGIC and the number of pieces (4 bytes)
    for each piece: its offset in the file (8), its length (8), a CRC-32 of these and its bytes (4)
    the pieces' bytes

Any number of processes can add to an entry. One that proves damaged is removed.
"""

import bisect
import os
import struct
from collections.abc import Sequence
from typing import BinaryIO

import deflate

from xr_geos.sources.cache import Cache, mark_used
from xr_geos.sources.files import Buffer, ByteRange, read_exactly, read_together

#: An offset in the remote file, and the bytes from there.
Piece = tuple[int, Buffer]

_MAGIC = b"xgc1"
_START, _LABEL = struct.Struct("<4sI"), struct.Struct("<QQI")


class _Damaged(Exception):
    pass


class ChunkFile:
    def __init__(self, cache: Cache, key: str) -> None:
        self._cache, self._path = cache, cache.path("chunks", key)

    def load(self, ranges: Sequence[ByteRange]) -> list[Piece]:
        """The stored pieces that hold any part of `ranges`."""
        try:
            with open(self._path, "rb", buffering=0) as file:
                pieces = _overlapping(file, ranges)
        except (_Damaged, struct.error):
            self.discard()
            return []
        except OSError:
            return []
        mark_used(self._path)
        return pieces

    def add(self, pieces: Sequence[Piece]) -> None:
        labels = (_LABEL.pack(at, len(data), _checksum(at, data)) for at, data in pieces)
        parts = [_START.pack(_MAGIC, len(pieces)), *labels, *(data for _, data in pieces)]
        self._cache.append(self._path, b"".join(parts))

    def discard(self) -> None:
        self._cache.discard(self._path)


def _overlapping(file: BinaryIO, ranges: Sequence[ByteRange]) -> list[Piece]:
    at, end, found = 0, os.fstat(file.fileno()).st_size, list[tuple[int, int, ByteRange]]()
    begins, stops = sorted(at for at, _ in ranges), sorted(at + length for at, length in ranges)
    # A batch that runs past the end is still being written, or its writer was killed.
    while len(start := read_exactly(file, at, _START.size)) == _START.size:
        magic, count = _START.unpack(start)
        if magic != _MAGIC:
            raise _Damaged
        table = at + _START.size, count * _LABEL.size
        if (at := sum(table)) > end:
            break
        for offset, length, checksum in _LABEL.iter_unpack(read_exactly(file, *table)):
            if (at := at + length) > end:
                return _checked(file, found)
            if bisect.bisect_left(begins, offset + length) > bisect.bisect_right(stops, offset):
                found.append((offset, checksum, (at - length, length)))
    return _checked(file, found)


def _checked(file: BinaryIO, found: list[tuple[int, int, ByteRange]]) -> list[Piece]:
    pieces: list[Piece] = []
    stored = read_together(file, [span for _, _, span in found])
    for (offset, checksum, _), data in zip(found, stored, strict=True):
        if _checksum(offset, data) != checksum:
            raise _Damaged
        pieces.append((offset, data))
    return pieces


def _checksum(offset: int, data: Buffer) -> int:
    return int(deflate.crc32(data, deflate.crc32(struct.pack("<QQ", offset, len(data)))))


def uncovered(ranges: Sequence[ByteRange], pieces: Sequence[Piece]) -> list[ByteRange]:
    """The parts of `ranges` that no piece holds."""
    held = sorted((offset, offset + len(data)) for offset, data in pieces)
    gaps = []
    for at, length in ranges:
        stop = at + length
        for begin, end in held[: bisect.bisect_left(held, (stop,))]:
            if at < begin:
                gaps.append((at, begin - at))
            at = max(at, end)
        if at < stop:
            gaps.append((at, stop - at))
    return gaps


def cut_from(pieces: Sequence[Piece], ranges: Sequence[ByteRange]) -> list[Buffer]:
    """The bytes of each range. The pieces hold all of them, and may overlap."""
    exact = {(offset, len(data)): data for offset, data in pieces}

    def joined(start: int, length: int) -> bytearray:
        whole = bytearray(length)
        for offset, data in pieces:
            begin, end = max(offset, start), min(offset + len(data), start + length)
            if begin < end:
                whole[begin - start : end - start] = memoryview(data)[begin - offset : end - offset]
        return whole

    return [exact.get(span) or joined(*span) for span in ranges]
