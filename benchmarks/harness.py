"""What the benchmarks share: synthetic data kept between runs, timing, and reporting."""

import gc
import os
import shutil
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import deflate

from xr_geos import samples
from xr_geos.common.threads import thread_count

_missed: list[str] = []


def data_folder() -> Path:
    default = Path(tempfile.gettempdir(), "xr-geos-benchmarks")
    return Path(os.environ.get("XR_GEOS_BENCHMARK_DATA", default))


def granules(label: str, esdt: str, start: str, end: str, **options: Any) -> list[Path]:
    """Synthetic granules, full-size unless told otherwise, written once under `label`."""
    folder = data_folder() / label
    if not (folder / ".whole").exists():
        print(f"Writing synthetic granules to {folder} ...", flush=True)
        options.setdefault("full_size", True)
        samples.write_archive(esdt, start, end, folder, overwrite=True, **options)
        (folder / ".whole").touch()
    return sorted(path for path in folder.rglob("*") if path.is_file() and path.name[0] != ".")


@contextmanager
def fresh_copy(path: Path) -> Iterator[Path]:
    """A copy that no library has open: HDF5 keeps decoded chunks while any handle lives."""
    with tempfile.TemporaryDirectory(dir=data_folder()) as folder:
        copy = Path(shutil.copy(path, folder))
        with copy.open("r+b") as file:  # Or writing it out would take a processor from the trial.
            os.fsync(file.fileno())
        yield copy


def seconds(work: Callable[[], Any]) -> float:
    gc.collect()
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def best_times(trials: Mapping[str, Callable[[], float]], rounds: int = 5) -> dict[str, float]:
    """Each trial returns its own time. They take turns, so that a busy spell hits them alike."""
    best = dict.fromkeys(trials, float("inf"))
    for _ in range(rounds):
        for name, trial in trials.items():
            best[name] = min(best[name], trial())
    for name, took in best.items():
        print(f"  {name:<58}{took * 1000:>10.1f} ms")
    return best


def inflate(chunks: Sequence[tuple[bytes, int]]) -> None:
    """The floor under any reader: inflate each chunk to its size on our threads, and drop it."""
    threads = thread_count()

    def work(share: int) -> None:
        for data, size in chunks[share::threads]:
            deflate.zlib_decompress(data, size)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, range(threads)))


def peak_bytes(work: Callable[[], Any]) -> int:
    """The most that Python and numpy held at once during `work`."""
    gc.collect()
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def heading(text: str) -> None:
    print(f"\n{text}", flush=True)


def report(
    label: str,
    value: float,
    *,
    at_least: float | None = None,
    at_most: float | None = None,
    unit: str = "x",
) -> None:
    verdict = ""
    if at_least is not None or at_most is not None:
        is_met = value >= at_least if at_least is not None else value <= (at_most or 0)
        target = f">= {at_least:g}" if at_least is not None else f"<= {at_most:g}"
        verdict = f"  (target {target}: {'met' if is_met else 'MISSED'})"
        if not is_met:
            _missed.append(label)
    print(f"  {label:<58}{value:>10.2f} {unit}{verdict}", flush=True)


def exit_code() -> int:
    """1 if any target was missed."""
    return int(bool(_missed))
