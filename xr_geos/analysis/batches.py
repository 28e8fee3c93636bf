"""Runs a calculation on a few steps at a time, so that memory stays small."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator

import xarray as xr

#: About one 72-layer field of MERRA-2.
_VALUES_PER_BATCH = 16_000_000


def in_time_batches(
    ds: xr.Dataset, calculate: Callable[[xr.Dataset], xr.Dataset], values_per_step: int
) -> xr.Dataset:
    """Return ``calculate(ds)``, made a few time steps at once so that memory stays small."""
    if uses_dask(ds):
        # Its chunks do the same job.
        return calculate(ds)
    return in_batches(ds, "time", calculate, values_per_step)


def in_batches(
    ds: xr.Dataset,
    dim: Hashable,
    calculate: Callable[[xr.Dataset], xr.Dataset],
    values_per_step: int,
) -> xr.Dataset:
    """Return ``calculate(ds)``, made a few steps along `dim` at once."""
    batches = batches_of(ds, dim, values_per_step, _VALUES_PER_BATCH)
    return joined([calculate(batch) for batch in batches], dim)


def batches_of(
    ds: xr.Dataset, dim: Hashable, values_per_step: int, values_per_batch: int
) -> Iterator[xr.Dataset]:
    """Yield consecutive stretches along `dim`, of at most `values_per_batch` or of one step."""
    steps_per_batch = max(1, values_per_batch // max(1, values_per_step))
    step_count = ds.sizes.get(dim, 0)
    if step_count <= steps_per_batch:
        yield ds
        return
    for start in range(0, step_count, steps_per_batch):
        yield ds.isel({dim: slice(start, start + steps_per_batch)})


def joined(batches: list[xr.Dataset], dim: Hashable) -> xr.Dataset:
    """Join datasets that follow one another along `dim`, and agree in all else."""
    if len(batches) == 1 or dim not in batches[0].dims:
        return batches[0]
    return xr.concat(
        batches, dim, data_vars="minimal", coords="minimal", compat="override", join="exact"
    )


def uses_dask(ds: xr.Dataset) -> bool:
    return any(variable.chunks for variable in ds.variables.values())


def largest_step(ds: xr.Dataset, names: Iterable[Hashable]) -> int:
    """Return how many values the largest of these variables has in one time step."""
    counts = []
    for name in names:
        sizes = ds.variables[name].sizes
        counts.append(math.prod(size for dim, size in sizes.items() if dim != "time"))
    return max(counts, default=1)
