"""Builds the coordinate variables of the data model. Times come out CF-encoded, so that xarray's
own coders decode them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.conventions.averaging import Averaging
from xr_geos.conventions.grid import AXIS_ATTRS
from xr_geos.conventions.metadata import replace_keeping_original, without_placeholders
from xr_geos.conventions.missing import FILL_ATTRS, PACKING_ATTRS
from xr_geos.conventions.time_units import TimeUnits, exact_encoding
from xr_geos.conventions.times import TIME_SCALE_ATTR
from xr_geos.conventions.vertical import Levels
from xr_geos.formats.raw import Array
from xr_geos.products.calendar import Times

BOUNDS_NAME, BOUNDS_DIM = "time_bnds", "bnds"

# These describe the granule or the server's whole axis, and go stale in any subset or series.
_STALE = frozenset(
    {
        *("begin_date", "begin_time", "time_increment", "minimum", "maximum", "resolution"),
        *("grads_dim", "grads_mapping", "grads_size", "grads_min", "grads_step", "actual_range"),
        *FILL_ATTRS,
        *PACKING_ATTRS,
    }
)

Variables = dict[str, xr.Variable]


def horizontal_coordinate(axis: str, values: Array, stored: dict[str, Any]) -> xr.Variable:
    fixed = AXIS_ATTRS[axis]
    return _coordinate(axis, values, {"long_name": fixed["standard_name"], **stored}, fixed)


def vertical_coordinates(dim: str, levels: Levels, stored: dict[str, Any]) -> Variables:
    fixed: dict[str, str | None] = {"standard_name": None, **levels.attrs}
    if levels.kind is None and "grads_dim" in stored:
        fixed["units"] = None
    variables = {dim: _coordinate(dim, levels.values, stored, fixed)}
    if (nominal := levels.nominal_pressure()) is not None:
        where = "edge" if levels.kind == "edge" else "mid-layer"
        attrs = {"long_name": f"{where} pressure over a surface at 1000 hPa", "units": "hPa"}
        variables["nominal_pressure"] = _coordinate(dim, nominal, attrs, {})
    return variables


def time_coordinates(stamps: Times, averaging: Averaging | None, calendar: str) -> Variables:
    """`time` and its bounds, as whole numbers in units that hold them exactly."""
    units, encoded = exact_encoding(stamps, *([averaging.bounds] if averaging else []))
    counting = {"units": units, "calendar": calendar}
    attrs = {"long_name": "time", "standard_name": "time", "axis": "T", **counting}
    variables = {"time": _coordinate("time", encoded[0], attrs, {})}
    if averaging:
        _attach_bounds(variables, averaging, encoded[1], counting)
    return variables


def stored_time_coordinates(
    time: xr.Variable, averaging: Averaging | None, units: TimeUnits | None
) -> Variables:
    """`time` exactly as the file has it, with the bounds counted in the same units."""
    variables = {"time": time}
    if averaging and units:
        counting = {key: time.attrs[key] for key in ("units", "calendar") if key in time.attrs}
        _attach_bounds(variables, averaging, units.encode(averaging.bounds), counting)
    return variables


def taitime_coordinate(utc: Times, calendar: str) -> xr.Variable:
    units, (encoded,) = exact_encoding(utc)
    attrs = {
        "long_name": "TAITIME, converted to UTC",
        "units": units,
        "calendar": calendar,
        TIME_SCALE_ATTR: "UTC",
    }
    return _coordinate("time", encoded, attrs, {})


def forecast_coordinates(stamps: Times, init: np.datetime64, calendar: str) -> Variables:
    units, (reference, lead) = exact_encoding(np.asarray(init), stamps)
    started = {"long_name": "start of the forecast", "units": units, "calendar": calendar}
    elapsed = {"long_name": "forecast lead", "units": units.split()[0], "dtype": "timedelta64[ns]"}
    return {
        name: _coordinate("time", values, attrs, {"standard_name": name})
        for name, values, attrs in (
            ("forecast_reference_time", reference, started),
            ("forecast_period", lead, elapsed),
        )
    }


def _attach_bounds(
    variables: Variables, averaging: Averaging, encoded: Array, counting: dict[str, Any]
) -> None:
    time = variables["time"]
    time.attrs["climatology" if averaging.is_climatology else "bounds"] = BOUNDS_NAME
    variables[BOUNDS_NAME] = xr.Variable(
        (*time.dims, BOUNDS_DIM), encoded, dict(counting), {"_FillValue": None}
    )


def _coordinate(
    dim: str, values: Array, stored: dict[str, Any], fixed: Mapping[str, str | None]
) -> xr.Variable:
    attrs = {key: value for key, value in without_placeholders(stored).items() if key not in _STALE}
    for key, value in fixed.items():
        if key in ("units", "standard_name"):
            replace_keeping_original(attrs, key, value)
        else:
            attrs[key] = value
    # CF forbids a fill value on a coordinate, and xarray adds one unless told.
    return xr.Variable((dim,) * values.ndim, values, attrs, {"_FillValue": None})
