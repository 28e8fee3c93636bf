"""Opens the data of an extract: a lazy dataset that reaches just far enough in time."""

import inspect
import itertools
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xr_geos import opening
from xr_geos.analysis.origins import collections_of
from xr_geos.analysis.times import stamps
from xr_geos.common.arrays import Times, as_slice
from xr_geos.errors import BadRequestError, MissingGranuleError
from xr_geos.extraction.local_dates import LocalDates
from xr_geos.extraction.pressures import fields_for_pressure, names_on_levels, require_levels
from xr_geos.extraction.request import FINDING_OPTIONS, ExtractRequest
from xr_geos.extraction.zones import Zone
from xr_geos.products import registry
from xr_geos.products.calendar import DAY_MINUTES
from xr_geos.products.model import Cadence
from xr_geos.series.candidates import find_candidates, is_timeless

#: How far from the end of a local day the stamp of a step that straddles it can be.
_STRADDLE = np.timedelta64(3, "h")
_MONTH = np.timedelta64(1, "M")


def open_source(request: ExtractRequest, zones: list[Zone]) -> xr.Dataset:
    """Open one dataset for the dates of all the zones. It may reach a little beyond them."""
    if request.takes_dates_from_rows and not request.every:
        ends = [moment for zone in zones for moment in zone.span]
        return _open_around_times(request, np.array(ends, "M8[s]"))
    dates = [zone.dates for zone in zones]
    if any(each.zone or each.reach for each in dates):
        return _open_local_dates(request, dates)
    return _open(request, dates[0].start, dates[0].end)


def open_with_pressure_fields(
    request: ExtractRequest, zones: list[Zone], ds: xr.Dataset
) -> xr.Dataset:
    """Open a dataset again, with the fields that give the pressure of its levels."""
    require_levels(ds)
    variables = request.variables
    if not variables:
        return ds
    if request.files is None and request.collection is None:
        # The added fields must not draw the others to another collection.
        request = replace(request, collections=collections_of(ds))
        on_levels = collections_of(ds[names_on_levels(ds)])[0]
        offered = _open_whole_step(replace(request, collection=on_levels), ds)
    else:
        offered = _open_whole_step(request, ds)

    lacking = [name for name in fields_for_pressure(ds, offered) if name not in ds]
    if not lacking:
        return ds
    return open_source(replace(request, variables=[*variables, *lacking]), zones)


def within_dates(ds: xr.Dataset, zones: list[Zone], *, is_aggregated: bool) -> xr.Dataset:
    """Drop the steps that no zone wants."""
    dates = [zone.dates for zone in zones if zone.dates.zone or zone.dates.reach]
    if not dates or "time" not in ds.dims:
        return ds
    # Aggregation shares out a step that straddles an end, and gives its own warning of a shortfall.
    wanted = [each.steps_in(ds, with_straddling=is_aggregated) for each in dates]
    if not is_aggregated:
        for each in dates:
            each.warn_if_short(ds)
    return ds.isel(time=as_slice(np.unique(np.concatenate(wanted))))


def _open_whole_step(request: ExtractRequest, ds: xr.Dataset) -> xr.Dataset:
    """Open every variable that the files have, at the last of the dataset's steps."""
    last = stamps(ds).max() if "time" in ds.dims else None
    return _open(replace(request, variables=None), last, last)


def _open(request: ExtractRequest, start: Any, end: Any) -> xr.Dataset:
    """Open the files, the collection or the variables that are named, from `start` to `end`."""
    options: dict[str, Any] = {
        "start": start,
        "end": end,
        "variables": request.variables,
        "levels": request.levels,
        "missing": request.missing,
        "cache_dir": request.cache_dir,
    }
    if request.files is not None:
        return opening.open_granules(request.files, **options)
    options["root"] = request.root
    options["via"] = request.via
    options["init"] = request.init
    if request.collection is not None:
        return opening.open_collection(request.collection, **options)
    for name in FINDING_OPTIONS:
        if getattr(request, name):
            options[name] = getattr(request, name)
    return opening.open_variables(**options)


def _open_first_available(request: ExtractRequest, spans: list[tuple[Any, Any]]) -> xr.Dataset:
    """Try each start and end in turn. If none opens, the error is that of the last."""
    for start, end in spans[:-1]:
        with suppress(MissingGranuleError, BadRequestError):
            return _open(request, start, end)
    start, end = spans[-1]
    return _open(request, start, end)


def _open_around_times(request: ExtractRequest, times: Times) -> xr.Dataset:
    """Open the span of the rows' own times, and the step beyond each end if that is there."""
    cadence = _longest_cadence(request)
    if cadence is None:
        return _open(request, None, None)
    first = times.min()
    last = times.max()
    if cadence.composite:
        starts = [_month_before(first), first.astype("M8[M]")]
        ends = [_month_before(last) + _MONTH, last.astype("M8[M]")]
        return _open_first_available(request, list(itertools.product(starts, ends)))

    # A time lies between two steps, either of which may be in the next granule, or be absent.
    step = np.timedelta64(60 * cadence.step, "s")
    margins = [step, 0 * step]
    if cadence.stamp == "end" or cadence.window == DAY_MINUTES:
        # Such a mean stands at its middle, which is up to half a step from its stamp.
        margins.insert(0, step + step // 2)
    starts = [first - margin for margin in margins]
    ends = [last + margin for margin in margins]
    whole_days = (first.astype("M8[D]"), last.astype("M8[D]"))
    return _open_first_available(request, [*itertools.product(starts, ends), whole_days])


def _longest_cadence(request: ExtractRequest) -> Cadence | None:
    """Return the cadence of the collections that may be read; None if they are all constants."""
    if request.collection is not None:
        collections = [registry.collection(request.collection)]
    else:
        defaults = inspect.signature(opening.open_variables).parameters
        candidates = find_candidates(
            request.variables or [],
            request.product or defaults["product"].default,
            request.cadence or defaults["cadence"].default,
            request.collections,
            has_own_root=bool(request.root) and request.via is None,
        )
        collections = list(itertools.chain.from_iterable(candidates.by_name.values()))
    cadences = [collection.cadence for collection in collections if not is_timeless(collection)]
    return max(cadences, key=lambda each: (bool(each.composite), each.step), default=None)


def _month_before(time: np.datetime64) -> Any:
    """Return the last month whose middle, where its mean stands, is not after `time`."""
    month: Any = time.astype("M8[M]")
    start = month.astype("M8[s]")
    middle = start + ((month + _MONTH).astype("M8[s]") - start) // 2
    return month if middle <= time else month - _MONTH


def _open_local_dates(request: ExtractRequest, dates: list[LocalDates]) -> xr.Dataset:
    """Open the steps from the earliest start to the latest end.

    A local day reaches into a granule beyond the dates named. If that one is absent, fall back on
    the dates as written: the data then stop short, and the user is warned.
    """
    starts: list[Any] = [None]
    if written_starts := _known(each.as_written.first for each in dates):
        local_starts = _known(each.span.first for each in dates)
        widest = min([*written_starts, *(start - _STRADDLE for start in local_starts)])
        starts = [widest, min(written_starts)]
        if request.wants_latest_run and local_starts:
            # Any earlier start could rule out the newest run, in favour of an older one.
            starts = [min(local_starts)]
    ends: list[Any] = [None]
    if written_ends := _known(each.as_written.last for each in dates):
        local_ends = _known(each.span_to_read.last for each in dates)
        widest = max([*written_ends, *(end + _STRADDLE for end in local_ends)])
        ends = [widest, max(written_ends)]
    return _open_first_available(request, list(itertools.product(starts, ends)))


def _known(moments: Iterable[np.datetime64 | None]) -> list[Any]:
    return [moment for moment in moments if moment is not None]
