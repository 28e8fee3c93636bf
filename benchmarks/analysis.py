"""The accessor: vertical interpolation against MetPy, and a track against xarray's interp."""

import sys
import warnings
from functools import partial
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from metpy.interpolate import log_interpolate_1d

import xr_geos
from benchmarks import harness
from benchmarks.harness import report_cost, report_speed

TRACK_POINTS = 10_000


def pressure_levels(path: Path, levels: np.ndarray) -> None:
    harness.heading("72 layers to 42 pressures: one field, 576 x 361, in memory")
    with xr.open_dataset(path, engine="geos") as day:
        step = day.isel(time=[0]).load()
    with_pl = step[["T", "PL"]]
    with_delp = step[["T", "DELP"]]

    def metpy(pressure: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            return log_interpolate_1d(levels * 100, pressure, step["T"].values, axis=1)

    # In double precision, so that MetPy's logarithms are as exact as ours.
    for ds in (with_pl, with_delp):
        expected = metpy(ds.geos.pressure().values)
        np.testing.assert_allclose(ds.geos.to_pressure_levels(levels)["T"], expected, rtol=3e-7)

    ours = partial(with_pl.geos.to_pressure_levels, levels)
    jobs = {
        "MetPy, given PL": partial(metpy, step["PL"].values),
        "ours, given PL": ours,
        "ours on one thread": partial(harness.on_one_thread, ours),
        "ours, summing DELP": partial(with_delp.geos.to_pressure_levels, levels),
    }
    took = harness.time_each(jobs, rounds=3)
    rival = took["MetPy, given PL"]
    report_speed("speed against MetPy", rival / took["ours, given PL"], documented=6.0)
    report_speed("the same on one thread", rival / took["ours on one thread"], documented=None)
    report_speed("the same, summing DELP too", rival / took["ours, summing DELP"], documented=5.5)


def memory_under_dask(path: Path, levels: np.ndarray) -> None:
    harness.heading("The same under dask, a time step at a time")

    def peak(steps: int) -> int:
        with (
            xr.open_dataset(path, engine="geos", chunks={"time": 1, "lev": -1}) as ds,
            dask.config.set(scheduler="synchronous"),
        ):
            first_steps = ds[["T", "DELP"]].isel(time=slice(steps))
            highest = first_steps.geos.to_pressure_levels(levels)["T"].max()
            return harness.peak_bytes(highest.compute)

    one_step = peak(1)
    eight_steps = peak(8)
    report_cost("peak memory for one time step", one_step / 1e6, documented=325, unit="MB")
    report_cost("that of eight steps over that of one", eight_steps / one_step, documented=1)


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

    # The readers would agree in vain if all gave NaN.
    def finite_only(values: np.ndarray) -> np.ndarray:
        assert np.isfinite(values).all()
        return values

    readers = {
        "interp, a dask chunk per file": lambda: finite_only(interp(chunks=-1)),
        "interp": lambda: finite_only(interp()),
        "sample": lambda: finite_only(ours()),
    }
    took = harness.race(readers, rounds=2, rtol=3e-7)
    plain = took["interp"] / took["sample"]
    tuned = took["interp, a dask chunk per file"] / took["sample"]
    report_speed("speed against open_mfdataset and interp", plain, documented=206)
    report_speed("speed against its tuning", tuned, documented=25)


def main() -> None:
    (path,) = harness.granules(
        "layers", "M2I3NVASM", "2020-01-01", "2020-01-01", variables=["T", "DELP", "PL"]
    )
    levels = np.array(xr_geos.collection("M2I3NPASM").levels)
    pressure_levels(path, levels)
    memory_under_dask(path, levels)
    track()


if __name__ == "__main__":
    sys.exit(harness.run(main))
