"""Many granules read as one array: a selection is split by granule, and read side by side."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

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
from xr_geos.common.xarray_internals import Readable, axis_key
from xr_geos.conventions.values import Field
from xr_geos.errors import FileChangedError, MissingGranuleError
from xr_geos.products.registry import find_collection
from xr_geos.series import gaps
from xr_geos.series.checks import NO_STEP
from xr_geos.series.granules import GranuleField, GranuleSeries, SeriesVariable
from xr_geos.sources.locations import any_remote

# Other threads run only while chunks are inflated. With less than this to inflate in a granule,
# handing over the interpreter's lock takes longer than they save.
_LEAST_BYTES_FOR_THREADS = 2**17


@dataclass(frozen=True)
class _BoxResult:
    """The result of a selection along each axis. A row of it is one position along time."""

    key: Selection
    out: Array
    time_axis: int

    @property
    def series_steps(self) -> Array:
        """The time step of the series that each row is for."""
        steps = result_axes(self.key)[self.time_axis]
        return np.arange(steps.start, steps.stop, steps.step) if isinstance(steps, range) else steps

    def read_rows(self, rows: Array, field: Field, steps: Array) -> None:
        """Read these `steps` of one granule's field into these `rows`."""
        axis = self.time_axis
        key = with_positions(self.key, axis, axis_key(steps, field.shape[axis]))
        along_time = as_slice(rows)
        target = (*[slice(None)] * axis, along_time)
        if isinstance(along_time, slice) and field.dtype == self.out.dtype:
            # A slice gives a view, so the values can be decoded straight into the result.
            field.read(key, self.out[target])
        else:
            values = np.empty(result_shape(key), field.dtype)
            field.read(key, values)
            self.out[target] = values

    def blank_rows(self, rows: Array) -> None:
        self.out.swapaxes(0, self.time_axis)[rows] = np.nan


@dataclass(frozen=True)
class _PointsResult:
    """The flat result of a selection of single points. A row of it is one point."""

    points: Points
    out: Array
    time_axis: int

    @property
    def series_steps(self) -> Array:
        """The time step of the series that each row is for."""
        return self.points[self.time_axis]

    def read_rows(self, rows: Array, field: Field, steps: Array) -> None:
        """Read the points of these `rows`, which lie at these `steps` of one granule's field."""
        points = [positions[rows] for positions in self.points]
        points[self.time_axis] = steps
        values = np.empty(len(rows), field.dtype)
        field.read_points(tuple(points), values)
        self.out[rows] = values

    def blank_rows(self, rows: Array) -> None:
        self.out[rows] = np.nan


class _GranuleRead(NamedTuple):
    """The share of a read that falls to one granule."""

    number: int
    #: The rows of the result that it gives.
    rows: Array
    #: For each row, the time step within the granule, if that has all that the series expects.
    steps: Array


@dataclass(frozen=True)
class SeriesField:
    """One variable along a series."""

    series: GranuleSeries
    variable: SeriesVariable

    @property
    def shape(self) -> tuple[int, ...]:
        return self.variable.expected.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.variable.expected.dtype

    @property
    def time_axis(self) -> int:
        return self.variable.expected.dims.index("time")

    @property
    def _bytes_in_a_granule(self) -> float:
        return math.prod(self.shape) * self.dtype.itemsize / len(self.series.locations)

    def read(self, key: Selection, out: Array) -> None:
        if isinstance(key, CellKey) and self.time_axis >= len(key.leading):
            # Each cell has a time of its own.
            read_cells_as_points(self, key, out)
        else:
            self._read(_BoxResult(key, out, self.time_axis))

    def read_points(self, points: Points, out: Array) -> None:
        self._read(_PointsResult(points, out, self.time_axis))

    def fingerprint(self, first: np.datetime64, last: np.datetime64) -> str:
        """Name the files that hold these times, in a text that changes if one is replaced."""
        steps = np.searchsorted(self.series.stamps, [first, last])
        first_number, last_number = self.granule_numbers(steps)
        locations = self.series.locations[first_number : last_number + 1]
        return "\n".join(location.fingerprint() if location else "" for location in locations)

    def granule_numbers(self, series_steps: Array) -> Array:
        return np.searchsorted(self.series.splits, series_steps, side="right") - 1

    def _read(self, result: _BoxResult | _PointsResult) -> None:
        series = self.series
        series_steps = result.series_steps
        reads = [
            _GranuleRead(number, rows, series_steps[rows] - series.splits[number])
            for number, rows in group_by(self.granule_numbers(series_steps))
        ]
        rows_in_gaps: list[Array] = []

        def read_granule(read: _GranuleRead) -> None:
            try:
                _fill_rows(result, read, series.field_of(read.number, self.variable), rows_in_gaps)
            except (FileChangedError, MissingGranuleError):
                # The file may have been replaced since it was opened. Open and check it anew.
                if not series.forget(read.number):
                    raise
                _fill_rows(result, read, series.field_of(read.number, self.variable), rows_in_gaps)
            finally:
                series.leave(read.number)

        is_remote = any_remote(series.locations)
        if is_remote or self._bytes_in_a_granule >= _LEAST_BYTES_FOR_THREADS:
            run_each(read_granule, reads, network=is_remote)
        else:
            for read in reads:
                read_granule(read)
        if rows_in_gaps:
            stamps = series.stamps[series_steps[np.concatenate(rows_in_gaps)]]
            gaps.warn_of_filling(find_collection(series.template.esdt or ""), stamps)


def _fill_rows(
    result: _BoxResult | _PointsResult,
    read: _GranuleRead,
    found: GranuleField,
    rows_in_gaps: list[Array],
) -> None:
    """Read the rows that a granule has, and make the others NaN. Add gaps to `rows_in_gaps`."""
    rows = read.rows
    steps = read.steps
    if found.field is None:
        result.blank_rows(rows)
        # A file from before the variable was introduced is no gap, and needs no warning.
        if found.file is None:
            rows_in_gaps.append(rows)
        return

    if found.steps is not None:
        steps = found.steps[steps]
        is_absent = steps == NO_STEP
        if is_absent.any():
            result.blank_rows(rows[is_absent])
            rows_in_gaps.append(rows[is_absent])
            rows = rows[~is_absent]
            steps = steps[~is_absent]
    if rows.size:
        result.read_rows(rows, found.field, steps)


def read_cells_as_points(readable: Readable, key: CellKey, out: Array) -> None:
    """Read scattered cells by spelling out the position of every value."""
    values = np.empty(out.size, out.dtype)
    readable.read_points(key.as_points(readable.shape), values)
    out[...] = values.reshape(out.shape)
