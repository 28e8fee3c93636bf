"""The time axis of a series: from names and the calendar if two granules bear that out, and
otherwise from each file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xr_geos.archive.frame import Expectation, describe_times
from xr_geos.archive.locations import is_remote
from xr_geos.archive.probes import Probe, open_probes
from xr_geos.conventions import focus
from xr_geos.conventions.averaging import Averaging, averaging_of
from xr_geos.conventions.granule import Granule
from xr_geos.errors import BadRequestError, GranuleMismatchError, MissingGranuleError
from xr_geos.formats.raw import Array
from xr_geos.formats.threads import run_each
from xr_geos.products.calendar import (
    DAY_MINUTES,
    Times,
    floor_to,
    granule_starts,
    minutes,
    next_month,
    stamp_offsets,
    times_of_day,
)
from xr_geos.products.model import Cadence, Collection


class MisnamedError(GranuleMismatchError):
    """A file holds other times than its name says."""


@dataclass(frozen=True)
class Timeline:
    locations: Sequence[Any]
    stamps: Times
    #: Granule `n` holds ``stamps[edges[n]:edges[n + 1]]``.
    edges: Array
    averaging: Averaging | None
    #: The earliest and the latest granule: the series takes its variables from them.
    probes: list[Probe]


@dataclass(frozen=True)
class _FileTimes:
    name: str
    stamps: Times
    averaging: Averaging | None
    cadence: Cadence | None
    init: np.datetime64 | None


def named_timeline(
    collection: Collection,
    starts: Times,
    locations: Sequence[Any],
    *,
    fills_gaps: bool,
    overrides: bool = False,
) -> Timeline:
    """For granules whose names give their `starts`. A location of None is a missing granule."""
    expected = Expectation(collection, overrides)
    probes = open_probes(locations, expected, fills_gaps)
    seen = {number: _times_of(probe.outline) for number, probe in probes.items()}
    offsets = [times.stamps - starts[number] for number, times in seen.items()]
    whole = stamp_offsets(collection)
    if all(
        len(offset) == len(whole)
        and np.array_equal(offset, offsets[0])
        and is_within(collection, starts[number], times.stamps)
        and _follows(times, collection.cadence)
        for offset, (number, times) in zip(offsets, seen.items(), strict=True)
    ):
        stamps = (starts[:, None] + offsets[0]).ravel()
        edges = np.arange(len(starts) + 1) * len(whole)
        averaging = averaging_of(collection.cadence, stamps)
        return Timeline(locations, stamps, edges, averaging, list(probes.values()))

    each = _read_times(locations, expected, fills_gaps, seen)
    for start, times in zip(starts, each, strict=True):
        if times and not is_within(collection, start, times.stamps):
            raise MisnamedError(
                f"{times.name} has a different time axis from the date in its name: "
                f"{describe_times(times.stamps)}. Replace it, or open renamed and merged files "
                "with xr_geos.open_granules."
            )
    # A gap gets the steps that the other granules have, if they agree.
    patterns = {(t.stamps - s).tobytes() for s, t in zip(starts, each, strict=True) if t}
    usual = offsets[0] if len(patterns) == 1 else whole
    pieces = [t.stamps if t else start + usual for start, t in zip(starts, each, strict=True)]
    return _joined(locations, pieces, each, list(probes.values()))


def unnamed_timeline(locations: Sequence[Any], expected: Expectation) -> Timeline:
    """For files that only their contents can put in order."""
    each = [times for times in _read_times(locations, expected, False, {}) if times]
    require_one_run({times.init: times.name for times in each})
    order = sorted(range(len(each)), key=lambda number: each[number].stamps[:1].tolist())
    ordered, each = [locations[number] for number in order], [each[number] for number in order]
    probes = open_probes(
        [place for place, t in zip(ordered, each, strict=True) if t.stamps.size] or ordered,
        expected,
        False,
    )
    return _joined(ordered, [times.stamps for times in each], each, list(probes.values()))


def require_one_run(examples: Mapping[Any, str]) -> None:
    """`examples` has the name of a file for each run."""
    if len(examples) > 1:
        first, second, *_ = examples.values()
        raise GranuleMismatchError(
            f"{first} and {second} are not of the same forecast run or experiment. Open each apart."
        )


def with_gaps_filled(
    timeline: Timeline, first: np.datetime64 | None, last: np.datetime64 | None
) -> Timeline:
    """Add the days or months that no file has. Each falls to the file before it, to be NaN."""
    collection, stamps = timeline.probes[-1].outline.identity.collection, timeline.stamps
    if collection is None or (
        timeline.averaging is not None and timeline.averaging.cadence is None
    ):
        raise BadRequestError(
            'missing="nan" needs a calendar, and these files follow none that is known. Leave it '
            "out, or name their collection."
        )
    unit = "M" if collection.granule == "month" else "D"
    usual = np.unique(stamps - floor_to(stamps, unit))
    if collection.granule == "step":
        usual = times_of_day(collection.cadence)
    low, high = (stamps[0] if first is None else first), (stamps[-1] if last is None else last)
    periods = np.unique(floor_to(granule_starts(collection, low, high), unit))
    calendar = (periods[:, None] + usual).ravel()
    filled = np.union1d(stamps, calendar[(calendar >= low) & (calendar <= high)])
    beginnings = np.searchsorted(filled, np.append(stamps, filled[-1])[timeline.edges[1:-1]])
    averaging = timeline.averaging and averaging_of(collection.cadence, filled)
    edges = np.array([0, *beginnings, len(filled)])
    return replace(timeline, stamps=filled, edges=edges, averaging=averaging)


def _read_times(
    locations: Sequence[Any],
    expected: Expectation,
    fills_gaps: bool,
    known: dict[int, _FileTimes],
) -> list[_FileTimes | None]:
    found = dict(known)

    def read(number: int) -> None:
        try:
            found[number] = _times_of(Probe.open(locations[number], expected, focus.TIMES).outline)
        except MissingGranuleError:
            if not fills_gaps:
                raise

    wanted = [n for n, location in enumerate(locations) if location is not None and n not in known]
    run_each(read, wanted, network=any(is_remote(locations[number]) for number in wanted[:1]))
    return [found.get(number) for number in range(len(locations))]


def _times_of(granule: Granule) -> _FileTimes:
    if granule.stamps is None or granule.stamps.ndim != 1:
        raise GranuleMismatchError(
            f"{granule.raw.name} has no time axis, so it cannot be part of a series. "
            'Open it alone, with xr.open_dataset(path, engine="geos").'
        )
    cadence, init = granule.identity.cadence, granule.forecast_start
    return _FileTimes(granule.raw.name, granule.stamps, granule.averaging, cadence, init)


def is_within(collection: Collection, start: np.datetime64, stamps: Times) -> bool:
    if collection.granule == "step":
        return bool((stamps == start).all())
    end = next_month(start) if collection.granule == "month" else start + minutes(DAY_MINUTES)
    is_before_end = stamps <= end if collection.cadence.stamp == "end" else stamps < end
    return bool(((stamps >= start) & is_before_end).all())


def _follows(times: _FileTimes, cadence: Cadence) -> bool:
    """Whether the file's intervals are those that the cadence gives its stamps."""
    expected = averaging_of(cadence, times.stamps)
    if expected is None or times.averaging is None:
        return expected is None and times.averaging is None
    return np.array_equal(expected.bounds, times.averaging.bounds)


def _joined(
    locations: Sequence[Any],
    pieces: list[Times],
    each: Sequence[_FileTimes | None],
    probes: list[Probe],
) -> Timeline:
    stamps, edges = np.concatenate(pieces), np.cumsum([0, *map(len, pieces)])
    if (backward := np.flatnonzero(np.diff(stamps) <= np.timedelta64(0, "s"))).size:
        owners = np.searchsorted(edges, [backward[0], backward[0] + 1], side="right") - 1
        names = dict.fromkeys(times.name for owner in owners if (times := each[owner]))
        raise GranuleMismatchError(
            f"The times of {' and '.join(names)} overlap or run backward at "
            f"{stamps[backward[0] + 1]}. Give one file for each time."
        )
    present = [times for times in each if times]
    cadence, own = present[0].cadence, [t.averaging for t in present if t.averaging]
    averaging = None
    if cadence and all(_follows(times, cadence) for times in present):
        averaging = averaging_of(cadence, stamps)
    elif len(own) == len(each):
        averaging = Averaging(np.concatenate([a.bounds for a in own]), own[0].is_climatology)
    return Timeline(locations, stamps, edges, averaging, probes)
