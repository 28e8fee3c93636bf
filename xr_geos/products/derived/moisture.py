"""The air at 2 m: its temperature, its humidity by several measures, and its density."""

from collections.abc import Callable
from functools import partial

import numpy as np

from xr_geos.common import humidity
from xr_geos.common.arrays import Array
from xr_geos.common.constants import FREEZING_POINT, GAS_CONSTANT_DRY_AIR
from xr_geos.products.derived.model import Derived, Recipe

#: GEOS-CF calls the 2-meter specific humidity Q2M.
_HUMIDITY_NAMES = ("QV2M", "Q2M")
_MODEL_SOURCE = "GEOS model, GEOS_SurfaceGridComp.F90"
_MAGNUS_SOURCE = "Alduchov and Eskridge (1996)"
_MAGNUS_FORMULA = "es(t) = 610.94 exp(17.625 t / (t + 243.04)), with t in degC"
_MODEL_SATURATION = (
    "The model's own definition: saturation is over water above 0 degC, over ice below "
    "-20 degC, and a blend between. Weather stations report it over water, which is "
    "lower in the cold."
)


def _celsius(kelvin: Array) -> Array:
    return kelvin - FREEZING_POINT


def _percent(fraction: Array) -> Array:
    return np.asarray(100 * np.minimum(fraction, 1))


def _relative_humidity(kelvin: Array, specific: Array, pascals: Array) -> Array:
    return _percent(specific / humidity.saturation_humidity(kelvin, pascals))


def _relative_humidity_from_dew_point(kelvin: Array, dew_point: Array, pascals: Array) -> Array:
    return _relative_humidity(kelvin, humidity.saturation_humidity(dew_point, pascals), pascals)


def _relative_humidity_without_pressure(kelvin: Array, dew_point: Array) -> Array:
    return _percent(humidity.saturation_pressure(dew_point) / humidity.saturation_pressure(kelvin))


def _density(kelvin: Array, specific: Array, pascals: Array) -> Array:
    # Water vapour is lighter than air, so moist air behaves as warmer dry air does.
    moisture_factor = 1 + (1 / humidity.EPSILON - 1) * specific
    return np.asarray(pascals / (GAS_CONSTANT_DRY_AIR * kelvin * moisture_factor))


def _wet_bulb(vapor: Array, kelvin: Array, pascals: Array) -> Array:
    return humidity.wet_bulb(_celsius(kelvin), vapor, pascals)


def _deficit(vapor: Array, kelvin: Array) -> Array:
    return np.asarray(humidity.saturation_over_water(_celsius(kelvin)) - vapor)


def _given_specific_humidity(
    compute: Callable[..., Array], others: tuple[str, ...], names: tuple[str, ...], *arrays: Array
) -> Array:
    """Call `compute` with the vapor pressure and the `others`. `names` are those of `arrays`."""
    by_name = dict(zip(names, arrays, strict=True))
    vapor = humidity.vapor_pressure(arrays[0], by_name["PS"])
    return compute(vapor, *(by_name[name] for name in others))


def _given_dew_point(compute: Callable[..., Array], dew_point: Array, *others: Array) -> Array:
    """Call `compute` with the vapor pressure and the `others`."""
    # The model finds T2MDEW by its own saturation, so in the cold it is a frost point.
    return compute(humidity.saturation_pressure(dew_point), *others)


def _from_vapor_pressure(
    compute: Callable[..., Array],
    others: dict[str, str],
    *,
    formula: str,
    source: str,
    comment: str,
) -> tuple[Recipe, ...]:
    """Return a recipe for each way to the vapor pressure. `compute` takes that, then `others`."""
    recipes = []
    for name in _HUMIDITY_NAMES:
        inputs = {name: "kg kg-1", "PS": "Pa", **others}
        from_humidity = Recipe(
            inputs=inputs,
            compute=partial(_given_specific_humidity, compute, tuple(others), tuple(inputs)),
            formula=f"{formula}; e = {name} PS / (0.622 + 0.378 {name}); {_MAGNUS_FORMULA}",
            source=source,
            comment=comment,
        )
        recipes.append(from_humidity)
    from_dew_point = Recipe(
        inputs={"T2MDEW": "K", **others},
        compute=partial(_given_dew_point, compute),
        formula=f"{formula}; e is the model's saturation pressure at T2MDEW; {_MAGNUS_FORMULA}",
        source=source,
        comment=comment,
    )
    return (*recipes, from_dew_point)


def _of_lowest_layer(
    name: str, quantity: str, inputs: dict[str, str], compute: Callable[..., Array], formula: str
) -> Recipe:
    """Return the recipe by which the model's lowest layer stands in for the air at 2 m."""
    return Recipe(
        inputs=inputs,
        compute=compute,
        formula=formula,
        source="The stored field",
        comment="Of the lowest model layer, and not adjusted to 2 m.",
        description=f"{quantity} of the lowest model layer, about 60 m up, in place of that at 2 m",
        warning=f"The data lack 2 m fields, so {name} is the lowest model layer's, about 60 m up.",
    )


_TEMPERATURE = Derived(
    name="temperature_2m",
    description="2-meter air temperature in degrees Celsius",
    units="degC",
    standard_name="air_temperature",
    recipes=tuple(
        Recipe(
            inputs={kelvin: "K"},
            compute=_celsius,
            formula=f"{kelvin} - 273.15",
            source="The definition of the Celsius scale",
        )
        for kelvin in ("T2M", "T2MMEAN")
    ),
    is_linear=True,
    layer_recipe=_of_lowest_layer(
        "temperature_2m", "air temperature", {"T": "K"}, _celsius, "T - 273.15"
    ),
)

_RELATIVE_HUMIDITY = Derived(
    name="relative_humidity_2m",
    description="2-meter relative humidity",
    units="%",
    standard_name="relative_humidity",
    recipes=(
        *(
            Recipe(
                inputs={"T2M": "K", name: "kg kg-1", "PS": "Pa"},
                compute=_relative_humidity,
                formula=f"100 min({name} / qsat(T2M, PS), 1)",
                source=_MODEL_SOURCE,
                comment=_MODEL_SATURATION,
            )
            for name in _HUMIDITY_NAMES
        ),
        Recipe(
            inputs={"T2M": "K", "T2MDEW": "K", "PS": "Pa"},
            compute=_relative_humidity_from_dew_point,
            formula="100 min(qsat(T2MDEW, PS) / qsat(T2M, PS), 1)",
            source=_MODEL_SOURCE,
            comment=_MODEL_SATURATION,
        ),
        Recipe(
            inputs={"T2M": "K", "T2MDEW": "K"},
            compute=_relative_humidity_without_pressure,
            formula="100 min(esat(T2MDEW) / esat(T2M), 1)",
            source=_MODEL_SOURCE,
            comment=f"{_MODEL_SATURATION} Without PS, it is up to one point higher.",
        ),
    ),
    is_linear=False,
    layer_recipe=_of_lowest_layer(
        "relative_humidity_2m", "relative humidity", {"RH": "1"}, _percent, "100 min(RH, 1)"
    ),
)

_DEW_POINT = Derived(
    name="dew_point_2m",
    description="2-meter dew point in degrees Celsius",
    units="degC",
    standard_name="dew_point_temperature",
    recipes=_from_vapor_pressure(
        humidity.dew_point,
        {},
        formula="the t at which es(t) = e",
        source=_MAGNUS_SOURCE,
        comment="Over water, as weather stations report it. In the cold, T2MDEW is higher.",
    ),
    is_linear=False,
    similar={"T2MDEW": "a true mean of the model's dew point, in kelvin"},
)

_WET_BULB = Derived(
    name="wet_bulb_2m",
    description="2-meter wet bulb temperature in degrees Celsius",
    units="degC",
    standard_name="wet_bulb_temperature",
    recipes=_from_vapor_pressure(
        _wet_bulb,
        {"T2M": "K", "PS": "Pa"},
        formula="the t at which es(t) - 6.6e-4 (1 + 0.00115 t) PS (T2M - 273.15 - t) = e",
        source=f"The psychrometer equation; {_MAGNUS_SOURCE}",
        comment="Of a bulb that is wet, not frozen.",
    ),
    is_linear=False,
)

_DEFICIT = Derived(
    name="vapor_pressure_deficit_2m",
    description="2-meter vapor pressure deficit",
    units="Pa",
    standard_name="water_vapor_saturation_deficit_in_air",
    recipes=_from_vapor_pressure(
        _deficit,
        {"T2M": "K"},
        formula="es(T2M - 273.15) - e",
        source=_MAGNUS_SOURCE,
        comment="Over water. It is negative where the model's air is supersaturated.",
    ),
    is_linear=False,
)

_AIR_DENSITY = Derived(
    name="air_density",
    description="2-meter air density",
    units="kg m-3",
    standard_name="air_density",
    recipes=tuple(
        Recipe(
            inputs={"T2M": "K", name: "kg kg-1", "PS": "Pa"},
            compute=_density,
            formula=f"PS / (287.0523 T2M (1 + 0.6078 {name}))",
            source=_MODEL_SOURCE,
            comment="Of moist air.",
        )
        for name in _HUMIDITY_NAMES
    ),
    is_linear=False,
)

ENTRIES = (_TEMPERATURE, _RELATIVE_HUMIDITY, _DEW_POINT, _WET_BULB, _DEFICIT, _AIR_DENSITY)
