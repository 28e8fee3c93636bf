import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_geos
from tests.support.files import geos, plain_values
from xr_geos import BadRequestError, samples

RADIUS, CUBE = 6371000.0, "GEOSIT_SLV_T1_C_SLV"
SPHERE = pyproj.Geod(a=RADIUS, b=RADIUS)


@pytest.fixture
def c12(real):
    return geos(real / "uxarray/test-c12.native.nc4")


@pytest.fixture
def hours(tmp_path):
    return samples.write_archive(
        CUBE, "2020-01-01T00", "2020-01-01T02", tmp_path, variables=["T2M", "U10M", "V10M"]
    )


def test_areas_are_those_of_geodesic_polygons(c12):
    area = c12.geos.cell_area()
    assert_allclose(area.sum(), 4 * np.pi * RADIUS**2, rtol=1e-6)
    ring = ([0, 0, 1, 1], [0, 1, 1, 0])
    for face, row, column in ((0, 0, 0), (2, 5, 6), (5, 11, 3)):
        corners = (
            c12[name].values[face, row:, column:][ring] for name in ("corner_lons", "corner_lats")
        )
        assert_allclose(
            area[face, row, column], abs(SPHERE.polygon_area_perimeter(*corners)[0]), rtol=1e-6
        )
    assert_allclose(c12.drop_vars("corner_lons").geos.cell_area(), area, rtol=0.015)
    assert_allclose(
        c12.isel(Xdim=slice(None, None, -1)).geos.cell_area(), area[..., ::-1], rtol=0.015
    )


def test_the_mean_of_the_square_of_the_sine_of_latitude_is_a_third(c12):
    ds = c12.assign(square=np.sin(np.radians(c12["lats"])) ** 2)
    mean = ds.geos.area_mean()
    assert_allclose(mean["square"], 1 / 3, atol=1e-3)
    assert not {"nf", "Xdim", "XCdim", "ncontact"} & set(mean.dims)


@pytest.mark.parametrize("chunks", [None, {}])
def test_the_nearest_cell_of_a_series(hours, tmp_path, chunks):
    ds = xr_geos.open_variables(
        ["T2M", "wind_speed_10m"], product="geos_it", root=tmp_path, chunks=chunks
    )
    lon, lat = np.array([-105.3, 0.1, 179.9, np.nan]), np.array([40.2, 89.0, -33.3, 0])
    sampled = ds.geos.sample(lon=lon, lat=lat, method="nearest")
    lons, lats = ds["lons"].values.ravel(), ds["lats"].values.ravel()
    nearest = [
        SPHERE.inv(lons * 0 + x, lats * 0 + y, lons, lats)[2].argmin()
        for x, y in zip(lon[:3], lat[:3], strict=True)
    ]
    assert_array_equal(sampled["T2M"][:, :3], plain_values(hours, "T2M").reshape(3, -1)[:, nearest])
    assert sampled["wind_speed_10m"].isnull().values.tolist() == [[False] * 3 + [True]] * 3
    track = ds.geos.sample(lon=lon[0], lat=lat[0], time="2020-01-01T01:10", method="nearest")
    assert track["T2M"] == sampled["T2M"][1, 0]
    assert ds.isel(nf=[0]).geos.sample(lon=170, lat=0, method="nearest")["T2M"].isnull().all()


def test_extract(hours, tmp_path, cli):
    job = (
        "extract",
        CUBE,
        "--root",
        tmp_path,
        "--lat",
        40,
        "--lon",
        -105,
        "-o",
        tmp_path / "a.csv",
    )
    assert "Pass --method nearest" in cli(*job)[2]
    assert cli(*job, "--method", "nearest")[0] == 0
    assert len(pd.read_csv(tmp_path / "a.csv")) == 3


def test_a_turned_cube_is_not_part_of_the_series(hours, tmp_path):
    with netCDF4.Dataset(hours[1], "a") as file:
        file["Xdim"][:] += 10
    with pytest.raises(xr_geos.GranuleMismatchError, match=r"grid \(Xdim\)"):
        xr_geos.open_collection(CUBE, root=tmp_path).load()


def test_what_is_refused():
    cube = xr.Dataset({"T": (("nf", "Ydim", "Xdim"), np.ones((6, 2, 2)))})
    for method in (cube.geos.area_mean, cube.geos.cell_area):
        with pytest.raises(BadRequestError, match="lons and lats"):
            method()
    with pytest.raises(BadRequestError, match="longitude-latitude grid"):
        cube.geos.add_cell_bounds()


def test_a_place_in_the_next_cell_is_outside_part_of_a_cube(c12):
    ds = c12.assign(one=xr.ones_like(c12["lats"]))[["one"]]
    neighbours = c12.isel(nf=0, Ydim=6, Xdim=[5, 6])
    where = {"lon": neighbours["lons"].values, "lat": neighbours["lats"].values}
    sampled = ds.isel(nf=[0], Xdim=slice(6)).geos.sample(**where, method="nearest")
    assert_array_equal(sampled["one"], [1, np.nan])
