"""Granules behind 30 ms of latency, against xarray's h5netcdf engine on fsspec files."""

import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import fsspec
import numpy as np
import xarray as xr

import xr_geos
from benchmarks import harness
from benchmarks.series import ESDT, FIELD, POINT, TUNED, days
from benchmarks.slow_server import slow_server

BOX = {"lat": slice(45, 60), "lon": slice(5, 25)}
# The fastest of these counts as the best-tuned setting.
TUNINGS = {
    f"tuned, {size // 1024} KiB blocks": {"cache_type": "blockcache", "block_size": size}
    for size in (2**16, 2**18, 2**22)
}


def ours(url: str, selection: dict, end: str = "2020-01-10") -> np.ndarray:
    with tempfile.TemporaryDirectory() as cold:
        options = {"variables": [FIELD], "root": url, "cache_dir": cold}
        return (
            xr_geos.open_collection(ESDT, "2020-01-01", end, **options)[FIELD].sel(selection).values
        )


def theirs(urls: list[str], selection: dict, tuning: dict) -> np.ndarray:
    options = (TUNED | {"chunks": -1, "parallel": True} if tuning else {}) | {"engine": "h5netcdf"}
    with ExitStack() as stack:
        files = [stack.enter_context(fsspec.filesystem("http").open(url, **tuning)) for url in urls]
        return stack.enter_context(xr.open_mfdataset(files, **options))[FIELD].sel(selection).values


def compare(url: str, names: list[str], sent: Any, selection: dict) -> None:
    urls, sizes, results = [f"{url}/{name}" for name in names], {}, {}

    def trial(name: str, read: Callable[[], np.ndarray]) -> float:
        sent.value = 0
        took = harness.seconds(lambda: results.update({name: read()}))
        sizes[name] = sent.value
        return took

    others = {
        name: partial(trial, name, partial(theirs, urls, selection, tuning))
        for name, tuning in {"defaults": {}, **TUNINGS}.items()
    }
    took = harness.best_times({"geos": partial(trial, "geos", partial(ours, url, selection))}, 3)
    took |= harness.best_times(others, 1)
    for values in results.values():
        np.testing.assert_array_equal(values, results["geos"])
    tuned = min(TUNINGS, key=took.__getitem__)
    harness.report("our bytes", sizes["geos"] / 1e6, unit="MB")
    for name, target in (("defaults", 10), (tuned, None)):
        harness.report(f"speed against {name}", took[name] / took["geos"], at_least=target)
        harness.report(f"bytes of {name} over ours", sizes[name] / sizes["geos"], at_least=target)


def main() -> int:
    paths = days("days", 10)
    with slow_server(paths[0].parent, delay=0.03) as (url, sent):
        for title, selection in (("A point's series", POINT), ("A 20 by 15 degree box", BOX)):
            harness.heading(f"{title} over 10 full-size granules, with a cold cache")
            compare(url, [path.name for path in paths], sent, selection)
        harness.heading("One point of one variable from a cold granule")
        sent.value = 0
        ours(url, POINT, end="2020-01-01")
        harness.report("bytes fetched", sent.value / 1e6, at_most=4, unit="MB")
    return harness.exit_code()


if __name__ == "__main__":
    sys.exit(main())
