"""The inputs of derived variables that no file stores as fields: times, places and hub heights."""

from collections.abc import Container

import numpy as np
import xarray as xr

from xr_geos.analysis import fields, times
from xr_geos.analysis.horizontal.cube import is_cube
from xr_geos.common.arrays import Array
from xr_geos.common.intervals import EQUAL_MONTHS, overlap
from xr_geos.errors import Advice, BadRequestError, Option, Term, warn
from xr_geos.products.derived.model import HUB_HEIGHT, LATITUDE, LONGITUDE, MIDDLE_TIME, SECONDS


def coordinate_inputs(
    ds: xr.Dataset, wanted: Container[str], field: xr.Variable, purpose: str
) -> dict[str, xr.Variable]:
    """Return those of the `wanted` inputs that the coordinates tell of a stored `field`."""
    inputs = {}
    if SECONDS in wanted:
        inputs[SECONDS] = _interval_seconds(ds, field, purpose)
    if MIDDLE_TIME in wanted:
        inputs[MIDDLE_TIME] = _middle_times(ds, purpose)
    if LATITUDE in wanted:
        inputs[LATITUDE] = _degrees(ds, "lat", purpose)
    if LONGITUDE in wanted:
        inputs[LONGITUDE] = _degrees(ds, "lon", purpose)
    return inputs


def hub_heights(ds: xr.Dataset, purpose: str) -> Array:
    """Return the dataset's hub heights in metres, or say how to give it some."""
    heights = fields.find(ds, HUB_HEIGHT)
    if heights is None:
        where = Term("To extract, name", "Name")
        raise BadRequestError(
            f"{purpose} needs each place's {HUB_HEIGHT}, in metres, and there is none.",
            advice=[
                Advice(where, " the column that has it with ", Option("hub_height_column"), "."),
                Advice(
                    Term(f"To derive, add it with ds.assign_coords({HUB_HEIGHT}=...). ", ""),
                    f"For one height, ask for a name such as {purpose.replace('hub', '100m')}.",
                ),
            ],
        )
    if not fields.is_numeric(heights.variable):
        raise BadRequestError(
            f"{HUB_HEIGHT} holds {heights.dtype}, not numbers.", advice=["Give it in metres."]
        )
    return np.asarray(fields.in_units(heights, "m").values, "f8")


def _interval_seconds(ds: xr.Dataset, rate: xr.Variable, purpose: str) -> xr.Variable:
    """Return the length of each step, which turns a mean `rate` into an amount."""
    spans = times.known_intervals(ds, purpose)
    is_diurnal = times.is_diurnal(ds)
    if spans is None or is_diurnal or times.time_method(rate) == "point":
        steps = "hours of a mean day" if is_diurnal else "not known to be averages"
        raise BadRequestError(
            f"{purpose} is an amount over an interval, and these steps are {steps}.",
            advice=["Use the rate as it is, or open a collection of hourly or monthly means."],
        )
    if overlap(spans):
        raise BadRequestError(
            f"{purpose} is an amount over an interval, and these steps overlap, as running "
            "means do, so it would count twice.",
            advice=["Use the rate as it is, or derive the amount before the running mean."],
        )
    if EQUAL_MONTHS in str(rate.attrs.get("cell_methods")):
        warn(
            f"{purpose} is only approximate: its rate is a mean that gave long and short months "
            "the same weight.",
            advice=["Derive it from the monthly means, and aggregate afterwards."],
        )
    lengths = spans[..., 1] - spans[..., 0]
    return xr.Variable(ds["time"].dims, lengths / np.timedelta64(1, "s"))


def _middle_times(ds: xr.Dataset, purpose: str) -> xr.Variable:
    """Return the middle of each step's interval, or the stamps if they are instants."""
    middles = times.stamps(ds)
    spans = times.known_intervals(ds, purpose)
    if spans is not None:
        starts = spans[..., 0]
        middles = starts + (spans[..., 1] - starts) / 2
    return xr.Variable(ds["time"].dims, middles)


def _degrees(ds: xr.Dataset, axis: str, purpose: str) -> xr.Variable:
    """Return the "lat" or the "lon" of each cell or station."""
    # The cubed sphere's cells are placed by lats and lons.
    names = [f"{axis}s"] if is_cube(ds) else [axis, f"{axis}s"]
    position = fields.find(ds, *names)
    if position is None:
        raise BadRequestError(
            f"{purpose} depends on where the sun is, and the dataset has no {names[0]}.",
            advice=["Derive it first, and average over places afterwards."],
        )
    return xr.Variable(position.dims, position.values.astype("f8"))
