"""What reading a lazy dataset costs, from granules or a service, and any cheaper ways."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from xr_geos.common.words import size_in_words
from xr_geos.conventions.values import Field
from xr_geos.errors import Advice, Option, Term
from xr_geos.products import registry
from xr_geos.series.cost import Cost
from xr_geos.series.ensembles import StackedField
from xr_geos.series.footprints import Cells, StoredRead, stored_reads
from xr_geos.series.granule_traffic import field_traffic, series_traffic
from xr_geos.series.reading import SeriesField
from xr_geos.sources.cache import size_limit
from xr_geos.sources.locations import any_remote, is_url
from xr_geos.sources.traffic import Traffic
from xr_geos.sources.web.refusals import ROOT
from xr_geos.time_major import giovanni, public_zarr
from xr_geos.time_major.fields import TimeMajorField

#: A service is named only if it fetches less than this share of what the granules do.
_WORTH_CHANGING = 0.5
#: A smaller job is over before a store would repay the trouble.
_LEAST_BYTES_FOR_STORE = 10**9
_BUILD_A_STORE = Advice(
    "For many places or repeated work, fetch a box once with ",
    Term("xr_geos.build_store", "`xr-geos store`"),
    ", and pass that as ",
    ROOT,
    ".",
)


def reading_cost(ds: xr.Dataset, cells: Cells | None = None, *, advises: bool = True) -> Cost:
    """Estimate what reading every variable of `ds` fetches: all of it, or just these `cells`.

    `ds` is lazy, and was opened without `chunks`. What opening it has fetched is not counted. With
    `advises`, the cost says if the cache is too small for it, and names any cheaper ways.
    """
    reads = stored_reads(ds, cells)
    from_granules = [read for read in reads if _is_of_remote_series(read)]
    traffic = _granule_traffic(from_granules)
    for read in reads:
        if not isinstance(read.array, SeriesField):
            traffic += _other_traffic(read)

    advice = []
    if advises and traffic.requests:
        is_beyond_cache = traffic.bytes > size_limit()
        if is_beyond_cache:
            limit = size_in_words(size_limit())
            advice.append(Advice(f"The cache holds {limit}, so a rerun would fetch it again."))
        advice += _cheaper_services(from_granules, traffic.bytes)
        is_large = is_beyond_cache or traffic.bytes > _LEAST_BYTES_FOR_STORE
        if from_granules and cells is not None and is_large:
            advice.append(_BUILD_A_STORE)
    return Cost(round(traffic.bytes), round(traffic.requests), advice=tuple(advice))


def _is_of_remote_series(read: StoredRead) -> bool:
    return isinstance(read.array, SeriesField) and any_remote(read.array.series.locations)


def _granule_traffic(reads: Sequence[StoredRead]) -> Traffic:
    """Estimate each series' reads together, since its granules are opened once for all fields."""
    series_of = [read.array.series for read in reads if isinstance(read.array, SeriesField)]
    total = Traffic()
    for series in {id(each): each for each in series_of}.values():
        own = [read for read, each in zip(reads, series_of, strict=True) if each is series]
        total += series_traffic(series, own)
    return total


def _other_traffic(read: StoredRead) -> Traffic:
    """Estimate a read from a service, or from files that are open already."""
    array = read.array
    if isinstance(array, TimeMajorField):
        return _service_traffic(array, read)
    if isinstance(array, StackedField):
        members = [array.fields[number] for number in np.unique(read.footprint.axes[0])]
        footprint = read.footprint.without_first_axis()
        each = [field_traffic(member, footprint, read.uses) for member in members if member]
        return sum(each, Traffic())
    field = getattr(array, "field", array)  # It may be wrapped, to be read ahead.
    if isinstance(field, Field):
        return field_traffic(field, read.footprint, read.uses)
    return Traffic()


def _service_traffic(field: TimeMajorField, read: StoredRead) -> Traffic:
    planned = dict.fromkeys(field.plan_footprint(read.footprint))
    fetches = [fetch for fetch in planned if is_url(fetch.address)]
    requests = len(fetches) * field.source.requests_per_block
    if fetches and isinstance(field.source, public_zarr.PublicZarr):
        return Traffic(field.source.stored_size(fetches), requests)
    return Traffic(sum(fetch.size for fetch in fetches), requests)


def _cheaper_services(reads: Sequence[StoredRead], granule_bytes: float) -> list[Advice]:
    """Name the product's services that have all of these fields, and fetch much less for them."""
    fields = [read.array for read in reads if isinstance(read.array, SeriesField)]
    collections = [registry.find_collection(each.series.template.esdt or "") for each in fields]
    is_forecast = any(field.series.init is not None for field in fields)
    if not fields or is_forecast or collections[0] is None:
        return []

    advice = []
    for via, service in registry.product_of(collections[0]).services.items():
        likely_size = {"giovanni": giovanni.likely_size, "zarr": public_zarr.likely_size}[via]
        total = 0.0
        for field, collection, read in zip(fields, collections, reads, strict=True):
            if collection is None:
                return []
            stamps = field.series.stamps[read.footprint.axes[field.time_axis]]
            name = field.variable.name
            total += likely_size(service, collection, name, stamps, _cell_count(read))
        if total < _WORTH_CHANGING * granule_bytes:
            offer = f"{service.title} has these fields in about {size_in_words(round(total))}: "
            advice.append(Advice(offer, "pass ", Option("via", via), ", and no ", ROOT, "."))
    return advice


def _cell_count(read: StoredRead) -> int:
    """Count the distinct cells of the grid, which is the last two axes."""
    rows, columns = read.footprint.axes[-2:]
    if read.footprint.paired:
        return len(set(zip(rows.tolist(), columns.tolist(), strict=False)))
    return len(rows) * len(columns)
