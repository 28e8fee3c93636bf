"""Draws a variable as a map, a section, a profile or a series, as its dimensions suggest."""

from __future__ import annotations

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xr_geos.analysis.derived import derive
from xr_geos.common.names import find_name
from xr_geos.common.output import atomic_output
from xr_geos.errors import BadRequestError
from xr_geos.plotting import labels
from xr_geos.plotting.colours import colour_style
from xr_geos.plotting.dimensions import plot_dimensions
from xr_geos.plotting.drawing import draw_lines, draw_mesh, matplotlib_module
from xr_geos.plotting.slicing import only_variable, slice_to_draw
from xr_geos.products.derived import find_derived

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIGURE: dict[str, Any] = {"figsize": (9, 5.2), "layout": "constrained"}
_DOTS_PER_INCH = 130
#: More stations or members than this are drawn in colour, since so many lines cannot be told apart.
_MOST_LINES = 10
_TITLE_WIDTH = 80


def plot(
    ds: xr.Dataset,
    name: str | None,
    chosen: dict[str, Any],
    ax: Axes | None,
    log: bool | None,
    style: dict[str, Any],
) -> Axes:
    """Draw a variable at the `chosen` time, level, lat and lon. See `GeosAccessor.plot`."""
    matplotlib_module("figure")  # If it is not installed, say so before any values are read.
    if name is None:
        name = only_variable(ds)
    if find_name(ds.variables, name) is None and find_derived(name):
        ds = derive(ds, name)
    shown = slice_to_draw(ds, name, chosen)
    (field,) = shown.data_vars.values()
    field = field.compute()
    dimensions = plot_dimensions(shown, field.dims)
    values = field.transpose(*(dimension.name for dimension in dimensions)).values.astype("f8")

    if ax is None:
        _, ax = matplotlib_module("pyplot").subplots(**_FIGURE)
    assert ax is not None
    quantity = labels.quantity(field)
    categories = [dimension for dimension in dimensions if dimension.is_category]
    if len(dimensions) == 1:
        draw_lines(ax, dimensions[0], values[:, None], [None], quantity, log, style)
    elif len(categories) == 1 and len(categories[0].positions) <= _MOST_LINES:
        # One line for each station or member, along the other dimension.
        along = 1 if dimensions[0].is_category else 0
        columns = np.moveaxis(values, along, 0)
        names = labels.line_names(shown, categories[0].name)
        draw_lines(ax, dimensions[along], columns, names, quantity, log, style)
    else:
        across, up = dimensions
        draw_mesh(ax, across, up, values, quantity, colour_style(field, values, log, style))

    if np.isnan(values).all():
        ax.text(0.5, 0.5, "every value is missing", ha="center", transform=ax.transAxes)
    heading = textwrap.fill(labels.heading(shown, field), _TITLE_WIDTH)
    title = "\n".join(line for line in (heading, labels.context(shown, field)) if line)
    ax.set_title(title, fontsize="medium", parse_math=False)
    return ax


def save_plot(
    dataset: xr.Dataset, variable: str, output: Path, *, overwrite: bool, **keywords: Any
) -> None:
    """Save `dataset.geos.plot(variable, **keywords)` in the format that `output`'s suffix names."""
    # A figure of its own, not pyplot's, needs no display.
    figure = matplotlib_module("figure").Figure(**_FIGURE)
    extension = output.suffix.lower().removeprefix(".")
    if extension not in figure.canvas.get_supported_filetypes():
        raise BadRequestError(
            f"The extension of {output} does not name a kind of picture.",
            advice=["Use .png, .pdf or .svg."],
        )
    dataset.geos.plot(variable, ax=figure.subplots(), **keywords)
    with atomic_output(output, overwrite=overwrite) as scratch:
        figure.savefig(scratch, format=extension, dpi=_DOTS_PER_INCH, bbox_inches="tight")
