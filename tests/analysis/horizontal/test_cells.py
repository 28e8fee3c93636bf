import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.support.atmosphere import globe, hourly_means, layers
from xr_geos.errors import BadRequestError

RADIUS = 6371000.0


def patch(west, south, east, north):
    return RADIUS**2 * np.radians(east - west) * np.diff(np.sin(np.radians([south, north])))[0]


@pytest.mark.parametrize("step", [1, -1])
def test_cells_tile_the_sphere_with_half_cells_at_the_poles(step):
    ds = globe().isel(lat=slice(None, None, step))
    area = ds.geos.cell_area()
    assert_allclose(area.sum(), 4 * np.pi * RADIUS**2)
    assert_allclose(area.sel(lat=90), patch(0, 85, 15, 90))
    bounded = ds.geos.add_cell_bounds()
    assert_array_equal(bounded.lat_bnds.sel(lat=-90), [-90, -85][::step])
    assert_array_equal(bounded.lon_bnds[0], [-187.5, -172.5])
    assert bounded.lat.bounds == "lat_bnds"
    assert "bounds" not in ds.lat.attrs


def test_gaps_between_selected_cells_belong_to_none():
    ds = globe().sel(lon=[-180, -165, 150, 165], lat=[0, 10, 60])
    assert_allclose(ds.geos.cell_area().sel(lat=10), patch(0, 5, 15, 15))
    assert_allclose(globe().sel(lon=[165, -180]).geos.cell_area().sel(lat=0), patch(0, -5, 15, 5))


def test_an_uneven_grid_is_divided_halfway():
    ds = hourly_means(np.ones((1, 4, 2)), [0, 1, 2.1, 3.3], [0, 1])
    assert_allclose(ds.geos.add_cell_bounds().lat_bnds[2], [1.55, 2.7])


def test_one_cell_takes_its_size_from_the_collection_or_its_bounds():
    assert_allclose(layers().sel(lat=30, lon=80).geos.cell_area(), patch(0, 29.75, 0.625, 30.25))
    one = {"lat": [0], "lon": [0]}
    assert_allclose(globe().geos.add_cell_bounds().sel(one).geos.cell_area(), patch(0, -5, 15, 5))
    with pytest.raises(BadRequestError, match="add_cell_bounds"):
        globe().sel(one).geos.cell_area()
    assert_array_equal(globe().sel(one).geos.area_mean().T2M, globe().T2M.sel(lat=0, lon=0))


def test_a_repeated_meridian_is_refused():
    ds = hourly_means(np.ones((1, 2, 3)), [0, 1], [-180, 0, 180])
    with pytest.raises(BadRequestError, match="twice"):
        ds.geos.area_mean()


def test_the_mean_of_a_polar_cap_is_its_share_of_the_sphere():
    ds = globe()
    ds["T2M"] = ds.T2M * 0 + (ds.lat >= 40)
    mean = ds.geos.area_mean()
    assert_allclose(mean.T2M, (1 - np.sin(np.radians(35))) / 2)
    assert mean.T2M.cell_methods == "area: mean"
    assert set(mean.coords) == {"time", "time_bnds"}
    assert_allclose(ds.mean("lon").geos.area_mean().T2M, mean.T2M)


def test_missing_points_take_their_area_with_them(monkeypatch):
    monkeypatch.setattr("xr_geos.analysis.batches._VALUES_PER_BATCH", 1)
    ds = globe()
    ds.T2M[0] = np.nan
    ds.T2M[1, 5:] = np.nan
    expected = ds.T2M.weighted(ds.geos.cell_area()).mean(["lat", "lon"])
    assert_array_equal(expected.isnull(), [True, False, False, False])
    assert_allclose(ds.geos.area_mean().T2M, expected)


def test_weights_are_matched_by_position():
    ds = globe()
    land = (ds.T2M[0].drop_vars("time") - 200).where(ds.lat > 0)
    expected = ds.T2M.weighted(ds.geos.cell_area() * land.fillna(0))
    expected = expected.mean(["lat", "lon"])
    turned = ds.geos.subset((0, -90, 360, 90))
    assert_allclose(turned.geos.area_mean(weights=land).T2M, expected)
    with pytest.raises(BadRequestError, match="lat=-90"):
        ds.geos.area_mean(weights=land[1:])


@pytest.mark.parametrize("bbox", [(160, -10, -160, 10), (160, -10, 200, 10)])
def test_a_box_across_the_dateline(bbox):
    ds = globe().geos.add_cell_bounds()
    box = ds.geos.subset(bbox)
    assert_array_equal(box.lon, [165, 180, 195])
    assert_array_equal(box.T2M, ds.T2M.sel(lon=[165, -180, -165], lat=[-10, 0, 10]))
    assert_array_equal(box.lon_bnds[-1], [187.5, 202.5])
    assert_allclose(box.geos.cell_area().sum(), patch(0, -15, 45, 15))


def test_a_box_keeps_the_faces_around_its_cells():
    ds = globe().sel(lon=slice(-60, -15))
    faces = np.arange(-67.5, 0, 15)
    ds = ds.assign(u=("lon_stag", faces)).assign_coords(lon_stag=faces)
    box = ds.geos.subset((310, 0, 335, 10))
    assert_array_equal(box.u, [-52.5, -37.5, -22.5])
    assert_array_equal(box.lon_stag, box.u + 360)
    with pytest.raises(BadRequestError, match="cell faces"):
        box.geos.area_mean(variables="u")


def test_geos_chems_polar_cells_are_halves():
    lat = np.array([-89, *range(-86, 87, 4), 89], float)
    bounds = hourly_means(np.ones((1, 46, 2)), lat, [0, 5]).geos.add_cell_bounds().lat_bnds
    assert_array_equal(bounds[[0, 1, -1]], [[-90, -88], [-88, -84], [88, 90]])


def test_uneven_cells_keep_their_own_bounds_in_any_order():
    ds = hourly_means(np.ones((1, 2, 4)), [0, 1], [1, 2.1, 3.3, 0])
    expected = [[0.5, 1.55], [1.55, 2.7], [2.7, 3.9], [-0.5, 0.5]]
    assert_allclose(ds.geos.add_cell_bounds().lon_bnds, expected)


def test_every_third_cell_is_told_from_blocks_of_three():
    ds = globe().geos.add_cell_bounds()
    selected = ds.isel(lon=slice(None, None, 3))
    assert_allclose(selected.geos.cell_area().sel(lat=0), patch(0, -5, 15, 5))
    with pytest.raises(BadRequestError, match="either blocks of 3 or the middle one"):
        ds.coarsen(lon=3).mean().geos.cell_area()
