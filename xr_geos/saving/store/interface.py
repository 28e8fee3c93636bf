"""`build_store`: its arguments, and whether they mean a new store or the one that is there."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from xr_geos.common.dates import DateLike
from xr_geos.common.extras import require
from xr_geos.common.names import folded
from xr_geos.errors import Advice, BadRequestError, Option, OutputExistsError
from xr_geos.products import registry
from xr_geos.products.model import Collection
from xr_geos.series.cost import Cost
from xr_geos.series.request import Request, parse_request
from xr_geos.sources.access import Access
from xr_geos.sources.filesystems import can_be_listed
from xr_geos.sources.locations import Root, is_url, locate
from xr_geos.sources.s3_logins import is_earthdata_bucket
from xr_geos.time_major.store_record import Record
from xr_geos.time_major.store_root import is_zarr_store, read_root

if TYPE_CHECKING:
    from xr_geos.saving.store.job import StoreJob

_USUAL_PRODUCT = "merra2"
_NAME_ANOTHER = "Name a new path, or delete that one first."


def build_store(
    path: str | os.PathLike[str],
    variables: str | Iterable[str] | None = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    *,
    bbox: Sequence[float] | None = None,
    levels: float | Iterable[float] | None = None,
    product: str | None = None,
    cadence: str | None = None,
    collections: str | Iterable[str | Collection] | None = None,
    root: Root = None,
    missing: Literal["raise", "nan"] = "nan",
    cache_dir: Root = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    dry_run: bool = False,
) -> Path | str | Cost:
    """Write a box's fields as a Zarr store, laid out place by place, or bring one up to date.

    Pass the store as `root`, and decades at a place are read in about a second. Called again, with
    the same arguments or with only the path, this goes on from the last finished block, adds what
    has been published since, and retries the gaps. If a client of dask.distributed is active, its
    workers do the reading and the writing.

    Parameters
    ----------
    path
        A folder, or an fsspec URL such as `s3://bucket/iberia.zarr`.
    variables
        As in `open_variables`. For a derived variable, its inputs are stored.
    start, end
        The first and the last date. By default, all that every collection has under `root`.
    product, cadence
        As in `open_variables`. For a new store the defaults are "merra2" and "hourly".
    bbox, levels, collections, cache_dir
        As in `open_variables`.
    root
        Where the granules are. For an existing store the default is where they were last time.
    missing
        "nan" records a missing granule as a gap, and warns. "raise" stops at it.
    storage_options
        The options of the fsspec file system of `path`, or of `root`. They are never stored.
    progress
        Whether to show a progress bar. By default, only on a terminal.
    dry_run
        Write nothing and read no values, but return what would be fetched from servers.

    Returns
    -------
    pathlib.Path, str or Cost
        The store's folder, or its URL. After a dry run, the cost, with `bytes` and `requests`.

    Examples
    --------
    >>> paths = xr_geos.samples.write_archive("M2T1NXSLV", "2020-01-01", "2020-01-02", "data")
    >>> store = xr_geos.build_store("europe.zarr", "T2M", bbox=(-15, 30, 30, 60), root="data")
    >>> xr_geos.open_variables("T2M", root=store).sizes["time"]
    48
    """
    request = parse_request(
        start, end, variables, bbox, levels, root=root, missing=missing, cache_dir=cache_dir
    )
    address = _parse_address(path)
    access = Access.of(request.access.cache_dir, storage_options)
    given = _given_arguments(request, product, cadence, collections)
    job = _plan_job(address, access, given, request, has_root=root is not None)
    blocks = job.plan()
    cost = job.cost(blocks)
    if dry_run:
        return cost
    cost.say()
    job.run(blocks, stops_at_gaps=not request.fills_gaps, progress=progress)
    return address if is_url(address) else Path(address)


def _parse_address(path: str | os.PathLike[str]) -> str:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise BadRequestError(f"The store's path must be a folder or a URL, not {path!r}.")
    address = locate(os.fspath(path)).name
    if not is_url(address):
        return address
    if not can_be_listed(address):
        raise BadRequestError(
            f"A store cannot be written to {address}.",
            advice=["Name a folder, or a URL such as s3://bucket/name.zarr."],
        )
    return address.rstrip("/")


def _given_arguments(
    request: Request,
    product: str | None,
    cadence: str | None,
    collections: str | Iterable[str | Collection] | None,
) -> dict[str, Any]:
    """Return the arguments that choose a store's contents, as its record has them."""
    if isinstance(collections, str | Collection):
        collections = [collections]
    given = {
        "variables": list(request.variables or ()),
        "start": None if request.first is None else str(request.first),
        "bbox": list(request.bbox or ()),
        "levels": sorted(set(request.levels or ())),
        "product": product and registry.product_named(product).key,
        "cadence": cadence,
        "collections": [getattr(each, "esdt", each) for each in collections or ()],
    }
    return {name: value or None for name, value in given.items()}


def _plan_job(
    address: str, access: Access, given: dict[str, Any], request: Request, *, has_root: bool
) -> "StoreJob":
    """Look at what is at the address, and decide whether to begin a store or to go on with it."""
    require("zarr", extra="zarr", purpose="Building a store")
    from xr_geos.saving.store.contents import plan_contents
    from xr_geos.saving.store.job import StoreJob
    from xr_geos.saving.store.lease import is_left_by_a_writer
    from xr_geos.time_major.store_files import StoreFiles

    files = StoreFiles(address, access)
    is_file = not files.is_remote and os.path.isfile(address)
    found = None if is_file else read_root(address, access)
    if found is None and not all(map(is_left_by_a_writer, files.names())):
        raise OutputExistsError(
            f"{address} exists, and is not a store that xr-geos built.", advice=[_NAME_ANOTHER]
        )

    has_steps = found is not None and found.record.step_count > 0
    if found is not None and (has_steps or given["variables"] is None):
        _require_same_contents(given, found.record, address)
        asked = found.record.asked
        if not has_root:
            request = replace(request, root=_recorded_root(found.record))
    elif given["variables"] is None:
        raise BadRequestError(
            f"There is no store at {address}.", advice=["To begin one, name its variables."]
        )
    else:
        defaults = {"product": _USUAL_PRODUCT, "cadence": "hourly"}
        asked = {name: value or defaults.get(name) for name, value in given.items()}

    request = _request_for_granules(asked, request, address, access)
    if found is not None and has_steps:
        return StoreJob(files, found, found, {}, request)
    contents = plan_contents(asked, request)
    return StoreJob(files, found, contents.root, contents.timeless, request)


def _require_same_contents(given: dict[str, Any], record: Record, address: str) -> None:
    """Refuse arguments that ask for anything but what the store was built for."""
    for name, value in given.items():
        built_for = record.asked[name]
        if value is None or _comparable(value, name) == _comparable(built_for, name):
            continue
        if name == "start" and _is_first_step(np.datetime64(value), record):
            continue
        was = f"with {name} {built_for}" if built_for else f"without {name}"
        raise OutputExistsError(
            f"{address} is a store that was built {was}, and cannot be changed to {value}.",
            advice=["To bring it up to date, give only its path.", _NAME_ANOTHER],
        )


def _comparable(value: Any, name: str) -> Any:
    if name in ("variables", "collections"):
        return set(map(folded, value or ()))
    return value


def _is_first_step(start: np.datetime64, record: Record) -> bool:
    return record.along_time[0].steps.count_before(start) == 0


def _recorded_root(record: Record) -> str | None:
    if record.root_had_query:
        raise BadRequestError(
            f"The store was built from {record.root} with a query, which it does not keep, since "
            "that may be a signature.",
            advice=[Advice("Give the whole address again, with ", Option("root"), ".")],
        )
    return record.root


def _request_for_granules(
    asked: dict[str, Any], request: Request, address: str, access: Access
) -> Request:
    """Make the request by which the store's granules are opened."""
    root = request.root
    root_access = access if _shares_options(root, address) else request.access
    if root is not None and is_zarr_store(root, root_access):
        raise BadRequestError(
            f"A store is built from granules, and {root} is itself a store.",
            advice=[Advice("Give the granules' folder or URL with ", Option("root"), ".")],
        )
    # Gaps are always let through, so that the job can tell which steps they are.
    parsed = parse_request(
        asked["start"], None, asked["variables"], asked["bbox"], asked["levels"], missing="nan"
    )
    return replace(parsed, last=request.last, root=root, access=root_access)


def _shares_options(root: str | None, address: str) -> bool:
    """Whether `storage_options` are meant for the root too. A store's keys go to no other host."""
    if not is_url(address):
        return True
    if root is None or is_earthdata_bucket(root):
        return False
    return root.partition(":")[0] == address.partition(":")[0]
