"""The engine as a citizen of xarray."""

import copy
import io
import multiprocessing
import os
import pickle
import shutil
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor

import cftime
import h5py
import netCDF4
import numpy as np
import psutil
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xr_geos
from tests.support.files import geos, plain_values, write
from xr_geos import samples


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    folder = tmp_path_factory.mktemp("days")
    return samples.write_archive("M2T3NPRAD", "2020-01-01", "2020-01-02", folder)


@pytest.fixture(scope="module")
def loaded(paths):
    return geos(paths[0]).load()


def python(code):
    return subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, text=True
    ).stdout


def indexer(length):
    one = st.integers(-length, length - 1)
    return st.one_of(
        one,
        st.builds(slice, one | st.none(), one | st.none(), st.sampled_from([1, 2, -1, -3])),
        st.lists(one, max_size=4).map(lambda found: np.array(found, int)),
        st.lists(one, min_size=3, max_size=3).map(lambda found: xr.Variable("point", found)),
    )


@pytest.fixture(scope="module")
def lazy_and_plain(paths):
    datasets = geos(paths[0], cache=False), xr.load_dataset(paths[0], engine="netcdf4")
    return [dataset["CLOUD"].variable for dataset in datasets]


@settings(max_examples=100)
@given(st.data())
def test_lazy_indexing_equals_indexing_in_memory(lazy_and_plain, data):
    field, expected = lazy_and_plain
    key = {dim: data.draw(indexer(length)) for dim, length in field.sizes.items()}
    # xarray's own lazy layer fails on an empty slice that runs backward.
    if any(isinstance(k, slice) and not range(field.sizes[d])[k] for d, k in key.items()):
        key = {d: slice(0, 0) if isinstance(k, slice) else k for d, k in key.items()}
    assert field.isel(key).equals(expected.isel(key))
    assert field.isel(key).T.equals(expected.isel(key).T)


def test_an_index_out_of_range_is_an_index_error(paths):
    with pytest.raises(IndexError):
        geos(paths[0])["CLOUD"].variable[:, [0, 42]].load()


def test_every_kind_of_source_gives_the_same_dataset(paths, loaded, tmp_path):
    content = paths[0].read_bytes()
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("inner.nc4", content)
    with (
        paths[0].open("rb") as file,
        zipfile.ZipFile(tmp_path / "a.zip").open("inner.nc4") as inner,
    ):
        sources = [
            str(paths[0]),
            paths[0].as_uri(),
            content,
            memoryview(content),
            io.BytesIO(content),
        ]
        for source in [*sources, file, inner]:
            with geos(source) as dataset:
                xr.testing.assert_identical(copy.deepcopy(dataset).load(), loaded)
        assert not file.closed
        assert not inner.closed


def test_file_objects_that_cannot_serve_say_why(paths, tmp_path):
    with paths[0].open() as text, pytest.raises(xr_geos.BadRequestError, match='mode "rb"'):
        geos(text)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(paths[0], "inner.nc4")
    with zipfile.ZipFile(tmp_path / "a.zip").open("inner.nc4") as inner:
        dataset = geos(inner)
    with pytest.raises(xr_geos.FileAccessError, match=r"was closed.*\.load\(\)"):
        dataset.load()


def test_a_lazy_dataset_pickles_without_its_values(paths, loaded, tmp_path, monkeypatch):
    monkeypatch.chdir(paths[0].parent)
    for source in (paths[0].name, paths[0].open("rb")):
        pickled = pickle.dumps(geos(source))
        assert len(pickled) < loaded.nbytes / 20
    source.close()
    monkeypatch.chdir(tmp_path)
    xr.testing.assert_identical(pickle.loads(pickled).load(), loaded)


def test_no_handle_stays_open_and_a_closed_dataset_still_reads(paths, loaded):
    dataset = geos(paths[0])
    dataset["CLOUD"].load()
    assert str(paths[0]) not in [file.path for file in psutil.Process().open_files()]
    dataset.close()
    xr.testing.assert_identical(dataset.load(), loaded)


def test_it_reads_while_other_libraries_hold_the_file(paths, loaded):
    with h5py.File(paths[0]), netCDF4.Dataset(paths[0]):
        xr.testing.assert_identical(geos(paths[0]).load(), loaded)


def test_a_file_replaced_after_opening_is_an_error(paths, tmp_path):
    path = shutil.copy(paths[0], tmp_path / "a.nc4")
    dataset = geos(path, cache=False)
    dataset["CLOUD"].to_numpy()
    os.replace(shutil.copy(paths[1], tmp_path / "b.nc4"), path)
    with pytest.raises(xr_geos.FileChangedError, match="Open it again"):
        dataset["CLOUD"].to_numpy()


def test_chunks_and_open_mfdataset(paths):
    assert geos(paths[0], chunks={})["CLOUD"].chunks == ((8,), (42,), (13,), (24,))
    assert geos(paths[0], chunks={"time": 3})["CLOUD"].chunks[0] == (3, 3, 2)
    with xr.open_mfdataset(paths, engine="geos", vertical="top_down") as dataset:
        np.testing.assert_array_equal(dataset["CLOUD"], plain_values(paths, "CLOUD")[:, ::-1])
        assert dataset["time_bnds"].shape == (16, 2)
        assert dataset.geos.collection.esdt == "M2T3NPRAD"


def test_drop_variables(paths):
    assert "CLOUD" not in geos(paths[0], drop_variables="CLOUD")
    dataset = geos(paths[0], drop_variables=["time_bnds", "lev", "absent"])
    assert set(dataset.coords) == {"time", "lat", "lon"}
    assert "bounds" not in dataset["time"].attrs
    assert set(geos(paths[0], drop_variables="time").coords) == {"lev", "lat", "lon"}


def test_mask_and_scale_off_gives_the_stored_numbers(paths):
    for setting in (False, {"CLOUD": False}):
        dataset = geos(paths[0], mask_and_scale=setting)
        assert dataset["CLOUD"].max() == dataset["CLOUD"].attrs["_FillValue"] == np.float32(1e15)
    assert dataset["DTDTLWR"].isnull().any()
    assert "_FillValue" not in geos(paths[0], decode_cf=False)["CLOUD"].encoding


@pytest.mark.filterwarnings("ignore:Usage of 'use_cftime'")
def test_the_time_keywords(paths):
    raw = geos(paths[0], decode_times=False)
    assert raw["time"].attrs["units"] == "minutes since 2020-01-01 01:30:00"
    assert raw["time"].values[:2].tolist() == [0, 180]
    assert raw["time_bnds"].values[0].tolist() == [-90, 90]
    for keywords in ({"use_cftime": True}, {"decode_times": xr.coders.CFDatetimeCoder(True)}):
        dataset = geos(paths[0], **keywords)
        assert dataset["time"].values[0] == cftime.DatetimeGregorian(2020, 1, 1, 1, 30)
        assert dataset["time_bnds"].values[0, 1] == cftime.DatetimeGregorian(2020, 1, 1, 3)
    in_seconds = geos(paths[0], decode_times=xr.coders.CFDatetimeCoder(time_unit="s"))
    assert in_seconds["time"].dtype == in_seconds["time_bnds"].dtype == "M8[s]"


def test_the_other_decoding_keywords(tmp_path):
    extra = {"label": (("letter",), np.array(list("abc"), "S1"), {})}
    fields = {"T2M": (None, {"units": "days"})}
    path = write(tmp_path / "a.nc", fields=fields, extra=extra, ShortName="M2T1NXSLV")
    assert geos(path)["label"].item() == b"abc"
    assert geos(path, concat_characters=False)["label"].shape == (3,)
    assert geos(path, decode_timedelta=True)["T2M"].dtype.kind == "m"
    assert geos(path, decode_timedelta=False)["T2M"].dtype == geos(path)["T2M"].dtype == "f4"
    assert "time_bnds" in geos(path, decode_coords=False).data_vars
    assert geos(path, decode_coords="all")["time"].encoding["bounds"] == "time_bnds"
    assert not geos(path, create_default_indexes=False).xindexes


def test_bad_keywords(paths):
    with pytest.raises(xr_geos.BadRequestError, match="native, top_down, bottom_up"):
        geos(paths[0], vertical="up")
    with pytest.raises(xr_geos.UnknownNameError, match="M2T3NPRAD"):
        geos(paths[0], collection="M2T3NPRAT")


def test_many_threads_open_and_read_at_once(paths, loaded):
    shared = geos(paths[0], cache=False)

    def agrees(step):
        dataset = geos(paths[0]) if step % 4 == 0 else shared
        return dataset["CLOUD"][step % 8].equals(loaded["CLOUD"][step % 8])

    with ThreadPoolExecutor(16) as pool:
        assert all(pool.map(agrees, range(160)))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_fork_while_other_threads_read(paths, loaded):
    dataset = geos(paths[0], cache=False)

    def child():
        sys.exit(not (dataset.equals(loaded) and geos(paths[0]).equals(loaded)))

    with ThreadPoolExecutor(2) as pool:
        busy = [pool.submit(lambda: geos(paths[0]).load()) for _ in range(12)]
        children = [multiprocessing.get_context("fork").Process(target=child) for _ in range(3)]
        for process in children:
            process.start()
        for process in children:
            process.join(60)
            process.kill()
        assert all(future.result().equals(loaded) for future in busy)
    assert [process.exitcode for process in children] == [0, 0, 0]


@pytest.mark.parametrize("imports", ["h5py, netCDF4", "netCDF4, h5py"])
def test_h5py_and_netcdf4_in_either_order(paths, imports):
    # Given our engine's name, xarray would spend seconds on importing every other engine.
    program = f"""if True:
        import {imports}, xarray as xr
        from xr_geos.backend import GeosBackend
        ours = xr.open_dataset({str(paths[0])!r}, engine=GeosBackend)
        theirs = xr.open_dataset({str(paths[0])!r}, engine="netcdf4")
        print(ours.CLOUD.variable.equals(theirs.CLOUD.variable))
    """
    assert python(program) == "True\n"


def test_the_entry_point_imports_nothing_heavy():
    added = python(
        "import sys, xarray; before = set(sys.modules); import xr_geos.backend;"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    assert set(added.split()) - sys.stdlib_module_names == {"xr_geos"}


def test_plain_xarray_is_left_as_it_was(paths):
    assert not xr.backends.list_engines()["geos"].guess_can_open(paths[0])
    with xr.open_dataset(paths[0]) as dataset:
        assert "time_bnds" not in dataset
        assert 0 not in dataset["lat"]
