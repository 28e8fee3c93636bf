"""Tries our kind of dask array on a few values, to see that it works with the installed dask.

It is run once in a process, and takes some tens of milliseconds.
"""

import copy
import pickle
from collections.abc import Callable
from typing import Any

import dask
import numpy as np
import xarray as xr

from xr_geos.common.arrays import Array, CellKey, Points, Selection
from xr_geos.common.xarray_internals import lazy_variable

_DIMS = ("time", "lat", "lon")
_SHAPE = (4, 3, 2)
_CHUNKS = ((2, 2), (3,), (2,))


def gives_right_values(make_array: Callable[..., Any]) -> bool:
    """Whether arrays from `make_array` agree with NumPy's in each use that could go wrong."""
    values = np.arange(24.0).reshape(_SHAPE)
    lazy = lazy_variable(_DIMS, _ValuesInMemory(values), {}, {})
    for use in (_select, _select_points, _mix_with_ordinary, _assign_then_select, _copy):
        expected = use(xr.Variable(_DIMS, values.copy()))
        result = use(xr.Variable(_DIMS, make_array(lazy, _CHUNKS, "geos-trial")))
        # On this thread, out of sight of the user's cluster and progress bar.
        computed = result.compute(scheduler=dask.get, callbacks=())  # type: ignore[attr-defined]
        if result.shape != expected.shape or not np.array_equal(computed, expected):
            return False
    return True


def _select(field: xr.Variable) -> xr.Variable:
    return field.isel(time=[3, 0, 1], lat=slice(None, None, -2)).isel(lon=-1)


def _select_points(field: xr.Variable) -> xr.Variable:
    return field.isel(lat=xr.Variable("point", [2, 0, 1]), lon=xr.Variable("point", [0, 1, 1]))


def _mix_with_ordinary(field: xr.Variable) -> Any:
    return xr.apply_ufunc(np.add, field, 2 * field, dask="parallelized", output_dtypes=[float])[1]


def _assign_then_select(field: xr.Variable) -> xr.Variable:
    field[0] = -1
    return field[:2, 1]


def _copy(field: xr.Variable) -> Any:
    return pickle.loads(pickle.dumps(copy.deepcopy(field)))[1:, 0]


class _ValuesInMemory:
    """Stands in for the files of a series."""

    def __init__(self, values: Array) -> None:
        self._values = values
        self.shape = values.shape
        self.dtype = values.dtype

    def read(self, key: Selection, out: Array) -> None:
        if isinstance(key, CellKey):
            out[...] = self._values[key.as_points(self.shape)].reshape(out.shape)
        else:
            out[...] = self._values[np.ix_(*key)]

    def read_points(self, points: Points, out: Array) -> None:
        out[...] = self._values[points]
