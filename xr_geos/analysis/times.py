"""A dataset's times and averaging intervals, as UTC datetime64, with or without `time_bnds`."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_geos.analysis.fields import bounds_names, collections_of
from xr_geos.common.arrays import Times
from xr_geos.common.dates import as_times
from xr_geos.common.intervals import (
    CLAIM_ATTRS,
    INTERVAL_ATTR,
    SIDES,
    UNKNOWN,
    Claim,
    Meaning,
    meaning_of,
)
from xr_geos.errors import BadRequestError, warn
from xr_geos.products.calendar import claim_of

_BOUNDS_KEYS = ("bounds", "climatology")
_WAY_OUT = (
    "Do this before changing the times, use ds.geos.aggregate in place of resample, or give the "
    "dataset a time_bnds coordinate that holds the true start and end of each step."
)


def stamps(ds: xr.Dataset) -> Times:
    """The time coordinate, in its own shape."""
    if "time" not in ds.coords:
        raise BadRequestError(
            "The dataset has no time coordinate. Include it when you subset a file."
        )
    return as_times(ds["time"].values, "The dataset's time")


def is_diurnal(ds: xr.Dataset) -> bool:
    """Whether each step is the mean of one hour of the day over a month."""
    described = _description(ds)
    claim = Claim.read(described)
    return "climatology" in described or bool(claim and claim.is_diurnal)


def meaning(ds: xr.Dataset) -> Meaning:
    if "time" not in ds.coords:
        return Meaning()
    bounds, described = _stored_bounds(ds), _description(ds)
    if bounds is not None and is_diurnal(ds):
        return Meaning(bounds)
    if bounds is None and described.get(INTERVAL_ATTR) == UNKNOWN[INTERVAL_ATTR]:
        return Meaning(None, "its file does not show what its steps were averaged over")
    claim = Claim.read(described) if INTERVAL_ATTR in described else _usual_claim(ds)
    if claim is None and bounds is None:
        return Meaning()
    # A selection passes on the encoding of the times, and `resample` does not.
    found = meaning_of(stamps(ds), bounds, claim, is_computed=not ds["time"].encoding)
    return found if found.spans is None else Meaning(found.spans.astype("M8[us]"))


def is_averaged(ds: xr.Dataset) -> bool:
    found = meaning(ds)
    has_lost_bounds = (
        _stored_bounds(ds) is None and "bounds" in _description(ds)
        if "time" in ds.coords
        else False
    )
    return found.spans is not None or bool(found.doubt) or has_lost_bounds


def intervals(ds: xr.Dataset) -> Times | None:
    """The start and end of each average, along a last axis; None for instants, or if not known."""
    return meaning(ds).spans


def known_intervals(ds: xr.Dataset, purpose: str) -> Times | None:
    """As `intervals`, but None only for instants."""
    found = meaning(ds)
    if found.doubt:
        raise BadRequestError(_in_doubt(purpose, found))
    return found.spans


def intervals_to_sample(ds: xr.Dataset, method: str) -> Times | None:
    """As `intervals`. Where the stamps have to serve, it says so if that may be wrong."""
    found = meaning(ds)
    if found.stamps == "labels":
        raise BadRequestError(_in_doubt("Choosing a time", found))
    if found.stamps == "moved" or (found.stamps == "centres" and method == "nearest"):
        warn(
            f"The dataset's intervals are not known, since {found.doubt}. Each stamp is taken for "
            f"the middle of its step. {_WAY_OUT}"
        )
    return found.spans


def add_time_bounds(ds: xr.Dataset) -> xr.Dataset:
    """See `GeosAccessor.add_time_bounds`."""
    spans = known_intervals(ds, "Adding time bounds")
    if spans is None:
        return ds
    key, time = _BOUNDS_KEYS[is_diurnal(ds)], _described_time(ds, spans)
    time.attrs[key] = "time_bnds"
    counting = {
        name: value for name, value in time.encoding.items() if name in ("units", "calendar")
    }
    values = spans.astype(time.dtype if time.dtype.kind == "M" else "M8[s]")
    bounds = xr.Variable((*time.dims, "bnds"), values, encoding=counting | {"_FillValue": None})
    return ds.drop_vars([_bounds_name(ds), *SIDES], errors="ignore").assign_coords(
        time=time, time_bnds=bounds
    )


def without_time_bounds(ds: xr.Dataset) -> xr.Dataset:
    """The dataset with no bounds dimension in time, and with nothing lost."""
    name = _bounds_name(ds)
    if name not in ds.variables or "time" not in ds.coords:
        return ds
    bounds, is_dated = ds.variables[name], ds["time"].dtype.kind == ds[name].dtype.kind == "M"
    spans = intervals(ds) if is_dated else None
    time, sides = _described_time(ds, spans), {}
    if Claim.read(time.attrs) is None and bounds.ndim == time.ndim + 1:
        (dim,) = set(bounds.dims) - set(time.dims)
        sides = {side: bounds.isel({dim: number}) for number, side in enumerate(SIDES)}
    bare = ds.drop_vars(name).assign_coords(sides)
    # In place, since assigning a coordinate would give it an index that it may not have had.
    bare.variables["time"].attrs, bare.variables["time"].encoding = time.attrs, time.encoding
    return bare


def after_losing_bounds(ds: xr.Dataset) -> xr.Dataset:
    """For a variable taken from its dataset: bounds that followed no rule are now unknown."""
    described = _description(ds)
    if INTERVAL_ATTR in described or described.keys().isdisjoint(_BOUNDS_KEYS):
        return ds
    ds = ds.copy()
    ds.variables["time"].attrs |= UNKNOWN
    return ds


def to_dataframe(ds: xr.Dataset, tz: Any) -> pd.DataFrame:
    """See `GeosAccessor.to_dataframe`."""
    table = ds.drop_vars(bounds_names(ds))
    frame = (table if table.dims else table.expand_dims("point")).to_dataframe()
    if tz is None:
        return frame
    zone, levels = time_zone(tz), [name for name in frame.index.names if name]
    if "time" not in ds.coords or ds["time"].dtype.kind != "M":
        raise BadRequestError("tz needs a time coordinate of numpy dates. Leave it out.")
    frame = frame.reset_index(levels) if "time" in levels else frame
    for name in frame.columns.intersection(["time", *SIDES]):
        frame[name] = frame[name].dt.tz_localize("UTC").dt.tz_convert(zone)
    return frame.set_index(levels) if "time" in levels else frame


def time_zone(tz: Any) -> str:
    """The name of a zone that pandas knows, from its name or from a `tzinfo`."""
    name = str(getattr(tz, "key", tz))
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError, TypeError, OSError):
        raise BadRequestError(
            f"{name!r} is not a time zone. Give a name such as 'Europe/Madrid', or an offset such "
            "as '+05:30'."
        ) from None
    return name


def time_method(variable: xr.Variable) -> str | None:
    """The last thing that its `cell_methods` say was done along time: "mean", "sum" and so on."""
    found = re.findall(r"\btime: (\w+)", str(variable.attrs.get("cell_methods", "")))
    return found[-1] if found else None


def _described_time(ds: xr.Dataset, spans: Times | None) -> xr.Variable:
    """A copy of `time` that names no bounds, and whose attributes give `spans` if any rule does."""
    time = ds.variables["time"].copy(deep=False)
    if spans is not None:
        old = Claim.read(time.attrs)
        claim = Claim.of(stamps(ds), spans, is_diurnal(ds), old.zone if old else None)
        kept = {key: value for key, value in time.attrs.items() if key not in CLAIM_ATTRS}
        time.attrs = kept | (claim.attrs if claim else UNKNOWN)
    for key in _BOUNDS_KEYS:
        time.attrs.pop(key, None)
        time.encoding.pop(key, None)
    return time


def _description(ds: xr.Dataset) -> dict[Any, Any]:
    """Under decode_coords="all", xarray moves the name of the bounds to the encoding."""
    time = ds.variables.get("time")
    return {} if time is None else {**time.encoding, **time.attrs}


def _bounds_name(ds: xr.Dataset) -> Any:
    described = _description(ds)
    return described.get("bounds", described.get("climatology", "time_bnds"))


def _stored_bounds(ds: xr.Dataset) -> Times | None:
    name, dims = _bounds_name(ds), ds["time"].dims
    if name in ds.variables and ds[name].size == 2 * ds["time"].size:
        return as_times(ds[name].transpose(*dims, ...).values, name)
    if all(side in ds.coords and ds[side].dims == dims for side in SIDES):
        return np.stack([as_times(ds[side].values, side) for side in SIDES], axis=-1)
    return None


def _usual_claim(ds: xr.Dataset) -> Claim | None:
    """The collection's, for averages whose time has lost its attributes or never had these."""
    cadences = {c.cadence for c in collections_of(ds) if c.cadence.sampling != "constant"}
    methods = (str(field.attrs.get("cell_methods", "")) for field in ds.variables.values())
    is_averaged = (
        "time_bnds" in ds.variables
        or not _description(ds).keys().isdisjoint(_BOUNDS_KEYS)
        or any("time: " in text and "time: point" not in text for text in methods)
    )
    return claim_of(cadences.pop()) if len(cadences) == 1 and is_averaged else None


def _in_doubt(purpose: str, found: Meaning) -> str:
    return (
        f"{purpose} needs to know what period each step of the dataset stands for, but "
        f"{found.doubt}. {_WAY_OUT}"
    )
