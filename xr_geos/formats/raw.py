"""What the reader of every format returns: named arrays and attributes, as stored."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from xr_geos.common.arrays import Array, AxisKey, Key, Points, group_by

#: What netCDF leaves in floats that were never written.
NETCDF_DEFAULT_FILL = 9.969209968386869e36


class Storage(Protocol):
    """Where a variable's values are. It pickles, and serves many threads at once."""

    def read(self, key: Key, out: Array, fills: Array | None = None) -> None:
        """Put the selection into `out`. Values among `fills`, for floats only, become NaN."""

    def read_points(self, points: Points, out: Array) -> None:
        """Put the value at each point into the flat array `out`."""


class DeferredStorage(ABC):
    """Finds out how its values are laid out only when they are first wanted."""

    #: False in a long series, which has too many granules to remember where their chunks are.
    keeps_reader = True
    _reader: Storage | None = None

    @abstractmethod
    def find_reader(self) -> Storage:
        """Look in the file for where the values are, and return the storage that can read them."""

    def reader(self) -> Storage:
        reader = self._reader or self.find_reader()
        if self.keeps_reader:
            self._reader = reader
        return reader

    def read(self, key: Key, out: Array, fills: Array | None = None) -> None:
        self.reader().read(key, out, fills)

    def read_points(self, points: Points, out: Array) -> None:
        self.reader().read_points(points, out)

    def __getstate__(self) -> dict[str, Any]:
        # Keeps dask graphs small, and their tokens the same before and after a read.
        return {key: value for key, value in vars(self).items() if key != "_reader"}


def reader_of(storage: Storage) -> Storage:
    """Return the storage that does the reading, finding out the layout if need be."""
    return storage.reader() if isinstance(storage, DeferredStorage) else storage


@dataclass
class RawVariable:
    """A variable as its file describes it. Its values are not read until they are asked for."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    #: In native byte order.
    dtype: np.dtype[Any]
    attrs: dict[str, Any]
    storage: Storage
    #: Compression settings, under xarray's names, to reuse on writing.
    encoding: dict[str, Any] = field(default_factory=dict)

    def values(self) -> Array:
        """Read all the values, neither masked nor unpacked."""
        out = np.empty(self.shape, self.dtype)
        if out.size:
            self.storage.read(tuple(range(length) for length in self.shape), out)
        return out


@dataclass
class RawFile:
    """The header of one file."""

    #: The path or URL, free of credentials, for messages and for reading identity from.
    name: str
    attrs: dict[str, Any]
    variables: dict[str, RawVariable]
    #: Every variable in the file, also those that a `Focus` left out.
    names: tuple[str, ...]

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension."""
        return {
            dim: length
            for variable in self.variables.values()
            for dim, length in zip(variable.dims, variable.shape, strict=True)
        }


@dataclass(frozen=True)
class Focus:
    """What a caller needs of a header. A format may skip the rest to save time, or read it all."""

    #: In lower case. Their coordinates and bounds come with them.
    variables: frozenset[str]
    #: The attributes that are wanted, or None for all.
    variable_attrs: frozenset[str] | None = None
    global_attrs: frozenset[str] | None = None
    #: Whether the file is one granule of a series, opened to be read once. Its storage then keeps
    #: no table of chunks.
    will_read: bool = False


def mask_in_place(values: Array, fills: Array | None) -> None:
    """Set the floats that are among `fills` to NaN."""
    if fills is None or not fills.size or not values.size:
        return
    # Fills are mostly far above the data, so one pass usually shows that there are none.
    largest = np.fmax.reduce(values, axis=None)
    for fill in fills[fills <= largest]:
        np.copyto(values, np.nan, where=values == fill)


def attribute_value(stored: bytes | str | Array) -> Any:
    """Convert text to `str`, one number to a numpy scalar, and several to an array or a list."""
    if isinstance(stored, str):
        # h5py passes bytes that are not UTF-8 as surrogates, which cannot be written again.
        stored = stored.encode("utf-8", "surrogateescape")
    if isinstance(stored, bytes):
        return stored.decode("utf-8", "replace").replace("\0", "")
    values = stored if stored.ndim == 1 else stored.reshape(-1)
    is_text = values.dtype.kind in "SO"
    if len(values) == 1:
        return attribute_value(values[0]) if is_text else values[0]
    if is_text:
        return [attribute_value(text) for text in values.tolist()]
    return values.astype(values.dtype.newbyteorder("="))


class SlabStorage(ABC):
    """Storage behind a library or a server that reads only slabs: an ascending slice per axis."""

    @abstractmethod
    def read_slab(self, slices: tuple[slice, ...]) -> Array:
        """Read the values in `slices`. Each is non-empty, in range, and has a positive step."""

    def read(self, key: Key, out: Array, fills: Array | None = None) -> None:
        """Read the smallest slab that holds the selection, and take the selection from it."""
        has_scattered_times = len(key) > 2 and not isinstance(key[0], range) and len(key[0]) > 1
        if has_scattered_times:
            # One at a time, since what lies between them could be a whole archive.
            for row, position in enumerate(key[0]):
                self.read((range(position, position + 1), *key[1:]), out[row : row + 1], fills)
            return
        covers = [_covering_slice(positions) for positions in key]
        values = self.read_slab(tuple(cover for cover, _ in covers))
        # An axis at a time, since numpy would pair up two arrays of positions.
        for axis, (_, within_cover) in enumerate(covers):
            earlier_axes = (slice(None),) * axis
            values = values[(*earlier_axes, within_cover)]
        out[...] = values
        mask_in_place(out, fills)

    def read_points(self, points: Points, out: Array) -> None:
        """Read one slab for each map, at one time and level, that has any of the points."""
        map_numbers = np.zeros(len(out), np.intp)
        for positions in points[:-2]:
            map_numbers = map_numbers * (positions.max() + 1) + positions
        for _, on_map in group_by(map_numbers):
            covers = [_covering_slice(positions[on_map]) for positions in points]
            slab = self.read_slab(tuple(cover for cover, _ in covers))
            out[on_map] = slab[tuple(within_cover for _, within_cover in covers)]


class MemoryStorage(SlabStorage):
    """Values that are already at hand."""

    def __init__(self, values: Array) -> None:
        self.values = values

    def read_slab(self, slices: tuple[slice, ...]) -> Array:
        return np.asarray(self.values[slices])


def _covering_slice(positions: AxisKey) -> tuple[slice, slice | Array]:
    """Return an ascending slice that holds `positions`, and where they are within it."""
    if isinstance(positions, range):
        direction = 1 if positions.step > 0 else -1
        ascending = positions[::direction]
        cover = slice(ascending[0], ascending[-1] + 1, ascending.step)
        return cover, slice(None, None, direction)
    lowest = int(positions.min())
    highest = int(positions.max())
    return slice(lowest, highest + 1, 1), positions - lowest
