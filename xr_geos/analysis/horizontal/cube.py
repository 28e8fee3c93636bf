"""Cells of the cubed sphere, from the longitudes and latitudes that its files carry."""

import numpy as np
import xarray as xr

from xr_geos.common.arrays import Array, Points
from xr_geos.common.constants import CUBE_DIMS, EARTH_RADIUS
from xr_geos.errors import BadRequestError

_PAIRS_AT_ONCE = 2**23
#: No place in a cell is further from its centre than this many times the step to the next centre.
_REACH = 0.9


def is_cube(ds: xr.Dataset) -> bool:
    return set(CUBE_DIMS) <= set(ds.dims)


def cell_areas(ds: xr.Dataset) -> xr.Variable:
    """In m2. Each cell is two spherical triangles between its corners."""
    centres = _centres(ds)
    corners = _stored_corners(ds, centres)
    if corners is None:
        if min(centres.shape[1:3]) < 3:
            raise BadRequestError(
                "The size of so few cells cannot be told from their centres. Call cell_area on the "
                "whole cube, and select from the result."
            )
        corners = _unit(_between(_between(centres, 1), 2))
    a, b, c, d = corners[:, :-1, :-1], corners[:, :-1, 1:], corners[:, 1:, 1:], corners[:, 1:, :-1]
    return xr.Variable(CUBE_DIMS, EARTH_RADIUS**2 * (_excess(a, b, c) + _excess(a, c, d)))


def nearest_cells(ds: xr.Dataset, lon: Array, lat: Array) -> tuple[Points, Array]:
    """The face, row and column of the centre nearest to each place, and whether it is near."""
    centres = _centres(ds)
    flat, places = centres.reshape(-1, 3), _vectors(lon, lat).reshape(-1, 3)
    count = max(_PAIRS_AT_ONCE // len(flat), 1)
    parts = [
        (places[at : at + count] @ flat.T).argmax(axis=1) for at in range(0, len(places), count)
    ]
    nearest = np.concatenate([np.empty(0, np.intp), *parts])
    # Part of a cube leaves most places far from any cell.
    steps = [
        np.linalg.norm(np.gradient(centres, axis=a), axis=-1)
        for a in (1, 2)
        if centres.shape[a] > 1
    ]
    reach = _REACH * np.max(steps, axis=0).ravel()[nearest] if steps else 1e-6
    is_near = np.linalg.norm(places - flat[nearest], axis=-1) <= reach
    cells = np.unravel_index(nearest, centres.shape[:3])
    return tuple(cell.reshape(lon.shape) for cell in cells), is_near.reshape(lon.shape)


def _centres(ds: xr.Dataset) -> Array:
    if not all(
        name in ds.variables and set(ds[name].dims) == set(CUBE_DIMS) for name in ("lons", "lats")
    ):
        raise BadRequestError(
            "The cubed sphere's cells are placed by lons and lats, which this dataset lacks. "
            "Include them when you subset a file."
        )
    return _vectors(*(ds[name].transpose(*CUBE_DIMS).values for name in ("lons", "lats")))


def _stored_corners(ds: xr.Dataset, centres: Array) -> Array | None:
    """The file's own, unless a selection of cells has left them behind."""
    faces, rows, columns = centres.shape[:3]
    names = ("corner_lons", "corner_lats")
    if not all(
        name in ds.variables and ds[name].shape == (faces, rows + 1, columns + 1) for name in names
    ):
        return None
    corners = _vectors(*(ds[name].values for name in names))
    diagonal = corners[:, 1:, 1:] - corners[:, :-1, :-1]
    apart = _unit(corners[:, 1:, 1:] + corners[:, :-1, :-1]) - centres
    return (
        corners
        if (np.linalg.norm(apart, axis=-1) < np.linalg.norm(diagonal, axis=-1) / 4).all()
        else None
    )


def _between(centres: Array, axis: int) -> Array:
    """The points halfway between centres along an axis, and half a cell beyond both ends."""
    row = np.moveaxis(centres, axis, 0)
    # One more centre at each end, on the parabola through the last three.
    padded = np.stack([3 * (row[0] - row[1]) + row[2], *row, 3 * (row[-1] - row[-2]) + row[-3]])
    return np.asarray(np.moveaxis((padded[1:] + padded[:-1]) / 2, 0, axis))


def _vectors(lon: Array, lat: Array) -> Array:
    east, north = np.radians(lon, dtype="f8"), np.radians(lat, dtype="f8")
    parts = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    return np.asarray(np.stack(parts, axis=-1))


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def _excess(a: Array, b: Array, c: Array) -> Array:
    """The area of a triangle on the unit sphere (Van Oosterom and Strackee, 1983)."""
    volume = np.abs(np.vecdot(a, np.cross(b, c)))
    return np.asarray(
        2 * np.arctan2(volume, 1 + np.vecdot(a, b) + np.vecdot(b, c) + np.vecdot(c, a))
    )
