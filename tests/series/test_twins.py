"""A granule is read by comparing its header with a known one. That must miss no difference."""

import os
import shutil
import warnings
from unittest import mock

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xr_geos
from benchmarks import true_layout
from tests.support.files import plain_values, rewrite
from tests.support.servers import FileServer
from xr_geos import open_collection, samples
from xr_geos.formats import open_raw
from xr_geos.formats.hdf5 import header
from xr_geos.series.granules import GranuleSeries

SLV, NAMES = "M2T1NXSLV", ["T2M", "PS", "U10M"]


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("twins")
    return samples.write_archive(
        SLV,
        "2020-01-01",
        "2020-01-05",
        folder,
        variables=[*NAMES, *["TS", "TQV", "SLP", "V10M", "QV2M", "TO3"]],
    )


@pytest.fixture
def days(originals, tmp_path):
    return [shutil.copy(path, tmp_path) for path in originals]


@pytest.fixture
def by_library(monkeypatch):
    """The names of the files whose headers the library reads, once for each pass."""
    names, read = [], header._HeaderReader.__init__

    def noting(self, source, *arguments):
        names.append(os.path.basename(source.name))
        read(self, source, *arguments)

    monkeypatch.setattr(header._HeaderReader, "__init__", noting)
    return names


def outcome(root):
    """The values, or the error; and the warnings."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        try:
            result = open_collection(SLV, root=root, variables=NAMES)["T2M"].values.tobytes()
        except xr_geos.GeosError as error:
            result = type(error), str(error)
    return result, [str(each.message) for each in raised]


def outcome_in_full(root):
    with mock.patch.dict(os.environ, XR_GEOS_TWINS="0"):
        return outcome(root)


@pytest.mark.parametrize("variables", [NAMES, None])
@pytest.mark.parametrize("chunks", [None, {}])
def test_twins_never_reach_the_library(days, tmp_path, by_library, variables, chunks):
    dataset = open_collection(SLV, root=tmp_path, variables=variables, chunks=chunks)
    by_library.clear()
    with mock.patch.object(
        GranuleSeries, "_check_twin", autospec=True, side_effect=GranuleSeries._check_twin
    ) as check:
        loaded = dataset[NAMES].load()
    for name in NAMES:
        assert_array_equal(loaded[name], plain_values(days, name))
    assert by_library == []
    assert sorted(call.args[1] for call in check.call_args_list) == [0, 1, 2, 3, 4]


def test_other_formats_are_read_once_for_all_variables(days, tmp_path):
    for day in days:
        xr.load_dataset(day, decode_cf=False)[NAMES].drop_encoding().to_netcdf(
            day, format="NETCDF3_64BIT"
        )
    dataset = open_collection(SLV, root=tmp_path, variables=NAMES)
    with mock.patch("xr_geos.series.outlines.open_raw", wraps=open_raw) as opening:
        assert_array_equal(dataset.load()["PS"], plain_values(days, "PS"))
    assert opening.call_count == len(days)


def set_attribute(owner, name, value):
    return lambda file: (file[owner] if owner else file).setncattr(name, value)


def set_value(name, value):
    return lambda file: file[name].__setitem__(3, value)


CHANGES = {
    "units": set_attribute("T2M", "units", "degC"),
    "no units": lambda file: file["T2M"].delncattr("units"),
    "scale": set_attribute("T2M", "scale_factor", np.float32(2)),
    "offset": set_attribute("T2M", "add_offset", np.float32(1)),
    "fill": lambda file: file["T2M"].setncattr("missing_value", file["T2M"][0, 0, 0]),
    "collection": set_attribute(None, "ShortName", "M2I1NXASM"),
    "collection, as a string": lambda file: file.setncattr_string("ShortName", "M2I1NXASM"),
    "epoch": set_attribute("time", "units", "minutes since 2020-01-04 00:30:00"),
    "time unit": set_attribute("time", "units", "hours since 2020-01-03 00:30:00"),
    "calendar": set_attribute("time", "calendar", "360_day"),
    "time": set_value("time", 181),
    "one more step": lambda file: file["time"].__setitem__(24, 1440),
    "lat": set_value("lat", 1.25),
    "lon": set_value("lon", 1.25),
    "westward": set_attribute("lon", "units", "degrees_west"),
    "renamed": lambda file: file.renameVariable("T2M", "T2"),
    "swapped": lambda file: [
        file.renameVariable(*pair) for pair in (("T2M", "x"), ("TS", "T2M"), ("x", "TS"))
    ],
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_difference_has_the_effect_that_it_has_in_the_full_reader(days, tmp_path, change):
    usual = outcome(tmp_path)
    with netCDF4.Dataset(days[2], "a") as file:
        file.set_auto_maskandscale(False)
        CHANGES[change](file)
    assert outcome(tmp_path) == outcome_in_full(tmp_path)
    assert outcome(tmp_path) != usual


@pytest.mark.parametrize(
    "change",
    [
        set_attribute(None, "history", "edited " * 2000),
        set_attribute(None, "ProductionDateTime", "a text of another length"),
        set_attribute("T2M", "comment", "no bearing on the values"),
        lambda file: file["time"].setncattr_string("units", file["time"].units),
    ],
)
def test_a_note_leaves_a_granule_a_twin(days, tmp_path, by_library, change):
    with netCDF4.Dataset(days[2], "a") as file:
        change(file)
    assert_array_equal(open_collection(SLV, root=tmp_path)["T2M"], plain_values(days, "T2M"))
    assert os.path.basename(days[2]) not in by_library


def test_twins_may_count_time_from_one_epoch(days, tmp_path, by_library):
    for number, day in enumerate(days):
        with netCDF4.Dataset(day, "a") as file:
            file["time"].units = "minutes since 2020-01-01 00:30:00"
            file["time"][:] = 1440 * number + 60 * np.arange(24)
    assert_array_equal(open_collection(SLV, root=tmp_path)["T2M"], plain_values(days, "T2M"))
    assert os.path.basename(days[2]) not in by_library
    shutil.copy(days[1], days[2])
    with pytest.raises(xr_geos.GranuleMismatchError, match="different time axis"):
        open_collection(SLV, root=tmp_path)["T2M"].load()


def test_axes_that_have_changed_places_are_noticed(tmp_path):
    box = {"bbox": (0, 0, 2.5, 2), "variables": NAMES}
    days = samples.write_archive(SLV, "2020-01-01", "2020-01-03", tmp_path, **box)
    for number, day in enumerate(days):
        order = ("time", "lon", "lat") if number == 1 else ("time", "lat", "lon")
        os.replace(rewrite(day, tmp_path / "new", lambda ds, o=order: ds.transpose(*o)), day)
    with pytest.raises(xr_geos.GranuleMismatchError, match="grid for T2M"):
        open_collection(SLV, root=tmp_path)["T2M"].load()


def test_a_second_kind_of_header_becomes_a_model_too(days, tmp_path, by_library):
    for day in days[1:4]:
        with netCDF4.Dataset(day, "a") as file:
            file.createVariable("EXTRA", "f4", ("lat", "lon"))
    dataset = open_collection(SLV, root=tmp_path, variables="T2M")
    by_library.clear()
    previous = xr_geos.set_threads(1)
    try:
        assert_array_equal(dataset["T2M"], plain_values(days, "T2M"))
    finally:
        xr_geos.set_threads(previous)
    assert by_library == [os.path.basename(days[1])]


def test_one_variables_fault_does_not_stop_another(days, tmp_path):
    with netCDF4.Dataset(days[2], "a") as file:
        file.renameVariable("PS", "other")
    dataset = open_collection(SLV, root=tmp_path, variables=NAMES)
    assert_array_equal(dataset["T2M"], plain_values(days, "T2M"))
    with pytest.raises(xr_geos.GranuleMismatchError, match="has no variable PS"):
        dataset["PS"].load()


def test_a_damaged_header_gives_the_right_values_or_an_error(days, tmp_path):
    dataset = open_collection(SLV, root=tmp_path, variables="T2M", time_bounds=False)
    expected, random = plain_values(days, "T2M")[48:72], np.random.default_rng(13)
    with open(days[2], "rb") as file:
        whole = file.read()
    used = np.flatnonzero(np.frombuffer(whole[: whole.index(b"TREE\1", 30_000)], np.uint8))
    refused = 0
    for at in random.choice(used, 400):
        with open(days[2], "wb") as file:
            file.write(whole[:at] + bytes([whole[at] ^ 1 << random.integers(8)]) + whole[at + 1 :])
        dataset.close()
        try:
            assert_array_equal(dataset["T2M"][48:72], expected)
        except xr_geos.GeosError:
            refused += 1
    assert refused > 20


def test_the_benchmarks_granules_have_the_real_files_order_of_chunks(shared):
    table = pd.read_csv(
        shared / "facts/merra2_slv_20190501_chunks.tsv", sep="\t", comment="#", dtype=str
    )
    real = [
        pair for pair in zip(table["variable"], table["index"], strict=True) if pair[0] != "DISPH"
    ]
    names = [name for name in xr_geos.collection(SLV).variables if name != "DISPH"]
    order = true_layout.chunk_order(names)
    assert [(name, ".".join(map(str, cell or [0]))) for name, cell in order] == real


def test_the_true_layout_on_a_server(tmp_path, by_library):
    names, options = ["T2M", "PS"], {"names": ["T2M", "PS", "TS"], "tile": (3, 2)}
    dates = np.arange("2020-01-01", "2020-01-04", dtype="M8[D]")
    paths = [true_layout.write_day(tmp_path, day, names, **options) for day in dates]
    with FileServer(tmp_path) as server:
        for column, most in ((300, 1_000_000 * 2), (400, 10_000)):
            server.log.clear()
            by_library.clear()
            dataset = open_collection(
                SLV, "2020-01-01", "2020-01-03", root=server.url, variables=names
            )
            point = dataset.isel(lat=280, lon=column).load()
            for name in names:
                with h5py.File(paths[1]) as file:
                    assert_array_equal(point[name][24:48], file[name][:, 280, column])
            assert server.sent < 3 * most
            # One pass over each end: the library never has to start again.
            assert sorted(by_library) == [paths[0].name, paths[2].name]


def months_without_coordinates(real, folder):
    """Copy a real Hyrax subset, whose place only its history gives, to four months."""
    source = real / "merra2_nasa_wind_speed_analysis/MERRA2_400.tavgM_2d_slv_Nx.202006.nc4"
    paths = []
    for month in ("202003", "202004", "202005", "202006"):
        paths.append(shutil.copyfile(source, folder / source.name.replace("202006", month)))
        with netCDF4.Dataset(paths[-1], "a") as file:
            for key in {"Filename", "GranuleID", "history"}.intersection(file.ncattrs()):
                file.setncattr(key, file.getncattr(key).replace("202006", month))
    return paths


def test_subsets_without_coordinates_are_twins_only_at_one_place(real, tmp_path, by_library):
    paths = months_without_coordinates(real, tmp_path)
    field = open_collection("M2TMNXSLV", root=tmp_path)["U2M"]
    assert_array_equal(field, plain_values(paths, "U2M"))
    assert paths[2].name not in by_library

    with netCDF4.Dataset(paths[2], "a") as file:
        file.history = file.history.replace("337:1:337", "338:1:338")
    with pytest.raises(xr_geos.GranuleMismatchError, match=r"202005.*grid \(lon\)"):
        open_collection("M2TMNXSLV", root=tmp_path).load()


def test_days_cut_to_some_hours_have_their_times_read_as_twins(days, tmp_path, by_library):
    for day in days:
        os.replace(rewrite(day, tmp_path / "new", lambda ds: ds.isel(time=slice(6, 9))), day)
    field = open_collection(SLV, root=tmp_path, variables="T2M")["T2M"]
    assert field.time.dt.hour.values.tolist() == [6, 7, 8] * 5
    assert field.time.dt.day.values.tolist() == np.repeat([1, 2, 3, 4, 5], 3).tolist()
    assert_array_equal(field, plain_values(days, "T2M"))
    assert os.path.basename(days[2]) not in by_library
