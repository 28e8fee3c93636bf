"""Draws a variable as a map, a section, a profile or a series. Nothing is downloaded."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xr_geos.analysis import fields, times
from xr_geos.analysis.derived import derive
from xr_geos.analysis.horizontal.cells import GAP
from xr_geos.analysis.horizontal.sampling import bracket_degrees, bracket_times
from xr_geos.analysis.vertical.columns import Array
from xr_geos.analysis.vertical.interpolation import as_numbers
from xr_geos.common.dates import as_times
from xr_geos.common.extras import require
from xr_geos.common.names import find_name
from xr_geos.common.selection import depth_of, level_indexer
from xr_geos.common.units import units_of
from xr_geos.common.words import listing
from xr_geos.errors import BadRequestError, warn
from xr_geos.plotting import labels
from xr_geos.plotting.coasts import draw_coasts
from xr_geos.plotting.colours import colour_style
from xr_geos.products.derived import find_derived

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

FIGURE: dict[str, Any] = {"figsize": (9, 5.2), "layout": "constrained"}
#: Pressures that span a larger ratio than this get a logarithmic axis.
_LINEAR_PRESSURE_RANGE = 50
_MOST_LINES = 10
_MOST_MARKERS = 50
_TITLE_WIDTH = 80
#: Where stations, members and the like sort among the dimensions.
_SITES = 3

UPRIGHT_DIMS = ("lev", "lev_edge", "height")


@dataclass(frozen=True)
class _Scale:
    """One dimension as an axis."""

    dim: Hashable
    values: Array
    label: str
    #: Pressures and layer numbers grow towards the ground.
    downwards: bool = False
    logarithmic: bool = False


def plot(
    ds: xr.Dataset,
    name: str | None,
    chosen: dict[str, Any],
    ax: Axes | None,
    log: bool | None,
    style: dict[str, Any],
) -> Axes:
    """See `GeosAccessor.plot`."""
    matplotlib_module("figure")
    view = view_of(*_drawable(ds, name), chosen)
    (field,) = view.data_vars.values()
    field = field.compute()
    scales = sorted((_scale(view, dim) for dim in field.dims), key=_place)
    values = field.transpose(*(scale.dim for scale in scales)).values
    if ax is None:
        ax = matplotlib_module("pyplot").subplots(**FIGURE)[1]
    assert ax is not None

    sites = [scale for scale in scales if _place(scale) == _SITES]
    if len(scales) == 1:
        _draw_lines(ax, scales[0], values[:, None], [None], labels.quantity(field), log, style)
    elif len(sites) == 1 and len(sites[0].values) <= _MOST_LINES:
        along = 1 - [scale.dim for scale in scales].index(sites[0].dim)
        lines, names = np.moveaxis(values, along, 0), _line_names(view, sites[0].dim)
        _draw_lines(ax, scales[along], lines, names, labels.quantity(field), log, style)
    else:
        coloured = colour_style(field, values.astype("f8"), log, style)
        _draw_mesh(ax, scales[0], scales[1], values, labels.quantity(field), coloured)
    if np.isnan(values.astype("f8")).all():
        ax.text(0.5, 0.5, "every value is missing", ha="center", transform=ax.transAxes)
    title = [textwrap.fill(labels.heading(view, field), _TITLE_WIDTH), labels.context(view, field)]
    ax.set_title("\n".join(filter(None, title)), fontsize="medium", parse_math=False)
    return ax


def matplotlib_module(name: str) -> Any:
    return require(f"matplotlib.{name}", extra="plot", purpose="Plotting")


def only_variable(ds: xr.Dataset) -> str:
    names = [str(name) for name in fields.chosen_names(ds, None, ds.dims) if ds[name].ndim]
    if len(names) != 1:
        raise BadRequestError(
            f"Name the variable to draw: {listing(names, 'or') if names else 'there is none'}."
        )
    return names[0]


def _drawable(ds: xr.Dataset, name: str | None) -> tuple[xr.Dataset, str]:
    name = only_variable(ds) if name is None else name
    is_derived = find_name(ds.variables, name) is None and find_derived(name)
    return derive(ds, name) if is_derived else ds, name


def _place(scale: _Scale) -> int:
    """The dimension that sorts first runs across the page."""
    if scale.dim in UPRIGHT_DIMS:
        return _SITES + 1
    return {"time": 0, "lon": 1, "lat": 2}.get(_geographic(scale) or str(scale.dim), _SITES)


def _geographic(scale: _Scale) -> str | None:
    return {"longitude": "lon", "latitude": "lat"}.get(scale.label)


def _scale(view: xr.Dataset, dim: Hashable) -> _Scale:
    coordinate = view[dim]
    if dim not in view.coords or (dim != "time" and coordinate.dtype.kind not in "fiu"):
        if "time" in view.coords and view["time"].dims == (dim,):
            return _Scale(dim, times.stamps(view), "time (UTC)")
        return _Scale(dim, np.arange(coordinate.size), f"{dim} (index)")
    if dim == "time" and coordinate.dtype.kind in "MO":
        spans = None if times.is_diurnal(view) else times.intervals(view)
        middles = times.stamps(view) if spans is None else spans[:, 0] + np.diff(spans)[:, 0] / 2
        return _Scale(dim, middles, "time (UTC)")
    values, kind = coordinate.values, coordinate.attrs.get("geos_vertical")
    if dim in ("lon", "lon_stag"):
        return _Scale(dim, np.unwrap(values, period=360), "longitude")
    if dim in ("lat", "lat_stag"):
        return _Scale(dim, values, "latitude")
    if dim == "height":
        return _Scale(dim, values, "height above ground (m)")
    if kind == "pressure":
        label = f"pressure ({units_of(coordinate) or 'hPa'})"
    elif kind and "nominal_pressure" in view.coords and view["nominal_pressure"].dims == (dim,):
        values, label = view["nominal_pressure"].values, f"nominal pressure of {kind} (hPa)"
    else:
        depth = depth_of(coordinate) if dim in UPRIGHT_DIMS else None
        label = f"model {kind}" if kind else labels.quantity(coordinate)
        return _Scale(dim, values, label, depth is not None and np.array_equal(depth, values))
    return _Scale(dim, values, label, True, values.max() > _LINEAR_PRESSURE_RANGE * values.min())


def _line_names(view: xr.Dataset, dim: Hashable) -> list[str | None]:
    if dim in view.coords:
        return [str(name) for name in view[dim].values]
    if all(name in view.coords and view[name].dims == (dim,) for name in ("lat", "lon")):
        places = zip(view["lat"].values, view["lon"].values, strict=True)
        return [f"{labels.degrees(y, 'lat')} {labels.degrees(x, 'lon')}" for y, x in places]
    return [f"{dim} {index}" for index in range(view.sizes[dim])]


def _draw_lines(
    ax: Axes,
    scale: _Scale,
    values: Array,
    names: list[str | None],
    quantity: str,
    log: bool | None,
    style: dict[str, Any],
) -> None:
    limits = style.get("vmin"), style.get("vmax")
    style = {key: value for key, value in style.items() if key not in ("vmin", "vmax", "cmap")}
    positions, values = _with_breaks(scale, values, 0)
    upright = scale.dim in UPRIGHT_DIMS
    marker = "." if len(positions) <= _MOST_MARKERS else ""
    for line, name in zip(values.T, names, strict=True):
        x, y = (line, positions) if upright else (positions, line)
        ax.plot(x, y, **{"marker": marker, "label": name, **style})
    _dress(ax, ax.yaxis if upright else ax.xaxis, scale)
    (ax.xaxis if upright else ax.yaxis).set_label_text(quantity)
    ax.ticklabel_format(axis="x" if upright else "y", useOffset=False)
    if log:
        (ax.set_xscale if upright else ax.set_yscale)("log")
    if limits != (None, None):
        (ax.set_xlim if upright else ax.set_ylim)(*limits)
    ax.grid(alpha=0.3)
    if len(names) > 1:
        ax.legend()


def _draw_mesh(
    ax: Axes, across: _Scale, up: _Scale, values: Array, quantity: str, style: dict[str, Any]
) -> None:
    x, values = _with_breaks(across, values, 0)
    y, values = _with_breaks(up, values, 1)
    mesh = ax.pcolormesh(
        _bounds(x, across), _bounds(y, up), values.T, **{"rasterized": True, **style}
    )
    # Grey shows through where values are missing, as they are below the ground.
    ax.set_facecolor("0.8")
    _dress(ax, ax.xaxis, across)
    _dress(ax, ax.yaxis, up)
    if (_geographic(across), _geographic(up)) == ("lon", "lat"):
        ax.set_aspect(1 / max(np.cos(np.radians(y.mean())), 0.3))
        draw_coasts(ax)
    finite, norm = values[np.isfinite(values)], mesh.norm
    is_cut = [finite.size and finite.min() < norm.vmin, finite.size and finite.max() > norm.vmax]
    arrows = ("neither", "min", "max", "both")[bool(is_cut[0]) + 2 * bool(is_cut[1])]
    # An inset keeps the bar as tall as the map, whatever the map's shape.
    bar = ax.figure.colorbar(
        mesh, cax=ax.inset_axes((1.03, 0, 0.035, 1)), label=quantity, extend=arrows
    )
    low, high = bar.ax.get_ylim()
    if bar.ax.get_yscale() == "log" and high < 30 * low:
        bar.set_ticks(matplotlib_module("ticker").LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
        bar.minorticks_off()
    if bar.ax.get_yscale() != "linear" and 0.1 < high < 1e6:
        bar.formatter = matplotlib_module("ticker").StrMethodFormatter("{x:g}")
    elif hasattr(bar.formatter, "set_useOffset"):
        bar.formatter.set_useOffset(False)


def _with_breaks(scale: _Scale, values: Array, axis: int) -> tuple[Array, Array]:
    """Sorted along the scale, with NaN in each gap so that nothing is drawn across it."""
    order = np.argsort(scale.values, kind="stable")
    positions, values = scale.values[order], values.take(order, axis).astype("f8")
    if scale.dim not in ("time", "lon", "lat") or len(positions) < 3:
        return positions, values
    steps = np.diff(positions)
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    gaps = np.flatnonzero(steps > GAP * usual)
    reach = np.minimum(usual, steps[gaps] / 2)
    fillers = np.column_stack([positions[gaps] + reach, positions[gaps + 1] - reach]).ravel()
    places = np.repeat(gaps + 1, 2)
    positions = positions.astype(fillers.dtype)
    return np.insert(positions, places, fillers), np.insert(values, places, np.nan, axis)


def _bounds(centres: Array, scale: _Scale) -> Array:
    points = np.log(centres) if scale.logarithmic else centres
    halves = np.diff(points) / 2
    bounds = np.concatenate(
        [points[:1] - halves[:1], points[:-1] + halves, points[-1:] + halves[-1:]]
    )
    if _geographic(scale) == "lat":
        return np.asarray(np.clip(bounds, -90, 90))
    return np.asarray(np.exp(bounds) if scale.logarithmic else bounds)


def _dress(ax: Axes, axis: Axis, scale: _Scale) -> None:
    ticker = matplotlib_module("ticker")
    axis.set_label_text(scale.label)
    if scale.logarithmic:
        ax.set_yscale("log")
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())
    if scale.downwards:
        axis.set_inverted(True)
    if dim := _geographic(scale):
        steps = [1, 1.5, 3, 6, 10] if np.ptp(scale.values) > 90 else [1, 2, 5, 10]
        axis.set_major_locator(ticker.MaxNLocator("auto", steps=steps))
        axis.set_major_formatter(lambda value, _: labels.degrees(value, dim))
    elif scale.values.dtype.kind == "M":
        dates = matplotlib_module("dates")
        locator = dates.AutoDateLocator()
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))


def view_of(ds: xr.Dataset, name: str, chosen: dict[str, Any]) -> xr.Dataset:
    """The variable and its coordinates at the `chosen` time, level, lat and lon.

    While more than two dimensions remain, it takes the first time, then the lowest level that
    has values.
    """
    field = fields.requested(ds, name)
    if not field.size or field.dtype.kind not in "fiub":
        raise BadRequestError(f"{field.name} holds no numbers to draw.")
    coords = fields.coords_within(ds, {*field.dims, "bnds"})
    coords.pop(field.name, None)
    view = xr.Dataset({field.name: field.variable}, coords, ds.attrs)
    upright = next((dim for dim in UPRIGHT_DIMS if dim in field.dims), "lev")
    for keyword, value in chosen.items():
        if value is not None:
            dim = upright if keyword == "level" else keyword
            if dim not in field.dims or dim not in field.coords:
                raise BadRequestError(
                    f"{field.name} has no {keyword} to choose: its dimensions are {field.dims}."
                )
            view = view.isel({dim: _index(view, dim, value)})
    view = view.isel({dim: 0 for dim, size in view[field.name].sizes.items() if size == 1})

    if view[field.name].ndim > 2 and "time" in view.dims:
        view = view.isel(time=0)
    if view[field.name].ndim > 2 and upright in view.dims:
        view = view.isel({upright: _lowest(view[field.name], view[upright])})
    _check_shape(field.name, view[field.name].dims)
    return view


def _lowest(field: xr.DataArray, levels: xr.DataArray) -> int:
    if (depth := depth_of(levels)) is None:
        warn(
            f"Nothing shows which end of {levels.name} is the ground, so level "
            f"{levels.values.max():g} may be the top. Choose the level to draw."
        )
    upward = np.argsort(levels.values if depth is None else depth)[::-1].tolist()
    # Pressure levels below the ground are empty.
    return int(
        next((n for n in upward if field.isel({levels.dims[0]: n}).notnull().any()), upward[0])
    )


def _index(view: xr.Dataset, dim: str, value: Any) -> int:
    if np.ndim(value):
        raise BadRequestError(f"Choose one {dim} to draw, or select a range first with ds.sel().")
    if dim in UPRIGHT_DIMS:
        return int(level_indexer(view[dim].values, value)[0])
    if dim == "time":
        wanted, stamps = as_times([value], "`time`"), times.stamps(view)
        if wanted[0] in stamps:
            return int(np.argmax(stamps == wanted[0]))
        found = None if times.is_diurnal(view) else bracket_times(view, wanted, "nearest")
        ends = np.datetime_as_string(np.sort(stamps)[[0, -1]], unit="m")
    else:
        found = bracket_degrees(view, dim, as_numbers([value], dim), "nearest")
        ends = np.sort(view[dim].values)[[0, -1]]
    if found is None or np.isnan(found.fraction[0]):
        raise BadRequestError(
            f"The data have nothing at {dim}={value}. They run from {ends[0]} to {ends[1]}."
        )
    return int(found.before[0])


def _check_shape(name: Hashable, dims: tuple[Hashable, ...]) -> None:
    if not dims:
        raise BadRequestError(f"{name} is a single value here, so there is nothing to draw.")
    if len(dims) > 2:
        raise BadRequestError(
            f"{name} still has the dimensions {dims}, and a plot shows two. "
            f"Choose one {dims[0]} first, with ds.isel({dims[0]}=0)."
        )
