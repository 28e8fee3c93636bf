"""Looks over a folder for whatever would stop a series of its files, or shorten it.

Each file is first opened alone, and sorted into a series. Then each series is checked for
duplicates, for files that are unlike the rest, and for gaps. This is `xr-geos check`.
"""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from xr_geos.common.arrays import Times
from xr_geos.common.dates import floor_to
from xr_geos.common.names import find_name
from xr_geos.common.words import listing
from xr_geos.conventions.attributes import field_units
from xr_geos.conventions.granule import Granule
from xr_geos.conventions.identity import Hint
from xr_geos.conventions.layouts import with_time_axis
from xr_geos.errors import BadFileError, GeosError, GeosWarning, MissingGranuleError
from xr_geos.formats import open_raw
from xr_geos.products.calendar import granule_starts, stamp_offsets
from xr_geos.products.model import Collection, GranuleName, base_name
from xr_geos.products.registry import collection_of, find_variable, parse_name
from xr_geos.series import gaps
from xr_geos.series.checks import (
    ExpectedField,
    Template,
    check_collection,
    check_date,
    describe_times,
    may_lack,
    stored_names,
    units_of,
)
from xr_geos.series.folders import FoundFile, LocalLister, best_by_start, differ, walk
from xr_geos.sources.bad_files import has_data_signature
from xr_geos.sources.files import LocalFile

#: A date in a file's name, from a year alone down to seconds, but not a grid such as 2000x1000.
_DATE = re.compile(
    r"(?<![\dx])(?:19|20)\d\d(?:[-_]?\d\d){0,2}(?:[_T.]?\d\d(?:\d\d){0,2})?(?![\dx])"
)
_DATA_SUFFIXES = (".nc", ".nc4", ".hdf", ".cdf")
#: By what a granule holds, the NumPy time unit to which its start is rounded.
_START_UNITS = {"month": "M", "day": "D", "step": "s", "record": "s"}
#: Where there is no calendar, a step is a gap if it is this many times the median step.
_GAP_RATIO = 1.5


@dataclass(frozen=True)
class AuditProblem:
    #: "gap", "short", "duplicate", "mismatch", "page", "truncated", "empty", "damaged" or
    #: "unreadable".
    kind: str
    message: str
    files: tuple[str, ...] = ()


@dataclass(frozen=True)
class SeriesSummary:
    """The readable granules of one collection, or of one forecast run of it."""

    series: str
    granules: int
    #: The dates of the first and last; None if the files have no times.
    first: str | None
    last: str | None


@dataclass
class Audit:
    """The report on a folder. Its fields are the keys of the command's JSON."""

    checked: int = 0
    series: list[SeriesSummary] = field(default_factory=list)
    problems: list[AuditProblem] = field(default_factory=list)
    #: What could not be checked, and why.
    unchecked: list[str] = field(default_factory=list)

    def add_problem(self, kind: str, message: str, *files: str) -> None:
        self.problems.append(AuditProblem(kind, message, files))


@dataclass(frozen=True)
class _CheckedFile:
    """The little that is kept of each file, since there may be tens of thousands."""

    path: str
    #: None unless it names a collection of the tables.
    name: GranuleName | None
    stamps: Times | None
    #: Equal for files with the same grid and fields.
    fingerprint: int


@dataclass(frozen=True)
class _SeriesKey:
    """What the files of one series have in common."""

    title: str
    collection: Collection | None
    init: np.datetime64 | None


def audit_folder(folder: str, *, reads_values: bool = False) -> Audit:
    """Check the data files under `folder`: their headers, and with `reads_values` every chunk."""
    audit = Audit()
    lister = LocalLister()
    other_files = []
    files_by_series: dict[_SeriesKey, list[_CheckedFile]] = defaultdict(list)
    for path in sorted(walk(folder, lister)):
        if not _is_meant_as_data(path):
            other_files.append(path)
            continue
        audit.checked += 1
        with _recording_problems(audit, path):
            series, file = _check_file(path, reads_values)
            files_by_series[series].append(file)
    for path, cause in sorted(lister.unreadable.items()):
        message = f"{path} cannot be read ({cause}), so granules may be hidden there."
        audit.add_problem("unreadable", message, path)
    if not audit.checked and not audit.problems:
        raise MissingGranuleError(
            f"There is no data file under {folder}.", advice=["Check the path."]
        )

    for series, files in files_by_series.items():
        _audit_series(audit, series, files)
    if other_files:
        audit.unchecked.append(f"Files that are not netCDF or HDF: {listing(other_files, most=3)}.")
    if not reads_values:
        audit.unchecked.append("The values. Pass --values to decode every chunk.")
    return audit


@contextmanager
def _recording_problems(audit: Audit, path: str) -> Iterator[None]:
    """Record our errors and warnings about a file as problems, and carry on."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", GeosWarning)
            yield
    except BadFileError as error:
        audit.add_problem(error.kind, str(error), path)
    except GeosError as error:
        # A ValueError is about what the file holds; anything else, about getting at it.
        kind = "mismatch" if isinstance(error, ValueError) else "unreadable"
        audit.add_problem(kind, str(error), path)
    for warning in caught:
        if issubclass(warning.category, GeosWarning):
            problem = AuditProblem("mismatch", str(warning.message), (path,))
            # A file that is opened again gives its warnings again.
            if problem not in audit.problems:
                audit.problems.append(problem)


# One file


def _is_meant_as_data(path: str) -> bool:
    """Whether a file's name or its first bytes say so. A bad download has only the name."""
    if parse_name(base_name(path)) or path.lower().endswith(_DATA_SUFFIXES):
        return True
    return has_data_signature(path)


def _check_file(path: str, reads_values: bool) -> tuple[_SeriesKey, _CheckedFile]:
    """Open a file, raise unless it is what its name says, and return it with its series."""
    granule = _open(path)
    if reads_values:
        _read_all_values(granule)
    name = parse_name(base_name(path))
    series = _series_of(path, name, granule)
    if name and (collection := collection_of(name)):
        check_collection(granule, collection)
        check_date(path, granule.stamps, collection, name.start)
    else:
        name = None
    return series, _CheckedFile(path, name, granule.stamps, _fingerprint(granule))


def _open(path: str) -> Granule:
    name = parse_name(base_name(path))
    collection = collection_of(name) if name else None
    raw = with_time_axis(open_raw(LocalFile(path)))
    return Granule(raw, Hint(collection) if collection else None)


def _read_all_values(granule: Granule) -> None:
    """Decode every field, so that a damaged chunk raises. One step at a time keeps memory low."""
    for variable in granule.raw.variables.values():
        if len(variable.shape) < 2 or 0 in variable.shape:
            continue
        step_count, *step_shape = variable.shape
        values = np.empty((1, *step_shape), variable.dtype)
        whole_step = [range(length) for length in step_shape]
        for step in range(step_count):
            variable.storage.read((range(step, step + 1), *whole_step), values)


def _series_of(path: str, name: GranuleName | None, granule: Granule) -> _SeriesKey:
    """Say which series a file is part of, by its name if possible and else by its contents."""
    collection = collection_of(name) if name else None
    if collection is None:
        collection = granule.identity.collection
    if collection:
        title = collection.esdt
    else:
        # Outside the tables, files belong together if their names differ only in their dates.
        # A date before a "+" is that of a forecast run, and stays.
        run, plus, rest = base_name(path).rpartition("+")
        title = run + plus + _DATE.sub("#", rest)
    init = name.init if name else granule.forecast_start
    if init is not None:
        title += f" run {init.astype('M8[h]')}"
    return _SeriesKey(title, collection, init)


def _fingerprint(granule: Granule) -> int:
    """Return a hash of all that the files of a series must share."""
    template = Template.of(granule)
    axes = template.axes
    coordinates = [(name, kind, values.tobytes()) for name, (kind, values) in axes.items()]
    fields = _time_varying_fields(granule).items()
    intervals = [template.follows_cadence, *sorted(template.time_methods.items())]
    arithmetic = [each for each in template.operations if each.effect == "arithmetic"]
    return hash(
        (
            *coordinates,
            *fields,
            *intervals,
            *arithmetic,
            *_hashes_of_timeless_fields(granule).items(),
        )
    )


def _time_varying_fields(granule: Granule) -> dict[str, ExpectedField]:
    """Return the shape, type and units of each field that has a time axis."""
    raw = granule.raw
    coordinate_names = {*raw.sizes, granule.taitime_name, "time_bnds"}
    fields = {}
    for name in sorted(raw.variables.keys() - coordinate_names):
        found = granule.field(name)
        if "time" not in found.dims:
            continue
        # Files may differ in their number of steps, and in the precision of their numbers.
        sizes = zip(found.dims, found.shape, strict=True)
        shape = tuple(0 if dim == "time" else length for dim, length in sizes)
        dtype = np.dtype("f8") if found.dtype.kind in "iuf" else found.dtype
        units = field_units(name, found.raw.attrs.get("units"), granule.identity.collection)
        fields[name] = ExpectedField(found.dims, shape, dtype, units)
    return fields


def _hashes_of_timeless_fields(granule: Granule) -> dict[str, int]:
    """Hash the values of each field that lacks the file's time axis. A series keeps only one."""
    if granule.stamps is None:
        return {}
    hashes = {}
    for name, variable in granule.raw.variables.items():
        is_numeric_array = bool(variable.dims) and variable.dtype.kind in "iuf"
        if not is_numeric_array or name in granule.raw.sizes:
            continue
        if "time" not in granule.field(name).dims and name not in granule.once_per_file:
            hashes[name] = hash(variable.values().tobytes())
    return hashes


# One series


def _audit_series(audit: Audit, series: _SeriesKey, files: list[_CheckedFile]) -> None:
    files = _without_duplicates(audit, series, files)
    stamps_by_path = {
        file.path: file.stamps for file in files if file.stamps is not None and file.stamps.size
    }
    dated = [file for file in files if file.path in stamps_by_path]
    undated_paths = [file.path for file in files if file.path not in stamps_by_path]
    audit.series.append(_summary(series, len(files), dated))
    if series.collection and not series.collection.has_dated_files:
        return
    if not dated:
        audit.unchecked.append(f"Gaps in {series.title}, whose files have no times.")
        return
    if undated_paths:
        message = f"{listing(undated_paths, most=3)}: no times, so no series can hold them."
        audit.add_problem("mismatch", message, *undated_paths)
    _find_odd_files(audit, series, dated)
    _check_times(audit, series, stamps_by_path)


def _summary(series: _SeriesKey, granule_count: int, dated: list[_CheckedFile]) -> SeriesSummary:
    if not dated:
        return SeriesSummary(series.title, granule_count, first=None, last=None)
    starts = np.array([_start_of(file, series.collection) for file in dated], "M8[s]")
    starts.sort()
    first = gaps.label(series.collection, starts[0])
    last = gaps.label(series.collection, starts[-1])
    return SeriesSummary(series.title, granule_count, first, last)


def _start_of(file: _CheckedFile, collection: Collection | None) -> np.datetime64:
    """Return the time in a file's name, or the one that its stamps would give it."""
    if file.name and file.name.start is not None:
        return file.name.start
    unit = _START_UNITS[collection.granule] if collection else "s"
    first_stamp = np.asarray(file.stamps).min()
    return np.datetime64(floor_to(first_stamp, unit).flat[0])


def _without_duplicates(
    audit: Audit, series: _SeriesKey, files: list[_CheckedFile]
) -> list[_CheckedFile]:
    """Report files that are named for the same time, and drop those that a series would ignore."""
    named = [FoundFile(file.path, file.name) for file in files if file.name]
    try:
        best = best_by_start(named)
    except GeosError as error:
        audit.add_problem("mismatch", str(error))
        return files
    ignored_for: dict[FoundFile, list[str]] = defaultdict(list)
    for file in named:
        used = best[file.name.start]
        if file is not used:
            ignored_for[used].append(file.path)

    for used, ignored in ignored_for.items():
        granule = series.title
        if used.name.start is not None:
            granule += f" {gaps.label(series.collection, used.name.start)}"
        message = (
            f"{granule} has {len(ignored) + 1} files: {used.path} is read, not "
            f"{', '.join(ignored)}."
        )
        if not any(differ(used.path, path) for path in ignored):
            message += " They are copies."
        audit.add_problem("duplicate", message, used.path, *ignored)
    all_ignored = {path for ignored in ignored_for.values() for path in ignored}
    return [file for file in files if file.path not in all_ignored]


def _find_odd_files(audit: Audit, series: _SeriesKey, files: list[_CheckedFile]) -> None:
    """Report the files whose grid or fields are unlike most, opening them again to say how."""
    counts = Counter(file.fingerprint for file in files)
    if len(counts) < 2:
        return
    commonest, _ = counts.most_common(1)[0]
    typical = _open(next(file.path for file in files if file.fingerprint == commonest))
    for file in files:
        if file.fingerprint != commonest:
            with _recording_problems(audit, file.path):
                odd = _open(file.path)
                # Both ways, since either may have a field that the other lacks.
                _require_alike(odd, typical, series)
                _require_alike(typical, odd, series)


def _require_alike(granule: Granule, reference: Granule, series: _SeriesKey) -> None:
    """Raise or warn as reading would, if `granule` were in a series that `reference` began."""
    template = Template.of(reference)
    template.check_grid(granule)
    template.check_intervals(granule)
    # A forecast has the fields of the system that was running when it started.
    made = np.asarray(granule.stamps).flat[0] if series.init is None else series.init
    for name, expected in _time_varying_fields(reference).items():
        listed = find_variable(series.collection, name)
        stored_name = find_name(granule.raw.variables, *stored_names(name, listed))
        if stored_name is None:
            if may_lack(listed, made):
                continue
            stored_name = name  # The next check reports that it is absent.
        template.checked_field(granule, stored_name, expected)
        template.compare_units(granule.raw.name, name, units_of(granule, stored_name), expected)

    reference_hashes = _hashes_of_timeless_fields(reference)
    for name, hashed in _hashes_of_timeless_fields(granule).items():
        if name in reference_hashes and reference_hashes[name] != hashed:
            raise template.mismatch(granule, f"{name}, which has no time", "some values", "others")


# The times of a series


def _check_times(audit: Audit, series: _SeriesKey, stamps_by_path: dict[str, Times]) -> None:
    """Report files that overlap, granules that are missing, and granules that lack steps."""
    paths = sorted(stamps_by_path, key=lambda path: stamps_by_path[path].min())
    for earlier, later in pairwise(paths):
        later_begins = stamps_by_path[later].min()
        if later_begins <= stamps_by_path[earlier].max():
            message = f"The times of {earlier} and {later} overlap, at {later_begins}."
            audit.add_problem("duplicate", message, earlier, later)

    stamps = np.unique(np.concatenate([each.ravel() for each in stamps_by_path.values()]))
    if series.collection is None:
        _find_long_steps(audit, series.title, stamps)
    else:
        _find_missing_granules(audit, series.title, series.collection, stamps)
        in_order = {path: stamps_by_path[path] for path in paths}
        _find_short_granules(audit, series.title, series.collection, stamps, in_order)


def _granule_of_each(stamps: Times, collection: Collection) -> Times:
    """Return the start of the granule in which the archive keeps each stamp."""
    if collection.cadence.stamp == "end":
        # The last average of a day is stamped at the next midnight.
        stamps = stamps - stamp_offsets(collection)[0]
    return floor_to(stamps, _START_UNITS[collection.granule])


def _find_missing_granules(audit: Audit, title: str, collection: Collection, stamps: Times) -> None:
    held = np.unique(_granule_of_each(stamps, collection))
    absent = np.setdiff1d(granule_starts(collection, held[0], held[-1]), held)
    if absent.size:
        for dates in gaps.stretches(collection, absent):
            audit.add_problem("gap", f"{title} has no readable granule for {dates}.")


def _find_short_granules(
    audit: Audit,
    title: str,
    collection: Collection,
    stamps: Times,
    stamps_by_path: dict[str, Times],
) -> None:
    """Report the granules that lack a time of day which others have."""
    steps_when_whole = len(stamp_offsets(collection))
    if steps_when_whole == 1:
        return
    # Files are compared with each other, not with the calendar: a user may keep only some hours.
    starts = _granule_of_each(stamps, collection)
    offsets_seen = np.unique(stamps - starts)
    held, step_counts = np.unique(starts, return_counts=True)
    for start in held[step_counts < len(offsets_seen)]:
        expected = start + offsets_seen
        lacking = describe_times(np.setdiff1d(expected, stamps))
        paths = [path for path, own in stamps_by_path.items() if np.isin(own, expected).any()]
        message = f"{' and '.join(paths)} lacks {lacking}, which other granules have."
        audit.add_problem("short", message, *paths)
    if len(offsets_seen) < steps_when_whole:
        audit.unchecked.append(
            f"Whether {title} is meant to have only {len(offsets_seen)} of a granule's "
            f"{steps_when_whole} steps."
        )


def _find_long_steps(audit: Audit, title: str, stamps: Times) -> None:
    """Report as gaps the steps that are much longer than most, for want of a calendar."""
    steps = np.diff(stamps)
    if steps.size < 2:
        audit.unchecked.append(f"Gaps in {title}: it is outside the tables, and too short.")
        return
    median_step = np.sort(steps)[(steps.size - 1) // 2]
    for index in np.flatnonzero(steps > _GAP_RATIO * median_step):
        message = f"{title} has nothing between {stamps[index]} and {stamps[index + 1]}."
        audit.add_problem("gap", message)
