"""Weights that carry one axis of a source onto the analysis grid. They never extrapolate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xr_geos.errors import BadRequestError
from xr_geos.varanal.fields import COORDINATE_TOLERANCE, describe, extent
from xr_geos.varanal.grid import midpoints
from xr_geos.varanal.physics import Array

# Neighbours further apart than this many of the axis's own steps have a gap between them.
_GAP = 1.5


@dataclass(frozen=True, eq=False)
class Axis:
    """One axis of a source as plain numbers: degrees, or seconds since 1970."""

    name: str
    values: Array
    who: str

    @classmethod
    def of(cls, ds: xr.Dataset, name: str, who: str, *, around: float = 0.0) -> "Axis":
        """Longitudes are moved to within half a turn of `around`."""
        values = ds[name].values
        if name == "time":
            return cls(name, to_seconds(values), who)
        values = values.astype(np.float64)
        if name == "lon":
            values = values - 360 * np.round((values - around) / 360)
        return cls(name, values, who)

    @property
    def step(self) -> float:
        if len(self.values) < 2:
            raise BadRequestError(
                f"There is only one {self.name} in {self.who}. Give at least two."
            )
        return float(np.diff(np.sort(self.values)).min())

    def interpolation(self, targets: Array) -> Array:
        """Linear interpolation, as a matrix (target, source)."""
        step, order = self.step, np.argsort(self.values)
        ordered = self.values[order]
        below = np.clip(np.searchsorted(ordered, targets) - 1, 0, len(ordered) - 2)
        start, end = ordered[below], ordered[below + 1]
        share = (targets - start) / (end - start)
        share[np.abs(targets - start) <= COORDINATE_TOLERANCE] = 0
        share[np.abs(targets - end) <= COORDINATE_TOLERANCE] = 1
        in_gap = (end - start > _GAP * step) & (share > 0) & (share < 1)
        self._refuse(targets[(share < 0) | (share > 1) | in_gap])
        weights = np.zeros((len(targets), len(ordered)))
        rows = np.arange(len(targets))
        weights[rows, order[below]], weights[rows, order[below + 1]] = 1 - share, share
        return weights

    def mean_between(self, edges: Array) -> Array:
        """The mean of the interpolated source over each interval, sampled at its own step."""
        count = max(1, round(float(np.diff(edges).max()) / self.step))
        shares = midpoints(np.linspace(0, 1, count + 1))
        samples = [self.interpolation(edges[:-1] + share * np.diff(edges)) for share in shares]
        return np.asarray(np.mean(samples, axis=0))

    def overlap(self, edges: Array, bounds: Array | None = None) -> Array:
        """The mean over each interval of a source that is constant within its own `bounds`."""
        if bounds is None:
            bounds = self.values[:, None] + np.array([-0.5, 0.5]) * self.step
        shared = np.minimum(edges[1:, None], bounds[:, 1])
        shared = shared - np.maximum(edges[:-1, None], bounds[:, 0])
        shared[shared <= COORDINATE_TOLERANCE] = 0
        covered = shared.sum(axis=1)
        self._refuse(midpoints(edges)[covered < np.diff(edges) - 4 * COORDINATE_TOLERANCE])
        return np.asarray(shared / covered[:, None])

    def _refuse(self, uncovered: Array) -> None:
        if not len(uncovered):
            return
        place: Any = uncovered[0]
        values: Any = self.values
        advice = "Give data for a wider area, or choose a smaller box."
        if self.name == "time":
            place, values = (np.round(x).astype("datetime64[s]") for x in (place, values))
            advice = "Add the files for that time, or choose another start and end."
        raise BadRequestError(
            f"The analysis needs data around {describe({self.name: place})}, and there is none in "
            f"{self.who}: {extent(values, self.name)}. {advice}"
        )


def to_seconds(times: NDArray[np.datetime64]) -> Array:
    return np.asarray((times - np.datetime64(0, "s")) / np.timedelta64(1, "s"), dtype=np.float64)


def used_by(*weights: Array) -> NDArray[np.intp]:
    """The source points that any of the matrices draws on, so that no others are read."""
    return np.flatnonzero(np.concatenate(weights).any(axis=0))


def apply(weights: Array, field: Array, axis: int) -> Array:
    """Apply a matrix along one axis. A result is NaN only if a value that it draws on is."""
    missing = ~np.isfinite(field)
    result = np.tensordot(weights, np.where(missing, 0, field), (1, axis))
    if missing.any():
        result[np.tensordot(weights != 0, missing.astype(np.float64), (1, axis)) > 0] = np.nan
    return np.moveaxis(result, 0, axis)


def lowest(weights: Array, field: Array, axis: int) -> Array:
    """Like `apply`, but the least of the values drawn on. NaN only if all of them are."""
    minima = [np.fmin.reduce(np.compress(row > 0, field, axis), axis) for row in weights]
    return np.stack(minima, axis)


def log_pressure_weights(source: Array, targets: Array) -> Array:
    """Interpolation in ln p between levels in Pa, in any order. Rows out of range are zero."""
    order = np.argsort(source)
    nearest = source[np.abs(source - targets[:, None]).argmin(axis=1)]
    targets = np.where(np.isclose(nearest, targets, rtol=1e-6, atol=0), nearest, targets)
    weights = np.zeros((len(targets), len(source)))
    for column, unit in zip(order, np.eye(len(source)), strict=True):
        weights[:, column] = np.interp(np.log(targets), np.log(source[order]), unit, 0, 0)
    return weights
