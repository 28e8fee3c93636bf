"""Reading one granule, against xarray's netcdf4 engine, hidefix, and inflating alone."""

import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import xarray as xr

import xr_geos
from benchmarks import harness
from benchmarks.harness import report_cost, report_speed
from xr_geos.formats import chunks as decoder

#: A program that prints how long our entry point takes to load, once xarray is there.
_LOAD_ENGINE = """
import time, xarray
from importlib.metadata import entry_points
(entry,) = entry_points(group="xarray.backends", name="geos")
start = time.perf_counter()
entry.load()
print(time.perf_counter() - start)
"""


def read(path: Path, engine: str, names: list[str]) -> list[np.ndarray]:
    with xr.open_dataset(path, engine=engine) as dataset:
        # hidefix fails on an axis of length one unless it is selected away.
        step = 0 if dataset.sizes["time"] == 1 else slice(None)
        return [dataset.variables[name][step].values for name in names]


def trial(path: Path, engine: str, names: list[str]) -> float:
    """Return the time to open a fresh copy of the file and read `names`."""
    with harness.fresh_copy(path) as copy:
        return harness.seconds(lambda: read(copy, engine, names))


def trial_without_compiled_loop(path: Path, names: list[str]) -> float:
    with mock.patch.object(decoder, "HAS_COMPILED_LOOP", False):
        return trial(path, "geos", names)


def inflating_alone(path: Path, names: list[str]) -> Callable[[], float]:
    """Read the fields' chunks into memory, and return a trial that just inflates them."""
    chunks = []
    with h5py.File(path) as file, open(path, "rb") as raw:
        for name in names:
            inflated_size = 4 * int(np.prod(file[name].chunks))
            stored = []
            file[name].id.chunk_iter(stored.append)
            for chunk in stored:
                raw.seek(chunk.byte_offset)
                chunks.append((raw.read(chunk.size), inflated_size))
    return partial(harness.seconds, partial(harness.inflate, chunks))


def check_engines_agree(path: Path, names: list[str]) -> int:
    """Check that every engine reads the same values, and return how many bytes those are."""
    ours = read(path, "geos", names)
    for engine in ("netcdf4", "hidefix"):
        for their_values, our_values in zip(read(path, engine, names), ours, strict=True):
            np.testing.assert_array_equal(their_values, our_values)
    return sum(values.nbytes for values in ours)


def compare_engines(path: Path, names: list[str], documented: dict[str, float]) -> None:
    result_bytes = check_engines_agree(path, names)
    our_trial = partial(trial, path, "geos", names)
    trials = {
        "geos": our_trial,
        "netcdf4": partial(trial, path, "netcdf4", names),
        "hidefix": partial(trial, path, "hidefix", names),
        "geos on one thread": partial(harness.on_one_thread, our_trial),
        "geos without C": partial(trial_without_compiled_loop, path, names),
        "libdeflate alone": inflating_alone(path, names),
    }
    took = harness.best_times(trials, rounds=7)
    ours = took["geos"]
    netcdf4 = took["netcdf4"]
    report_speed("speed against netcdf4", netcdf4 / ours, documented["netcdf4"])
    one_thread = took["geos on one thread"]
    report_speed("the same on one thread", netcdf4 / one_thread, documented.get("one"))
    report_speed("the same without C", netcdf4 / took["geos without C"], documented.get("no C"))
    report_speed("speed against hidefix", took["hidefix"] / ours, documented["hidefix"])
    report_cost("time over the floor", ours / took["libdeflate alone"], documented["floor"])

    extra_bytes = harness.peak_bytes(lambda: read(path, "geos", names)) - result_bytes
    label = f"memory beyond the {result_bytes / 1e6:.0f} MB result"
    report_cost(label, extra_bytes / 1e6, documented["MB"], unit="MB")


def every_third_field(esdt: str) -> list[str]:
    return list(xr_geos.collection(esdt).variables)[::3]


def merra2_hourly() -> None:
    (path,) = harness.granules("slv", "M2T1NXSLV", "2020-01-01", "2020-01-01")
    names = every_third_field("M2T1NXSLV")
    harness.heading(f"MERRA-2 hourly: {len(names)} of 47 fields, opening included")
    documented = {"netcdf4": 3.9, "no C": 2, "hidefix": 1.6, "floor": 1.6, "MB": 4}
    compare_engines(path, names, documented)

    harness.heading("MERRA-2 hourly: opening alone")
    trials = {engine: partial(trial, path, engine, []) for engine in ("geos", "netcdf4")}
    took = harness.best_times(trials, rounds=15)
    report_speed("speed against netcdf4", took["netcdf4"] / took["geos"], documented=2)


def geos_fp_hourly() -> None:
    (path,) = harness.granules("fp", "DFPT1NXSLV", "2020-01-01T00", "2020-01-01T00")
    names = every_third_field("DFPT1NXSLV")
    harness.heading(f"GEOS FP hourly: {len(names)} fields of one chunk each, opening included")
    documented = {"netcdf4": 2.5, "hidefix": 1.6, "floor": 2.4, "MB": 10}
    compare_engines(path, names, documented)


def merra2_layers() -> None:
    (path,) = harness.granules("nv", "M2I3NVASM", "2020-01-01", "2020-01-01", variables=["T"])
    harness.heading("MERRA-2 3-D: one field of 8 times and 72 layers, opening included")
    documented = {"netcdf4": 5.3, "hidefix": 1.4, "floor": 1.9, "MB": 6}
    compare_engines(path, ["T"], documented)


def start_up() -> None:
    harness.heading("Start-up")
    command = [sys.executable, "-c", _LOAD_ENGINE]
    best = min(float(subprocess.check_output(command)) for _ in range(5))
    harness.report_time("added to xarray's engine listing", best * 1000, documented=10, unit="ms")


def main() -> None:
    print(f"compiled loop: {decoder.HAS_COMPILED_LOOP}")
    merra2_hourly()
    geos_fp_hourly()
    merra2_layers()
    start_up()


if __name__ == "__main__":
    sys.exit(harness.run(main))
