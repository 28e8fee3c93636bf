"""Columns that give each place its own time zone and hub height. The data are synthetic."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_geos
from xr_geos import BadFileError, BadRequestError, samples
from xr_geos.extraction.pieces import StretchReader
from xr_geos.series.reading import SeriesField

FARMS = pd.DataFrame(
    {
        "name": ["a", "b", "c", "d"],
        "lat": [40.5, 40.2, 40.3, 41.0],
        "lon": [-3.75, -3.1, -3.2, -4.375],
        "zone": ["europe/madrid", "-05:00", "Asia/Tokyo", "Europe/Madrid"],
        "hub": [100, 30, 87.5, 50],
    }
)
ZONES = dict(zip("abcd", ["Europe/Madrid", "-05:00", "Asia/Tokyo", "Europe/Madrid"], strict=True))
#: Madrid's clocks go forward on the 29th.
DAYS = {"start": "2020-03-28", "end": "2020-03-30"}
LOCAL = {"points": FARMS, "tz_column": "zone", **DAYS}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    folder = tmp_path_factory.mktemp("farms")
    names = ["T2M", "DISPH", *(f"{wind}{height}M" for wind in "UV" for height in (2, 10, 50))]
    span = ("2020-03-27", "2020-03-31")
    samples.write_archive("M2T1NXSLV", *span, folder, variables=names, bbox=(-5, 39, -2, 42))
    return folder


@pytest.fixture(autouse=True)
def in_empty_folder(root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XR_GEOS_ROOT", str(root))
    monkeypatch.setattr("xr_geos.extraction.samplers._MOST_STEPS_PER_PIECE", 19)


@pytest.fixture(scope="module")
def hours(root):
    """Each farm's T2M by plain xarray, labelled by the start of the hour on its own clocks."""
    whole = xr.concat([xr.load_dataset(path).T2M for path in sorted(root.iterdir())], "time")
    return {
        farm.name: whole.interp(lat=farm.lat, lon=farm.lon)
        .to_series()
        .shift(freq="-30min")
        .tz_localize("UTC")
        .tz_convert(ZONES[farm.name])
        for farm in FARMS.itertuples()
    }


@pytest.fixture
def steps_read():
    """Counts the steps of stored fields that have been read."""
    with mock.patch.object(SeriesField, "read", autospec=True, side_effect=SeriesField.read) as spy:
        yield lambda: sum(len(call.args[2]) for call in spy.call_args_list)


def mda8(series, zone):
    standard = series.tz_convert("+01:00" if zone == "Europe/Madrid" else zone)
    windows = standard.rolling(8).mean().shift(-7)
    return windows[windows.index.hour >= 7].resample("1D").max()["2020-03-28":"2020-03-30"]


@pytest.mark.parametrize("every", ["1D", "1h", None])
def test_each_place_has_its_own_dates_and_periods(hours, steps_read, every):
    table = xr_geos.extract("T2M", every=every, **LOCAL)
    # From midnight in Tokyo to midnight at -05:00, once.
    assert steps_read() == 72 + 9 + 5
    assert xr_geos.extract("T2M", every=every, dry_run=True, **LOCAL).rows == len(table)
    for name, rows in table.groupby("station"):
        expected = hours[name]["2020-03-28":"2020-03-30"].resample(every or "1h").mean()
        assert_allclose(rows.T2M, expected, rtol=1e-6)
        assert rows.time_start.tolist() == expected.index.tolist()
        assert set(rows.tz) == {ZONES[name]}
        assert_array_equal(
            rows.local_time, rows.time.dt.tz_convert(ZONES[name]).dt.tz_localize(None)
        )


@pytest.mark.parametrize("every", ["1h", None])
def test_every_format_gives_each_rows_moment(every):
    options = LOCAL | {"start": "2020-03-29", "end": "2020-03-29", "every": every}
    for kind in ("csv", "parquet", "nc"):
        xr_geos.extract("T2M", output=f"out.{kind}", **options)
    table = pd.read_parquet("out.parquet")
    assert table.groupby("station").size().tolist() == [23, 24, 24, 23]

    text = pd.read_csv("out.csv")
    assert pd.to_datetime(text.time, utc=True).tolist() == table.time.tolist()
    assert text[text.station == "b"].time_start.iloc[0] == "2020-03-29 00:00:00-05:00"

    saved = xr.load_dataset("out.nc")[["T2M"]].to_dataframe().reset_index().dropna()
    assert saved.time.dt.tz_localize("UTC").tolist() == table.time.tolist()
    assert saved.local_time.tolist() == table.local_time.tolist()
    assert_array_equal(saved.T2M, table.T2M)


@pytest.mark.parametrize("zones", [{"tz_column": "zone"}, {"tz": "-05:00"}, {}])
def test_mda8_across_pieces_and_a_resume(hours, monkeypatch, zones):
    options = {
        "points": FARMS,
        "every": "1D",
        "how": "mda8",
        "output": "o.parquet",
        **DAYS,
        **zones,
    }
    read = StretchReader.read
    starts = []

    def stopping_once(reader, start, limit):
        starts.append(start)
        if len(starts) == 4:
            raise KeyboardInterrupt
        return read(reader, start, limit)

    monkeypatch.setattr(StretchReader, "read", stopping_once)
    with pytest.raises(KeyboardInterrupt):
        xr_geos.extract("T2M", **options)
    table = pd.read_parquet(xr_geos.extract("T2M", **options))
    assert starts[4] > 0
    for name, rows in table.groupby("station"):
        zone = ZONES[name] if "tz_column" in zones else zones.get("tz", "UTC")
        assert_allclose(rows.T2M, mda8(hours[name], zone), rtol=1e-6)


def test_dated_rows_get_their_own_zones_days(hours):
    rows = FARMS.assign(day=["2020-03-29", "2020-03-28", "2020-03-29", "2020-03-30"])
    options = {"points": rows, "time_column": "day", "tz_column": "zone"}
    table = xr_geos.extract("T2M", every="1D", how=["max", "mda8"], **options)
    assert table.local_time.astype(str).tolist() == rows.day.tolist()
    days = list(zip(rows.name, rows.day, strict=True))
    assert_allclose(table.T2M_max, [hours[name][day].max() for name, day in days], rtol=1e-6)
    expected = [mda8(hours[name], ZONES[name])[day] for name, day in days]
    assert_allclose(table.T2M_mda8, expected, rtol=1e-6)
    with pytest.raises(BadRequestError, match="no clock"):
        xr_geos.extract("T2M", every="6h", **options)


@pytest.mark.parametrize("options", [DAYS, DAYS | {"every": "1D"}, {"time_column": "at"}])
def test_a_hub_gets_what_the_wind_at_its_height_gives(steps_read, options):
    farms = FARMS.assign(at="2020-03-29 10:10") if "time_column" in options else FARMS
    names = ["wind_direction_hub", "T2M", "Wind_Speed_Hub"]
    table = xr_geos.extract(names, points=farms, hub_height_column="hub", **options)
    if "time_column" not in options:
        # Eight fields, each once.
        assert steps_read() == 8 * 72
    assert list(table.attrs["units"]) == ["wind_direction_hub", "T2M", "wind_speed_hub"]
    for row, height in enumerate(FARMS.hub):
        fixed = [f"wind_speed_{height:g}m", f"wind_direction_{height:g}m"]
        expected = xr_geos.extract(fixed, points=farms[row : row + 1], **options)
        own = table[table.hub_height == height]
        assert_array_equal(own[["wind_speed_hub", "wind_direction_hub"]], expected[fixed])


def test_a_hub_outside_the_data_is_empty():
    farms = FARMS.assign(lat=[40.5, 40.2, 10, 41])
    with pytest.warns(xr_geos.GeosWarning, match="c is outside the data"):
        table = xr_geos.extract(
            "wind_speed_hub", "2020-03-28", "2020-03-28", points=farms, hub_height_column="hub"
        )
    assert table.wind_speed_hub.isna().tolist() == [False, False, True, False] * 24


@pytest.mark.parametrize(
    ("names", "options", "error", "message"),
    [
        ("wind_speed_hub", {}, BadRequestError, "needs points= and hub_height_column="),
        ("T2M", {"hub_height_column": "hub"}, BadRequestError, "needs wind_speed_hub"),
        ("T2M", {"tz_column": "zone", "tz": "UTC"}, BadRequestError, "does not go with"),
        ("T2M", {"tz_column": "hub"}, BadFileError, "row.*not a time zone"),
        ("wind_speed_hub", {"hub_height_column": "far"}, BadRequestError, "out of reach"),
    ],
)
def test_refusals(names, options, error, message):
    with pytest.raises(error, match=message):
        xr_geos.extract(names, points=FARMS.assign(far=np.arange(4) + 299), **options)


def test_flags_and_several_statistics(cli, hours):
    FARMS.to_csv("farms.csv", index=False)
    words = (
        "extract --variables T2M wind_speed_hub --points farms.csv --tz-column zone "
        "--hub-height-column hub --start 2020-03-28 --end 2020-03-28 --every 6h "
        "--how T2M=min,max,wind_speed_hub=max -o out.csv"
    )
    assert cli(*words.split()) == (0, "Wrote out.csv: 4 x 4 (places x times)\n", "")
    table = pd.read_csv("out.csv").query("station == 'c'")
    expected = hours["c"]["2020-03-28"].resample("6h").agg(["min", "max"])
    assert_allclose(table[["T2M_min", "T2M_max"]], expected, rtol=1e-6)
    assert table["wind_speed_hub"].notna().all()


@pytest.mark.parametrize(("every", "first"), [("QS-DEC", "2020-03-01"), ("YS-OCT", "2019-10-01")])
def test_periods_that_start_in_any_month(hours, every, first):
    table = xr_geos.extract("T2M", points=FARMS[:1], every=every, min_coverage=0)
    assert table.time.astype(str).tolist() == [first]
    assert_allclose(table.T2M, hours["a"].mean(), rtol=1e-6)
