"""Interpolation from a dataset's own levels to pressures or to heights above the ground."""

from collections.abc import Callable, Hashable, Iterable
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from xr_geos.analysis import fields
from xr_geos.analysis.fields import in_time_batches, largest_step
from xr_geos.analysis.vertical.columns import locate, map_columns, pick
from xr_geos.analysis.vertical.levels import VerticalAxis, pressure_at, vertical_axes
from xr_geos.common.selection import VERTICAL_DIMS
from xr_geos.common.units import factor_to, units_of
from xr_geos.errors import BadRequestError

MODEL_PRESSURES = ("DELP", "PL", "PLE")
_HEIGHT_NAMES = {"lev": ("H", "HGHT", "z"), "lev_edge": ("ZLE", "HGHTE")}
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
    hectopascals = _distinct(as_hectopascals(levels), "pressures")
    targets = xr.Variable(_TARGET, hectopascals * 100)
    return _interpolate(
        ds,
        fields.chosen_names(ds, variables, VERTICAL_DIMS, left_out=MODEL_PRESSURES),
        xr.Variable("lev", hectopascals, _PRESSURE_ATTRS),
        lambda part, axis: pressure_positions(part, axis, targets, hybrid=hybrid),
    )


def to_heights(
    ds: xr.Dataset, heights: ArrayLike, variables: str | Iterable[str] | None
) -> xr.Dataset:
    """See `GeosAccessor.to_heights`."""
    factor = factor_to(heights, "m") if isinstance(heights, xr.DataArray) else 1
    metres = _distinct(as_numbers(heights, "heights") * factor, "heights")
    if np.any(metres < 0):
        raise BadRequestError(f"Heights are metres above the ground, so not {metres.min():g}.")
    return _interpolate(
        ds,
        fields.chosen_names(ds, variables, VERTICAL_DIMS, left_out=("DELP",)),
        xr.Variable("height", metres, _HEIGHT_ATTRS),
        partial(_height_positions, heights=xr.Variable(_TARGET, metres)),
    )


def pressure_positions(
    ds: xr.Dataset, levels: VerticalAxis, pascals: xr.Variable, *, hybrid: bool
) -> xr.Variable:
    """The fractional level, counted from the top, of each pressure along `pascals`' first dim."""
    dim = pascals.dims[0]
    positions = map_columns(
        partial(locate, logarithmic=True),
        (levels.top_down(pressure_at(ds, levels, hybrid=hybrid)), levels.dim),
        (pascals, dim),
        output=(dim, pascals.shape[0]),
    )
    if levels.kind == "pressure" and fields.find(ds, *fields.SURFACE_PRESSURE) is not None:
        # The older products fill their levels below the ground with extrapolated values.
        buried = pascals > fields.surface_pressure(ds, "Masking the ground")
        positions = xr.DataArray(positions).where(xr.DataArray(~buried)).variable
    return positions


def values_at(
    variable: xr.Variable, levels: VerticalAxis, positions: xr.Variable, dim: Hashable
) -> xr.Variable:
    """`variable` at the fractional levels that `positions` lists along `dim`."""
    result = map_columns(
        pick,
        (levels.top_down(variable), levels.dim),
        (positions, dim),
        output=(dim, positions.sizes[dim]),
        dtype=fields.float_type(variable),
    )
    return result.transpose(..., *(dim if d == levels.dim else d for d in variable.dims))


def as_numbers(values: ArrayLike, what: str) -> NDArray[np.float64]:
    # A quantity from pint would lose its units without a word.
    if hasattr(getattr(values, "data", values), "magnitude") or hasattr(values, "magnitude"):
        raise BadRequestError(f"Give {what} as plain numbers, not as quantities with units.")
    try:
        return np.asarray(values, dtype="f8")
    except (TypeError, ValueError) as error:
        raise BadRequestError(f"{what.capitalize()} must be numbers: {error}.") from error


def as_hectopascals(pressures: ArrayLike) -> NDArray[np.float64]:
    """Pressures that the user gave: in hPa, unless a DataArray says otherwise."""
    values = as_numbers(pressures, "pressures")
    if isinstance(pressures, xr.DataArray) and units_of(pressures):
        values = values / (100 / factor_to(pressures, "Pa"))
    wrong = (values <= 0) | (values > fields.HIGHEST_HECTOPASCALS)
    if wrong.any():
        raise BadRequestError(
            f"{values[wrong].flat[0]:g} hPa is not a pressure of the atmosphere. "
            "Give pressures in hPa, not in Pa."
        )
    return values


def _distinct(values: NDArray[np.float64], what: str) -> NDArray[np.float64]:
    values = np.atleast_1d(values)
    is_list = values.ndim == 1 and values.size > 0 and np.isfinite(values).all()
    if not is_list or len(np.unique(values)) < values.size:
        raise BadRequestError(f"Give one or more distinct, finite {what}, not {values.tolist()}.")
    return values


def _height_positions(ds: xr.Dataset, levels: VerticalAxis, heights: xr.Variable) -> xr.Variable:
    purpose = "Interpolating to heights"
    field = fields.require(ds, *_HEIGHT_NAMES[levels.dim], purpose=purpose)
    if levels.dim not in field.dims:
        raise BadRequestError(f"{field.name} should lie along {levels.dim}, but has {field.dims}.")
    # Depth, because the kernel wants a coordinate that grows downwards.
    depth = -(fields.in_units(field, "m") - fields.surface_height(ds, purpose))
    return map_columns(
        partial(locate, logarithmic=False),
        (levels.top_down(depth), levels.dim),
        (-heights, _TARGET),
        output=(_TARGET, heights.size),
    )


def _interpolate(
    ds: xr.Dataset,
    names: list[Hashable],
    coordinate: xr.Variable,
    positions_in: Callable[[xr.Dataset, VerticalAxis], xr.Variable],
) -> xr.Dataset:
    axes = vertical_axes(ds, "Vertical interpolation")
    new_dim = coordinate.dims[0]

    def calculate(part: xr.Dataset) -> xr.Dataset:
        results = {name: part.variables[name] for name in names}
        for levels in axes:
            on_levels = [name for name in names if levels.dim in part.variables[name].dims]
            if on_levels:
                positions = positions_in(part, levels)
                for name in on_levels:
                    results[name] = _moved(part[name], levels, positions, new_dim)
        coords = fields.coords_after(part, VERTICAL_DIMS)
        return xr.Dataset(results, {**coords, new_dim: coordinate}, part.attrs)

    return in_time_batches(ds, calculate, largest_step(ds, names))


def _moved(
    field: xr.DataArray, levels: VerticalAxis, positions: xr.Variable, new_dim: Hashable
) -> xr.Variable:
    if str(field.name).upper() in ("PL", "PLE"):
        # Pressure falls exponentially with height.
        logarithm = field.variable.copy(data=np.log(field.variable.astype("f8").data))
        result = values_at(logarithm, levels, positions, _TARGET)
        data = np.exp(result.data).astype(fields.float_type(field.variable))
    else:
        result = values_at(field.variable, levels, positions, _TARGET)
        data = result.data
    return xr.Variable([new_dim if d == _TARGET else d for d in result.dims], data, field.attrs)
