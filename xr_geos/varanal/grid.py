"""The adjusted C-grid of the report's figure 3, and the difference operators on it.

Inside the analysis an array is (place, time, level). A place is a cell or a face; faces are
listed west-east ones first. Levels run from the top down.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from xr_geos.common.constants import EARTH_RADIUS, GRAVITY
from xr_geos.varanal.physics import Array


def across(matrix: Any, field: Array) -> Array:
    """Apply a matrix, sparse or dense, to the place axis."""
    product: Array = matrix @ field.reshape(len(field), -1)
    return product.reshape(-1, *field.shape[1:])


def midpoints(bounds: Array) -> Array:
    return (bounds[:-1] + bounds[1:]) / 2


def to_bounds(values: Array, axis: int = 0) -> Array:
    """From evenly spaced centres to their bounds: linear, also for the outer two."""
    centres = np.moveaxis(values, axis, 0)
    if len(centres) == 1:
        return np.repeat(values, 2, axis)
    first, last = 1.5 * centres[:1] - 0.5 * centres[1:2], 1.5 * centres[-1:] - 0.5 * centres[-2:-1]
    return np.moveaxis(np.concatenate([first, midpoints(centres), last]), 0, axis)


@dataclass(frozen=True, eq=False)
class Grid:
    """Cell bounds in degrees (increasing), levels in Pa (increasing) and the analysis times."""

    lon_bounds: Array
    lat_bounds: Array
    pressure: Array
    times: NDArray[np.datetime64]

    @property
    def lon(self) -> Array:
        return midpoints(self.lon_bounds)

    @property
    def lat(self) -> Array:
        return midpoints(self.lat_bounds)

    @property
    def shape(self) -> tuple[int, int]:
        """Cells from south to north, and from west to east."""
        return len(self.lat_bounds) - 1, len(self.lon_bounds) - 1

    @property
    def x_face_count(self) -> int:
        rows, columns = self.shape
        return rows * (columns + 1)

    def holds(self, lat: float, lon: float) -> bool:
        (west, east), (south, north) = self.lon_bounds[[0, -1]], self.lat_bounds[[0, -1]]
        return bool(south <= lat <= north and (lon - west) % 360 <= east - west)

    def pack(self, field: Array) -> Array:
        """From (time, [level,] lat, lon) to (place, time[, level])."""
        flat = field.reshape(*field.shape[:-2], -1)
        return np.ascontiguousarray(np.moveaxis(flat, -1, 0), dtype=np.float64)

    def pack_faces(self, on_x: Array, on_y: Array) -> Array:
        return np.concatenate([self.pack(on_x), self.pack(on_y)])

    def unpack(self, field: Array) -> Array:
        """From (cell, time[, level]) to (time, [level,] lat, lon)."""
        return np.moveaxis(field, 0, -1).reshape(*field.shape[1:], *self.shape)

    def unpack_faces(self, field: Array) -> tuple[Array, Array]:
        rows, columns = self.shape
        on_x, on_y = np.split(np.moveaxis(field, 0, -1), [self.x_face_count], axis=-1)
        rest = field.shape[1:]
        return on_x.reshape(*rest, rows, columns + 1), on_y.reshape(*rest, rows + 1, columns)

    def to_faces(self, field: Array) -> Array:
        """Interpolate a packed cell field to the faces."""
        centres = self.unpack(field)
        return self.pack_faces(to_bounds(centres, -1), to_bounds(centres, -2))

    @cached_property
    def face_positions(self) -> tuple[Array, Array]:
        """Longitude and latitude of every face."""
        on_x, on_y = np.meshgrid(self.lon_bounds, self.lat), np.meshgrid(self.lon, self.lat_bounds)
        return self.pack_faces(on_x[0], on_y[0]), self.pack_faces(on_x[1], on_y[1])

    @cached_property
    def cell_faces(self) -> NDArray[np.intp]:
        """The west, east, south and north face of each cell."""
        columns = self.shape[1]
        row, column = np.indices(self.shape).reshape(2, -1)
        west = row * (columns + 1) + column
        south = self.x_face_count + row * columns + column
        return np.stack([west, west + 1, south, south + columns], axis=1)

    @cached_property
    def divergence(self) -> Any:
        """Matrix from the flux across each face to its divergence in each cell, on the sphere."""
        row, column = np.indices(self.shape).reshape(2, -1)
        south, north = np.radians(self.lat_bounds[row]), np.radians(self.lat_bounds[row + 1])
        width = np.radians(np.diff(self.lon_bounds))[column]
        lengths = [south - north, north - south, -width * np.cos(south), width * np.cos(north)]
        area = EARTH_RADIUS * width * (np.sin(north) - np.sin(south))
        return self._cell_matrix(np.stack(lengths, axis=1) / area[:, None])

    @cached_property
    def average(self) -> Any:
        """Matrix from the faces to the mean of the four around each cell."""
        return self._cell_matrix(np.full(self.cell_faces.shape, 0.25))

    @cached_property
    def rate(self) -> Array:
        """Matrix of the time derivative: centred, and one-sided at the first and last time."""
        seconds = (self.times - self.times[0]) / np.timedelta64(1, "s")
        return np.asarray(np.gradient(np.eye(len(seconds)), seconds, axis=0))

    @cached_property
    def time_windows(self) -> NDArray[np.datetime64]:
        """Limits of the span that each time stands for: half a step either way, within the
        period."""
        halfway = self.times[:-1] + np.diff(self.times) / 2
        return np.concatenate([self.times[:1], halfway, self.times[-1:]])

    @cached_property
    def layer_edges(self) -> Array:
        """Pressure halfway between levels, and half a spacing beyond the outer two."""
        return np.maximum(to_bounds(self.pressure), 0)

    def layer_mass(self, surface_pressure: Array) -> Array:
        """Air in each layer in kg m-2. The lowest that has any ends at the ground."""
        depth = np.diff(self.layer_edges)
        depth[-1] = np.inf
        return np.clip(surface_pressure[..., None] - self.layer_edges[:-1], 0, depth) / GRAVITY

    def _cell_matrix(self, weights: Array) -> Any:
        cells = np.repeat(np.arange(len(weights)), 4)
        return sparse.csr_array((weights.ravel(), (cells, self.cell_faces.ravel())))
