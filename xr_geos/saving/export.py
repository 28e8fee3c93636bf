"""Writes a lazy dataset to netCDF or Zarr a block at a time, so memory does not grow with it."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.common.arrays import Array
from xr_geos.common.constants import UNDEFINED
from xr_geos.common.extras import require
from xr_geos.common.netcdf import netcdf_call, netcdf_file, write_netcdf
from xr_geos.common.output import atomic_output
from xr_geos.errors import BadRequestError

Block = tuple[slice, ...]
Writer = Callable[[str, Block, Array], None]

# The most that is read at once, unless a single time step is larger.
_BLOCK_BYTES = 2**24
_MOST_STEPS = 24 * 31
_NETCDF_CHUNK_BYTES = 2**20
_CONVENTIONS = "CF-1.9"
# The model's Earth is a sphere, but its coasts and mountains stand at their WGS 84 coordinates.
_WGS84 = {
    "long_name": "coordinate reference system",
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "longitude_of_prime_meridian": 0.0,
    "crs_wkt": 'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]',
}


def export(
    dataset: xr.Dataset,
    target: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    on_written: Callable[[int], object] = lambda count: None,
) -> None:
    """Write `dataset` in the format that the target's suffix names, reporting bytes written."""
    suffix = Path(target).suffix.lower()
    if suffix not in (".zarr", ".nc", ".nc4"):
        raise BadRequestError(f"{target} does not say its format. End it in .zarr, .nc or .nc4.")
    dataset = dataset.assign_attrs(
        Conventions=_CONVENTIONS,
        history=f"{np.datetime64('now')}Z: written by xr-geos",
    )
    large = {str(name): field.variable for name, field in dataset.items() if _is_streamed(field)}
    begin = _zarr_writer if suffix == ".zarr" else _netcdf_writer
    with (
        atomic_output(target, overwrite=overwrite) as scratch,
        begin(dataset, large, scratch) as write,
    ):
        steps = _steps_per_block(large)
        # Time is the outer loop, so that a remote granule is visited while it is still cached.
        for start in range(0, dataset.sizes.get("time", 1), steps):
            for name, field in large.items():
                if "time" in field.dims or not start:
                    span = slice(start, min(start + steps, dataset.sizes.get("time", 1)))
                    block = tuple(span if dim == "time" else slice(None) for dim in field.dims)
                    values = field[block].values
                    write(name, block, values)
                    on_written(values.nbytes)


def with_grid_mapping(dataset: xr.Dataset) -> xr.Dataset:
    """With the coordinate `crs`, from which GIS programs learn that the grid is in degrees."""
    fields = {
        name: field.assign_attrs(grid_mapping="crs").variable
        for name, field in dataset.items()
        if {"lat", "lon"} <= set(field.dims) and "grid_mapping" not in field.attrs
    }
    if not fields or "crs" in dataset.variables:
        return dataset
    return dataset.assign(fields).assign_coords(crs=((), np.int32(0), _WGS84))


def exported_bytes(dataset: xr.Dataset) -> int:
    return sum(field.nbytes for field in dataset.values() if _is_streamed(field))


def _is_streamed(field: xr.DataArray) -> bool:
    return field.dtype.kind == "f" and field.ndim > 0 and field.size > 0


def _steps_per_block(fields: dict[str, xr.Variable]) -> int:
    step_bytes = [v.nbytes // v.sizes["time"] for v in fields.values() if "time" in v.dims]
    steps = min(max(_BLOCK_BYTES // max(step_bytes, default=1), 1), _MOST_STEPS)
    # Whole days, or even parts of one, so that a granule is not cut at odd places.
    return steps // 24 * 24 or max(part for part in (1, 2, 4, 8) if part <= steps)


@contextmanager
def _zarr_writer(
    dataset: xr.Dataset, large: dict[str, xr.Variable], path: Path
) -> Iterator[Writer]:
    zarr = require("zarr", extra="zarr", purpose="Writing Zarr")
    import dask.array

    steps, empty = _steps_per_block(large), {}
    for name, field in large.items():
        whole = (
            {"lat", "lon"} if field.nbytes // field.sizes.get("time", 1) > _BLOCK_BYTES else None
        )
        chunks = tuple(
            min(steps, length) if dim == "time" else length if not whole or dim in whole else 1
            for dim, length in field.sizes.items()
        )
        placeholder = dask.array.empty(field.shape, dtype=field.dtype, chunks=-1)
        empty[name] = xr.Variable(field.dims, placeholder, field.attrs, {"chunks": chunks})
    # This writes the coordinates and the description of every array, but none of the fields.
    # Format 2 is the one whose consolidated metadata every Zarr reader knows.
    dataset.assign(empty).to_zarr(path, mode="w-", compute=False, safe_chunks=False, zarr_format=2)
    group = zarr.open_group(path, mode="r+")

    def write(name: str, block: Block, values: Array) -> None:
        group[name][block] = values

    yield write


@contextmanager
def _netcdf_writer(
    dataset: xr.Dataset, large: dict[str, xr.Variable], path: Path
) -> Iterator[Writer]:
    def write(name: str, block: Block, values: Array) -> None:
        stored = np.where(np.isnan(values), values.dtype.type(UNDEFINED), values)
        with netcdf_call():
            file[name][block] = stored

    write_netcdf(dataset.drop_vars(large), path)
    with netcdf_file(path, "a") as file:
        with netcdf_call():
            for name in large:
                _define(file, dataset[name], _steps_per_block(large))
        yield write


def _define(file: Any, field: xr.DataArray, steps: int) -> None:
    for dim, length in field.sizes.items():
        if dim not in file.dimensions:
            file.createDimension(dim, length)
    plane = {str(dim): length for dim, length in field.sizes.items() if dim in ("lat", "lon")}
    room = max(_NETCDF_CHUNK_BYTES // (math.prod(plane.values()) * field.dtype.itemsize), 1)
    sizes = {"time": steps if room >= steps else 1, **plane}
    variable = file.createVariable(
        field.name,
        field.dtype,
        field.dims,
        zlib=True,
        complevel=2,
        shuffle=True,
        chunksizes=[min(sizes.get(str(dim), 1), length) for dim, length in field.sizes.items()],
        fill_value=field.dtype.type(UNDEFINED),
    )
    variable.set_auto_maskandscale(False)
    # Blocks are whole chunks, and a cache for each of a hundred fields would add up.
    variable.set_var_chunk_cache(size=0)
    auxiliary = " ".join(str(name) for name in field.coords if name not in field.dims)
    variable.setncatts({**field.attrs, **({"coordinates": auxiliary} if auxiliary else {})})
