"""A synthetic case: a rainy wave that crosses gently sloping plains."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from xr_geos.common.constants import EARTH_RADIUS, FREEZING_POINT
from xr_geos.errors import BadRequestError
from xr_geos.varanal.grid import StaggeredGrid
from xr_geos.varanal.layout import field_on, to_dataset
from xr_geos.varanal.physics import (
    DRY_LAPSE_RATE,
    LATENT_HEAT,
    SCALE_HEIGHT_PER_KELVIN,
    STANDARD_LAPSE_RATE,
    Array,
)

# The wave is 2000 km long, and passes in 48 hours.
_WAVENUMBER = 2 * np.pi / 2.0e6
_FREQUENCY = 2 * np.pi / (48 * 3600)
_TROPOPAUSE = 20000.0
_ATTRS = {"synthetic": "Made up by xr_geos.varanal.sample_case: not observations"}


def sample_case(
    *, cells: tuple[int, int] = (5, 4), levels: int = 19, times: int = 8, members: int = 1
) -> tuple[list[xr.Dataset], xr.Dataset]:
    """Make synthetic backgrounds and constraints, ready for `analyze`.

    Parameters
    ----------
    cells
        How many half-degree cells there are from west to east, and from south to north.
    levels
        How many levels there are from 1000 to 100 hPa.
    times
        How many times there are, three hours apart.
    members
        How many backgrounds to make. Each has its own errors, which are the same at every call.

    Returns
    -------
    tuple
        A list of backgrounds, and one dataset of constraints.

    Examples
    --------
    >>> backgrounds, constraints = xr_geos.varanal.sample_case(members=3)
    >>> len(backgrounds)
    3
    """
    if min(*cells, members) < 1 or levels < 3 or times < 2:
        raise BadRequestError("A sample needs a cell, a member, three levels and two times.")
    grid = StaggeredGrid(
        lon_bounds=-100 + 0.5 * np.arange(cells[0] + 1),
        lat_bounds=34.5 + 0.5 * np.arange(cells[1] + 1),
        pressure=np.linspace(10000, 100000, levels),
        times=np.datetime64("2011-05-20", "ns") + np.arange(times) * np.timedelta64(3, "h"),
    )
    backgrounds = [_background(grid, np.random.default_rng(seed)) for seed in range(members)]
    return backgrounds, _constraints(grid)


def _metres_east(grid: StaggeredGrid, lon: Array) -> Array:
    """Return the distance from the western edge, on a plane that is true at 36 N."""
    distance: Array = EARTH_RADIUS * np.cos(np.radians(36)) * np.radians(lon - grid.lon_bounds[0])
    return distance


def _metres_north(grid: StaggeredGrid, lat: Array) -> Array:
    """Return the distance from the southern edge, as (y, 1)."""
    distance: Array = EARTH_RADIUS * np.radians(lat - grid.lat_bounds[0])[:, None]
    return distance


def _phase(grid: StaggeredGrid, lon: Array, lat: Array) -> Array:
    """Return the wave's phase as (time, y, x). It is warm, moist and rainy around zero."""
    distance = _metres_east(grid, lon) + 0.3 * _metres_north(grid, lat)
    seconds = (grid.times - grid.times[0]) / np.timedelta64(1, "s")
    phase: Array = _WAVENUMBER * distance - _FREQUENCY * seconds[:, None, None] + 1
    return phase


def _background(grid: StaggeredGrid, random: np.random.Generator) -> xr.Dataset:
    fields = _on_faces(grid, "xstag", grid.lon_bounds, grid.lat, random)
    fields |= _on_faces(grid, "ystag", grid.lon, grid.lat_bounds, random)
    phase = _phase(grid, grid.lon, grid.lat)
    terrain = 150 + 400 * np.exp(-_metres_east(grid, grid.lon) / 4e5) + np.zeros_like(phase)
    fields["zs"] = terrain
    fields["ps"] = 1013 * np.exp(-terrain / 8600) - 2 * np.cos(phase)
    fields["Ts"] = 296 - FREEZING_POINT - STANDARD_LAPSE_RATE * terrain + 1.5 * np.cos(phase)
    return to_dataset(grid, fields).assign_attrs(_ATTRS)


def _on_faces(
    grid: StaggeredGrid, faces: str, lon: Array, lat: Array, random: np.random.Generator
) -> dict[str, Array]:
    """Make the wind, q, s and z on the "xstag" or "ystag" faces, as (time, level, y, x)."""
    pressure = grid.pressure[:, None, None]
    phase = _phase(grid, lon, lat)[:, None]

    # The errors are smooth in space, and independent between times and variables.
    shape = np.broadcast_shapes(phase.shape, pressure.shape)
    noise = gaussian_filter(random.standard_normal((3, *shape)), sigma=(0, 0, 1, 1, 1))
    wind_noise, humidity_noise, energy_noise = noise / noise.std()

    # The standard lapse rate up to the tropopause, and a constant temperature above it.
    sea_level = 296 - 4e-6 * _metres_north(grid, lat) + 1.5 * np.cos(phase)
    exponent = STANDARD_LAPSE_RATE * SCALE_HEIGHT_PER_KELVIN
    temperature = sea_level * (np.maximum(pressure, _TROPOPAUSE) / 101300) ** exponent
    scale_heights_above_tropopause = np.log(np.maximum(_TROPOPAUSE / pressure, 1))
    height = (sea_level - temperature) / STANDARD_LAPSE_RATE
    height = height + SCALE_HEIGHT_PER_KELVIN * temperature * scale_heights_above_tropopause

    mean_humidity = 0.011 * (pressure / 100000) ** 3.4
    fields = {
        f"q_{faces}": mean_humidity * np.exp(0.15 * np.cos(phase) + 0.06 * humidity_noise),
        f"s_{faces}": temperature + DRY_LAPSE_RATE * height + 0.3 * energy_noise,
        f"z_{faces}": height,
    }
    if faces == "xstag":
        # 0 at the tropopause, and 1 near the ground.
        depth = np.clip((pressure - _TROPOPAUSE) / (97000 - _TROPOPAUSE), 0, 1)
        # Inflow below and outflow above where the wave rises, on a westerly jet.
        overturning = 3 * np.cos(np.pi * depth) * (depth > 0) * np.sin(phase)
        fields["u_xstag"] = 4 + 20 * (1 - depth) + overturning + 0.7 * wind_noise
    else:
        fields["v_ystag"] = 2 + 5 * np.cos(phase) + 0.7 * wind_noise
    return fields


def _constraints(grid: StaggeredGrid) -> xr.Dataset:
    # `storm` and `sun` are strengths from 0 to 1. Local noon is at 18:30 UTC.
    storm = np.maximum(np.cos(_phase(grid, grid.lon, grid.lat)), 0) ** 2
    hours = (grid.times - grid.times[0]) / np.timedelta64(1, "h")
    daylight = np.maximum(np.cos(2 * np.pi * (hours - 18.5) / 24), 0)
    sun = daylight[:, None, None] * (1 - 0.6 * storm)
    cooling = -1.5 * np.minimum(grid.pressure / 30000, 1)[:, None, None]
    quantities = {
        "precipitation": (storm, "mm h-1"),
        "evaporation": ((15 + 300 * sun) / LATENT_HEAT, "kg m-2 s-1"),
        "sensible_heat": (-10 + 160 * sun, "W m-2"),
        "toa_radiation": (950 * sun - 270 + 90 * storm, "W m-2"),
        "surface_radiation": (680 * sun - 70 + 40 * storm, "W m-2"),
        "cloud_liquid": (0.3 * storm, "kg m-2"),
        "cloud_top_pressure": (np.where(storm > 0.05, 700 - 480 * storm, np.nan), "hPa"),
        "clear_sky_heating": (cooling + sun[:, None], "K day-1"),
    }
    ds = xr.Dataset(attrs=_ATTRS)
    for name, (values, units) in quantities.items():
        ds[name] = field_on(grid, values).assign_attrs(units=units)
    ds["lev"].attrs["units"] = "hPa"
    return ds
