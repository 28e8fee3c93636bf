"""45 years at a point from a stand-in for Giovanni, which takes 6 s over each answer.

The five hourly fields are those behind T2M and wind_speed_100m. With the monthly DISPH, and a
request for each decade, that makes 30 requests.
"""

import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import urllib3

import xr_geos
from benchmarks import harness
from tests.support.services import Giovanni, true_values

ANSWER_SECONDS = 6
AT_ONCE = 4
REQUESTS = 30
LAT = 47.5
LON = 8.75


class PreparedGiovanni(Giovanni):
    """Writes each answer only once, so that the server takes no processor time from the readers."""

    def __init__(self) -> None:
        super().__init__()
        self._tables: dict[tuple, bytes] = {}

    def table(self, esdt: str, name: str, stamps: np.ndarray, lat: float, lon: float) -> bytes:
        key = (esdt, name, stamps[0], stamps[-1], lat, lon)
        if key not in self._tables:
            self._tables[key] = super().table(esdt, name, stamps, lat, lon)
        return self._tables[key]


def by_xr_geos(url: str, cache_dir: str) -> None:
    dataset = xr_geos.open_variables(
        ["T2M", "wind_speed_100m"], "1980", "2024", via="giovanni", root=url, cache_dir=cache_dir
    )
    point = dataset.sel(lat=LAT, lon=LON).load()
    expected = true_values("M2T1NXSLV", "T2M", point["time"].values, LAT, LON)
    np.testing.assert_allclose(point["T2M"], expected, rtol=5e-6)


def by_bare_requests(urls: list[str]) -> None:
    """Fetch the same answers, and do not even parse them."""
    headers = {"Authorization": f"Bearer {Giovanni.token}"}
    with urllib3.PoolManager(maxsize=AT_ONCE) as pool, ThreadPoolExecutor(AT_ONCE) as threads:
        answers = list(threads.map(partial(pool.request, "GET", headers=headers), urls))
    assert all(answer.status == 200 for answer in answers)


def main() -> None:
    with PreparedGiovanni() as server, tempfile.TemporaryDirectory() as folder:
        os.environ.update(server.environment())
        # This untimed read has the server write its answers, and shows what there is to ask for.
        by_xr_geos(server.url, f"{folder}/untimed")
        urls = [server.url + seen.path for seen in server.log]
        megabytes = server.sent / 1e6

        server.delay = ANSWER_SECONDS
        harness.heading(f"45 years of five fields at a point, with {ANSWER_SECONDS} s an answer")
        read = partial(by_xr_geos, server.url, f"{folder}/timed")
        jobs = {
            "xr-geos": read,
            "xr-geos again, from its cache": read,
            f"bare requests, {AT_ONCE} at a time": partial(by_bare_requests, urls),
        }
        ours, again, bare = harness.time_each(jobs, rounds=1).values()
        assert len(urls) == REQUESTS, f"{len(urls)} requests"
        assert len(server.log) == 3 * REQUESTS, "the cache was not used"
        assert server.most_busy == AT_ONCE, f"{server.most_busy} at once"

    harness.report_cost("time, over that of bare requests", ours / bare, documented=1.2)
    harness.report_cost("fetched", megabytes, documented=50, unit="MB")
    harness.report_time("again, from the cache", again, documented=2.7, unit="s")


if __name__ == "__main__":
    sys.exit(harness.run(main))
