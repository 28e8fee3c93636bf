"""ARM's finished forcing as an input: VARANAL3D files, and one-column files under their names."""

import numpy as np
import xarray as xr

from xr_geos.common.constants import GRAVITY
from xr_geos.common.units import is_reversed, units_of
from xr_geos.varanal.cloud_tops import CLEAR, MISSING_MEANS
from xr_geos.varanal.fields import (
    convert_units,
    pressure_levels,
    require_axes,
    require_two_times,
    without_fill_values,
)
from xr_geos.varanal.layout import describe_variable
from xr_geos.varanal.physics import DRY_LAPSE_RATE, HEAT_CAPACITY, LATENT_WARMING

# Any one of these variables tells which kind of file a dataset is from.
_VARANAL3D_ONLY = ("Lprecip", "m_dsrldt", "m_Dps_dt", "Qrad", "precip", "evapor")
_ONE_COLUMN_ONLY = ("prec_srf", "evap_srf", "p_srf_aver", "rad_heat_col", "T_adv_h")
#: What the one-column forcing calls each variable of VARANAL3D.
_ONE_COLUMN_NAMES = {
    **{name: name for name in ("T", "q", "u", "v", "s", "omega", "div", "T_skin", "alt")},
    "h_advT": "T_adv_h",
    "h_advq": "q_adv_h",
    "h_advs": "s_adv_h",
    "v_advT": "T_adv_v",
    "v_advq": "q_adv_v",
    "v_advs": "s_adv_v",
    "cldlow": "cld_low",
    "cldmid": "cld_mid",
    "cldtot": "cld_tot",
    "cldhgh": "cld_high",
    "cldtz": "cld_top",
    "clddz": "cld_thick",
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
    "srflwdn": "lw_dn_srf",
    "srflwup": "lw_up_srf",
    "srfswdn": "sw_dn_srf",
    "srfswup": "sw_up_srf",
}
#: The same for the terms that one-column forcing gives in W m-2, where VARANAL3D divides by Cp.
_ONE_COLUMN_HEATING = {"Lprecip": "LH_col", "radiation": "rad_heat_col", "shf": "SH"}


def is_varanal3d(ds: xr.Dataset) -> bool:
    return any(name in ds for name in _VARANAL3D_ONLY)


def is_one_column(ds: xr.Dataset) -> bool:
    return any(name in ds for name in _ONE_COLUMN_ONLY)


def column_as_varanal3d(ds: xr.Dataset, who: str) -> xr.Dataset:
    """Return one-column forcing under the names of VARANAL3D, with a scalar `lat` and `lon`."""
    require_axes(ds, ("time",), who)
    require_two_times(ds, who)
    # Some of ARM's files keep dimensions of length one for the place.
    ds = ds.squeeze([dim for dim in ("lat", "lon", "x", "y") if ds.sizes.get(dim) == 1])
    ds = ds.sortby("time")

    fields = {new: ds[old] for new, old in _ONE_COLUMN_NAMES.items() if old in ds}
    for name, field in _derived_variables(ds).items():
        fields[name] = field.drop_attrs(deep=False).assign_attrs(describe_variable(name))
    column = xr.Dataset(
        {name: field.reset_coords(drop=True) for name, field in fields.items()}, attrs=ds.attrs
    )
    return column.assign_coords({axis: _degrees(ds[axis]) for axis in ("lat", "lon") if axis in ds})


def _derived_variables(column: xr.Dataset) -> dict[str, xr.DataArray]:
    """Compute the variables of VARANAL3D that one-column forcing holds only indirectly."""
    # A fill value must not pass into a sum or a tendency, where it would look like a number.
    used = [*_ONE_COLUMN_HEATING.values(), "LWP", "p_srf_aver", "s", "T", "phis"]
    column = xr.Dataset(
        {name: without_fill_values(column[name]) for name in used if name in column}, column.coords
    )
    derived = {}
    for name, column_name in _ONE_COLUMN_HEATING.items():
        if column_name in column:
            derived[name] = convert_units(column[column_name], "W m-2") / HEAT_CAPACITY

    if "LWP" in column:
        cloud_liquid = convert_units(column["LWP"], "kg m-2", water=True)
        derived["m_dsrldt"] = -LATENT_WARMING * _tendency(cloud_liquid)
    elif "shf" in derived:
        derived["m_dsrldt"] = 0 * derived["shf"]
    if "shf" in derived:
        # In VARANAL3D, shf includes the heat that cloud water gives off as it forms.
        derived["shf"] = derived["shf"] - derived["m_dsrldt"]

    if "p_srf_aver" in column:
        derived["m_Dps_dt"] = -_tendency(convert_units(column["p_srf_aver"], "Pa")) / GRAVITY
    if "s" in column and "T" in column:
        potential_energy = convert_units(column["s"], "K") - convert_units(column["T"], "K")
        derived["z"] = potential_energy / DRY_LAPSE_RATE
    if "phis" in column:
        geopotential = convert_units(column["phis"], "m2 s-2")
        derived["zs"] = geopotential.broadcast_like(column["time"]) / GRAVITY
    return derived


def _tendency(field: xr.DataArray) -> xr.DataArray:
    return field.differentiate("time", datetime_unit="s")


def _degrees(coordinate: xr.DataArray) -> float:
    """Return degrees north or east, also where the units say south or west.

    engine="geos" puts that right, but the file may have been opened without it.
    """
    if is_reversed(units_of(coordinate)):
        return -abs(float(coordinate))
    return float(coordinate)


def as_constraints(forcing: xr.Dataset) -> xr.Dataset:
    """Return a copy of VARANAL3D forcing with `cloud_top` added, and `lwt` counted upwards."""
    forcing = forcing.copy()
    cloud_top = _cloud_top_pressure(forcing)
    if cloud_top is not None:
        forcing["cloud_top"] = cloud_top
    if "lwt" in forcing:
        # The report does not say which way it counts, but it only ever goes up.
        longwave = without_fill_values(forcing["lwt"])
        forcing["lwt"] = longwave.copy(data=abs(longwave.data))
    if "alt" in forcing.coords:
        forcing = forcing.reset_coords("alt")
    return forcing


def _cloud_top_pressure(ds: xr.Dataset) -> xr.DataArray | None:
    """Return the cloud top in Pa, with NaN where it is unknown, or None if `ds` has none."""
    if "lev" not in ds.dims:
        return None
    pressure = xr.DataArray(pressure_levels(ds), dims="lev")
    if "Qrad" in ds:
        # Our own result has Qrad down to the last level that was above the cloud. Put the top
        # 1 Pa below that level.
        top = pressure.where(ds["Qrad"].notnull(), 0).max("lev") + 1
    elif "cldtz" in ds and "z" in ds:
        cloud_height = convert_units(without_fill_values(ds["cldtz"]), "m")
        top = xr.apply_ufunc(
            _pressure_at,
            cloud_height.where(cloud_height > 0),
            convert_units(without_fill_values(ds["z"]), "m"),
            pressure,
            input_core_dims=[[], ["lev"], ["lev"]],
            vectorize=True,
        )
        top = top.where(cloud_height != 0, CLEAR)
    else:
        return None
    return top.drop_attrs(deep=False).assign_attrs({"units": "Pa", MISSING_MEANS: "unknown"})


def _pressure_at(height: float, heights: np.ndarray, pressures: np.ndarray) -> float:
    """Interpolate ln p to a cloud's `height` in one column."""
    known_count = np.isfinite(heights).sum()
    if np.isnan(height) or known_count == 0:
        return np.nan
    # NaN sorts last, so this leaves it out.
    upwards = np.argsort(heights)[:known_count]
    return float(np.exp(np.interp(height, heights[upwards], np.log(pressures[upwards]))))
