"""Two downloads that meet on Windows, whose refusals are imitated here."""

import os
import shutil
from pathlib import Path

import pytest

import xr_geos
from xr_geos.saving import transfer
from xr_geos.sources.access import Access


@pytest.fixture
def download(url, tmp_path, monkeypatch):
    monkeypatch.setattr(transfer, "_BUSY_PAUSES_SECONDS", (0, 0))
    target = tmp_path / "saved" / "day.nc4"

    def run():
        transfer.transfer(transfer.ask_about(url, Access()), target, id, id)
        return target.read_bytes()

    return run


@pytest.mark.parametrize("other", ["lets go", "keeps writing", "renames it", "holds its copy"])
def test_the_other_download(download, days, monkeypatch, other):
    replace = os.replace
    refused = []

    def as_on_windows(source, target):
        is_first = not refused
        if is_first and other == "renames it":
            replace(source, target)
        if is_first and other == "holds its copy":
            shutil.copy(source, target)
        is_held = other == "holds its copy" or (other == "keeps writing" and source in refused)
        if is_first or is_held:
            refused.append(source)
            raise PermissionError(13, "The file is being used by another process")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    assert download() == days[0].read_bytes()
    assert refused


def test_another_file_that_is_held_open_is_not_taken_for_the_copy(download, days, monkeypatch):
    def refuse(source, target):
        Path(target).write_bytes(bytes(days[0].stat().st_size))
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(os, "replace", refuse)
    with pytest.raises(xr_geos.FileAccessError, match="Access is denied"):
        download()
