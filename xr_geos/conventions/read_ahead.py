"""Inflates a file's fields side by side where each is a single chunk, as in GEOS FP and GEOS-CF.

One chunk can use only one thread, and xarray asks for one field after another. So once two have
been read, the idle threads read those that would come next: after fields 1 and 3, field 5. A wrong
guess is dropped at the next read.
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
# The most memory that values which nobody has asked for yet may take.
_MOST_BYTES = 2**26


@dataclass
class ReadAhead:
    """Guesses which fields of one file will be read next, and keeps their values until then."""

    #: In the file's order. A field's number is its position here.
    _fields: list[Field] = field(default_factory=list)
    #: The number of the field that was last asked for.
    _last: int | None = None
    #: How far apart the last two fields were.
    _stride: int = 0
    #: How many guesses in a row have been right.
    _hits: int = 0
    #: The values that have been read ahead, by the field's number and the selection.
    _ready: dict[tuple[int, Selection], Array] = field(default_factory=dict)

    def add(self, new_field: Field) -> "_FieldWithReadAhead":
        """Add the file's next field, and return what to read it through."""
        self._fields.append(new_field)
        return _FieldWithReadAhead(self, len(self._fields) - 1, new_field)

    def take(self, number: int, key: Selection) -> Array | None:
        """Hand over the values if they have been read ahead."""
        if not _is_only_ranges(key):
            return None
        values = self._ready.pop((number, key), None)
        if values is not None:
            self._last = number
            self._hits += 1
        return values

    def read(self, number: int, key: Selection, out: Array) -> None:
        """Read a field into `out`, and meanwhile the same selection of those likely to follow."""
        stride = 0 if self._last is None else number - self._last
        guessed_wrong = bool(self._ready) or stride != self._stride
        if guessed_wrong:
            self._hits = 0
        self._last = number
        self._stride = stride
        self._ready = {}

        def read_one(which: int) -> None:
            if which == number:
                self._fields[number].read(key, out)
                return
            with suppress(GeosError):  # It was not asked for, so its faults stop nothing.
                values = np.empty(out.shape, self._fields[which].dtype)
                self._fields[which].read(key, values)
                self._ready[which, key] = values

        run_each(read_one, [number, *self._guess_next(number, stride, key, out.nbytes)])

    def _guess_next(self, number: int, stride: int, key: Selection, nbytes: int) -> list[int]:
        """Return the numbers of the fields that are worth reading beside field `number`."""
        if not stride:
            return []
        wanted = self._fields[number]
        threads = usable_threads()
        if threads == 1 or not _is_only_ranges(key) or not _is_one_local_chunk(wanted):
            return []
        # Guess more while the guesses prove right, so that threads seldom wait for each other.
        count = min(1 + 2 * self._hits, 3 * threads - 1, _MOST_BYTES // nbytes)
        following = [number + stride * ahead for ahead in range(1, count + 1)]
        return [
            guess
            for guess in following
            if 0 <= guess < len(self._fields) and self._fields[guess].shape == wanted.shape
        ]


@dataclass(frozen=True)
class _FieldWithReadAhead:
    """A field whose reads go through its file's `ReadAhead`."""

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


def _is_only_ranges(key: Selection) -> bool:
    """Return whether the selection has no arrays in it, and so can be a key of a dict."""
    return not isinstance(key, CellKey) and all(type(axis) is range for axis in key)


def _is_one_local_chunk(candidate: Field) -> bool:
    """Return whether the field is one large compressed chunk on a local disk."""
    reader = reader_of(candidate.raw.storage)
    if not isinstance(reader, ChunkedStorage) or reader.source.is_remote:
        return False
    index = reader.index
    return index.deflated and index.sizes.size == 1 and index.chunk_bytes >= _LEAST_CHUNK_BYTES
