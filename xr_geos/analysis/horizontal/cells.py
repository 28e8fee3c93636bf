"""The bounds and areas of grid cells, and the matching of another grid to them."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xr_geos.analysis import fields
from xr_geos.analysis.horizontal import cube
from xr_geos.common.arrays import as_slice
from xr_geos.common.constants import CUBE_DIMS, EARTH_RADIUS
from xr_geos.common.selection import HORIZONTAL_DIMS, require_grid
from xr_geos.errors import BadRequestError
from xr_geos.products.registry import collections_with

Floats = NDArray[np.float64]

#: Neighbouring steps that differ by more than this factor have a gap between them.
GAP = 1.5
# As a share of a step: covers coordinates that were stored in single precision.
_NOISE = 1e-3
_SAME_DEGREES = 1e-4
#: The lower bound of the first cell when the bounds were added: it shows which grid they are of.
_FIRST_BOUND_ATTR = "geos_first_bound"


def cell_bounds(ds: xr.Dataset, dim: str) -> Floats:
    """The lower and upper bound of each cell along lat or lon, in degrees: shape (n, 2)."""
    bounds = find_cell_bounds(ds, dim)
    if bounds is None:
        raise BadRequestError(
            f"The size of the cells along {dim} cannot be told from {ds[dim].values}. "
            "Call ds.geos.add_cell_bounds() on the whole grid, before selecting from it."
        )
    return bounds


def find_cell_bounds(ds: xr.Dataset, dim: str) -> Floats | None:
    centres = np.atleast_1d(ds[dim].values).astype("f8")
    if (stored := _stored_bounds(ds, dim, centres)) is not None:
        return stored
    if dim == "lat" and (polar := _with_half_polar_cells(centres)) is not None:
        return polar
    positions = _unwrapped(centres) if dim == "lon" else centres
    order = np.argsort(positions)
    halves = _half_widths(positions[order], native_step_of(ds, dim, centres))
    if halves is None:
        return None
    bounds: Floats = centres[:, None] + halves[np.argsort(order)]
    return np.clip(bounds, -90, 90) if dim == "lat" else bounds


def _stored_bounds(ds: xr.Dataset, dim: str, centres: Floats) -> Floats | None:
    """The dataset's own bounds, unless relabelling or interpolating has left them stale."""
    name = ds[dim].attrs.get("bounds", ds[dim].encoding.get("bounds"))
    if name not in ds.variables or ds[name].size != 2 * centres.size:
        return None
    pairs = ds[name].transpose(*ds[dim].dims, ...).values.reshape(-1, 2)
    bounds: Floats = np.sort(pairs.astype("f8"))
    lower, upper = bounds[np.argsort(centres)].T
    overlap = (upper[:-1] - lower[1:] > _NOISE * (upper - lower)[1:]).any()
    enclose = ((bounds[:, 0] <= centres) & (centres <= bounds[:, 1])).all()
    if not enclose or overlap or _look_averaged(ds, dim, name, bounds, centres):
        return None
    return bounds


def _look_averaged(
    ds: xr.Dataset, dim: str, name: Hashable, bounds: Floats, centres: Floats
) -> bool:
    """Whether `coarsen` has averaged the bounds, which leaves them too narrow and evenly apart.

    Taking every n-th cell does that too, but those cells are still on the grid that they came from.
    """
    steps = np.abs(np.diff(np.unwrap(centres, period=360)))
    width = float(np.median(bounds[:, 1] - bounds[:, 0]))
    if not width or not steps.size or steps.min() < GAP * width or np.ptp(steps) > width / 2:
        return False
    first = ds[name].attrs.get(_FIRST_BOUND_ATTR)
    if first is None and (grid := fields.grid_of(ds)):
        first = getattr(grid, dim)[0] - width / 2
    if first is None:
        return False
    # The end cells may be a pole's halves.
    places = (bounds[1:-1] if len(bounds) > 2 else bounds)[:, 0] - first
    stride = round(float(np.median(steps)) / width)
    if not _is_whole(places / width):
        return True
    if stride % 2 and (np.round(places / width) % stride == stride // 2).all():
        raise BadRequestError(
            f"The cells along {dim} are either blocks of {stride} or the middle one of each, and "
            f"{name} cannot tell which. If they are blocks, as after coarsen, drop {name}. If they "
            "were selected, call add_cell_bounds and select from the first cell on."
        )
    return False


def _with_half_polar_cells(lat: Floats) -> Floats | None:
    """For GEOS-Chem's grids, whose half cells at the poles are labelled at their middles."""
    for outermost in {lat.min(), lat.max()}:
        step = 4 * (90 - abs(outermost))
        is_polar = np.isclose(np.abs(lat), abs(outermost), rtol=0, atol=_NOISE * step)
        nominal = np.where(is_polar, np.sign(lat) * 90, lat)
        steps = np.diff(np.sort(nominal))
        if 0 < step <= 10 and steps.size and np.allclose(steps, step, rtol=_NOISE):
            return np.asarray(np.clip(nominal[:, None] + [-step / 2, step / 2], -90, 90))
    return None


def _unwrapped(lon: Floats) -> Floats:
    """Longitudes counted eastwards from the far side of their widest gap."""
    ring = np.sort(lon % 360)
    gaps = np.diff(ring, append=ring[0] + 360)
    if gaps.min() < 1e-6:
        raise BadRequestError(
            "The same meridian appears twice in lon, and would count twice. Drop one of them."
        )
    return np.asarray((lon % 360 - ring[(gaps.argmax() + 1) % len(ring)]) % 360)


def _half_widths(centres: Floats, native_step: float | None) -> Floats | None:
    """How far each cell reaches to either side of its centre, for centres in increasing order."""
    steps = np.diff(centres)
    if steps.size and steps.min() <= 0:
        return None
    if steps.size and np.ptp(steps) <= _NOISE * steps.min():
        step = float(steps.mean())
    elif native_step is not None:
        step = native_step
    elif not steps.size:
        return None
    elif _is_whole(steps / steps.min()):
        # Pieces of a regular grid: the gaps between them belong to no cell.
        step = float(steps.min())
    elif np.all(np.abs(np.diff(np.log(steps))) < np.log(GAP)):
        return np.column_stack([-np.append(steps[0], steps) / 2, np.append(steps, steps[-1]) / 2])
    else:
        return None
    return np.tile([-step / 2, step / 2], (len(centres), 1))


def native_step_of(ds: xr.Dataset, dim: str, centres: Floats) -> float | None:
    """The step of the collection's grid, if these are points of it."""
    if (grid := fields.grid_of(ds)) is None:
        return None
    origin, step = (grid.west, grid.lon_step) if dim == "lon" else (grid.south, grid.lat_step)
    return step if _is_whole((centres - origin) / step) else None


def _is_whole(numbers: Floats) -> bool:
    return bool(np.all(np.abs(numbers - np.round(numbers)) <= _NOISE))


def add_cell_bounds(ds: xr.Dataset) -> xr.Dataset:
    """See `GeosAccessor.add_cell_bounds`."""
    _require_cells(ds, "Adding cell bounds")
    coords = {}
    for dim in HORIZONTAL_DIMS:
        centres = ds.variables[dim]
        bounds = cell_bounds(ds, dim).reshape(*centres.shape, 2)
        if centres.size > 1 and centres.values[0] > centres.values[1] and dim == "lat":
            # CF wants the bounds to run the way their coordinate does.
            bounds = bounds[:, ::-1]
        # From the second cell, since the first may be a pole's half.
        lowest, step = np.sort(bounds.reshape(-1, 2))[:2][-1], bounds.reshape(-1, 2)[:2].mean(1)
        first = lowest[0] - np.sign(step[-1] - step[0]) * (lowest[1] - lowest[0])
        coords[f"{dim}_bnds"] = xr.Variable(
            (*centres.dims, "bnds"), bounds, {_FIRST_BOUND_ATTR: first}
        )
        coords[dim] = centres.copy()
        coords[dim].attrs["bounds"] = f"{dim}_bnds"
        coords[dim].encoding.pop("bounds", None)
    return ds.assign_coords(coords)


def cell_area(ds: xr.Dataset) -> xr.DataArray:
    """See `GeosAccessor.cell_area`."""
    names: tuple[str, ...]
    if cube.is_cube(ds):
        area, names = cube.cell_areas(ds), (*CUBE_DIMS, "lons", "lats")
    else:
        _require_cells(ds, "Cell area")
        area, names = EARTH_RADIUS**2 * extent(ds, "lat") * extent(ds, "lon"), HORIZONTAL_DIMS
    coords = {name: ds.variables[name] for name in names if name in ds.variables}
    attrs = {"long_name": "area of grid cell", "standard_name": "cell_area", "units": "m2"}
    return xr.DataArray(area.data, coords, area.dims, "cell_area", attrs)


def _require_cells(ds: xr.Dataset, purpose: str) -> None:
    unselected = [dim for dim in HORIZONTAL_DIMS if dim not in ds.coords or ds[dim].ndim]
    require_grid(ds, purpose, unselected)


def extent(ds: xr.Dataset, dim: str) -> xr.Variable:
    """Each cell's factor of area on the unit sphere."""
    radians = np.radians(cell_bounds(ds, dim))
    factor = np.diff(np.sin(radians) if dim == "lat" else radians)
    return xr.Variable(ds[dim].dims, factor.reshape(ds[dim].shape))


def on_grid_of(
    ds: xr.Dataset, field: xr.DataArray, what: str, ignoring: Iterable[Hashable] = ()
) -> xr.DataArray:
    """`field` at the dataset's points. It may cover more, but not less.

    Its coordinates may carry the storage noise that ours have lost, as they do from plain xarray.
    """
    if not isinstance(field, xr.DataArray):
        raise BadRequestError(f"{what} must be a DataArray, not {type(field).__name__}.")
    skipped = set(ignoring)
    for dim in (dim for dim in field.dims if dim not in skipped):
        if dim in ds.coords and dim in field.indexes:
            wanted = np.atleast_1d(ds[dim].values)
            index = _matching(field[dim].values, wanted, dim)
            if dim == "time" and field.sizes[dim] == 1 and _is_constant(field):
                field = field.isel(time=0, drop=True)
                continue
            if (index < 0).any():
                raise BadRequestError(
                    f"{what} and the data differ: {dim}={wanted[index < 0][0]} is in the data "
                    "alone. Open both on the same grid, with the same box."
                )
            field = field.isel({dim: as_slice(index) if dim in ds.dims else index[0]})
        elif field.sizes[dim] != ds.sizes.get(dim):
            raise BadRequestError(
                f"{what} and the data differ along {dim}. Select the same points from both."
            )
    for name in HORIZONTAL_DIMS:
        if name in ds.coords and name in field.coords:
            apart = (field[name].variable - ds[name].variable + 180) % 360 - 180
            if (abs(apart) > _SAME_DEGREES).any():
                raise BadRequestError(
                    f"{what} and the data differ in {name}. Select the same points from both."
                )
    return field


def _matching(have: NDArray[Any], wanted: NDArray[Any], dim: Hashable) -> NDArray[np.intp]:
    """Where in `have` each of `wanted` is, or -1."""
    if have.dtype.kind not in "fiu" or wanted.dtype.kind not in "fiu" or not have.size:
        position = {value: index for index, value in enumerate(have)}
        return np.array([position.get(value, -1) for value in wanted], np.intp)
    apart = wanted.astype("f8")[:, None] - have
    apart = np.abs((apart + 180) % 360 - 180 if dim == "lon" else apart)
    tolerance = _SAME_DEGREES if dim in HORIZONTAL_DIMS else 1e-6 * np.abs(wanted)
    return np.where(apart.min(axis=1) <= tolerance, apart.argmin(axis=1), -1)


def _is_constant(field: xr.DataArray) -> bool:
    """Plain xarray leaves the constants their one meaningless time."""
    holders = collections_with(str(field.name))
    return any(holder.cadence.sampling == "constant" for holder in holders)
