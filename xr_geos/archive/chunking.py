"""Chooses the dask chunks of a series."""

import math
import os
import uuid
from collections.abc import Sequence
from typing import Any

import xarray as xr
from dask.array.core import normalize_chunks
from dask.base import tokenize

from xr_geos.archive.dask_arrays import Chunks, selecting_array
from xr_geos.archive.request import Request
from xr_geos.conventions.dataset import DASK_CHUNK_BYTES
from xr_geos.errors import BadRequestError
from xr_geos.formats.raw import Array
from xr_geos.formats.sources import Source


def chunk_series(
    dataset: xr.Dataset, granule_lengths: Array, request: Request, locations: Sequence[Any]
) -> xr.Dataset:
    """Back the fields with dask: a chunk per granule, or per few steps where that is too large."""
    asked = request.chunks
    if isinstance(asked, dict) and (unknown := asked.keys() - dataset.dims):
        raise BadRequestError(
            f"chunks names {', '.join(map(str, unknown))}, but the dimensions are "
            f"{', '.join(map(str, dataset.dims))}."
        )
    fields = {name: dataset.variables[name] for name in dataset.data_vars}
    # One split for all fields, so that they combine without rechunking.
    step_bytes = max(
        (v.nbytes // max(v.sizes.get("time", 1), 1) for v in fields.values()), default=1
    )
    in_time = _time_chunks(granule_lengths.tolist(), max(DASK_CHUNK_BYTES // max(step_bytes, 1), 1))
    token = tokenize(repr(request), "\n".join(map(_fingerprint, locations)))

    chunks_by_layout: dict[tuple[Any, ...], Chunks] = {}
    chunked = {}
    for name, variable in fields.items():
        if variable.ndim and variable.size and variable.dtype.kind in "iuf":
            layout = variable.dims, variable.dtype
            if layout not in chunks_by_layout:
                chunks_by_layout[layout] = _chunks_of(variable, in_time, asked)
            data = selecting_array(variable._data, chunks_by_layout[layout], f"geos-{name}-{token}")
            chunked[name] = variable.copy(deep=False, data=data)
    return dataset.assign(chunked)


def _time_chunks(granule_lengths: list[int], most_steps: int) -> tuple[int, ...]:
    splits = {}
    for length in set(granule_lengths):
        parts = math.ceil(length / most_steps)
        splits[length] = [length // parts + (part < length % parts) for part in range(parts)]
    return tuple(size for length in granule_lengths for size in splits[length])


def _chunks_of(variable: xr.Variable, in_time: tuple[int, ...], asked: Any) -> Chunks:
    natural = tuple(in_time if dim == "time" else (n,) for dim, n in variable.sizes.items())
    if asked == {}:
        return natural
    by_dim = asked if isinstance(asked, dict) else dict.fromkeys(variable.dims, asked)
    wanted = [by_dim.get(dim) or sizes for dim, sizes in zip(variable.dims, natural, strict=True)]
    if "time" in variable.dims and by_dim.get("time") == "auto":
        # Dask's own choice would cut through granules.
        axis = variable.get_axis_num("time")
        chunk_bytes = variable.nbytes // variable.sizes["time"] * max(in_time)
        count = max(DASK_CHUNK_BYTES // chunk_bytes, 1)
        wanted[axis] = tuple(sum(in_time[at : at + count]) for at in range(0, len(in_time), count))
    wanted = [
        sizes if want == "auto" else want for want, sizes in zip(wanted, natural, strict=True)
    ]
    try:
        return tuple(normalize_chunks(tuple(wanted), variable.shape, dtype=variable.dtype))  # type: ignore[no-untyped-call]
    except (TypeError, ValueError) as error:
        raise BadRequestError(
            f"chunks={asked!r} does not give sizes. Pass chunks={{}}, and use .chunk for the rest."
        ) from error


def _fingerprint(location: Any) -> str:
    """Names the data for dask: the same for the same files, and new once one is replaced."""
    if isinstance(location, Source):
        return uuid.uuid4().hex
    if not isinstance(location, str):
        return str(location)
    try:
        status = os.stat(location)
    except OSError:
        return location
    return f"{location} {status.st_size} {status.st_mtime_ns}"
