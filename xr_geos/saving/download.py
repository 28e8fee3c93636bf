"""Saves the granules of a span, whole or as subsets."""

import itertools
import json
import math
import os
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
from tqdm import tqdm

from xr_geos.common.dates import DateLike
from xr_geos.common.threads import abandon_pauses, interruptible
from xr_geos.errors import (
    Advice,
    BadRequestError,
    GeosError,
    MissingGranuleError,
    Option,
    OutputExistsError,
    warn,
)
from xr_geos.formats import open_raw
from xr_geos.opening import open_granules
from xr_geos.products import registry
from xr_geos.products.calendar import campaign_starts, only_campaign
from xr_geos.products.model import Collection
from xr_geos.saving import transfer
from xr_geos.saving.destination import SUBSET_ATTR, Destination, Start, read_header
from xr_geos.saving.download_cost import subset_traffic, whole_traffic
from xr_geos.saving.export import export
from xr_geos.series import gaps
from xr_geos.series.cost import Cost
from xr_geos.series.finding import find_granules
from xr_geos.series.latest_run import with_latest_run
from xr_geos.series.request import Request, parse_request
from xr_geos.sources.locations import (
    LocalPath,
    Location,
    Root,
    Url,
    absolute_path,
    any_remote,
    file_name,
)
from xr_geos.sources.traffic import Traffic

# How many granules a dry run asks about; the rest are taken to be of their average size.
_MOST_SAMPLED = 10
_SKIP_ADVICE = Advice("Or pass ", Option("missing", "skip"), " to go without what is missing.")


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
    dry_run: bool = False,
) -> Any:
    """Save a collection's files for a span of dates, whole or in part.

    Files that are already good are skipped, and an interrupted one resumes. With `variables`,
    `bbox` or `levels`, only that part of each granule is fetched, and is saved as ``*.SUB.nc``.
    Before it reads from a server, it prints what that will cost to standard error.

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
        Show a progress bar. Default: only on a terminal. False also leaves the cost unsaid.
    dry_run
        Save nothing, and return the cost: an object with `bytes` and `requests`.

    Returns
    -------
    list of pathlib.Path
        The files, in time order; or with `dry_run`, the cost.

    Examples
    --------
    >>> paths = xr_geos.samples.write_archive("M2T1NXSLV", "2020-01-01", "2020-01-02", "mirror")
    >>> saved = xr_geos.download(
    ...     "M2T1NXSLV", "2020-01-01", "2020-01-02", "data", root="mirror", variables="T2M"
    ... )
    >>> saved[0].name
    'MERRA2_400.tavg1_2d_slv_Nx.20200101.SUB.nc'
    """
    jobs = plan_downloads(
        esdt,
        dest,
        missing,
        start,
        end,
        variables=variables,
        bbox=bbox,
        levels=levels,
        root=root,
        init=init,
        cache_dir=cache_dir,
        storage_options=storage_options,
    )
    if dry_run:
        return cost_of(jobs, overwrite=overwrite, is_dry_run=True)
    if progress is not False:
        cost_of(jobs, overwrite=overwrite).say()
    paths = []
    for job in jobs:
        paths += job.run(overwrite=overwrite, workers=workers, progress=progress)
    return paths


def plan_downloads(
    esdt: str | Collection,
    dest: str | os.PathLike[str],
    missing: str,
    start: DateLike | None,
    end: DateLike | None,
    **keywords: Any,
) -> list["Download"]:
    """Find the granules, and return one download, or one for each member of an ensemble.

    `keywords` are the other arguments of `download` that say what is wanted, and from where.
    """
    if missing not in ("raise", "skip"):
        raise BadRequestError(f'missing={missing!r} is neither "raise" nor "skip".')
    collection = registry.collection(esdt)
    # With "nan", a gap does not stop the search. Gaps are reported once the rest is saved.
    request = parse_request(start, end, missing="nan", **keywords)
    request = with_latest_run(request, [collection])
    is_open_ended = request.first is None or request.last is None
    if collection.has_dated_files and request.init is None and is_open_ended:
        raise BadRequestError("A download needs both start and end: a whole record is terabytes.")

    collections = [collection]
    if collection.members:
        campaigns = campaign_starts(collection, request.first, request.last)
        collections = registry.members_of(collection, only_campaign(collection, campaigns))

    folder = Path(absolute_path(dest))
    jobs = []
    for each in collections:
        with _no_advice_to_fill():
            inventory = find_granules(each, request)
        starts = list(inventory.starts) or [None]  # Constants have one granule, with no date.
        granules = list(zip(starts, inventory.locations, strict=True))
        destination = Destination(folder, each, request.init, _subset_text(request))
        jobs.append(Download(request, granules, destination, skips_missing=missing == "skip"))
    return jobs


def cost_of(jobs: Sequence["Download"], *, overwrite: bool, is_dry_run: bool = False) -> Cost:
    """Estimate what the downloads fetch from a server.

    A dry run asks about several granules, and fails as the download would if one is missing.
    """
    total = Traffic()
    for job in jobs:
        if any_remote(location for _, location in job.granules):
            with _no_advice_to_fill():
                total += job.traffic(overwrite=overwrite, is_dry_run=is_dry_run)
    return Cost(round(total.bytes), round(total.requests))


def _subset_text(request: Request) -> str | None:
    """Return the selection as text that is the same for the same selection; None for all."""
    variables = None
    if request.variables:
        variables = sorted(name.lower() for name in request.variables)
    selection = {"variables": variables, "bbox": request.bbox, "levels": request.levels}
    return json.dumps(selection) if any(selection.values()) else None


@contextmanager
def _no_advice_to_fill() -> Iterator[None]:
    """Take out of errors the reader's advice to fill gaps with NaN, which a download refuses."""
    try:
        yield
    except GeosError as error:
        if not any(gaps.FILL_WITH_NAN in advice.parts for advice in error.advice):
            raise
        raise type(error)(error.problem, advice=_advice_for_download(error)) from None


def _advice_for_download(error: GeosError) -> list[Advice]:
    return [advice for advice in error.advice if gaps.FILL_WITH_NAN not in advice.parts]


class _Stopped(Exception):
    """Another granule has failed, or the user has interrupted."""


class _DownloadProgress:
    """What the workers of one download share: the bar, the gaps, and the signal to stop."""

    def __init__(self, bar: "tqdm[Any]", granule_count: int) -> None:
        self.stop = threading.Event()
        #: The archive's answer for each granule that turned out to be missing.
        self.gap_errors: list[MissingGranuleError] = []
        self._bar = bar
        self._granule_count = granule_count
        self._lock = threading.Lock()

    def raise_if_stopped(self) -> None:
        if self.stop.is_set():
            raise _Stopped

    def advance(self, granules: float) -> None:
        """Count a granule, or a fraction of one. A long transfer is stopped here."""
        self.raise_if_stopped()
        with self._lock:
            # Fractions can add up to a little more than the whole, at which tqdm would warn.
            self._bar.update(min(granules, self._granule_count - self._bar.n))


@dataclass
class Download:
    """The granules of one collection that are to be saved."""

    request: Request
    #: A location of None is known to be missing.
    granules: list[tuple[Start, Location | None]]
    destination: Destination
    skips_missing: bool
    #: What the estimate has learned of granules, by the `id` of their locations, for use again.
    _asked_about: dict[int, transfer.Original] = field(default_factory=dict)

    def run(self, *, overwrite: bool, workers: int, progress: bool | None) -> list[Path]:
        """Save every granule that the archive has, then report any that it lacks."""
        if not isinstance(workers, int) or workers < 1:
            raise BadRequestError(f"workers={workers!r} is not a whole number from 1 up.")
        existing = self.destination.existing_files()
        with tqdm(
            total=len(self.granules),
            desc=self.destination.collection.esdt,
            bar_format="{l_bar}{bar}| {n:.1f}/{total} granules [{elapsed}<{remaining}]",
            disable=None if progress is None else not progress,
        ) as bar:
            shared = _DownloadProgress(bar, len(self.granules))
            with _no_advice_to_fill():
                results = self._obtain_all(existing, overwrite, workers, shared)

        saved = [path for path in results if path]
        transfer.remove_stale_parts(self.destination.folder, saved)
        absent = [
            start for (start, _), path in zip(self.granules, results, strict=True) if not path
        ]
        if absent:
            self._report_gaps(absent, shared.gap_errors)
        return saved

    def _obtain_all(
        self, existing: dict[Start, Path], overwrite: bool, workers: int, shared: _DownloadProgress
    ) -> list[Path | None]:
        """Run `_obtain` for each granule on a pool of threads. The first failure stops them all."""

        def obtain(start: Start, location: Location | None) -> Path | None:
            try:
                return self._obtain(start, location, existing.get(start), overwrite, shared)
            except BaseException:
                shared.stop.set()
                raise

        # A subset's first granule goes alone. If two downloads of different subsets race for one
        # folder, the loser then stops there, before the two have mixed their files.
        alone = 1 if self.destination.subset else 0
        futures: list[Future[Path | None]] = []
        with ThreadPoolExecutor(workers) as pool:
            try:
                for batch in (self.granules[:alone], self.granules[alone:]):
                    for start, location in batch:
                        futures.append(pool.submit(interruptible(obtain), start, location))
                    # Windows cannot interrupt a wait that has no time limit.
                    while wait(futures, timeout=0.5).not_done:
                        pass
            except KeyboardInterrupt:
                shared.stop.set()
                abandon_pauses()
                raise

        # Raise the failure itself, not the `_Stopped` of an earlier granule that it cut short.
        for future in futures:
            error = future.exception()
            if error and not isinstance(error, _Stopped):
                raise error
        return [future.result() for future in futures]

    def _obtain(
        self,
        start: Start,
        location: Location | None,
        existing: Path | None,
        overwrite: bool,
        shared: _DownloadProgress,
    ) -> Path | None:
        """Return the granule's file, fetching it if need be, or None if the archive lacks it."""
        shared.raise_if_stopped()
        if existing and not overwrite and self.destination.is_good(existing, start):
            shared.advance(1)
            return existing
        if location:
            try:
                return self._fetch(start, location, overwrite, shared)
            except MissingGranuleError as error:
                if location.is_known_to_exist:  # Such as a broken link, which is no gap.
                    raise
                shared.gap_errors.append(error)
        shared.advance(1)
        return None

    def _fetch(
        self, start: Start, location: Location, overwrite: bool, shared: _DownloadProgress
    ) -> Path:
        """Ask the archive about a granule, and save it unless the folder has just that file."""
        original = self._asked_about.pop(id(location), None) or _ask_about(location)
        target = self.destination.path_for(file_name(original.url))
        # The name is looked at first, so that a file which appears meanwhile is never replaced.
        is_taken = os.path.lexists(target)
        if is_taken and not overwrite and read_header(target):
            self._require_same_contents(target, start, original)
            shared.advance(1)
        elif self.destination.subset:
            # A remote granule may have several addresses. Read from the one that has answered.
            found = Url(original.url, location.access) if location.is_remote else location
            name = file_name(original.url)
            self._save_subset(found, name, start, target, replaces=overwrite or is_taken)
            shared.advance(1)
        else:
            self._save_whole(original, start, target, shared)
        return target

    def _require_same_contents(
        self, target: Path, start: Start, original: transfer.Original
    ) -> None:
        """Raise unless the readable file at `target` is what would be saved there."""
        if self.destination.subset:
            is_same = self.destination.is_good(target, start)
        else:
            is_same = transfer.is_copy_of(target, original)
        if not is_same:
            raise OutputExistsError(
                f"{target} is there already, with other contents.",
                advice=[
                    "Choose another dest.",
                    Advice("Or pass ", Option("overwrite", True), " to replace it."),
                ],
            )

    def _save_whole(
        self, original: transfer.Original, start: Start, target: Path, shared: _DownloadProgress
    ) -> None:
        def count_bytes(count: int) -> None:
            shared.advance(count / original.size if original.size else 0)

        check = partial(self.destination.checked_granule, start=start)
        transfer.transfer(original, target, check, count_bytes)
        if not original.size:  # With no size, the bar could not move during the transfer.
            shared.advance(1)

    def _save_subset(
        self, location: Location, name: str, start: Start, target: Path, *, replaces: bool
    ) -> None:
        """Save the selected part of the granule that the archive calls `name`."""
        self.destination.checked_granule(open_raw(location.open()), start)
        identity = {"GranuleID": name, "Filename": name, SUBSET_ATTR: self.destination.subset}
        subset = self._open_subset(location).assign_attrs(identity)
        try:
            export(subset, target, overwrite=replaces)
        except OutputExistsError:
            # It is no fault if another run of the same download got there first.
            if not self.destination.is_good(target, start):
                raise

    def _open_subset(self, location: Location) -> xr.Dataset:
        request = self.request
        return open_granules(
            [location], variables=request.variables, bbox=request.bbox, levels=request.levels
        )

    def _report_gaps(self, absent: list[Start], errors: list[MissingGranuleError]) -> None:
        """Raise, or only warn if that was asked for, of the granules that the archive lacks."""
        problem = f"{len(absent)} of the granules are missing"
        dates = np.array([start for start in absent if start is not None], "M8[s]")
        if dates.size:
            problem += f" ({gaps.dates_text(self.destination.collection, dates)})"
        problem += f"; any others were saved in {self.destination.folder}."
        advice = [Advice("Change the dates.")]
        if errors:
            # One example, and the same one whichever thread finished first.
            example = min(errors, key=lambda error: error.problem)
            problem += f" {example.problem}"
            advice = _advice_for_download(example)
        if not self.skips_missing:
            raise MissingGranuleError(problem, advice=[*advice, _SKIP_ADVICE])
        warn(problem)

    def still_needed(self, overwrite: bool) -> list[Location]:
        """List the granules that the folder lacks."""
        existing = {} if overwrite else self.destination.existing_files()
        needed = []
        for start, location in self.granules:
            is_saved = start in existing and self.destination.has_selection(existing[start])
            if location and not is_saved:
                needed.append(location)
        return needed

    def traffic(self, *, overwrite: bool, is_dry_run: bool) -> Traffic:
        """Estimate what is fetched for the granules that are still needed, from a server."""
        needed = self.still_needed(overwrite)
        found = self._sampled(needed, raises_at_gap=is_dry_run and not self.skips_missing)
        # The download itself starts as soon as one granule has given a size.
        sampled = list(itertools.islice(found, None if is_dry_run else 1))
        if not sampled:
            return Traffic()
        if self.destination.subset:
            return subset_traffic(sampled[0], len(needed), self._open_subset)
        return whole_traffic(sampled, len(needed))

    def local_size(self, needed: list[Location]) -> int:
        """Estimate the bytes of these local granules, or of their subsets before compression."""
        sizes = []
        with _no_advice_to_fill():
            for original in self._sampled(needed, raises_at_gap=True):
                if self.destination.subset:
                    subset = self._open_subset(LocalPath(original.url))
                    sizes.append(sum(each.nbytes for each in subset.values()))
                else:
                    sizes.append(original.size or 0)
        return round(len(needed) * sum(sizes) / len(sizes)) if sizes else 0

    def _sampled(
        self, needed: list[Location], *, raises_at_gap: bool
    ) -> Iterator[transfer.Original]:
        """Ask about a few of the granules, spread over the span."""
        stride = max(math.ceil(len(needed) / _MOST_SAMPLED), 1)
        for location in needed[::stride]:
            try:
                self._asked_about[id(location)] = _ask_about(location)
            except MissingGranuleError as error:
                if not raises_at_gap:
                    continue
                if location.is_known_to_exist:  # The download itself would not skip it.
                    raise
                advice = [*_advice_for_download(error), _SKIP_ADVICE]
                raise MissingGranuleError(error.problem, advice=advice) from None
            yield self._asked_about[id(location)]


def _ask_about(location: Location) -> transfer.Original:
    """Ask about the granule at the first of its addresses that has it."""
    return location.with_address(partial(transfer.ask_about, access=location.access))
