"""The one form that every format yields: named arrays and attributes, as stored."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from xr_geos.common.arrays import Array, AxisKey, Key, Points, group_by


class Storage(Protocol):
    """Where a variable's values are. It pickles, and serves many threads at once."""

    def read(self, key: Key, out: Array, fills: Array | None = None) -> None:
        """Put the selection into `out`. Values among `fills`, for floats only, become NaN."""

    def read_points(self, points: Points, out: Array) -> None:
        """Put the value at each point into the flat array `out`."""


class DeferredStorage(ABC):
    """Finds out how its values are laid out only when they are first wanted."""

    #: A long series has too many granules to remember where the chunks of each are.
    keeps_reader = True
    _found: Storage | None = None

    @abstractmethod
    def find_reader(self) -> Storage: ...

    def reader(self) -> Storage:
        found = self._found or self.find_reader()
        if self.keeps_reader:
            self._found = found
        return found

    def read(self, key: Key, out: Array, fills: Array | None = None) -> None:
        self.reader().read(key, out, fills)

    def read_points(self, points: Points, out: Array) -> None:
        self.reader().read_points(points, out)

    def __getstate__(self) -> dict[str, Any]:
        # Keeps dask graphs small, and their tokens the same before and after a read.
        return {key: value for key, value in vars(self).items() if key != "_found"}


def reader_of(storage: Storage) -> Storage:
    """The storage that does the reading, once the layout is known."""
    return storage.reader() if isinstance(storage, DeferredStorage) else storage


@dataclass
class RawVariable:
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    #: In native byte order.
    dtype: np.dtype[Any]
    attrs: dict[str, Any]
    storage: Storage
    #: Compression settings, under xarray's names, to reuse on writing.
    encoding: dict[str, Any] = field(default_factory=dict)

    def values(self) -> Array:
        out = np.empty(self.shape, self.dtype)
        if out.size:
            self.storage.read(tuple(range(length) for length in self.shape), out)
        return out


@dataclass
class RawFile:
    #: The path or URL, free of credentials, for messages and for reading identity from.
    name: str
    attrs: dict[str, Any]
    variables: dict[str, RawVariable]
    #: Every variable in the file, also those that a `Focus` left out.
    names: tuple[str, ...]

    @property
    def sizes(self) -> dict[str, int]:
        return {
            dim: length
            for variable in self.variables.values()
            for dim, length in zip(variable.dims, variable.shape, strict=True)
        }


@dataclass(frozen=True)
class Focus:
    """The little that a caller needs of a file. A format may skip the rest, or ignore this."""

    #: In lower case. Their coordinates and bounds come with them.
    variables: frozenset[str]
    #: None for all.
    variable_attrs: frozenset[str] | None = None
    global_attrs: frozenset[str] | None = None
    #: Coordinates whose values are wanted, but none of whose attributes.
    bare: frozenset[str] = frozenset()
    #: Whether it is for the values alone, as one granule among many.
    will_read: bool = False


def mask_in_place(values: Array, fills: Array | None) -> None:
    """Set the floats that are among `fills` to NaN."""
    if fills is None or not fills.size or not values.size:
        return
    # Fills are mostly far above the data, so one pass usually shows that there are none.
    top = np.fmax.reduce(values, axis=None)
    for fill in fills[fills <= top]:
        np.copyto(values, np.nan, where=values == fill)


def attribute_value(stored: bytes | str | Array) -> Any:
    """Text as `str`, one number as a numpy scalar, and several as an array or a list."""
    if isinstance(stored, str):
        # h5py passes bytes that are not UTF-8 as surrogates, which cannot be written again.
        stored = stored.encode("utf-8", "surrogateescape")
    if isinstance(stored, bytes):
        return stored.decode("utf-8", "replace").replace("\0", "")
    values = stored if stored.ndim == 1 else stored.reshape(-1)
    if len(values) == 1:
        return attribute_value(values[0]) if values.dtype.kind in "SO" else values[0]
    if values.dtype.kind in "SO":
        return [attribute_value(text) for text in values.tolist()]
    return values.astype(values.dtype.newbyteorder("="))


class SlabStorage(ABC):
    """Turns any selection into ascending slices, which is all that such libraries do well."""

    @abstractmethod
    def read_slab(self, slices: tuple[slice, ...]) -> Array:
        """The values in `slices`. Each is non-empty, in range, and has a positive step."""

    def read(self, key: Key, out: Array, fills: Array | None = None) -> None:
        if len(key) > 2 and not isinstance(key[0], range) and len(key[0]) > 1:
            # Scattered times: what lies between them could be a whole archive.
            for row, position in enumerate(key[0]):
                self.read((range(position, position + 1), *key[1:]), out[row : row + 1], fills)
            return
        covers = [_cover(positions) for positions in key]
        values = self.read_slab(tuple(cover for cover, _ in covers))
        for axis, (_, within) in enumerate(covers):
            values = values[(slice(None),) * axis + (within,)]
        out[...] = values
        mask_in_place(out, fills)

    def read_points(self, points: Points, out: Array) -> None:
        # One slab for each horizontal field that is touched.
        fields = np.zeros(len(out), np.intp)
        for positions in points[:-2]:
            fields = fields * (positions.max() + 1) + positions
        for _, members in group_by(fields):
            chosen = [positions[members] for positions in points]
            slab = self.read_slab(tuple(slice(int(p.min()), int(p.max()) + 1, 1) for p in chosen))
            out[members] = slab[tuple(p - p.min() for p in chosen)]


class MemoryStorage(SlabStorage):
    """Values that are already at hand."""

    def __init__(self, values: Array) -> None:
        self.values = values

    def read_slab(self, slices: tuple[slice, ...]) -> Array:
        return np.asarray(self.values[slices])


def _cover(positions: AxisKey) -> tuple[slice, slice | Array]:
    """An ascending slice that holds `positions`, and where they are within it."""
    if isinstance(positions, range):
        direction = 1 if positions.step > 0 else -1
        ascending = positions[::direction]
        return slice(ascending[0], ascending[-1] + 1, ascending.step), slice(None, None, direction)
    low = int(positions.min())
    return slice(low, int(positions.max()) + 1, 1), positions - low
