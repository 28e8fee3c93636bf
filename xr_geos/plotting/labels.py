"""The words on a plot: what is shown, in which units, where and when."""

import re

import numpy as np
import xarray as xr

from xr_geos.analysis import fields, times
from xr_geos.common.dates import as_times
from xr_geos.common.units import units_of

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "+")
_EXPONENT = re.compile(r"(?<=[A-Za-z])[+-]?\d+\b")


def quantity(field: xr.DataArray) -> str:
    """Such as ``U10M (m s⁻¹)``."""
    units = _EXPONENT.sub(lambda match: match[0].translate(_SUPERSCRIPTS), units_of(field))
    return f"{field.name} ({units})" if units not in ("", "1") else str(field.name)


def heading(ds: xr.Dataset, field: xr.DataArray) -> str:
    """The description, the collection, and whether the values are an area mean."""
    text = str(field.attrs.get("long_name", field.name)).replace("_", " ").strip()
    if "area: mean" in field.attrs.get("cell_methods", ""):
        text += ", area mean"
    collection = fields.collection_of(ds[[field.name]] if field.name in ds else ds)
    origin = ["synthetic"] * ("synthetic" in ds.attrs) + ([collection.esdt] if collection else [])
    return f"{text} ({' '.join(origin)})" if origin else text


def context(ds: xr.Dataset, field: xr.DataArray) -> str:
    """The place, level and period that the whole plot shares."""
    single = {name: c for name, c in field.coords.items() if not c.ndim}
    place = [degrees(float(single[dim]), dim) for dim in ("lat", "lon") if dim in single]
    level = [_level(single[dim]) for dim in ("lev", "lev_edge", "height") if dim in single]
    member = [f"{name} {single[name].values}" for name in ("member", "station") if name in single]
    parts = [*member, " ".join(place), *level, _period(ds, field)]
    if (run := single.get("forecast_reference_time")) is not None and run.dtype.kind in "MO":
        parts.append(f"run of {_text(as_times(run.values, 'The run').flat[0])}")
    return ", ".join(filter(None, parts))


def degrees(value: float, dim: str) -> str:
    """Such as ``97.5°W``."""
    value = round(value if dim == "lat" else (value + 180) % 360 - 180, 4)
    letters = "NS" if dim == "lat" else "EW"
    return f"{abs(value):g}°{'' if value in (0, -180) else letters[int(value < 0)]}"


def _level(coordinate: xr.DataArray) -> str:
    kind, value = coordinate.attrs.get("geos_vertical"), float(coordinate)
    if coordinate.name == "height":
        return f"{value:g} m above ground"
    if kind == "pressure":
        return f"{value:g} {units_of(coordinate) or 'hPa'}"
    return f"{kind or 'level'} {value:g}"


def _period(ds: xr.Dataset, field: xr.DataArray) -> str:
    if "time" not in field.coords or field["time"].dtype.kind not in "MO":
        return ""
    spans = times.intervals(ds)
    moments = times.stamps(ds) if spans is None else spans
    moments = moments[~np.isnat(moments)]
    if not moments.size:
        return ""
    first, last = (_text(moment) for moment in (moments.min(), moments.max()))
    if spans is None:
        return f"{first} UTC" if first == last else f"{first} to {last} UTC"
    several = ds["time"].size > 1
    if times.is_diurnal(ds):
        months = dict.fromkeys(_text(start)[:7] for start in np.sort(spans[..., 0], None)[[0, -1]])
        hours = "" if several else " to ".join(dict.fromkeys([first[11:], last[11:]])) + " UTC, "
        return f"{hours}diurnal mean of {' to '.join(months)}"
    if not several and first[:10] == last[:10]:
        last = last[11:]
    return f"{'averages' if several else 'over'} {first} to {last} UTC"


def _text(moment: np.datetime64) -> str:
    return str(np.datetime_as_string(moment, unit="m")).replace("T", " ")
