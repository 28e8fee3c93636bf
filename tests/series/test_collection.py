"""open_collection and open_granules on folders."""

import datetime as dt
import io
import os
import pickle
import shutil
import subprocess
import sys
import textwrap

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_geos
from tests.support.files import geos, minutes, plain_values, rewrite, write
from xr_geos import open_collection, open_granules, samples
from xr_geos.sources.locations import LocalPath

SLV = "M2T1NXSLV"


@pytest.fixture(scope="module")
def shared_days(tmp_path_factory):
    folder = tmp_path_factory.mktemp("days")
    return samples.write_archive(SLV, "2020-01-01", "2020-01-05", folder, variables=["T2M", "PS"])


@pytest.fixture
def days(shared_days, tmp_path):
    return [tmp_path / os.path.basename(shutil.copy(day, tmp_path)) for day in shared_days]


@pytest.fixture
def opened(monkeypatch):
    """The names of the files that are opened."""
    names, open_path = [], LocalPath.open

    def noting(location):
        names.append(os.path.basename(location.name))
        return open_path(location)

    monkeypatch.setattr(LocalPath, "open", noting)
    return names


def change(path, how):
    os.replace(rewrite(path, path.with_name("scratch"), how), path)


@pytest.mark.parametrize(
    ("esdt", "pattern", "name", "end"),
    [
        ("M2T1NXFLX", "hyoffshore-ireland/*", "ULML", None),
        ("M2IMNXASM", "merra2-downloader/*", "U50M", None),
        ("M2I3NPASM", "merra2_webtool/*_Np*", "T", None),
        ("M2T1NXRAD", "pvlib-python/*", "ALBEDO", None),
        ("M2TMNXSLV", "merra2_nasa_wind_speed_analysis/*20200[67]*", "U2M", "2020-07"),
    ],
)
def test_real_runs_equal_a_plain_concatenation(real, esdt, pattern, name, end):
    paths = sorted(real.glob(pattern))
    joined = xr.concat([geos(path) for path in paths], "time")
    entry = xr_geos.open_catalog()[esdt](end=end, root=paths[0].parent)
    for dataset in (entry.to_dask(), open_granules(paths[::-1])):
        np.testing.assert_array_equal(dataset[name], plain_values(paths, name))
        xr.testing.assert_equal(dataset, joined)


def test_two_granules_are_opened_and_then_only_those_needed(days, tmp_path, opened):
    dataset = open_collection(SLV, "2020-01-01", "2020-01-05", root=tmp_path)
    assert set(opened) == {days[0].name, days[-1].name}
    opened.clear()
    dataset["T2M"].sel(time="2020-01-03").load()
    dataset["T2M"].sel(time="2020-01-03T05:30").load()
    assert opened == [days[2].name]


def test_granules_are_found_under_any_name_and_in_any_folder(days, tmp_path):
    expected = plain_values(days, "T2M")
    names = ["{stem}.SUB.nc", "a/b/{name}.nc4", "2020/01/123_{name}", "x/{stem}_subsetted.nc4"]
    for day, name in zip(days, names, strict=False):
        os.renames(day, tmp_path / name.format(stem=day.stem, name=day.name))
    for decoy in (f"{days[0].name}.xml", f"._{days[0].name}", f"{days[1].name}.part"):
        (tmp_path / decoy).write_text("not data")
    samples.write_granule("M2I1NXASM", "2020-01-02", tmp_path, variables=["T2M"])
    if os.name == "posix":
        (tmp_path / "a/loop").symlink_to(tmp_path)
    np.testing.assert_array_equal(open_collection("m2t1nxslv", root=tmp_path)["T2M"], expected)


def test_the_root_comes_from_the_environment(days, tmp_path, monkeypatch):
    monkeypatch.setenv("XR_GEOS_ROOT", str(tmp_path))
    assert open_collection(SLV).sizes["time"] == 120


@pytest.mark.parametrize(
    ("esdt", "old", "new"), [(SLV, "_400", "_401"), ("DFPT1NXSLV", ".V01", ".V02")]
)
def test_the_higher_version_wins(tmp_path, esdt, old, new):
    path = samples.write_granule(esdt, "2020-01-01", tmp_path, variables=["T2M"])
    rewrite(path, tmp_path / path.name.replace(old, new), lambda d: d.assign(T2M=d["T2M"] * 0 + 1))
    assert (open_collection(esdt, root=tmp_path)["T2M"] == 1).all()
    assert (open_granules(tmp_path)["T2M"] == 1).all()


def test_streams_change_with_the_decade(tmp_path):
    paths = samples.write_archive(
        "M2TMNXSLV", "1991-12", "1992-01", tmp_path, variables=["PS"], tree=True
    )
    assert [path.name[:10] for path in paths] == ["MERRA2_100", "MERRA2_200"]
    np.testing.assert_array_equal(
        open_collection("M2TMNXSLV", root=tmp_path)["PS"], plain_values(paths, "PS")
    )


def test_forecast_runs_are_kept_apart(tmp_path):
    span = ("DFPI3NPASM", "2024-05-02", "2024-05-02T06")
    for init in (None, "2024-05-01", "2024-05-01T12"):
        samples.write_archive(*span, tmp_path, variables=["PS"], init=init)
    assert "forecast_period" not in open_collection(*span, root=tmp_path).coords
    run = open_collection("DFPI3NPASM", root=tmp_path, init="2024-05-01T12").load()
    assert (run["forecast_period"] / np.timedelta64(1, "h")).values.tolist() == [12, 15, 18]
    assert minutes(run["forecast_reference_time"]) == "2024-05-01T12:00"
    with pytest.raises(
        xr_geos.MissingGranuleError, match="init=: 2024-05-01T00:00:00, 2024-05-01T12"
    ):
        open_collection("DFPI3NPASM", root=tmp_path, init="2024-04-30")
    with pytest.raises(xr_geos.GranuleMismatchError, match="same forecast run"):
        open_granules(tmp_path)
    with pytest.raises(xr_geos.BadRequestError, match="no forecast runs"):
        open_collection(SLV, root=tmp_path, init="2024-05-01")


def test_across_the_aerosol_upgrade(tmp_path):
    span = ("DFPT3NXADG", "2026-02-25T19", "2026-02-26T05")
    names = ["DMSDP", "BRSV", "DUAERIDX", "OCPHILICDP"]
    paths = samples.write_archive(*span, tmp_path, variables=names)
    with pytest.warns(xr_geos.GeosWarning, match="definition of OCPHILICDP changed on 2026-02-26"):
        dataset = open_collection(*span, root=tmp_path).load()
    assert sorted(dataset) == sorted(names)
    joined = [*plain_values(paths[:2], "SUDP001"), *plain_values(paths[2:], "DMSDP")]
    np.testing.assert_array_equal(dataset["DMSDP"], joined)
    is_absent = (
        dataset[["BRSV", "DUAERIDX"]].isnull().all(["lat", "lon"]).to_dataarray().values.tolist()
    )
    assert is_absent == [[True, True, False, False], [False, False, True, True]]
    assert list(open_collection(*span, root=tmp_path, variables="sudp001")) == ["DMSDP"]


@pytest.mark.parametrize(
    ("start", "end", "first", "last"),
    [
        ("2020-01-02", "2020-01-03", "02T00:30", "03T23:30"),
        ("20200102", "2020/1/2 06", "02T00:30", "02T06:30"),
        ("2 Jan 2020", "January 2, 2020", "02T00:30", "02T23:30"),
        (dt.date(2020, 1, 2), dt.date(2020, 1, 2), "02T00:30", "02T23:30"),
        (dt.datetime(2020, 1, 2, 5, 30), pd.Timestamp("2020-01-03"), "02T05:30", "02T23:30"),
        (
            np.datetime64("2020-01-02T01:00:00.0"),
            np.datetime64("2020-01-02"),
            "02T01:30",
            "02T23:30",
        ),
        (cftime.DatetimeGregorian(2020, 1, 2), pd.Period("2020-01-04"), "02T00:30", "04T23:30"),
        (
            "2020-01-02T00:00+05:30",
            pd.Timestamp("2020-01-02 20:00", tz="America/New_York"),
            "01T18:30",
            "03T00:30",
        ),
    ],
    ids=str,
)
def test_dates_in_every_form(shared_days, start, end, first, last):
    dataset = open_collection(SLV, start, end, root=shared_days[0].parent)
    assert minutes(dataset["time"][[0, -1]]) == [f"2020-01-{first}", f"2020-01-{last}"]


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"start": "03/04/2020"}, "ambiguous"),
        ({"start": "2020-02-30"}, "not a date of the calendar"),
        ({"start": "yesterday"}, "not a date"),
        ({"start": 1.5}, "not a date"),
        ({"start": pd.NaT}, "not a date"),
        ({"end": "9999"}, "from 1900 to 2199"),
        ({"start": "2020-01-03", "end": "2020-01-02"}, "after end"),
        ({"start": "1979", "end": "2020-01-02"}, "before the record.*1980-01-01"),
        ({"start": "2020-01-02T00:40", "end": "2020-01-02T00:50"}, "(?i)no time step"),
        ({"bbox": (1, 1, 2, 2)}, "holds no grid point"),
        ({"bbox": (0, 50, 10, 40)}, "south is above its north"),
        ({"bbox": (0, 10, 20)}, "not four numbers"),
        ({"levels": [850]}, "no vertical axis"),
        ({"variables": ["T2N"]}, "Did you mean T2M"),
        ({"variables": ["SWGDN"]}, "M2T1NXRAD"),
        ({"variables": []}, "empty"),
        ({"missing": "skip"}, "neither"),
        ({"chunks": {"hour": 1}}, "chunks names hour"),
    ],
    ids=str,
)
def test_bad_requests_are_explained(shared_days, keywords, words):
    with pytest.raises(xr_geos.GeosError, match=words) as caught:
        open_collection(SLV, root=shared_days[0].parent, **keywords)
    assert isinstance(caught.value, ValueError)


@pytest.mark.filterwarnings("ignore:Missing steps")
def test_missing_granules_are_listed_or_nan(days, tmp_path):
    expected = plain_values(days, "PS")
    for number in (0, 2):
        days[number].unlink()
        expected[24 * number : 24 * number + 24] = np.nan
    with pytest.raises(FileNotFoundError, match="2020-01-01, 2020-01-03, 2020-01-06 to 2020-01-31"):
        open_collection(SLV, "2020-01", "2020-01", root=tmp_path)
    dataset = open_collection(SLV, "2020-01-01", "2020-01-05", root=tmp_path, missing="nan")
    np.testing.assert_array_equal(dataset["PS"], expected)
    assert open_granules(tmp_path).sizes["time"] == 72
    np.testing.assert_array_equal(open_granules(tmp_path, missing="nan")["PS"], expected[24:])
    with pytest.raises(FileNotFoundError, match="is not a folder"):
        open_collection(SLV, root=tmp_path / "typo")


@pytest.mark.parametrize(
    ("how", "words"),
    [
        (lambda d: d.assign_coords(lon=d["lon"] + 0.625), r"grid \(lon\)"),
        (lambda d: d.isel(lat=slice(None, None, -1)), r"grid \(lat\)"),
        (lambda d: d.transpose("time", "lon", "lat"), "grid for T2M"),
        (lambda d: d.assign_coords(time=d["time"] + np.timedelta64(1, "D")), "time axis"),
        (lambda d: d.isel(time=slice(12)), "time axis: only 12 steps"),
        (lambda d: d.assign_attrs(ShortName="M2I1NXASM"), "collection: M2I1NXASM"),
        (lambda d: d.assign(T2M=d["T2M"].assign_attrs(units="degC")), "unit for T2M"),
        (lambda d: d.drop_vars("T2M"), "no variable T2M"),
    ],
)
@pytest.mark.parametrize("chunks", [None, {}])
def test_a_granule_that_does_not_fit_is_named_when_read(days, tmp_path, how, words, chunks):
    change(days[2], how)
    field = open_collection(SLV, root=tmp_path, chunks=chunks)["T2M"]
    np.testing.assert_array_equal(field[:48], plain_values(days[:2], "T2M"))
    with pytest.raises(xr_geos.GranuleMismatchError, match=f"{days[2].name} has .*{words}"):
        field.load()


def test_a_bad_file_is_never_nan(days, tmp_path):
    days[2].write_bytes(days[2].read_bytes()[:5000])
    with pytest.raises(xr_geos.BadFileError, match=f"{days[2].name} is truncated"):
        open_collection(SLV, root=tmp_path, missing="nan").load()


def test_levels_and_a_box_across_the_dateline(tmp_path):
    paths = samples.write_archive(
        "M2I3NPASM", "2020-01-01", "2020-01-03", tmp_path, variables=["T"]
    )
    options = {"root": tmp_path, "bbox": (160, -20, -160, 20), "levels": [500, 0.1, 850]}
    dataset = open_collection("M2I3NPASM", **options, vertical="top_down")
    assert dataset["lon"].values.tolist() == [165, 180, 195]
    assert dataset["lev"].values.tolist() == [0.1, 500, 850]
    np.testing.assert_array_equal(
        dataset["T"], plain_values(paths, "T")[:, [41, 16, 6], 5:8][..., [23, 0, 1]]
    )
    with pytest.raises(xr_geos.BadRequestError, match="no level 851"):
        open_collection("M2I3NPASM", root=tmp_path, levels=851)
    change(paths[1], lambda d: d.isel(lev=slice(None, None, -1)))
    with pytest.raises(xr_geos.GranuleMismatchError, match="level set"):
        dataset.load()


def test_subsets_with_fewer_steps(days, tmp_path):
    for day, steps in zip(days, ([6, 7], [0], slice(None), [3, 4, 9], [23]), strict=True):
        change(day, lambda d, steps=steps: d.isel(time=steps))
    with pytest.warns(xr_geos.GeosWarning, match="20200101.nc4 lacks 22 steps.*3 more"):
        dataset = open_collection(SLV, root=tmp_path, chunks={})
    np.testing.assert_array_equal(dataset["T2M"], plain_values(days, "T2M"))
    np.testing.assert_array_equal(dataset["time"], plain_values(days, "time"))
    assert dataset.chunks["time"] == (2, 1, 24, 3, 1)
    assert minutes(dataset["time_bnds"][0]) == ["2020-01-01T06:00", "2020-01-01T07:00"]


@pytest.mark.filterwarnings("ignore:Missing steps")
def test_a_short_granule_among_whole_ones_is_padded_on_request(days, tmp_path):
    expected = plain_values(days, "T2M")
    expected[30:48] = np.nan
    change(days[1], lambda d: d.isel(time=slice(6)))
    np.testing.assert_array_equal(
        open_collection(SLV, root=tmp_path, missing="nan")["T2M"], expected
    )


def test_daily_means_under_hourly_names_get_no_hourly_bounds(days, tmp_path):
    for day in days:
        change(day, lambda d: d.coarsen(time=24).mean(keep_attrs=True))
    dataset = open_collection(SLV, root=tmp_path)
    assert dataset.sizes["time"] == 5
    assert "time_bnds" not in dataset


def test_a_replaced_file_is_noticed(days, tmp_path):
    dataset = open_collection(SLV, root=tmp_path)
    before, name = (
        dataset["PS"][30].values,
        open_collection(SLV, root=tmp_path, chunks={})["PS"].data.name,
    )
    assert open_collection(SLV, root=tmp_path, chunks={})["PS"].data.name == name
    change(days[1], lambda d: d.assign(PS=d["PS"].copy(data=d["PS"] + 1)))
    np.testing.assert_array_equal(dataset["PS"][30], before + 1)
    assert open_collection(SLV, root=tmp_path, chunks={})["PS"].data.name != name


def test_attributes_describe_the_series(shared_days):
    attrs = open_collection(
        SLV, "2020-01-02", "2020-01-04", root=shared_days[0].parent, bbox=(0, 0, 30, 15)
    ).attrs
    assert (attrs["time_coverage_start"], attrs["time_coverage_end"]) == (
        "2020-01-02T00:00:00Z",
        "2020-01-05T00:00:00Z",
    )
    assert (attrs["geospatial_lat_max"], attrs["doi"]) == (15, "10.5067/VJAFPLI1CSIV")
    assert "synthetic" in attrs
    assert not {"Filename", "RangeEndingDate", "NorthernmostLatitude"} & attrs.keys()


def test_a_variable_that_the_table_lacks_is_served(tmp_path):
    fields = {"T2M": (None, {}), "Var_T2M": (None, {"units": "K K"})}
    write(tmp_path / "MERRA2_400.tavgM_2d_slv_Nx.202001.nc4", times=[0], fields=fields)
    assert open_collection("M2TMNXSLV", root=tmp_path, variables="var_t2m")["Var_T2M"].max() == 11


def test_open_granules_on_renamed_files_and_file_objects(days, tmp_path):
    expected = plain_values(days, "T2M")
    objects = [io.BytesIO(day.read_bytes()) for day in reversed(days)]
    for day, letter in zip(days, "edcba", strict=True):
        day.rename(tmp_path / f"{letter}.nc")
    for granules in (objects, str(tmp_path / "*.nc")):
        dataset = open_granules(granules, end="2020-01-04")
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(dataset))["T2M"], expected[:96])
        assert dataset.geos.collection.esdt == SLV
    shutil.copy(tmp_path / "a.nc", tmp_path / "copy.nc")
    with pytest.raises(xr_geos.GranuleMismatchError, match=r"copy\.nc overlap"):
        open_granules(tmp_path)
    with pytest.raises(xr_geos.MissingGranuleError, match="No file matches"):
        open_granules(tmp_path / "*.hdf")


def test_open_granules_refuses_mixed_collections(days, tmp_path):
    samples.write_granule("M2I1NXASM", "2020-01-06", tmp_path, variables=["T2M"])
    with pytest.raises(xr_geos.GranuleMismatchError, match="different collections"):
        open_granules(tmp_path)


def test_many_granules_under_a_low_limit_of_open_files(tmp_path):
    pytest.importorskip("resource", reason="limits on open files need POSIX")
    for hour in pd.date_range("2020-01-01 00:30", periods=150, freq="h"):
        name = f"GEOS.fp.asm.tavg1_2d_slv_Nx.{hour:%Y%m%d_%H%M}.V01.nc4"
        write(tmp_path / name, times=[0], time_units=f"minutes since {hour}")
    script = """
        import resource, sys, xr_geos
        resource.setrlimit(resource.RLIMIT_NOFILE, (32, 32))
        print(float(xr_geos.open_collection("DFPT1NXSLV", root=sys.argv[1], chunks={}).T2M.sum()))
    """
    output = subprocess.check_output([sys.executable, "-c", textwrap.dedent(script), tmp_path])
    assert float(output) == 150 * sum(range(12))
