"""Answers, settings and stored entries that must be refused, one fault at a time."""

import gzip
import http.client
import io
import os
import pickle
from types import SimpleNamespace

import pytest

from tests.support.files import geos
from tests.support.servers import Server
from xr_geos import (
    BadFileError,
    BadRequestError,
    FileAccessError,
    GeosWarning,
    LoginError,
    NetworkError,
)
from xr_geos.sources import access, cache, filesystems
from xr_geos.sources.access import Access
from xr_geos.sources.bad_files import NotStagedError, check_shape, detect_format, has_data_signature
from xr_geos.sources.cached_chunks import ChunkFile
from xr_geos.sources.locations import Url, is_gap, is_url
from xr_geos.sources.remote import RemoteFile
from xr_geos.sources.web import addresses, logins
from xr_geos.sources.web.connections import body
from xr_geos.sources.web.transport import PassingFault

ZIPPED = gzip.compress(bytes(range(200)))


def response(headers, content):
    wire = io.BufferedReader(io.BytesIO(f"HTTP/1.1 200 OK\r\n{headers}\r\n\r\n".encode() + content))
    parsed = http.client.HTTPResponse(SimpleNamespace(makefile=lambda _: wire))
    parsed.begin()
    return parsed


@pytest.mark.parametrize(
    ("headers", "content", "wanted", "words"),
    [("Content-Length: 3", b"abc", 4, "3 bytes in place of 4"),
     ("Content-Length: 5", b"abcde", 4, "5 bytes in place of 4"),
     ("Content-Length: 4", b"abc", None, "ended early"),
     ("Content-Encoding: gzip", ZIPPED[:-9], None, "ended early"),
     ("Transfer-Encoding: chunked", b"3\r\nabc\r\n5\r\nab", None, "was cut")],
    ids=["short", "long", "cut", "cut and zipped", "cut between chunks"],
)  # fmt: skip
def test_a_body_that_is_not_whole(headers, content, wanted, words):
    with pytest.raises(PassingFault, match=words):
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


def test_an_answer_of_no_length_that_is_always_cut_short(server, url, days):
    def half(request):
        request.send_response(200)
        request.send_header("Connection", "close")
        request.end_headers()
        request.wfile.write(days[0].read_bytes()[:100_000])

    server.answer = half
    with pytest.raises(NetworkError, match="ended early"):
        geos(url)


def test_a_redirect_to_another_protocol(server, url):
    server.always = 302, b"", {"Location": "ftp://127.0.0.1:21/a.nc4"}
    with pytest.raises(NetworkError, match="not HTTP"):
        geos(url)


def test_a_reader_that_holds_a_lock_is_started_again_and_its_own_errors_pass(url):
    source, tries = RemoteFile(url, Access()), []

    def read(file):
        tries.append(file.seek(300_000))
        return file.read(4)

    assert len(source.inspect(read, may_wait=False)) == 4
    assert len(tries) == 2
    failures = iter([ZeroDivisionError])

    def fail_once(_):
        for failure in failures:
            raise failure

    with pytest.raises(ZeroDivisionError):
        source.inspect(fail_once)


@pytest.fixture
def with_password(earthdata, tree, days, monkeypatch):
    monkeypatch.setenv("EARTHDATA_USERNAME", earthdata.user)
    monkeypatch.setenv("EARTHDATA_PASSWORD", earthdata.password)
    return f"{earthdata.gateway.url}/data/{days[0].relative_to(tree).as_posix()}"


@pytest.mark.parametrize(("status", "words"), [(200, "without end"), (403, "status 403")])
def test_a_login_that_the_data_host_does_not_take(earthdata, with_password, status, words):
    usual = earthdata.gateway.answer
    earthdata.gateway.answer = lambda r: (
        r.reply(status) if r.path.startswith("/login") else usual(r)
    )
    with pytest.raises(LoginError, match=words):
        geos(with_password)


def test_a_token_with_a_line_break_is_not_sent(earthdata, with_password, monkeypatch):
    monkeypatch.setenv("EARTHDATA_TOKEN", "first\nSECRET")
    with pytest.raises(LoginError, match="line break") as raised:
        geos(with_password)
    assert "SECRET" not in str(raised.value)
    assert not earthdata.gateway.log


def test_an_issuer_that_gives_no_s3_keys(monkeypatch):
    with Server(lambda request: request.reply(200, b"{}")) as issuer:
        monkeypatch.setenv("XR_GEOS_EARTHDATA_S3_KEYS_URL", issuer.url)
        with pytest.raises(LoginError, match="issued no S3 keys"):
            filesystems._TemporaryKeys().current()


def test_arms_login_goes_only_in_the_query(tmp_path, monkeypatch):
    monkeypatch.setenv("XR_GEOS_VARANAL3D_URL", root := "http://127.0.0.1:9/live")
    monkeypatch.setenv("NETRC", str(netrc := tmp_path / "netrc"))
    netrc.write_text("machine 127.0.0.1 login me password SECRET")
    assert logins.authorization(f"{root}/saveData?file=a.nc") is None
    netrc.write_text("nonsense SECRET")
    with pytest.raises(LoginError, match="cannot be read as a netrc"):
        logins.with_query_credentials(f"{root}/saveData?file=a.nc")


def test_a_file_on_tape_is_no_gap():
    assert not is_gap(Url("http://127.0.0.1:9/a.nc"), NotStagedError("on tape"))


def test_a_signature_from_another_process_is_explained(url, monkeypatch):
    ds = geos(f"{url}?Signature=SECRET")
    monkeypatch.setattr(addresses, "_values", {})
    with pytest.raises(LoginError, match="signed in another process"):
        pickle.loads(pickle.dumps(ds)).load()


@pytest.mark.parametrize(
    "value", ["http://me:SECRET@127.0.0.1:9", "http://127.0.0.1:9?s=SECRET", ["SECRET"]]
)
def test_a_public_option_that_could_hold_a_secret_stays_here(value, monkeypatch):
    given = Access.of(None, {"endpoint_url": value})
    assert b"SECRET" not in pickle.dumps(given)
    assert (given.options(), given.has_lost_secrets) == ({"endpoint_url": value}, False)
    monkeypatch.setattr(access, "_options", {})
    assert given.has_lost_secrets
    assert not Access.of(None, {"anon": True}).has_lost_secrets


def test_an_opendap_address_with_a_constraint():
    with pytest.raises(BadRequestError, match="has a constraint"):
        geos("dap2://127.0.0.1:9/a.nc4?T2M[0:1]")


def test_local_files_by_other_names(days):
    assert not is_url(str(days[0]))
    assert not is_url(days[0].as_uri())
    expected = geos(days[0]).T2M
    assert geos(days[0].as_uri()).T2M.equals(expected)
    with open(os.open(days[0], os.O_RDONLY), "rb") as file:
        assert geos(file).T2M.equals(expected)


def test_headers_that_cannot_be_true(tmp_path):
    with pytest.raises(BadFileError, match="ends inside its header"):
        detect_format("a.nc4", b"\x89HDF\r\n\x1a\n" + bytes(40), 48)
    with pytest.raises(BadFileError, match="over the limit"):
        check_shape("a.nc4", "T", (10_000_001,))
    assert not has_data_signature(str(tmp_path))


def test_a_cache_size_that_is_no_size(url, monkeypatch):
    monkeypatch.setenv("XR_GEOS_CACHE_SIZE", "plenty")
    with pytest.raises(BadRequestError, match="not a size"):
        geos(url)


def test_chunks_in_a_layout_of_another_version_are_not_used(tmp_path):
    stored = ChunkFile(cache.Cache.at(tmp_path), "key")
    stored.add([(5, b"abc")])
    assert stored.load([(5, 3)]) == [(5, b"abc")]
    (entry,) = tmp_path.rglob("chunks/*")
    entry.write_bytes(b"xgc2" + entry.read_bytes()[4:])
    assert stored.load([(5, 3)]) == []


def test_a_disk_that_takes_half_of_a_piece(tmp_path, monkeypatch):
    class Full(io.FileIO):
        def write(self, data):
            return super().write(data[:2])

    monkeypatch.setattr(cache, "open", lambda path, mode, **_: Full(path, mode), raising=False)
    with pytest.warns(GeosWarning, match="cannot be written"):
        cache.Cache.at(tmp_path).append(tmp_path / "entry", b"abcd")
    assert not (tmp_path / "entry").exists()


def test_an_entry_that_cannot_be_replaced_serves_only_if_it_is_there(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "in use")

    def failing():
        yield b"half"
        refuse()

    folder = cache.Cache.at(tmp_path)
    path = folder.save_file("a", "1", [b"whole"])
    with pytest.raises(FileAccessError):
        folder.save_file("a", "1", failing())
    monkeypatch.setattr(os, "replace", refuse)
    assert folder.save_file("a", "1", [b"whole"]) == path
    with pytest.raises(FileAccessError):
        folder.save_file("b", "1", [b"whole"])
