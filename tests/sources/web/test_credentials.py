"""Logins that are refused or malformed, and secrets that must stay in their process."""

import logging
import pickle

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
