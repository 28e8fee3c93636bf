"""An extraction that stops is taken up where it stopped."""

import os
import re
import shutil
import subprocess
import sys
import time

import pytest

from tests.support.files import rewrite
from tests.support.servers import FileServer
from xr_geos import samples
from xr_geos.extraction import progress
from xr_geos.sources.locations import LocalPath

JOB = "extract M2T1NXSLV --start 2020-01-01 --end 2020-01-10 --variables T2M --lat 47 --lon 8"


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder, options = tmp_path_factory.mktemp("days"), {"variables": "T2M", "bbox": (5, 45, 10, 49)}
    return samples.write_archive("M2T1NXSLV", "2020-01-01", "2020-01-10", folder, **options)


@pytest.fixture
def days(originals, tmp_path):
    return sorted(shutil.copytree(originals[0].parent, tmp_path / "in").iterdir())


@pytest.fixture
def extract(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("xr_geos.extraction.samplers._MOST_STEPS_PER_PIECE", 48)

    def run(*more, output="out/a.csv", root=tmp_path / "in"):
        return cli(*JOB.split(), "--root", root, "-o", tmp_path / output, *more)

    return run


@pytest.fixture
def stopped(days, extract, tmp_path, monkeypatch):
    """A job that has failed on the seventh day, which is then mended.

    Gives the days opened since.
    """
    whole, opened, open_path = days[6].read_bytes(), set(), LocalPath.open
    days[6].write_bytes(whole[:9000])
    code, _, errors = extract()
    assert (code, "The same command resumes" in errors) == (1, True)
    assert not (tmp_path / "out/a.csv").exists()
    days[6].write_bytes(whole)
    monkeypatch.setattr(
        LocalPath, "open", lambda at: opened.add(int(at.name[-6:-4])) or open_path(at)
    )
    return opened


def is_as_if_unbroken(extract, tmp_path, *more):
    assert extract(*more, output="whole.csv")[0] == 0
    assert os.listdir(tmp_path / "out") == ["a.csv"]
    return (tmp_path / "out/a.csv").read_bytes() == (tmp_path / "whole.csv").read_bytes()


def test_finished_pieces_are_not_read_again(stopped, extract, tmp_path):
    assert extract()[0] == 0
    assert stopped == {1, 7, 8, 9, 10}
    assert is_as_if_unbroken(extract, tmp_path)


def test_a_piece_whose_file_was_replaced_is_read_again(stopped, days, extract, tmp_path):
    os.replace(
        rewrite(
            days[3], tmp_path / "new", lambda ds: ds.assign(T2M=ds.T2M.copy(data=ds.T2M * 0 + 1))
        ),
        days[3],
    )
    assert extract()[0] == 0
    assert stopped == {1, 3, 4, 7, 8, 9, 10}
    assert is_as_if_unbroken(extract, tmp_path)


def test_another_job_uses_none_of_the_pieces(stopped, extract, tmp_path):
    assert extract("--method", "nearest")[0] == 0
    assert is_as_if_unbroken(extract, tmp_path, "--method", "nearest")


def test_a_damaged_piece_is_read_again(stopped, extract, tmp_path):
    for path in tmp_path.glob("out/.*/*.piece"):
        path.write_bytes(path.read_bytes()[:-9])
    assert extract()[0] == 0
    assert stopped == set(range(1, 11))
    assert is_as_if_unbroken(extract, tmp_path)


@pytest.mark.skipif(
    not hasattr(os, "geteuid") or os.geteuid(), reason="only root can give a folder away"
)
def test_another_users_pieces_are_refused(stopped, extract, tmp_path):
    os.chown(next(tmp_path.glob("out/.*")), 12345, -1)
    assert "belongs to another user" in extract()[2]


@pytest.mark.filterwarnings("default::xr_geos.GeosWarning")
def test_a_kept_pieces_warning_is_repeated(days, extract):
    whole = days[6].read_bytes()
    days[1].unlink()
    days[6].write_bytes(b"")
    extract("--missing", "nan")
    days[6].write_bytes(whole)
    assert "2020-01-02" in extract("--missing", "nan")[2]


def test_progress_and_the_time_left(days, extract, monkeypatch):
    monkeypatch.setattr(progress, "_FIRST_REPORT_SECONDS", 0)
    monkeypatch.setattr(progress, "_LOG_REPORT_SECONDS", 0)
    assert re.search(r" 20%.* 48 of 240 steps read, \d\d:\d\d left", extract()[2])
    assert extract("--quiet", "--overwrite")[1:] == ("", "")


def test_a_killed_job_that_is_larger_than_the_cache(days, extract, tmp_path, monkeypatch):
    monkeypatch.setenv("XR_GEOS_CACHE_SIZE", "1kB")
    with FileServer(tmp_path / "in") as server:
        server.delay = 0.2
        command = [*JOB.split(), "--root", server.url, "-o", tmp_path / "out/a.csv"]
        with subprocess.Popen([sys.executable, "-m", "xr_geos", *command]) as process:
            while process.poll() is None and not any(tmp_path.glob("out/.*/*.piece")):
                time.sleep(0.01)
            code, _, errors = extract(root=server.url)
            process.kill()
        assert code == 1
        assert f"Another run of extract (process {process.pid} on" in errors
        server.delay = 0
        time.sleep(0.3)
        server.log.clear()
        assert extract(root=server.url)[0] == 0
        # The one request is to see that the file is still the same.
        assert sum("20200102" in seen.path for seen in server.log) == 1
    assert is_as_if_unbroken(extract, tmp_path)
