"""Where the sun is, to about half a degree."""

import numpy as np

from xr_geos.common.arrays import Array, Times


def cos_zenith(times: Times, lat: Array | float, lon: Array | float) -> Array:
    """The cosine of the solar zenith angle at UTC `times`. It is negative at night."""
    days = (times - np.datetime64("2000-01-01T12:00")) / np.timedelta64(1, "D")
    # The Astronomical Almanac's low-precision formulas.
    mean_longitude = np.radians(280.460 + 0.9856474 * days)
    anomaly = np.radians(357.528 + 0.9856003 * days)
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
