"""A file that changes after it was opened is never read as a mixture of its two versions.

Each test changes just one of the signs by which that can be seen.
"""

import io
import os
import pickle

import fsspec
import pytest

import xr_geos
from tests.support.files import geos
from xr_geos import FileChangedError, NetworkError
from xr_geos.sources import filesystems
from xr_geos.sources.access import Access
from xr_geos.sources.file_objects import described_file_object
from xr_geos.sources.files import LocalFile
from xr_geos.sources.remote import RemoteFile
from xr_geos.sources.web.transport import TransientFault

FAR = (300_000, 10)


def change(path, sign):
    """Write `path` anew, so that only its size, its time or its inode shows that."""
    before, content = path.stat(), path.read_bytes()
    if sign == "inode":
        path.with_name("new").write_bytes(content)
        path.with_name("new").replace(path)
    else:
        path.write_bytes(content + b"\0" * (sign == "size"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns + 10**9 * (sign == "time")))


@pytest.mark.parametrize("sign", ["size", "time", "inode"])
def test_a_local_file(days, sign):
    ds, source = geos(days[0]), LocalFile(days[0])
    assert source.is_current()
    change(days[0], sign)
    assert not source.is_current()
    with pytest.raises(FileChangedError):
        ds.load()
    with pytest.raises(FileChangedError):
        source.read_ranges([FAR])


@pytest.mark.parametrize("sign", ["size", "time"])
def test_dask_does_not_take_a_replaced_file_for_the_old_one(tree, days, sign):
    def name():
        return xr_geos.open_collection("M2T1NXSLV", root=tree, chunks={}).T2M.data.name

    before = name()
    assert name() == before
    change(days[1], sign)
    assert name() != before


@pytest.mark.parametrize("stops_serving_ranges", [False, True])
@pytest.mark.parametrize(("sign", "has_etag"), [("time", True), ("size", False)])
def test_a_file_on_a_server(server, url, days, sign, has_etag, stops_serving_ranges):
    server.validators = has_etag
    source = RemoteFile(url, Access())
    change(days[0], sign)
    server.ranges = not stops_serving_ranges
    with pytest.raises(FileChangedError):
        source.read_ranges([FAR])


def test_a_file_on_a_server_that_shrinks_to_before_the_range(server, url, days):
    source = RemoteFile(url, Access())
    days[0].write_bytes(days[0].read_bytes()[:1000])
    with pytest.raises(FileChangedError):
        source.read_ranges([FAR])


def test_a_file_object_that_shrinks(days):
    file = io.BytesIO(days[0].read_bytes())
    source = described_file_object(file, Access())
    file.truncate(1000)
    with pytest.raises(FileChangedError):
        source.read_ranges([FAR])


def test_a_signed_in_file_object_that_is_another_file_when_reopened(url, days):
    file = io.BytesIO(days[0].read_bytes())
    file.path = url
    reopened = pickle.loads(pickle.dumps(described_file_object(file, Access())))
    change(days[0], "size")
    with pytest.raises(FileChangedError):
        reopened.read_ranges([FAR])


@pytest.mark.parametrize("fault", ["changed", "short"])
def test_a_file_system_that_answers_with_something_else(days, monkeypatch, fault):
    system, content = fsspec.filesystem("memory"), days[0].read_bytes()
    system.pipe(name := f"/{fault}.nc4", content)
    transport = filesystems.FsspecTransport(f"memory://{name}", Access())
    with transport.request(0, 100) as reply:
        if fault == "changed":
            system.pipe(name, content + b"\0")
        else:
            monkeypatch.setattr(type(system), "cat_file", lambda *_, **__: content[:99])
        with pytest.raises(TransientFault, match="changed, or came short"):
            list(reply.content)
    system.rm(name)


def test_a_cached_copy_that_was_cut_short_is_fetched_again(server, url, days, cache_dir):
    server.ranges = False
    RemoteFile(url, Access())
    (copy,) = cache_dir.rglob("files/*")
    copy.write_bytes(copy.read_bytes()[:1000])
    (found,) = RemoteFile(url, Access()).read_ranges([FAR])
    assert found == days[0].read_bytes()[FAR[0] : sum(FAR)]


def test_a_whole_copy_that_comes_short_without_saying_so(server, url, days):
    server.validators = False
    source = RemoteFile(url, Access())

    def without_length(request):
        request.send_response(200)
        request.send_header("Connection", "close")
        request.end_headers()
        request.wfile.write(days[0].read_bytes()[:-1])

    server.answer = without_length
    with pytest.raises(NetworkError, match="ended early"):
        source.read_ranges([FAR])
