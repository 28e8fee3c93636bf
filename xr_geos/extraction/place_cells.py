"""Fields that are held in memory at just the cells behind some places.

A field can then be calculated at those grid points, and be sampled afterwards like any other.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.analysis import coordinates, fields
from xr_geos.common.arrays import Array, CellKey, Points, Selection
from xr_geos.common.constants import CUBE_DIMS
from xr_geos.common.xarray_internals import lazy_variable
from xr_geos.series.footprints import Cells

_CELL = "_cell"
#: In the order in which fields have them. Time counts if each place has a time of its own.
_CELL_DIMS = ("time", "lat", "lon", *CUBE_DIMS)


class PlaceCells:
    """The cells of a dataset that are read for some places."""

    def __init__(self, ds: xr.Dataset, cells: Cells) -> None:
        self._sizes = {dim: ds.sizes[dim] for dim in _CELL_DIMS if dim in cells}
        positions = [np.asarray(cells[dim], np.intp) for dim in self._sizes]
        #: Flat over those dimensions, and ascending.
        self._numbers = np.unique(np.ravel_multi_index(positions, tuple(self._sizes.values())))
        self.count = len(self._numbers)

    def load(self, ds: xr.Dataset) -> xr.Dataset:
        """Read every variable at the cells, along one dimension that takes the grid's place."""
        positions = np.unravel_index(self._numbers, tuple(self._sizes.values()))
        indexes: dict[Any, xr.Variable] = {
            dim: xr.Variable(_CELL, each) for dim, each in zip(self._sizes, positions, strict=True)
        }
        variables = {}
        for name in ds.data_vars:
            variable = ds.variables[name]
            own_indexes = {dim: indexes[dim] for dim in variable.dims if dim in indexes}
            at_cells = fields.gather(variable, own_indexes).transpose(..., _CELL)
            variables[name] = xr.Variable(at_cells.dims, at_cells.values, variable.attrs)
        return xr.Dataset(variables, coordinates.coords_after(ds, self._sizes), ds.attrs)

    def on_grid(self, loaded: xr.Variable) -> xr.Variable:
        """Put a variable that lies along the cells back on the grid, to be read at those cells."""
        loaded = loaded.transpose(..., _CELL)
        dims = (*loaded.dims[:-1], *self._sizes)
        shape = (*loaded.shape[:-1], *self._sizes.values())
        held = _HeldCells(loaded.values, self._numbers, shape, loaded.dtype)
        return lazy_variable(dims, held, loaded.attrs, {})


@dataclass(frozen=True, eq=False)
class _HeldCells:
    """A field on the whole grid, of which only some cells are held.

    The others are NaN. One of them may be asked for on behalf of a place outside the data.
    """

    #: Its last axis is that of `cells`.
    values: Array
    cells: Array
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def read(self, key: Selection, out: Array) -> None:
        assert isinstance(key, CellKey), "samplers read cells, not boxes"
        leading = [np.asarray(positions) for positions in key.leading]
        columns, is_held = self._find(key.cells)
        out[...] = np.where(is_held, self.values[np.ix_(*leading, columns)], np.nan)

    def read_points(self, points: Points, out: Array) -> None:
        leading_count = self.values.ndim - 1
        cells = np.ravel_multi_index(points[leading_count:], self.shape[leading_count:])
        columns, is_held = self._find(cells)
        out[...] = np.where(is_held, self.values[(*points[:leading_count], columns)], np.nan)

    def _find(self, cells: Any) -> tuple[Array, Array]:
        """Return the column of `values` for each cell, and whether it really is that cell's."""
        columns = np.searchsorted(self.cells, cells).clip(max=len(self.cells) - 1)
        return columns, self.cells[columns] == cells
