"""Many granules on disk, in the archive's own layout, against the other ways to read them."""

import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

import xr_geos
from benchmarks import granules, harness
from benchmarks.granules import COLUMN, FIELD, FIVE_FIELDS, HOURS, ROW, at_point, load_arrays
from benchmarks.harness import report_cost, report_speed
from benchmarks.true_layout import ESDT, TILE
from xr_geos.products.registry import archive_paths
from xr_geos.virtual import open_virtual_collection

#: Picks from a dataset, or reduces it to, the values that are to be read.
Selection = Callable[[xr.Dataset], xr.Dataset]


def by_xr_geos(root: Path, names: list[str], select: Selection, end: str | None = None) -> list:
    dataset = xr_geos.open_collection(ESDT, end=end, variables=names, root=root)
    return load_arrays(select(dataset), names)


def point_by_catalog(catalog: Any, root: Path, names: list[str]) -> list[np.ndarray]:
    dataset = catalog[ESDT](variables=names, root=root).to_dask()
    return load_arrays(at_point(dataset), names)


def point_by_h5py(paths: list[Path], names: list[str]) -> list[np.ndarray]:
    """Read the point with the loop that people write. It checks nothing, and masks nothing."""
    days = []
    for path in paths:
        with h5py.File(path) as file:
            days.append([file[name][:, ROW, COLUMN] for name in names])
    return list(np.concatenate(days, axis=1))


@contextmanager
def point_by_references(root: Path, names: list[str]) -> Iterator[Callable[[], list[np.ndarray]]]:
    """Build VirtualiZarr's references, and yield a reader of them. Only that is timed."""
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "references.json"))
        open_virtual_collection(ESDT, variables=names, root=root).vz.to_kerchunk(path, "json")
        yield lambda: load_arrays(at_point(xr.open_dataset(path, engine="kerchunk")), names)


def inflating_alone(paths: list[Path], names: list[str]) -> Callable[[], None]:
    """Read the point's chunks into memory, and return the job of just inflating them."""
    inflated_size = 4 * TILE[0] * TILE[1]
    chunks = []
    for path in paths:
        with path.open("rb") as file:
            for offset, size in granules.point_chunks(path, names):
                file.seek(offset)
                chunks.append((file.read(size), inflated_size))
    return partial(harness.inflate, chunks)


def mfdataset_readers(paths: list[Path], select: Selection) -> harness.Jobs:
    """Return readers of `FIELD` by open_mfdataset: as it comes, and tuned in two ways.

    None has parallel=True, since on threads that crashes the netCDF library.
    """

    def read(**options: Any) -> list[np.ndarray]:
        with xr.open_mfdataset(paths, **options) as dataset:
            return load_arrays(select(dataset[[FIELD]]), [FIELD])

    tuned = partial(read, **granules.TUNED_MFDATASET)
    whole_files = {"time": -1, "lat": -1, "lon": -1}
    return {
        "open_mfdataset": read,
        "open_mfdataset, tuned": tuned,
        "open_mfdataset, tuned, a chunk per file": partial(tuned, chunks=whole_files),
    }


def report_against_mfdataset(took: dict[str, float], documented: dict[str, float]) -> None:
    ours = took["open_collection"]
    tuned = min(seconds for name, seconds in took.items() if "tuned" in name)
    report_speed("speed against open_mfdataset", took["open_mfdataset"] / ours, documented["plain"])
    report_speed("speed against its best tuning", tuned / ours, documented["tuned"])


def race_at_point(paths: list[Path], names: list[str], more: harness.Jobs) -> dict[str, float]:
    """Time every way of reading a point's series, and the ways in `more`."""
    harness.heading(f"A point's {', '.join(names)} from {len(paths)} granules, opening included")
    root = paths[0].parent
    ours = partial(by_xr_geos, root, names, at_point)
    with point_by_references(root, names) as by_references:
        readers = {
            "open_collection": ours,
            "on one thread": partial(harness.on_one_thread, ours),
            "to_dask()": partial(point_by_catalog, xr_geos.open_catalog(), root, names),
            "h5py loop": partial(point_by_h5py, paths, names),
            "prebuilt references": by_references,
            "inflating alone": inflating_alone(paths, names),
            **more,
        }
        return harness.race(readers, rounds=7)


def report_at_point(took: dict[str, float], documented: dict[str, float]) -> None:
    ours = took["open_collection"]
    loop = took["h5py loop"]
    references = took["prebuilt references"]
    report_speed("speed against the h5py loop", loop / ours, documented.get("loop"))
    report_speed("the same on one thread", loop / took["on one thread"], documented.get("one"))
    report_speed("the same through to_dask()", loop / took["to_dask()"], documented.get("dask"))
    report_speed("speed against the references", references / ours, documented.get("references"))
    report_cost("time over the floor", ours / took["inflating alone"], documented.get("floor"))


def one_field_at_a_point(paths: list[Path]) -> None:
    took = race_at_point(paths, [FIELD], more=mfdataset_readers(paths, at_point))
    report_at_point(took, documented={"loop": 1.7, "references": 25})
    report_against_mfdataset(took, documented={"plain": 53, "tuned": 29})


def five_fields_at_a_point(paths: list[Path]) -> None:
    took = race_at_point(paths, FIVE_FIELDS, more={})
    report_at_point(took, documented={"loop": 2.9, "dask": 2.3})


def small_subsets(count: int) -> list[Path]:
    """Return days of a small box, written once, and named and chunked as GES DISC's subsets are."""
    folder = harness.data_folder() / f"{count}-subsets"
    if not (folder / ".whole").exists():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory() as scratch:
            box = (7.5, 49, 10, 51.5)
            first = xr_geos.samples.write_granule(
                ESDT, "2015-01-01", scratch, variables=FIVE_FIELDS, bbox=box
            )
            for day in pd.date_range("2015", periods=count):
                name = Path(archive_paths(xr_geos.collection(ESDT), day.to_datetime64())[0]).name
                path = shutil.copy(first, folder / name.replace(".nc4", ".SUB.nc"))
                with netCDF4.Dataset(path, "a") as file:
                    file["time"].units = f"minutes since {day:%Y-%m-%d} 00:30:00"
                    file.setncatts({"Filename": name, "GranuleID": name})
                    file.History = f"Original file generated: {day.ctime()} GMT"
        (folder / ".whole").touch()
    return sorted(folder.glob("*.nc"))


def point_from_small_subsets(count: int = 500) -> None:
    harness.heading(f"A point's {FIELD} from {count} small subset files, opening included")
    paths = small_subsets(count)

    def by_h5py() -> list[np.ndarray]:
        days = []
        for path in paths:
            with h5py.File(path) as file:
                days.append(file[FIELD][:, 2, 1])
        return [np.concatenate(days)]

    ours = partial(by_xr_geos, paths[0].parent, [FIELD], at_point)
    readers = {
        "open_collection": ours,
        "on one thread": partial(harness.on_one_thread, ours),
        "h5py loop": by_h5py,
    }
    took = harness.race(readers, rounds=7)
    loop = took["h5py loop"]
    report_speed("speed against the h5py loop", loop / took["open_collection"], documented=0.8)
    report_speed("the same on one thread", loop / took["on one thread"], documented=None)


def nearest_cells_of_stations(paths: list[Path]) -> None:
    harness.heading("500 stations all over the globe, from the same granules")
    rows, columns = np.random.default_rng(1).integers((361, 576), size=(500, 2)).T

    def at_stations(dataset: xr.Dataset) -> xr.Dataset:
        return dataset.isel(lat=xr.DataArray(rows), lon=xr.DataArray(columns))

    def by_h5py() -> list[np.ndarray]:
        days = []
        for path in paths:
            with h5py.File(path) as file:
                days.append(file[FIELD][:][:, rows, columns])
        return [np.concatenate(days)]

    ours = partial(by_xr_geos, paths[0].parent, [FIELD], at_stations)
    readers = {
        "open_collection": ours,
        "on one thread": partial(harness.on_one_thread, ours),
        "h5py loop": by_h5py,
    }
    took = harness.race(readers, rounds=3)
    loop = took["h5py loop"]
    report_speed("speed against the h5py loop", loop / took["open_collection"], documented=4.5)
    report_speed("the same on one thread", loop / took["on one thread"], documented=None)


def interpolated_stations(paths: list[Path]) -> None:
    harness.heading("1,000 stations and five variables, interpolated")
    root = paths[0].parent
    random = np.random.default_rng(2)
    lon = random.uniform(-180, 180, 1000)
    lat = random.uniform(-89, 89, 1000)

    def sample() -> None:
        xr_geos.open_variables(FIVE_FIELDS, root=root).geos.sample(lon=lon, lat=lat)

    def read_every_chunk() -> None:
        # The stations touch every chunk. Each day is read into memory, and dropped.
        dataset = xr_geos.open_collection(ESDT, variables=FIVE_FIELDS, root=root)
        for name in FIVE_FIELDS:
            for first_hour in range(0, HOURS * len(paths), HOURS):
                dataset.variables[name][first_hour : first_hour + HOURS].load()

    took = harness.time_each({"sample": sample, "reading the chunks": read_every_chunk}, rounds=3)
    ratio = took["sample"] / took["reading the chunks"]
    report_cost("time over reading the chunks", ratio, documented=1.1)


def regional_mean(paths: list[Path]) -> None:
    harness.heading(f"A month's mean over Europe, opening the {len(paths)} granules included")

    def mean(dataset: xr.Dataset) -> xr.Dataset:
        return dataset.sel(time="2020-01", lat=slice(35, 70), lon=slice(-10, 40)).mean("time")

    ours = partial(by_xr_geos, paths[0].parent, [FIELD], mean)
    took = harness.race({"open_collection": ours, **mfdataset_readers(paths, mean)}, rounds=3)
    report_against_mfdataset(took, documented={"plain": 58, "tuned": 21})


def opening_the_record(paths: list[Path]) -> None:
    harness.heading("Opening 45 years (16,437 files), against open_mfdataset on 30")
    root = granules.forty_five_years()
    catalog = xr_geos.open_catalog()
    openers = {
        "open_collection": lambda: xr_geos.open_collection(ESDT, "1980", "2024", root=root),
        "to_dask()": lambda: catalog[ESDT](start="1980", end="2024", root=root).to_dask(),
        "open_mfdataset": lambda: xr.open_mfdataset(paths[:30]).close(),
    }
    took = harness.time_each(openers, rounds=3)
    rival = took["open_mfdataset"]
    report_cost("time of open_collection", took["open_collection"] / rival, documented=0.2)
    report_cost("time of to_dask()", took["to_dask()"] / rival, documented=None)


def growth(few: int = 40) -> None:
    many = 10 * few
    harness.heading(f"Ten times the granules: a point from {few}, and from {many}, of one field")
    dates = pd.date_range("2020", periods=many)
    paths = granules.days(f"{many}-days", dates, [FIELD], names=[FIELD], tile=granules.POINT_TILE)
    read = partial(by_xr_geos, paths[0].parent, [FIELD], at_point)
    read_few = partial(read, end=str(dates[few - 1].date()))
    read_many = partial(read, end=str(dates[-1].date()))

    took = harness.time_each({"few": read_few, "many": read_many}, rounds=5)
    report_cost("growth in time", took["many"] / took["few"], documented=7.3)
    more_bytes = harness.peak_bytes(read_many) - harness.peak_bytes(read_few)
    kilobytes = more_bytes / (many - few) / 1e3
    report_cost("growth in peak memory, for each granule", kilobytes, documented=4.8, unit="kB")
    step_bytes = 4 + 3 * 8  # A value, a time and two bounds.
    report_cost("of which the result takes", HOURS * step_bytes / 1e3, unit="kB")


def main() -> None:
    paths = granules.forty_days()
    one_field_at_a_point(paths)
    five_fields_at_a_point(paths)
    point_from_small_subsets()
    nearest_cells_of_stations(paths)
    interpolated_stations(paths)
    regional_mean(paths)
    opening_the_record(paths)
    growth()


if __name__ == "__main__":
    sys.exit(harness.run(main))
