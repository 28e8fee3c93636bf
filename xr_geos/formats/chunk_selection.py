"""Works out which chunks a selection touches, and what it takes from each. No bytes are read.

A chunk's number is its flat position, in C order, in the grid of chunks.
"""

import itertools
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xr_geos.common.arrays import Array, AxisKey, Key, Points, as_slice, group_by, spaced_slice

#: One slice, or array of positions, for each axis.
Indexers = tuple[slice | Array, ...]
#: What to take from a chunk, and where it goes in the result. The C loop takes plain tuples.
Window = tuple[Indexers, Indexers]

# The windows of a selection with fewer values than this take little memory to remember.
_SMALL_SELECTION = 2**12


class Overlap(NamedTuple):
    """The positions along one axis of a selection that fall in one chunk."""

    chunk: int
    within_chunk: slice | NDArray[np.intp]
    within_result: slice | NDArray[np.intp]


def overlaps(positions: AxisKey, chunk_length: int) -> list[Overlap]:
    """Split `positions` among chunks of `chunk_length`. Evenly spaced ones come back as slices."""
    if isinstance(positions, range):
        return _overlaps_of_range(positions, chunk_length)
    found = []
    for chunk, within_result in group_by(positions // chunk_length):
        within_chunk = positions[within_result] - chunk * chunk_length
        found.append(Overlap(chunk, as_slice(within_chunk), as_slice(within_result)))
    return found


def _overlaps_of_range(positions: range, chunk_length: int) -> list[Overlap]:
    """Step from chunk to chunk, without listing the positions one by one."""
    found = []
    step = positions.step
    done = 0
    while done < len(positions):
        chunk, first = divmod(positions[done], chunk_length)
        distance_to_edge = chunk_length - 1 - first if step > 0 else first
        count = min(distance_to_edge // abs(step) + 1, len(positions) - done)
        found.append(Overlap(chunk, spaced_slice(first, count, step), slice(done, done + count, 1)))
        done += count
    return found


def touched_chunks(
    key: Key, value_count: int, chunk_shape: tuple[int, ...], grid: tuple[int, ...]
) -> tuple[Array, list[Window]]:
    """Return the number and the window of each chunk that a selection touches.

    The caller must not change them: every granule of a series is asked for the same few chunks, so
    the answer for a small selection is remembered.
    """
    if value_count < _SMALL_SELECTION and all(type(axis) is range for axis in key):
        return _remembered_windows(key, chunk_shape, grid)
    return _windows(key, chunk_shape, grid)


def _windows(
    key: Key, chunk_shape: tuple[int, ...], grid: tuple[int, ...]
) -> tuple[Array, list[Window]]:
    """Combine the overlaps along each axis into chunks, with the last axis varying fastest."""
    numbers = [0]
    sources = []
    targets = []
    for positions, chunk_length, chunk_count in zip(key, chunk_shape, grid, strict=True):
        along_axis = overlaps(positions, chunk_length)
        numbers = [number * chunk_count + each.chunk for number in numbers for each in along_axis]
        sources.append([each.within_chunk for each in along_axis])
        targets.append([each.within_result for each in along_axis])
    windows = zip(itertools.product(*sources), itertools.product(*targets), strict=True)
    return np.array(numbers, np.intp), list(windows)


_remembered_windows: Callable[..., tuple[Array, list[Window]]]
_remembered_windows = lru_cache(maxsize=16)(_windows)


def locate_points(
    points: Points, chunk_shape: tuple[int, ...], grid: tuple[int, ...], count: int
) -> tuple[Array, Array]:
    """Return the number of each point's chunk, and the point's flat position within that chunk."""
    numbers = np.zeros(count, np.intp)
    within_chunk = np.zeros(count, np.intp)
    for positions, chunk_length, chunk_count in zip(points, chunk_shape, grid, strict=True):
        chunk, remainder = np.divmod(positions, chunk_length)
        numbers = numbers * chunk_count + chunk
        within_chunk = within_chunk * chunk_length + remainder
    return numbers, within_chunk
