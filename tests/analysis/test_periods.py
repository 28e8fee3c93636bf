"""Seasons, water years and hours, held against pandas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.analysis.test_aggregate import hourly
from xr_geos.analysis import aggregate
from xr_geos.analysis.periods import Calendar


def in_quarter_hours(ds, zone):
    values = np.repeat(ds["heat"].values[:, 0], 4)
    index = pd.date_range(ds["time_bnds"].values[0, 0], periods=len(values), freq="15min", tz="UTC")
    return pd.Series(values, index).tz_convert(zone or "UTC")


@pytest.mark.parametrize("tz", [None, "Asia/Kolkata"])
@pytest.mark.parametrize("every", ["QS-DEC", "QS", "2QS-DEC", "QS-APR", "YS-OCT", "2YS-NOV"])
def test_periods_that_begin_in_any_month(every, tz):
    ds = hourly()
    expected = in_quarter_hours(ds, tz).resample(every).mean()
    result = ds.geos.aggregate(every, tz=tz, min_coverage=0)
    assert_allclose(result["heat"][:, 0], expected)
    assert_array_equal(result["time"], expected.index.tz_convert(None))
    # A lone variable has no bounds, and must still know its periods.
    bounds = result["heat"].to_dataset().geos.add_time_bounds()["time_bnds"]
    assert_array_equal(bounds, result["time_bnds"])


@pytest.mark.parametrize(
    ("every", "same"),
    [("QE-NOV", "QS-DEC"), ("qs-mar", "QS-DEC"), ("YE-SEP", "YS-OCT"), ("YE-DEC", "1Y")],
)
def test_other_spellings(every, same):
    assert Calendar.parse(every, None) == Calendar.parse(same, None)


@pytest.mark.parametrize("tz", [None, "America/Denver", "Europe/Madrid", "Asia/Kathmandu"])
@pytest.mark.parametrize("every", ["6h", "5h", "36h"])
def test_hours_keep_to_the_clocks(every, tz, monkeypatch):
    monkeypatch.setattr(aggregate, "_VALUES_PER_BATCH", 1000)
    ds = hourly("2018-10-20T09", days=170)
    expected = in_quarter_hours(ds, tz).tz_localize(None).resample(every).mean()
    for source in (ds, ds.chunk(time=500)):
        result = source.geos.aggregate(every, tz=tz, min_coverage=0)
        assert_allclose(result["heat"][:, 0], expected)


@pytest.mark.parametrize(
    ("day", "every", "hours"),
    [
        ("2020-03-08", "6h", [5, 6, 6, 6]),
        ("2020-11-01", "6h", [7, 6, 6, 6]),
        ("2020-03-08", "2h", [2, 1] + [2] * 10),
        ("2020-03-08", "1h", [1] * 23),
        ("2020-11-01", "1h", [1] * 25),
    ],
)
def test_hours_on_the_days_when_the_clocks_change(day, every, hours):
    ds = hourly(day, days=2)
    ds["rain"].values[:] = 1
    zone = "America/Denver"
    result = ds.geos.aggregate(every, tz=zone)
    assert result.geos.to_dataframe(zone)["rain"].xs(0, level="x")[day].tolist() == hours

    # They make up whole days again, with or without bounds.
    plain = ds.drop_vars("time_bnds")
    plain["time"].attrs = {"geos_interval": "PT1H", "geos_stamp_offset": 1800}
    for periods in (result, plain.geos.aggregate(every, tz=zone)):
        assert periods.geos.aggregate("1D", tz=zone)["rain"][0, 1] == sum(hours)
