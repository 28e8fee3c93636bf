"""The accessor: vertical interpolation against MetPy, and a track against xarray's interp."""

import sys
import warnings
from functools import partial

import dask
import numpy as np
import xarray as xr
from metpy.interpolate import log_interpolate_1d

import xr_geos
from benchmarks import harness

TRACK_POINTS = 10_000


def pressure_levels() -> None:
    harness.heading("72 layers to 42 pressures: one field, 576 x 361, in memory")
    (path,) = harness.granules(
        "layers", "M2I3NVASM", "2020-01-01", "2020-01-01", variables=["T", "DELP", "PL"]
    )
    levels = np.array(xr_geos.collection("M2I3NPASM").levels)
    with xr.open_dataset(path, engine="geos") as day:
        step = day.isel(time=[0]).load()
    with_pl, with_delp = step[["T", "PL"]], step[["T", "DELP"]]

    def metpy(pressure: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            return log_interpolate_1d(levels * 100, pressure, step["T"].values, axis=1)

    # In double precision, so that MetPy's logarithms are as exact as ours.
    for ds in (with_pl, with_delp):
        expected = metpy(ds.geos.pressure().values)
        np.testing.assert_allclose(ds.geos.to_pressure_levels(levels)["T"], expected, rtol=3e-7)

    work = {
        "MetPy log_interpolate_1d, given PL": partial(metpy, step["PL"].values),
        "to_pressure_levels, given PL": partial(with_pl.geos.to_pressure_levels, levels),
        "to_pressure_levels, summing DELP": partial(with_delp.geos.to_pressure_levels, levels),
    }
    trials = {name: partial(harness.seconds, call) for name, call in work.items()}
    peer, given, summed = harness.best_times(trials, rounds=3).values()
    harness.report("faster than MetPy, given PL", peer / given, at_least=5)
    harness.report("faster than MetPy, summing DELP as well", peer / summed)

    def peak(steps: int) -> int:
        with (
            xr.open_dataset(path, engine="geos", chunks={"time": 1, "lev": -1}) as ds,
            dask.config.set(scheduler="synchronous"),
        ):
            part = ds[["T", "DELP"]].isel(time=slice(steps))
            return harness.peak_bytes(part.geos.to_pressure_levels(levels)["T"].max().compute)

    one, eight = peak(1), peak(8)
    harness.report("peak memory under dask, one time step", one / 1e6, unit="MB")
    harness.report("peak memory of eight steps over that of one", eight / one, at_most=1.5)


def track() -> None:
    harness.heading(f"{TRACK_POINTS:,} track points over 31 daily granules, from opening to values")
    paths = harness.granules("track", "M2T1NXSLV", "2020-01-01", "2020-01-31", variables=["T2M"])
    # An aircraft at about 200 m/s, wandering over half the globe.
    share = np.linspace(0, 1, TRACK_POINTS)
    where = {
        "time": np.datetime64("2020-01-01T00:30", "s") + (share * 743 * 3600).astype("m8[s]"),
        "lon": 170 * np.sin(2 * np.pi * 7 * share),
        "lat": 65 * np.sin(2 * np.pi * 5 * share + 1),
    }

    def ours() -> np.ndarray:
        with xr_geos.open_collection(
            "M2T1NXSLV", "2020-01-01", "2020-01-31", variables=["T2M"], root=paths[0].parent
        ) as ds:
            return ds.geos.sample(**where)["T2M"].values

    def interp(chunks: int | None = None) -> np.ndarray:
        with xr.open_mfdataset(paths, engine="netcdf4", chunks=chunks) as ds:
            points = {name: xr.DataArray(values, dims="point") for name, values in where.items()}
            return ds["T2M"].interp(points).values

    expected = interp(chunks=-1)
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(ours(), expected, rtol=3e-7)
    work = {
        "open_mfdataset and interp": interp,
        "the same, tuned to one dask chunk a file": partial(interp, chunks=-1),
        "open_collection and sample": ours,
    }
    trials = {name: partial(harness.seconds, call) for name, call in work.items()}
    peer, tuned, own = harness.best_times(trials, rounds=2).values()
    harness.report("faster than open_mfdataset and interp", peer / own, at_least=10)
    harness.report("faster than the tuned one", tuned / own)


def main() -> int:
    pressure_levels()
    track()
    return harness.exit_code()


if __name__ == "__main__":
    sys.exit(main())
