"""Fetches blocks side by side, and keeps them in memory and in the cache.

A block is what a source gives in one request: a stretch of one field's record, on a tile of cells.
Reading one hour of it costs as much as reading it all, so a block is fetched and parsed only once.
"""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from xr_geos.common.arrays import Array
from xr_geos.common.threads import fork_safe_lock, lock_for, run_each
from xr_geos.sources.cache import Cache

T = TypeVar("T")

_MEMORY_BYTES = 2**28
#: How long the cache keeps a block. A whole one may still be reprocessed; one with gaps, as at the
#: end of the record, may be completed at any time.
_WHOLE_SECONDS = 30 * 86400
_UNFINISHED_SECONDS = 3600

_MEMORY_LOCK = fork_safe_lock()


class Block(NamedTuple):
    """The values of a block, with time first. Any that are missing are NaN."""

    values: Array
    #: Marks the values that the source ought to have, and does not. None if there are none.
    is_gap: Array | None = None

    @classmethod
    def with_gaps(cls, values: Array, is_gap: Array) -> "Block":
        """Make a block that is NaN wherever `is_gap` marks it. `values` is changed."""
        if not is_gap.any():
            return cls(values)
        values[is_gap] = float("nan")
        return cls(values, is_gap)


@dataclass(frozen=True)
class Fetch:
    """A request for one block, planned but not made. Two are equal if their addresses are."""

    address: str
    #: About how many bytes the answer has.
    size: int
    run: Callable[[], Block] = field(compare=False, repr=False)
    #: The number of its stretch of the record, if the source wants whole stretches kept.
    stretch: int = field(default=0, compare=False)


class Fetcher:
    """Makes the requests of one source, and remembers the blocks that were used last.

    A reader that goes through time in pieces comes back to every block of a stretch. So those of
    the latest stretches are kept beyond the usual limit, up to `most_bytes`.
    """

    def __init__(self, at_once: int, most_bytes: int = 0) -> None:
        self._at_once = at_once
        self._most_bytes = most_bytes
        self._stretches: dict[str, int] = {}
        self._blocks: OrderedDict[str, Block] = OrderedDict()
        self._bytes = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Fetcher, (self._at_once, self._most_bytes)

    def has(self, fetch: Fetch) -> bool:
        return fetch.address in self._blocks

    def block(self, fetch: Fetch) -> Block:
        """Return a block from memory, or else fetch it."""
        # Of two threads that want it, the second waits for the first's answer.
        with lock_for((id(self), fetch.address)):
            with _MEMORY_LOCK:
                if self.has(fetch):
                    self._blocks.move_to_end(fetch.address)
                    return self._blocks[fetch.address]
            block = fetch.run()
            self._remember(fetch, block)
            return block

    def side_by_side(self, work: Callable[[T], object], tasks: Sequence[T]) -> None:
        """Call `work` on each task in order, as many at once as the source allows."""
        pending = iter(tasks)
        pending_lock = threading.Lock()
        has_failed = threading.Event()

        def work_through(lane: int) -> None:
            while not has_failed.is_set():
                with pending_lock:
                    task = next(pending, None)
                if task is None:
                    return
                try:
                    work(task)
                except BaseException:
                    has_failed.set()
                    raise

        run_each(work_through, range(min(self._at_once, len(tasks))), network=True)

    def _remember(self, fetch: Fetch, block: Block) -> None:
        with _MEMORY_LOCK:
            self._blocks[fetch.address] = block
            self._stretches[fetch.address] = fetch.stretch
            self._bytes += block.values.nbytes
            while self._bytes > _MEMORY_BYTES:
                oldest = next(iter(self._blocks))
                # A piece may reach across two stretches.
                is_in_use = abs(self._stretches[oldest] - fetch.stretch) <= 1
                if is_in_use and self._bytes <= self._most_bytes:
                    return
                del self._stretches[oldest]
                self._bytes -= self._blocks.pop(oldest).values.nbytes


def cached_block(
    cache: Cache, key: str, download: Callable[[], bytes], decode: Callable[[bytes], Block]
) -> Block:
    """Decode a block from the cache if it is young enough. Otherwise download it, and keep it."""
    recent = cache.load_answer(key, _UNFINISHED_SECONDS)
    if recent is not None:
        return decode(recent)
    older = cache.load_answer(key, _WHOLE_SECONDS)
    if older is not None:
        block = decode(older)
        if block.is_gap is None:
            return block

    answer = download()
    block = decode(answer)  # First, so that a damaged answer is not kept.
    cache.save_answer(key, answer)
    return block


def cache_period(is_unfinished: bool) -> int:
    """Return a number that changes as often as a cached block expires, for use in fingerprints."""
    return int(time.time() // (_UNFINISHED_SECONDS if is_unfinished else _WHOLE_SECONDS))
