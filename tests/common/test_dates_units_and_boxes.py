"""Dates, units, boxes and level order mean the same by every route."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_geos
from tests.support.files import geos
from xr_geos import samples
from xr_geos.common.dates import as_times, parse_span
from xr_geos.common.units import conversion


@pytest.mark.parametrize(
    "text",
    [
        *("2 Jan 2020", "Jan 2, 2020 06:00", "2020-01-02T06:30:15.25", "2020/1/2 6:5", "20200102"),
        *("2020-01-02 06:00+05:30", "2020-01-02T06:00-0800", "2020-01-02T06:00+1", "2020 01 02"),
        *("20200102T0630Z", "2020-01", "2020"),
    ],
)
def test_a_date_is_read_as_pandas_reads_it(text):
    expected = pd.to_datetime(text, utc=True).tz_convert(None).to_datetime64()
    assert as_times([text], "time")[0] == expected
    assert parse_span(text, None)[0] == expected.astype("M8[s]")


def test_absent_times_of_a_track_are_nat():
    times = as_times(np.array([None, np.nan, "", "NaT", pd.NaT, "2020-01-02"], object), "time")
    assert np.isnat(times).tolist() == [True] * 5 + [False]


@pytest.mark.parametrize(
    ("stated", "wanted", "factor"),
    [
        ("HPA", "Pa", 100),
        ("millibars", "Pa", 100),
        ("g/kg", "1", 1e-3),
        ("J kg-1", "m2 s-2", 1),
        ("m**2 s**-2", "m2 s-2", 1),
        ("kg/m2 s", "kg m-2 s-1", 1),
        ("kg*K/s/m^2", "kg K m-2 s-1", 1),
        ("mm/hr", "m s-1", 1e-3 / 3600),
        ("K day-1", "K/s", 1 / 86400),
        ("1/s", "s-1", 1),
        ("degC", "K", None),
        ("Mm", "m", None),
        ("W m-2", "kg m-2 s-1", None),
        ("unknown", "1", None),
    ],
)
def test_units_convert(stated, wanted, factor):
    assert conversion(stated, wanted) == pytest.approx(factor)


def test_a_box_across_the_dateline_moves_cell_bounds_by_either_route(tmp_path):
    day = samples.write_granule("M2T1NXSLV", "2020-01-01", tmp_path, variables="T2M")
    geos(day).geos.add_cell_bounds().to_netcdf(tmp_path / "cells.nc")
    box, centres = (150, -30, -150, 30), np.array([150, 165, 180, 195, 210])
    for cut in (
        geos(tmp_path / "cells.nc").geos.subset(box),
        geos(tmp_path / "cells.nc", decode_coords="all").geos.subset(box),
        xr_geos.open_granules(tmp_path / "cells.nc", bbox=box),
    ):
        np.testing.assert_array_equal(cut.lon_bnds, centres[:, None] + [-7.5, 7.5])


@pytest.mark.parametrize(("order", "first"), [("top_down", 1000), ("bottom_up", 100)])
def test_heights_are_ordered_by_every_route(tmp_path, order, first):
    path = samples.write_granule("M2I3NVASM", "2020-01-01", tmp_path, variables=["T", "H", "PHIS"])
    geos(path).geos.to_heights([500, 100, 1000]).to_netcdf(saved := tmp_path / "heights.nc")
    assert geos(saved, vertical=order).height[0] == first
    assert xr_geos.open_granules(saved, vertical=order).height[0] == first
    assert xr.load_dataset(saved).geos.orient(order).height[0] == first
