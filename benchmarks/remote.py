"""Granules in the archive's layout, behind 50 ms for a request and 300 ms for a redirect."""

import sys
import tempfile
import time
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import fsspec
import numpy as np
import urllib3
import xarray as xr

import xr_geos
from benchmarks import harness
from benchmarks.series import (
    COLUMN,
    ESDT,
    FIELD,
    FIVE,
    ROW,
    TUNED,
    arrays,
    at_point,
    forty_days,
    point_chunks,
)
from benchmarks.slow_server import slow_server
from benchmarks.true_layout import TILE
from xr_geos.sources.web.http import HttpTransport

ROUNDS = 3


def ours(url: str, names: list[str], cache: str | None = None, end: str = "2020-02-09") -> list:
    with tempfile.TemporaryDirectory() as cold:
        options = {"variables": names, "root": url, "cache_dir": cache or cold}
        return arrays(at_point(xr_geos.open_collection(ESDT, "2020-01-01", end, **options)), names)


def by_urllib3(url: str, places: dict[str, list[tuple[int, int]]], count: int) -> list[np.ndarray]:
    """32 threads that know where every chunk is, and so ask for nothing else."""
    http = urllib3.PoolManager(maxsize=32)

    def signed(name: str) -> str:
        return url + http.request("GET", f"{url}/{name}", redirect=False).headers["Location"]

    def value(address: str, offset: int, size: int) -> bytes:
        span = {"Range": f"bytes={offset}-{offset + size - 1}"}
        shuffled = zlib.decompress(http.request("GET", address, headers=span).data)
        return shuffled[ROW % TILE[0] * TILE[1] + COLUMN % TILE[1] :: TILE[0] * TILE[1]]

    with ThreadPoolExecutor(32) as pool:
        found = [
            pool.submit(value, address, *place)
            for name, address in zip(places, pool.map(signed, places), strict=True)
            for place in places[name]
        ]
    values = np.frombuffer(b"".join(each.result() for each in found), "<f4")
    return list(values.reshape(len(places), count, 24).swapaxes(0, 1).reshape(count, -1))


def by_h5netcdf(urls: list[str], block_size: int) -> list[np.ndarray]:
    options = TUNED | {"chunks": -1, "parallel": True, "engine": "h5netcdf"}
    blocks = {"cache_type": "blockcache", "block_size": block_size}
    with ExitStack() as stack:
        files = [stack.enter_context(fsspec.filesystem("http").open(url, **blocks)) for url in urls]
        return arrays(at_point(stack.enter_context(xr.open_mfdataset(files, **options))), [FIELD])


def race(readers: dict[str, Callable[[], Any]], sent: Any) -> tuple[dict, dict]:
    """Each reader's best time, and its bytes."""
    sizes, results = {}, []

    def trial(name: str) -> float:
        sent.value = 0
        took = harness.seconds(lambda: results.append(readers[name]()))
        sizes[name] = sent.value
        return took

    took = harness.best_times({name: partial(trial, name) for name in readers}, ROUNDS)
    for values in results:
        np.testing.assert_array_equal(values, results[0])
    return took, sizes


def point(url: str, sent: Any, paths: list[Path], names: list[str]) -> None:
    places = {path.name: point_chunks(path, names) for path in paths}
    with tempfile.TemporaryDirectory() as warm:
        ours(url, names, warm)
        readers = {
            "cold": partial(ours, url, names),
            "the same again": partial(ours, url, names, warm),
            "32 bare urllib3 threads": partial(by_urllib3, url, places, len(names)),
        }
        took, sizes = race(readers, sent)
    harness.report(
        "our time over urllib3's", took["cold"] / took["32 bare urllib3 threads"], at_most=1.2
    )
    each = sizes["cold"] / len(paths) / len(names) / 1e6
    harness.report("fetched for a granule and variable", each, at_most=1, unit="MB")
    again = 100 * sizes["the same again"] / sizes["cold"]
    harness.report("bytes of the same read again", again, at_most=5, unit="%")


def request_cost(url: str, name: str) -> None:
    transport, http = HttpTransport(f"{url}/{name}"), urllib3.PoolManager()

    def our_request() -> None:
        with transport.request(0, 20_000) as reply:
            b"".join(reply.pieces)

    def their_request() -> None:
        http.request("GET", f"{url}/{name}?Signature=synthetic", headers={"Range": "bytes=0-19999"})

    def trial(request: Callable[[], None]) -> float:
        start = time.process_time()
        for _ in range(1000):
            request()
        return time.process_time() - start

    took = harness.best_times(
        {"ours": partial(trial, our_request), "urllib3": partial(trial, their_request)}
    )
    harness.report("our processor time over urllib3's", took["ours"] / took["urllib3"], at_most=1)


def main() -> int:
    paths = forty_days()
    with slow_server(paths[0].parent, delay=0.05, redirect_delay=0.3) as (url, sent):
        for names in ([FIELD], FIVE):
            harness.heading(f"A point's series of {', '.join(names)} from 40 granules on a server")
            point(url, sent, paths, names)
        harness.heading("A point's series from 2 granules, against open_mfdataset on fsspec files")
        urls = [f"{url}/{path.name}" for path in paths[:2]]
        tunings = {
            f"h5netcdf, {n // 1024} KiB blocks": partial(by_h5netcdf, urls, n)
            for n in (2**18, 2**22)
        }
        took, sizes = race({"ours": partial(ours, url, [FIELD], end="2020-01-02"), **tunings}, sent)
        best = min(tunings, key=took.__getitem__)
        harness.report("speed against the better", took[best] / took["ours"])
        harness.report("its bytes over ours", sizes[best] / sizes["ours"])
    with slow_server(paths[0].parent, delay=0, redirect_delay=0) as (url, _):
        harness.heading("A thousand requests for 20 kB each, with no delay")
        request_cost(url, paths[0].name)
    return harness.exit_code()


if __name__ == "__main__":
    sys.exit(main())
