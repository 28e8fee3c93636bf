import json

import pytest

import xr_geos
from tests.conftest import SHARED
from xr_geos import samples


def test_info_as_text_and_json(tmp_path, cli):
    path = samples.write_granule("DFPT3NEMST", "2024-05-02", tmp_path, init="2024-05-01T12")
    code, text, _ = cli("info", path)
    assert code == 0
    for words in (
        "DFPT3NEMST",
        "Synthetic",
        "2024-05-02 00:00 to 2024-05-02 03:00",
        "73 from 1 to 73 (edge)",
    ):
        assert words in text
    facts = json.loads(cli("info", path, "--json")[1])
    assert facts["forecast_start"] == "2024-05-01T12:00:00"
    assert facts["variables"][0]["dims"] == ["time", "lev_edge", "lat", "lon"]


@pytest.mark.parametrize("product", ["geos3", "geos5", "varanal3d"])
def test_info_on_the_older_products(tmp_path, cli, product):
    collection = xr_geos.collections(product)[0]
    date = "2011-05-01" if product == "varanal3d" else collection.start or "2002-01-01"
    path = samples.write_granule(
        collection, date, tmp_path, variables=list(collection.variables)[:2]
    )
    assert json.loads(cli("info", path, "--json")[1])["collection"] == collection.esdt


def test_info_and_the_demo_on_every_real_file(real, cli):
    refused = []
    for path in sorted(SHARED.glob("real/*/*")):
        code, output, errors = cli("info", path, "--json")
        if code:
            assert errors.startswith(f"xr-geos: error: {path}")
            refused.append(path.name)
        else:
            assert json.loads(output)["file"] == str(path)
            assert cli("demo", path)[::2] == (0, "")
    assert refused == ["MERRA2_400.tavgM_2d_slv_Nx.202009.nc4"]


def test_the_demo_goes_through_the_catalog_and_saves_a_picture(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, output, errors = cli("demo", "--picture", "out/map.png")
    assert (code, errors) == (0, "")
    for words in ("Synthetic", "Dobsons", "MERRA2_401", "dask.array", "2020-09-02"):
        assert words in output
    assert [path.read_bytes()[1:4] for path in tmp_path.rglob("*.*")] == [b"PNG"]
