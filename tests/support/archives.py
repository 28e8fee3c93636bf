"""Fixtures: a synthetic archive in MERRA-2's tree, and loopback servers of it."""

import shutil

import pytest

from tests.support.servers import Earthdata, FileServer
from xr_geos import samples
from xr_geos.sources.web import transport


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(transport, "_FIRST_WAIT_SECONDS", 0.002)


@pytest.fixture(scope="session")
def shared_tree(tmp_path_factory):
    """Four synthetic days from 2020-08-30, each larger than what a first request takes."""
    folder = tmp_path_factory.mktemp("tree")
    options = {"variables": ["T2M", "PS"], "bbox": (-30, 20, 30, 60), "tree": True}
    samples.write_archive("M2T1NXSLV", "2020-08-30", "2020-09-02", folder, **options)
    return folder


@pytest.fixture
def tree(shared_tree, tmp_path):
    return shutil.copytree(shared_tree, tmp_path / "tree")


@pytest.fixture
def days(tree):
    return sorted(tree.rglob("*.nc4"))


@pytest.fixture
def server(tree):
    with FileServer(tree) as running:
        yield running


@pytest.fixture
def url(server, tree, days):
    return f"{server.url}/{days[0].relative_to(tree).as_posix()}"


@pytest.fixture
def earthdata(tree, monkeypatch):
    with Earthdata(tree) as running:
        for name, value in running.settings.items():
            monkeypatch.setenv(name, value)
        yield running
