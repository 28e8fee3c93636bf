"""A cache with a bad setting, a foreign entry or a failing disk."""

import io
import os

import pytest

from tests.support.files import geos
from xr_geos import (
    BadRequestError,
    FileAccessError,
    GeosWarning,
)
from xr_geos.sources import cache
from xr_geos.sources.cached_chunks import ChunkFile


def test_a_cache_size_that_is_no_size(url, monkeypatch):
    monkeypatch.setenv("XR_GEOS_CACHE_SIZE", "plenty")
    with pytest.raises(BadRequestError, match="not a size"):
        geos(url)


def test_chunks_in_a_layout_of_another_version_are_not_used(tmp_path):
    stored = ChunkFile(cache.Cache.at(tmp_path), "key")
    stored.add([(5, b"abc")])
    assert stored.load([(5, 3)]) == [(5, b"abc")]
    (entry,) = tmp_path.rglob("chunks/*")
    entry.write_bytes(b"xgc2" + entry.read_bytes()[4:])
    assert stored.load([(5, 3)]) == []


def test_a_disk_that_takes_half_of_a_piece(tmp_path, monkeypatch):
    class Full(io.FileIO):
        def write(self, data):
            return super().write(data[:2])

    monkeypatch.setattr(cache, "open", lambda path, mode, **_: Full(path, mode), raising=False)
    with pytest.warns(GeosWarning, match="cannot be written"):
        cache.Cache.at(tmp_path).append(tmp_path / "entry", b"abcd")
    assert not (tmp_path / "entry").exists()


def test_an_entry_that_cannot_be_replaced_serves_only_if_it_is_there(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "in use")

    def failing():
        yield b"half"
        refuse()

    folder = cache.Cache.at(tmp_path)
    path = folder.save_file("a", "1", [b"whole"])
    with pytest.raises(FileAccessError):
        folder.save_file("a", "1", failing())
    monkeypatch.setattr(os, "replace", refuse)
    assert folder.save_file("a", "1", [b"whole"]) == path
    with pytest.raises(FileAccessError):
        folder.save_file("b", "1", [b"whole"])
