"""Decides what one synthetic granule holds, whatever format it is written in."""

import datetime
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xr_geos.common.arrays import Array, Times
from xr_geos.common.selection import box_indexers
from xr_geos.errors import BadRequestError
from xr_geos.products import registry
from xr_geos.products.calendar import granule_stamps
from xr_geos.products.model import Collection, FileStyle, Grid, Variable
from xr_geos.samples.weather import Weather

SYNTHETIC_NOTE = "Synthetic data, written by xr_geos.samples. The values are made up."

# About this many steps go from pole to pole in a small sample.
_COARSE_STEPS = 12
# The stamp of the real const_2d_asm_Nx.
_CONSTANT_STAMP = np.array(["1992-01-02T03:00"], "M8[s]")
# For a collection whose grid the tables lack: VARANAL3D's ten by nine cells, around its site.
_SITE_GRID = Grid(-99.75, 0.5, 10, 34.5, 0.5, 9)
# For a collection whose variables the tables lack.
_PLACEHOLDER = Variable("SYNTHETIC", ("time", "lev", "lat", "lon"), "made-up field", "1")
# For a collection whose pressure levels the tables lack.
_SOME_PRESSURES = (1000.0, 850.0, 500.0, 200.0)
# The model turns its cube this far west, to keep the corners away from mountains.
_CUBE_TURN_DEGREES = 10


@dataclass(frozen=True)
class SampleGranule:
    """The coordinates and variables of one synthetic file, for a writer to store."""

    collection: Collection
    file_name: str
    stamps: Times
    #: On the cubed sphere these are of every cell: by face, row and column.
    lon: Array
    lat: Array
    #: By the name that files of this date use.
    variables: dict[str, Variable]

    @property
    def style(self) -> FileStyle:
        """How the collection's real files are written."""
        return registry.product_of(self.collection).file_style(self.collection)

    @property
    def levels(self) -> Array:
        if self.collection.vertical == "pressure" and not self.collection.levels:
            return np.array(_SOME_PRESSURES)
        return np.array(self.collection.levels)

    def fields(self) -> Iterator[tuple[int, str, Array]]:
        """Yield the number of a time step, a field's name and its values, a step at a time."""
        land_only = "lnd" in self.collection.name.split("_")
        lon = self.lon
        lat = self.lat
        if lon.ndim > 1:  # The faces of a cube are laid one below another, to make one map.
            lon = lon.reshape(-1, lon.shape[-1])
            lat = lat.reshape(-1, lat.shape[-1])
        for step, time in enumerate(self.stamps):
            weather = Weather(time, lon, lat, self.collection.vertical, self.levels)
            for name, variable in self.variables.items():
                yield step, name, weather.values(variable, land_only=land_only)


def describe_granule(
    collection: Collection,
    start: np.datetime64 | None,
    file_name: str,
    *,
    variables: Iterable[str] | None,
    bbox: Sequence[float] | None,
    full_size: bool,
) -> SampleGranule:
    """Choose the times, the grid and the variables of the granule that begins at `start`."""
    stamps = granule_stamps(collection, start)
    if stamps is None:
        stamps = _CONSTANT_STAMP
    lon, lat = _coordinates(collection, bbox, full_size)
    day = stamps[0].astype("M8[D]").item()
    by_name = {
        _name_on(day, variable): variable
        for variable in _chosen_variables(collection, variables)
        if _exists_on(day, variable)
    }
    return SampleGranule(collection, file_name, stamps, lon, lat, by_name)


def _exists_on(day: datetime.date, variable: Variable) -> bool:
    if variable.added and day < variable.added:
        return False
    return not variable.removed or day < variable.removed


def _name_on(day: datetime.date, variable: Variable) -> str:
    if variable.former_name and variable.renamed and day < variable.renamed:
        return variable.former_name
    return variable.name


def _chosen_variables(collection: Collection, names: Iterable[str] | None) -> list[Variable]:
    """Look up the variables that were asked for, or all. A file always has at least one."""
    if isinstance(names, str):
        names = [names]
    chosen = [_look_up(collection, name) for name in names or collection.variables]
    return chosen or [_placeholder(collection)]


def _look_up(collection: Collection, name: str) -> Variable:
    """Find a variable. Where the tables list only some of a collection's, any name will do."""
    variable = registry.find_variable(collection, name)
    if variable is not None:
        return variable
    if not collection.is_partly_listed:
        raise registry.unknown_variable_error(name, collection.variables, collection)
    return replace(_namesake(name), name=name, dims=_placeholder(collection).dims, added=None)


def _namesake(name: str) -> Variable:
    """Find a variable of this name in any collection, to borrow its units and description."""
    for collection in registry.collections():
        variable = registry.find_variable(collection, name)
        if variable is not None:
            return variable
    return _PLACEHOLDER


def _placeholder(collection: Collection) -> Variable:
    if collection.is_partly_listed and not collection.vertical:
        return replace(_PLACEHOLDER, dims=("time", "lat", "lon"))
    return _PLACEHOLDER


def _coordinates(
    collection: Collection, bbox: Sequence[float] | None, full_size: bool
) -> tuple[Array, Array]:
    """Return the longitudes and latitudes: of a box, of the whole grid, or of a thinned grid."""
    if collection.cube:
        if bbox is not None:
            raise BadRequestError(
                f"{collection.esdt} is on the cubed sphere, which has no boxes.",
                advice=["Leave bbox out."],
            )
        return _cube_coordinates(collection.cube if full_size else _COARSE_STEPS // 2)
    grid = collection.grid or _SITE_GRID
    lon = grid.lon
    lat = grid.lat
    if bbox is not None:
        _, lat_index, box_lon = box_indexers(lon, lat, bbox)
        return box_lon, lat[lat_index]
    if full_size:
        return lon, lat
    if grid is _SITE_GRID:
        return lon[3:6], lat[3:5]  # A few cells near the middle.
    lon_stride = len(lon) // (2 * _COARSE_STEPS)
    lat_stride = (len(lat) - 1) // _COARSE_STEPS
    return lon[::lon_stride], lat[::lat_stride]


def _cube_coordinates(cells: int) -> tuple[Array, Array]:
    """Return the longitudes and latitudes of an equiangular cube, which is close to the model's.

    Each face has `cells` by `cells` cells, whose centres are at equal angles from the Earth's.
    """
    angles = (np.arange(cells) + 0.5) / cells * np.pi / 2 - np.pi / 4
    u, v = np.meshgrid(np.tan(angles), np.tan(angles))
    one = np.ones_like(u)
    # Each cell's x, y and z on a cube that reaches from -1 to 1, in the model's order of faces.
    faces = [(one, u, v), (-u, one, v), (-u, -v, one), (-one, -v, -u), (v, -one, -u), (v, u, -one)]
    x, y, z = np.swapaxes(faces, 0, 1)
    lon = (np.degrees(np.arctan2(y, x)) - _CUBE_TURN_DEGREES) % 360
    lat = np.degrees(np.arctan2(z, np.hypot(x, y)))
    return lon, lat
