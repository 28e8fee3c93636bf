"""Works out what time each observation stands for, and so its share of each analysis step."""

from typing import Any

import numpy as np
import xarray as xr

from xr_geos.analysis.times import intervals_to_sample, time_method
from xr_geos.common.units import conversion, units_of
from xr_geos.errors import BadRequestError, warn
from xr_geos.varanal.averaging import (
    as_intervals,
    interval_shares,
    intervals_around,
    matching_shares,
    usual_spacing,
)
from xr_geos.varanal.grid import StaggeredGrid
from xr_geos.varanal.physics import SECONDS_PER_DAY, Array
from xr_geos.varanal.regridding import to_seconds

#: The quantities that enter the budgets by their tendency.
_STORED = ("surface_pressure", "cloud_liquid")
# Times closer than this, in seconds, are the same.
_SAME_TIME = 1.0
# Readings may come this much later than is usual for them without leaving a gap.
_LATENESS = 1.25


def stated_periods(ds: xr.Dataset, field: xr.DataArray) -> Array | None:
    """Return the start and end, in seconds, of each of a field's means or amounts.

    Return None for instants, and if the dataset does not say.
    """
    if time_method(field.variable) == "point":
        return None
    periods = intervals_to_sample(ds, "linear")
    return None if periods is None else to_seconds(periods)


def is_rain_amount(field: xr.DataArray, quantity: str) -> bool:
    """Say whether a field is the depth or mass of rain that fell in a period, and not its rate."""
    if quantity != "precipitation":
        return False
    return any(conversion(units_of(field), units) for units in ("m", "kg m-2"))


def warn_of_assumed_periods(field: xr.DataArray, who: str) -> None:
    """Say how `periods_before` reads amounts whose periods are not stated."""
    warn(
        f"{field.name} in {who} is an amount, in {units_of(field)}, with no period. Each value is "
        "taken to have fallen in the interval of the readings that ends at its time.",
        advice=["To state the periods, give time bounds, or the columns time_start and time_end."],
    )


def periods_before(stamps: Array, who: str) -> Array:
    """Return the periods of amounts that are stamped at their end, as a gauge's are."""
    if len(stamps) < 2:
        raise BadRequestError(
            f"There is only one time in {who}, so the period of its rain is not known.",
            advice=["Give time bounds, or give the rain as a rate."],
        )
    order = np.argsort(stamps)
    spacing = usual_spacing(stamps, default=0)
    lengths = np.empty(len(stamps))
    lengths[order] = np.diff(stamps[order], prepend=stamps.min() - spacing)
    # In a regular series, a longer wait means that readings are absent, and their rain with them.
    multiples = lengths / spacing
    if np.abs(multiples - np.round(multiples)).max() < 0.1:
        lengths = np.where(multiples > 1.5, spacing, lengths)
    return np.column_stack([stamps - lengths, stamps])


def shares_of_periods(grid: StaggeredGrid, periods: Array, who: str) -> Any:
    """Return the (step, reading) shares of means or amounts."""
    refuse_long_periods(grid, periods, who)
    return interval_shares(as_intervals(to_seconds(grid.time_windows)), periods)


def refuse_long_periods(grid: StaggeredGrid, periods: Array, who: str) -> None:
    if np.diff(periods).max() > max(SECONDS_PER_DAY, longest_step(grid)):
        raise BadRequestError(
            f"The means in {who} span over a day, too long to constrain each time step.",
            advice=["Use hourly or three-hourly values."],
        )


def shares_of_instants(grid: StaggeredGrid, stamps: Array, quantity: str) -> Any:
    """Return the (step, reading) shares of instants. Each holds until halfway to the next."""
    times = to_seconds(grid.times)
    shares = matching_shares(times, stamps, times, _SAME_TIME)
    if shares is not None:
        return shares

    windows = as_intervals(to_seconds(grid.time_windows))
    if quantity in _STORED:
        # The outer windows are one-sided, and a mean over them would flatten the tendency.
        windows[0, 1] = windows[0, 0] + _SAME_TIME
        windows[-1, 0] = windows[-1, 1] - _SAME_TIME
    step = longest_step(grid)
    spacing = usual_spacing(stamps, default=step)
    # Readings further apart than this have a gap between them.
    longest = float(np.clip(_LATENESS * spacing, step / 2, step))
    return interval_shares(windows, intervals_around(stamps, spacing, longest))


def longest_step(grid: StaggeredGrid) -> float:
    """Return the most seconds between two times of the analysis."""
    return float(np.diff(to_seconds(grid.times)).max())
