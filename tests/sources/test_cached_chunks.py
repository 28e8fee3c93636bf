import os
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import xr_geos
from tests.support.files import geos, plain_values, rewrite
from xr_geos import samples
from xr_geos.sources.cache import Cache
from xr_geos.sources.cached_chunks import ChunkFile, cut_from, uncovered
from xr_geos.sources.web.transport import connections_to

SPAN = "M2T1NXSLV", "2020-08-30", "2020-09-02"


def read(server):
    server.log.clear()
    return xr_geos.open_collection(*SPAN, root=server.url)["T2M"].values


def stored(cache_dir):
    return sorted(cache_dir.glob("*/chunks/*"))


def test_the_same_values_again_cost_one_small_request_a_granule(server, days):
    read(server)
    assert_array_equal(read(server), plain_values(days, "T2M"))
    assert {seen.headers["Range"] for seen in server.log} == {"bytes=0-8191"}


def test_only_what_is_lacking_is_fetched(server, url, days):
    geos(url)["T2M"][8:16].load()
    assert_array_equal(geos(url)["T2M"], plain_values(days[:1], "T2M"))
    asked = [seen.headers["Range"][6:].split("-") for seen in server.log]
    values = sorted(
        (int(first), int(last)) for first, last in asked if int(last) - int(first) > 20_000
    )[1:]
    assert len(values) == 3
    assert [first for first, _ in values[1:]] == [last + 1 for _, last in values[:-1]]


def test_a_new_version_is_fetched_anew(server, days, tmp_path):
    read(server)
    os.replace(
        rewrite(days[1], tmp_path / "new", lambda ds: ds.assign(T2M=ds.T2M.copy(data=ds.T2M + 1))),
        days[1],
    )
    assert_array_equal(read(server), plain_values(days, "T2M"))


def test_a_file_of_the_same_size_and_header_is_told_by_its_version(server, url, days):
    geos(url).load()
    whole = bytearray(days[0].read_bytes())
    whole[-2000:] = bytes(2000)
    days[0].write_bytes(whole)
    with pytest.raises(xr_geos.BadFileError):
        geos(url).load()


def test_nothing_is_kept_of_a_file_without_a_version(server, cache_dir):
    server.validators = False
    read(server)
    assert not stored(cache_dir)


@pytest.mark.parametrize("damage", ["start", "label", "value", "cut"])
def test_a_damaged_entry_is_fetched_anew(server, days, cache_dir, damage):
    read(server)
    for path in stored(cache_dir):
        data = bytearray(path.read_bytes())
        data[{"start": 1, "label": 9, "value": -100, "cut": -1}[damage]] ^= 1
        path.write_bytes(data[:-500] if damage == "cut" else data)
    for _ in range(3):
        assert_array_equal(read(server), plain_values(days, "T2M"))
    assert server.sent == 4 * 8192


def test_a_chunk_that_came_garbled_is_not_kept(server, url, days):
    field = geos(url)["PS"]
    field[0].load()
    whole, status = days[0].read_bytes(), days[0].stat()
    for content in (whole[:-30_000] + bytes(30_000), whole):
        days[0].write_bytes(content)
        os.utime(days[0], ns=(status.st_atime_ns, status.st_mtime_ns))
        if content != whole:
            with pytest.raises(xr_geos.BadFileError, match="cannot be decoded"):
                field[1:].load()
    assert_array_equal(field[1:], plain_values(days[:1], "PS")[1:])


def test_chunks_stay_within_the_caches_size(server, days, cache_dir, monkeypatch):
    monkeypatch.setenv("XR_GEOS_CACHE_SIZE", "1MB")
    xr_geos.open_collection(*SPAN, root=server.url).load()
    assert 0 < sum(p.stat().st_size for p in cache_dir.rglob("*") if p.is_file()) <= 1e6


def test_any_pieces_make_up_any_ranges(tmp_path):
    random = np.random.default_rng(5)
    content = random.bytes(500)
    entry = ChunkFile(Cache(str(tmp_path)), "file")
    held = np.zeros(len(content), bool)
    for _ in range(60):
        edges = np.sort(random.choice(len(content), 4, replace=False))
        ranges = [(int(at), int(min(stop - at, 30))) for at, stop in edges.reshape(2, 2)]
        pieces = entry.load(ranges)
        fetched = [(at, content[at : at + length]) for at, length in uncovered(ranges, pieces)]
        for at, data in fetched:
            assert not held[at : at + len(data)].any()
            held[at : at + len(data)] = True
        entry.add(fetched)
        assert cut_from(pieces + fetched, ranges) == [content[at : at + n] for at, n in ranges]


def test_a_series_lets_go_of_each_remote_header(server):
    dataset = xr_geos.open_collection(*SPAN, root=server.url)
    series = dataset["T2M"].variable._data.array.readable.series
    dataset["T2M"][:, 0, 0].load()
    assert [opened.file._blocks for opened in series._opened.values()] == [None] * 4
    assert len(pickle.dumps(dataset)) < 30_000


def test_a_signed_address_takes_more_connections_but_a_gentle_host_never(
    earthdata, tree, monkeypatch
):
    assert connections_to("https://portal.nccs.nasa.gov", is_signed=True) == 4
    monkeypatch.setenv("EARTHDATA_TOKEN", earthdata.token)
    samples.write_archive(SPAN[0], "2020-01-01", "2020-02-19", tree, variables="PS", tree=True)
    dataset = xr_geos.open_collection(SPAN[0], "2020-01-01", "2020-02-19")
    earthdata.gateway.delay, earthdata.store.delay = 0.2, 1.5
    dataset["PS"][::24].load()
    assert earthdata.gateway.most_busy <= 32 < earthdata.store.most_busy
