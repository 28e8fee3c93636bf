"""Precipitation, snowfall and evaporation, as millimetres of water in each time step."""

import numpy as np

from xr_geos.common.arrays import Array
from xr_geos.products.derived.model import SECONDS, Derived, Recipe

_WITH_SNOW = "It includes snow, as its water."
_AS_WATER = "The depth of its water, not of the snow."
_FADING = "The correction fades out between 42.5 and 62.5 degrees of latitude."
_LAND_ONLY = "Per area of land, and NaN where a cell has none."
_DEW = "It is negative where dew or frost forms."


def _total(*inputs: Array) -> Array:
    """Add up mean rates, and multiply by the last input, which is the seconds that they span."""
    *rates, seconds = inputs
    return np.asarray(sum(rates) * seconds)


def _depth_of_water(*rates: str, comment: str, description: str = "") -> Recipe:
    """Return the recipe that turns the sum of mean rates in kg m-2 s-1 into millimetres."""
    rate = " + ".join(rates)
    if len(rates) > 1:
        rate = f"({rate})"
    return Recipe(
        inputs={**dict.fromkeys(rates, "kg m-2 s-1"), SECONDS: "s"},
        compute=_total,
        formula=f"{rate} times the seconds in the interval",
        source="1 kg m-2 of water is 1 mm deep",
        comment=comment,
        description=description,
    )


def _from_depth_per_day(rate: str, *, comment: str) -> Recipe:
    """Return the recipe for a rate that is a depth already, as GEOS-3's are."""
    return Recipe(
        inputs={rate: "mm s-1", SECONDS: "s"},
        compute=_total,
        formula=f"{rate}, in mm day-1, times the days in the interval",
        source="The stored rate",
        comment=comment,
        is_chosen_by_units=True,
    )


_PRECIPITATION = Derived(
    name="precipitation",
    description="total precipitation in each interval",
    units="mm",
    standard_name="lwe_thickness_of_precipitation_amount",
    recipes=tuple(
        _depth_of_water(rate, comment=f"The model's own. {_WITH_SNOW}")
        for rate in ("PRECTOT", "TPREC")
    ),
    is_linear=True,
)

_CORRECTED_PRECIPITATION = Derived(
    name="precipitation_corrected",
    description="total precipitation in each interval, corrected by observations",
    units="mm",
    standard_name="lwe_thickness_of_precipitation_amount",
    recipes=(
        _depth_of_water("PRECTOTCORR", comment=f"{_FADING} {_WITH_SNOW}"),
        _depth_of_water("PRECTOTLAND", comment=f"{_LAND_ONLY} {_FADING} {_WITH_SNOW}"),
        _depth_of_water(
            "PRECCUCORR", "PRECLSCORR", "PRECSNOCORR", comment=f"{_FADING} {_WITH_SNOW}"
        ),
    ),
    is_linear=True,
)

_SNOWFALL = Derived(
    name="snowfall",
    description="snowfall in each interval, as water",
    units="mm",
    standard_name="lwe_thickness_of_snowfall_amount",
    recipes=(
        *(
            _depth_of_water(rate, comment=f"The model's own. {_AS_WATER}")
            for rate in ("PRECSNO", "PRECSN")
        ),
        *(
            _depth_of_water(
                rate,
                comment=f"{_AS_WATER} {_FADING}",
                description="bias-corrected snowfall on land in each interval, as water",
            )
            for rate in ("PRECSNOLAND", "PRECSNOCORR")
        ),
        _from_depth_per_day("SNOWFALL", comment=_AS_WATER),
    ),
    is_linear=True,
)

_EVAPORATION = Derived(
    name="evaporation",
    description="evaporation in each interval, including transpiration",
    units="mm",
    standard_name="lwe_thickness_of_water_evaporation_amount",
    recipes=(
        _from_depth_per_day("EVAP", comment=_DEW),
        _depth_of_water("EVAP", comment=_DEW),
        _depth_of_water(
            "EVLAND",
            comment=f"{_LAND_ONLY} {_DEW}",
            description="evaporation from land in each interval, including transpiration",
        ),
    ),
    is_linear=True,
)

ENTRIES = (_PRECIPITATION, _CORRECTED_PRECIPITATION, _SNOWFALL, _EVAPORATION)
