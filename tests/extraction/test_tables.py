"""The size and shape of the table that `extract` writes."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_geos
from xr_geos import BadRequestError, GeosWarning, samples

BOX = (0, 40, 2, 42)
PLACE = {"lat": 41, "lon": 1}


@pytest.fixture(autouse=True)
def day(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return samples.write_granule("M2T1NXSLV", "2020-01-01", "in", variables="T2M", bbox=BOX)


def test_layers_and_edges_go_together_only_in_netcdf():
    samples.write_granule("M2T3NVASM", "2020-01-01", "in", variables=["T", "PS"], bbox=BOX)
    samples.write_granule("M2T3NETRB", "2020-01-01", "in", variables="KH", bbox=BOX)
    options = {"collections": ["M2T3NVASM", "M2T3NETRB"], "root": "in", **PLACE}
    with pytest.raises(BadRequestError, match="T needs a row for each layer, and KH for each edge"):
        xr_geos.extract(["T", "KH"], **options)
    assert len(xr_geos.extract(["PS", "KH"], **options)) == 8 * 73
    written = xr.load_dataset(xr_geos.extract(["T", "KH"], output="a.nc", **options))
    assert (written["T"].size, written["KH"].size) == (8 * 72, 8 * 73)


def test_netcdf_is_about_the_size_of_its_values(day):
    place = {"lat": np.linspace(40, 42, 500), "lon": np.ones(500)}
    path = xr_geos.extract(files=day, output="a.nc", **place)
    assert path.stat().st_size < 3 * (24 * 500 * 4)


def test_a_csv_that_is_too_long_for_excel(day, monkeypatch):
    monkeypatch.setattr("xr_geos.extraction.samplers._MOST_STEPS_PER_PIECE", 10)
    places = {"lat": [41, 41.5], "lon": [1, 1]}
    monkeypatch.setattr("xr_geos.extraction.writers._MOST_ROWS_IN_EXCEL", 49)
    xr_geos.extract(files=day, output="fits.csv", **places)
    monkeypatch.setattr("xr_geos.extraction.writers._MOST_ROWS_IN_EXCEL", 48)
    with pytest.warns(GeosWarning, match="has 48 rows, and Excel opens only the first 47"):
        xr_geos.extract(files=day, output="long.csv", **places)
    assert len(pd.read_csv("long.csv")) == 48


def test_a_negative_offset_is_a_zone(cli, day):
    assert cli("extract", day, "--tz", "-05:00", "--lat", 41, "--lon", 1, "-o", "a.csv")[0] == 0
    assert pd.read_csv("a.csv").time[0] == "2019-12-31 19:30:00-05:00"
