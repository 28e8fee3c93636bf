"""Builds the background state on the adjusted C-grid from GEOS, another reanalysis or ARM."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.common.constants import FREEZING_POINT, GRAVITY
from xr_geos.errors import BadRequestError
from xr_geos.varanal import domain
from xr_geos.varanal.cf_names import derive_missing, with_geos_names
from xr_geos.varanal.domain import Axis, apply, to_seconds, used_by
from xr_geos.varanal.fields import (
    find,
    in_units,
    label,
    layers_to_levels,
    pressure_levels,
    refuse_where,
    require_axes,
)
from xr_geos.varanal.grid import Grid, to_bounds
from xr_geos.varanal.layout import synthetic_mark, to_dataset
from xr_geos.varanal.physics import DRY_LAPSE_RATE, Array, relative_humidity
from xr_geos.varanal.state import (
    Background,
    Columns,
    common_grid,
    fill_below_ground,
    read_background,
    to_levels,
)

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
_ARM_NAMES = {"u": "u", "v": "v", "q": "q", "s": "s", "z": "z", "ps": "psfc"}


def build_background(
    ds: xr.Dataset,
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
        the same on pressure levels, such as ERA5; or ARM's ``output_3d.nc``. Only the part that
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
    who = label(ds, "the background")
    if "u_xstag" in ds:
        raise BadRequestError(
            f"Staggered winds show that {who} is on an analysis grid already. Analyse it as it "
            "is, without a box, resolution, levels, period or humidity floor."
        )
    for name, value in (("resolution", resolution), ("humidity_floor", humidity_floor)):
        if value is not None and not 0 < value < np.inf:
            raise BadRequestError(f"{name}={value} must be above zero.")
    ds, is_arm = with_known_names(ds, who), "psfc" in ds
    require_axes(ds, _AXES, who)
    if levels is not None:
        target_levels = domain.check_levels(levels)
    elif is_arm:
        target_levels = domain.check_levels(pressure_levels(ds) / 100)
    else:
        target_levels = domain.DEFAULT_LEVELS

    time = Axis.of(ds, "time", who)
    times = domain.analysis_times(time, start, end, step)
    in_time = time.interpolation(to_seconds(times))
    if is_arm and bbox is None and resolution is None:
        lon, lat = _own_cells(ds, "lon", who), _own_cells(ds, "lat", who)
    else:
        lon, lat = _chosen_cells(ds, bbox, resolution, who)
    domain.check_cell_count(lon.bounds, lat.bounds)

    ds = derive_missing(ds.isel(time=used_by(in_time), lat=lat.used, lon=lon.used))
    names = _source_names(ds, who, is_arm)
    in_time = in_time[:, used_by(in_time)]
    surface_pressure = _surface_pressure(ds[names.pop("ps")], who)
    columns = _read_columns(ds, names, target_levels, surface_pressure, who)
    columns = fill_below_ground(columns, surface_pressure, who, humidity_floor)
    columns = fill_below_ground(to_levels(columns, target_levels), surface_pressure, who)

    def regrid(field: Array, in_lat: Array, in_lon: Array) -> Array:
        return apply(in_lon, apply(in_lat, apply(in_time, field, 0), -2), -1)

    fields: dict[str, Array] = {}
    values = {name: field.values for name, field in columns.items()}
    to_faces: dict[tuple[str, str], Callable[[Array], Array]] = {
        ("u", "xstag"): partial(regrid, in_lat=lat.to_cells, in_lon=lon.to_bounds),
        ("v", "ystag"): partial(regrid, in_lat=lat.to_bounds, in_lon=lon.to_cells),
    }
    for (wind, faces), move in to_faces.items():
        fields[f"{wind}_{faces}"] = move(values[wind])
        fields[f"q_{faces}"] = np.exp(move(np.log(values["q"])))
        fields[f"s_{faces}"] = move(values["T"] + DRY_LAPSE_RATE * values["z"])
        fields[f"z_{faces}"] = move(values["z"])
    surface = {"ps": surface_pressure / 100} | _surface_fields(ds, surface_pressure)
    fields |= {name: regrid(field, lat.to_cells, lon.to_cells) for name, field in surface.items()}
    background = to_dataset(Grid(lon.bounds, lat.bounds, 100 * target_levels, times), fields)
    background.attrs = synthetic_mark(ds)
    background.encoding = {key: ds.encoding[key] for key in ("source",) if key in ds.encoding}
    return background


def read_backgrounds(datasets: Sequence[xr.Dataset]) -> tuple[Grid, list[Background]]:
    """The members of an ensemble, each built with the defaults unless it is built already."""
    labels = [label(ds, f"background {number}") for number, ds in enumerate(datasets, 1)]
    staggered = [ds if "u_xstag" in ds else build_background(ds) for ds in datasets]
    grid = common_grid(staggered, labels)
    return grid, [read_background(ds, grid, who) for ds, who in zip(staggered, labels, strict=True)]


def with_known_names(ds: xr.Dataset, who: str) -> xr.Dataset:
    """`ds` itself if it is GEOS's, ARM's or our own; otherwise what its standard names give."""
    found = [key for key, names in _GEOS_NAMES.items() if find(ds, *names)]
    is_geos = set(_AXES) <= set(ds.dims) and len(found) == len(_GEOS_NAMES)
    if is_geos or "psfc" in ds or "u_xstag" in ds or ds.geos.collection is not None:
        return ds
    renamed = with_geos_names(ds, who)
    return renamed if renamed.data_vars else ds


class _Cells:
    """The cells along one axis, with weights from the source points that they use."""

    def __init__(self, bounds: Array, to_bounds: Array, to_cells: Array) -> None:
        self.bounds = bounds
        self.used = used_by(to_bounds, to_cells)
        self.to_bounds, self.to_cells = to_bounds[:, self.used], to_cells[:, self.used]


def _own_cells(ds: xr.Dataset, name: str, who: str) -> _Cells:
    axis = Axis.of(ds, name, who, around=float(ds[name][0]))
    centres = np.sort(axis.values)
    if np.ptp(np.diff(centres, append=centres[-1] + axis.step)) > 0.01 * axis.step:
        raise BadRequestError(f"The {name} of {who} is not evenly spaced. Regrid it first.")
    in_order = np.eye(len(centres))[np.argsort(axis.values)]
    return _Cells(to_bounds(centres), to_bounds(in_order), in_order)


def _chosen_cells(
    ds: xr.Dataset, bbox: Sequence[float] | None, resolution: float | None, who: str
) -> tuple[_Cells, _Cells]:
    if bbox is None:
        lons, lats = ds["lon"].values, ds["lat"].values
        west, south, east, north = lons.min(), lats.min(), lons.max(), lats.max()
    else:
        west, south, east, north = domain.check_box(bbox)
    lon, lat = Axis.of(ds, "lon", who, around=(west + east) / 2), Axis.of(ds, "lat", who)
    lon_bounds = domain.cell_bounds(west, east, resolution, lon)
    lat_bounds = domain.cell_bounds(south, north, resolution, lat)
    domain.check_cell_count(lon_bounds, lat_bounds)
    return (
        _Cells(lon_bounds, lon.interpolation(lon_bounds), lon.mean_between(lon_bounds)),
        _Cells(lat_bounds, lat.interpolation(lat_bounds), lat.mean_between(lat_bounds)),
    )


def _source_names(ds: xr.Dataset, who: str, is_arm: bool) -> dict[str, str]:
    wanted = {key: (name,) for key, name in _ARM_NAMES.items()} if is_arm else _GEOS_NAMES
    found = {key: name for key, names in wanted.items() if (name := find(ds, *names))}
    if absent := [names[0] for key, names in wanted.items() if key not in found]:
        raise BadRequestError(
            f"There is no {', '.join(absent)} in {who}. A background needs U, V, T, QV, H and "
            "PS, as in M2I3NPASM and M2I3NVASM; or the standard names eastward_wind, "
            "northward_wind, air_temperature, specific_humidity, geopotential and "
            "surface_air_pressure (for ERA5, add sp from the single levels); or the variables of "
            "ARM's output_3d.nc."
        )
    return found


def _surface_pressure(field: xr.DataArray, who: str) -> Array:
    pressure = in_units(field, "Pa").transpose("time", "lat", "lon").compute()
    refuse_where(
        ~np.isfinite(pressure.values),
        pressure,
        f"The surface pressure of {who} is missing",
        "Fill the hole, or choose a box and period that the data cover.",
    )
    return np.asarray(pressure.values)


def _read_columns(
    ds: xr.Dataset, names: dict[str, str], levels: Array, surface_pressure: Array, who: str
) -> Columns:
    """The source's own pressure levels up to the analysis top, or layers put on `levels`."""
    ds = layers_to_levels(ds, names.values(), levels)
    source = pressure_levels(ds) / 100
    top = source[source <= levels[0] * (1 + 1e-6)].max(initial=0)
    order = np.argsort(source)[np.sort(source) >= top]
    coords = {axis: ds[axis].values for axis in _AXES} | {"lev": source[order]}
    # Whatever a file holds below the ground, it is no measurement.
    underground = 100 * source[order, None, None] > surface_pressure[:, None]

    def read(name: str, units: str) -> xr.DataArray:
        values = in_units(ds[name].isel(lev=order), units).transpose(*_AXES).values
        return xr.DataArray(np.where(underground, np.nan, values), coords, _AXES)

    columns = {key: read(name, _UNITS[key]) for key, name in names.items()}
    if "s" in columns:
        columns["T"] = columns.pop("s") - DRY_LAPSE_RATE * columns["z"]
        if "T" in ds:
            refuse_where(
                np.abs(columns["T"].values - read("T", "K").values) > 1,
                columns["T"],
                f"In {who}, s is over 1 K from T + g z / Cp",
                "Correct s, T or z: temperature is recovered from the other two.",
            )
    return columns


def _surface_fields(ds: xr.Dataset, surface_pressure: Array) -> dict[str, Array]:
    """Those of Appendix B's surface variables that the background determines."""

    def read(name: str, units: str) -> Array:
        field = in_units(ds[name], units).broadcast_like(ds["time"])
        return np.asarray(field.transpose("time", "lat", "lon").values)

    plain = {"zs": ("zsfc", "m"), "us": ("usfc", "m s-1"), "vs": ("vsfc", "m s-1")}
    fields = {key: read(name, units) for key, (name, units) in plain.items() if name in ds}
    if geopotential := find(ds, "PHIS"):
        fields["zs"] = read(geopotential, "m2 s-2") / GRAVITY
    # Ts, in other letter case, would be the air's temperature.
    if skin := find(ds.drop_vars("Ts", errors="ignore"), "TS", "TSKIN"):
        fields["T_skin"] = read(skin, "degC")
    if "tsfc" in ds:
        temperature = read("tsfc", "K")
        fields["Ts"] = temperature - FREEZING_POINT
        if "qsfc" in ds:
            fields["rhs"] = relative_humidity(read("qsfc", "1"), temperature, surface_pressure)
    return fields
