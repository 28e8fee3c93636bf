"""The global attributes of a series."""

import xr_geos


def test_a_file_without_steps_opens_and_claims_no_times(shared):
    ds = xr_geos.open_granules(shared / "real/harmony-regridding-service/empty-MERRA2.nc")
    assert ds.sizes["time"] == 0
    assert "time_coverage_start" not in ds.attrs
