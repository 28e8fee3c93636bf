"""Columns of wind, humidity, temperature and height: checked, filled and moved between levels."""

from typing import TypeAlias

import numpy as np
import xarray as xr

from xr_geos.varanal.fields import refuse_where
from xr_geos.varanal.physics import SCALE_HEIGHT_PER_KELVIN, Array
from xr_geos.varanal.regrid import apply, log_pressure_weights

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
