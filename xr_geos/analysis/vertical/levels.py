"""A dataset's levels: their kind, which way they run, and their pressure.

The rule for pressure is that of the MERRA-2 specification, section 4.2.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xr_geos.analysis import fields
from xr_geos.analysis.fields import collection_of
from xr_geos.analysis.vertical.columns import Array, map_columns, with_new_dim
from xr_geos.common.arrays import as_slice
from xr_geos.common.constants import MODEL_TOP_PRESSURE
from xr_geos.common.names import find_name
from xr_geos.common.selection import ORIGIN_ATTR, VERTICAL_DIMS
from xr_geos.common.units import factor_to, units_of
from xr_geos.errors import BadRequestError, GeosError, UnknownNameError
from xr_geos.products.model import VerticalKind
from xr_geos.products.tables import LAYER_COUNT, hybrid_coefficients


@dataclass(frozen=True)
class VerticalAxis:
    """One vertical coordinate, in the dataset's order."""

    dim: str
    kind: VerticalKind
    #: Pressures in Pa, or layer or edge numbers. Either way they grow downwards.
    values: NDArray[np.float64]

    @property
    def numbers(self) -> NDArray[np.intp]:
        return self.values.astype(np.intp)

    @property
    def is_contiguous(self) -> bool:
        return bool(np.all(np.diff(np.sort(self.values)) == 1))

    @property
    def is_bottom_up(self) -> bool:
        return bool(self.values[0] > self.values[-1])

    def top_down(self, variable: xr.Variable) -> xr.Variable:
        """`variable` with its levels sorted from the top."""
        return variable.isel({self.dim: as_slice(np.argsort(self.values))})

    def as_stored(self, top_down: xr.Variable) -> xr.Variable:
        """The inverse of `top_down`."""
        return top_down.isel({self.dim: as_slice(np.argsort(np.argsort(self.values)))})

    def describe(self) -> str:
        first, last, count = self.values.min(), self.values.max(), len(self.values)
        if self.kind == "pressure":
            return f"{count} levels from {last / 100:g} to {first / 100:g} hPa"
        span = f"{self.kind}s {first:g} to {last:g}"
        return span if self.is_contiguous else f"{count} of {span}"


def find_levels(ds: xr.Dataset, dim: str) -> VerticalAxis | None:
    """The levels along `dim`, or the one level that was selected from it."""
    if dim not in ds.variables and dim not in ds.dims:
        return None
    coordinate = ds[dim]
    kind = coordinate.attrs.get("geos_vertical")
    if kind != "pressure" and coordinate.attrs.get(ORIGIN_ATTR) == "ground":
        raise BadRequestError(
            f"{dim} counts from the ground, on a grid that is not known to be GEOS's 72 layers, so "
            "its pressures cannot be worked out. Use the file's own pressure field."
        )
    if kind not in ("pressure", "layer", "edge"):
        raise BadRequestError(
            f"Nothing says whether {dim} holds pressures or layer numbers. Open the file with "
            f'engine="geos", or set ds["{dim}"].attrs["geos_vertical"] to "pressure" (hPa), '
            '"layer" or "edge". Layers must be numbered as in GEOS, with 1 at the top: '
            "GEOS-Chem's count from the ground."
        )
    values = np.atleast_1d(coordinate.values).astype("f8")
    if kind == "pressure":
        values = values * (factor_to(coordinate, "Pa") if units_of(coordinate) else 100)
    distinct = values.size > 0 and len(np.unique(values)) == values.size and np.all(values > 0)
    if not distinct or (kind != "pressure" and np.any(values % 1)):
        wanted = "pressures" if kind == "pressure" else f"whole {kind} numbers, from 1"
        raise BadRequestError(f"{dim} must hold distinct {wanted}, but is {coordinate.values}.")
    return VerticalAxis(dim, kind, values)


def vertical_axes(ds: xr.Dataset, purpose: str) -> list[VerticalAxis]:
    """The dataset's vertical dimensions; an error if it has none."""
    found = (find_levels(ds, dim) for dim in VERTICAL_DIMS if dim in ds.dims)
    axes = [levels for levels in found if levels is not None]
    if not axes:
        raise BadRequestError(
            f"{purpose} needs levels, but the dataset's dimensions are {tuple(ds.dims)}. "
            "Use a 3-D collection, and select levels after this step, not before."
        )
    return axes


def known_layer_count(ds: xr.Dataset) -> int | None:
    """How many layers the model had, where the dataset or the tables prove it."""
    if "nominal_pressure" in ds.coords:
        return LAYER_COUNT
    collection = collection_of(ds)
    if collection is None or not collection.levels or collection.vertical == "pressure":
        return None
    return int(max(collection.levels)) - (collection.vertical == "edge")


def layer_pressure(ds: xr.Dataset, *, hybrid: bool) -> xr.DataArray:
    """See `GeosAccessor.pressure`."""
    return _labelled(ds, find_levels(ds, "lev") or _layers_between(ds), "pressure", hybrid)


def edge_pressure(ds: xr.Dataset, *, hybrid: bool) -> xr.DataArray:
    """See `GeosAccessor.edge_pressure`."""
    edges = find_levels(ds, "lev_edge") or _edges_around(_model_layers(ds))
    return _labelled(ds, edges, "edge_pressure", hybrid)


def _labelled(ds: xr.Dataset, levels: VerticalAxis, name: str, hybrid: bool) -> xr.DataArray:
    values = pressure_at(ds, levels, hybrid=hybrid).astype("f8", copy=False)
    if levels.dim in ds.coords and levels.dim not in ds.dims:
        values = values.isel({levels.dim: 0})
    coords = fields.coords_within(ds, values.dims)
    if levels.dim not in coords:
        coords[levels.dim] = _numbering(levels)
    attrs = {"long_name": name.replace("_", " "), "standard_name": "air_pressure", "units": "Pa"}
    return xr.DataArray(values.data, coords, values.dims, name, attrs)


def pressure_at(ds: xr.Dataset, levels: VerticalAxis, *, hybrid: bool) -> xr.Variable:
    """Pressure in Pa at `levels`, in their order. Stored pressures keep their precision."""
    if levels.kind == "pressure":
        if hybrid:
            raise BadRequestError("hybrid=True is for model layers; these are pressure levels.")
        return xr.Variable(levels.dim, levels.values)
    if hybrid:
        return _from_coefficients(ds, levels)
    if levels.kind == "edge":
        return _edges(ds, levels)
    if (stored := fields.find(ds, "PL")) is not None:
        return _along(stored, "lev")
    if (pair := _stored_edge_pair(ds, levels)) is not None:
        return (pair[0] + pair[1]) / 2
    return levels.as_stored(_summed(ds, levels, "lev"))


def pressure_inputs(ds: xr.Dataset, levels: VerticalAxis, *, hybrid: bool) -> list[Hashable]:
    """The variables that `pressure_at` may read, and the surface pressure where it can matter."""
    surface = find_name(ds.variables, *fields.SURFACE_PRESSURE)
    if hybrid or levels.kind == "pressure":
        names = [surface]
    elif stored := find_name(ds.variables, "PL" if levels.kind == "layer" else "PLE"):
        names = [stored]
    else:
        names = [surface, *(find_name(ds.variables, name) for name in ("PL", "PLE", "DELP"))]
    return [name for name in names if name is not None]


def thickness(ds: xr.Dataset, layers: VerticalAxis, *, hybrid: bool) -> xr.Variable:
    """Pressure thickness of each layer in Pa."""
    if hybrid:
        upper, lower = (_from_coefficients(ds, _side(layers, below)) for below in (0, 1))
        return lower - upper
    if fields.find(ds, "DELP") is None and (pair := _stored_edge_pair(ds, layers)) is not None:
        return pair[1] - pair[0]
    return _delp(ds)


def _edges(ds: xr.Dataset, edges: VerticalAxis) -> xr.Variable:
    if (stored := fields.find(ds, "PLE")) is not None:
        return _along(stored, "lev_edge")
    if "lev" not in ds.coords:
        raise _with_hybrid_hint(fields.missing_input_error(ds, ["PLE"], "Pressure at edges"))
    layers = _model_layers(ds)
    numbers = np.sort(layers.numbers)
    if not np.isin(edges.numbers, [*numbers, *(numbers + 1)]).all():
        raise BadRequestError(
            f"DELP of {layers.describe()} does not give the pressure of {edges.describe()}. "
            "Include PLE, or the layers between those edges."
        )
    middle = fields.find(ds, "PL")
    if middle is None or _is_anchored(ds, layers):
        return _summed(ds, layers, "lev_edge").isel(lev_edge=as_slice(edges.numbers - numbers[0]))
    # PL is the mean of a layer's edges, so each layer gives both of its own.
    is_top = np.isin(edges.numbers, numbers)
    owner = {"lev": np.searchsorted(numbers, edges.numbers - ~is_top)}
    half = layers.top_down(_delp(ds)).isel(owner) * xr.Variable("lev", np.where(is_top, -0.5, 0.5))
    return _renamed(layers.top_down(_along(middle, "lev")).isel(owner) + half, "lev", "lev_edge")


def _summed(ds: xr.Dataset, layers: VerticalAxis, dim: str) -> xr.Variable:
    """DELP summed to the layers (`dim` is lev) or to their edges, top first."""
    delp = (layers.top_down(_delp(ds)), "lev")
    output = (dim, len(layers.values) + (dim == "lev_edge"))
    if layers.is_contiguous and layers.values.min() == 1:
        return map_columns(_sum_down, delp, output=output)
    if not _may_reach_ground(ds, layers):
        problem = "reach neither the top nor the ground" if layers.is_contiguous else "have holes"
        raise _with_hybrid_hint(
            BadRequestError(
                f"DELP cannot be summed to a pressure over {layers.describe()}, which {problem}. "
                "Work out the pressure before selecting layers, or include PL or PLE."
            )
        )
    surface = fields.surface_pressure(ds, f"Summing {layers.describe()} up from the ground")
    kernel = partial(_sum_up, verify=known_layer_count(ds) is None)
    return map_columns(kernel, delp, (surface, None), output=output)


def _may_reach_ground(ds: xr.Dataset, layers: VerticalAxis) -> bool:
    lowest = known_layer_count(ds) or LAYER_COUNT
    return layers.is_contiguous and bool(layers.values.max() == lowest)


def _is_anchored(ds: xr.Dataset, layers: VerticalAxis) -> bool:
    if layers.is_contiguous and layers.values.min() == 1:
        return True
    return _may_reach_ground(ds, layers) and fields.find(ds, *fields.SURFACE_PRESSURE) is not None


def _sum_down(delp: Array, out: Array) -> None:
    _accumulate(np.full(delp.shape[1], MODEL_TOP_PRESSURE), delp, out)


def _sum_up(delp: Array, surface: Array, out: Array, *, verify: bool) -> None:
    if verify:
        _verify_lowest_layer(delp[-1], surface[0])
    _accumulate(surface[0].copy(), -delp[::-1], out[::-1])


def _accumulate(edge: Array, steps: Array, out: Array) -> None:
    """Walk from `edge` by `steps`, keeping every edge, or the middles if `out` is one shorter."""
    keeps_edges = len(out) > len(steps)
    for step, row in zip(steps, out, strict=False):
        row[:] = edge if keeps_edges else edge + step / 2
        edge += step
    if keeps_edges:
        out[-1] = edge


def _verify_lowest_layer(delp: Array, surface: Array) -> None:
    """GEOS also runs with more layers, and then layer 72 is far above the ground."""
    ak, bk = hybrid_coefficients()
    expected = ak[-1] - ak[-2] + (bk[-1] - bk[-2]) * surface
    if np.any(np.abs(delp - expected) > 0.01 * expected):
        raise BadRequestError(
            "DELP of layer 72 is not that of the 72-layer grid at this PS, so the layer may not "
            "touch the ground. Include PL or PLE, or every layer from the top."
        )


def _from_coefficients(ds: xr.Dataset, levels: VerticalAxis) -> xr.Variable:
    is_layer = levels.kind == "layer"
    beyond = levels.values.max() > LAYER_COUNT + (not is_layer)
    if beyond or known_layer_count(ds) not in (None, LAYER_COUNT):
        raise BadRequestError(
            f"The hybrid coefficients are those of the 72-layer grid, and {levels.describe()} "
            "belong to another. Use DELP, PL or PLE."
        )
    index = levels.numbers - 1
    ak, bk = (
        xr.Variable(levels.dim, (table[index] + table[index + is_layer]) / 2)
        for table in hybrid_coefficients()
    )
    surface = fields.surface_pressure(ds, "Pressure from the hybrid coefficients")
    leading = [dim for dim in surface.dims if dim in ("member", "time")]
    return (surface * bk + ak).transpose(*leading, levels.dim, ...)


def _stored_edge_pair(
    ds: xr.Dataset, layers: VerticalAxis
) -> tuple[xr.Variable, xr.Variable] | None:
    """PLE above and below each layer, if the dataset has all of those edges."""
    stored, edges = fields.find(ds, "PLE"), find_levels(ds, "lev_edge")
    if stored is None or edges is None:
        return None
    if not np.isin([*layers.numbers, *(layers.numbers + 1)], edges.numbers).all():
        return None
    values = edges.top_down(_along(stored, "lev_edge")).astype("f8")
    upper = np.searchsorted(np.sort(edges.numbers), layers.numbers)
    above, below = (values.isel(lev_edge=as_slice(upper + step)) for step in (0, 1))
    return _renamed(above, "lev_edge", "lev"), _renamed(below, "lev_edge", "lev")


def _delp(ds: xr.Dataset) -> xr.Variable:
    field = fields.find(ds, "DELP")
    if field is None:
        raise _with_hybrid_hint(fields.missing_input_error(ds, ["DELP"], "Working on model layers"))
    return _along(field, "lev")


def _with_hybrid_hint(error: BadRequestError | UnknownNameError) -> GeosError:
    return type(error)(
        f"{error} With PS, hybrid=True uses the 72-layer coefficients instead, "
        "which GMAO advises against."
    )


def _along(field: xr.DataArray, dim: str) -> xr.Variable:
    """A stored pressure in Pa, with `dim` put back if one level was selected from it."""
    values = fields.in_units(field, "Pa")
    if dim in values.dims:
        return values
    if dim not in field.coords:
        raise BadRequestError(f"{field.name} should lie along {dim}, but has {field.dims}.")
    return with_new_dim(values, dim)


def _model_layers(ds: xr.Dataset) -> VerticalAxis:
    layers = find_levels(ds, "lev")
    if layers is None or layers.kind != "layer":
        has = "no levels" if layers is None else "pressure levels"
        raise BadRequestError(
            f"This needs model layers or their edges, and the dataset has {has}. "
            "Use a collection whose name ends in Nv or Ne."
        )
    return layers


def _layers_between(ds: xr.Dataset) -> VerticalAxis:
    """The layers that a dataset of edges encloses."""
    edges = find_levels(ds, "lev_edge")
    if edges is None:
        raise BadRequestError("The dataset has no levels. Pressure needs a 3-D collection.")
    numbers = edges.values[np.isin(edges.values + 1, edges.values)]
    if not numbers.size:
        raise BadRequestError(
            f"No layer has both edges among {edges.describe()}: use edge_pressure."
        )
    return VerticalAxis("lev", "layer", numbers)


def _edges_around(layers: VerticalAxis) -> VerticalAxis:
    numbers = np.union1d(layers.values, layers.values + 1)
    return VerticalAxis("lev_edge", "edge", numbers[::-1] if layers.is_bottom_up else numbers)


def _side(layers: VerticalAxis, below: int) -> VerticalAxis:
    """The edge above (0) or below (1) each layer, along the layers' own dimension."""
    return VerticalAxis("lev", "edge", layers.values + below)


def _numbering(levels: VerticalAxis) -> xr.Variable:
    attrs = {
        "long_name": f"model {levels.kind}",
        "units": "1",
        "positive": "down",
        "axis": "Z",
        "geos_vertical": levels.kind,
    }
    return xr.Variable(levels.dim, levels.numbers.astype("i4"), attrs)


def _renamed(variable: xr.Variable, old: str, new: str) -> xr.Variable:
    return xr.Variable([new if dim == old else dim for dim in variable.dims], variable.data)
