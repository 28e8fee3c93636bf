"""Narrows a variable to the one or two dimensions that a plot can show."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.analysis import fields, times
from xr_geos.analysis.brackets import bracket_degrees, bracket_times
from xr_geos.analysis.new_levels import as_numbers
from xr_geos.errors import BadRequestError
from xr_geos.products.selection import level_indexer

UPRIGHT_DIMS = ("lev", "lev_edge", "height")


def view_of(ds: xr.Dataset, name: str, chosen: dict[str, Any]) -> xr.Dataset:
    """The variable and its coordinates at the `chosen` time, level, lat and lon.

    While more than two dimensions remain, it takes the first time, then the lowest level.
    """
    field = fields.requested(ds, name)
    if not field.size or field.dtype.kind not in "fiub":
        raise BadRequestError(f"{field.name} holds no numbers to draw.")
    coords = fields.coords_within(ds, {*field.dims, "bnds"})
    coords.pop(field.name, None)
    view = xr.Dataset({field.name: field.variable}, coords, ds.attrs)
    upright = next((dim for dim in UPRIGHT_DIMS if dim in field.dims), "lev")
    for keyword, value in chosen.items():
        if value is not None:
            dim = upright if keyword == "level" else keyword
            if dim not in field.dims or dim not in field.coords:
                raise BadRequestError(
                    f"{field.name} has no {keyword} to choose: its dimensions are {field.dims}."
                )
            view = view.isel({dim: _index(view, dim, value)})
    view = view.isel({dim: 0 for dim, size in view[field.name].sizes.items() if size == 1})

    if view[field.name].ndim > 2 and "time" in view.dims:
        view = view.isel(time=0)
    if view[field.name].ndim > 2 and upright in view.dims:
        values = view[upright].values
        view = view.isel({upright: values.argmin() if upright == "height" else values.argmax()})
    _check_shape(field.name, view[field.name].dims)
    return view


def _index(view: xr.Dataset, dim: str, value: Any) -> int:
    if np.ndim(value):
        raise BadRequestError(f"Choose one {dim} to draw, or select a range first with ds.sel().")
    if dim in UPRIGHT_DIMS:
        return int(level_indexer(view[dim].values, value)[0])
    if dim == "time":
        wanted, stamps = times.as_times([value], "`time`"), times.stamps(view)
        if wanted[0] in stamps:
            return int(np.argmax(stamps == wanted[0]))
        found = None if times.is_diurnal(view) else bracket_times(view, wanted, "nearest")
        ends = np.datetime_as_string(np.sort(stamps)[[0, -1]], unit="m")
    else:
        found = bracket_degrees(view, dim, as_numbers([value], dim), "nearest")
        ends = np.sort(view[dim].values)[[0, -1]]
    if found is None or np.isnan(found.fraction[0]):
        raise BadRequestError(
            f"The data have nothing at {dim}={value}. They run from {ends[0]} to {ends[1]}."
        )
    return int(found.before[0])


def _check_shape(name: Hashable, dims: tuple[Hashable, ...]) -> None:
    if not dims:
        raise BadRequestError(f"{name} is a single value here, so there is nothing to draw.")
    if len(dims) > 2:
        raise BadRequestError(
            f"{name} still has the dimensions {dims}, and a plot shows two. "
            f"Choose one {dims[0]} first, with ds.isel({dims[0]}=0)."
        )
