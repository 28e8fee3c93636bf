"""Extracts from services, and their cost against what loopback servers count. All synthetic."""

import os
import threading
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import xr_geos
from tests.support.servers import FileServer
from tests.support.services import Giovanni, true_values, write_gmao_store
from xr_geos import BadRequestError, samples
from xr_geos.extraction.pieces import StretchReader

#: Two days on each side of a change of decade.
SPAN = {"start": "2019-12-30", "end": "2020-01-02"}
HOURS = np.arange("2019-12-30T00:30", "2020-01-03", 60, dtype="M8[m]")
POINT = {"lat": 47.5, "lon": 8.75}
CELL = {"cell": shapely.box(8.4375, 47.25, 9.0625, 47.75)}
T2M = true_values("M2T1NXSLV", "T2M", HOURS, **POINT)
ROWS = pd.DataFrame({**POINT, "at": ["2020-01-02 03:30", "2019-12-30 05:30"]})


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def service(monkeypatch):
    with Giovanni("2019-12-01", "2020-01-31") as server:
        for name, value in server.environment().items():
            monkeypatch.setenv(name, value)
        yield server


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (POINT | SPAN, T2M),
        (SPAN | {"regions": CELL, "every": "1D"}, T2M.reshape(4, 24).mean(axis=1)),
        ({"points": ROWS, "time_column": "at"}, T2M[[75, 5]]),
        ({"points": ROWS, "time_column": "at", "every": "1D"}, [T2M[72:].mean(), T2M[:24].mean()]),
    ],
)
def test_giovanni_is_asked_four_at_a_time_and_once(service, options, expected):
    # No answer is given until four are waiting: two fields, each for two decades.
    all_four = threading.Barrier(4, timeout=20)
    service.edit = lambda header, rows: all_four.wait()
    job = {"variables": ["T2M", "SWGDN"], "via": "giovanni", "root": service.url, **options}
    cost = xr_geos.extract(dry_run=True, **job)
    assert service.asked == []
    table = xr_geos.extract(**job)
    assert_allclose(table.T2M, expected, rtol=1e-5)
    assert len(service.asked) == len(set(service.asked)) == cost.requests == 4
    assert cost.rows == len(table)


def test_a_job_that_is_planned_in_parts_resumes_and_asks_once(service, cli, monkeypatch):
    monkeypatch.setattr("xr_geos.extraction.prefetching._BYTES_AHEAD", 1)
    words = "extract --variables T2M --lat 47.5 --lon 8.75 --start 2019-12-30 --end 2020-01-02"
    command = [*words.split(), "--via", "giovanni", "--root", service.url, "-o", "out.csv"]
    read = StretchReader.read
    starts = []

    def stopping_once(reader, start, limit):
        starts.append(start)
        if starts == [0, 48]:
            raise KeyboardInterrupt
        return read(reader, start, limit)

    monkeypatch.setattr(StretchReader, "read", stopping_once)
    assert "in 2 requests" in cli(*command)[2]
    assert len(service.asked) == 1
    assert cli(*command, "--quiet") == (0, "", "")
    assert (starts, len(service.asked)) == ([0, 48, 48], 2)
    assert_allclose(pd.read_csv("out.csv").T2M, T2M, rtol=1e-5)


def test_decades_of_an_amount_can_be_written(service, monkeypatch):
    # Its steps' lengths are broadcast over the grid: 600 GB, if a fingerprint were to copy them.
    monkeypatch.setattr(StretchReader, "read", mock.Mock(side_effect=KeyboardInterrupt))
    options = {"via": "giovanni", "root": service.url, "output": "out.csv", **POINT}
    with pytest.raises(KeyboardInterrupt):
        xr_geos.extract("precipitation", "1980", "2024", **options)


def test_too_many_cells_are_refused_before_any_request(service):
    wide = {"wide": shapely.box(0, 30, 20, 50)}
    with pytest.raises(BadRequestError, match="build a store"):
        xr_geos.extract("T2M", regions=wide, via="giovanni", root=service.url, quiet=True, **SPAN)
    assert service.asked == []


def test_a_zarr_store(tmp_path):
    hours = np.arange("2025-10-01T00:30", "2025-10-04", 60, dtype="M8[m]")
    ozone = np.random.default_rng(0).random((72, 7, 9), "f4") * 1e-7
    write_gmao_store(tmp_path / "geos-cf-v2-rpl.zarr", hours, {"o3": ozone})
    with FileServer(tmp_path) as server:
        options = {"product": "geos_cf_v2", "via": "zarr", "root": server.url, "every": "1D"}
        table = xr_geos.extract("o3_ppb", lat=40.25, lon=-0.5, how="max", **options)
    assert_allclose(table.o3_ppb, 1e9 * ozone[:, 1, 2].reshape(3, 24).max(axis=1), rtol=1e-6)


@pytest.fixture(scope="module")
def granules(tmp_path_factory):
    folder = tmp_path_factory.mktemp("granules")
    options = {"variables": ["T2M", "PS"], "bbox": (-30, 20, 30, 60)}
    samples.write_archive("M2T1NXSLV", "2019-12-26", "2020-01-04", folder, **options)
    return folder


@pytest.mark.parametrize(
    "options",
    [
        POINT | {"start": "2019-12-26", "end": "2020-01-04", "output": "out.nc"},
        SPAN | {"regions": CELL, "every": "1D", "tz": "Asia/Tokyo"},
        {"points": ROWS, "time_column": "at", "every": "1D"},
    ],
)
def test_the_cost_of_granules_is_said_first(granules, options, capsys):
    with FileServer(granules) as server:
        job = {"variables": ["T2M", "PS"], "root": server.url, **options}
        cost = xr_geos.extract(dry_run=True, quiet=True, **job)
        assert (os.listdir(), capsys.readouterr()) == ([], ("", ""))
        # The data are opened before the cost is known, so that is no part of it.
        opening_requests = len(server.log)
        server.log.clear()
        xr_geos.extract(**job)
        assert cost.bytes == pytest.approx(server.sent, rel=0.3)
        assert cost.requests == pytest.approx(len(server.log) - opening_requests, rel=0.3)
    assert capsys.readouterr().err == f"{cost}\n"


def test_a_dry_run_needs_no_output_and_names_flags(cli, tmp_path):
    for day in ("2011-01-01", "2012-12-31"):
        samples.write_granule("M2T1NXSLV", day, tmp_path, variables="T2M", bbox=(-30, 20, 30, 60))
    words = "extract --variables T2M --lat 47.5 --lon 8.75 --start 2011 --end 2012 --every 1D"
    with FileServer(tmp_path) as server:
        code, out, _ = cli(*words.split(), "--root", server.url, "--dry-run")
    assert (code, "731 rows" in out, "--via giovanni" in out) == (0, True, True)
    with pytest.raises(SystemExit, match="2"):
        cli(*words.split())
