"""A series as dask arrays: the sizes of the chunks, and which kind of array to use."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache
from typing import Any

import dask.array
import xarray as xr
from dask.base import tokenize

from xr_geos.common.arrays import Array
from xr_geos.common.threads import pass_on_dask_interrupts
from xr_geos.conventions.dataset import DASK_CHUNK_BYTES
from xr_geos.errors import BadRequestError
from xr_geos.series.dask_plain import Chunks, plain_array
from xr_geos.series.request import Request, require_chunks_fit
from xr_geos.sources.locations import Location

#: The length of each chunk along some dimensions. The others are in one chunk.
ChunksByDim = Mapping[Hashable, tuple[int, ...]]


def chunk_series(
    dataset: xr.Dataset,
    granule_lengths: Array,
    request: Request,
    locations: Sequence[Location | None],
) -> xr.Dataset:
    """Back the fields with dask: a chunk per granule, or per few steps where that is too large."""
    fields = [dataset.variables[name] for name in dataset.data_vars]
    # One split for all fields, so that they combine without rechunking.
    time_chunks = _time_chunks(granule_lengths.tolist(), _most_steps(fields))
    files = "\n".join(location.fingerprint() if location else "" for location in locations)
    return with_dask(dataset, {"time": time_chunks}, request, files)


def with_dask(
    dataset: xr.Dataset, usual: ChunksByDim, request: Request, fingerprint: str
) -> xr.Dataset:
    """Back the fields with dask, in the `usual` chunks wherever the request gives no others."""
    pass_on_dask_interrupts()
    if not request.is_part_of_join:
        require_chunks_fit(request, dataset.dims)
    fields = {name: dataset.variables[name] for name in dataset.data_vars}
    # Dask takes arrays of one name for the same values, so the name must change if the source does.
    token = tokenize(repr(request), fingerprint)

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
            chunks_by_layout[layout] = _chunks_of(field, usual, request.chunks)
        array = make_array(field, chunks_by_layout[layout], f"geos-{name}-{token}")
        chunked[name] = field.copy(deep=False, data=array)
    return dataset.assign(chunked)


@cache
def _array_maker() -> Callable[[xr.Variable, Chunks, str], Any]:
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


def _chunks_of(field: xr.Variable, usual: ChunksByDim, asked: Any) -> Chunks:
    """Apply the user's `chunks` to a field. An axis that they leave open is split as usual."""
    wanted = {dim: usual.get(dim, (length,)) for dim, length in field.sizes.items()}
    if asked == {}:
        return tuple(wanted.values())

    asked_by_dim = asked if isinstance(asked, dict) else dict.fromkeys(field.dims, asked)
    for dim in field.dims:
        size = asked_by_dim.get(dim)
        if size == "auto":
            # Dask's own choice would cut through granules.
            if dim == "time":
                wanted[dim] = _merged_time_chunks(field, wanted[dim])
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
