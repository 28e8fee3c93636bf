"""Reads a background that is on the analysis grid into the packed arrays that are adjusted."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xr_geos.errors import BadRequestError
from xr_geos.varanal import domain
from xr_geos.varanal.fields import (
    COORDINATE_TOLERANCE,
    convert_units,
    map_dims,
    match_axis,
    pressure_levels,
    refuse_where,
    require_axes,
    require_two_times,
    require_variables,
)
from xr_geos.varanal.grid import StaggeredGrid, to_bounds
from xr_geos.varanal.physics import DRY_LAPSE_RATE, Array
from xr_geos.varanal.profiles import fill_below_ground

_AXES = ("time", "lev", "lat", "lon", "lat_stag", "lon_stag")
_NEEDED = ("u_xstag", "q_xstag", "s_xstag", "v_ystag", "q_ystag", "s_ystag", "ps")
_SURFACE_FIELDS = ("zs", "Ts", "T_skin", "rhs", "us", "vs")


@dataclass(frozen=True, eq=False)
class Background:
    """One member of the ensemble, before it is adjusted."""

    #: What to call it in a message.
    who: str
    #: The wind across each face, ln q and s/Cp: (3, face, time, level).
    state: Array
    #: Height of each face point, in m.
    height: Array
    #: (cell, time), in Pa.
    surface_pressure: Array
    #: Variables of Appendix B that are only passed on: (time, lat, lon).
    surface: dict[str, Array]


def common_grid(members: Sequence[xr.Dataset], labels: Sequence[str]) -> StaggeredGrid:
    """Return the grid of the backgrounds, and refuse them unless all have the same."""
    for ds, who in zip(members, labels, strict=True):
        require_axes(ds, _AXES, who)
    first = _sorted_coordinates(members[0])
    advice = "Build every background with the same bbox, resolution, levels, start, end and step."
    for ds, who in zip(members[1:], labels[1:], strict=True):
        for axis, values in _sorted_coordinates(ds).items():
            # Both ways, so that the message names whichever of the two lacks a value.
            match_axis(values, first[axis], axis, who, advice)
            match_axis(first[axis], values, axis, labels[0], advice)
    require_two_times(members[0], labels[0])

    grid = StaggeredGrid(
        lon_bounds=first["lon_stag"],
        lat_bounds=first["lat_stag"],
        pressure=100 * domain.check_levels(first["lev"]),
        times=first["time"],
    )
    domain.check_cell_count(grid.lon_bounds, grid.lat_bounds)
    _check_centres(grid.lon, first["lon"], "lon", labels[0])
    _check_centres(grid.lat, first["lat"], "lat", labels[0])
    return grid


def _sorted_coordinates(ds: xr.Dataset) -> dict[str, NDArray[Any]]:
    """Return each axis in increasing order, with the levels in hPa."""
    coordinates = {axis: np.sort(ds[axis].values) for axis in _AXES}
    coordinates["lev"] = np.sort(pressure_levels(ds) / 100)
    return coordinates


def _check_centres(between_edges: Array, stated: Array, axis: str, who: str) -> None:
    """Refuse a background whose cell centres are not halfway between its cell edges."""
    is_as_long = between_edges.shape == stated.shape
    if not (is_as_long and np.allclose(between_edges, stated, rtol=0, atol=COORDINATE_TOLERANCE)):
        raise BadRequestError(
            f"In {who}, {axis}_stag is not the edges of the cells at {axis}.",
            advice=["When you select cells, select their edges too."],
        )


def read_background(ds: xr.Dataset, grid: StaggeredGrid, who: str) -> Background:
    """Check and pack a dataset of the kind that `build_background` or `analyze` returns."""
    if "member" in ds.dims:
        raise BadRequestError(f"Split {who} along its member dimension, and pass a list.")
    require_variables(ds, _NEEDED, who, advice="See build_background.")
    ds = ds.sortby(list(_AXES))
    surface_pressure = read_surface_pressure(ds["ps"], who, advice="Fill the hole.")
    on_x = _read_faces(ds, "xstag", surface_pressure, who)
    on_y = _read_faces(ds, "ystag", surface_pressure, who)

    wind = grid.pack_faces(on_x["u"], on_y["v"])
    humidity = grid.pack_faces(on_x["q"], on_y["q"])
    temperature = grid.pack_faces(on_x["T"], on_y["T"])
    height = grid.pack_faces(on_x["z"], on_y["z"])
    return Background(
        who=who,
        state=np.stack([wind, np.log(humidity), temperature + DRY_LAPSE_RATE * height]),
        height=height,
        surface_pressure=grid.pack(surface_pressure),
        surface={
            name: ds[name].transpose("time", "lat", "lon").values
            for name in _SURFACE_FIELDS
            if name in ds
        },
    )


def read_surface_pressure(field: xr.DataArray, who: str, advice: str) -> Array:
    """Return a surface pressure in Pa as (time, lat, lon), and refuse one with a hole."""
    pressure = convert_units(field, "Pa").transpose("time", *map_dims(field)).compute()
    is_missing = ~np.isfinite(pressure.values)
    refuse_where(is_missing, pressure, f"The surface pressure of {who} is missing", advice)
    return np.asarray(pressure.values)


def _read_faces(ds: xr.Dataset, faces: str, surface_pressure: Array, who: str) -> dict[str, Array]:
    """Return the wind, q, T and z on the "xstag" or "ystag" faces, filled below the ground."""
    if faces == "xstag":
        wind_name = "u"
        face_dims = ("lat", "lon_stag")
        staggered_axis = -1
    else:
        wind_name = "v"
        face_dims = ("lat_stag", "lon")
        staggered_axis = -2

    def read(name: str, units: str) -> xr.DataArray:
        field = convert_units(ds[f"{name}_{faces}"], units).transpose("time", "lev", *face_dims)
        return field.assign_coords(lev=pressure_levels(ds) / 100).compute()

    energy = read("s", "K")
    if f"z_{faces}" in ds:
        height = read("z", "m")
    elif "z" in ds:
        # ARM's VARANAL3D gives heights only at the cell centres.
        centres = convert_units(ds["z"], "m").transpose("time", "lev", "lat", "lon").values
        height = energy.copy(data=to_bounds(centres, staggered_axis))
    else:
        raise BadRequestError(f"There is no height z in {who}. It is needed to get T from s.")
    profiles = {
        wind_name: read(wind_name, "m s-1"),
        "q": read("q", "1"),
        "T": energy - DRY_LAPSE_RATE * height,
        "z": height,
    }
    filled = fill_below_ground(profiles, to_bounds(surface_pressure, staggered_axis), who)
    return {name: field.values for name, field in filled.items()}
