"""Finds the grid points on either side of a position along one axis."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xr_geos.analysis import times
from xr_geos.analysis.cells import GAP, Floats, find_cell_bounds
from xr_geos.errors import BadRequestError
from xr_geos.products.calendar import Times

Method = Literal["linear", "nearest"]

# Degrees or seconds. Lets a position typed as a decimal hit the grid point that it names.
_SAME = 1e-9


@dataclass(frozen=True)
class Bracket:
    """A value is ``a[before] + fraction * (a[after] - a[before])``; `fraction` is NaN outside."""

    before: NDArray[np.intp]
    after: NDArray[np.intp]
    fraction: Floats


def bracket_degrees(ds: xr.Dataset, dim: str, degrees: Floats, method: Method) -> Bracket:
    """Along lat, or around lon."""
    centres = ds[dim].values.astype("f8")
    period = 360 if dim == "lon" else None
    if method == "linear":
        return _between(centres, degrees, period)
    bounds = find_cell_bounds(ds, dim)
    if bounds is None:
        bounds = _nearer_than_neighbours(centres)
    return _inside(bounds, degrees, period)


def bracket_times(ds: xr.Dataset, wanted: Times, method: Method) -> Bracket:
    """Along time. An average stands at the middle of its interval, wherever it is stamped."""
    if times.is_diurnal(ds):
        raise BadRequestError(
            "Each step of a diurnal mean is an hour of many days, so no instant lies between "
            "two. Leave out `time`, and select hours from the result."
        )
    stamps, spans = times.stamps(ds), times.intervals(ds)
    if len(np.unique(stamps)) < len(stamps) or not len(stamps):
        raise BadRequestError("The dataset's times are absent or repeat. Keep one step of each.")

    def seconds(values: Times) -> Floats:
        return np.asarray((values - stamps[0]) / np.timedelta64(1, "s"))

    if method == "linear":
        centres = seconds(stamps) if spans is None else seconds(spans).mean(axis=1)
        return _between(centres, seconds(wanted), None)
    bounds = _nearer_than_neighbours(seconds(stamps)) if spans is None else seconds(spans)
    return _inside(bounds, seconds(wanted), None)


def _between(centres: Floats, wanted: Floats, period: int | None) -> Bracket:
    if period:
        centres, wanted = centres % period, wanted % period
    order = np.argsort(centres)
    ordered = centres[order]
    widest = _widest_step(ordered, period)
    if period:
        ordered = np.concatenate([ordered[-1:] - period, ordered, ordered[:1] + period])
        order = np.concatenate([order[-1:], order, order[:1]])
    reached = np.searchsorted(ordered, wanted + _SAME, side="right")
    before, after = np.maximum(reached - 1, 0), np.minimum(reached, len(ordered) - 1)
    offset, width = wanted - ordered[before], ordered[after] - ordered[before]
    spanned = (width > 0) & (width <= widest)
    fraction = np.where(spanned, offset / np.where(spanned, width, 1), np.nan)
    exact = np.abs(offset) <= _SAME
    return _bracket(
        order[before], order[np.where(exact, before, after)], np.where(exact, 0, fraction)
    )


def _inside(bounds: Floats, wanted: Floats, period: int | None) -> Bracket:
    """The cell that holds each position; on a boundary, the later one."""
    starts, widths = bounds[:, 0], bounds[:, 1] - bounds[:, 0]
    wanted = wanted + _SAME
    if period:
        starts, wanted = starts % period, wanted % period
    order = np.argsort(starts)
    # Before the first start, -1 picks the last cell, which is the one that can wrap around.
    cell = order[np.searchsorted(starts[order], wanted, side="right") - 1]
    offset = (wanted - starts[cell]) % period if period else wanted - starts[cell]
    inside = (offset >= 0) & (offset <= widths[cell] + 2 * _SAME)
    return _bracket(cell, cell, np.where(inside, 0.0, np.nan))


def _nearer_than_neighbours(centres: Floats) -> Floats:
    """Bounds halfway between points, which reach neither into a gap nor past the ends."""
    order = np.argsort(centres)
    steps = np.diff(centres[order])
    halves = np.where(steps <= _widest_step(centres[order], None), steps / 2, 0)
    reach = np.column_stack([-np.append(0, halves), np.append(halves, 0)])
    return np.asarray(centres[:, None] + reach[np.argsort(order)])


def _widest_step(ordered: Floats, period: int | None) -> float:
    """The longest step that is not a gap in the data."""
    steps = np.diff(ordered)
    if period:
        # The way around the back of a regional grid is no step of it.
        steps = np.sort(np.append(steps, ordered[0] + period - ordered[-1]))[:-1]
    steps = np.sort(steps[steps > _SAME])
    return GAP * float(steps[(len(steps) - 1) // 2]) if steps.size else 0.0


def _bracket(before: NDArray[np.intp], after: NDArray[np.intp], fraction: Floats) -> Bracket:
    """Sends the positions outside the data to a point that is read anyway."""
    inside = ~np.isnan(fraction)
    spare = before[inside].flat[0] if inside.any() else 0
    return Bracket(np.where(inside, before, spare), np.where(inside, after, spare), fraction)
