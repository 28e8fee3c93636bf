"""Physical constants as the GEOS model has them (MAPL, PhysicalConstants.F90), in SI units."""

GRAVITY = 9.80665
EARTH_RADIUS = 6371000.0
GAS_CONSTANT_DRY_AIR = 8314.47 / 28.965
GAS_CONSTANT_VAPOR = 8314.47 / 18.015
LATENT_HEAT_VAPORIZATION = 2.4665e6
LATENT_HEAT_FUSION = 3.3370e5
REFERENCE_PRESSURE = 100000.0
MODEL_TOP_PRESSURE = 1.0
#: Zero on the Celsius scale.
FREEZING_POINT = 273.15
#: What GEOS writes where a value is undefined.
UNDEFINED = 1e15
#: The cubed sphere: a face, and the rows and columns on it.
CUBE_DIMS = ("nf", "Ydim", "Xdim")
