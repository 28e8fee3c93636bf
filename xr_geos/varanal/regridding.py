"""Weights that carry a dataset's axes onto those of the analysis. They never extrapolate.

Each set of weights is a (target, source) matrix for one axis.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xr_geos.errors import BadRequestError
from xr_geos.varanal.fields import COORDINATE_TOLERANCE, describe, describe_extent
from xr_geos.varanal.grid import midpoints
from xr_geos.varanal.physics import Array
from xr_geos.varanal.positions import degrees_east_of

# Neighbours further apart than this many of the axis's own steps have a gap between them.
_GAP = 1.5


@dataclass(frozen=True, eq=False)
class SourceAxis:
    """One axis of an input dataset as plain numbers: degrees, or seconds since 1970."""

    name: str
    #: In the dataset's order, which need not be increasing.
    values: Array
    who: str

    @classmethod
    def of(cls, ds: xr.Dataset, name: str, who: str, *, around: float = 0.0) -> "SourceAxis":
        """Take an axis from `ds`. Longitudes are moved to within 180 degrees of `around`."""
        values = ds[name].values
        if name == "time":
            return cls(name, to_seconds(values), who)
        values = values.astype(np.float64)
        if name == "lon":
            values = degrees_east_of(values, around)
        return cls(name, values, who)

    @property
    def step(self) -> float:
        """The smallest distance between two of the values."""
        if len(self.values) < 2:
            raise BadRequestError(
                f"There is only one {self.name} in {self.who}.", advice=["Give at least two."]
            )
        return float(np.diff(np.sort(self.values)).min())

    def interpolation(self, targets: Array) -> Array:
        """Return the weights of linear interpolation. A target outside or in a gap is refused."""
        step = self.step
        order = np.argsort(self.values)
        ordered = self.values[order]
        below = np.clip(np.searchsorted(ordered, targets) - 1, 0, len(ordered) - 2)
        start = ordered[below]
        end = ordered[below + 1]

        # A target on a source point draws on that point alone, whatever the rounding.
        share = (targets - start) / (end - start)
        share[np.abs(targets - start) <= COORDINATE_TOLERANCE] = 0
        share[np.abs(targets - end) <= COORDINATE_TOLERANCE] = 1
        is_outside = (share < 0) | (share > 1)
        is_in_gap = (end - start > _GAP * step) & (share > 0) & (share < 1)
        self._refuse_uncovered(targets[is_outside | is_in_gap])

        weights = np.zeros((len(targets), len(ordered)))
        rows = np.arange(len(targets))
        weights[rows, order[below]] = 1 - share
        weights[rows, order[below + 1]] = share
        return weights

    def mean_between(self, limits: Array) -> Array:
        """Return weights for the mean of the interpolated source between neighbouring `limits`.

        Each interval is sampled at about the source's own step.
        """
        widths = np.diff(limits)
        sample_count = max(1, round(float(widths.max()) / self.step))
        shares = midpoints(np.linspace(0, 1, sample_count + 1))
        samples = [self.interpolation(limits[:-1] + share * widths) for share in shares]
        return np.asarray(np.mean(samples, axis=0))

    def overlap(self, limits: Array, bounds: Array | None = None) -> Array:
        """Return weights for the mean between neighbouring `limits` of a source made of means.

        Each source value holds within its row of `bounds`: by default, half a step either way.
        """
        if bounds is None:
            bounds = self.values[:, None] + np.array([-0.5, 0.5]) * self.step
        overlap_start = np.maximum(limits[:-1, None], bounds[:, 0])
        overlap_end = np.minimum(limits[1:, None], bounds[:, 1])
        lengths = overlap_end - overlap_start
        lengths[lengths <= COORDINATE_TOLERANCE] = 0
        covered = lengths.sum(axis=1)
        falls_short = covered < np.diff(limits) - 4 * COORDINATE_TOLERANCE
        self._refuse_uncovered(midpoints(limits)[falls_short])
        return np.asarray(lengths / covered[:, None])

    def _refuse_uncovered(self, uncovered: Array) -> None:
        """Raise if there is any position for which the dataset has no data."""
        if not len(uncovered):
            return
        place: Any = uncovered[0]
        values: Any = self.values
        advice = "Give data for a wider area, or choose a smaller box."
        if self.name == "time":
            place = np.round(place).astype("datetime64[s]")
            values = np.round(values).astype("datetime64[s]")
            advice = "Add the files for that time, or choose another start and end."
        raise BadRequestError(
            f"The analysis needs data around {describe({self.name: place})}, and there is none in "
            f"{self.who}: {describe_extent(values, self.name)}.",
            advice=[advice],
        )


def to_seconds(times: NDArray[np.datetime64]) -> Array:
    """Return seconds since 1970."""
    return np.asarray((times - np.datetime64(0, "s")) / np.timedelta64(1, "s"), dtype=np.float64)


def points_used(*weights: Array) -> NDArray[np.intp]:
    """Return the source points that any of the matrices draws on, so that no others are read."""
    return np.flatnonzero(np.concatenate(weights).any(axis=0))


def apply_weights(weights: Array, field: Array, axis: int) -> Array:
    """Apply a matrix along one axis. A result is NaN only if a value that it draws on is."""
    # In a plain product, NaN would spread even through weights of zero.
    missing = ~np.isfinite(field)
    result = np.tensordot(weights, np.where(missing, 0, field), (1, axis))
    if missing.any():
        missing_count = np.tensordot(weights != 0, missing.astype(np.float64), (1, axis))
        result[missing_count > 0] = np.nan
    return np.moveaxis(result, 0, axis)


def least_drawn_on(weights: Array, field: Array, axis: int) -> Array:
    """Return the least of the values that each row of `weights` draws on, or NaN if any is."""
    minima = []
    for row in weights:
        drawn_on = np.compress(row > 0, field, axis)
        minima.append(drawn_on.min(axis))
    return np.stack(minima, axis)


def log_pressure_weights(source: Array, targets: Array) -> Array:
    """Return the weights of interpolation in ln p, between levels in any order.

    The row of a target beyond the source's outer levels is all zero.
    """
    # Rounding must not put a target just outside the source's levels.
    nearest = source[np.abs(source - targets[:, None]).argmin(axis=1)]
    targets = np.where(np.isclose(nearest, targets, rtol=1e-6, atol=0), nearest, targets)
    order = np.argsort(source)
    weights = np.zeros((len(targets), len(source)))
    # A level's weights are the interpolation of a profile that is 1 there and 0 elsewhere.
    for level, profile in zip(order, np.eye(len(source)), strict=True):
        weights[:, level] = np.interp(
            np.log(targets), np.log(source[order]), profile, left=0, right=0
        )
    return weights


def interpolate_levels(field: Array, source: Array, targets: Array) -> Array:
    """Interpolate (time, level, y, x) values in ln p. They are NaN beyond the source's levels."""
    weights = log_pressure_weights(source, targets)
    values = apply_weights(weights, field, axis=1)
    values[:, ~weights.any(axis=1)] = np.nan
    return values
