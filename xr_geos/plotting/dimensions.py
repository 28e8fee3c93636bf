"""Turns the dimensions of a field into the axes of a plot: positions, labels and directions."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xr_geos.analysis import times
from xr_geos.common.arrays import Array
from xr_geos.common.selection import depth_of
from xr_geos.common.units import units_of
from xr_geos.plotting import labels
from xr_geos.plotting.cube_maps import FACE_AXES

VERTICAL_DIMS = ("lev", "lev_edge", "height")
#: Pressures that span a larger ratio than this get a logarithmic axis.
_LINEAR_PRESSURE_RANGE = 50
_TIME_LABEL = "time (UTC)"
#: Of two dimensions, the one whose kind comes first here runs across the page.
_KINDS = ("time", "lon", "lat", "category", "vertical")


@dataclass(frozen=True)
class PlotDimension:
    """A dimension of a field, and how it is laid along an axis."""

    name: Hashable
    positions: Array
    label: str
    #: "lat" or "lon" if the positions are degrees of that.
    degrees_of: str | None = None
    #: Pressures and layer numbers grow towards the ground.
    grows_downwards: bool = False
    is_logarithmic: bool = False

    @property
    def kind(self) -> str:
        """One of `_KINDS`."""
        if self.name in VERTICAL_DIMS:
            return "vertical"
        if self.name in ("time", "lon", "lat"):
            return str(self.name)
        return self.degrees_of or "category"

    @property
    def is_category(self) -> bool:
        """Whether it counts stations, members or the like, rather than time or space."""
        return self.kind == "category"


def plot_dimensions(ds: xr.Dataset, dims: Iterable[Hashable]) -> list[PlotDimension]:
    """Describe each of `dims`, starting with the one that should run across the page."""
    dimensions = [_plot_dimension(ds, dim) for dim in dims]
    return sorted(dimensions, key=lambda dimension: _KINDS.index(dimension.kind))


def _plot_dimension(ds: xr.Dataset, dim: Hashable) -> PlotDimension:
    coordinate = ds[dim]
    has_positions = dim in ds.coords and (dim == "time" or coordinate.dtype.kind in "fiu")
    # Files give a face's axes made-up degrees, for the sake of GrADS.
    if not has_positions or dim in FACE_AXES:
        # The points of a track each have a time, which says more than their index.
        if _runs_along(ds, "time", dim):
            return PlotDimension(dim, times.stamps(ds), _TIME_LABEL)
        return PlotDimension(dim, np.arange(coordinate.size), f"{dim} (index)")
    if dim == "time" and coordinate.dtype.kind in "MO":
        return PlotDimension(dim, _middle_times(ds), _TIME_LABEL)
    if dim in ("lon", "lon_stag"):
        # Unwrapped, so that a box across the dateline is drawn in one piece.
        longitudes = np.unwrap(coordinate.values, period=360)
        return PlotDimension(dim, longitudes, "longitude", degrees_of="lon")
    if dim in ("lat", "lat_stag"):
        return PlotDimension(dim, coordinate.values, "latitude", degrees_of="lat")
    if dim == "height":
        return PlotDimension(dim, coordinate.values, "height above ground (m)")
    return _levels_or_numbers(ds, dim)


def _middle_times(ds: xr.Dataset) -> Array:
    """Return the middle of each step's interval, or its stamp if it has no single interval."""
    intervals = None if times.is_diurnal(ds) else times.intervals(ds)
    if intervals is None:
        return times.stamps(ds)
    starts, ends = intervals.T
    return np.asarray(starts + (ends - starts) / 2)


def _levels_or_numbers(ds: xr.Dataset, dim: Hashable) -> PlotDimension:
    """Describe levels by their pressure where that is known, and anything else by its numbers."""
    coordinate = ds[dim]
    level_kind = coordinate.attrs.get("geos_vertical")
    if level_kind == "pressure":
        units = units_of(coordinate) or "hPa"
        return _pressures(dim, coordinate.values, f"pressure ({units})")
    if level_kind and _runs_along(ds, "nominal_pressure", dim):
        label = f"nominal pressure of {level_kind} (hPa)"
        return _pressures(dim, ds["nominal_pressure"].values, label)

    label = f"model {level_kind}" if level_kind else labels.quantity(coordinate)
    depth = depth_of(coordinate) if dim in VERTICAL_DIMS else None
    grows_downwards = depth is not None and np.array_equal(depth, coordinate.values)
    return PlotDimension(dim, coordinate.values, label, grows_downwards=grows_downwards)


def _pressures(dim: Hashable, values: Array, label: str) -> PlotDimension:
    is_wide = values.max() > _LINEAR_PRESSURE_RANGE * values.min()
    return PlotDimension(dim, values, label, grows_downwards=True, is_logarithmic=is_wide)


def _runs_along(ds: xr.Dataset, coordinate: str, dim: Hashable) -> bool:
    return coordinate in ds.coords and ds[coordinate].dims == (dim,)
