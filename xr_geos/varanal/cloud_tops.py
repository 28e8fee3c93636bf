"""Tells a cloud top that is unknown from a clear sky.

Inside the package a cloud top is a pressure in Pa. `CLEAR` is a clear sky, and NaN is unknown.
"""

import numpy as np
import xarray as xr

from xr_geos.errors import BadRequestError
from xr_geos.varanal.fields import convert_units, declared_fill_values, without_fill_values
from xr_geos.varanal.physics import SECONDS_PER_HOUR, Array, Mask

#: Under a clear sky, every level is above the cloud.
CLEAR = np.inf
#: The attribute by which a variable says what its NaN stand for: "clear" or "unknown".
MISSING_MEANS = "missing_means"

#: GEOS's cloud top and that of ARM's Appendix A, whose fill values do stand for a clear sky.
_FILLED_WHERE_CLEAR = ("cldprs", "cldtoppres")
# In Pa. No cloud has its top at a greater pressure.
_DEEPEST = 110000.0
# Cloud amounts in percent: the most that counts as a clear sky, and the least that rules one out.
_NEARLY_CLEAR = 5.0
_MOSTLY_CLOUDY = 50.0
# In kg m-2 s-1: 0.25 mm/h, or one tip of a gauge in an hour. More does not fall from a clear sky.
_LIGHT_RAIN = 0.25 / SECONDS_PER_HOUR


def missing_is_clear(field: xr.DataArray, by_default: bool) -> bool:
    """Say whether the NaN of a cloud top stand for a clear sky."""
    stated = field.attrs.get(MISSING_MEANS)
    if stated is None:
        # What xarray has masked was a fill value in the file, and so a lack of data.
        has_fill_value = np.isfinite(declared_fill_values(field)).any()
        return by_default and (str(field.name).lower() in _FILLED_WHERE_CLEAR or not has_fill_value)
    if stated not in ("clear", "unknown"):
        raise BadRequestError(
            f"{field.name} has {MISSING_MEANS}={stated!r}.", advice=["Use 'clear' or 'unknown'."]
        )
    return bool(stated == "clear")


def read_cloud_top(
    field: xr.DataArray, cloud_amount: xr.DataArray | None, nan_is_clear: bool
) -> xr.DataArray:
    """Return a field of cloud tops in Pa, with `CLEAR` and NaN in their places.

    Where the top is missing, a `cloud_amount` in percent decides, and else `nan_is_clear`.
    """
    pressure = convert_units(without_fill_values(field), "Pa")
    pressure = pressure.where((pressure > 0) & (pressure <= _DEEPEST))
    is_blank = field.isnull() | field.isin(declared_fill_values(field))
    is_clear = is_blank & nan_is_clear
    if cloud_amount is not None:
        has_no_cloud = pressure.isnull() & (cloud_amount >= 0) & (cloud_amount < _NEARLY_CLEAR)
        is_clear = has_no_cloud | (is_clear & cloud_amount.isnull())
    return pressure.where(~is_clear & (field != CLEAR), CLEAR).rename(field.name)


def cannot_be_clear(rain: Array, cloud_amount: Array | None) -> Mask:
    """Say where the rain, in kg m-2 s-1, or the cloud amount in percent shows a cloud."""
    is_raining = rain > _LIGHT_RAIN
    if cloud_amount is None:
        return is_raining
    return is_raining | (cloud_amount > _MOSTLY_CLOUDY)
