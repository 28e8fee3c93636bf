import netCDF4
import numpy as np
import pytest

import xr_geos
from xr_geos.formats import open_raw
from xr_geos.sources.files import LocalFile, MemoryFile

FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]


def write(path, format, record_types):
    random = np.random.default_rng(1)
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.setncatts(
            {"text": "süß", "numbers": np.array([1, 2, 3], "i2"), "one": np.float32(2.5)}
        )
        for name, length in (("time", None), ("y", 3), ("x", 5)):
            file.createDimension(name, length)
        file.createVariable("scalar", "f8")[...] = 4.5
        file.createVariable("letters", "S1", ("x",))[:] = list("abcde")
        file.createVariable("fixed", "i1", ("y", "x"))[:] = random.integers(99, size=(3, 5))
        for dtype in record_types:
            variable = file.createVariable(f"as_{dtype}", dtype, ("time", "y", "x"))
            variable[:] = random.integers(99, size=(4, 3, 5))
    return path


# A lone record variable is the one case in which records are not padded.
@pytest.mark.parametrize("record_types", [["i2"], ["i1", "i2", "i4", "f4", "f8"], []], ids=str)
@pytest.mark.parametrize("format", FORMATS)
def test_a_classic_file_reads_as_the_library_reads_it(tmp_path, format, record_types):
    path = write(tmp_path / "a.nc", format, record_types)
    raw = open_raw(LocalFile(path))
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        np.testing.assert_equal(raw.attrs, file.__dict__)
        assert list(raw.variables) == list(file.variables)
        for name, expected in file.variables.items():
            assert raw.variables[name].dims == expected.dimensions
            np.testing.assert_array_equal(raw.variables[name].values(), expected[...], strict=True)


@pytest.mark.parametrize("format", FORMATS)
def test_every_cut_of_a_classic_file_is_refused(tmp_path, format):
    content = write(tmp_path / "a.nc", format, ["i2", "f4"]).read_bytes()
    for length in range(1, len(content)):
        with pytest.raises(xr_geos.BadFileError, match="truncated"):
            open_raw(MemoryFile(content[:length]))
