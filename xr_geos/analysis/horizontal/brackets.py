"""Finds, along one coordinate, the two points on either side of each wanted position."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xr_geos.analysis import times
from xr_geos.analysis.horizontal.cells import GAP, Floats, find_cell_bounds
from xr_geos.common.arrays import Times
from xr_geos.errors import BadRequestError

Method = Literal["linear", "nearest"]

#: In degrees or seconds. Lets a position typed as a decimal hit the grid point that it names.
_SAME = 1e-9


@dataclass(frozen=True)
class Bracket:
    """A value is ``a[before] + fraction * (a[after] - a[before])``; `fraction` is NaN outside."""

    before: NDArray[np.intp]
    after: NDArray[np.intp]
    fraction: Floats


def bracket_degrees(ds: xr.Dataset, dim: str, degrees: Floats, method: Method) -> Bracket:
    """Bracket positions along lat, or around lon."""
    centres = ds[dim].values.astype("f8")
    period = 360 if dim == "lon" else None
    if method == "linear":
        return _between_centres(centres, degrees, period)
    bounds = find_cell_bounds(ds, dim)
    if bounds is None:
        bounds = _halfway_bounds(centres)
    return _within_bounds(bounds, degrees, period)


def bracket_times(ds: xr.Dataset, wanted: Times, method: Method) -> Bracket:
    """Bracket times. An average stands at the middle of its interval, wherever it is stamped."""
    if times.is_diurnal(ds):
        raise BadRequestError(
            "Each step of a diurnal mean is an hour of many days, so no instant lies between two.",
            advice=["Leave out `time`, and select hours from the result."],
        )
    stamps = times.stamps(ds)
    intervals = times.intervals_to_sample(ds, method)
    if not len(stamps) or len(np.unique(stamps)) < len(stamps):
        raise BadRequestError(
            "The dataset's times are absent or repeat.", advice=["Keep one step of each."]
        )

    def seconds(values: Times) -> Floats:
        return np.asarray((values - stamps[0]) / np.timedelta64(1, "s"))

    if method == "linear":
        centres = seconds(stamps) if intervals is None else seconds(intervals).mean(axis=1)
        return _between_centres(centres, seconds(wanted), period=None)
    bounds = _halfway_bounds(seconds(stamps)) if intervals is None else seconds(intervals)
    return _within_bounds(bounds, seconds(wanted), period=None)


def bracket_of_cells(cells: NDArray[np.intp], is_inside: NDArray[np.bool_]) -> Bracket:
    """Make the bracket that takes one cell's value as it is, or NaN where not `is_inside`."""
    return _bracket(cells, cells, np.where(is_inside, 0.0, np.nan))


def _between_centres(centres: Floats, wanted: Floats, period: int | None) -> Bracket:
    """Bracket for linear blending, which reaches neither across a gap nor past the ends."""
    if period:
        centres = centres % period
        wanted = wanted % period
    order = np.argsort(centres)
    ordered = centres[order]
    widest = _widest_step(ordered, period)
    if period:
        # Repeat each end beyond the other, so that the step across the seam is like any other.
        ordered = np.concatenate([ordered[-1:] - period, ordered, ordered[:1] + period])
        order = np.concatenate([order[-1:], order, order[:1]])

    passed = np.searchsorted(ordered, wanted + _SAME, side="right")
    before = np.maximum(passed - 1, 0)
    after = np.minimum(passed, len(ordered) - 1)
    offset = wanted - ordered[before]
    # Beyond an end, `before` and `after` are the same point, so the width is 0.
    width = ordered[after] - ordered[before]
    can_blend = (width > 0) & (width <= widest)
    fraction = offset / np.where(can_blend, width, np.nan)

    # A position on a point needs no neighbour, which may be absent or NaN.
    is_on_point = np.abs(offset) <= _SAME
    after = np.where(is_on_point, before, after)
    fraction = np.where(is_on_point, 0, fraction)
    return _bracket(order[before], order[after], fraction)


def _within_bounds(bounds: Floats, wanted: Floats, period: int | None) -> Bracket:
    """Bracket by the cell that holds each position; on a boundary, the later one."""
    starts = bounds[:, 0]
    widths = bounds[:, 1] - bounds[:, 0]
    wanted = wanted + _SAME
    if period:
        starts = starts % period
        wanted = wanted % period
    order = np.argsort(starts)
    # Before the first start, -1 picks the last cell, which is the one that can wrap around.
    cells = order[np.searchsorted(starts[order], wanted, side="right") - 1]
    offset = wanted - starts[cells]
    if period:
        offset = offset % period
    is_inside = (offset >= 0) & (offset <= widths[cells] + 2 * _SAME)
    return bracket_of_cells(cells, is_inside)


def _halfway_bounds(centres: Floats) -> Floats:
    """Return bounds halfway between points, which reach neither into a gap nor past the ends."""
    order = np.argsort(centres)
    steps = np.diff(centres[order])
    is_gap = steps > _widest_step(centres[order], period=None)
    half_steps = np.where(is_gap, 0, steps / 2)
    below = np.append(0, half_steps)
    above = np.append(half_steps, 0)
    offsets = np.column_stack([-below, above])
    return np.asarray(centres[:, None] + offsets[np.argsort(order)])


def _widest_step(ordered: Floats, period: int | None) -> float:
    """Return the longest step that is not a gap in the data, judging by the median step."""
    steps = np.diff(ordered)
    if period:
        across_seam = ordered[0] + period - ordered[-1]
        # Drop the longest: the way around the back of a regional grid is no step of it.
        steps = np.sort(np.append(steps, across_seam))[:-1]
    steps = np.sort(steps[steps > _SAME])
    if not steps.size:
        return 0.0
    # The lower of two middle steps, since the other may be a gap.
    median = steps[(len(steps) - 1) // 2]
    return GAP * float(median)


def _bracket(before: NDArray[np.intp], after: NDArray[np.intp], fraction: Floats) -> Bracket:
    """Make a bracket whose positions outside the data use a point that is read anyway."""
    is_inside = ~np.isnan(fraction)
    spare = before[is_inside].flat[0] if is_inside.any() else 0
    return Bracket(np.where(is_inside, before, spare), np.where(is_inside, after, spare), fraction)
