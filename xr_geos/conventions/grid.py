"""Exact latitudes and longitudes."""

import warnings
from functools import lru_cache
from typing import Any

import numpy as np

from xr_geos.errors import GeosWarning
from xr_geos.formats.raw import Array

# Every GEOS grid spacing (1/2, 5/8, 5/16, 2/3, 1/10 of a degree...) is a multiple of 1/960.
_STEPS_PER_DEGREE = 960
_DOUBLE_NOISE = 1e-9

AXIS_ATTRS: dict[str, dict[str, Any]] = {
    "lat": {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"},
    "lon": {"standard_name": "longitude", "units": "degrees_east", "axis": "X"},
}
#: The coordinates of cell edges in a VARANAL3D file, and the axis that each belongs to.
STAGGERED = {"lat_stag": "lat", "lon_stag": "lon"}
# The COMODO mark, which xgcm reads: each edge lies half a cell before the centre of its number.
AXIS_ATTRS |= {
    name: {**AXIS_ATTRS[axis], "c_grid_axis_shift": -0.5} for name, axis in STAGGERED.items()
}


def exact_degrees(values: Array, units: Any) -> Array:
    """Degrees north or east, without storage noise. Points really off the lattice stay put."""
    exact = _snapped(values.tobytes(), values.dtype).reshape(values.shape)
    return np.asarray(0.0 - exact) if _is_reversed(units) else exact.copy()


def signed_units(file: str, values: Array, units: Any) -> Any:
    """The units to read a place in. A site at -97.5 degree_west says west twice, not east."""
    if values.ndim or not _is_reversed(units) or not values < 0:
        return units
    warnings.warn(
        f"{file} gives its site as {values:g} {units}. That is taken to mean {-values:g} {units}: "
        "check the place.",
        GeosWarning,
        stacklevel=2,
    )
    return None


def _is_reversed(units: Any) -> bool:
    return str(units).lower().partition("_")[2][:1] in ("s", "w")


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
