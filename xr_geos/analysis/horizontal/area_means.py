"""Means over the whole grid or over regions, weighted by area."""

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_geos.analysis import coordinates, directions, fields
from xr_geos.analysis.batches import in_time_batches, largest_step
from xr_geos.analysis.horizontal import cube
from xr_geos.analysis.horizontal.cells import area_factor, cell_bounds, on_grid_of
from xr_geos.common.arrays import Array
from xr_geos.common.constants import CUBE_DIMS
from xr_geos.common.extras import require
from xr_geos.common.selection import HORIZONTAL_DIMS, require_grid
from xr_geos.common.words import listing
from xr_geos.errors import Advice, BadRequestError, Option, warn

if TYPE_CHECKING:
    from xr_geos.analysis.horizontal.regions import Coverage
    from xr_geos.places.regions import Regions

#: Rounding leaves this much of a region's area unaccounted for.
_SLACK = 1e-6
#: The user's weights travel in the dataset under this name, to be cut into the same batches.
_WEIGHTS = "_weights"
#: A mean over regions holds about this many arrays of the size of what it has read.
_WORKING_COPIES = 4


def area_mean(
    ds: xr.Dataset, variables: str | Iterable[str] | None, weights: xr.DataArray | None
) -> xr.Dataset:
    """Average over the whole grid. See `GeosAccessor.area_mean`."""
    factors = _area_factors(ds)
    dims = list(factors)
    names = fields.chosen_names(ds, variables, dims)
    source = _with_weights(ds, names, weights, dims)

    def average(batch: xr.Dataset) -> xr.Dataset:
        user_weights = batch.variables.get(_WEIGHTS)
        means = {name: _grid_mean(batch.variables[name], factors, user_weights) for name in names}
        return xr.Dataset(means, coordinates.coords_after(batch, dims), ds.attrs)

    return in_time_batches(source, average, largest_step(ds, names))


def _area_factors(ds: xr.Dataset) -> dict[str, xr.Variable]:
    """Return a factor for each dimension to average over. Their product weighs cells by area."""
    if cube.is_cube(ds):
        # A cube's areas do not split by dimension, so one factor holds them whole.
        factors = dict.fromkeys(CUBE_DIMS, xr.Variable((), 1.0))
        factors["nf"] = cube.cell_areas(ds)
        return factors
    dims = [dim for dim in HORIZONTAL_DIMS if dim in ds.dims] or list(HORIZONTAL_DIMS)
    require_grid(ds, "An area mean", dims)
    factors = {}
    for dim in dims:
        if ds.sizes[dim] > 1:
            factors[dim] = area_factor(ds, dim)
        else:
            # A lone row needs no weight, and so no knowledge of its width.
            factors[dim] = xr.Variable(dim, [1.0])
    return factors


def _grid_mean(
    variable: xr.Variable, factors: dict[str, xr.Variable], user_weights: xr.Variable | None
) -> xr.Variable:
    """Average one variable over the cells where it has a value."""
    own_dims = [dim for dim in factors if dim in variable.dims]
    if not own_dims:
        return variable
    weights = xr.Variable((), 1.0) if user_weights is None else user_weights
    for dim in own_dims:
        weights = weights * factors[dim]
    summed_dims = [dim for dim in factors if dim in weights.dims]

    numbers = directions.as_vectors(variable) if directions.is_direction(variable) else variable
    values = xr.DataArray(numbers).fillna(0)
    is_present = xr.DataArray(variable.notnull())
    total = xr.dot(values, xr.DataArray(weights), dim=summed_dims)
    total_weight = xr.dot(is_present, xr.DataArray(weights), dim=summed_dims)
    mean = total / total_weight.where(total_weight != 0)
    return _described_as_mean(mean.variable, variable)


def checked_regions(
    regions: Any, name_column: str | None = None, encoding: str | None = None
) -> "Regions":
    """Read the user's regions, or explain how to install shapely."""
    require("shapely", extra="regions", purpose="A mean over regions")
    from xr_geos.places.regions import read_regions

    return read_regions(regions, name_column, encoding)


class RegionMeans:
    """Averages over regions. The cells that they cover are found once, for any number of steps."""

    def __init__(self, ds: xr.Dataset, regions: Any, allow_partial: bool) -> None:
        shapes = checked_regions(regions).shapes
        from xr_geos.analysis.horizontal.regions import covered_cells

        require_grid(ds, "A mean over regions")
        lat_bounds = cell_bounds(ds, "lat")
        lon_bounds = cell_bounds(ds, "lon")
        coverages = {
            name: covered_cells(shape, lat_bounds, lon_bounds) for name, shape in shapes.items()
        }
        if not allow_partial:
            _refuse_partial_regions(coverages, lat_bounds, lon_bounds)
        outside = [str(name) for name, coverage in coverages.items() if not coverage.areas.size]
        if outside:
            warn(f"No part of {listing(outside, most=5)} is inside the data, so the mean is NaN.")

        self.names = list(shapes)
        # A cell on a border is read once, for all the regions that share it.
        cells = np.unique(np.concatenate([coverage.cells for coverage in coverages.values()]))
        if not cells.size:
            # Read one cell all the same, so that the result gets its other dimensions.
            cells = np.array([0])
        rows, columns = np.divmod(cells, ds.sizes["lon"])
        self.cells: dict[Hashable, xr.Variable] = {
            "lat": xr.Variable("_cell", rows),
            "lon": xr.Variable("_cell", columns),
        }
        #: For each region: where its cells are among those that are read, and its area in each.
        self._positions = [np.searchsorted(cells, each.cells) for each in coverages.values()]
        self._areas = [each.areas for each in coverages.values()]

    def of(
        self,
        ds: xr.Dataset,
        variables: str | Iterable[str] | None,
        weights: xr.DataArray | None = None,
    ) -> xr.Dataset:
        """Average a dataset that is on the same grid, giving a dimension `region`."""
        names = fields.chosen_names(ds, variables, HORIZONTAL_DIMS)
        if "region" in ds.dims:
            raise BadRequestError(
                "The dataset has a dimension called region already.", advice=["Rename it."]
            )
        labels = xr.Variable("region", pd.Index(self.names), {"long_name": "region"})

        def average(batch: xr.Dataset) -> xr.Dataset:
            user_weights = batch.variables.get(_WEIGHTS)
            means = {name: self._mean(batch.variables[name], user_weights) for name in names}
            coords = {**coordinates.coords_after(batch, HORIZONTAL_DIMS), "region": labels}
            return xr.Dataset(means, coords, ds.attrs)

        grid_size = ds.sizes["lat"] * ds.sizes["lon"]
        values_per_cell = max(largest_step(ds, names) // grid_size, 1)
        values_per_step = _WORKING_COPIES * values_per_cell * self.cells["lat"].size
        source = _with_weights(ds, names, weights, HORIZONTAL_DIMS)
        return in_time_batches(source, average, values_per_step)

    def _mean(self, variable: xr.Variable, user_weights: xr.Variable | None) -> xr.Variable:
        if set(HORIZONTAL_DIMS).isdisjoint(variable.dims):
            return variable
        values = self._at_cells(variable)
        weights = self._at_cells(xr.Variable((), 1.0) if user_weights is None else user_weights)
        is_direction = directions.is_direction(variable)
        if is_direction:
            values = directions.as_vectors(values)
        mean = xr.apply_ufunc(
            self._weighted_means,
            values,
            weights,
            input_core_dims=[["_cell"], ["_cell"]],
            output_core_dims=[["region"]],
            dask="parallelized",
            output_dtypes=["c16" if is_direction else "f8"],
            dask_gufunc_kwargs={"output_sizes": {"region": len(self.names)}, "allow_rechunk": True},
        )
        return _described_as_mean(mean, variable)

    def _at_cells(self, variable: xr.Variable) -> xr.Variable:
        """Read a variable at the covered cells, along `_cell`. It may lack lat, lon or both."""
        indexers = {dim: index for dim, index in self.cells.items() if dim in variable.dims}
        if indexers:
            return fields.gather(variable, indexers)
        repeated: xr.Variable = variable * xr.ones_like(self.cells["lat"])
        return repeated

    def _weighted_means(self, values: Array, weights: Array) -> Array:
        """Turn a last axis of cells into one of regions. A missing value takes its area with it."""
        is_present = ~np.isnan(values)
        weighted_values = np.where(is_present, values, 0) * weights
        present_weights = is_present * weights
        means = []
        for positions, areas in zip(self._positions, self._areas, strict=True):
            total = weighted_values[..., positions] @ areas
            total_weight = present_weights[..., positions] @ areas
            means.append(total / np.where(total_weight == 0, np.nan, total_weight))
        return np.stack(means, axis=-1)


def _refuse_partial_regions(
    coverages: Mapping[Hashable, "Coverage"], lat_bounds: Array, lon_bounds: Array
) -> None:
    partial = [name for name, coverage in coverages.items() if coverage.share < 1 - _SLACK]
    if not partial:
        return
    first, *others = partial
    percent_outside = 100 * (1 - coverages[first].share)
    problem = (
        f"{percent_outside:.3g}% of the region {first} is outside the data, which cover "
        f"lat {lat_bounds.min():g} to {lat_bounds.max():g} and "
        f"lon {lon_bounds.min():g} to {lon_bounds.max():g}."
    )
    if others:
        problem += f" So is part of {listing([str(name) for name in others], most=5)}."
    advice = Advice(
        "Open a larger box, or pass ",
        Option("allow_partial", True),
        " for the mean of the part inside.",
    )
    raise BadRequestError(problem, advice=[advice])


def _with_weights(
    ds: xr.Dataset, names: list[Hashable], weights: xr.DataArray | None, dims: Iterable[Hashable]
) -> xr.Dataset:
    """Return the named variables, the weights, and the coordinates that the result will keep."""
    source = ds[names]
    if weights is not None:
        matched = on_grid_of(ds, weights, "The weights").fillna(0)
        source = source.assign({_WEIGHTS: matched.variable})
    return source.assign_coords(coordinates.coords_after(ds, dims))


def _described_as_mean(mean: xr.Variable, source: xr.Variable) -> xr.Variable:
    """Give a mean its attributes. A direction was averaged as a vector, and becomes degrees."""
    if directions.is_direction(source):
        mean = directions.as_bearings(mean, np.dtype("f8"))
    methods = f"{source.attrs.get('cell_methods', '')} area: mean".strip()
    attrs = {**fields.without_flags(source.attrs), "cell_methods": methods}
    return xr.Variable(mean.dims, mean.data, attrs)
