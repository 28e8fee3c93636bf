"""Many granules on disk, in the archive's own layout, against the other ways to read them."""

import itertools
import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr

import xr_geos
from benchmarks import harness, true_layout
from benchmarks.true_layout import ESDT
from xr_geos.products.registry import archive_paths
from xr_geos.virtual import open_virtual_collection

FIELD = "T2M"
FIVE = [FIELD, "PS", "QV2M", "U50M", "V50M"]
POINT = {"lat": 50.0, "lon": 8.125}
#: The point's row and column in the grid, and in the grid of chunks.
ROW, COLUMN = 280, 301
POINT_TILE = ROW // true_layout.TILE[0], COLUMN // true_layout.TILE[1]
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

Reduction = Callable[[xr.Dataset], xr.Dataset]


def days(label: str, dates: Sequence[Any], readable: Sequence[str], **options: Any) -> list[Path]:
    """Granules in the true layout, written once under `label`."""
    folder = harness.data_folder() / label
    folder.mkdir(parents=True, exist_ok=True)
    for day in map(pd.Timestamp, dates):
        if not any(folder.glob(f"*.{day:%Y%m%d}.nc4")):
            true_layout.write_day(folder, day.to_datetime64(), readable, **options)
    return sorted(folder.glob("*.nc4"))


def forty_days() -> list[Path]:
    return days("true-layout", pd.date_range("2020", periods=40), FIVE)


def long_record() -> Path:
    """45 years in the archive's tree. The two ends are full granules and the rest are empty,
    which is enough, since opening reads no others."""
    root, collection = harness.data_folder() / "45-years", xr_geos.collection(ESDT)
    if not (root / ".whole").exists():
        dates = pd.date_range("1980", "2024-12-31")
        for day in dates:
            path = root / archive_paths(collection, day.to_datetime64())[0]
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()
            if day in (dates[0], dates[-1]):
                os.replace(true_layout.write_day(root, day.to_datetime64(), []), path)
        (root / ".whole").touch()
    return root


def arrays(dataset: xr.Dataset, names: Sequence[str]) -> list[np.ndarray]:
    loaded = dataset[list(names)].load()
    return [loaded[name].values for name in names]


def ours(root: Path, names: list[str], reduce: Reduction, end: str | None = None) -> list:
    return arrays(reduce(xr_geos.open_collection(ESDT, end=end, variables=names, root=root)), names)


def ours_on_dask(catalog: Any, root: Path, names: list[str], reduce: Reduction) -> list:
    return arrays(reduce(catalog[ESDT](variables=names, root=root).to_dask()), names)


def by_mfdataset(paths: list[Path], names: list[str], reduce: Reduction, options: dict) -> list:
    with xr.open_mfdataset(paths, **options) as dataset:
        return arrays(reduce(dataset[names]), names)


def by_h5py(paths: list[Path], names: list[str]) -> list[np.ndarray]:
    """The loop that people write. It checks nothing, and masks nothing."""
    pieces = []
    for path in paths:
        with h5py.File(path) as file:
            pieces.append([file[name][:, ROW, COLUMN] for name in names])
    return list(np.concatenate(pieces, axis=1))


@contextmanager
def references(root: Path, names: list[str]) -> Iterator[Callable[[], list[np.ndarray]]]:
    """A reader of VirtualiZarr's references, which are built beforehand and so not timed."""
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "references.json"))
        open_virtual_collection(ESDT, variables=names, root=root).vz.to_kerchunk(path, "json")
        yield lambda: arrays(at_point(xr.open_dataset(path, engine="kerchunk")), names)


def point_chunks(path: Path, names: list[str]) -> list[tuple[int, int]]:
    """The offset and size of each chunk that holds the point."""
    corner = [tile * size for tile, size in zip(POINT_TILE, true_layout.TILE, strict=True)]
    with h5py.File(path) as file:
        ask = [file[name].id.get_chunk_info_by_coord for name in names]
        found = [where((hour, *corner)) for where in ask for hour in range(24)]
    return [(chunk.byte_offset, chunk.size) for chunk in found]


def inflating_alone(paths: list[Path], names: list[str]) -> Callable[[], None]:
    """The floor: the same chunks, already in memory, inflated on the same threads and dropped."""
    chunks = []
    for path in paths:
        with path.open("rb") as file:
            for offset, size in point_chunks(path, names):
                file.seek(offset)
                chunks.append(file.read(size))
    return partial(harness.inflate, [(chunk, 4 * 91 * 144) for chunk in chunks])


def at_point(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.sel(POINT)


def race(readers: dict[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """The best time of each, once they are seen to give the same values."""
    first, *others = (reader() for reader in readers.values())
    for values in others:
        if values is not None:
            np.testing.assert_allclose(values, first, rtol=1e-5)
    trials = {name: partial(harness.seconds, reader) for name, reader in readers.items()}
    return harness.best_times(trials, rounds)


def xarray_readers(paths: list[Path], names: list[str], reduce: Reduction) -> dict[str, Any]:
    settings = {"open_mfdataset": {}, **{f"open_mfdataset, {k}": v for k, v in TUNINGS.items()}}
    return {k: partial(by_mfdataset, paths, names, reduce, v) for k, v in settings.items()}


def point(paths: list[Path], names: list[str]) -> None:
    root, is_one = paths[0].parent, len(names) == 1
    with references(root, names) as by_references:
        readers = {
            "open_collection": partial(ours, root, names, at_point),
            "to_dask()": partial(ours_on_dask, xr_geos.open_catalog(), root, names, at_point),
            "a bare h5py loop": partial(by_h5py, paths, names),
            "prebuilt VirtualiZarr references": by_references,
            "inflating alone": inflating_alone(paths, names),
            **(xarray_readers(paths, names, at_point) if is_one else {}),
        }
        took = race(readers, 7)
    we, loop = took["open_collection"], took["a bare h5py loop"]
    harness.report("speed against the h5py loop", loop / we, at_least=1.5 if is_one else 3)
    harness.report(
        "the same through to_dask()", loop / took["to_dask()"], at_least=None if is_one else 2
    )
    harness.report("speed against the references", took["prebuilt VirtualiZarr references"] / we)
    harness.report("time over the floor", we / took["inflating alone"])
    if is_one:
        report_against_xarray(took, target=35)


def report_against_xarray(took: dict[str, float], target: float | None = None) -> None:
    we, tuned = took["open_collection"], min(t for name, t in took.items() if "tuned" in name)
    harness.report("speed against open_mfdataset", took["open_mfdataset"] / we, at_least=target)
    harness.report("speed against its best tuning", tuned / we)


def stations(paths: list[Path]) -> None:
    rows, columns = np.random.default_rng(1).integers((361, 576), size=(500, 2)).T

    def pick(dataset: xr.Dataset) -> xr.Dataset:
        return dataset.isel(lat=xr.DataArray(rows), lon=xr.DataArray(columns))

    def loop() -> list[np.ndarray]:
        pieces = []
        for path in paths:
            with h5py.File(path) as file:
                pieces.append(file[FIELD][:][:, rows, columns])
        return [np.concatenate(pieces)]

    ours_at_stations = partial(ours, paths[0].parent, [FIELD], pick)
    took = race({"open_collection": ours_at_stations, "a bare h5py loop": loop}, 3)
    harness.report(
        "speed against the h5py loop", took["a bare h5py loop"] / took["open_collection"]
    )


def table(paths: list[Path]) -> None:
    random, root = np.random.default_rng(2), paths[0].parent
    where = {"lon": random.uniform(-180, 180, 1000), "lat": random.uniform(-89, 89, 1000)}

    def sampled() -> None:
        xr_geos.open_variables(FIVE, root=root).geos.sample(**where)

    def read_whole() -> None:
        """The stations touch every chunk. Each day is read into memory, and dropped."""
        dataset = xr_geos.open_collection(ESDT, variables=FIVE, root=root)
        for name, day in itertools.product(FIVE, range(0, 24 * len(paths), 24)):
            dataset.variables[name][day : day + 24].load()

    readers = {"open_variables and sample": sampled, "reading the chunks": read_whole}
    took = harness.best_times({k: partial(harness.seconds, v) for k, v in readers.items()}, 3)
    ratio = took["open_variables and sample"] / took["reading the chunks"]
    harness.report("time over reading the chunks", ratio, at_most=1.3)


def opening(paths: list[Path]) -> None:
    root, catalog = long_record(), xr_geos.open_catalog()
    openers = {
        "open_collection": lambda: xr_geos.open_collection(ESDT, "1980", "2024", root=root),
        "to_dask()": lambda: catalog[ESDT](start="1980", end="2024", root=root).to_dask(),
        "open_mfdataset": lambda: xr.open_mfdataset(paths[:30]).close(),
    }
    took = harness.best_times({k: partial(harness.seconds, v) for k, v in openers.items()}, 3)
    for name in ("open_collection", "to_dask()"):
        harness.report(f"time of {name}", took[name] / took["open_mfdataset"], at_most=1)


def growth() -> None:
    dates = pd.date_range("2020", periods=400)
    root = days("400-days", dates, [FIELD], names=[FIELD], tile=POINT_TILE)[0].parent
    reads = {n: partial(ours, root, [FIELD], at_point, str(dates[n - 1].date())) for n in (40, 400)}
    took = harness.best_times({f"{n}": partial(harness.seconds, v) for n, v in reads.items()})
    harness.report("growth in time", took["400"] / took["40"], at_most=10)
    more = harness.peak_bytes(reads[400]) - harness.peak_bytes(reads[40])
    # A step of the result is a value, a time and two bounds.
    harness.report("growth of the result, for each granule", 24 * 28 / 1e3, unit="kB")
    harness.report("growth in peak memory, for each granule", more / 360e3, at_most=8, unit="kB")


def main() -> int:
    paths = forty_days()
    for names in ([FIELD], FIVE):
        harness.heading(
            f"A point's series of {', '.join(names)} from 40 granules, opening included"
        )
        point(paths, names)
    harness.heading("500 stations all over the globe, from the same granules")
    stations(paths)
    harness.heading("1,000 stations and five variables, interpolated")
    table(paths)

    harness.heading("A month's mean over Europe, opening the 40 included")

    def mean(dataset: xr.Dataset) -> xr.Dataset:
        return dataset.sel(REGION).mean("time")

    readers = {"open_collection": partial(ours, paths[0].parent, [FIELD], mean)}
    report_against_xarray(race(readers | xarray_readers(paths, [FIELD], mean), 3))

    harness.heading("Opening 45 years (16,437 files), against open_mfdataset on 30")
    opening(paths)
    harness.heading("Ten times the granules: a point from 40, and from 400, of one field each")
    growth()
    return harness.exit_code()


if __name__ == "__main__":
    sys.exit(main())
