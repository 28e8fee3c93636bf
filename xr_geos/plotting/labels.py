"""The words on a plot: what is shown, in which units, where and when."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xr_geos.analysis import origins, times
from xr_geos.common.arrays import Times
from xr_geos.common.dates import as_times
from xr_geos.common.units import units_of

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "+")
_EXPONENT = re.compile(r"(?<=[A-Za-z])[+-]?\d+\b")


def quantity(field: xr.DataArray) -> str:
    """Return a field's name and units, such as ``U10M (m s⁻¹)``."""
    units = _EXPONENT.sub(lambda match: match[0].translate(_SUPERSCRIPTS), units_of(field))
    return f"{field.name} ({units})" if units not in ("", "1") else str(field.name)


def heading(ds: xr.Dataset, field: xr.DataArray) -> str:
    """Return the first line of the title: what the field is, and where it comes from."""
    text = str(field.attrs.get("long_name", field.name)).replace("_", " ").strip()
    if "area: mean" in field.attrs.get("cell_methods", ""):
        text += ", area mean"
    collection = origins.collection_of(ds[[field.name]] if field.name in ds else ds)
    origin = []
    if "synthetic" in ds.attrs:
        origin.append("synthetic")
    if collection:
        origin.append(collection.esdt)
    return f"{text} ({' '.join(origin)})" if origin else text


def context(ds: xr.Dataset, field: xr.DataArray) -> str:
    """Return the second line of the title: the place, level and period of the whole plot."""
    scalars = {name: coordinate for name, coordinate in field.coords.items() if not coordinate.ndim}
    names = [f"{name} {scalars[name].values}" for name in ("member", "station") if name in scalars]
    place = [degrees(float(scalars[dim]), dim) for dim in ("lat", "lon") if dim in scalars]
    levels = [_level(scalars[dim]) for dim in ("lev", "lev_edge", "height") if dim in scalars]
    phrases = [*names, " ".join(place), *levels, _period(ds, field)]

    run = scalars.get("forecast_reference_time")
    if run is not None and run.dtype.kind in "MO":
        started = as_times(run.values, "The run").flat[0]
        phrases.append(f"run of {_to_the_minute(started)}")
    return ", ".join(phrase for phrase in phrases if phrase)


def line_names(ds: xr.Dataset, dim: Hashable) -> list[str]:
    """Return the legend's entry for each item along `dim`: its name, its place or its index."""
    for names in (dim, "station"):
        if names in ds.coords and ds[names].dims == (dim,):
            return [str(name) for name in ds[names].values]
    if all(name in ds.coords and ds[name].dims == (dim,) for name in ("lat", "lon")):
        places = zip(ds["lat"].values, ds["lon"].values, strict=True)
        return [f"{degrees(lat, 'lat')} {degrees(lon, 'lon')}" for lat, lon in places]
    return [f"{dim} {index}" for index in range(ds.sizes[dim])]


def degrees(value: float, dim: str) -> str:
    """Write a "lat" or a "lon" with its hemisphere, as ``97.5°W``."""
    if dim == "lon":
        value = (value + 180) % 360 - 180
    value = round(value, 4)
    if value in (0, -180):
        hemisphere = ""
    elif dim == "lat":
        hemisphere = "S" if value < 0 else "N"
    else:
        hemisphere = "W" if value < 0 else "E"
    return f"{abs(value):g}°{hemisphere}"


def _level(coordinate: xr.DataArray) -> str:
    value = float(coordinate)
    if coordinate.name == "height":
        return f"{value:g} m above ground"
    kind = coordinate.attrs.get("geos_vertical")
    if kind == "pressure":
        return f"{value:g} {units_of(coordinate) or 'hPa'}"
    return f"{kind or 'level'} {value:g}"


def _period(ds: xr.Dataset, field: xr.DataArray) -> str:
    """Say when the values are from: their instants, or the whole time that they average over."""
    if "time" not in field.coords or field["time"].dtype.kind not in "MO":
        return ""
    found = times.step_intervals(ds)
    intervals = found.spans
    moments = times.stamps(ds) if intervals is None else intervals
    moments = moments[~np.isnat(moments)]
    if not moments.size:
        return ""
    first = _to_the_minute(moments.min())
    last = _to_the_minute(moments.max())
    if found.doubt:
        return f"stamped {_from_to(first, last)} UTC, period unknown"
    if intervals is None:
        return f"{_from_to(first, last)} UTC"

    is_one_step = ds["time"].size == 1
    first_day, first_clock = first.split()
    last_day, last_clock = last.split()
    if times.is_diurnal(ds):
        months = f"diurnal mean of {_months(intervals[..., 0])}"
        return f"{_from_to(first_clock, last_clock)} UTC, {months}" if is_one_step else months
    if not is_one_step:
        return f"averages {first} to {last} UTC"
    if first_day == last_day:
        return f"over {first} to {last_clock} UTC"
    return f"over {first} to {last} UTC"


def _months(moments: Times) -> str:
    """Name the month of the `moments`, or the first and the last if there are several."""
    first, last = np.sort(moments, axis=None)[[0, -1]].astype("M8[M]")
    return _from_to(str(first), str(last))


def _from_to(first: str, last: str) -> str:
    return first if first == last else f"{first} to {last}"


def _to_the_minute(moment: np.datetime64) -> str:
    return str(np.datetime_as_string(moment, unit="m")).replace("T", " ")
