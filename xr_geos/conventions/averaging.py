"""The interval that each time stamp stands for, given only where the file bears it out.

Tools that average or merge files keep the first input's short name. So a claimed cadence counts
only if the stamps lie on its calendar and nothing shows that steps were combined.
"""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xr_geos.common.arrays import Times
from xr_geos.common.dates import floor_to
from xr_geos.common.intervals import CLAIM_ATTRS, INTERVAL_ATTR, UNKNOWN, Claim, meaning_of
from xr_geos.conventions.identity import Identity, combines_times, history_text, selects_times
from xr_geos.conventions.times import read_time_units
from xr_geos.conventions.values import decoded_values
from xr_geos.errors import warn
from xr_geos.formats.raw import RawFile
from xr_geos.products import registry
from xr_geos.products.calendar import DAY_MINUTES, claim_of, interval_bounds
from xr_geos.products.model import Cadence, Collection

_TIME_METHOD = re.compile(r"\btime: (?!point\b)")


@dataclass(frozen=True)
class Averaging:
    bounds: Times
    is_climatology: bool
    #: The cadence that gave the bounds, or None if the file brought its own.
    cadence: Cadence | None = None
    #: The variable that held the file's own.
    stored_as: str | None = None


def find_averaging(
    raw: RawFile, time_name: str | None, stamps: Times, identity: Identity
) -> Averaging | None:
    if own := _stored_bounds(raw, time_name, stamps):
        return own
    saved, past = stored_claim(raw, time_name), history_text(raw)
    if not saved:
        return _from_cadence(raw, stamps, identity)
    # We wrote this file, or the one that it was made from.
    claim = None if combines_times(past) else Claim.read(saved)
    spans = meaning_of(stamps, None, claim).spans
    usual = _from_cadence(raw, stamps, identity)
    if claim is None or spans is None:
        return None
    return (
        usual
        if usual and np.array_equal(usual.bounds, spans)
        else Averaging(spans, claim.is_diurnal)
    )


def stored_claim(raw: RawFile, time_name: str | None) -> dict[str, Any]:
    attrs = raw.variables[time_name].attrs if time_name in raw.variables else {}
    return {key: attrs[key] for key in CLAIM_ATTRS if key in attrs and INTERVAL_ATTR in attrs}


def interval_attrs(
    raw: RawFile,
    saved: dict[str, Any],
    cadence: Cadence | None,
    stamps: Times,
    averaging: Averaging | None,
) -> dict[str, Any]:
    """The attributes by which `time` says what its stamps stand for. `saved` are the file's own."""
    claim = Claim.read(saved)
    if averaging and averaging.cadence and stamps.size:
        claim = claim_of(averaging.cadence, stamps.flat[0])
    elif averaging:
        zone = claim.zone if claim else None
        claim = Claim.of(stamps, averaging.bounds, averaging.is_climatology, zone) or claim
    elif combines_times(history_text(raw)):
        claim = None
    elif not saved:
        claim = claim_of(cadence) if cadence else None
        if claim is None:
            return {}
        claim = claim if claim.is_instant else None
    return claim.attrs if claim else dict(UNKNOWN)


def _from_cadence(raw: RawFile, stamps: Times, identity: Identity) -> Averaging | None:
    claimed = identity.cadence
    if claimed is None or claimed.sampling == "constant":
        return None
    past = history_text(raw)
    methods = [
        (str(variable.attrs.get("cell_methods", "")), cell_methods(claimed, name, identity.claimed))
        for name, variable in raw.variables.items()
    ]
    if combines_times(past) or any(
        _TIME_METHOD.search(found) and found != expected for found, expected in methods
    ):
        return None
    # A mean over a year or a season is labelled with a month before that of its first input.
    named = identity.names[0].start if identity.names else None
    if claimed.composite == "monthly" and named is not None and stamps.size == 1 and stamps < named:
        return None
    cadence = _with_step(claimed, stamps.ravel())
    if not cadence or not _fits(cadence, np.unique(stamps), selects_times(past)):
        return None
    return averaging_of(cadence, stamps)


def averaging_of(cadence: Cadence, stamps: Times) -> Averaging | None:
    bounds = interval_bounds(cadence, stamps)
    return None if bounds is None else Averaging(bounds, cadence.composite == "diurnal", cadence)


def cell_methods(cadence: Cadence, variable: str, collection: Collection | None) -> str | None:
    name = variable.lower()
    if name.startswith("cov_"):
        return None
    over_month = "variance" if name.startswith("var_") else "mean"
    if cadence.composite == "diurnal":
        within = "mean" if cadence.sampling == "mean" else "point"
        return f"time: {within} within days time: {over_month} over days"
    # In its own letter case, in which it is found without a search.
    listed = registry.find_variable(
        collection, variable[4:] if over_month == "variance" else variable
    )
    if statistic := listed and listed.statistic:
        of_days = f"{over_month} (of the daily {statistic})"
        return f"time: {of_days if cadence.composite else statistic}"
    is_instant = cadence.sampling == "instant" and not cadence.composite
    return None if is_instant or cadence.sampling == "statistics" else f"time: {over_month}"


def _stored_bounds(raw: RawFile, time_name: str | None, stamps: Times) -> Averaging | None:
    attrs = raw.variables[time_name].attrs if time_name in raw.variables else {}
    name = str(attrs.get("climatology", attrs.get("bounds", "time_bnds")))
    variable = raw.variables.get(name)
    if not variable or variable.shape != (*stamps.shape, 2) or variable.dtype.kind not in "iuf":
        return None
    units = read_time_units({**attrs, **variable.attrs})
    bounds = units.decode_with_gaps(decoded_values(raw.name, name, variable)) if units else None
    if bounds is None:
        return None
    if "climatology" not in attrs and ((stamps < bounds[..., 0]) | (stamps > bounds[..., 1])).any():
        warn(f"{raw.name}: its times lie outside its own {name}, as when only one was shifted.")
    return Averaging(bounds, "climatology" in attrs, None, name)


def _with_step(cadence: Cadence, stamps: Times) -> Cadence | None:
    """Complete the cadence of a diurnal file outside the tables, if it holds the whole cycle."""
    if cadence.step or cadence.composite != "diurnal":
        return cadence
    count = len(np.unique(stamps - floor_to(stamps, "D")))
    if count not in (4, 8, 24):
        return None
    step = DAY_MINUTES // count
    window = step if cadence.sampling == "mean" else 0
    return replace(cadence, step=step, first=window // 2, window=window)


def _fits(cadence: Cadence, stamps: Times, was_selected: bool) -> bool:
    """Whether ascending `stamps` are steps of `cadence`, and not means over several of them."""
    if not stamps.size:
        return True
    if cadence.composite == "monthly":
        into_month = (stamps - floor_to(stamps, "M")).astype("i8") / 60
        # How monthly statistics, and products outside the tables, are stamped is not known.
        is_known = cadence.sampling != "statistics" and cadence.step
        usual = (cadence.first, 30 if cadence.sampling == "mean" else 0)
        if is_known and not np.isin(into_month, usual).all():
            return False
        gaps = np.diff(stamps.astype("M8[M]").astype("i8"))
        return not gaps.size or gaps.min() == 1 or bool(gaps.min() > 1 and was_selected)

    if cadence.sampling == "statistics":
        gaps = np.diff(stamps.astype("M8[D]").astype("i8"))
        return not gaps.size or gaps.min() == 1 or bool(gaps.min() > 1 and was_selected)

    into_day = (stamps - floor_to(stamps, "D")).astype("i8") / 60
    if ((into_day - cadence.first) % cadence.step).any():
        return False
    if cadence.composite == "diurnal":
        # One day stands for each month.
        days = np.unique(stamps.astype("M8[D]"))
        return len(days) == len(np.unique(days.astype("M8[M]")))
    gaps = np.diff(stamps).astype("i8") / 60
    if not gaps.size or gaps.min() == cadence.step or was_selected:
        return True
    # Every third hour is a selection, unless the stamps are the very centres of 3-hour blocks.
    gap = gaps.min()
    return bool(gap < DAY_MINUTES and not (into_day % gap == gap / 2).all())
