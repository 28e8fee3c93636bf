"""Many granules on disk, against `xr.open_mfdataset`."""

import os
import shutil
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

import xr_geos
from benchmarks import harness
from xr_geos.products.registry import archive_paths

ESDT, FIELD = "M2T1NXSLV", "T2M"
POINT = {"lat": 50.0, "lon": 8.125}
REGION = {"time": "2020-01", "lat": slice(35, 70), "lon": slice(-10, 40)}
TUNED = {
    "engine": "netcdf4",
    "combine": "nested",
    "concat_dim": "time",
    "data_vars": "minimal",
    "coords": "minimal",
    "compat": "override",
    "join": "override",
    "drop_variables": [name for name in xr_geos.collection(ESDT).variables if name != FIELD],
}
# The fastest of these counts as the best-tuned call. parallel=True is not among them: on threads
# it crashes the netCDF library.
TUNINGS = {
    "tuned": TUNED,
    "tuned, a chunk per file": TUNED | {"chunks": {"time": -1, "lat": -1, "lon": -1}},
}

Reduction = Callable[[xr.DataArray], xr.DataArray]


def days(label: str, count: int) -> list[Path]:
    """Full-size granules: copies of one synthetic day, each stamped with a date of its own."""
    (original,) = harness.granules("slv", ESDT, "2020-01-01", "2020-01-01")
    paths = []
    for day in pd.date_range("2020-01-01", periods=count):
        path = harness.data_folder() / label / original.name.replace("20200101", f"{day:%Y%m%d}")
        if not path.exists():
            path.parent.mkdir(exist_ok=True)
            scratch = shutil.copy(original, path.with_name(".scratch"))
            restamp(scratch, day)
            os.replace(scratch, path)
        paths.append(path)
    return paths


def restamp(path: Path, day: pd.Timestamp) -> None:
    with netCDF4.Dataset(path, "a") as file:
        file["time"].units = f"minutes since {day:%Y-%m-%d} 00:30:00"
        file[FIELD][0] = file[FIELD][0] + np.float32(day.dayofyear / 8)


def long_record() -> Path:
    """45 years in the archive's tree. The two ends are full granules and the rest are empty,
    which is enough, since opening reads no others."""
    root, collection = harness.data_folder() / "record", xr_geos.collection(ESDT)
    if not (root / ".whole").exists():
        dates = pd.date_range("1980", "2024-12-31")
        for day in dates:
            path = root / archive_paths(collection, day.to_datetime64())[0]
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()
            if day in (dates[0], dates[-1]):
                restamp(shutil.copy(days("days", 1)[0], path), day)
        (root / ".whole").touch()
    return root


def ours(root: Path, reduce: Reduction, end: str | None = None) -> np.ndarray:
    dataset = xr_geos.open_collection(ESDT, end=end, variables=[FIELD], root=root)
    return reduce(dataset[FIELD]).values


def ours_on_dask(catalog: object, root: Path, reduce: Reduction) -> np.ndarray:
    return reduce(catalog[ESDT](variables=[FIELD], root=root).to_dask()[FIELD]).values


def theirs(paths: list[Path], reduce: Reduction, options: dict) -> np.ndarray:
    with xr.open_mfdataset(paths, **options) as dataset:
        return reduce(dataset[FIELD]).values


def compare(paths: list[Path], reduce: Reduction, targets: tuple[float | None, ...]) -> None:
    root = paths[0].parent
    readers = {
        "open_collection": partial(ours, root, reduce),
        "to_dask()": partial(ours_on_dask, xr_geos.open_catalog(), root, reduce),
        "open_mfdataset": partial(theirs, paths, reduce, {}),
        **{f"open_mfdataset, {k}": partial(theirs, paths, reduce, v) for k, v in TUNINGS.items()},
    }
    expected = readers["open_collection"]()
    for reader in readers.values():
        np.testing.assert_allclose(reader(), expected, rtol=1e-5)
    took = harness.best_times({k: partial(harness.seconds, v) for k, v in readers.items()}, 3)
    tuned = min(time for name, time in took.items() if "tuned" in name)
    for name, (plain_target, tuned_target) in (
        ("open_collection", targets),
        ("to_dask()", (None, None)),
    ):
        harness.report(
            f"{name} against the defaults",
            took["open_mfdataset"] / took[name],
            at_least=plain_target,
        )
        harness.report(f"{name} against the best tuning", tuned / took[name], at_least=tuned_target)


def at_point(field: xr.DataArray) -> xr.DataArray:
    return field.sel(POINT)


def main() -> int:
    paths = days("days", 40)
    harness.heading("A point's series from 40 full-size hourly granules, opening included")
    compare(paths, at_point, (20, 15))
    harness.heading("A month's mean over Europe, opening the 40 included")
    compare(paths, lambda field: field.sel(REGION).mean("time"), (None, None))

    harness.heading("Opening 45 years (16,437 files), against open_mfdataset on 30")
    root, catalog = long_record(), xr_geos.open_catalog()
    openers = {
        "open_collection": lambda: xr_geos.open_collection(ESDT, "1980", "2024", root=root),
        "to_dask()": lambda: catalog[ESDT](start="1980", end="2024", root=root).to_dask(),
        "open_mfdataset": lambda: xr.open_mfdataset(paths[:30]).close(),
    }
    took = harness.best_times({k: partial(harness.seconds, v) for k, v in openers.items()}, 3)
    for name in ("open_collection", "to_dask()"):
        harness.report(f"time of {name}", took[name] / took["open_mfdataset"], at_most=1)

    harness.heading("Ten times the granules: a point from 200, and from 2,000, small ones")
    options = {"variables": [FIELD], "bbox": (5, 48, 10, 52), "full_size": False}
    root = harness.granules("small", ESDT, "2015-01-01", "2020-06-22", **options)[0].parent
    spans = {"200": "2015-07-19", "2,000": "2020-06-22"}
    reads = {count: partial(ours, root, at_point, end) for count, end in spans.items()}
    took = harness.best_times({k: partial(harness.seconds, v) for k, v in reads.items()}, 3)
    harness.report("growth in time", took["2,000"] / took["200"], at_most=10)
    growth = harness.peak_bytes(reads["2,000"]) - harness.peak_bytes(reads["200"])
    # A step of the result is a value, a time and two bounds.
    harness.report("growth of the result", 1800 * 24 * 28 / 1e6, unit="MB")
    harness.report("growth in peak memory", growth / 1e6, unit="MB")
    return harness.exit_code()


if __name__ == "__main__":
    sys.exit(main())
