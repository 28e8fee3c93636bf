"""Looks over a folder for whatever would stop a series of its files, or shorten it."""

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
from xr_geos.errors import BadFileError, GeosError, GeosWarning
from xr_geos.formats import open_raw
from xr_geos.products.calendar import granule_starts, stamp_offsets
from xr_geos.products.model import Collection, GranuleName, base_name
from xr_geos.products.registry import collection_of, find_variable, parse_name
from xr_geos.series import gaps
from xr_geos.series.checks import (
    FieldForm,
    Template,
    check_collection,
    check_date,
    describe_times,
    may_lack,
    stored_names,
    units_of,
)
from xr_geos.series.folders import Found, LocalLister, best_by_start, differ, walk
from xr_geos.sources.bad_files import has_data_signature
from xr_geos.sources.files import LocalFile

_DATE = re.compile(
    r"(?<![\dx])(?:19|20)\d\d(?:[-_]?\d\d){0,2}(?:[_T.]?\d\d(?:\d\d){0,2})?(?![\dx])"
)
_DATA_SUFFIXES = (".nc", ".nc4", ".hdf", ".cdf")


@dataclass(frozen=True)
class Problem:
    #: "gap", "short", "duplicate", "mismatch", "page", "truncated", "empty", "damaged" or
    #: "unreadable".
    kind: str
    message: str
    files: tuple[str, ...] = ()


@dataclass
class Audit:
    checked: int = 0
    #: For each collection, or forecast run of one: the count of readable granules, and its ends.
    series: list[dict[str, object]] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    #: What could not be checked, and why.
    unchecked: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _File:
    """The little that is kept of each file, since there may be tens of thousands."""

    path: str
    #: Only where it names a collection of the tables.
    name: GranuleName | None
    stamps: Times | None
    #: Equal for files with the same grid and fields.
    layout: int


@dataclass(frozen=True)
class _Series:
    title: str
    collection: Collection | None
    init: np.datetime64 | None


def audit_folder(folder: str, *, reads_values: bool = False) -> Audit:
    audit, lister, others = Audit(), LocalLister(), []
    groups: dict[_Series, list[_File]] = defaultdict(list)
    for path in sorted(walk(folder, lister)):
        name = parse_name(base_name(path))
        if not (name or path.lower().endswith(_DATA_SUFFIXES) or has_data_signature(path)):
            others.append(path)
            continue
        audit.checked += 1
        with _noting(audit, path):
            granule = _open(path)
            if reads_values:
                _read_all(granule)
            series = _series_of(path, name, granule)
            listed = name if name and collection_of(name) else None
            if listed and series.collection:
                check_collection(granule, series.collection)
                check_date(path, granule.stamps, series.collection, listed.start)
            groups[series].append(_File(path, listed, granule.stamps, _layout(granule)))
    for path, cause in sorted(lister.unreadable.items()):
        message = f"{path} cannot be read ({cause}), so granules may be hidden there."
        audit.problems.append(Problem("unreadable", message, (path,)))
    for series, files in groups.items():
        _audit_series(audit, series, files)
    if others:
        audit.unchecked.append(f"Files that are not netCDF or HDF: {listing(others, most=3)}.")
    if not reads_values:
        audit.unchecked.append("The values. Pass --values to decode every chunk.")
    return audit


def _open(path: str) -> Granule:
    name = parse_name(base_name(path))
    collection = collection_of(name) if name else None
    return Granule(
        with_time_axis(open_raw(LocalFile(path))), Hint(collection) if collection else None
    )


@contextmanager
def _noting(audit: Audit, path: str) -> Iterator[None]:
    """Turn what the reader says of a file into a problem."""
    try:
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always", GeosWarning)
            yield
    except GeosError as error:
        other = "mismatch" if isinstance(error, ValueError) else "unreadable"
        kind = error.kind if isinstance(error, BadFileError) else other
        audit.problems.append(Problem(kind, str(error), (path,)))
    ours = dict.fromkeys(str(w.message) for w in warned if issubclass(w.category, GeosWarning))
    new = (Problem("mismatch", message, (path,)) for message in ours)
    audit.problems += [problem for problem in new if problem not in audit.problems]


def _series_of(path: str, name: GranuleName | None, granule: Granule) -> _Series:
    collection = (collection_of(name) if name else None) or granule.identity.collection
    init = name.init if name else granule.forecast_start
    # Outside the tables, files belong together if their names differ only in their dates.
    run, plus, valid = base_name(path).rpartition("+")
    title = collection.esdt if collection else run + plus + _DATE.sub("#", valid)
    return _Series(
        title if init is None else f"{title} run {init.astype('M8[h]')}", collection, init
    )


def _forms(granule: Granule) -> dict[str, FieldForm]:
    """Of the fields that have a time axis."""
    names = granule.raw.variables.keys() - granule.raw.sizes - {granule.taitime_name, "time_bnds"}
    return {
        name: FieldForm(
            found.dims,
            tuple(n * (dim != "time") for dim, n in zip(found.dims, found.shape, strict=True)),
            np.dtype("f8") if found.dtype.kind in "iuf" else found.dtype,
            field_units(name, found.raw.attrs.get("units"), granule.identity.collection),
        )
        for name in sorted(names)
        if "time" in (found := granule.field(name)).dims
    }


def _layout(granule: Granule) -> int:
    axes = [
        (name, kind, values.tobytes()) for name, (kind, values) in Template.of(granule).axes.items()
    ]
    return hash((*axes, *_forms(granule).items(), *_timeless(granule).items()))


def _timeless(granule: Granule) -> dict[str, int]:
    """A hash of each field that has no time axis, where the file has one."""
    return {
        name: hash(variable.values().tobytes())
        for name, variable in granule.raw.variables.items()
        if granule.stamps is not None and variable.dims and variable.dtype.kind in "iuf"
        if name not in granule.raw.sizes and "time" not in granule.field(name).dims
        if name not in granule.once_per_file
    }


def _audit_series(audit: Audit, series: _Series, files: list[_File]) -> None:
    collection = series.collection
    files = _without_duplicates(audit, series, files)
    dated = {
        file.path: file.stamps for file in files if file.stamps is not None and file.stamps.size
    }
    starts = np.unique(np.array([_start(series, f) for f in files if f.path in dated], "M8[s]"))
    ends = (
        [gaps.label(collection, start) for start in starts[[0, -1]]] if starts.size else [None] * 2
    )
    audit.series.append(
        {"series": series.title, "granules": len(files), "first": ends[0], "last": ends[1]}
    )
    if collection and not collection.has_dated_files:
        return
    if undated := [file.path for file in files if file.path not in dated]:
        if dated:
            message = f"{listing(undated, most=3)}: no times, so no series can hold them."
            audit.problems.append(Problem("mismatch", message, tuple(undated)))
        else:
            audit.unchecked.append(f"Gaps in {series.title}, whose files have no times.")
    _compare_layouts(audit, series, [file for file in files if file.path in dated])
    if dated:
        _find_holes(audit, series, dated)


def _start(series: _Series, file: _File) -> np.datetime64:
    if file.name and file.name.start is not None:
        return file.name.start
    first = np.asarray(file.stamps).min()
    unit = {"month": "M", "day": "D"}.get(
        series.collection.granule if series.collection else "", "s"
    )
    return np.datetime64(floor_to(first, unit).flat[0])


def _without_duplicates(audit: Audit, series: _Series, files: list[_File]) -> list[_File]:
    """Of the files with granules' names, those that a series would read; and all the others."""
    named = [Found(file.path, file.name) for file in files if file.name]
    try:
        best = best_by_start(named)
    except GeosError as error:
        audit.problems.append(Problem("mismatch", str(error)))
        return files
    rivals = defaultdict(list)
    for file in named:
        if file is not (used := best[file.name.start]):
            rivals[used].append(file.path)
    for used, paths in rivals.items():
        start = used.name.start
        when = "" if start is None else f" {gaps.label(series.collection, start)}"
        alike = "" if any(differ(used.path, path) for path in paths) else " They are copies."
        message = (
            f"{series.title}{when} has {len(paths) + 1} files: {used.path} is read, not "
            f"{', '.join(paths)}.{alike}"
        )
        audit.problems.append(Problem("duplicate", message, (used.path, *paths)))
    unused = {path for paths in rivals.values() for path in paths}
    return [file for file in files if file.path not in unused]


def _compare_layouts(audit: Audit, series: _Series, files: list[_File]) -> None:
    """Open again the files that are unlike most, to say how."""
    counts = Counter(file.layout for file in files)
    if len(counts) < 2:
        return
    usual = counts.most_common(1)[0][0]
    model = _open(next(file.path for file in files if file.layout == usual))
    for file in files:
        if file.layout != usual:
            with _noting(audit, file.path):
                granule = _open(file.path)
                _compare(granule, model, series)
                _compare(model, granule, series)


def _compare(granule: Granule, model: Granule, series: _Series) -> None:
    template, variables = Template.of(model), granule.raw.variables
    template.check_grid(granule)
    when = np.asarray(granule.stamps).flat[0] if series.init is None else series.init
    for name, form in _forms(model).items():
        listed = find_variable(series.collection, name)
        found = find_name(variables, *stored_names(name, listed))
        if found or not may_lack(listed, when):
            template.checked_field(granule, found or name, form)
            template.compare_units(granule.raw.name, name, units_of(granule, found or name), form)
    usual = _timeless(model)
    for name, values in _timeless(granule).items():
        if usual.get(name, values) != values:
            raise template.mismatch(granule, f"{name}, which has no time", "some values", "others")


def _find_holes(audit: Audit, series: _Series, dated: dict[str, Times]) -> None:
    collection, ordered = series.collection, sorted(dated.items(), key=lambda pair: pair[1].min())
    for (before, earlier), (after, later) in pairwise(ordered):
        if later.min() <= earlier.max():
            message = f"The times of {before} and {after} overlap, at {later.min()}."
            audit.problems.append(Problem("duplicate", message, (before, after)))
    stamps = np.unique(np.concatenate([each.ravel() for each in dated.values()]))
    if collection is None:
        _find_uneven_steps(audit, series, stamps)
        return
    unit = {"month": "M", "day": "D", "step": "s"}[collection.granule]
    periods = floor_to(
        stamps - stamp_offsets(collection)[0] * (collection.cadence.stamp == "end"), unit
    )
    held, counts = np.unique(periods, return_counts=True)
    absent = np.setdiff1d(granule_starts(collection, held[0], held[-1]), held)
    for dates in gaps.stretches(collection, absent) if absent.size else ():
        audit.problems.append(
            Problem("gap", f"{series.title} has no readable granule for {dates}.")
        )
    whole, usual = len(stamp_offsets(collection)), np.unique(stamps - periods)
    for period in held[counts < len(usual)] if whole > 1 else ():
        lacking = np.setdiff1d(period + usual, stamps)
        paths = tuple(path for path, own in ordered if np.isin(own, period + usual).any())
        message = (
            f"{' and '.join(paths)} lacks {describe_times(lacking)}, which other granules have."
        )
        audit.problems.append(Problem("short", message, paths))
    if len(usual) < whole:
        audit.unchecked.append(
            f"Whether {series.title} is meant to have only {len(usual)} of a granule's {whole} "
            "steps."
        )


def _find_uneven_steps(audit: Audit, series: _Series, stamps: Times) -> None:
    """With no calendar to go by, a gap is a step that is much longer than most."""
    steps = np.diff(stamps)
    if steps.size < 2:
        audit.unchecked.append(f"Gaps in {series.title}: it is outside the tables, and too short.")
        return
    for at in np.flatnonzero(steps > 1.5 * np.sort(steps)[(steps.size - 1) // 2]):
        message = f"{series.title} has nothing between {stamps[at]} and {stamps[at + 1]}."
        audit.problems.append(Problem("gap", message))


def _read_all(granule: Granule) -> None:
    for variable in granule.raw.variables.values():
        if len(variable.shape) > 1 and all(variable.shape):
            step = np.empty((1, *variable.shape[1:]), variable.dtype)
            for row in range(variable.shape[0]):
                variable.storage.read((range(row, row + 1), *map(range, variable.shape[1:])), step)
