"""The keywords of `plot` that say how a picture looks, and the checks of them."""

import difflib
import inspect
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from xr_geos.common.arrays import Array
from xr_geos.errors import Advice, BadRequestError, Option

#: The keywords of a colour scale that lines take too. The limits go to the axis of the values.
SCALE_KEYWORDS = ("vmin", "vmax", "cmap")
_OTHER_KEYWORDS = ("variable", "time", "level", "lat", "lon", "ax")
#: As in xarray.
_ROBUST_PERCENTILES = (2, 98)


@dataclass(frozen=True)
class Look:
    """How the user wants a picture to look. See `GeosAccessor.plot`."""

    title: str | None
    figsize: Sequence[float] | None
    log: bool | None
    levels: int | Sequence[float] | None
    robust: bool
    #: The keywords for matplotlib.
    style: dict[str, Any]


def robust_range(values: Array) -> tuple[float, float]:
    """Return the range of the values without their extremes. Some must be finite."""
    low, high = np.percentile(values[np.isfinite(values)], _ROBUST_PERCENTILES)
    return float(low), float(high)


def check_figsize(look: Look, ax: object) -> None:
    if look.figsize is None:
        return
    if ax is not None:
        raise BadRequestError("figsize is for a new figure, so it cannot go with ax.")
    if np.ndim(look.figsize) != 1 or len(look.figsize) < 2:
        raise BadRequestError(f"figsize must be a width and a height, not {look.figsize!r}.")


def check_for_lines(look: Look) -> None:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

    if look.levels is not None:
        raise BadRequestError(
            "levels divides a scale of colours, and this picture has only lines.",
            advice=[Advice("To choose a level of the atmosphere, pass ", Option("level"), ".")],
        )
    known = {*_keywords_of(Line2D), *_parameters(Axes.plot), *SCALE_KEYWORDS}
    _refuse_unknown(look.style, known, "lines")


def check_for_mesh(look: Look) -> None:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection, QuadMesh

    known = {*_keywords_of(QuadMesh), *_keywords_of(Collection), *_parameters(Axes.pcolormesh)}
    _refuse_unknown(look.style, known, "a map or a section")


def _keywords_of(artist: type) -> set[str]:
    """Return what a class of matplotlib's takes: its parameters, and whatever it can set."""
    setters = [name for name in dir(artist) if name.startswith("set_")]
    return {*_parameters(artist), *(name.removeprefix("set_") for name in setters)}


def _parameters(function: Any) -> set[str]:
    return set(inspect.signature(function).parameters) - {"self", "args", "kwargs"}


def _refuse_unknown(style: dict[str, Any], known: set[str], picture: str) -> None:
    ours = [field.name for field in fields(Look) if field.name != "style"]
    for keyword in style:
        if keyword in known:
            continue
        advice = ["For anything else, change the axes that plot returns."]
        close = difflib.get_close_matches(keyword, [*ours, *_OTHER_KEYWORDS, *known], 1, 0.8)
        if close:
            advice = [f"Did you mean {close[0]}?"]
        raise BadRequestError(f"plot has no keyword {keyword!r} for {picture}.", advice=advice)
