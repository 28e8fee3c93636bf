"""The adjusted C-grid of the report's figure 3, and the difference operators on it.

Wind, humidity and energy are held on the faces of the cells, and budgets are closed in the cells.
Inside the analysis an array is *packed*: its axes are (place, time, level), where a place is a
cell or a face. The x faces (a cell's west and east sides) come before the y faces (its south and
north sides). Levels run from the top down.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from xr_geos.common.constants import EARTH_RADIUS, GRAVITY
from xr_geos.varanal.physics import Array


def along_places(matrix: Any, field: Array) -> Array:
    """Multiply the first axis of a packed field by a sparse or dense matrix."""
    product: Array = matrix @ field.reshape(len(field), -1)
    return product.reshape(-1, *field.shape[1:])


def midpoints(bounds: Array) -> Array:
    """Return the values halfway between neighbours along the first axis."""
    return (bounds[:-1] + bounds[1:]) / 2


def to_bounds(values: Array, axis: int = 0) -> Array:
    """Interpolate from evenly spaced centres to their bounds, extrapolating to the outer two."""
    centres = np.moveaxis(values, axis, 0)
    if len(centres) == 1:
        return np.repeat(values, 2, axis)
    first = 1.5 * centres[:1] - 0.5 * centres[1:2]
    last = 1.5 * centres[-1:] - 0.5 * centres[-2:-1]
    bounds = np.concatenate([first, midpoints(centres), last])
    return np.moveaxis(bounds, 0, axis)


@dataclass(frozen=True, eq=False)
class StaggeredGrid:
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
        """The number of cells from south to north, and from west to east."""
        return len(self.lat_bounds) - 1, len(self.lon_bounds) - 1

    @property
    def x_face_count(self) -> int:
        rows, columns = self.shape
        return rows * (columns + 1)

    def contains(self, lat: float, lon: float) -> bool:
        """Say whether a point is in a cell. Its longitude may be in either convention."""
        west, east = self.lon_bounds[[0, -1]]
        south, north = self.lat_bounds[[0, -1]]
        return bool(south <= lat <= north and (lon - west) % 360 <= east - west)

    def pack(self, field: Array) -> Array:
        """Rearrange (time, [level,] lat, lon) as (place, time[, level])."""
        flat = field.reshape(*field.shape[:-2], -1)
        return np.ascontiguousarray(np.moveaxis(flat, -1, 0), dtype=np.float64)

    def pack_faces(self, on_x: Array, on_y: Array) -> Array:
        """Pack the values on the x faces and those on the y faces into one array."""
        return np.concatenate([self.pack(on_x), self.pack(on_y)])

    def unpack(self, field: Array) -> Array:
        """Rearrange (cell, time[, level]) as (time, [level,] lat, lon)."""
        return np.moveaxis(field, 0, -1).reshape(*field.shape[1:], *self.shape)

    def unpack_faces(self, field: Array) -> tuple[Array, Array]:
        """Split a packed field into its maps on the x faces and on the y faces."""
        rows, columns = self.shape
        on_x, on_y = np.split(np.moveaxis(field, 0, -1), [self.x_face_count], axis=-1)
        other_axes = field.shape[1:]
        return (
            on_x.reshape(*other_axes, rows, columns + 1),
            on_y.reshape(*other_axes, rows + 1, columns),
        )

    def to_faces(self, field: Array) -> Array:
        """Interpolate a packed field from the cells to the faces."""
        centres = self.unpack(field)
        return self.pack_faces(to_bounds(centres, axis=-1), to_bounds(centres, axis=-2))

    @cached_property
    def face_positions(self) -> tuple[Array, Array]:
        """The longitude and the latitude of every face."""
        x_face_lon, x_face_lat = np.meshgrid(self.lon_bounds, self.lat)
        y_face_lon, y_face_lat = np.meshgrid(self.lon, self.lat_bounds)
        return self.pack_faces(x_face_lon, y_face_lon), self.pack_faces(x_face_lat, y_face_lat)

    @cached_property
    def cell_faces(self) -> NDArray[np.intp]:
        """The indices of the west, east, south and north face of each cell, as (cell, 4)."""
        columns = self.shape[1]
        row, column = np.indices(self.shape).reshape(2, -1)
        west = row * (columns + 1) + column
        south = self.x_face_count + row * columns + column
        return np.stack([west, west + 1, south, south + columns], axis=1)

    @cached_property
    def divergence(self) -> Any:
        """The matrix from the flux across each face to its divergence in each cell.

        By Gauss's theorem on the sphere, that is the outflow through the four sides over the area.
        """
        row, column = np.indices(self.shape).reshape(2, -1)
        south = np.radians(self.lat_bounds[row])
        north = np.radians(self.lat_bounds[row + 1])
        width = np.radians(np.diff(self.lon_bounds))[column]
        height = north - south
        # A positive flux enters by the west and south faces, so their lengths count as negative.
        lengths = [-height, height, -width * np.cos(south), width * np.cos(north)]
        # Both the lengths and the area are divided by the Earth's radius.
        area = EARTH_RADIUS * width * (np.sin(north) - np.sin(south))
        return self._faces_to_cells(np.stack(lengths, axis=1) / area[:, None])

    @cached_property
    def average(self) -> Any:
        """The matrix from the faces to the mean of the four around each cell."""
        return self._faces_to_cells(np.full(self.cell_faces.shape, 0.25))

    @cached_property
    def time_derivative(self) -> Array:
        """The matrix of d/dt in s-1: centred, but one-sided at the first and last time."""
        seconds = (self.times - self.times[0]) / np.timedelta64(1, "s")
        return np.asarray(np.gradient(np.eye(len(seconds)), seconds, axis=0))

    @cached_property
    def time_windows(self) -> NDArray[np.datetime64]:
        """The limits of the spans that the times stand for.

        Each reaches half a step either way, but not beyond the first and last time.
        """
        halfway = self.times[:-1] + np.diff(self.times) / 2
        return np.concatenate([self.times[:1], halfway, self.times[-1:]])

    @cached_property
    def layer_edges(self) -> Array:
        """The pressures halfway between levels, and half a spacing beyond the outer two."""
        return np.maximum(to_bounds(self.pressure), 0)

    def layer_mass(self, surface_pressure: Array) -> Array:
        """Return the mass of air in each layer in kg m-2, which is zero below the ground."""
        full_depth = np.diff(self.layer_edges)
        # The last layer stretches to the ground, however far down that is.
        full_depth[-1] = np.inf
        top_to_ground = surface_pressure[..., None] - self.layer_edges[:-1]
        return np.clip(top_to_ground, 0, full_depth) / GRAVITY

    def _faces_to_cells(self, weights: Array) -> Any:
        """Make the sparse matrix that sums each cell's faces with `weights`, which is (cell, 4)."""
        cells = np.repeat(np.arange(len(weights)), 4)
        return sparse.csr_array((weights.ravel(), (cells, self.cell_faces.ravel())))
