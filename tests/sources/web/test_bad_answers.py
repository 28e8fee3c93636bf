"""Answers that must be refused, one fault at a time."""

import gzip
import http.client
import io
from types import SimpleNamespace

import pytest
import urllib3

from tests.support.files import geos
from xr_geos import (
    BadFileError,
    NetworkError,
)
from xr_geos.sources.access import Access
from xr_geos.sources.remote import RemoteFile
from xr_geos.sources.web.bodies import body
from xr_geos.sources.web.transport import TransientFault

ZIPPED = gzip.compress(bytes(range(200)))


def response(headers, content):
    """What urllib3 makes of these bytes on the wire."""
    wire = io.BufferedReader(io.BytesIO(f"HTTP/1.1 200 OK\r\n{headers}\r\n\r\n".encode() + content))
    parsed = http.client.HTTPResponse(SimpleNamespace(makefile=lambda _: wire))
    parsed.begin()
    return urllib3.HTTPResponse(
        parsed, dict(parsed.headers), 200, preload_content=False, enforce_content_length=False
    )


@pytest.mark.parametrize(
    ("headers", "content", "wanted", "words"),
    [
        ("Content-Length: 3", b"abc", 4, "3 bytes in place of 4"),
        ("Content-Length: 5", b"abcde", 4, "5 bytes in place of 4"),
        ("Content-Length: 4", b"abc", None, "ended early"),
        (
            f"Content-Encoding: gzip\r\nContent-Length: {len(ZIPPED)}",
            ZIPPED[:-9],
            None,
            "ended early",
        ),
        ("Transfer-Encoding: chunked", b"3\r\nabc\r\n5\r\nab", None, "was cut"),
    ],
    ids=["short", "long", "cut", "cut and zipped", "cut between chunks"],
)
def test_a_body_that_is_not_whole(headers, content, wanted, words):
    with pytest.raises(TransientFault, match=words):
        list(body(response(headers, content), wanted))


@pytest.mark.parametrize(
    "headers", [{}, {"Content-Range": "bytes 0-199/200", "Content-Encoding": "gzip"}]
)
def test_a_range_that_does_not_say_which_bytes_it_holds(server, url, headers):
    server.always = 206, ZIPPED, headers
    with pytest.raises(NetworkError, match="another range"):
        geos(url)


def test_a_range_that_is_always_empty(server, url, days):
    server.validators = False
    source = RemoteFile(url, Access())
    server.always = 206, b"", {"Content-Range": f"bytes 300000-299999/{source.size}"}
    with pytest.raises(NetworkError, match="sent nothing"):
        source.read_ranges([(300_000, 10)])


def test_an_empty_file_on_a_server(url, days):
    days[0].write_bytes(b"")
    with pytest.raises(BadFileError, match="is empty"):
        geos(url)


def test_a_file_that_is_cut_short_on_the_server_is_not_asked_for_again(server, url, days):
    days[0].write_bytes(b"CDF\x01" + bytes(4) + b"\0\0\0\x0a\0\0\0\x01")
    with pytest.raises(BadFileError, match="truncated"):
        geos(url)
    assert len(server.log) == 1


@pytest.mark.parametrize("is_zipped", [False, True])
def test_an_answer_of_no_length_that_is_always_cut_short(server, url, days, is_zipped):
    content = days[0].read_bytes()

    def half(request):
        request.send_response(200)
        request.send_header("Connection", "close")
        if is_zipped:
            request.send_header("Content-Encoding", "gzip")
        request.end_headers()
        whole = gzip.compress(content) if is_zipped else content
        request.wfile.write(whole[:100_000])

    server.answer = half
    with pytest.raises(NetworkError, match="ended early"):
        geos(url)


def test_a_redirect_to_another_protocol(server, url):
    server.always = 302, b"", {"Location": "ftp://127.0.0.1:21/a.nc4"}
    with pytest.raises(NetworkError, match="not HTTP"):
        geos(url)
