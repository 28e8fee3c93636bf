"""A copy resumes, never mixes two versions of a file, and is named only when it is whole."""

import os

import pytest

import xr_geos
from xr_geos import (
    BadFileError,
    NetworkError,
)
from xr_geos.saving import transfer
from xr_geos.sources.access import Access


@pytest.fixture
def dest(tmp_path):
    return tmp_path / "data"


def flip(path, at):
    """Change one byte. The file keeps its size, and gets a new version."""
    before, content = path.stat(), bytearray(path.read_bytes())
    content[at] ^= 1
    path.write_bytes(content)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns + 10**9))


def copy(url, target, between=lambda: None):
    original = transfer.ask_about(url, Access())
    between()
    transfer.transfer(original, target, lambda raw: None, lambda count: None)


def leave_half(server, url, target, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("XR_GEOS_RETRIES", "0")
        server.faults.extend([None, "short", "reset"])
        with pytest.raises(NetworkError):
            copy(url, target)
    (part,) = target.parent.glob(".*.part")
    return part


@pytest.mark.parametrize("is_seen_at_first", [True, False])
def test_a_half_of_another_version_is_not_resumed(
    server, url, days, dest, monkeypatch, is_seen_at_first
):
    half = leave_half(server, url, dest / "a.nc4", monkeypatch).stat().st_size

    def change():
        flip(days[0], half - 1)

    if is_seen_at_first:
        change()
    copy(url, dest / "a.nc4", *[change][is_seen_at_first:])
    assert (dest / "a.nc4").read_bytes() == days[0].read_bytes()


def test_a_file_that_is_another_at_each_request(server, url, days, dest, monkeypatch):
    leave_half(server, url, dest / "a.nc4", monkeypatch)
    monkeypatch.setenv("XR_GEOS_RETRIES", "0")
    with pytest.raises(NetworkError, match="keeps changing"):
        copy(url, dest / "a.nc4", lambda: flip(days[0], -1))


def test_progress_renews_the_retries(server, url, days, dest, monkeypatch):
    monkeypatch.setenv("XR_GEOS_RETRIES", "1")
    server.faults.extend([None, *["short"] * 5])
    copy(url, dest / "a.nc4")
    assert (dest / "a.nc4").read_bytes() == days[0].read_bytes()


def test_a_server_that_sends_no_more(server, url, days, dest, monkeypatch):
    half, status = (
        leave_half(server, url, dest / "a.nc4", monkeypatch).stat().st_size,
        days[0].stat(),
    )
    headers = {
        "Content-Range": f"bytes {half}-{half - 1}/{status.st_size}",
        "ETag": server.version(status),
    }
    server.faults.extend([None, *[(206, b"", headers)] * 20])
    with pytest.raises(NetworkError, match="less than the whole"):
        copy(url, dest / "a.nc4")


def test_a_part_that_has_grown_too_long(server, url, days, dest, monkeypatch):
    leave_half(server, url, dest / "a.nc4", monkeypatch).write_bytes(days[0].read_bytes() + b"\0")
    with pytest.raises(BadFileError, match="longer than it is"):
        copy(url, dest / "a.nc4")
    assert not list(dest.iterdir())


def test_a_part_that_is_emptied_during_the_request(server, url, days, dest, monkeypatch):
    part, usual = leave_half(server, url, dest / "a.nc4", monkeypatch), server.answer

    def answer(request):
        if not request.headers["Range"].startswith("bytes=0-"):
            part.write_bytes(b"")
        usual(request)

    server.answer = answer
    copy(url, dest / "a.nc4")
    assert (dest / "a.nc4").read_bytes() == days[0].read_bytes()


def test_a_part_that_vanishes_before_it_is_named_is_no_success(url, dest):
    def remove(_):
        next(dest.glob(".*.part")).unlink()

    with pytest.raises(xr_geos.GeosError):
        transfer.transfer(transfer.ask_about(url, Access()), dest / "a.nc4", remove, lambda n: None)


@pytest.mark.parametrize("differs_in", ["start", "size"])
def test_a_copy_is_told_by_its_start_and_its_size(url, days, differs_in):
    original = transfer.ask_about(url, Access())
    assert transfer.is_copy_of(days[0], original)
    if differs_in == "start":
        flip(days[0], 5000)
    else:
        days[0].write_bytes(days[0].read_bytes() + b"\0")
    assert not transfer.is_copy_of(days[0], original)
