"""Averages observations over cells and time steps, and passes over those that are missing.

*Shares* are a sparse (target, source) matrix: how much of each cell, or of each time step, one
observation covers. A row adds up to less than 1 where observations are lacking.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from xr_geos.varanal.physics import Array

#: A cell or a step has a mean only if observations cover half of it, give or take rounding.
LEAST_COVERAGE = 0.499
# In degrees or seconds. A shorter overlap is only the rounding of float32 coordinates.
_SLIVER = 1e-4


class Combined(NamedTuple):
    """A value for each target, and the share of the target that observations cover."""

    values: Array
    coverage: Array


def as_intervals(limits: Array) -> Array:
    """Return the start and end of the intervals between neighbouring `limits`, as (interval, 2)."""
    return np.column_stack([limits[:-1], limits[1:]])


def usual_spacing(points: Array, default: float) -> float:
    """Return the median distance between neighbours, or `default` if there is only one point."""
    if len(points) < 2:
        return default
    return float(np.quantile(np.diff(np.sort(points)), 0.5, method="lower"))


def intervals_around(points: Array, spacing: float, longest: float) -> Array:
    """Give each point the interval halfway to its neighbours, but no longer than `longest`.

    The outer two points reach half of `spacing` outwards. Points may be in any order.
    """
    order = np.argsort(points)
    distances = np.concatenate([[spacing], np.diff(points[order]), [spacing]])
    reach = np.minimum(distances, longest) / 2
    intervals = np.empty((len(points), 2))
    intervals[order, 0] = points[order] - reach[:-1]
    intervals[order, 1] = points[order] + reach[1:]
    return intervals


def interval_shares(targets: Array, sources: Array) -> Any:
    """Return the shares of `targets`, which are increasing intervals, that `sources` cover."""
    first_target = np.searchsorted(targets[:, 1], sources[:, 0], side="right")
    past_last_target = np.searchsorted(targets[:, 0], sources[:, 1], side="left")
    counts = np.maximum(past_last_target - first_target, 0)

    # List each source once for every target that it touches.
    source = np.repeat(np.arange(len(sources)), counts)
    number_within_source = np.arange(len(source)) - (np.cumsum(counts) - counts)[source]
    target = first_target[source] + number_within_source

    start = np.maximum(targets[target, 0], sources[source, 0])
    end = np.minimum(targets[target, 1], sources[source, 1])
    shares = (end - start) / np.diff(targets)[target, 0]
    is_kept = end - start > _SLIVER
    entries = (shares[is_kept], (target[is_kept], source[is_kept]))
    return sparse.csr_array(entries, shape=(len(targets), len(sources)))


def matching_shares(targets: Array, sources: Array, limits: Array, tolerance: float) -> Any:
    """Return shares that pick the source at each target, or None if they would not do.

    They do only if every target has its source, and no other source lies within the outer `limits`.
    """
    within = np.flatnonzero(
        (sources >= limits[0] - tolerance) & (sources <= limits[-1] + tolerance)
    )
    within = within[np.argsort(sources[within])]
    if len(within) != len(targets) or np.abs(sources[within] - targets).max() > tolerance:
        return None
    entries = (np.ones(len(targets)), (np.arange(len(targets)), within))
    return sparse.csr_array(entries, shape=(len(targets), len(sources)))


def shares_of_one(target_count: int) -> Any:
    """Return the shares of a single value that holds for every target."""
    return sparse.csr_array(np.ones((target_count, 1)))


def mean_of_known(shares: Any, values: Array) -> Combined:
    """Average (source, other) values. The mean is NaN where they cover too little."""
    is_known = ~np.isnan(values)
    coverage = shares @ is_known.astype(np.float64)
    total = shares @ np.where(is_known, values, 0)
    mean = total / np.where(coverage >= LEAST_COVERAGE, coverage, np.nan)
    return Combined(mean, coverage)


def highest_cloud(shares: Any, pressure: Array) -> Combined:
    """Take the least of (source, other) cloud-top pressures, where infinity is a clear sky.

    One sighting shows a cloud, but a clear sky needs as much coverage as a mean does.
    """
    coverage = shares @ (~np.isnan(pressure)).astype(np.float64)
    least = np.empty(coverage.shape)
    for target in range(len(least)):
        sources = shares.indices[shares.indptr[target] : shares.indptr[target + 1]]
        least[target] = np.fmin.reduce(pressure[sources], axis=0, initial=np.inf)
    least[np.isinf(least) & (coverage < LEAST_COVERAGE)] = np.nan
    return Combined(least, coverage)
