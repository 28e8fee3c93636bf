"""The ways in, side by side: one file, named files, a span of a collection, and named variables."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import xarray as xr

from xr_geos.analysis.times import without_time_bounds
from xr_geos.analysis.vertical.surface_layer import mark_surface_layer
from xr_geos.common.dates import DateLike
from xr_geos.common.selection import VERTICAL_DIMS, VerticalOrder, orient
from xr_geos.conventions.dataset import Decoding, build_dataset
from xr_geos.conventions.granule import Granule
from xr_geos.conventions.identity import Hint
from xr_geos.formats import open_raw
from xr_geos.products import registry
from xr_geos.products.model import Collection
from xr_geos.series.building import one_file_dataset, series_dataset
from xr_geos.series.candidates import find_candidates
from xr_geos.series.ensembles import ensemble_dataset
from xr_geos.series.finding import find_granules
from xr_geos.series.latest_run import with_latest_run, with_latest_run_among
from xr_geos.series.named_files import named_files_dataset
from xr_geos.series.named_variables import variables_dataset
from xr_geos.series.request import Request, options_among, parse_request
from xr_geos.series.timeline import named_timeline
from xr_geos.sources.access import Access
from xr_geos.sources.locations import Root, locate
from xr_geos.time_major.building import time_major_dataset
from xr_geos.time_major.choosing import keep_served, time_major_source


def open_file(
    source: Any,
    *,
    collection: str | Collection | None,
    vertical: str,
    time_bounds: bool,
    storage_options: Mapping[str, Any] | None,
    drop_variables: str | Iterable[str] | None,
    **decoding: Any,
) -> xr.Dataset:
    """Open one file, for `xr.open_dataset(source, engine="geos")`. See `GeosBackend`."""
    hint = _overriding_hint(collection)
    location = locate(source, Access.of(None, storage_options))
    granule = Granule(open_raw(location.open()), hint)

    dropped = {drop_variables} if isinstance(drop_variables, str) else set(drop_variables or ())
    # The levels are needed to put the fields in order, so they are dropped last.
    dropped_levels = dropped & set(VERTICAL_DIMS)
    dataset = build_dataset(granule, Decoding(**decoding), dropped - dropped_levels)
    dataset = orient(dataset, vertical)
    if not time_bounds:
        dataset = without_time_bounds(dataset)
    if dropped_levels:
        dataset = dataset.drop_vars(dropped_levels, errors="ignore")
    dataset.set_close(_nothing_to_close)
    return dataset


def open_granules(
    granules: Any,
    start: DateLike | None = None,
    end: DateLike | None = None,
    *,
    variables: str | Iterable[str] | None = None,
    bbox: Sequence[float] | None = None,
    levels: float | Iterable[float] | None = None,
    collection: str | Collection | None = None,
    missing: Literal["raise", "nan"] = "raise",
    chunks: Any = None,
    cache_dir: Root = None,
    vertical: VerticalOrder = "native",
    time_bounds: bool = True,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Open files of one collection as one lazy dataset, in time order.

    Parameters
    ----------
    granules
        A glob, a folder, or a list of paths, URLs and file objects. Where their names do
        not give their dates, each file's times are read.
    collection
        The ESDT, for files that have lost their identity. It overrides what they say.
    missing
        With "nan", dates that lie between the granules are filled. Otherwise the time
        axis has only the files' own steps.
    start, end, variables, bbox, levels, chunks, cache_dir, vertical, time_bounds, storage_options
        As in `open_collection`.

    Returns
    -------
    xarray.Dataset
        The files as one dataset. Values are read when they are used.

    Examples
    --------
    >>> paths = xr_geos.samples.write_archive("M2T1NXSLV", "2020-01-01", "2020-01-02", "data")
    >>> xr_geos.open_granules("data/*.nc4", variables="T2M").T2M.sizes["time"]
    48
    """
    request = parse_request(**options_among(locals()))
    return named_files_dataset(granules, _overriding_hint(collection), request)


def open_collection(
    esdt: str | Collection,
    start: DateLike | None = None,
    end: DateLike | None = None,
    *,
    variables: str | Iterable[str] | None = None,
    bbox: Sequence[float] | None = None,
    levels: float | Iterable[float] | None = None,
    root: Root = None,
    via: str | None = None,
    init: DateLike | None = None,
    missing: Literal["raise", "nan"] = "raise",
    chunks: Any = None,
    cache_dir: Root = None,
    vertical: VerticalOrder = "native",
    time_bounds: bool = True,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Open a span of a collection as one lazy dataset.

    Only the first and last file are opened now. The others are opened, and checked against
    those, when values are needed from them.

    Parameters
    ----------
    esdt
        The short name, such as "M2T1NXSLV", or a collection name that is unambiguous.
    start
        The first date, in UTC. In a folder it defaults to that of the first file.
    end
        The last date, taken whole: "2020-01" includes all of January.
    variables
        The fields wanted, in any letter case, or derived variables. Default: all stored fields.
    bbox
        (west, south, east, north) in degrees. West above east crosses the dateline.
    levels
        Pressures in hPa, or layer or edge numbers.
    root
        A folder or URL, flat or in the archive's tree. Default: `$XR_GEOS_ROOT`, and then
        the product's public archive. It may also be a store that `build_store` wrote. With `via`,
        it is the address of that service or bucket.
    via
        Read a service that holds long series place by place, and not the granules: "giovanni"
        for MERRA-2, whose values have six digits, or "zarr" for GEOS-CF. Each has only some fields.
    init
        The start time of a forecast run, or "latest" for the newest run that is complete for the
        span. The coordinate `forecast_reference_time` says which that is.
    missing
        "raise" lists the granules that are missing; "nan" fills them.
    chunks
        As in xarray: None is lazy without dask, and {} is dask with a chunk per granule.
    cache_dir
        Where remote reads are cached. Default: the platform's cache folder.
    vertical
        The order of the levels: "native", "top_down" or "bottom_up".
    time_bounds
        Whether averages have the coordinate `time_bnds`. Pass False before making tables or
        rasters of a whole dataset: xarray would repeat each row for both ends of the interval.
    storage_options
        For a root such as `s3://bucket`: the options of its fsspec file system.

    Returns
    -------
    xarray.Dataset
        The span as one dataset. Values are read when they are used.

    Examples
    --------
    >>> paths = xr_geos.samples.write_archive("M2T1NXSLV", "2020-01-01", "2020-01-02", "data")
    >>> ds = xr_geos.open_collection("M2T1NXSLV", "2020-01-01", "2020-01-02", root="data")
    >>> ds.T2M.sel(lat=45, lon=0).size
    48
    """
    collection = registry.collection(esdt)
    request = parse_request(**options_among(locals()))
    source = time_major_source(collection.product, request)
    if source is not None:
        return time_major_dataset(source, collection, request)
    return granules_dataset(collection, with_latest_run(request, [collection]))


def open_variables(
    variables: str | Iterable[str],
    start: DateLike | None = None,
    end: DateLike | None = None,
    *,
    product: str = "merra2",
    cadence: str = "hourly",
    collections: str | Iterable[str | Collection] | None = None,
    bbox: Sequence[float] | None = None,
    levels: float | Iterable[float] | None = None,
    root: Root = None,
    via: str | None = None,
    init: DateLike | None = None,
    missing: Literal["raise", "nan"] = "raise",
    chunks: Any = None,
    cache_dir: Root = None,
    vertical: VerticalOrder = "native",
    time_bounds: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Open variables by name as one lazy dataset, each from the collection that has it.

    Parameters
    ----------
    variables
        Stored fields such as "T2M", or derived ones such as "wind_speed_100m".
    product
        "merra2", "geos_fp", or another of the keys that `xr-geos list` shows.
    cadence
        "hourly", "3-hourly", "daily" or "monthly"; a few products have "15-minute" or "6-hourly".
    collections
        Short names of collections to take the variables from, where the usual choice is not the
        one wanted. They also set the product and the cadence.
    time_bounds
        Whether averages have the coordinate `time_bnds`. Here the default is not to.
    start, end, bbox, levels, root, via, init, missing, chunks, cache_dir, vertical, storage_options
        As in `open_collection`.

    Returns
    -------
    xarray.Dataset
        The variables on one grid and time axis. Each one's attributes name its collection.

    Examples
    --------
    >>> paths = xr_geos.samples.write_archive("M2T1NXSLV", "2020-01-01", "2020-01-02", "data")
    >>> ds = xr_geos.open_variables(["T2M", "wind_speed_100m"], root="data")
    >>> ds.wind_speed_100m.geos_collection
    'M2T1NXSLV'
    """
    request = parse_request(**options_among(locals()))
    has_own_root = bool(request.root) and via is None
    candidates = find_candidates(
        request.variables, product, cadence, collections, has_own_root=has_own_root
    )
    source = time_major_source(candidates.product, request)
    if source is not None:
        keep_served(candidates, source)
        return variables_dataset(candidates, request, partial(time_major_dataset, source))
    request = with_latest_run_among(request, candidates)
    return variables_dataset(candidates, request, granules_dataset)


def granules_dataset(collection: Collection, request: Request) -> xr.Dataset:
    """Find the granules, work out their time axis, and build the lazy dataset."""
    if collection.members:
        return ensemble_dataset(collection, request)
    inventory = find_granules(collection, request)
    hint = Hint(collection)
    if not collection.has_dated_files:
        return one_file_dataset(inventory.only_file, hint, request)
    timeline = named_timeline(inventory, hint, request)
    dataset = series_dataset(timeline, request)
    mark_surface_layer(dataset)
    return dataset


def _overriding_hint(collection: str | Collection | None) -> Hint | None:
    """Make the collection that the user names outrank what the files say of themselves."""
    return None if collection is None else Hint(registry.collection(collection), overrides=True)


def _nothing_to_close() -> None:
    """Do nothing. No file stays open between reads, but `open_mfdataset` calls a closer."""
