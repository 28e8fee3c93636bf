"""The long series that `series` and `remote` read, and the point that they read from it."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr

import xr_geos
from benchmarks import harness, true_layout
from benchmarks.true_layout import ESDT, TILE
from xr_geos.products.registry import archive_paths

FIELD = "T2M"
FIVE_FIELDS = [FIELD, "PS", "QV2M", "U50M", "V50M"]
HOURS = 24

POINT = {"lat": 50.0, "lon": 8.125}
#: The point's place in the grid, and in the grid of chunks.
ROW = 280
COLUMN = 301
POINT_TILE = (ROW // TILE[0], COLUMN // TILE[1])

#: The options with which open_mfdataset reads `FIELD` fastest: no other variable, no comparisons.
TUNED_MFDATASET = {
    "engine": "netcdf4",
    "combine": "nested",
    "concat_dim": "time",
    "data_vars": "minimal",
    "coords": "minimal",
    "compat": "override",
    "join": "override",
    "drop_variables": [name for name in xr_geos.collection(ESDT).variables if name != FIELD],
}


def days(label: str, dates: pd.DatetimeIndex, readable: list[str], **options: Any) -> list[Path]:
    """Return granules in the true layout, written once under `label`."""
    folder = harness.data_folder() / label
    folder.mkdir(parents=True, exist_ok=True)
    for day in dates:
        if not any(folder.glob(f"*.{day:%Y%m%d}.nc4")):
            true_layout.write_day(folder, day.to_datetime64(), readable, **options)
    return sorted(folder.glob("*.nc4"))


def forty_days() -> list[Path]:
    return days("true-layout", pd.date_range("2020", periods=40), FIVE_FIELDS)


def forty_five_years() -> Path:
    """Return the root of 1980 to 2024 in the archive's tree.

    The two ends are granules and the rest are empty files, since opening reads no others.
    """
    root = harness.data_folder() / "45-years"
    if (root / ".whole").exists():
        return root
    collection = xr_geos.collection(ESDT)
    dates = pd.date_range("1980", "2024-12-31")
    for day in dates:
        path = root / archive_paths(collection, day.to_datetime64())[0]
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        if day in (dates[0], dates[-1]):
            os.replace(true_layout.write_day(root, day.to_datetime64(), []), path)
    (root / ".whole").touch()
    return root


def at_point(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.sel(POINT)


def load_arrays(dataset: xr.Dataset, names: Sequence[str]) -> list[np.ndarray]:
    loaded = dataset[list(names)].load()
    return [loaded[name].values for name in names]


def point_chunks(path: Path, names: list[str]) -> list[tuple[int, int]]:
    """Return the offset and size of each chunk that holds the point, by variable and then hour."""
    first_row = POINT_TILE[0] * TILE[0]
    first_column = POINT_TILE[1] * TILE[1]
    chunks = []
    with h5py.File(path) as file:
        for name in names:
            for hour in range(HOURS):
                chunk = file[name].id.get_chunk_info_by_coord((hour, first_row, first_column))
                chunks.append((chunk.byte_offset, chunk.size))
    return chunks
