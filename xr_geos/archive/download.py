"""Saves the granules of a span, whole or as subsets."""

import json
import os
import threading
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar
from urllib.parse import unquote

import numpy as np
import xarray as xr
from tqdm import tqdm

from xr_geos.archive import transfer
from xr_geos.archive.export import export
from xr_geos.archive.finding import best_by_start, find_granules
from xr_geos.archive.granules import open_granules
from xr_geos.archive.inventory import only_record
from xr_geos.archive.locations import Remote, Url, absolute_path, open_location
from xr_geos.archive.request import Request, parse_request
from xr_geos.archive.roots import Root, take_inventory
from xr_geos.conventions.granule import Granule
from xr_geos.errors import (
    BadFileError,
    BadRequestError,
    GeosWarning,
    MissingGranuleError,
    OutputExistsError,
)
from xr_geos.products import registry
from xr_geos.products.calendar import record_starts, stamp_offsets
from xr_geos.products.dates import DateLike, parse_instant
from xr_geos.products.model import Collection
from xr_geos.products.names import base_name

T = TypeVar("T")

#: Records in a subset what it was cut to, so that a second run can tell it from another's.
SUBSET_ATTR = "geos_subset"
# How many granules a dry run asks about; the rest are taken to be of their average size.
_SAMPLED = 5
_MOST_LISTED = 5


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
) -> "list[Download]":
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
    skips = missing == "skip"
    parts = [collection]
    if collection.members:
        campaign = only_record(collection, record_starts(collection, request.first, request.last))
        parts = registry.members_of(collection, campaign)

    def plan(part: Collection) -> Download:
        inventory = take_inventory(
            part, root, request.first, request.last, run, fills_gaps=skips, cache_dir=cache_dir
        )
        starts = list(inventory.starts) or [None]
        granules = [pair for pair in zip(starts, inventory.locations, strict=True) if pair[1]]
        absent = len(starts) - len(granules)
        return Download(part, request, run, granules, absent, Path(absolute_path(dest)), skips)

    return [plan(part) for part in parts]


@dataclass
class Download:
    collection: Collection
    request: Request
    init: np.datetime64 | None
    #: The time in each granule's name, and its location.
    granules: list[tuple[np.datetime64 | None, Any]]
    known_absent: int
    folder: Path
    skips_missing: bool

    @property
    def subset(self) -> str | None:
        """The selection, as text that is the same for the same selection."""
        request = self.request
        parts = {
            "variables": request.variables and sorted(name.lower() for name in request.variables),
            "bbox": request.bbox,
            "levels": request.levels,
        }
        return json.dumps(parts) if any(parts.values()) else None

    def run(self, *, overwrite: bool, workers: int, progress: bool | None) -> list[Path]:
        if not isinstance(workers, int) or workers < 1:
            raise BadRequestError(f"workers={workers!r} is not a whole number from 1 up.")
        present, stop, absences = self._present(), threading.Event(), []
        counting = threading.Lock()
        bar = tqdm(
            total=len(self.granules),
            desc=self.collection.esdt,
            bar_format="{l_bar}{bar}| {n:.1f}/{total} granules [{elapsed}<{remaining}]",
            disable=None if progress is None else not progress,
        )

        def advance(granules: float) -> None:
            if stop.is_set():
                raise _Stopped
            with counting:
                bar.update(min(granules, len(self.granules) - bar.n))

        def save(start: np.datetime64 | None, location: Any) -> Path | None:
            advance(0)
            try:
                if start in present and self._is_good(present[start]):
                    advance(1)
                    return present[start]
                return self._save(location, overwrite, advance)
            except MissingGranuleError as error:
                absences.append(str(error))
                advance(1)
                return None
            except BaseException:
                stop.set()
                raise

        with bar, ThreadPoolExecutor(workers) as pool:
            futures = [pool.submit(save, *granule) for granule in self.granules]
            try:
                errors = [future.exception() for future in futures]
            finally:
                stop.set()  # On Ctrl-C, the workers stop at their next piece.
        if error := next((e for e in errors if e and not isinstance(e, _Stopped)), None):
            raise error
        self._report_absences(sorted(absences))
        return [path for future in futures if (path := future.result())]

    def estimate(self) -> tuple[int, int]:
        """How many granules are still to be fetched, and about how many bytes they come to."""
        present = self._present()
        needed = [
            location
            for start, location in self.granules
            if not (start in present and self._is_good(present[start], asks_later=True))
        ]
        sizes = []
        for location in needed[:: max(len(needed) // _SAMPLED, 1)][: 2 * _SAMPLED]:
            try:
                if self.subset:
                    sizes.append(sum(field.nbytes for field in self._cut(location).values()))
                else:
                    sizes.append(_visit(location, transfer.ask_about).size or 0)
            except MissingGranuleError:
                if not self.skips_missing:
                    raise
        return len(needed), round(sum(sizes) / max(len(sizes), 1) * len(needed))

    def _present(self) -> dict[np.datetime64 | None, Path]:
        """The files of this kind, whole or subset, that the folder already has."""
        if not self.folder.is_dir():
            return {}
        top = [str(path) for path in self.folder.iterdir()]
        found = find_granules(self.collection, str(self.folder), None, None, lambda _: ([], top))
        alike = [
            file
            for file in found
            if file.name.init == self.init and file.path.endswith(".SUB.nc") == bool(self.subset)
        ]
        return {start: Path(file.path) for start, file in best_by_start(alike).items()}

    def _is_good(self, path: Path, asks_later: bool = False) -> bool:
        """Whether the file itself shows that it is what would be saved."""
        try:
            raw = open_location(path)
            if self.subset or asks_later:
                return raw.attrs.get(SUBSET_ATTR) == self.subset
            return _is_whole(Granule(raw), self.collection)
        except BadFileError:
            return False

    def _save(self, location: Any, overwrite: bool, advance: Callable[[float], None]) -> Path:
        original = _visit(location, transfer.ask_about)
        name = base_name(unquote(original.url.rpartition("?file=")[2].partition("?")[0]))
        if self.subset:
            target = self.folder / f"{name.removesuffix('.nc4').removesuffix('.SUB.nc')}.SUB.nc"
        else:
            target = self.folder / name
        if _opens(target):
            if self._is_good(target) or (not self.subset and transfer.is_copy_of(target, original)):
                advance(1)
                return target
            if not overwrite:
                raise OutputExistsError(
                    f"{target} is there already, with other contents. Choose another dest, or ask "
                    "to overwrite it (--overwrite)."
                )
        if self.subset:
            identity = {"GranuleID": name, "Filename": name, SUBSET_ATTR: self.subset}
            source = (
                Url(original.url, location.cache_dir) if isinstance(location, Remote) else location
            )
            export(self._cut(source).assign_attrs(identity), target, overwrite=True)
            advance(1)
        else:
            transfer.transfer(
                original, target, lambda count: advance(count / (original.size or np.inf))
            )
            advance(original.size is None)
        return target

    def _cut(self, location: Any) -> xr.Dataset:
        request = self.request
        return open_granules(
            [location],
            variables=request.variables,
            bbox=request.bbox,
            levels=request.levels,
            collection=self.collection,
        )

    def _report_absences(self, absences: list[str]) -> None:
        count = len(absences) + self.known_absent
        if not count:
            return
        more = f" And {count - _MOST_LISTED} more." if count > _MOST_LISTED else ""
        message = (
            f"{count} of the granules are missing; any others were saved in {self.folder}. "
            f"{' '.join(absences[:_MOST_LISTED])}{more}"
        ).replace('pass missing="nan" to fill it', 'pass missing="skip"')
        if not self.skips_missing:
            raise MissingGranuleError(message)
        warnings.warn(message, GeosWarning, stacklevel=4)


class _Stopped(Exception):
    """Another granule has failed, or the user has interrupted."""


def _visit(location: Any, action: Callable[[str], T]) -> T:
    # fsspec takes a plain path as a local file.
    return location.visit(action) if isinstance(location, Remote) else action(location)


def _opens(path: Path) -> bool:
    try:
        open_location(path)
    except (BadFileError, MissingGranuleError):
        return False
    return True


def _is_whole(granule: Granule, collection: Collection) -> bool:
    grid, sizes = collection.grid, granule.raw.sizes
    lengths = {axis: sizes.get(name) for axis, name in granule.axes.items()}
    is_dated = collection.granule != "record"
    expected = {
        "lat": grid.lat_count if grid else None,
        "lon": grid.lon_count if grid else None,
        "lev": len(collection.levels) or None,
        "time": len(stamp_offsets(collection)) if is_dated else lengths.get("time"),
    }
    always = [
        v.name for v in collection.variables.values() if not (v.added or v.removed or v.renamed)
    ]
    return (
        granule.identity.collection == collection
        and all(lengths.get(axis) == length for axis, length in expected.items())
        and all(name in granule.raw.variables for name in always)
    )
