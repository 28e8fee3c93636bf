"""Checks vertical profiles of the atmosphere, continues them below ground, and changes levels."""

from typing import TypeAlias

import numpy as np
import xarray as xr

from xr_geos.errors import Advice, Option
from xr_geos.varanal.fields import refuse_where
from xr_geos.varanal.physics import (
    SCALE_HEIGHT_PER_KELVIN,
    STANDARD_LAPSE_RATE,
    Array,
    temperature_at,
)
from xr_geos.varanal.regridding import apply_weights, interpolate_levels, log_pressure_weights

#: "q", "T", "z" and one or both of "u" and "v": each (time, lev, y, x) in SI units, with `lev`
#: in hPa from the top down.
Profiles: TypeAlias = dict[str, xr.DataArray]

# Values may stop this far above the ground, in Pa: a model's lowest layer is centred above it,
# and a time mean is undefined wherever the ground rose to the level even once.
GROUND_MARGIN = 3000.0

_LONG_NAMES = {
    "u": "eastward wind",
    "v": "northward wind",
    "q": "humidity",
    "T": "temperature",
    "z": "height",
}
_RAISE_HUMIDITY = Advice(
    "The analysis adjusts ln q. Correct it, or raise such values with ",
    Option("humidity_floor", 1e-7),
    ".",
)


def fill_below_ground(
    profiles: Profiles, surface_pressure: Array, who: str, humidity_floor: float | None = None
) -> Profiles:
    """Refuse holes in the air and humidity that is not positive, and fill the holes in the ground.

    A cell's lowest layer, and a face beside higher terrain, both draw on such filled values.
    """
    pressure = 100 * profiles["q"]["lev"].values
    is_in_air = pressure[:, None, None] < surface_pressure[:, None] - GROUND_MARGIN
    # The top level is needed in any case, since nothing above it could fill it.
    is_in_air[:, 0] = True
    values = {name: field.values.copy() for name, field in profiles.items()}
    for name, field in profiles.items():
        refuse_where(
            is_in_air & ~np.isfinite(values[name]),
            field,
            f"The {_LONG_NAMES[name]} of {who} is missing above the ground",
            "Fill the hole, or choose a box, levels and period that the data cover.",
        )
    if humidity_floor is not None:
        values["q"] = np.maximum(values["q"], humidity_floor)
    refuse_where(
        values["q"] <= 0, profiles["q"], f"The humidity of {who} is not positive", _RAISE_HUMIDITY
    )
    _extrapolate_downwards(values, pressure)
    return {name: field.copy(data=values[name]) for name, field in profiles.items()}


def _extrapolate_downwards(values: dict[str, Array], pressure: Array) -> None:
    """Fill each hole, in place, from the level above it.

    Wind and humidity stay constant, and temperature follows the standard lapse rate.
    """
    for level in range(1, len(pressure)):
        extrapolated = {name: field[:, level - 1] for name, field in values.items()}
        above = extrapolated["T"]
        extrapolated["T"] = temperature_at(pressure[level], above, pressure[level - 1])
        warming = extrapolated["T"] - above
        extrapolated["z"] = extrapolated["z"] - warming / STANDARD_LAPSE_RATE

        is_hole = {name: ~np.isfinite(field[:, level]) for name, field in values.items()}
        # Temperature and height go together, or s would mix a real value with a made-up one.
        is_hole["T"] = is_hole["z"] = is_hole["T"] | is_hole["z"]
        for name, field in values.items():
            np.copyto(field[:, level], extrapolated[name], where=is_hole[name])


def to_levels(profiles: Profiles, levels: Array) -> Profiles:
    """Interpolate in ln p to `levels` (hPa, top down), giving NaN beyond the source's levels."""
    humidity = profiles["q"]
    source = humidity["lev"].values
    values = {}
    for name, field in profiles.items():
        if name == "q":
            values[name] = np.exp(interpolate_levels(np.log(field.values), source, levels))
        else:
            values[name] = interpolate_levels(field.values, source, levels)

    # With T linear in ln p, z is a parabola. A straight line would put a zigzag into s.
    log_distance = np.log(source) - np.log(levels)[:, None]
    curvature_weights = log_pressure_weights(source, levels) * log_distance
    curvature = apply_weights(curvature_weights, profiles["T"].values, axis=1)
    values["z"] += SCALE_HEIGHT_PER_KELVIN / 2 * curvature

    coords = {**humidity.drop_vars("lev").coords, "lev": levels}
    return {name: xr.DataArray(field, coords, humidity.dims) for name, field in values.items()}
