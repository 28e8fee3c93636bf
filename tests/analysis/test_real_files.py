import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from xr_geos.errors import BadRequestError


@pytest.fixture(scope="module")
def load(real):
    return lambda pattern: xr.load_dataset(min(real.glob(pattern)), engine="geos")


def test_layers_37_to_72_from_the_grads_server_are_summed_up_from_the_ground(load):
    ds = load("aqmbc/*.nc")
    assert_allclose(ds.geos.edge_pressure().sel(lev_edge=37), 7851, atol=30)
    with pytest.raises(BadRequestError, match="layers 37 to 72, not a whole column"):
        ds.geos.column_integral("o3")


def test_hybrid_coefficients_give_the_stored_pressure(load):
    ds = load("prithvi-wxc/MERRA_pres_*")
    ds = ds.assign(PS=load("prithvi-wxc/*inst1_2d_asm*").PS)
    assert 0 < abs(ds.geos.pressure(hybrid=True) - ds.PL).max(skipna=False) < 10


def test_the_precipitation_budget_closes(load):
    budget = load("prithvi-wxc/*flx*").geos.budget("precipitation")
    assert budget.total.max() > 1e-4
    assert abs(budget.residual).max(skipna=False) < 1e-6


def test_global_mean_surface_pressure(load):
    ds = load("harmony-opendap-subsetter/M2T1NXSLV_temporal.nc4")
    assert_allclose(ds.geos.area_mean().PS[0], 98563.7, atol=0.05)
    assert_allclose(ds.geos.cell_area().sum(), 4 * np.pi * 6371000.0**2, rtol=1e-12)


def test_pressure_levels_integrate_to_the_weight_of_the_air(load):
    ds = load("merra2_webtool/*Np*")
    ds["ONE"] = ds["T"] * 0 + 1
    assert ds.ONE.isnull().any()
    assert_allclose(ds.geos.column_integral("ONE"), (ds.PS - 1) / 9.80665, rtol=1e-6)


def test_the_lowest_layer_is_at_the_height_that_the_flux_collection_gives(load):
    ds = load("prithvi-wxc/MERRA_pres_*").assign(PHIS=load("prithvi-wxc/*const_2d_asm*").PHIS)
    lowest = load("prithvi-wxc/*flx*").HLML[0].values
    result = ds.isel(time=0).geos.to_heights([lowest.min() - 2, lowest.max() + 2], variables="T")
    assert result["T"][0].isnull().all()
    assert result["T"][1].notnull().all()


def test_a_single_point_file_answers_for_its_own_cell_only(load):
    ds = load("pvlib-python/*.nc")
    lon, lat = ds.lon.item(), ds.lat.item()
    found = ds.geos.sample(lon=[lon + 0.3, lon + 0.4], lat=lat, method="nearest").SWGDN
    assert_allclose(found[:, 0], ds.SWGDN[:, 0, 0])
    assert found[:, 1].isnull().all()


def test_arm_forcing_holds_the_water_that_it_says(load):
    ds = load("ccpp-scm/*.cdf")
    water = ds.geos.column_integral("q", partial=True)
    assert water.units == "kg m-2"
    assert_allclose(water.mean(), 10 * ds.PW.mean(), rtol=0.05)
