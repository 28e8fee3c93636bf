"""Where the sun is, to about a hundredth of a degree, without refraction."""

import numpy as np

from xr_geos.common.arrays import Array, Times

#: In W m-2, at the Earth's mean distance from the sun.
SOLAR_CONSTANT = 1361.0


def cos_zenith(times: Times, lat: Array | float, lon: Array | float) -> Array:
    """Return the cosine of the solar zenith angle at UTC `times`. It is negative at night."""
    days = _days_since_j2000(times)
    # The Astronomical Almanac's low-precision formulas.
    mean_longitude = np.radians(280.460 + 0.9856474 * days)
    anomaly = _mean_anomaly(days)
    ecliptic_longitude = mean_longitude + np.radians(
        1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly)
    )
    tilt = np.radians(23.439)
    declination = np.arcsin(np.sin(tilt) * np.sin(ecliptic_longitude))
    right_ascension = np.arctan2(
        np.cos(tilt) * np.sin(ecliptic_longitude), np.cos(ecliptic_longitude)
    )
    hour_angle = 2 * np.pi * days + mean_longitude - right_ascension + np.radians(lon)
    latitude = np.radians(lat)
    return np.asarray(
        np.sin(latitude) * np.sin(declination)
        + np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
    )


def relative_irradiance(times: Times) -> Array:
    """Return the sun's strength at `times`, as a multiple of that at the mean distance."""
    anomaly = _mean_anomaly(_days_since_j2000(times))
    return np.asarray((1.00014 - 0.01671 * np.cos(anomaly) - 0.00014 * np.cos(2 * anomaly)) ** -2)


def _days_since_j2000(times: Times) -> Array:
    return np.asarray((times - np.datetime64("2000-01-01T12:00")) / np.timedelta64(1, "D"))


def _mean_anomaly(days: Array) -> Array:
    """Return how far the Earth has gone round from its perihelion, in radians."""
    return np.radians(357.528 + 0.9856003 * days)
