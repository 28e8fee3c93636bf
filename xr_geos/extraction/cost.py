"""What an extract fetches from servers, and saying so before it starts."""

from collections.abc import Collection
from contextvars import ContextVar
from dataclasses import replace

import numpy as np
import xarray as xr

from xr_geos.extraction.samplers import Sampler
from xr_geos.series.cost import Cost
from xr_geos.series.footprints import Cells, stored_reads
from xr_geos.series.reading import SeriesField
from xr_geos.sources.bad_files import HEAD_BYTES
from xr_geos.sources.locations import any_remote
from xr_geos.time_major.reading_cost import reading_cost

#: The command sets this to its keywords, so that cheaper ways are named by their flags.
COMMAND_KEYWORDS: ContextVar[Collection[str] | None] = ContextVar("keywords", default=None)


def extract_cost(sampler: Sampler, row_count: int, *, is_resumable: bool) -> Cost:
    """Estimate the whole job. One that can resume also asks for each granule's fingerprint."""
    ds, cells = sampler.cells_of(slice(0, sampler.total))
    cost = replace(reading_cost(ds, cells), rows=row_count)
    if not is_resumable or not cost.requests:
        return cost
    granule_count = _remote_granule_count(ds, cells)
    return replace(
        cost, bytes=cost.bytes + granule_count * HEAD_BYTES, requests=cost.requests + granule_count
    )


def _remote_granule_count(ds: xr.Dataset, cells: Cells) -> int:
    counts = {}
    for read in stored_reads(ds, cells):
        field = read.array
        if isinstance(field, SeriesField) and any_remote(field.series.locations):
            steps = read.footprint.axes[field.time_axis]
            granules = np.searchsorted(field.series.splits, steps, side="right")
            counts[id(field.series)] = len(np.unique(granules))
    return sum(counts.values())
