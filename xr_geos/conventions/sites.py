"""The place of a one-column file. ARM gives hemispheres in `units`, and sometimes wrongly, so they
are held against the file's own sunlight, or else against the site that it names."""

import itertools
import re
from dataclasses import replace
from typing import Any

import numpy as np

from xr_geos.common.arrays import Times
from xr_geos.common.sun import SOLAR_CONSTANT, cos_zenith
from xr_geos.common.units import is_reversed
from xr_geos.conventions.times import read_stamps
from xr_geos.conventions.values import decoded_values
from xr_geos.errors import BadFileError, warn
from xr_geos.formats.raw import MemoryStorage, RawFile
from xr_geos.products.model import base_name

Place = tuple[float, float]

#: ARM's lasting sites, and those of campaigns with variational analyses, by the words for them.
_SITES: dict[str, tuple[Place, ...]] = {
    "sgp|southern great plains": ((36.6, -97.5),),
    "nsa|north slope|m-?pace": ((71.3, -156.6), (70.5, -149.9)),
    "twp|darwin": ((-12.4, 130.9), (-2.1, 147.4), (-0.5, 166.9)),
    "ena|grw|graciosa": ((39.1, -28.0),),
    "mao|goamazon": ((-3.2, -60.6),),
    "gan|amie": ((-0.7, 73.2),),
}
_NEAR_SITE_DEGREES = 5.0
# One hemisphere must miss the sunlight by this many times the other, and by this many W m-2 more.
_CLEARLY, _AT_LEAST = 2.0, 10.0


def place_site(raw: RawFile) -> RawFile:
    """With a single `lat` and `lon` in degrees north and east."""
    lat, lon = raw.variables.get("lat"), raw.variables.get("lon")
    if (
        not lat
        or not lon
        or any(v.dtype.kind not in "iuf" or np.prod(v.shape) != 1 for v in (lat, lon))
    ):
        return raw
    labels = [is_reversed(variable.attrs.get("units")) for variable in (lat, lon)]
    if not any(labels) and "base_time" not in raw.variables:
        return raw
    stored = [decoded_values(raw.name, "a coordinate", variable) for variable in (lat, lon)]
    # A site at -97.5 degree_west says west twice, not east.
    north, east = (
        -abs(v.item()) if label else v.item() for v, label in zip(stored, labels, strict=True)
    )
    if not np.isfinite([north, east]).all():
        return raw
    place, doubt = _checked(raw, (north, east))
    pairs = zip(stored, (lat, lon), strict=True)
    said = ", ".join(f"{value.item():g} {axis.attrs.get('units')}" for value, axis in pairs)
    if any(label and value < 0 for value, label in zip(stored, labels, strict=True)):
        doubt = doubt or "A sign and a label say the same thing twice"
    if doubt:
        warn(
            f"{raw.name} gives its site as {said}. {doubt}: it is taken to be at {place[0]:g} "
            f"north, {place[1]:g} east. Check the place."
        )
    placed = {}
    for name, variable, values, degrees, units in zip(
        ("lat", "lon"), (lat, lon), stored, place, ("degrees_north", "degrees_east"), strict=True
    ):
        attrs: dict[str, Any] = {
            key: variable.attrs[key]
            for key in ("long_name", "standard_name")
            if key in variable.attrs
        }
        if variable.attrs.get("units", units) != units:
            attrs["original_units"] = variable.attrs["units"]
        storage = MemoryStorage(np.full_like(values, degrees))
        placed[name] = replace(
            variable, dtype=values.dtype, attrs=attrs | {"units": units}, storage=storage
        )
    return replace(raw, variables=raw.variables | placed)


def _checked(raw: RawFile, stated: Place) -> tuple[Place, str]:
    """The true place, and what the user should know of it, if anything."""
    north, east = stated
    mirrored = list(itertools.product((north, -north), (east, -east if east <= 180 else east)))
    by_sun, by_site = _by_sunlight(raw, mirrored), _by_site(raw, mirrored)
    found = [sun if sun is not None else site for sun, site in zip(by_sun, by_site, strict=True)]
    place = (north if found[0] is None else found[0], east if found[1] is None else found[1])
    if place != stated:
        is_by_sun = any(sun not in (None, said) for sun, said in zip(by_sun, stated, strict=True))
        return place, f"Its {'own sunlight' if is_by_sun else 'site'} is in another hemisphere"
    is_open = any(value is None and said for value, said in zip(found, stated, strict=True))
    return place, "Neither sunlight nor a known site bears out the hemispheres" * is_open


def _by_sunlight(raw: RawFile, places: list[Place]) -> list[float | None]:
    """The latitude and the longitude that the sunlight at the top of the air shows, if it does."""
    names = [
        name
        for name, variable in raw.variables.items()
        if variable.dims[:1] == ("time",)
        and np.prod(variable.shape[1:]) == 1
        and variable.dtype.kind in "iuf"
        and (
            name.lower() in ("sw_dn_toa", "toa_ins", "ins")
            or variable.attrs.get("standard_name") == "toa_incoming_shortwave_flux"
        )
    ]
    stamps = _stamps(raw) if names else None
    if stamps is None or stamps.size < 4:
        return [None, None]
    sunlight = decoded_values(raw.name, names[0], raw.variables[names[0]]).ravel()
    is_known = sunlight >= 0
    if not is_known.any() or not sunlight[is_known].any():
        return [None, None]
    # A step may be a mean, so each place is tried with the sun of the hours around its stamp too.
    around = np.linspace(-0.5, 0.5, 13) * np.median(np.diff(stamps)).astype("m8[s]")
    misses = np.empty(len(places))
    for number, place in enumerate(places):
        shining = SOLAR_CONSTANT * np.maximum(cos_zenith(stamps[:, None] + around, *place), 0)
        errors = np.stack([shining[:, 6], shining.mean(axis=1)]) - sunlight
        misses[number] = np.sqrt(np.mean(errors[:, is_known] ** 2, axis=1)).min()
    best = int(misses.argmin())
    rivals = misses[best ^ 2], misses[best ^ 1]  # The other latitude, and the other longitude.
    threshold = max(_CLEARLY * misses[best], misses[best] + _AT_LEAST)
    return [v if rival > threshold else None for v, rival in zip(places[best], rivals, strict=True)]


def _stamps(raw: RawFile) -> Times | None:
    try:
        return read_stamps(raw, "time")
    except BadFileError:
        return None


def _by_site(raw: RawFile, places: list[Place]) -> list[float | None]:
    """A site that the file names can overrule its labels. Any other can only bear them out."""
    texts = (raw.attrs.get(key, "") for key in ("site_id", "datastream", "title", "Title"))
    words = " ".join([base_name(raw.name), *map(str, texts)]).lower()
    for pattern, sites in _SITES.items():
        candidates = places if re.search(rf"(?<![a-z])(?:{pattern})", words) else places[:1]
        distance, place = min(
            (np.hypot(lat - site[0], (lon - site[1] + 180) % 360 - 180), (lat, lon))
            for lat, lon in candidates
            for site in sites
        )
        if distance < _NEAR_SITE_DEGREES:
            # Near the equator, a site is no witness to the side of it that an array lies on.
            return [place[0] if abs(place[0]) > _NEAR_SITE_DEGREES / 2 else places[0][0], place[1]]
    return [None, None]
