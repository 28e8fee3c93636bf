"""The one form that every format yields: named arrays and attributes, as stored."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
#: The positions wanted along one axis, in any order. None is negative or out of range.
AxisKey = range | NDArray[np.intp]
#: An outer selection. No axis is dropped.
Key = tuple[AxisKey, ...]
#: A pointwise selection: one flat array of positions per axis, all of one length.
Points = tuple[NDArray[np.intp], ...]


class Storage(Protocol):
    """Where a variable's values are. It pickles, and serves many threads at once."""

    def read(self, key: Key, out: Array, fills: Array | None = None) -> None:
        """Put the selection into `out`. Values among `fills`, for floats only, become NaN."""

    def read_points(self, points: Points, out: Array) -> None:
        """Put the value at each point into the flat array `out`."""


class DeferredStorage(ABC):
    """Finds out how its values are laid out only when they are first wanted."""

    _found: Storage | None = None

    @abstractmethod
    def find_reader(self) -> Storage: ...

    def reader(self) -> Storage:
        if self._found is None:
            self._found = self.find_reader()
        return self._found

    def read(self, key: Key, out: Array, fills: Array | None = None) -> None:
        self.reader().read(key, out, fills)

    def read_points(self, points: Points, out: Array) -> None:
        self.reader().read_points(points, out)

    def __getstate__(self) -> dict[str, Any]:
        # Keeps dask graphs small, and their tokens the same before and after a read.
        return {key: value for key, value in vars(self).items() if key != "_found"}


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
    #: Whether values are wanted at once, so that the chunks are best indexed with the header.
    will_read: bool = False


def mask_in_place(values: Array, fills: Array | None) -> None:
    """Set the floats that are among `fills` to NaN."""
    if fills is None or not fills.size or not values.size:
        return
    # Fills are mostly far above the data, so one pass usually shows that there are none.
    top = np.fmax.reduce(values, axis=None)
    for fill in fills[fills <= top]:
        np.copyto(values, np.nan, where=values == fill)
