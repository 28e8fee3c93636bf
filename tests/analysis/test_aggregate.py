"""Held against pandas, on a series spelled out in quarter hours so that no step straddles."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.support.files import geos
from xr_geos import BadRequestError, open_collection, samples
from xr_geos.analysis import aggregate, periods

HOUR = np.timedelta64(1, "h")
RULES = {"1D": "1D", "10D": "10D", "1W": "W-MON", "1M": "MS", "3M": "QS", "1Y": "YS"}


def hourly(start="2018-10-20", days=440, instants=False):
    starts = np.datetime64(start, "ns") + np.arange(24 * days) * HOUR
    values = np.random.default_rng(0).random((2, len(starts), 2))
    method = "point" if instants else "mean"
    ds = xr.Dataset(
        {
            "heat": (("time", "x"), values[0], {"cell_methods": f"time: {method}"}),
            "rain": (("x", "time"), values[1].T, {"cell_methods": "time: sum"}),
            "height": ("x", [1, 2]),
        },
        {
            "time": starts
            if instants
            else starts + HOUR / np.timedelta64(2, "h") * np.timedelta64(3600, "s")
        },
    )
    bounds = (("time", "bnds"), np.column_stack([starts, starts + HOUR]))
    return ds.drop_vars("rain") if instants else ds.assign_coords(time_bnds=bounds)


def by_pandas(ds, name, every, how, tz):
    """The value of each period, and whether it is whole."""
    values = ds[name].isel(x=0).values
    first = pd.Timestamp(ds["time_bnds"].values[0, 0], tz="UTC")
    quarters = pd.Series(
        np.repeat(values, 4), pd.date_range(first, periods=4 * len(values), freq="15min")
    )
    local = quarters.tz_convert(tz or "UTC").tz_localize(None)
    periods = (local / (4 if how == "sum" else 1)).resample(
        RULES[every], closed="left", label="left"
    )
    return periods.agg(how)


@pytest.mark.parametrize(
    "tz", [None, "America/Denver", "Asia/Kolkata", "Asia/Kathmandu", "America/Sao_Paulo"]
)
@pytest.mark.parametrize("every", RULES)
def test_against_pandas(every, tz, monkeypatch):
    monkeypatch.setattr(aggregate, "_VALUES_PER_BATCH", 2000)
    ds = hourly()
    for source in (ds, ds.chunk(time=1500, x=1)):
        result = source.geos.aggregate(every, tz=tz, min_coverage=0).load()
        assert result["rain"].dims == ("x", "time")
        assert_allclose(result["heat"][:, 0], by_pandas(ds, "heat", every, "mean", tz))
        assert_allclose(result["rain"][0], by_pandas(ds, "rain", every, "sum", tz))
    starts = result.geos.to_dataframe(tz or "UTC").index.get_level_values("time").unique()
    assert list(starts.date) == list(by_pandas(ds, "heat", every, "mean", tz).index.date)
    assert_array_equal(result["time_bnds"][1:, 0], result["time_bnds"][:-1, 1])
    bare = ds.drop_vars("time_bnds")
    bare["time"].attrs = {"geos_interval": "PT1H", "geos_stamp_offset": 1800}
    assert_array_equal(
        bare.geos.aggregate(every, tz=tz).geos.add_time_bounds()["time_bnds"], result["time_bnds"]
    )


@pytest.mark.parametrize("how", ["min", "max"])
def test_extremes(how):
    ds = hourly(days=9)
    result = ds.geos.aggregate("1D", {"HEAT": how}, "Asia/Kolkata")
    assert_allclose(result["heat"][1:-1, 0], by_pandas(ds, "heat", "1D", how, "Asia/Kolkata")[1:-1])
    assert result["heat"].cell_methods == f"time: mean time: {how}imum"
    assert result["rain"].cell_methods == "time: sum"
    assert_array_equal(result["height"], [1, 2])


@pytest.mark.parametrize("chunks", [None, 31])
def test_a_period_with_anything_missing_is_nan(chunks):
    ds = hourly("2020-01-01", 6).assign(rain=lambda ds: ds["rain"] * 0 + 1)
    ds["rain"].attrs["cell_methods"] = "time: sum"
    ds["rain"][0, 30] = np.nan
    ds = ds.drop_isel(time=[50, *range(72, 96)]).isel(time=slice(-12))
    ds = ds.chunk(time=chunks) if chunks else ds
    nan = np.nan
    assert_array_equal(
        ds.geos.aggregate("1D")["rain"], [[24, nan, nan, nan, 24, nan], [24, 24, nan, nan, 24, nan]]
    )
    assert_array_equal(
        ds.geos.aggregate("1D", min_coverage=0.9)["rain"][0], [24, 23, 23, nan, 24, nan]
    )
    assert_array_equal(
        ds.geos.aggregate("1D", min_coverage=0)["rain"][0], [24, 23, 23, nan, 24, 12]
    )
    assert_array_equal(ds.geos.aggregate("1D", "max")["rain"][0], [1, nan, nan, nan, 1, nan])


def test_days_on_which_the_clocks_change():
    ds = hourly("2020-03-01", 260).assign(
        rain=lambda ds: (ds["rain"] * 0 + 1).assign_attrs(cell_methods="time: sum")
    )
    days = (
        ds.geos.aggregate("1D", tz="America/Denver")
        .geos.to_dataframe("America/Denver")["rain"]
        .xs(0, level="x")
    )
    assert (days["2020-03-08"], days["2020-11-01"], days["2020-06-01"]) == (23, 25, 24)


@pytest.mark.parametrize("tz", [None, "Asia/Kolkata", "Europe/Madrid"])
def test_instants_belong_to_the_period_that_they_fall_in(tz):
    ds = hourly(days=20, instants=True)
    series = ds["heat"][:, 0].to_series().tz_localize("UTC").tz_convert(tz or "UTC")
    result = ds.geos.aggregate("1D", tz=tz)["heat"]
    assert_allclose(result[1:-1, 0], series.resample("1D").mean()[1:-1])
    assert np.isnan(result[0, 0]) == (tz is not None)
    assert result.cell_methods == "time: mean"


def test_chosen_hours_do_not_make_a_day(tmp_path):
    ds = geos(samples.write_granule("M2I1NXASM", "2020-01-01", tmp_path, variables="T2M"))
    assert ds.geos.aggregate("1D")["T2M"].notnull().all()
    assert ds.isel(time=slice(0, None, 12)).geos.aggregate("1D")["T2M"].isnull().all()


def test_months_count_for_their_lengths(tmp_path):
    samples.write_archive("M2TMNXSLV", "2020-01", "2020-12", tmp_path, variables="T2M")
    ds = open_collection("M2TMNXSLV", root=tmp_path)
    expected = ds["T2M"].weighted(ds["time"].dt.days_in_month).mean("time")
    year = ds.geos.aggregate("1Y")
    assert_allclose(year["T2M"][0], expected, rtol=1e-6)
    assert year["T2M"].dtype == np.float32
    with pytest.raises(BadRequestError, match="longer than the periods"):
        ds.geos.aggregate("1W")


def test_a_result_can_be_saved_sampled_and_aggregated_again(tmp_path):
    samples.write_archive("M2T1NXFLX", "2020-01-31", "2020-03-01", tmp_path, variables="PRECTOT")
    ds = open_collection("M2T1NXFLX", root=tmp_path, variables="precipitation", time_bounds=False)
    zone = {"tz": "America/Denver"}
    days = ds.geos.aggregate("1D", **zone)
    days.to_netcdf(tmp_path / "days.nc")
    for source in (days, geos(tmp_path / "days.nc")):
        assert_allclose(
            source.geos.aggregate("1M", **zone)["precipitation"],
            ds.geos.aggregate("1M", **zone)["precipitation"],
            rtol=1e-6,
        )
        at = source.geos.sample(lon=0, lat=0, time="2020-02-03T05:00", method="nearest")
        assert at["precipitation"] == days["precipitation"].sel(lon=0, lat=0, time="2020-02-02T07")


def test_steps_in_any_order():
    ds = hourly(days=3)
    xr.testing.assert_identical(
        ds.isel(time=slice(None, None, -1)).geos.aggregate("1D"), ds.geos.aggregate("1D")
    )


@pytest.mark.parametrize(
    ("change", "arguments", "words"),
    [
        (None, {"every": "30min"}, "not a number of hours"),
        (None, {"every": "MS-DEC"}, "does not name"),
        (None, {"every": "QS-XYZ"}, "does not name"),
        (None, {"how": []}, 'is not "mean"'),
        (None, {"how": {"heat": ["min", None]}}, 'is not "mean"'),
        (lambda ds: ds.assign(heat_min=1), {"how": ["min"]}, "has a variable of that name"),
        (None, {"every": "1m"}, "not a number of hours"),
        (None, {"how": "median"}, 'is not "mean"'),
        (None, {"tz": "Mars"}, "not a time zone"),
        (None, {"min_coverage": 80}, "not a share"),
        (lambda ds: ds.isel(time=0), {}, "dimension called time"),
        (lambda ds: ds.isel(time=[0, 0, 1]), {}, "repeat or overlap"),
    ],
)
def test_what_is_refused(change, arguments, words):
    ds = change(hourly(days=2)) if change else hourly(days=2)
    with pytest.raises(BadRequestError, match=words):
        ds.geos.aggregate(**{"every": "1D", **arguments})


@pytest.mark.parametrize(
    ("every", "starts"),
    [("2Y", ["2019-01-01", "2021-01-01"]), ("6M", ["2019-07-01", "2020-01-01"])],
)
def test_periods_begin_in_the_year_or_half_year_of_the_first_step(every, starts):
    result = hourly("2019-10-20", days=500).geos.aggregate(every)
    assert_array_equal(result["time"][:2], np.array(starts, "M8[ns]"))


def test_a_mean_of_amounts_counts_each_step_once_whatever_its_length():
    firsts = np.array(["2021-01", "2021-02", "2021-03", "2021-04"], "M8[ns]")
    months = xr.Dataset(
        {"rain": ("time", [10.0, 100.0, 10.0], {"cell_methods": "time: sum"})},
        {
            "time": firsts[:-1],
            "time_bnds": (("time", "bnds"), np.column_stack([firsts[:-1], firsts[1:]])),
        },
    )
    assert_allclose(months.geos.aggregate("3M", "mean")["rain"], [40])


@pytest.mark.parametrize("chunks", [None, 5])
@pytest.mark.parametrize(("how", "expected"), [("min", 0), ("max", 23)])
def test_one_hole_does_not_hide_an_extreme(how, expected, chunks):
    ds = hourly("2020-01-01", days=1)
    ds["heat"][:, 0] = np.arange(24)
    ds["heat"][7, 0] = np.nan
    if chunks:
        ds = ds.chunk(time=chunks)
    assert ds.geos.aggregate("1D", how, min_coverage=0.9)["heat"][0, 0] == expected


def test_a_sum_of_means_counts_each_step_once():
    ds = hourly("2020-01-01", days=1)
    assert_allclose(ds.geos.aggregate("1D", "sum")["heat"][0], ds["heat"].values.sum(axis=0))


def test_instants_that_do_not_divide_the_day_are_counted_day_by_day():
    # Every 5 hours from midnight: the fifth day has only four, at 04, 09, 14 and 19 h.
    ds = hourly("2020-01-01", days=5, instants=True).isel(time=slice(None, None, 5))
    expected = ds["heat"].resample(time="1D").mean()
    assert_allclose(ds.geos.aggregate("1D")["heat"], expected)


def test_a_local_day_of_25_hours_is_not_longer_than_a_day():
    days = hourly("2020-10-30", days=5).geos.aggregate("1D", tz="America/Denver")
    again = days.geos.aggregate("1D", tz="America/Denver")
    assert_allclose(again["heat"], days["heat"])
    longest = days.sel(time=["2020-11-01T06"])
    assert_allclose(longest.geos.aggregate("1D", tz="America/Denver")["heat"], longest["heat"])


def test_which_periods_the_time_axis_covers():
    ds = hourly("2020-01-01", days=3).drop_isel(time=30)
    days = aggregate.Aggregation(ds, periods.Calendar.parse("1D", None), None, min_coverage=1)
    assert days.is_covered.tolist() == [True, False, True]


def test_the_last_method_over_time_says_whether_a_variable_is_an_amount():
    # The wettest hour of each day is no longer an amount, so by default it is averaged.
    wettest = hourly("2020-01-01", days=2).geos.aggregate("1D", "max")
    assert_allclose(wettest.geos.aggregate("2D")["rain"][:, 0], wettest["rain"].values.mean(axis=1))


def test_each_piece_gives_the_periods_that_it_completes():
    ds = hourly("2020-01-01", days=3)
    days = aggregate.Aggregation(ds, periods.Calendar.parse("1D", None), None, min_coverage=1)
    expected = ds["heat"].resample(time="1D").mean()
    assert days.add(ds.isel(time=slice(0, 23))) is None
    assert_allclose(days.add(ds.isel(time=slice(23, 50)))["heat"], expected[:2])
    assert_allclose(days.add(ds.isel(time=slice(50, None)))["heat"], expected[2:])


@pytest.mark.parametrize("chunks", [None, 31])
def test_several_statistics_of_a_variable(chunks, monkeypatch):
    monkeypatch.setattr(aggregate, "_VALUES_PER_BATCH", 20)
    ds = hourly("2020-01-01", days=3)
    days = ds.drop_vars("time_bnds").resample(time="1D")
    source = ds.chunk(time=chunks) if chunks else ds

    by_name = source.geos.aggregate("1D", {"HEAT": ["min", "max"]})
    assert list(by_name) == ["heat_min", "heat_max", "rain", "height"]
    assert_allclose(by_name["heat_min"], days.min()["heat"])
    assert_allclose(by_name["heat_max"], days.max()["heat"])
    assert by_name["heat_min"].cell_methods == "time: mean time: minimum"

    for_all = source.geos.aggregate("1D", ("sum", "mean", "sum"))
    assert list(for_all) == ["heat_sum", "heat_mean", "rain_sum", "rain_mean", "height"]
    assert_allclose(for_all["rain_mean"].T, days.mean()["rain"].transpose("time", "x"))
    assert list(source[["heat"]].assign_coords(ds.coords).geos.aggregate("1D", ["max"])) == [
        "heat_max"
    ]


@pytest.mark.parametrize(("every", "how"), [("5h", "max"), ("1D", ["mda8", "mean"])])
def test_a_part_gives_what_the_whole_would(every, how):
    ds = hourly("2020-03-01", days=12)
    expected = ds.geos.aggregate(every, how, "America/Denver").isel(time=slice(7, 9))
    whole = aggregate.Aggregation(ds, periods.Calendar.parse(every, "America/Denver"), how, 1)
    pieces = [ds.isel(time=slice(start, start + 10)) for start in range(3, 288, 10)]
    results = list(whole.part(range(7, 9), first_step=3).of_pieces(pieces))
    xr.testing.assert_allclose(xr.concat(results, "time", data_vars="minimal"), expected)
