"""What the benchmarks share: synthetic data kept between runs, timing, and reporting.

Each measurement is reported with its `documented` figure, the one in docs/performance.md. Where the
page gives a range, that is the worse end. A benchmark fails if it falls clearly behind that figure.
"""

import gc
import os
import shutil
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import dask
import deflate
import numpy as np

import xr_geos
from xr_geos import samples
from xr_geos.common.threads import thread_count

#: A result is a step back if it is worse than its documented figure by more than this factor.
MARGIN = 1.25
#: The threads that the documented figures were measured with. $XR_GEOS_THREADS overrides it.
THREADS = 2

#: Some work, by the name that it is printed under.
Jobs = Mapping[str, Callable[[], Any]]

_steps_back: list[str] = []


def run(benchmark: Callable[[], None]) -> int:
    """Run a benchmark with the same threads for every library, and return the exit status."""
    threads = os.environ.setdefault("XR_GEOS_THREADS", str(THREADS))
    os.environ["RAYON_NUM_THREADS"] = threads  # For hidefix.
    print(f"{threads} threads")
    with dask.config.set(num_workers=int(threads)):
        benchmark()
    if _steps_back:
        heading(f"Worse than documented by more than a factor of {MARGIN}:")
        for label in _steps_back:
            print(f"  {label}")
        return 1
    return 0


def data_folder() -> Path:
    default = Path(tempfile.gettempdir(), "xr-geos-benchmarks")
    return Path(os.environ.get("XR_GEOS_BENCHMARK_DATA", default))


def granules(label: str, esdt: str, start: str, end: str, **options: Any) -> list[Path]:
    """Return synthetic granules, full-size unless told otherwise, written once under `label`."""
    folder = data_folder() / label
    if not (folder / ".whole").exists():
        print(f"Writing synthetic granules to {folder} ...", flush=True)
        options.setdefault("full_size", True)
        samples.write_archive(esdt, start, end, folder, overwrite=True, **options)
        (folder / ".whole").touch()
    return sorted(path for path in folder.rglob("*") if path.is_file() and path.name[0] != ".")


@contextmanager
def fresh_copy(path: Path) -> Iterator[Path]:
    """Make a copy that no library has open: HDF5 keeps decoded chunks while any handle lives."""
    with tempfile.TemporaryDirectory(dir=data_folder()) as folder:
        copy = Path(shutil.copy(path, folder))
        with copy.open("r+b") as file:  # Or writing it out would take a processor from the trial.
            os.fsync(file.fileno())
        yield copy


def seconds(work: Callable[[], Any]) -> float:
    """Return how long one call of `work` takes."""
    gc.collect()
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def on_one_thread(work: Callable[[], Any]) -> Any:
    """Call `work` with xr-geos held to one thread, to meet a rival that cannot use more."""
    previous = xr_geos.set_threads(1)
    try:
        return work()
    finally:
        xr_geos.set_threads(previous)


def race(readers: Jobs, rounds: int, rtol: float = 1e-5) -> dict[str, float]:
    """Check that the readers give the same values, and then return the best time of each.

    The check is every reader's one untimed call, so all start equally warm. A reader that returns
    None is timed, but not compared.
    """
    expected, *others = [reader() for reader in readers.values()]
    for values in others:
        if values is not None:
            np.testing.assert_allclose(values, expected, rtol=rtol)
    return time_each(readers, rounds)


def time_each(jobs: Jobs, rounds: int) -> dict[str, float]:
    """Return the best time of each job."""
    return best_times({name: partial(seconds, job) for name, job in jobs.items()}, rounds)


def best_times(trials: Mapping[str, Callable[[], float]], rounds: int) -> dict[str, float]:
    """Return the best time of each trial. A trial times itself, and so can leave out its set-up.

    They take turns, so that a busy spell hits them alike.
    """
    best = dict.fromkeys(trials, float("inf"))
    for _ in range(rounds):
        for name, trial in trials.items():
            best[name] = min(best[name], trial())
    for name, took in best.items():
        print(f"  {name:<58}{took * 1000:>10.1f} ms")
    return best


def inflate(chunks: Sequence[tuple[bytes, int]]) -> None:
    """Inflate each chunk to its size on our threads, and drop it: the floor under any reader."""
    threads = thread_count()

    def work(share: int) -> None:
        for data, size in chunks[share::threads]:
            deflate.zlib_decompress(data, size)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, range(threads)))


def peak_bytes(work: Callable[[], Any]) -> int:
    """Return the most that Python and numpy held at once during `work`."""
    gc.collect()
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def heading(text: str) -> None:
    print(f"\n{text}", flush=True)


def report_speed(label: str, ratio: float, documented: float | None = None) -> None:
    """Print how many times as fast as a rival we are. More is better."""
    is_step_back = documented is not None and ratio < documented / MARGIN
    _report(label, ratio, "x", documented, is_step_back)


def report_cost(label: str, cost: float, documented: float | None = None, unit: str = "x") -> None:
    """Print our time over another's, or an amount of memory or traffic. Less is better."""
    is_step_back = documented is not None and cost > documented * MARGIN
    _report(label, cost, unit, documented, is_step_back)


def report_time(label: str, time_taken: float, documented: float, unit: str) -> None:
    """Print a time by the clock. That depends on the machine, so it never fails a benchmark."""
    _report(label, time_taken, unit, documented, is_step_back=False)


def _report(
    label: str, value: float, unit: str, documented: float | None, is_step_back: bool
) -> None:
    line = f"  {label:<58}{value:>10.2f} {unit:<2}"
    if documented is not None:
        line += f"  (documented: {documented:g})"
    if is_step_back:
        line += "  STEP BACK"
        _steps_back.append(line.strip())
    print(line, flush=True)
