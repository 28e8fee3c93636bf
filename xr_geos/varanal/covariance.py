"""The background error covariance B, kept as standard deviations and two correlation matrices."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from xr_geos.common.constants import EARTH_RADIUS
from xr_geos.errors import BadRequestError
from xr_geos.varanal.grid import Grid, across
from xr_geos.varanal.physics import Array


@dataclass(frozen=True, kw_only=True)
class ErrorModel:
    """How uncertain the background is, which decides where the analysis adjusts it.

    Parameters
    ----------
    source
        ``"spread"``: the variance between backgrounds. ``"time"``: the variance in time of each.
        ``"auto"``: the spread if there are several backgrounds.
    time_fraction
        The share of the standard deviation in time that counts as error; the rest is weather.
    wind, humidity, energy
        Instrument errors, added in quadrature: m s-1, a fraction of q, and K.
    horizontal_km, vertical_hpa
        Distances over which the correlation of errors falls to 1/e. Zero for no correlation.
    """

    source: Literal["auto", "spread", "time"] = "auto"
    time_fraction: float = 0.2
    wind: float = 0.5
    humidity: float = 0.03
    energy: float = 0.2
    horizontal_km: float = 100.0
    vertical_hpa: float = 50.0

    def __post_init__(self) -> None:
        if self.source not in ("auto", "spread", "time"):
            raise BadRequestError(f"source is {self.source!r}. Use 'auto', 'spread' or 'time'.")
        for name in ("wind", "humidity", "energy"):
            if not 0 < getattr(self, name) < np.inf:
                raise BadRequestError(
                    f"The instrument error {name}={getattr(self, name)} must be above zero."
                )
        for name in ("time_fraction", "horizontal_km", "vertical_hpa"):
            if not 0 <= getattr(self, name) < np.inf:
                raise BadRequestError(f"{name}={getattr(self, name)} must be zero or more.")


@dataclass(frozen=True, eq=False)
class Covariance:
    """B = deviation (horizontal x vertical) deviation, for each variable and time separately."""

    #: (3, face, 1, level)
    deviation: Array
    #: (3, face, face)
    horizontal: Array
    vertical: Array

    def correlate(self, field: Array) -> Array:
        """Multiply a state by the correlation matrix."""
        return _multiply(self.horizontal, self.vertical, field)

    def root(self, field: Array) -> Array:
        """Multiply by U, where the correlation matrix is U U^T."""
        return _multiply(*self._factors, field)

    def root_transposed(self, field: Array) -> Array:
        horizontal, vertical = self._factors
        return _multiply(horizontal.swapaxes(1, 2), vertical.T, field)

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        horizontal, vertical = map(np.linalg.cholesky, (self.horizontal, self.vertical))
        return np.asarray(horizontal), np.asarray(vertical)


def _multiply(horizontal: Array, vertical: Array, field: Array) -> Array:
    result = np.empty_like(field)
    for variable, matrix in enumerate(horizontal):
        levels = field[variable].reshape(-1, len(vertical)) @ vertical.T
        result[variable] = across(matrix, levels.reshape(field.shape[1:]))
    return result


def member_covariances(model: ErrorModel, grid: Grid, states: Sequence[Array]) -> list[Covariance]:
    """The covariance with which to analyse each background."""
    if model.source == "spread" and len(states) < 2:
        raise BadRequestError(
            "Errors from the spread need at least two backgrounds. Give more, or use the "
            "variance in time (source='time', or --errors time)."
        )
    if model.source == "time" or len(states) == 1:
        variances = [model.time_fraction**2 * state.var(axis=2, ddof=1) for state in states]
    else:
        mean = sum(states) / len(states)
        squares = sum(np.mean((state - mean) ** 2, axis=2) for state in states)
        variances = [squares / (len(states) - 1)] * len(states)

    instrument = np.array([model.wind, model.humidity, model.energy])[:, None, None]
    horizontal = _horizontal_correlation(grid, 1000 * model.horizontal_km)
    separation = np.abs(grid.pressure[:, None] - grid.pressure)
    vertical = _decay(separation, 100 * model.vertical_hpa)
    return [
        Covariance(np.sqrt(variance + instrument**2)[:, :, None], horizontal, vertical)
        for variance in variances
    ]


def _horizontal_correlation(grid: Grid, length: float) -> Array:
    lon, lat = np.radians(grid.face_positions)
    points = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    # Chords, because an exponential of straight-line distance is always positive definite.
    chord = np.sqrt(sum((axis[:, None] - axis) ** 2 for axis in points))
    scalar = _decay(EARTH_RADIUS * chord, length)
    # The wind on west-east faces is u and on the others v: two variables, so uncorrelated.
    is_u = np.arange(len(lon)) < grid.x_face_count
    return np.stack([scalar * (is_u[:, None] == is_u), scalar, scalar])


def _decay(distance: Array, length: float) -> Array:
    return np.exp(-distance / length) if length else np.eye(len(distance))
