"""Writers that are killed, that meet, that write to URLs, and that run on a cluster."""

import os
import signal
import subprocess
import sys
import time
import uuid

import fsspec
import pytest
import xarray as xr
from distributed import Client, LocalCluster, WorkerPlugin
from moto.server import ThreadedMotoServer
from numpy.testing import assert_array_equal

import xr_geos
from tests.support.stores import in_granules
from xr_geos import build_store, open_variables
from xr_geos.saving.store.lease import leased
from xr_geos.sources.access import Access
from xr_geos.time_major.store_files import StoreFiles

pytestmark = pytest.mark.usefixtures("short_blocks")


class Stop(BaseException):
    pass


def test_a_stop_before_any_write_leaves_what_was_published(five_days, tmp_path, monkeypatch):
    expected = in_granules(five_days, "T2M")[:, :3, :4]
    options = {"bbox": (0, 40, 2, 41), "root": five_days}
    writes_left = [float("inf")]

    def stopping(method):
        def write(*arguments):
            writes_left[0] -= 1
            if writes_left[0] < 0:
                raise Stop
            return method(*arguments)

        return write

    for name in ("write", "write_metadata"):
        monkeypatch.setattr(StoreFiles, name, stopping(getattr(StoreFiles, name)))

    # Each attempt gets one write further: into a new store, and then into half a block.
    store = tmp_path / "a.zarr"
    lengths = []
    for end in ("2020-01-01", "2020-01-05"):
        for allowed in range(20):
            writes_left[0] = allowed
            try:
                build_store(store, "T2M", end=end, **options)
                break
            except Stop:
                pass
            try:
                ours = open_variables("T2M", root=store)["T2M"]
            except (xr_geos.MissingGranuleError, xr_geos.UnknownNameError):
                assert end == "2020-01-01"
                continue
            lengths.append(len(ours))
            assert_array_equal(ours, expected[: len(ours)])
            assert_array_equal(xr.open_zarr(store, chunks=None)["T2M"], ours)
    assert sorted(set(lengths)) == [24, 48, 96]
    assert_array_equal(open_variables("T2M", root=store)["T2M"], expected)


def test_a_living_writer_keeps_others_out_and_a_killed_one_does_not(five_days, tmp_path):
    store = build_store(tmp_path / "a.zarr", "T2M", end="2020-01-01", root=five_days)
    program = (
        "import sys, xr_geos, xr_geos.saving.store.job as job\n"
        "job.StoreJob._publish = lambda *_: (print(flush=True), sys.stdin.read())\n"
        "xr_geos.build_store(sys.argv[1])"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program, store], **pipes) as writer:
        assert writer.stdout.readline()
        with pytest.raises(xr_geos.OutputExistsError, match="Another writer"):
            build_store(store)
        writer.kill()
    assert open_variables("T2M", root=store).sizes["time"] == 24
    build_store(store)
    assert_array_equal(open_variables("T2M", root=store)["T2M"], in_granules(five_days, "T2M"))
    assert not list(store.glob(".*"))


@pytest.fixture(params=["memory", "s3"])
def remote(request):
    """A store's URL, and its storage options."""
    if request.param == "memory":
        yield f"memory://{uuid.uuid4().hex}/store", {}
        return
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    options = {"key": "someone", "secret": "hunter2", "endpoint_url": endpoint}
    fsspec.filesystem("s3", **options).mkdir("stores")
    yield "s3://stores/a.zarr", options
    server.stop()


def test_a_store_at_a_url(remote, five_days):
    url, options = remote
    filesystem, folder = fsspec.url_to_fs(url, **options)
    build_store(url, "T2M", end="2020-01-03", root=five_days, storage_options=options)

    # A writer on another machine is believed until its lease lapses.
    filesystem.pipe_file(f"{folder}/.writer.abc.{int(time.time())}", b"")
    with pytest.raises(xr_geos.OutputExistsError, match="Another writer"):
        build_store(url, storage_options=options)
    (lease,) = filesystem.glob(f"{folder}/.writer.*")
    filesystem.mv(lease, f"{folder}/.writer.abc.{int(time.time()) - 301}")
    assert build_store(url, storage_options=options) == url

    ours = open_variables("T2M", root=url, storage_options=options)["T2M"]
    assert_array_equal(ours, in_granules(five_days, "T2M"))
    assert b"hunter2" not in filesystem.cat_file(f"{folder}/zarr.json")
    filesystem.rm_file(f"{folder}/T2M/c/1/0/0")
    with pytest.raises(xr_geos.BadFileError, match="T2M/c/1/0/0 is lost"):
        open_variables("T2M", root=url, storage_options=options).load()


def test_a_writer_whose_lease_was_taken_stops(tmp_path):
    with leased(StoreFiles(str(tmp_path), Access())) as lease:
        lease.require_held()
        next(tmp_path.glob(".writer.*")).unlink()
        with pytest.raises(xr_geos.FileAccessError, match="lease"):
            lease.require_held()


def test_workers_build_the_blocks_though_one_is_killed(cli, five_days, tmp_path):
    store = tmp_path / "a.zarr"
    killed = str(tmp_path / "killed")

    class KillOnce(WorkerPlugin):
        """Kills the first worker to write a shard, just after it has."""

        def setup(self, worker):
            write = StoreFiles.write

            def write_and_die(*arguments):
                write(*arguments)
                try:
                    os.mkdir(killed)
                except FileExistsError:
                    return
                os.kill(os.getpid(), signal.SIGKILL)

            StoreFiles.write = write_and_die

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster:
        with Client(cluster) as client:
            client.register_plugin(KillOnce())
        address = cluster.scheduler_address
        assert cli("store", store, "T2M", "--root", five_days, "--scheduler", address)[0] == 0
    assert os.path.exists(killed)
    assert_array_equal(open_variables("T2M", root=store)["T2M"], in_granules(five_days, "T2M"))
