"""A file's axes, whatever it calls them, and its exact latitudes and longitudes."""

from functools import lru_cache
from typing import Any

import numpy as np

from xr_geos.common.arrays import Array
from xr_geos.common.selection import FACE_DIMS
from xr_geos.common.units import is_reversed
from xr_geos.errors import BadFileError
from xr_geos.formats.raw import RawFile, RawVariable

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
    """The file's own name for each axis that it has, as a dimension or as a single value."""
    dims = raw.sizes
    scalars = [name for name, variable in raw.variables.items() if not variable.dims]
    # On the cubed sphere, Xdim and Ydim carry degrees that are not places.
    described = {} if "nf" in dims else {dim: raw.variables.get(dim) for dim in dims}
    axes: dict[str, str] = {}
    for axis, names in _NAMES.items():
        candidates = [
            *(name for name in (*dims, *scalars) if name.lower() in names),
            *(dim for dim, variable in described.items() if _axis_of(variable) == axis),
        ]
        if axis in candidates:
            axes[axis] = axis
        elif candidates and axis not in raw.variables and candidates[0] not in axes.values():
            axes[axis] = candidates[0]
    return axes


def coordinate_variable(raw: RawFile, name: str | None) -> RawVariable | None:
    variable = raw.variables.get(name or "")
    is_coordinate = variable and variable.dims in ((), (name,)) and variable.dtype.kind in "iuf"
    return variable if is_coordinate else None


def require_gridded(raw: RawFile, axes: dict[str, str]) -> None:
    found = set(axes) | {_axis_of(variable) for variable in raw.variables.values()}
    found |= {name.lower() for name in raw.variables}
    if not {"lat", "lon"} <= found:
        contents = ", ".join(raw.names[:8]) or "nothing"
        raise BadFileError(
            f"{raw.name} is not gridded GEOS data: it has no latitude and longitude. It holds "
            f"{contents}. If it is a GEOS file that lost them, pass collection=; "
            'otherwise open it with engine="netcdf4".'
        )


def _axis_of(variable: RawVariable | None) -> str | None:
    units = str(variable.attrs.get("units", "")).lower() if variable else ""
    if units.startswith("degree") and "_" in units:
        return {"n": "lat", "s": "lat", "e": "lon", "w": "lon"}.get(units.split("_")[1][:1])
    if " since " in units:
        return "time"
    return "lev" if units in _LEVEL_UNITS else None


def exact_degrees(values: Array, units: Any) -> Array:
    """Degrees north or east, without storage noise. Points really off the lattice stay put."""
    exact = _snapped(values.tobytes(), values.dtype).reshape(values.shape)
    return np.asarray(0.0 - exact) if is_reversed(units) else exact.copy()


def without_single_noise(values: Array) -> Array:
    """Doubles, with each value that came through a float32 as its shortest decimal."""
    with np.errstate(over="ignore"):
        single = values.astype("f4")
    return np.where(
        np.isclose(single, values, rtol=1e-12, atol=0), single.astype(str).astype("f8"), values
    )


@lru_cache(maxsize=16)
def _snapped(stored: bytes, dtype: np.dtype[Any]) -> Array:
    # Cached, since every granule of a series has the same coordinates.
    values = np.frombuffer(stored, dtype).astype("f8")
    nearest = np.round(values * _STEPS_PER_DEGREE) / _STEPS_PER_DEGREE + 0.0
    error = np.abs(values - nearest)
    on_lattice = error < _DOUBLE_NOISE
    single = values.astype("f4")
    if (on_lattice | (single == values)).all():
        # Single-precision sums carry the rounding of the axis's largest value.
        if (error <= 2 * np.spacing(np.abs(single).max(initial=0))).all():
            return np.asarray(nearest)
        if dtype == np.float32:
            values = without_single_noise(values)
    return np.where(on_lattice, nearest, values)
