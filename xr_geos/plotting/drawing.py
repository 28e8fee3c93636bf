"""Puts lines or a coloured mesh on matplotlib's axes, with their ticks and colour bar."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from xr_geos.analysis.horizontal.cells import GAP
from xr_geos.common.arrays import Array
from xr_geos.common.extras import require
from xr_geos.plotting import labels
from xr_geos.plotting.coasts import draw_coasts
from xr_geos.plotting.colours import ends_cut
from xr_geos.plotting.dimensions import PlotDimension
from xr_geos.plotting.keywords import SCALE_KEYWORDS, Look, robust_range

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.collections import QuadMesh

#: A line with more points than this does not mark each one.
_MOST_MARKERS = 50
#: Near a pole, a map in true proportions would be a thin strip.
_LEAST_COSINE = 0.3


def matplotlib_module(name: str) -> Any:
    """Import a module of matplotlib, or say how to install it."""
    return require(f"matplotlib.{name}", extra="plot", purpose="Plotting")


def draw_lines(
    ax: Axes,
    along: PlotDimension,
    values: Array,
    names: Sequence[str | None],
    quantity: str,
    look: Look,
) -> None:
    """Draw each column of `values` as a line. Along levels it stands upright, as a profile."""
    positions, values = _sorted_with_gaps(along, values, axis=0)
    is_profile = along.kind == "vertical"
    marker = "." if len(positions) <= _MOST_MARKERS else ""
    line_style = {key: value for key, value in look.style.items() if key not in SCALE_KEYWORDS}
    for line, name in zip(values.T, names, strict=True):
        keywords = {"marker": marker, "label": name, **line_style}
        if is_profile:
            ax.plot(line, positions, **keywords)
        else:
            ax.plot(positions, line, **keywords)

    _format_axis(ax, ax.yaxis if is_profile else ax.xaxis, along)
    value_axis: Any = "x" if is_profile else "y"
    ax.set(**{f"{value_axis}label": quantity})
    ax.ticklabel_format(axis=value_axis, useOffset=False)
    if look.log:
        ax.set(**{f"{value_axis}scale": "log"})
    limits = _value_limits(values, look)
    if limits != (None, None):
        ax.set(**{f"{value_axis}lim": limits})
    ax.grid(alpha=0.3)
    if len(names) > 1:
        ax.legend()


def _value_limits(values: Array, look: Look) -> tuple[float | None, float | None]:
    """Return the ends of the axis of a line's values. None leaves an end to matplotlib."""
    if look.robust and np.isfinite(values).any():
        low, high = robust_range(values)
        return look.style.get("vmin", low), look.style.get("vmax", high)
    return look.style.get("vmin"), look.style.get("vmax")


def draw_mesh(
    ax: Axes,
    across: PlotDimension,
    up: PlotDimension,
    values: Array,
    quantity: str,
    style: dict[str, Any],
) -> None:
    """Draw `values`, whose axes are (across, up), as coloured cells. A map also gets coasts."""
    x, values = _sorted_with_gaps(across, values, axis=0)
    y, values = _sorted_with_gaps(up, values, axis=1)
    # As vectors, the cells of a global map would make a PDF or an SVG huge.
    keywords = {"rasterized": True, **style}
    mesh = ax.pcolormesh(_cell_edges(x, across), _cell_edges(y, up), values.T, **keywords)
    # Grey shows through where values are missing, as they are below the ground.
    ax.set_facecolor("0.8")
    _format_axis(ax, ax.xaxis, across)
    _format_axis(ax, ax.yaxis, up)
    if across.degrees_of == "lon" and up.degrees_of == "lat":
        # A degree of longitude is shorter than one of latitude, by the cosine of the latitude.
        ax.set_aspect(1 / max(np.cos(np.radians(y.mean())), _LEAST_COSINE))
        draw_coasts(ax)
    _add_colour_bar(ax, mesh, values, quantity)


def _add_colour_bar(ax: Axes, mesh: QuadMesh, values: Array, quantity: str) -> None:
    ticker = matplotlib_module("ticker")
    # An inset keeps the bar as tall as the map, whatever the map's shape.
    inset = ax.inset_axes((1.03, 0, 0.035, 1))
    ends = ends_cut(values, mesh.norm.vmin, mesh.norm.vmax)
    bar = ax.figure.colorbar(mesh, cax=inset, label=quantity, extend=ends)
    low, high = bar.ax.get_ylim()
    scale = bar.ax.get_yscale()
    if scale == "log" and high < 30 * low:
        # So short a range holds too few powers of ten to read values by.
        bar.set_ticks(ticker.LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
        bar.minorticks_off()
    if scale != "linear" and 0.1 < high < 1e6:
        # Numbers of everyday size read better written out than as powers of ten.
        bar.formatter = ticker.StrMethodFormatter("{x:g}")
    elif hasattr(bar.formatter, "set_useOffset"):
        bar.formatter.set_useOffset(False)


def _sorted_with_gaps(dimension: PlotDimension, values: Array, axis: int) -> tuple[Array, Array]:
    """Return the positions in order, and their values, with NaN in each gap in time or space.

    Without the NaN, matplotlib would draw straight across the gap.
    """
    order = np.argsort(dimension.positions, kind="stable")
    positions = dimension.positions[order]
    values = values.take(order, axis)
    if dimension.name not in ("time", "lon", "lat") or len(positions) < 3:
        return positions, values

    steps = np.diff(positions)
    median_step = np.sort(steps)[(len(steps) - 1) // 2]
    gaps = np.flatnonzero(steps > GAP * median_step)
    # Each gap gets two empty points, a usual step in from each side, so that the cells beside it
    # keep their usual width.
    inset = np.minimum(median_step, steps[gaps] / 2)
    empty_points = np.column_stack([positions[gaps] + inset, positions[gaps + 1] - inset]).ravel()
    indexes = np.repeat(gaps + 1, 2)
    positions = np.insert(positions.astype(empty_points.dtype), indexes, empty_points)
    return positions, np.insert(values, indexes, np.nan, axis)


def _cell_edges(centres: Array, dimension: PlotDimension) -> Array:
    """Return the points that lie halfway between the centres on the page, and one at each end."""
    points = np.log(centres) if dimension.is_logarithmic else centres
    half_steps = np.diff(points) / 2
    first = points[:1] - half_steps[:1]
    last = points[-1:] + half_steps[-1:]
    edges: Array = np.concatenate([first, points[:-1] + half_steps, last])
    if dimension.is_logarithmic:
        edges = np.exp(edges)
    if dimension.degrees_of == "lat":
        edges = np.clip(edges, -90, 90)
    return edges


def _format_axis(ax: Axes, axis: Axis, dimension: PlotDimension) -> None:
    """Give an axis the label, direction and ticks that suit its dimension."""
    ticker = matplotlib_module("ticker")
    axis.set_label_text(dimension.label)
    if dimension.is_logarithmic:
        ax.set_yscale("log")  # Only pressures are, and they run up the page.
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())
    if dimension.grows_downwards:
        axis.set_inverted(True)
    if lat_or_lon := dimension.degrees_of:
        # A wide map has its ticks at multiples of 15, 30 or 60 degrees.
        is_wide = np.ptp(dimension.positions) > 90
        steps = [1, 1.5, 3, 6, 10] if is_wide else [1, 2, 5, 10]
        axis.set_major_locator(ticker.MaxNLocator("auto", steps=steps))
        axis.set_major_formatter(lambda value, _: labels.degrees(value, lat_or_lon))
    elif dimension.positions.dtype.kind == "M":
        dates = matplotlib_module("dates")
        locator = dates.AutoDateLocator()
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))
