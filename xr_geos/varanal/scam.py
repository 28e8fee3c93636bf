"""Averages a 3-D analysis into one column, in the layout of SCAM's IOP files.

The names, the level order and the meaning of the advections follow `readiopdata` and `forecast`
in the Community Atmosphere Model.
"""

from collections.abc import Sequence
from importlib.metadata import version
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_geos.analysis.horizontal.cells import on_grid_of
from xr_geos.common.constants import GRAVITY
from xr_geos.errors import BadRequestError
from xr_geos.varanal import arm_forcing, domain
from xr_geos.varanal.fields import (
    COORDINATE_TOLERANCE,
    convert_units,
    describe_extent,
    label,
    pressure_levels,
    refuse_where,
    require_axes,
    require_variables,
)
from xr_geos.varanal.layout import synthetic_mark
from xr_geos.varanal.physics import HEAT_CAPACITY, LATENT_HEAT, SECONDS_PER_DAY
from xr_geos.varanal.profiles import GROUND_MARGIN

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
#: The same for the surface variables that are written only if the analysis has them.
_OPTIONAL = {
    "Tsair": ("Ts", "K", "surface air temperature"),
    "Tg": ("T_skin", "K", "surface skin temperature"),
    "usrf": ("us", "m/s", "surface eastward wind"),
    "vsrf": ("vs", "m/s", "surface northward wind"),
}
_ADVECTIONS = ("divT", "vertdivT", "divq", "vertdivq")
_ALSO_NEEDED = ("ps", "precip", "evapor", "shf", "m_dsrldt", "m_Dps_dt", "ds_dt", "h_advs")


class _ScamVariable(NamedTuple):
    values: xr.DataArray
    units: str
    long_name: str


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
    needed = [name for name, _, _ in _PROFILES.values()] + list(_ALSO_NEEDED)
    advice = "Give a result of analyze, a VARANAL3D file or ARM's one-column forcing."
    require_variables(ds, needed, who, advice)
    if "member" in ds.dims:
        raise BadRequestError(f"Choose one member of {who} first, with .isel(member=0).")
    area = _cell_weights(ds, bbox, cells, who)
    ds = ds.isel(lev=np.argsort(pressure_levels(ds))).sortby("time")
    variables = _profile_variables(ds, area, who) | _surface_variables(ds, area, who)
    return _iop_dataset(ds, area, variables)


def _cell_weights(
    ds: xr.Dataset, bbox: Sequence[float] | None, cells: xr.DataArray | None, who: str
) -> xr.DataArray:
    """Return a weight for each cell: its relative area if it is chosen, and zero if not."""
    lat = ds["lat"]
    lon = ds["lon"]
    area = xr.DataArray(np.cos(np.radians(lat))) * xr.ones_like(lon, dtype=np.float64)
    if bbox is not None:
        west, south, east, north = domain.check_box(bbox)
        slack = COORDINATE_TOLERANCE
        is_within_lon = (lon - west + slack) % 360 <= east - west + 2 * slack
        is_within_lat = (lat >= south - slack) & (lat <= north + slack)
        area = area * (is_within_lon & is_within_lat)
    if cells is not None:
        try:
            fits = cells.dtype == bool and set(cells.dims) <= {"lat", "lon"}
            area = area * on_grid_of(ds, cells, "cells").variable
        except (ValueError, AttributeError):
            # It is on another grid, or is no DataArray.
            fits = False
        if not fits:
            raise BadRequestError(f"cells must be a boolean DataArray on the lat and lon of {who}.")
    if not area.any():
        raise BadRequestError(
            f"No cell centre of {who} is chosen: {describe_extent(lon.values, 'lon')}, and "
            f"{describe_extent(lat.values, 'lat')}.",
            advice=["Widen the choice."],
        )
    return area


def _area_mean(
    field: xr.DataArray, area: xr.DataArray, who: str, is_needed: xr.DataArray | bool = True
) -> xr.DataArray:
    """Average over the chosen cells, and refuse a hole in them wherever a value `is_needed`."""
    is_hole = field.isnull() & (area > 0) & is_needed
    refuse_where(
        is_hole.values, is_hole, f"{field.name} is missing in {who}", "Choose other cells."
    )
    return field.weighted(area).mean(("lat", "lon"))


def _profile_variables(ds: xr.Dataset, area: xr.DataArray, who: str) -> dict[str, _ScamVariable]:
    """Return the mean profiles, under SCAM's names."""
    pressure = xr.DataArray(pressure_levels(ds), dims="lev")
    is_in_air = pressure < convert_units(ds["ps"], "Pa") - GROUND_MARGIN
    advection_sign = _advection_sign(ds, who)
    variables = {}
    for scam_name, (name, units, long_name) in _PROFILES.items():
        mean = _area_mean(convert_units(ds[name], units), area, who, is_needed=is_in_air)
        profile = _continued_downwards(mean)
        if scam_name in _ADVECTIONS:
            profile = advection_sign * profile
        variables[scam_name] = _ScamVariable(profile, units, long_name)
    return variables


def _surface_variables(ds: xr.Dataset, area: xr.DataArray, who: str) -> dict[str, _ScamVariable]:
    """Return the mean surface pressure, fluxes and conditions, under SCAM's names."""

    def mean(name: str, units: str, water: bool = False) -> xr.DataArray:
        return _area_mean(convert_units(ds[name], units, water=water), area, who)

    # From the budget terms, whose signs are certain: ARM labels its lh and sh as downward.
    sensible = HEAT_CAPACITY * (mean("shf", "kg K m-2 s-1") + mean("m_dsrldt", "kg K m-2 s-1"))
    latent = LATENT_HEAT * mean("evapor", "kg m-2 s-1", water=True)
    pressure = mean("ps", "Pa")
    pressure_tendency = -GRAVITY * mean("m_Dps_dt", "kg m-2 s-1")
    precipitation = SECONDS_PER_DAY * mean("precip", "kg m-2 s-1", water=True)
    variables = {
        "Ps": _ScamVariable(pressure, "Pa", "surface pressure"),
        "Ptend": _ScamVariable(pressure_tendency, "Pa/s", "tendency of Ps"),
        "Prec": _ScamVariable(precipitation, "mm/day", "precipitation"),
        "lhflx": _ScamVariable(latent, "W/m2", "upward surface latent heat flux"),
        "shflx": _ScamVariable(sensible, "W/m2", "upward surface sensible heat flux"),
    }
    for scam_name, (name, units, long_name) in _OPTIONAL.items():
        if name in ds:
            variables[scam_name] = _ScamVariable(mean(name, units), units, long_name)
    if "zs" in ds:
        geopotential = GRAVITY * mean("zs", "m").mean("time")
        variables["phis"] = _ScamVariable(geopotential, "m2/s2", "surface geopotential")
    return variables


def _advection_sign(ds: xr.Dataset, who: str) -> int:
    """Return 1 if the advections are signed as tendencies, and -1 if the other way.

    The report does not say which they are, but equation 5 holds for only one of the two.
    """
    stated = ds["h_advs"] + ds["v_advs"]
    implied = ds["ds_dt"] - ds["Q1"]
    typical_size = float(abs(stated).mean())
    for sign in (1, -1):
        mismatch = float(abs(implied - sign * stated).mean())
        if mismatch <= 0.5 * typical_size:
            return sign
    raise BadRequestError(
        f"In {who}, Q1 is not ds_dt combined with h_advs and v_advs, so the sign of the "
        "advections cannot be told.",
        advice=["Give the analysis with those variables as they were written."],
    )


def _continued_downwards(profile: xr.DataArray) -> xr.DataArray:
    """Repeat the lowest value at the levels below all ground, since SCAM takes no missing ones."""
    values = profile.transpose("time", "lev").values.copy()
    for level in range(1, values.shape[1]):
        np.copyto(values[:, level], values[:, level - 1], where=np.isnan(values[:, level]))
    return xr.DataArray(values, dims=("time", "lev"))


def _iop_dataset(
    ds: xr.Dataset, area: xr.DataArray, variables: dict[str, _ScamVariable]
) -> xr.Dataset:
    """Lay the means out as SCAM reads them: on one lat and lon, with a date and seconds."""
    times = ds["time"].values
    midnight = times[0].astype("datetime64[D]")
    date_number = np.int32(str(midnight).replace("-", ""))
    seconds = np.round((times - midnight) / np.timedelta64(1, "s")).astype(np.int32)
    lat = float((area * ds["lat"]).sum() / area.sum())
    lon = float((area * ds["lon"]).sum() / area.sum())
    iop = xr.Dataset(
        {
            "bdate": ((), date_number, {"units": "yyyymmdd"}),
            "tsec": ("time", seconds, {"long_name": "seconds after 00Z on bdate", "units": "s"}),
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
    for name, (mean, units, long_name) in variables.items():
        attrs = {"units": units, "long_name": long_name}
        iop[name] = (*mean.dims, "lat", "lon"), mean.values[..., None, None], attrs
    for variable in iop.variables.values():
        variable.encoding = {"_FillValue": None}
    iop["time"].encoding |= {"units": f"seconds since {midnight}", "dtype": "float64"}
    return iop
