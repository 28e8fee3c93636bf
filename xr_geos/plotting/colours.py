"""Colours that suit a kind of quantity, on a scale that shows how its values are spread."""

import re
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.analysis import fields
from xr_geos.common.arrays import Array
from xr_geos.common.units import units_of
from xr_geos.errors import BadRequestError

#: The first that matches a field's description and units gives its colour map.
_KINDS = (
    (r"tendency|anomaly", None),
    (r"precip|rain|snowfall|runoff", "YlGnBu"),
    (r"temperature|\[(?:k|degc)\]", "RdYlBu_r"),
    (r"cloud|snow|\bice\b", "Blues"),
    (r"optical|extinction|aot|pm ?2|ozone|mass (?:concentration|density)|mol-1|\[ug m-3", "YlOrBr"),
    (r"humidity|vapor|water|wetness|moisture|evaporation", "GnBu"),
    (r"wind.?speed", "BuPu"),
    (r"shortwave|longwave|\[w m-2\]", "inferno"),
    (r"pressure|\[h?pa\]", "cividis"),
)
#: A field is skewed if its peak is this many times its typical value.
_SKEW = 10
_MOST_DECADES = 3


def colour_style(
    field: xr.DataArray, values: Array, log: bool | None, style: dict[str, Any]
) -> dict[str, Any]:
    """The keywords for `pcolormesh`. Whatever the user's `style` gives is kept."""
    from matplotlib import colormaps, colors

    if isinstance(name := style.get("cmap"), str) and name not in colormaps:
        raise BadRequestError(
            f"{name!r} is not one of matplotlib's colour maps, such as viridis or RdBu_r."
        )
    low, high = style.get("vmin"), style.get("vmax")
    if low is not None and high is not None and low >= high:
        raise BadRequestError(f"vmin ({low:g}) must be below vmax ({high:g}).")
    if fields.is_direction(field.variable):
        return {
            "cmap": "twilight",
            **({} if "norm" in style else {"vmin": 0, "vmax": 360}),
            **style,
        }
    text = (
        f"{field.attrs.get('long_name', '')} {field.attrs.get('standard_name', '')} "
        f"[{units_of(field)}]"
    )
    cmap = next(
        (name for pattern, name in _KINDS if re.search(pattern, text.lower().replace("_", " "))),
        None,
    )
    finite, chosen = values[np.isfinite(values)], {"cmap": cmap, **style}
    is_scaled = not style.keys().isdisjoint({"vmin", "vmax", "norm"})
    if not finite.size or "norm" in style or (is_scaled and not log):
        return chosen

    smaller, larger = sorted([-float(finite.min()), float(finite.max())])
    # Zero is the natural middle of a field of both signs, except on the Celsius scale.
    if not log and smaller > 0.05 * larger and units_of(field) != "degC":
        return {"cmap": "RdBu_r", "vmin": -larger, "vmax": larger, **style}
    positive = finite[finite > 0]
    if not positive.size or log is False:
        if log:
            raise BadRequestError(
                f"{field.name} has no value above zero, so it has no logarithmic scale."
            )
        return chosen
    top = float(np.quantile(positive, 0.999))
    if not log and (positive.max() < _SKEW * np.median(positive) or finite.min() < -0.05 * top):
        return chosen
    if low is not None and low < 0:
        raise BadRequestError(
            f"A logarithmic scale cannot start at {low:g}. Give a vmin from zero up."
        )
    top = chosen.pop("vmax", None) or float(positive.max() if log else top)
    bottom = chosen.pop("vmin", None) or max(float(positive.min()), top / 10**_MOST_DECADES)
    if low == 0 or (low is None and finite.min() < bottom):
        # A logarithm would leave dry places blank, like missing ones. This is linear down to zero.
        return chosen | {"norm": colors.SymLogNorm(10 ** np.ceil(np.log10(bottom)), 0.5, 0, top)}
    return chosen | {"norm": colors.LogNorm(bottom, top, clip=True)}
