"""Opens the data of an extract: a lazy dataset that reaches just far enough in time."""

import itertools
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xr_geos import opening
from xr_geos.analysis.times import intervals, stamps
from xr_geos.common.arrays import as_slice
from xr_geos.common.dates import names_zone, parse_span
from xr_geos.common.intervals import to_utc
from xr_geos.errors import BadRequestError, MissingGranuleError, warn
from xr_geos.extraction.request import FINDING_OPTIONS, ExtractRequest
from xr_geos.places.stations import Station
from xr_geos.products import registry
from xr_geos.products.calendar import CADENCE_MINUTES, DAY_MINUTES

#: How far from the end of a local day the stamp of a step that straddles it can be.
_STRADDLE = np.timedelta64(3, "h")
#: A monthly mean stands at the middle of its month but is stamped on the 1st. So the stamp of the
#: mean before a time can be a month and a half earlier.
_MONTHLY_MARGIN_MINUTES = 45 * DAY_MINUTES


class UtcSpan(NamedTuple):
    """The first and last moment that the user's local dates cover. None leaves an end open."""

    first: np.datetime64 | None = None
    last: np.datetime64 | None = None


def open_source(
    request: ExtractRequest, stations: list[Station], zone: str | None
) -> tuple[xr.Dataset, UtcSpan]:
    """Open the dataset. Also return the span asked for, if that is in local time.

    The dataset may reach beyond such a span, by the steps that straddle its ends.
    """
    has_dates = request.start or request.end
    if request.time_column and not has_dates:
        margin = _margin_minutes(request)
        if margin:
            return _open_around_times(request, stations, margin), UtcSpan()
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


def _margin_minutes(request: ExtractRequest) -> int:
    """Return how far from a time the stamps on either side of it can be; 0 to open everything."""
    if request.files is not None:
        return 0
    if request.collection is not None:
        cadence = registry.collection(request.collection).cadence
        return _MONTHLY_MARGIN_MINUTES if cadence.composite else cadence.step
    if request.cadence == "monthly":
        return _MONTHLY_MARGIN_MINUTES
    # An unknown cadence is refused on opening, with a list of the known ones.
    return CADENCE_MINUTES.get(request.cadence or "hourly", DAY_MINUTES)


def _open_around_times(
    request: ExtractRequest, stations: list[Station], margin_minutes: int
) -> xr.Dataset:
    """Open the period of the stations' own times, with a margin at each end that has one."""
    times = np.array([station.time for station in stations], "M8[s]")
    first = times.min()
    last = times.max()
    # A time lies between two steps, either of which may be in the next granule, or be absent.
    margin = np.timedelta64(margin_minutes, "m")
    whole_granules = "M8[M]" if margin_minutes > DAY_MINUTES else "M8[D]"
    widest_first = [
        (first - margin, last + margin),
        (first, last + margin),
        (first - margin, last),
        (first.astype(whole_granules), last.astype(whole_granules)),
    ]
    return _open_first_available(request, widest_first)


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


def _step_limits(ds: xr.Dataset) -> tuple[Any, Any]:
    """Return when each step begins and when it ends. For instants the two are the same."""
    bounds = intervals(ds)
    if bounds is None:
        return stamps(ds), stamps(ds)
    return bounds[:, 0], bounds[:, 1]


def _steps_within(ds: xr.Dataset, span: UtcSpan, with_straddling: bool) -> Any:
    """Return the numbers of the steps whose middle is in `span`, or of all that overlap it."""
    begins, ends = _step_limits(ds)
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
    begins, ends = _step_limits(ds)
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
