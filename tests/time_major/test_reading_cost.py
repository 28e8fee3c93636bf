"""Estimates, held against what loopback servers count. All data are synthetic."""

import numpy as np
import pytest
import webob

import xr_geos
from tests.support import pydap_server
from tests.support.servers import Earthdata, FileServer, Server
from tests.support.services import Giovanni, write_gmao_store
from xr_geos.series.cost import Cost
from xr_geos.series.footprints import cells_around
from xr_geos.time_major.reading_cost import reading_cost

SPAN = ("2020-01-01", "2020-01-05")
NAMES = ["T2M", "wind_speed_50m"]
PLACES = {"lon": [-20.1, 8.3], "lat": [25.2, 55.1]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("granules")
    options = {"variables": ["T2M", "U50M", "V50M"], "bbox": (-30, 20, 30, 60)}
    xr_geos.samples.write_archive("M2T1NXSLV", *SPAN, folder, **options)
    return folder


def assert_estimated(ds, servers, places=None, method="linear"):
    """Read `ds`, at the places if any are given, and compare the estimate with the logs."""
    cells = cells_around(ds, method=method, **places) if places else None
    cost = reading_cost(ds, cells)
    for server in servers:
        server.log.clear()
    (ds.geos.sample(method=method, **places) if places else ds).load()
    assert cost.bytes == pytest.approx(sum(server.sent for server in servers), rel=0.2)
    assert cost.requests == pytest.approx(sum(len(server.log) for server in servers), rel=0.2)


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize(
    ("options", "places"),
    [
        ({"bbox": (0, 40, 5, 45)}, None),
        ({}, PLACES),
        ({}, PLACES | {"time": ["2020-01-02T03:10", "2020-01-04T00:00"]}),
    ],
)
def test_granules(folder, ranges, options, places):
    with FileServer(folder, ranges=ranges) as server:
        ds = xr_geos.open_variables(NAMES, *SPAN, root=server.url, **options)
        assert_estimated(ds, [server], places)


def test_an_input_of_two_variables_is_fetched_once(folder):
    with FileServer(folder) as server:
        names = ["wind_speed_50m", "wind_direction_50m", "U50M"]
        ds = xr_geos.open_variables(names, *SPAN, root=server.url).isel(time=slice(30, 80))
        assert_estimated(ds, [server], PLACES, "nearest")


def test_redirects_are_counted(folder, monkeypatch):
    with Earthdata(folder) as archive:
        for name, value in (archive.settings | {"EARTHDATA_TOKEN": archive.token}).items():
            monkeypatch.setenv(name, value)
        ds = xr_geos.open_variables("T2M", *SPAN, root=f"{archive.gateway.url}/data")
        assert_estimated(ds.isel(time=slice(0, None, 24)), [archive.gateway, archive.store])


def test_estimating_fetches_no_values(folder):
    with FileServer(folder) as server:
        ds = xr_geos.open_variables(NAMES, *SPAN, root=server.url)
        server.log.clear()
        cost = reading_cost(ds)
        assert server.sent < cost.bytes / 100


def test_one_file(folder):
    with FileServer(folder) as server:
        ds = xr_geos.open_granules(f"{server.url}/{min(folder.iterdir()).name}", variables=NAMES)
        assert_estimated(ds, [server], PLACES)


@pytest.mark.parametrize(("options", "places"), [({"bbox": (0, 40, 5, 45)}, None), ({}, PLACES)])
def test_opendap(folder, options, places):
    handlers = {f"/opendap/{path.name}": pydap_server.handler(path) for path in folder.iterdir()}

    def answer(request):
        asked = webob.Request.blank(request.path)
        handler = handlers.get(asked.path.rpartition(".")[0])
        return (
            request.reply(200, asked.get_response(handler).body) if handler else request.reply(404)
        )

    with Server(answer) as server:
        root = f"{server.url}/opendap"
        ds = xr_geos.open_variables("T2M", "2020-01-01", "2020-01-03", root=root, **options)
        assert_estimated(ds, [server], places)


def test_giovanni(monkeypatch):
    with Giovanni("2010-01-01", "2019-12-31") as server:
        for name, value in server.environment().items():
            monkeypatch.setenv(name, value)
        ds = xr_geos.open_variables("T2M", "2015", "2015", via="giovanni", root=server.url)
        assert_estimated(ds, [server], PLACES, "nearest")


def test_a_zarr_store_is_counted_as_it_is_compressed(tmp_path):
    hours = np.arange("2025-10-01T00:30", "2025-10-04", 60, dtype="M8[m]")
    write_gmao_store(tmp_path / "geos-cf-v2-rpl.zarr", hours, {"o3": np.ones((72, 7, 9), "f4")})
    options = {"product": "geos_cf_v2", "via": "zarr"}
    with FileServer(tmp_path) as server:
        ds = xr_geos.open_variables("O3", root=server.url, **options)
        assert_estimated(ds, [server], {"lon": [-0.1], "lat": [40.3]})
    assert reading_cost(xr_geos.open_variables("O3", root=tmp_path, **options)) == Cost(0, 0)


def test_local_data_cost_nothing(folder, capsys):
    cost = reading_cost(xr_geos.open_variables(NAMES, *SPAN, root=folder))
    cost.say()
    assert (cost, capsys.readouterr().err) == (Cost(0, 0), "")


def test_cheaper_ways_are_named_where_they_apply(folder, tmp_path, monkeypatch):
    options = {"variables": ["T2M", "QV2M"], "bbox": (-30, 20, 30, 60)}
    for day in ("2011-01-01", "2012-12-31"):
        xr_geos.samples.write_granule("M2T1NXSLV", day, tmp_path, **options)
    monkeypatch.setenv("XR_GEOS_CACHE_SIZE", "20MB")
    with FileServer(tmp_path) as server:
        ds = xr_geos.open_variables(["T2M", "QV2M"], "2011", "2012", root=server.url)
        cells = cells_around(ds, [8.3], [55.1], "nearest")
        served = reading_cost(ds[["T2M"]], cells)
        not_served = str(reading_cost(ds, cells))
    assert 'Giovanni has these fields in about 2.2 MB: pass via="giovanni"' in str(served)
    assert "--via giovanni" in served.in_command(["via"])
    assert "via" not in served.in_command([]) + not_served
    assert "The cache holds 20.0 MB" in not_served
    assert "xr_geos.build_store" in not_served


def test_the_wording():
    assert str(Cost(70 * 10**9, 1200, rows=1)) == (
        "This fetches about 70.0 GB in 1,200 requests, less what is cached, and makes 1 row."
    )
