"""The time axis of a series.

It follows from the granules' names and the collection's calendar, if the first and the last granule
bear that out. Otherwise the times of every file are read.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xr_geos.common.arrays import Array, Times
from xr_geos.common.dates import floor_to
from xr_geos.common.threads import run_each
from xr_geos.conventions.averaging import Averaging, averaging_of
from xr_geos.conventions.granule import Granule
from xr_geos.conventions.identity import Hint
from xr_geos.errors import (
    Advice,
    BadRequestError,
    GeosError,
    GranuleMismatchError,
    MissingGranuleError,
    warn,
)
from xr_geos.products.calendar import granule_starts, is_within, stamp_offsets, times_of_day
from xr_geos.products.model import Cadence, Collection
from xr_geos.series.checks import check_date, describe_times, mixed_intervals
from xr_geos.series.gaps import FILL_WITH_NAN
from xr_geos.series.inventory import Inventory
from xr_geos.series.outlines import Outline, OutlineReader, open_ends
from xr_geos.series.request import Request
from xr_geos.series.variables import spellings
from xr_geos.sources.locations import Location, any_remote, is_gap

# If this many granules have the same steps, those are taken for the usual ones.
_ENOUGH_TO_AGREE = 3


@dataclass(frozen=True)
class Timeline:
    """The time stamps of a series, and which granule holds each."""

    #: None for a granule that is known to be missing.
    locations: Sequence[Location | None]
    stamps: Times
    #: Granule `n` holds ``stamps[splits[n]:splits[n + 1]]``.
    splits: Array
    #: The interval that each stamp stands for. None for instants, and where it is not known.
    averaging: Averaging | None
    #: The earliest and the latest granule: the series takes its variables from them.
    ends: list[Outline]

    @property
    def has_irregular_intervals(self) -> bool:
        """Whether the intervals follow no cadence, so that a missing step's cannot be known."""
        return self.averaging is not None and self.averaging.cadence is None


@dataclass(frozen=True)
class _FileTimes:
    """What one file says of its times."""

    name: str
    stamps: Times
    averaging: Averaging | None
    cadence: Cadence | None
    departs_from_cadence: bool
    init: np.datetime64 | None

    @classmethod
    def of(cls, granule: Granule) -> "_FileTimes":
        if granule.stamps is None or granule.stamps.ndim != 1:
            raise GranuleMismatchError(
                f"{granule.raw.name} has no time axis, so it cannot be part of a series.",
                advice=['Open it alone, with xr.open_dataset(path, engine="geos").'],
            )
        return cls(
            name=granule.raw.name,
            stamps=granule.stamps,
            averaging=granule.averaging,
            cadence=granule.identity.cadence,
            departs_from_cadence=granule.departs_from_cadence,
            init=granule.forecast_start,
        )

    def has_intervals_of(self, cadence: Cadence) -> bool:
        """Whether the file's intervals are those that the cadence gives its stamps."""
        if self.averaging and self.averaging.cadence == cadence:
            return True
        usual = averaging_of(cadence, self.stamps)
        if usual is None or self.averaging is None:
            return usual is None and self.averaging is None
        return np.array_equal(usual.bounds, self.averaging.bounds)


def named_timeline(inventory: Inventory, hint: Hint, request: Request) -> Timeline:
    """Make the timeline of granules whose names give their dates."""
    collection = hint.collection
    starts = inventory.starts
    fields = spellings(request.variables, collection)
    ends = open_ends(inventory.locations, hint, fills_gaps=request.fills_gaps, fields=fields)
    times_of_ends = {number: _FileTimes.of(end.granule) for number, end in ends.items()}

    offsets = _offsets_if_regular(collection, starts, times_of_ends)
    if offsets is None:
        files = _read_times(inventory.locations, hint, fields, request.fills_gaps, ends)
        return _timeline_from_files(inventory, files, list(ends.values()), hint, request)

    # The granules between are checked against these stamps when their values are read.
    stamps = (starts[:, None] + offsets).ravel()
    splits = np.arange(len(starts) + 1) * len(offsets)
    averaging = averaging_of(collection.cadence, stamps)
    return Timeline(inventory.locations, stamps, splits, averaging, list(ends.values()))


def _offsets_if_regular(
    collection: Collection, starts: Times, files: dict[int, _FileTimes]
) -> Array | None:
    """Return the files' stamps, counted from their names' times, if all are whole and alike."""
    steps_in_whole = len(stamp_offsets(collection))
    shared_offsets = None
    for number, file in files.items():
        offsets = file.stamps - starts[number]
        if shared_offsets is None:
            shared_offsets = offsets
        is_regular = (
            len(offsets) == steps_in_whole
            and np.array_equal(offsets, shared_offsets)
            and is_within(collection, starts[number], file.stamps)
            and not file.departs_from_cadence
        )
        if not is_regular:
            return None
    return shared_offsets


def _timeline_from_files(
    inventory: Inventory,
    files: list[_FileTimes | None],
    ends: list[Outline],
    hint: Hint,
    request: Request,
) -> Timeline:
    """Make the timeline of named granules from their own times, where some may lack steps."""
    for start, file in zip(inventory.starts, files, strict=True):
        if file:
            check_date(file.name, file.stamps, hint.collection, start)
    usual_offsets = _usual_offsets(inventory, files, hint)

    stamps_by_granule = []
    lacking: dict[int, Times] = {}
    for number, (start, file) in enumerate(zip(inventory.starts, files, strict=True)):
        stamps_by_granule.append(file.stamps if file else start + usual_offsets)
        if file and len(file.stamps) < len(usual_offsets):
            absent = np.setdiff1d(start + usual_offsets, file.stamps)
            wanted = absent[request.is_within(absent)]
            if wanted.size:
                lacking[number] = wanted

    timeline = _concatenated(inventory.locations, stamps_by_granule, files, ends)
    if not lacking:
        return timeline
    if not request.fills_gaps or timeline.has_irregular_intervals:
        _warn_of_short_granules(lacking, files)
        return timeline
    for number, stamps in lacking.items():
        stamps_by_granule[number] = np.union1d(stamps_by_granule[number], stamps)
    return _concatenated(inventory.locations, stamps_by_granule, files, ends)


def _warn_of_short_granules(lacking: dict[int, Times], files: list[_FileTimes | None]) -> None:
    """Warn of the stamps that granules lack. The keys of `lacking` index `files`."""
    names = [file.name for number, file in enumerate(files) if file and number in lacking]
    problem = (
        f"{names[0]} lacks {describe_times(lacking[min(lacking)])}, which other granules have, so "
        "the series lacks them."
    )
    if len(names) > 1:
        problem += f" {len(names) - 1} more of the granules lack steps too."
    warn(problem, advice=["Replace it.", Advice("Or pass ", FILL_WITH_NAN, " to fill them.")])


def _usual_offsets(inventory: Inventory, files: list[_FileTimes | None], hint: Hint) -> Array:
    """Work out the stamps that a granule should have here, counted from the time in its name.

    They may be fewer than the archive's, because a user may have cut all files to the same hours.
    """
    in_archive = stamp_offsets(hint.collection)
    offsets_by_file = [
        file.stamps - start for start, file in zip(inventory.starts, files, strict=True) if file
    ]
    all_agree = len({offsets.tobytes() for offsets in offsets_by_file}) == 1

    # One or two short files may just be incomplete, so see whether the one beside them has more.
    if all_agree and len(in_archive) > 1 and len(offsets_by_file) < _ENOUGH_TO_AGREE:
        in_neighbour = _offsets_of_neighbour(inventory, hint)
        if in_neighbour is not None and np.isin(offsets_by_file[0], in_neighbour).all():
            return in_neighbour

    in_any_file = np.unique(np.concatenate(offsets_by_file))
    if all_agree or np.isin(in_any_file, in_archive).all():
        return in_any_file
    return in_archive


def _offsets_of_neighbour(inventory: Inventory, hint: Hint) -> Array | None:
    if inventory.neighbour is None:
        return None
    try:
        stamps = _FileTimes.of(Outline(inventory.neighbour, hint, ()).granule).stamps
    except GeosError:
        # It was not asked for, so its faults stop nothing.
        return None
    return np.asarray(stamps - _day_or_month_of(stamps[:1], hint.collection))


def _day_or_month_of(stamps: Times, collection: Collection) -> Times:
    """Round stamps down to their month if the granules are monthly, and otherwise to their day."""
    return np.asarray(floor_to(stamps, "M" if collection.granule == "month" else "D"))


def unnamed_timeline(
    locations: Sequence[Location | None], hint: Hint | None, request: Request
) -> Timeline:
    """Make the timeline of files that only their contents can put in order."""
    fields = spellings(request.variables, hint.collection if hint else None)
    read = _read_times(locations, hint, fields, fills_gaps=False, ends={})
    files = [file for file in read if file]
    require_one_run({file.init: file.name for file in files})

    # A list of the first stamp sorts even if the file has no steps.
    order = sorted(range(len(files)), key=lambda number: files[number].stamps[:1].tolist())
    with_steps = [locations[number] for number in order if files[number].stamps.size]
    locations = [locations[number] for number in order]
    files = [files[number] for number in order]

    ends = open_ends(with_steps or locations, hint, fills_gaps=False, fields=fields)
    return _concatenated(locations, [file.stamps for file in files], files, list(ends.values()))


def require_one_run(file_by_run: Mapping[Any, str]) -> None:
    """Refuse files of several forecast runs or experiments, given the name of a file of each."""
    if len(file_by_run) > 1:
        first, second, *_ = file_by_run.values()
        raise GranuleMismatchError(
            f"{first} and {second} are not of the same forecast run or experiment.",
            advice=["Open each apart."],
        )


def with_gaps_filled(
    timeline: Timeline, first: np.datetime64 | None, last: np.datetime64 | None
) -> Timeline:
    """Add the stamps from `first` to `last` that the calendar has and no file has.

    Each is assigned to the file before it. That file lacks it, so it is read as NaN.
    """
    collection = timeline.ends[-1].granule.identity.collection
    if collection is None or timeline.has_irregular_intervals:
        raise BadRequestError(
            "Filling gaps needs a calendar, and these files follow none that is known.",
            advice=[Advice("Leave out ", FILL_WITH_NAN, ", or name their collection.")],
        )
    stamps = timeline.stamps
    first = stamps[0] if first is None else first
    last = stamps[-1] if last is None else last

    if collection.granule == "step":
        offsets = times_of_day(collection.cadence)
    else:
        offsets = np.unique(stamps - _day_or_month_of(stamps, collection))
    periods = np.unique(_day_or_month_of(granule_starts(collection, first, last), collection))
    calendar = (periods[:, None] + offsets).ravel()
    filled = np.union1d(stamps, calendar[(calendar >= first) & (calendar <= last)])

    # A last file that has no steps begins past the end of `stamps`, so one more is appended.
    first_stamps_of_later_files = np.append(stamps, filled[-1])[timeline.splits[1:-1]]
    splits = np.array([0, *np.searchsorted(filled, first_stamps_of_later_files), len(filled)])
    averaging = averaging_of(collection.cadence, filled) if timeline.averaging else None
    return replace(timeline, stamps=filled, splits=splits, averaging=averaging)


def _read_times(
    locations: Sequence[Location | None],
    hint: Hint | None,
    fields: Sequence[str] | None,
    fills_gaps: bool,
    ends: dict[int, Outline],
) -> list[_FileTimes | None]:
    """Read the times of every file, of which the `ends` are open already. A gap gives None.

    The series' `fields` are looked at too, since their `cell_methods` bear on the intervals.
    """
    reader = OutlineReader(hint, fields)
    found = {}
    for number, end in ends.items():
        found[number] = _FileTimes.of(end.granule)
        reader.remember(end.opened, end.granule)
    unread = {n: location for n, location in enumerate(locations) if location and n not in ends}

    def read(number: int) -> None:
        try:
            found[number] = _FileTimes.of(reader.read(unread[number]))
        except MissingGranuleError as error:
            if not (fills_gaps and is_gap(unread[number], error)):
                raise

    if any_remote(locations):
        run_each(read, list(unread), network=True)
    else:
        # Parsing holds the interpreter's lock, so threads would only be in each other's way.
        for number in unread:
            read(number)
    return [found.get(number) for number in range(len(locations))]


def _concatenated(
    locations: Sequence[Location | None],
    stamps_by_granule: list[Times],
    files: Sequence[_FileTimes | None],
    ends: list[Outline],
) -> Timeline:
    """Put the granules' stamps end to end."""
    stamps = np.concatenate(stamps_by_granule)
    splits = np.cumsum([0, *map(len, stamps_by_granule)])
    _require_increasing(stamps, splits, files)
    _require_like_intervals(files)
    return Timeline(locations, stamps, splits, _averaging_of_all(files, stamps), ends)


def _require_increasing(stamps: Times, splits: Array, files: Sequence[_FileTimes | None]) -> None:
    backward = np.flatnonzero(np.diff(stamps) <= np.timedelta64(0, "s"))
    if not backward.size:
        return
    step = backward[0]
    numbers = np.searchsorted(splits, [step, step + 1], side="right") - 1
    culprits = [files[number] for number in numbers]
    names = dict.fromkeys(file.name for file in culprits if file)
    raise GranuleMismatchError(
        f"The times of {' and '.join(names)} overlap or run backward at {stamps[step + 1]}.",
        advice=["Give one file for each time."],
    )


def _require_like_intervals(files: Sequence[_FileTimes | None]) -> None:
    """Refuse files of which only some follow their cadence, as reading them would."""
    with_cadence = [file for file in files if file and file.cadence]
    departing = [file.name for file in with_cadence if file.departs_from_cadence]
    following = [file.name for file in with_cadence if not file.departs_from_cadence]
    if departing and following:
        raise mixed_intervals(departing[0], following[0])


def _averaging_of_all(files: Sequence[_FileTimes | None], stamps: Times) -> Averaging | None:
    """Find the series' intervals: from a cadence that all files follow, or else from each file."""
    present = [file for file in files if file]
    cadence = present[0].cadence
    if cadence and all(file.has_intervals_of(cadence) for file in present):
        return averaging_of(cadence, stamps)
    averagings = [file.averaging for file in present if file.averaging]
    if len(averagings) < len(files):
        return None
    bounds = np.concatenate([averaging.bounds for averaging in averagings])
    return Averaging(bounds, averagings[0].is_climatology)
