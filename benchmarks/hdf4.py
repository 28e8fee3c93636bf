"""Reading a field of a full-size synthetic HDF4 granule, against bare pyhdf.

Run with: python -m benchmarks.hdf4
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from pyhdf.SD import SD

from benchmarks import harness

CASES = [
    ("GEOS-3, plain, 3-D", "DLLAPMIS", "2001-01-01", "TMPU"),
    ("GEOS-3, plain, 2-D", "DLLAXENG", "2001-01-01", "T2M"),
    ("GEOS-5, deflated, 3-D", "GEOS5_tavg3d_prs_v", "2007-07-20T00", "PL"),
    ("TC4, deflated, 2-D", "TC4_tavg2d_met_x", "2007-07-20T01:30", "TPW"),
]


def compare(path: Path, name: str) -> None:
    def bare(with_opening: bool) -> float:
        files = [] if with_opening else [SD(str(path))]

        def read() -> None:
            files.extend([SD(str(path))] if with_opening else [])
            files[0].select(name).get()

        took = harness.seconds(read)
        files[0].end()
        return took

    def ours() -> float:
        field = xr.open_dataset(path, engine="geos")[name]
        return harness.seconds(lambda: field.values)

    def open_and_read() -> np.ndarray:
        return xr.open_dataset(path, engine="geos")[name].values

    file = SD(str(path))
    stored = file.select(name).get()
    file.end()
    masked = np.where(stored == np.float32(1e15), np.nan, stored)
    np.testing.assert_array_equal(open_and_read(), masked, strict=True)

    best = harness.best_times(
        {
            "pyhdf, reading": lambda: bare(False),
            "geos, reading and masking": ours,
            "pyhdf, opening too": lambda: bare(True),
            "geos, opening and decoding the header too": lambda: harness.seconds(open_and_read),
        },
        rounds=9,
    )
    theirs, read, theirs_whole, whole = best.values()
    harness.report("reading, over pyhdf's", read / theirs, at_most=1.2)
    harness.report("with opening, over pyhdf's", whole / theirs_whole)


def main() -> int:
    for title, esdt, date, name in CASES:
        (path,) = harness.granules(f"hdf4-{esdt}", esdt, date, date)
        harness.heading(f"{title}: {name} of {esdt}")
        compare(path, name)
    return harness.exit_code()


if __name__ == "__main__":
    sys.exit(main())
