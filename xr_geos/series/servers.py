"""Which granules to expect on a server that cannot be listed: those that the calendar has."""

import numpy as np

from xr_geos.common.arrays import Times
from xr_geos.common.dates import floor_to
from xr_geos.common.words import listing
from xr_geos.errors import BadRequestError
from xr_geos.products.calendar import (
    campaign_starts,
    granule_end,
    granule_starts,
    needed_starts,
    only_campaign,
)
from xr_geos.products.model import Collection, Product
from xr_geos.products.registry import (
    first_of_forecast,
    product_of,
)
from xr_geos.series import gaps
from xr_geos.series.archives import Archive, ServerGranule
from xr_geos.series.inventory import Inventory
from xr_geos.series.request import Request
from xr_geos.sources.access import Access
from xr_geos.sources.web.addresses import public_root, set_aside

_ASSIMILATION_WINDOW = np.timedelta64(3, "h")
_SECOND = np.timedelta64(1, "s")
_DAY = np.timedelta64(1, "D")
# How late an archive is taken to run, if its product does not say.
_USUAL_LATENCY_DAYS = 2
_FEWEST_MONTHS_SEARCHED = 4


def archive_of(collection: Collection, request: Request) -> Archive:
    """Return the collection under the request's root, or else in its product's public archive."""
    product = product_of(collection)
    root = request.root or public_root(product)
    if not root:
        raise BadRequestError(
            f"{product.title} has no public archive.",
            advice=[
                f"Pass the folder or URL of your {collection.esdt} files as root, or set "
                "XR_GEOS_ROOT."
            ],
        )
    return Archive(collection.esdt, set_aside(root), request.init)


def find_by_date(collection: Collection, request: Request) -> Inventory:
    """List the granules of the span. The server is asked only to settle an end that is open."""
    archive = archive_of(collection, request)
    if not collection.has_dated_files:
        start = only_campaign(collection, campaign_starts(collection, request.first, request.last))
        return Inventory.of_one_file(ServerGranule(archive, start, request.access))

    if request.init is None:
        first, last = _span_of_assimilation(collection, archive, request)
    else:
        first, last = _span_of_forecast(collection, archive, request.init, request)
    starts = needed_starts(collection, first, last)
    gaps.require_in_record(collection, starts, request.init)

    # All of a forecast is made at its start, though its steps lie in the future.
    made = starts if request.init is None else np.full_like(starts, request.init)
    is_future = made > np.datetime64("now")
    if is_future.all() or (is_future.any() and not request.fills_gaps):
        raise gaps.missing_error(collection, starts[is_future], len(starts), archive.root)
    locations = [
        None if future else ServerGranule(archive, start, request.access)
        for start, future in zip(starts, is_future.tolist(), strict=True)
    ]
    return Inventory(starts, locations)


def _span_of_assimilation(
    collection: Collection, archive: Archive, request: Request
) -> tuple[np.datetime64, np.datetime64]:
    """Return the first and last time wanted. An end that was left open is that of the record."""
    first = request.first
    if first is None:
        if not collection.start:
            raise BadRequestError(
                f"{archive.root} cannot be listed.", advice=["Give start and end."]
            )
        first = np.datetime64(collection.start, "s")
    if request.last is not None:
        return first, request.last
    return first, max(_latest_published(collection, archive, request.access), first)


def _span_of_forecast(
    collection: Collection, archive: Archive, init: np.datetime64, request: Request
) -> tuple[np.datetime64, np.datetime64]:
    """Return the first and last time wanted of the run that starts at `init`."""
    last = _end_of_forecast(product_of(collection), init, request.last)
    first = _start_of_forecast(collection, archive, init, request)
    if last < min(first, init):
        raise BadRequestError(
            f"end ({last}) is before the forecast starts ({init}).", advice=["Change one."]
        )
    return first, last


def _end_of_forecast(
    product: Product, init: np.datetime64, last: np.datetime64 | None
) -> np.datetime64:
    """Check that a run starts at `init`, and return `last` or else the end of that run."""
    length_by_start_hour = product.forecast_hours
    hour = (init - floor_to(init, "D")) / np.timedelta64(1, "h")
    if length_by_start_hour and hour not in length_by_start_hour:
        hours = listing([f"{start:02}" for start in length_by_start_hour], "and")
        raise BadRequestError(f"No forecast starts at {init}: runs start at {hours} UTC.")
    if last is not None:
        return last
    if not length_by_start_hour:
        raise BadRequestError(
            f"How long {product.title} forecasts run is not known.", advice=["Give end."]
        )
    return init + np.timedelta64(length_by_start_hour[int(hour)], "h")


def _start_of_forecast(
    collection: Collection, archive: Archive, init: np.datetime64, request: Request
) -> np.datetime64:
    """Return the first time wanted that the run has."""
    usual = first_of_forecast(collection, init)
    first = request.first
    if first is None:
        return usual
    if first >= init or usual > init:
        return max(first, usual)
    # A run may have steps from the hours before its start, in which it was still assimilating.
    earliest = max(first, init - _ASSIMILATION_WINDOW)
    for start in granule_starts(collection, earliest, init - _SECOND):
        if archive.has(start, request.access):
            return np.datetime64(start)
    return init


def _latest_published(collection: Collection, archive: Archive, access: Access) -> np.datetime64:
    """Find the time at which the newest granule on the server ends, with few requests."""
    now = np.datetime64("now")
    if collection.end:
        now = min(now, np.datetime64(collection.end, "s") + _DAY)
    likely_ends = _likely_ends_of_record(collection, now)
    # A month to spare, so that some granule starts before even the earliest of them.
    starts = granule_starts(collection, likely_ends[-1] - 32 * _DAY, now)
    probes = np.searchsorted(starts, likely_ends) - 1

    # Go back in strides to a granule that is there, and then forward by halves to the newest.
    first_absent = len(starts)
    for probe in dict.fromkeys(probes.tolist()):
        if archive.has(starts[probe], access):
            newest = _last_present(archive, starts[probe:first_absent], access)
            return np.datetime64(granule_end(collection, newest))
        first_absent = probe
    raise BadRequestError(
        f"{archive.root} has no recent granule of {collection.esdt}, and cannot be listed to find "
        "its last one.",
        advice=["Give start and end."],
    )


def _likely_ends_of_record(collection: Collection, now: np.datetime64) -> Times:
    """List the times at which publishing may have stopped, from `now` back past the usual delay."""
    latency = product_of(collection).latency
    days = 1 + (latency.days if latency else _USUAL_LATENCY_DAYS)
    if collection.granule == "step":
        ends = now.astype("M8[3h]") - np.arange(8 * days).astype("m8[3h]")
    else:
        months = max(days // 30 + 2, _FEWEST_MONTHS_SEARCHED)
        ends = now.astype("M8[M]") - np.arange(months).astype("m8[M]")
    return np.asarray(ends.astype("M8[s]"))


def _last_present(archive: Archive, starts: Times, access: Access) -> np.datetime64:
    """Bisect for the last of `starts` that the server has. It is known to have the first."""
    present = 0
    absent = len(starts)
    while absent - present > 1:
        middle = (present + absent) // 2
        if archive.has(starts[middle], access):
            present = middle
        else:
            absent = middle
    return np.datetime64(starts[present])
