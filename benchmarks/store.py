"""A store of five fields on 60 x 90 cells: building it, reading a point, and adding a month.

The granules are synthetic, and hold one of the real files' tiles of 91 x 144 cells, which is all
that a read of this box decodes. One year of them is really built. Hard links to that year's shards
stand for the other 44, so every read and decode is real, but all come from the page cache. The
granules' time for 45 years is 45 times that for one.
"""

import os
import shutil
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import xr_geos
from benchmarks import harness
from xr_geos.sources.access import Access
from xr_geos.time_major.store_files import StoreFiles
from xr_geos.time_major.store_root import read_root

ESDT = "M2T1NXSLV"
FIELDS = ["T2M", "U10M", "V10M", "U50M", "V50M"]
TILE = (0, 1, 89.375, 46)
BOX = (5, 10, 60.625, 39.5)
POINT = {"lat": 20, "lon": 20}
FIRST_DAY = np.datetime64("1980-01-01")
BLOCK_DAYS = 365
YEARS = 45
#: An append rewrites the unfinished block, so it matters how far into one the store ends.
DAYS_INTO_BLOCK = 150


def granules(first_day: int, count: int) -> Path:
    """Return a folder of granules, whose days are counted from the store's first."""
    first = FIRST_DAY + first_day
    span = (str(first), str(first + count - 1))
    options = {"variables": FIELDS, "bbox": TILE, "full_size": False}
    return harness.granules(f"store-{first}", ESDT, *span, **options)[0].parent


def lengthened(year: Path, target: Path, days: int) -> Path:
    """Make a store of that many days, whose every block is a hard link to the one year's."""
    shutil.copytree(year, target, copy_function=os.link)
    files = StoreFiles(str(target), Access())
    root = read_root(files.address, files.access)
    count = 24 * days
    arrays = dict(root.arrays)
    for name in (*FIELDS, "time"):
        arrays[name] = arrays[name] | {"shape": [count, *arrays[name]["shape"][1:]]}
        files.write_metadata(arrays[name], name)
    for name in FIELDS:
        for block in range(1, -(-days // BLOCK_DAYS)):
            shutil.copytree(
                year / name / "c/0", target / name / f"c/{block}", copy_function=os.link
            )
    stamps = root.record.along_time[0].steps.stamps(np.arange(count))
    files.write("time", arrays["time"], (slice(0, count),), stamps.astype("i8"))
    record = replace(root.record, step_count=count)
    files.write_metadata(replace(root, record=record, arrays=arrays).as_json())
    return target


def read_box(root: Path) -> None:
    dataset = xr_geos.open_variables(FIELDS, root=root, bbox=BOX)
    for name in FIELDS:
        dataset[name].compute()


def at_point(dataset: xr.Dataset) -> np.ndarray:
    point = dataset.sel(POINT)
    return np.array([point[name].values for name in FIELDS])


def building(root: Path, year: Path) -> None:
    harness.heading("Building a year of five fields on 60 x 90 cells, from local granules")
    build = partial(xr_geos.build_store, year, FIELDS, bbox=BOX, root=root, progress=False)
    best = harness.time_each({"read the box": partial(read_box, root), "build": build}, rounds=1)
    harness.report_cost("building, over reading the box", best["build"] / best["read the box"], 2.1)


def reading(root: Path, year: Path, folder: Path) -> None:
    harness.heading(f"{YEARS} years of five fields at a point")
    store = lengthened(year, folder / "whole.zarr", YEARS * BLOCK_DAYS)
    readers = {
        "xr-geos": lambda: at_point(xr_geos.open_variables(FIELDS, root=store)),
        "xr.open_zarr(chunks=None)": lambda: at_point(xr.open_zarr(store, chunks=None)),
    }
    ours, plain = harness.race(readers, rounds=3, rtol=0).values()
    from_granules = {
        "one year of granules": lambda: at_point(xr_geos.open_variables(FIELDS, root=root))
    }
    (one_year,) = harness.time_each(from_granules, rounds=1).values()
    harness.report_speed("as fast as the granules", YEARS * one_year / ours, 280)
    harness.report_cost("time, over that of xr.open_zarr", ours / plain, 1.4)


def adding(year: Path, folder: Path) -> None:
    harness.heading(f"Adding a month, {DAYS_INTO_BLOCK} days into a block")

    def add_a_month(years: int) -> float:
        days = years * BLOCK_DAYS + DAYS_INTO_BLOCK
        month = granules(days, 31)
        store = lengthened(year, folder / "growing.zarr", days)
        took = harness.seconds(partial(xr_geos.build_store, store, root=month, progress=False))
        assert xr.open_zarr(store, chunks=None).sizes["time"] == 24 * (days + 31)
        shutil.rmtree(store)
        return took

    trials = {f"to {years} years": partial(add_a_month, years) for years in (2, YEARS)}
    short, long = harness.best_times(trials, rounds=2).values()
    harness.report_cost(f"time at {YEARS} years, over that at two", long / short, 0.9)


def main() -> None:
    root = granules(0, BLOCK_DAYS)
    with tempfile.TemporaryDirectory(dir=harness.data_folder()) as name:
        folder = Path(name)
        year = folder / "year.zarr"
        building(root, year)
        reading(root, year, folder)
        adding(year, folder)


if __name__ == "__main__":
    sys.exit(harness.run(main))
