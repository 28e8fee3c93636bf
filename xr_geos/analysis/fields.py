"""The input fields of a calculation: finding them in a dataset, and reading them economically."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.analysis.coordinates import bounds_names
from xr_geos.analysis.origins import collection_of
from xr_geos.common.arrays import CellKey
from xr_geos.common.constants import CUBE_DIMS, GRAVITY
from xr_geos.common.names import find_name
from xr_geos.common.selection import FACE_DIMS
from xr_geos.common.units import factor_to, units_of
from xr_geos.common.xarray_internals import read_selection
from xr_geos.errors import Advice, BadRequestError, Term, UnknownNameError
from xr_geos.products import registry
from xr_geos.products.model import Collection

#: The names of the surface pressure: GEOS's first, then ARM's.
SURFACE_PRESSURE = ("PS", "psfc", "sfc_pres", "p_srf_aver")
#: The names of the ground's height, in files that lack its geopotential, PHIS.
_SURFACE_HEIGHT = ("zs", "zsfc")
#: No surface pressure on Earth is above this in hPa, or below it in Pa.
HIGHEST_HECTOPASCALS = 1200.0

_MOST_COLLECTIONS_LISTED = 8
_MOST_INPUTS_LISTED = 2


def find(ds: xr.Dataset, *names: str) -> xr.DataArray | None:
    """Return the first of `names` that the dataset has, in any letter case."""
    name = find_name(ds.variables, *names)
    return None if name is None else ds[name]


def require(ds: xr.Dataset, *names: str, purpose: str) -> xr.DataArray:
    """Return an input that goes by any of `names`, or say that `purpose` needs it."""
    field = find(ds, *names)
    if field is None:
        raise missing_input_error(ds, names, purpose)
    return field


def requested(ds: xr.Dataset, name: str) -> xr.DataArray:
    """Return a variable that the user named, or say what they may have meant."""
    field = find(ds, name)
    if field is None:
        raise registry.unknown_variable_error(name, map(str, ds.data_vars), collection_of(ds))
    return field


def chosen_names(
    ds: xr.Dataset,
    variables: str | Iterable[str] | None,
    dims: Iterable[Hashable],
    left_out: Sequence[str] = (),
) -> list[Hashable]:
    """Return the variables that a calculation along `dims` is to give.

    With `variables` None, that is every one that it can give. One that the user named and that it
    cannot give is an error. `left_out` has, in capitals, those that describe the old levels.
    """
    along = set(dims)
    bounds = bounds_names(ds)

    def why_unusable(name: Hashable) -> str | None:
        variable = ds.variables[name]
        if str(name).upper() in left_out:
            return "describes the old levels, and is used without being named"
        if name in bounds:
            return "holds the bounds of a coordinate"
        if "nf" in along and "nf" in variable.dims and not set(CUBE_DIMS) <= set(variable.dims):
            return "describes the cubed sphere"
        if is_staggered(variable):
            return "lies on cell faces, not at cell centres"
        if not is_numeric(variable) and along.intersection(variable.dims):
            return f"holds {variable.dtype}, not numbers"
        return None

    if variables is None:
        return [name for name in ds.data_vars if why_unusable(name) is None]

    asked = [variables] if isinstance(variables, str) else variables
    names = list(dict.fromkeys(requested(ds, name).name for name in asked))
    for name in names:
        reason = why_unusable(name)
        if reason is not None:
            advice = Advice("Leave it out of ", Term("`variables`", "--variables"), ".")
            raise BadRequestError(f"{name} {reason}.", advice=[advice])
    return names


def missing_input_error(ds: xr.Dataset, names: Sequence[str], purpose: str) -> UnknownNameError:
    """Word the error for an absent input that goes by any of `names`, saying where it is."""
    own = collection_of(ds)
    holders = {name: registry.collections_with(name) for name in names}
    if own is not None:
        # Point to other products only if the dataset's own product has the input nowhere.
        in_own_product = {}
        for name, collections in holders.items():
            in_own_product[name] = [each for each in collections if each.product == own.product]
        if any(in_own_product.values()):
            holders = in_own_product

    where_to_find = [
        f"{name} is in {_list_nearest_first(collections, own)}."
        for name, collections in holders.items()
        if collections
    ]
    return UnknownNameError(
        f"{purpose} needs {names[0]}, which this dataset lacks.",
        advice=[
            *where_to_find[:_MOST_INPUTS_LISTED],
            "Include it when you open the data, or add it with ds.assign().",
        ],
    )


def _list_nearest_first(collections: list[Collection], own: Collection | None) -> str:
    """List the short names of collections, starting with those most like the dataset's `own`."""

    def differences(other: Collection) -> tuple[bool, ...]:
        if own is None:
            # With nothing to compare with, monthly and diurnal means go last.
            return (other.cadence.composite is not None,)
        return (
            other != own,
            other.cadence.composite != own.cadence.composite,
            other.cadence != own.cadence,
        )

    esdts = [collection.esdt for collection in sorted(collections, key=differences)]
    text = ", ".join(esdts[:_MOST_COLLECTIONS_LISTED])
    if len(esdts) > _MOST_COLLECTIONS_LISTED:
        text += f" and {len(esdts) - _MOST_COLLECTIONS_LISTED} more"
    return text


def in_units(field: xr.DataArray, units: str) -> xr.Variable:
    """Return the values of `field` in `units`. They are not read if they are in those already."""
    factor = factor_to(field, units)
    if factor == 1:
        return field.variable
    return field.variable.astype("f8") * factor


def surface_pressure(ds: xr.Dataset, purpose: str) -> xr.Variable:
    """Return the surface pressure in Pa, in double precision."""
    field = require(ds, *SURFACE_PRESSURE, purpose=purpose)
    values = in_units(field, "Pa").astype("f8")
    if units_of(field):
        return values
    # Some products use hPa and some Pa, but the two ranges of values cannot be confused.
    is_hectopascals = values < HIGHEST_HECTOPASCALS
    factor: xr.Variable = xr.where(is_hectopascals, 100, 1)  # type: ignore[no-untyped-call]
    return values * factor


def has_surface_pressure(ds: xr.Dataset) -> bool:
    return find_name(ds.variables, *SURFACE_PRESSURE) is not None


def surface_height(ds: xr.Dataset, purpose: str) -> xr.Variable:
    """Return the geopotential height of the ground, in metres."""
    if find(ds, "PHIS") is None:
        height = find(ds, *_SURFACE_HEIGHT)
        if height is not None:
            return in_units(height, "m").astype("f8")
    geopotential = require(ds, "PHIS", purpose=purpose)
    return in_units(geopotential, "m2 s-2").astype("f8") / GRAVITY


def is_numeric(variable: xr.Variable) -> bool:
    """Tell whether a variable holds floats, integers or booleans."""
    return variable.dtype.kind in "fiub"


def is_staggered(variable: xr.Variable) -> bool:
    """Tell whether a variable lies on the faces of cells, not at their centres."""
    return any(dim in variable.dims for dim in FACE_DIMS.values())


def float_type(variable: xr.Variable) -> np.dtype[np.floating]:
    """Return the type for a result made from `variable`: its own, if that can hold NaN."""
    return np.result_type(variable.dtype, np.float32)


def without_flags(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Drop the attributes that list a field's categories. A statistic of it takes other values."""
    return {key: value for key, value in attrs.items() if not str(key).startswith("flag_")}


def gather(variable: xr.Variable, indexes: Mapping[Hashable, xr.Variable]) -> xr.Variable:
    """Return ``variable.isel(indexes)``, far more quickly if it picks the same cells at all times.

    xarray would spell out the position of every value that is wanted. Where the indexes pick
    cells from the last dimensions, the reader is given just one list of those cells.
    """
    leading_dims = variable.dims[: -len(indexes)]
    cell_dims = variable.dims[-len(indexes) :]
    index_sizes: dict[Hashable, int] = {}
    for index in indexes.values():
        index_sizes.update(index.sizes)
    picks_same_cells = (
        len(indexes) > 1
        and set(cell_dims) == set(indexes)
        and index_sizes.keys().isdisjoint(leading_dims)
    )
    if variable.chunks or not picks_same_cells:
        return variable.isel(indexes)

    leading_shape = variable.shape[: len(leading_dims)]
    grid_shape = variable.shape[len(leading_dims) :]
    positions = [spread_over(indexes[dim], index_sizes).values.ravel() for dim in cell_dims]
    cells = np.ravel_multi_index(tuple(positions), grid_shape)
    values = read_selection(variable, CellKey(tuple(map(range, leading_shape)), cells))
    values = values.reshape(*leading_shape, *index_sizes.values())
    return xr.Variable((*leading_dims, *index_sizes), values)


def spread_over(variable: xr.Variable, sizes: Mapping[Hashable, int]) -> xr.Variable:
    """Broadcast to these dimensions, in their order. It stays unread if it has them already."""
    if variable.dims == tuple(sizes):
        return variable
    spread: xr.Variable = variable.set_dims(sizes)  # type: ignore[no-untyped-call]
    return spread
