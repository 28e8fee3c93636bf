"""What is left of the intervals after xarray's reductions, and the periods of time zones."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_geos
from tests.support.files import geos
from xr_geos import GeosWarning, samples
from xr_geos.analysis.times import time_zone
from xr_geos.common.intervals import IntervalRule
from xr_geos.plotting.labels import context


@pytest.fixture(scope="module", params=["M2I1NXASM", "M2T1NXSLV"])
def winds(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("winds")
    path = samples.write_granule(request.param, "2020-01-01", folder, variables=["U10M", "V10M"])
    return geos(path).load()


@pytest.mark.parametrize(
    "reduce",
    [
        lambda ds: ds.mean("time"),
        lambda ds: ds.mean("time", keep_attrs=True).isel(lat=0, lon=0),
        lambda ds: ds.mean("time", keepdims=True),
        lambda ds: ds.groupby("time.month").mean(),
        lambda ds: ds.assign(U10M=ds.U10M.mean("time", keep_attrs=True)),
    ],
)
def test_a_speed_from_winds_without_their_time_axis_gives_a_warning(winds, reduce):
    with pytest.warns(GeosWarning, match="lost their time axis"):
        reduce(winds).geos.derive("wind_speed_10m")


def test_so_does_one_from_a_saved_mean(winds, tmp_path):
    winds.mean("time", keep_attrs=True).to_netcdf(tmp_path / "mean.nc")
    with pytest.warns(GeosWarning, match="lost their time axis"):
        geos(tmp_path / "mean.nc").geos.derive("wind_speed_10m")


def test_a_speed_from_winds_resampled_into_one_step_gives_a_warning(winds):
    with pytest.warns(GeosWarning, match="no known intervals"):
        winds.resample(time="1D").mean().geos.derive("wind_speed_10m")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "choose",
    [
        lambda ds: ds.isel(time=0),
        lambda ds: ds.isel(time=[0]),
        lambda ds: ds.isel(time=0, drop=True),
        lambda ds: ds.sel(time="2020-01-01T12").where(ds.lat > 0),
        lambda ds: ds.assign_coords(time=ds.time - np.timedelta64(7, "h")).isel(time=7),
    ],
)
def test_a_chosen_step_gives_its_speed_in_silence(winds, choose):
    step = choose(winds)
    speed = step.geos.derive("wind_speed_10m").wind_speed_10m
    xr.testing.assert_allclose(speed, np.hypot(step.U10M, step.V10M))


def test_a_resampled_season_is_not_titled_as_a_month(tmp_path):
    samples.write_archive("M2TMNXSLV", "2019-06", "2019-08", tmp_path, variables=["T2M"])
    months = xr_geos.open_variables("T2M", cadence="monthly", root=tmp_path)
    june = months.isel(time=0)
    summer = months.resample(time="QS-DEC").mean().isel(time=0)
    assert context(june, june.T2M) == "over 2019-06-01 00:00 to 2019-07-01 00:00 UTC"
    assert context(summer, summer.T2M) == "stamped 2019-06-01 00:00 UTC, period unknown"


@pytest.mark.parametrize(
    ("given", "name"),
    [("america/new_york", "America/New_York"), ("ASIA/KOLKATA", "Asia/Kolkata"), ("utc", "UTC")],
)
def test_a_time_zone_may_be_in_any_letter_case(given, name):
    assert time_zone(given) == name


@pytest.mark.parametrize("zone", ["America/Denver", "Asia/Kolkata", "America/Sao_Paulo"])
@pytest.mark.parametrize(
    ("every", "length"),
    [
        ("1h", {"seconds": 3600}),
        ("2h", {"seconds": 7200}),
        ("6h", {"seconds": 21600}),
        ("QS-DEC", {"months": 3}),
        ("YS-OCT", {"months": 12}),
    ],
)
def test_a_rule_describes_hours_seasons_and_years_on_a_zones_clocks(zone, every, length):
    clock = pd.date_range("2017-01-01", "2019-01-01", freq=every)
    is_first = np.ones(len(clock), bool)
    local = clock.tz_localize(zone, ambiguous=is_first, nonexistent="shift_forward")
    edges = np.unique(local.tz_convert(None).values.astype("M8[s]"))
    bounds = np.column_stack([edges[:-1], edges[1:]])
    rule = IntervalRule(**length, zone=zone)
    np.testing.assert_array_equal(IntervalRule.from_attrs(rule.attrs).bounds(edges[:-1]), bounds)
    assert IntervalRule.from_bounds(edges[:-1], bounds, False, zone) == rule
