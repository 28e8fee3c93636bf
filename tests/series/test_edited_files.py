"""Files that users have cut, merged, renamed or averaged. All are synthetic unless said."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_geos
from tests.support.files import geos, minutes, plain_values, rewrite
from xr_geos import GranuleMismatchError, open_collection, open_granules, samples


@pytest.fixture
def days(tmp_path):
    folder = tmp_path / "whole"
    return samples.write_archive("M2T1NXSLV", "2020-01-01", "2020-01-04", folder, variables=["T2M"])


@pytest.fixture
def mine(tmp_path):
    (tmp_path / "mine").mkdir()
    return tmp_path / "mine"


def joined(paths):
    return xr.concat([xr.load_dataset(path, engine="netcdf4") for path in paths], "time")


def test_days_cut_to_different_single_levels_do_not_join(tmp_path, mine):
    paths = samples.write_archive(
        "M2I3NPASM", "2020-01-01", "2020-01-03", tmp_path, variables=["T"]
    )
    for path, level in zip(paths, [850, 500, 850], strict=True):
        rewrite(path, mine / path.name, lambda day, at=level: day.sel(lev=at).drop_encoding())
    with pytest.raises(GranuleMismatchError, match=r"20200102.*500"):
        open_collection("M2I3NPASM", root=mine).load()


def test_a_field_without_time_must_not_differ_from_day_to_day(days, mine):
    for path in days:
        rewrite(path, mine / path.name, lambda day: day.assign(TMAX=day["T2M"].max("time")))
    with pytest.raises(GranuleMismatchError, match="TMAX has no time axis"):
        open_collection("M2T1NXSLV", root=mine)
    assert open_collection("M2T1NXSLV", root=mine, variables="T2M").sizes["time"] == 96


@pytest.mark.parametrize("day", [1, 2, 3, 4])
def test_merged_files_under_the_names_of_their_first_days(days, mine, day):
    for part in (days[:2], days[2:]):
        joined(part).drop_encoding().to_netcdf(mine / part[0].name)
    dataset = open_granules(mine, start=f"2020-01-0{day}")
    np.testing.assert_array_equal(dataset["T2M"], plain_values(days[day - 1 :], "T2M"))


def test_a_start_after_the_last_file(days):
    with pytest.raises(xr_geos.BadRequestError, match=r"No time step.*2020-01-04T23:30"):
        open_granules(days, start="2020-01-06")


@pytest.mark.filterwarnings("ignore:Missing steps")
def test_a_gap_between_renamed_files_is_filled(days, mine):
    for number in (0, 2):
        shutil.copy(days[number], mine / f"day{number}.nc")
    is_gap = open_granules(mine, missing="nan")["T2M"].isnull().all(["lat", "lon"])
    assert is_gap.values.tolist() == [False] * 24 + [True] * 24 + [False] * 24


@pytest.mark.parametrize("second_run", ["2024-05-02", None])
def test_renamed_files_of_different_runs_do_not_join(tmp_path, mine, second_run):
    for hour, init in enumerate(["2024-05-01", second_run]):
        when = f"2024-05-02T0{hour}"
        [path] = samples.write_archive(
            "DFPT1NXSLV", when, when, tmp_path, variables=["T2M"], init=init
        )
        shutil.copy(path, mine / f"{hour}.nc")
    with pytest.raises(GranuleMismatchError, match="not of the same forecast run"):
        open_granules(mine)


def test_a_span_of_one_file_whose_times_are_out_of_order(days, mine):
    joined([days[2], days[0], days[1]]).drop_encoding().to_netcdf(mine / "a.nc")
    later = open_granules(mine, start="2020-01-02")
    np.testing.assert_array_equal(later["T2M"], plain_values([days[2], days[1]], "T2M"))


def test_a_span_cannot_be_cut_from_another_calendar(days, mine):
    joined(days).drop_encoding().convert_calendar("noleap").to_netcdf(mine / "a.nc")
    with pytest.raises(xr_geos.BadRequestError, match="not dates of the standard calendar"):
        open_granules(mine, start="2020-01-02")


def test_collection_overrides_what_the_files_claim(days, mine):
    for number, path in enumerate(days):
        day = xr.load_dataset(path, engine="netcdf4").drop_encoding()
        day.attrs = {"ShortName": "M2T1NXRAD"}
        day.to_netcdf(mine / f"{number}.nc")
    dataset = open_granules(mine, collection="M2T1NXSLV").load()
    assert dataset.geos.collection.esdt == "M2T1NXSLV"


def test_months_saved_with_a_scalar_time_join(tmp_path, mine):
    paths = samples.write_archive("M2TMNXSLV", "2020-01", "2020-03", tmp_path, variables=["T2M"])
    for number, path in enumerate(paths):
        geos(path).squeeze().to_netcdf(mine / f"{number}.nc")
    dataset = open_granules(mine)
    np.testing.assert_array_equal(dataset["T2M"], plain_values(paths, "T2M"))
    assert minutes(dataset["time_bnds"][1]) == ["2020-02-01T00:00", "2020-03-01T00:00"]


def test_bounds_left_empty_by_a_reindex_come_back_empty(days, mine):
    hours = pd.date_range("2019-12-31T23:30", periods=3, freq="h")
    geos(days[0]).reindex(time=hours).to_netcdf(mine / "a.nc")
    bounds = minutes(geos(mine / "a.nc")["time_bnds"])
    assert bounds[:2] == [["NaT", "NaT"], ["2020-01-01T00:00", "2020-01-01T01:00"]]


def test_times_shifted_away_from_their_bounds_are_warned_of(days, mine):
    day = geos(days[0])
    shifted = day["time"].copy(data=day["time"].values + np.timedelta64(8, "h"))
    day.assign_coords(time=shifted).to_netcdf(mine / "a.nc")
    with pytest.warns(xr_geos.GeosWarning, match="outside its own time_bnds"):
        geos(mine / "a.nc")


def test_a_server_side_subset_that_was_then_averaged_gets_no_hourly_bounds(days, mine):
    def coarsened(day):
        day.attrs["history"] = "Hyrax-1.16.3 http://127.0.0.1/a.nc4?T2M[0:23][0:12][0:23]"
        return day.coarsen(time=3).mean().drop_encoding()

    assert "time_bnds" not in geos(rewrite(days[0], mine / "a.nc", coarsened))


def test_a_month_merged_with_constants_keeps_its_time(tmp_path, mine):
    constants = samples.write_granule("M2C0NXASM", None, tmp_path, variables=["FRLAND"])
    month = samples.write_granule("M2TMNXSLV", "2020-07", tmp_path, variables=["T2M"])
    xr.merge([geos(constants), geos(month)], compat="override").to_netcdf(mine / "a.nc")
    assert minutes(geos(mine / "a.nc")["time"]) == ["2020-07-01T00:30"]


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
def test_the_largest_value_of_a_users_packing_is_not_missing(days, mine):
    field = xr.load_dataset(days[0], engine="netcdf4")["T2M"]
    assert "fmissing_value" in field.attrs
    low, high = float(field.min()), float(field.max())
    step = (high - low) / 65535
    packing = {"dtype": "int16", "scale_factor": step, "add_offset": low + 32768 * step}
    field.to_netcdf(mine / "a.nc", encoding={"T2M": packing})
    np.testing.assert_allclose(geos(mine / "a.nc")["T2M"], field, atol=step)


def test_a_field_turned_to_celsius_is_not_called_kelvin(days, mine):
    def in_celsius(day):
        day["T2M"] = (day["T2M"] - 273.15).drop_attrs(deep=False)
        return day

    assert "units" not in geos(rewrite(days[0], mine / "a.nc", in_celsius))["T2M"].attrs


def test_levels_turned_to_pascals_come_back_round(tmp_path, mine):
    def in_pascals(day):
        pascals = day["lev"].values.astype("f4").astype("f8") * 100
        return day.assign_coords(lev=("lev", pascals, {"units": "Pa"})).drop_encoding()

    path = samples.write_granule("M2I3NPASM", "2020-01-01", tmp_path, variables=["T"])
    levels = geos(rewrite(path, mine / "a.nc", in_pascals))["lev"].values
    assert levels[-5:].tolist() == [0.7, 0.5, 0.4, 0.3, 0.1]
