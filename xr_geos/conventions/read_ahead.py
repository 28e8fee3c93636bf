"""Inflates a file's fields side by side where each is a single chunk, as in GEOS FP and GEOS-CF.

One chunk can use only one thread, and xarray asks for one field after another. So once two have
been read, the idle threads read those that would come next at the same pace. A wrong guess is
dropped at the next read.
"""

import copy
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xr_geos.common.arrays import Array, CellKey, Points, Selection
from xr_geos.common.threads import run_each, usable_threads
from xr_geos.conventions.values import Field
from xr_geos.errors import GeosError
from xr_geos.formats.chunks import ChunkedStorage
from xr_geos.formats.raw import reader_of

# A smaller chunk is inflated sooner than another thread wakes.
_LEAST_CHUNK_BYTES = 2**19
_MOST_BYTES = 2**26


@dataclass
class ReadAhead:
    """The fields of one file, in their order."""

    _fields: list[Field] = field(default_factory=list)
    _last: int | None = None
    _pace: int = 0
    #: How many guesses in a row have been right.
    _hits: int = 0
    _ready: dict[tuple[int, Selection], Array] = field(default_factory=dict)

    def add(self, member: Field) -> "_Member":
        self._fields.append(member)
        return _Member(self, len(self._fields) - 1, member)

    def take(self, number: int, key: Selection) -> Array | None:
        """The values, if they have been read ahead."""
        ready = self._ready.pop((number, key), None) if _is_plain(key) else None
        if ready is not None:
            self._last, self._hits = number, self._hits + 1
        return ready

    def read(self, number: int, key: Selection, out: Array) -> None:
        wanted, pace = self._fields[number], 0 if self._last is None else number - self._last
        if self._ready or pace != self._pace:
            self._hits = 0
        self._last, self._pace, self._ready = number, pace, {}
        guesses, threads = [], usable_threads() if pace else 1
        if threads > 1 and _is_plain(key) and _is_one_local_chunk(wanted):
            # More for as long as they prove right, so that the threads seldom wait for each other.
            count = min(1 + 2 * self._hits, 3 * threads - 1, _MOST_BYTES // out.nbytes)
            guesses = [
                guess
                for guess in range(number + pace, number + pace * (count + 1), pace)
                if 0 <= guess < len(self._fields) and self._fields[guess].shape == wanted.shape
            ]

        def read(one: int) -> None:
            if one == number:
                wanted.read(key, out)
                return
            with suppress(GeosError):  # It was not asked for, so its faults stop nothing.
                values = np.empty(out.shape, self._fields[one].dtype)
                self._fields[one].read(key, values)
                self._ready[one, key] = values

        run_each(read, [number, *guesses])


@dataclass(frozen=True)
class _Member:
    group: ReadAhead
    number: int
    field: Field

    @property
    def shape(self) -> tuple[int, ...]:
        return self.field.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.field.dtype

    def take(self, key: Selection) -> Array | None:
        return self.group.take(self.number, key)

    def read(self, key: Selection, out: Array) -> None:
        self.group.read(self.number, key, out)

    def read_points(self, points: Points, out: Array) -> None:
        self.field.read_points(points, out)

    def __reduce__(self) -> tuple[Any, ...]:
        # It travels alone, so that a dask task does not carry the whole file's fields.
        return copy.copy, (self.field,)


def _is_plain(key: Selection) -> bool:
    return not isinstance(key, CellKey) and all(type(axis) is range for axis in key)


def _is_one_local_chunk(member: Field) -> bool:
    reader = reader_of(member.raw.storage)
    if not isinstance(reader, ChunkedStorage) or reader.source.is_remote:
        return False
    index = reader.index
    return index.deflated and index.sizes.size == 1 and index.chunk_bytes >= _LEAST_CHUNK_BYTES
