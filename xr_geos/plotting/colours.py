"""Colours that suit a kind of quantity, on a scale that shows how its values are spread."""

import re
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.analysis import directions
from xr_geos.common.arrays import Array
from xr_geos.common.units import units_of
from xr_geos.errors import BadRequestError

#: The first that matches a field's description and units gives its colour map. None is
#: matplotlib's default.
_COLOUR_MAPS = (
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
#: A logarithmic scale spans at most this many powers of ten, unless the user sets its bottom.
_MOST_DECADES = 3
#: Values of the other sign are taken for noise while they stay below this share of the peak.
_NOISE = 0.05
#: A skewed field's scale ends at this quantile, so that a few cells do not set it.
_TOP_QUANTILE = 0.999


def colour_style(
    field: xr.DataArray, values: Array, log: bool | None, style: dict[str, Any]
) -> dict[str, Any]:
    """Return the keywords for `pcolormesh`. Whatever the user's `style` gives is kept.

    If `log` is None, the scale is logarithmic where the values are skewed.
    """
    _check_style(style)
    if directions.is_direction(field.variable):
        # A cyclic map, in which 359 degrees looks like 1.
        limits = {} if "norm" in style else {"vmin": 0, "vmax": 360}
        return {"cmap": "twilight", **limits, **style}

    keywords = {"cmap": _colour_map_for(field), **style}
    finite = values[np.isfinite(values)]
    if not finite.size or "norm" in style:
        return keywords
    positive = finite[finite > 0]
    if log:
        if not positive.size:
            raise BadRequestError(
                f"{field.name} has no value above zero, so it has no logarithmic scale."
            )
        return _with_log_scale(keywords, finite, default_top=float(positive.max()))
    if "vmin" in style or "vmax" in style:
        return keywords

    # Zero is the natural middle of a field of both signs, except on the Celsius scale.
    smaller_reach, larger_reach = sorted([-float(finite.min()), float(finite.max())])
    if smaller_reach > _NOISE * larger_reach and units_of(field) != "degC":
        return {"cmap": "RdBu_r", "vmin": -larger_reach, "vmax": larger_reach, **style}
    if log is None and positive.size:
        top = float(np.quantile(positive, _TOP_QUANTILE))
        is_skewed = positive.max() >= _SKEW * np.median(positive)
        if is_skewed and finite.min() >= -_NOISE * top:
            return _with_log_scale(keywords, finite, default_top=top)
    return keywords


def _check_style(style: dict[str, Any]) -> None:
    from matplotlib import colormaps

    cmap = style.get("cmap")
    if isinstance(cmap, str) and cmap not in colormaps:
        raise BadRequestError(
            f"{cmap!r} is not one of matplotlib's colour maps, such as viridis or RdBu_r."
        )
    vmin = style.get("vmin")
    vmax = style.get("vmax")
    if vmin is not None and vmax is not None and vmin >= vmax:
        raise BadRequestError(f"vmin ({vmin:g}) must be below vmax ({vmax:g}).")


def _colour_map_for(field: xr.DataArray) -> str | None:
    long_name = field.attrs.get("long_name", "")
    standard_name = field.attrs.get("standard_name", "")
    text = f"{long_name} {standard_name} [{units_of(field)}]".lower().replace("_", " ")
    for expression, cmap in _COLOUR_MAPS:
        if re.search(expression, text):
            return cmap
    return None


def _with_log_scale(keywords: dict[str, Any], finite: Array, default_top: float) -> dict[str, Any]:
    """Return the keywords with a logarithmic `norm` in place of any `vmin` and `vmax`."""
    from matplotlib import colors

    keywords = dict(keywords)
    vmin = keywords.pop("vmin", None)
    vmax = keywords.pop("vmax", None)
    if vmin is not None and vmin < 0:
        raise BadRequestError(
            f"A logarithmic scale cannot start at {vmin:g}.", advice=["Give a vmin from zero up."]
        )
    top = vmax or default_top
    least_positive = float(finite[finite > 0].min())
    bottom = vmin or max(least_positive, top / 10**_MOST_DECADES)

    reaches_zero = vmin == 0 or (vmin is None and finite.min() < bottom)
    if reaches_zero:
        # A logarithm would leave dry places blank, like missing ones. This is linear down to zero.
        linear_below = 10 ** np.ceil(np.log10(bottom))
        keywords["norm"] = colors.SymLogNorm(linear_below, linscale=0.5, vmin=0, vmax=top)
    else:
        keywords["norm"] = colors.LogNorm(bottom, top, clip=True)
    return keywords
