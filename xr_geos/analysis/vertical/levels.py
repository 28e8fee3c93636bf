"""The pressure of a dataset's levels, by section 4.2 of the MERRA-2 specification.

Model layers follow the ground, so their pressure differs from place to place. It is taken from the
first of these that the dataset has:

- PL, the pressure of each layer, or PLE, that of each edge between layers.
- DELP, each layer's thickness, summed down from the model's top or up from the surface pressure.

Only if the user asks for `hybrid` is it worked out from the grid's coefficients instead.
"""

from collections.abc import Hashable
from functools import partial

import numpy as np
import xarray as xr

from xr_geos.analysis import coordinates, fields
from xr_geos.analysis.vertical.axes import (
    VerticalAxis,
    find_levels,
    known_layer_count,
)
from xr_geos.analysis.vertical.columns import map_columns, with_dim_renamed, with_new_dim
from xr_geos.common.arrays import Array, as_slice
from xr_geos.common.constants import MODEL_TOP_PRESSURE
from xr_geos.common.names import find_name
from xr_geos.errors import Advice, BadRequestError, Option, UnknownNameError
from xr_geos.products.tables import LAYER_COUNT, hybrid_coefficients

_TRY_HYBRID = Advice(
    "With PS, ",
    Option("hybrid", True),
    " uses the 72-layer coefficients instead, which GMAO advises against.",
)
#: The share by which the lowest layer's DELP may differ from what the coefficients give.
_THICKNESS_TOLERANCE = 0.01


def layer_pressure(ds: xr.Dataset, *, hybrid: bool) -> xr.DataArray:
    """See `GeosAccessor.pressure`."""
    levels = find_levels(ds, "lev") or _layers_between_edges(ds)
    return _labelled_pressure(ds, levels, "pressure", hybrid)


def edge_pressure(ds: xr.Dataset, *, hybrid: bool) -> xr.DataArray:
    """See `GeosAccessor.edge_pressure`."""
    edges = find_levels(ds, "lev_edge") or _edges_around(_model_layers(ds))
    return _labelled_pressure(ds, edges, "edge_pressure", hybrid)


def _labelled_pressure(
    ds: xr.Dataset, levels: VerticalAxis, name: str, hybrid: bool
) -> xr.DataArray:
    values = pressure_at(ds, levels, hybrid=hybrid).astype("f8", copy=False)
    is_one_selected_level = levels.dim in ds.coords and levels.dim not in ds.dims
    if is_one_selected_level:
        values = values.isel({levels.dim: 0})
    coords = coordinates.coords_within(ds, values.dims)
    if levels.dim not in coords:
        # These are the edges of a dataset of layers, or the layers of one of edges.
        coords[levels.dim] = _number_coordinate(levels)
    attrs = {"long_name": name.replace("_", " "), "standard_name": "air_pressure", "units": "Pa"}
    return xr.DataArray(values.data, coords, values.dims, name, attrs)


def pressure_at(ds: xr.Dataset, levels: VerticalAxis, *, hybrid: bool) -> xr.Variable:
    """Return the pressure in Pa at `levels`, in their order. Stored ones keep their precision."""
    refuse_hybrid_on_pressure_levels(levels, hybrid)
    if levels.kind == "pressure":
        return xr.Variable(levels.dim, levels.values)
    if hybrid:
        return _from_coefficients(ds, levels)
    if levels.kind == "edge":
        return _pressure_of_edges(ds, levels)
    return _pressure_of_layers(ds, levels)


def refuse_hybrid_on_pressure_levels(levels: VerticalAxis, hybrid: bool) -> None:
    if hybrid and levels.kind == "pressure":
        raise BadRequestError("hybrid=True is for model layers; these are pressure levels.")


def pressure_inputs(ds: xr.Dataset, levels: VerticalAxis, *, hybrid: bool) -> list[Hashable]:
    """Return the variables that are needed to find a pressure among `levels`.

    They are those that `pressure_at` may read. On pressure levels it is the surface pressure,
    which shows what is below the ground.
    """
    surface = find_name(ds.variables, *fields.SURFACE_PRESSURE)
    if hybrid or levels.kind == "pressure":
        names = [surface]
    else:
        stored = find_name(ds.variables, "PL" if levels.kind == "layer" else "PLE")
        if stored is not None:
            return [stored]
        names = [surface, *(find_name(ds.variables, name) for name in ("PL", "PLE", "DELP"))]
    return [name for name in names if name is not None]


def thickness(ds: xr.Dataset, layers: VerticalAxis, *, hybrid: bool) -> xr.Variable:
    """Return the pressure thickness of each layer, in Pa."""
    if hybrid:
        # Both sets of edges lie along the layers' dimension, so that they can be subtracted.
        top = _from_coefficients(ds, VerticalAxis("lev", "edge", layers.values))
        bottom = _from_coefficients(ds, VerticalAxis("lev", "edge", layers.values + 1))
        return bottom - top
    if fields.find(ds, "DELP") is None:
        stored_edges = _stored_top_and_bottom(ds, layers)
        if stored_edges is not None:
            top, bottom = stored_edges
            return bottom - top
    return _delp(ds)


def _pressure_of_layers(ds: xr.Dataset, layers: VerticalAxis) -> xr.Variable:
    """Return PL, or else the mean of each layer's two edges, which is how GEOS defines PL."""
    stored = fields.find(ds, "PL")
    if stored is not None:
        return _pascals_along(stored, "lev")
    stored_edges = _stored_top_and_bottom(ds, layers)
    if stored_edges is not None:
        top, bottom = stored_edges
        return (top + bottom) / 2
    return layers.as_stored(_sum_delp(ds, layers, at_edges=False))


def _pressure_of_edges(ds: xr.Dataset, edges: VerticalAxis) -> xr.Variable:
    """Return PLE, or else work it out from the layers that the edges bound."""
    stored = fields.find(ds, "PLE")
    if stored is not None:
        return _pascals_along(stored, "lev_edge")
    if "lev" not in ds.coords:
        raise _missing_pressure_error(ds, "PLE", "Pressure at edges")
    layers = _model_layers(ds)
    if not np.isin(edges.values, _edges_around(layers).values).all():
        raise BadRequestError(
            f"DELP of {layers.describe()} does not give the pressure of {edges.describe()}.",
            advice=["Include PLE, or the layers between those edges."],
        )
    middles = fields.find(ds, "PL")
    if middles is not None and not _can_sum_delp(ds, layers):
        return _edges_from_middles(ds, middles, layers, edges)
    all_edges = _sum_delp(ds, layers, at_edges=True)
    return all_edges.isel(lev_edge=as_slice(edges.numbers - layers.numbers.min()))


def _edges_from_middles(
    ds: xr.Dataset, middles: xr.DataArray, layers: VerticalAxis, edges: VerticalAxis
) -> xr.Variable:
    """Return the pressure of edges as PL, less or plus half of DELP. Any layers will do."""
    # Each edge is taken from the layer beneath it, if the dataset has that, or else the one above.
    is_top_of_layer = np.isin(edges.numbers, layers.numbers)
    layer_numbers = np.where(is_top_of_layer, edges.numbers, edges.numbers - 1)
    positions = np.searchsorted(np.sort(layers.numbers), layer_numbers)

    delp = layers.top_down(_delp(ds)).isel(lev=positions)
    middle = layers.top_down(_pascals_along(middles, "lev")).isel(lev=positions)
    half = xr.Variable("lev", np.where(is_top_of_layer, -0.5, 0.5))
    return with_dim_renamed(middle + delp * half, "lev", "lev_edge")


def _can_sum_delp(ds: xr.Dataset, layers: VerticalAxis) -> bool:
    """Tell whether the layers join up with a known pressure: the model's top, or the surface."""
    if layers.is_unbroken_from_top:
        return True
    return _may_reach_ground(ds, layers) and fields.has_surface_pressure(ds)


def _may_reach_ground(ds: xr.Dataset, layers: VerticalAxis) -> bool:
    """Tell whether the layers run unbroken to the lowest, which is 72 unless more is known."""
    lowest = known_layer_count(ds) or LAYER_COUNT
    return layers.is_contiguous and bool(layers.values.max() == lowest)


def _sum_delp(ds: xr.Dataset, layers: VerticalAxis, *, at_edges: bool) -> xr.Variable:
    """Sum DELP to the pressure of the layers' middles, or of their edges, top first."""
    delp = layers.top_down(_delp(ds))
    layer_count = len(layers.values)
    output = ("lev_edge", layer_count + 1) if at_edges else ("lev", layer_count)
    if layers.is_unbroken_from_top:
        return map_columns(_sum_down, (delp, "lev"), output=output)

    if not _may_reach_ground(ds, layers):
        fault = "reach neither the top nor the ground" if layers.is_contiguous else "have holes"
        raise BadRequestError(
            f"DELP cannot be summed to a pressure over {layers.describe()}, which {fault}.",
            advice=[
                "Work out the pressure before selecting layers, or include PL or PLE.",
                _TRY_HYBRID,
            ],
        )
    surface = fields.surface_pressure(ds, f"Summing {layers.describe()} up from the ground")
    kernel = partial(_sum_up, is_depth_known=known_layer_count(ds) is not None)
    return map_columns(kernel, (delp, "lev"), (surface, None), output=output)


def _sum_down(delp: Array, out: Array) -> None:
    """Sum a block of columns down from the model's top. This is a kernel for `map_columns`."""
    top = np.full(delp.shape[1], MODEL_TOP_PRESSURE)
    _accumulate(top, delp, out)


def _sum_up(delp: Array, surface: Array, out: Array, *, is_depth_known: bool) -> None:
    """Sum a block of columns up from the ground. This is a kernel for `map_columns`."""
    if not is_depth_known:
        _require_lowest_layer_on_ground(delp[-1], surface[0])
    _accumulate(surface[0].copy(), -delp[::-1], out[::-1])


def _accumulate(edge: Array, changes: Array, out: Array) -> None:
    """Cross the layers one by one from the pressure `edge`, which is changed in place.

    `changes` has the change in pressure across each layer. `out` gets the pressure of each layer's
    middle or, if it has one more row than there are layers, of each edge.
    """
    wants_edges = len(out) > len(changes)
    for layer, change in enumerate(changes):
        out[layer] = edge if wants_edges else edge + change / 2
        edge += change
    if wants_edges:
        out[-1] = edge


def _require_lowest_layer_on_ground(delp: Array, surface: Array) -> None:
    """Check that layer 72 is as thick as the 72-layer grid has it at this surface pressure.

    GEOS also runs with more layers, and then layer 72 is far above the ground.
    """
    ak, bk = hybrid_coefficients()
    expected = ak[-1] - ak[-2] + (bk[-1] - bk[-2]) * surface
    if np.any(np.abs(delp - expected) > _THICKNESS_TOLERANCE * expected):
        raise BadRequestError(
            "DELP of layer 72 is not that of the 72-layer grid at this PS, so the layer may not "
            "touch the ground.",
            advice=["Include PL or PLE, or every layer from the top."],
        )


def _from_coefficients(ds: xr.Dataset, levels: VerticalAxis) -> xr.Variable:
    """Return the pressure ak + bk PS, from the tables of the 72-layer grid's edges."""
    ak, bk = hybrid_coefficients()
    if levels.kind == "layer":
        ak = (ak[:-1] + ak[1:]) / 2
        bk = (bk[:-1] + bk[1:]) / 2
    if levels.values.max() > len(ak) or known_layer_count(ds) not in (None, LAYER_COUNT):
        raise BadRequestError(
            f"The hybrid coefficients are those of the 72-layer grid, and {levels.describe()} "
            "belong to another.",
            advice=["Use DELP, PL or PLE."],
        )
    rows = levels.numbers - 1
    surface = fields.surface_pressure(ds, "Pressure from the hybrid coefficients")
    pressure = surface * xr.Variable(levels.dim, bk[rows]) + xr.Variable(levels.dim, ak[rows])
    # Put the levels where a stored field has them.
    leading_dims = [dim for dim in surface.dims if dim in ("member", "time")]
    return pressure.transpose(*leading_dims, levels.dim, ...)


def _stored_top_and_bottom(
    ds: xr.Dataset, layers: VerticalAxis
) -> tuple[xr.Variable, xr.Variable] | None:
    """Return PLE at the top and at the bottom of each layer, if the dataset has all those edges."""
    stored = fields.find(ds, "PLE")
    edges = find_levels(ds, "lev_edge")
    if stored is None or edges is None:
        return None
    if not np.isin(_edges_around(layers).values, edges.values).all():
        return None
    pressure = edges.top_down(_pascals_along(stored, "lev_edge")).astype("f8")
    top_positions = np.searchsorted(np.sort(edges.numbers), layers.numbers)
    top = pressure.isel(lev_edge=as_slice(top_positions))
    bottom = pressure.isel(lev_edge=as_slice(top_positions + 1))
    return with_dim_renamed(top, "lev_edge", "lev"), with_dim_renamed(bottom, "lev_edge", "lev")


def _delp(ds: xr.Dataset) -> xr.Variable:
    field = fields.find(ds, "DELP")
    if field is None:
        raise _missing_pressure_error(ds, "DELP", "Working on model layers")
    return _pascals_along(field, "lev")


def _missing_pressure_error(ds: xr.Dataset, name: str, purpose: str) -> UnknownNameError:
    """Word the error for an absent field that the coefficients could stand in for."""
    error = fields.missing_input_error(ds, [name], purpose)
    return UnknownNameError(error.problem, advice=[*error.advice, _TRY_HYBRID])


def _pascals_along(field: xr.DataArray, dim: str) -> xr.Variable:
    """Return a stored pressure in Pa, with `dim` put back if one level was selected from it."""
    values = fields.in_units(field, "Pa")
    if dim in values.dims:
        return values
    if dim not in field.coords:
        raise BadRequestError(f"{field.name} should lie along {dim}, but has {field.dims}.")
    return with_new_dim(values, dim)


def _model_layers(ds: xr.Dataset) -> VerticalAxis:
    """Return the dataset's `lev`, which must hold model layers."""
    layers = find_levels(ds, "lev")
    if layers is None or layers.kind != "layer":
        instead = "no levels" if layers is None else "pressure levels"
        raise BadRequestError(
            f"This needs model layers or their edges, and the dataset has {instead}.",
            advice=["Use a collection whose name ends in Nv or Ne."],
        )
    return layers


def _layers_between_edges(ds: xr.Dataset) -> VerticalAxis:
    """Return the layers of which a dataset of edges has both the top and the bottom."""
    edges = find_levels(ds, "lev_edge")
    if edges is None:
        raise BadRequestError("The dataset has no levels. Pressure needs a 3-D collection.")
    has_next_edge = np.isin(edges.values + 1, edges.values)
    if not has_next_edge.any():
        raise BadRequestError(
            f"No layer has both edges among {edges.describe()}: use edge_pressure."
        )
    return VerticalAxis("lev", "layer", edges.values[has_next_edge])


def _edges_around(layers: VerticalAxis) -> VerticalAxis:
    """Return the top and bottom edges of the layers, each once, running as the layers do."""
    numbers = np.union1d(layers.values, layers.values + 1)
    if layers.is_bottom_up:
        numbers = numbers[::-1]
    return VerticalAxis("lev_edge", "edge", numbers)


def _number_coordinate(levels: VerticalAxis) -> xr.Variable:
    """Return a coordinate of layer or edge numbers, like that of an opened file."""
    attrs = {
        "long_name": f"model {levels.kind}",
        "units": "1",
        "positive": "down",
        "axis": "Z",
        "geos_vertical": levels.kind,
    }
    return xr.Variable(levels.dim, levels.numbers.astype("i4"), attrs)
