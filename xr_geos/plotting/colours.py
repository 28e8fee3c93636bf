"""Colours that suit a kind of quantity, on a scale that shows how its values are spread."""

import re
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.analysis import directions
from xr_geos.common.arrays import Array
from xr_geos.common.units import units_of
from xr_geos.errors import Advice, BadRequestError, Option
from xr_geos.plotting.keywords import Look, robust_range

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


def colour_style(field: xr.DataArray, values: Array, look: Look) -> dict[str, Any]:
    """Return the keywords for `pcolormesh`. Whatever the user's `style` gives is kept."""
    _check_style(look.style)
    has_own_scale = look.robust or look.levels is not None
    if has_own_scale and "norm" in look.style:
        raise BadRequestError("norm sets the whole scale, so it cannot go with levels or robust.")
    finite = values[np.isfinite(values)]
    if not has_own_scale or not finite.size:
        return _smooth_scale(field, finite, look.log, look.style)

    scaled = np.clip(finite, *robust_range(finite)) if look.robust else finite
    # As in xarray, these scales are linear unless the user asks otherwise.
    keywords = _smooth_scale(field, scaled, bool(look.log), look.style)
    if "norm" not in keywords:
        keywords = {"vmin": scaled.min(), "vmax": scaled.max(), **keywords}
        if keywords["vmin"] > keywords["vmax"] and not _lists_levels(look):
            raise BadRequestError(
                f"The scale runs backwards, from {keywords['vmin']:g} to {keywords['vmax']:g}.",
                advice=["Give both vmin and vmax."],
            )
    if look.levels is None:
        return keywords
    return _with_levels(keywords, finite, look)


def ends_cut(values: Array, bottom: Any, top: Any) -> Any:
    """Say which ends of a colour scale some values lie beyond, as `colorbar` spells it."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return "neither"
    has_lower = finite.min() < bottom
    has_higher = finite.max() > top
    if has_lower:
        return "both" if has_higher else "min"
    return "max" if has_higher else "neither"


def _smooth_scale(
    field: xr.DataArray, finite: Array, log: bool | None, style: dict[str, Any]
) -> dict[str, Any]:
    """Choose the colours and their scale. If `log` is None, skewed values get a logarithmic one."""
    if directions.is_direction(field.variable):
        # A cyclic map, in which 359 degrees looks like 1.
        limits = {} if "norm" in style else {"vmin": 0, "vmax": 360}
        return {"cmap": "twilight", **limits, **style}

    keywords = {"cmap": _colour_map_for(field), **style}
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


def _lists_levels(look: Look) -> bool:
    """Tell whether the user gave the levels themselves, which then outrank vmin and vmax."""
    return np.asarray(look.levels).ndim > 0


def _with_levels(keywords: dict[str, Any], finite: Array, look: Look) -> dict[str, Any]:
    """Return the keywords with a `norm` that has one colour between each level and the next."""
    from matplotlib import colormaps, colors

    keywords = dict(keywords)
    smooth = keywords.pop("norm", None)
    if smooth is None:
        smooth = colors.Normalize(keywords.pop("vmin"), keywords.pop("vmax"))
    levels = _checked_levels(look.levels, smooth, look)
    ends = ends_cut(finite, levels[0], levels[-1])
    # Values beyond each end get a colour too. A short list of colours is stretched to suffice.
    cmap = colormaps.get_cmap(keywords["cmap"])
    if len(levels) >= cmap.N:
        cmap = cmap.resampled(len(levels) - 1 + {"neither": 0, "both": 2}.get(ends, 1))
    return {**keywords, "cmap": cmap, "norm": colors.BoundaryNorm(levels, cmap.N, extend=ends)}


def _checked_levels(given: Any, smooth: Any, look: Look) -> Array:
    """Return the user's levels, or about the `given` number of them along the `smooth` scale."""
    from matplotlib import ticker

    if isinstance(given, int | np.integer) and given >= 2:
        # A field of one value has no range to divide.
        is_flat = smooth.vmin == smooth.vmax
        has_both_limits = "vmin" in look.style and "vmax" in look.style
        if (look.log or has_both_limits) and not is_flat:
            return np.asarray(smooth.inverse(np.linspace(0, 1, given)))
        return np.asarray(ticker.MaxNLocator(given - 1).tick_values(smooth.vmin, smooth.vmax))

    levels = np.asarray(given)
    is_list = levels.ndim == 1 and levels.size >= 2 and levels.dtype.kind in "fiu"
    if not is_list or not (levels[1:] > levels[:-1]).all():
        raise BadRequestError(
            f"levels must be a number from 2 up, or values that increase, not {given!r}.",
            advice=[Advice("To choose a level of the atmosphere, pass ", Option("level"), ".")],
        )
    return levels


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
