"""Exact latitudes and longitudes."""

from functools import lru_cache
from typing import Any

import numpy as np

from xr_geos.formats.raw import Array

# Every GEOS grid spacing (1/2, 5/8, 5/16, 2/3, 1/10 of a degree...) is a multiple of 1/960.
_STEPS_PER_DEGREE = 960
_DOUBLE_NOISE = 1e-9

AXIS_ATTRS = {
    "lat": {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"},
    "lon": {"standard_name": "longitude", "units": "degrees_east", "axis": "X"},
}


def exact_degrees(values: Array, units: Any) -> Array:
    """Degrees north or east, without storage noise. Points really off the lattice stay put."""
    is_reversed = str(units).lower().partition("_")[2][:1] in ("s", "w")
    exact = _snapped(values.tobytes(), values.dtype).reshape(values.shape)
    return 0.0 - exact if is_reversed else exact.copy()


def without_single_noise(values: Array) -> Array:
    """Doubles, with each value that came through a float32 as its shortest decimal."""
    with np.errstate(over="ignore"):
        single = values.astype("f4")
    return np.where(single == values, single.astype(str).astype("f8"), values)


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
