"""Each route against a stand-in. All values are synthetic."""

import json
import re
import sys

import netCDF4
import numpy as np
import pytest

from tests.support import pydap_server
from tests.support.servers import Earthdata, FileServer, Server, free_port, running
from tests.support.services import Giovanni, true_values, write_gmao_store
from xr_geos import samples
from xr_geos.doctor import trials

#: The area mean of PS in the real granule at 2021-01-10T01:30.
MEAN_PS = 98563.7
BOX = (-91, 44, -89, 46)
AQC = "aqc_tavg_1hr_glo_L1440x721_slv"


def outcomes(report):
    lines = re.findall(r"^  (\S+) +(ok|FAILED|skipped) +(.*)$", report, re.MULTILINE)
    return {name: f"{verdict}: {detail}" for name, verdict, detail in lines}


def write(folder, esdt, date, values, name="PS", bbox=BOX, **options):
    (path,) = samples.write_archive(
        esdt, date, date, folder, variables=[name], bbox=bbox, tree=True, overwrite=True, **options
    )
    with netCDF4.Dataset(path, "a") as file:
        file[name][:] = np.broadcast_to(values, file[name].shape)
    return path


@pytest.fixture
def archive(tmp_path, monkeypatch):
    """Earthdata's stand-in, with a password for it, serving `tmp_path`."""
    with Earthdata(tmp_path) as server:
        for name, value in server.settings.items():
            monkeypatch.setenv(name, value)
        monkeypatch.setenv("EARTHDATA_USERNAME", server.user)
        monkeypatch.setenv("EARTHDATA_PASSWORD", server.password)
        yield server


@pytest.fixture
def files(tmp_path):
    with FileServer(tmp_path) as server:
        yield server


def test_the_usual_routes_follow_from_the_products(doctor, archive, monkeypatch):
    monkeypatch.setenv("XR_GEOS_MERRA2_DERIVED_URL", archive.gateway.url)
    monkeypatch.delenv("EARTHDATA_PASSWORD")
    code, report = doctor("--online")
    verdicts = {name: text.partition(":")[0] for name, text in outcomes(report).items()}
    need_a_login = ["merra2", "merra2-opendap", "merra2-giovanni", "merra2_derived", "varanal3d"]
    open_to_all = ["geos_fp", "geos_fp-forecast", "geos_fp-grads", "geos_cf_v1", "geos_cf_v1-zarr"]
    open_to_all += ["geos_cf_v2", "geos_cf_v2-forecast", "geos_cf_v2-zarr"]
    assert verdicts == dict.fromkeys(need_a_login, "skipped") | dict.fromkeys(open_to_all, "FAILED")
    assert code == 1
    assert "Unexpected" not in report


def test_a_named_route_must_exist_and_must_be_tried(doctor):
    code, message = doctor("--online", "nowhere")
    assert code == 1
    assert re.fullmatch(r".* no route called nowhere. Choose from merra2, .*varanal3d.\n", message)
    code, report = doctor("--online", "varanal3d")
    assert (code, outcomes(report)) == (1, {"varanal3d": "skipped: No ARM login was found."})


@pytest.mark.parametrize(
    ("value", "expected"),
    [(MEAN_PS, "ok: .* is 98563.7,"), (MEAN_PS + 1, "FAILED: .* 98564.7, expected 98563.7 ")],
)
def test_a_granule_is_held_to_its_known_mean(doctor, archive, tmp_path, value, expected):
    write(tmp_path, "M2T1NXSLV", "2021-01-10", value)
    code, report = doctor("--online", "merra2")
    assert re.match(expected, outcomes(report)["merra2"])
    assert code == (value != MEAN_PS)


def test_neither_a_local_root_nor_the_cache_answers_for_the_archive(
    doctor, archive, tmp_path, monkeypatch, cache_dir
):
    write(tmp_path / "local", "M2T1NXSLV", "2021-01-10", MEAN_PS)
    monkeypatch.setenv("XR_GEOS_ROOT", str(tmp_path / "local"))
    assert "is missing" in outcomes(doctor("--online", "merra2")[1])["merra2"]
    write(tmp_path, "M2T1NXSLV", "2021-01-10", MEAN_PS)
    assert doctor("--online", "merra2")[0] == 0
    assert list(cache_dir.glob("*/headers/*")) == []


def test_a_wrong_password_is_sent_once_and_not_shown(doctor, archive, monkeypatch):
    monkeypatch.setenv("EARTHDATA_PASSWORD", "wrong-SECRET")
    code, report = doctor("--online", "merra2", "merra2_derived")
    assert code == 1
    assert "refused the user name" in outcomes(report)["merra2"]
    assert len(archive.login.log) == 1
    assert "SECRET" not in report


def test_what_a_server_says_of_the_user_is_not_shown(doctor, archive):
    link = f"{archive.login.url}/users/{archive.user}/approve?x={archive.signature}"
    archive.gateway.always = (403, json.dumps({"resolution_url": link}).encode())
    _, report = doctor("--online", "merra2")
    assert outcomes(report)["merra2"].endswith("/users/<hidden>/approve?<hidden>")


def test_an_unexpected_error_shows_its_place_and_not_its_message(doctor, monkeypatch):
    def fail(*arguments, **options):
        raise RuntimeError("SECRET")

    monkeypatch.setattr(trials, "open_collection", fail)
    _, report = doctor("--online", "geos_fp", "geos_cf_v1")
    assert len(outcomes(report)) == 2
    assert re.match(r"FAILED: .*RuntimeError.* test_online.py:\d+", outcomes(report)["geos_fp"])
    assert "SECRET" not in report


def test_a_recent_analysis_and_forecast(doctor, files, tmp_path, monkeypatch):
    monkeypatch.setenv("XR_GEOS_GEOS_FP_URL", files.url)
    day = np.datetime64("today") - 3
    write(tmp_path, "DFPT1NXSLV", f"{day}T00:30", MEAN_PS + 200)
    write(tmp_path, "DFPT1NXSLV", f"{day + 1}T00:30", MEAN_PS + 400, init=day)
    found = outcomes(doctor("--online", "geos_fp", "geos_fp-forecast")[1])
    assert re.match("ok: .* 98763.7,", found["geos_fp"])
    assert re.match("FAILED: .* 98963.7,", found["geos_fp-forecast"])


@pytest.mark.parametrize(("value", "verdict"), [(7, "ok"), (1e15, "FAILED")])
def test_a_field_of_unknown_mean_must_have_values(
    doctor, archive, tmp_path, monkeypatch, value, verdict
):
    monkeypatch.setenv("XR_GEOS_MERRA2_DERIVED_URL", f"{archive.gateway.url}/data")
    write(tmp_path, "MERRA2_CNN_HAQAST_PM25", "2000-01-01", value, "MERRA2_CNN_Surface_PM25")
    _, report = doctor("--online", "merra2_derived")
    assert re.match(f"{verdict}: .*no true value", outcomes(report)["merra2_derived"])


def test_arm(doctor, files, tmp_path, monkeypatch):
    path = write(tmp_path, "sgp180varanal3drucC1", "2011-05-01", 975, "ps", bbox=None)
    with Server(lambda request: files.answer(request, path.name)) as server:
        monkeypatch.setenv("XR_GEOS_VARANAL3D_URL", f"{server.url}/armlive/data")
        monkeypatch.setenv("ARM_USERNAME", "someone")
        monkeypatch.setenv("ARM_TOKEN", "SECRET")
        assert re.match("ok: .* 975,", outcomes(doctor("--online", "varanal3d")[1])["varanal3d"])
    assert server.log[0].path.endswith(f"file={path.name}")


def test_the_bucket(doctor, archive, files, tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", files.url)
    write(tmp_path / "gesdisc-cumulus-prod-protected", "M2T1NXSLV", "2021-01-10", MEAN_PS)
    _, report = doctor("--online", "merra2-s3")
    assert outcomes(report)["merra2-s3"].startswith("ok")
    assert archive.keys_issued == 1


def test_opendap(doctor, archive, empty_server, tmp_path, monkeypatch):
    day = np.datetime64("today") - 3
    path = write(tmp_path, "DFPT1NXSLV", f"{day}T00:30", MEAN_PS)
    (tmp_path / "served").mkdir()
    path.rename(tmp_path / "served/granule.nc4")
    port = free_port()
    command = [sys.executable, pydap_server.__file__, tmp_path / "served", str(port)]
    with running(command, port) as url:

        def forward(request):
            address = request.path.replace("/dods/fp/0.25_deg/assim/tavg1_2d_slv_Nx", "")
            request.reply(302, b"", {"Location": f"{url}/opendap/granule.nc4{address}"})

        with Server(forward) as grads:
            monkeypatch.setenv("XR_GEOS_GRADS_URL", f"{grads.url}/dods/fp/0.25_deg/assim")
            found = outcomes(doctor("--online", "geos_fp-grads", "merra2-opendap")[1])
    assert found["geos_fp-grads"].startswith("ok")
    assert found["merra2-opendap"].startswith("FAILED")
    granule = "M2T1NXSLV.5.12.4%3AMERRA2_400.tavg1_2d_slv_Nx.20210110.nc4"
    assert f"/collections/C1276812863-GES_DISC/granules/{granule}" in empty_server.log[0].path


@pytest.mark.parametrize(("hours_late", "verdict"), [(0, "ok"), (1, "FAILED")])
def test_giovanni_is_compared_with_a_granule(
    doctor, files, tmp_path, monkeypatch, hours_late, verdict
):
    hours = np.arange("1980-01-01T00:30", "1980-01-02", 60, dtype="M8[m]") + 60 * hours_late
    values = true_values("M2T1NXSLV", "PS", hours, 45, -90)
    write(tmp_path, "M2T1NXSLV", "1980-01-01", values[:, None, None])
    with Giovanni("1980-01-01", "1980-01-02") as service:
        for name, value in service.environment().items():
            monkeypatch.setenv(name, value)
        monkeypatch.setenv("XR_GEOS_MERRA2_URL", files.url)
        monkeypatch.setenv("XR_GEOS_MERRA2_GIOVANNI_URL", service.url)
        _, report = doctor("--online", "merra2-giovanni")
    assert re.match(f"{verdict}: PS .* the granules have", outcomes(report)["merra2-giovanni"])
    assert [asked[:3] for asked in service.asked] == [("M2T1NXSLV_5_12_4_PS", 45, -90)]


def test_a_zarr_store_is_compared_with_granules(doctor, files, tmp_path, monkeypatch):
    hours = np.arange("2025-10-01T00:30", "2025-10-02", 60, dtype="M8[m]")
    ozone = np.random.default_rng(0).random((24, 7, 9), "f4") * 1e-7
    write_gmao_store(tmp_path / "geos-cf-v2-rpl.zarr", hours, {"o3": ozone})
    monkeypatch.setenv("XR_GEOS_GEOS_CF_V2_ZARR_URL", files.url)

    def outcome():
        return outcomes(doctor("--online", "geos_cf_v2-zarr")[1])["geos_cf_v2-zarr"]

    assert re.match("FAILED: O3 .* could not be compared", outcome())
    monkeypatch.setenv("XR_GEOS_GEOS_CF_V2_URL", files.url)
    for hour, values in zip(hours[:3], ozone, strict=False):
        write(tmp_path, AQC, hour, values, "O3", bbox=(-1, 40, 1, 41.5))
    assert outcome().startswith("ok")
    write(tmp_path, AQC, hours[2], 1.001 * ozone[2], "O3", bbox=(-1, 40, 1, 41.5))
    assert re.match("FAILED: .* the granules have", outcome())
