"""A service that takes only a token, as Giovanni does."""

import pytest

import xr_geos
from xr_geos.sources.web import tokens
from xr_geos.sources.web.http import TokenTransport


@pytest.fixture
def ask(earthdata, monkeypatch):
    def service(request):
        if request.headers.get("Authorization") != f"Bearer {earthdata.token}":
            request.reply(403, b"Bad or missing token")
        elif request.query["data"] == "T2M":
            request.reply(200, b"280")
        else:
            request.reply(403, b"Data parameter is invalid")

    def explain(status, text):
        return xr_geos.UnknownNameError(f"{status}: no field") if b"parameter" in text else None

    earthdata.gateway.answer = service
    monkeypatch.setattr(tokens, "_issued", {})
    monkeypatch.setenv("EARTHDATA_USERNAME", earthdata.user)
    monkeypatch.setenv("EARTHDATA_PASSWORD", earthdata.password)
    return lambda field: TokenTransport(f"{earthdata.gateway.url}/?data={field}", explain).get()


@pytest.mark.parametrize("token", ["", "expired-SECRET"])
def test_a_password_gets_a_token_once(ask, earthdata, monkeypatch, token):
    monkeypatch.setenv("EARTHDATA_TOKEN", token)
    assert ask("T2M") == ask("T2M") == b"280"
    assert len(earthdata.login.log) == 1


def test_a_refusal_that_the_caller_explains_is_no_login_fault(ask, earthdata, monkeypatch):
    monkeypatch.setenv("EARTHDATA_TOKEN", earthdata.token)
    with pytest.raises(xr_geos.UnknownNameError, match="403: no field"):
        ask("QV2M")
    assert ask("T2M") == b"280"
    assert not earthdata.login.log


def test_a_wrong_password_is_sent_once(ask, earthdata, monkeypatch):
    monkeypatch.setenv("EARTHDATA_PASSWORD", "wrong-SECRET")
    for _ in range(3):
        with pytest.raises(xr_geos.LoginError, match="refused the user name and password"):
            ask("T2M")
    assert len(earthdata.login.log) == 1


def test_an_issued_token_is_renewed_unless_it_is_new(ask, earthdata, monkeypatch):
    ask("T2M")
    earthdata.token = "another"
    with pytest.raises(xr_geos.LoginError, match="status 403"):
        ask("T2M")
    earthdata.login.log.clear()
    (account,) = tokens._issued
    tokens._issued[account] = tokens._issued[account]._replace(when=float("-inf"))
    assert ask("T2M") == b"280"
    assert len(earthdata.login.log) == 1


def test_no_login_names_the_way_to_get_one(ask, earthdata, monkeypatch):
    monkeypatch.delenv("EARTHDATA_PASSWORD")
    with pytest.raises(xr_geos.LoginError, match=r"users/new.*GESDISC DATA ARCHIVE.*Hyrax"):
        ask("T2M")
    assert not earthdata.gateway.log


def test_another_host_gets_no_token(ask, earthdata, monkeypatch):
    monkeypatch.setenv("XR_GEOS_EARTHDATA_HOSTS", earthdata.store.url)
    monkeypatch.setenv("EARTHDATA_TOKEN", earthdata.token)
    with pytest.raises(xr_geos.LoginError, match="XR_GEOS_EARTHDATA_HOSTS"):
        ask("T2M")
    assert "Authorization" not in earthdata.gateway.log[0].headers
    assert not earthdata.login.log
