"""Makes the requests of an extract from a service ahead of its reading, side by side.

A stretch of a few days needs too few blocks to keep the connections busy. So the blocks of all the
fields, and of as many later stretches as memory holds, are asked for together.
"""

import threading
from contextlib import closing

from xr_geos.extraction.progress import ReadingProgress
from xr_geos.extraction.samplers import Sampler
from xr_geos.series.footprints import stored_reads
from xr_geos.time_major.blocks import Fetch, Fetcher
from xr_geos.time_major.fields import TimeMajorField

#: Half of what a source keeps in memory, so that no block is dropped before it is used.
_BYTES_AHEAD = 2**27


class Prefetcher:
    """Fetches the blocks that a sampler is about to read."""

    def __init__(self, sampler: Sampler, quiet: bool) -> None:
        self._sampler = sampler
        self._quiet = quiet
        #: That of the source, which all of the fields share.
        self._fetcher: Fetcher | None = None
        self._fetched: set[Fetch] = set()
        self._ready_until = 0
        # Too many cells are refused here, before any request.
        self._whole_plan = self._plan(slice(0, sampler.total))

    def prepare(self, stretch: slice) -> None:
        """See to it that the blocks of a stretch have been fetched. Stretches must ascend."""
        if stretch.stop <= self._ready_until:
            return
        self._ready_until, planned = self._plan_ahead(stretch)
        self._fetch([fetch for fetch in planned if fetch not in self._fetched])

    def _plan_ahead(self, stretch: slice) -> tuple[int, list[Fetch]]:
        """Plan a stretch and as much after it as fits in memory. Return where that stops too."""
        stop = self._sampler.total
        planned = self._whole_plan if stretch.start == 0 else self._plan(slice(stretch.start, stop))
        while stop > stretch.stop and sum(fetch.size for fetch in planned) > _BYTES_AHEAD:
            stop = max((stretch.start + stop) // 2, stretch.stop)
            planned = self._plan(slice(stretch.start, stop))
        return stop, planned

    def _plan(self, stretch: slice) -> list[Fetch]:
        planned = []
        for read in stored_reads(*self._sampler.cells_of(stretch)):
            if isinstance(read.array, TimeMajorField):
                self._fetcher = read.array.fetcher
                planned += read.array.plan_footprint(read.footprint)
        return list(dict.fromkeys(planned))

    def _fetch(self, fetches: list[Fetch]) -> None:
        fetcher = self._fetcher
        if fetcher is None or not fetches:
            return
        lock = threading.Lock()
        with closing(ReadingProgress(len(self._whole_plan), "requests", self._quiet)) as progress:

            def fetch_one(fetch: Fetch) -> None:
                fetcher.block(fetch)
                with lock:
                    self._fetched.add(fetch)
                    progress.advance_to(len(self._fetched))

            progress.start(done=len(self._fetched))
            fetcher.side_by_side(fetch_one, fetches)
