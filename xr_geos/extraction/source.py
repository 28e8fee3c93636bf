"""Opens the data of an extract: a lazy dataset that reaches just far enough in time."""

import itertools
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xr_geos import opening
from xr_geos.analysis.periods import Calendar
from xr_geos.analysis.times import intervals, stamps
from xr_geos.common.arrays import Times, as_slice
from xr_geos.common.dates import names_zone, parse_span
from xr_geos.common.intervals import to_local, to_utc
from xr_geos.errors import BadRequestError, MissingGranuleError, warn
from xr_geos.extraction.request import FINDING_OPTIONS, ExtractRequest
from xr_geos.places.stations import Station
from xr_geos.products import registry
from xr_geos.products.calendar import DAY_MINUTES
from xr_geos.products.model import Cadence
from xr_geos.series.candidates import find_candidates, is_timeless

#: How far from the end of a local day the stamp of a step that straddles it can be.
_STRADDLE = np.timedelta64(3, "h")
_SECOND = np.timedelta64(1, "s")


class UtcSpan(NamedTuple):
    """The first and last moment that the table is to cover. None leaves that to the data."""

    first: np.datetime64 | None = None
    last: np.datetime64 | None = None


def open_source(
    request: ExtractRequest, stations: list[Station], zone: str | None, calendar: Calendar | None
) -> tuple[xr.Dataset, UtcSpan]:
    """Open the dataset. Also return the span asked for, if local dates or rows' times give one.

    The dataset may reach beyond such a span, by the steps that straddle its ends.
    """
    if not request.time_column:
        return _open_dates(request, zone)

    times = np.array([station.time for station in stations], "M8[s]")
    span = UtcSpan(times.min(), times.max())
    if request.start or request.end or request.files is not None:
        ds, _ = _open_dates(request, zone)
    elif calendar:
        ds = _open_periods_of_times(request, times, calendar)
    else:
        ds = _open_around_times(request, times)
    return ds, span


def _open_dates(request: ExtractRequest, zone: str | None) -> tuple[xr.Dataset, UtcSpan]:
    if zone:
        return _open_local_dates(request, zone)
    return _open(request, request.start, request.end), UtcSpan()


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


def _open_periods_of_times(request: ExtractRequest, times: Times, calendar: Calendar) -> xr.Dataset:
    """Open the whole of the periods from that of the first of the rows' times to the last's."""
    edges = to_local(calendar.edges(times.min(), times.max()), calendar.zone)
    whole_periods = replace(request, start=edges[0], end=edges[-1] - _SECOND)
    ds, _ = _open_dates(whole_periods, calendar.zone)
    return ds


def _open_around_times(request: ExtractRequest, times: Times) -> xr.Dataset:
    """Open the span of the rows' own times, and the step beyond each end if that is there."""
    cadence = _longest_cadence(request)
    if cadence is None:
        return _open(request, None, None)
    first = times.min()
    last = times.max()
    if cadence.composite:
        starts = [_month_before(first), first.astype("M8[M]")]
        ends = [_month_before(last) + 1, last.astype("M8[M]")]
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
        candidates = find_candidates(
            request.variables or [],
            request.product or "merra2",
            request.cadence or "hourly",
            request.collections,
            has_own_root=bool(request.root),
        )
        collections = list(itertools.chain.from_iterable(candidates.by_name.values()))
    cadences = [collection.cadence for collection in collections if not is_timeless(collection)]
    return max(cadences, key=lambda each: (bool(each.composite), each.step), default=None)


def _month_before(time: np.datetime64) -> Any:
    """Return the last month whose middle, where its mean stands, is not after `time`."""
    month: Any = time.astype("M8[M]")
    start = month.astype("M8[s]")
    middle = start + ((month + 1).astype("M8[s]") - start) // 2
    return month if middle <= time else month - 1


def _open_local_dates(request: ExtractRequest, zone: str) -> tuple[xr.Dataset, UtcSpan]:
    """Open the steps from `start` to `end` on the clocks of `zone`."""
    written_start, written_end = parse_span(request.start, request.end)
    span = UtcSpan(
        first=_in_utc(written_start, request.start, zone),
        last=_in_utc(written_end, request.end, zone),
    )
    # A local day reaches into a granule beyond the dates named. If that one is absent, fall back
    # on the dates as written: the data then stop short, and the user is warned.
    starts = [written_start]
    if span.first is not None and written_start is not None:
        starts.insert(0, min(span.first - _STRADDLE, written_start))
    ends = [written_end]
    if span.last is not None and written_end is not None:
        ends.insert(0, max(span.last + _STRADDLE, written_end))
    ds = _open_first_available(request, list(itertools.product(starts, ends)))
    if "time" not in ds.dims:
        return ds, span

    # Aggregation shares out a step that straddles an end, and gives its own warning of a shortfall.
    is_aggregated = bool(request.every)
    wanted = _steps_within(ds, span, with_straddling=is_aggregated)
    if not wanted.size:
        raise BadRequestError(
            f"No time step lies from {request.start} to {request.end} in {zone}.",
            advice=["Widen the span."],
        )
    if not is_aggregated:
        _warn_if_short(ds, span, zone)
    return ds.isel(time=as_slice(wanted)), span


def _in_utc(time: np.datetime64 | None, given: Any, zone: str) -> np.datetime64 | None:
    """Take `time` as local, unless it was `given` with a zone of its own and so is UTC already."""
    if time is None or _has_own_zone(given):
        return time
    converted: np.datetime64 = to_utc(np.array([time]), zone)[0]
    return converted


def _has_own_zone(date: Any) -> bool:
    if isinstance(date, str):
        return names_zone(date)
    return getattr(date, "tzinfo", None) is not None


def step_limits(ds: xr.Dataset) -> tuple[Any, Any]:
    """Return when each step begins and when it ends. For instants the two are the same."""
    bounds = intervals(ds)
    if bounds is None:
        return stamps(ds), stamps(ds)
    return bounds[:, 0], bounds[:, 1]


def _steps_within(ds: xr.Dataset, span: UtcSpan, with_straddling: bool) -> Any:
    """Return the numbers of the steps whose middle is in `span`, or of all that overlap it."""
    begins, ends = step_limits(ds)
    middles = begins + (ends - begins) // 2
    is_wanted = np.ones(len(begins), bool)
    if span.first is not None:
        is_late_enough = middles >= span.first
        if with_straddling:
            is_late_enough |= ends > span.first
        is_wanted &= is_late_enough
    if span.last is not None:
        is_early_enough = middles <= span.last
        if with_straddling:
            is_early_enough |= begins <= span.last
        is_wanted &= is_early_enough
    return np.flatnonzero(is_wanted)


def _warn_if_short(ds: xr.Dataset, span: UtcSpan, zone: str) -> None:
    begins, ends = step_limits(ds)
    earliest = begins.min()
    latest = ends.max()
    # Instants fall short only if there is room for another one.
    slack = np.timedelta64(0, "s")
    if intervals(ds) is None and len(begins) > 1:
        slack = np.diff(begins).min()
    starts_late = span.first is not None and earliest - slack > span.first
    ends_early = span.last is not None and latest + slack < span.last
    if starts_late or ends_early:
        warn(
            f"The data run from {earliest.astype('M8[m]')} to {latest.astype('M8[m]')} UTC, "
            f"which is not all of those dates in {zone}.",
            advice=["Add the neighbouring days' files."],
        )
