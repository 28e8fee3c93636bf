"""A dataset's times and averaging intervals, and the user's times, all as UTC datetime64."""

from typing import Any

import numpy as np
import xarray as xr

from xr_geos.analysis.fields import collection_of
from xr_geos.common.arrays import Times
from xr_geos.common.dates import as_times
from xr_geos.errors import BadRequestError
from xr_geos.products.calendar import DAY_MINUTES, floor_to, interval_bounds, minutes
from xr_geos.products.model import Cadence

_UNIT = "datetime64[us]"


def stamps(ds: xr.Dataset) -> Times:
    """The time coordinate, in its own shape."""
    if "time" not in ds.coords:
        raise BadRequestError(
            "The dataset has no time coordinate. Include it when you subset a file."
        )
    return as_times(ds["time"].values, "The dataset's time")


def is_diurnal(ds: xr.Dataset) -> bool:
    """Whether each step is the mean of one hour of the day over a month."""
    return "time" in ds.coords and "climatology" in _description(ds)


def is_averaged(ds: xr.Dataset) -> bool:
    if "time" not in ds.coords:
        return False
    return "time_bnds" in ds.variables or bool({"bounds", "climatology"} & set(_description(ds)))


def intervals(ds: xr.Dataset) -> Times | None:
    """The start and end of each average, along a last axis; None for instants."""
    if not is_averaged(ds):
        return None
    described = _description(ds)
    name = described.get("bounds", described.get("climatology", "time_bnds"))
    if name in ds.variables and ds[name].size == 2 * ds["time"].size:
        return as_times(ds[name].transpose(*ds["time"].dims, ...).values, name)
    collection = collection_of(ds)
    # ds[["T2M"]] drops time_bnds, though the data are averages still.
    return None if collection is None else _rebuilt(stamps(ds), collection.cadence)


def _description(ds: xr.Dataset) -> dict[Any, Any]:
    """Under decode_coords="all", xarray moves the name of the bounds to the encoding."""
    return {**ds["time"].encoding, **ds["time"].attrs}


def _rebuilt(moments: Times, cadence: Cadence) -> Times | None:
    """The collection's intervals, unless the times show that the data have been resampled."""
    seconds = moments.astype("M8[s]")
    if cadence.composite:
        step, fits = 31 * DAY_MINUTES, (floor_to(seconds, "D") == floor_to(seconds, "M")).all()
    else:
        step, since_first = cadence.step, seconds - floor_to(seconds, "D") - minutes(cadence.first)
        fits = step in (0, DAY_MINUTES) or not (since_first % minutes(step)).any()
    thinned = seconds.size > 1 and np.abs(np.diff(seconds)).min() > minutes(step)
    bounds = interval_bounds(cadence, seconds) if fits and not thinned else None
    return None if bounds is None else bounds.astype(_UNIT)
