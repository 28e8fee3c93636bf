"""Many granules read as one array. Each is opened only when needed, and checked then."""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from xr_geos.common.arrays import Array, Key, Points, Times, as_slice, group_by
from xr_geos.common.threads import fork_safe_lock, run_each
from xr_geos.common.xarray_internals import axis_key
from xr_geos.conventions.granule import Granule, values_of
from xr_geos.conventions.identity import Hint
from xr_geos.conventions.values import Field
from xr_geos.errors import BadFileError, FileChangedError, GranuleMismatchError, MissingGranuleError
from xr_geos.formats.chunks import ChunkedStorage
from xr_geos.products.model import Variable
from xr_geos.products.registry import find_collection
from xr_geos.series import gaps
from xr_geos.series.checks import FieldForm, Template, find_stored_name, may_lack, stored_names
from xr_geos.series.timeline import granule_of_series
from xr_geos.sources.files import Source
from xr_geos.sources.locations import Location, any_remote, is_gap

#: How many chunk indexes a series remembers. It holds no file open.
MAX_CACHED = 128
_SMALL_CHUNK_BYTES = 2**18
_CACHE_LOCK = fork_safe_lock()


@dataclass(frozen=True)
class Part:
    """One variable of one granule, checked."""

    source: Source | None = None
    #: None where the granule is missing, or is known not to have the variable.
    field: Field | None = None
    #: Where each step that the series expects is in the granule, or -1. None if they are the same.
    steps: Array | None = None


@dataclass
class Series:
    template: Template
    #: None for a granule that is missing.
    locations: Sequence[Location | None]
    stamps: Times
    #: Granule `n` holds ``stamps[splits[n]:splits[n + 1]]``.
    splits: Array
    hint: Hint | None
    init: np.datetime64 | None
    fills_gaps: bool
    #: The granules that have been opened, and so cannot be gaps.
    seen: set[int]
    _parts: OrderedDict[tuple[int, str], Part] = field(default_factory=OrderedDict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_parts": OrderedDict()}

    def forget(self) -> None:
        with _CACHE_LOCK:
            self._parts.clear()

    def part(self, number: int, variable: "SeriesField") -> Part:
        location, key = self.locations[number], (number, variable.name)
        if location is None:
            return Part()
        with _CACHE_LOCK:
            part = self._parts.pop(key, None)
            # Another variable's visit to a server does for this one too.
            others = self._parts.items() if location.is_remote else ()
            visited = next((p.source for (n, _), p in others if n == number and p.source), None)
        if part is None or (part.source and not part.source.is_current()):
            try:
                opened = visited or location.open()
            except MissingGranuleError as error:
                if number in self.seen or location.is_known_to_exist:
                    raise MissingGranuleError(
                        f"{error} It was there when the series was opened, so it is not taken for "
                        "a gap."
                    ) from None
                if self.fills_gaps and is_gap(location, error):
                    return Part()
                raise
            self.seen.add(number)
            source = opened if isinstance(opened, Source) else None
            try:
                granule = granule_of_series(
                    opened, self.hint, values_of(stored_names(variable.name, variable.listed))
                )
                part = Part(source, *self._checked(number, granule, variable))
            except (GranuleMismatchError, BadFileError):
                # An unusual file may need its whole header to be understood.
                granule = granule_of_series(opened, self.hint, None)
                part = Part(source, *self._checked(number, granule, variable))
        with _CACHE_LOCK:
            self._parts[key] = part
            while len(self._parts) > MAX_CACHED:
                self._parts.popitem(last=False)
        return part

    def _checked(
        self, number: int, granule: Granule, variable: "SeriesField"
    ) -> tuple[Field | None, Array | None]:
        template, wanted = self.template, self.stamps[self.splits[number] : self.splits[number + 1]]
        name = find_stored_name(granule.raw.variables, stored_names(variable.name, variable.listed))
        template.check_grid(granule, variable.form.dims if name else ())
        if self.init is not None and granule.forecast_start not in (None, self.init):
            raise template.mismatch(granule, "forecast run", granule.forecast_start, self.init)
        steps = template.match_times(granule, wanted, self.fills_gaps)
        if name is None and may_lack(
            variable.listed, wanted[0] if self.init is None else self.init
        ):
            return None, None
        return template.checked_field(granule, name or variable.name, variable.form), steps


@dataclass(frozen=True)
class _Block:
    """A selection along each axis, and the array that it goes into."""

    key: Key
    out: Array
    time_axis: int
    filled: list[Array] = field(default_factory=list)

    @property
    def times(self) -> Array:
        times = self.key[self.time_axis]
        return np.arange(times.start, times.stop, times.step) if isinstance(times, range) else times

    def fill(self, rows: Array, field: Field, steps: Array) -> None:
        axis, out, target = self.time_axis, self.out, as_slice(rows)
        key = (*self.key[:axis], axis_key(steps, field.shape[axis]), *self.key[axis + 1 :])
        place = (*[slice(None)] * axis, target)
        if isinstance(target, slice) and field.dtype == out.dtype:
            field.read(key, out[place])
        else:
            values = np.empty(tuple(map(len, key)), field.dtype)
            field.read(key, values)
            out[place] = values

    def blank(self, rows: Array) -> None:
        self.out.swapaxes(0, self.time_axis)[rows] = np.nan


@dataclass(frozen=True)
class _Scatter:
    """A selection of single points, and the flat array that it goes into."""

    points: Points
    out: Array
    time_axis: int
    filled: list[Array] = field(default_factory=list)

    @property
    def times(self) -> Array:
        return self.points[self.time_axis]

    def fill(self, rows: Array, field: Field, steps: Array) -> None:
        values = np.empty(len(rows), field.dtype)
        points = (steps if n == self.time_axis else p[rows] for n, p in enumerate(self.points))
        field.read_points(tuple(points), values)
        self.out[rows] = values

    def blank(self, rows: Array) -> None:
        self.out[rows] = np.nan


@dataclass(frozen=True)
class SeriesField:
    """One variable along a series."""

    series: Series
    name: str
    form: FieldForm
    #: Its row in the tables, if it has one.
    listed: Variable | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.form.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.form.dtype

    def read(self, key: Key, out: Array) -> None:
        self._read(_Block(key, out, self.form.dims.index("time")))

    def read_points(self, points: Points, out: Array) -> None:
        self._read(_Scatter(points, out, self.form.dims.index("time")))

    def _read(self, selection: _Block | _Scatter) -> None:
        times, splits = selection.times, self.series.splits
        visits = [
            (number, rows, times[rows] - splits[number])
            for number, rows in group_by(np.searchsorted(splits, times, side="right") - 1)
        ]
        read, network = partial(self._read_granule, selection), any_remote(self.series.locations)
        # Small chunks take the interpreter's lock so often that a thread parsing the next header
        # only gets in their way. Such granules go in turn, each on all threads.
        if not network and _has_small_chunks(read(visits.pop(0))):
            for visit in visits:
                read(visit)
        else:
            run_each(read, visits, network=network)
        if selection.filled:
            gaps.warn_of_filling(
                find_collection(self.series.template.esdt or ""),
                self.series.stamps[times[np.concatenate(selection.filled)]],
            )

    def _read_granule(self, selection: _Block | _Scatter, visit: tuple[int, Array, Array]) -> Part:
        """`visit` is a granule's number, its rows in the result, and their steps within it."""
        number, rows, steps = visit
        try:
            return _fill(selection, rows, self.series.part(number, self), steps)
        except FileChangedError:
            self.series.forget()
            return _fill(selection, rows, self.series.part(number, self), steps)


def _fill(selection: _Block | _Scatter, rows: Array, part: Part, steps: Array) -> Part:
    """Read the rows that the part has, and make the others NaN."""
    if part.field is None or part.steps is not None:
        steps = (
            np.full(len(steps), -1)
            if part.field is None or part.steps is None
            else part.steps[steps]
        )
        if (steps < 0).any():
            selection.blank(rows[steps < 0])
            if part.field or not part.source:
                selection.filled.append(rows[steps < 0])
        rows, steps = rows[steps >= 0], steps[steps >= 0]
    if part.field and rows.size:
        selection.fill(rows, part.field, steps)
    return part


def _has_small_chunks(part: Part) -> bool:
    storage = part.field.raw.storage if part.field else None
    return isinstance(storage, ChunkedStorage) and storage.index.chunk_bytes <= _SMALL_CHUNK_BYTES
