"""Options are taken whole, in each of the forms that users type."""

import pandas as pd
import pytest

import xr_geos
from tests.support.files import geos
from xr_geos import samples

SLV, SPAN = "M2T1NXSLV", ("2020-01-01", "2020-01-03")
EXTRACT = ("extract", SLV, "--root", "data")


@pytest.fixture(autouse=True)
def days(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return samples.write_archive(SLV, *SPAN, "data", variables=["T2M", "PS", "TS"])


def test_repeated_options_add_up(cli):
    options = "--variables T2M --variables PS --lat 0 --lon 15 --lat 30 --lon 45 -o out.csv"
    assert cli(*EXTRACT, *options.split())[0] == 0
    table = pd.read_csv("out.csv")
    assert ({"T2M", "PS", "TS"} & set(table), set(table.lon)) == ({"T2M", "PS"}, {15, 45})
    with pytest.raises(SystemExit):
        cli("export", SLV, "--bbox", "0,0,9,9", "--bbox", "1,1,9,9", "-o", "out.nc")


@pytest.mark.parametrize(
    "box", ["--bbox=-15,30,45,75", "--bbox -15,30,45,75", "--bbox -15, 30, 45, 75"]
)
def test_typed_forms(cli, box):
    samples.write_granule("M2I3NPASM", "2020-01-01", "data", variables="T")
    options = (
        "M2I3NPASM.5.12.4 --levels 850,500 --levels 10 --start 2020010106 --root data -o out.nc"
    )
    assert cli("export", *box.split(), *options.split())[0] == 0
    ds = geos("out.nc")
    assert (ds.lon[0], ds.lat[-1], ds.time.dt.hour[0]) == (-15, 75, 6)
    assert ds.lev.values.tolist() == [850, 500, 10]


def test_only_the_products_own_version_is_taken():
    assert xr_geos.collection("m2t1nxslv_5_12_4") == xr_geos.collection("M2T1NXSLV V5.12.4")
    with pytest.raises(xr_geos.UnknownNameError):
        xr_geos.collection("M2T1NXSLV.5.2.0")
