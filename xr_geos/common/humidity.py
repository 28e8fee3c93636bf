"""Saturation, in two senses: the GEOS model's, and that of weather stations.

The model's (GMAO_Shared, GEOS_Utilities.F90) turns to ice in the cold. That of stations is over
water at any temperature, and the dew point and the wet bulb follow from it.
"""

import numpy as np
from numpy.polynomial.polynomial import polyval

from xr_geos.common.arrays import Array
from xr_geos.common.constants import GAS_CONSTANT_DRY_AIR, GAS_CONSTANT_VAPOR

#: The molar mass of water over that of dry air.
EPSILON = GAS_CONSTANT_DRY_AIR / GAS_CONSTANT_VAPOR

# Polynomials in degrees above the triple point, in hPa: over water, and over ever colder ice.
_WATER = (
    6.107799961,
    4.436518521e-1,
    1.428945805e-2,
    2.650648471e-4,
    3.031240396e-6,
    2.034080948e-8,
    6.136820929e-11,
)
_ICE = (
    6.109177956,
    5.034698970e-1,
    1.886013408e-2,
    4.176223716e-4,
    5.824720280e-6,
    4.838803174e-8,
    1.838826904e-10,
)
_COLD_ICE = (
    5.35098336,
    4.01390832e-1,
    1.29690326e-2,
    2.30325039e-4,
    2.36279781e-6,
    1.32243858e-8,
    3.14296723e-11,
)
_COLDEST_ICE = (
    2.98152339,
    1.91372282e-1,
    5.17609116e-3,
    7.54129933e-5,
    6.23439266e-7,
    2.76961083e-9,
    5.16000335e-12,
)
#: Each polynomial, with the degrees at which it starts to take over and at which it has done so.
_COLDER = ((_ICE, 0, -20), (_COLD_ICE, -40, -50), (_COLDEST_ICE, -65, -75))
_TRIPLE_POINT = 273.16
# The model holds the pressure constant outside these degrees.
_COLDEST = -95
_WARMEST = 60

# The Magnus formula over water, as Alduchov and Eskridge (1996) fitted it.
_MAGNUS_PASCALS = 610.94
_MAGNUS_SLOPE = 17.625
_MAGNUS_DEGREES = 243.04
# A ventilated psychrometer's constant in K-1, and the share by which it grows with each degree.
_PSYCHROMETER = 6.6e-4
_PSYCHROMETER_GROWTH = 0.00115
#: Enough for a millionth of a degree, even in hot, dry and thin air.
_NEWTON_STEPS = 7


def saturation_pressure(kelvin: Array) -> Array:
    """Return the saturation vapor pressure in Pa: over water, blending to over ice when cold."""
    degrees = np.clip(kelvin - _TRIPLE_POINT, _COLDEST, _WARMEST)
    pressure = polyval(degrees, _WATER)
    for fit, start, end in _COLDER:
        if (degrees < start).any():
            weight = np.clip((start - degrees) / (start - end), 0, 1)
            pressure = pressure + weight * (polyval(degrees, fit) - pressure)
    return np.asarray(100 * pressure)


def saturation_humidity(kelvin: Array, pascals: Array) -> Array:
    """Return the specific humidity of saturated air, in kg kg-1."""
    vapor = saturation_pressure(kelvin)
    return np.asarray(EPSILON * vapor / (pascals - (1 - EPSILON) * vapor))


def vapor_pressure(specific_humidity: Array, pascals: Array) -> Array:
    """Return the pressure of the water vapor in Pa, given its share of the air's mass."""
    return np.asarray(specific_humidity * pascals / (EPSILON + (1 - EPSILON) * specific_humidity))


def saturation_over_water(celsius: Array) -> Array:
    """Return the saturation vapor pressure in Pa, over water even below freezing."""
    exponent = _MAGNUS_SLOPE * celsius / (celsius + _MAGNUS_DEGREES)
    return np.asarray(_MAGNUS_PASCALS * np.exp(exponent))


def dew_point(vapor: Array) -> Array:
    """Return the dew point in degC for a vapor pressure in Pa. Air with no vapor has none."""
    exponent = np.log(np.where(vapor > 0, vapor, np.nan) / _MAGNUS_PASCALS)
    return np.asarray(_MAGNUS_DEGREES * exponent / (_MAGNUS_SLOPE - exponent))


def wet_bulb(celsius: Array, vapor: Array, pascals: Array) -> Array:
    """Return the wet bulb temperature in degC, by Newton's method on the psychrometer equation."""
    bulb = celsius
    for _ in range(_NEWTON_STEPS):
        saturation = saturation_over_water(bulb)
        per_degree = _PSYCHROMETER * (1 + _PSYCHROMETER_GROWTH * bulb) * pascals
        excess = saturation - per_degree * (celsius - bulb) - vapor
        saturation_slope = (
            saturation * _MAGNUS_SLOPE * _MAGNUS_DEGREES / (bulb + _MAGNUS_DEGREES) ** 2
        )
        growth_slope = _PSYCHROMETER * _PSYCHROMETER_GROWTH * pascals * (celsius - bulb)
        bulb = bulb - excess / (saturation_slope + per_degree - growth_slope)
    return bulb
