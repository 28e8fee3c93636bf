"""Saturation as the GEOS model defines it (GMAO_Shared, GEOS_Utilities.F90)."""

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
