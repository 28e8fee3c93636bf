"""Compass bearings, which must be averaged as vectors: the mean of 350 and 10 degrees is 0."""

from typing import Any

import numpy as np
import xarray as xr

from xr_geos.products.derived import compass_bearing

#: What rounding can leave of unit vectors that cancel.
_SHORTEST_VECTOR = 1e-9


def is_direction(variable: xr.Variable) -> bool:
    """Tell from its CF standard name whether a variable is a compass bearing."""
    standard_name = str(variable.attrs.get("standard_name"))
    return standard_name.endswith(("_from_direction", "_to_direction"))


def as_vectors(degrees: Any) -> Any:
    """Turn bearings into complex numbers of length one. North is real, and east imaginary."""
    return np.exp(1j * np.radians(degrees.astype("f8")))


def as_bearings(vectors: Any, dtype: np.dtype[Any]) -> Any:
    """Undo `as_vectors`. Vectors that have cancelled point nowhere, and give NaN."""
    degrees = compass_bearing(east=vectors.imag, north=vectors.real, dtype=dtype)
    return xr.where(abs(vectors) > _SHORTEST_VECTOR, degrees, dtype.type("nan"))  # type: ignore[no-untyped-call]
