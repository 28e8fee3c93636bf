"""Cuts a dataset down to one variable on the one or two dimensions that a plot can show."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.analysis import coordinates, fields, times
from xr_geos.analysis.horizontal.brackets import bracket_degrees, bracket_times
from xr_geos.analysis.vertical.interpolation import as_numbers
from xr_geos.common.constants import CUBE_DIMS
from xr_geos.common.dates import as_times
from xr_geos.common.selection import depth_of, level_indexer
from xr_geos.common.words import listing
from xr_geos.errors import BadRequestError, warn
from xr_geos.plotting import cube_maps
from xr_geos.plotting.dimensions import VERTICAL_DIMS


def only_variable(ds: xr.Dataset) -> str:
    """Return the name of the dataset's one field, and raise if there is a choice to make."""
    names = [str(name) for name in fields.chosen_names(ds, None, ds.dims) if ds[name].ndim]
    if len(names) != 1:
        choices = listing(names, "or") if names else "there is none"
        raise BadRequestError(f"Name the variable to draw: {choices}.")
    return names[0]


def slice_to_draw(ds: xr.Dataset, name: str, chosen: dict[str, Any]) -> xr.Dataset:
    """Return the variable and its coordinates at the `chosen` time, level, lat and lon.

    While more than two dimensions remain, take the first time, then the lowest level that has
    values.
    """
    field = fields.requested(ds, name)
    if not field.size or field.dtype.kind not in "fiub":
        raise BadRequestError(f"{field.name} holds no numbers to draw.")
    # A dataset, because a DataArray cannot carry the time bounds that the title needs.
    coords = coordinates.coords_within(ds, {*field.dims, "bnds"})
    coords.pop(field.name, None)
    shown = xr.Dataset({field.name: field.variable}, coords, ds.attrs)

    vertical = next((dim for dim in VERTICAL_DIMS if dim in field.dims), "lev")
    chosen = _single_choices(chosen)
    if cube_maps.can_be_mapped(shown, field.name):
        return _slice_of_cube(shown, field.name, chosen, vertical)
    shown = _at_chosen(shown, field.name, chosen, vertical)
    dims = [dim for dim, size in shown[field.name].sizes.items() if size > 1]
    shown = shown.isel({dim: 0 for dim in shown[field.name].dims if dim not in dims})
    return _down_to_two(shown, field.name, dims, vertical)


def _slice_of_cube(
    ds: xr.Dataset, name: Hashable, chosen: dict[str, Any], vertical: str
) -> xr.Dataset:
    """Slice a field of the cubed sphere. It gets lat and lon last, when least is left to read."""
    time_and_level = {key: value for key, value in chosen.items() if key not in ("lat", "lon")}
    ds = _at_chosen(ds, name, time_and_level, vertical)
    others = [dim for dim in ds[name].dims if dim not in CUBE_DIMS]
    ds = ds.isel({dim: 0 for dim in others if ds.sizes[dim] == 1})

    dims = [dim for dim in others if dim in ds.dims]
    dims += [dim for dim in ("lat", "lon") if dim not in chosen]
    ds = _down_to_two(ds, name, dims, vertical)
    return cube_maps.on_map_grid(ds, name, chosen.get("lat"), chosen.get("lon"))


def _down_to_two(ds: xr.Dataset, name: Hashable, dims: list[Hashable], vertical: str) -> xr.Dataset:
    """Take the first time, and then the lowest level, until at most two of `dims` remain."""
    dims = list(dims)
    if len(dims) > 2 and "time" in dims:
        ds = ds.isel(time=0)
        dims.remove("time")
    if len(dims) > 2 and vertical in dims:
        ds = ds.isel({vertical: _lowest_level(ds[name], ds[vertical])})
        dims.remove(vertical)
    _check_dimensions(name, tuple(dims))
    return ds


def _single_choices(chosen: dict[str, Any]) -> dict[str, Any]:
    """Return the choices that were made, each of which must be of one value."""
    for keyword, value in chosen.items():
        if np.ndim(value):
            raise BadRequestError(
                f"Choose one {keyword} to draw, or select a range first with ds.sel()."
            )
    return {keyword: value for keyword, value in chosen.items() if value is not None}


def _at_chosen(ds: xr.Dataset, name: Hashable, chosen: dict[str, Any], vertical: str) -> xr.Dataset:
    """Select the `chosen` time, lat and lon, and the level along the dimension `vertical`."""
    field = ds[name]
    for keyword, value in chosen.items():
        dim = vertical if keyword == "level" else keyword
        if dim not in field.dims or dim not in field.coords:
            raise BadRequestError(
                f"{name} has no {keyword} to choose: its dimensions are {field.dims}."
            )
        ds = ds.isel({dim: _index_of(ds, dim, value)})
    return ds


def _lowest_level(field: xr.DataArray, levels: xr.DataArray) -> int:
    """Return the index of the lowest level that has values. Those below the ground have none."""
    depth = depth_of(levels)
    if depth is None:
        warn(
            f"Nothing shows which end of {levels.name} is the ground, so level "
            f"{levels.values.max():g} may be the top.",
            advice=["Choose the level to draw."],
        )
        depth = levels.values
    from_ground_up: list[int] = np.argsort(depth)[::-1].tolist()
    for index in from_ground_up:
        if field.isel({levels.dims[0]: index}).notnull().any():
            return index
    return from_ground_up[0]


def _index_of(ds: xr.Dataset, dim: str, value: Any) -> int:
    """Return the index of exactly that level, or of the nearest time, row or column."""
    if dim in VERTICAL_DIMS:
        return int(level_indexer(ds[dim].values, value)[0])
    if dim == "time":
        return _nearest_step(ds, value)
    nearest = bracket_degrees(ds, dim, as_numbers([value], dim), "nearest")
    if np.isnan(nearest.fraction[0]):
        first, last = np.sort(ds[dim].values)[[0, -1]]
        raise _outside_error(dim, value, first, last)
    return int(nearest.before[0])


def _nearest_step(ds: xr.Dataset, time: Any) -> int:
    wanted = as_times([time], "`time`")
    stamps = times.stamps(ds)
    if wanted[0] in stamps:
        return int(np.argmax(stamps == wanted[0]))
    # The steps of a diurnal mean each span a month, so none is nearest to another time.
    if not times.is_diurnal(ds):
        nearest = bracket_times(ds, wanted, "nearest")
        if not np.isnan(nearest.fraction[0]):
            return int(nearest.before[0])
    first, last = np.datetime_as_string(np.sort(stamps)[[0, -1]], unit="m")
    raise _outside_error("time", time, first, last)


def _outside_error(dim: str, value: object, first: object, last: object) -> BadRequestError:
    return BadRequestError(
        f"The data have nothing at {dim}={value}. They run from {first} to {last}."
    )


def _check_dimensions(name: Hashable, dims: tuple[Hashable, ...]) -> None:
    if not dims:
        raise BadRequestError(f"{name} is a single value here, so there is nothing to draw.")
    if len(dims) > 2:
        raise BadRequestError(
            f"{name} still has the dimensions {dims}, and a plot shows two.",
            advice=[f"Choose one {dims[0]} first, with ds.isel({dims[0]}=0)."],
        )
