"""ARM's finished forcing as an input: VARANAL3D files, and one-column files under their names."""

import numpy as np
import xarray as xr

from xr_geos.common.constants import GRAVITY
from xr_geos.common.units import is_reversed, units_of
from xr_geos.errors import BadRequestError
from xr_geos.varanal.fields import in_units, pressure_levels, require_axes
from xr_geos.varanal.layout import describe_variable
from xr_geos.varanal.physics import DRY_LAPSE_RATE, HEAT_CAPACITY, LATENT_WARMING

_VARANAL3D_ONLY = ("Lprecip", "m_dsrldt", "m_Dps_dt", "Qrad", "precip", "evapor")
_ONE_COLUMN_ONLY = ("prec_srf", "evap_srf", "p_srf_aver", "rad_heat_col", "T_adv_h")
#: What the one-column forcing calls each variable of VARANAL3D.
_ONE_COLUMN_NAMES = {
    **{name: name for name in ("T", "q", "u", "v", "s", "omega", "div", "T_skin")},
    **{f"{way}_adv{name}": f"{name}_adv_{way}" for way in "hv" for name in "Tqs"},
    **{f"cld{part}": f"cld_{part}" for part in ("low", "mid", "tot")},
    "cldhgh": "cld_high",
    "cldtz": "cld_top",
    "ds_dt": "dsdt",
    "Q1": "q1",
    "Q2": "q2",
    "precip": "prec_srf",
    "evapor": "evap_srf",
    "ps": "p_srf_aver",
    "liq": "LWP",
    "Ts": "T_srf",
    "rhs": "RH_srf",
    "us": "u_srf",
    "vs": "v_srf",
    "lwt": "lw_net_toa",
    "swt": "sw_net_toa",
    "ins": "sw_dn_toa",
    "srfswdn": "sw_dn_srf",
    "srfswup": "sw_up_srf",
}
#: These it gives in W m-2, where VARANAL3D divides by Cp.
_ONE_COLUMN_HEATING = {"Lprecip": "LH_col", "radiation": "rad_heat_col", "shf": "SH"}


def is_varanal3d(ds: xr.Dataset) -> bool:
    return any(name in ds for name in _VARANAL3D_ONLY)


def is_one_column(ds: xr.Dataset) -> bool:
    return any(name in ds for name in _ONE_COLUMN_ONLY)


def column_as_varanal3d(ds: xr.Dataset, who: str) -> xr.Dataset:
    """One-column forcing under the names of VARANAL3D, with a single `lat` and `lon`."""
    require_axes(ds, ("time",), who)
    if ds.sizes["time"] < 2:
        raise BadRequestError(f"There is only one time in {who}. A tendency needs two.")
    # Some of ARM's files keep dimensions of length one for the place.
    ds = ds.squeeze([dim for dim in ("lat", "lon", "x", "y") if ds.sizes.get(dim) == 1])
    ds = ds.sortby("time")
    fields = {new: ds[old] for new, old in _ONE_COLUMN_NAMES.items() if old in ds}

    def add(name: str, field: xr.DataArray) -> None:
        fields[name] = field.drop_attrs(deep=False).assign_attrs(describe_variable(name))

    def tendency(field: xr.DataArray) -> xr.DataArray:
        return field.differentiate("time", datetime_unit="s")

    for name, source in _ONE_COLUMN_HEATING.items():
        if source in ds:
            add(name, in_units(ds[source], "W m-2") / HEAT_CAPACITY)
    if "liq" in fields:
        add("m_dsrldt", -LATENT_WARMING * tendency(in_units(ds["LWP"], "kg m-2", water=True)))
    elif "shf" in fields:
        add("m_dsrldt", 0 * fields["shf"])
    if "shf" in fields:
        add("shf", fields["shf"] - fields["m_dsrldt"])
    if "ps" in fields:
        add("m_Dps_dt", -tendency(in_units(fields["ps"], "Pa")) / GRAVITY)
    if "s" in fields and "T" in fields:
        add("z", (in_units(ds["s"], "K") - in_units(ds["T"], "K")) / DRY_LAPSE_RATE)
    if "phis" in ds:
        add("zs", in_units(ds["phis"], "m2 s-2").broadcast_like(ds["time"]) / GRAVITY)
    column = xr.Dataset(
        {name: field.reset_coords(drop=True) for name, field in fields.items()}, attrs=ds.attrs
    )
    return column.assign_coords({axis: _degrees(ds[axis]) for axis in ("lat", "lon") if axis in ds})


def _degrees(place: xr.DataArray) -> float:
    """Degrees north or east, also of a file that engine="geos" has not put right."""
    return -abs(float(place)) if is_reversed(units_of(place)) else float(place)


def cloud_top_pressure(ds: xr.Dataset) -> xr.DataArray | None:
    """In Pa, and NaN for a clear sky, from a dataset with the names of VARANAL3D."""
    if "lev" not in ds.dims:
        return None
    pressure = xr.DataArray(pressure_levels(ds), dims="lev")
    if "Qrad" in ds:
        # Our own result has Qrad down to the last level that was above the cloud.
        top = pressure.where(ds["Qrad"].notnull(), 0).max("lev") + 1
    elif "cldtz" in ds and "z" in ds:
        cloud = in_units(ds["cldtz"], "m").compute()
        top = xr.apply_ufunc(
            _pressure_at,
            cloud.where(cloud > 0),
            in_units(ds["z"], "m").compute(),
            pressure,
            input_core_dims=[[], ["lev"], ["lev"]],
            vectorize=True,
        )
    else:
        return None
    return top.drop_attrs(deep=False).assign_attrs(units="Pa")


def _pressure_at(height: float, heights: np.ndarray, pressures: np.ndarray) -> float:
    order = np.argsort(heights)[: np.isfinite(heights).sum()]
    if np.isnan(height):
        return np.nan
    # With no heights, the cloud may be at any of them.
    return np.exp(np.interp(height, heights[order], np.log(pressures[order]))) if len(order) else 0
