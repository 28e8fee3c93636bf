"""Marks as missing the values of an HDF5 dataset that were never written.

The library gives the dataset's fill value for them. But a file that was made with filling switched
off, as GES DISC's subsets are, has none, and then the library gives zeros.
"""

import math
from typing import Any

import numpy as np
from h5py import h5a, h5d

from xr_geos.common.arrays import Array
from xr_geos.formats.chunk_index import chunk_grid
from xr_geos.formats.hdf5.library import read_attribute
from xr_geos.formats.raw import NETCDF_DEFAULT_FILL
from xr_geos.sources.bad_files import damaged


def missing_value(file: str, variable: str, dataset: Any) -> Any:
    """Return the stored number that stands for a value which was never written."""
    dtype = dataset.dtype
    settings = dataset.get_create_plist()
    if settings.fill_value_defined() == h5d.FILL_VALUE_USER_DEFINED or dtype.kind not in "iuf":
        fill = np.zeros(1, dtype)
        settings.get_fill_value(fill)
        if dtype.kind not in "iu" or fill[0] != _default_integer(dtype):
            return fill[0]
    if dtype.kind == "f":
        return NETCDF_DEFAULT_FILL if dtype.itemsize > 2 else np.nan

    declared = _declared_integer(file, dataset)
    if declared is not None:
        return declared
    if len(dataset.shape) > 1:
        # No integer would be decoded as NaN, so any would pass for data.
        raise damaged(file, f"part of {variable} was never written, and it has no missing value")
    return _default_integer(dtype)


def mark_unwritten(
    file: str, variable: str, dataset: Any, slices: tuple[slice, ...], values: Array
) -> None:
    """Mend the `values` that the library has read from these `slices` of a dataset."""
    if not values.size or not slices or values.dtype.kind not in "iuf":
        return
    is_written = _is_written(dataset, slices)
    if not is_written.all():
        np.copyto(values, missing_value(file, variable, dataset), "unsafe", where=~is_written)


def _is_written(dataset: Any, slices: tuple[slice, ...]) -> Array:
    """Say for each value in `slices`, or for all at once, whether the file has room for it."""
    settings = dataset.get_create_plist()
    if settings.get_layout() != h5d.CHUNKED:
        return np.array(dataset.get_space_status() != h5d.SPACE_STATUS_NOT_ALLOCATED)
    chunk_shape = settings.get_chunk()
    grid = chunk_grid(dataset.shape, chunk_shape)
    chunk_count = dataset.get_num_chunks()
    if chunk_count in (0, math.prod(grid)):
        return np.array(chunk_count > 0)

    chunk_numbers = []
    for axis, length, chunk_length in zip(slices, dataset.shape, chunk_shape, strict=True):
        chunk_numbers.append(np.arange(length)[axis] // chunk_length)
    has_chunk = np.zeros(grid, bool)
    touched = np.meshgrid(*map(np.unique, chunk_numbers), indexing="ij")
    for cell in np.reshape(touched, (len(grid), -1)).T:
        corner = tuple((cell * chunk_shape).tolist())
        has_chunk[tuple(cell)] = _has_chunk(dataset, corner)
    return np.asarray(has_chunk[np.ix_(*chunk_numbers)])


def _has_chunk(dataset: Any, corner: tuple[int, ...]) -> bool:
    # Not `get_chunk_info_by_coord`, which some versions get wrong beside an unlimited axis.
    try:
        dataset.read_direct_chunk(corner)
    except (OSError, RuntimeError):
        return False
    return True


def _declared_integer(file: str, dataset: Any) -> int | None:
    """Return the missing value that a dataset of integers declares, if its type can hold that."""
    limits = np.iinfo(dataset.dtype)
    # In this order, because the `_FillValue` of GEOS's packed fields is not to be trusted.
    for key in ("missing_value", "_FillValue"):
        if h5a.exists(dataset, key.encode()):
            value = read_attribute(file, dataset, key)
            is_whole = isinstance(value, np.number) and float(value).is_integer()
            if is_whole and limits.min <= value <= limits.max:
                return int(value)
    return None


def _default_integer(dtype: np.dtype[Any]) -> int:
    """Return what netCDF leaves in integers that were never written."""
    limits = np.iinfo(dtype)
    is_64_bits = dtype.itemsize == 8
    if dtype.kind == "u":
        return limits.max - 1 if is_64_bits else limits.max
    return limits.min + 2 if is_64_bits else limits.min + 1
