"""Servers whose faults could pass for data, or for a gap in the record."""

import gzip
import pickle
import re
import shutil
import signal
import subprocess
import sys
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor

import fsspec
import numpy as np
import pytest
import xarray as xr

import xr_geos
from tests.support.files import geos, plain_values, write
from tests.support.servers import FileServer, Server
from xr_geos import samples
from xr_geos.sources.cache import Cache
from xr_geos.virtual import open_virtual_collection

SPAN = ("M2T1NXSLV", "2020-08-30", "2020-09-02")


def filled_with(value, path):
    """Files of one size and header, which only their values tell apart."""
    return write(path, fields={"T2M": (np.float32(value), {})}, format="NETCDF3_64BIT")


def test_a_redirect_to_a_missing_page_is_no_gap(server):
    dataset = xr_geos.open_collection(*SPAN, root=server.url, missing="nan")
    with Server(lambda request: request.reply(404, b"<html>Maintenance</html>")) as other:
        server.always = (302, b"", {"Location": f"{other.url}/maintenance.html"})
        with pytest.raises(xr_geos.NetworkError, match="redirected to another page"):
            dataset["T2M"][30].load()


def test_an_outage_behind_a_file_system_is_no_gap(server, tree, days):
    with zipfile.ZipFile(tree / "all.zip", "w") as bundle:
        for day in days:
            bundle.write(day, f"in/{day.name}")
    dataset = xr_geos.open_collection(*SPAN, root=f"zip://in::{server.url}/all.zip", missing="nan")
    server.always = (503,)
    with pytest.raises(xr_geos.NetworkError):
        dataset["T2M"].load()


def test_granules_come_out_of_a_zip_under_their_own_names(days, tmp_path):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as bundle:
        for day in days:
            bundle.write(day, f"in/{day.name}")
    saved = xr_geos.download(*SPAN, tmp_path, root=f"zip://in::{tmp_path}/all.zip", overwrite=True)
    assert [path.read_bytes() for path in saved] == [day.read_bytes() for day in days]
    assert zipfile.is_zipfile(tmp_path / "all.zip")


@pytest.mark.parametrize("ranges", [True, False])
def test_addresses_that_differ_only_in_a_hidden_parameter(tmp_path, ranges):
    for value in (1, 2):
        filled_with(value, tmp_path / str(value))
    with FileServer(tmp_path, validators=False, ranges=ranges) as server:
        server.answer = lambda request: FileServer.answer(server, request, request.query["key"])
        opened = [geos(f"{server.url}/get?key={value}") for value in (1, 2)]
        assert [float(dataset["T2M"].mean()) for dataset in opened] == [1, 2]


def test_a_copy_with_no_version_is_not_trusted_later(tmp_path):
    with FileServer(tmp_path, validators=False, ranges=False) as server:
        for value in (1, 2):
            filled_with(value, tmp_path / "a.nc")
            assert geos(f"{server.url}/a.nc")["T2M"].mean() == value


def test_threads_share_one_copy_of_a_file_served_whole(server, url, monkeypatch):
    saves, save = [], Cache.save_file
    monkeypatch.setattr(Cache, "save_file", lambda *given: saves.append(given) or save(*given))
    server.ranges, server.delay = False, 0.2
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(geos, [url] * 4))
    assert len(saves) == 1


@pytest.mark.parametrize("is_zipped", [False, True])
def test_an_answer_of_no_stated_length_that_is_cut_short(server, url, days, is_zipped):
    def answer(request):
        body = gzip.compress(days[0].read_bytes()) if is_zipped else days[0].read_bytes()
        request.send_response(200)
        request.send_header("ETag", '"1"')
        request.send_header("Content-Encoding", "gzip" if is_zipped else "identity")
        request.end_headers()
        request.close_connection = True
        request.wfile.write(body[: len(body) // 2] if len(server.log) == 1 else body)

    server.answer = answer
    np.testing.assert_array_equal(geos(url)["T2M"], plain_values(days[:1], "T2M"))


def test_a_server_that_sends_less_than_each_range(server, url, days, tmp_path):
    def answer(request):
        first, last = re.fullmatch(r"bytes=(\d+)-(\d*)", request.headers["Range"]).groups()
        last = min(int(last or 2**40), int(first) + 2**14 - 1)
        request.headers.replace_header("Range", f"bytes={first}-{last}")
        FileServer.answer(server, request)

    server.answer = answer
    np.testing.assert_array_equal(geos(url)["T2M"], plain_values(days[:1], "T2M"))
    [saved] = xr_geos.download(SPAN[0], SPAN[1], SPAN[1], tmp_path / "out", root=server.url)
    assert saved.read_bytes() == days[0].read_bytes()


def test_a_flat_bucket_that_forbids_what_it_lacks(days, tmp_path):
    for day in days:
        shutil.copy(day, tmp_path)

    def answer(request):
        if (tmp_path / request.path[1:]).is_file():
            return FileServer.answer(server, request)
        return request.reply(403, b"<Error><Code>AccessDenied</Code></Error>")

    with FileServer(tmp_path) as server:
        server.answer = answer
        dataset = xr_geos.open_collection(*SPAN, root=server.url)
        np.testing.assert_array_equal(dataset["PS"], plain_values(days, "PS"))


def test_a_download_refuses_another_day_under_the_name(server, days, tmp_path):
    server.answer = lambda request: FileServer.answer(server, request, days[0])
    with pytest.raises(xr_geos.GranuleMismatchError, match="not what its name says"):
        xr_geos.download(*SPAN, tmp_path / "out", root=server.url, workers=1)
    assert [path.name for path in (tmp_path / "out").glob("*.nc4")] == [days[0].name]


def test_a_download_does_not_settle_for_a_superseded_granule(tmp_path):
    day = ("M2SDNXSLV", "2020-09-01", "2020-09-01")
    [current] = samples.write_archive(*day, tmp_path / "served", full_size=True)
    shutil.copy(current, tmp_path / current.name.replace("_401", "_400"))
    with FileServer(current.parent) as server:
        assert xr_geos.download(*day, tmp_path, root=server.url) == [tmp_path / current.name]


@pytest.mark.parametrize("parameter", ["pwd", "passwd", "jwt"])
def test_other_names_for_a_secret(url, parameter):
    dataset = geos(f"{url}?{parameter}=SECRET")
    assert b"SECRET" not in pickle.dumps(dataset)
    assert "SECRET" not in repr(dataset.encoding)


def test_a_file_objects_failure_does_not_quote_its_address(server, url):
    dataset = geos(fsspec.filesystem("http").open(f"{url}?token=SECRET", cache_type="none"))
    server.always = (503,)
    with pytest.raises(xr_geos.NetworkError, match="503") as caught:
        dataset.load()
    assert "SECRET" not in str(caught.value)
    assert caught.value.__context__ is None


@pytest.mark.filterwarnings("ignore:Numcodecs")
@pytest.mark.parametrize("name", ["my data", "a+b", "a [1]"])
def test_folders_with_odd_names(tree, days, tmp_path, name):
    root = shutil.copytree(tree, tmp_path / name)
    assert len(xr_geos.download(*SPAN, tmp_path / "out", root=root)) == len(days)
    references = str(tmp_path / "references.json")
    open_virtual_collection(*SPAN, root=root).vz.to_kerchunk(references, format="json")
    values = xr.open_dataset(references, engine="kerchunk")["PS"]
    np.testing.assert_array_equal(values, plain_values(days, "PS"))


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("command", ["download", "export"])
def test_ctrl_c_ends_a_long_wait(server, tmp_path, command):
    waiting = threading.Event()

    def answer(request):
        if not re.search("20200831|20200901", request.path):
            return FileServer.answer(server, request)
        request.reply(503, b"", {"Retry-After": "120"})
        return waiting.set()

    server.answer = answer
    program = (
        "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from xr_geos.cli.main import main; sys.exit(main())"
    )
    span = [SPAN[0], "--start", SPAN[1], "--end", SPAN[2], "--root", server.url]
    process = subprocess.Popen(
        [sys.executable, "-c", program, command, *span, "-o", tmp_path / "out.nc"]
    )
    try:
        assert waiting.wait(90)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    finally:
        process.kill()
