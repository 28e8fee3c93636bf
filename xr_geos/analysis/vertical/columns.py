"""Runs a function of whole columns on xarray variables, with or without dask.

Such a function is called a kernel. It gets plain arrays of shape (level, column), and writes its
result into the last of them. It sees one block of columns at a time: each level is then a
contiguous row, and the temporary arrays stay in the processor's cache.
"""

import math
from collections.abc import Callable, Hashable

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xr_geos.common.arrays import Array

#: An input of a kernel, and the name of its vertical dimension if it has one.
KernelInput = tuple[xr.Variable, Hashable | None]

_COLUMNS_PER_BLOCK = 8192
#: Stands in for the vertical dimension of what has none, such as the surface pressure.
_ONE_ROW = "_single"
#: The result's vertical dimension, until it gets its name. That may be an input's of another size.
_RESULT_DIM = "_result"


def map_columns(
    kernel: Callable[..., None],
    *inputs: KernelInput,
    output: tuple[Hashable, int] | None,
    dtype: DTypeLike = "f8",
) -> xr.Variable:
    """Call ``kernel(*arrays, out)`` on every block of columns; lazily if an input is dask's.

    `output` is the name and the size of the result's vertical dimension, or None if it has none.
    To the kernel, an input or a result without one has a single row.
    """
    new_dim, size = output or (_ONE_ROW, 1)
    vertical_dims = [dim or _ONE_ROW for _, dim in inputs]
    variables = [_with_whole_columns(variable, dim) for variable, dim in inputs]
    result: xr.Variable = xr.apply_ufunc(
        _run_in_blocks,
        *variables,
        kwargs={"kernel": kernel, "size": size, "dtype": dtype},
        input_core_dims=[[dim] for dim in vertical_dims],
        output_core_dims=[[_RESULT_DIM]],
        dask="parallelized",
        dask_gufunc_kwargs={"output_sizes": {_RESULT_DIM: size}},
        output_dtypes=[dtype],
        keep_attrs=False,
    )
    if output is None:
        return result.isel({_RESULT_DIM: 0})

    # xarray leaves the new dimension last. Move it to where the fullest input has its levels.
    fullest = max(variables, key=lambda variable: variable.ndim)
    order = [new_dim if dim in vertical_dims else dim for dim in fullest.dims]
    return with_dim_renamed(result, _RESULT_DIM, new_dim).transpose(..., *order)


def with_new_dim(variable: xr.Variable, dim: Hashable) -> xr.Variable:
    """Return the values with a first dimension of length one, and without attributes."""
    return xr.Variable((dim, *variable.dims), variable.data[None])


def with_dim_renamed(variable: xr.Variable, old: Hashable, new: Hashable) -> xr.Variable:
    """Return the values with one dimension renamed, and without attributes."""
    dims = [new if dim == old else dim for dim in variable.dims]
    return xr.Variable(dims, variable.data)


def _with_whole_columns(variable: xr.Variable, dim: Hashable | None) -> xr.Variable:
    """Give a variable a vertical dimension, and make sure that dask's chunks do not cut it."""
    if dim is None:
        return with_new_dim(variable, _ONE_ROW)
    if variable.chunks:
        return variable.chunk({dim: -1})
    return variable


def _run_in_blocks(
    *arrays: Array, kernel: Callable[..., None], size: int, dtype: DTypeLike
) -> Array:
    """Run the kernel on arrays that have their levels last, and return `size` levels, last."""
    shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    column_count = math.prod(shape)
    by_level = []
    for array in arrays:
        level_count = array.shape[-1]
        spread = np.broadcast_to(array, (*shape, level_count))
        by_level.append(np.moveaxis(spread, -1, 0).reshape(level_count, column_count))

    out = np.empty((size, column_count), dtype)
    # Kernels compute on every column, and mask afterwards those that have no answer.
    with np.errstate(invalid="ignore", divide="ignore"):
        for start in range(0, column_count, _COLUMNS_PER_BLOCK):
            block = slice(start, start + _COLUMNS_PER_BLOCK)
            kernel(*(array[:, block] for array in by_level), out[:, block])
    return np.moveaxis(out.reshape(size, *shape), 0, -1)
