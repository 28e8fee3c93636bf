"""The inputs of a calculation: finding them in a dataset, and taking them in batches."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.common.arrays import CellKey
from xr_geos.common.constants import CUBE_DIMS, GRAVITY
from xr_geos.common.names import find_name
from xr_geos.common.selection import FACE_DIMS
from xr_geos.common.units import factor_to, units_of
from xr_geos.common.xarray_internals import read_selection
from xr_geos.errors import BadRequestError, UnknownNameError
from xr_geos.products import registry
from xr_geos.products.derived import row_of
from xr_geos.products.model import Collection, Grid

#: GEOS's name first, then ARM's.
SURFACE_PRESSURE = ("PS", "psfc", "sfc_pres", "p_srf_aver")
_SURFACE_HEIGHT = ("zs", "zsfc")
#: No surface pressure on Earth is above this in hPa, or below it in Pa.
HIGHEST_HECTOPASCALS = 1200.0
_USUAL_BOUNDS = ("time_bnds", "lat_bnds", "lon_bnds")
_CUBE_HELPERS = ("ncontact", "XCdim", "YCdim")
_MOST_LISTED = 8
#: Marks a `lev` that is there only because surface fields are stored along it.
SURFACE_ATTR = "geos_surface_layer"
#: Where a field of `open_variables` came from. What is made from it comes from there too.
ORIGIN_ATTRS = ("geos_collection", "doi", "citation")

#: About one 72-layer field of MERRA-2.
_VALUES_PER_BATCH = 16_000_000


def collection_of(ds: xr.Dataset) -> Collection | None:
    """None if the fields are of several."""
    found = collections_of(ds)
    return found[0] if len(found) == 1 else None


def collections_of(ds: xr.Dataset) -> list[Collection]:
    """Each field's own, as `open_variables` records it, or else the dataset's."""
    usual = ds.attrs.get("geos_collection")
    named = [ds.variables[name].attrs.get("geos_collection", usual) for name in ds.data_vars]
    esdts = dict.fromkeys(filter(None, named or [usual]))
    return list(filter(None, map(registry.find_collection, esdts)))


def origin_of(variable: xr.DataArray) -> Collection | None:
    """The collection of a variable that has left its dataset, to judge by its `source`.

    That is a file's name, or the short name of a series.
    """
    source = str(variable.encoding.get("source", ""))
    name = registry.parse_name(source)
    found = registry.collection_of(name) if name else registry.find_collection(source)
    # A merged file may keep the name of a granule that did not have this variable.
    is_its_own = found and (found.is_partly_listed or row_of(found, str(variable.name)))
    return found if is_its_own else None


def grid_of(ds: xr.Dataset) -> Grid | None:
    """The grid on which its collections are published."""
    grids = {collection.grid for collection in collections_of(ds)}
    return grids.pop() if len(grids) == 1 else None


def bounds_names(ds: xr.Dataset) -> list[Hashable]:
    """The variables that hold the bounds of a coordinate, and so are no fields."""
    named = {
        described.get(key)
        for coordinate in ds.coords.values()
        for described in (coordinate.attrs, coordinate.encoding)
        for key in ("bounds", "climatology")
    }
    return [name for name in ds.variables if name in named or name in _USUAL_BOUNDS]


def find(ds: xr.Dataset, *names: str) -> xr.DataArray | None:
    name = find_name(ds.variables, *names)
    return None if name is None else ds[name]


def require(ds: xr.Dataset, *names: str, purpose: str) -> xr.DataArray:
    """An input of the calculation described by `purpose`."""
    field = find(ds, *names)
    if field is None:
        raise missing_input_error(ds, names, purpose)
    return field


def requested(ds: xr.Dataset, name: str) -> xr.DataArray:
    """A variable that the user named."""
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
    """The variables that the user named, or all that a calculation along `dims` can return."""
    along, bounds = set(dims), bounds_names(ds)

    def obstacle(name: Hashable) -> str | None:
        variable = ds.variables[name]
        if str(name).upper() in left_out:
            return "describes the old levels, and is used without being named"
        if name in bounds:
            return "holds the bounds of a coordinate"
        if "nf" in along and "nf" in variable.dims and not set(CUBE_DIMS) <= set(variable.dims):
            return "describes the cubed sphere"
        if is_staggered(variable):
            return "lies on cell faces, not at cell centres"
        if variable.dtype.kind not in "fiub" and along & set(variable.dims):
            return f"holds {variable.dtype}, not numbers"
        return None

    if variables is None:
        return [name for name in ds.data_vars if not obstacle(name)]
    asked = [variables] if isinstance(variables, str) else variables
    names = list(dict.fromkeys(requested(ds, name).name for name in asked))
    for name in names:
        if reason := obstacle(name):
            raise BadRequestError(f"{name} {reason}. Leave it out of `variables`.")
    return names


def missing_input_error(ds: xr.Dataset, names: Sequence[str], purpose: str) -> UnknownNameError:
    """The error for an input that goes by any of `names`, with the collections that have it."""
    own = collection_of(ds)
    holders = {name: registry.collections_with(name) for name in names}
    if own is not None:
        related = {
            name: [other for other in found if other.product == own.product]
            for name, found in holders.items()
        }
        holders = related if any(related.values()) else holders
    places = [f"{name} is in {_listing(found, own)}." for name, found in holders.items() if found]
    return UnknownNameError(
        " ".join([f"{purpose} needs {names[0]}, which this dataset lacks.", *places[:2]])
        + " Include it when you open the data, or add it with ds.assign()."
    )


def _listing(collections: list[Collection], own: Collection | None) -> str:
    def distance(other: Collection) -> tuple[bool, ...]:
        if own is None:
            return (other.cadence.composite is not None,)
        unlike = other.cadence.composite != own.cadence.composite
        return (other != own, unlike, other.cadence != own.cadence)

    esdts = [found.esdt for found in sorted(collections, key=distance)]
    more = f" and {len(esdts) - _MOST_LISTED} more" if len(esdts) > _MOST_LISTED else ""
    return ", ".join(esdts[:_MOST_LISTED]) + more


def in_units(field: xr.DataArray, units: str) -> xr.Variable:
    """The values of `field` in `units`, not copied if they are in them already."""
    factor = factor_to(field, units)
    return field.variable if factor == 1 else field.variable.astype("f8") * factor


def surface_pressure(ds: xr.Dataset, purpose: str) -> xr.Variable:
    """Surface pressure in Pa, in double precision."""
    field = require(ds, *SURFACE_PRESSURE, purpose=purpose)
    values = in_units(field, "Pa").astype("f8")
    if units_of(field):
        return values
    # Products differ in their unit, but the two ranges of values cannot be confused.
    return values * (1 + 99 * (values < HIGHEST_HECTOPASCALS))


def surface_height(ds: xr.Dataset, purpose: str) -> xr.Variable:
    """Geopotential height of the ground, in metres."""
    if find(ds, "PHIS") is None and (height := find(ds, *_SURFACE_HEIGHT)) is not None:
        return in_units(height, "m").astype("f8")
    return in_units(require(ds, "PHIS", purpose=purpose), "m2 s-2").astype("f8") / GRAVITY


def without_surface_layer(ds: xr.Dataset) -> xr.Dataset:
    """GEOS-CF stores its surface fields along a `lev` of length one."""
    is_surface = any(collection.has_surface_layer for collection in collections_of(ds))
    if not is_surface or ds.sizes.get("lev") != 1:
        return ds
    return ds.isel(lev=0).drop_vars(["lev", "nominal_pressure"], errors="ignore")


def is_staggered(variable: xr.Variable) -> bool:
    return any(dim in variable.dims for dim in FACE_DIMS.values())


def float_type(variable: xr.Variable) -> np.dtype[np.floating]:
    """The type in which to interpolate a variable: its own, if it can hold NaN."""
    return np.result_type(variable.dtype, np.float32)


def gather(variable: xr.Variable, indexes: Mapping[Hashable, xr.Variable]) -> xr.Variable:
    """``variable.isel(indexes)``, but far quicker for the same cells at every time."""
    kept, used = variable.dims[: -len(indexes)], variable.dims[-len(indexes) :]
    sizes = {dim: size for index in indexes.values() for dim, size in index.sizes.items()}
    is_cells = len(indexes) > 1 and set(used) == set(indexes) and sizes.keys().isdisjoint(kept)
    if variable.chunks or not is_cells:
        return variable.isel(indexes)
    positions = tuple(spread_over(indexes[dim], sizes).values.ravel() for dim in used)
    leading = tuple(map(range, variable.shape[: len(kept)]))
    cells = np.ravel_multi_index(positions, variable.shape[len(kept) :])
    values = read_selection(variable, CellKey(leading, cells))
    return xr.Variable((*kept, *sizes), values.reshape(*values.shape[:-1], *sizes.values()))


def spread_over(variable: xr.Variable, sizes: Mapping[Hashable, int]) -> xr.Variable:
    """Broadcast to these dimensions, in their order. It stays unread if it has them already."""
    return variable if variable.dims == tuple(sizes) else variable.set_dims(sizes)  # type: ignore[no-untyped-call]


def without_flags(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """The attributes of a statistic, which takes other values than the field's categories."""
    return {key: value for key, value in attrs.items() if not str(key).startswith("flag_")}


def is_direction(variable: xr.Variable) -> bool:
    """Whether it is a compass bearing, of which 350 and 10 have the mean 0."""
    return str(variable.attrs.get("standard_name")).endswith(("_from_direction", "_to_direction"))


def as_vectors(degrees: Any) -> Any:
    """Bearings as complex numbers of length one, which can be blended and averaged."""
    return np.exp(1j * np.radians(degrees.astype("f8")))


def as_bearings(vectors: Any, dtype: np.dtype[Any]) -> Any:
    """From 0 up to 360. Vectors that have cancelled point nowhere, and give NaN."""
    degrees = (np.degrees(np.arctan2(vectors.imag, vectors.real)) % 360).astype(dtype) % 360
    return xr.where(abs(vectors) > 1e-9, degrees, dtype.type("nan"))  # type: ignore[no-untyped-call]


def coords_after(ds: xr.Dataset, used_up: Iterable[Hashable]) -> dict[Hashable, xr.Variable]:
    """The coordinates that outlast a calculation along these dimensions, at cell centres."""
    gone = {*used_up, *FACE_DIMS.values()}
    return coords_within(ds, set(ds.dims) - gone - (set(_CUBE_HELPERS) if "nf" in gone else set()))


def coords_within(ds: xr.Dataset, dims: Iterable[Hashable]) -> dict[Hashable, xr.Variable]:
    """The coordinates of `ds` that an array with these dimensions can carry."""
    allowed = set(dims)
    variables = {name: ds.variables[name] for name in (*ds.coords, *bounds_names(ds))}
    return {name: each for name, each in variables.items() if allowed.issuperset(each.dims)}


def in_time_batches(
    ds: xr.Dataset, calculate: Callable[[xr.Dataset], xr.Dataset], values_per_step: int
) -> xr.Dataset:
    """``calculate(ds)``, a few time steps at once, so that a long record is never held whole."""
    return calculate(ds) if uses_dask(ds) else in_batches(ds, "time", calculate, values_per_step)


def in_batches(
    ds: xr.Dataset,
    dim: Hashable,
    calculate: Callable[[xr.Dataset], xr.Dataset],
    values_per_step: int,
) -> xr.Dataset:
    steps = max(1, _VALUES_PER_BATCH // max(1, values_per_step))
    count = ds.sizes.get(dim, 0)
    if count <= steps:
        return calculate(ds)
    parts = [calculate(ds.isel({dim: slice(i, i + steps)})) for i in range(0, count, steps)]
    return joined(parts, dim)


def joined(parts: list[xr.Dataset], dim: Hashable) -> xr.Dataset:
    """Consecutive parts along `dim`, which agree in all else."""
    if len(parts) == 1 or dim not in parts[0].dims:
        return parts[0]
    return xr.concat(
        parts, dim, data_vars="minimal", coords="minimal", compat="override", join="exact"
    )


def uses_dask(ds: xr.Dataset) -> bool:
    return any(variable.chunks for variable in ds.variables.values())


def largest_step(ds: xr.Dataset, names: Iterable[Hashable]) -> int:
    """How many values the largest of these variables has in one time step."""
    sizes = (ds.variables[name].sizes for name in names)
    return max((math.prod(n for dim, n in s.items() if dim != "time") for s in sizes), default=1)
