"""The accessor on synthetic granules of the products with other names, units and stamps."""

import numpy as np
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xr_geos import samples


def sample_of(esdt, date, folder, **keywords):
    return xr.open_dataset(samples.write_granule(esdt, date, folder, **keywords), engine="geos")


def test_geos3_has_hectopascals_and_grams(tmp_path):
    surface = sample_of("DFLAXMIS", "2001-01-01", tmp_path, variables=["PS", "PHIS"])
    ds = sample_of("DFLAPMIS", "2001-01-01", tmp_path, variables=["SPHU", "HGHT"])
    ds = ds.assign(PS=surface.PS, PHIS=surface.PHIS)
    assert (ds.PS.units, ds.SPHU.units) == ("hPa", "g kg-1")
    water = ds.assign(SPHU=xr.full_like(ds.SPHU, 2)).geos.column_integral("SPHU")
    assert water.units == "kg m-2"
    assert_allclose(water, 0.002 * (100 * ds.PS - 1) / 9.80665, rtol=1e-6)
    height = ds.geos.to_heights([1500]).HGHT.isel(height=0)
    assert_allclose(height - ds.PHIS / 9.80665, 1500, rtol=1e-5)


def test_geos3_averages_are_stamped_at_their_end(tmp_path):
    ds = sample_of("DFLAXENG", "2001-01-01", tmp_path, variables=["T2M"])
    point = {"lon": ds.lon[3].item(), "lat": ds.lat[4].item()}
    for source in (ds, ds[["T2M"]]):
        found = source.geos.sample(**point, time=["2001-01-01T01:30"]).T2M
        assert_array_equal(found, ds.T2M.sel(point).sel(time=["2001-01-01T03"]))


def test_geos5_edges_have_their_own_height(tmp_path):
    ds = sample_of("GEOS5_tavg3d_met_e", "2007-07-20", tmp_path, variables=["PLE", "HGHTE"])
    ground = ds.HGHTE.sel(lev_edge=73, drop=True).astype("f8")
    ds["PHIS"] = (ground * 9.80665).assign_attrs(units="m2 s-2")
    assert_allclose(ds.geos.to_heights([10]).HGHTE.isel(height=0), ground + 10, rtol=1e-6)


def test_varanal3d_has_cell_faces_and_lower_case_names(tmp_path):
    options = {"variables": ["T", "q", "ps", "zs", "u_xstag"], "full_size": True}
    ds = sample_of("sgp180varanal3densembleC1", "2000-03-05", tmp_path, **options)
    ds = ds.isel(time=slice(2))
    box = ds.geos.subset((ds.lon[2], ds.lat[1], ds.lon[4], ds.lat[2]))
    assert_array_equal(box.u_xstag, ds.u_xstag[..., 1:3, 2:6])
    water = ds.assign(q=xr.full_like(ds.q, 1).assign_attrs(units="kg kg-1"))
    assert_allclose(
        water.geos.column_integral("q", partial=True), (ds.ps - 100) * 100 / 9.80665, rtol=1e-6
    )
    at_point = ds.geos.sample(lon=ds.lon[2].item(), lat=ds.lat[1].item(), pressure=500)
    assert_array_equal(at_point["T"], ds["T"].sel(lev=500)[:, 1, 2])
    ds["z"] = (ds.zs + 7500 * np.log(1050 / ds.lev)).assign_attrs(units="m")
    aloft = ds.geos.to_heights([7500 * np.log(1050 / 500)])
    assert_allclose(aloft["T"].isel(height=0), ds["T"].sel(lev=500), rtol=1e-6)
    for result in (at_point, aloft, ds.geos.area_mean()):
        assert not {"u_xstag", "lon_stag", "lat_stag"} & set(result.variables)
