"""The values that have been fetched of one version of a remote file, as one entry of the cache.

A point's series is two dozen small segments from each of thousands of files, too many to keep a
file for each. So segments are appended to one entry, each batch in a single write:

    MAGIC and the number of segments (4 bytes)
    for each: its offset in the remote file (8), its length (8), a CRC-32 of these and its bytes (4)
    the segments' bytes

Any number of processes can add to an entry. One that proves damaged is removed.
"""

import bisect
import os
import struct
from collections.abc import Iterator, Sequence
from typing import BinaryIO, NamedTuple

import deflate

from xr_geos.sources.cache import Cache, mark_used
from xr_geos.sources.files import Buffer, ByteRange, read_exactly, read_together

#: An offset in the remote file, and the bytes from there.
Segment = tuple[int, Buffer]

_MAGIC = b"xgc1"
_BATCH_START = struct.Struct("<4sI")
_LABEL = struct.Struct("<QQI")


class _DamagedEntry(Exception):
    pass


class _StoredSegment(NamedTuple):
    offset_in_file: int
    offset_in_entry: int
    length: int
    checksum: int


class ChunkFile:
    """The entry of the cache that holds the segments of one version of one file."""

    def __init__(self, cache: Cache, key: str) -> None:
        self._cache = cache
        self._path = cache.path("chunks", key)

    def load(self, ranges: Sequence[ByteRange]) -> list[Segment]:
        """Return the stored segments that hold any of the bytes of `ranges`."""
        try:
            with open(self._path, "rb", buffering=0) as entry:
                wanted = _overlapping(_stored_segments(entry), ranges)
                segments = _read_and_check(entry, wanted)
        except (_DamagedEntry, struct.error):
            self.discard()
            return []
        except OSError:
            return []
        mark_used(self._path)
        return segments

    def add(self, segments: Sequence[Segment]) -> None:
        """Append `segments` as one batch."""
        start = _BATCH_START.pack(_MAGIC, len(segments))
        labels = [
            _LABEL.pack(offset, len(data), _checksum(offset, data)) for offset, data in segments
        ]
        contents = [data for _, data in segments]
        self._cache.append(self._path, b"".join([start, *labels, *contents]))

    def discard(self) -> None:
        self._cache.discard(self._path)


def _stored_segments(entry: BinaryIO) -> Iterator[_StoredSegment]:
    """List an entry's segments from their labels.

    It stops at a batch that runs past the end: that is being written, or its writer was killed.
    """
    entry_size = os.fstat(entry.fileno()).st_size
    position = 0
    while True:
        batch_start = read_exactly(entry, position, _BATCH_START.size)
        if len(batch_start) < _BATCH_START.size:
            return
        magic, count = _BATCH_START.unpack(batch_start)
        if magic != _MAGIC:
            raise _DamagedEntry
        position += _BATCH_START.size

        labels_length = count * _LABEL.size
        if position + labels_length > entry_size:
            return
        labels = read_exactly(entry, position, labels_length)
        position += labels_length

        for offset, length, checksum in _LABEL.iter_unpack(labels):
            if position + length > entry_size:
                return
            yield _StoredSegment(offset, position, length, checksum)
            position += length


def _overlapping(
    segments: Iterator[_StoredSegment], ranges: Sequence[ByteRange]
) -> list[_StoredSegment]:
    """Return the segments that share a byte with any of `ranges`."""
    starts = sorted(offset for offset, _ in ranges)
    stops = sorted(offset + length for offset, length in ranges)
    found = []
    for segment in segments:
        # A range overlaps if it starts before the segment's end, and is not over by its start.
        started = bisect.bisect_left(starts, segment.offset_in_file + segment.length)
        already_over = bisect.bisect_right(stops, segment.offset_in_file)
        if started > already_over:
            found.append(segment)
    return found


def _read_and_check(entry: BinaryIO, wanted: list[_StoredSegment]) -> list[Segment]:
    contents = read_together(entry, [(each.offset_in_entry, each.length) for each in wanted])
    segments: list[Segment] = []
    for stored, data in zip(wanted, contents, strict=True):
        if _checksum(stored.offset_in_file, data) != stored.checksum:
            raise _DamagedEntry
        segments.append((stored.offset_in_file, data))
    return segments


def _checksum(offset: int, data: Buffer) -> int:
    of_label = deflate.crc32(struct.pack("<QQ", offset, len(data)))
    return int(deflate.crc32(data, of_label))


def uncovered(ranges: Sequence[ByteRange], segments: Sequence[Segment]) -> list[ByteRange]:
    """Return the stretches of `ranges` that no segment holds."""
    held = sorted((offset, offset + len(data)) for offset, data in segments)
    gaps = []
    for offset, length in ranges:
        stop = offset + length
        covered_to = offset
        for held_start, held_stop in held:
            if held_start >= stop:
                break
            if covered_to < held_start:
                gaps.append((covered_to, held_start - covered_to))
            covered_to = max(covered_to, held_stop)
        if covered_to < stop:
            gaps.append((covered_to, stop - covered_to))
    return gaps


def cut_from(segments: Sequence[Segment], ranges: Sequence[ByteRange]) -> list[Buffer]:
    """Return the bytes of each range. The segments hold all of them, and may overlap."""
    # Most ranges were fetched just as they are asked for, and need no copying.
    by_range = {(offset, len(data)): data for offset, data in segments}
    return [by_range.get(span) or _assemble(segments, span) for span in ranges]


def _assemble(segments: Sequence[Segment], span: ByteRange) -> bytearray:
    span_start, length = span
    whole = bytearray(length)
    for offset, data in segments:
        start = max(offset, span_start)
        stop = min(offset + len(data), span_start + length)
        if start < stop:
            shared = memoryview(data)[start - offset : stop - offset]
            whole[start - span_start : stop - span_start] = shared
    return whole
