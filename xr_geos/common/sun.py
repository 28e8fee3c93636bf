"""Where the sun is, to about half a degree."""

import numpy as np

from xr_geos.common.arrays import Array, Times

#: In W m-2, at the Earth's mean distance from the sun.
SOLAR_CONSTANT = 1361.0


def cos_zenith(times: Times, lat: Array | float, lon: Array | float) -> Array:
    """The cosine of the solar zenith angle at UTC `times`. It is negative at night."""
    days = _days(times)
    # The Astronomical Almanac's low-precision formulas.
    mean_longitude = np.radians(280.460 + 0.9856474 * days)
    anomaly = _mean_anomaly(days)
    ecliptic = mean_longitude + np.radians(1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    tilt = np.radians(23.439)
    declination = np.arcsin(np.sin(tilt) * np.sin(ecliptic))
    ascension = np.arctan2(np.cos(tilt) * np.sin(ecliptic), np.cos(ecliptic))
    hour_angle = 2 * np.pi * days + mean_longitude - ascension + np.radians(lon)
    north = np.radians(lat)
    return np.asarray(
        np.sin(north) * np.sin(declination)
        + np.cos(north) * np.cos(declination) * np.cos(hour_angle)
    )


def relative_irradiance(times: Times) -> Array:
    """Sunlight at the top of the atmosphere, over that at the Earth's mean distance."""
    anomaly = _mean_anomaly(_days(times))
    return np.asarray((1.00014 - 0.01671 * np.cos(anomaly) - 0.00014 * np.cos(2 * anomaly)) ** -2)


def _days(times: Times) -> Array:
    return np.asarray((times - np.datetime64("2000-01-01T12:00")) / np.timedelta64(1, "D"))


def _mean_anomaly(days: Array) -> Array:
    return np.radians(357.528 + 0.9856003 * days)
