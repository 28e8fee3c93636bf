"""Connections that die, mislead or run out, and settings that are corrected."""

import gzip
import multiprocessing
import os
import ssl
import subprocess
import sys
import traceback
import urllib.request
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import trustme

import xr_geos
from tests.support.files import geos, plain_values
from tests.support.servers import FileServer, Handler, Server, free_port
from xr_geos import samples
from xr_geos.sources.web import proxies
from xr_geos.sources.web.http import HttpTransport


def echo(request):
    request.reply(200, request.path.encode())


def get(url):
    return HttpTransport(url).get()


@pytest.fixture
def no_retries(monkeypatch):
    monkeypatch.setenv("XR_GEOS_RETRIES", "0")


def failure_of(url):
    with pytest.raises(xr_geos.GeosError) as caught:
        get(url)
    assert "SECRET" not in "".join(traceback.format_exception(caught.value))
    return str(caught.value)


@pytest.mark.parametrize("statuses", [[103], [102, 103, 100, 199]])
def test_interim_answers_are_passed_over(no_retries, statuses):
    def hinting(request):
        for status in statuses:
            request.wfile.write(b"HTTP/1.1 %d Wait\r\nLink: </a>\r\n\r\n" % status)
        echo(request)

    with Server(hinting) as server:
        assert [get(f"{server.url}/{n}") for n in range(3)] == [b"/0", b"/1", b"/2"]
    assert len({seen.connection for seen in server.log}) == 1


def test_a_connection_that_switched_protocols_is_not_kept():
    with Server(echo) as server:
        server.faults.append((101,))
        assert get(f"{server.url}/a") == b"/a"
    assert len({seen.connection for seen in server.log}) == 2


@pytest.mark.parametrize("is_silent", [False, True])
def test_forgotten_connections_cost_no_try(no_retries, monkeypatch, is_silent):
    forgotten = set()

    def router(request):
        if request.seen.connection not in forgotten:
            echo(request)
            return
        if is_silent:
            request.server.stopping.wait(30)
        request.close_connection = True

    with Server(router) as server, ThreadPoolExecutor(8) as pool:
        server.delay = 0.05
        list(pool.map(get, [server.url] * 8))
        forgotten.update(seen.connection for seen in server.log)
        assert len(forgotten) > 1
        server.log.clear()
        monkeypatch.setenv("XR_GEOS_TIMEOUT", "1")
        assert get(f"{server.url}/a") + get(f"{server.url}/b") == b"/a/b"
    assert len(server.log) == 3


@pytest.mark.parametrize("fault", [(503,), "reset", "short"], ids=str)
def test_a_dead_redirect_is_renewed(fault):
    with Server(echo) as first, Server(echo) as second, Server() as gateway:
        gateway.always = (302, b"", {"Location": f"{first.url}/first"})
        transport = HttpTransport(gateway.url)
        assert transport.get() == b"/first"
        first.always = fault
        gateway.always = (302, b"", {"Location": f"{second.url}/second"})
        assert transport.get() == b"/second"


@pytest.mark.parametrize("cap", [10**9, 100_000])
def test_ranges_of_a_file_of_unstated_size(server, url, days, tmp_path, monkeypatch, cap):
    content = days[0].read_bytes()

    def starred(request):
        first, _, last = request.headers["Range"].removeprefix("bytes=").partition("-")
        start = int(first)
        data = content[start : int(last or len(content)) + 1][:cap]
        request.reply(206, data, {"Content-Range": f"bytes {start}-{start + len(data) - 1}/*"})

    server.answer = starred
    monkeypatch.setenv("XR_GEOS_CONNECTIONS", "1")
    np.testing.assert_array_equal(geos(url)["T2M"], plain_values(days[:1], "T2M"))
    (saved,) = xr_geos.download(
        "M2T1NXSLV", "2020-08-30", "2020-08-30", tmp_path / "saved", root=server.url
    )
    assert saved.read_bytes() == content


TEXT = b"2020-01-01 00:30,280.5\n" * 100_000


@pytest.mark.parametrize(
    ("encoding", "whole"),
    [
        ("gzip", gzip.compress(TEXT)),
        ("GZIP", gzip.compress(TEXT[:99]) + gzip.compress(TEXT[99:])),
        ("deflate", zlib.compress(TEXT)),
        ("deflate", zlib.compress(TEXT, wbits=-15)),
    ],
    ids=["gzip", "two members", "zlib", "bare deflate"],
)
def test_a_compressed_answer_of_no_length_must_end(no_retries, encoding, whole):
    def cut(request):
        head = f"HTTP/1.1 200 OK\r\nContent-Encoding: {encoding}\r\nConnection: close\r\n\r\n"
        request.wfile.write(head.encode() + whole[: int(request.query["keep"])])
        request.close_connection = True

    with Server(cut) as server:
        assert get(f"{server.url}/?keep={len(whole)}") == TEXT
        for keep in (0, 5, len(whole) // 2, len(whole) - 8, len(whole) - 1):
            assert "ended early" in failure_of(f"{server.url}/?keep={keep}")


@pytest.mark.parametrize(
    ("scheme", "status", "words", "tries"),
    [
        ("https", 407, "refused its user name and password", 1),
        ("http", 407, "refused its user name and password", 1),
        ("https", 403, "refused to connect to 127.0.0.1", 1),
        ("https", 502, "answered 502", 6),
    ],
)
def test_a_proxy_that_refuses_is_named(monkeypatch, scheme, status, words, tries):
    monkeypatch.setattr(Handler, "do_CONNECT", Handler.do_GET, raising=False)
    with Server() as proxy:
        proxy.always = (status,)
        monkeypatch.setenv(f"{scheme}_proxy", proxy.url.replace("//", "//me:1#/SECRET@x@"))
        assert f"proxy {proxy.url} {words}" in failure_of(f"{scheme}://127.0.0.1:{free_port()}")
    assert len(proxy.log) == tries
    assert proxy.log[0].headers["proxy-authorization"] == "Basic bWU6MSMvU0VDUkVUQHg="


def test_a_corrected_proxy_needs_no_restart(no_retries, monkeypatch):
    with Server(echo) as server:
        for wrong in ("socks5://me:SECRET@127.0.0.1:9", "http://me:SECRET", "127.0.0.1:99999"):
            monkeypatch.setenv("http_proxy", wrong)
            assert "(http_proxy) is not the address" in failure_of(server.url)
        dead = f"127.0.0.1:{free_port()}"
        monkeypatch.setenv("http_proxy", f"me:SECRET@{dead}")
        assert f"the proxy http://{dead} failed" in failure_of(server.url)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        assert get(f"{server.url}/a") == b"/a"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_does_not_ask_the_system_for_its_proxy(monkeypatch):
    parent = os.getpid()

    def as_on_macos():
        assert os.getpid() == parent, "this would crash"
        return {"https": "http://127.0.0.1:8"}

    monkeypatch.setattr(urllib.request, "getproxies", as_on_macos)
    monkeypatch.setattr(urllib.request, "proxy_bypass", lambda host: host.endswith(":1"))
    monkeypatch.setattr(proxies, "_system_proxies", {})
    assert proxies.proxy_for("https://127.0.0.1:1") is None
    proxies.forget_proxies()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        exempt, other = pool.map(proxies.proxy_for, ["https://127.0.0.1:1", "https://127.0.0.1:2"])
    assert (exempt, other.url) == (None, "http://127.0.0.1:8")


def test_each_fault_of_a_certificate_is_named_and_can_be_corrected(tmp_path, monkeypatch):
    authority = trustme.CA()
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    server = Server(echo)
    server.socket = context.wrap_socket(server.socket, server_side=True)
    url = f"{server.url.replace('http', 'https')}/a"
    bundle = tmp_path / "ca.pem"
    monkeypatch.delenv("REQUESTS_CA_BUNDLE", raising=False)
    monkeypatch.setenv("SSL_CERT_FILE", str(bundle))
    with server:
        assert "ca.pem, which was not found" in failure_of(url)
        trustme.CA().cert_pem.write_to_path(tmp_path / "other.pem")
        monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "other.pem"))
        bundle.write_text("nonsense")
        message = failure_of(url)
        assert "could not be verified: unable to get local issuer" in message
        assert "ca.pem, which cannot be read" in message
        authority.cert_pem.write_to_path(bundle)
        assert get(url) == b"/a"
        assert "mismatch" in failure_of(url.replace("127.0.0.1", "localhost"))


READ_WITH_FEW_FILES = """
import resource, sys
resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
import xr_geos
theirs = [open(sys.executable, "rb") for _ in range(170)]
series = xr_geos.open_collection("M2T1NXSLV", "2020-01", "2020-02", root=sys.argv[1])
print(float(series["T2M"].to_numpy().sum(dtype="f8")))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="has no such limit")
def test_a_read_under_a_limit_of_256_open_files(tmp_path, no_retries):
    options = {"variables": ["T2M"], "bbox": (0, 0, 1, 1)}
    paths = samples.write_archive("M2T1NXSLV", "2020-01", "2020-02", tmp_path, **options)

    def redirect(request):
        request.reply(302, b"", {"Location": store.url + request.path})

    with FileServer(tmp_path) as store, Server(redirect) as gateway:
        store.delay = 0.3
        command = [sys.executable, "-W", "error", "-c", READ_WITH_FEW_FILES, gateway.url]
        printed = subprocess.check_output(command)
    assert float(printed) == plain_values(paths, "T2M").sum(dtype="f8")
    assert store.most_busy <= 32
