"""What one synthetic granule holds, whatever format it is written in.

Its fields are made up: smooth, of a believable size, and consistent in their pressures and heights.
"""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xr_geos.common import constants
from xr_geos.common.arrays import Array, Times
from xr_geos.common.selection import box_indexers
from xr_geos.errors import BadRequestError
from xr_geos.products import registry
from xr_geos.products.calendar import granule_stamps
from xr_geos.products.model import Collection, FileStyle, Grid, Variable, VerticalKind
from xr_geos.products.tables import hybrid_coefficients

SYNTHETIC_NOTE = "Synthetic data, written by xr_geos.samples. The values are made up."

# About this many steps span the globe in a small sample.
_COARSE_STEPS = 12
# The stamp of the real const_2d_asm_Nx.
_CONSTANT_STAMP = np.array(["1992-01-02T03:00"], "M8[s]")
# For a collection whose grid the tables lack: VARANAL3D's ten by nine cells, around its site.
_SITE_GRID = Grid(-99.75, 0.5, 10, 34.5, 0.5, 9)
# For a collection whose variables the tables lack.
_PLACEHOLDER = Variable("SYNTHETIC", ("time", "lev", "lat", "lon"), "made-up field", "1")

_SOME_PRESSURES = (1000.0, 850.0, 500.0, 200.0)

_SCALE_HEIGHT = 7600.0
# The middle and the swing of a field that is known only by its units.
_BY_UNITS = {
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
_FACTORS = {"hPa": 0.01, "g kg-1": 1000.0}
# GEOS keeps 12 of a float's 23 fraction bits, which is why its fields compress as they do.
_KEPT_BITS = np.uint32(0xFFFFF800)


@dataclass(frozen=True)
class Plan:
    collection: Collection
    file_name: str
    stamps: Times
    #: On the cubed sphere these are of every cell: by face, row and column.
    lon: Array
    lat: Array
    #: By the name that files of this date use.
    variables: dict[str, Variable]

    @property
    def layout(self) -> FileStyle:
        return registry.product_of(self.collection).layout(self.collection)

    @property
    def levels(self) -> Array:
        """Some are made up where the tables lack them."""
        is_unknown = self.collection.vertical == "pressure" and not self.collection.levels
        return np.array(_SOME_PRESSURES if is_unknown else self.collection.levels)

    def fields(self) -> Iterator[tuple[int, str, Array]]:
        """Each step's number with each field's name and values."""
        collection = self.collection
        land_only = "lnd" in collection.name.split("_")
        lon, lat = (a.reshape(-1, a.shape[-1]) if a.ndim > 1 else a for a in (self.lon, self.lat))
        for step, time in enumerate(self.stamps):
            weather = Weather(time, lon, lat, collection.vertical, self.levels)
            for name, variable in self.variables.items():
                yield step, name, weather.values(variable, land_only=land_only)


def plan_granule(
    collection: Collection,
    start: np.datetime64 | None,
    file_name: str,
    variables: Iterable[str] | None,
    bbox: Sequence[float] | None,
    full_size: bool,
) -> Plan:
    stamps = granule_stamps(collection, start)
    stamps = _CONSTANT_STAMP if stamps is None else stamps
    lon, lat = _coordinates(collection, bbox, full_size)
    day = stamps[0].astype("M8[D]").item()
    chosen = {
        (v.former_name if v.former_name and v.renamed and day < v.renamed else v.name): v
        for v in list(_listed(collection, variables)) or [_placeholder(collection)]
        if not (v.added and day < v.added) and not (v.removed and day >= v.removed)
    }
    return Plan(collection, file_name, stamps, lon, lat, chosen)


def _listed(collection: Collection, names: Iterable[str] | None) -> Iterator[Variable]:
    for name in [names] if isinstance(names, str) else names or collection.variables:
        variable = registry.find_variable(collection, name)
        if variable is None and not collection.is_partly_listed:
            raise registry.unknown_variable_error(name, collection.variables, collection)
        namesakes = (registry.find_variable(other, name) for other in registry.collections())
        like = variable or next(filter(None, namesakes), _PLACEHOLDER)
        yield variable or replace(like, name=name, dims=_placeholder(collection).dims, added=None)


def _placeholder(collection: Collection) -> Variable:
    is_flat = collection.is_partly_listed and not collection.vertical
    return replace(_PLACEHOLDER, dims=("time", "lat", "lon")) if is_flat else _PLACEHOLDER


def _cube(cells: int) -> tuple[Array, Array]:
    """The longitudes and latitudes of an equiangular cube, which is close to the model's."""
    across = np.tan((np.arange(cells) + 0.5) / cells * np.pi / 2 - np.pi / 4)
    u, v = np.meshgrid(across, across)
    one = np.ones_like(u)
    faces = [(one, u, v), (-u, one, v), (-u, -v, one), (-one, -v, -u), (v, -one, -u), (v, u, -one)]
    x, y, z = np.swapaxes(faces, 0, 1)
    return (np.degrees(np.arctan2(y, x)) - 10) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def _coordinates(
    collection: Collection, bbox: Sequence[float] | None, full_size: bool
) -> tuple[Array, Array]:
    if collection.cube:
        if bbox is not None:
            raise BadRequestError(
                f"{collection.esdt} is on the cubed sphere, which has no boxes. Leave bbox out."
            )
        return _cube(collection.cube if full_size else _COARSE_STEPS // 2)
    grid = collection.grid or _SITE_GRID
    lon, lat = grid.lon, grid.lat
    if bbox is not None:
        _, lat_index, lon = box_indexers(lon, lat, bbox)
        return lon, lat[lat_index]
    if full_size:
        return lon, lat
    if grid is _SITE_GRID:
        return lon[3:6], lat[3:5]
    return lon[:: len(lon) // (2 * _COARSE_STEPS)], lat[:: (len(lat) - 1) // _COARSE_STEPS]


@dataclass(frozen=True)
class Weather:
    """The state at one time. Arrays are (lat, lon), or (level, lat, lon)."""

    time: np.datetime64
    lon: Array
    lat: Array
    vertical: VerticalKind | None
    levels: Array

    @property
    def _north(self) -> Array:
        """Latitude in radians, down the rows."""
        return np.radians(self.lat).reshape(len(self.lat), -1)

    def values(self, variable: Variable, *, land_only: bool = False) -> Array:
        """One field as float32, with NaN below the ground, and over the sea if `land_only`."""
        is_3d = any(dim.startswith("lev") for dim in variable.dims)
        name = variable.name.upper()
        exact = self._exact(name, is_3d)
        if exact is None:
            values = self._invented(name, variable.units, is_3d).astype(np.float32)
            values = (values.view(np.uint32) & _KEPT_BITS).view(np.float32)
        else:
            values = (exact * _FACTORS.get(variable.units, 1.0)).astype(np.float32)
        if is_3d and self.vertical == "pressure":
            values[self._pressure > self._surface_pressure] = np.nan
        if variable.flags:
            values = np.round(values)
        if land_only:
            values[..., self._elevation == 0] = np.nan
        return values

    def _exact(self, name: str, is_3d: bool) -> Array | None:
        """The fields that must agree with each other."""
        if name == "PS":
            return self._surface_pressure
        if name == "PHIS":
            return self._elevation * constants.GRAVITY
        if not is_3d:
            return None
        if name in ("PL", "PLE"):
            return self._pressure
        if name == "DELP" and self.vertical == "layer":
            return self._edge(self.levels + 1) - self._edge(self.levels)
        if name in ("H", "ZLE", "HGHT", "HGHTE"):
            return self._elevation + self._height
        return None

    def _invented(self, name: str, units: str, is_3d: bool) -> Array:
        pattern = self._pattern(name, is_3d)
        height = self._height if is_3d else 0.0
        if units == "K":
            surface = 252 + 50 * np.cos(self._north) + self._daily_cycle
            cooling = 0.0065 * np.minimum(self._elevation + height, 11000)
            return np.asarray(surface - cooling + 4 * pattern)
        if name.startswith(("QV", "SPHU")) and units in ("kg kg-1", "g kg-1"):
            moist = 0.003 + 0.012 * np.cos(self._north) ** 2
            humidity = moist * np.exp(-height / 2200) * (1 + 0.2 * pattern) + 3e-6
            return np.asarray(humidity * _FACTORS.get(units, 1.0))
        if name == "DISPH":
            return np.asarray((self._elevation > 0) * (6 + 5 * pattern))
        if name == "SLP":
            return np.asarray((101300 + 1500 * pattern) * _FACTORS.get(units, 1.0))
        middle, swing = _BY_UNITS.get(units, (1.0, 0.5))
        return middle + swing * pattern

    def _pattern(self, name: str, is_3d: bool) -> Array:
        """Drifting waves and a little roughness, between -1 and 1."""
        seed = zlib.crc32(name.encode())
        phase = seed % 628 / 100 + self._days
        lon, lat = np.radians(self.lon), self._north
        waves = np.cos(lat) * (
            0.6 * np.sin(3 * lon - phase) * np.cos(4 * lat + phase)
            + 0.3 * np.sin(11 * lon + 2 * phase) * np.sin(13 * lat - phase)
        )
        if is_3d:
            waves = waves * np.cos(0.11 * np.arange(len(self.levels)))[:, None, None]
        random = np.random.default_rng([seed, abs(int(self.time.astype("i8")))])
        return np.asarray(waves + 0.05 * (random.random(waves.shape, np.float32) - 0.5))

    @cached_property
    def _days(self) -> float:
        return float(self.time.astype("M8[s]").astype("i8")) / 86400

    @cached_property
    def _daily_cycle(self) -> Array:
        local = 2 * np.pi * (self._days % 1 - 14 / 24) + np.radians(self.lon)
        return np.asarray(4 * np.cos(self._north) * np.cos(local))

    @cached_property
    def _elevation(self) -> Array:
        lon, lat = np.radians(self.lon), self._north
        relief = np.cos(lat) * (np.sin(2 * lon + 1) * np.cos(3 * lat - 1) + 0.3 * np.sin(5 * lon))
        return np.asarray(np.maximum(relief - 0.1, 0) ** 2 * 2500)

    @cached_property
    def _surface_pressure(self) -> Array:
        at_sea_level = 101300 + 1500 * self._pattern("SLP", False)
        return np.asarray(at_sea_level * np.exp(-self._elevation / _SCALE_HEIGHT))

    @cached_property
    def _pressure(self) -> Array:
        if self.vertical == "pressure":
            return np.asarray(100 * self.levels[:, None, None] + 0 * self._elevation)
        if self.vertical == "edge":
            return self._edge(self.levels)
        return np.asarray((self._edge(self.levels) + self._edge(self.levels + 1)) / 2)

    @cached_property
    def _height(self) -> Array:
        return np.asarray(_SCALE_HEIGHT * np.log(self._surface_pressure / self._pressure))

    def _edge(self, numbers: Array) -> Array:
        ak, bk = (part[numbers.astype(int) - 1, None, None] for part in hybrid_coefficients())
        return np.asarray(ak + bk * self._surface_pressure)
