"""Dates as users write them."""

import numpy as np
import pandas as pd
import pytest

from xr_geos.common.dates import as_times, parse_span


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
