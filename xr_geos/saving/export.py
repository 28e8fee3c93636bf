"""Writes a lazy dataset to netCDF or Zarr a block at a time, so memory does not grow with it."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from xr_geos.common.arrays import Array
from xr_geos.common.constants import UNDEFINED
from xr_geos.common.extras import require
from xr_geos.common.netcdf import netcdf_call, netcdf_file, write_netcdf
from xr_geos.common.output import atomic_output
from xr_geos.errors import BadRequestError
from xr_geos.saving.pressure_export import Interpolation

Block = tuple[slice, ...]
#: Writes values into a block of the field with that name.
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
    read_steps: Callable[[slice], xr.Dataset] | None = None,
) -> None:
    """Write `dataset` in the format that the target's suffix names, reporting bytes written.

    If `read_steps` is given, it supplies the values of the fields of floats, for a slice of time.
    """
    suffix = Path(target).suffix.lower()
    if suffix not in (".zarr", ".nc", ".nc4"):
        raise BadRequestError(
            f"{target} does not say its format.", advice=["End it in .zarr, .nc or .nc4."]
        )
    dataset = dataset.assign_attrs(
        Conventions=_CONVENTIONS,
        history=f"{np.datetime64('now')}Z: written by xr-geos",
    )
    streamed = _streamed_fields(dataset)
    steps = _steps_per_block(streamed)
    open_writer = _zarr_writer if suffix == ".zarr" else _netcdf_writer
    with (
        atomic_output(target, overwrite=overwrite) as scratch,
        open_writer(dataset, streamed, steps, scratch) as write,
    ):
        for stretch in _stretches(dataset.sizes.get("time", 1), steps):
            if read_steps:
                piece = read_steps(stretch)
            else:
                piece = dataset.isel(time=stretch, missing_dims="ignore")
            for name, block in _blocks(streamed, stretch):
                values = piece.variables[name].values
                write(name, block, values)
                on_written(values.nbytes)


def export_with_progress(
    dataset: xr.Dataset,
    target: str | os.PathLike[str],
    overwrite: bool,
    interpolation: Interpolation | None = None,
) -> xr.Dataset:
    """Export `dataset`, with a progress bar on a terminal. Return the outline that was written."""
    outline = dataset
    read_steps = None
    if interpolation:
        outline = interpolation.outline(dataset)
        read_steps = partial(interpolation.of_steps, dataset)
    total = sum(field.nbytes for field in _streamed_fields(outline).values())
    with tqdm(total=total, unit="B", unit_scale=True, disable=None) as bar:
        export(outline, target, overwrite=overwrite, on_written=bar.update, read_steps=read_steps)
    return outline


def with_grid_mapping(dataset: xr.Dataset) -> xr.Dataset:
    """Add the coordinate `crs`, from which GIS programs learn that the grid is in degrees."""
    maps = {}
    for name, field in dataset.items():
        if "lat" in field.dims and "lon" in field.dims and "grid_mapping" not in field.attrs:
            maps[name] = field.assign_attrs(grid_mapping="crs").variable
    if not maps or "crs" in dataset.variables:
        return dataset
    return dataset.assign(maps).assign_coords(crs=((), np.int32(0), _WGS84))


def _streamed_fields(dataset: xr.Dataset) -> dict[str, xr.Variable]:
    """Return the arrays of floats, which we write in blocks. xarray writes the little else."""
    return {
        str(name): field.variable
        for name, field in dataset.items()
        if field.dtype.kind == "f" and field.ndim > 0 and field.size > 0
    }


def _steps_per_block(fields: dict[str, xr.Variable]) -> int:
    """Return how many time steps to read and write at once."""
    step_sizes = [_step_bytes(field) for field in fields.values() if "time" in field.dims]
    fitting = min(_BLOCK_BYTES // max(step_sizes, default=1), _MOST_STEPS)
    # Whole days, or even parts of one, so that a granule is not cut at odd places.
    if fitting >= 24:
        return fitting - fitting % 24
    return next((steps for steps in (8, 4, 2) if steps <= fitting), 1)


def _step_bytes(field: xr.Variable) -> int:
    return field.nbytes // field.sizes.get("time", 1)


def _stretches(step_count: int, steps_per_block: int) -> Iterator[slice]:
    """Divide time. It is the outer loop, so that a remote granule is read while it is cached."""
    for start in range(0, step_count, steps_per_block):
        yield slice(start, min(start + steps_per_block, step_count))


def _blocks(fields: dict[str, xr.Variable], steps: slice) -> Iterator[tuple[str, Block]]:
    """Yield each field's name and its block at these steps. One without time is a single block."""
    for name, field in fields.items():
        if "time" in field.dims or steps.start == 0:
            yield name, tuple(steps if dim == "time" else slice(None) for dim in field.dims)


@contextmanager
def _zarr_writer(
    dataset: xr.Dataset, streamed: dict[str, xr.Variable], steps: int, path: Path
) -> Iterator[Writer]:
    """Write a store in which the `streamed` fields are empty, and yield a function to fill them."""
    zarr = require("zarr", extra="zarr", purpose="Writing Zarr")
    import dask.array

    placeholders = {}
    for name, field in streamed.items():
        empty = dask.array.empty(field.shape, dtype=field.dtype, chunks=-1)
        encoding = {"chunks": _zarr_chunks(field, steps)}
        placeholders[name] = xr.Variable(field.dims, empty, field.attrs, encoding)
    # With compute=False, xarray describes a dask array but writes none of its values.
    # Format 2 is the one whose consolidated metadata every Zarr reader knows.
    outline = dataset.assign(placeholders)
    outline.to_zarr(path, mode="w-", compute=False, safe_chunks=False, zarr_format=2)
    group = zarr.open_group(path, mode="r+")

    def write(name: str, block: Block, values: Array) -> None:
        group[name][block] = values

    yield write


def _zarr_chunks(field: xr.Variable, steps: int) -> tuple[int, ...]:
    """Return the shape of a block, or of one map of it if even a single step is too large."""
    is_step_too_large = _step_bytes(field) > _BLOCK_BYTES
    chunks = []
    for dim, length in field.sizes.items():
        if dim == "time":
            chunks.append(min(steps, length))
        elif is_step_too_large and dim not in ("lat", "lon"):
            chunks.append(1)
        else:
            chunks.append(length)
    return tuple(chunks)


@contextmanager
def _netcdf_writer(
    dataset: xr.Dataset, streamed: dict[str, xr.Variable], steps: int, path: Path
) -> Iterator[Writer]:
    """Write a file in which the `streamed` fields are empty, and yield a function to fill them."""
    write_netcdf(dataset.drop_vars(streamed), path)
    with netcdf_file(path, "a") as file:
        with netcdf_call():
            for name in streamed:
                _add_netcdf_variable(file, dataset[name], steps)

        def write(name: str, block: Block, values: Array) -> None:
            stored = np.where(np.isnan(values), values.dtype.type(UNDEFINED), values)
            with netcdf_call():
                file[name][block] = stored

        yield write


def _add_netcdf_variable(file: Any, field: xr.DataArray, steps: int) -> None:
    """Define `field` in an open netCDF file, with its attributes but no values."""
    for dim, length in field.sizes.items():
        if dim not in file.dimensions:
            file.createDimension(dim, length)
    variable = file.createVariable(
        field.name,
        field.dtype,
        field.dims,
        zlib=True,
        complevel=2,
        shuffle=True,
        chunksizes=_netcdf_chunks(field, steps),
        fill_value=field.dtype.type(UNDEFINED),
    )
    variable.set_auto_maskandscale(False)
    # Blocks are whole chunks, and a cache for each of a hundred fields would add up.
    variable.set_var_chunk_cache(size=0)

    attrs = dict(field.attrs)
    auxiliary_coords = [str(name) for name in field.coords if name not in field.dims]
    if auxiliary_coords:
        attrs["coordinates"] = " ".join(auxiliary_coords)
    variable.setncatts(attrs)


def _netcdf_chunks(field: xr.DataArray, steps: int) -> list[int]:
    """Return the shape of one map, over all the steps of a block if that stays small."""
    chunk = {str(dim): length for dim, length in field.sizes.items() if dim in ("lat", "lon")}
    map_bytes = math.prod(chunk.values()) * field.dtype.itemsize
    if steps * map_bytes <= _NETCDF_CHUNK_BYTES:
        chunk["time"] = steps
    return [min(chunk.get(str(dim), 1), length) for dim, length in field.sizes.items()]
