"""Makes up the values of synthetic fields.

They are smooth, of a believable size, and consistent in their pressures and heights. The numbers in
the formulas were chosen only to look right. The same field at the same time always has the same
values, and the docs' examples and the tests rely on that.
"""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xr_geos.common import constants
from xr_geos.common.arrays import Array
from xr_geos.products.model import Variable, VerticalKind
from xr_geos.products.tables import hybrid_coefficients

# Metres over which pressure, and humidity, fall by a factor of e.
SCALE_HEIGHT = 7600.0
_HUMIDITY_SCALE_HEIGHT = 2200
# Temperature falls by this many kelvin per metre, up to the tropopause.
_LAPSE_RATE = 0.0065
_TROPOPAUSE_METRES = 11000
_WARMEST_HOUR = 14

# The middle and the swing of a field that is known only by its units.
_SIZES_BY_UNITS = {
    "1": (0.5, 0.4),
    "m s-1": (2.0, 12.0),
    "m": (900.0, 600.0),
    "Pa": (30000.0, 12000.0),
    "Pa s-1": (0.0, 0.2),
    "W m-2": (180.0, 150.0),
    "kg m-3": (4e-9, 3.5e-9),
    "ug m-3": (12.0, 10.0),
    "kg m-2": (25.0, 20.0),
    "kg kg-1": (1e-5, 9e-6),
    "mol mol-1": (3e-8, 2.5e-8),
    "kg m-2 s-1": (3e-5, 2.9e-5),
    "K s-1": (0.0, 2e-5),
    "matm cm atm-1": (300.0, 80.0),
}
# What one Pa, or one kg kg-1, is in the units of the older products.
_UNIT_FACTORS = {"hPa": 0.01, "g kg-1": 1000.0}
# GEOS keeps 12 of a float's 23 fraction bits, which is why its fields compress as they do.
_KEPT_BITS = np.uint32(0xFFFFF800)


def has_levels(variable: Variable) -> bool:
    """Say whether a variable is on layers, edges or pressure levels."""
    return any(dim.startswith("lev") for dim in variable.dims)


def phase_of(name: str) -> float:
    """Return an angle in radians that depends only on `name`, so that fields differ."""
    return zlib.crc32(name.encode()) % 628 / 100


@dataclass(frozen=True)
class Weather:
    """The made-up atmosphere at one time. Arrays are (lat, lon), or (level, lat, lon)."""

    time: np.datetime64
    #: In degrees: the axes of a grid, or the position of every cell.
    lon: Array
    lat: Array
    vertical: VerticalKind | None
    #: Pressures in hPa, or the numbers of layers or edges.
    levels: Array

    def values(self, variable: Variable, *, land_only: bool = False) -> Array:
        """Make one field as float32, with NaN below the ground, and over the sea if `land_only`."""
        is_3d = has_levels(variable)
        name = variable.name.upper()
        exact = self._pressure_or_height(name, is_3d)
        if exact is None:
            values = self._other_field(name, variable.units, is_3d).astype(np.float32)
            values = (values.view(np.uint32) & _KEPT_BITS).view(np.float32)
        else:
            values = (exact * _UNIT_FACTORS.get(variable.units, 1.0)).astype(np.float32)
        if is_3d and self.vertical == "pressure":
            values[self._pressure > self._surface_pressure] = np.nan
        if variable.flags:
            values = np.round(values)
        if land_only:
            values[..., self._elevation == 0] = np.nan
        return values

    def _pressure_or_height(self, name: str, is_3d: bool) -> Array | None:
        """Make one of the fields that must agree with each other. Return None for any other."""
        if name == "PS":
            return self._surface_pressure
        if name == "PHIS":
            return self._elevation * constants.GRAVITY
        if not is_3d:
            return None
        if name in ("PL", "PLE"):
            return self._pressure
        if name == "DELP" and self.vertical == "layer":
            return self._edge_pressure(self.levels + 1) - self._edge_pressure(self.levels)
        if name in ("H", "ZLE", "HGHT", "HGHTE"):
            return self._elevation + self._height_above_ground
        return None

    def _other_field(self, name: str, units: str, is_3d: bool) -> Array:
        """Make a field that needs only a believable size, going by its name or else its units."""
        waves = self._waves(name, is_3d)
        height = self._height_above_ground if is_3d else 0.0
        if units == "K":
            at_sea_level = 252 + 50 * np.cos(self._lat_radians) + self._daily_cycle
            cooling = _LAPSE_RATE * np.minimum(self._elevation + height, _TROPOPAUSE_METRES)
            return np.asarray(at_sea_level - cooling + 4 * waves)
        if name.startswith(("QV", "SPHU")) and units in ("kg kg-1", "g kg-1"):
            at_ground = 0.003 + 0.012 * np.cos(self._lat_radians) ** 2
            drying = np.exp(-height / _HUMIDITY_SCALE_HEIGHT)
            humidity = at_ground * drying * (1 + 0.2 * waves) + 3e-6
            return np.asarray(humidity * _UNIT_FACTORS.get(units, 1.0))
        if name == "DISPH":  # The displacement height comes from plants, so it is zero at sea.
            is_land = self._elevation > 0
            return np.asarray(is_land * (6 + 5 * waves))
        if name == "SLP":
            return np.asarray(_sea_level_pressure(waves) * _UNIT_FACTORS.get(units, 1.0))
        middle, swing = _SIZES_BY_UNITS.get(units, (1.0, 0.5))
        return middle + swing * waves

    def _waves(self, name: str, is_3d: bool) -> Array:
        """Make drifting waves and a little roughness, between -1 and 1."""
        phase = phase_of(name) + self._days_since_1970
        lon = np.radians(self.lon)
        lat = self._lat_radians
        long_waves = 0.6 * np.sin(3 * lon - phase) * np.cos(4 * lat + phase)
        short_waves = 0.3 * np.sin(11 * lon + 2 * phase) * np.sin(13 * lat - phase)
        # They fade towards the poles, where all longitudes are one place.
        waves = np.cos(lat) * (long_waves + short_waves)
        if is_3d:
            by_level = np.cos(0.11 * np.arange(len(self.levels)))
            waves = waves * by_level[:, None, None]
        seed = [zlib.crc32(name.encode()), abs(int(self.time.astype("i8")))]
        roughness = np.random.default_rng(seed).random(waves.shape, np.float32) - 0.5
        return np.asarray(waves + 0.05 * roughness)

    @property
    def _lat_radians(self) -> Array:
        """Latitude, shaped to vary down the rows."""
        return np.radians(self.lat).reshape(len(self.lat), -1)

    @cached_property
    def _days_since_1970(self) -> float:
        return float(self.time.astype("M8[s]").astype("i8")) / 86400

    @cached_property
    def _daily_cycle(self) -> Array:
        """The swing of temperature with the local time of day, in kelvin."""
        angle_at_greenwich = 2 * np.pi * (self._days_since_1970 % 1 - _WARMEST_HOUR / 24)
        local_angle = angle_at_greenwich + np.radians(self.lon)
        return np.asarray(4 * np.cos(self._lat_radians) * np.cos(local_angle))

    @cached_property
    def _elevation(self) -> Array:
        """The height of the ground in metres. Where it is zero is the sea."""
        lon = np.radians(self.lon)
        lat = self._lat_radians
        relief = np.cos(lat) * (np.sin(2 * lon + 1) * np.cos(3 * lat - 1) + 0.3 * np.sin(5 * lon))
        return np.asarray(np.maximum(relief - 0.1, 0) ** 2 * 2500)

    @cached_property
    def _surface_pressure(self) -> Array:
        at_sea_level = _sea_level_pressure(self._waves("SLP", is_3d=False))
        return np.asarray(at_sea_level * np.exp(-self._elevation / SCALE_HEIGHT))

    @cached_property
    def _pressure(self) -> Array:
        """The pressure of every level at every cell, in Pa."""
        if self.vertical == "pressure":
            return np.asarray(100 * self.levels[:, None, None] + np.zeros_like(self._elevation))
        if self.vertical == "edge":
            return self._edge_pressure(self.levels)
        top = self._edge_pressure(self.levels)
        bottom = self._edge_pressure(self.levels + 1)
        return np.asarray((top + bottom) / 2)

    @cached_property
    def _height_above_ground(self) -> Array:
        return np.asarray(SCALE_HEIGHT * np.log(self._surface_pressure / self._pressure))

    def _edge_pressure(self, edge_numbers: Array) -> Array:
        """Return the pressure at edges of the hybrid grid, which count from 1 at the top."""
        ak, bk = hybrid_coefficients()
        rows = edge_numbers.astype(int) - 1
        return np.asarray(ak[rows, None, None] + bk[rows, None, None] * self._surface_pressure)


def _sea_level_pressure(waves: Array) -> Array:
    return np.asarray(101300 + 1500 * waves)
