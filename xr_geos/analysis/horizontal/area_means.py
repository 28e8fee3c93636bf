"""Means over the whole grid or over regions, weighted by area."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_geos.analysis import fields
from xr_geos.analysis.fields import in_time_batches, largest_step
from xr_geos.analysis.horizontal import cube
from xr_geos.analysis.horizontal.cells import cell_bounds, extent, on_grid_of
from xr_geos.common.arrays import Array
from xr_geos.common.constants import CUBE_DIMS
from xr_geos.common.extras import require
from xr_geos.common.selection import HORIZONTAL_DIMS, require_grid
from xr_geos.common.words import listing
from xr_geos.errors import BadRequestError, warn

# Rounding leaves this much of a region's area unaccounted for.
_SLACK = 1e-6


def area_mean(
    ds: xr.Dataset, variables: str | Iterable[str] | None, weights: xr.DataArray | None
) -> xr.Dataset:
    """See `GeosAccessor.area_mean`."""
    if cube.is_cube(ds):
        dims = list(CUBE_DIMS)
        extents = dict.fromkeys(dims, xr.Variable((), 1.0)) | {"nf": cube.cell_areas(ds)}
    else:
        dims = [dim for dim in HORIZONTAL_DIMS if dim in ds.dims] or list(HORIZONTAL_DIMS)
        require_grid(ds, "An area mean", dims)
        # A lone row needs no weight, and so no knowledge of its width.
        extents = {d: extent(ds, d) if ds.sizes[d] > 1 else xr.Variable(d, [1.0]) for d in dims}
    names = fields.chosen_names(ds, variables, dims)
    source = _with_weights(ds, names, weights, dims)

    def calculate(part: xr.Dataset) -> xr.Dataset:
        extra = part.variables.get("_weights")
        means = {name: _mean(part.variables[name], extents, extra) for name in names}
        return xr.Dataset(means, fields.coords_after(part, dims), ds.attrs)

    return in_time_batches(source, calculate, largest_step(ds, names))


def _mean(
    variable: xr.Variable, extents: dict[str, xr.Variable], extra: xr.Variable | None
) -> xr.Variable:
    dims = [dim for dim in extents if dim in variable.dims]
    if not dims:
        return variable
    weights = xr.Variable((), 1.0) if extra is None else extra
    for dim in dims:
        weights = weights * extents[dim]
    over = [dim for dim in extents if dim in weights.dims]
    numbers = fields.as_vectors(variable) if fields.is_direction(variable) else variable
    values, present = xr.DataArray(numbers).fillna(0), xr.DataArray(variable.notnull())
    total, covered = (xr.dot(part, xr.DataArray(weights), dim=over) for part in (values, present))
    return _described((total / covered.where(covered != 0)).variable, variable)


class RegionMeans:
    """The cells of a grid that each region covers, and the area that it covers of each."""

    def __init__(self, ds: xr.Dataset, regions: Any, allow_partial: bool) -> None:
        require("shapely", extra="regions", purpose="A mean over regions")
        from xr_geos.analysis.horizontal.regions import covered_cells, read_regions

        require_grid(ds, "A mean over regions")
        shapes = read_regions(regions)
        bounds = cell_bounds(ds, "lat"), cell_bounds(ds, "lon")
        covers = {name: covered_cells(shape, *bounds) for name, shape in shapes.items()}
        outside = [name for name, cover in covers.items() if cover.share < 1 - _SLACK]
        if outside and not allow_partial:
            spans = (
                f"{dim} {b.min():g} to {b.max():g}"
                for dim, b in zip(("lat", "lon"), bounds, strict=True)
            )
            rest = [str(name) for name in outside[1:]]
            others = f" So is part of {listing(rest, most=5)}." if rest else ""
            raise BadRequestError(
                f"{100 * (1 - covers[outside[0]].share):.3g}% of the region {outside[0]} is "
                f"outside the data, which cover {' and '.join(spans)}.{others} Open a larger "
                "box, or pass allow_partial=True for the mean of the part inside."
            )
        if empty := [str(name) for name, cover in covers.items() if not cover.areas.size]:
            warn(f"No part of {listing(empty, most=5)} is inside the data, so the mean is NaN.")
        self.names = list(shapes)
        flat = np.concatenate([cover.cells for cover in covers.values()])
        # A cell on a border is read once, for all the regions that share it.
        cells, which = np.unique(flat if flat.size else [0], return_inverse=True)
        rows, columns = np.divmod(cells, ds.sizes["lon"])
        self._cells = {"lat": xr.Variable("_cell", rows), "lon": xr.Variable("_cell", columns)}
        ends = np.cumsum([cover.areas.size for cover in covers.values()])
        members = np.split(which[: flat.size], ends[:-1])
        self._parts = [(m, cover.areas) for m, cover in zip(members, covers.values(), strict=True)]

    def of(
        self,
        ds: xr.Dataset,
        variables: str | Iterable[str] | None,
        weights: xr.DataArray | None = None,
    ) -> xr.Dataset:
        names = fields.chosen_names(ds, variables, HORIZONTAL_DIMS)
        if "region" in ds.dims:
            raise BadRequestError("The dataset has a dimension called region already. Rename it.")
        labels = xr.Variable("region", pd.Index(self.names), {"long_name": "region"})

        def calculate(part: xr.Dataset) -> xr.Dataset:
            extra = part.variables.get("_weights")
            means = {name: self._mean(part.variables[name], extra) for name in names}
            coords = {**fields.coords_after(part, HORIZONTAL_DIMS), "region": labels}
            return xr.Dataset(means, coords, ds.attrs)

        per_step = largest_step(ds, names) // (ds.sizes["lat"] * ds.sizes["lon"]) or 1
        source = _with_weights(ds, names, weights, HORIZONTAL_DIMS)
        return in_time_batches(source, calculate, 4 * per_step * self._cells["lat"].size)

    def _mean(self, variable: xr.Variable, extra: xr.Variable | None) -> xr.Variable:
        if set(HORIZONTAL_DIMS).isdisjoint(variable.dims):
            return variable
        values, factors = (
            fields.gather(each, {d: at for d, at in self._cells.items() if d in each.dims})
            if each is not None and not set(HORIZONTAL_DIMS).isdisjoint(each.dims)
            else (xr.Variable((), 1.0) if each is None else each) * xr.ones_like(self._cells["lat"])
            for each in (variable, extra)
        )
        is_direction = fields.is_direction(variable)
        mean = xr.apply_ufunc(
            self._weighted,
            fields.as_vectors(values) if is_direction else values,
            factors,
            input_core_dims=[["_cell"], ["_cell"]],
            output_core_dims=[["region"]],
            dask="parallelized",
            output_dtypes=["c16" if is_direction else "f8"],
            dask_gufunc_kwargs={"output_sizes": {"region": len(self.names)}, "allow_rechunk": True},
        )
        return _described(mean, variable)

    def _weighted(self, values: Array, factors: Array) -> Array:
        is_present = ~np.isnan(values)
        totals, covered = np.where(is_present, values, 0) * factors, is_present * factors
        means = []
        for members, areas in self._parts:
            area = covered[..., members] @ areas
            means.append(totals[..., members] @ areas / np.where(area == 0, np.nan, area))
        return np.stack(means, axis=-1)


def _with_weights(
    ds: xr.Dataset, names: list[Hashable], weights: xr.DataArray | None, dims: Iterable[Hashable]
) -> xr.Dataset:
    source = ds[names]
    if weights is not None:
        source = source.assign(_weights=on_grid_of(ds, weights, "The weights").fillna(0).variable)
    return source.assign_coords(fields.coords_after(ds, dims))


def _described(mean: xr.Variable, source: xr.Variable) -> xr.Variable:
    if fields.is_direction(source):
        mean = fields.as_bearings(mean, np.dtype("f8"))
    methods = f"{source.attrs.get('cell_methods', '')} area: mean".strip()
    return xr.Variable(
        mean.dims, mean.data, {**fields.without_flags(source.attrs), "cell_methods": methods}
    )
