"""init="latest", in a folder and on a server. All files are synthetic."""

import shutil

import numpy as np
import pytest

import xr_geos
from tests.support.servers import FileServer

SLV = "DFPT1NXSLV"
RUNS = np.array(["2024-05-01T00", "2024-05-01T06", "2024-05-01T12"], "M8[s]")
#: Every run has these hours.
SPAN = ("2024-05-01T12", "2024-05-01T14")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    for esdt, name in ((SLV, "T2M"), ("DFPT1NXRAD", "SWGDN")):
        for init in RUNS:
            options = {"variables": [name], "bbox": (0, 40, 1, 41), "tree": True}
            xr_geos.samples.write_archive(esdt, *SPAN, folder, init=init, **options)
    return folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "runs")


@pytest.fixture(params=["folder", "server"])
def root(request, folder):
    with FileServer(folder) as server:
        yield server.url if request.param == "server" else folder


def remove(folder, pattern):
    (path,) = folder.rglob(pattern)
    path.unlink()


def run_of(root, names="T2M", span=SPAN, **options):
    ds = xr_geos.open_variables(
        names, *span, product="geos_fp", init="latest", root=root, **options
    )
    return ds.forecast_reference_time.values


def test_the_newest_run_that_every_collection_has_whole(root, folder):
    assert run_of(root, ["T2M", "SWGDN"]) == RUNS[2]
    remove(folder, "*slv*_12+20240501_1330*")
    assert run_of(root, missing="nan") == RUNS[1]
    assert run_of(root, span=(SPAN[0], SPAN[0])) == RUNS[2]
    remove(folder, "*rad*_06+20240501_1430*")
    assert run_of(root, ["T2M", "SWGDN"]) == RUNS[0]


def test_a_span_that_no_run_covers(root):
    with pytest.raises(xr_geos.MissingGranuleError, match=r"No forecast run.*2024-05-01T06:00"):
        run_of(root, span=("2024-05-01T11", SPAN[1]))


def test_without_dates_a_run_must_reach_as_far_as_the_others(tmp_path):
    options = {"variables": ["T2M"], "bbox": (0, 40, 1, 41)}
    for init in RUNS[:2]:
        end = init + np.timedelta64(3, "h")
        xr_geos.samples.write_archive(SLV, init, end, tmp_path, init=init, **options)
    assert run_of(tmp_path, span=()) == RUNS[1]
    remove(tmp_path, "*_06+20240501_0830*")
    assert run_of(tmp_path, span=()) == RUNS[0]


def test_without_dates_a_server_is_searched_back_from_now(tmp_path):
    init = np.datetime64("today") - 1 + np.timedelta64(6, "h")
    options = {"variables": ["PS"], "bbox": (0, 40, 1, 41), "tree": True}
    for start, hours in ((init, 30), (init + 6, 3)):
        xr_geos.samples.write_archive(
            "DFPI3NVASM", start, start + hours, tmp_path, init=start, **options
        )
    with FileServer(tmp_path) as server:
        ds = xr_geos.open_collection("DFPI3NVASM", init="latest", root=server.url)
    assert (ds.forecast_reference_time, ds.time[-1]) == (init, init + 30)


def test_the_commands_say_which_run(folder, cli, tmp_path):
    flags = [SLV, "--start", SPAN[0], "--end", SPAN[1], "--root", folder, "--init", "latest"]
    assert "of the 2024-05-01T12:00 run" in cli("download", *flags, "-o", tmp_path / "data")[1]
    assert "of the 2024-05-01T12:00 run" in cli("export", *flags, "-o", tmp_path / "a.nc")[1]


def test_what_has_no_runs_is_refused(folder):
    with pytest.raises(xr_geos.BadRequestError, match="no forecast runs"):
        xr_geos.open_variables("T2M", root=folder, init="latest")
    with pytest.raises(xr_geos.BadRequestError, match="no forecast runs"):
        xr_geos.open_variables("T2M", via="giovanni", root="http://127.0.0.1:1", init="latest")
