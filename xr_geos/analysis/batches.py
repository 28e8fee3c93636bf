"""Bounds the memory of a calculation on data that dask does not manage."""

import math
from collections.abc import Callable, Hashable, Iterable

import xarray as xr

#: About one 72-layer field of MERRA-2.
_VALUES_PER_BATCH = 16_000_000


def in_time_batches(
    ds: xr.Dataset, calculate: Callable[[xr.Dataset], xr.Dataset], values_per_step: int
) -> xr.Dataset:
    """``calculate(ds)``, a few time steps at once, so that a long record is never held whole."""
    return calculate(ds) if uses_dask(ds) else in_batches(ds, "time", calculate, values_per_step)


def in_batches(
    ds: xr.Dataset,
    dim: Hashable,
    calculate: Callable[[xr.Dataset], xr.Dataset],
    values_per_step: int,
) -> xr.Dataset:
    steps = max(1, _VALUES_PER_BATCH // max(1, values_per_step))
    count = ds.sizes.get(dim, 0)
    if count <= steps:
        return calculate(ds)
    parts = [calculate(ds.isel({dim: slice(i, i + steps)})) for i in range(0, count, steps)]
    if dim not in parts[0].dims:
        return parts[0]
    return xr.concat(
        parts, dim, data_vars="minimal", coords="minimal", compat="override", join="exact"
    )


def uses_dask(ds: xr.Dataset) -> bool:
    return any(variable.chunks for variable in ds.variables.values())


def largest_step(ds: xr.Dataset, names: Iterable[Hashable]) -> int:
    """How many values the largest of these variables has in one time step."""
    sizes = (ds.variables[name].sizes for name in names)
    return max((math.prod(n for dim, n in s.items() if dim != "time") for s in sizes), default=1)
