"""The bounds and areas of grid cells, and the matching of another grid to them."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xr_geos.analysis import origins
from xr_geos.analysis.horizontal import cube
from xr_geos.common.arrays import as_slice
from xr_geos.common.constants import CUBE_DIMS, EARTH_RADIUS
from xr_geos.common.selection import HORIZONTAL_DIMS, require_grid
from xr_geos.errors import BadRequestError
from xr_geos.products.registry import collections_with

Floats = NDArray[np.float64]

#: Neighbouring steps that differ by more than this factor have a gap between them.
GAP = 1.5
#: As a share of a step: covers coordinates that were stored in single precision.
_NOISE = 1e-3
#: Two grids' coordinates are the same if they are this close.
_SAME_DEGREES = 1e-4
#: The lower bound of the first cell when the bounds were added: it shows which grid they are of.
_FIRST_BOUND_ATTR = "geos_first_bound"


def cell_bounds(ds: xr.Dataset, dim: str) -> Floats:
    """Return the lower and upper bound of each cell along lat or lon, in degrees: shape (n, 2)."""
    bounds = find_cell_bounds(ds, dim)
    if bounds is None:
        raise BadRequestError(
            f"The size of the cells along {dim} cannot be told from {ds[dim].values}.",
            advice=["Call ds.geos.add_cell_bounds() on the whole grid, before selecting from it."],
        )
    return bounds


def find_cell_bounds(ds: xr.Dataset, dim: str) -> Floats | None:
    """Return what `cell_bounds` does, or None if the size of the cells cannot be told."""
    centres = np.atleast_1d(ds[dim].values).astype("f8")
    stored = _stored_bounds(ds, dim, centres)
    if stored is not None:
        return stored
    if dim == "lat":
        polar = _bounds_with_half_polar_cells(centres)
        if polar is not None:
            return polar

    positions = _unwrapped(centres) if dim == "lon" else centres
    order = np.argsort(positions)
    offsets = _offsets_of_bounds(positions[order], native_step_of(ds, dim, centres))
    if offsets is None:
        return None
    bounds: Floats = centres[:, None] + offsets[np.argsort(order)]
    if dim == "lat":
        return np.clip(bounds, -90, 90)
    return bounds


def _stored_bounds(ds: xr.Dataset, dim: str, centres: Floats) -> Floats | None:
    """Return the dataset's own bounds, unless relabelling or interpolating has left them stale."""
    name = ds[dim].attrs.get("bounds", ds[dim].encoding.get("bounds"))
    if name not in ds.variables or ds[name].size != 2 * centres.size:
        return None
    pairs = ds[name].transpose(*ds[dim].dims, ...).values.reshape(-1, 2)
    bounds: Floats = np.sort(pairs.astype("f8"))

    holds_centre = (bounds[:, 0] <= centres) & (centres <= bounds[:, 1])
    lower, upper = bounds[np.argsort(centres)].T
    widths = upper - lower
    overlaps_next = upper[:-1] - lower[1:] > _NOISE * widths[1:]
    if not holds_centre.all() or overlaps_next.any():
        return None
    if _look_averaged(ds, dim, name, bounds, centres):
        return None
    return bounds


def _look_averaged(
    ds: xr.Dataset, dim: str, name: Hashable, bounds: Floats, centres: Floats
) -> bool:
    """Tell whether `coarsen` has averaged the bounds, which leaves them narrow and evenly apart.

    Taking every n-th cell does that too, but those cells are still on the grid that they came from.
    """
    steps = np.abs(np.diff(np.unwrap(centres, period=360)))
    width = float(np.median(bounds[:, 1] - bounds[:, 0]))
    if not width or not steps.size:
        return False
    some_cells_touch = steps.min() < GAP * width
    is_uneven = np.ptp(steps) > width / 2
    if some_cells_touch or is_uneven:
        return False

    origin = _original_first_bound(ds, dim, name, width)
    if origin is None:
        return False
    # The end cells may be a pole's halves.
    whole_cells = bounds[1:-1] if len(bounds) > 2 else bounds
    cell_numbers = (whole_cells[:, 0] - origin) / width
    if not _is_whole(cell_numbers):
        return True

    # The mean of a block of 3, 5, ... cells falls on its middle cell, and so on the grid.
    stride = round(float(np.median(steps)) / width)
    if stride % 2 == 1 and (np.round(cell_numbers) % stride == stride // 2).all():
        raise BadRequestError(
            f"The cells along {dim} are either blocks of {stride} or the middle one of each, and "
            f"{name} cannot tell which.",
            advice=[
                f"If they are blocks, as after coarsen, drop {name}.",
                "If they were selected, call add_cell_bounds and select from the first cell on.",
            ],
        )
    return False


def _original_first_bound(ds: xr.Dataset, dim: str, name: Hashable, width: float) -> Any:
    """Return where the grid began that the bounds `name` were made for, or None if unknown."""
    recorded = ds[name].attrs.get(_FIRST_BOUND_ATTR)
    if recorded is not None:
        return recorded
    grid = origins.grid_of(ds)
    if grid is None:
        return None
    first_centre = getattr(grid, dim)[0]
    return first_centre - width / 2


def _bounds_with_half_polar_cells(lat: Floats) -> Floats | None:
    """Return the bounds if this is a grid of GEOS-Chem's, or else None.

    Its half cells at the poles are labelled at their middles, a quarter of a step from the pole.
    """
    for outermost in {lat.min(), lat.max()}:
        step = 4 * (90 - abs(outermost))
        is_polar = np.isclose(np.abs(lat), abs(outermost), rtol=0, atol=_NOISE * step)
        # With those labels moved to the poles, such a grid is regular.
        regular = np.where(is_polar, np.sign(lat) * 90, lat)
        steps = np.diff(np.sort(regular))
        if 0 < step <= 10 and steps.size and np.allclose(steps, step, rtol=_NOISE):
            bounds = regular[:, None] + [-step / 2, step / 2]
            return np.asarray(np.clip(bounds, -90, 90))
    return None


def _unwrapped(lon: Floats) -> Floats:
    """Count longitudes eastwards from the end of their widest gap, so that no box is split."""
    ring = np.sort(lon % 360)
    gaps = np.diff(ring, append=ring[0] + 360)
    if gaps.min() < 1e-6:
        raise BadRequestError(
            "The same meridian appears twice in lon, and would count twice.",
            advice=["Drop one of them."],
        )
    westernmost = ring[(gaps.argmax() + 1) % len(ring)]
    return np.asarray((lon % 360 - westernmost) % 360)


def _offsets_of_bounds(centres: Floats, native_step: float | None) -> Floats | None:
    """Return how far each cell's bounds are from its centre, for centres in increasing order."""
    steps = np.diff(centres)
    if steps.size and steps.min() <= 0:
        return None
    width = _common_width(steps, native_step)
    if width is not None:
        return np.tile([-width / 2, width / 2], (len(centres), 1))
    if not steps.size:
        return None
    # A stretched grid, whose steps change gradually, is divided halfway between its centres.
    changes = np.abs(np.diff(np.log(steps)))
    if not np.all(changes < np.log(GAP)):
        return None
    step_below = np.append(steps[0], steps)
    step_above = np.append(steps, steps[-1])
    return np.column_stack([-step_below / 2, step_above / 2])


def _common_width(steps: Floats, native_step: float | None) -> float | None:
    """Return the width of the cells, if the steps between them show that they all have the same."""
    if steps.size and np.ptp(steps) <= _NOISE * steps.min():
        return float(steps.mean())
    if native_step is not None:
        return native_step
    if steps.size and _is_whole(steps / steps.min()):
        # A selection from a regular grid: the gaps in it belong to no cell.
        return float(steps.min())
    return None


def native_step_of(ds: xr.Dataset, dim: str, centres: Floats) -> float | None:
    """Return the step of the collection's grid, if `centres` are points of that grid."""
    grid = origins.grid_of(ds)
    if grid is None:
        return None
    origin = grid.west if dim == "lon" else grid.south
    step = grid.lon_step if dim == "lon" else grid.lat_step
    if _is_whole((centres - origin) / step):
        return step
    return None


def _is_whole(numbers: Floats) -> bool:
    return bool(np.all(np.abs(numbers - np.round(numbers)) <= _NOISE))


def add_cell_bounds(ds: xr.Dataset) -> xr.Dataset:
    """Add `lat_bnds` and `lon_bnds`. See `GeosAccessor.add_cell_bounds`."""
    _require_cells(ds, "Adding cell bounds")
    coords = {}
    for dim in HORIZONTAL_DIMS:
        centres = ds.variables[dim]
        bounds = cell_bounds(ds, dim)
        attrs = {_FIRST_BOUND_ATTR: _first_bound(bounds)}
        if dim == "lat" and centres.size > 1 and centres.values[0] > centres.values[1]:
            # CF wants the bounds to run the way their coordinate does.
            bounds = bounds[:, ::-1]
        # A coordinate of which one value was selected has no dimension.
        bounds = bounds.reshape(*centres.shape, 2)
        coords[f"{dim}_bnds"] = xr.Variable((*centres.dims, "bnds"), bounds, attrs)
        coords[dim] = centres.copy()
        coords[dim].attrs["bounds"] = f"{dim}_bnds"
        coords[dim].encoding.pop("bounds", None)
    return ds.assign_coords(coords)


def _first_bound(bounds: Floats) -> Any:
    """Return the lower bound that the first cell would have if it were as wide as the second.

    The first cell's own will not do, because it may be a pole's half.
    """
    if len(bounds) == 1:
        return bounds[0, 0]
    lower, upper = bounds[1]
    direction = np.sign(bounds[1].mean() - bounds[0].mean())
    return lower - direction * (upper - lower)


def cell_area(ds: xr.Dataset) -> xr.DataArray:
    """Return each cell's area in m2. See `GeosAccessor.cell_area`."""
    coord_names: tuple[str, ...]
    if cube.is_cube(ds):
        area = cube.cell_areas(ds)
        coord_names = (*CUBE_DIMS, "lons", "lats")
    else:
        _require_cells(ds, "Cell area")
        area = EARTH_RADIUS**2 * area_factor(ds, "lat") * area_factor(ds, "lon")
        coord_names = HORIZONTAL_DIMS
    coords = {name: ds.variables[name] for name in coord_names if name in ds.variables}
    attrs = {"long_name": "area of grid cell", "standard_name": "cell_area", "units": "m2"}
    return xr.DataArray(area.data, coords, area.dims, "cell_area", attrs)


def _require_cells(ds: xr.Dataset, purpose: str) -> None:
    """Require lat and lon, each as a dimension or as the one value that was selected from it."""
    unselected = [dim for dim in HORIZONTAL_DIMS if dim not in ds.coords or ds[dim].ndim]
    require_grid(ds, purpose, unselected)


def area_factor(ds: xr.Dataset, dim: str) -> xr.Variable:
    """Return each cell's factor along lat or lon. Their product is its area on the unit sphere."""
    bounds = np.radians(cell_bounds(ds, dim))
    if dim == "lat":
        bounds = np.sin(bounds)
    return xr.Variable(ds[dim].dims, np.diff(bounds).reshape(ds[dim].shape))


def on_grid_of(
    ds: xr.Dataset, field: xr.DataArray, what: str, ignoring: Iterable[Hashable] = ()
) -> xr.DataArray:
    """Select `field` at the dataset's points. It may cover more, but not less.

    Its coordinates may carry the storage noise that ours have lost, as they do from plain xarray.
    `what` names it in messages, and the dimensions in `ignoring` are left as they are.
    """
    if not isinstance(field, xr.DataArray):
        raise BadRequestError(f"{what} must be a DataArray, not {type(field).__name__}.")
    ignored = set(ignoring)
    select_alike = ["Select the same points from both."]
    for dim in field.dims:
        if dim in ignored:
            continue
        if dim in ds.coords and dim in field.indexes:
            field = _select_along(ds, field, dim, what)
        elif field.sizes[dim] != ds.sizes.get(dim):
            raise BadRequestError(f"{what} and the data differ along {dim}.", advice=select_alike)
    # At stations, or at one selected point, lat and lon are no dimensions and are yet unchecked.
    for name in HORIZONTAL_DIMS:
        if name in ds.coords and name in field.coords:
            apart = _shorter_way_round(field[name].variable - ds[name].variable)
            if (abs(apart) > _SAME_DEGREES).any():
                raise BadRequestError(f"{what} and the data differ in {name}.", advice=select_alike)
    return field


def _select_along(ds: xr.Dataset, field: xr.DataArray, dim: Hashable, what: str) -> xr.DataArray:
    """Select the dataset's labels along one dimension of `field`."""
    if dim == "time" and field.sizes[dim] == 1 and _is_constant(field):
        # Plain xarray leaves the constants their one meaningless time.
        return field.isel(time=0, drop=True)
    wanted = np.atleast_1d(ds[dim].values)
    index = _find_labels(field[dim].values, wanted, dim)
    absent = wanted[index < 0]
    if absent.size:
        raise BadRequestError(
            f"{what} and the data differ: {dim}={absent[0]} is in the data alone.",
            advice=["Open both on the same grid, with the same box."],
        )
    if dim in ds.dims:
        return field.isel({dim: as_slice(index)})
    return field.isel({dim: index[0]})


def _find_labels(labels: NDArray[Any], wanted: NDArray[Any], dim: Hashable) -> NDArray[np.intp]:
    """Return where in `labels` each of `wanted` is, or -1. Numbers need only be close."""
    are_numbers = labels.dtype.kind in "fiu" and wanted.dtype.kind in "fiu"
    if not are_numbers or not labels.size:
        position = {label: index for index, label in enumerate(labels)}
        return np.array([position.get(label, -1) for label in wanted], np.intp)
    differences = wanted.astype("f8")[:, None] - labels
    if dim == "lon":
        differences = _shorter_way_round(differences)
    distances = np.abs(differences)
    # Pressures span many powers of ten, so their noise is relative.
    tolerance = _SAME_DEGREES if dim in HORIZONTAL_DIMS else 1e-6 * np.abs(wanted)
    return np.where(distances.min(axis=1) <= tolerance, distances.argmin(axis=1), -1)


def _shorter_way_round(degrees: Any) -> Any:
    """Bring a difference of longitudes within -180 to 180."""
    return (degrees + 180) % 360 - 180


def _is_constant(field: xr.DataArray) -> bool:
    """Tell whether a collection of constants has a variable of this name."""
    holders = collections_with(str(field.name))
    return any(holder.cadence.sampling == "constant" for holder in holders)
