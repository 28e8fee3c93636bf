"""Synthetic files with the times, bounds and attributes that CDO 2.1.1 and NCO 5.1.4 write."""

import numpy as np
import pytest
import xarray as xr

import xr_geos
from tests.support.files import geos, minutes
from xr_geos import BadRequestError, GeosWarning
from xr_geos.plotting.labels import context

HOURLY = "M2T1NXFLX"
MONTHLY = "M2TMNXFLX"
# Each step is its stamp, and then its bounds if it has any. All are in 2020.
DAY = ["01-30T12:00 01-30T00:30 01-30T23:30"]
MONTHS = ["01-16T12:00 01-01T00:30 01-31T23:30", "02-15T12:00 02-01T00:30 02-29T23:30"]
SUMMER = ["07-01T00:30 06-01T00:30 08-01T00:30"]
HOURS = ["01-30T00:30", "01-30T01:30"]
RUNNING = ["01-30T01:00 01-30T00:30 01-30T01:30", "01-30T02:00 01-30T01:30 01-30T02:30"]


def processed(path, command, steps, esdt=HOURLY, methods=None, **attrs):
    """Write a file in which it rains 1 mm an hour."""
    times = np.array([[f"2020-{time}" for time in step.split()] for step in steps], "M8[m]")
    counts = (times - np.datetime64("2020-01-01")).astype("f8")
    ds = xr.Dataset(coords={"time": counts[:, 0], "lat": [0.0, 0.5], "lon": [0.0, 0.625]})
    ds["time"].attrs["units"] = "minutes since 2020-01-01"
    if counts.shape[1] > 1:
        ds["time_bnds"] = ("time", "bnds"), counts[:, 1:]
        ds["time"].attrs["bounds"] = "time_bnds"
    for name, units in (("PRECTOT", "kg m-2 s-1"), ("U10M", "m s-1"), ("V10M", "m s-1")):
        stated = {"units": units, "cell_methods": methods} if methods else {"units": units}
        ds[name] = ("time", "lat", "lon"), np.full((len(steps), 2, 2), 1 / 3600), stated
    history = f"Mon Mar  4 10:26:39 2024: {command} in.nc out.nc"
    ds.assign_attrs(ShortName=esdt, history=history, **attrs).to_netcdf(path)
    return path


def rain(ds):
    return ds.geos.derive("precipitation").precipitation[:, 0, 0].values.round(3).tolist()


def by_every_route(path):
    geos(path).to_netcdf(path.with_name("again.nc"))
    series = xr_geos.open_granules([path], time_bounds=False)
    return geos(path), series, geos(path.with_name("again.nc"))


@pytest.mark.parametrize(
    ("command", "steps", "esdt", "hours"),
    [
        ("cdo daymean", DAY, HOURLY, [24]),
        ("unrecorded", DAY, HOURLY, [24]),
        ("cdo -s -f nc4 -daymean -selmon,1 -selname,PRECTOT", DAY, HOURLY, [24]),
        ("cdo timmean -seltimestep,1/24", DAY, HOURLY, [24]),
        ("cdo daymean", ["01-30T00:30 01-30T00:30 01-30T23:30"], HOURLY, [24]),
        ("cdo daymean", ["01-30T12:00 01-30T00:00 01-31T00:00"], HOURLY, [24]),
        ("cdo daymean", ["01-30T11:30 01-30T00:00 01-30T23:00"], "M2I1NXASM", [24]),
        ("cdo daymean -shifttime,-7hour", ["01-29T20:30 01-29T17:30 01-29T23:30"], HOURLY, [7]),
        ("cdo monmean -daymean", MONTHS, HOURLY, [744, 696]),
        ("cdo houravg", ["01-30T00:30 01-30T00:30 01-30T00:30"], HOURLY, [1]),
        ("cdo timmean -selseas,JJA", ["07-17T00:00 06-01T00:30 08-31T23:30"], HOURLY, [2208]),
        ("cdo yearmonmean", ["06-16T00:30 01-01T00:30 12-01T00:30"], MONTHLY, [8784]),
        ("cdo yearmean -daymean", ["07-01T00:00 01-01T00:30 12-31T00:30"], "M2SDNXSLV", [8784]),
        ("cdo selmon,2,6", ["02-01T00:30", "06-01T00:30"], MONTHLY, [696, 720]),
        ("cdo select,hour=1,4", ["01-30T01:30", "01-30T04:30"], HOURLY, [1, 1]),
        ("ncks -d time,0,,24", ["01-30T00:30", "01-31T00:30"], HOURLY, [1, 1]),
        ("/usr/bin/ncea -O -d lat,0,1 -v PRECTOT", HOURS, HOURLY, [1, 1]),
        ("ncap2 -s 'U10M=U10M*2'", HOURS, HOURLY, [1, 1]),
    ],
)
def test_rain_is_that_of_the_whole_interval(tmp_path, command, steps, esdt, hours):
    for ds in by_every_route(processed(tmp_path / "a.nc", command, steps, esdt)):
        assert rain(ds) == hours


@pytest.mark.parametrize(
    ("command", "steps", "cause"),
    [
        ("cdo ymonmean -monmean", MONTHS, "`cdo ymonmean` made each step a climatology"),
        ("cdo ydaymean", ["01-01T23:30"], "climatology"),
        ("cdo daymean -selhour,0,23", DAY, "`cdo selhour` may have left gaps"),
        ("cdo monmean -delete,day=5", MONTHS, "`cdo delete` may have left gaps"),
        ("cdo daymean -runmean,3", DAY, "combined again"),
        ("cdo settime,00:30 -daymean", ["01-30T00:30"], "no bounds that show which"),
        ("cdo daymean", ["01-30T11:30 01-30T00:00 01-30T23:00"], "no bounds that show which"),
        ("ncra", ["01-30T01:30 01-30T01:00 01-30T02:00"], "`ncra` combined its steps"),
        ("ncwa -a time", HOURS[:1], "`ncwa` combined its steps"),
        ("ncea other.nc", HOURS, "`ncea` combined several files"),
    ],
)
def test_unknown_intervals_are_refused_with_the_cause(tmp_path, command, steps, cause):
    for ds in by_every_route(processed(tmp_path / "a.nc", command, steps)):
        assert "time_bnds" not in ds.variables
        assert context(ds, ds.U10M).endswith("period unknown")
        for name in ("precipitation", "wind_speed_10m"):
            with pytest.raises(BadRequestError, match=cause):
                ds.geos.derive(name)
        with pytest.raises(BadRequestError, match=cause):
            ds.geos.aggregate("1Y")


@pytest.mark.parametrize(
    ("command", "written", "methods"),
    [
        ("cdo monmean -daymax", "time: mean", "time: maximum time: mean"),
        ("cdo monsum", "time: sum", "time: mean time: sum"),
        ("cdo monstd", None, "time: mean time: standard_deviation"),
    ],
)
def test_every_statistic_is_stated(tmp_path, command, written, methods):
    for ds in by_every_route(processed(tmp_path / "a.nc", command, MONTHS, methods=written)):
        assert ds.PRECTOT.cell_methods == methods
        with pytest.raises(BadRequestError, match="cannot be made from a"):
            rain(ds)


def test_running_means_have_their_windows_but_no_amounts(tmp_path):
    ds = geos(processed(tmp_path / "a.nc", "cdo runmean,2", RUNNING))
    assert minutes(ds.time_bnds[1]) == ["2020-01-30T01:00", "2020-01-30T03:00"]
    with pytest.raises(BadRequestError, match="overlap"):
        rain(ds)


def test_a_mean_that_weights_months_equally_gives_a_warning(tmp_path):
    ds = geos(processed(tmp_path / "a.nc", "cdo seasmean", SUMMER, MONTHLY))
    assert context(ds, ds.U10M) == "over 2020-06-01 00:00 to 2020-09-01 00:00 UTC"
    with pytest.warns(GeosWarning, match="the same weight"):
        assert rain(ds) == [92 * 24]


@pytest.mark.parametrize(
    "command",
    ["cdo mulc,3600", "cdo expr,A=1; PRECTOT = PRECTOT*2", "ncap2 -s PRECTOT*=2", "ncdiff b.nc"],
)
def test_deriving_from_rescaled_values_gives_a_warning(tmp_path, command):
    for ds in by_every_route(processed(tmp_path / "a.nc", command, HOURS)):
        with pytest.warns(GeosWarning, match="PRECTOT was rescaled"):
            rain(ds)


def test_an_anomaly_keeps_the_steps_of_its_first_input(tmp_path):
    ds = geos(processed(tmp_path / "a.nc", "cdo sub in.nc -timmean", HOURS))
    assert minutes(ds.time_bnds[0]) == ["2020-01-30T00:00", "2020-01-30T01:00"]


def test_the_two_history_attributes_are_read_in_order_of_date(tmp_path):
    cut = "Mon Mar  4 {}:00:00 2024: ncks -d time,0,,2 a.nc b.nc"
    before = processed(tmp_path / "a.nc", "cdo daymean", DAY, History=cut.format("09"))
    after = processed(tmp_path / "b.nc", "cdo daymean", DAY, History=cut.format("11"))
    assert rain(geos(after)) == [24]
    with pytest.raises(BadRequestError, match="left gaps"):
        rain(geos(before))


def test_no_speed_is_derived_from_an_area_mean(tmp_path):
    with pytest.raises(BadRequestError, match="over an area"):
        geos(processed(tmp_path / "a.nc", "cdo fldmean", HOURS)).geos.derive("wind_speed_10m")


def test_an_archive_of_daily_means_is_summed_in_full(tmp_path):
    for day in ("01", "02", "03"):
        steps = [DAY[0].replace("01-30", f"01-{day}")]
        processed(tmp_path / f"MERRA2_400.tavg1_2d_flx_Nx.202001{day}.nc4", "cdo daymean", steps)
    ds = xr_geos.open_collection(HOURLY, root=tmp_path, variables=["precipitation"])
    np.testing.assert_allclose(ds.geos.aggregate("3D").precipitation, 72)
