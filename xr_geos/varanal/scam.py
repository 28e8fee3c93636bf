"""Averages a 3-D analysis into one column, in the layout of SCAM's IOP files.

The names, the level order and the meaning of the advections follow `readiopdata` and `forecast`
in the Community Atmosphere Model.
"""

from collections.abc import Sequence
from importlib.metadata import version

import numpy as np
import xarray as xr

from xr_geos.analysis.horizontal.cells import on_grid_of
from xr_geos.common.constants import GRAVITY
from xr_geos.errors import BadRequestError
from xr_geos.varanal import arm_forcing, domain
from xr_geos.varanal.fields import (
    COORDINATE_TOLERANCE,
    extent,
    in_units,
    label,
    pressure_levels,
    refuse_where,
    require_axes,
)
from xr_geos.varanal.layout import synthetic_mark
from xr_geos.varanal.physics import HEAT_CAPACITY, LATENT_HEAT
from xr_geos.varanal.state import GROUND_MARGIN

#: SCAM's name: the analysis's name, the units in both, and a description.
_PROFILES = {
    "T": ("T", "K", "temperature"),
    "q": ("q", "kg/kg", "water vapour"),
    "u": ("u", "m/s", "eastward wind"),
    "v": ("v", "m/s", "northward wind"),
    "omega": ("omega", "Pa/s", "pressure velocity"),
    "div": ("div", "1/s", "divergence of the wind"),
    "divT": ("h_advT", "K/s", "tendency of T due to horizontal advection"),
    # SCAM takes divT + vertdivT as all that the dynamics do to T, so this includes compression.
    "vertdivT": ("v_advs", "K/s", "tendency of T due to vertical advection and compression"),
    "divq": ("h_advq", "kg/kg/s", "tendency of q due to horizontal advection"),
    "vertdivq": ("v_advq", "kg/kg/s", "tendency of q due to vertical advection"),
    "Q1": ("Q1", "K/s", "apparent heat source over Cp"),
    "Q2": ("Q2", "K/s", "apparent moisture sink over Cp"),
}
_OPTIONAL = {
    "Tsair": ("Ts", "K", "surface air temperature"),
    "Tg": ("T_skin", "K", "surface skin temperature"),
    "usrf": ("us", "m/s", "surface eastward wind"),
    "vsrf": ("vs", "m/s", "surface northward wind"),
}
_ADVECTIONS = ("divT", "vertdivT", "divq", "vertdivq")
_ALSO_NEEDED = ("ps", "precip", "evapor", "shf", "m_dsrldt", "m_Dps_dt", "ds_dt", "h_advs")


def single_column(
    ds: xr.Dataset, *, bbox: Sequence[float] | None = None, cells: xr.DataArray | None = None
) -> xr.Dataset:
    """Forcing for a single-column model: the area mean of an analysis, as a SCAM IOP file.

    Parameters
    ----------
    ds
        A result of `analyze`, one of ARM's VARANAL3D files, or ARM's one-column forcing.
    bbox
        ``(west, south, east, north)``: take the cells whose centres are within it.
    cells
        True for the cells to take, on the ``lat`` and ``lon`` of `ds`. Default: all.

    Returns
    -------
    xarray.Dataset
        The forcing under SCAM's names, with levels in Pa from the top down. Save it with
        `to_netcdf`.

    Examples
    --------
    >>> from xr_geos import varanal
    >>> backgrounds, constraints = varanal.sample_case(times=3)
    >>> column = varanal.single_column(varanal.analyze(backgrounds, constraints))
    >>> column.divT.units
    'K/s'
    """
    who = label(ds, "the analysis")
    if arm_forcing.is_one_column(ds):
        ds = arm_forcing.column_as_varanal3d(ds, who)
        ds = ds.expand_dims([axis for axis in ("lat", "lon") if axis in ds.coords])
    require_axes(ds, ("time", "lev", "lat", "lon"), who)
    needed = [*(name for name, _, _ in _PROFILES.values()), *_ALSO_NEEDED]
    if absent := [name for name in needed if name not in ds]:
        raise BadRequestError(
            f"There is no {', '.join(absent)} in {who}. "
            "Give a result of analyze, a VARANAL3D file or ARM's one-column forcing."
        )
    if "member" in ds.dims:
        raise BadRequestError(f"Choose one member of {who} first, with .isel(member=0).")
    area = _cell_weights(ds, bbox, cells, who)
    ds = ds.isel(lev=np.argsort(pressure_levels(ds))).sortby("time")
    pressure = xr.DataArray(pressure_levels(ds), dims="lev")
    surface_pressure = in_units(ds["ps"], "Pa")

    def mean(field: xr.DataArray, name: str) -> xr.DataArray:
        hole = field.isnull() & (area > 0)
        if "lev" in field.dims:
            hole = hole & (pressure < surface_pressure - GROUND_MARGIN)
        refuse_where(hole.values, hole, f"{name} is missing in {who}", "Choose other cells.")
        return field.weighted(area).mean(("lat", "lon"))

    fields: dict[str, tuple[xr.DataArray, str, str]] = {}
    advection_sign = _advection_sign(ds, who)
    for scam_name, (name, units, description) in _PROFILES.items():
        profile = _continued_downwards(mean(in_units(ds[name], units), name))
        sign = advection_sign if scam_name in _ADVECTIONS else 1
        fields[scam_name] = sign * profile, units, description

    def surface(name: str, units: str, water: bool = False) -> xr.DataArray:
        return mean(in_units(ds[name], units, water=water), name)

    # From the budget terms, whose signs are certain: ARM labels its lh and sh as downward.
    sensible = HEAT_CAPACITY * sum(surface(name, "kg K m-2 s-1") for name in ("shf", "m_dsrldt"))
    evaporation = surface("evapor", "kg m-2 s-1", water=True)
    fields |= {
        "Ps": (surface("ps", "Pa"), "Pa", "surface pressure"),
        "Ptend": (-GRAVITY * surface("m_Dps_dt", "kg m-2 s-1"), "Pa/s", "tendency of Ps"),
        "Prec": (86400 * surface("precip", "kg m-2 s-1", water=True), "mm/day", "precipitation"),
        "lhflx": (LATENT_HEAT * evaporation, "W/m2", "upward surface latent heat flux"),
        "shflx": (xr.DataArray(sensible), "W/m2", "upward surface sensible heat flux"),
    }
    for scam_name, (name, units, description) in _OPTIONAL.items():
        if name in ds:
            fields[scam_name] = surface(name, units), units, description
    if "zs" in ds:
        fields["phis"] = GRAVITY * surface("zs", "m").mean("time"), "m2/s2", "surface geopotential"
    return _iop_dataset(ds, area, fields)


def _cell_weights(
    ds: xr.Dataset, bbox: Sequence[float] | None, cells: xr.DataArray | None, who: str
) -> xr.DataArray:
    lat, lon = ds["lat"], ds["lon"]
    area = xr.DataArray(np.cos(np.radians(lat))) * xr.ones_like(lon, dtype=np.float64)
    if bbox is not None:
        west, south, east, north = domain.check_box(bbox)
        slack = COORDINATE_TOLERANCE
        inside = (lon - west + slack) % 360 <= east - west + 2 * slack
        area = area * (inside & (lat >= south - slack) & (lat <= north + slack))
    if cells is not None:
        try:
            fits = cells.dtype == bool and set(cells.dims) <= {"lat", "lon"}
            area = area * on_grid_of(ds, cells, "cells").variable
        except (ValueError, AttributeError):
            fits = False
        if not fits:
            raise BadRequestError(f"cells must be a boolean DataArray on the lat and lon of {who}.")
    if not area.any():
        raise BadRequestError(
            f"No cell centre of {who} is chosen: {extent(lon.values, 'lon')}, and "
            f"{extent(lat.values, 'lat')}. Widen the choice."
        )
    return area


def _advection_sign(ds: xr.Dataset, who: str) -> int:
    """1 if the advections are signed as tendencies. The report does not say, but Q1 shows it."""
    advection, remainder = ds["h_advs"] + ds["v_advs"], ds["ds_dt"] - ds["Q1"]
    size = float(abs(advection).mean())
    for sign in (1, -1):
        if float(abs(remainder - sign * advection).mean()) <= 0.5 * size:
            return sign
    raise BadRequestError(
        f"In {who}, Q1 is not ds_dt combined with h_advs and v_advs, so the sign of the "
        "advections cannot be told. Give the analysis with those variables as they were written."
    )


def _continued_downwards(profile: xr.DataArray) -> xr.DataArray:
    """SCAM takes no missing values, so levels below all ground repeat the lowest one above it."""
    values = profile.transpose("time", "lev").values.copy()
    for level in range(1, values.shape[1]):
        np.copyto(values[:, level], values[:, level - 1], where=np.isnan(values[:, level]))
    return xr.DataArray(values, dims=("time", "lev"))


def _iop_dataset(
    ds: xr.Dataset, area: xr.DataArray, fields: dict[str, tuple[xr.DataArray, str, str]]
) -> xr.Dataset:
    times = ds["time"].values
    midnight = times[0].astype("datetime64[D]")
    seconds = np.round((times - midnight) / np.timedelta64(1, "s"))
    lat, lon = (float((area * ds[axis]).sum() / area.sum()) for axis in ("lat", "lon"))
    iop = xr.Dataset(
        {
            "bdate": ((), np.int32(str(midnight).replace("-", "")), {"units": "yyyymmdd"}),
            "tsec": ("time", seconds.astype(np.int32), {"long_name": "seconds after 00Z on bdate"}),
        },
        coords={
            "time": times,
            "lev": ("lev", pressure_levels(ds), {"units": "Pa", "long_name": "pressure"}),
            "lat": ("lat", [lat], {"units": "degrees_north"}),
            "lon": ("lon", [lon % 360], {"units": "degrees_east"}),
        },
        attrs={
            "title": "Single-column forcing",
            "source": f"xr-geos {version('xr-geos')}",
            "cells_averaged": int((area > 0).sum()),
            **synthetic_mark(ds),
        },
    )
    iop["tsec"].attrs["units"] = "s"
    for name, (field, units, description) in fields.items():
        attrs = {"units": units, "long_name": description}
        iop[name] = (*field.dims, "lat", "lon"), field.values[..., None, None], attrs
    for variable in iop.variables.values():
        variable.encoding = {"_FillValue": None}
    iop["time"].encoding |= {"units": f"seconds since {midnight}", "dtype": "float64"}
    return iop
