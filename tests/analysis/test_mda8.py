"""Held against the rule as pandas' `rolling` gives it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.analysis.test_aggregate import hourly
from xr_geos import BadRequestError
from xr_geos.analysis.aggregate import Aggregation
from xr_geos.analysis.periods import Calendar


def with_holes(instants=False):
    """Twelve days around the start of summer time, with missing values and a missing day."""
    ds = hourly("2020-03-02", days=12, instants=instants)
    ds["heat"].values[np.random.default_rng(1).random(ds["heat"].shape) < 0.15] = np.nan
    return ds.drop_isel(time=range(70, 100))


def by_pandas(ds, standard_offset):
    """The rule, on half hours so that it serves a zone such as India's too."""
    hours = ds["heat"][:, 0].to_series()
    hours.index = hours.index.floor("h") + pd.Timedelta(hours=standard_offset)
    halves = pd.concat([hours, hours.shift(freq="30min")]).sort_index()
    days = pd.date_range(halves.index[0].floor("D"), halves.index[-1].floor("D"))
    halves = halves.reindex(pd.date_range(days[0], periods=48 * (len(days) + 1), freq="30min"))
    means = halves.rolling(16, min_periods=12).mean().shift(-15)
    means = means[(means.index.minute == 0) & (means.index.hour >= 7)].resample("1D")
    return means.max().where(means.count() >= 13)[days]


@pytest.mark.parametrize(
    ("tz", "offset", "instants"),
    [
        (None, 0, False),
        ("-05:00", -5, False),
        ("America/New_York", -5, False),
        ("America/New_York", -5, True),
        ("Australia/Sydney", 10, False),
        ("Asia/Kolkata", 5.5, False),
    ],
)
def test_against_pandas(tz, offset, instants):
    ds = with_holes(instants)
    expected = by_pandas(ds, offset)
    assert 3 < expected.count() < len(expected) - 2
    for source in (ds, ds.chunk(time=24), ds.chunk(time=5)):
        assert_allclose(source.geos.aggregate("1D", "mda8", tz)["heat"][:, 0], expected)


@pytest.mark.parametrize("length", [1, 24, 50])
def test_across_pieces_and_beside_other_statistics(length):
    ds = with_holes().isel(time=slice(140))
    days = Aggregation(ds, Calendar.parse("1D", "-05:00"), {"heat": ["mda8", "max"]}, 0)
    pieces = [ds.isel(time=slice(start, start + length)) for start in range(0, 140, length)]
    result = xr.concat(days.of_pieces(pieces), "time", data_vars="minimal")
    assert_allclose(result["heat_mda8"][:, 0], by_pandas(ds, -5))
    assert_allclose(
        result["heat_max"], ds.geos.aggregate("1D", "max", "-05:00", min_coverage=0).heat
    )


def test_the_last_window_ends_at_seven_in_standard_time():
    ds = hourly("2020-07-01", days=3)
    ds["heat"].values[:] = 0
    ds["heat"].loc["2020-07-02T11"] = (
        80  # 06:00 in New York's standard time, and 07:00 by the clock.
    )
    span = np.array(["2020-07-01T04", "2020-07-02T03:59"], "M8[s]")
    reach = Aggregation.reach_beyond_last_period({"heat": ["max", "mda8"]})
    day = Aggregation(ds, Calendar.parse("1D", "America/New_York"), "mda8", 1, tuple(span))
    assert day.edges[-1] + reach == np.datetime64("2020-07-02T12")
    assert_allclose(day.add(ds)["heat"], [[10, 10]])
    assert Aggregation.reach_beyond_last_period("max") == np.timedelta64(0)


def test_a_day_needs_an_hour_of_the_next():
    calendar = Calendar.parse("1D", None)
    for hours, is_covered in ((24, False), (25, True)):
        ds = hourly("2020-01-01", days=2).isel(time=slice(hours))
        assert Aggregation(ds, calendar, "mda8", 1).is_covered[0] == is_covered
        assert ds.geos.aggregate("1D", "mda8")["heat"][0, 0].notnull() == is_covered


def test_instants_every_quarter_of_an_hour():
    time = pd.date_range("2020-01-01", periods=4 * 48, freq="15min")
    ozone = xr.Dataset({"O3": ("time", np.arange(len(time), dtype="f4"))}, {"time": time})
    result = ozone.geos.aggregate("1D", "mda8")["O3"]
    assert result[0] == ozone["O3"].sel(time=slice("2020-01-01T23", "2020-01-02T06")).mean()
    assert result.dtype == np.float32


def test_what_is_refused():
    ds = hourly(days=2)
    with pytest.raises(BadRequestError, match="a value for each day"):
        ds.geos.aggregate("1M", "mda8")
    with pytest.raises(BadRequestError, match="stands for 3 hours"):
        ds.geos.aggregate("3h").geos.aggregate("1D", "mda8")
