"""Values at stations or along a track, from the grid points around each and no others."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, get_args

import numpy as np
import xarray as xr

from xr_geos.analysis import coordinates, directions, fields
from xr_geos.analysis.batches import in_batches, in_time_batches, uses_dask
from xr_geos.analysis.horizontal import cube
from xr_geos.analysis.horizontal.brackets import (
    Bracket,
    Method,
    bracket_degrees,
    bracket_of_cells,
    bracket_times,
)
from xr_geos.analysis.horizontal.positions import as_points, with_stations
from xr_geos.analysis.vertical.axes import VerticalAxis, vertical_axes
from xr_geos.analysis.vertical.interpolation import MODEL_PRESSURES, pressure_positions, values_at
from xr_geos.analysis.vertical.levels import pressure_inputs
from xr_geos.analysis.vertical.surface_layer import is_marked_surface_layer, without_surface_layer
from xr_geos.common.constants import CUBE_DIMS
from xr_geos.common.selection import HORIZONTAL_DIMS, VERTICAL_DIMS, require_grid
from xr_geos.errors import Advice, BadRequestError, Option

#: In values held at once: up to eight corners, each with indexes several times its own size.
_COST_OF_POINT = 32


@dataclass(frozen=True)
class _Stencil:
    """Along one dimension: the grid points to read for each position, and how to blend them."""

    #: Its first dimension holds the one or two grid points that a position needs.
    index: xr.Variable
    #: How far each position is from the first of those toward the second; NaN outside the data.
    fraction: xr.Variable


def sample(
    ds: xr.Dataset,
    where: Mapping[str, Any],
    method: Method,
    variables: str | Iterable[str] | None,
    hybrid: bool,
    stations: Any = None,
) -> xr.Dataset:
    """Sample the dataset at positions. See `GeosAccessor.sample`.

    `where` has lon, lat, time and pressure, which are None if not given. Tables of `stations`
    can stand in for the first two.
    """
    _check_method(ds, method)
    if stations is not None:
        where = with_stations(where, stations)
    if is_marked_surface_layer(ds) and where["pressure"] is None:
        ds = without_surface_layer(ds)
    points = as_points(ds, {name: value for name, value in where.items() if value is not None})

    axes = vertical_axes(ds, "Sampling at a pressure") if "pressure" in points.coords else []
    if hybrid and not axes:
        raise BadRequestError("hybrid=True says how to find a pressure: give `pressure` too.")
    sampled_dims = [*points.coords, *CUBE_DIMS, *(axis.dim for axis in axes)]
    left_out = MODEL_PRESSURES if axes else ()
    names = fields.chosen_names(ds, variables, sampled_dims, left_out=left_out)
    sample_batch = partial(_sample_batch, names=names, axes=axes, method=method, hybrid=hybrid)

    # Work in batches, to bound the memory: of the steps if all are kept, or else of the points.
    level_count = max(ds.sizes.get(dim, 1) for dim in VERTICAL_DIMS)
    cost = math.prod(points.sizes.values()) * level_count * _COST_OF_POINT
    if "time" not in points.coords:
        return in_time_batches(ds, partial(sample_batch, points=points), cost)
    if uses_dask(ds) or not cost or not points.dims:
        return sample_batch(ds, points)
    first_dim = next(iter(points.dims))
    return in_batches(points, first_dim, partial(sample_batch, ds), cost // points.sizes[first_dim])


def _check_method(ds: xr.Dataset, method: Method) -> None:
    """Refuse a method that is unknown, or that the dataset's grid does not allow."""
    if method not in get_args(Method):
        raise BadRequestError(f"method must be 'linear' or 'nearest', not {method!r}.")
    if not cube.is_cube(ds):
        require_grid(ds, "Sampling")
    elif method != "nearest":
        raise BadRequestError(
            "On the cubed sphere only the nearest cell is taken.",
            advice=[Advice("Pass ", Option("method", "nearest"), ".")],
        )


def _sample_batch(
    ds: xr.Dataset,
    points: xr.Dataset,
    *,
    names: list[Hashable],
    axes: list[VerticalAxis],
    method: Method,
    hybrid: bool,
) -> xr.Dataset:
    """Sample the variables `names`. Those on one of `axes` are taken at the points' pressures."""
    stencils = _stencils(ds, points, method)
    at_pressure = {}
    for axis in axes:
        on_axis = [name for name in names if axis.dim in ds.variables[name].dims]
        if not on_axis:
            continue
        pascals = points.variables["pressure"] * 100
        level = _fractional_level(ds, axis, stencils, pascals, method, hybrid)
        for name in on_axis:
            at_pressure[name] = _blend_at_level(ds.variables[name], stencils, axis, level)

    results = {}
    for name in names:
        source = ds.variables[name]
        values = at_pressure[name] if name in at_pressure else _blend(source, stencils)
        results[name] = _with_final_dims(values, source, points)
    coords = coordinates.coords_after(ds, [*stencils, *(axis.dim for axis in axes)])
    return xr.Dataset(results, {**coords, **points.coords.variables}, ds.attrs)


def _stencils(ds: xr.Dataset, points: xr.Dataset, method: Method) -> dict[Hashable, _Stencil]:
    """Make a stencil for each horizontal dimension, and for time if the points have times."""
    stencils: dict[Hashable, _Stencil] = {}
    if "time" in points.coords and "time" in ds.dims:
        bracket = bracket_times(ds, points["time"].values, method)
        stencils["time"] = _stencil("time", _working_dims(points["time"].dims), bracket)
    elif "time" in points.coords and "time" in ds.coords:
        raise BadRequestError(
            "One time was already selected from the dataset.", advice=["Leave out `time`."]
        )

    if cube.is_cube(ds):
        lon, lat = xr.broadcast(points["lon"], points["lat"])
        cells, is_inside = cube.nearest_cells(ds, lon.values, lat.values)
        for dim, index in zip(CUBE_DIMS, cells, strict=True):
            bracket = bracket_of_cells(index, is_inside)
            stencils[dim] = _stencil(dim, _working_dims(lon.dims), bracket)
    else:
        for dim in HORIZONTAL_DIMS:
            bracket = bracket_degrees(ds, dim, points[dim].values, method)
            stencils[dim] = _stencil(dim, _working_dims(points[dim].dims), bracket)
    return stencils


def _working_dims(dims: Iterable[Hashable]) -> tuple[str, ...]:
    """Rename the points' dimensions for the calculation, since the dataset may have the same."""
    return tuple(f"_at_{dim}" for dim in dims)


def _stencil(dim: Hashable, point_dims: tuple[Hashable, ...], bracket: Bracket) -> _Stencil:
    sides = [bracket.before]
    # If no position lies between two grid points, half as much needs to be read.
    if not np.array_equal(bracket.before, bracket.after):
        sides.append(bracket.after)
    return _Stencil(
        index=xr.Variable((f"_side_{dim}", *point_dims), np.stack(sides)),
        fraction=xr.Variable(point_dims, bracket.fraction),
    )


def _blend(variable: xr.Variable, stencils: Mapping[Hashable, _Stencil]) -> xr.Variable:
    """Gather the corners in one indexing step, then blend them one dimension after another."""
    used = {dim: stencil for dim, stencil in stencils.items() if dim in variable.dims}
    if not used:
        return variable
    corners = fields.gather(variable, {dim: stencil.index for dim, stencil in used.items()})
    dtype = fields.float_type(variable)
    values = xr.Variable(corners.dims, corners.data).astype(dtype, copy=False)

    # Halfway between 350 and 10 degrees is 0, so directions are blended as vectors.
    has_two_sides = any(len(stencil.index) > 1 for stencil in used.values())
    as_vectors = has_two_sides and directions.is_direction(variable)
    if as_vectors:
        values = directions.as_vectors(values)
    for stencil in used.values():
        side_dim = stencil.index.dims[0]
        before = values.isel({side_dim: 0})
        after = values.isel({side_dim: -1})
        fraction = stencil.fraction
        if "flag_values" in variable.attrs:
            # Halfway between water (0) and ice (2) is not land (1).
            fraction = fraction.round()
        double_precision = np.result_type(after.dtype, "f8")
        values = before + (after.astype(double_precision) - before) * fraction
    blended: xr.Variable = (
        directions.as_bearings(values, dtype) if as_vectors else values.astype(dtype)
    )
    return blended


def _fractional_level(
    ds: xr.Dataset,
    axis: VerticalAxis,
    stencils: Mapping[Hashable, _Stencil],
    pascals: xr.Variable,
    method: Method,
    hybrid: bool,
) -> xr.Variable:
    """Find the level of each pressure, from the top, in the column at its own place and time."""
    inputs = {}
    for name in pressure_inputs(ds, axis, hybrid=hybrid):
        blended = _blend(ds.variables[name], stencils)
        inputs[name] = xr.Variable(blended.dims, blended.data, ds[name].attrs)
    columns = xr.Dataset(inputs, coordinates.coords_within(ds, VERTICAL_DIMS), ds.attrs)
    # Vertical interpolation takes a dimension of target levels. Each column has just one here.
    target = xr.Variable(("_level", *_working_dims(pascals.dims)), pascals.values[None])
    level = pressure_positions(columns, axis, target, hybrid=hybrid)
    return level.round() if method == "nearest" else level


def _blend_at_level(
    variable: xr.Variable,
    stencils: Mapping[Hashable, _Stencil],
    axis: VerticalAxis,
    level: xr.Variable,
) -> xr.Variable:
    """Blend as `_blend` does, and also between the two levels around each fractional `level`."""
    if level.chunks:
        # The levels are not known until dask computes them, so whole columns are gathered.
        columns = _blend(variable, stencils)
        return values_at(columns, axis, level, "_level").isel(_level=0)
    level = level.isel(_level=0)
    # Outside its column a level is NaN. It still needs an index, and its fraction stays NaN.
    known = np.nan_to_num(level.values)
    above = np.floor(known).astype(np.intp)
    below = np.ceil(known).astype(np.intp)
    from_top = np.argsort(axis.values)
    bracket = Bracket(from_top[above], from_top[below], level.values - above)
    return _blend(variable, {**stencils, axis.dim: _stencil(axis.dim, level.dims, bracket)})


def _with_final_dims(result: xr.Variable, source: xr.Variable, points: xr.Dataset) -> xr.Variable:
    """Put the points' dimensions last, under their real names, and restore the attributes."""
    if result is source:
        return source
    real_names = dict(zip(_working_dims(points.dims), points.dims, strict=True))
    order = [dim for dim in (*source.dims, *real_names) if dim in result.dims]
    result = result.transpose(..., *order)
    dims = [real_names.get(str(dim), dim) for dim in result.dims]
    return xr.Variable(dims, result.data, source.attrs)
