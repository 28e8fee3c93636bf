"""Rows with their own times: the steps around them, and the periods that hold them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xr_geos
from tests.support.files import plain_values
from xr_geos import GeosWarning, samples

#: Its first grid point is the place of every row.
BOX = (0, 40, 2, 42)


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    folder = tmp_path_factory.mktemp("days")
    span = ("2020-01-01", "2020-01-04")
    samples.write_granule("M2C0NXASM", None, folder, variables=["FRLAND"], bbox=BOX)
    return samples.write_archive("M2T1NXSLV", *span, folder, variables="T2M", bbox=BOX)


@pytest.fixture(scope="module")
def hours(days):
    return plain_values(days, "T2M")[:, 0, 0]


def extract(times, variables="T2M", **options):
    rows = pd.DataFrame({"name": "a", "lat": 40, "lon": 0, "when": times})
    return xr_geos.extract(variables, points=rows, time_column="when", **options)


@pytest.mark.parametrize(("zone", "offset"), [(None, 0), ("America/New_York", 5), ("+09:00", -9)])
def test_a_date_is_that_day_on_the_local_clocks(days, hours, zone, offset):
    dates = ["2020-01-03", "2020-01-02", "2020-01-03"]
    table = extract(dates, every="1D", how="max", tz=zone, root=days[0].parent)
    starts = [48 + offset, 24 + offset, 48 + offset]
    assert table.T2M.tolist() == [hours[start : start + 24].max() for start in starts]
    assert table.time_start.tolist() == [pd.Timestamp(date, tz=zone) for date in dates]
    assert set(table.time_end - table.time_start) == {pd.Timedelta("1D")}


def test_a_row_with_a_clock_gets_the_period_that_holds_it(days, hours):
    # The first is in the evening of the day before in New York.
    times = ["2020-01-03 02:00", "2020-01-03 05:00"]
    table = extract(times, every="1D", tz="America/New_York", root=days[0].parent)
    assert_allclose(table.T2M, [hours[29:53].mean(), hours[53:77].mean()], rtol=1e-6)
    assert table.time.tolist() == [pd.Timestamp(time, tz="UTC") for time in times]


def test_periods_of_several_days_begin_at_the_first_row(days, hours, tmp_path, monkeypatch):
    monkeypatch.setattr("xr_geos.extraction.samplers._MOST_STEPS_PER_PIECE", 20)
    dates = ["2020-01-04", "2020-01-02"]
    options = {"every": "3D", "root": days[0].parent, "output": tmp_path / "a.nc"}
    written = xr.load_dataset(extract(dates, ["T2M", "FRLAND"], **options), engine="netcdf4")
    assert_allclose(written.T2M, [hours[24:].mean()] * 2, rtol=1e-6)
    assert written.FRLAND.notnull().all()


def test_a_row_outside_the_files_is_empty(days, hours):
    with pytest.warns(GeosWarning) as raised:
        table = extract(["2019-12-25", "2020-01-04", "2020-01-09"], every="1D", files=days)
    assert "the periods from 2019-12-25, 2020-01-09," in str(raised[0].message).replace(" and", ",")
    assert_allclose(table.T2M, [np.nan, hours[72:].mean(), np.nan], rtol=1e-6)


def test_a_date_without_a_period_gets_a_warning(days, hours):
    with pytest.warns(GeosWarning, match='1 row has a date and no clock.*every="1D"'):
        table = extract(["2020-01-02", "2020-01-02 00:00"], root=days[0].parent)
    assert_allclose(table.T2M, [hours[23:25].mean()] * 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("time", "month", "share"),
    [
        # January's mean stands at noon on the 16th, and February's 30 days later.
        ("2020-02-15 06:00", 0, 29.75 / 30),
        ("2020-02-03 12:00", 0, 18 / 30),
        ("2020-02-25 12:00", 1, 10 / 30),
    ],
)
@pytest.mark.parametrize("keyword", ["collection", "collections"])
def test_the_months_on_both_sides_are_opened(tmp_path, keyword, time, month, share):
    span = ("2020-01", "2020-03")
    paths = samples.write_archive("M2TMNXSLV", *span, tmp_path, variables="T2M", bbox=BOX)
    before, after = plain_values(paths, "T2M")[month : month + 2, 0, 0]
    table = extract([time], root=tmp_path, **{keyword: "M2TMNXSLV"})
    assert_allclose(table.T2M, before + share * (after - before), rtol=1e-6)
