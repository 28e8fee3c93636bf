"""The analysis grid that the user asks for, and weights that carry a source's axes onto it.

The weights never extrapolate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xr_geos.common.dates import parse_span
from xr_geos.common.selection import parse_box
from xr_geos.errors import BadRequestError
from xr_geos.varanal.fields import COORDINATE_TOLERANCE, describe, extent
from xr_geos.varanal.grid import midpoints
from xr_geos.varanal.physics import Array

#: The report's 37 levels in hPa, from the top down.
DEFAULT_LEVELS = np.arange(100.0, 1001.0, 25.0)
#: Horizontal correlations are dense matrices, whose size goes with the square of this.
MAX_CELLS = 1600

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

    def mean_between(self, limits: Array) -> Array:
        """The mean of the interpolated source over each interval, sampled at its own step."""
        count = max(1, round(float(np.diff(limits).max()) / self.step))
        shares = midpoints(np.linspace(0, 1, count + 1))
        samples = [self.interpolation(limits[:-1] + share * np.diff(limits)) for share in shares]
        return np.asarray(np.mean(samples, axis=0))

    def overlap(self, limits: Array, bounds: Array | None = None) -> Array:
        """The mean over each interval of a source that is constant within its own `bounds`."""
        if bounds is None:
            bounds = self.values[:, None] + np.array([-0.5, 0.5]) * self.step
        shared = np.minimum(limits[1:, None], bounds[:, 1])
        shared = shared - np.maximum(limits[:-1, None], bounds[:, 0])
        shared[shared <= COORDINATE_TOLERANCE] = 0
        covered = shared.sum(axis=1)
        self._refuse(midpoints(limits)[covered < np.diff(limits) - 4 * COORDINATE_TOLERANCE])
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


def check_box(bbox: Sequence[float]) -> tuple[float, float, float, float]:
    """West, south, east, north, with east beyond west also across the dateline."""
    west, south, east, north = parse_box(bbox)
    if west == east or south == north:
        raise BadRequestError(
            f"bbox is {tuple(bbox)}. Give (west, south, east, north) in degrees, around some area."
        )
    return west, south, east + 360 * (east < west), north


def cell_bounds(start: float, end: float, size: float | None, source: Axis) -> Array:
    """Bounds of cells of `size` degrees, or of about the source's own."""
    count = max(1, round((end - start) / (size or source.step)))
    if size is not None and abs(count * size - (end - start)) > COORDINATE_TOLERANCE:
        raise BadRequestError(
            f"Cells of {size:g} degrees do not fit {source.name} {start:g} to {end:g}. "
            f"End the box at {start + count * size:g}, or change the resolution."
        )
    return np.linspace(start, end, count + 1)


def check_cell_count(lon_bounds: Array, lat_bounds: Array) -> None:
    columns, rows = len(lon_bounds) - 1, len(lat_bounds) - 1
    if columns * rows > MAX_CELLS:
        raise BadRequestError(
            f"The domain has {columns} x {rows} cells, and the analysis takes at most "
            f"{MAX_CELLS}. Choose a smaller box (bbox, --bbox) or a coarser resolution."
        )


def check_levels(levels: Sequence[float] | Array) -> Array:
    """Levels in hPa, from the top down."""
    ordered = np.unique(np.asarray(levels, dtype=np.float64))
    if len(ordered) < 3 or not (ordered[0] > 0 and ordered[-1] <= 1100):
        raise BadRequestError(
            f"The levels are {ordered.tolist()}. Give at least three pressures in hPa, "
            "from the ground to above the weather."
        )
    return ordered


def analysis_times(source: Axis, start: Any, end: Any, step: Any) -> NDArray[np.datetime64]:
    """Times from `start` to `end`, which is inclusive as in xarray: a day means all of it."""
    first, last = (pd.Timestamp(round(x), unit="s") for x in np.sort(source.values)[[0, -1]])
    try:
        if start is not None:
            first = _in_utc(start)
        if end is not None:
            finish = _in_utc(end, is_whole=isinstance(end, str))
            last = max(_in_utc(end), min(last, finish))
        interval = None if step is None else pd.Timedelta(step)
    except (ValueError, TypeError) as error:
        raise BadRequestError(
            f"Cannot read start={start!r}, end={end!r}, step={step!r}: {error}. "
            "Write dates as 2011-04-22T06:00 and the step as 3h."
        ) from error
    if interval is None:
        interval = pd.Timedelta(seconds=source.step)
    if not interval >= pd.Timedelta(minutes=1):
        raise BadRequestError(f"step={step!r} is under a minute. Give it with its unit, as 3h.")
    times = pd.date_range(first, last, freq=interval).to_numpy("datetime64[ns]")
    if len(times) < 2:
        period = " to ".join(describe({"time": t.to_datetime64()}) for t in (first, last))
        raise BadRequestError(
            f"{period} holds fewer than the two times that a tendency needs. "
            "Choose a longer period or a shorter step."
        )
    return times


def _in_utc(date: Any, *, is_whole: bool = False) -> pd.Timestamp:
    """The first second of `date`, or with `is_whole` its last."""
    try:
        moment: Any = parse_span(date, date)[is_whole]
    except BadRequestError:
        # The analysis has always taken whatever pandas does too, such as 04/22/2011.
        moment = pd.Period(date).end_time if is_whole else date
    stamp: pd.Timestamp = pd.Timestamp(moment)
    return stamp if stamp.tz is None else stamp.tz_convert(None)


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
