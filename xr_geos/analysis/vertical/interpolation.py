"""Interpolation from a dataset's own levels to pressures, or to heights above the ground.

It takes two steps: find the position of each target among the levels, and then take each variable
at those positions. The module `positions` has the arithmetic of both.
"""

from collections.abc import Callable, Hashable, Iterable
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from xr_geos.analysis import batches, coordinates, fields
from xr_geos.analysis.vertical.axes import VerticalAxis, vertical_axes
from xr_geos.analysis.vertical.columns import map_columns, with_dim_renamed
from xr_geos.analysis.vertical.levels import pressure_at
from xr_geos.analysis.vertical.positions import locate, pick
from xr_geos.common.selection import VERTICAL_DIMS
from xr_geos.common.units import factor_to, units_of
from xr_geos.errors import BadRequestError

#: The fields that give the pressure of model layers. They mean nothing on pressure levels.
MODEL_PRESSURES = ("DELP", "PL", "PLE")
#: The names that the geopotential height goes by, along each vertical dimension.
_HEIGHT_NAMES = {"lev": ("H", "HGHT", "z"), "lev_edge": ("ZLE", "HGHTE")}
#: The dimension of the new levels until the end, since the old ones may have its final name.
_TARGET = "_target"
_PRESSURE_ATTRS = {
    "long_name": "pressure",
    "standard_name": "air_pressure",
    "units": "hPa",
    "positive": "down",
    "axis": "Z",
    "geos_vertical": "pressure",
}
_HEIGHT_ATTRS = {
    "long_name": "height above ground",
    "standard_name": "height",
    "units": "m",
    "positive": "up",
    "axis": "Z",
}


def to_pressure_levels(
    ds: xr.Dataset, levels: ArrayLike, variables: str | Iterable[str] | None, hybrid: bool
) -> xr.Dataset:
    """See `GeosAccessor.to_pressure_levels`."""
    hectopascals = _as_distinct_list(as_hectopascals(levels), "pressures")
    names = fields.chosen_names(ds, variables, VERTICAL_DIMS, left_out=MODEL_PRESSURES)
    new_levels = xr.Variable("lev", hectopascals, _PRESSURE_ATTRS)
    pascals = xr.Variable(_TARGET, hectopascals * 100)
    find_positions = partial(pressure_positions, pascals=pascals, hybrid=hybrid)
    return _interpolate(ds, names, new_levels, find_positions)


def to_heights(
    ds: xr.Dataset, heights: ArrayLike, variables: str | Iterable[str] | None
) -> xr.Dataset:
    """See `GeosAccessor.to_heights`."""
    to_metres = factor_to(heights, "m") if isinstance(heights, xr.DataArray) else 1
    metres = _as_distinct_list(as_numbers(heights, "heights") * to_metres, "heights")
    if np.any(metres < 0):
        raise BadRequestError(f"Heights are metres above the ground, so not {metres.min():g}.")
    names = fields.chosen_names(ds, variables, VERTICAL_DIMS, left_out=("DELP",))
    new_levels = xr.Variable("height", metres, _HEIGHT_ATTRS)
    find_positions = partial(_height_positions, heights=xr.Variable(_TARGET, metres))
    return _interpolate(ds, names, new_levels, find_positions)


def _interpolate(
    ds: xr.Dataset,
    names: list[Hashable],
    new_levels: xr.Variable,
    find_positions: Callable[[xr.Dataset, VerticalAxis], xr.Variable],
) -> xr.Dataset:
    """Return the named variables on `new_levels`. Those that have no levels are kept as they are.

    `find_positions` says where the new levels lie along one of the dataset's vertical axes.
    """
    axes = vertical_axes(ds, "Vertical interpolation")
    (new_dim,) = new_levels.dims

    def interpolate_batch(batch: xr.Dataset) -> xr.Dataset:
        results = {name: batch.variables[name] for name in names}
        # A dataset may have both layers and edges, each with its own pressures and heights.
        for levels in axes:
            on_these_levels = [name for name in names if levels.dim in batch.variables[name].dims]
            if not on_these_levels:
                continue
            positions = find_positions(batch, levels)
            for name in on_these_levels:
                results[name] = _interpolate_field(batch[name], levels, positions, new_dim)
        coords = coordinates.coords_after(batch, VERTICAL_DIMS)
        return xr.Dataset(results, {**coords, new_dim: new_levels}, batch.attrs)

    return batches.in_time_batches(ds, interpolate_batch, batches.largest_step(ds, names))


def _interpolate_field(
    field: xr.DataArray, levels: VerticalAxis, positions: xr.Variable, new_dim: Hashable
) -> xr.Variable:
    """Return one field at `positions`, along `new_dim` and with its attributes."""
    variable = field.variable
    if str(field.name).upper() in ("PL", "PLE"):
        # Pressure falls exponentially with height, so its logarithm is what is interpolated.
        logarithm = variable.copy(data=np.log(variable.astype("f8").data))
        result = values_at(logarithm, levels, positions, _TARGET)
        result = result.copy(data=np.exp(result.data).astype(fields.float_type(variable)))
    else:
        result = values_at(variable, levels, positions, _TARGET)
    result = with_dim_renamed(result, _TARGET, new_dim)
    result.attrs = field.attrs
    return result


def pressure_positions(
    ds: xr.Dataset, levels: VerticalAxis, pascals: xr.Variable, *, hybrid: bool
) -> xr.Variable:
    """Return the fractional level, counted from the top, of each pressure in `pascals`.

    The pressures are listed along their first dimension. One outside the levels, or below the
    ground, gives NaN.
    """
    target_dim = pascals.dims[0]
    level_pressures = levels.top_down(pressure_at(ds, levels, hybrid=hybrid))
    positions = map_columns(
        partial(locate, logarithmic=True),
        (level_pressures, levels.dim),
        (pascals, target_dim),
        output=(target_dim, pascals.shape[0]),
    )
    if levels.kind == "pressure" and fields.has_surface_pressure(ds):
        # The older products fill their levels below the ground with extrapolated values.
        is_buried = pascals > fields.surface_pressure(ds, "Masking the ground")
        positions = xr.DataArray(positions).where(xr.DataArray(~is_buried)).variable
    return positions


def _height_positions(ds: xr.Dataset, levels: VerticalAxis, heights: xr.Variable) -> xr.Variable:
    """Return the fractional level, counted from the top, of each height above the ground."""
    purpose = "Interpolating to heights"
    field = fields.require(ds, *_HEIGHT_NAMES[levels.dim], purpose=purpose)
    if levels.dim not in field.dims:
        raise BadRequestError(f"{field.name} should lie along {levels.dim}, but has {field.dims}.")
    above_ground = fields.in_units(field, "m") - fields.surface_height(ds, purpose)
    # Both are negated, because `locate` wants a coordinate that grows downwards.
    return map_columns(
        partial(locate, logarithmic=False),
        (levels.top_down(-above_ground), levels.dim),
        (-heights, _TARGET),
        output=(_TARGET, heights.size),
    )


def values_at(
    variable: xr.Variable, levels: VerticalAxis, positions: xr.Variable, dim: Hashable
) -> xr.Variable:
    """Return `variable` at the fractional levels that `positions` lists along `dim`."""
    result = map_columns(
        pick,
        (levels.top_down(variable), levels.dim),
        (positions, dim),
        output=(dim, positions.sizes[dim]),
        dtype=fields.float_type(variable),
    )
    order = [dim if each == levels.dim else each for each in variable.dims]
    return result.transpose(..., *order)


def as_numbers(values: ArrayLike, what: str) -> NDArray[np.float64]:
    """Return what the user gave as an array of floats. `what` names it in an error."""
    # A quantity from pint, bare or inside a DataArray, would lose its units without a word.
    wrapped = getattr(values, "data", None)
    if hasattr(values, "magnitude") or hasattr(wrapped, "magnitude"):
        raise BadRequestError(f"Give {what} as plain numbers, not as quantities with units.")
    try:
        return np.asarray(values, dtype="f8")
    except (TypeError, ValueError) as error:
        raise BadRequestError(f"{what.capitalize()} must be numbers: {error}.") from error


def as_hectopascals(pressures: ArrayLike) -> NDArray[np.float64]:
    """Return the user's pressures in hPa, which they are in unless a DataArray says otherwise."""
    values = as_numbers(pressures, "pressures")
    if isinstance(pressures, xr.DataArray) and units_of(pressures):
        units_per_hectopascal = 100 / factor_to(pressures, "Pa")
        values = values / units_per_hectopascal
    is_impossible = (values <= 0) | (values > fields.HIGHEST_HECTOPASCALS)
    if is_impossible.any():
        raise BadRequestError(
            f"{values[is_impossible].flat[0]:g} hPa is not a pressure of the atmosphere.",
            advice=["Give pressures in hPa, not in Pa."],
        )
    return values


def _as_distinct_list(values: NDArray[np.float64], what: str) -> NDArray[np.float64]:
    """Return the values along one axis, and refuse those that could not be a coordinate."""
    values = np.atleast_1d(values)
    is_list = values.ndim == 1 and values.size > 0 and np.isfinite(values).all()
    if not is_list or len(np.unique(values)) < values.size:
        raise BadRequestError(f"Give one or more distinct, finite {what}, not {values.tolist()}.")
    return values
