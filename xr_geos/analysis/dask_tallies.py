"""A statistic of a dask array.

A cluster sends each task to a worker by itself. So a task is handed only the part of each table
that its own chunk needs, and costs the same however long the record is.
"""

import pickle
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from xr_geos.analysis.tallies import ROW_COUNT, Slots, Statistic, StepOverlaps
from xr_geos.common.arrays import Array


def of_dask_array(data: Any, statistic: Statistic, slots: Slots) -> Any:
    """Return the results, unevaluated, for a dask array whose first axis is time.

    Each chunk is tallied alone. The tallies are then rechunked so that those of one period lie in
    one chunk, where they are merged and finished.
    """
    tallies, slot_of_tally = _tally_chunks(data, statistic, slots)
    # About as many chunks come out as went in, and all but the last have one size, as Zarr needs.
    periods_per_chunk = max(1, round(slots.period_count / data.numblocks[0]))
    results = _finish_chunks(tallies, slot_of_tally, statistic, slots, periods_per_chunk)
    return results.rechunk(results.chunksize, method="tasks")


def _tally_chunks(data: Any, statistic: Statistic, slots: Slots) -> tuple[Any, Array]:
    """Return the tallies of every chunk, end to end, and the slot that each tally is of."""
    chunk_edges = np.cumsum([0, *data.chunks[0]])
    tables = [slots.overlaps.of_steps(start, stop) for start, stop in pairwise(chunk_edges)]
    chunk_slots = _slots_of_chunks(tables)
    functions = _tally_functions(statistic, tables, chunk_slots)

    # The tasks are written out so that each holds its own table. As a second array, the tables
    # would double the tasks, and be passed from worker to worker.
    name = f"tally-{tokenize(data.name, statistic, slots)}"
    tasks: dict[Any, Any] = {}
    for block in np.ndindex(data.numblocks):
        tasks[(name, 0, *block)] = (functions[block[0]], (data.name, *block))
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=[data])
    chunks = ((ROW_COUNT,), tuple(map(len, chunk_slots)), *data.chunks[1:])
    meta = np.empty((0,) * len(chunks), statistic.tally_type)
    tallies = da.Array(graph, name, chunks, meta=meta)  # type: ignore[no-untyped-call]
    return tallies, np.concatenate([np.asarray(each) for each in chunk_slots])


def _slots_of_chunks(tables: list[StepOverlaps]) -> list[range]:
    """Choose the slots that each chunk tallies, so that even those in a gap get a tally."""
    ranges = []
    next_slot = 0
    for table in tables:
        if table.slot.size:
            slots = range(min(int(table.slot[0]), next_slot), int(table.slot[-1]) + 1)
        else:
            # The chunk counts for nothing, so it adds an empty tally to the slot before it.
            previous = max(next_slot - 1, 0)
            slots = range(previous, previous + 1)
        ranges.append(slots)
        next_slot = slots.stop
    ranges[-1] = range(ranges[-1].start, tables[-1].slot_count)
    return ranges


def _tally_functions(
    statistic: Statistic, tables: list[StepOverlaps], chunk_slots: list[range]
) -> list[Callable[[Array], Array]]:
    """Return, for each chunk along time, the function that tallies its values."""
    # Most chunks have the same table. As one object, it is sent to the scheduler only once.
    distinct: dict[bytes, Callable[[Array], Array]] = {}
    functions = []
    for table, slots in zip(tables, chunk_slots, strict=True):
        overlaps = table.within(slots)
        function = partial(statistic.tally, overlaps=overlaps)
        functions.append(distinct.setdefault(pickle.dumps(overlaps), function))
    return functions


def _finish_chunks(
    tallies: Any, slot_of_tally: Array, statistic: Statistic, slots: Slots, periods_per_chunk: int
) -> Any:
    """Bring together the tallies of each chunk of the result, and turn them into its values."""
    period_edges = np.append(
        np.arange(0, slots.period_count, periods_per_chunk), slots.period_count
    )
    slot_edges = period_edges * slots.per_period
    tally_chunks = _chunks_between(np.searchsorted(slot_of_tally, slot_edges))
    other_axes = range(2, tallies.ndim)
    others = [f"axis {axis}" for axis in other_axes]
    # A year of daily tallies of whole maps would be too large for one chunk.
    chunks = {0: ROW_COUNT, 1: tally_chunks, **dict.fromkeys(other_axes, "auto")}
    return da.blockwise(  # type: ignore[no-untyped-call]
        _finish_chunk,
        ("time", *others),
        tallies.rechunk(chunks, method="tasks"),
        ("row", "time", *others),
        _in_chunks(slot_of_tally, tally_chunks),
        ("time",),
        _in_chunks(slots.seconds_needed, _chunks_between(slot_edges)),
        ("time",),
        statistic=statistic,
        adjust_chunks={"time": _chunks_between(period_edges)},
        align_arrays=False,
        concatenate=True,
        meta=np.empty((0,) * (tallies.ndim - 1), statistic.dtype),
    )


def _in_chunks(column: Array, sizes: tuple[int, ...]) -> Any:
    return da.from_array(column, chunks=(sizes,))  # type: ignore[no-untyped-call]


def _chunks_between(edges: Array) -> tuple[int, ...]:
    return tuple(np.diff(edges).tolist())


def _finish_chunk(
    tallies: Array, slot_of_tally: Array, seconds_needed: Array, statistic: Statistic
) -> Array:
    return statistic.finish(statistic.merge(tallies, slot_of_tally), seconds_needed)
