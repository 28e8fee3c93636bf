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
from xr_geos.common.threads import thread_count
from xr_geos.formats import chunks as decoder

_LISTING = """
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
    with harness.fresh_copy(path) as copy:
        return harness.seconds(lambda: read(copy, engine, names))


def trial_without_compiled_loop(path: Path, names: list[str]) -> float:
    with mock.patch.object(decoder, "HAS_COMPILED_LOOP", False):
        return trial(path, "geos", names)


def inflating_alone(path: Path, names: list[str]) -> Callable[[], float]:
    """The floor: the same chunks, already in memory, inflated on the same threads and dropped."""
    chunks = []
    with h5py.File(path) as file, open(path, "rb") as raw:
        for name in names:
            size, places = int(np.prod(file[name].chunks)) * 4, []
            file[name].id.chunk_iter(places.append)
            for place in places:
                raw.seek(place.byte_offset)
                chunks.append((raw.read(place.size), size))
    return partial(harness.seconds, partial(harness.inflate, chunks))


def compare(path: Path, names: list[str], targets: tuple[float | None, ...] = (None,) * 2) -> None:
    ours = read(path, "geos", names)
    for engine in ("netcdf4", "hidefix"):
        for theirs, mine in zip(read(path, engine, names), ours, strict=True):
            np.testing.assert_array_equal(theirs, mine)
    result_bytes = sum(values.nbytes for values in ours)
    del ours
    took = harness.best_times(
        {
            **{e: partial(trial, path, e, names) for e in ("geos", "netcdf4", "hidefix")},
            "geos without its compiled loop": partial(trial_without_compiled_loop, path, names),
            "libdeflate alone": inflating_alone(path, names),
        },
        rounds=7,
    )
    harness.report("speed against netcdf4", took["netcdf4"] / took["geos"], at_least=targets[0])
    harness.report("speed against hidefix", took["hidefix"] / took["geos"], at_least=targets[1])
    uncompiled = took["netcdf4"] / took["geos without its compiled loop"]
    harness.report("against netcdf4, without the compiled loop", uncompiled)
    harness.report("time over the floor", took["geos"] / took["libdeflate alone"])
    extra = harness.peak_bytes(lambda: read(path, "geos", names)) - result_bytes
    harness.report(f"memory beyond the {result_bytes / 1e6:.0f} MB result", extra / 1e6, unit="MB")


def main() -> int:
    print(f"{thread_count()} threads; compiled loop: {decoder.HAS_COMPILED_LOOP}")
    (hourly,) = harness.granules("slv", "M2T1NXSLV", "2020-01-01", "2020-01-01")
    names = list(xr_geos.collection("M2T1NXSLV").variables)[::3]
    harness.heading(f"MERRA-2 hourly: {len(names)} of 47 fields, opening included")
    compare(hourly, names, (3.7, 1.2))

    harness.heading("MERRA-2 hourly: opening alone")
    took = harness.best_times({e: partial(trial, hourly, e, []) for e in ("geos", "netcdf4")}, 15)
    harness.report("speed against netcdf4", took["netcdf4"] / took["geos"], at_least=1)

    (fp,) = harness.granules("fp", "DFPT1NXSLV", "2020-01-01T00", "2020-01-01T00")
    names = list(xr_geos.collection("DFPT1NXSLV").variables)[::3]
    harness.heading(f"GEOS FP hourly: {len(names)} fields of one chunk each, opening included")
    compare(fp, names, (3, None))

    (layers,) = harness.granules("nv", "M2I3NVASM", "2020-01-01", "2020-01-01", variables=["T"])
    harness.heading("MERRA-2 3-D: one field of 8 times and 72 layers, opening included")
    compare(layers, ["T"])

    harness.heading("Start-up")
    loads = (subprocess.check_output([sys.executable, "-c", _LISTING]) for _ in range(5))
    added = min(map(float, loads)) * 1000
    harness.report("added to xarray's engine listing", added, at_most=20, unit="ms")
    return harness.exit_code()


if __name__ == "__main__":
    sys.exit(main())
