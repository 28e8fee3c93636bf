"""Many granules read as one array. Each is opened only when needed, and checked then."""

from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xr_geos._slices import as_slice
from xr_geos.archive.frame import Expectation, Frame, describe_times
from xr_geos.archive.locations import is_remote, opener
from xr_geos.conventions.fields import Field
from xr_geos.conventions.focus import values_of
from xr_geos.conventions.granule import Granule
from xr_geos.conventions.lazy import axis_key
from xr_geos.conventions.metadata import field_units
from xr_geos.errors import (
    BadFileError,
    FileChangedError,
    GranuleMismatchError,
    MissingGranuleError,
)
from xr_geos.formats.chunk_reader import ChunkedStorage
from xr_geos.formats.locks import fork_safe_lock
from xr_geos.formats.raw import Array, Key, Points, RawFile
from xr_geos.formats.slabs import group_by
from xr_geos.formats.sources import Source
from xr_geos.formats.threads import run_each
from xr_geos.products.calendar import Times
from xr_geos.products.model import Variable

#: How many chunk indexes a series remembers. It holds no file open.
MAX_CACHED = 128
_SMALL_CHUNK_BYTES = 2**18
_CACHE_LOCK = fork_safe_lock()


@dataclass(frozen=True)
class Part:
    """One variable of one granule, checked."""

    source: Source | None
    #: None where the granule is known not to have the variable.
    field: Field | None
    #: Where each step that the series expects is in the granule, or -1. None if they are the same.
    steps: Array | None = None


@dataclass
class Series:
    frame: Frame
    #: Where each granule is; None for one that is missing.
    locations: Sequence[Any]
    stamps: Times
    #: Granule `n` holds ``stamps[edges[n]:edges[n + 1]]``.
    edges: Array
    expected: Expectation
    init: np.datetime64 | None
    fills_gaps: bool
    _parts: OrderedDict[tuple[int, str], Part] = field(default_factory=OrderedDict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_parts": OrderedDict()}

    def close(self) -> None:
        with _CACHE_LOCK:
            self._parts.clear()

    def read_granule(
        self, number: int, variable: "SeriesField", read: Callable[[Part | None], None]
    ) -> None:
        """Call `read` on that granule's part, or on None where it is to be NaN."""
        try:
            try:
                read(self._part(number, variable))
            except FileChangedError:
                with _CACHE_LOCK:
                    for key in [key for key in self._parts if key[0] == number]:
                        del self._parts[key]
                read(self._part(number, variable))
        except MissingGranuleError:
            if not self.fills_gaps:
                raise
            read(None)

    def has_small_chunks(self, number: int, variable: "SeriesField") -> bool:
        """Whether that granule, which has just been read, stores the variable in small chunks."""
        part = self._parts.get((number, variable.name))
        storage = part.field.raw.storage if part and part.field else None
        return (
            isinstance(storage, ChunkedStorage) and storage.index.chunk_bytes <= _SMALL_CHUNK_BYTES
        )

    def _part(self, number: int, variable: "SeriesField") -> Part | None:
        location, key = self.locations[number], (number, variable.name)
        if location is None:
            return None
        with _CACHE_LOCK:
            part = self._parts.pop(key, None)
            visited = (p.source for (n, _), p in self._parts.items() if n == number and p.source)
            # Another variable's visit to a server does for this one too.
            location = next(visited, location) if part is None and is_remote(location) else location
        if part is None or (part.source and not part.source.is_current()):
            source, read_header = opener(location)
            try:
                part = self._open(
                    number, variable, source, read_header(values_of(variable.stored_names))
                )
            except (GranuleMismatchError, BadFileError):
                # An unusual file may need its whole header to be understood.
                part = self._open(number, variable, source, read_header(None))
        with _CACHE_LOCK:
            self._parts[key] = part
            while len(self._parts) > MAX_CACHED:
                self._parts.popitem(last=False)
        return part

    def _open(
        self, number: int, variable: "SeriesField", source: Source | None, raw: RawFile
    ) -> Part:
        granule = self.expected.granule(raw)
        expected = self.stamps[self.edges[number] : self.edges[number + 1]]
        name = find_stored_name(raw.variables, variable.stored_names)
        if name is None:
            self.frame.check(granule)
            self._match_times(granule, expected)
            if variable.may_lack(expected[0] if self.init is None else self.init):
                return Part(source, None)
            raise GranuleMismatchError(
                f"{raw.name} has no variable {variable.name}, which other granules of the series "
                "have. Replace that file, or choose with variables= those that all of them have."
            )
        found = granule.field(name)
        self.frame.check(granule, variable.dims)
        steps = self._match_times(granule, expected)
        self._check_layout(granule, name, found, variable)
        return Part(source, found, steps)

    def _match_times(self, granule: Granule, expected: Times) -> Array | None:
        stamps, name = granule.stamps, granule.raw.name
        if self.init is not None and granule.forecast_start not in (None, self.init):
            raise self.frame.mismatch(name, "forecast run", granule.forecast_start, self.init)
        if stamps is not None and np.array_equal(stamps, expected):
            return None
        if stamps is None or stamps.ndim != 1 or not np.isin(stamps, expected).all():
            theirs, ours = describe_times(stamps), describe_times(expected)
            raise self.frame.mismatch(name, "time axis", theirs, ours)
        steps = np.full(len(expected), -1)
        steps[np.searchsorted(expected, stamps)] = np.arange(len(stamps))
        if (steps < 0).any() and not self.fills_gaps:
            raise GranuleMismatchError(
                f"{name} has a different time axis: only {describe_times(stamps)}, of the "
                f'{describe_times(expected)} of a whole granule. Pass missing="nan" to fill them.'
            )
        return steps

    def _check_layout(
        self, granule: Granule, name: str, found: Field, variable: "SeriesField"
    ) -> None:
        def layout(array: "Field | SeriesField") -> list[str]:
            pairs = zip(array.dims, array.shape, strict=True)
            return [dim if dim == "time" else f"{dim}={length}" for dim, length in pairs]

        file = granule.raw.name
        if layout(found) != layout(variable):
            raise self.frame.mismatch(file, f"grid for {name}", layout(found), layout(variable))
        if not np.can_cast(found.dtype, variable.dtype):
            raise self.frame.mismatch(file, f"type for {name}", found.dtype, variable.dtype)
        units = field_units(name, found.raw.attrs.get("units"), granule.identity.collection)
        if units and variable.units and units != variable.units:
            raise self.frame.mismatch(file, f"unit for {name}", units, variable.units)


@dataclass(frozen=True)
class SeriesField:
    """One variable along a series."""

    series: Series
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    units: str | None
    #: Its row in the tables, if it has one.
    listed: Variable | None

    @property
    def stored_names(self) -> tuple[str, ...]:
        known = (self.listed.name, self.listed.former_name) if self.listed else ()
        return tuple(dict.fromkeys(filter(None, (self.name, *known))))

    def may_lack(self, time: np.datetime64) -> bool:
        """Whether files of that time are known not to have it. A day of change counts as both."""
        listed, day = self.listed, time.astype("M8[D]").item()
        if listed is None:
            return False
        return bool(
            (listed.added and day <= listed.added) or (listed.removed and day >= listed.removed)
        )

    def read(self, key: Key, out: Array) -> None:
        axis = self.dims.index("time")
        before = (slice(None),) * axis

        def read_part(part: Part | None, steps: Array, rows: Array) -> None:
            steps, rows = _present(part, steps, rows, out.swapaxes(0, axis))
            if part is None or part.field is None or not rows.size:
                return
            local = (*key[:axis], axis_key(steps, part.field.shape[axis]), *key[axis + 1 :])
            target = as_slice(rows)
            if isinstance(target, slice) and part.field.dtype == out.dtype:
                part.field.read(local, out[(*before, target)])
            else:
                values = np.empty(tuple(map(len, local)), part.field.dtype)
                part.field.read(local, values)
                out[(*before, target)] = values

        times = key[axis]
        self._each_granule(
            np.arange(times.start, times.stop, times.step) if isinstance(times, range) else times,
            read_part,
        )

    def read_points(self, points: Points, out: Array) -> None:
        axis = self.dims.index("time")

        def read_part(part: Part | None, steps: Array, rows: Array) -> None:
            steps, rows = _present(part, steps, rows, out)
            if part is None or part.field is None or not rows.size:
                return
            values = np.empty(len(rows), part.field.dtype)
            local = tuple(steps if n == axis else p[rows] for n, p in enumerate(points))
            part.field.read_points(local, values)
            out[rows] = values

        self._each_granule(points[axis], read_part)

    def _each_granule(
        self, times: Array, read_part: Callable[[Part | None, Array, Array], None]
    ) -> None:
        """Call `read_part` with each granule's own steps, and their rows in the result."""
        series = self.series
        groups = list(group_by(np.searchsorted(series.edges, times, side="right") - 1))

        def visit(group: tuple[int, Array]) -> None:
            number, rows = group
            steps = times[rows] - series.edges[number]
            series.read_granule(number, self, lambda part: read_part(part, steps, rows))

        network = any(is_remote(series.locations[number]) for number, _ in groups[:2])
        # Small chunks take the interpreter's lock so often that a thread parsing the next header
        # only gets in their way. Such granules go in turn, each on all threads.
        waiting = iter(groups)
        for group in () if network else waiting:
            visit(group)
            if not series.has_small_chunks(group[0], self):
                break
        run_each(visit, list(waiting), network=network)


def series_field_of(variable: xr.Variable) -> SeriesField | None:
    """The field behind a variable that `open_collection` made, if it runs along a series."""
    backend = getattr(variable._data, "array", None)
    readable = getattr(backend, "readable", None)
    return readable if isinstance(readable, SeriesField) else None


def find_stored_name(available: Mapping[str, object], wanted: tuple[str, ...]) -> str | None:
    """The first of `wanted` that is available, in its own letter case or else in another."""
    exact = next((name for name in wanted if name in available), None)
    folded = {} if exact else {name.lower(): name for name in available}
    return exact or next((folded[name.lower()] for name in wanted if name.lower() in folded), None)


def _present(part: Part | None, steps: Array, rows: Array, out: Array) -> tuple[Array, Array]:
    """Fill with NaN the rows that the part does not have, and return the rest."""
    if part is None or part.field is None:
        steps = np.full(len(steps), -1)
    elif part.steps is None:
        return steps, rows
    else:
        steps = part.steps[steps]
    out[rows[steps < 0]] = np.nan
    return steps[steps >= 0], rows[steps >= 0]
