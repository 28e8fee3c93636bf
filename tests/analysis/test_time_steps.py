"""Steps that lie in two periods."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.analysis.test_aggregate import hourly
from xr_geos import BadRequestError, GeosWarning

NEW_YORK = "America/New_York"


def steps(length, count, start="2020-01-01"):
    edges = pd.date_range(start, periods=count + 1, freq=length).values
    variables = {
        "heat": ("time", np.full(count, 290.0), {"cell_methods": "time: mean"}),
        "rain": ("time", np.ones(count), {"cell_methods": "time: sum"}),
    }
    bounds = (("time", "bnds"), np.column_stack([edges[:-1], edges[1:]]))
    return xr.Dataset(variables, {"time": edges[:-1], "time_bnds": bounds})


@pytest.mark.parametrize(
    ("length", "every", "tz"),
    [
        ("D", "1D", NEW_YORK),
        ("D", "3D", NEW_YORK),
        ("MS", "1M", "Europe/London"),
        ("MS", "QS-DEC", NEW_YORK),
        ("YS", "YS-OCT", None),
        ("10D", "1M", None),
        ("h", "1h", "Asia/Kolkata"),
        ("3h", "6h", NEW_YORK),
    ],
)
def test_a_step_that_is_long_beside_the_periods_is_not_shared(length, every, tz):
    with pytest.raises(BadRequestError, match="too long to be shared"):
        steps(length, 12).geos.aggregate(every, tz=tz)


def test_the_advice_names_the_zone_of_the_steps():
    with pytest.raises(BadRequestError, match="leave out tz="):
        steps("D", 5).geos.aggregate("1D", tz=NEW_YORK)
    local_days = hourly(days=5).geos.aggregate("1D", tz=NEW_YORK)
    with pytest.raises(BadRequestError, match=f'tz="{NEW_YORK}"'):
        local_days.geos.aggregate("1D")


def test_long_steps_that_fit_the_periods_are_kept():
    winter = steps("D", 5).geos.aggregate("1D", tz="Europe/London")
    assert_array_equal(winter["rain"], np.ones(5))
    seasons = steps("MS", 6, "2019-12-01").geos.aggregate("QS-DEC", {"heat": "max"})
    assert_array_equal(seasons["rain"], [3, 3])


def test_short_steps_are_shared_without_a_word():
    assert_allclose(steps("6h", 12).geos.aggregate("1D", tz=NEW_YORK)["rain"][1:3], 4)
    # New York's March is an hour short.
    months = steps("D", 100).geos.aggregate("1M", tz=NEW_YORK)
    assert_allclose(months["rain"][1:4], [31, 29, 31 - 1 / 24])


def test_weeks_from_the_days_of_another_zone_warn():
    ds = steps("D", 21, "2020-01-06")
    ds["rain"].values[:] = np.arange(21) == 7
    with pytest.warns(GeosWarning, match="as if it had been the same throughout"):
        weeks = ds.geos.aggregate("1W", tz=NEW_YORK)
    assert_allclose(weeks["rain"][1:3], [5 / 24, 19 / 24])


@pytest.mark.parametrize("chunks", [None, 1])
@pytest.mark.parametrize(("tz", "day"), [(NEW_YORK, "2020-02-01"), ("Asia/Tokyo", "2020-02-29")])
def test_one_hot_day_is_the_hottest_of_one_month(tz, day, chunks):
    ds = steps("D", 95, "2019-12-30")
    ds["heat"].loc[day] = 310
    ds = ds.chunk(time=chunks) if chunks else ds
    with pytest.warns(GeosWarning, match="holds most of it"):
        months = ds.geos.aggregate("1M", "max", tz)
    assert_array_equal(months["heat"][1:4], [290, 310, 290])


def test_instants_that_are_further_apart_than_the_periods():
    with pytest.raises(BadRequestError, match="longer than the periods"):
        hourly(days=2, instants=True).isel(time=slice(None, None, 3)).geos.aggregate("2h")
