import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.support import atmosphere
from tests.support.atmosphere import DIMS, SCALE_HEIGHT, layers, temperature, true_middles
from xr_geos.errors import BadRequestError, UnknownNameError

LEVELS = np.array([850, 1000, 0.005, 500, 0.1, 640])


@pytest.mark.parametrize("order", ["top_down", "bottom_up"])
def test_linear_in_log_pressure_and_never_extrapolated(order):
    ds = layers()
    result = ds.geos.orient(order).geos.to_pressure_levels(LEVELS)
    target, middles = LEVELS[:, None, None] * 100, true_middles(ds)
    inside = (middles[:, :1] <= target) & (target <= middles[:, -1:])
    assert 0.3 < inside.mean() < 0.8
    assert_allclose(result["T"], np.where(inside, temperature(target), np.nan), rtol=1e-12)
    assert result["T"].dims == DIMS
    assert (result["T"].units, result.lev.units, result.QV.dtype) == ("K", "hPa", np.float32)
    assert set(result.variables) == {"PS", "PHIS", "T", "QV", "H", *DIMS}
    assert_array_equal(result.geos.pressure(), LEVELS * 100)


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.integers(2, 72))
def test_agrees_with_numpy_on_rough_columns(seed, count):
    random = np.random.default_rng(seed)
    ds = layers(times=1).isel(lev=slice(count))
    shape = ds.DELP.shape
    ds = ds.assign(DELP=(DIMS, random.uniform(1, 2500, shape)), T=(DIMS, random.normal(size=shape)))
    targets = random.uniform(0.01, min(14 * count, 1100), 9)
    middles = 1 + np.cumsum(ds.DELP.values[0], axis=0) - ds.DELP.values[0] / 2
    result = ds.geos.to_pressure_levels(targets, variables="t")["T"].values[0]
    for column in np.ndindex(shape[2:]):
        at = (slice(None), *column)
        known = np.log(middles[at]), ds["T"].values[0][at]
        expected = np.interp(np.log(targets * 100), *known, left=np.nan, right=np.nan)
        assert_allclose(result[at], expected, atol=1e-10)


def test_blocks_and_batches_do_not_change_the_result(monkeypatch):
    ds = layers(times=3)
    expected = ds.geos.to_pressure_levels(LEVELS)
    monkeypatch.setattr("xr_geos.analysis.vertical.columns._COLUMNS_PER_BLOCK", 5)
    monkeypatch.setattr("xr_geos.analysis.batches._VALUES_PER_BATCH", 1)
    xr.testing.assert_identical(ds.geos.to_pressure_levels(LEVELS), expected)


def test_a_stored_level_comes_back_even_beside_a_missing_one():
    ds = atmosphere.pressure_levels()
    xr.testing.assert_equal(ds.geos.to_pressure_levels(ds.lev)["T"], ds["T"])


def test_values_that_the_producer_extrapolated_are_masked():
    ds = atmosphere.pressure_levels(fill_below_ground=True)
    ds["PS"] = (ds.PS / 100).assign_attrs(units="hPa")
    result = ds.geos.to_pressure_levels(812)["T"].isel(lev=0)
    assert_allclose(result, np.where(ds.PS >= 812, temperature(81200), np.nan))


def test_layers_and_edges_each_use_their_own_pressure():
    ds = layers().assign(KH=atmosphere.edges().KH)
    result = ds.geos.to_pressure_levels([300])
    assert_allclose(result.KH, temperature(30000))
    assert_allclose(result["T"], temperature(30000))
    assert "lev_edge" not in result.dims


def test_a_labelled_target_is_used_in_its_units():
    pascals = xr.DataArray([30000.0], attrs={"units": "Pa"})
    assert_array_equal(layers().geos.to_pressure_levels(pascals).lev, [300])


@pytest.mark.parametrize(
    ("levels", "message"),
    [([85000], "not in Pa"), ([0], "not a pressure"), ([], "one or more"), ([5, 5], "distinct"),
     ([np.nan], "finite"), (["high"], "must be numbers")],
)  # fmt: skip
def test_bad_levels(levels, message):
    with pytest.raises(BadRequestError, match=message):
        layers().geos.to_pressure_levels(levels)


def test_a_surface_dataset_has_nothing_to_interpolate():
    with pytest.raises(BadRequestError, match="needs levels"):
        atmosphere.globe().geos.to_pressure_levels([500])


@pytest.mark.parametrize(
    "ds",
    [layers(), layers().geos.orient("bottom_up"), atmosphere.pressure_levels()],
    ids=["layers", "bottom first", "pressure levels"],
)
def test_heights_are_above_the_ground(ds):
    heights = np.array([2000.0, 0, 500])
    result = ds.geos.to_heights(heights)
    expected = temperature(ds.PS.values[:, None] * np.exp(-heights / SCALE_HEIGHT)[:, None, None])
    expected[:, 1] = np.nan
    assert result["T"].dims == ("time", "height", "lat", "lon")
    assert_allclose(result["T"], expected, rtol=1e-12)


def test_pressure_falls_exponentially_between_heights():
    ds = atmosphere.with_pl(layers())
    result = ds.geos.to_heights(20000).PL.isel(height=0)
    assert_allclose(result, ds.PS * np.exp(-20000 / SCALE_HEIGHT), rtol=1e-12)


def test_heights_need_the_ground():
    with pytest.raises(UnknownNameError, match=r"needs PHIS.*M2C0NXASM"):
        layers().drop_vars("PHIS").geos.to_heights([100])
    with pytest.raises(BadRequestError, match="above the ground"):
        layers().geos.to_heights([-5])


def test_a_level_exactly_on_the_ground_is_not_buried():
    ds = atmosphere.pressure_levels(fill_below_ground=True)
    ds["PS"][:] = 85000
    assert_allclose(ds.geos.to_pressure_levels(850)["T"], temperature(85000))


def test_a_labelled_height_is_used_in_its_units():
    ds = layers()
    result = ds.geos.to_heights(xr.DataArray([2.0], attrs={"units": "km"}))
    assert result["height"] == 2000
    assert_allclose(result["T"][:, 0], temperature(ds.PS * np.exp(-2000 / SCALE_HEIGHT)))
