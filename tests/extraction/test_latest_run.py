"""An extract of the newest forecast. The files are synthetic."""

import pandas as pd
import pytest

import xr_geos


@pytest.mark.parametrize(
    "dates",
    [
        {"start": "2024-05-01T12", "end": "2024-05-01T14"},
        {"start": "2024-05-01T14", "end": "2024-05-01T16", "tz": "Europe/Madrid", "every": "1h"},
    ],
)
def test_the_table_says_which_run_it_is(tmp_path, dates):
    options = {"variables": "T2M", "bbox": (0, 40, 1, 41), "tree": True}
    for init in ("2024-05-01T06", "2024-05-01T12"):
        xr_geos.samples.write_archive(
            "DFPT1NXSLV", init, "2024-05-01T19", tmp_path, init=init, **options
        )
    job = {"product": "geos_fp", "init": "latest", "root": tmp_path, "lat": 40.5, "lon": 0.5}
    path = xr_geos.extract("T2M", output=tmp_path / "out.csv", **job, **dates)
    inits = pd.to_datetime(pd.read_csv(path)["init"], utc=True)
    assert inits.tolist() == [pd.Timestamp("2024-05-01T12", tz="UTC")] * 3
