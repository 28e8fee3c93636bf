"""The `lev` of length one along which GEOS-CF stores its surface fields."""

import xarray as xr

from xr_geos.analysis.origins import collections_of

_MARK = "geos_surface_layer"


def has_surface_layer(ds: xr.Dataset) -> bool:
    """Tell whether `lev` is there only because surface fields are stored along it."""
    is_surface = any(collection.has_surface_layer for collection in collections_of(ds))
    return is_surface and ds.sizes.get("lev") == 1


def without_surface_layer(ds: xr.Dataset) -> xr.Dataset:
    """Drop that `lev`, if the dataset has it."""
    if not has_surface_layer(ds):
        return ds
    return ds.isel(lev=0).drop_vars(["lev", "nominal_pressure"], errors="ignore")


def mark_surface_layer(ds: xr.Dataset) -> None:
    """Let `sample` drop that `lev`, if the dataset has it.

    Only `open_collection` does this. Programs rely on `sample` to keep the `lev` of a dataset from
    the engine or from `open_granules`.
    """
    if has_surface_layer(ds) and "lev" in ds.coords:
        ds.variables["lev"].attrs[_MARK] = "true"


def is_marked_surface_layer(ds: xr.Dataset) -> bool:
    return "lev" in ds.coords and _MARK in ds["lev"].attrs
