"""Many granules read as one array, side by side."""

import uuid
from dataclasses import dataclass, field
from functools import partial
from typing import Any, cast

import numpy as np
import xarray as xr

from xr_geos.analysis.derived import Computed
from xr_geos.common.arrays import (
    Array,
    CellKey,
    Points,
    Selection,
    as_slice,
    group_by,
    result_axes,
    result_shape,
    with_positions,
)
from xr_geos.common.threads import run_each
from xr_geos.common.xarray_internals import axis_key, readable_of
from xr_geos.conventions.values import Field
from xr_geos.errors import FileChangedError, MissingGranuleError
from xr_geos.products.registry import find_collection
from xr_geos.series import gaps
from xr_geos.series.visits import GranuleSeries, Part, SeriesVariable
from xr_geos.sources.locations import any_remote


@dataclass(frozen=True)
class _Block:
    """A selection along each axis, and the array that it goes into."""

    key: Selection
    out: Array
    time_axis: int
    filled: list[Array] = field(default_factory=list)

    @property
    def times(self) -> Array:
        times = result_axes(self.key)[self.time_axis]
        return np.arange(times.start, times.stop, times.step) if isinstance(times, range) else times

    def fill(self, rows: Array, field: Field, steps: Array) -> None:
        axis, out, target = self.time_axis, self.out, as_slice(rows)
        key = with_positions(self.key, axis, axis_key(steps, field.shape[axis]))
        place = (*[slice(None)] * axis, target)
        if isinstance(target, slice) and field.dtype == out.dtype:
            field.read(key, out[place])
        else:
            values = np.empty(result_shape(key), field.dtype)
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

    series: GranuleSeries
    variable: SeriesVariable

    @property
    def shape(self) -> tuple[int, ...]:
        return self.variable.form.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.variable.form.dtype

    def read(self, key: Selection, out: Array) -> None:
        time_axis = self.variable.form.dims.index("time")
        if isinstance(key, CellKey) and time_axis >= len(key.leading):
            # Each cell has a time of its own.
            values = np.empty(out.size, out.dtype)
            self.read_points(key.as_points(self.shape), values)
            out[...] = values.reshape(out.shape)
        else:
            self._read(_Block(key, out, time_axis))

    def read_points(self, points: Points, out: Array) -> None:
        self._read(_Scatter(points, out, self.variable.form.dims.index("time")))

    def fingerprint(self, first: np.datetime64, last: np.datetime64) -> str:
        """Names the files that hold these times, and changes when one on a disk is replaced."""
        series = self.series
        steps = np.searchsorted(series.stamps, [first, last])
        low, high = np.searchsorted(series.splits, steps, side="right") - 1
        return "\n".join(
            place.fingerprint() if place else "" for place in series.locations[low : high + 1]
        )

    def _read(self, selection: _Block | _Scatter) -> None:
        times, splits = selection.times, self.series.splits
        visits = [
            (number, rows, times[rows] - splits[number])
            for number, rows in group_by(np.searchsorted(splits, times, side="right") - 1)
        ]
        network = any_remote(self.series.locations)
        run_each(partial(self._read_granule, selection), visits, network=network)
        if selection.filled:
            gaps.warn_of_filling(
                find_collection(self.series.template.esdt or ""),
                self.series.stamps[times[np.concatenate(selection.filled)]],
            )

    def _read_granule(self, selection: _Block | _Scatter, visit: tuple[int, Array, Array]) -> None:
        """`visit` is a granule's number, its rows in the result, and their steps within it."""
        (number, rows, steps), series = visit, self.series
        try:
            _fill(selection, rows, series.part(number, self.variable), steps)
        except (FileChangedError, MissingGranuleError):
            if not series.forget(number):
                raise
            _fill(selection, rows, series.part(number, self.variable), steps)
        finally:
            series.leave(number)


def _fill(selection: _Block | _Scatter, rows: Array, part: Part, steps: Array) -> None:
    """Read the rows that the part has, and make the others NaN."""
    if part.field is None or part.steps is not None:
        steps = (
            np.full(len(steps), -1)
            if part.field is None or part.steps is None
            else part.steps[steps]
        )
        if (steps < 0).any():
            selection.blank(rows[steps < 0])
            if part.field or not part.file:
                selection.filled.append(rows[steps < 0])
        rows, steps = rows[steps >= 0], steps[steps >= 0]
    if part.field and rows.size:
        selection.fill(rows, part.field, steps)


def fingerprint(ds: xr.Dataset) -> str:
    """Names the files behind a stretch of a lazy series. For other data it is never the same."""
    readables = [readable_of(field.variable) for field in ds.values() if "time" in field.dims]
    for each in readables:
        if isinstance(each, Computed):
            readables += [readable for readable in map(readable_of, each.inputs) if readable]
    fields = [each for each in readables if not isinstance(each, Computed)]
    if not fields or not ds["time"].size or not all(isinstance(f, SeriesField) for f in fields):
        return uuid.uuid4().hex
    ends = ds["time"].values.min().astype("M8[s]"), ds["time"].values.max().astype("M8[s]")
    return f"{ends} {sorted({cast(SeriesField, field).fingerprint(*ends) for field in fields})}"
