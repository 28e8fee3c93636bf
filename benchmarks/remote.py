"""Granules in the archive's layout, behind 50 ms for a request and 300 ms for a redirect."""

import os
import sys
import tempfile
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import dask
import fsspec
import numpy as np
import pandas as pd
import urllib3
import xarray as xr

import xr_geos
from benchmarks import granules, harness
from benchmarks.granules import COLUMN, FIELD, FIVE_FIELDS, HOURS, ROW, at_point, load_arrays
from benchmarks.slow_server import slow_server
from benchmarks.true_layout import ESDT, TILE

#: For every reader. Over a network whoever has more wins, and left alone we would take 96 for the
#: signed addresses that this server redirects to.
CONNECTIONS = 32
ROUNDS = 3
FIRST_DAY = pd.Timestamp("2020-01-01")


def by_xr_geos(url: str, days: int, names: list[str], cache_dir: str | None = None) -> list:
    """Read the point, with an empty cache unless one is given."""
    last_day = FIRST_DAY + pd.Timedelta(days=days - 1)
    with tempfile.TemporaryDirectory() as empty_cache:
        dataset = xr_geos.open_collection(
            ESDT,
            str(FIRST_DAY.date()),
            str(last_day.date()),
            variables=names,
            root=url,
            cache_dir=cache_dir or empty_cache,
        )
        return load_arrays(at_point(dataset), names)


def by_urllib3(
    http: urllib3.PoolManager, url: str, chunks: dict[str, list[tuple[int, int]]]
) -> list[np.ndarray]:
    """Read the point knowing each file's `chunks` beforehand, and so ask for nothing else."""
    cells_in_tile = TILE[0] * TILE[1]
    cell = (ROW % TILE[0]) * TILE[1] + COLUMN % TILE[1]

    def signed_url(file_name: str) -> str:
        return url + http.request("GET", f"{url}/{file_name}", redirect=False).headers["Location"]

    def value_bytes(address: str, offset: int, size: int) -> bytes:
        headers = {"Range": f"bytes={offset}-{offset + size - 1}"}
        shuffled = zlib.decompress(http.request("GET", address, headers=headers).data)
        # A shuffled chunk has every value's first byte, then every second byte, and so on.
        return shuffled[cell::cells_in_tile]

    futures = []
    with ThreadPoolExecutor(CONNECTIONS) as pool:
        for file_name, address in zip(chunks, pool.map(signed_url, chunks), strict=True):
            for offset, size in chunks[file_name]:
                futures.append(pool.submit(value_bytes, address, offset, size))
    values = np.frombuffer(b"".join(future.result() for future in futures), "<f4")
    by_variable = values.reshape(len(chunks), -1, HOURS).swapaxes(0, 1)
    return [by_day.ravel() for by_day in by_variable]


def by_h5netcdf(urls: list[str], block_size: int) -> list[np.ndarray]:
    """Read the point with open_mfdataset on fsspec's files, with a thread for each connection."""
    options = granules.TUNED_MFDATASET | {"chunks": -1, "parallel": True, "engine": "h5netcdf"}
    open_file = partial(
        fsspec.filesystem("http").open, cache_type="blockcache", block_size=block_size
    )
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(num_workers=CONNECTIONS))
        with ThreadPoolExecutor(CONNECTIONS) as pool:  # Opening a file waits for the server.
            files = [stack.enter_context(file) for file in pool.map(open_file, urls)]
        dataset = stack.enter_context(xr.open_mfdataset(files, **options))
        return load_arrays(at_point(dataset), [FIELD])


def race_counting_bytes(
    readers: harness.Jobs, sent: Any
) -> tuple[dict[str, float], dict[str, int]]:
    """Return each reader's best time, and the bytes that the server sent for its last read."""
    fetched = {}

    def read_and_count(name: str, reader: Callable[[], Any]) -> Any:
        sent.value = 0
        values = reader()
        fetched[name] = sent.value
        return values

    counting = {name: partial(read_and_count, name, reader) for name, reader in readers.items()}
    return harness.race(counting, ROUNDS, rtol=0), fetched


def against_urllib3(
    url: str, sent: Any, paths: list[Path], names: list[str], documented: dict[str, float]
) -> None:
    harness.heading(f"A point's series of {', '.join(names)} from {len(paths)} granules")
    chunks = {path.name: granules.point_chunks(path, names) for path in paths}
    ours = partial(by_xr_geos, url, len(paths), names)
    # Our connections stay open from one read to the next, so the rival's do too.
    with tempfile.TemporaryDirectory() as cache, urllib3.PoolManager(maxsize=CONNECTIONS) as http:
        readers = {
            "ours": ours,
            "ours, the same read again": partial(ours, cache),  # The untimed call fills the cache.
            "bare urllib3": partial(by_urllib3, http, url, chunks),
        }
        took, fetched = race_counting_bytes(readers, sent)

    ratio = took["ours"] / took["bare urllib3"]
    harness.report_cost("our time over urllib3's", ratio, documented["time"])
    megabytes = fetched["ours"] / len(paths) / len(names) / 1e6
    harness.report_cost("fetched for a granule and variable", megabytes, documented["MB"], "MB")
    percent = 100 * fetched["ours, the same read again"] / fetched["ours"]
    harness.report_cost("bytes of the same read again", percent, documented["again"], "%")


def against_h5netcdf(url: str, sent: Any, paths: list[Path]) -> None:
    harness.heading(f"A point's series from {len(paths)} granules, against open_mfdataset")
    urls = [f"{url}/{path.name}" for path in paths]
    rivals = {
        "h5netcdf, 256 KiB blocks": partial(by_h5netcdf, urls, 2**18),
        "h5netcdf, 4 MiB blocks": partial(by_h5netcdf, urls, 2**22),
    }
    ours = partial(by_xr_geos, url, len(paths), [FIELD])
    took, fetched = race_counting_bytes({"ours": ours, **rivals}, sent)
    better = min(rivals, key=lambda name: took[name])
    harness.report_speed("speed against the better", took[better] / took["ours"], documented=4.9)
    harness.report_speed("its bytes over ours", fetched[better] / fetched["ours"], documented=22)


def main() -> None:
    os.environ["XR_GEOS_CONNECTIONS"] = str(CONNECTIONS)
    print(f"{CONNECTIONS} connections")
    paths = granules.forty_days()
    with slow_server(paths[0].parent, delay=0.05, redirect_delay=0.3) as (url, sent):
        against_urllib3(url, sent, paths, [FIELD], documented={"time": 1.4, "MB": 0.85, "again": 1})
        against_urllib3(
            url, sent, paths, FIVE_FIELDS, documented={"time": 1.7, "MB": 0.83, "again": 0.2}
        )
        against_h5netcdf(url, sent, paths[:2])


if __name__ == "__main__":
    sys.exit(harness.run(main))
