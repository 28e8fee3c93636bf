"""Array kernels that work on whole columns, and their lifting to xarray and dask.

A kernel sees arrays of shape (level, column), top first, and a block of columns at a time:
levels are then contiguous rows, and the temporaries stay in the processor's cache.
"""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
#: An input, and its vertical dimension if it has one.
Operand = tuple[xr.Variable, Hashable | None]

_COLUMNS_PER_BLOCK = 8192


def map_columns(
    kernel: Callable[..., None],
    *operands: Operand,
    output: tuple[Hashable, int] | None,
    dtype: DTypeLike = "f8",
) -> xr.Variable:
    """Call ``kernel(*inputs, out)`` on every block of columns; lazily if an input is dask.

    `output` names and sizes the result's vertical dimension. An input or a result without one
    has a single row.
    """
    new_dim, size = output or ("_single", 1)
    core_dims = [dim or "_single" for _, dim in operands]
    inputs = [_whole_columns(variable, dim) for variable, dim in operands]
    result: xr.Variable = xr.apply_ufunc(
        _run_in_blocks,
        *inputs,
        kwargs={"kernel": kernel, "size": size, "dtype": dtype},
        input_core_dims=[[dim] for dim in core_dims],
        output_core_dims=[["_result"]],
        dask="parallelized",
        dask_gufunc_kwargs={"output_sizes": {"_result": size}},
        output_dtypes=[dtype],
        keep_attrs=False,
    )
    if output is None:
        return result.isel(_result=0)
    result = xr.Variable((*result.dims[:-1], new_dim), result.data)
    template = max(inputs, key=lambda variable: variable.ndim)
    order = [new_dim if dim in core_dims else dim for dim in template.dims]
    return result.transpose(..., *order)


def with_new_dim(variable: xr.Variable, dim: Hashable) -> xr.Variable:
    return xr.Variable((dim, *variable.dims), variable.data[None])


def _whole_columns(variable: xr.Variable, dim: Hashable | None) -> xr.Variable:
    if dim is None:
        return with_new_dim(variable, "_single")
    return variable.chunk({dim: -1}) if variable.chunks else variable


def _run_in_blocks(
    *arrays: Array, kernel: Callable[..., None], size: int, dtype: DTypeLike
) -> Array:
    shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    count = math.prod(shape)
    spread = (np.broadcast_to(array, (*shape, array.shape[-1])) for array in arrays)
    flat = [np.moveaxis(array, -1, 0).reshape(array.shape[-1], count) for array in spread]
    out = np.empty((size, count), dtype)
    with np.errstate(invalid="ignore", divide="ignore"):
        for start in range(0, count, _COLUMNS_PER_BLOCK):
            block = slice(start, start + _COLUMNS_PER_BLOCK)
            kernel(*(array[:, block] for array in flat), out[:, block])
    return np.moveaxis(out.reshape(size, *shape), 0, -1)


def locate(coordinate: Array, targets: Array, out: Array, *, logarithmic: bool) -> None:
    """The fractional level of each target in a coordinate that grows downwards; NaN outside it.

    The coordinate may be NaN at the foot of a column, as heights are below the ground.
    """
    last = len(coordinate) - 1
    # NaN propagates through both, and so marks its level as one to look at column by column.
    lowest, highest = coordinate.min(axis=1), coordinate.max(axis=1)
    rows = _Rows(coordinate)
    for target, position in zip(targets, out, strict=True):
        always_above = highest <= target.min()
        undecided = ~always_above & ~(lowest > target.max())
        # Most levels lie on one side of a target in the whole block, and need no comparing.
        reached = np.full(len(target), np.count_nonzero(always_above), np.int16)
        for level in np.flatnonzero(undecided):
            reached += coordinate[level] <= target
        upper = np.maximum(reached - 1, 0)
        above, below = rows.at(upper), rows.at(np.minimum(reached, last))
        if logarithmic:
            fraction = np.log(target / above) / np.log(np.divide(below, above, dtype="f8"))
        else:
            fraction = (target - above) / np.subtract(below, above, dtype="f8")
        fraction[~((above < target) & (target < below))] = np.nan
        fraction[target == above] = 0
        np.add(upper, fraction, out=position)


def pick(values: Array, positions: Array, out: Array) -> None:
    """`values` at fractional levels. A whole level is returned as it is, whatever is beside it."""
    rows = _Rows(values)
    for position, result in zip(positions, out, strict=True):
        known = np.fmax.reduce(position)
        upper = np.where(np.isnan(position), np.nan_to_num(known), position).astype(np.int16)
        fraction = (position - upper).astype(out.dtype, copy=False)
        above = rows.at(upper).astype(out.dtype, copy=False)
        np.subtract(rows.at(upper + (fraction > 0)), above, out=result)
        result *= fraction
        result += above


class _Rows:
    """Takes one level from each column of a block."""

    def __init__(self, block: Array) -> None:
        self._block = np.ascontiguousarray(block)
        self._columns = np.arange(block.shape[1])

    def at(self, levels: Array) -> Array:
        if levels.min() == levels.max():
            row: Array = self._block[levels[0]]
            return row
        return self._block.take(levels * np.intp(len(self._columns)) + self._columns)
