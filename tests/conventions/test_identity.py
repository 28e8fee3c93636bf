"""Files whose identity an OPeNDAP server has dropped or renamed."""

import pytest
import xarray as xr

from tests.support.files import geos, minutes
from xr_geos import samples


@pytest.fixture
def files(shared):
    return shared / "cases/files"


def test_merra2_from_the_grads_server(files):
    assert geos(files / "M2C0NXASM.nc").geos.collection.esdt == "M2C0NXASM"
    ds = geos(files / "MERRA-2.tavg1_2d_flx_Nx.19800102.SUB.nc4")
    assert (ds.geos.collection.esdt, ds.eflux.units, ds.taux.units) == (
        "M2T1NXFLX",
        "W m-2",
        "N m-2",
    )
    assert minutes(ds.time_bnds[0]) == ["1980-01-02T00:00", "1980-01-02T01:00"]


def test_attributes_with_a_servers_prefix_give_the_date(tmp_path):
    day = samples.write_granule("M2T1NXSLV", "2016-01-02", tmp_path, variables="T2M")
    bare = xr.load_dataset(day, decode_cf=False).drop_vars("time")
    bare.attrs = {f"HDF5_GLOBAL.{key}": value for key, value in bare.attrs.items()}
    bare.to_netcdf(tmp_path / "mine.nc")
    assert minutes(geos(tmp_path / "mine.nc").time[-1]) == "2016-01-02T23:30"
