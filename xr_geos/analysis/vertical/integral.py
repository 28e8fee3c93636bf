"""Mass-weighted vertical integrals."""

import functools

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xr_geos.analysis import fields
from xr_geos.analysis.fields import in_time_batches, largest_step
from xr_geos.analysis.vertical.columns import Array, Operand, map_columns
from xr_geos.analysis.vertical.levels import VerticalAxis, find_levels, known_layer_count, thickness
from xr_geos.common.constants import GRAVITY, MODEL_TOP_PRESSURE
from xr_geos.common.units import times_column_mass, units_of
from xr_geos.errors import BadRequestError
from xr_geos.products.tables import LAYER_COUNT

# Pressure levels that span these, in Pa, count as a whole column. 0.1% of the air is higher.
_TOP = 100.0
_BOTTOM = 100000.0
#: GEOS leaves a level undefined in the lowest half layer, beside higher ground, and in a mean
#: over times when it was buried. A gap this near the surface, in Pa, is not a hole.
_NEAR_GROUND = 5000.0
#: How far, in Pa, rounding can put the sum of a whole column's DELP from PS.
_MASS_TOLERANCE = 100.0
_WAY_OUT = "Open every level that exists, or pass partial=True to integrate over these alone."


def column_integral(ds: xr.Dataset, name: str, *, partial: bool, hybrid: bool) -> xr.DataArray:
    """See `GeosAccessor.column_integral`."""
    field = fields.requested(ds, name)
    levels = find_levels(ds, "lev") if "lev" in field.dims else None
    if levels is None:
        raise BadRequestError(
            f"{field.name} has dimensions {field.dims}. "
            "A column integral needs a field along lev: on layers or on pressure levels."
        )
    if levels.kind == "pressure" and hybrid:
        raise BadRequestError("hybrid=True is for model layers; these are pressure levels.")
    units, factor = times_column_mass(units_of(field))

    def calculate(part: xr.Dataset) -> xr.Dataset:
        values = part.variables[field.name]
        if levels.kind == "pressure":
            total = _over_pressure_levels(part, values, levels, partial)
        else:
            total = _over_layers(part, values, levels, partial, hybrid)
        total = (total * (factor / GRAVITY)).transpose(..., *(d for d in values.dims if d != "lev"))
        return xr.Dataset(
            {"total": (total.dims, total.data)}, fields.coords_within(part, total.dims)
        )

    result = in_time_batches(ds, calculate, largest_step(ds, [field.name]))["total"]
    extent = f"integral over {levels.describe()}" if partial else "column integral"
    result.attrs = {"long_name": f"{extent} of {field.attrs.get('long_name', field.name)}"}
    if units_of(field):
        result.attrs["units"] = units
    return result.rename(field.name)


def _over_layers(
    ds: xr.Dataset, values: xr.Variable, layers: VerticalAxis, partial: bool, hybrid: bool
) -> xr.Variable:
    operands: list[Operand] = [(values, "lev"), (thickness(ds, layers, hybrid=hybrid), "lev")]
    if partial:
        return map_columns(_sum_of_present, *operands, output=None)
    count = known_layer_count(ds)
    starts_at_top = layers.is_contiguous and layers.values.min() == 1
    if starts_at_top and count is None and fields.find(ds, *fields.SURFACE_PRESSURE) is not None:
        # The model's depth is unknown, so the mass itself must show that the column is whole.
        surface = fields.surface_pressure(ds, "A column integral")
        return map_columns(_sum_if_whole, *operands, (surface, None), output=None)
    if not starts_at_top or len(layers.values) != (count or LAYER_COUNT):
        raise BadRequestError(
            f"The dataset has {layers.describe()}, not a whole column. {_WAY_OUT}"
        )
    return map_columns(_sum, *operands, output=None)


def _sum(values: Array, weights: Array, out: Array) -> None:
    np.multiply(values, weights, dtype="f8").sum(axis=0, out=out[0])


def _sum_of_present(values: Array, weights: Array, out: Array) -> None:
    parts = np.multiply(values, weights, dtype="f8")
    out[0] = np.where(np.isnan(parts).all(axis=0), np.nan, np.nansum(parts, axis=0))


def _sum_if_whole(values: Array, delp: Array, surface: Array, out: Array) -> None:
    shortfall = np.abs(surface[0] - MODEL_TOP_PRESSURE - delp.sum(axis=0, dtype="f8"))
    if np.any(shortfall > _MASS_TOLERANCE):
        raise BadRequestError(
            f"The layers' thickness differs from PS by up to {np.nanmax(shortfall):.0f} Pa, "
            f"so they are not a whole column. {_WAY_OUT}"
        )
    _sum(values, delp, out)


def _over_pressure_levels(
    ds: xr.Dataset, values: xr.Variable, levels: VerticalAxis, partial: bool
) -> xr.Variable:
    if not partial and not _is_whole(ds, levels):
        raise BadRequestError(
            f"The dataset has {levels.describe()}, not a whole column. {_WAY_OUT}"
        )
    if len(levels.values) < 2:
        raise BadRequestError("One pressure level encloses no air. Select two or more.")
    surface = fields.surface_pressure(ds, "An integral over pressure levels")
    if fields.is_staggered(values):
        raise BadRequestError("Surface pressure is known at cell centres: integrate a field there.")
    kernel = functools.partial(_sum_slabs, pressures=np.sort(levels.values), partial=partial)
    return map_columns(kernel, (levels.top_down(values), "lev"), (surface, None), output=None)


def _is_whole(ds: xr.Dataset, levels: VerticalAxis) -> bool:
    if levels.values.min() > _TOP or levels.values.max() < _BOTTOM:
        return False
    collection = fields.collection_of(ds)
    if collection is None or collection.vertical != "pressure":
        return True
    # Thinned levels span the column, but miss most of what is in it.
    return len(levels.values) >= sum(level * 100 >= _TOP for level in collection.levels)


def _sum_slabs(
    values: Array, surface: Array, out: Array, *, pressures: NDArray[np.float64], partial: bool
) -> None:
    """Each level stands for the air halfway to its neighbours, and the lowest for all below it."""
    ground = surface[0]
    level = pressures[:, None]
    present = ~np.isnan(values) & (level <= ground)
    lowest = len(pressures) - 1 - np.argmax(present[::-1], axis=0)
    floor = ground if pressures[-1] >= _BOTTOM else np.minimum(ground, pressures[-1])
    next_level = np.append(pressures[1:], np.inf)[lowest]
    stands_on_floor = next_level >= ground - _NEAR_GROUND

    ceiling = min(MODEL_TOP_PRESSURE, pressures[0]) if pressures[0] <= _TOP else pressures[0]
    bounds = np.concatenate([[ceiling], (pressures[:-1] + pressures[1:]) / 2, pressures[-1:]])
    slabs = np.where(present, np.diff(bounds)[:, None], 0.0)
    columns = np.arange(len(ground))
    slabs[lowest, columns] += np.where(stands_on_floor, floor - bounds[lowest + 1], 0)

    usable = present.any(axis=0)
    if not partial:
        usable &= stands_on_floor & (present.sum(axis=0) == lowest + 1)
    out[0] = np.where(usable, (np.where(present, values, 0) * slabs).sum(axis=0), np.nan)
