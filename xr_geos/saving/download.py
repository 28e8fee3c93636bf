"""Saves the granules of a span, whole or as subsets."""

import json
import os
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
from tqdm import tqdm

from xr_geos.common.dates import DateLike
from xr_geos.common.threads import abandon_pauses, interruptible
from xr_geos.conventions.granule import Granule
from xr_geos.conventions.identity import Hint
from xr_geos.errors import (
    BadFileError,
    BadRequestError,
    GranuleMismatchError,
    MissingGranuleError,
    OutputExistsError,
    warn,
)
from xr_geos.formats import open_raw
from xr_geos.formats.raw import RawFile
from xr_geos.opening import open_granules
from xr_geos.products import registry
from xr_geos.products.calendar import campaign_starts, only_campaign, stamp_offsets
from xr_geos.products.model import Collection
from xr_geos.products.registry import archive_paths, parse_name
from xr_geos.saving import transfer
from xr_geos.saving.export import export
from xr_geos.series import gaps
from xr_geos.series.checks import check_collection, check_date
from xr_geos.series.finding import find_granules
from xr_geos.series.folders import best_by_start, granules_under
from xr_geos.series.request import Request, parse_request
from xr_geos.sources.files import LocalFile
from xr_geos.sources.locations import Location, Root, Url, absolute_path, file_name

#: The time in a granule's name; None for constants.
Start = np.datetime64 | None

#: Records in a subset what it was cut to, so that a second run can tell it from another's.
SUBSET_ATTR = "geos_subset"
_SUBSET_SUFFIX = ".SUB.nc"
# How many granules a dry run asks about; the rest are taken to be of their average size.
_SAMPLED = 10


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
    storage_options: Mapping[str, Any] | None = None,
) -> list[Path]:
    """Save a collection's files for a span of dates, whole or in part.

    Files that are already good are skipped, and an interrupted one resumes. With `variables`,
    `bbox` or `levels`, only that part of each granule is fetched, and is saved as ``*.SUB.nc``.

    Parameters
    ----------
    esdt, start, end, root, variables, bbox, levels, init, cache_dir, storage_options
        As in `open_collection`.
    dest
        The folder to save in. It is made if need be.
    missing
        For granules that the archive lacks: "raise" after saving the others, or "skip"
        with a warning.
    overwrite
        Fetch every granule anew, and replace whatever has its name.
    workers
        How many granules are fetched at once.
    progress
        Show a progress bar. Default: only on a terminal.

    Returns
    -------
    list of pathlib.Path
        The files, in time order.

    Examples
    --------
    >>> paths = xr_geos.samples.write_archive("M2T1NXSLV", "2020-01-01", "2020-01-02", "mirror")
    >>> saved = xr_geos.download(
    ...     "M2T1NXSLV", "2020-01-01", "2020-01-02", "data", root="mirror", variables="T2M"
    ... )
    >>> saved[0].name
    'MERRA2_400.tavg1_2d_slv_Nx.20200101.SUB.nc'
    """
    keywords = {
        "root": root,
        "init": init,
        "cache_dir": cache_dir,
        "storage_options": storage_options,
    }
    jobs = plan_downloads(esdt, dest, missing, start, end, variables, bbox, levels, **keywords)
    return [
        p for job in jobs for p in job.run(overwrite=overwrite, workers=workers, progress=progress)
    ]


def plan_downloads(
    esdt: str | Collection, dest: str | os.PathLike[str], missing: str, *asked: Any, **keywords: Any
) -> list["Download"]:
    """One download, or one for each member of an ensemble. The rest is for `parse_request`."""
    if missing not in ("raise", "skip"):
        raise BadRequestError(f'missing={missing!r} is neither "raise" nor "skip".')
    # Gaps are reported at the end, once the other granules are saved.
    collection, request = (
        registry.collection(esdt),
        parse_request(*asked, **keywords, missing="nan"),
    )
    is_open_ended = request.first is None or request.last is None
    if collection.has_dated_files and request.init is None and is_open_ended:
        raise BadRequestError("A download needs both start and end: a whole record is terabytes.")
    parts = [collection]
    if collection.members:
        starts = campaign_starts(collection, request.first, request.last)
        parts = registry.members_of(collection, only_campaign(collection, starts))

    def plan(part: Collection) -> Download:
        inventory = find_granules(part, request)
        granules = list(zip(list(inventory.starts) or [None], inventory.locations, strict=True))
        return Download(part, request, granules, Path(absolute_path(dest)), missing == "skip")

    return [plan(part) for part in parts]


class _Stopped(Exception):
    """Another granule has failed, or the user has interrupted."""


@dataclass
class Download:
    collection: Collection
    request: Request
    #: A location of None is known to be missing.
    granules: list[tuple[Start, Location | None]]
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
        present, stop, counting = self._present(), threading.Event(), threading.Lock()
        causes: list[MissingGranuleError] = []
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

        def save(start: Start, location: Location | None) -> Path | None:
            advance(0)
            path = None if overwrite else present.get(start)
            try:
                if path and self._is_good(path, start):
                    advance(1)
                    return path
                if location:
                    return self._save(start, location, overwrite, advance)
            except MissingGranuleError as error:
                if location and location.is_known_to_exist:
                    stop.set()
                    raise
                causes.append(error)
            except BaseException:
                stop.set()
                raise
            advance(1)
            return None

        with bar, ThreadPoolExecutor(workers) as pool:
            try:
                futures: list[Future[Path | None]] = []
                # A subset's first granule goes alone: of two rival downloads, one then stops there.
                alone = 1 if self.subset else 0
                for batch in (self.granules[:alone], self.granules[alone:]):
                    futures += [pool.submit(interruptible(save), *pair) for pair in batch]
                    # Windows cannot interrupt a wait that has no time limit.
                    while wait(futures, timeout=0.5).not_done:
                        pass
            except KeyboardInterrupt:
                stop.set()
                abandon_pauses()
                raise
        errors = (future.exception() for future in futures)
        if error := next((e for e in errors if e and not isinstance(e, _Stopped)), None):
            raise error
        paths = [future.result() for future in futures]
        absent = [start for (start, _), path in zip(self.granules, paths, strict=True) if not path]
        transfer.remove_stale_parts(self.folder, [path for path in paths if path])
        if absent:
            self._report(absent, causes)
        return [path for path in paths if path]

    def estimate(self, overwrite: bool) -> tuple[int, int]:
        """How many granules are still to be fetched, and about how many bytes they come to."""
        present = {} if overwrite else self._present()
        needed = [
            location
            for start, location in self.granules
            if location and not (start in present and self._is_of_this_selection(present[start]))
        ]
        sizes = []
        for location in needed[:: -(-len(needed) // _SAMPLED) or 1]:
            try:
                if self.subset:
                    sizes.append(sum(field.nbytes for field in self._cut(location).values()))
                else:
                    sizes.append(
                        location.visit(partial(transfer.ask_about, access=location.access)).size
                        or 0
                    )
            except MissingGranuleError:
                if not self.skips_missing:
                    raise
        return len(needed), round(sum(sizes) / max(len(sizes), 1) * len(needed))

    def _present(self) -> dict[Start, Path]:
        """The files of this kind, whole or subset, that the folder has and none has superseded."""
        if not self.folder.is_dir():
            return {}
        top = [str(path) for path in self.folder.iterdir()]
        found = granules_under(self.collection, str(self.folder), None, None, lambda _: ([], top))
        alike = [
            file
            for file in found
            if file.name.init == self.request.init
            and file.path.endswith(_SUBSET_SUFFIX) == bool(self.subset)
            and file.name.version >= self._usual_version(file.name.start)
        ]
        return {start: Path(file.path) for start, file in best_by_start(alike).items()}

    def _usual_version(self, start: Start) -> int:
        name = parse_name(archive_paths(self.collection, start, self.request.init)[0])
        return name.version if name else 0

    def _is_of_this_selection(self, path: Path) -> bool:
        raw = _header(path)
        return raw is not None and raw.attrs.get(SUBSET_ATTR) == self.subset

    def _is_good(self, path: Path, start: Start) -> bool:
        """Whether the file itself shows that it is what would be saved."""
        raw = _header(path)
        if raw is None or raw.attrs.get(SUBSET_ATTR) != self.subset:
            return False
        try:
            granule = self._checked(raw, start)
        except (BadFileError, GranuleMismatchError):
            return False
        return bool(self.subset) or _is_whole(granule, self.collection)

    def _checked(self, raw: RawFile, start: Start) -> Granule:
        granule = Granule(raw, Hint(self.collection))
        check_collection(granule, self.collection)
        check_date(raw.name, granule.stamps, self.collection, start)
        return granule

    def _save(
        self, start: Start, location: Location, overwrite: bool, advance: Callable[[float], None]
    ) -> Path:
        original = location.visit(partial(transfer.ask_about, access=location.access))
        name = file_name(original.url)
        stem = name.removesuffix(".nc4").removesuffix(_SUBSET_SUFFIX)
        target = self.folder / (stem + _SUBSET_SUFFIX if self.subset else name)
        # The name is looked at first, so that a file which appears meanwhile is never replaced.
        is_taken = os.path.lexists(target)
        if is_taken and not overwrite and _header(target):
            is_same = (
                self._is_good(target, start)
                if self.subset
                else transfer.is_copy_of(target, original)
            )
            if not is_same:
                raise OutputExistsError(
                    f"{target} is there already, with other contents. Choose another dest, or ask "
                    "to overwrite it (--overwrite)."
                )
            advance(1)
        elif self.subset:
            place = Url(original.url, location.access) if location.is_remote else location
            self._checked(open_raw(place.open()), start)
            identity = {"GranuleID": name, "Filename": name, SUBSET_ATTR: self.subset}
            try:
                export(
                    self._cut(place).assign_attrs(identity), target, overwrite=overwrite or is_taken
                )
            except OutputExistsError:
                if not self._is_good(target, start):  # Otherwise the same download got there first.
                    raise
            advance(1)
        else:
            share = 1 / original.size if original.size else 0
            check = partial(self._checked, start=start)
            transfer.transfer(original, target, check, lambda count: advance(count * share))
            advance(not share)
        return target

    def _cut(self, location: Location) -> xr.Dataset:
        request = self.request
        return open_granules(
            [location], variables=request.variables, bbox=request.bbox, levels=request.levels
        )

    def _report(self, absent: list[Start], causes: list[MissingGranuleError]) -> None:
        starts = np.array([start for start in absent if start is not None], "M8[s]")
        dates = f" ({gaps.dates_text(self.collection, starts)})" if starts.size else ""
        cause = f" {min(map(str, causes))}".replace('"nan" to fill it', '"skip"') if causes else ""
        message = (
            f"{len(absent)} of the granules are missing{dates}; any others were saved in "
            f"{self.folder}.{cause}"
        )
        if not self.skips_missing:
            raise MissingGranuleError(message)
        warn(message)


def _header(path: Path) -> RawFile | None:
    try:
        return open_raw(LocalFile(path))
    except (BadFileError, MissingGranuleError):
        return None


def _is_whole(granule: Granule, collection: Collection) -> bool:
    grid, sizes = collection.grid, granule.raw.sizes
    lengths = {axis: sizes.get(name) for axis, name in granule.axes.items()}
    is_dated = collection.has_dated_files
    expected = {
        "lat": grid.lat_count if grid else None,
        "lon": grid.lon_count if grid else None,
        "lev": len(collection.levels) or None,
        "time": len(stamp_offsets(collection)) if is_dated else lengths.get("time"),
    }
    always = [
        v.name
        for v in collection.variables.values()
        if not (v.added or v.removed or v.renamed or v.variance_of)
    ]
    return all(lengths.get(axis) == length for axis, length in expected.items()) and all(
        name in granule.raw.variables for name in always
    )
