"""Values at stations or along a track, from the grid points around each and no others."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, get_args

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xr_geos.analysis import fields, times
from xr_geos.analysis.fields import in_batches, in_time_batches, uses_dask
from xr_geos.analysis.horizontal import cube
from xr_geos.analysis.horizontal.cells import GAP, Floats, find_cell_bounds
from xr_geos.analysis.vertical.interpolation import (
    MODEL_PRESSURES,
    as_hectopascals,
    as_numbers,
    pressure_positions,
    values_at,
)
from xr_geos.analysis.vertical.levels import VerticalAxis, pressure_inputs, vertical_axes
from xr_geos.common.arrays import Times
from xr_geos.common.constants import CUBE_DIMS
from xr_geos.common.dates import as_times
from xr_geos.common.intervals import Claim
from xr_geos.common.selection import VERTICAL_DIMS, require_grid
from xr_geos.errors import BadRequestError

_ATTRS = {
    "lon": {"long_name": "longitude", "standard_name": "longitude", "units": "degrees_east"},
    "lat": {"long_name": "latitude", "standard_name": "latitude", "units": "degrees_north"},
    "time": {"long_name": "time", "standard_name": "time", **Claim().attrs},
    "pressure": {"long_name": "pressure", "standard_name": "air_pressure", "units": "hPa"},
}
#: In values held at once: up to eight corners, each with indexes several times its own size.
_COST_OF_POINT = 32

Method = Literal["linear", "nearest"]

# Degrees or seconds. Lets a position typed as a decimal hit the grid point that it names.
_SAME = 1e-9


@dataclass(frozen=True)
class Bracket:
    """A value is ``a[before] + fraction * (a[after] - a[before])``; `fraction` is NaN outside."""

    before: NDArray[np.intp]
    after: NDArray[np.intp]
    fraction: Floats


@dataclass(frozen=True)
class _Stencil:
    """Along one dimension: the points to read for each position, and how to blend them."""

    #: Its first dimension holds the one or two points that a position needs.
    index: xr.Variable
    fraction: xr.Variable


def sample(
    ds: xr.Dataset,
    where: Mapping[str, Any],
    method: Method,
    variables: str | Iterable[str] | None,
    hybrid: bool,
) -> xr.Dataset:
    """See `GeosAccessor.sample`. `where` has lon, lat, time and pressure; the last two or None."""
    if method not in get_args(Method):
        raise BadRequestError(f"method must be 'linear' or 'nearest', not {method!r}.")
    if not cube.is_cube(ds):
        require_grid(ds, "Sampling")
    elif method != "nearest":
        raise BadRequestError(
            'On the cubed sphere only the nearest cell is taken. Pass method="nearest".'
        )
    if "lev" in ds.coords and fields.SURFACE_ATTR in ds["lev"].attrs and where["pressure"] is None:
        ds = fields.without_surface_layer(ds)
    points = _points(ds, {name: value for name, value in where.items() if value is not None})
    axes = vertical_axes(ds, "Sampling at a pressure") if "pressure" in points.coords else []
    if hybrid and not axes:
        raise BadRequestError("hybrid=True says how to find a pressure: give `pressure` too.")
    sampled = [*points.coords, *CUBE_DIMS, *(levels.dim for levels in axes)]
    names = fields.chosen_names(ds, variables, sampled, left_out=MODEL_PRESSURES if axes else ())
    calculate = partial(_sampled, names=names, axes=axes, method=method, hybrid=hybrid)

    depth = max(ds.sizes.get(dim, 1) for dim in VERTICAL_DIMS)
    cost = math.prod(points.sizes.values()) * depth * _COST_OF_POINT
    if "time" not in points.coords:
        return in_time_batches(ds, lambda part: calculate(part, points), cost)
    if uses_dask(ds) or not cost or not points.dims:
        return calculate(ds, points)
    dim, count = next(iter(points.sizes.items()))
    return in_batches(points, dim, partial(calculate, ds), cost // count)


def _sampled(
    ds: xr.Dataset,
    points: xr.Dataset,
    *,
    names: list[Hashable],
    axes: list[VerticalAxis],
    method: Method,
    hybrid: bool,
) -> xr.Dataset:
    stencils = _stencils(ds, points, method)
    results = {}
    for levels in axes:
        if on_levels := [name for name in names if levels.dim in ds.variables[name].dims]:
            pascals = points.variables["pressure"] * 100
            position = _position(ds, levels, stencils, pascals, method, hybrid)
            for name in on_levels:
                results[name] = _at_level(ds.variables[name], stencils, levels, position)
    for name in names:
        if name not in results:
            results[name] = _blend(ds.variables[name], stencils)
    ordered = {name: _finished(results[name], ds.variables[name], points) for name in names}
    coords = fields.coords_after(ds, [*stencils, *(levels.dim for levels in axes)])
    return xr.Dataset(ordered, {**coords, **points.coords.variables}, ds.attrs)


def _points(ds: xr.Dataset, where: Mapping[str, Any]) -> xr.Dataset:
    """The positions as coordinates of one shape, with any labels that they came with."""
    if not {"lon", "lat"} <= set(where):
        raise BadRequestError("Sampling needs both lon and lat.")
    labelled = [value for value in where.values() if isinstance(value, xr.DataArray) and value.ndim]
    plain_dims = labelled[0].dims if labelled and labelled[0].ndim == 1 else ("point",)
    arrays = {}
    for name, value in where.items():
        values = _checked(name, value)
        if not isinstance(value, xr.DataArray) and values.ndim > 1:
            raise BadRequestError(f"{name} has shape {values.shape}. Give a list, or a DataArray.")
        dims = value.dims if isinstance(value, xr.DataArray) else plain_dims[: values.ndim]
        arrays[name] = xr.Variable(dims, values)
    try:
        xr.align(*labelled, join="exact")
        sizes = xr.Dataset({f"_{name}": array for name, array in arrays.items()}).sizes
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise BadRequestError(
            f"The positions do not pair up: {shapes}. Give each one value, or one for every point."
        ) from None

    # A track may lie along a dimension called time, and a new grid along lat and lon.
    replaced = {name for name in where if arrays[name].dims == (name,)}
    if taken := (set(sizes) & {*ds.dims, *where}) - replaced:
        raise BadRequestError(
            f"The positions lie along {taken.pop()}, which the result needs for something else. "
            "Rename that dimension, or give the positions' own values for it too."
        )
    # A label that is called time or pressure must not be taken for a position.
    labels = {
        name: coordinate.variable
        for array in labelled
        for name, coordinate in array.coords.items()
        if coordinate.ndim and name not in (*_ATTRS, *ds.variables)
    }
    for name, array in arrays.items():
        labels[name] = xr.Variable(array.dims, array.data, _ATTRS[name])
    return xr.Dataset(coords=labels)


def _checked(name: str, value: Any) -> np.ndarray[Any, Any]:
    if name == "time":
        return as_times(value, "`time`")
    if name == "pressure":
        return as_hectopascals(value)
    degrees = as_numbers(value, name)
    # Two turns allow for an unwrapped track, and still catch -999 and the like.
    wrong = np.abs(degrees) > (90 if name == "lat" else 720)
    if wrong.any():
        raise BadRequestError(
            f"{name}={degrees[wrong].flat[0]:g} is not on Earth. "
            "Check that lon and lat are not swapped, and mark unknown positions with NaN."
        )
    return degrees


def _stencils(ds: xr.Dataset, points: xr.Dataset, method: Method) -> dict[Hashable, _Stencil]:
    brackets: dict[str, Bracket] = {}
    if "time" in points.coords and "time" in ds.dims:
        brackets["time"] = bracket_times(ds, points["time"].values, method)
    elif "time" in points.coords and "time" in ds.coords:
        raise BadRequestError("One time was already selected from the dataset. Leave out `time`.")
    stencils: dict[Hashable, _Stencil] = {}
    if cube.is_cube(ds):
        lon, lat = xr.broadcast(points["lon"], points["lat"])
        cells, is_inside = cube.nearest_cells(ds, lon.values, lat.values)
        for dim, cell in zip(CUBE_DIMS, cells, strict=True):
            stencils[dim] = _stencil(
                dim, _own(lon.dims), _bracket(cell, cell, np.where(is_inside, 0.0, np.nan))
            )
    else:
        brackets |= {
            dim: bracket_degrees(ds, dim, points[dim].values, method) for dim in ("lat", "lon")
        }
    return {
        dim: _stencil(dim, _own(points[dim].dims), found) for dim, found in brackets.items()
    } | stencils


def _own(dims: Iterable[Hashable]) -> tuple[str, ...]:
    """Working names for the points' dimensions, which cannot then meet the dataset's."""
    return tuple(f"_at_{dim}" for dim in dims)


def _stencil(dim: Hashable, dims: tuple[Hashable, ...], bracket: Bracket) -> _Stencil:
    blends = not np.array_equal(bracket.before, bracket.after)
    index = np.stack([bracket.before, bracket.after] if blends else [bracket.before])
    return _Stencil(
        xr.Variable((f"_side_{dim}", *dims), index), xr.Variable(dims, bracket.fraction)
    )


def _blend(variable: xr.Variable, stencils: Mapping[Hashable, _Stencil]) -> xr.Variable:
    """Gather the corners in one indexing step, then blend them one dimension after another."""
    along = {dim: stencil for dim, stencil in stencils.items() if dim in variable.dims}
    if not along:
        return variable
    corners = fields.gather(variable, {dim: stencil.index for dim, stencil in along.items()})
    dtype = fields.float_type(variable)
    values = xr.Variable(corners.dims, corners.data).astype(dtype, copy=False)
    is_blended = any(len(stencil.index) > 1 for stencil in along.values())
    if is_direction := is_blended and fields.is_direction(variable):
        values = fields.as_vectors(values)
    for stencil in along.values():
        side = stencil.index.dims[0]
        before, after = values.isel({side: 0}), values.isel({side: -1})
        # Halfway between water (0) and ice (2) is not land (1).
        fraction = stencil.fraction.round() if "flag_values" in variable.attrs else stencil.fraction
        values = before + (after.astype(np.result_type(after.dtype, "f8")) - before) * fraction
    blended: xr.Variable = (
        fields.as_bearings(values, dtype) if is_direction else values.astype(dtype)
    )
    return blended


def _position(
    ds: xr.Dataset,
    levels: VerticalAxis,
    stencils: Mapping[Hashable, _Stencil],
    pascals: xr.Variable,
    method: Method,
    hybrid: bool,
) -> xr.Variable:
    """The fractional level of each pressure, in the column at its own place and time."""
    inputs = {}
    for name in pressure_inputs(ds, levels, hybrid=hybrid):
        blended = _blend(ds.variables[name], stencils)
        inputs[name] = xr.Variable(blended.dims, blended.data, ds[name].attrs)
    columns = xr.Dataset(inputs, fields.coords_within(ds, VERTICAL_DIMS), ds.attrs)
    target = xr.Variable(("_level", *_own(pascals.dims)), pascals.values[None])
    position = pressure_positions(columns, levels, target, hybrid=hybrid)
    return position.round() if method == "nearest" else position


def _at_level(
    variable: xr.Variable,
    stencils: Mapping[Hashable, _Stencil],
    levels: VerticalAxis,
    position: xr.Variable,
) -> xr.Variable:
    if position.chunks:
        # The levels are not known until dask computes them, so whole columns are gathered.
        return values_at(_blend(variable, stencils), levels, position, "_level").isel(_level=0)
    position = position.isel(_level=0)
    known = np.nan_to_num(position.values)
    order = np.argsort(levels.values)
    above, below = np.floor(known).astype(np.intp), np.ceil(known).astype(np.intp)
    bracket = Bracket(order[above], order[below], position.values - above)
    return _blend(variable, {**stencils, levels.dim: _stencil(levels.dim, position.dims, bracket)})


def _finished(result: xr.Variable, source: xr.Variable, points: xr.Dataset) -> xr.Variable:
    """With its attributes, and the points' dimensions last, under their real names."""
    if result is source:
        return source
    real = dict(zip(_own(points.dims), points.dims, strict=True))
    order = [dim for dim in (*source.dims, *real) if dim in result.dims]
    result = result.transpose(..., *order)
    return xr.Variable([real.get(str(dim), dim) for dim in result.dims], result.data, source.attrs)


def bracket_degrees(ds: xr.Dataset, dim: str, degrees: Floats, method: Method) -> Bracket:
    """Along lat, or around lon."""
    centres = ds[dim].values.astype("f8")
    period = 360 if dim == "lon" else None
    if method == "linear":
        return _between(centres, degrees, period)
    bounds = find_cell_bounds(ds, dim)
    if bounds is None:
        bounds = _nearer_than_neighbours(centres)
    return _inside(bounds, degrees, period)


def bracket_times(ds: xr.Dataset, wanted: Times, method: Method) -> Bracket:
    """Along time. An average stands at the middle of its interval, wherever it is stamped."""
    if times.is_diurnal(ds):
        raise BadRequestError(
            "Each step of a diurnal mean is an hour of many days, so no instant lies between "
            "two. Leave out `time`, and select hours from the result."
        )
    stamps, spans = times.stamps(ds), times.intervals_to_sample(ds, method)
    if len(np.unique(stamps)) < len(stamps) or not len(stamps):
        raise BadRequestError("The dataset's times are absent or repeat. Keep one step of each.")

    def seconds(values: Times) -> Floats:
        return np.asarray((values - stamps[0]) / np.timedelta64(1, "s"))

    if method == "linear":
        centres = seconds(stamps) if spans is None else seconds(spans).mean(axis=1)
        return _between(centres, seconds(wanted), None)
    bounds = _nearer_than_neighbours(seconds(stamps)) if spans is None else seconds(spans)
    return _inside(bounds, seconds(wanted), None)


def _between(centres: Floats, wanted: Floats, period: int | None) -> Bracket:
    if period:
        centres, wanted = centres % period, wanted % period
    order = np.argsort(centres)
    ordered = centres[order]
    widest = _widest_step(ordered, period)
    if period:
        ordered = np.concatenate([ordered[-1:] - period, ordered, ordered[:1] + period])
        order = np.concatenate([order[-1:], order, order[:1]])
    reached = np.searchsorted(ordered, wanted + _SAME, side="right")
    before, after = np.maximum(reached - 1, 0), np.minimum(reached, len(ordered) - 1)
    offset, width = wanted - ordered[before], ordered[after] - ordered[before]
    spanned = (width > 0) & (width <= widest)
    fraction = np.where(spanned, offset / np.where(spanned, width, 1), np.nan)
    exact = np.abs(offset) <= _SAME
    return _bracket(
        order[before], order[np.where(exact, before, after)], np.where(exact, 0, fraction)
    )


def _inside(bounds: Floats, wanted: Floats, period: int | None) -> Bracket:
    """The cell that holds each position; on a boundary, the later one."""
    starts, widths = bounds[:, 0], bounds[:, 1] - bounds[:, 0]
    wanted = wanted + _SAME
    if period:
        starts, wanted = starts % period, wanted % period
    order = np.argsort(starts)
    # Before the first start, -1 picks the last cell, which is the one that can wrap around.
    cell = order[np.searchsorted(starts[order], wanted, side="right") - 1]
    offset = (wanted - starts[cell]) % period if period else wanted - starts[cell]
    inside = (offset >= 0) & (offset <= widths[cell] + 2 * _SAME)
    return _bracket(cell, cell, np.where(inside, 0.0, np.nan))


def _nearer_than_neighbours(centres: Floats) -> Floats:
    """Bounds halfway between points, which reach neither into a gap nor past the ends."""
    order = np.argsort(centres)
    steps = np.diff(centres[order])
    halves = np.where(steps <= _widest_step(centres[order], None), steps / 2, 0)
    reach = np.column_stack([-np.append(0, halves), np.append(halves, 0)])
    return np.asarray(centres[:, None] + reach[np.argsort(order)])


def _widest_step(ordered: Floats, period: int | None) -> float:
    """The longest step that is not a gap in the data."""
    steps = np.diff(ordered)
    if period:
        # The way around the back of a regional grid is no step of it.
        steps = np.sort(np.append(steps, ordered[0] + period - ordered[-1]))[:-1]
    steps = np.sort(steps[steps > _SAME])
    return GAP * float(steps[(len(steps) - 1) // 2]) if steps.size else 0.0


def _bracket(before: NDArray[np.intp], after: NDArray[np.intp], fraction: Floats) -> Bracket:
    """Sends the positions outside the data to a point that is read anyway."""
    inside = ~np.isnan(fraction)
    spare = before[inside].flat[0] if inside.any() else 0
    return Bracket(np.where(inside, before, spare), np.where(inside, after, spare), fraction)
