"""Turns projected coordinates into degrees of WGS 84, through pyproj, which is optional."""

from typing import Any

import numpy as np

from xr_geos.common.arrays import Array
from xr_geos.common.extras import require
from xr_geos.errors import BadRequestError


def coordinate_system(crs: Any) -> Any:
    """Return `crs` as pyproj's CRS, or None if coordinates in it need no change."""
    if crs is None:
        return None
    pyproj = require("pyproj", extra="regions", purpose="Reading places in another projection")
    try:
        system = pyproj.CRS(crs)
    except pyproj.exceptions.CRSError:
        raise BadRequestError(f"The places' projection, {crs}, is not known.") from None
    if system.equals("EPSG:4326", ignore_axis_order=True):
        return None
    return system


def to_degrees(coordinates: Array, system: Any) -> Array:
    """Turn rows of x and y in a `coordinate_system` into rows of longitude and latitude."""
    import pyproj

    try:
        transformer = pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        raise BadRequestError(
            f"The places' projection, {system.name}, does not say where on Earth they are.",
            advice=["Save them in WGS 84 (EPSG:4326)."],
        ) from None
    x, y = coordinates.T.tolist()
    return np.column_stack(transformer.transform(x, y))
