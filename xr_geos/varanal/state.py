"""The background as the arrays that the analysis works on: checked, and filled below the ground."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xr_geos.errors import BadRequestError
from xr_geos.varanal import domain
from xr_geos.varanal.domain import apply, log_pressure_weights
from xr_geos.varanal.fields import (
    COORDINATE_TOLERANCE,
    in_units,
    match_axis,
    pressure_levels,
    refuse_where,
    require_axes,
)
from xr_geos.varanal.grid import Grid, to_bounds
from xr_geos.varanal.physics import DRY_LAPSE_RATE, SCALE_HEIGHT_PER_KELVIN, Array

_AXES = ("time", "lev", "lat", "lon", "lat_stag", "lon_stag")
_NEEDED = ("u_xstag", "q_xstag", "s_xstag", "v_ystag", "q_ystag", "s_ystag", "ps")
_SURFACE_FIELDS = ("zs", "Ts", "T_skin", "rhs", "us", "vs")

#: "q", "T", "z" and one or both of "u" and "v": each (time, lev, y, x) in SI units, with `lev`
#: in hPa from the top down.
Columns: TypeAlias = dict[str, xr.DataArray]

_STANDARD_LAPSE_RATE = 0.0065
# Values may stop this far above the ground, in Pa: a model's lowest layer is centred above it,
# and a time mean is undefined wherever the ground rose to the level even once.
GROUND_MARGIN = 3000.0
_WORDS = {
    "u": "eastward wind",
    "v": "northward wind",
    "q": "humidity",
    "T": "temperature",
    "z": "height",
}


@dataclass(frozen=True, eq=False)
class Background:
    #: What to call it in a message.
    who: str
    #: The normal wind, ln q and s/Cp: (3, face, time, level).
    state: Array
    #: Height of each face point, in m.
    height: Array
    #: (cell, time), in Pa.
    surface_pressure: Array
    #: Variables of Appendix B that are only passed on: (time, lat, lon).
    surface: dict[str, Array]


def common_grid(members: Sequence[xr.Dataset], labels: Sequence[str]) -> Grid:
    """The grid of the backgrounds, which must all have the same."""
    for ds, who in zip(members, labels, strict=True):
        require_axes(ds, _AXES, who)
    first = _coordinates(members[0])
    advice = "Build every background with the same bbox, resolution, levels, start, end and step."
    for ds, who in zip(members[1:], labels[1:], strict=True):
        for axis, values in _coordinates(ds).items():
            match_axis(values, first[axis], axis, who, advice)
            match_axis(first[axis], values, axis, labels[0], advice)
    if len(first["time"]) < 2:
        raise BadRequestError(f"There is only one time in {labels[0]}. A tendency needs two.")
    grid = Grid(
        first["lon_stag"], first["lat_stag"], 100 * domain.check_levels(first["lev"]), first["time"]
    )
    domain.check_cell_count(grid.lon_bounds, grid.lat_bounds)
    for axis, centres in (("lon", grid.lon), ("lat", grid.lat)):
        if centres.shape != first[axis].shape or not np.allclose(
            centres, first[axis], rtol=0, atol=COORDINATE_TOLERANCE
        ):
            raise BadRequestError(
                f"In {labels[0]}, {axis}_stag is not the edges of the cells at {axis}. "
                "When you select cells, select their edges too."
            )
    return grid


def _coordinates(ds: xr.Dataset) -> dict[str, NDArray[Any]]:
    values = {axis: ds[axis].values for axis in _AXES} | {"lev": pressure_levels(ds) / 100}
    return {axis: np.sort(values[axis]) for axis in _AXES}


def read_background(ds: xr.Dataset, grid: Grid, who: str) -> Background:
    if "member" in ds.dims:
        raise BadRequestError(f"Split {who} along its member dimension, and pass a list.")
    if absent := [name for name in _NEEDED if name not in ds]:
        raise BadRequestError(f"There is no {', '.join(absent)} in {who}. See build_background.")
    ds = ds.sortby(list(_AXES))
    cell_pressure = in_units(ds["ps"], "Pa").transpose("time", "lat", "lon")
    refuse_where(
        ~np.isfinite(cell_pressure.values),
        cell_pressure,
        f"The surface pressure of {who} is missing",
        "Fill the hole.",
    )
    on_x = _read_faces(ds, "u", "xstag", to_bounds(cell_pressure.values, -1), who)
    on_y = _read_faces(ds, "v", "ystag", to_bounds(cell_pressure.values, -2), who)
    wind, humidity, temperature, height = map(grid.pack_faces, on_x, on_y)
    return Background(
        who=who,
        state=np.stack([wind, np.log(humidity), temperature + DRY_LAPSE_RATE * height]),
        height=height,
        surface_pressure=grid.pack(cell_pressure.values),
        surface={
            name: ds[name].transpose("time", "lat", "lon").values
            for name in _SURFACE_FIELDS
            if name in ds
        },
    )


def _read_faces(
    ds: xr.Dataset, wind: str, faces: str, surface_pressure: Array, who: str
) -> list[Array]:
    """Wind, humidity, temperature and height on one set of faces."""
    axis, plane = (-1, ("lat", "lon_stag")) if faces == "xstag" else (-2, ("lat_stag", "lon"))

    def read(name: str, units: str) -> xr.DataArray:
        field = in_units(ds[f"{name}_{faces}"], units).transpose("time", "lev", *plane)
        return field.assign_coords(lev=pressure_levels(ds) / 100).compute()

    energy = read("s", "K")
    if f"z_{faces}" in ds:
        height = read("z", "m")
    elif "z" in ds:
        centres = in_units(ds["z"], "m").transpose("time", "lev", "lat", "lon").values
        height = energy.copy(data=to_bounds(centres, axis))
    else:
        raise BadRequestError(f"There is no height z in {who}. It is needed to get T from s.")
    columns = {wind: read(wind, "m s-1"), "q": read("q", "1")}
    columns |= {"T": energy - DRY_LAPSE_RATE * height, "z": height}
    return [field.values for field in fill_below_ground(columns, surface_pressure, who).values()]


def fill_below_ground(
    columns: Columns, surface_pressure: Array, who: str, humidity_floor: float | None = None
) -> Columns:
    """Refuse holes and non-positive humidity in the air, and continue each column downwards.

    Wind and humidity stay constant, and temperature follows the standard lapse rate. A cell's
    lowest layer and a face beside higher terrain both draw on such values.
    """
    pressure = 100 * columns["q"]["lev"].values
    in_air = pressure[:, None, None] < surface_pressure[:, None] - GROUND_MARGIN
    in_air[:, 0] = True
    values = {name: field.values.copy() for name, field in columns.items()}
    for name, field in columns.items():
        refuse_where(
            in_air & ~np.isfinite(values[name]),
            field,
            f"The {_WORDS[name]} of {who} is missing above the ground",
            "Fill the hole, or choose a box, levels and period that the data cover.",
        )
    if humidity_floor is not None:
        values["q"] = np.maximum(values["q"], humidity_floor)
    refuse_where(
        values["q"] <= 0,
        columns["q"],
        f"The humidity of {who} is not positive",
        "The analysis adjusts ln q. Correct it, or raise such values with humidity_floor=1e-7 "
        "(--humidity-floor).",
    )

    exponent = _STANDARD_LAPSE_RATE * SCALE_HEIGHT_PER_KELVIN
    for level in range(1, len(pressure)):
        above = {name: field[:, level - 1] for name, field in values.items()}
        warming = above["T"] * ((pressure[level] / pressure[level - 1]) ** exponent - 1)
        above |= {"T": above["T"] + warming, "z": above["z"] - warming / _STANDARD_LAPSE_RATE}
        # Temperature and height go together, or s would mix a real value with a made-up one.
        missing = ~np.isfinite(values["T"][:, level] + values["z"][:, level])
        for name, array in values.items():
            where = missing if name in ("T", "z") else ~np.isfinite(array[:, level])
            np.copyto(array[:, level], above[name], where=where)
    return {name: field.copy(data=values[name]) for name, field in columns.items()}


def to_levels(columns: Columns, levels: Array) -> Columns:
    """Interpolate in ln p to `levels` (hPa, top down). NaN beyond the source's outer levels."""
    source = columns["q"]["lev"].values
    weights = log_pressure_weights(source, levels)
    values = {name: apply(weights, field.values, 1) for name, field in columns.items()}
    values["q"] = np.exp(apply(weights, np.log(columns["q"].values), 1))
    # With T linear in ln p, z is a parabola. A straight line would put a zigzag into s.
    bend = weights * (np.log(source) - np.log(levels)[:, None])
    values["z"] += SCALE_HEIGHT_PER_KELVIN / 2 * apply(bend, columns["T"].values, 1)
    for field in values.values():
        field[:, ~weights.any(axis=1)] = np.nan
    coords = {**columns["q"].indexes, "lev": levels}
    return {name: xr.DataArray(values[name], coords, columns["q"].dims) for name in columns}
