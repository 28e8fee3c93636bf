"""Which values of which stored arrays lie behind a lazy dataset. Nothing is read."""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_geos.analysis.derived import Computed
from xr_geos.analysis.horizontal import cube
from xr_geos.analysis.horizontal.brackets import Method, bracket_degrees, bracket_times
from xr_geos.common.arrays import Array, Points
from xr_geos.common.constants import CUBE_DIMS
from xr_geos.common.xarray_internals import Readable, readable_of, selected_positions

#: Single cells of a dataset: for some of its dimensions, the position of each cell along that one.
#: The arrays have one length. Every position along the other dimensions is meant.
Cells = Mapping[Hashable, ArrayLike]


@dataclass(frozen=True)
class Footprint:
    """The values of one array that a job reads."""

    #: The positions along each axis.
    axes: Points
    #: The axes whose positions go together, one from each, to give single cells. The positions
    #: along any other axis are combined with all the rest.
    paired: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        crossed = [len(each) for axis, each in enumerate(self.axes) if axis not in self.paired]
        cell_count = len(self.axes[self.paired[0]]) if self.paired else 1
        return math.prod(crossed) * cell_count

    def part(self, axis: int, rows: Array, first: int = 0) -> "Footprint":
        """Keep these `rows` of the positions along `axis`, and count those from `first`."""
        axes = list(self.axes)
        for each in self.paired if axis in self.paired else (axis,):
            axes[each] = axes[each][rows]
        axes[axis] = axes[axis] - first
        return replace(self, axes=tuple(axes))

    def with_axis(self, axis: int) -> "Footprint":
        """Insert an axis of length one."""
        axes = (*self.axes[:axis], np.zeros(1, np.intp), *self.axes[axis:])
        return Footprint(axes, tuple(each + (each >= axis) for each in self.paired))

    def without_first_axis(self) -> "Footprint":
        return Footprint(self.axes[1:], tuple(each - 1 for each in self.paired if each))

    def chunk_numbers(self, chunk_shape: tuple[int, ...], grid: tuple[int, ...]) -> Array:
        """List the chunks that are touched, by their flat positions in the `grid` of chunks."""
        shares = [
            positions // chunk_shape[axis] * math.prod(grid[axis + 1 :])
            for axis, positions in enumerate(self.axes)
        ]
        numbers = np.unique(sum(shares[axis] for axis in self.paired))
        for axis, share in enumerate(shares):
            if axis not in self.paired:
                numbers = np.add.outer(numbers, np.unique(share)).ravel()
        return np.sort(numbers)

    def as_points(self) -> Points:
        """Spell out the position of every value."""
        crossed = [axis for axis in range(len(self.axes)) if axis not in self.paired]
        lengths = [len(self.axes[axis]) for axis in (*crossed, *self.paired[:1])]
        rows = np.indices(lengths).reshape(len(lengths), -1)
        row_of_axis = dict(zip(crossed, rows, strict=False)) | dict.fromkeys(self.paired, rows[-1])
        return tuple(positions[row_of_axis[axis]] for axis, positions in enumerate(self.axes))


@dataclass
class StoredRead:
    """A stored array, and what is read of it."""

    array: Readable
    footprint: Footprint
    #: How many of the dataset's variables are made from it.
    uses: int = 1


def stored_reads(ds: xr.Dataset, cells: Cells | None) -> list[StoredRead]:
    """List the arrays behind the variables, each once. Those in memory are left out."""
    positions = {dim: np.asarray(each, np.intp).ravel() for dim, each in (cells or {}).items()}
    reads: dict[int, StoredRead] = {}
    for name in ds.data_vars:
        variable = ds.variables[name]
        if variable.chunks:
            raise TypeError(f"{name} is a dask array, which hides what it reads.")
        paired = tuple(axis for axis, dim in enumerate(variable.dims) if dim in positions)
        axes = [positions.get(dim, np.arange(size)) for dim, size in variable.sizes.items()]
        for read in _reads_behind(variable, Footprint(tuple(axes), paired)):
            if id(read.array) in reads:
                reads[id(read.array)].uses += 1
            elif read.footprint.size:
                reads[id(read.array)] = read
    return list(reads.values())


def _reads_behind(variable: xr.Variable, footprint: Footprint) -> Iterator[StoredRead]:
    readable = readable_of(variable)
    if readable is None:
        return
    of_whole = _footprint_in_whole(variable, footprint)
    if isinstance(readable, Computed):
        # A derived variable is read from its inputs, which may be derived too.
        for each in readable.inputs:
            yield from _reads_behind(each, of_whole)
    else:
        yield StoredRead(readable, of_whole)


def _footprint_in_whole(variable: xr.Variable, footprint: Footprint) -> Footprint:
    """Restate a footprint in `variable` as one in the array from which that was selected."""
    axes, kept_axes = selected_positions(variable)
    if kept_axes is None:
        return Footprint(tuple(axes))
    for axis, chosen in zip(kept_axes, footprint.axes, strict=True):
        axes[axis] = axes[axis][chosen]
    return Footprint(tuple(axes), tuple(kept_axes[axis] for axis in footprint.paired))


def cells_around(
    ds: xr.Dataset, lon: ArrayLike, lat: ArrayLike, method: Method, time: ArrayLike | None = None
) -> Cells:
    """Return the cells that `ds.geos.sample` reads for these places, each at any `time`."""
    degrees = {"lon": np.asarray(lon, "f8").ravel(), "lat": np.asarray(lat, "f8").ravel()}
    cells: dict[Hashable, Array] = {}
    brackets = {}
    if cube.is_cube(ds):
        nearest, _ = cube.nearest_cells(ds, degrees["lon"], degrees["lat"])
        cells = dict(zip(CUBE_DIMS, nearest, strict=True))
    else:
        brackets = {dim: bracket_degrees(ds, dim, each, method) for dim, each in degrees.items()}
    if time is not None and "time" in ds.dims:
        brackets["time"] = bracket_times(ds, np.asarray(time, "M8[s]").ravel(), method)

    # Each dimension doubles the cells: once with the point before, and once with the one after.
    copies = 1
    for dim, bracket in brackets.items():
        cells = {other: np.tile(positions, 2) for other, positions in cells.items()}
        cells[dim] = np.append(np.tile(bracket.before, copies), np.tile(bracket.after, copies))
        copies *= 2
    distinct = np.unique(np.stack(list(cells.values())), axis=1)
    return dict(zip(cells, distinct, strict=True))
