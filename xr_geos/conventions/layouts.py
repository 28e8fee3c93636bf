"""Brings the raw variables of unusual layouts into the usual one, before anything is decoded.

GMAO's HDF-EOS files have two sets of coordinates, and their identity in pages of text (GEOS-3
specification, sections 2.1 and 2.3). ARM tells time by `base_time` and a `time_offset` from it.
A file that was saved at a single time has lost its time axis.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xr_geos.common.arrays import Array, Key, Points, Times
from xr_geos.conventions.sites import place_site
from xr_geos.conventions.times import TimeUnits, read_time_units
from xr_geos.conventions.values import decoded_values
from xr_geos.errors import warn
from xr_geos.formats.raw import RawFile, RawVariable, Storage

_AXES = {"XDim": "lon", "YDim": "lat", "Height": "lev", "TIME": "time"}
_DIMENSION = re.compile(rf"({'|'.join(_AXES)})(?:[:_]EOSGRID)?")
_PREFIXED = re.compile(r"(?:HDF5?|H5|NC)_GLOBAL\.(\w+)")
_TEXTS = ("coremetadata", "archivedmetadata", "archivemetadata", "structmetadata")
_IDENTITY = {
    "SHORTNAME": "ShortName",
    "LOCALGRANULEID": "LocalGranuleID",
    "LOCALVERSIONID": "LocalVersionID",
}
# A long value may start on the next line, or be broken across lines inside its quotes.
_STATEMENT = re.compile(
    r'\b(OBJECT|END_OBJECT|VALUE)\s{0,200}=\s{0,200}\(?\s{0,200}(?:"([^"]{0,2000})"|([\w.+-]{1,200}))',
    re.IGNORECASE | re.ASCII,
)

#: They say when, so they are coordinates.
ARM_TIME_NAMES = ("base_time", "time_offset")

_UNIX_SECONDS = TimeUnits(1.0, 0.0)
_UNIT_NAMES = {1: "seconds", 60: "minutes", 3600: "hours", 86400: "days"}

_TIMELESS = frozenset(
    {"lat", "lon", "lev", "lev_edge", "nominal_pressure", "forecast_reference_time"}
)


def usual_layout(raw: RawFile) -> RawFile:
    return place_site(reconcile_arm_times(fold_eos(_without_prefixes(raw))))


def _without_prefixes(raw: RawFile) -> RawFile:
    """Old OPeNDAP servers name global attributes as in HDF5_GLOBAL.Filename."""
    plain = {match[1]: raw.attrs[key] for key in raw.attrs if (match := _PREFIXED.fullmatch(key))}
    return replace(raw, attrs=plain | raw.attrs) if plain else raw


def fold_eos(raw: RawFile) -> RawFile:
    for key, text in raw.attrs.items():
        if key.lower() == "coremetadata":
            raw = replace(raw, attrs=ecs_identity(str(text)) | raw.attrs)
    stems = {dim: match[1] for dim in raw.sizes if (match := _DIMENSION.fullmatch(dim))}
    axes = {dim: _AXES[stem] for dim, stem in stems.items()}
    if not {"lat", "lon"} <= set(axes.values()) or len(set(axes.values())) < len(axes):
        return raw
    if not raw.variables.keys().isdisjoint(axes.values()):
        return raw

    variables = dict(raw.variables)
    for dim, stem in stems.items():
        names = dict.fromkeys((dim, stem, f"{stem}_EOS"))
        scales = [variables.pop(name) for name in names if _is_scale(variables.get(name), dim)]
        if scales:
            variables[axes[dim]] = scales[0]
            _compare(raw.name, stem, scales)
        if stem == "TIME" and _is_scale(variables.get("Time"), dim):
            variables["TAITIME"] = variables.pop("Time")
    renamed = {
        name: replace(variable, dims=tuple(axes.get(dim, dim) for dim in variable.dims))
        for name, variable in variables.items()
    }
    return replace(raw, variables=renamed)


def ecs_identity(core_metadata: str) -> dict[str, str]:
    """The short name, granule id and version in ECS inventory metadata, which is ODL text."""
    found: dict[str, str] = {}
    inside = ""
    for statement in _STATEMENT.finditer(core_metadata):
        keyword, value = statement[1].upper(), statement[2] or statement[3] or ""
        if keyword != "VALUE":
            inside = value.upper() if keyword == "OBJECT" else ""
        elif inside in _IDENTITY and value.strip():
            found.setdefault(_IDENTITY[inside], "".join(value.split()))
    return found


def take_long_texts(attrs: dict[str, Any]) -> dict[str, Any]:
    """Remove the pages of ECS and HDF-EOS metadata from `attrs`, and return them."""
    return {key: attrs.pop(key) for key in list(attrs) if key.lower() in _TEXTS}


def _is_scale(variable: RawVariable | None, dim: str) -> bool:
    return variable is not None and variable.dims == (dim,) and variable.dtype.kind in "iuf"


def _compare(file: str, name: str, scales: list[RawVariable]) -> None:
    kept, *others = (decoded_values(file, name, scale) for scale in scales)
    for other in others:
        is_written = other.any() and not np.isnan(other).all()
        if is_written and not np.allclose(kept, other, rtol=1e-5, atol=1e-3):
            warn(
                f"{file}: its two copies of {name} differ, so it may be damaged. "
                "The one with units is used."
            )


def reconcile_arm_times(raw: RawFile) -> RawFile:
    """Give both units that xarray reads rightly, and let them stand in for a missing `time`."""
    base, offset = (raw.variables.get(name) for name in ARM_TIME_NAMES)
    if not base or not offset or base.dims or len(offset.dims) != 1:
        return raw
    if base.dtype.kind not in "iuf" or offset.dtype.kind not in "iuf":
        return raw
    base_units, stated = read_time_units(base.attrs) or _UNIX_SECONDS, read_time_units(offset.attrs)
    began = base_units.decode(decoded_values(raw.name, "base_time", base))
    is_in_seconds = str(offset.attrs.get("units", "s")).lower().startswith("s")
    if began is None or not (stated or is_in_seconds):
        return raw

    # The offset's units name a date too. It is base_time, until some tool rewrites one of them.
    from_base = replace(stated or _UNIX_SECONDS, epoch=float(began.astype("i8")))
    counts = decoded_values(raw.name, "time_offset", offset)
    readings = {units: units.decode(counts) for units in (stated or from_base, from_base)}
    time = raw.variables.get("time")
    time_units = time and time.dims == offset.dims and read_time_units(time.attrs)
    stamps = None
    if time and time_units:
        stamps = time_units.decode(decoded_values(raw.name, "time", time))
    agreeing = [units for units, reading in readings.items() if _agree(reading, stamps)]
    if not agreeing and (stamps is not None or len(readings) > 1):
        kept = "The units of time_offset are used" if stamps is None else "time is used"
        warn(
            f"{raw.name}: its times do not all agree with base_time ({began}) plus time_offset. "
            f"{kept}; pass decode_times=False to see what is stored."
        )
    offset = _counted_in(offset, agreeing[0] if agreeing else stated or from_base)
    mended = {"base_time": _counted_in(base, base_units), "time_offset": offset}
    if time is None and offset.dims == ("time",):
        mended["time"] = offset
    return replace(raw, variables=raw.variables | mended)


def _agree(first: Times | None, second: Times | None) -> bool:
    if first is None or second is None:
        return False
    return bool((np.abs(first - second) <= np.timedelta64(60, "s")).all())


def _counted_in(variable: RawVariable, units: TimeUnits) -> RawVariable:
    # xarray takes the zone in ARM's "2000-03-01 15:00:00 0:00" for the time of day.
    if units.seconds_per_unit not in _UNIT_NAMES or not units.epoch.is_integer():
        return variable
    epoch = str(np.datetime64(int(units.epoch), "s")).replace("T", " ")
    text = f"{_UNIT_NAMES[int(units.seconds_per_unit)]} since {epoch}"
    return replace(variable, attrs=variable.attrs | {"units": text})


def with_time_axis(raw: RawFile) -> RawFile:
    time = raw.variables.get("time")
    if time is None or time.dims or "time" in raw.sizes:
        return raw
    along = {
        name: replace(v, dims=("time", *v.dims), shape=(1, *v.shape), storage=_OneStep(v.storage))
        for name, v in raw.variables.items()
        if name not in _TIMELESS and name not in raw.sizes and v.dtype.kind in "iuf"
    }
    return replace(raw, variables=raw.variables | along)


def repeated_in_time(raw: RawFile, names: Iterable[str]) -> RawFile:
    """For fields that a file has once for all its steps."""
    steps = raw.sizes["time"]
    along = {
        name: replace(
            v, dims=("time", *v.dims), shape=(steps, *v.shape), storage=_OneStep(v.storage)
        )
        for name in names
        for v in [raw.variables[name]]
    }
    return replace(raw, variables=raw.variables | along)


@dataclass(frozen=True)
class _OneStep:
    stored: Storage

    def read(self, key: Key, out: Array, fills: Array | None = None) -> None:
        for row in range(len(out)):
            self.stored.read(key[1:], out[row, ...], fills)

    def read_points(self, points: Points, out: Array) -> None:
        if len(points) > 1:
            self.stored.read_points(points[1:], out)
        else:
            self.read((points[0],), out)
