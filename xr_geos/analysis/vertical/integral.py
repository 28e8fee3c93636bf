"""Mass-weighted vertical integrals: the sum over a column of X dp / g."""

import functools

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xr_geos.analysis import batches, coordinates, fields, origins
from xr_geos.analysis.vertical.axes import VerticalAxis, find_levels, known_layer_count
from xr_geos.analysis.vertical.columns import KernelInput, map_columns
from xr_geos.analysis.vertical.levels import refuse_hybrid_on_pressure_levels, thickness
from xr_geos.common.arrays import Array
from xr_geos.common.constants import GRAVITY, MODEL_TOP_PRESSURE
from xr_geos.common.units import times_column_mass, units_of
from xr_geos.errors import Advice, BadRequestError, Option
from xr_geos.products.tables import LAYER_COUNT

# Pressure levels that span these, in Pa, count as a whole column. 0.1% of the air is higher.
_TOP = 100.0
_BOTTOM = 100000.0
#: GEOS leaves a level undefined in the lowest half layer, beside higher ground, and in a mean
#: over times when it was buried. A gap this near the surface, in Pa, is not a hole.
_NEAR_GROUND = 5000.0
#: How far, in Pa, rounding can put the sum of a whole column's DELP from PS.
_MASS_TOLERANCE = 100.0
_OPEN_ALL_OR_PASS_PARTIAL = Advice(
    "Open every level that exists, or pass ",
    Option("partial", True),
    " to integrate over these alone.",
)


def column_integral(ds: xr.Dataset, name: str, *, partial: bool, hybrid: bool) -> xr.DataArray:
    """See `GeosAccessor.column_integral`."""
    field = fields.requested(ds, name)
    levels = find_levels(ds, "lev") if "lev" in field.dims else None
    if levels is None:
        raise BadRequestError(
            f"{field.name} has dimensions {field.dims}. "
            "A column integral needs a field along lev: on layers or on pressure levels."
        )
    refuse_hybrid_on_pressure_levels(levels, hybrid)
    units, units_factor = times_column_mass(units_of(field))
    other_dims = [dim for dim in field.dims if dim != "lev"]

    def integrate(batch: xr.Dataset) -> xr.Dataset:
        values = batch.variables[field.name]
        if levels.kind == "pressure":
            total = _over_pressure_levels(batch, values, levels, partial)
        else:
            total = _over_layers(batch, values, levels, partial, hybrid)
        total = total * (units_factor / GRAVITY)
        total = total.transpose(..., *other_dims)
        coords = coordinates.coords_within(batch, total.dims)
        return xr.Dataset({"total": (total.dims, total.data)}, coords)

    values_per_step = batches.largest_step(ds, [field.name])
    result = batches.in_time_batches(ds, integrate, values_per_step)["total"]
    extent = f"integral over {levels.describe()}" if partial else "column integral"
    result.attrs = {"long_name": f"{extent} of {field.attrs.get('long_name', field.name)}"}
    if units_of(field):
        result.attrs["units"] = units
    return result.rename(field.name)


def _partial_column_error(levels: VerticalAxis) -> BadRequestError:
    return BadRequestError(
        f"The dataset has {levels.describe()}, not a whole column.",
        advice=[_OPEN_ALL_OR_PASS_PARTIAL],
    )


def _over_layers(
    ds: xr.Dataset, values: xr.Variable, layers: VerticalAxis, partial: bool, hybrid: bool
) -> xr.Variable:
    """Return the sum of X dp over model layers, which must be all of them unless `partial`."""
    inputs: list[KernelInput] = [(values, "lev"), (thickness(ds, layers, hybrid=hybrid), "lev")]
    if partial:
        return map_columns(_sum_of_present, *inputs, output=None)
    if not layers.is_unbroken_from_top:
        raise _partial_column_error(layers)

    layer_count = known_layer_count(ds)
    if layer_count is None and fields.has_surface_pressure(ds):
        # The model's depth is unknown, so the mass itself must show that the column is whole.
        surface = fields.surface_pressure(ds, "A column integral")
        return map_columns(_sum_if_whole, *inputs, (surface, None), output=None)
    if len(layers.values) != (layer_count or LAYER_COUNT):
        raise _partial_column_error(layers)
    return map_columns(_sum, *inputs, output=None)


def _sum(values: Array, delp: Array, out: Array) -> None:
    """Sum X dp in each column. One NaN makes the sum NaN."""
    np.multiply(values, delp, dtype="f8").sum(axis=0, out=out[0])


def _sum_of_present(values: Array, delp: Array, out: Array) -> None:
    """Sum X dp in each column, passing over NaN. A column of nothing but NaN gives NaN, not 0."""
    products = np.multiply(values, delp, dtype="f8")
    is_empty = np.isnan(products).all(axis=0)
    out[0] = np.where(is_empty, np.nan, np.nansum(products, axis=0))


def _sum_if_whole(values: Array, delp: Array, surface: Array, out: Array) -> None:
    """Do as `_sum` does, if the layers' thickness adds up to the surface pressure."""
    shortfall = np.abs(surface[0] - MODEL_TOP_PRESSURE - delp.sum(axis=0, dtype="f8"))
    if np.any(shortfall > _MASS_TOLERANCE):
        raise BadRequestError(
            f"The layers' thickness differs from PS by up to {np.nanmax(shortfall):.0f} Pa, "
            "so they are not a whole column.",
            advice=[_OPEN_ALL_OR_PASS_PARTIAL],
        )
    _sum(values, delp, out)


def _over_pressure_levels(
    ds: xr.Dataset, values: xr.Variable, levels: VerticalAxis, partial: bool
) -> xr.Variable:
    """Return the sum of X dp over pressure levels, which must span the column unless `partial`."""
    if not partial and not _is_whole_column(ds, levels):
        raise _partial_column_error(levels)
    if len(levels.values) < 2:
        raise BadRequestError("One pressure level encloses no air.", advice=["Select two or more."])
    surface = fields.surface_pressure(ds, "An integral over pressure levels")
    if fields.is_staggered(values):
        raise BadRequestError("Surface pressure is known at cell centres: integrate a field there.")
    kernel = functools.partial(_sum_slabs, pressures=np.sort(levels.values), partial=partial)
    return map_columns(kernel, (levels.top_down(values), "lev"), (surface, None), output=None)


def _is_whole_column(ds: xr.Dataset, levels: VerticalAxis) -> bool:
    """Tell whether pressure levels span the atmosphere, and are as many as were published."""
    if levels.values.min() > _TOP or levels.values.max() < _BOTTOM:
        return False
    collection = origins.collection_of(ds)
    if collection is None or collection.vertical != "pressure":
        return True
    # Thinned levels span the column, but miss most of what is in it.
    published = [hectopascals for hectopascals in collection.levels if hectopascals * 100 >= _TOP]
    return len(levels.values) >= len(published)


def _sum_slabs(
    values: Array, surface: Array, out: Array, *, pressures: NDArray[np.float64], partial: bool
) -> None:
    """Sum X dp in each column, over the levels at `pressures`, top first.

    Each level stands for a slab of air that reaches halfway to its neighbours. The lowest level
    that has a value also stands for the air between it and the ground.
    """
    ground = surface[0]
    # The older products fill their levels below the ground with extrapolated values.
    is_present = ~np.isnan(values) & (pressures[:, None] <= ground)
    lowest_present = len(pressures) - 1 - np.argmax(is_present[::-1], axis=0)
    # Its slab is stretched down only if the next level is buried, or nearly. Else that is a hole.
    next_pressure = np.append(pressures[1:], np.inf)[lowest_present]
    reaches_floor = next_pressure >= ground - _NEAR_GROUND

    # Where the levels stop short of the top or of the ground, so does the integral.
    ceiling = min(MODEL_TOP_PRESSURE, pressures[0]) if pressures[0] <= _TOP else pressures[0]
    floor = ground if pressures[-1] >= _BOTTOM else np.minimum(ground, pressures[-1])

    halfway = (pressures[:-1] + pressures[1:]) / 2
    slab_edges = np.concatenate([[ceiling], halfway, pressures[-1:]])
    slab_depths = np.where(is_present, np.diff(slab_edges)[:, None], 0.0)
    # This is negative where the ground cuts the slab short.
    down_to_floor = np.where(reaches_floor, floor - slab_edges[lowest_present + 1], 0)
    slab_depths[lowest_present, np.arange(len(ground))] += down_to_floor

    is_usable = is_present.any(axis=0)
    if not partial:
        has_no_hole = is_present.sum(axis=0) == lowest_present + 1
        is_usable &= reaches_floor & has_no_hole
    total = (np.where(is_present, values, 0) * slab_depths).sum(axis=0)
    out[0] = np.where(is_usable, total, np.nan)
