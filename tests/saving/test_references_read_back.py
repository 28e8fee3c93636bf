"""A Zarr reader gets from the references what the engine gets from the files."""

import fsspec
import numpy as np
import pytest
import xarray as xr
from obspec_utils.registry import ObjectStoreRegistry
from obstore.store import LocalStore
from virtualizarr import open_virtual_dataset

import xr_geos
from tests.support.files import geos, plain_values, rewrite
from xr_geos import samples
from xr_geos.virtual import GeosParser, open_virtual_collection

ESDT = "M2T3NPRAD"


@pytest.fixture
def days(tmp_path):
    return samples.write_archive(
        ESDT, "2020-02-28", "2020-03-01", tmp_path / "in", variables=["CLOUD"]
    )


def read_back(virtual, path):
    virtual.vz.to_kerchunk(str(path), format="json")
    # This engine keeps dask arrays inside lazy ones, so that one load is not enough.
    return xr.load_dataset(str(path), engine="kerchunk").compute()


def test_a_span_of_references_reads_back_with_values_and_times(days, tmp_path):
    span = (ESDT, "2020-02-28T07", "2020-03-01T12")
    result = read_back(open_virtual_collection(*span, root=days[0].parent), tmp_path / "refs.json")
    np.testing.assert_array_equal(result["CLOUD"], plain_values(days, "CLOUD")[2:-4], strict=True)
    xr.testing.assert_equal(result, xr_geos.open_collection(*span, root=days[0].parent))
    assert (
        fsspec.filesystem("reference", fo=str(tmp_path / "refs.json"))
        .references["CLOUD/0.0.0.0"][0]
        .endswith(days[0].name)
    )


def test_references_across_the_aerosol_upgrade(tmp_path):
    span = ("DFPT3NXADG", "2026-02-25T22", "2026-02-26T02")
    samples.write_archive(*span, tmp_path, variables=["DMSDP", "BRSV"])
    result = read_back(open_virtual_collection(*span, root=tmp_path), tmp_path / "refs.json")
    xr.testing.assert_equal(result, xr_geos.open_collection(*span, root=tmp_path))


def test_the_parser_in_virtualizarrs_own_opener(days, tmp_path):
    registry = ObjectStoreRegistry({"file://": LocalStore()})
    virtual = [open_virtual_dataset(day.as_uri(), registry, GeosParser()) for day in days]
    result = read_back(xr.concat(virtual, "time"), tmp_path / "refs.json")
    xr.testing.assert_equal(result, xr.concat(map(geos, days), "time"))


@pytest.mark.parametrize(
    "pattern", ["hyoffshore*/*0901*", "*/*const_2d_asm*", "spaceapp/*", "*/MERRA_pres*"]
)
def test_references_to_real_files(real, tmp_path, pattern):
    path = next(real.glob(pattern))
    virtual = open_virtual_dataset(
        path.as_uri(), ObjectStoreRegistry({"file://": LocalStore()}), GeosParser()
    )
    xr.testing.assert_equal(read_back(virtual, tmp_path / "refs.json"), geos(path))


def test_granules_stored_differently_are_not_joined(days):
    rewrite(days[1], days[1].with_name("scratch"), lambda d: d.drop_encoding()).replace(days[1])
    with pytest.raises(xr_geos.GranuleMismatchError, match=days[1].name):
        open_virtual_collection(ESDT, root=days[0].parent)
