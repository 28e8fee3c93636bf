"""Makes one background of datasets that each hold some of its variables, or some of its times."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xr_geos.errors import BadRequestError


def join_background(parts: Sequence[xr.Dataset], who: str) -> xr.Dataset:
    """Join lazily, after `with_known_names`.

    The profiles must have the same times. A surface field may have more, as NARR's yearly files
    do beside its monthly ones.
    """
    pieces: dict[Hashable, list[xr.DataArray]] = {}
    for part in parts:
        for name, field in part.data_vars.items():
            pieces.setdefault(name, []).append(field.chunk())
    advice = ["Every variable needs the same times, the same levels and the same grid."]
    if not all(has_same_positions(part, parts[0]) for part in parts):
        raise BadRequestError(f"Cannot join {who}: the grids differ.", advice=advice)
    try:
        fields = {name: _along_time(each) for name, each in pieces.items()}
        profiles = {name: field for name, field in fields.items() if "lev" in field.dims}
        joined = xr.merge([profiles], join="exact", compat="override")
        for name, field in fields.items():
            if name not in profiles:
                joined = xr.merge(
                    [joined, _at_times_of(joined, field)], join="exact", compat="override"
                )
    except (ValueError, KeyError) as error:
        raise BadRequestError(
            f"Cannot join {who} into one background: {error}", advice=advice
        ) from error
    joined.attrs = {name: value for part in parts[::-1] for name, value in part.attrs.items()}
    joined.encoding = parts[0].encoding
    return joined


def has_same_positions(ds: xr.Dataset, other: xr.Dataset) -> bool:
    """Say whether two datasets agree in the latitudes and longitudes that both have."""
    shared = [axis for axis in ("lat", "lon") if axis in ds.coords and axis in other.coords]
    return all(np.array_equal(ds[axis], other[axis], equal_nan=True) for axis in shared)


def _along_time(pieces: list[xr.DataArray]) -> xr.DataArray:
    """Put the pieces of one variable in order of time. A constant may come with every piece."""
    if len(pieces) == 1 or "time" not in pieces[0].dims:
        return pieces[0]
    whole = xr.concat(pieces, "time", coords="minimal", compat="override", join="exact")
    return whole.sortby("time")


def _at_times_of(ds: xr.Dataset, field: xr.DataArray) -> xr.DataArray:
    """Select the times of `ds` from a surface field. Terrain has one time, which means nothing."""
    if "time" not in field.dims or "time" not in ds.dims:
        return field
    if field.name in ("PHIS", "altitude") and field.sizes["time"] == 1:
        return field.isel(time=0, drop=True)
    absent = ds.indexes["time"].difference(field.indexes["time"])
    if len(absent):
        raise ValueError(f"{field.name} lacks {absent[0]}.")
    return field.sel(time=ds["time"])
