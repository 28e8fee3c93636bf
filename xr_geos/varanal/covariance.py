"""The background error covariance B (equation 15), as standard deviations and correlations."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import sparse

from xr_geos.common.constants import EARTH_RADIUS
from xr_geos.errors import Advice, BadRequestError, Term
from xr_geos.varanal.budgets import WIND
from xr_geos.varanal.grid import StaggeredGrid, along_places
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
                f"source is {self.source!r}.",
                advice=["Use 'auto', 'spread', 'time' or 'differences'."],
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
        """Return a copy without correlation wherever the (face, face) matrix `faces` is zero."""

    @abstractmethod
    def wind_between_faces(self) -> Array:
        """Return the correlation of the wind at a typical level, as (face, face)."""


@dataclass(frozen=True, eq=False)
class PrescribedCovariance(Covariance):
    """A covariance whose C is a horizontal correlation times a vertical one."""

    #: (3, face, face)
    horizontal: Array
    #: (level, level)
    vertical: Array

    def correlate(self, field: Array) -> Array:
        result = np.empty_like(field)
        for variable, horizontal in enumerate(self.horizontal):
            profiles = field[variable].reshape(-1, len(self.vertical))
            smoothed = (profiles @ self.vertical.T).reshape(field.shape[1:])
            result[variable] = along_places(horizontal, smoothed)
        return result

    def only_between(self, faces: Array) -> Covariance:
        return replace(self, horizontal=self.horizontal * faces)

    def wind_between_faces(self) -> Array:
        return np.asarray(self.horizontal[WIND])


@dataclass(frozen=True, eq=False)
class SampledCovariance(Covariance):
    """A covariance whose C is estimated from the differences between backgrounds."""

    #: A sparse matrix for each variable. Rows and columns are numbered face * level_count + level.
    matrices: list[Any]

    def correlate(self, field: Array) -> Array:
        _, face_count, time_count, level_count = field.shape
        result = np.empty_like(field)
        for variable, matrix in enumerate(self.matrices):
            column_per_time = field[variable].swapaxes(1, 2).reshape(-1, time_count)
            product = matrix @ column_per_time
            result[variable] = product.reshape(face_count, level_count, time_count).swapaxes(1, 2)
        return result

    def only_between(self, faces: Array) -> Covariance:
        level_count = self.deviation.shape[-1]
        matrices = []
        for matrix in self.matrices:
            entries = matrix.tocoo(copy=True)
            entries.data *= faces[entries.row // level_count, entries.col // level_count]
            entries.eliminate_zeros()
            matrices.append(entries.tocsr())
        return replace(self, matrices=matrices)

    def wind_between_faces(self) -> Array:
        level_count = self.deviation.shape[-1]
        wind = self.matrices[WIND]
        total = sum(wind[level::level_count, level::level_count] for level in range(level_count))
        return np.asarray(sparse.csr_array(total).toarray() / level_count)


def member_covariances(
    model: ErrorModel, grid: StaggeredGrid, states: Sequence[Array]
) -> list[Covariance]:
    """Return the covariance with which to analyse each of the backgrounds' `states`."""
    if model.source in ("spread", "differences") and len(states) < 2:
        from_time = Term("source='time'", "--errors time")
        raise BadRequestError(
            f"Errors from the {model.source} need at least two backgrounds.",
            advice=[Advice("Give more, or use the variance in time (", from_time, ").")],
        )
    deviations = _standard_deviations(model, states)
    if model.source == "differences":
        return [_from_differences(grid, states, deviations[0])] * len(states)
    horizontal = _horizontal_correlation(grid, 1000 * model.horizontal_km)
    separation = np.abs(grid.pressure[:, None] - grid.pressure)
    vertical = _exponential_correlation(separation, 100 * model.vertical_hpa)
    return [PrescribedCovariance(deviation, horizontal, vertical) for deviation in deviations]


def _standard_deviations(model: ErrorModel, states: Sequence[Array]) -> list[Array]:
    """Return each background's error as (3, face, 1, level): it is the same at all times."""
    time_axis = 2
    if model.source == "time" or len(states) == 1:
        variances = [model.time_fraction**2 * state.var(time_axis, ddof=1) for state in states]
    else:
        mean = sum(states) / len(states)
        squares = sum(np.mean((state - mean) ** 2, axis=time_axis) for state in states)
        variances = [squares / (len(states) - 1)] * len(states)
    instrument = np.array([model.wind, model.humidity, model.energy])[:, None, None]
    return [np.sqrt(variance + instrument**2)[:, :, None] for variance in variances]


def _from_differences(
    grid: StaggeredGrid, states: Sequence[Array], deviation: Array
) -> SampledCovariance:
    """Estimate the covariance from the members' departures from their mean, over all times.

    Only neighbours stay correlated. Simply cutting the covariance off beyond them could leave a
    negative variance in some direction. A weight that falls linearly to zero at two cells or levels
    cannot, since it is itself a correlation function (Schur's product theorem).
    """
    _, face_count, time_count, level_count = states[0].shape
    lon, lat = grid.face_positions
    cells_east = np.interp(lon, grid.lon_bounds, np.arange(len(grid.lon_bounds)))
    cells_north = np.interp(lat, grid.lat_bounds, np.arange(len(grid.lat_bounds)))
    face_tapers = _for_each_variable(grid, _taper(cells_east) * _taper(cells_north))
    level_taper = _taper(np.arange(float(level_count)))

    matrices = []
    for variable, face_taper in enumerate(face_tapers):
        members = np.stack([state[variable] for state in states])
        departures = (members - members.mean(axis=0)) / deviation[variable]
        # Every member at every time is one sample.
        samples = departures.transpose(1, 3, 0, 2).reshape(face_count, level_count, -1)
        samples /= np.sqrt((len(states) - 1) * time_count)
        matrices.append(_tapered_correlation(samples, face_taper, level_taper))
    return SampledCovariance(deviation, matrices)


def _tapered_correlation(samples: Array, face_taper: Array, level_taper: Array) -> Any:
    """Return the sparse correlation matrix of normalised (face, level, sample) errors."""
    level_count = len(level_taper)
    level, other_level = np.nonzero(level_taper)
    rows = []
    columns = []
    values = []
    for face, other_face in zip(*np.nonzero(face_taper), strict=True):
        between_levels = samples[face] @ samples[other_face].T * level_taper
        rows.append(face * level_count + level)
        columns.append(other_face * level_count + other_level)
        values.append(face_taper[face, other_face] * between_levels[level, other_level])
    matrix = sparse.csr_array((np.ravel(values), (np.ravel(rows), np.ravel(columns))))
    # The instrument error makes up the rest of each variance, and is uncorrelated.
    matrix.setdiag(1)
    return matrix


def _taper(positions: Array) -> Array:
    """Return a weight for each two positions, which falls from 1 to 0 at a distance of two."""
    # Rounded, so that a distance of two gives exactly zero and the matrix stays sparse.
    distance = np.round(np.abs(positions[:, None] - positions), 6)
    return np.maximum(1 - distance / 2, 0)


def _horizontal_correlation(grid: StaggeredGrid, length: float) -> Array:
    """Return a (3, face, face) correlation that falls to 1/e at `length` metres."""
    lon, lat = np.radians(grid.face_positions)
    on_unit_sphere = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    # Chords, because an exponential of straight-line distance is always positive definite.
    chord = np.sqrt(sum((axis[:, None] - axis) ** 2 for axis in on_unit_sphere))
    return _for_each_variable(grid, _exponential_correlation(EARTH_RADIUS * chord, length))


def _for_each_variable(grid: StaggeredGrid, between_faces: Array) -> Array:
    """Stack a (face, face) correlation for the wind, ln q and s."""
    # The wind on x faces is u and on y faces v, which equation 15 leaves uncorrelated.
    is_u = np.arange(len(between_faces)) < grid.x_face_count
    is_same_component = is_u[:, None] == is_u
    return np.stack([between_faces * is_same_component, between_faces, between_faces])


def _exponential_correlation(distance: Array, length: float) -> Array:
    if length == 0:
        return np.eye(len(distance))
    return np.exp(-distance / length)
