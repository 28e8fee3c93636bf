"""Stamps, TAITIME, bounds, forecasts and constants."""

import datetime as dt

import numpy as np
import pytest
import xarray as xr

import xr_geos
from tests.support.files import geos, minutes, rewrite, write
from xr_geos.common.dates import tai_to_utc, utc_to_tai

# From real files: see "What real files show" in ../shared/README.md.
REAL_TAI = {
    "1980-04-01T00:00": -402451208,
    "2002-01-01T01:30": 284002205,
    "2012-06-30T01:30": 615173407,
}
FORECAST = "GEOS.fp.fcst.inst3_3d_asm_Np.20131001_12+20131005_1500.V01.nc4"


def with_tai(path, stamp, seconds, attrs=None, **options):
    extra = {"TAITIME": (("time",), np.array([seconds], "f8"), attrs or {})}
    return write(path, times=[0], time_units=f"minutes since {stamp}", extra=extra, **options)


def one_step(tmp_path, stamp, name="a.nc", **options):
    return geos(write(tmp_path / name, times=[0], time_units=f"minutes since {stamp}", **options))


@pytest.mark.parametrize(
    "attrs", [{}, {"units": "seconds since 1993-01-01 00:00:00"}], ids=["bare", "cf"]
)
@pytest.mark.parametrize(("stamp", "seconds"), REAL_TAI.items())
def test_taitime_decodes_exactly_and_only_once(tmp_path, stamp, seconds, attrs):
    path = with_tai(tmp_path / "a.nc", stamp, seconds, attrs)
    geos(path).to_netcdf(tmp_path / "again.nc")
    for dataset in (geos(path), geos(tmp_path / "again.nc")):
        assert dataset.coords["TAITIME"].values[0] == np.datetime64(stamp)
    assert geos(path, decode_times=False).coords["TAITIME"].item() == seconds


def test_the_seconds_around_a_leap():
    # 8,766 days after the epoch, with ten leap seconds between.
    midnight = 8766 * 86400 + 10
    decoded = tai_to_utc(midnight + np.arange(-2, 2)).astype(str).tolist()
    assert decoded == ["2016-12-31T23:59:59", *["2017-01-01T00:00:00"] * 2, "2017-01-01T00:00:01"]
    assert utc_to_tai(np.array(list(REAL_TAI), "M8[s]")).tolist() == list(REAL_TAI.values())


def test_taitime_stands_in_for_a_missing_time(tmp_path):
    path = with_tai(tmp_path / "a.nc", "1999-01-01", 615173407, ShortName="DFPT1NXSLV")
    dataset = geos(rewrite(path, tmp_path / "b.nc", lambda d: d.drop_vars("time")))
    assert minutes(dataset["time"]) == ["2012-06-30T01:30"]
    assert minutes(dataset["time_bnds"][0]) == ["2012-06-30T01:00", "2012-06-30T02:00"]


def test_a_taitime_that_disagrees_warns_and_one_of_zeros_is_dropped(tmp_path):
    geos(with_tai(tmp_path / "near.nc", "2002-01-01 01:30", 284002205 + 60))
    with pytest.warns(xr_geos.GeosWarning, match="differ by up to 61 s"):
        dataset = geos(with_tai(tmp_path / "a.nc", "2002-01-01 01:30", 284002205 + 61))
    assert minutes(dataset["time"]) == ["2002-01-01T01:30"]
    assert "TAITIME" not in geos(with_tai(tmp_path / "b.nc", "2002-01-01", 0))


@pytest.mark.parametrize(
    ("units", "value"),
    [
        ("days since 1-1-1 00:00:0.0", dt.date(2023, 4, 15).toordinal() + 1 + 0.52083),
        ("days since 2023-04-15 12:30:00.000003", 0),
        ("hours since 2023-4-15 12", 0.5),
        ("minutes since 2023-04-15T06:30:00-06:00", 0),
        ("seconds since 1970-1-1 0:00:00 0:00", 1681561800.2),
    ],
)
def test_times_are_exact_to_the_second(tmp_path, units, value):
    dataset = geos(write(tmp_path / "a.nc", times=[value], time_units=units))
    assert dataset["time"].values[0] == np.datetime64("2023-04-15T12:30:00.000000000")


def test_a_model_calendar_is_left_to_xarray(tmp_path):
    time = (("time",), [0, 30, 60], {"units": "days since 2001-01-01", "calendar": "360_day"})
    dataset = geos(write(tmp_path / "a.nc", extra={"time": time}))
    assert dataset["time"].dt.month.values.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("esdt", "stamp", "bounds"),
    [
        ("M2T1NXSLV", "2020-02-29T23:30", ["2020-02-29T23:00", "2020-03-01T00:00"]),
        ("M2T3NXGLC", "2020-02-01T01:30", ["2020-02-01T00:00", "2020-02-01T03:00"]),
        ("DFPT3NXAER", "2025-08-19T19:30", ["2025-08-19T18:00", "2025-08-19T21:00"]),
        ("M2SDNXSLV", "2020-02-03T00:30", ["2020-02-03T00:00", "2020-02-04T00:00"]),
        ("M2TMNXSLV", "2020-02-01T00:30", ["2020-02-01T00:00", "2020-03-01T00:00"]),
        ("M2TMNXGLC", "2019-12-01T01:30", ["2019-12-01T00:00", "2020-01-01T00:00"]),
        ("M2SMNXSLV", "2020-02-01T12:00", ["2020-02-01T00:00", "2020-03-01T00:00"]),
        ("M2TUNXSLV", "2020-02-01T23:30", ["2020-02-01T23:00", "2020-03-01T00:00"]),
        ("M2IUNXASM", "2021-02-01T06:00", ["2021-02-01T06:00", "2021-02-28T06:00"]),
    ],
)
def test_bounds(tmp_path, esdt, stamp, bounds):
    dataset = one_step(tmp_path, stamp, fields={"X": (None, {})}, ShortName=esdt)
    dataset.to_netcdf(tmp_path / "again.nc")
    for each in (dataset, geos(tmp_path / "again.nc")):
        assert minutes(each.coords["time_bnds"][0]) == bounds
        assert each["time"].attrs["climatology" if esdt[3] == "U" else "bounds"] == "time_bnds"


@pytest.mark.parametrize(
    ("esdt", "stamp", "name", "methods"),
    [
        ("M2T1NXSLV", "00:30", "T2M", "time: mean"),
        ("M2I1NXASM", "00:00", "T2M", None),
        ("M2SDNXSLV", "00:30", "T2MMAX", "time: maximum"),
        ("M2SDNXSLV", "00:30", "T2MMIN", "time: minimum"),
        ("M2TMNXSLV", "00:30", "Var_T2M", "time: variance"),
        ("M2TUNXSLV", "00:30", "T2M", "time: mean within days time: mean over days"),
        ("M2IUNXASM", "00:00", "T2M", "time: point within days time: mean over days"),
    ],
)
def test_cell_methods(tmp_path, esdt, stamp, name, methods):
    dataset = one_step(tmp_path, f"2020-01-01 {stamp}", fields={name: (None, {})}, ShortName=esdt)
    assert dataset[name].attrs.get("cell_methods") == methods


@pytest.fixture
def three_days(tmp_path):
    return write(tmp_path / "hourly.nc", times=np.arange(72) * 60, ShortName="M2T1NXSLV")


@pytest.mark.parametrize(
    "average",
    [
        lambda d: d.resample(time="1D").mean(keep_attrs=True),
        lambda d: d.resample(time="1D", offset="30min").mean(keep_attrs=True),
        lambda d: d.resample(time="MS").mean(keep_attrs=True),
        lambda d: d.coarsen(time=3).mean(keep_attrs=True),
        lambda d: d.coarsen(time=2).mean(keep_attrs=True),
        lambda d: d.isel(time=[11]).assign_attrs(history="cdo -s daymean in.nc out.nc"),
        lambda d: d.assign_attrs(history="cdo -runmean,3 in.nc out.nc"),
        lambda d: d.isel(time=[11]).assign_attrs(History="ncra in.nc out.nc"),
        lambda d: d.assign(T2M=d["T2M"].assign_attrs(cell_methods="time: maximum")),
    ],
)
@pytest.mark.filterwarnings("ignore:Times can't be serialized")
def test_a_stale_short_name_gives_no_bounds_to_an_average(three_days, tmp_path, average):
    dataset = geos(rewrite(three_days, tmp_path / "b.nc", average))
    assert "time_bnds" not in dataset
    assert dataset["T2M"].attrs.get("cell_methods") != "time: mean"


@pytest.mark.parametrize(
    "steps", [slice(None, None, 3), [5], 5, [0, 7, 50], slice(None, None, -1)], ids=str
)
def test_a_selection_keeps_the_bounds_of_its_own_steps(three_days, tmp_path, steps):
    dataset = geos(rewrite(three_days, tmp_path / "b.nc", lambda d: d.isel(time=steps)))
    offsets = (dataset["time_bnds"] - dataset["time"]) / np.timedelta64(1, "m")
    assert (offsets.values == [-30, 30]).all()


def test_a_files_own_bounds_win(tmp_path):
    time = (("time",), [690], {"units": "minutes since 2020-01-01 00:30", "bounds": "tb"})
    extra = {"time": time, "tb": (("time", "nv"), [[15, 1380]], {})}
    dataset = geos(write(tmp_path / "a.nc", times=[0], extra=extra, ShortName="M2T1NXSLV"))
    assert minutes(dataset["time_bnds"][0]) == ["2020-01-01T00:45", "2020-01-01T23:30"]
    assert "tb" not in dataset


@pytest.mark.parametrize(
    ("name", "stamp", "end"),
    [
        (
            "GEOS.fpit.asm.tavg3_3d_asm_Nv.GEOS5124.20180101_0130.V01.nc4",
            "01:30",
            "2018-01-01T03:00",
        ),
        (
            "GiOCEAN_e1.slv_tavg_1hr_glo_L720x361_slv.20180101_0030z.nc4",
            "00:30",
            "2018-01-01T01:00",
        ),
        ("run.tavg1_2d_slv_Nx.monthly.201801.nc4", "00:30", "2018-02-01T00:00"),
    ],
)
def test_other_products_get_bounds_from_their_names(tmp_path, name, stamp, end):
    dataset = one_step(tmp_path, f"2018-01-01 {stamp}", name)
    assert dataset.geos.collection is None
    assert minutes(dataset["time_bnds"][0]) == ["2018-01-01T00:00", end]


def test_a_forecast(tmp_path):
    dataset = one_step(tmp_path, "2013-10-05 15:00", "renamed.nc", Filename=FORECAST)
    dataset.to_netcdf(tmp_path / "again.nc")
    for each in (dataset, geos(tmp_path / "again.nc"), xr.load_dataset(tmp_path / "again.nc")):
        assert minutes(each.coords["forecast_reference_time"]) == "2013-10-01T12:00"
        assert each.coords["forecast_period"].values[0] == np.timedelta64(99, "h")


def test_a_merged_forecast_is_not_given_its_first_inputs_run(tmp_path):
    path = write(tmp_path / FORECAST, times=[0, 1440], time_units="minutes since 2013-10-05 15:00")
    assert "forecast_reference_time" not in geos(path).coords


def test_a_constant_loses_its_time(tmp_path):
    options = {"fields": {"PHIS": (None, {})}, "ShortName": "DFPC0NXASM"}
    dataset = geos(with_tai(tmp_path / "a.nc", "2002-01-01 01:30", 284002205, **options))
    assert set(dataset.variables) == {"PHIS", "lat", "lon"}
    np.testing.assert_array_equal(dataset["PHIS"], np.arange(12).reshape(3, 4))
