"""What `download` and `export` say beforehand, against what a loopback server then counts."""

import pytest

import xr_geos
from tests.support.services import Giovanni

SPAN = ("M2T1NXSLV", "2020-08-30", "2020-09-02")
SUBSET = {"variables": "T2M", "bbox": (0, 40, 2, 42)}


@pytest.mark.parametrize("options", [{}, SUBSET], ids=["whole", "subset"])
def test_a_dry_run_is_near_what_is_then_fetched(earthdata, tmp_path, monkeypatch, capsys, options):
    monkeypatch.setenv("EARTHDATA_TOKEN", earthdata.token)
    cost = xr_geos.download(*SPAN, tmp_path / "data", dry_run=True, **options)
    assert not (tmp_path / "data").exists()
    servers = (earthdata.gateway, earthdata.store)
    for server in servers:
        server.log.clear()
    xr_geos.download(*SPAN, tmp_path / "data", progress=False, **options)
    assert cost.bytes == pytest.approx(sum(server.sent for server in servers), rel=0.1)
    assert cost.requests == pytest.approx(sum(len(server.log) for server in servers), rel=0.1)
    assert capsys.readouterr().err == ""
    assert xr_geos.download(*SPAN, tmp_path / "data", dry_run=True, **options).bytes == 0


def test_the_cost_is_said_only_for_a_server(server, tree, tmp_path, capsys):
    xr_geos.download(*SPAN, tmp_path / "a", root=tree)
    assert capsys.readouterr().err == ""
    xr_geos.download(*SPAN, tmp_path / "b", root=server.url)
    counted = f"{server.sent / 1e6:.1f} MB in {len(server.log)} requests"
    assert capsys.readouterr().err.startswith(f"This fetches about {counted}")


def test_export_says_its_cost_and_takes_via(cli, tmp_path, monkeypatch):
    command = ["export", SPAN[0], "--start", "2020-01", "--end", "2020-01", "--variables", "T2M"]
    command += ["--bbox", "0", "40", "0.7", "40.1", "--via", "giovanni", "-o", tmp_path / "a.nc"]
    with Giovanni("2020-01-01", "2020-01-31") as service:
        for name, value in service.environment().items():
            monkeypatch.setenv(name, value)
        code, output, errors = cli(*command, "--root", service.url)
    assert (code, len(service.log)) == (0, 2)
    assert "in 2 requests" in errors
    assert "time 744, lat 1, lon 2" in output
    assert "Answers of services:  2 (" in cli("cache")[1]
