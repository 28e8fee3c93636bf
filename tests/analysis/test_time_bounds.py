"""Time bounds are dropped on request, and believed only while they fit."""

import cftime
import hvplot.xarray  # noqa: F401
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr

import xr_geos
from tests.support.files import geos, minutes, write
from xr_geos import BadRequestError, GeosWarning, samples

HOUR = np.timedelta64(1, "h")
HERE = {"lon": 0, "lat": 0}
REAL = (
    "prithvi-wxc/MERRA2_400.tavg1_2d_flx_Nx.20200330.nc4",
    "harmony-opendap-subsetter/M2T1NXSLV_temporal.nc4",
    "merra2codproject/201103.nc4",
)


def raster(ds):
    with rasterio.MemoryFile(ext="tif") as file:
        hour = ds.isel(time=0).rio.set_spatial_dims("lon", "lat").rio.write_crs(4326)
        hour.rio.to_raster(file.name)
        with rasterio.open(file.name) as picture:
            return picture.read()


OPERATIONS = {
    "table": lambda ds, _: ds.to_dataframe().reset_index(),
    "transpose": lambda ds, _: ds.transpose("lon", "lat", "time"),
    "stack": lambda ds, _: ds.stack(point=[...]).reset_index("point"),
    "broadcast": lambda ds, _: xr.broadcast(ds)[0],
    "coarsen": lambda ds, _: ds.coarsen(time=min(2, ds.time.size), boundary="trim").mean(),
    "reindex": lambda ds, _: ds.reindex(time=ds.time.values + HOUR, fill_value=0),
    "calendar": lambda ds, _: ds.convert_calendar("noleap"),
    "merge": lambda ds, plain: xr.merge(
        [ds, plain.rename({n: f"{n}_" for n in plain})], join="override"
    ),
    "concat": lambda ds, plain: xr.concat([ds, plain], "time", join="override"),
    "hvplot": lambda ds, _: ds.isel(lat=0, lon=0).hvplot.line(x="time", y=next(iter(ds))).dframe(),
    "raster": lambda ds, _: raster(ds),
}


@pytest.mark.parametrize("name", REAL)
@pytest.mark.parametrize("operation", OPERATIONS)
def test_without_bounds_real_files_behave_as_with_the_netcdf4_engine(real, name, operation):
    plain = xr.open_dataset(real / name, engine="netcdf4")
    fields = list(plain)[:2]
    plain, ours = plain[fields], geos(real / name, time_bounds=False)
    assert "bnds" not in ours.dims
    got, expected = (
        OPERATIONS[operation](ds, plain) for ds in (ours.drop_vars(set(ours) - set(fields)), plain)
    )
    if isinstance(got, pd.DataFrame):
        pd.testing.assert_frame_equal(got, expected, check_like=True, atol=1e-9, check_dtype=False)
    elif isinstance(got, xr.Dataset):
        assert {n: got[n].dims for n in got} == {n: expected[n].dims for n in expected}
        xr.testing.assert_allclose(got, expected, atol=1e-9)
    else:
        np.testing.assert_array_equal(got, expected)


def test_open_mfdataset_without_bounds(real):
    paths = sorted(real.glob("pvlib-python/*.nc"))
    ours = xr.open_mfdataset(paths, engine="geos", time_bounds=False)
    xr.testing.assert_allclose(ours, xr.open_mfdataset(paths, engine="netcdf4"))


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bounds")
    for esdt, end in (
        ("M2T1NXSLV", "01-03"),
        ("M2I1NXASM", "01-03"),
        ("M2TMNXSLV", "06"),
        ("M2TUNXSLV", "02"),
    ):
        samples.write_archive(esdt, "2020-01", f"2020-{end}", folder, variables="T2M")
    samples.write_archive("M2SDNXSLV", "2020-01-01", "2020-01-03", folder, variables="T2MMAX")
    samples.write_archive("M2T3NVASM", "2020-01-01", "2020-01-02", folder, variables="PS")
    return folder


@pytest.fixture(params=[True, False], ids=["with bounds", "without"])
def opened(request, root):
    return lambda esdt: xr_geos.open_collection(esdt, root=root, time_bounds=request.param).load()


@pytest.mark.parametrize(
    ("esdt", "first"),
    [
        ("M2T1NXSLV", ["2020-01-01T00:00", "2020-01-01T01:00"]),
        ("M2T3NVASM", ["2020-01-01T00:00", "2020-01-01T03:00"]),
        ("M2SDNXSLV", ["2020-01-01T00:00", "2020-01-02T00:00"]),
        ("M2TMNXSLV", ["2020-01-01T00:00", "2020-02-01T00:00"]),
        ("M2TUNXSLV", ["2020-01-01T00:00", "2020-01-31T01:00"]),
    ],
)
def test_bounds_come_back_also_from_a_saved_copy(root, tmp_path, esdt, first):
    bare = xr_geos.open_catalog()[esdt](root=root, time_bounds=False).to_dask()
    assert set(bare.coords) <= {"time", "lat", "lon", "lev", "nominal_pressure"}
    bare.to_netcdf(tmp_path / "bare.nc")
    whole = xr_geos.open_collection(esdt, root=root).time_bnds
    assert minutes(whole[0]) == first
    for again in (bare.geos.add_time_bounds(), geos(tmp_path / "bare.nc")):
        np.testing.assert_array_equal(again.time_bnds, whole)


def test_uneven_bounds_of_a_files_own_are_not_lost(tmp_path):
    bounds = np.array([[-30, 20], [20, 100], [100, 125]])
    path = write(tmp_path / "own.nc", extra={"time_bnds": (("time", "nv"), bounds, {})})
    bare = geos(path, time_bounds=False)
    assert set(bare.dims) == {"time", "lat", "lon"}
    assert minutes(bare.geos.add_time_bounds().time_bnds[1]) == [
        "2020-01-01T00:50",
        "2020-01-01T02:10",
    ]


def test_a_table_has_one_row_for_each_point_and_time(opened):
    ds = opened("M2T1NXSLV").geos.add_cell_bounds()
    table = ds.sel(lat=[0, 15], lon=0).geos.to_dataframe(tz="Asia/Kolkata")
    assert list(table) == ["T2M", "lon"] or list(table) == ["lon", "T2M"]
    assert len(table) == 2 * 72
    assert str(table.reset_index().time[0]) == "2020-01-01 06:00:00+05:30"
    with pytest.raises(BadRequestError, match="not a time zone"):
        ds.geos.to_dataframe(tz="Mars/Olympus")


@pytest.mark.parametrize("method", ["linear", "nearest"])
@pytest.mark.parametrize("hours", [-7, -1, 2, 12])
@pytest.mark.parametrize(
    ("esdt", "time"),
    [
        ("M2T1NXSLV", "2020-01-02T10:10"),
        ("M2T3NVASM", "2020-01-01T11:50"),
        ("M2TMNXSLV", "2020-02-29T22"),
    ],
)
def test_a_shift_to_local_time_moves_the_intervals(opened, esdt, time, hours, method):
    ds, time = opened(esdt), np.datetime64(time)
    local = ds.assign_coords(time=ds.time + hours * HOUR)
    (name,) = ds.data_vars
    expected = ds.geos.sample(**HERE, time=time, method=method)[name].item()
    assert local.geos.sample(**HERE, time=time + hours * HOUR, method=method)[name] == expected


def test_a_plot_is_titled_on_the_shifted_clock(opened):
    ds = opened("M2T1NXSLV")
    ds["time"] = ds.indexes["time"] - pd.Timedelta("7h")
    assert "2019-12-31 17:00 to 18:00" in ds.geos.plot("T2M").get_title()


def test_stamps_moved_to_the_start_keep_their_bounds_or_say_that_they_cannot(root):
    whole, bare = (
        xr_geos.open_collection("M2T1NXSLV", root=root, time_bounds=b) for b in (True, False)
    )
    whole, bare = (ds.assign_coords(time=ds.time - np.timedelta64(30, "m")) for ds in (whole, bare))
    asked = {**HERE, "time": "2020-01-01T05:50", "method": "nearest"}
    assert whole.T2M.sel(**HERE)[5] == whole.geos.sample(**asked).T2M
    with pytest.warns(GeosWarning, match="times have been changed"):
        bare.geos.sample(**asked)


@pytest.mark.parametrize(
    ("esdt", "every"),
    [("M2T1NXSLV", "1D"), ("M2T1NXSLV", "6h"), ("M2I1NXASM", "1D"), ("M2TMNXSLV", "QS")],
)
def test_after_resampling_no_time_is_sampled(opened, esdt, every):
    means = opened(esdt).resample(time=every).mean()
    with pytest.raises(BadRequestError, match="means of several"):
        means.geos.sample(**HERE, time="2020-01-01T18:00", method="nearest")
    assert means.geos.sample(**HERE).T2M.size == means.time.size


def test_bounds_that_the_user_gives_after_resampling_are_used(opened):
    daily = opened("M2T1NXSLV").resample(time="1D").mean()
    spans = np.stack([daily.time, daily.time + 24 * HOUR], axis=1)
    daily = daily.assign_coords(time_bnds=(("time", "bnds"), spans))
    found = daily.geos.sample(**HERE, time="2020-01-01T18:00", method="nearest")
    assert daily.T2M.sel(**HERE)[0] == found.T2M


@pytest.mark.parametrize("hours", [2, 3, 24])
def test_coarsened_steps_stand_at_their_middles(opened, hours):
    blocks = opened("M2T1NXSLV").coarsen(time=hours).mean()
    assert blocks.T2M.sel(**HERE)[1] == blocks.geos.sample(**HERE, time=blocks.time[1].values).T2M
    with pytest.warns(GeosWarning, match="means of several"):
        blocks.geos.sample(**HERE, time="2020-01-02T00:05", method="nearest")


def test_selected_steps_keep_their_own_hour(opened):
    noon = opened("M2T1NXSLV").isel(time=slice(12, None, 24))
    found = noon.geos.sample(
        **HERE, time=["2020-01-02T12:10", "2020-01-02T18:00"], method="nearest"
    )
    np.testing.assert_array_equal(found.T2M, [noon.T2M.sel(**HERE)[1], np.nan])


def test_another_calendar_keeps_the_intervals(opened):
    ds = opened("M2T1NXSLV").convert_calendar("noleap")
    found = ds.geos.sample(**HERE, time=cftime.DatetimeNoLeap(2020, 1, 1, 0, 5), method="nearest")
    assert ds.T2M.sel(**HERE)[0] == found.T2M


def test_bounds_of_no_width_are_instants(tmp_path):
    bounds = np.repeat([[0], [60], [120]], 2, axis=1)
    ds = geos(write(tmp_path / "own.nc", extra={"time_bnds": (("time", "nv"), bounds, {})}))
    assert ds.T2M[1, 1, 1] == ds.geos.sample(**HERE, time="2020-01-01T01:20", method="nearest").T2M


def test_a_daily_mean_gains_no_hourly_bounds_by_being_saved(root, tmp_path):
    with xr.open_dataset(next(root.glob("*tavg1_2d_slv*01.nc4"))) as day:
        day.isel(time=[11]).assign_attrs(history="cdo daymean a b").to_netcdf(tmp_path / "mean.nc")
    xr_geos.open_granules(tmp_path / "mean.nc").to_netcdf(tmp_path / "again.nc")
    assert "time_bnds" not in geos(tmp_path / "again.nc").coords
