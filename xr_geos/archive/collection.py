"""A collection and a span of dates as one lazy dataset."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal

import xarray as xr

from xr_geos.archive.assembly import series_dataset, single_dataset
from xr_geos.archive.frame import Expectation
from xr_geos.archive.locations import Root
from xr_geos.archive.members import ensemble_dataset
from xr_geos.archive.probes import open_whole
from xr_geos.archive.request import parse_request
from xr_geos.archive.roots import take_inventory
from xr_geos.archive.timeline import named_timeline
from xr_geos.products import registry
from xr_geos.products.dates import DateLike, parse_instant
from xr_geos.products.model import Collection
from xr_geos.products.selection import VerticalOrder


def open_collection(
    esdt: str | Collection,
    start: DateLike | None = None,
    end: DateLike | None = None,
    *,
    variables: str | Iterable[str] | None = None,
    bbox: Sequence[float] | None = None,
    levels: float | Iterable[float] | None = None,
    root: Root = None,
    init: DateLike | None = None,
    missing: Literal["raise", "nan"] = "raise",
    chunks: Any = None,
    cache_dir: Root = None,
    vertical: VerticalOrder = "native",
) -> xr.Dataset:
    """Open a span of a collection as one lazy dataset.

    Two granules are opened now. The others are opened, and checked, when values are needed.

    Parameters
    ----------
    esdt
        The short name, such as "M2T1NXSLV", or a collection name that is unambiguous.
    start
        The first date, in UTC. In a folder it defaults to that of the first file.
    end
        The last date, taken whole: "2020-01" includes all of January.
    variables
        The fields wanted, in any letter case. Default: all.
    bbox
        (west, south, east, north) in degrees. West above east crosses the dateline.
    levels
        Pressures in hPa, or layer or edge numbers.
    root
        A folder or URL, flat or in the archive's tree. Default: `$XR_GEOS_ROOT`, and then
        the product's public archive.
    init
        The start time of a forecast run.
    missing
        "raise" lists the granules that are missing; "nan" fills them.
    chunks
        As in xarray: None is lazy without dask, and {} is dask with a chunk per granule.
    cache_dir
        Where remote reads are cached. Default: the platform's cache folder.
    vertical
        The order of the levels: "native", "top_down" or "bottom_up".
    """
    collection = registry.collection(esdt)
    request = parse_request(
        start=start,
        end=end,
        variables=variables,
        bbox=bbox,
        levels=levels,
        missing=missing,
        chunks=chunks,
        vertical=vertical,
    )
    run = None if init is None else parse_instant(init)
    if collection.members:
        return ensemble_dataset(collection, request, root, run, cache_dir)
    fills_gaps = request.fills_gaps
    inventory = take_inventory(
        collection,
        root,
        request.first,
        request.last,
        run,
        fills_gaps=fills_gaps,
        cache_dir=cache_dir,
    )
    if collection.granule == "record":
        granule = open_whole(inventory.locations[0], Expectation(collection))
        return single_dataset(granule, request, inventory.locations[0])
    timeline = named_timeline(
        collection, inventory.starts, inventory.locations, fills_gaps=fills_gaps
    )
    return series_dataset(timeline, request, run)
