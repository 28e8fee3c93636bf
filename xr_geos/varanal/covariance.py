"""The background error covariance B, kept as standard deviations and their correlations."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import sparse

from xr_geos.common.constants import EARTH_RADIUS
from xr_geos.errors import BadRequestError
from xr_geos.varanal.budgets import WIND
from xr_geos.varanal.grid import Grid, across
from xr_geos.varanal.physics import Array


@dataclass(frozen=True, kw_only=True)
class ErrorModel:
    """How uncertain the background is, which decides where the analysis adjusts it.

    Parameters
    ----------
    source
        ``"spread"``: the variance between backgrounds. ``"time"``: the variance in time of each.
        ``"auto"``: the spread if there are several backgrounds. ``"differences"``: as in ARM's
        report, the spread, and correlations from the differences between backgrounds too,
        limited to neighbouring cells and levels.
    time_fraction
        The share of the standard deviation in time that counts as error; the rest is weather.
    wind, humidity, energy
        Instrument errors, added in quadrature: m s-1, a fraction of q, and K.
    horizontal_km, vertical_hpa
        Distances over which the correlation of errors falls to 1/e. Zero for no correlation.
        Not used with ``source="differences"``.

    Examples
    --------
    >>> from xr_geos import varanal
    >>> backgrounds, constraints = varanal.sample_case(times=3)
    >>> errors = varanal.ErrorModel(wind=1.0, horizontal_km=150)
    >>> result = varanal.analyze(backgrounds, constraints, errors=errors)
    """

    source: Literal["auto", "spread", "time", "differences"] = "auto"
    time_fraction: float = 0.2
    wind: float = 0.5
    humidity: float = 0.03
    energy: float = 0.2
    horizontal_km: float = 100.0
    vertical_hpa: float = 50.0

    def __post_init__(self) -> None:
        if self.source not in ("auto", "spread", "time", "differences"):
            raise BadRequestError(
                f"source is {self.source!r}. Use 'auto', 'spread', 'time' or 'differences'."
            )
        for name in ("wind", "humidity", "energy"):
            if not 0 < getattr(self, name) < np.inf:
                raise BadRequestError(
                    f"The instrument error {name}={getattr(self, name)} must be above zero."
                )
        for name in ("time_fraction", "horizontal_km", "vertical_hpa"):
            if not 0 <= getattr(self, name) < np.inf:
                raise BadRequestError(f"{name}={getattr(self, name)} must be zero or more.")


@dataclass(frozen=True, eq=False)
class Covariance(ABC):
    """B = deviation C deviation. C correlates no two variables, and no two times."""

    #: (3, face, 1, level)
    deviation: Array

    @abstractmethod
    def correlate(self, field: Array) -> Array:
        """Multiply a state by C."""

    @abstractmethod
    def only_between(self, faces: Array) -> "Covariance":
        """With no correlation between two faces for which the matrix `faces` is zero."""

    @abstractmethod
    def wind_between_faces(self) -> Array:
        """The correlation of the wind at a typical level, as (face, face)."""


@dataclass(frozen=True, eq=False)
class Prescribed(Covariance):
    """C is a horizontal correlation times a vertical one."""

    #: (3, face, face)
    horizontal: Array
    vertical: Array

    def correlate(self, field: Array) -> Array:
        result = np.empty_like(field)
        for variable, matrix in enumerate(self.horizontal):
            levels = field[variable].reshape(-1, len(self.vertical)) @ self.vertical.T
            result[variable] = across(matrix, levels.reshape(field.shape[1:]))
        return result

    def only_between(self, faces: Array) -> Covariance:
        return replace(self, horizontal=self.horizontal * faces)

    def wind_between_faces(self) -> Array:
        return np.asarray(self.horizontal[WIND])


@dataclass(frozen=True, eq=False)
class Sampled(Covariance):
    """C is one sparse matrix for each variable, over its faces and within them its levels."""

    matrices: list[Any]

    def correlate(self, field: Array) -> Array:
        faces, times, levels = field.shape[1:]
        result = np.empty_like(field)
        for variable, matrix in enumerate(self.matrices):
            product = matrix @ field[variable].swapaxes(1, 2).reshape(-1, times)
            result[variable] = product.reshape(faces, levels, times).swapaxes(1, 2)
        return result

    def only_between(self, faces: Array) -> Covariance:
        levels, kept = self.deviation.shape[-1], []
        for matrix in self.matrices:
            entries = matrix.tocoo(copy=True)
            entries.data *= faces[entries.row // levels, entries.col // levels]
            entries.eliminate_zeros()
            kept.append(entries.tocsr())
        return replace(self, matrices=kept)

    def wind_between_faces(self) -> Array:
        levels, matrix = self.deviation.shape[-1], self.matrices[WIND]
        total = sum(matrix[level::levels, level::levels] for level in range(levels))
        return np.asarray(sparse.csr_array(total).toarray() / levels)


def member_covariances(model: ErrorModel, grid: Grid, states: Sequence[Array]) -> list[Covariance]:
    """The covariance with which to analyse each background."""
    if model.source in ("spread", "differences") and len(states) < 2:
        raise BadRequestError(
            f"Errors from the {model.source} need at least two backgrounds. Give more, or use the "
            "variance in time (source='time', or --errors time)."
        )
    if model.source == "time" or len(states) == 1:
        variances = [model.time_fraction**2 * state.var(axis=2, ddof=1) for state in states]
    else:
        mean = sum(states) / len(states)
        squares = sum(np.mean((state - mean) ** 2, axis=2) for state in states)
        variances = [squares / (len(states) - 1)] * len(states)

    instrument = np.array([model.wind, model.humidity, model.energy])[:, None, None]
    deviations = [np.sqrt(variance + instrument**2)[:, :, None] for variance in variances]
    if model.source == "differences":
        return [_from_differences(grid, states, deviations[0])] * len(states)
    horizontal = _horizontal_correlation(grid, 1000 * model.horizontal_km)
    separation = np.abs(grid.pressure[:, None] - grid.pressure)
    vertical = _decay(separation, 100 * model.vertical_hpa)
    return [Prescribed(deviation, horizontal, vertical) for deviation in deviations]


def _from_differences(grid: Grid, states: Sequence[Array], deviation: Array) -> Sampled:
    """The covariance of the members about their mean, over all times, between neighbours only.

    Simply cutting it off beyond the neighbours could leave a negative variance in some direction.
    A weight that falls linearly to zero at two cells or levels cannot, since it is itself a
    correlation function (Schur's product theorem).
    """
    _, face_count, times, levels = states[0].shape
    horizontal = np.ones((face_count, face_count))
    for position, bounds in zip(
        grid.face_positions, (grid.lon_bounds, grid.lat_bounds), strict=True
    ):
        horizontal *= _taper(np.interp(position, bounds, np.arange(len(bounds))))
    vertical = _taper(np.arange(float(levels)))
    level, other_level = np.nonzero(vertical)

    matrices = []
    for variable, weights in enumerate(_for_each_variable(grid, horizontal)):
        members = np.stack([state[variable] for state in states])
        scaled = (members - members.mean(axis=0)) / deviation[variable]
        # As (face, level, sample).
        errors = scaled.transpose(1, 3, 0, 2).reshape(face_count, levels, -1)
        errors /= np.sqrt((len(states) - 1) * times)
        rows, columns, values = [], [], []
        for face, other in zip(*np.nonzero(weights), strict=True):
            between = (errors[face] @ errors[other].T * vertical)[level, other_level]
            rows.append(face * levels + level)
            columns.append(other * levels + other_level)
            values.append(weights[face, other] * between)
        matrix = sparse.csr_array((np.ravel(values), (np.ravel(rows), np.ravel(columns))))
        # The instrument error makes up the rest of each variance, and is uncorrelated.
        matrix.setdiag(1)
        matrices.append(matrix)
    return Sampled(deviation, matrices)


def _taper(steps: Array) -> Array:
    return np.maximum(1 - np.round(np.abs(steps[:, None] - steps), 6) / 2, 0)


def _horizontal_correlation(grid: Grid, length: float) -> Array:
    lon, lat = np.radians(grid.face_positions)
    points = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    # Chords, because an exponential of straight-line distance is always positive definite.
    chord = np.sqrt(sum((axis[:, None] - axis) ** 2 for axis in points))
    return _for_each_variable(grid, _decay(EARTH_RADIUS * chord, length))


def _for_each_variable(grid: Grid, scalar: Array) -> Array:
    # The wind on west-east faces is u and on the others v: two variables, so uncorrelated.
    is_u = np.arange(len(scalar)) < grid.x_face_count
    return np.stack([scalar * (is_u[:, None] == is_u), scalar, scalar])


def _decay(distance: Array, length: float) -> Array:
    return np.exp(-distance / length) if length else np.eye(len(distance))
