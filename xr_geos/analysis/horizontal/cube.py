"""Cells of the cubed sphere, from the longitudes and latitudes that its files carry.

Positions are unit vectors here, along a last axis of three, so the poles and the dateline need no
special care. The other axes are face, row and column.
"""

import numpy as np
import xarray as xr

from xr_geos.common.arrays import Array, Points
from xr_geos.common.constants import CUBE_DIMS, EARTH_RADIUS
from xr_geos.common.extras import require
from xr_geos.errors import BadRequestError

_ROW_AXIS = 1
_COLUMN_AXIS = 2
#: How many pairs of a place and a cell are compared in one array.
_PAIRS_AT_ONCE = 2**23
#: No place in a cell is further from its centre than this many times the step to the next centre.
_REACH = 0.9
#: A lone cell's size is unknown, so only its centre is surely in it. In Earth radii.
_REACH_OF_LONE_CELL = 1e-6


def is_cube(ds: xr.Dataset) -> bool:
    return set(CUBE_DIMS) <= set(ds.dims)


def cell_areas(ds: xr.Dataset) -> xr.Variable:
    """Return each cell's area in m2, as that of two spherical triangles between its corners."""
    centres = _centres(ds)
    corners = _stored_corners(ds, centres)
    if corners is None:
        corners = _estimated_corners(centres)
    lower_left = corners[:, :-1, :-1]
    lower_right = corners[:, :-1, 1:]
    upper_right = corners[:, 1:, 1:]
    upper_left = corners[:, 1:, :-1]
    lower_half = _triangle_area(lower_left, lower_right, upper_right)
    upper_half = _triangle_area(lower_left, upper_right, upper_left)
    return xr.Variable(CUBE_DIMS, EARTH_RADIUS**2 * (lower_half + upper_half))


def nearest_cells(
    ds: xr.Dataset, lon: Array, lat: Array, *, with_tree: bool = False
) -> tuple[Points, Array]:
    """Return the face, row and column of the centre nearest to each place, and whether it is near.

    If the dataset is only part of a cube, most places are far from any of its cells. `with_tree`
    is for as many places as a picture has pixels, and needs scipy.
    """
    centres = _centres(ds)
    flat_centres = centres.reshape(-1, 3)
    places = _unit_vectors(lon, lat).reshape(-1, 3)

    reaches = _reaches(centres).ravel()
    if with_tree:
        nearest = _nearest_by_tree(flat_centres, places, reaches.max())
    else:
        nearest = _nearest_by_comparing(flat_centres, places)

    distances = np.linalg.norm(places - flat_centres[nearest], axis=-1)
    is_near = distances <= reaches[nearest]
    cells = np.unravel_index(nearest, centres.shape[:3])
    return tuple(index.reshape(lon.shape) for index in cells), is_near.reshape(lon.shape)


def furthest_reach(ds: xr.Dataset) -> float:
    """Return how far from its centre a place in any of the cells can be, in degrees."""
    return float(np.degrees(_reaches(_centres(ds)).max()))


def _nearest_by_comparing(centres: Array, places: Array) -> Array:
    nearest = np.empty(len(places), np.intp)
    places_at_once = max(_PAIRS_AT_ONCE // len(centres), 1)
    for start in range(0, len(places), places_at_once):
        batch = slice(start, start + places_at_once)
        # The nearest centre is the one at the smallest angle, which has the largest cosine.
        cosines = places[batch] @ centres.T
        nearest[batch] = cosines.argmax(axis=1)
    return nearest


def _nearest_by_tree(centres: Array, places: Array, reach: float) -> Array:
    """Find each place's nearest centre. One that has none within `reach` gets the first."""
    spatial = require("scipy.spatial", extra="plot", purpose="A map of the cubed sphere")
    distances, nearest = spatial.KDTree(centres).query(places, distance_upper_bound=reach)
    return np.where(np.isfinite(distances), nearest, 0)


def _reaches(centres: Array) -> Array:
    """Return how far from its centre a place in each cell can be."""
    steps = []
    for axis in (_ROW_AXIS, _COLUMN_AXIS):
        if centres.shape[axis] > 1:
            steps.append(np.linalg.norm(np.gradient(centres, axis=axis), axis=-1))
    if not steps:
        return np.full(centres.shape[:3], _REACH_OF_LONE_CELL)
    return np.asarray(_REACH * np.max(steps, axis=0))


def _centres(ds: xr.Dataset) -> Array:
    for name in ("lons", "lats"):
        if name not in ds.variables or set(ds[name].dims) != set(CUBE_DIMS):
            raise BadRequestError(
                "The cubed sphere's cells are placed by lons and lats, which this dataset lacks.",
                advice=["Include them when you subset a file."],
            )
    lon = ds["lons"].transpose(*CUBE_DIMS).values
    lat = ds["lats"].transpose(*CUBE_DIMS).values
    return _unit_vectors(lon, lat)


def _stored_corners(ds: xr.Dataset, centres: Array) -> Array | None:
    """Return the file's own corners, if it has them and they still surround the centres.

    They are on dimensions of their own, so selecting or reordering cells leaves them behind.
    """
    faces, rows, columns = centres.shape[:3]
    for name in ("corner_lons", "corner_lats"):
        if name not in ds.variables or ds[name].shape != (faces, rows + 1, columns + 1):
            return None
    corners = _unit_vectors(ds["corner_lons"].values, ds["corner_lats"].values)
    lower_left = corners[:, :-1, :-1]
    upper_right = corners[:, 1:, 1:]
    diagonals = np.linalg.norm(upper_right - lower_left, axis=-1)
    middles = _normalised(upper_right + lower_left)
    off_centre = np.linalg.norm(middles - centres, axis=-1)
    if (off_centre < diagonals / 4).all():
        return corners
    return None


def _estimated_corners(centres: Array) -> Array:
    """Put each corner amid the four centres around it."""
    if min(centres.shape[_ROW_AXIS], centres.shape[_COLUMN_AXIS]) < 3:
        raise BadRequestError(
            "The size of so few cells cannot be told from their centres.",
            advice=["Call cell_area on the whole cube, and select from the result."],
        )
    between_rows = _halfway_points(centres, _ROW_AXIS)
    return _normalised(_halfway_points(between_rows, _COLUMN_AXIS))


def _halfway_points(centres: Array, axis: int) -> Array:
    """Return the points halfway between centres along an axis, and half a cell beyond both ends."""
    line = np.moveaxis(centres, axis, 0)
    # One more centre at each end, on the parabola through the last three.
    before_first = 3 * (line[0] - line[1]) + line[2]
    after_last = 3 * (line[-1] - line[-2]) + line[-3]
    padded = np.stack([before_first, *line, after_last])
    halfway = (padded[1:] + padded[:-1]) / 2
    return np.asarray(np.moveaxis(halfway, 0, axis))


def _unit_vectors(lon: Array, lat: Array) -> Array:
    east = np.radians(lon, dtype="f8")
    north = np.radians(lat, dtype="f8")
    x = np.cos(north) * np.cos(east)
    y = np.cos(north) * np.sin(east)
    z = np.sin(north)
    return np.asarray(np.stack([x, y, z], axis=-1))


def _normalised(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def _triangle_area(a: Array, b: Array, c: Array) -> Array:
    """Return the area of a triangle on the unit sphere (Van Oosterom and Strackee, 1983)."""
    triple_product = np.abs(np.vecdot(a, np.cross(b, c)))
    denominator = 1 + np.vecdot(a, b) + np.vecdot(b, c) + np.vecdot(c, a)
    return np.asarray(2 * np.arctan2(triple_product, denominator))
