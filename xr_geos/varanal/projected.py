"""Interpolates a background from a projected grid, and turns its winds to the east and north."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from xr_geos.errors import Advice, BadRequestError, Option
from xr_geos.varanal import domain
from xr_geos.varanal.fields import convert_units, describe
from xr_geos.varanal.grid import along_places, midpoints
from xr_geos.varanal.physics import Array
from xr_geos.varanal.positions import degrees_east_of, map_axis

# In grid spacings: a target this close to a row or column of points draws on it alone.
_ON_POINT = 1e-4
_LOCATING_STEPS = 8


class ProjectedRegridder:
    """Carries fields from a grid with 2-D `lat` and `lon` to the analysis's faces and cells."""

    def __init__(
        self, ds: xr.Dataset, bbox: Sequence[float] | None, resolution: float | None, who: str
    ) -> None:
        self._who = who
        self._dims = ds["lat"].dims
        self._lat = ds["lat"].values.astype(np.float64)
        self._lon = ds["lon"].transpose(*self._dims).values.astype(np.float64)
        if min(self._lat.shape) < 3 or not np.isfinite(self._lat + self._lon).all():
            raise BadRequestError(
                f"The grid of {who} needs 3 x 3 points or more, each with a latitude and longitude."
            )
        #: (row, column, 3). Unlike longitudes, these have no jump at the dateline.
        self._points = _on_unit_sphere(self._lon, self._lat)
        #: (row, column, 3, 2): the change from one row to the next, and one column to the next.
        self._steps = np.moveaxis(np.gradient(self._points, axis=(0, 1), edge_order=2), 0, -1)
        self._tree = KDTree(self._points.reshape(-1, 3))

        west, south, east, north = self._inner_box() if bbox is None else domain.check_box(bbox)
        lat_step = float(np.degrees(np.median(np.linalg.norm(self._steps, axis=2))))
        lon_step = lat_step / float(np.cos(np.radians((south + north) / 2)))
        self.lon_bounds = domain.cell_bounds(west, east, resolution, "lon", lon_step)
        self.lat_bounds = domain.cell_bounds(south, north, resolution, "lat", lat_step)
        domain.check_cell_count(self.lon_bounds, self.lat_bounds)

        within_lon = _samples_between(self.lon_bounds, lon_step)
        within_lat = _samples_between(self.lat_bounds, lat_step)
        samples = {
            "xstag": (within_lat, self.lon_bounds[:, None]),
            "ystag": (self.lat_bounds[:, None], within_lon),
            "cells": (within_lat, within_lon),
        }
        self._shapes = {target: (len(lat), len(lon)) for target, (lat, lon) in samples.items()}
        weights = {target: self._mean_weights(lat, lon) for target, (lat, lon) in samples.items()}
        used = np.unique(np.concatenate([matrix.indices for matrix in weights.values()]))
        self._weights = {target: matrix[:, used] for target, matrix in weights.items()}
        self._rows, self._columns = np.unravel_index(used, self._lat.shape)

    def select(self, ds: xr.Dataset) -> xr.Dataset:
        """Keep the points that the analysis draws on, as one row, and turn their winds."""
        window = {}
        points = {}
        for dim, indices in zip(self._dims, (self._rows, self._columns), strict=True):
            window[dim] = slice(indices.min(), indices.max() + 1)
            points[dim] = xr.DataArray([indices - indices.min()], dims=("row", "point"))
        selected = ds.isel(window).compute().isel(points)
        if "x_wind" not in ds or "y_wind" not in ds:
            return selected

        x_wind = convert_units(selected["x_wind"], "m s-1")
        y_wind = convert_units(selected["y_wind"], "m s-1")
        x_east, x_north = self._direction_of(ds, "X")
        y_east, y_north = self._direction_of(ds, "Y")
        winds = {"U": x_wind * x_east + y_wind * y_east, "V": x_wind * x_north + y_wind * y_north}
        labelled = {
            name: (wind.dims, wind.data, {"units": "m s-1"}) for name, wind in winds.items()
        }
        return selected.drop_vars(["x_wind", "y_wind"]).assign(labelled)

    def move(self, field: Array, target: str) -> Array:
        """Take (..., 1, point) values to the "xstag" or "ystag" faces, or to the "cells"."""
        moved = along_places(self._weights[target], np.moveaxis(field[..., 0, :], -1, 0))
        return np.moveaxis(moved, 0, -1).reshape(*field.shape[:-2], *self._shapes[target])

    def _direction_of(self, ds: xr.Dataset, axis: str) -> tuple[xr.DataArray, xr.DataArray]:
        """Return the eastward and northward parts of a unit step along the grid's "X" or "Y"."""
        dim = map_axis(ds, axis)
        if dim not in self._dims:
            raise BadRequestError(
                f"The winds of {self._who} follow its grid, but it does not say which dimension "
                f"is {axis.lower()}.",
                advice=["Name the two dimensions x and y."],
            )
        step = self._steps[self._rows, self._columns, :, self._dims.index(dim)]
        if ds[dim][-1] < ds[dim][0]:
            step = -step
        lon = self._lon[self._rows, self._columns]
        lat = self._lat[self._rows, self._columns]
        # East and north, at a point, are where the points a quarter turn further on lie.
        east = np.sum(step * _on_unit_sphere(lon + 90, 0 * lat), axis=-1)
        north = np.sum(step * _on_unit_sphere(lon, lat + 90), axis=-1)
        length = np.hypot(east, north)
        return xr.DataArray(east / length, dims="point"), xr.DataArray(north / length, dims="point")

    def _inner_box(self) -> tuple[float, float, float, float]:
        """Return the box of latitude and longitude that lies within the four sides of the grid."""
        row_count, column_count = self._lon.shape
        lon = degrees_east_of(self._lon, self._lon[row_count // 2, column_count // 2])
        sides = (np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, -1])
        west_to_east = sorted((lon[side] for side in sides), key=np.mean)
        south_to_north = sorted((self._lat[side] for side in sides), key=np.mean)
        west, east = west_to_east[0].max(), west_to_east[-1].min()
        south, north = south_to_north[0].max(), south_to_north[-1].min()
        if west >= east or south >= north:
            raise BadRequestError(
                f"The grid of {self._who} is too far turned to suggest a domain.",
                advice=[Advice("Choose one with ", Option("bbox"), ".")],
            )
        return west, south, east, north

    def _mean_weights(self, lat: Array, lon: Array) -> Any:
        """Return the (target, point) matrix that averages bilinear samples within each target.

        `lat` and `lon` are (row or column of the targets, sample).
        """
        target_count = len(lat) * len(lon)
        sample_lat, sample_lon = np.broadcast_arrays(lat[:, None, :, None], lon[None, :, None, :])
        sample_count = sample_lat.size // target_count
        target = np.repeat(np.arange(target_count), sample_count)

        position = self._locate(sample_lon.ravel(), sample_lat.ravel())
        corner = np.minimum(position.astype(np.intp), np.array(self._lat.shape) - 2)
        fraction = position - corner
        matrix = sparse.csr_array((target_count, self._lat.size))
        for offset in np.array([(0, 0), (0, 1), (1, 0), (1, 1)]):
            weight = np.where(offset, fraction, 1 - fraction).prod(axis=1) / sample_count
            point = np.ravel_multi_index(tuple((corner + offset).T), self._lat.shape)
            matrix += sparse.csr_array((weight, (target, point)), shape=matrix.shape)
        matrix.eliminate_zeros()
        return matrix

    def _locate(self, lon: Array, lat: Array) -> Array:
        """Return the fractional row and column of places, as (place, 2). Refuse any outside."""
        wanted = _on_unit_sphere(lon, lat)
        nearest = np.unravel_index(self._tree.query(wanted)[1], self._lat.shape)
        position = np.column_stack(nearest).astype(np.float64)
        to_grid_steps = np.linalg.pinv(self._steps[nearest])
        # Newton's method. Beyond the edge the miss does not shrink, so the position runs outwards.
        for _ in range(_LOCATING_STEPS):
            miss = wanted - self._point_at(position)
            position += np.einsum("pij,pj->pi", to_grid_steps, miss)
        whole = np.round(position)
        position = np.where(np.abs(position - whole) < _ON_POINT, whole, position)

        is_beyond = ((position < 0) | (position > np.array(self._lat.shape) - 1)).any(axis=1)
        # A place straight through the Earth has no sideways miss.
        is_outside = is_beyond | (np.linalg.norm(miss, axis=1) > 1)
        if is_outside.any():
            place = {"lat": lat[is_outside][0], "lon": lon[is_outside][0]}
            raise BadRequestError(
                f"The analysis needs data around {describe(place)}, which is outside the grid of "
                f"{self._who}.",
                advice=["Give data for a wider area, or choose a smaller box."],
            )
        return position

    def _point_at(self, position: Array) -> Array:
        """Return the (place, 3) points on the unit sphere at fractional rows and columns."""
        components = [
            ndimage.map_coordinates(self._points[..., axis], position.T, order=1, mode="nearest")
            for axis in range(3)
        ]
        points = np.column_stack(components)
        return np.asarray(points / np.linalg.norm(points, axis=1, keepdims=True))


def _on_unit_sphere(lon: Array, lat: Array) -> Array:
    lon = np.radians(lon)
    lat = np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def _samples_between(bounds: Array, step: float) -> Array:
    """Return (cell, sample) positions within each cell, about `step` apart."""
    widths = np.diff(bounds)
    sample_count = max(1, round(float(widths.max()) / step))
    return bounds[:-1, None] + widths[:, None] * midpoints(np.linspace(0, 1, sample_count + 1))
