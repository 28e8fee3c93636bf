"""Writes one band of one block: the piece of work that a worker is given.

A block is the steps that one shard spans. A band is as many neighbouring shards as fit in memory.
Writing one again does no harm, so the work of a killed worker can simply be repeated.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.common.arrays import Array, Times, as_slice
from xr_geos.common.intervals import ALTERED_ATTR
from xr_geos.common.threads import run_each
from xr_geos.common.units import conversion
from xr_geos.errors import GranuleMismatchError, MissingGranuleError
from xr_geos.saving.store.granules import (
    field_in,
    locate_stamps,
    may_be_without,
    on_axes,
    open_fields,
    shows_only_gaps,
)
from xr_geos.saving.store.lease import Lease
from xr_geos.series.checks import NO_STEP
from xr_geos.series.request import Request
from xr_geos.time_major.store_files import Region, shard_shape
from xr_geos.time_major.store_record import Holding
from xr_geos.time_major.store_root import ArrayMetadata

#: The most that is read at once: one field on one level.
_BAND_BYTES = 2**28


@dataclass(frozen=True, eq=False)
class Band:
    """Some steps of one block, for one collection's fields on a rectangle of whole shards."""

    holding: Holding
    #: The metadata of the holding's arrays, by their names.
    arrays: dict[str, ArrayMetadata]
    request: Request
    #: The steps of the block that the store will have, and those of them that are to be read.
    block: range
    steps: Array
    #: How many steps the store had published when the job began.
    published: int
    rows: slice
    columns: slice
    #: The coordinates of those rows and columns.
    lat: Array
    lon: Array

    @property
    def stamps(self) -> Times:
        return self.holding.steps.stamps(self.steps)

    def open_fields(self) -> dict[str, xr.DataArray]:
        """Open the fields that the granules have, on the band's cells. Nothing is read."""
        holding = self.holding
        first, last = self.stamps[[0, -1]]
        request = replace(self.request, first=first, last=last, bbox=None, levels=None)
        try:
            datasets = open_fields(holding.collection, list(holding.arrays), request)
        except MissingGranuleError as error:
            if not shows_only_gaps(error, request):
                raise
            return {}

        levels = holding.levels.decoded() if holding.levels else None
        fields = {}
        for name, array_name in holding.arrays.items():
            if name in datasets:
                fields[name] = on_axes(field_in(datasets[name], name), self.lat, self.lon, levels)
                _require_alike(fields[name], self.arrays[array_name])
            elif not may_be_without(holding.collection, name, self.stamps).any():
                raise GranuleMismatchError(
                    f"The granules of {holding.esdt} from {first} to {last} lack {name}.",
                    advice=["Give a root whose granules have all of the store's fields."],
                )
        return fields


def rectangles(metadata: ArrayMetadata) -> Iterator[tuple[slice, slice]]:
    """Divide an array's cells into the rows and columns of bands."""
    *_, row_count, column_count = metadata["shape"]
    shard = shard_shape(metadata)
    shard_bytes = math.prod(shard) * np.dtype(metadata["data_type"]).itemsize
    most_shards = max(_BAND_BYTES // shard_bytes, 1)
    # The granules' chunks are tiles, so a squarish band reads the fewest that it does not need.
    down = min(math.isqrt(most_shards), math.ceil(row_count / shard[-2]))
    across = most_shards // down
    return itertools.product(
        _slices(row_count, down * shard[-2]), _slices(column_count, across * shard[-1])
    )


def write_band(band: Band, lease: Lease) -> Array:
    """Read a band from the granules, and write its shards. Return the steps that are gaps."""
    lease.require_held()
    collection = band.holding.collection
    fields = band.open_fields()
    is_gap = np.full(len(band.steps), not fields)
    positions = {}
    for name in band.holding.arrays:
        if name in fields:
            positions[name] = locate_stamps(fields[name], band.stamps, collection)
            is_gap |= positions[name] == NO_STEP
        else:
            is_gap |= ~may_be_without(collection, name, band.stamps)

    has_new_steps = band.block.stop > band.published
    if has_new_steps or not is_gap.all():
        for name, array_name in band.holding.arrays.items():
            present = None
            if name in fields and not is_gap.all():
                present = fields[name].variable.isel(time=as_slice(positions[name][~is_gap]))
            _write_field(band, array_name, present, band.steps[~is_gap], lease)
    return np.asarray(band.steps[is_gap])


def _write_field(
    band: Band, name: str, field: xr.Variable | None, steps: Array, lease: Lease
) -> None:
    """Write a field that has these `steps`, a level at a time. None is one that has no values."""
    level_counts = band.arrays[name]["shape"][1:-2]
    for level in itertools.product(*(_slices(count, 1) for count in level_counts)):
        values = None if field is None else field[(slice(None), *level)].values
        _write_level(band, name, level, values, steps, lease)
        del values  # Or two levels would be in memory at once.


def _write_level(
    band: Band, name: str, level: Region, values: Array | None, steps: Array, lease: Lease
) -> None:
    """Write each shard of one level, keeping the steps that it has published."""
    block = band.block
    metadata = band.arrays[name]
    metadata = metadata | {"shape": [block.stop, *metadata["shape"][1:]]}
    kept_count = max(min(band.published, block.stop) - block.start, 0)
    new_rows = as_slice(steps - block.start)

    def write_shard(in_band: tuple[slice, slice]) -> None:
        rows, columns = in_band
        cells = (*level, _moved(rows, band.rows.start), _moved(columns, band.columns.start))
        shape = (len(block), *(axis.stop - axis.start for axis in cells))
        shard = np.full(shape, np.nan, metadata["data_type"])
        if kept_count:
            kept = slice(block.start, block.start + kept_count)
            shard[:kept_count] = lease.files.read(name, metadata, (kept, *cells))
        if values is not None:
            shard[new_rows] = values[..., rows, columns]
        lease.require_held()
        lease.files.write(name, metadata, (slice(block.start, block.stop), *cells), shard)

    *_, height, width = shard_shape(metadata)
    shards = itertools.product(_slices(len(band.lat), height), _slices(len(band.lon), width))
    run_each(write_shard, list(shards))


def _require_alike(field: xr.DataArray, metadata: ArrayMetadata) -> None:
    """Refuse a field that cannot go into its array bit for bit, and with the same meaning."""
    attrs = metadata["attributes"]
    units = field.attrs.get("units")
    stored_units = attrs.get("units")
    is_comparable = units and stored_units and units != stored_units
    difference: tuple[str, Any, Any]
    if is_comparable and conversion(str(units), stored_units) != 1:
        difference = ("the unit", units, stored_units)
    elif not np.can_cast(field.dtype, metadata["data_type"]):
        difference = ("the type", field.dtype.name, metadata["data_type"])
    elif field.ndim != len(metadata["shape"]) or field.dims[-2:] != ("lat", "lon"):
        difference = ("the dimensions", field.dims, tuple(metadata["dimension_names"]))
    elif (ALTERED_ATTR in field.attrs) != (ALTERED_ATTR in attrs):
        difference = ("the alteration", field.attrs.get(ALTERED_ATTR), attrs.get(ALTERED_ATTR))
    else:
        return
    what, theirs, ours = difference
    raise GranuleMismatchError(
        f"{field.name} has {what} {theirs!r} in the granules from {field['time'].values[0]}, and "
        f"{ours!r} in the store.",
        advice=["Give a root whose granules are like those that the store was built from."],
    )


def _slices(length: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def _moved(positions: slice, by: int) -> slice:
    return slice(positions.start + by, positions.stop + by)
