"""Synthetic netCDF-4 files that are unfinished or damaged, or only look so."""

import struct
import zlib

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from xr_geos import BadFileError, samples
from xr_geos.conventions.granule import values_focus
from xr_geos.formats import open_raw
from xr_geos.sources.files import LocalFile, read_exactly

DIMS = ("time", "lat", "lon")


def unfinished(path, dtype, attrs, *, written=2, unlimited=False, unwritten_axis=None, **storage):
    """Write, with filling off, a field of four steps of which only the first `written` are 7."""
    with netCDF4.Dataset(path, "w") as file:
        file.set_fill_off()
        axes = {"time": "hours since 2020-01-01", "lat": "degrees_north", "lon": "degrees_east"}
        for name, units in axes.items():
            file.createDimension(name, None if unlimited and name == "time" else 4)
            file.createVariable(name, "i4", (name,)).units = units
            if name != unwritten_axis:
                file[name][:] = np.arange(4)
        field = file.createVariable("T2M", dtype, DIMS, **storage)
        if written:
            field[:written] = 7
        field.setncatts(attrs)
    return path


@pytest.mark.parametrize(
    ("dtype", "attrs"),
    [("f4", {}), ("f8", {"missing_value": -999.0}), ("i2", {"missing_value": np.int16(32767)})],
)
@pytest.mark.parametrize(
    "layout",
    [
        {"chunksizes": (1, 2, 4), "zlib": True},
        {"chunksizes": (1, 2, 4), "fletcher32": True},  # Only the library reads this.
        {"chunksizes": (1, 4, 4), "unlimited": True},
        {"contiguous": True, "written": 0},
    ],
)
def test_what_was_never_written_is_missing(tmp_path, dtype, attrs, layout):
    path = unfinished(tmp_path / "a.nc", dtype, attrs, **layout)
    expected = np.full((4, 4, 4), np.nan)
    expected[: layout.get("written", 2)] = 7
    field = xr.open_dataset(path, engine="geos", cache=False)["T2M"]
    assert_array_equal(field, expected)
    assert_array_equal(field[1::2, 3], expected[1::2, 3])


def test_unwritten_integers_without_a_missing_value_are_refused(tmp_path):
    path = unfinished(tmp_path / "a.nc", "i2", {"scale_factor": 0.1}, chunksizes=(1, 4, 4))
    with pytest.raises(BadFileError, match="part of T2M was never written"):
        xr.load_dataset(path, engine="geos")


def test_unwritten_times_are_not_zero(tmp_path):
    path = unfinished(tmp_path / "a.nc", "f4", {}, unwritten_axis="time")
    with pytest.raises(BadFileError, match="time steps that were never written"):
        xr.open_dataset(path, engine="geos")


@pytest.fixture
def granule(tmp_path):
    return samples.write_granule("M2T1NXSLV", "2020-01-01", tmp_path, variables=["T2M"])


@pytest.mark.parametrize("skipped", [0b01, 0b10, 0b11])
def test_a_chunk_may_skip_either_filter(granule, skipped):
    with h5py.File(granule, "r+") as file:
        expected = file["T2M"][:]
        expected[2] += 1
        assert file["T2M"].chunks == expected[2:3].shape
        stored = expected[2].astype("<f4").tobytes()
        if not skipped & 0b01:
            stored = np.frombuffer(stored, "u1").reshape(-1, 4).T.tobytes()
        if not skipped & 0b10:
            stored = zlib.compress(stored)
        file["T2M"].id.write_direct_chunk((2, 0, 0), stored, skipped)
    assert_array_equal(xr.open_dataset(granule, engine="geos")["T2M"], expected)


@pytest.mark.parametrize("skipped", [0b01, 0b10, 0b100])
def test_a_chunk_that_only_claims_to_skip_a_filter_is_damaged(granule, skipped):
    with h5py.File(granule) as file:
        size = file["T2M"].id.get_chunk_info(2).size
    entry = struct.pack("<IIQ", size, 0, 2)
    granule.write_bytes(granule.read_bytes().replace(entry, struct.pack("<IIQ", size, skipped, 2)))
    with pytest.raises(BadFileError, match="chunk table of T2M"):
        xr.load_dataset(granule, engine="geos")


@pytest.mark.parametrize("at", [9, 14, 16, 25, 30])
def test_a_wrong_size_in_the_global_heap_is_called_damage(granule, at):
    content = bytearray(granule.read_bytes())
    content[content.index(b"GCOL") + at] ^= 1
    granule.write_bytes(content)
    # With one variable chosen, its dimensions are read from the heap.
    with pytest.raises(BadFileError, match="is damaged"):
        open_raw(LocalFile(granule), values_focus(["T2M"]))


def test_an_address_too_large_for_the_file_system_is_past_the_end(granule):
    with granule.open("rb") as file:
        assert read_exactly(file, 2**61, 8) == b""


def test_an_absurd_address_in_the_heap_is_called_damage(granule):
    with h5py.File(granule) as file:
        address = struct.pack("<Q", h5py.h5o.get_info(file["lat"].id).addr)
    content = bytearray(granule.read_bytes())
    content[content.index(address, content.index(b"GCOL")) + 7] = 0x20
    granule.write_bytes(content)
    with pytest.raises(BadFileError, match="is damaged"):
        open_raw(LocalFile(granule), values_focus(["T2M"]))
