import sys

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xr_geos import samples
from xr_geos.cli.main import main
from xr_geos.extraction.writers import spreadsheet_text

BOX = (5, 45, 10, 49)
NAMES = ["Zürich", "007", "=A1"]
LAT, LON = [47.4, 46.0, 48.2], [8.5, 6.25, 9.9]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    samples.write_archive(
        "M2T1NXSLV", "2020-01-01", "2020-01-02", folder, variables=["T2M", "PS"], bbox=BOX
    )
    samples.write_granule("M2I3NPASM", "2020-01-01", folder, variables=["T", "PS"], bbox=BOX)
    samples.write_granule("M2C0NXASM", None, folder, variables=["PHIS"], bbox=BOX)
    return folder


@pytest.fixture(scope="module")
def expected(root):
    """(time, station), by netCDF4 and scipy."""
    days = [xr.load_dataset(path, engine="netcdf4").T2M for path in sorted(root.glob("*slv*"))]
    return xr.concat(days, "time").interp(lat=xr.DataArray(LAT), lon=xr.DataArray(LON))


@pytest.fixture
def extract(root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("xr_geos.extraction.samplers._MOST_STEPS_PER_PIECE", 20)
    pd.DataFrame({"name": NAMES, "lat": LAT, "lon": LON}).to_csv("sites.csv", index=False)

    def run(arguments, data="M2T1NXSLV --start 2020-01-01 --end 2020-01-02 --variables T2M"):
        return main(["extract", *data.split(), *arguments.split(), "--root", str(root)])

    return run


def test_csv(extract, expected):
    assert extract("--points sites.csv -o out.csv") == 0
    table = pd.read_csv("out.csv", parse_dates=["time"])
    assert " ".join(table) == "station lat lon time time_start time_end T2M T2M_units"
    assert list(table.station) == ["Zürich", "'007", "'=A1"] * 48
    assert list(table.iloc[-1, [1, 2, 4, 5, 7]]) == [
        48.2,
        9.9,
        "2020-01-02 23:00:00",
        "2020-01-03 00:00:00",
        "K",
    ]
    assert_array_equal(table.time[::3], expected.time)
    assert_allclose(table.T2M, expected.values.ravel(), rtol=3e-7)


def test_parquet_keeps_names_and_units(extract, expected):
    assert extract("--points sites.csv -o out.parquet") == 0
    table = pq.read_table("out.parquet")
    assert table["station"].to_pylist() == NAMES * 48
    assert table.schema.field("T2M").metadata[b"units"] == b"K"
    assert_allclose(table["T2M"], expected.values.ravel(), rtol=3e-7)


def test_netcdf(extract, expected):
    assert extract("--points sites.csv -o out.nc") == 0
    ds = xr.load_dataset("out.nc", engine="netcdf4")
    assert (list(ds.station.values), ds.T2M.units, ds.featureType) == (NAMES, "K", "timeSeries")
    assert_array_equal(ds.time_bnds[:, 1], expected.time + np.timedelta64(30, "m"))
    assert_allclose(ds.T2M, expected, rtol=3e-7)


def test_one_place_on_levels(extract, root):
    data = "M2I3NPASM --start 2020-01-01 --end 2020-01-01 --variables T,PS --levels 500 250"
    assert extract("--lat 46.1 --lon -353.7 --method nearest -o out.csv", data) == 0
    table = pd.read_csv("out.csv")
    cell = xr.load_dataset(next(root.glob("*Np*")), engine="netcdf4").sel(lat=46, lon=6.25)
    assert list(table.pressure_hPa) == [500, 250] * 8
    assert_array_equal(table["T"].astype("f4"), cell["T"].sel(lev=[500, 250]).values.ravel())
    assert_array_equal(table.PS.astype("f4"), np.repeat(cell.PS.values, 2))


def test_constants_have_no_time(extract):
    assert extract("--points sites.csv -o out.csv", "M2C0NXASM --variables PHIS") == 0
    assert pd.read_csv("out.csv").shape == (3, 5)


@pytest.mark.filterwarnings("default::xr_geos.errors.GeosWarning")
def test_a_place_outside_the_data_is_named(extract, capsys):
    assert extract("--lat 0 --lon 0 -o out.csv") == 0
    assert "Every value of T2M is missing at point 1" in capsys.readouterr().err
    assert pd.read_csv("out.csv").T2M.isna().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--lat 95 --lon 0 -o out.csv", "not on Earth"),
        ("--points sites.csv -o sites.csv", "already exists"),
        ("--points sites.csv -o out.xlsx", ".csv, .parquet, .nc"),
        ("--points sites.csv -o out.csv --end 2020-01-03", "granules of M2T1NXSLV are missing"),
        ("--points sites.csv -o out.parquet", "xr-geos[parquet]"),
    ],
)
def test_a_failure_leaves_nothing_behind(
    extract, tmp_path, monkeypatch, capsys, arguments, message
):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    assert extract(arguments) == 1
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["sites.csv"]


@pytest.mark.parametrize("arguments", ["", "--lat 1", "--points sites.csv --lat 1 --lon 2"])
def test_the_places_are_given_one_way(extract, arguments):
    with pytest.raises(SystemExit, match="2"):
        extract(f"{arguments} -o out.csv")


def test_only_names_that_a_spreadsheet_would_change_get_an_apostrophe():
    changed = [
        "=1+1",
        "+41",
        "-x",
        "@home",
        "007",
        "1-2",
        "3/4",
        "1E5",
        "MAR1",
        "Sept 2",
        "true",
        "1.10",
    ]
    kept = ["Zürich", "72469", "10 Downing St", "March", "E5 road", "A-1", "point 1"]
    assert [spreadsheet_text(name) for name in changed] == [f"'{name}" for name in changed]
    assert [spreadsheet_text(name) for name in kept] == kept
