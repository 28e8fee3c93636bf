"""A series as dask arrays: the sizes of the chunks, and which kind of array to use."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import dask.array
import xarray as xr
from dask.base import tokenize

from xr_geos.common.arrays import Array
from xr_geos.common.xarray_internals import Unread
from xr_geos.conventions.dataset import DASK_CHUNK_BYTES
from xr_geos.errors import BadRequestError
from xr_geos.series.dask_plain import Chunks, plain_array
from xr_geos.series.request import Request
from xr_geos.sources.locations import Location


def chunk_series(
    dataset: xr.Dataset,
    granule_lengths: Array,
    request: Request,
    locations: Sequence[Location | None],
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
    time_chunks = _time_chunks(granule_lengths.tolist(), _most_steps(list(fields.values())))
    # Dask takes arrays of one name for the same values, so the name must change if a file does.
    files = "\n".join(location.fingerprint() if location else "" for location in locations)
    token = tokenize(repr(request), files)

    make_array = _array_maker()
    # Working out the chunks of a long series takes a while, and most fields have the same.
    chunks_by_layout: dict[tuple[Any, ...], Chunks] = {}
    chunked = {}
    for name, field in fields.items():
        is_array_of_numbers = field.ndim and field.size and field.dtype.kind in "iuf"
        if not is_array_of_numbers:
            continue
        layout = (field.dims, field.dtype)
        if layout not in chunks_by_layout:
            chunks_by_layout[layout] = _chunks_of(field, time_chunks, asked)
        array = make_array(Unread(field), chunks_by_layout[layout], f"geos-{name}-{token}")
        chunked[name] = field.copy(deep=False, data=array)
    return dataset.assign(chunked)


@cache
def _array_maker() -> Callable[[Unread, Chunks, str], Any]:
    """Choose the fast arrays if they work with the installed dask, and otherwise ordinary ones.

    The fast ones rest on things that dask does not promise, so any failure at all rules them out.
    """
    try:
        from xr_geos.series import dask_selections, dask_trial

        if dask_trial.gives_right_values(dask_selections.selecting_array):
            return dask_selections.selecting_array
    except Exception:
        return plain_array
    return plain_array


def _most_steps(fields: list[xr.Variable]) -> int:
    """Count the time steps of the largest field that fit in one chunk."""
    step_bytes = 1
    for field in fields:
        steps = max(field.sizes.get("time", 1), 1)
        step_bytes = max(step_bytes, field.nbytes // steps)
    return max(DASK_CHUNK_BYTES // step_bytes, 1)


def _time_chunks(granule_lengths: list[int], most_steps: int) -> tuple[int, ...]:
    """Split each granule's steps into the fewest chunks of at most `most_steps`, evenly."""
    chunks_by_length = {}
    for length in set(granule_lengths):
        count = max(math.ceil(length / most_steps), 1)
        size, left_over = divmod(length, count)
        chunks_by_length[length] = [size + 1] * left_over + [size] * (count - left_over)
    return tuple(size for length in granule_lengths for size in chunks_by_length[length])


def _chunks_of(field: xr.Variable, time_chunks: tuple[int, ...], asked: Any) -> Chunks:
    """Apply the user's `chunks` to a field. An axis that they leave open is split by granule."""
    by_granule = {
        dim: time_chunks if dim == "time" else (length,) for dim, length in field.sizes.items()
    }
    if asked == {}:
        return tuple(by_granule.values())

    asked_by_dim = asked if isinstance(asked, dict) else dict.fromkeys(field.dims, asked)
    wanted = dict(by_granule)
    for dim in field.dims:
        size = asked_by_dim.get(dim)
        if size == "auto":
            # Dask's own choice would cut through granules.
            if dim == "time":
                wanted[dim] = _merged_time_chunks(field, time_chunks)
        elif size:
            wanted[dim] = size
    try:
        # An array that is never computed has dask spell out the size of each chunk.
        spelled_out = dask.array.empty(
            field.shape, dtype=field.dtype, chunks=tuple(wanted.values())
        )
    except (TypeError, ValueError) as error:
        raise BadRequestError(
            f"chunks={asked!r} does not give sizes.",
            advice=["Pass chunks={}, and use .chunk for the rest."],
        ) from error
    return tuple(spelled_out.chunks)


def _merged_time_chunks(field: xr.Variable, time_chunks: tuple[int, ...]) -> tuple[int, ...]:
    """Merge as many neighbouring chunks as fit in one."""
    step_bytes = field.nbytes // field.sizes["time"]
    count = max(DASK_CHUNK_BYTES // (step_bytes * max(time_chunks)), 1)
    return tuple(sum(time_chunks[at : at + count]) for at in range(0, len(time_chunks), count))
