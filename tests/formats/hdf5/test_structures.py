"""Our own reading of HDF5's structures, held against the library's."""

from dataclasses import replace
from unittest import mock

import h5py
import numpy as np
import pytest

import xr_geos
from xr_geos import samples
from xr_geos.formats import open_raw
from xr_geos.formats.hdf5 import checksum, header
from xr_geos.formats.hdf5.messages import Unusual
from xr_geos.sources.files import LocalFile, MemoryFile


def described(source):
    raw = open_raw(source)
    variables = {name: replace(v, storage=type(v.storage)) for name, v in raw.variables.items()}
    return repr(replace(raw, variables=variables))


def described_by_library(source):
    with mock.patch.object(header, "Structures", side_effect=Unusual):
        return described(source)


def test_real_headers_are_what_the_library_says(real):
    paths = [path for path in sorted(real.rglob("*.nc*")) if h5py.is_hdf5(path)]
    assert len(paths) > 20
    for path in paths:
        assert described(LocalFile(path)) == described_by_library(LocalFile(path))


@pytest.mark.parametrize("lookup3", [checksum.lookup3, checksum.lookup3_in_python])
def test_the_checksum_gives_its_authors_test_values(lookup3):
    assert lookup3(b"") == 0xDEADBEEF
    assert lookup3(b"Four score and seven years ago") == 0x17770551


def test_the_checksum_in_python_is_the_compiled_one_at_every_length():
    data = np.random.default_rng(1).bytes(50)
    for length in range(len(data)):
        assert checksum.lookup3_in_python(data[:length]) == checksum.lookup3(data[:length])


def test_the_library_opens_only_a_granules_coordinates(tmp_path):
    source = LocalFile(samples.write_granule("M2T1NXSLV", "2020-01-01", tmp_path))
    with mock.patch.object(header, "h5o", wraps=header.h5o) as objects:
        ours = described(source)
    assert [call.args[1] for call in objects.open.call_args_list] == [b"lon", b"lat", b"time"]
    assert ours == described_by_library(source)


def test_a_damaged_header_is_refused_or_says_the_same(tmp_path):
    whole = samples.write_granule("M2T1NXSLV", "2020-01-01", tmp_path, variables="PS").read_bytes()
    expected, random = described(MemoryFile(whole)), np.random.default_rng(3)
    near = [
        at + shift
        for word in (b"surface_pressure", b"scale_factor")
        for at in [whole.index(word)]
        for shift in range(-100, 100)
    ]
    refused = 0
    for at in random.choice(near, 150):
        try:
            assert (
                described(MemoryFile(whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :]))
                == expected
            )
        except xr_geos.BadFileError:
            refused += 1
    assert refused > 100
