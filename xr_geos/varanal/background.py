"""Builds the background state on the adjusted C-grid from GEOS, another reanalysis or ARM."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import xarray as xr

from xr_geos.common.constants import FREEZING_POINT, GRAVITY
from xr_geos.errors import BadRequestError
from xr_geos.varanal import domain
from xr_geos.varanal.cf_names import derive_missing, with_geos_names
from xr_geos.varanal.fields import (
    as_list,
    convert_units,
    find,
    label,
    layers_to_levels,
    map_dims,
    pressure_levels,
    refuse_where,
    require_axes,
    without_arm_air_temperature,
)
from xr_geos.varanal.grid import StaggeredGrid, to_bounds
from xr_geos.varanal.joining import join_background
from xr_geos.varanal.layout import synthetic_mark, to_dataset
from xr_geos.varanal.physics import DRY_LAPSE_RATE, Array, relative_humidity
from xr_geos.varanal.positions import is_projected
from xr_geos.varanal.profiles import Profiles, fill_below_ground, to_levels
from xr_geos.varanal.projected import ProjectedRegridder
from xr_geos.varanal.regridding import SourceAxis, apply_weights, points_used, to_seconds
from xr_geos.varanal.state import Background, common_grid, read_background, read_surface_pressure

_AXES = ("time", "lev", "lat", "lon")
_UNITS = {"u": "m s-1", "v": "m s-1", "q": "1", "T": "K", "z": "m", "s": "K", "ps": "Pa"}
# The second spellings are those of the older products.
_GEOS_NAMES = {
    "u": ("U", "UWND"),
    "v": ("V", "VWND"),
    "q": ("QV", "SPHU"),
    "T": ("T", "TMPU"),
    "z": ("H", "HGHT"),
    "ps": ("PS",),
}
_ARM_NAMES: dict[str, tuple[str, ...]] = {
    "u": ("u",),
    "v": ("v",),
    "q": ("q",),
    "s": ("s",),
    "z": ("z",),
    "ps": ("psfc",),
}


class _Regridder(Protocol):
    """Carries fields from the source's points to the faces and cells of the analysis."""

    lon_bounds: Array
    lat_bounds: Array

    def select(self, ds: xr.Dataset) -> xr.Dataset:
        """Keep only the points that the analysis draws on."""

    def move(self, field: Array, target: str) -> Array:
        """Take values at those points to the "xstag" or "ystag" faces, or to the "cells"."""


def build_background(
    ds: xr.Dataset | Sequence[xr.Dataset],
    *,
    bbox: Sequence[float] | None = None,
    resolution: float | None = None,
    levels: Sequence[float] | None = None,
    start: Any = None,
    end: Any = None,
    step: Any = None,
    humidity_floor: float | None = None,
) -> xr.Dataset:
    """Put wind, humidity and dry static energy on the faces of the analysis cells.

    Parameters
    ----------
    ds
        GEOS output on pressure or model levels with U, V, T, QV, H and PS; any CF dataset of
        the same on pressure levels, such as ERA5 or NARR, also on a projected grid; or ARM's
        ``output_3d.nc``. A list is joined, as for files of one variable each. Only the part that
        the analysis needs is read.
    bbox
        ``(west, south, east, north)``: the outer edges of the cells. Default: all that `ds`
        covers; ARM's file keeps its own cells.
    resolution
        Size of a cell in degrees. Default: about that of `ds`.
    levels
        Pressures in hPa. Default: 1000 to 100 in steps of 25; ARM's file keeps its own.
    start, end, step
        The analysis times, such as ``"2011-04-22", "2011-04-30", "3h"``. Default: those of `ds`.
    humidity_floor
        Raise smaller humidities to this, in kg/kg. Default: refuse any that is not positive.

    Returns
    -------
    xarray.Dataset
        ``u_xstag``, ``v_ystag``, and ``q``, ``s`` and ``z`` on both sets of faces, with ``ps``.
        Values below the ground are extrapolated.

    Examples
    --------
    >>> from xr_geos import samples, varanal
    >>> path = samples.write_granule("M2I3NPASM", "2011-05-20", "data", bbox=(-102, 33, -93, 41))
    >>> ds = xr.open_dataset(path, engine="geos")
    >>> background = varanal.build_background(ds, bbox=(-100, 34.5, -95, 39), resolution=0.5)
    >>> background.sizes["lon"], background.sizes["lat"], background.sizes["lev"]
    (10, 9, 37)
    """
    parts = as_list(ds, "ds")
    who = label(parts[0], "the background")
    ds = parts[0]
    if len(parts) > 1:
        ds = join_background([with_known_names(part, who) for part in parts], "the datasets")
    if _is_staggered(ds):
        raise BadRequestError(
            f"Staggered winds show that {who} is on an analysis grid already.",
            advice=[
                "Analyse it as it is, without a box, resolution, levels, period or humidity floor."
            ],
        )
    for name, value in (("resolution", resolution), ("humidity_floor", humidity_floor)):
        if value is not None and not 0 < value < np.inf:
            raise BadRequestError(f"{name}={value} must be above zero.")
    is_arm = _is_arm_input(ds)
    ds = with_known_names(ds, who)
    require_axes(ds, ("time", "lev") if is_projected(ds) else _AXES, who)

    # Choose the levels, times and cells of the analysis.
    if levels is not None:
        target_levels = domain.check_levels(levels)
    elif is_arm:
        target_levels = domain.check_levels(pressure_levels(ds) / 100)
    else:
        target_levels = domain.DEFAULT_LEVELS
    source_time = SourceAxis.of(ds, "time", who)
    times = domain.analysis_times(source_time, start, end, step)
    time_weights = source_time.interpolation(to_seconds(times))
    regridder: _Regridder
    if is_projected(ds):
        regridder = ProjectedRegridder(ds, bbox, resolution, who)
    elif is_arm and bbox is None and resolution is None:
        regridder = _LatLonRegridder(_own_cells(ds, "lon", who), _own_cells(ds, "lat", who))
    else:
        regridder = _LatLonRegridder(*_chosen_cells(ds, bbox, resolution, who))
    domain.check_cell_count(regridder.lon_bounds, regridder.lat_bounds)
    grid = StaggeredGrid(regridder.lon_bounds, regridder.lat_bounds, 100 * target_levels, times)

    # Read only the points that the grid draws on, and put them on its levels.
    times_used = points_used(time_weights)
    ds = derive_missing(regridder.select(ds.isel(time=times_used)))
    names = _source_names(ds, who, is_arm)
    surface_pressure = read_surface_pressure(
        ds[names.pop("ps")], who, "Fill the hole, or choose a box and period that the data cover."
    )
    profiles = _read_profiles(ds, names, target_levels, surface_pressure, who)
    profiles = fill_below_ground(profiles, surface_pressure, who, humidity_floor)
    # Levels below the source's lowest come out as NaN, and so need filling too.
    profiles = fill_below_ground(to_levels(profiles, target_levels), surface_pressure, who)

    surface = _surface_fields(ds, surface_pressure)
    fields = _regrid(profiles, surface, time_weights[:, times_used], regridder)
    background = to_dataset(grid, fields)
    background.attrs = synthetic_mark(ds)
    if "source" in ds.encoding:
        # So that later messages can name the file.
        background.encoding["source"] = ds.encoding["source"]
    return background


def read_backgrounds(datasets: Sequence[xr.Dataset]) -> tuple[StaggeredGrid, list[Background]]:
    """Read the members of an ensemble. Any that is not on a grid yet is built with the defaults."""
    staggered, labels = _on_analysis_grids(datasets)
    grid = common_grid(staggered, labels)
    members = [read_background(ds, grid, who) for ds, who in zip(staggered, labels, strict=True)]
    return grid, members


def read_grid(datasets: Sequence[xr.Dataset]) -> StaggeredGrid:
    """Return the grid that `read_backgrounds` would."""
    return common_grid(*_on_analysis_grids(datasets))


def _on_analysis_grids(datasets: Sequence[xr.Dataset]) -> tuple[list[xr.Dataset], list[str]]:
    """Return the backgrounds with staggered winds, and what to call each in a message."""
    labels = [label(ds, f"background {number}") for number, ds in enumerate(datasets, 1)]
    return [ds if _is_staggered(ds) else build_background(ds) for ds in datasets], labels


def with_known_names(ds: xr.Dataset, who: str) -> xr.Dataset:
    """Rename another centre's dataset by its standard names. GEOS's, ARM's and ours are kept."""
    found = [key for key, names in _GEOS_NAMES.items() if find(ds, *names)]
    has_geos_names = set(_AXES) <= set(ds.dims) and len(found) == len(_GEOS_NAMES)
    if has_geos_names or _is_arm_input(ds) or _is_staggered(ds) or ds.geos.collection is not None:
        return ds
    renamed = with_geos_names(ds, who)
    # If no standard name helped, later errors should speak of the dataset as it came.
    return renamed if renamed.data_vars else ds


def _is_staggered(ds: xr.Dataset) -> bool:
    return "u_xstag" in ds


def _is_arm_input(ds: xr.Dataset) -> bool:
    """Recognise ARM's output_3d.nc (Appendix A)."""
    return "psfc" in ds


class _CellAxis:
    """The cells along one axis, with the weights from the source points that they use."""

    def __init__(self, bounds: Array, to_faces: Array, to_cells: Array) -> None:
        self.bounds = bounds
        #: The source points to read. The weights have a column for each of them only.
        self.used = points_used(to_faces, to_cells)
        self.to_faces = to_faces[:, self.used]
        self.to_cells = to_cells[:, self.used]


class _LatLonRegridder:
    """A `_Regridder` for a source whose axes are latitude and longitude."""

    def __init__(self, lon: _CellAxis, lat: _CellAxis) -> None:
        self._lon = lon
        self._lat = lat
        self.lon_bounds = lon.bounds
        self.lat_bounds = lat.bounds

    def select(self, ds: xr.Dataset) -> xr.Dataset:
        return ds.isel(lat=self._lat.used, lon=self._lon.used)

    def move(self, field: Array, target: str) -> Array:
        # A face's value is interpolated across the face, and averaged along it.
        lat_weights = self._lat.to_faces if target == "ystag" else self._lat.to_cells
        lon_weights = self._lon.to_faces if target == "xstag" else self._lon.to_cells
        field = apply_weights(lat_weights, field, axis=-2)
        return apply_weights(lon_weights, field, axis=-1)


def _own_cells(ds: xr.Dataset, name: str, who: str) -> _CellAxis:
    """Make cells that are centred on the dataset's own points along one axis."""
    axis = SourceAxis.of(ds, name, who, around=float(ds[name][0]))
    step = axis.step
    centres = np.sort(axis.values)
    if np.diff(centres).max() - step > 0.01 * step:
        raise BadRequestError(
            f"The {name} of {who} is not evenly spaced.", advice=["Regrid it first."]
        )
    sorting = np.eye(len(centres))[np.argsort(axis.values)]
    return _CellAxis(to_bounds(centres), to_faces=to_bounds(sorting), to_cells=sorting)


def _chosen_cells(
    ds: xr.Dataset, bbox: Sequence[float] | None, resolution: float | None, who: str
) -> tuple[_CellAxis, _CellAxis]:
    """Make the cells along lon and along lat that fill `bbox`, or else all that `ds` covers."""
    if bbox is None:
        west, east = ds["lon"].values.min(), ds["lon"].values.max()
        south, north = ds["lat"].values.min(), ds["lat"].values.max()
    else:
        west, south, east, north = domain.check_box(bbox)
    lon = SourceAxis.of(ds, "lon", who, around=(west + east) / 2)
    lat = SourceAxis.of(ds, "lat", who)
    lon_bounds = domain.cell_bounds(west, east, resolution, "lon", lon.step)
    lat_bounds = domain.cell_bounds(south, north, resolution, "lat", lat.step)
    # Checked before the weights are made, which for too many cells could be huge.
    domain.check_cell_count(lon_bounds, lat_bounds)
    return (
        _CellAxis(lon_bounds, lon.interpolation(lon_bounds), lon.mean_between(lon_bounds)),
        _CellAxis(lat_bounds, lat.interpolation(lat_bounds), lat.mean_between(lat_bounds)),
    )


def _source_names(ds: xr.Dataset, who: str, is_arm: bool) -> dict[str, str]:
    """Map our name for each variable that a background needs to the dataset's name for it."""
    wanted = _ARM_NAMES if is_arm else _GEOS_NAMES
    found = {}
    absent = []
    for key, spellings in wanted.items():
        name = find(ds, *spellings)
        if name is None:
            absent.append(spellings[0])
        else:
            found[key] = name
    if absent:
        needs = (
            "A background needs U, V, T, QV, H and PS, as in M2I3NPASM and M2I3NVASM; or the "
            "standard names eastward_wind, northward_wind, air_temperature, specific_humidity, "
            "geopotential and surface_air_pressure (for ERA5, add sp from the single levels); or "
            "the variables of ARM's output_3d.nc."
        )
        raise BadRequestError(f"There is no {', '.join(absent)} in {who}.", advice=[needs])
    return found


def _read_profiles(
    ds: xr.Dataset, names: dict[str, str], levels: Array, surface_pressure: Array, who: str
) -> Profiles:
    """Read profiles on the dataset's own pressure levels, or its model layers onto `levels`."""
    ds = layers_to_levels(ds, names.values(), levels)
    source = pressure_levels(ds) / 100
    # Above the top of the analysis, interpolation needs only the nearest level.
    is_at_or_above_top = source <= levels[0] * (1 + 1e-6)
    highest_needed = source[is_at_or_above_top].max(initial=0)
    top_down = np.argsort(source)
    needed = top_down[source[top_down] >= highest_needed]
    dims = ("time", "lev", *map_dims(ds))
    coords: dict[str, Any] = {axis: (ds[axis].dims, ds[axis].values) for axis in _AXES}
    coords["lev"] = source[needed]
    # Whatever a file holds below the ground, it is no measurement.
    is_underground = 100 * source[needed, None, None] > surface_pressure[:, None]

    def read(name: str, units: str) -> xr.DataArray:
        values = convert_units(ds[name].isel(lev=needed), units).transpose(*dims).values
        return xr.DataArray(np.where(is_underground, np.nan, values), coords, dims)

    profiles = {key: read(name, _UNITS[key]) for key, name in names.items()}
    if "s" in profiles:
        # ARM's file gives s. Its T, if it has one, serves only as a check.
        profiles["T"] = profiles.pop("s") - DRY_LAPSE_RATE * profiles["z"]
        if "T" in ds:
            refuse_where(
                np.abs(profiles["T"].values - read("T", "K").values) > 1,
                profiles["T"],
                f"In {who}, s is over 1 K from T + g z / Cp",
                "Correct s, T or z: temperature is recovered from the other two.",
            )
    return profiles


def _surface_fields(ds: xr.Dataset, surface_pressure: Array) -> dict[str, Array]:
    """Read those of Appendix B's surface variables that the background determines."""

    def read(name: str, units: str) -> Array:
        field = convert_units(ds[name], units).broadcast_like(ds["time"])
        return np.asarray(field.transpose("time", *map_dims(ds)).values)

    fields = {"ps": surface_pressure / 100}

    # ARM's names.
    if "zsfc" in ds:
        fields["zs"] = read("zsfc", "m")
    if "usfc" in ds:
        fields["us"] = read("usfc", "m s-1")
    if "vsfc" in ds:
        fields["vs"] = read("vsfc", "m s-1")
    if "tsfc" in ds:
        temperature = read("tsfc", "K")
        fields["Ts"] = temperature - FREEZING_POINT
        if "qsfc" in ds:
            fields["rhs"] = relative_humidity(read("qsfc", "1"), temperature, surface_pressure)

    # GEOS's names.
    if geopotential := find(ds, "PHIS"):
        fields["zs"] = read(geopotential, "m2 s-2") / GRAVITY
    if skin := find(without_arm_air_temperature(ds), "TS", "TSKIN"):
        fields["T_skin"] = read(skin, "degC")
    return fields


def _regrid(
    profiles: Profiles,
    surface: dict[str, Array],
    time_weights: Array,
    regridder: _Regridder,
) -> dict[str, Array]:
    """Move the profiles to the faces and the surface fields to the cells, at the analysis times."""

    def move(field: Array, target: str) -> Array:
        return regridder.move(apply_weights(time_weights, field, axis=0), target)

    height = profiles["z"].values
    energy = profiles["T"].values + DRY_LAPSE_RATE * height
    log_humidity = np.log(profiles["q"].values)
    fields = {}
    for wind, faces in (("u", "xstag"), ("v", "ystag")):
        fields[f"{wind}_{faces}"] = move(profiles[wind].values, faces)
        fields[f"q_{faces}"] = np.exp(move(log_humidity, faces))
        fields[f"s_{faces}"] = move(energy, faces)
        fields[f"z_{faces}"] = move(height, faces)
    for name, field in surface.items():
        fields[name] = move(field, "cells")
    return fields
