"""`extract` at the edges: rows with their own times, empty stations and empty spans."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.support.files import plain_values
from xr_geos import samples

SLV, SPAN = "M2T1NXSLV", ("2020-01-01", "2020-01-03")
EXTRACT = ("extract", SLV, "--root", "data")


@pytest.fixture(autouse=True)
def days(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return samples.write_archive(SLV, *SPAN, "data", variables=["T2M", "PS", "TS"])


@pytest.mark.parametrize("output", ["out.csv", "out.nc"])
def test_each_row_at_its_own_time(cli, days, output):
    Path("visits.csv").write_text(
        "id,lat,lon,time\na,0,0,2020-01-02 00:00\na,15,0,2020-01-01T02:30+02:00\n"
    )
    assert cli(*EXTRACT, "--points", "visits.csv", "--time-column", "time", "-o", output)[::2] == (
        0,
        "",
    )
    got = pd.read_csv(output).T2M if output == "out.csv" else xr.load_dataset(output).T2M
    stored = plain_values(days, "T2M")
    np.testing.assert_allclose(got, [stored[23:25, 6, 12].mean(), stored[0, 7, 12]], rtol=1e-6)


@pytest.mark.parametrize(
    ("box", "place", "cause"),
    [
        ((-100, 35, -95, 40), (37, 97), "longitude needs the other sign"),
        ((10, 45, 15, 50), (12, 47), "are swapped"),
        ((10, 45, 10, 45), (45.1, 10.1), "only one point"),
    ],
)
@pytest.mark.filterwarnings("default::xr_geos.GeosWarning")
def test_the_likely_cause_of_an_empty_table_is_named(cli, box, place, cause):
    samples.write_granule(SLV, "2020-01-01", "box", variables="T2M", bbox=box)
    errors = cli(
        "extract", SLV, "--root", "box", "--lat", place[0], "--lon", place[1], "-o", "o.csv"
    )[2]
    assert cause in errors


def test_local_dates_that_hold_no_step(tree, tmp_path, cli):
    span = "--start", "2020-08-30T00:00", "--end", "2020-08-30T02:00", "--tz", "Asia/Tokyo"
    place = "--lat", 40, "--lon", 0, "-o", tmp_path / "a.csv"
    code, _, error = cli("extract", "M2T1NXSLV", "--root", tree, *span, *place)
    assert (code, "No time step lies" in error) == (1, True)
