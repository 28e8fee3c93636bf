"""Boxes and level order mean the same by every route."""

import numpy as np
import pytest
import xarray as xr

import xr_geos
from tests.support.files import geos
from xr_geos import samples


def test_a_box_across_the_dateline_moves_cell_bounds_by_either_route(tmp_path):
    day = samples.write_granule("M2T1NXSLV", "2020-01-01", tmp_path, variables="T2M")
    geos(day).geos.add_cell_bounds().to_netcdf(tmp_path / "cells.nc")
    box, centres = (150, -30, -150, 30), np.array([150, 165, 180, 195, 210])
    for cut in (
        geos(tmp_path / "cells.nc").geos.subset(box),
        geos(tmp_path / "cells.nc", decode_coords="all").geos.subset(box),
        xr_geos.open_granules(tmp_path / "cells.nc", bbox=box),
    ):
        np.testing.assert_array_equal(cut.lon_bnds, centres[:, None] + [-7.5, 7.5])


@pytest.mark.parametrize(("order", "first"), [("top_down", 1000), ("bottom_up", 100)])
def test_heights_are_ordered_by_every_route(tmp_path, order, first):
    path = samples.write_granule("M2I3NVASM", "2020-01-01", tmp_path, variables=["T", "H", "PHIS"])
    geos(path).geos.to_heights([500, 100, 1000]).to_netcdf(saved := tmp_path / "heights.nc")
    assert geos(saved, vertical=order).height[0] == first
    assert xr_geos.open_granules(saved, vertical=order).height[0] == first
    assert xr.load_dataset(saved).geos.orient(order).height[0] == first
