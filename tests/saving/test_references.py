"""What cannot be given by reference is refused, since a Zarr reader would misread it."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from tests.support.files import rewrite
from xr_geos import BadRequestError, samples
from xr_geos.virtual import open_virtual_collection

SLV = "M2T1NXSLV"


@pytest.fixture
def paths(tmp_path):
    return samples.write_archive(SLV, "2020-01-01", "2020-01-03", tmp_path, variables="T2M")


def store(path, **encoding):
    ds = xr.load_dataset(path, engine="netcdf4")
    ds["T2M"].encoding = encoding
    ds.to_netcdf(path)


@pytest.mark.parametrize(
    "encoding",
    [{"dtype": "f8"}, {"fletcher32": True}, {"dtype": "f4", "scale_factor": np.float32(2)}],
    ids=["doubles", "another filter", "packed"],
)
def test_fields_that_are_stored_in_another_way(paths, encoding):
    for path in paths:
        store(path, **encoding)
    with pytest.raises(BadRequestError, match="cannot be given by reference"):
        open_virtual_collection(SLV, root=paths[0].parent)


def test_a_field_with_two_fill_values(paths):
    with netCDF4.Dataset(paths[1], "a") as file:
        file["T2M"].missing_value = np.float32(-9999)
    with pytest.raises(BadRequestError, match="one fill value"):
        open_virtual_collection(SLV, root=paths[0].parent)


@pytest.mark.parametrize(("steps", "start"), [(24, "2020-01-01T06"), (5, "2020-01-01")])
def test_a_chunk_that_would_have_to_be_split(paths, steps, start):
    for path in paths:
        store(path, chunksizes=(steps, 13, 24))
    with pytest.raises(BadRequestError, match=f"{steps} steps to a chunk"):
        open_virtual_collection(SLV, start, root=paths[0].parent)


def test_times_that_run_backward_in_one_file(paths):
    rewrite(paths[1], paths[1], lambda ds: ds.isel(time=slice(None, None, -1)))
    with pytest.raises(BadRequestError, match="unusual order"):
        open_virtual_collection(SLV, root=paths[0].parent)


def test_time_as_the_last_axis(paths):
    for path in paths:
        rewrite(path, path, lambda ds: ds.transpose(..., "time").drop_encoding())
    with pytest.raises(BadRequestError, match="unusual order"):
        open_virtual_collection(SLV, root=paths[0].parent)


def test_a_derived_variable(paths):
    with pytest.raises(BadRequestError, match="is computed"):
        open_virtual_collection(SLV, root=paths[0].parent, variables=["T2M", "temperature_2m"])


def test_a_collection_of_one_file(tmp_path):
    samples.write_granule("M2C0NXASM", None, tmp_path)
    with pytest.raises(BadRequestError, match="is one file"):
        open_virtual_collection("M2C0NXASM", root=tmp_path)
