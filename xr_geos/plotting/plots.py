"""Draws a variable as a map, a section, a profile or a series, as its dimensions suggest."""

from __future__ import annotations

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xr_geos.analysis.derived import derive
from xr_geos.common.arrays import Array
from xr_geos.common.names import find_name
from xr_geos.common.output import atomic_output
from xr_geos.errors import BadRequestError
from xr_geos.plotting import labels
from xr_geos.plotting.colours import colour_style
from xr_geos.plotting.dimensions import PlotDimension, plot_dimensions
from xr_geos.plotting.drawing import draw_lines, draw_mesh, matplotlib_module
from xr_geos.plotting.keywords import Look, check_figsize, check_for_lines, check_for_mesh
from xr_geos.plotting.slicing import only_variable, slice_to_draw
from xr_geos.products.derived import find_derived

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# `ds.geos.plot` takes `Look` from here, the one module of plotting that it may import.
__all__ = ["Look", "plot", "save_plot"]

_FIGURE_INCHES = (9, 5.2)
_DOTS_PER_INCH = 130
#: More stations or members than this are drawn in colour, since so many lines cannot be told apart.
_MOST_LINES = 10
_TITLE_WIDTH = 80


def plot(
    ds: xr.Dataset,
    name: str | None,
    chosen: dict[str, Any],
    ax: Axes | None,
    look: Look,
) -> Axes:
    """Draw a variable at the `chosen` time, level, lat and lon. See `GeosAccessor.plot`."""
    matplotlib_module("figure")  # If it is not installed, say so before any values are read.
    check_figsize(look, ax)
    if name is None:
        name = only_variable(ds)
    if find_name(ds.variables, name) is None and find_derived(name):
        ds = derive(ds, name)
    shown = slice_to_draw(ds, name, chosen)
    (field,) = shown.data_vars.values()
    field = field.compute()
    dimensions = plot_dimensions(shown, field.dims)
    values = field.transpose(*(dimension.name for dimension in dimensions)).values.astype("f8")

    # The keywords are checked first, so that a refusal leaves no empty figure open.
    if _is_drawn_as_lines(dimensions):
        check_for_lines(look)
        ax = ax or _new_axes(look)
        _draw_as_lines(ax, shown, dimensions, values, labels.quantity(field), look)
    else:
        check_for_mesh(look)
        style = colour_style(field, values, look)
        ax = ax or _new_axes(look)
        across, up = dimensions
        draw_mesh(ax, across, up, values, labels.quantity(field), style)

    if np.isnan(values).all():
        ax.text(0.5, 0.5, "every value is missing", ha="center", transform=ax.transAxes)
    if look.title is None:
        ax.set_title(_usual_title(shown, field), fontsize="medium", parse_math=False)
    else:
        ax.set_title(look.title, fontsize="medium")
    return ax


def _new_axes(look: Look) -> Axes:
    inches = _FIGURE_INCHES if look.figsize is None else look.figsize
    ax: Axes = matplotlib_module("pyplot").subplots(figsize=inches, layout="constrained")[1]
    return ax


def _is_drawn_as_lines(dimensions: list[PlotDimension]) -> bool:
    if len(dimensions) == 1:
        return True
    categories = [dimension for dimension in dimensions if dimension.is_category]
    return len(categories) == 1 and len(categories[0].positions) <= _MOST_LINES


def _draw_as_lines(
    ax: Axes,
    shown: xr.Dataset,
    dimensions: list[PlotDimension],
    values: Array,
    quantity: str,
    look: Look,
) -> None:
    """Draw one line, or one for each station or member along the other dimension."""
    if len(dimensions) == 1:
        draw_lines(ax, dimensions[0], values[:, None], [None], quantity, look)
        return
    along = 1 if dimensions[0].is_category else 0
    columns = np.moveaxis(values, along, 0)
    names = labels.line_names(shown, dimensions[1 - along].name)
    draw_lines(ax, dimensions[along], columns, names, quantity, look)


def _usual_title(shown: xr.Dataset, field: xr.DataArray) -> str:
    heading = textwrap.fill(labels.heading(shown, field), _TITLE_WIDTH)
    return "\n".join(line for line in (heading, labels.context(shown, field)) if line)


def save_plot(
    dataset: xr.Dataset, variable: str, output: Path, *, overwrite: bool, **keywords: Any
) -> None:
    """Save `dataset.geos.plot(variable, **keywords)` in the format that `output`'s suffix names."""
    # A figure of its own, not pyplot's, needs no display.
    figure = matplotlib_module("figure").Figure(_FIGURE_INCHES, layout="constrained")
    extension = output.suffix.lower().removeprefix(".")
    if extension not in figure.canvas.get_supported_filetypes():
        raise BadRequestError(
            f"The extension of {output} does not name a kind of picture.",
            advice=["Use .png, .pdf or .svg."],
        )
    dataset.geos.plot(variable, ax=figure.subplots(), **keywords)
    with atomic_output(output, overwrite=overwrite) as scratch:
        figure.savefig(scratch, format=extension, dpi=_DOTS_PER_INCH, bbox_inches="tight")
