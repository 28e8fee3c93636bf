import json
import subprocess
import sys

import numpy as np
import pytest

import xr_geos
from tests.support.files import geos, plain_values
from xr_geos.sources.cache import Cache

SPAN = ("M2T1NXSLV", "2020-08-30", "2020-09-02")


def entries(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def test_without_ranges_a_file_is_fetched_once(server, url, days, cache_dir):
    server.ranges = False
    np.testing.assert_array_equal(geos(url).load()["T2M"], plain_values(days[:1], "T2M"))
    assert len(server.log) == 1
    (copy,) = entries(cache_dir)
    assert copy.read_bytes() == days[0].read_bytes()
    written = copy.stat().st_mtime_ns
    dataset = geos(url)
    assert copy.stat().st_mtime_ns == written
    copy.unlink()
    np.testing.assert_array_equal(dataset["PS"], plain_values(days[:1], "PS"))


def test_no_index_is_kept_for_a_server_that_gives_no_version(server, url, cache_dir):
    server.validators = False
    geos(url).load()
    assert not entries(cache_dir)


def test_cache_dir_overrides_the_default_and_holds_a_versioned_format(server, cache_dir, tmp_path):
    xr_geos.open_collection(*SPAN, root=server.url, cache_dir=tmp_path / "mine").load()
    assert not cache_dir.exists()
    stored = [path for path in entries(tmp_path / "mine") if path.parent.name != "chunks"]
    assert [path.parent for path in stored] == [tmp_path / "mine/xr-geos-v1/headers"] * 4
    assert all(path.read_bytes().startswith(b"xr-geos headers 1\n") for path in stored)


def test_the_cache_is_bounded(server, days, cache_dir, monkeypatch):
    server.ranges, limit = False, int(2.5 * days[0].stat().st_size)
    monkeypatch.setenv("XR_GEOS_CACHE_SIZE", str(limit))
    dataset = xr_geos.open_collection(*SPAN, root=server.url)
    np.testing.assert_array_equal(dataset["T2M"], plain_values(days, "T2M"))
    assert 0 < sum(path.stat().st_size for path in entries(cache_dir)) <= limit


def test_a_damaged_entry_counts_as_absent(tmp_path):
    cache, blocks = Cache.at(tmp_path), {0: bytes(range(256)) * 16, 2: b"end"}
    cache.save_headers("url", "v1", 8195, blocks)
    assert cache.load_headers("url", "v1", 8195) == blocks
    assert cache.load_headers("url", "v2", 8195) == {}
    (path,) = entries(tmp_path)
    good, random = path.read_bytes(), np.random.default_rng(0)
    for _ in range(300):
        at = random.integers(len(good) if random.random() < 0.5 else 100)
        tail = good[at + 1 :] if random.random() < 0.7 else b""
        path.write_bytes(good[:at] + bytes([good[at] ^ random.integers(1, 256)]) + tail)
        assert cache.load_headers("url", "v1", 8195) == {}


def test_several_processes_share_a_small_cache(server, days, monkeypatch):
    server.ranges = False
    monkeypatch.setenv("XR_GEOS_CACHE_SIZE", str(3 * days[0].stat().st_size))
    code = (
        "import xr_geos\n"
        "for _ in range(4):\n"
        f"    dataset = xr_geos.open_collection(*{SPAN}, root={server.url!r})\n"
        "    print(dataset.T2M.values.sum(dtype='f8'))"
    )
    readers = [
        subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) for _ in range(3)
    ]
    sums = [float(line) for reader in readers for line in reader.communicate()[0].split()]
    assert sums == [plain_values(days, "T2M").sum(dtype="f8")] * 12


def test_a_cache_that_cannot_be_written(server, url, days, cache_dir):
    cache_dir.parent.mkdir(exist_ok=True)
    cache_dir.write_text("a file is in the way")
    with pytest.warns(xr_geos.GeosWarning, match="cannot be written"):
        assert geos(url).equals(geos(days[0]))
    server.ranges = False
    with pytest.raises(xr_geos.FileAccessError, match="free space and permissions"):
        geos(url)


def test_the_command_shows_and_clears_only_the_cache(url, cache_dir, cli):
    geos(url)
    (cache_dir / "mine.txt").write_text("not ours")
    assert json.loads(cli("cache", "--json")[1])["headers"]["count"] == 1
    code, output, _ = cli("cache", "clear")
    assert (code, "Chunk indexes: 0" in " ".join(output.split())) == (0, True)
    assert entries(cache_dir) == [cache_dir / "mine.txt"]


def test_an_answer_is_kept_until_it_is_too_old_or_damaged(tmp_path):
    cache = Cache.at(tmp_path)
    assert cache.load_answer("url", 60) is None
    cache.save_answer("url", b"280.5")
    assert cache.load_answer("url", 60) == b"280.5"
    assert cache.load_answer("url", 0) is None
    assert cache.usage()["answers"][0] == 1
    path = cache.path("answers", "url")
    path.write_bytes(path.read_bytes().replace(b"280.5", b"281.5"))
    assert cache.load_answer("url", 60) is None
