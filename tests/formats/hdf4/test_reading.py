"""The HDF4 reader against pyhdf, on synthetic files."""

import ctypes
import io
import multiprocessing
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from pyhdf import _hdfext
from pyhdf.SD import SD, SDC

from xr_geos import samples
from xr_geos.backend import GeosBackend
from xr_geos.errors import FileChangedError, MissingDependencyError
from xr_geos.formats.hdf4 import library
from xr_geos.formats.hdf4.header import open_hdf4
from xr_geos.sources.files import LocalFile

SHAPE = (3, 5, 19, 23)
CODES = {"i2": SDC.INT16, "f4": SDC.FLOAT32, "f8": SDC.FLOAT64}


class ChunkDefinition(ctypes.Structure):
    """HDF_CHUNK_DEF of hproto.h: 32 chunk lengths, the coder, the model, then their settings."""

    _fields_ = (("numbers", ctypes.c_int32 * 44),)


def set_chunks(array, lengths, deflated):
    try:
        call = ctypes.CDLL(_hdfext.__file__).SDsetchunk
    except AttributeError:
        pytest.skip("pyhdf cannot write chunks, and its library cannot be reached here")
    definition = ChunkDefinition()
    definition.numbers[: len(lengths)] = lengths
    definition.numbers[32], definition.numbers[34] = SDC.COMP_DEFLATE, 2
    assert call(array._id, definition, 3 if deflated else 1) == 0


def write(path, layout, dtype):
    values = np.random.default_rng(1).integers(0, 100, SHAPE).astype(dtype)
    file = SD(str(path), SDC.WRITE | SDC.CREATE)
    arrays = [
        file.create(name, CODES[dtype], (SDC.UNLIMITED, *SHAPE[1:]) if "grown" in layout else SHAPE)
        for name in "AB"
    ]
    for array in arrays:
        array.setfillvalue(101)
        if "chunked" in layout:
            set_chunks(array, (1, 2, 8, 23), "deflated" in layout)
        elif "deflated" in layout:
            array.setcompress(SDC.COMP_DEFLATE, 5)
        elif "run-length" in layout:
            array.setcompress(SDC.COMP_RLE)
    if "reopened" in layout:  # GMAO's writer defines a file, closes it, and fills it later.
        for array in arrays:
            array.endaccess()
        file.end()
        file = SD(str(path), SDC.WRITE)
        arrays = [file.select(name) for name in "AB"]
        if "annotated" in layout:
            arrays[1].units = "K"
    if "unwritten" not in layout and "steps" not in layout:
        for array in arrays:
            array.set(values)
    if "steps" in layout:
        for step in range(2):
            for array in arrays:
                array[step : step + 1] = values[step : step + 1]
    for array in arrays:
        array.endaccess()
    file.end()


def by_pyhdf(path, name):
    file = SD(str(path))
    try:
        return file.select(name).get()
    finally:
        file.end()


@pytest.fixture(scope="module")
def granule(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hdf4")
    return samples.write_granule("DLLAPMIS", "2001-02-03", folder, variables=["UWND", "TMPU"])


def expected(path):
    stored = by_pyhdf(path, "TMPU")
    return np.where(stored == np.float32(1e15), np.nan, stored)


@pytest.mark.parametrize("dtype", CODES)
@pytest.mark.parametrize(
    ("layout", "needs_library"),
    [
        ("plain", False),
        ("deflated", False),
        ("chunked", False),
        ("chunked deflated", False),
        ("chunked deflated steps", False),
        ("reopened steps", False),
        ("reopened annotated", False),
        ("reopened deflated", False),
        ("reopened chunked deflated steps", False),
        ("reopened annotated chunked deflated", False),
        ("grown steps", True),
        ("run-length", True),
        ("unwritten", True),
        ("deflated unwritten", True),
    ],
)
def test_every_layout_reads_as_pyhdf_does(tmp_path, monkeypatch, layout, needs_library, dtype):
    path = tmp_path / "a.hdf"
    write(path, layout, dtype)
    theirs, variable = by_pyhdf(path, "B"), open_hdf4(LocalFile(path)).variables["B"]
    if not needs_library:
        monkeypatch.delattr(library, "call")
    np.testing.assert_array_equal(variable.values(), theirs, strict=True)

    random = np.random.default_rng(2)
    key = (range(1, -1, -1), random.integers(0, 5, 3), range(1, 19, 4), range(20, 2, -3))
    out = np.empty(tuple(map(len, key)), dtype)
    variable.storage.read(key, out)
    np.testing.assert_array_equal(out, theirs[np.ix_(*key)])
    points, out = tuple(random.integers(0, n, 6) for n in theirs.shape), np.empty(6, dtype)
    variable.storage.read_points(points, out)
    np.testing.assert_array_equal(out, theirs[points])


def test_attributes_keep_their_types(granule):
    attrs = open_hdf4(LocalFile(granule)).variables["TMPU"].attrs
    assert (attrs["units"], attrs["vmax"].dtype, attrs["vmax"]) == ("K", "f4", np.float32(1e30))


def test_bytes_and_file_objects_leave_nothing_behind(granule, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    content = granule.read_bytes()
    for source in (content, io.BytesIO(content), io.BufferedReader(io.BytesIO(content))):
        ds = xr.open_dataset(source, engine="geos")
        assert ds.geos.collection.esdt == "DLLAPMIS"
        np.testing.assert_array_equal(ds.TMPU, expected(granule), strict=True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["données/granule", "d/气象.hdf", f"{'d' * 150}/{'e' * 120}/f"])
def test_awkward_paths(granule, tmp_path, name):
    (tmp_path / name).parent.mkdir(parents=True)
    ds = xr.open_dataset(shutil.copy(granule, tmp_path / name), engine="geos")
    np.testing.assert_array_equal(ds.TMPU, expected(granule))


def read_temperature(path):
    return xr.open_dataset(path, engine="geos").TMPU.values


def test_pickles_and_serves_threads(granule):
    lazy = pickle.loads(pickle.dumps(xr.open_dataset(granule, engine="geos")))
    np.testing.assert_array_equal(lazy.TMPU, expected(granule))
    with ThreadPoolExecutor(8) as pool:
        for values in pool.map(read_temperature, [granule] * 16):
            np.testing.assert_array_equal(values, expected(granule))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_reads_beside_its_parent(granule):
    before = read_temperature(granule)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        forked = pool.map_async(read_temperature, [granule] * 3)
        for values in [read_temperature(granule), *forked.get(60), read_temperature(granule)]:
            np.testing.assert_array_equal(values, before)


def test_values_are_lazy_and_a_replaced_file_is_noticed(granule, tmp_path):
    path = shutil.copy(granule, tmp_path)
    ds = xr.open_dataset(path, engine="geos")
    os.replace(samples.write_granule("DLLAXCHM", "2001-02-03", tmp_path), path)
    with pytest.raises(FileChangedError):
        ds.TMPU.load()
    assert "OZONE" in xr.open_dataset(path, engine="geos")


def test_without_pyhdf_the_error_gives_the_install_command(granule, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyhdf", None)
    with pytest.raises(MissingDependencyError, match=r'pip install "xr-geos\[hdf4\]"'):
        xr.open_dataset(granule)


def test_plain_xarray_picks_us_for_geos_files(granule, tmp_path):
    forecast = samples.write_granule("TC4_tavg2d_chm_x", "2007-07-20", tmp_path, init="2007-07-19")
    assert xr.open_dataset(granule).geos.collection.esdt == "DLLAPMIS"
    assert xr.open_dataset(forecast).geos.collection.esdt == "TC4_tavg2d_chm_x"
    file = io.BytesIO(granule.read_bytes())
    file.seek(7)
    assert GeosBackend().guess_can_open(file)
    assert file.tell() == 7


def test_another_hdf4_file_is_not_claimed(real):
    path = real / "bes" / "grid_1_3d_xyz.hdf"
    assert not GeosBackend().guess_can_open(path)
    for name, variable in open_hdf4(LocalFile(path)).variables.items():
        np.testing.assert_array_equal(variable.values(), by_pyhdf(path, name), strict=True)
    with pytest.raises(ValueError, match="did not find a match"):
        xr.open_dataset(path)


def test_guessing_claims_nothing_else_and_loads_no_library(granule, tmp_path):
    netcdf = samples.write_granule("M2T1NXSLV", "2020-01-01", tmp_path, variables=["T2M"])
    others = [str(netcdf), str(tmp_path), "no such file", "a\0b", b"", b"\x0e\x03\x13\x01", 3, None]
    program = f"""
import sys
from xr_geos.backend import GeosBackend
assert not any(map(GeosBackend().guess_can_open, {others!r}))
assert GeosBackend().guess_can_open({str(granule)!r})
assert not {{"h5py", "netCDF4", "pyhdf"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
