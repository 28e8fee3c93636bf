"""`aggregate` on a dask cluster of processes: each year should cost the same in any record.

The values are synthetic and made in memory, a chunk a day as `chunks={}` gives. So what is measured
is the aggregation and its scheduling, and no reading.
"""

import sys
import time

import dask.array as da
import numpy as np
import pandas as pd
import psutil
import xarray as xr
from distributed import Client, LocalCluster

import xr_geos  # noqa: F401 (it registers ds.geos)
from benchmarks import harness
from benchmarks.harness import report_cost

SHORT_YEARS = 3
LONG_YEARS = 45
ZONE = "America/Denver"


def one_day(block_id: tuple[int, ...]) -> np.ndarray:
    """Return a day's chunk, in which each value is the number of its hour in the record."""
    hours = 24 * block_id[0] + np.arange(24)
    return hours[:, None, None] + np.zeros((4, 4))


def record(years: int) -> tuple[xr.Dataset, pd.Series]:
    """Return hourly values on a small grid, and the series that each of its points has."""
    hours = pd.date_range("1980", str(1980 + years), freq="h", inclusive="left")
    series = pd.Series(np.arange(len(hours), dtype="f8"), hours)
    chunks = ((24,) * (len(hours) // 24), (4,), (4,))
    values = da.map_blocks(one_day, chunks=chunks, dtype="f8", meta=np.empty((0, 0, 0)))
    return xr.Dataset({"T2M": (("time", "lat", "lon"), values)}, {"time": hours}), series


def processor_seconds() -> float:
    """Return the processor time so far of the workers, and of this process with its scheduler."""
    client = psutil.Process()
    spent = [process.cpu_times() for process in (client, *client.children(recursive=True))]
    return sum(each.user + each.system for each in spent)


def cost_of_a_year(years: int) -> float:
    """Check a record's monthly means against pandas, and return the processor time per year."""
    ds, series = record(years)
    clock_before = time.perf_counter()
    processor_before = processor_seconds()
    months = ds.geos.aggregate("1M", tz=ZONE, min_coverage=0).compute()
    processor_time = processor_seconds() - processor_before
    clock_time = time.perf_counter() - clock_before

    expected = series.tz_localize("UTC").tz_convert(ZONE).resample("MS").mean()
    np.testing.assert_allclose(months["T2M"][:, 0, 0], expected)
    report_cost(f"{years}-year record, by the clock", clock_time, unit="s")
    report_cost(f"{years}-year record, processor time", processor_time, unit="s")
    return processor_time / years


def main() -> None:
    harness.heading(f"Monthly means of hourly values, on {harness.THREADS} worker processes")
    cluster = LocalCluster(
        n_workers=harness.THREADS,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )
    with cluster, Client(cluster):
        # The workers import what they need here, outside the measurement.
        warm_up, _ = record(1)
        warm_up.geos.aggregate("1M").compute()
        short = cost_of_a_year(SHORT_YEARS)
        long = cost_of_a_year(LONG_YEARS)
    label = f"cost of a year among {LONG_YEARS}, against one among {SHORT_YEARS}"
    report_cost(label, long / short, documented=1.06)


if __name__ == "__main__":
    sys.exit(harness.run(main))
