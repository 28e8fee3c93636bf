"""Storage for arrays that a library reads for us, a rectangular slab at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from xr_geos.formats.raw import Array, AxisKey, Key, Points, mask_in_place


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


def group_by(labels: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct label, ascending, with the positions at which it stands."""
    order = np.argsort(labels, kind="stable")
    ordered = labels[order]
    edges = [0, *(np.flatnonzero(ordered[1:] != ordered[:-1]) + 1).tolist(), len(order)]
    for start, stop in pairwise(edges):
        if stop > start:
            yield int(ordered[start]), order[start:stop]


def _cover(positions: AxisKey) -> tuple[slice, slice | Array]:
    """An ascending slice that holds `positions`, and where they are within it."""
    if isinstance(positions, range):
        direction = 1 if positions.step > 0 else -1
        ascending = positions[::direction]
        return slice(ascending[0], ascending[-1] + 1, ascending.step), slice(None, None, direction)
    low = int(positions.min())
    return slice(low, int(positions.max()) + 1, 1), positions - low
