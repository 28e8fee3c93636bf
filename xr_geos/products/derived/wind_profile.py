"""The arithmetic of winds: their directions, and their change with height."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from xr_geos.common.arrays import Array


def compass_bearing(east: Any, north: Any, dtype: DTypeLike) -> Any:
    """Return the direction of a vector in degrees clockwise from north, from 0 to below 360."""
    degrees = np.degrees(np.arctan2(east, north)) % 360
    # Rounding can turn an angle just under 360 into 360, so wrap it once more.
    return degrees.astype(dtype) % 360


def blows_from(u: Array, v: Array) -> Array:
    """Return the bearing from which a wind blows, or NaN in a dead calm."""
    # In single precision, which is what the result may be rounded to later.
    bearing = compass_bearing(east=-u, north=-v, dtype="f4")
    return np.where((u == 0) & (v == 0), np.nan, bearing)


def _log_law(above_displacement: Array, levels: tuple[int, ...], values: Sequence[Array]) -> Array:
    """Follow a profile that is linear in the logarithm of height between `levels`, and beyond.

    `values` are those at the levels, which are in metres above the displacement height.
    """
    profile = np.array(np.nan)
    for (lower, upper), (below, above) in zip(pairwise(levels), pairwise(values), strict=True):
        weight = np.log(above_displacement / lower) / np.log(upper / lower)
        applies = (above_displacement >= lower) | (lower == levels[0])
        profile = np.where(applies, below + (above - below) * weight, profile)
    return profile


def _above_displacement(height: Array | float, displacement: Array) -> Array:
    return np.where(height > displacement, height - displacement, np.nan)


def log_law_speed(height: Array | float, levels: tuple[int, ...], *inputs: Array) -> Array:
    """Return the speed at `height` above the ground, from U and V at each level, then DISPH."""
    *components, displacement = inputs
    above_displacement = _above_displacement(height, displacement)
    speeds = [np.sqrt(u**2 + v**2) for u, v in zip(components[::2], components[1::2], strict=True)]
    speed = _log_law(above_displacement, levels, speeds)
    # Downwards, the law reaches zero at the roughness length, and says nothing of the air below.
    downwards = np.where(speed < 0, np.nan, np.minimum(speed, speeds[0]))
    # Upwards, a wind that weakens with height would go on to negative speeds.
    upwards = np.maximum(speed, 0)
    return np.where(above_displacement < levels[0], downwards, upwards)


def log_law_direction(height: Array | float, levels: tuple[int, ...], *inputs: Array) -> Array:
    """Return the direction likewise. Below the lowest level, it is that level's."""
    *components, displacement = inputs
    above_displacement = np.maximum(_above_displacement(height, displacement), levels[0])
    u = _log_law(above_displacement, levels, components[::2])
    v = _log_law(above_displacement, levels, components[1::2])
    return blows_from(u, v)


def at_hub(
    from_components: Callable[[Array, Array], Array],
    from_profile: Callable[..., Array],
    levels: tuple[int, ...],
    *inputs: Array,
) -> Array:
    """Return a speed or direction at heights that vary, as it is for each of them alone.

    The inputs are U and V at each level, then DISPH, then the heights.
    """
    *components, displacement, height = inputs
    wind = from_profile(height, levels, *components, displacement)
    if len(levels) > 2:
        # From the highest level up, only the two highest count.
        aloft = from_profile(height, levels[-2:], *components[-4:], displacement)
        wind = np.where(height >= levels[-1], aloft, wind)
    for level, u, v in zip(levels, components[::2], components[1::2], strict=True):
        wind = np.where(height == level, from_components(u, v), wind)
    return wind
