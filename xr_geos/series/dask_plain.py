"""Ordinary dask arrays of lazy values: what the fast ones are built on, and fall back to."""

from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xr_geos.common.xarray_internals import Unread

#: For each axis, the length of each chunk.
Chunks = tuple[tuple[int, ...], ...]


def plain_array(lazy: xr.Variable, chunks: Chunks, name: str) -> Any:
    """Make an ordinary dask array, through dask's public interface."""
    meta = np.empty((0,) * lazy.ndim, lazy.dtype)
    return dask.array.from_array(Unread(lazy), chunks, name=name, fancy=False, meta=meta)  # type: ignore[no-untyped-call]
