"""Brings a store up to date, a block at a time.

The order of writing is what makes a kill harmless: a block's values, then its times, then the
arrays' metadata, and the root last. Readers believe only the root.
"""

import itertools
import sys
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from xr_geos.common.arrays import Array, as_slice
from xr_geos.errors import Advice, MissingGranuleError, Option, OutputExistsError, warn
from xr_geos.products.model import Collection
from xr_geos.saving.store.bands import Band, rectangles, write_band
from xr_geos.saving.store.granules import published_span
from xr_geos.saving.store.lease import Lease, leased
from xr_geos.series import gaps
from xr_geos.series.cost import Cost
from xr_geos.series.finding import NothingFoundError
from xr_geos.series.request import Request
from xr_geos.sources.locations import is_url
from xr_geos.time_major.reading_cost import reading_cost
from xr_geos.time_major.store import BUILD_STORE
from xr_geos.time_major.store_files import StoreFiles, shard_shape, whole
from xr_geos.time_major.store_record import Holding, Record, runs_of
from xr_geos.time_major.store_root import StoreRoot, read_root


@dataclass
class StoreJob:
    """The work that one call has to do on a store."""

    files: StoreFiles
    #: What was at the address when the job was planned.
    found: StoreRoot | None
    #: The store as it is published, or as it is to begin.
    root: StoreRoot
    #: For a store that is to begin: its coordinates and constants.
    timeless: dict[str, xr.Variable]
    request: Request

    def plan(self) -> list[list[Band]]:
        """List the bands of each block that has new steps or gaps, in the order of time."""
        record = self.root.record
        wanted_count = self._wanted_step_count()
        count = max(wanted_count, record.step_count)
        (length,) = shard_shape(self.root.arrays["time"])
        lat = self._coordinate("lat")
        lon = self._coordinate("lon")

        bands_by_block: dict[int, list[Band]] = {}
        for holding in record.along_time:
            is_wanting = holding.gap_mask(count)
            is_wanting[record.step_count :] = True
            is_wanting[wanted_count:] = False
            for start in range(0, count, length):
                block = range(start, min(start + length, count))
                steps = start + np.flatnonzero(is_wanting[start : block.stop])
                if steps.size:
                    bands = self._bands(holding, block, steps, lat, lon)
                    bands_by_block.setdefault(start, []).extend(bands)
        return [bands_by_block[start] for start in sorted(bands_by_block)]

    def cost(self, blocks: list[list[Band]]) -> Cost:
        """Estimate what the planned blocks fetch from servers."""
        root = self.request.root
        if root is not None and not is_url(root):
            return Cost()
        # Opening each block would itself take hundreds of requests, so all are opened as one.
        through_time: dict[tuple[str, int, int], list[Band]] = {}
        for band in itertools.chain.from_iterable(blocks):
            place = (band.holding.esdt, band.rows.start, band.columns.start)
            through_time.setdefault(place, []).append(band)
        costs = [_cost_of(bands) for bands in through_time.values()]
        return Cost(sum(cost.bytes for cost in costs), sum(cost.requests for cost in costs))

    def run(self, blocks: list[list[Band]], *, stops_at_gaps: bool, progress: bool | None) -> None:
        """Write and publish the planned blocks."""
        with leased(self.files) as lease:
            if read_root(self.files.address, self.files.access) != self.found:
                raise OutputExistsError(
                    f"Another writer has just changed {self.files.address}.",
                    advice=["Run this again."],
                )
            if not self.root.record.step_count:
                self._begin()
            bar = tqdm(
                total=sum(map(len, blocks)),
                unit="band",
                disable=None if progress is None else not progress,
            )
            with bar, closing(_gaps_of_each(blocks, lease)) as results:
                for bands in blocks:
                    found_gaps = []
                    for band in bands:
                        found_gaps.append(next(results))
                        bar.update()
                        if stops_at_gaps:
                            self._refuse_gaps(band, found_gaps[-1])
                    self._publish(bands, found_gaps, lease)
        self._warn_of_gaps()

    def _wanted_step_count(self) -> int:
        """Count the steps to the requested end, but none that a collection has yet to publish."""
        last = self.request.last
        counts = []
        for holding in self.root.record.along_time:
            if last is not None:
                counts.append(holding.steps.count_through(last))
            if last is None or _may_be_unpublished(holding.collection, last):
                counts.append(self._published_step_count(holding))
        return max(min(counts), 0)

    def _published_step_count(self, holding: Holding) -> int:
        """Count the steps that the store has, or that the root has by now if those are more."""
        count = self.root.record.step_count
        (latest,) = holding.steps.stamps(np.array([max(count - 1, 0)]))
        try:
            _, last = published_span(
                holding.collection, replace(self.request, first=latest, last=None)
            )
        except NothingFoundError:
            # Users delete the granules that are in the store already.
            if not count:
                raise
            return count
        if holding.collection.cadence.composite == "monthly":
            # The files may be stamped later in their month than the tables say.
            next_month = last.astype("M8[M]") + np.timedelta64(1, "M")
            last = next_month.astype("M8[s]") - np.timedelta64(1, "s")
        return max(holding.steps.count_through(last), count)

    def _coordinate(self, name: str) -> Array:
        if name in self.timeless:
            return self.timeless[name].values
        return self.files.read(name, self.root.arrays[name], whole(self.root.arrays[name]))

    def _bands(
        self, holding: Holding, block: range, steps: Array, lat: Array, lon: Array
    ) -> Iterator[Band]:
        arrays = {name: self.root.arrays[name] for name in holding.arrays.values()}
        widest = max(arrays.values(), key=lambda array: np.dtype(array["data_type"]).itemsize)
        for rows, columns in rectangles(widest):
            yield Band(
                holding=holding,
                arrays=arrays,
                request=self.request,
                block=block,
                steps=steps,
                published=self.root.record.step_count,
                rows=rows,
                columns=columns,
                lat=lat[rows],
                lon=lon[columns],
            )

    def _begin(self) -> None:
        """Mark the folder as a store, and write what does not change with time."""
        self.root = replace(self.root, record=self._with_source(self.root.record))
        self._remove_earlier_attempt()
        # Before any array, so that a rerun after a kill knows the folder for its own.
        self.files.write_metadata(replace(self.root, arrays={}).as_json())
        for name, variable in self.timeless.items():
            metadata = self.root.arrays[name]
            self.files.write(name, metadata, whole(metadata), variable.values)
            self.files.write_metadata(metadata, name)

    def _remove_earlier_attempt(self) -> None:
        """Remove the arrays of a build that published nothing. Their layout may have differed."""
        if self.found is None:
            return
        names = {"time", "lat", "lon", "lev", "lev_edge"}
        for holding in self.found.record.holdings:
            names.update(holding.arrays.values())
        filesystem, folder = self.files.filesystem()
        for name in names.intersection(self.files.names()):
            with self.files.explained("write"):
                filesystem.rm(f"{folder}/{name}", recursive=True)

    def _publish(self, bands: list[Band], found_gaps: list[Array], lease: Lease) -> None:
        """Make a block visible whose bands have all been written."""
        old = self.root.record
        block = bands[0].block
        count = max(old.step_count, block.stop)
        holdings = [_with_gaps(holding, bands, found_gaps, count) for holding in old.holdings]
        record = self._with_source(replace(old, step_count=count, holdings=holdings))

        lease.require_held()
        arrays = dict(self.root.arrays)
        if count > old.step_count:
            growing = [name for name in arrays if arrays[name]["dimension_names"][0] == "time"]
            for name in growing:
                arrays[name] = arrays[name] | {"shape": [count, *arrays[name]["shape"][1:]]}
            stamps = record.along_time[0].steps.stamps(np.array(block))
            region = (slice(block.start, block.stop),)
            self.files.write("time", arrays["time"], region, stamps.astype("i8"))
            for name in growing:
                self.files.write_metadata(arrays[name], name)
        self.root = replace(self.root, record=record, arrays=arrays)
        self.files.write_metadata(self.root.as_json())

    def _with_source(self, record: Record) -> Record:
        """Note where the granules are. Any query is left out, since it may be a signature."""
        root = self.request.root
        if root is not None and is_url(root) and "?" in root:
            return replace(record, root=root.partition("?")[0], root_had_query=True)
        return replace(record, root=root, root_had_query=False)

    def _refuse_gaps(self, band: Band, steps: Array) -> None:
        if not steps.size:
            return
        stamps = band.holding.steps.stamps(steps)
        where = self.request.root or "The archive"
        problem = gaps.missing_steps_error(band.holding.collection, stamps, where).problem
        advice = Advice("Pass ", Option("missing", "nan"), " to record them as gaps, and go on.")
        raise MissingGranuleError(problem, advice=[advice])

    def _warn_of_gaps(self) -> None:
        record = self.root.record
        for holding in record.along_time:
            if holding.gaps:
                stamps = holding.steps.stamps(np.flatnonzero(holding.gap_mask(record.step_count)))
                dates = gaps.dates_of_steps(holding.collection, stamps)
                warn(
                    f"The store {self.files.address} has gaps, where granules of {holding.esdt} "
                    f"are missing: {dates}.",
                    advice=[Advice("Run ", BUILD_STORE, " on it again to retry them.")],
                )


def _cost_of(bands: list[Band]) -> Cost:
    """Estimate the cost of bands that differ only in their block."""
    joined = replace(bands[0], steps=np.concatenate([band.steps for band in bands]))
    wanted = {}
    for name, field in joined.open_fields().items():
        is_wanted = np.isin(field["time"].values.astype("M8[s]"), joined.stamps)
        wanted[name] = field.isel(time=as_slice(np.flatnonzero(is_wanted)))
    return reading_cost(xr.Dataset(wanted), advises=False)


def _may_be_unpublished(collection: Collection, time: np.datetime64) -> bool:
    return bool(time > np.datetime64("now") or gaps.latency_reaching(collection, time))


def _with_gaps(holding: Holding, bands: list[Band], found_gaps: list[Array], count: int) -> Holding:
    """Bring a holding's gaps up to date. A step is a gap if it was one for any band."""
    own = [number for number, band in enumerate(bands) if band.holding.esdt == holding.esdt]
    if not own:
        return holding
    is_gap = holding.gap_mask(count)
    is_gap[bands[own[0]].steps] = False
    for number in own:
        is_gap[found_gaps[number]] = True
    return replace(holding, gaps=runs_of(is_gap))


def _gaps_of_each(blocks: list[list[Band]], lease: Lease) -> Generator[Array, None, None]:
    """Write the bands, here or on the active cluster, and yield the gaps of each in order."""
    bands = [band for block in blocks for band in block]
    client = _active_client()
    if client is None:
        for band in bands:
            yield write_band(band, lease)
        return

    # The earliest go first, since a block is published only after those before it.
    futures = [
        client.submit(write_band, band, lease, pure=False, priority=-number)
        for number, band in enumerate(bands)
    ]
    try:
        for future in futures:
            yield future.result()
    finally:
        client.cancel(futures)


def _active_client() -> Any:
    """Return the client of dask.distributed, if the user has started one."""
    if "distributed" in sys.modules:
        with suppress(ValueError):
            return sys.modules["distributed"].default_client()
    return None
