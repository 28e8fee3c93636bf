"""A field of a time-major source as a lazy array: which blocks a selection needs, and reading them.

To read such a field a piece at a time, cut the pieces anywhere: blocks are kept. But a short piece
needs few blocks, which leaves connections idle. So `plan` the whole selection of every field first,
and hand the result to its `fetcher`. The plan gives the cost: its length, and its sizes.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xr_geos.common.arrays import (
    Array,
    AxisKey,
    CellKey,
    Points,
    Selection,
    Times,
    group_by,
    result_shape,
)
from xr_geos.errors import GeosError
from xr_geos.products.model import Collection
from xr_geos.series import gaps
from xr_geos.series.footprints import Footprint
from xr_geos.time_major.blocks import Fetch, Fetcher
from xr_geos.time_major.source import TimeMajorSource

#: In place of the number of a stretch, for a step that no block holds.
NO_STRETCH = -1


class Layout(ABC):
    """How a source divides one field into blocks: time into stretches, and the rest into tiles."""

    #: The size of a tile along each axis after time.
    tile_shape: tuple[int, ...]

    @abstractmethod
    def locate(self, steps: Array) -> tuple[Array, Array]:
        """Return, for each step of the dataset, the number of its stretch and its row in that."""

    @abstractmethod
    def fetch_of(self, stretch: int, tile: tuple[int, ...]) -> Fetch:
        """Plan the request for a block. `tile` counts tiles along each axis after time."""

    def check_cells(self, cells: Array) -> None:  # noqa: B027  (most sources have no limit)
        """Refuse to read these cells, given by their flat numbers, if they are too many."""


class _Share(NamedTuple):
    """The share of a read that falls to one block."""

    fetch: Fetch
    #: Indexes the block's values, and the places in the result to which they go.
    in_block: tuple[Array, ...]
    in_result: tuple[Array, ...]


class NamedFields:
    """The fields that a user has named, to be fetched together once they are read alike.

    xarray loads one variable after another, so each would wait for its own few requests. When a
    second field is read at the same steps and cells as the one before, the rest are sure to follow.
    """

    def __init__(self) -> None:
        self.fields: list[TimeMajorField] = []
        self._selection: tuple[object, ...] = ()
        #: The fields that have been read at that selection, or fetched ahead for it.
        self._done: set[TimeMajorField] = set()

    def __reduce__(self) -> tuple[Any, ...]:
        # In another process a task reads one field, and must not carry the others.
        return NamedFields, ()

    def expected_after(
        self, field: "TimeMajorField", steps: Array, cells: Array
    ) -> list["TimeMajorField"]:
        """Note a read, and return the other fields that it shows to be wanted."""
        selection = (steps[0], steps[-1], len(steps), cells.tobytes())
        if selection != self._selection:
            self._selection = selection
            self._done = {field}
        if field in self._done:
            return []
        done = self._done | {field}
        self._done = done.union(self.fields)
        return [each for each in self.fields if each not in done and each.shape == field.shape]


@dataclass(frozen=True, eq=False)
class TimeMajorField:
    """One field along time, which is its first axis."""

    source: TimeMajorSource
    collection: Collection
    name: str
    stamps: Times
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    layout: Layout
    fetcher: Fetcher
    fills_gaps: bool
    named_fields: NamedFields | None = None

    def fingerprint(self, first: np.datetime64, last: np.datetime64) -> str:
        """Name what holds these times, in a text that changes if their values may have."""
        return f"{self.source.fingerprint(first, last)} {self.collection.esdt} {self.name}"

    def plan(self, key: Selection) -> list[Fetch]:
        """List the requests that a selection needs, cached or not, and make none.

        A selection that would be refused is refused here too.
        """
        if isinstance(key, CellKey) and not key.leading:
            return self.plan_points(key.as_points(self.shape))
        return [share.fetch for share in self._shares_of_table(*self._steps_and_cells(key))]

    def plan_points(self, points: Points) -> list[Fetch]:
        """Do as `plan` does, for single points."""
        return [share.fetch for share in self._shares_of_points(points)]

    def plan_footprint(self, footprint: Footprint) -> list[Fetch]:
        """Do as `plan` does, for all that a job reads of this field."""
        axes = footprint.axes
        if not footprint.paired:
            return self.plan(axes)
        first = footprint.paired[0]
        is_same_cells_throughout = first > 0 and footprint.paired == tuple(range(first, len(axes)))
        if not is_same_cells_throughout:
            return self.plan_points(footprint.as_points())
        cells = np.ravel_multi_index(axes[first:], self.shape[first:])
        return self.plan(CellKey(axes[:first], np.asarray(cells)))

    def take(self, key: Selection) -> Array:
        """Read a selection. Unlike `read`, this refuses a huge one before room is made for it."""
        out_shape = result_shape(key)
        if not math.prod(out_shape):
            return np.empty(out_shape, self.dtype)
        if isinstance(key, CellKey) and not key.leading:
            out = np.empty(out_shape, self.dtype)
            self.read_points(key.as_points(self.shape), out)
            return out

        steps, cells = self._steps_and_cells(key)
        shares = self._shares_of_table(steps, cells)
        table = np.empty((len(steps), len(cells)), self.dtype)
        self._fill(table, steps, shares, self._fetches_ahead(steps, cells))
        return table.reshape(out_shape)

    def read(self, key: Selection, out: Array) -> None:
        out[...] = self.take(key)

    def read_points(self, points: Points, out: Array) -> None:
        self._fill(out, points[0], self._shares_of_points(points), [])

    def _steps_and_cells(self, key: Selection) -> tuple[Array, Array]:
        """Restate a selection as steps, and flat numbers over all of the other axes."""
        if isinstance(key, CellKey):
            steps, *axes = (*key.leading, key.cells)
            leading_count = len(key.leading)
            sizes = (*self.shape[1:leading_count], math.prod(self.shape[leading_count:]))
        else:
            steps, *axes = key
            sizes = self.shape[1:]
        cells = np.ravel_multi_index(np.ix_(*map(_as_array, axes)), sizes)
        return _as_array(steps), np.ravel(cells)

    def _shares_of_table(self, steps: Array, cells: Array) -> list[_Share]:
        """Divide a result among blocks, where it has a row for each step and a column a cell."""
        stretches, rows = self.layout.locate(steps)
        tiles, in_tile = self._locate_cells(cells)
        columns_by_tile = list(group_by(tiles))
        shares = []
        for stretch, in_stretch in group_by(stretches):
            if stretch == NO_STRETCH:
                continue
            block_rows = rows[in_stretch, None]
            for tile, columns in columns_by_tile:
                in_block = (block_rows, *(axis[columns] for axis in in_tile))
                in_result = (in_stretch[:, None], columns)
                shares.append(_Share(self._fetch_of(stretch, tile), in_block, in_result))
        return shares

    def _shares_of_points(self, points: Points) -> list[_Share]:
        """Divide a flat result of single points among blocks."""
        stretches, rows = self.layout.locate(points[0])
        tiles, in_tile = self._locate_cells(np.ravel_multi_index(points[1:], self.shape[1:]))
        shares = []
        for stretch, in_stretch in group_by(stretches):
            if stretch == NO_STRETCH:
                continue
            for tile, on_tile in group_by(tiles[in_stretch]):
                chosen = in_stretch[on_tile]
                in_block = (rows[chosen], *(axis[chosen] for axis in in_tile))
                shares.append(_Share(self._fetch_of(stretch, tile), in_block, (chosen,)))
        return shares

    @property
    def _tile_counts(self) -> tuple[int, ...]:
        pairs = zip(self.shape[1:], self.layout.tile_shape, strict=True)
        return tuple(math.ceil(length / size) for length, size in pairs)

    def _locate_cells(self, cells: Array) -> tuple[Array, list[Array]]:
        """Return the flat number of each cell's tile, and its position along each axis of that."""
        self.layout.check_cells(cells)
        positions = np.unravel_index(cells, self.shape[1:])
        pairs = list(zip(positions, self.layout.tile_shape, strict=True))
        tiles = np.ravel_multi_index([axis // size for axis, size in pairs], self._tile_counts)
        return np.asarray(tiles), [axis % size for axis, size in pairs]

    def _fetch_of(self, stretch: int, tile: int) -> Fetch:
        along_axes = np.unravel_index(tile, self._tile_counts)
        return self.layout.fetch_of(stretch, tuple(map(int, along_axes)))

    def _fetches_ahead(self, steps: Array, cells: Array) -> list[Fetch]:
        """Plan the same selection of the fields that are about to be read too."""
        if self.named_fields is None:
            return []
        fetches = [
            share.fetch
            for other in self.named_fields.expected_after(self, steps, cells)
            for share in other._shares_of_table(steps, cells)
        ]
        return [fetch for fetch in dict.fromkeys(fetches) if not self.fetcher.has(fetch)]

    def _fill(self, out: Array, steps: Array, shares: list[_Share], ahead: list[Fetch]) -> None:
        """Read the shares into `out`, whose first axis is for `steps`, and deal with any gaps."""
        stretches, _ = self.layout.locate(steps)
        has_gap = stretches == NO_STRETCH
        out[has_gap] = np.nan
        failures_ahead: list[GeosError] = []

        def read_share(share: _Share) -> None:
            block = self.fetcher.block(share.fetch)
            out[share.in_result] = block.values[share.in_block]
            if block.is_gap is not None:
                rows = share.in_result[0].ravel()
                is_gap = block.is_gap[share.in_block].reshape(len(rows), -1)
                has_gap[rows[is_gap.any(axis=1)]] = True

        def fetch_ahead(fetch: Fetch) -> None:
            # A fault of another field is for its own read to raise.
            if not failures_ahead:
                try:
                    self.fetcher.block(fetch)
                except GeosError as error:
                    failures_ahead.append(error)

        tasks: list[Callable[[], None]] = [partial(read_share, share) for share in shares]
        tasks += [partial(fetch_ahead, fetch) for fetch in ahead]
        self.fetcher.side_by_side(lambda task: task(), tasks)
        if has_gap.any():
            self._report_gaps(self.stamps[steps[has_gap]])

    def _report_gaps(self, stamps: Times) -> None:
        if not self.fills_gaps:
            what = f"For {self.name}, {self.source.title}"
            raise gaps.missing_steps_error(self.collection, stamps, what)
        gaps.warn_of_filling(self.collection, stamps)


def _as_array(positions: AxisKey) -> Array:
    if isinstance(positions, range):
        return np.arange(positions.start, positions.stop, positions.step)
    return positions
