"""Builds the coordinate variables of the data model, for one granule or for a series.

Times are built CF-encoded, so that xarray's own coders decode them.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.common.arrays import Array, Times
from xr_geos.conventions.attributes import (
    describe_field,
    replace_keeping_original,
    without_placeholders,
)
from xr_geos.conventions.averaging import Averaging
from xr_geos.conventions.space import AXIS_ATTRS
from xr_geos.conventions.times import TIME_SCALE_ATTR, TimeUnits, exact_encoding
from xr_geos.conventions.values import FILL_ATTRS, PACKING_ATTRS
from xr_geos.conventions.vertical import Levels

BOUNDS_NAME = "time_bnds"
BOUNDS_DIM = "bnds"

# These describe the granule or the server's whole axis, and go stale in any subset or series.
_STALE = frozenset(
    {
        "begin_date",
        "begin_time",
        "time_increment",
        "minimum",
        "maximum",
        "resolution",
        "grads_dim",
        "grads_mapping",
        "grads_size",
        "grads_min",
        "grads_step",
        "actual_range",
        *FILL_ATTRS,
        *PACKING_ATTRS,
    }
)

Variables = dict[str, xr.Variable]


def horizontal_coordinate(axis: str, values: Array, stored: dict[str, Any]) -> xr.Variable:
    """Build `lat`, `lon` or their cell faces. `stored` are the attributes in the file."""
    overrides = AXIS_ATTRS[axis]
    return _coordinate(axis, values, {"long_name": overrides["standard_name"], **stored}, overrides)


def vertical_coordinates(dim: str, levels: Levels, stored: dict[str, Any]) -> Variables:
    """Build the vertical coordinate, and `nominal_pressure` if the grid is known."""
    overrides: dict[str, str | None] = {"standard_name": None, **levels.attrs}
    if levels.kind is None:
        # We do not know what these levels are, so the file's own description mostly stays.
        described = describe_field(dim, stored, None)
        overrides["standard_name"] = described.get("standard_name")
        if "formula_terms" in stored or levels.is_from_ground:
            overrides["units"] = described.get("units")
        elif "grads_dim" in stored:
            overrides["units"] = None  # That server says "millibar" of any levels.
    variables = {dim: _coordinate(dim, levels.values, stored, overrides)}

    nominal = levels.nominal_pressure()
    if nominal is not None:
        where = "edge" if levels.kind == "edge" else "mid-layer"
        attrs = {"long_name": f"{where} pressure over a surface at 1000 hPa", "units": "hPa"}
        variables["nominal_pressure"] = _coordinate(dim, nominal, attrs, {})
    return variables


def time_coordinates(stamps: Times, averaging: Averaging | None, calendar: str) -> Variables:
    """Build `time` and its bounds, as whole numbers in units that hold them exactly."""
    arrays = [stamps, averaging.bounds] if averaging else [stamps]
    units, encoded = exact_encoding(*arrays)
    unit_attrs = {"units": units, "calendar": calendar}
    attrs = {"long_name": "time", "standard_name": "time", "axis": "T", **unit_attrs}
    variables = {"time": _coordinate("time", encoded[0], attrs, {})}
    if averaging:
        _attach_bounds(variables, averaging, encoded[1], unit_attrs)
    return variables


def stored_time_coordinates(
    time: xr.Variable, averaging: Averaging | None, units: TimeUnits | None
) -> Variables:
    """Keep `time` exactly as the file has it, and add bounds in the same units."""
    variables = {"time": time}
    if averaging and units:
        unit_attrs = {key: time.attrs[key] for key in ("units", "calendar") if key in time.attrs}
        _attach_bounds(variables, averaging, units.encode(averaging.bounds), unit_attrs)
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
    """Build the start of a forecast, and the lead of each of its steps."""
    # The units count from `init`, so each encoded stamp is its own lead.
    units, (start, leads) = exact_encoding(np.asarray(init), stamps)
    start_attrs = {
        "long_name": "start of the forecast",
        "units": units,
        "calendar": calendar,
        "standard_name": "forecast_reference_time",
    }
    lead_attrs = {
        "long_name": "forecast lead",
        "units": units.split()[0],
        "dtype": "timedelta64[ns]",
        "standard_name": "forecast_period",
    }
    return {
        "forecast_reference_time": _coordinate("time", start, start_attrs, {}),
        "forecast_period": _coordinate("time", leads, lead_attrs, {}),
    }


def _attach_bounds(
    variables: Variables, averaging: Averaging, encoded: Array, unit_attrs: dict[str, Any]
) -> None:
    time = variables["time"]
    time.attrs["climatology" if averaging.is_climatology else "bounds"] = BOUNDS_NAME
    variables[BOUNDS_NAME] = xr.Variable(
        (*time.dims, BOUNDS_DIM), encoded, dict(unit_attrs), {"_FillValue": None}
    )


def _coordinate(
    dim: str, values: Array, stored: dict[str, Any], overrides: Mapping[str, str | None]
) -> xr.Variable:
    """Build a coordinate along `dim`, or a scalar one, with `overrides` on its attributes."""
    attrs = {key: value for key, value in without_placeholders(stored).items() if key not in _STALE}
    for key, value in overrides.items():
        if key in ("units", "standard_name"):
            replace_keeping_original(attrs, key, value)
        else:
            attrs[key] = value
    dims = (dim,) if values.ndim else ()
    # CF forbids a fill value on a coordinate, and xarray adds one unless told.
    return xr.Variable(dims, values, attrs, {"_FillValue": None})
