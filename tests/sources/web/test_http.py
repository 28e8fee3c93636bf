"""Ranges, retries and finding granules over HTTP."""

import os
import select
import shutil
import socket
import ssl
import threading

import fsspec
import numpy as np
import pandas as pd
import pytest
import trustme
import xarray as xr

import xr_geos
from tests.support.files import geos, minutes, plain_values
from tests.support.servers import FileServer, Handler, Server, free_port
from tests.support.startup import sitecustomize
from xr_geos import samples
from xr_geos.sources.web import transport
from xr_geos.sources.web.http import HttpTransport

SPAN = ("M2T1NXSLV", "2020-08-30", "2020-09-02")


def test_a_url_opens_as_the_file_does(url, days):
    xr.testing.assert_identical(geos(url).load(), geos(days[0]).load())


@pytest.mark.parametrize("below", ["", "MERRA2", "MERRA2/M2T1NXSLV.5.12.4/", "flat"])
def test_a_root_at_any_depth_of_the_tree_or_flat(server, tree, days, below):
    (tree / "flat").mkdir()
    for day in days:
        shutil.copy(day, tree / "flat")
    dataset = xr_geos.open_collection(*SPAN, root=f"{server.url}/{below}")
    assert len({seen.path for seen in server.log if seen.sent > 1000}) == 2
    np.testing.assert_array_equal(dataset["T2M"], plain_values(days, "T2M"))


def test_urls_as_granules(server, tree, days):
    urls = [f"{server.url}/{day.relative_to(tree).as_posix()}" for day in days]
    np.testing.assert_array_equal(xr_geos.open_granules(urls[::-1])["PS"], plain_values(days, "PS"))


def test_another_fsspec_url_as_root_source_and_glob(days, tmp_path):
    memory, root = fsspec.filesystem("memory"), f"memory://{tmp_path.name}"
    for day in days:
        memory.pipe(f"{root}/mine/{day.stem}.SUB.nc", day.read_bytes())
    for dataset in (
        xr_geos.open_collection("M2T1NXSLV", root=root),
        xr_geos.open_granules(f"{root}/*/*.nc"),
    ):
        np.testing.assert_array_equal(dataset["T2M"], plain_values(days, "T2M"))
    assert geos(f"{root}/mine/{days[0].stem}.SUB.nc").equals(geos(days[0]))
    memory.rm(root, recursive=True)


def test_one_point_of_a_cold_granule_costs_little_and_less_the_second_time(tmp_path):
    names = ["T2M", "PS"]
    path = samples.write_granule(
        "M2T1NXSLV", "2020-01-01", tmp_path, variables=names, full_size=True
    )
    expected, costs = plain_values([path], "T2M")[:, 200, 300], []
    with FileServer(tmp_path) as server:
        for _ in range(2):
            server.log.clear()
            np.testing.assert_array_equal(
                geos(f"{server.url}/{path.name}")["T2M"][:, 200, 300], expected
            )
            costs.append((len(server.log), server.sent))
    assert costs[0][1] < 1_000_000
    # One request to check the version, and nothing else.
    assert costs[1] == (1, 8192)


def test_adjacent_chunks_come_in_one_request(tmp_path):
    path = samples.write_granule("M2I3NPASM", "2020-01-01", tmp_path, variables=["T"])
    with FileServer(tmp_path) as server:
        field = geos(f"{server.url}/{path.name}")["T"]
        field[0, 0].load()
        server.log.clear()
        field[7].load()
    assert len(server.log) == 1


def test_requests_overlap_up_to_the_cap_on_kept_connections(server, days, monkeypatch):
    monkeypatch.setenv("XR_GEOS_CONNECTIONS", "3")
    server.delay = 0.02
    xr_geos.open_collection(*SPAN, root=server.url)["T2M"][::12, 0, 0].load()
    assert server.most_busy == 3
    assert len({seen.connection for seen in server.log}) <= 4 < len(server.log) / 2


def test_granules_are_indexed_side_by_side(tmp_path):
    """No request is answered until two wait: that would never happen under h5py's lock."""
    options = {"variables": ["T"], "bbox": (0, 0, 9, 9)}
    samples.write_archive("M2I3NPASM", "2020-01-01", "2020-01-02", tmp_path, **options)
    with FileServer(tmp_path) as server:
        dataset = xr_geos.open_collection("M2I3NPASM", "2020-01-01", "2020-01-02", root=server.url)
        asked, both, answer = set(), threading.Event(), server.answer

        def together(request):
            if not request.headers["Range"].startswith("bytes=0-"):
                asked.add(request.path)
                if len(asked) == 2:
                    both.set()
                waits.append(both.wait(10))
            answer(request)

        waits, server.answer = [], together
        dataset["T"][:, 0, 0, 0].load()
    assert waits
    assert all(waits)


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("fault", ["reset", "short", "stall", (500,), (503,), (429,)], ids=str)
def test_transient_faults_are_retried(server, url, days, monkeypatch, fault, ranges):
    if fault == "stall":
        monkeypatch.setenv("XR_GEOS_TIMEOUT", "0.5")
    server.ranges = ranges
    server.faults.extend([fault, None, fault, fault])
    np.testing.assert_array_equal(geos(url)["T2M"], plain_values(days[:1], "T2M"))
    assert len(server.log) > 1


def test_retry_after_is_honoured_unless_it_is_too_long(server, url, monkeypatch):
    waits, wait = [], transport._wait
    monkeypatch.setattr(transport, "_wait", lambda *state: waits.append(wait(*state)) or 0)
    server.faults.extend([(429, b"", {"Retry-After": "7"}), (503,), (503,), (503,)])
    geos(url)
    assert waits[0] == 7
    assert waits[1] < waits[3] < 1
    server.always = (503, b"", {"Retry-After": "86400"})
    with pytest.raises(xr_geos.NetworkError, match=r"wait 86400 s \(tried 1 time\)"):
        geos(url)


@pytest.mark.parametrize(
    "fault",
    [
        "reset",
        "short",
        (502,),
        (403,),
        (410,),
        (200, b"<html><title>Not found</title></html>"),
        (416,),
    ],
    ids=str,
)
def test_no_fault_turns_into_nan(server, fault):
    dataset = xr_geos.open_collection(*SPAN, root=server.url, missing="nan")
    server.always = fault
    with pytest.raises(xr_geos.GeosError) as caught:
        dataset["T2M"].sel(time="2020-08-31").load()
    assert not isinstance(caught.value, FileNotFoundError)


def test_a_wrong_range_is_never_used(server, url):
    field = geos(url)["T2M"]
    server.always = (206, bytes(4096), {"Content-Range": "bytes 0-4095/999999"})
    with pytest.raises(xr_geos.NetworkError, match="another range"):
        field.load()


def test_a_host_that_is_down():
    with pytest.raises(ConnectionError, match=r"127\.0\.0\.1 failed.*tried 6 times"):
        xr_geos.open_collection(*SPAN, root=f"http://127.0.0.1:{free_port()}", missing="nan")


def test_a_file_that_changes_between_requests(server, url, days, tmp_path):
    single, series = geos(url, cache=False), xr_geos.open_collection(*SPAN, root=server.url)
    single["T2M"].to_numpy(), series["T2M"][:24].to_numpy()
    changed = geos(days[0]).load()
    changed["T2M"] += 1
    changed.to_netcdf(tmp_path / "new.nc")
    os.replace(tmp_path / "new.nc", days[0])
    with pytest.raises(xr_geos.FileChangedError):
        single["T2M"].to_numpy()
    assert series["T2M"][:24].equals(changed["T2M"])
    assert geos(url)["T2M"].equals(changed["T2M"])


def test_the_sibling_stream_is_tried_after_a_404(server, days):
    expected = plain_values(days, "PS")
    days[1].rename(days[1].with_name(days[1].name.replace("_400", "_401")))
    days[2].rename(days[2].with_name(days[2].name.replace("_401", "_400")))
    np.testing.assert_array_equal(xr_geos.open_collection(*SPAN, root=server.url)["PS"], expected)


@pytest.mark.filterwarnings("ignore:Missing steps")
def test_a_missing_granule_raises_or_is_nan(server, days):
    days[1].unlink()
    with pytest.raises(xr_geos.MissingGranuleError, match=r"for 2020-08-31 is missing.*MERRA2_401"):
        xr_geos.open_collection(*SPAN, root=server.url).load()
    days[0].unlink()
    filled = xr_geos.open_collection(*SPAN, root=server.url, missing="nan")["PS"]
    assert filled.isnull().all(["lat", "lon"]).values.tolist() == [True] * 48 + [False] * 48


def test_dates_that_cannot_be_there_yet_or_at_all(server):
    yesterday = np.datetime64("today") - np.timedelta64(1, "D")
    with pytest.raises(xr_geos.MissingGranuleError, match="not published yet"):
        xr_geos.open_collection("M2T1NXSLV", yesterday, yesterday, root=server.url)
    server.log.clear()
    with pytest.raises(xr_geos.MissingGranuleError, match="not published yet"):
        xr_geos.open_collection("M2T1NXSLV", "2150", "2150", root=server.url)
    with pytest.raises(xr_geos.BadRequestError, match="before the record"):
        xr_geos.open_collection("M2T1NXSLV", "1979", "1980", root=server.url)
    assert not server.log


def test_without_dates_the_record_runs_to_the_last_month_published(server, tree):
    last = np.datetime64("today", "M") - np.timedelta64(2, "M")
    for month in ("1980-01", last):
        samples.write_archive("M2TMNXSLV", month, month, tree, variables=["T2M"], tree=True)
    months = xr_geos.open_collection("M2TMNXSLV", root=server.url)["time"].values.astype("M8[M]")
    np.testing.assert_array_equal(months, pd.date_range("1980-01", str(last), freq="MS"))


def test_geos_fp_from_a_stand_in_portal(server, tree, monkeypatch):
    monkeypatch.setenv("XR_GEOS_GEOS_FP_URL", server.url)
    options = {"variables": ["PS"], "tree": True}
    samples.write_archive("DFPI3NPASM", "2024-05-01", "2024-05-01", tree, **options)
    samples.write_archive(
        "DFPI3NPASM", "2024-05-01T06", "2024-05-02T12", tree, init="2024-05-01T06", **options
    )
    samples.write_archive("DFPC0NXASM", None, None, tree, tree=True)
    assert (
        xr_geos.open_collection("DFPI3NPASM", "2024-05-01", "2024-05-01").load().sizes["time"] == 8
    )
    run = xr_geos.open_collection("DFPI3NPASM", init="2024-05-01T06").load()
    assert minutes(run["time"][[0, -1]]) == ["2024-05-01T06:00", "2024-05-02T12:00"]
    assert xr_geos.open_collection("DFPC0NXASM")["PHIS"].load().dims == ("lat", "lon")
    assert {
        "/das/Y2024/M05/D01/GEOS.fp.asm.inst3_3d_asm_Np.20240501_0300.V01.nc4",
        "/forecast/Y2024/M05/D01/H06/GEOS.fp.fcst.inst3_3d_asm_Np.20240501_06%2B20240502_1200.V01.nc4",
        "/das/GEOS.fp.asm.const_2d_asm_Nx.00000000_0000.V01.nc4",
    } <= {seen.path for seen in server.log}


@pytest.mark.parametrize("product", ["geos3", "geos5"])
def test_products_with_no_archive_ask_for_a_root(product):
    with pytest.raises(xr_geos.BadRequestError, match=r"no public archive.*root"):
        xr_geos.open_collection(xr_geos.collections(product)[0], "2002-01-01", "2002-01-01")


def test_hdf4_on_a_server_is_read_through_the_cache(server, tree):
    path = samples.write_granule("DFLAXMIS", "2001-01-05", tree)
    assert geos(f"{server.url}/{path.name}").equals(geos(path))


def test_the_suite_refuses_other_hosts():
    # The hook is called directly: nothing is looked up or sent.
    with pytest.raises(sitecustomize.LeftLoopbackError):
        sitecustomize.refuse_others("socket.getaddrinfo", ("archive.invalid", 443))
    sitecustomize.refuse_others("socket.getaddrinfo", ("127.0.0.1", 80))


def test_a_proxy_from_the_environment_is_used(server, tree, days, monkeypatch):
    # Nothing listens at this address, so only the proxy can answer for it.
    target = f"http://127.0.0.1:{free_port()}/{days[0].relative_to(tree).as_posix()}"
    monkeypatch.setenv("http_proxy", server.url.replace("://", "://me:word@"))
    assert geos(target).equals(geos(days[0]))
    assert (server.log[0].path, server.log[0].headers["proxy-authorization"]) == (
        target,
        "Basic bWU6d29yZA==",
    )


def tunnel(request):
    """What a proxy does for CONNECT."""
    request.server.log.append((request.path, request.headers["Proxy-Authorization"]))
    with socket.create_connection(("127.0.0.1", int(request.path.rpartition(":")[2]))) as far:
        request.send_response(200)
        request.end_headers()
        other = {request.connection: far, far: request.connection}
        while ready := select.select(list(other), [], [], 10)[0]:
            if not (data := ready[0].recv(2**16)):
                break
            other[ready[0]].sendall(data)
    request.close_connection = True


@pytest.mark.parametrize("has_proxy", [False, True])
@pytest.mark.parametrize("is_trusted", [True, False])
def test_https_verifies_the_certificate(days, tmp_path, monkeypatch, is_trusted, has_proxy):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    (authority if is_trusted else trustme.CA()).cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.delenv("REQUESTS_CA_BUNDLE", raising=False)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    server = FileServer(days[0].parent)
    server.socket = context.wrap_socket(server.socket, server_side=True)
    monkeypatch.setattr(Handler, "do_CONNECT", tunnel, raising=False)
    with server, Server() as proxy:
        if has_proxy:
            monkeypatch.setenv("https_proxy", proxy.url.replace("://", "://me:word@"))
        url = f"{server.url.replace('http', 'https')}/{days[0].name}"
        if is_trusted:
            assert geos(url).equals(geos(days[0]))
            HttpTransport(f"{url}?x[0:1]", keeps_brackets=True).get()
            assert server.log[-1].path.endswith("?x[0:1]")
        else:
            with pytest.raises(xr_geos.NetworkError, match="could not be verified"):
                geos(url)
    tunnels = {(f"127.0.0.1:{server.server_port}", "Basic bWU6d29yZA==")}
    assert set(proxy.log) == (tunnels if has_proxy else set())
    assert not any("proxy-authorization" in map(str.lower, seen.headers) for seen in server.log)
