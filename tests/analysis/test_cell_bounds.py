"""Cell bounds are believed only while they fit the grid. Weights are put on that grid."""

import warnings

import numpy as np
import pytest
import xarray as xr

import xr_geos
from tests.support.files import geos
from xr_geos import BadRequestError, samples


@pytest.fixture
def cells(tmp_path):
    path = samples.write_granule(
        "M2I1NXASM", "2020-01-01", tmp_path, variables="T2M", bbox=(0, 30, 14.4, 41.6)
    )
    return geos(path).geos.add_cell_bounds()


@pytest.mark.parametrize("size", [2, 4])
def test_coarsened_cells_cover_what_the_fine_ones_did(cells, size):
    coarse = cells.coarsen(lat=size, lon=size).mean()
    expected = 6371e3**2 * np.radians(15) * np.ptp(np.sin(np.radians([29.75, 41.75])))
    assert coarse.geos.cell_area().sum() == pytest.approx(expected)


def test_blocks_of_three_cannot_be_told_from_their_middle_cells(cells):
    with pytest.raises(BadRequestError, match="blocks of 3"):
        cells.coarsen(lat=3, lon=3).mean().geos.cell_area()
    for stride in (2, 3):
        every = {"lat": slice(None, None, stride)}
        np.testing.assert_allclose(
            cells.isel(every).geos.cell_area(), cells.geos.cell_area().isel(every)
        )


def test_a_files_own_cell_bounds_are_no_fields(cells, tmp_path):
    cells.reset_coords(["lat_bnds", "lon_bnds"]).to_netcdf(tmp_path / "cells.nc")
    assert list(geos(tmp_path / "cells.nc")) == ["T2M"]
    for ds in (geos(tmp_path / "cells.nc"), xr.open_dataset(tmp_path / "cells.nc")):
        assert list(ds.geos.area_mean()) == list(ds.geos.sample(lon=5, lat=35)) == ["T2M"]


def test_a_mask_from_plain_xarray_is_snapped_to_the_grid(tmp_path):
    samples.write_granule("M2T1NXSLV", "2020-01-01", tmp_path, variables="T2M")
    path = samples.write_granule("M2C0NXASM", None, tmp_path, variables="FRLAND")
    ds, plain = xr_geos.open_collection("M2T1NXSLV", root=tmp_path), xr.load_dataset(path).FRLAND
    assert 0 not in plain.lat
    with warnings.catch_warnings(action="error"):
        got = ds.geos.area_mean(weights=plain).T2M
    np.testing.assert_array_equal(got, ds.geos.area_mean(weights=geos(path).FRLAND).T2M)
