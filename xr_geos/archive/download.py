"""Saves the granules of a span, whole or as subsets."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Literal

from xr_geos.archive.download_job import Download
from xr_geos.archive.inventory import only_record
from xr_geos.archive.locations import Root, absolute_path
from xr_geos.archive.request import parse_request
from xr_geos.archive.roots import take_inventory
from xr_geos.errors import (
    BadRequestError,
)
from xr_geos.products import registry
from xr_geos.products.calendar import record_starts
from xr_geos.products.dates import DateLike, parse_instant
from xr_geos.products.model import Collection


def download(
    esdt: str | Collection,
    start: DateLike | None = None,
    end: DateLike | None = None,
    dest: str | os.PathLike[str] = "data",
    *,
    root: Root = None,
    variables: str | Iterable[str] | None = None,
    bbox: Sequence[float] | None = None,
    levels: float | Iterable[float] | None = None,
    init: DateLike | None = None,
    missing: Literal["raise", "skip"] = "raise",
    overwrite: bool = False,
    workers: int = 4,
    progress: bool | None = None,
    cache_dir: Root = None,
) -> list[Path]:
    """Save the granules of a span in the folder `dest`, and return their paths in time order.

    Files that are already good are skipped, and an interrupted one resumes. With `variables`,
    `bbox` or `levels`, only that part of each granule is fetched, and is saved as ``*.SUB.nc``.

    The other arguments are those of `open_collection`.

    Parameters
    ----------
    missing
        For granules that the archive lacks: "raise" after saving the others, or "skip"
        with a warning.
    overwrite
        Replace a readable file that has a granule's name but other contents.
    workers
        How many granules are fetched at once.
    progress
        Show a progress bar. Default: only on a terminal.
    """
    jobs = plan_downloads(
        esdt, start, end, dest, root, variables, bbox, levels, init, missing, cache_dir
    )
    return [
        p for job in jobs for p in job.run(overwrite=overwrite, workers=workers, progress=progress)
    ]


def plan_downloads(
    esdt: str | Collection,
    start: DateLike | None,
    end: DateLike | None,
    dest: str | os.PathLike[str],
    root: Root,
    variables: str | Iterable[str] | None,
    bbox: Sequence[float] | None,
    levels: float | Iterable[float] | None,
    init: DateLike | None,
    missing: str,
    cache_dir: Root,
) -> list[Download]:
    """One download, or one for each member of an ensemble."""
    if missing not in ("raise", "skip"):
        raise BadRequestError(f'missing={missing!r} is neither "raise" nor "skip".')
    collection = registry.collection(esdt)
    request = parse_request(
        start=start,
        end=end,
        variables=variables,
        bbox=bbox,
        levels=levels,
        missing="raise",
        chunks=None,
        vertical="native",
    )
    if collection.granule != "record" and init is None and (start is None or end is None):
        raise BadRequestError("A download needs both start and end: a whole record is terabytes.")
    run = None if init is None else parse_instant(init)
    parts = [collection]
    if collection.members:
        campaign = only_record(collection, record_starts(collection, request.first, request.last))
        parts = registry.members_of(collection, campaign)

    def plan(part: Collection) -> Download:
        # Gaps are reported at the end, once the other granules are saved.
        inventory = take_inventory(
            part, root, request.first, request.last, run, fills_gaps=True, cache_dir=cache_dir
        )
        granules = list(zip(list(inventory.starts) or [None], inventory.locations, strict=True))
        return Download(part, request, run, granules, Path(absolute_path(dest)), missing == "skip")

    return [plan(part) for part in parts]
