import io

import h5py
import numpy as np
import pytest

from xr_geos.formats import open_raw
from xr_geos.sources.files import MemoryFile


@pytest.mark.parametrize(
    "written",
    [
        np.float32(1e15),
        np.array([-1e15, 1e15], ">f4"),
        np.array([0, 1e15], "f4"),
        np.float32("nan"),
        np.float64(1e15),
        np.int64(2**40 + 1),
        np.uint32(2**32 - 1),
        np.array([np.inf, np.inf], "f2"),
        np.arange(8, dtype="i1"),
        np.bytes_("1e15"),
    ],
    ids=repr,
)
def test_an_attribute_that_is_usually_a_huge_float_keeps_its_own_type(written):
    content = io.BytesIO()
    with h5py.File(content, "w") as file:
        file.attrs["valid_range"] = written
    read = open_raw(MemoryFile(content.getvalue())).attrs["valid_range"]
    if isinstance(written, bytes):
        assert read == written.decode()
    else:
        assert read.dtype == written.dtype.newbyteorder("=")
        np.testing.assert_array_equal(read, written, strict=False)
