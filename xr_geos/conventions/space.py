"""A file's axes, whatever it calls them, and its exact latitudes and longitudes."""

from functools import lru_cache
from typing import Any

import numpy as np

from xr_geos.common.arrays import Array
from xr_geos.common.selection import FACE_DIMS
from xr_geos.common.units import is_reversed
from xr_geos.errors import Advice, BadFileError, Option
from xr_geos.formats.raw import RawFile, RawVariable

#: The names that tools give each axis, in lower case.
_NAMES = {
    "time": ("time",),
    "lev": ("lev", "level", "levels", "plev"),
    "lev_edge": ("lev_edge", "edge"),
    "lat": ("lat", "latitude"),
    "lon": ("lon", "longitude"),
}
_LEVEL_UNITS = frozenset({"layer", "level", "hpa", "millibar", "mb"})

# Every GEOS grid spacing (1/2, 5/8, 5/16, 2/3, 1/10 of a degree...) is a multiple of 1/960.
_STEPS_PER_DEGREE = 960
# In degrees. Rounding in double precision stays far below this.
_DOUBLE_NOISE = 1e-9

AXIS_ATTRS: dict[str, dict[str, Any]] = {
    "lat": {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"},
    "lon": {"standard_name": "longitude", "units": "degrees_east", "axis": "X"},
}
# The COMODO mark, which xgcm reads: each face lies half a cell before the centre of its number.
AXIS_ATTRS |= {
    name: {**AXIS_ATTRS[axis], "c_grid_axis_shift": -0.5} for axis, name in FACE_DIMS.items()
}


def find_axes(raw: RawFile) -> dict[str, str]:
    """Return the file's own name for each axis that it has, as a dimension or a single value."""
    dims = raw.sizes
    scalars = [name for name, variable in raw.variables.items() if not variable.dims]
    axis_by_units = {}
    if not _is_of_cubed_sphere(raw):
        axis_by_units = {dim: _axis_of(raw.variables.get(dim)) for dim in dims}

    axes: dict[str, str] = {}
    for axis, usual_names in _NAMES.items():
        candidates = [name for name in (*dims, *scalars) if name.lower() in usual_names]
        candidates += [dim for dim, shown in axis_by_units.items() if shown == axis]
        if axis in candidates:
            axes[axis] = axis
        elif candidates and axis not in raw.variables and candidates[0] not in axes.values():
            # It will be renamed, which is why nothing else may have the axis's name.
            axes[axis] = candidates[0]
    return axes


def coordinate_variable(raw: RawFile, name: str | None) -> RawVariable | None:
    """Return the variable `name` if it is one number, or numbers along its own dimension."""
    variable = raw.variables.get(name or "")
    if variable and variable.dims in ((), (name,)) and variable.dtype.kind in "iuf":
        return variable
    return None


def require_gridded(raw: RawFile, axes: dict[str, str]) -> None:
    """Raise unless the file has a latitude and a longitude, by their names or by their units."""
    found = set(axes) | {_axis_of(variable) for variable in raw.variables.values()}
    found |= {name.lower() for name in raw.variables}
    if "lat" in found and "lon" in found:
        return
    contents = ", ".join(raw.names[:8]) or "nothing"
    raise BadFileError(
        f"{raw.name} is not gridded GEOS data: it has no latitude and longitude. "
        f"It holds {contents}.",
        advice=[
            Advice("If it is a GEOS file that lost them, pass ", Option("collection"), "."),
            'If it is another kind of file, open it with engine="netcdf4".',
        ],
    )


def _is_of_cubed_sphere(raw: RawFile) -> bool:
    """Recognise a cube, or one face of it. Its Xdim and Ydim carry degrees that are not places."""
    if "nf" in raw.sizes or "nf" in raw.variables:
        return True
    columns = raw.variables.get("Xdim")
    return columns is not None and "Fake" in str(columns.attrs.get("long_name"))


def _axis_of(variable: RawVariable | None) -> str | None:
    """Return the axis that a variable's units belong to, if any."""
    units = str(variable.attrs.get("units", "")).lower() if variable else ""
    if units.startswith("degree") and "_" in units:
        direction = units.split("_")[1][:1]
        return {"n": "lat", "s": "lat", "e": "lon", "w": "lon"}.get(direction)
    if " since " in units:
        return "time"
    return "lev" if units in _LEVEL_UNITS else None


def exact_degrees(values: Array, units: Any) -> Array:
    """Return degrees north or east, without storage noise. Points really off the grid stay put."""
    exact = _snap_to_grid(values.tobytes(), values.dtype).reshape(values.shape)
    if is_reversed(units):
        return np.asarray(0.0 - exact)  # Plain negation would turn 0.0 into -0.0.
    return exact.copy()  # The cache keeps the original.


def without_float32_noise(values: Array) -> Array:
    """Convert to doubles, turning a float32's 0.699999988 back into the 0.7 that was meant."""
    with np.errstate(over="ignore"):
        single = values.astype("f4")
    came_through_single = np.isclose(single, values, rtol=1e-12, atol=0)
    shortest_decimals = single.astype(str).astype("f8")
    return np.where(came_through_single, shortest_decimals, values)


@lru_cache(maxsize=16)
def _snap_to_grid(stored: bytes, dtype: np.dtype[Any]) -> Array:
    """Round degrees to multiples of 1/960, where they differ from those only by noise.

    They come as bytes so that they can be cached: all granules of a series have the same ones.
    """
    values = np.frombuffer(stored, dtype).astype("f8")
    # Adding zero turns -0.0 into 0.0.
    nearest = np.round(values * _STEPS_PER_DEGREE) / _STEPS_PER_DEGREE + 0.0
    error = np.abs(values - nearest)
    is_on_grid = error < _DOUBLE_NOISE
    single = values.astype("f4")
    came_through_single = (is_on_grid | (single == values)).all()
    if came_through_single:
        # Single-precision sums carry the rounding of the axis's largest value.
        single_noise = 2 * np.spacing(np.abs(single).max(initial=0))
        if (error <= single_noise).all():
            return np.asarray(nearest)
        if dtype == np.float32:
            values = without_float32_noise(values)
    return np.where(is_on_grid, nearest, values)
