"""The direct and the diffuse parts of sunlight, which pvlib splits from their sum."""

from functools import partial
from types import ModuleType

import numpy as np

from xr_geos.common.arrays import Array, Times
from xr_geos.common.extras import require
from xr_geos.common.sun import cos_zenith
from xr_geos.products.derived.model import LATITUDE, LONGITUDE, MIDDLE_TIME, Derived, Recipe


def _pvlib_irradiance() -> ModuleType:
    return require("pvlib.irradiance", extra="solar", purpose="Deriving dni or dhi")


def _split(part: str, total: Array, times: Times, lat: Array, lon: Array) -> Array:
    """Return the "dni" or the "dhi" of the `total` sunlight on level ground."""
    # pvlib's own solar position takes one place at a time, which is too slow for a grid.
    zenith = np.degrees(np.arccos(np.clip(cos_zenith(times, lat, lon), -1, 1)))
    days_into_year = times.astype("M8[D]") - times.astype("M8[Y]")
    day_of_year = days_into_year / np.timedelta64(1, "D") + 1
    parts = _pvlib_irradiance().erbs(total, zenith, day_of_year)
    # At night pvlib gives a dni of zero, even for a missing value.
    return np.where(np.isnan(total), np.nan, parts[part])


def _part_of_sunlight(name: str, *, description: str, standard_name: str) -> Derived:
    recipe = Recipe(
        inputs={"SWGDN": "W m-2", MIDDLE_TIME: "UTC", LATITUDE: "degree", LONGITUDE: "degree"},
        compute=partial(_split, name),
        formula=f"the {name} of pvlib.irradiance.erbs(SWGDN, solar zenith angle, day of the year)",
        source="Erbs, Klein and Duffie (1982), Solar Energy 28(4), through pvlib",
        comment=(
            "An empirical split of the global irradiance, not a field of the model. The sun is "
            "placed at the middle of each step. Within 3 degrees of the horizon, all is diffuse."
        ),
        import_package=_pvlib_irradiance,
    )
    return Derived(
        name=name,
        description=description,
        units="W m-2",
        standard_name=standard_name,
        recipes=(recipe,),
        is_linear=False,
        # The split was fitted to hourly values, and the sun moves far in a longer step.
        longest_mean=60,
    )


ENTRIES = (
    _part_of_sunlight(
        "dni",
        description="direct normal irradiance, estimated from the global irradiance",
        standard_name="surface_direct_along_beam_shortwave_flux_in_air",
    ),
    _part_of_sunlight(
        "dhi",
        description="diffuse horizontal irradiance, estimated from the global irradiance",
        standard_name="surface_diffuse_downwelling_shortwave_flux_in_air",
    ),
)
