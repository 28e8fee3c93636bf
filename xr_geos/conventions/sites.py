"""The place of a one-column file.

ARM gives hemispheres in `units`, and sometimes wrongly. So they are checked against the file's own
sunlight, or else against the site that it names.
"""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xr_geos.common.arrays import Array, Times
from xr_geos.common.sun import SOLAR_CONSTANT, cos_zenith
from xr_geos.common.units import is_reversed
from xr_geos.conventions.times import read_stamps
from xr_geos.conventions.values import decoded_values
from xr_geos.errors import BadFileError, warn
from xr_geos.formats.raw import MemoryStorage, RawFile, RawVariable
from xr_geos.products.model import base_name


class _Position(NamedTuple):
    """In degrees north and east."""

    lat: float
    lon: float


class _Finding(NamedTuple):
    """What some evidence shows of a position. None is for a part that it leaves open."""

    lat: float | None = None
    lon: float | None = None


#: ARM's lasting sites, and those of campaigns with variational analyses, by the words for them.
_SITES: dict[str, tuple[tuple[float, float], ...]] = {
    "sgp|southern great plains": ((36.6, -97.5),),
    "nsa|north slope|m-?pace": ((71.3, -156.6), (70.5, -149.9)),
    "twp|darwin": ((-12.4, 130.9), (-2.1, 147.4), (-0.5, 166.9)),
    "ena|grw|graciosa": ((39.1, -28.0),),
    "mao|goamazon": ((-3.2, -60.6),),
    "gan|amie": ((-0.7, 73.2),),
}
_NAMING_ATTRS: tuple[str, ...] = ("long_name", "standard_name")
_NEAR_SITE_DEGREES = 5.0
# A hemisphere is ruled out if its error in sunlight is this many times the other's, and is also
# larger by this many W m-2.
_CLEAR_RATIO = 2.0
_CLEAR_MARGIN = 10.0


def place_site(raw: RawFile) -> RawFile:
    """Put the single `lat` and `lon` of an ARM file in degrees north and east, after a check."""
    lat = raw.variables.get("lat")
    lon = raw.variables.get("lon")
    if not lat or not lon or not _is_one_number(lat) or not _is_one_number(lon):
        return raw
    is_south = is_reversed(lat.attrs.get("units"))
    is_west = is_reversed(lon.attrs.get("units"))
    if not (is_south or is_west or "base_time" in raw.variables):
        return raw
    lat_values = decoded_values(raw.name, "a coordinate", lat)
    lon_values = decoded_values(raw.name, "a coordinate", lon)
    stored = _Position(lat_values.item(), lon_values.item())
    if not np.isfinite(stored).all():
        return raw

    # A site at -97.5 degree_west says west twice, not east.
    stated = _Position(
        lat=-abs(stored.lat) if is_south else stored.lat,
        lon=-abs(stored.lon) if is_west else stored.lon,
    )
    position, doubt = _check_hemispheres(raw, stated)
    says_it_twice = (is_south and stored.lat < 0) or (is_west and stored.lon < 0)
    if says_it_twice and not doubt:
        doubt = "A sign and a label say the same thing twice"
    if doubt:
        warn(
            f"{raw.name} gives its site as {stored.lat:g} {lat.attrs.get('units')}, "
            f"{stored.lon:g} {lon.attrs.get('units')}. {doubt}: it is taken to be at "
            f"{position.lat:g} north, {position.lon:g} east.",
            advice=["Check the place."],
        )
    corrected = {
        "lat": _with_values(lat, np.full_like(lat_values, position.lat), "degrees_north"),
        "lon": _with_values(lon, np.full_like(lon_values, position.lon), "degrees_east"),
    }
    return replace(raw, variables=raw.variables | corrected)


def _is_one_number(variable: RawVariable) -> bool:
    return variable.dtype.kind in "iuf" and bool(np.prod(variable.shape) == 1)


def _with_values(variable: RawVariable, values: Array, units: str) -> RawVariable:
    """Replace a coordinate's values and units, and drop the attributes about its old values."""
    old_attrs = variable.attrs
    attrs = {key: old_attrs[key] for key in _NAMING_ATTRS if key in old_attrs}
    if old_attrs.get("units", units) != units:
        attrs["original_units"] = old_attrs["units"]
    attrs["units"] = units
    return replace(variable, dtype=values.dtype, attrs=attrs, storage=MemoryStorage(values))


def _check_hemispheres(raw: RawFile, stated: _Position) -> tuple[_Position, str]:
    """Return the true position, and a sentence for a warning, which is empty if all is well."""
    by_sun = _by_sunlight(raw, stated)
    by_site = _by_site(raw, stated)
    lat = by_site.lat if by_sun.lat is None else by_sun.lat
    lon = by_site.lon if by_sun.lon is None else by_sun.lon
    position = _Position(
        lat=stated.lat if lat is None else lat,
        lon=stated.lon if lon is None else lon,
    )
    if by_sun.lat not in (None, stated.lat) or by_sun.lon not in (None, stated.lon):
        return position, "Its own sunlight is in another hemisphere"
    if position != stated:
        return position, "Its site is in another hemisphere"
    # Zero is in neither hemisphere, so it needs no evidence.
    if (lat is None and stated.lat != 0) or (lon is None and stated.lon != 0):
        return position, "Neither sunlight nor a known site bears out the hemispheres"
    return position, ""


def _mirror_images(position: _Position) -> list[_Position]:
    """Return the position, and then the three that a wrong hemisphere could have hidden."""
    lat, lon = position
    # A longitude past 180 is counted from 0 to 360, which leaves no doubt.
    other_lon = -lon if lon <= 180 else lon
    return [position, _Position(lat, other_lon), _Position(-lat, lon), _Position(-lat, other_lon)]


def _by_sunlight(raw: RawFile, stated: _Position) -> _Finding:
    """Find the hemispheres that clearly fit the file's sunlight at the top of the atmosphere."""
    name = _find_sunlight(raw)
    if name is None:
        return _Finding()
    stamps = _stamps(raw)
    if stamps is None or stamps.size < 4:
        return _Finding()
    sunlight = decoded_values(raw.name, name, raw.variables[name]).ravel()
    if not (sunlight > 0).any():
        return _Finding()

    candidates = _mirror_images(stated)
    errors = np.array([_sunlight_error(place, stamps, sunlight) for place in candidates])
    # In the order of `_mirror_images`, a row is a latitude and a column a longitude.
    table = errors.reshape(2, 2)
    row, column = divmod(int(errors.argmin()), 2)
    best = candidates[errors.argmin()]
    clearly_worse = max(_CLEAR_RATIO * errors.min(), errors.min() + _CLEAR_MARGIN)
    return _Finding(
        lat=best.lat if table[1 - row, column] > clearly_worse else None,
        lon=best.lon if table[row, 1 - column] > clearly_worse else None,
    )


def _find_sunlight(raw: RawFile) -> str | None:
    """Return the name of the file's one series of sunlight at the top of the atmosphere."""
    for name, variable in raw.variables.items():
        is_series = variable.dims[:1] == ("time",) and np.prod(variable.shape[1:]) == 1
        is_sunlight = (
            name.lower() in ("sw_dn_toa", "toa_ins", "ins")
            or variable.attrs.get("standard_name") == "toa_incoming_shortwave_flux"
        )
        if is_series and is_sunlight and variable.dtype.kind in "iuf":
            return name
    return None


def _sunlight_error(position: _Position, stamps: Times, sunlight: Array) -> float:
    """Return the root mean square, in W m-2, by which the sun at `position` misses `sunlight`.

    The values may be instants or means over a step. Both are tried, and the better fit counts.
    """
    step = np.median(np.diff(stamps)).astype("m8[s]")
    within_step = np.linspace(-0.5, 0.5, 13) * step
    cosines = cos_zenith(stamps[:, None] + within_step, position.lat, position.lon)
    expected = SOLAR_CONSTANT * np.maximum(cosines, 0)
    as_instants = expected[:, len(within_step) // 2]
    as_means = expected.mean(axis=1)
    errors = np.stack([as_instants, as_means]) - sunlight
    is_known = sunlight >= 0
    return float(np.sqrt(np.mean(errors[:, is_known] ** 2, axis=1)).min())


def _stamps(raw: RawFile) -> Times | None:
    try:
        return read_stamps(raw, "time")
    except BadFileError:
        return None


def _by_site(raw: RawFile, stated: _Position) -> _Finding:
    """Find the hemispheres that put the file at one of ARM's sites.

    A site that the file names can overrule its labels. Any other can only bear them out.
    """
    texts = [str(raw.attrs.get(key, "")) for key in ("site_id", "datastream", "title", "Title")]
    words = " ".join([base_name(raw.name), *texts]).lower()
    for site_names, sites in _SITES.items():
        is_named = re.search(rf"(?<![a-z])(?:{site_names})", words)
        candidates = _mirror_images(stated) if is_named else [stated]
        distance, nearest = min((_degrees_to(sites, place), place) for place in candidates)
        if distance < _NEAR_SITE_DEGREES:
            # A site near the equator does not show on which side of it the measurements were.
            is_near_equator = abs(nearest.lat) <= _NEAR_SITE_DEGREES / 2
            return _Finding(stated.lat if is_near_equator else nearest.lat, nearest.lon)
    return _Finding()


def _degrees_to(sites: tuple[tuple[float, float], ...], position: _Position) -> float:
    """Return roughly how many degrees the position is from the nearest of `sites`."""
    distances = []
    for lat, lon in sites:
        eastward = (position.lon - lon + 180) % 360 - 180
        distances.append(float(np.hypot(position.lat - lat, eastward)))
    return min(distances)
