"""`xr_geos.extract`, called from Python."""

import datetime as dt
import inspect
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_geos
from tests.release.surface import commands
from xr_geos import BadFileError, BadRequestError, GeosWarning, samples
from xr_geos.extraction.samplers import RegionSampler

SITES = pd.DataFrame({"name": ["Zürich", "007"], "lat": [47.5, 46.0], "lon": [8.75, 6.25]})
#: Exactly the cell around the first site.
CELL = shapely.box(8.4375, 47.25, 9.0625, 47.75)


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    folder = tmp_path_factory.mktemp("days")
    options = {"variables": ["T2M", "PS"], "bbox": (5, 45, 10, 49)}
    return samples.write_archive("M2T1NXSLV", "2020-01-01", "2020-01-03", folder, **options)


@pytest.fixture(scope="module")
def stored(days):
    """At the sites, by plain xarray: (time, site)."""
    whole = xr.concat([xr.load_dataset(path, engine="netcdf4") for path in days], "time")
    return whole.sel(lat=xr.DataArray(SITES.lat), lon=xr.DataArray(SITES.lon))


@pytest.fixture(autouse=True)
def in_empty_folder(days, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XR_GEOS_ROOT", str(days[0].parent))
    monkeypatch.setattr("xr_geos.extraction.samplers._MOST_STEPS_PER_PIECE", 30)


def test_each_flag_is_a_keyword():
    flags = {action.dest for action in commands()["extract"]} - {"esdt"}
    assert flags | {"collection", "files"} == set(inspect.signature(xr_geos.extract).parameters)


def test_a_dataframe_is_returned_and_nothing_is_written(stored, capsys):
    table = xr_geos.extract(["T2M", "PS"], points=SITES)
    assert table.station.tolist() == ["Zürich", "007"] * 72
    assert_array_equal(table.T2M, stored.T2M.values.ravel())
    assert table.attrs == {"units": {"T2M": "K", "PS": "Pa"}}
    assert os.listdir() == []
    assert capsys.readouterr() == ("", "")


def test_the_dataframe_is_the_parquet_table():
    options = {"points": SITES, "tz": "Asia/Tokyo", "start": "2020-01-02", "end": "2020-01-03"}
    path = xr_geos.extract("T2M", output="out.parquet", **options)
    assert path == Path("out.parquet")
    pd.testing.assert_frame_equal(xr_geos.extract("T2M", **options), pd.read_parquet(path))


def test_a_collection_or_files_can_be_named(days, stored):
    for data in (
        {"collection": "M2T1NXSLV"},
        {"collection": xr_geos.collection("M2T1NXSLV")},
        {"files": days},
        {"files": days[0].parent},
    ):
        table = xr_geos.extract(lat=47.5, lon=8.75, **data)
        assert_array_equal(table.PS, stored.PS[:, 0])


def test_how_by_variable(stored):
    places = {"lat": SITES.lat, "lon": SITES.lon.to_numpy()}
    table = xr_geos.extract(["T2M", "PS"], every="1D", how={"T2M": "max"}, **places)
    daily = stored.resample(time="1D")
    assert_array_equal(table.T2M, daily.max().T2M.values.ravel())
    assert_allclose(table.PS, daily.mean().PS.values.ravel(), rtol=1e-6)


@pytest.mark.parametrize(
    "start",
    [
        "2020-01-02",
        dt.date(2020, 1, 2),
        np.datetime64("2020-01-02"),
        pd.Timestamp("2020-01-02"),
        pd.Timestamp("2020-01-01T15:00Z"),
    ],
)
def test_dates_are_local_unless_they_have_a_zone(stored, start):
    table = xr_geos.extract("T2M", start, "2020-01-02", lat=47.5, lon=8.75, tz="Asia/Tokyo")
    assert_array_equal(table.T2M, stored.T2M[15:39, 0])


def test_several_tables(stored):
    SITES[:1].to_csv("first.csv", index=False)
    table = xr_geos.extract("T2M", points=["first.csv", SITES[1:]])
    assert_array_equal(table.T2M, stored.T2M.values.ravel())
    with pytest.raises(BadRequestError, match="'Zürich' is in more than one table"):
        xr_geos.extract("T2M", points=[Path("first.csv"), SITES])


def test_rows_with_their_own_times(stored):
    visits = SITES.assign(when=pd.to_datetime(["2020-01-03 02:30+01:00", "2020-01-01 06:30+01:00"]))
    table = xr_geos.extract("T2M", points=visits, time_column="when")
    assert table.T2M.tolist() == [stored.T2M[49, 0], stored.T2M[5, 1]]


def test_regions(stored):
    table = xr_geos.extract("T2M", regions={"cell": CELL})
    assert set(table.region) == {"cell"}
    assert_allclose(table.T2M, stored.T2M[:, 0])


def test_the_names_and_the_encoding_of_regions_can_be_chosen():
    properties = {"name": "cell", "canton": "Цюрих"}
    feature = {"type": "Feature", "properties": properties, "geometry": CELL.__geo_interface__}
    text = json.dumps({"type": "FeatureCollection", "features": [feature]}, ensure_ascii=False)
    Path("cell.geojson").write_text(text, "cp1251")
    table = xr_geos.extract("T2M", regions="cell.geojson", name_column="canton", encoding="cp1251")
    assert set(table.region) == {"Цюрих"}


@pytest.mark.parametrize(
    ("shape", "starts"), [(CELL, [30, 60]), (shapely.box(6, 46, 7, 47), [0, 30, 60])]
)
def test_a_job_resumes_only_for_the_same_regions(monkeypatch, shape, starts):
    read = RegionSampler.read
    seen = []

    def stop_after_one(sampler, stretch):
        if stretch.start:
            raise KeyboardInterrupt
        return read(sampler, stretch)

    def record(sampler, stretch):
        seen.append(stretch.start)
        return read(sampler, stretch)

    monkeypatch.setattr(RegionSampler, "read", stop_after_one)
    with pytest.raises(KeyboardInterrupt):
        xr_geos.extract("T2M", regions={"a": CELL}, output="out.csv")
    monkeypatch.setattr(RegionSampler, "read", record)
    xr_geos.extract("T2M", regions={"a": shape}, output="out.csv")
    assert seen == starts
    assert os.listdir() == ["out.csv"]


def test_a_warning_speaks_of_keywords_and_points_at_the_caller():
    with pytest.warns(GeosWarning, match="or lower min_coverage=") as raised:
        xr_geos.extract("T2M", points=SITES, every="1M")
    assert [warning.filename for warning in raised] == [__file__]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": None}, "give either points=, or both lat= and lon=, or regions="),
        ({"lat": 1, "lon": 2}, "give either"),
        ({"points": None, "lat": [1, 2], "lon": 2}, "give either"),
        ({"points": None, "lat": "north", "lon": 2}, "not a latitude"),
        ({"points": [(47, 8)]}, "a file or a DataFrame, not tuple"),
        ({"points": []}, "no tables"),
        ({"variables": None}, "give variables=, or collection=, or files="),
        ({"collection": "M2T1NXSLV", "files": "a.nc"}, "not both"),
        ({"collection": "M2T1NXSLV", "cadence": "daily"}, "cadence= does not go with collection="),
        ({"files": "a.nc", "root": "data"}, "root= and init= find"),
        ({"min_coverage": 0}, "min_coverage= needs every="),
        ({"allow_partial": True}, "allow_partial= needs regions="),
        ({"points": None, "regions": CELL, "lat_column": "a"}, "lat_column= describes"),
        ({"points": None, "lat": 1, "lon": 2, "name_column": "a"}, "of points= or regions="),
    ],
)
def test_options_that_do_not_fit(options, message):
    with pytest.raises(BadRequestError, match=message):
        xr_geos.extract(**{"variables": "T2M", "points": SITES, **options})


def test_a_bad_row_of_a_dataframe_is_named_by_its_label():
    with pytest.raises(BadFileError, match="The DataFrame, row 1: the latitude is empty"):
        xr_geos.extract("T2M", points=SITES.assign(lat=[47, np.nan]))
