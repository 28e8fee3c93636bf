"""The time axis of a series: from names and the calendar if the first and last granule bear that
out, and otherwise from each file."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xr_geos.common.arrays import Array, Times
from xr_geos.common.dates import floor_to
from xr_geos.common.threads import run_each
from xr_geos.conventions.averaging import Averaging, averaging_of
from xr_geos.conventions.granule import TIMES, Granule, outline_with
from xr_geos.conventions.identity import Hint
from xr_geos.conventions.layouts import repeated_in_time, with_time_axis
from xr_geos.errors import (
    BadFileError,
    BadRequestError,
    GeosError,
    GranuleMismatchError,
    MissingGranuleError,
    warn,
)
from xr_geos.formats import open_raw
from xr_geos.formats.raw import Focus
from xr_geos.products.calendar import granule_starts, is_within, stamp_offsets, times_of_day
from xr_geos.products.model import Cadence
from xr_geos.series.checks import Template, check_collection, check_date, describe_times
from xr_geos.series.gaps import advice_without_filling
from xr_geos.series.request import Inventory, Request
from xr_geos.series.variables import spellings
from xr_geos.sources.locations import Location, Opened, any_remote, is_gap

# How many granules to try across a span on a server, in search of any that exists.
_MOST_TRIED, _MOST_TRIED_AT_ONCE = 512, 32


def granule_of_series(opened: Opened, hint: Hint | None, focus: Focus | None) -> Granule:
    granule = Granule(with_time_axis(open_raw(opened, focus)), hint)
    once = granule.once_per_file
    return Granule(repeated_in_time(granule.raw, once), hint) if once else granule


class Outline:
    """A granule of which the coordinates and global attributes are read, but perhaps no field."""

    def __init__(self, location: Location, hint: Hint | None, focus: Focus) -> None:
        self.location, self.opened, self.hint = location, location.open(), hint
        self._focus = focus
        with suppress(BadFileError):
            self.granule = granule_of_series(self.opened, hint, focus)
            if self.granule.stamps is not None and {"lat", "lon"} <= self.granule.degrees.keys():
                return
        # Its axes go by other names, or are to be had only from its fields and its history.
        self.granule = granule_of_series(self.opened, hint, None)

    def with_fields(self, names: Iterable[str] | None) -> Granule:
        """The granule with at least these fields; with all of them for None."""
        focus = None if names is None else outline_with(names)
        if focus == self._focus or len(self.granule.raw.variables) >= len(self.granule.raw.names):
            return self.granule
        return granule_of_series(self.opened, self.hint, focus)


@dataclass(frozen=True)
class Timeline:
    locations: Sequence[Location | None]
    stamps: Times
    #: Granule `n` holds ``stamps[splits[n]:splits[n + 1]]``.
    splits: Array
    averaging: Averaging | None
    #: The earliest and the latest granule: the series takes its variables from them.
    ends: list[Outline]


@dataclass(frozen=True)
class _FileTimes:
    name: str
    stamps: Times
    averaging: Averaging | None
    cadence: Cadence | None
    init: np.datetime64 | None


def named_timeline(inventory: Inventory, hint: Hint, request: Request) -> Timeline:
    """For granules whose names give their dates."""
    collection, starts, locations = hint.collection, inventory.starts, inventory.locations
    fills_gaps = request.fills_gaps
    ends = _open_ends(locations, hint, fills_gaps, spellings(request.variables, collection) or ())
    seen = {number: _times_of(end.granule) for number, end in ends.items()}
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
        splits = np.arange(len(starts) + 1) * len(whole)
        averaging = averaging_of(collection.cadence, stamps)
        return Timeline(locations, stamps, splits, averaging, list(ends.values()))

    each = _read_times(locations, hint, fills_gaps, seen)
    for start, times in zip(starts, each, strict=True):
        if times:
            check_date(times.name, times.stamps, collection, start)
    usual = _usual_offsets(inventory, each, hint)
    pieces = [t.stamps if t else start + usual for start, t in zip(starts, each, strict=True)]
    lacking = {
        n: np.setdiff1d(starts[n] + usual, t.stamps)
        for n, t in enumerate(each)
        if t and len(t.stamps) < len(usual)
    }
    short = {
        n: wanted
        for n, lacked in lacking.items()
        if (wanted := lacked[request.is_within(lacked)]).size
    }
    timeline = _joined(locations, pieces, each, list(ends.values()))
    if short and fills_gaps and not (timeline.averaging and timeline.averaging.cadence is None):
        pieces = [np.union1d(piece, short.get(n, piece)) for n, piece in enumerate(pieces)]
        return _joined(locations, pieces, each, list(ends.values()))
    if short:
        names = [times.name for number in short if (times := each[number])]
        more = f" {len(names) - 1} more of the granules lack steps too." * (len(names) > 1)
        warn(
            f"{names[0]} lacks {describe_times(short[min(short)])}, which other granules have, so "
            f'the series lacks them.{more} Replace it, or pass missing="nan" to fill them.'
        )
    return timeline


def _usual_offsets(inventory: Inventory, each: list[_FileTimes | None], hint: Hint) -> Array:
    """The steps that a granule has here, from its name's time. All may be cut to the same hours."""
    collection, pairs = hint.collection, zip(inventory.starts, each, strict=True)
    whole, patterns = stamp_offsets(collection), [t.stamps - start for start, t in pairs if t]
    is_agreed = len({pattern.tobytes() for pattern in patterns}) == 1
    if is_agreed and len(whole) > 1 and len(patterns) < 3 and inventory.neighbour:
        with suppress(GeosError):  # It was not asked for, so its faults stop nothing.
            stamps = _times_of(Outline(inventory.neighbour, hint, TIMES).granule).stamps
            theirs = stamps - floor_to(stamps[:1], "M" if collection.granule == "month" else "D")
            if np.isin(patterns[0], theirs).all():
                return theirs
    together = np.unique(np.concatenate(patterns))
    return together if is_agreed or np.isin(together, whole).all() else whole


def unnamed_timeline(locations: Sequence[Location | None], hint: Hint | None) -> Timeline:
    """For files that only their contents can put in order."""
    each = [times for times in _read_times(locations, hint, False, {}) if times]
    require_one_run({times.init: times.name for times in each})
    order = sorted(range(len(each)), key=lambda number: each[number].stamps[:1].tolist())
    ordered, each = [locations[number] for number in order], [each[number] for number in order]
    ends = _open_ends(
        [place for place, t in zip(ordered, each, strict=True) if t.stamps.size] or ordered,
        hint,
        False,
    )
    return _joined(ordered, [times.stamps for times in each], each, list(ends.values()))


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
    collection, stamps = timeline.ends[-1].granule.identity.collection, timeline.stamps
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
    beginnings = np.searchsorted(filled, np.append(stamps, filled[-1])[timeline.splits[1:-1]])
    averaging = timeline.averaging and averaging_of(collection.cadence, filled)
    splits = np.array([0, *beginnings, len(filled)])
    return replace(timeline, stamps=filled, splits=splits, averaging=averaging)


def _open_ends(
    locations: Sequence[Location | None],
    hint: Hint | None,
    fills_gaps: bool,
    fields: Iterable[str] = (),
) -> dict[int, Outline]:
    """The first and the last granule that exist, by their places in `locations`.

    The series will describe its `fields` from the last, so they are read with it.
    """
    present = {number: place for number, place in enumerate(locations) if place}
    opened: dict[int, Outline] = {}
    absences: dict[int, MissingGranuleError] = {}

    def try_opening(number: int) -> None:
        try:
            focus = outline_with(fields if number == numbers[-1] else ())
            opened[number] = Outline(present[number], hint, focus)
        except MissingGranuleError as error:
            if not (fills_gaps and is_gap(present[number], error)):
                raise
            absences[number] = error

    def try_until_one_opens(numbers: list[int]) -> None:
        """In ever larger batches, since a gap on a server is mostly short, but may be years."""
        at, size = 0, 1
        while at < len(numbers) and opened.keys().isdisjoint(numbers[:at]):
            untried = [n for n in numbers[at : at + size] if n not in opened and n not in absences]
            run_each(try_opening, untried, network=True)
            at, size = at + size, min(2 * size, _MOST_TRIED_AT_ONCE)

    numbers = list(present)
    run_each(try_opening, sorted({numbers[0], numbers[-1]}), network=any_remote(locations))
    if not opened:
        # A wrong root must not cost a request for every day of the record.
        spread = numbers[:: -(-len(numbers) // _MOST_TRIED)]
        try_until_one_opens(sorted(spread, key=lambda number: f"{number:032b}"[::-1]))
    if not opened:
        raise MissingGranuleError(
            f"{absences[numbers[0]].problem} None of the "
            f"{len(absences)} granules that were tried across the span is there.",
            advice=advice_without_filling(absences[numbers[0]]),
        )
    try_until_one_opens(numbers)
    try_until_one_opens(numbers[::-1])
    ends = {number: opened[number] for number in sorted({min(opened), max(opened)})}
    first, *rest = (end.granule for end in ends.values())
    check_collection(first, hint.collection if hint else None)
    for granule in rest:
        Template.of(first).check_grid(granule)
    return ends


def _read_times(
    locations: Sequence[Location | None],
    hint: Hint | None,
    fills_gaps: bool,
    known: dict[int, _FileTimes],
) -> list[_FileTimes | None]:
    found = dict(known)
    wanted = {n: place for n, place in enumerate(locations) if place and n not in known}

    def read(number: int) -> None:
        try:
            found[number] = _times_of(Outline(wanted[number], hint, TIMES).granule)
        except MissingGranuleError as error:
            if not (fills_gaps and is_gap(wanted[number], error)):
                raise

    run_each(read, list(wanted), network=any_remote(locations))
    return [found.get(number) for number in range(len(locations))]


def _times_of(granule: Granule) -> _FileTimes:
    if granule.stamps is None or granule.stamps.ndim != 1:
        raise GranuleMismatchError(
            f"{granule.raw.name} has no time axis, so it cannot be part of a series. "
            'Open it alone, with xr.open_dataset(path, engine="geos").'
        )
    cadence, init = granule.identity.cadence, granule.forecast_start
    return _FileTimes(granule.raw.name, granule.stamps, granule.averaging, cadence, init)


def _follows(times: _FileTimes, cadence: Cadence) -> bool:
    """Whether the file's intervals are those that the cadence gives its stamps."""
    usual = averaging_of(cadence, times.stamps)
    if usual is None or times.averaging is None:
        return usual is None and times.averaging is None
    return np.array_equal(usual.bounds, times.averaging.bounds)


def _joined(
    locations: Sequence[Location | None],
    pieces: list[Times],
    each: Sequence[_FileTimes | None],
    ends: list[Outline],
) -> Timeline:
    stamps, splits = np.concatenate(pieces), np.cumsum([0, *map(len, pieces)])
    if (backward := np.flatnonzero(np.diff(stamps) <= np.timedelta64(0, "s"))).size:
        owners = np.searchsorted(splits, [backward[0], backward[0] + 1], side="right") - 1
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
    return Timeline(locations, stamps, splits, averaging, ends)
