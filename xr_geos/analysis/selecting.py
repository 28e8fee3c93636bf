"""Selections that keep every variable lazy: a box, and a vertical order."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xr_geos._slices import as_slice
from xr_geos.analysis.cells import require_grid
from xr_geos.analysis.fields import FACE_DIMS
from xr_geos.analysis.levels import VERTICAL_DIMS
from xr_geos.errors import BadRequestError
from xr_geos.products.selection import box_indexers, check_order, vertical_order


def orient(ds: xr.Dataset, order: str) -> xr.Dataset:
    """See `GeosAccessor.orient`."""
    check_order(order)
    indexers = {
        dim: vertical_order(ds[dim].attrs.get("geos_vertical"), ds[dim].values, order)
        for dim in VERTICAL_DIMS
        if dim in ds.dims
    }
    if "height" in ds.dims:
        indexers["height"] = vertical_order("pressure", -ds["height"].values, order)
    return ds.isel(indexers)


def subset(ds: xr.Dataset, bbox: Sequence[float]) -> xr.Dataset:
    """See `GeosAccessor.subset`."""
    require_grid(ds, "A box")
    lon_index, lat_index, new_lon = box_indexers(ds["lon"].values, ds["lat"].values, bbox)
    indexers: dict[Hashable, Any] = {}
    for dim, index in (("lon", lon_index), ("lat", lat_index)):
        indexers[dim] = as_slice(index)
        if FACE_DIMS[dim] in ds.dims:
            if np.any(np.diff(index) != 1) or ds.sizes[FACE_DIMS[dim]] != ds.sizes[dim] + 1:
                raise BadRequestError(
                    f"The cell faces along {FACE_DIMS[dim]} cannot be matched to this box. "
                    f'Drop them first, with ds.drop_dims("{FACE_DIMS[dim]}").'
                )
            indexers[FACE_DIMS[dim]] = slice(index[0], index[-1] + 2)
    box = ds.isel(indexers)

    turns = xr.Variable("lon", 360 * np.round((new_lon - box["lon"].values) / 360))
    if not turns.any():
        return box
    shifts = {box["lon"].attrs.get("bounds"): turns, FACE_DIMS["lon"]: turns[0]}
    moved = {
        name: (box[name].dims, (box.variables[name] + shift).data, box[name].attrs)
        for name, shift in shifts.items()
        if name in box.variables
    }
    return box.assign_coords({"lon": ("lon", new_lon, box["lon"].attrs), **moved})
