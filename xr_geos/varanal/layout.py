"""Names, dimensions and attributes of the result: Appendix B of DOE/SC-ARM-TR-253."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xr_geos.varanal.grid import StaggeredGrid
from xr_geos.varanal.physics import Array

_ARM_MISSING_VALUE = -9999.0
_MASS = "kg m-2 s-1"
_HEAT = "kg K m-2 s-1"
_FLUX = "W m-2"
_ENERGY = "dry static energy over Cp"

#: Units, long name and CF standard name.
_VARIABLES: dict[str, tuple[str, str, str]] = {
    "u": ("m s-1", "eastward wind at cell centre", "eastward_wind"),
    "v": ("m s-1", "northward wind at cell centre", "northward_wind"),
    "q": ("kg kg-1", "specific humidity at cell centre", "specific_humidity"),
    "s": ("K", f"{_ENERGY} at cell centre", ""),
    "z": ("m", "geopotential height at cell centre", "geopotential_height"),
    "u_xstag": ("m s-1", "eastward wind on west-east faces", "eastward_wind"),
    "q_xstag": ("kg kg-1", "specific humidity on west-east faces", "specific_humidity"),
    "s_xstag": ("K", f"{_ENERGY} on west-east faces", ""),
    "z_xstag": ("m", "geopotential height on west-east faces", "geopotential_height"),
    "v_ystag": ("m s-1", "northward wind on south-north faces", "northward_wind"),
    "q_ystag": ("kg kg-1", "specific humidity on south-north faces", "specific_humidity"),
    "s_ystag": ("K", f"{_ENERGY} on south-north faces", ""),
    "z_ystag": ("m", "geopotential height on south-north faces", "geopotential_height"),
    "div": ("s-1", "divergence of the wind", "divergence_of_wind"),
    "m_domega_dp": ("s-1", "minus d(omega)/dp", ""),
    "omega": ("Pa s-1", "pressure velocity", "lagrangian_tendency_of_air_pressure"),
    "dq_dt": ("kg kg-1 s-1", "tendency of q", ""),
    "h_advq": ("kg kg-1 s-1", "tendency of q due to horizontal advection", ""),
    "v_advq": ("kg kg-1 s-1", "tendency of q due to vertical advection", ""),
    "Q2": ("K s-1", "apparent moisture sink over Cp", ""),
    "wq": ("Pa K s-1", "omega times q times L/Cp", ""),
    "ds_dt": ("K s-1", "tendency of s", ""),
    "h_advs": ("K s-1", "tendency of s due to horizontal advection", ""),
    "v_advs": ("K s-1", "tendency of s due to vertical advection", ""),
    "Q1": ("K s-1", "apparent heat source over Cp", ""),
    "ws": ("Pa K s-1", "omega times s", ""),
    "T": ("K", "temperature at cell centre", "air_temperature"),
    "dT_dt": ("K s-1", "tendency of T", "tendency_of_air_temperature"),
    "h_advT": ("K s-1", "tendency of T due to horizontal advection", ""),
    "v_advT": ("K s-1", "tendency of T due to vertical advection, without compression", ""),
    "RH": ("%", "relative humidity over liquid water", "relative_humidity"),
    "Qrad": ("K s-1", "clear-sky heating, where it constrains Q1", ""),
    "rsd_radiation": ("K s-1", "Qrad minus Q1", ""),
    "zs": ("m", "surface geopotential height", "surface_altitude"),
    "lh": (_FLUX, "downward surface latent heat flux", "surface_downward_latent_heat_flux"),
    "sh": (_FLUX, "downward surface sensible heat flux", "surface_downward_sensible_heat_flux"),
    "ps": ("hPa", "surface pressure", "surface_air_pressure"),
    "Ts": ("degC", "surface air temperature", "air_temperature"),
    "T_skin": ("degC", "surface skin temperature", "surface_temperature"),
    "rhs": ("%", "surface relative humidity", "relative_humidity"),
    "us": ("m s-1", "surface eastward wind", "eastward_wind"),
    "vs": ("m s-1", "surface northward wind", "northward_wind"),
    "srflwdn": (_FLUX, "surface downward longwave", "surface_downwelling_longwave_flux_in_air"),
    "srflwup": (_FLUX, "surface upward longwave", "surface_upwelling_longwave_flux_in_air"),
    "srfswdn": (_FLUX, "surface downward shortwave", "surface_downwelling_shortwave_flux_in_air"),
    "srfswup": (_FLUX, "surface upward shortwave", "surface_upwelling_shortwave_flux_in_air"),
    "liq": ("cm", "liquid water path", ""),
    "vap": ("cm", "precipitable water", "lwe_thickness_of_atmosphere_mass_content_of_water_vapor"),
    "lwt": (_FLUX, "TOA net upward longwave", "toa_outgoing_longwave_flux"),
    "swt": (_FLUX, "TOA net downward shortwave", "toa_net_downward_shortwave_flux"),
    "lwc": (_FLUX, "TOA clear-sky net upward longwave", ""),
    "swc": (_FLUX, "TOA clear-sky net downward shortwave", ""),
    "ins": (_FLUX, "TOA insolation", "toa_incoming_shortwave_flux"),
    "clddz": ("km", "cloud depth", ""),
    "cldtz": (
        "km",
        "cloud top height above sea level, and 0 for a clear sky",
        "cloud_top_altitude",
    ),
    "cldhgh": ("%", "high cloud amount", "high_type_cloud_area_fraction"),
    "cldmid": ("%", "middle cloud amount", "medium_type_cloud_area_fraction"),
    "cldlow": ("%", "low cloud amount", "low_type_cloud_area_fraction"),
    "cldtot": ("%", "total cloud amount", "cloud_area_fraction"),
    "rsd_mass": (_MASS, "residual of mass: m_Dps_dt + m_sdivuv", ""),
    "m_Dps_dt": (_MASS, "minus the tendency of column mass", ""),
    "m_sdivuv": (_MASS, "minus the divergence of the column's mass flux", ""),
    "rsd_water": (
        _HEAT,
        "residual of water: m_dsr_dt + m_sdivuvr + m_dsrldt + (evapor - precip) L/Cp",
        "",
    ),
    "m_dsr_dt": (_HEAT, "minus the tendency of column vapour, times L/Cp", ""),
    "m_sdivuvr": (_HEAT, "minus the divergence of the column's vapour flux, times L/Cp", ""),
    "precip": ("mm h-1", "surface precipitation", "lwe_precipitation_rate"),
    "evapor": ("mm h-1", "surface evaporation", "lwe_water_evaporation_rate"),
    "m_dsrldt": (_HEAT, "minus the tendency of cloud water, times L/Cp", ""),
    "rsd_heat": (_HEAT, "residual of heat: m_dsh_dt + m_sdivuvh + radiation + Lprecip + shf", ""),
    "m_dsh_dt": (_HEAT, "minus the tendency of the column's s", ""),
    "m_sdivuvh": (_HEAT, "minus the divergence of the column's flux of s", ""),
    "radiation": (_HEAT, "column radiative heating over Cp", ""),
    "Lprecip": (_HEAT, "latent heating by precipitation over Cp", ""),
    "shf": (_HEAT, "upward surface sensible heat plus latent heat of cloud water, over Cp", ""),
    "KB": ("1", "lowest level that holds air, counted along lev from 1", ""),
    "KT": ("1", "level of the tropopause, counted along lev from 1", ""),
    "alt": ("m", "mean altitude of the ground above sea level", "altitude"),
}
_LATITUDE = {"units": "degrees_north", "standard_name": "latitude"}
_LONGITUDE = {"units": "degrees_east", "standard_name": "longitude"}
_LEVEL = {
    "units": "hPa",
    "standard_name": "air_pressure",
    "positive": "down",
    "geos_vertical": "pressure",
}


def synthetic_mark(*inputs: xr.Dataset) -> dict[str, str]:
    """Return the attribute that marks a result as synthetic, if any of its inputs has it."""
    if any("synthetic" in ds.attrs for ds in inputs):
        return {"synthetic": "Made from synthetic data: not observations"}
    return {}


def field_on(grid: StaggeredGrid, values: Array) -> xr.DataArray:
    """Label (time, [level,] lat, lon) values, whose levels run from the top down."""
    coords = {"time": grid.times, "lev": grid.pressure / 100, "lat": grid.lat, "lon": grid.lon}
    if values.ndim == 3:
        del coords["lev"]
    return xr.DataArray(values, coords, tuple(coords))


def to_dataset(grid: StaggeredGrid, fields: Mapping[str, Array]) -> xr.Dataset:
    """Make a dataset of (time, [level,] y, x) fields, with the levels turned to run upwards."""
    ds = xr.Dataset(
        coords={
            "time": ("time", grid.times, {"standard_name": "time"}),
            "lev": ("lev", grid.pressure[::-1] / 100, _LEVEL),
            "lat": ("lat", grid.lat, _LATITUDE),
            "lon": ("lon", grid.lon, _LONGITUDE),
            "lat_stag": ("lat_stag", grid.lat_bounds, _LATITUDE),
            "lon_stag": ("lon_stag", grid.lon_bounds, _LONGITUDE),
        }
    )
    # Like every file of ARM's, it gives the times twice: also as base_time plus time_offset.
    start = grid.times[0]
    ds["base_time"] = (), start, {"long_name": "first time"}
    ds["time_offset"] = "time", grid.times, {"long_name": "time, counted from base_time"}
    for variable in ds.variables.values():
        variable.encoding = {"_FillValue": None}
    epochs = {
        "base_time": "1970-01-01",
        "time": np.datetime_as_string(start, unit="D"),
        "time_offset": np.datetime_as_string(start, unit="s"),
    }
    for name, epoch in epochs.items():
        ds.variables[name].encoding |= {"units": f"seconds since {epoch}", "dtype": "float64"}

    table_order = list(_VARIABLES)
    names = sorted(fields, key=table_order.index)
    return ds.assign({name: _variable(name, fields[name]) for name in names})


def describe_variable(name: str) -> dict[str, str]:
    """Return the attributes of one of the result's variables."""
    units, long_name, standard_name = _VARIABLES[name]
    attrs = {"long_name": long_name, "units": units}
    if standard_name:
        attrs["standard_name"] = standard_name
    return attrs


def _variable(name: str, values: Array) -> xr.Variable:
    """Give a field its attributes, and the dimensions that its name's ending calls for."""
    attrs = describe_variable(name)
    y = "lat_stag" if name.endswith("_ystag") else "lat"
    x = "lon_stag" if name.endswith("_xstag") else "lon"
    encoding = {"_FillValue": _ARM_MISSING_VALUE}
    if values.ndim == 0:
        return xr.Variable((), values, attrs, encoding)
    if values.ndim == 3:
        return xr.Variable(("time", y, x), values, attrs, encoding)
    from_ground_up = values[:, ::-1]
    return xr.Variable(("time", "lev", y, x), from_ground_up, attrs, encoding)
