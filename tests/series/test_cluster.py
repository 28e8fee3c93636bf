"""dask.distributed, with worker processes."""

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import xr_geos
from tests.support.files import geos, plain_values


def test_workers_log_in_themselves_and_one_may_be_killed(earthdata, tree, days, monkeypatch):
    monkeypatch.setenv("EARTHDATA_TOKEN", earthdata.token)
    expected = plain_values(days, "T2M")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        np.testing.assert_array_equal(geos(days[0], chunks={"time": 6})["T2M"], expected[:24])
        local = xr_geos.open_collection("M2T1NXSLV", root=tree, chunks={})
        np.testing.assert_array_equal(local["T2M"][:, 3, [4, 1]], expected[:, 3, [4, 1]])

        remote = xr_geos.open_catalog().M2T1NXSLV(start="2020-08-30", end="2020-09-02").to_dask()
        victim, serve, killed = next(iter(cluster.workers.values())).pid, earthdata.store.answer, []

        def kill_midway(request):
            # By then each worker is in the middle of a granule.
            if len(earthdata.store.log) >= 3 and not killed:
                killed.append(victim)
                psutil.Process(victim).kill()
            serve(request)

        earthdata.store.log.clear()
        earthdata.store.answer, earthdata.store.delay = kill_midway, 0.02
        np.testing.assert_array_equal(remote["T2M"].max("time"), expected.max(axis=0))
        assert killed

        client.wait_for_workers(2)
        earthdata.token = "another"
        with pytest.raises(xr_geos.LoginError, match="wrong or expired"):
            remote["PS"].compute()
        assert victim not in {worker.pid for worker in cluster.workers.values()}
