"""The constants and the few formulas of the analysis that need no grid."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from xr_geos.common.constants import FREEZING_POINT, GAS_CONSTANT_DRY_AIR, GRAVITY
from xr_geos.common.humidity import EPSILON

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]

# ARM's values rather than GEOS's (2.4665e6 and 1004.7): ARM's input files come multiplied by
# their ratio, and it is the ratio that reproduces q2 in ARM's one-column forcing.
LATENT_HEAT = 2.501e6
HEAT_CAPACITY = 1005.7
#: Kelvin per kg/kg: turns water into the heat that condensing it would give.
LATENT_WARMING = LATENT_HEAT / HEAT_CAPACITY
#: Kelvin per metre: dry static energy over Cp is ``T + DRY_LAPSE_RATE * z``.
DRY_LAPSE_RATE = GRAVITY / HEAT_CAPACITY
#: Metres per kelvin: a layer is ``SCALE_HEIGHT_PER_KELVIN * T * dlnp`` thick.
SCALE_HEIGHT_PER_KELVIN = GAS_CONSTANT_DRY_AIR / GRAVITY
#: The fall of temperature with height in the standard atmosphere, in kelvin per metre.
STANDARD_LAPSE_RATE = 0.0065
SECONDS_PER_HOUR = 3600.0
SECONDS_PER_DAY = 86400.0


def apparent_heat_source(tendency: Array, horizontal: Array, vertical: Array) -> Array:
    """Return Q1 over Cp (equation 5), from the tendency and the two advections of s.

    The advections are signed as tendencies: -V.grad(s) and -omega ds/dp.
    """
    return tendency - horizontal - vertical


def apparent_moisture_sink(tendency: Array, horizontal: Array, vertical: Array) -> Array:
    """Return Q2 over Cp (equation 6), from the tendency and advections of humidity in kg/kg."""
    return -LATENT_WARMING * (tendency - horizontal - vertical)


def temperature_at(pressure: Array, known_temperature: Array, known_pressure: Array) -> Array:
    """Carry a temperature to a nearby pressure, along the standard lapse rate."""
    exponent = STANDARD_LAPSE_RATE * SCALE_HEIGHT_PER_KELVIN
    return known_temperature * (pressure / known_pressure) ** exponent


def relative_humidity(humidity: Array, temperature: Array, pressure: Array) -> Array:
    """Return the percent of saturation over liquid water, from specific humidity, K and Pa."""
    vapor_pressure = humidity * pressure / (EPSILON + (1 - EPSILON) * humidity)
    return 100 * vapor_pressure / _saturation_over_water(temperature)


def humidity_from_relative(percent: Array, temperature: Array, pressure: Array) -> Array:
    """Return specific humidity. This is the inverse of `relative_humidity`."""
    vapor_pressure = percent / 100 * _saturation_over_water(temperature)
    return EPSILON * vapor_pressure / (pressure - (1 - EPSILON) * vapor_pressure)


def _saturation_over_water(temperature: Array) -> Array:
    """Return the saturation vapour pressure over liquid water in Pa (Bolton, 1980).

    GEOS's own function, in common/humidity.py, would not do: it changes to ice in the cold.
    """
    celsius = temperature - FREEZING_POINT
    return 611.2 * np.exp(17.67 * celsius / (celsius + 243.5))
