"""Logins that are refused or malformed, and secrets that must stay in their process."""

import logging
import multiprocessing
import os
import pickle
from pathlib import Path

import fsspec
import pytest
import urllib3

from tests.support.files import geos
from tests.support.servers import Server
from xr_geos import (
    LoginError,
)
from xr_geos.sources import access, s3_logins
from xr_geos.sources.access import Access
from xr_geos.sources.web import addresses, logins
from xr_geos.sources.web.connections import send
from xr_geos.sources.web.http import HttpTransport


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
            s3_logins.TemporaryKeys().current()


def test_arms_login_goes_only_in_the_query(tmp_path, monkeypatch):
    monkeypatch.setenv("XR_GEOS_VARANAL3D_URL", root := "http://127.0.0.1:9/live")
    monkeypatch.setenv("NETRC", str(netrc := tmp_path / "netrc"))
    netrc.write_text("machine 127.0.0.1 login me password SECRET")
    assert logins.authorization(f"{root}/saveData?file=a.nc") is None
    netrc.write_text("nonsense SECRET")
    with pytest.raises(LoginError, match="cannot be read as a netrc"):
        logins.with_query_credentials(f"{root}/saveData?file=a.nc")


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


def test_urllib3_logs_other_programs_requests_but_not_our_signed_ones(server, caplog):
    caplog.set_level(logging.DEBUG)
    with send(f"{server.url}/ours?Signature=SECRET", {}):
        pass
    with urllib3.PoolManager() as theirs:
        theirs.request("GET", f"{server.url}/theirs")
    assert "/ours?Signature=HIDDEN" in caplog.text
    assert "SECRET" not in caplog.text
    assert "GET /theirs" in caplog.text


class Store(fsspec.AbstractFileSystem):
    protocol = "guarded"

    def info(self, path, **options):
        return {"name": path, "size": os.path.getsize(path), "type": "file"}

    def cat_file(self, path, start=None, end=None, **options):
        return Path(path).read_bytes()[start:end]


def test_a_file_object_of_any_store_pickles_without_its_password(days):
    fsspec.register_implementation("guarded", Store)
    pickled = pickle.dumps(geos(Store(password="SECRET").open(str(days[0]))))
    assert b"SECRET" not in pickled
    assert pickle.loads(pickled).equals(geos(days[0]))
    assert b"SECRET" not in pickle.dumps(geos(Store("SECRET").open(str(days[0]))))


def is_refused(url):
    with pytest.raises(LoginError, match="refused the user name"):
        HttpTransport(url).get()
    return True


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_processes_send_a_wrong_password_once(earthdata, with_password, monkeypatch, cache_dir):
    monkeypatch.setenv("EARTHDATA_PASSWORD", "wrong-SECRET")
    earthdata.login.delay = 0.1
    with multiprocessing.get_context("fork").Pool(4) as pool:
        assert all(pool.map(is_refused, [with_password] * 4, chunksize=1))
    assert len(earthdata.login.log) == 1
    (note,) = cache_dir.glob("*/refused-*")
    assert "SECRET" not in note.read_text()
    os.utime(note, (0, 0))
    is_refused(with_password)
    assert len(earthdata.login.log) == 2


def test_a_wrong_password_is_sent_once_with_no_cache(earthdata, with_password, monkeypatch, days):
    monkeypatch.setenv("XR_GEOS_CACHE_DIR", str(days[0]))
    monkeypatch.setenv("EARTHDATA_PASSWORD", "wrong-SECRET")
    is_refused(with_password)
    is_refused(with_password)
    assert len(earthdata.login.log) == 1
