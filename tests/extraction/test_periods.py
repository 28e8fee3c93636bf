"""`extract` from names, places and dates to a table of periods."""

import json
import shutil
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import xr_geos
from tests.support.servers import FileServer
from xr_geos import samples
from xr_geos.sources.locations import LocalPath

NAMES = ["wind_speed_50m", "temperature_2m", "precipitation", "SWGDN"]
JOB = f"extract --variables {' '.join(NAMES)} --lat 40.5 --lon -3.75"
DAYS = "--start 2020-03-27 --end 2020-03-31 --every 1D"


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    for esdt, names in (("SLV", ["T2M", "U50M", "V50M"]), ("FLX", ["PRECTOT"]), ("RAD", ["SWGDN"])):
        samples.write_archive(
            f"M2T1NX{esdt}",
            "2020-03-26",
            "2020-04-01",
            folder,
            variables=names,
            bbox=(-5, 39, -2, 42),
        )
    return folder


@pytest.fixture(scope="module")
def hours(root):
    """By plain xarray and pandas."""
    parts = [
        xr.concat(map(xr.load_dataset, sorted(root.glob(f"*{kind}*"))), "time")
        for kind in ("slv", "flx", "rad")
    ]
    stored = (
        xr.merge(parts, combine_attrs="drop").sel(lat=40.5, lon=-3.75).to_dataframe().astype("f8")
    )
    columns = (
        np.hypot(stored.U50M, stored.V50M),
        stored.T2M - 273.15,
        stored.PRECTOT * 3600,
        stored.SWGDN,
    )
    return pd.DataFrame(dict(zip(NAMES, columns, strict=True))).tz_localize("UTC")


@pytest.fixture
def extract(cli, root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("xr_geos.extraction.samplers._MOST_STEPS_PER_PIECE", 17)
    return lambda words, where=root: cli(*words.split(), *(("--root", where) if where else ()))


def daily(hours, zone):
    quarters = (
        hours.shift(freq="-30min")
        .reindex(pd.date_range("2020-03-26", "2020-04-02", freq="15min", tz="UTC")[:-1])
        .ffill()
    )
    days = quarters.tz_convert(zone).resample("1D")
    return days.mean().assign(precipitation=days.sum()["precipitation"] / 4)[
        "2020-03-27":"2020-03-31"
    ]


@pytest.mark.parametrize("zone", ["Europe/Madrid", "America/Denver", "Asia/Kolkata"])
def test_local_days_are_whole(extract, hours, zone):
    assert extract(f"{JOB} {DAYS} --tz {zone} -o out.csv") == (
        0,
        "Wrote out.csv: 1 x 5 (places x times)\n",
        "",
    )
    table, expected = pd.read_csv("out.csv"), daily(hours, zone)
    assert table["time"].tolist() == [str(day) for day in expected.index]
    assert_allclose(table[NAMES], expected, rtol=1e-5)


def test_from_a_server_and_to_every_format(extract, root, hours):
    expected = daily(hours, "Europe/Madrid")
    with FileServer(root) as server:
        for kind in ("parquet", "nc"):
            assert extract(f"{JOB} {DAYS} --tz Europe/Madrid -o out.{kind}", server.url)[0] == 0
    table, saved = pd.read_parquet("out.parquet"), xr.load_dataset("out.nc")
    assert table["time"].tolist() == expected.index.tolist()
    assert_allclose(table[NAMES], expected, rtol=1e-5)
    assert_allclose(saved["precipitation"][:, 0], expected["precipitation"], rtol=1e-5)
    lengths = np.diff(saved.geos.add_time_bounds()["time_bnds"]).astype("m8[h]").astype(int)
    assert lengths.ravel().tolist() == [24, 24, 23, 24, 24]


def test_a_job_of_periods_resumes(extract, root, tmp_path, hours):
    copy = shutil.copytree(root, tmp_path / "copy")
    (broken,) = copy.glob("*flx*0330*")
    broken.write_bytes(b"")
    command = f"{JOB} {DAYS} --tz Europe/Madrid -o out.csv"
    assert "resumes" in extract(command, copy)[2]
    shutil.copy(root / broken.name, broken)
    with mock.patch.object(LocalPath, "open", autospec=True, side_effect=LocalPath.open) as opening:
        assert extract(command, copy)[0] == 0
    # The unfinished day, the 29th, begins at 23:00 UTC on the 28th.
    assert not any("0327" in call.args[0].name for call in opening.call_args_list)
    assert_allclose(pd.read_csv("out.csv")[NAMES], daily(hours, "Europe/Madrid"), rtol=1e-5)


@pytest.mark.filterwarnings("default::xr_geos.GeosWarning")
def test_a_day_that_the_files_do_not_reach_is_empty_and_warned_of(extract):
    span = "--start 2020-03-26 --end 2020-03-27 --tz Europe/Madrid"
    assert (
        "do not cover the period from 2020-03-26" in extract(f"{JOB} {span} --every 1D -o a.csv")[2]
    )
    assert pd.read_csv("a.csv")["precipitation"].isna().tolist() == [True, False]
    assert extract(f"{JOB} {span} --every 1D --min-coverage 0.9 -o b.csv")[2] == ""
    assert "not all of those dates" in extract(f"{JOB} {span} -o c.csv")[2]


def test_hours_in_a_zone(extract, hours):
    assert (
        extract(f"{JOB} --start 2020-03-29 --end 2020-03-29 --tz Europe/Madrid -o out.csv")[0] == 0
    )
    assert_allclose(
        pd.read_csv("out.csv")[NAMES],
        hours.tz_convert("Europe/Madrid").loc["2020-03-29"],
        rtol=1e-5,
    )


def test_ways_for_each_variable(extract, hours):
    assert extract(f"{JOB} {DAYS} --how max precipitation=sum -o out.csv")[0] == 0
    ways = dict.fromkeys(NAMES, "max") | {"precipitation": "sum"}
    assert_allclose(pd.read_csv("out.csv")[NAMES], hours.resample("1D").agg(ways)[1:-1], rtol=1e-5)


def test_files_in_place_of_a_collection(extract, root, hours):
    paths = sorted(root.glob("*slv*"))
    for words, count in ((f"{paths[0]} {paths[1]}", 48), (f"{root}/*slv*", 168), (paths[0], 24)):
        job = (
            f"extract {words} --variables temperature_2m --lat 40.5 --lon -3.75 -o out.csv "
            "--overwrite"
        )
        assert extract(job, None)[0] == 0
        assert_allclose(
            pd.read_csv("out.csv")["temperature_2m"], hours["temperature_2m"][:count], atol=1e-4
        )
    assert "Did you mean M2T1NXSLV" in extract("extract M2T1NXSLW --lat 1 --lon 1 -o a.csv")[2]


def test_regions(extract, root, tmp_path):
    shapes = {"=West": shapely.box(-5, 39.2, -4, 41), "East": shapely.box(-3, 40, -1, 41)}
    features = [
        {"type": "Feature", "properties": {"name": n}, "geometry": s.__geo_interface__}
        for n, s in shapes.items()
    ]
    (tmp_path / "r.json").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    job = f"extract --variables precipitation --regions r.json {DAYS}"
    assert "or pass --allow-partial" in extract(f"{job} -o out.csv")[2]
    ds = xr_geos.open_variables("precipitation", "2020-03-27", "2020-03-31", root=root)
    expected = (
        ds.geos.area_mean(regions=shapes, allow_partial=True)["precipitation"]
        .resample(time="1D")
        .sum()
    )
    for kind in ("csv", "nc"):
        assert extract(f"{job} --allow-partial -o out.{kind}")[0] == 0
    table = pd.read_csv("out.csv")
    assert table["region"][:2].tolist() == ["'=West", "East"]
    assert_allclose(table["precipitation"], expected.values.ravel())
    assert_allclose(xr.load_dataset("out.nc")["precipitation"], expected)


@pytest.mark.parametrize(
    "words",
    [
        f"{JOB} --how max",
        f"{JOB} --allow-partial",
        f"{JOB} --regions r.json",
        "extract --lat 1 --lon 1",
        "extract M2T1NXSLV --cadence daily --lat 1 --lon 1",
    ],
)
def test_options_that_would_do_nothing_are_refused(extract, words):
    with pytest.raises(SystemExit) as stop:
        extract(f"{words} -o out.csv")
    assert stop.value.code == 2
