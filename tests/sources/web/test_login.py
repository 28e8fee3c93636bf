"""Logins work, fail clearly, and go nowhere else. Every secret here contains SECRET."""

import base64
import logging
import os
import pickle
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import cloudpickle
import fsspec
import numpy as np
import pytest

import xr_geos
from tests.support.files import geos, plain_values
from tests.support.servers import LOGIN_PAGE, FileServer, Server
from xr_geos import samples
from xr_geos.sources.web.http import HttpTransport

SPAN = ("M2T1NXSLV", "2020-08-30", "2020-09-02")


@pytest.fixture(params=["token", "password", "netrc"])
def signed_in(request, earthdata, monkeypatch, tmp_path):
    if request.param == "token":
        monkeypatch.setenv("EARTHDATA_TOKEN", earthdata.token)
    elif request.param == "password":
        monkeypatch.setenv("EARTHDATA_USERNAME", earthdata.user)
        monkeypatch.setenv("EARTHDATA_PASSWORD", earthdata.password)
    else:
        netrc(
            tmp_path,
            monkeypatch,
            f"machine 127.0.0.1 login {earthdata.user} password {earthdata.password}",
        )
    return request.param


def netrc(folder, monkeypatch, text):
    (folder / "netrc").write_text(text)
    monkeypatch.setenv("NETRC", str(folder / "netrc"))


def schemes(server):
    return {seen.headers.get("Authorization", "none").split()[0] for seen in server.log}


def refusal(words, *span, **keywords):
    with pytest.raises(xr_geos.LoginError, match=words) as caught:
        xr_geos.open_collection(*(span or SPAN), missing="nan", **keywords)
    assert isinstance(caught.value, PermissionError)
    assert "SECRET" not in "".join(traceback.format_exception(caught.value))


def test_a_catalog_entry_just_works_and_each_credential_goes_to_its_own_host(
    signed_in, earthdata, days, caplog
):
    with caplog.at_level(logging.DEBUG):
        source = xr_geos.open_catalog().M2T1NXSLV(start=SPAN[1], end=SPAN[2])
        dataset = source.to_dask()
        np.testing.assert_array_equal(dataset["T2M"], plain_values(days, "T2M"))
    assert schemes(earthdata.gateway) == ({"Bearer"} if signed_in == "token" else {"none"})
    assert schemes(earthdata.login) == (set() if signed_in == "token" else {"Basic"})
    assert schemes(earthdata.store) == {"none"}
    assert not any("Cookie" in seen.headers for seen in earthdata.store.log + earthdata.login.log)

    single = geos(
        f"{earthdata.gateway.url}/data/{days[0].relative_to(earthdata.files.folder).as_posix()}"
    )
    single["T2M"][0].load()
    pickles = map(cloudpickle.dumps, (source, dataset, dict(dataset["T2M"].data.dask), single))
    assert "Signature=" in caplog.text
    for shown in (caplog.text, source, dataset, dataset.attrs, single.encoding, *pickles):
        assert "SECRET" not in repr(shown)


def test_an_expired_presigned_address_is_renewed(signed_in, earthdata, days):
    dataset = xr_geos.open_collection(*SPAN)
    dataset["T2M"][:2].load()
    earthdata.signature, earthdata.cookie = "new", "new-cookie"
    np.testing.assert_array_equal(dataset["T2M"][:24], plain_values(days[:1], "T2M"))


def test_a_mirror_gets_no_earthdata_credential(earthdata, server, monkeypatch, tmp_path):
    monkeypatch.setenv("EARTHDATA_TOKEN", earthdata.token)
    monkeypatch.setenv("EARTHDATA_USERNAME", earthdata.user)
    monkeypatch.setenv("EARTHDATA_PASSWORD", earthdata.password)
    netrc(tmp_path, monkeypatch, "default login someone password SECRET")
    xr_geos.open_collection(*SPAN, root=server.url)
    monkeypatch.setenv("XR_GEOS_MERRA2_URL", server.url)
    xr_geos.open_collection(*SPAN)
    assert schemes(server) == {"none"}


def test_no_login_at_all(earthdata):
    refusal("none was found.*EARTHDATA_TOKEN.*netrc")
    assert not earthdata.login.log


def test_a_wrong_password_fails_at_once(earthdata, monkeypatch):
    monkeypatch.setenv("EARTHDATA_USERNAME", earthdata.user)
    monkeypatch.setenv("EARTHDATA_PASSWORD", "wrong-SECRET")
    refusal("refused the user name and password")
    assert len(earthdata.login.log) <= 2


def test_a_token_that_expires_midway(earthdata, monkeypatch):
    monkeypatch.setenv("EARTHDATA_TOKEN", earthdata.token)
    dataset = xr_geos.open_collection(*SPAN, missing="nan")
    earthdata.token = "another"
    with pytest.raises(xr_geos.LoginError, match="wrong or expired"):
        dataset.load()
    refusal("wrong or expired")


def test_an_unapproved_application(signed_in, earthdata):
    earthdata.is_approved = False
    refusal("has not approved.*approve_app")


@pytest.mark.parametrize(
    ("host", "page", "words"),
    [
        ("login", LOGIN_PAGE, "with its login page"),
        ("gateway", LOGIN_PAGE, "a login page, not data"),
        ("gateway", b"<html>Please approve the application</html>", "has not approved"),
    ],
    ids=["login host", "data host", "approval"],
)
def test_a_page_sent_with_status_200(earthdata, monkeypatch, cache_dir, host, page, words):
    monkeypatch.setenv("EARTHDATA_USERNAME", earthdata.user)
    monkeypatch.setenv("EARTHDATA_PASSWORD", earthdata.password)
    getattr(earthdata, host).always = (200, page)
    refusal(words)
    assert len(getattr(earthdata, host).log) <= 2
    assert not list(cache_dir.rglob("*/*/*"))


def test_a_broken_netrc_is_not_quoted(earthdata, monkeypatch, tmp_path):
    netrc(tmp_path, monkeypatch, "machine 127.0.0.1 login me SECRET-out-of-place")
    refusal("cannot be read as a netrc file")


@pytest.mark.parametrize("place", ["before the host", "in the query"])
def test_a_credential_in_the_root_is_used_but_never_kept(server, days, place):
    root = (
        server.url.replace("://", "://me:SECRET@")
        if place == "before the host"
        else f"{server.url}?sig=SECRET"
    )
    source = xr_geos.open_catalog().M2T1NXSLV(start=SPAN[1], end=SPAN[2], root=root)
    dataset = source.to_dask()
    np.testing.assert_array_equal(dataset["PS"], plain_values(days, "PS"))
    sent = server.log[-1]
    basic = f"Basic {base64.b64encode(b'me:SECRET').decode()}"
    assert sent.path.endswith("?sig=SECRET") or sent.headers["Authorization"] == basic
    assert b"SECRET" not in pickle.dumps(source) + cloudpickle.dumps(dataset)
    server.always = (403,)
    refusal("refused the login", root=root)


def test_a_signed_in_file_object_pickles_as_its_address(earthdata, days, monkeypatch):
    """As from earthaccess.open: an fsspec file whose session holds the token."""
    address = (
        f"{earthdata.gateway.url}/data/{days[0].relative_to(earthdata.files.folder).as_posix()}"
    )
    headers = {"Authorization": f"Bearer {earthdata.token}"}
    filesystem = fsspec.filesystem("http", client_kwargs={"headers": headers})
    with filesystem.open(address, size=days[0].stat().st_size) as file:
        assert b"SECRET" in pickle.dumps(file)
        dataset = xr_geos.open_granules([file])
        pickled = pickle.dumps(dataset)
        np.testing.assert_array_equal(dataset["T2M"], plain_values(days[:1], "T2M"))
    assert b"SECRET" not in pickled
    monkeypatch.setenv("EARTHDATA_TOKEN", earthdata.token)
    assert pickle.loads(pickled).equals(geos(days[0]))


def test_arm_live(tmp_path, monkeypatch, caplog):
    span = ("sgp180varanal3drucC1", "2011-05-01", "2011-05-02")
    (path,) = samples.write_archive(*span, tmp_path / "arm", variables=["u"])

    def arm_live(request):
        if request.query["user"] != "me:SECRET":
            request.reply(200, b"<!DOCTYPE html><html>Try again</html>")
        elif path.exists():
            files.answer(request, request.query["file"])
        else:
            request.reply(200, b"This data file is not available on /data/archive.")

    with (
        FileServer(path.parent, ranges=False) as files,
        Server(arm_live) as server,
        caplog.at_level(logging.DEBUG),
    ):
        monkeypatch.setenv("XR_GEOS_VARANAL3D_URL", f"{server.url}/armlive/data")
        refusal("needs an ARM login", *span)
        monkeypatch.setenv("ARM_USERNAME", "me")
        monkeypatch.setenv("ARM_TOKEN", "wrong-SECRET")
        refusal("ARM Live refused", *span)
        monkeypatch.setenv("ARM_TOKEN", "SECRET")
        dataset = xr_geos.open_collection(*span)
        assert "SECRET" not in f"{pickle.dumps(dataset)} {dataset.attrs} {dataset['u'].encoding}"
        assert dataset.equals(xr_geos.open_collection(*span, root=path.parent))
        (saved,) = xr_geos.download(*span, tmp_path / "saved")
        assert (saved.name, saved.read_bytes()) == (path.name, path.read_bytes())
        path.unlink()
        with pytest.raises(xr_geos.BadFileError, match="order it"):
            xr_geos.open_collection(*span)
    assert server.log[-1].path.startswith("/armlive/data/saveData?user=me:SECRET&file=sgp180")
    assert "SECRET" not in caplog.text


def use_password(monkeypatch, earthdata, password=None):
    monkeypatch.setenv("EARTHDATA_USERNAME", earthdata.user)
    monkeypatch.setenv("EARTHDATA_PASSWORD", password or earthdata.password)


def test_a_refused_password_is_sent_once(earthdata, monkeypatch):
    use_password(monkeypatch, earthdata)
    dataset = xr_geos.open_collection(*SPAN, chunks={})
    earthdata.signature = earthdata.cookie = earthdata.password = "changed"
    earthdata.login.log.clear()
    for _ in range(2):
        with pytest.raises(xr_geos.LoginError, match="refused the user name"):
            dataset.compute()
    assert len(earthdata.login.log) == 1
    use_password(monkeypatch, earthdata)
    assert dataset["T2M"].notnull().all()


def test_the_password_takes_over_from_an_expired_token(earthdata, days, monkeypatch):
    use_password(monkeypatch, earthdata)
    monkeypatch.setenv("EARTHDATA_TOKEN", "expired-SECRET")
    np.testing.assert_array_equal(xr_geos.open_collection(*SPAN)["T2M"], plain_values(days, "T2M"))
    assert sum("Authorization" in seen.headers for seen in earthdata.gateway.log) <= 2


def test_logins_at_once_never_swap_their_answers(earthdata, monkeypatch):
    """As cloud OPeNDAP does, this keeps one return address, which every request overwrites."""
    session = {}

    def gate(request):
        if request.path.startswith("/login"):
            request.reply(302, b"", {"Location": session["back"], "Set-Cookie": "in=1; Path=/"})
        elif "in=1" in request.headers.get("Cookie", ""):
            request.reply(200, request.path.encode())
        else:
            session["back"] = request.path
            request.reply(302, b"", {"Location": f"{earthdata.login.url}/oauth?state=none"})

    earthdata.gateway.answer, earthdata.login.delay = gate, 0.05
    use_password(monkeypatch, earthdata)
    asked = [f"/granule.dap?dap4.ce=/T2M{number}" for number in range(12)]
    with ThreadPoolExecutor(12) as pool:
        answers = pool.map(lambda path: HttpTransport(earthdata.gateway.url + path).get(), asked)
    assert [answer.decode() for answer in answers] == asked
    assert len(earthdata.login.log) == 1


@pytest.mark.parametrize(
    ("target", "is_taken"),
    [("/b.nc?x=1", False), ("/a.nc?x=2", False), ("/a.nc", False), ("/new/a.nc?x=1&sig=2", True)],
)
def test_a_host_cannot_answer_with_another_request(target, is_taken):
    def answer(request):
        is_first = request.path == "/a.nc?x=1"
        request.reply(*((302, b"", {"Location": target}) if is_first else (200, b"data")))

    with Server(answer) as host, nullcontext() if is_taken else pytest.raises(xr_geos.NetworkError):
        assert HttpTransport(f"{host.url}/a.nc?x=1").get() == b"data"


def test_two_accounts_on_one_mirror(server, tree):
    for account in "ab":
        samples.write_archive(*SPAN, tree / account, variables="T2M")
    host = server.url.removeprefix("http://")
    opened = [xr_geos.open_collection(*SPAN, root=f"http://{a}:SECRET@{host}/{a}") for a in "ab"]
    assert opened[0].equals(opened[1])
    for seen in server.log:
        assert base64.b64decode(seen.headers["Authorization"][6:]).decode()[0] == seen.path[1]


def test_a_home_that_cannot_be_read_holds_no_login(url, monkeypatch):
    stat = os.stat

    def refusing(path, **options):
        if "netrc" in str(path):
            raise PermissionError(13, "Permission denied")
        return stat(path, **options)

    monkeypatch.delenv("NETRC")
    monkeypatch.setattr(os, "stat", refusing)
    assert geos(url).time.size == 24
