"""The two kernels of vertical interpolation, which `columns.map_columns` runs.

A position is a fractional level, counted from 0 at the top: 2.25 is a quarter of the way from the
third level to the fourth. `locate` finds the positions once, and `pick` uses them on each variable.
"""

import numpy as np

from xr_geos.common.arrays import Array


def locate(coordinate: Array, targets: Array, out: Array, *, logarithmic: bool) -> None:
    """Find the position of each target in a coordinate that grows downwards; NaN outside it.

    The coordinate may be NaN at the foot of a column, as heights are below the ground.
    """
    last_level = len(coordinate) - 1
    # Each level's range over the block. A NaN spreads to both, and fails both comparisons below.
    level_min = coordinate.min(axis=1)
    level_max = coordinate.max(axis=1)
    levels = _LevelPicker(coordinate)
    for target, position in zip(targets, out, strict=True):
        # Count the levels at or above the target in each column. Most levels lie on one side of it
        # in the whole block, and need not be compared column by column.
        is_always_above = level_max <= target.min()
        is_always_below = level_min > target.max()
        levels_above = np.full(len(target), np.count_nonzero(is_always_above), np.int16)
        for level in np.flatnonzero(~is_always_above & ~is_always_below):
            levels_above += coordinate[level] <= target

        upper_level = np.maximum(levels_above - 1, 0)
        lower_level = np.minimum(levels_above, last_level)
        above = levels.at(upper_level)
        below = levels.at(lower_level)
        if logarithmic:
            fraction = np.log(target / above) / np.log(np.divide(below, above, dtype="f8"))
        else:
            fraction = (target - above) / np.subtract(below, above, dtype="f8")
        is_between = (above < target) & (target < below)
        fraction[~is_between] = np.nan
        # A target that is exactly on a level needs no level beneath it.
        fraction[target == above] = 0
        np.add(upper_level, fraction, out=position)


def pick(values: Array, positions: Array, out: Array) -> None:
    """Interpolate `values` to positions. A whole level is returned as it is, even beside a NaN."""
    levels = _LevelPicker(values)
    for position, result in zip(positions, out, strict=True):
        # A NaN position gives NaN whichever level is read. Lend it another column's, so that the
        # block can still be read as one row if all the rest agree.
        stand_in = np.nan_to_num(np.fmax.reduce(position))
        upper_level = np.where(np.isnan(position), stand_in, position).astype(np.int16)
        fraction = (position - upper_level).astype(out.dtype, copy=False)
        lower_level = upper_level + (fraction > 0)

        # above + fraction * (below - above), without temporary arrays.
        above = levels.at(upper_level).astype(out.dtype, copy=False)
        np.subtract(levels.at(lower_level), above, out=result)
        result *= fraction
        result += above


class _LevelPicker:
    """Takes one level from each column of a block, more quickly than numpy's general indexing."""

    def __init__(self, block: Array) -> None:
        self._block = np.ascontiguousarray(block)
        self._columns = np.arange(block.shape[1])

    def at(self, levels: Array) -> Array:
        """Return ``block[levels[i], i]`` for each column i."""
        if levels.min() == levels.max():
            row: Array = self._block[levels[0]]
            return row
        # The levels are 16-bit integers, which the product would overflow.
        row_starts = levels * np.intp(len(self._columns))
        return self._block.take(row_starts + self._columns)
