"""Checks the box, cells, levels and times that the user asks to analyse."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xr_geos.common.dates import parse_span
from xr_geos.common.selection import parse_box
from xr_geos.errors import Advice, BadRequestError, Term
from xr_geos.varanal.fields import COORDINATE_TOLERANCE, describe
from xr_geos.varanal.physics import Array
from xr_geos.varanal.regridding import SourceAxis

#: The report's 37 levels in hPa, from the top down.
DEFAULT_LEVELS = np.arange(100.0, 1001.0, 25.0)
#: Horizontal correlations are dense matrices, whose size goes with the square of this.
MAX_CELLS = 1600


def check_box(bbox: Sequence[float]) -> tuple[float, float, float, float]:
    """Return west, south, east and north, with east beyond west also across the dateline."""
    west, south, east, north = parse_box(bbox)
    if west == east or south == north:
        raise BadRequestError(
            f"bbox is {tuple(bbox)}.",
            advice=["Give (west, south, east, north) in degrees, around some area."],
        )
    if east < west:
        east += 360
    return west, south, east, north


def cell_bounds(start: float, end: float, size: float | None, axis: str, step: float) -> Array:
    """Return the bounds of cells of `size` degrees, or by default of about the source's `step`."""
    count = max(1, round((end - start) / (size or step)))
    if size is not None and abs(count * size - (end - start)) > COORDINATE_TOLERANCE:
        raise BadRequestError(
            f"Cells of {size:g} degrees do not fit {axis} {start:g} to {end:g}.",
            advice=[f"End the box at {start + count * size:g}, or change the resolution."],
        )
    return np.linspace(start, end, count + 1)


def check_cell_count(lon_bounds: Array, lat_bounds: Array) -> None:
    columns = len(lon_bounds) - 1
    rows = len(lat_bounds) - 1
    if columns * rows > MAX_CELLS:
        bbox = Term("bbox", "--bbox")
        raise BadRequestError(
            f"The domain has {columns} x {rows} cells, and the analysis takes at most {MAX_CELLS}.",
            advice=[Advice("Choose a smaller box (", bbox, ") or a coarser resolution.")],
        )


def check_levels(levels: Sequence[float] | Array) -> Array:
    """Return levels in hPa sorted from the top down, or refuse them."""
    ordered = np.unique(np.asarray(levels, dtype=np.float64))
    if len(ordered) < 3 or not (ordered[0] > 0 and ordered[-1] <= 1100):
        raise BadRequestError(
            f"The levels are {ordered.tolist()}.",
            advice=["Give at least three pressures in hPa, from the ground to above the weather."],
        )
    return ordered


def analysis_times(source: SourceAxis, start: Any, end: Any, step: Any) -> NDArray[np.datetime64]:
    """Return the times from `start` to `end`. Any argument that is None is the source's own."""
    try:
        first, last = _first_and_last(source, start, end)
        interval = None if step is None else pd.Timedelta(step)
    except (ValueError, TypeError) as error:
        raise BadRequestError(
            f"Cannot read start={start!r}, end={end!r}, step={step!r}: {error}.",
            advice=["Write dates as 2011-04-22T06:00 and the step as 3h."],
        ) from error
    if interval is None:
        interval = pd.Timedelta(seconds=source.step)
    if not interval >= pd.Timedelta(minutes=1):  # Written so that NaT is refused too.
        raise BadRequestError(
            f"step={step!r} is under a minute.", advice=["Give it with its unit, as 3h."]
        )
    times = pd.date_range(first, last, freq=interval).to_numpy("datetime64[ns]")
    if len(times) < 2:
        period = " to ".join(describe({"time": time.to_datetime64()}) for time in (first, last))
        raise BadRequestError(
            f"{period} holds fewer than the two times that a tendency needs.",
            advice=["Choose a longer period or a shorter step."],
        )
    return times


def _first_and_last(source: SourceAxis, start: Any, end: Any) -> tuple[pd.Timestamp, pd.Timestamp]:
    """Return the limits of the period. `end` is inclusive as in xarray: a day means all of it."""
    first = pd.Timestamp(round(source.values.min()), unit="s")
    last = pd.Timestamp(round(source.values.max()), unit="s")
    if start is not None:
        first = _in_utc(start)
    if end is not None:
        # The source may stop within the day or month that `end` names, but must reach its start.
        latest = _in_utc(end, last_second=isinstance(end, str))
        last = max(_in_utc(end), min(last, latest))
    return first, last


def _in_utc(date: Any, *, last_second: bool = False) -> pd.Timestamp:
    """Return the first or the last second of `date`, in UTC and without a time zone."""
    moment: Any
    try:
        first, last = parse_span(date, date)
        moment = last if last_second else first
    except BadRequestError:
        # Whatever pandas reads is accepted too, such as 04/22/2011.
        moment = pd.Period(date).end_time if last_second else date
    stamp: pd.Timestamp = pd.Timestamp(moment)
    return stamp if stamp.tz is None else stamp.tz_convert(None)
