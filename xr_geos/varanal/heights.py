"""Finds the tropopause, and the height of the cloud top, in (cell, time, level) profiles."""

import numpy as np

from xr_geos.varanal.cloud_tops import CLEAR
from xr_geos.varanal.physics import SCALE_HEIGHT_PER_KELVIN, Array

# The WMO's definition: a lapse rate in K/m, which holds on average over a depth in m.
_TROPOPAUSE_LAPSE_RATE = 0.002
_TROPOPAUSE_DEPTH = 2000.0
# In Pa. A stable layer lower than this is an inversion, and no tropopause.
_LOWEST_TROPOPAUSE = 50000.0


def tropopause_level(pressure: Array, temperature: Array, height: Array) -> Array:
    """Return the level of the tropopause, counted from 1 at the bottom; NaN if there is none.

    It is the lowest level from which the lapse rate is 2 K/km or less to the next level, and to
    every other within 2 km above.
    """
    found = np.full(temperature.shape[:-1], np.nan)
    # Levels run from the top down, so a lower tropopause replaces a higher one.
    for level in range(1, np.count_nonzero(pressure <= _LOWEST_TROPOPAUSE)):
        rise = height[..., :level] - height[..., level, None]
        cooling = temperature[..., level, None] - temperature[..., :level]
        is_stable = cooling <= _TROPOPAUSE_LAPSE_RATE * rise
        is_tropopause = is_stable[..., -1] & (is_stable | (rise > _TROPOPAUSE_DEPTH)).all(axis=-1)
        found[is_tropopause] = len(pressure) - level
    return found


def cloud_top_height(cloud_top: Array, pressure: Array, temperature: Array, height: Array) -> Array:
    """Return the height of a cloud top in km above sea level: 0 if clear, and NaN if unknown."""
    has_cloud = np.isfinite(cloud_top)
    top = np.where(has_cloud, cloud_top, pressure[0])

    def at_level(profiles: Array, level: np.ndarray) -> Array:
        return np.take_along_axis(profiles, level[..., None], axis=-1)[..., 0]

    # Interpolate in ln p. Above the highest level, take the air to be as warm as it is there.
    below = np.clip(np.searchsorted(pressure, top), 1, len(pressure) - 1)
    above = below - 1
    share = np.log(top / pressure[above]) / np.log(pressure[below] / pressure[above])
    between = (1 - share) * at_level(height, above) + share * at_level(height, below)
    scale_height = SCALE_HEIGHT_PER_KELVIN * temperature[..., 0]
    beyond = height[..., 0] + scale_height * np.log(pressure[0] / top)
    kilometres = np.where(top < pressure[0], beyond, between) / 1000
    return np.select([has_cloud, cloud_top == CLEAR], [kilometres, 0], np.nan)
