"""Estimates what reading fields of granules fetches from their server. No values are read.

One granule that is open anyway stands for all: its header for theirs, and its chunk table for the
sizes and the order of their chunks.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xr_geos.common.arrays import group_by
from xr_geos.conventions.values import Field
from xr_geos.formats.chunks import ChunkedStorage
from xr_geos.formats.dap import DapStorage
from xr_geos.formats.raw import reader_of
from xr_geos.series.footprints import Footprint, StoredRead
from xr_geos.series.granules import GranuleSeries, SeriesVariable
from xr_geos.series.reading import SeriesField
from xr_geos.sources.files import Source
from xr_geos.sources.locations import AlreadyOpen, Opened
from xr_geos.sources.remote import RemoteFile
from xr_geos.sources.traffic import MeteredFile, Traffic
from xr_geos.sources.web.http import usual_redirects
from xr_geos.sources.web.opendap import DapDataset

#: An OPeNDAP answer describes its array before the values, in about this many bytes.
_DAP_DESCRIPTION_BYTES = 150


@dataclass(frozen=True)
class _ModelGranule:
    """The granule that stands for all of a series."""

    #: By the variable's name. None for one that this granule lacks.
    fields: dict[str, Field | None]
    #: The cost of a granule before any of its values: all of it, if it comes whole.
    opening: Traffic


def series_traffic(series: GranuleSeries, reads: Sequence[StoredRead]) -> Traffic:
    """Estimate `reads`, which are all of fields of this series."""
    fields = [read.array for read in reads if isinstance(read.array, SeriesField)]
    model = _model_granule(series, [field.variable for field in fields])
    # A variable that the model lacks was dropped from the record, and was like the others.
    any_field = next(filter(None, model.fields.values()), None)

    total = Traffic()
    touched: set[int] = set()
    for field, read in zip(fields, reads, strict=True):
        stored = model.fields[field.variable.name] or any_field
        by_positions: dict[bytes, Traffic] = {}
        for number, part in _parts_by_granule(field, read.footprint).items():
            touched.add(number)
            # Most granules are read alike.
            positions = b"|".join(axis.tobytes() for axis in part.axes)
            if stored and positions not in by_positions:
                by_positions[positions] = field_traffic(stored, part, read.uses)
            total += by_positions.get(positions, Traffic())
    return total + model.opening * len(touched - series.open_numbers)


def _parts_by_granule(field: SeriesField, footprint: Footprint) -> dict[int, Footprint]:
    """Divide a footprint among the granules that are not known to be missing."""
    series = field.series
    numbers = field.granule_numbers(footprint.axes[field.time_axis])
    return {
        number: footprint.part(field.time_axis, rows, first=series.splits[number])
        for number, rows in group_by(numbers)
        if series.locations[number]
    }


def _model_granule(series: GranuleSeries, variables: list[SeriesVariable]) -> _ModelGranule:
    number = series.latest_seen
    found = {variable.name: series.field_of(number, variable) for variable in variables}
    fields = {name: each.field for name, each in found.items()}
    file = found[variables[0].name].file
    assert file is not None, "a granule that has been opened is no gap"
    return _ModelGranule(fields, _opening_traffic(series, file, variables))


def _opening_traffic(
    series: GranuleSeries, file: Opened, variables: list[SeriesVariable]
) -> Traffic:
    """Work out what it costs to open a granule like `file`, and to find these variables in it."""
    number = series.latest_seen
    trial = series.unopened_copy()
    if not isinstance(file, Source):
        # Nothing is kept of an OPeNDAP dataset's description, so ask for it again, and count.
        reopened = trial.field_of(number, variables[0]).file
        return reopened.traffic if isinstance(reopened, DapDataset) else Traffic()
    redirects = Traffic(requests=usual_redirects(file.name))
    if isinstance(file, RemoteFile) and file.comes_whole:
        return Traffic(file.size, 1) + redirects

    # Go through the real steps on a copy of the series. The first time round decodes the header,
    # so that the second reads it as a twin, as most granules will be read.
    for _ in range(2):
        metered = MeteredFile(file)
        trial.locations = [AlreadyOpen(metered)] * len(series.locations)
        trial.forget(number)
        for variable in variables:
            if field := trial.field_of(number, variable).field:
                reader_of(field.raw.storage)
    return metered.traffic + redirects


def field_traffic(field: Field, footprint: Footprint, uses: int) -> Traffic:
    """Estimate the reading of one open file's field, by as many variables as `uses` says."""
    if field.dropped_axis is not None:
        footprint = footprint.with_axis(field.dropped_axis)
    if len(footprint.axes) != len(field.raw.shape):
        return Traffic()
    reader = reader_of(field.raw.storage)
    if isinstance(reader, DapStorage):
        # Such answers are not cached, so each use asks again.
        return _dap_traffic(reader, footprint, field.raw.dtype.itemsize) * uses
    if not isinstance(reader, ChunkedStorage):
        return _library_traffic(reader, footprint.size * field.raw.dtype.itemsize)

    source = reader.source
    if not source.is_remote or (isinstance(source, RemoteFile) and source.comes_whole):
        return Traffic()
    index = reader.index
    numbers = footprint.chunk_numbers(index.chunk_shape, index.offsets.shape)
    # Another granule may have more steps than this one.
    batches = reader.planned_requests(numbers % index.offsets.size)
    once = sum(map(Traffic.of_ranges, batches), Traffic())
    # A later use finds each batch in the cache, and asks only whether the file has changed.
    return once + Traffic(requests=len(batches)) * (uses - 1)


def _library_traffic(reader: object, value_bytes: int) -> Traffic:
    """Guess at a field whose layout only a library knows: its values, in one request."""
    source = getattr(reader, "source", None)
    is_fetched = isinstance(source, RemoteFile) and not source.comes_whole
    return Traffic(value_bytes, 1) if is_fetched else Traffic()


def _dap_traffic(storage: DapStorage, footprint: Footprint, value_bytes: int) -> Traffic:
    """Count the slabs that `SlabStorage` asks for: one for a box, or one for each map of cells."""
    if not footprint.paired:
        values = math.prod(int(np.ptp(axis)) + 1 for axis in footprint.axes)
        requests = math.ceil(values / storage.most_values)
    else:
        *leading, rows, columns = footprint.as_points()
        map_numbers = np.zeros(len(rows), np.intp)
        for positions in leading:
            map_numbers = map_numbers * (positions.max() + 1) + positions
        maps = [on_map for _, on_map in group_by(map_numbers)]
        values = sum(int((np.ptp(rows[each]) + 1) * (np.ptp(columns[each]) + 1)) for each in maps)
        requests = len(maps)
    return Traffic(values * value_bytes + requests * _DAP_DESCRIPTION_BYTES, requests)
