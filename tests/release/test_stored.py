"""What each release stored still opens, whole. All of it is synthetic.

Expected values are read from the release's granules with xarray's netcdf4 engine.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_geos
from tests.release.stand_in import BOX, FIELDS, PLACES, ROOT, SPAN, PinnedServer
from tests.support.files import geos, minutes, plain_values
from xr_geos import varanal

ESDT, FIRST_DAY, SECOND_DAY = SPAN
#: Where BOX is in the granules, which start at 40 N and 10 W.
IN_BOX = np.s_[:, 10:21, 16:25]


#: For what the first release did not store.
since_acd3bd6 = pytest.mark.parametrize("release", ["acd3bd6"])


@pytest.fixture(params=["0daca44", "acd3bd6"])
def release(request):
    return request.param


@pytest.fixture(autouse=True)
def granules(release, tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name(release) / "synthetic_stored.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    return sorted(Path("granules").iterdir())


@pytest.fixture
def server(monkeypatch):
    with PinnedServer(Path("granules")) as running:
        monkeypatch.setenv("http_proxy", running.url)
        yield running


def assert_holds(ds, granules, names=FIELDS, part=np.s_[:]):
    for name in names:
        np.testing.assert_array_equal(ds[name], plain_values(granules, name)[part])
    assert minutes(ds.time_bnds[0]) == [f"{ds.time.dt.date.values[0]}T0{h}:00" for h in (0, 1)]


def test_cached_headers_are_used(server, granules):
    ds = xr_geos.open_collection(ESDT, FIRST_DAY, FIRST_DAY, root=ROOT, cache_dir="cache")
    assert server.sent < 10_000
    assert_holds(ds, granules[:1])


@since_acd3bd6
def test_cached_chunks_are_used(server, granules):
    ds = xr_geos.open_collection(ESDT, FIRST_DAY, FIRST_DAY, root=ROOT, cache_dir="cache")
    assert_holds(ds, granules[:1])
    assert server.sent < 10_000


def test_a_cached_whole_file_is_used(server, granules):
    server.ranges = False
    (copy,) = Path("cache").glob("*/files/*")
    saved = copy.stat()
    ds = xr_geos.open_collection(ESDT, SECOND_DAY, SECOND_DAY, root=ROOT, cache_dir="cache")
    assert_holds(ds, granules[1:])
    assert list(Path("cache").glob("*/files/*")) == [copy]
    assert (copy.stat().st_ino, copy.stat().st_mtime_ns) == (saved.st_ino, saved.st_mtime_ns)


def test_a_whole_download_opens_and_is_not_fetched_again(server, granules):
    # The stand-in's granules are cut to a box, so the file cannot show by itself that it is whole.
    (path,) = xr_geos.download(ESDT, FIRST_DAY, FIRST_DAY, "whole", root=ROOT)
    assert server.sent < 10_000
    assert_holds(geos(path), granules[:1])


def test_a_subset_download_opens_and_is_not_fetched_again(server, granules):
    paths = xr_geos.download(*SPAN, "subset", root=ROOT, variables="T2M", bbox=BOX)
    assert (len(paths), server.log) == (2, [])
    assert_holds(xr_geos.open_collection(*SPAN, root="subset"), granules, ["T2M"], IN_BOX)


def test_a_half_finished_download_resumes(server, granules):
    (part,) = Path("partial").iterdir()
    had = part.stat().st_size
    (path,) = xr_geos.download(ESDT, FIRST_DAY, FIRST_DAY, "partial", root=ROOT)
    assert path.read_bytes() == granules[0].read_bytes()
    assert had > 0
    assert server.log[-1].headers["Range"] == f"bytes={had}-"
    assert [entry.name for entry in Path("partial").iterdir()] == [path.name]


@pytest.mark.parametrize(("name", "engine"), [("export.nc", "geos"), ("export.zarr", "zarr")])
def test_an_export_opens(granules, name, engine):
    ds = xr.open_dataset(name, engine=engine)
    assert_holds(ds, granules, part=IN_BOX)
    assert ds.geos.collection.esdt == ESDT
    sampled = ds.geos.sample(lon=0, lat=45, time="2020-01-02T05:01", method="nearest")
    assert plain_values(granules, "T2M")[29, 10, 16] == sampled.T2M


def test_a_reference_set_opens(granules):
    path = Path("references.json")
    path.write_text(path.read_text().replace("FOLDER", Path.cwd().as_posix()))
    assert_holds(xr.open_dataset(str(path), engine="kerchunk"), granules)


def test_a_varanal_result_opens_and_gives_a_column():
    plain, ds = xr.load_dataset("varanal.nc", engine="netcdf4"), geos("varanal.nc")
    assert set(plain.data_vars) - {"base_time", "time_offset"} == set(ds.data_vars)
    for name in ds.data_vars:
        np.testing.assert_array_equal(ds[name], plain[name])
    weights = np.cos(np.radians(plain.lat))
    expected = 100 * plain.ps.weighted(weights).mean(["lat", "lon"])
    np.testing.assert_allclose(varanal.single_column(ds).Ps.squeeze(), expected)


def read_csv(path):
    return pd.read_csv(path, encoding="utf-8-sig", parse_dates=["time", "time_start", "time_end"])


def read_netcdf(path):
    return xr.load_dataset(path, engine="netcdf4").geos.to_dataframe().reset_index()


@since_acd3bd6
@pytest.mark.parametrize(
    ("name", "read"),
    [("extract.csv", read_csv), ("extract.parquet", pd.read_parquet), ("extract.nc", read_netcdf)],
)
def test_an_extract_opens_and_is_what_the_same_command_writes_now(cli, granules, name, read):
    table = read(name)
    for station, (lat, lon) in PLACES.items():
        row = round((lat - 40) / 0.5)
        column = round((lon + 10) / 0.625)
        for field in FIELDS:
            values = table.loc[table.station == station, field].astype("f4")
            np.testing.assert_array_equal(values, plain_values(granules, field)[:, row, column])

    command = ["extract", ESDT, "--root", "granules", "--points", "places.csv"]
    cli(*command, "--variables", *FIELDS, "-o", f"new-{name}")
    pd.testing.assert_frame_equal(read(f"new-{name}"), table)


@since_acd3bd6
def test_an_extract_in_netcdf_keeps_its_intervals(granules):
    daily = xr.load_dataset("extract.nc", engine="netcdf4").geos.aggregate("1D")
    hourly = plain_values(granules, "T2M")[:, 10, 16].astype("f8")
    expected = hourly.reshape(2, 24).mean(axis=1)
    np.testing.assert_allclose(daily.T2M.sel(station="Gironde"), expected, rtol=1e-6)
