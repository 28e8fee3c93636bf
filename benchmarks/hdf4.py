"""Reading a field of a full-size synthetic HDF4 granule, against bare pyhdf.

Run with: python -m benchmarks.hdf4
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from pyhdf.SD import SD

from benchmarks import harness


def pyhdf_reading(path: Path, name: str) -> float:
    """Return the time that pyhdf takes to read a field that it has already found."""
    file = SD(str(path))
    field = file.select(name)
    took = harness.seconds(field.get)
    file.end()
    return took


def our_reading(path: Path, name: str) -> float:
    """Return the time that we take to read and mask a field that we have already found."""
    with xr.open_dataset(path, engine="geos") as dataset:
        field = dataset[name]
        return harness.seconds(lambda: field.values)


def open_with_pyhdf(path: Path, name: str) -> np.ndarray:
    file = SD(str(path))
    stored = file.select(name).get()
    file.end()
    return stored


def open_with_geos(path: Path, name: str) -> np.ndarray:
    with xr.open_dataset(path, engine="geos") as dataset:
        return dataset[name].values


def compare(title: str, esdt: str, date: str, name: str, documented: dict[str, float]) -> None:
    (path,) = harness.granules(f"hdf4-{esdt}", esdt, date, date)
    harness.heading(f"{title}: {name} of {esdt}")
    stored = open_with_pyhdf(path, name)
    masked = np.where(stored == np.float32(1e15), np.nan, stored)
    np.testing.assert_array_equal(open_with_geos(path, name), masked, strict=True)

    ours = partial(our_reading, path, name)
    trials = {
        "pyhdf": partial(pyhdf_reading, path, name),
        "geos": ours,
        "geos on one thread": partial(harness.on_one_thread, ours),
        "pyhdf, opening too": partial(harness.seconds, partial(open_with_pyhdf, path, name)),
        "geos, opening too": partial(harness.seconds, partial(open_with_geos, path, name)),
    }
    took = harness.best_times(trials, rounds=9)
    reading = took["geos"] / took["pyhdf"]
    one_thread = took["geos on one thread"] / took["pyhdf"]
    opening = took["geos, opening too"] / took["pyhdf, opening too"]
    harness.report_cost("reading, over pyhdf's", reading, documented["reading"])
    harness.report_cost("the same on one thread", one_thread, documented.get("one"))
    harness.report_cost("with opening, over pyhdf's", opening, documented["opening"])


def main() -> None:
    compare(
        "GEOS-3, plain, 3-D",
        "DLLAPMIS",
        "2001-01-01",
        "TMPU",
        documented={"reading": 0.56, "opening": 1.0},
    )
    compare(
        "GEOS-3, plain, 2-D",
        "DLLAXENG",
        "2001-01-01",
        "T2M",
        documented={"reading": 0.95, "opening": 6.7},
    )
    compare(
        "GEOS-5, deflated, 3-D",
        "GEOS5_tavg3d_prs_v",
        "2007-07-20T00",
        "PL",
        documented={"reading": 0.67, "opening": 0.73},
    )
    compare(
        "TC4, deflated, 2-D",
        "TC4_tavg2d_met_x",
        "2007-07-20T01:30",
        "TPW",
        documented={"reading": 0.63, "opening": 3.0},
    )


if __name__ == "__main__":
    sys.exit(harness.run(main))
