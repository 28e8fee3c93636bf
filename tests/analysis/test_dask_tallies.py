import cloudpickle
import pytest
import xarray as xr

from tests.analysis.test_aggregate import hourly


@pytest.mark.parametrize(("every", "how"), [("1D", None), ("1M", "max"), ("1D", "mda8")])
def test_a_task_is_no_larger_for_a_longer_record(every, how):
    def largest_task(days):
        result = hourly(days=days)[["heat", "time_bnds"]].chunk(time=24).geos.aggregate(every, how)
        graph = dict(result["heat"].data.dask)
        second_of_each_kind = [task for key, task in graph.items() if key[1:3] in [(1,), (1, 0)]]
        tallying = [task for key, task in graph.items() if key[1:3] == (0, 1)]
        return max(len(cloudpickle.dumps(task)) for task in second_of_each_kind + tallying)

    assert largest_task(400) < 1.1 * largest_task(80)


@pytest.mark.parametrize(
    ("every", "how", "tz"),
    [
        ("1D", None, None),
        ("1D", "mda8", "-05:00"),
        ("6h", None, "Asia/Kolkata"),
        ("1W", None, None),
    ],
)
@pytest.mark.parametrize("time_chunks", [24, (3, 100, 0, 41, 96)])
def test_the_result_writes_to_zarr(every, how, tz, time_chunks, tmp_path):
    ds = hourly(days=10).drop_vars("height").isel(x=[0, 1, 0, 1, 0])
    lazy = ds.chunk(time=time_chunks, x=(1, 3, 1)).geos.aggregate(every, how, tz)
    lazy.to_zarr(tmp_path / "periods.zarr", zarr_format=2)
    with xr.open_zarr(tmp_path / "periods.zarr", decode_coords="all") as saved:
        xr.testing.assert_allclose(saved, ds.geos.aggregate(every, how, tz))
