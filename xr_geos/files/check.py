"""Looks over a folder of granules for gaps, duplicates and files that are not what they seem."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from xr_geos.conventions.granule import Granule
from xr_geos.conventions.identity import Hint
from xr_geos.errors import BadFileError, GeosError
from xr_geos.formats import open_raw
from xr_geos.products.calendar import granule_starts
from xr_geos.products.model import Collection, base_name
from xr_geos.products.registry import collection_of, parse_name
from xr_geos.series import gaps
from xr_geos.series.checks import Template, check_date
from xr_geos.series.folders import Found, walk
from xr_geos.sources.files import LocalFile

_DATA_SUFFIXES = (".nc", ".nc4", ".hdf", ".cdf")


@dataclass(frozen=True)
class Problem:
    #: "gap", "duplicate", "mismatch", "page", "truncated", "empty", "damaged" or "unreadable".
    kind: str
    message: str
    files: tuple[str, ...] = ()


@dataclass
class Audit:
    checked: int = 0
    #: For each collection, or forecast run of one: the count of readable granules, and its ends.
    series: list[dict[str, object]] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)


def audit_folder(folder: str, *, reads_values: bool = False) -> Audit:
    audit = Audit()
    groups: dict[tuple[Collection, np.datetime64 | None], list[Found]] = defaultdict(list)
    templates: dict[Collection, Template] = {}
    for path in sorted(walk(folder)):
        name = parse_name(base_name(path))
        if name is None and not path.lower().endswith(_DATA_SUFFIXES):
            continue
        audit.checked += 1
        collection = collection_of(name) if name else None
        try:
            granule = Granule(open_raw(LocalFile(path)), Hint(collection) if collection else None)
            stamps = granule.stamps
            if reads_values:
                _read_all(granule)
        except GeosError as error:
            kind = error.kind if isinstance(error, BadFileError) else "unreadable"
            audit.problems.append(Problem(kind, str(error), (path,)))
            continue
        if name is None or collection is None:
            continue
        groups[collection, name.init].append(Found(path, name))
        if collection.granule == "record" or name.start is None:
            continue
        try:
            check_date(path, stamps, collection, name.start)
            templates.setdefault(collection, Template.of(granule)).check_grid(granule)
        except GeosError as error:
            audit.problems.append(Problem("mismatch", str(error), (path,)))
    for series, files in groups.items():
        _audit_series(audit, *series, files)
    return audit


def _read_all(granule: Granule) -> None:
    for variable in granule.raw.variables.values():
        if len(variable.shape) > 1 and all(variable.shape):
            step = np.empty((1, *variable.shape[1:]), variable.dtype)
            for row in range(variable.shape[0]):
                variable.storage.read((range(row, row + 1), *map(range, variable.shape[1:])), step)


def _audit_series(
    audit: Audit, collection: Collection, init: np.datetime64 | None, files: list[Found]
) -> None:
    by_start: dict[np.datetime64 | None, list[Found]] = defaultdict(list)
    for file in files:
        by_start[file.name.start].append(file)
    title = collection.esdt if init is None else f"{collection.esdt} run {init.astype('M8[h]')}"
    for start, rivals in by_start.items():
        if len(rivals) > 1:
            used, *others = (file.path for file in sorted(rivals, key=lambda file: file.preference))
            when = "" if start is None else f" {gaps.label(collection, start)}"
            message = (
                f"{title}{when} has {len(rivals)} files: {used} is read, not {', '.join(others)}."
            )
            audit.problems.append(Problem("duplicate", message, (used, *others)))

    starts = np.sort(np.array([start for start in by_start if start is not None], "M8[s]"))
    ends = (
        [gaps.label(collection, start) for start in starts[[0, -1]]] if starts.size else [None] * 2
    )
    audit.series.append(
        {"series": title, "granules": len(by_start), "first": ends[0], "last": ends[1]}
    )
    if starts.size and collection.granule != "record":
        absent = np.setdiff1d(granule_starts(collection, starts[0], starts[-1]), starts)
        for dates in gaps.stretches(collection, absent) if absent.size else ():
            audit.problems.append(Problem("gap", f"{title} has no readable granule for {dates}."))
