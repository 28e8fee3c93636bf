"""Turns the user's box, resolution, levels and period into the analysis grid's coordinates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xr_geos.errors import BadRequestError
from xr_geos.varanal.fields import COORDINATE_TOLERANCE, describe
from xr_geos.varanal.physics import Array
from xr_geos.varanal.regrid import Axis

#: The report's 37 levels in hPa, from the top down.
DEFAULT_LEVELS = np.arange(100.0, 1001.0, 25.0)
#: Horizontal correlations are dense matrices, whose size goes with the square of this.
MAX_CELLS = 1600


def check_box(bbox: Sequence[float]) -> tuple[float, float, float, float]:
    """West, south, east, north, with east beyond west also across the dateline."""
    if len(bbox) == 4 and np.isfinite(bbox).all():
        west, south, east, north = map(float, bbox)
        if east < west:
            east += 360
        if west < east and -90 <= south < north <= 90:
            return west, south, east, north
    raise BadRequestError(
        f"bbox is {tuple(bbox)}. Give (west, south, east, north) in degrees, around some area."
    )


def cell_edges(start: float, end: float, size: float | None, source: Axis) -> Array:
    """Edges of cells of `size` degrees, or of about the source's own."""
    count = max(1, round((end - start) / (size or source.step)))
    if size is not None and abs(count * size - (end - start)) > COORDINATE_TOLERANCE:
        raise BadRequestError(
            f"Cells of {size:g} degrees do not fit {source.name} {start:g} to {end:g}. "
            f"End the box at {start + count * size:g}, or change the resolution."
        )
    return np.linspace(start, end, count + 1)


def check_cell_count(lon_edges: Array, lat_edges: Array) -> None:
    columns, rows = len(lon_edges) - 1, len(lat_edges) - 1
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
            finish = pd.Period(end).end_time if isinstance(end, str) else _in_utc(end)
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


def _in_utc(moment: Any) -> pd.Timestamp:
    stamp: pd.Timestamp = pd.Timestamp(moment)
    return stamp if stamp.tz is None else stamp.tz_convert(None)
