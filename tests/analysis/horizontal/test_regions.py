import json
from unittest import mock

import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from shapely import Polygon, box

import xr_geos
from xr_geos import BadRequestError, GeosWarning, samples
from xr_geos.formats import chunks

TRIANGLE = Polygon([(80.1, 26.4), (88.2, 27.1), (81.3, 30.4)])


@pytest.fixture(scope="module")
def world():
    lat, lon = np.arange(-90, 90.1, 0.5), np.arange(-180, 180, 0.625)
    values = np.random.default_rng(1).random((2, lat.size, lon.size)) + np.cos(np.radians(lon))
    return xr.Dataset({"a": (("step", "lat", "lon"), values)}, {"lat": lat, "lon": lon})


def mean(ds, regions, **options):
    return ds.geos.area_mean(regions=regions, **options)["a"].transpose("region", ...).values


def by_points(ds, shape):
    """The mean of the cells under a fine lattice of points inside the shape."""
    west, south, east, north = shape.bounds
    middles = (np.arange(1200) + 0.5) / 1200
    lon, lat = np.meshgrid(west + (east - west) * middles, south + (north - south) * middles)
    inside = shapely.contains_xy(shape, lon, lat)
    rows, columns = np.rint((lat[inside] + 90) / 0.5), np.rint((lon[inside] + 180) / 0.625) % 576
    values = ds["a"].values[:, rows.astype(int), columns.astype(int)]
    return np.average(values, axis=1, weights=np.cos(np.radians(lat[inside])))


@pytest.mark.parametrize(
    "shape",
    [
        TRIANGLE,
        box(10.1, 60.1, 10.2, 60.2),
        box(0, 60, 10, 85).difference(box(2.2, 61.1, 8.3, 70.2)),
        box(175.1, -20.1, 183.2, -15.3),
        box(355, 10, 363, 12),
        shapely.MultiPolygon([box(0.1, 0.1, 1, 1), box(4, 3, 6.1, 4.4)]),
    ],
)
def test_cells_count_for_the_part_that_is_covered(world, shape):
    expected = by_points(world, shape)
    for source in (world, world.chunk(step=1, lat=100), world.isel(lat=slice(None, None, -1))):
        assert_allclose(mean(source, shape)[0], expected, atol=1e-3)


def test_the_whole_globe(world):
    assert_allclose(mean(world, box(-180, -90, 180, 90))[0], world.geos.area_mean()["a"])


def test_every_way_to_write_a_region_across_the_dateline(world):
    expected = mean(world, box(170, -10, 190, 10).difference(box(178, -2, 184, 2)))
    corners = [(170, -10), (-170, -10), (-170, 10), (170, 10)]
    holed = Polygon(corners, [[(-176, -2), (178, -2), (178, 2), (-176, 2)]])
    halves = shapely.MultiPolygon([box(170, -10, 180, 10), box(-180, -10, -170, 10)])
    split = halves.difference(box(178, -2, 180, 2)).difference(box(-180, -2, -176, 2))
    assert_allclose(mean(world, [holed, split]), np.tile(expected, (2, 1)))
    assert_allclose(mean(world, box(170, -10, -170, 10)), mean(world, box(170, -10, 190, 10)))
    with pytest.warns(GeosWarning, match="span 340 degrees of longitude, not 20"):
        wide = mean(world, box(-170, -10, 170, 10))
    assert_allclose(wide, mean(world, shapely.segmentize(box(-170, -10, 170, 10), 50)))


def test_other_projections(world):
    frame = geopandas.GeoDataFrame(
        {"NAME": ["Nepal"]}, geometry=[shapely.segmentize(TRIANGLE, 0.02)], crs=4326
    )
    result = world.geos.area_mean(regions=frame.to_crs(32645))
    assert result["region"].values.tolist() == ["Nepal"]
    assert_allclose(result["a"][:, 0], mean(world, TRIANGLE)[0], rtol=1e-5)
    cap = geopandas.GeoSeries([shapely.Point(0, 0).buffer(1e6, 512)], crs=3031)
    rim = cap.boundary.to_crs(4326).total_bounds[3]
    assert_allclose(mean(world, cap), mean(world, box(-180, -90, 180, rim)), atol=1e-4)
    with pytest.raises(BadRequestError, match="not in degrees"):
        mean(world, frame.to_crs(32645).geometry[0])


def test_geojson(world, tmp_path):
    shapes = {"Tri": TRIANGLE, "Box": box(0, 0, 3, 3)}
    frame = geopandas.GeoDataFrame(
        {"code": [1, 1], "label": list(shapes)}, geometry=list(shapes.values()), crs=4326
    )
    (tmp_path / "plain.json").write_text(frame.to_json(drop_id=True))
    frame.segmentize(0.02).to_crs(3857).to_file(tmp_path / "mercator.geojson")
    expected = world.geos.area_mean(regions=shapes)
    for given in (
        tmp_path / "plain.json",
        json.loads(frame.to_json(drop_id=True)),
        frame,
        frame.set_index("label"),
    ):
        xr.testing.assert_allclose(world.geos.area_mean(regions=given), expected)
    assert_allclose(mean(world, str(tmp_path / "mercator.geojson")), expected["a"].T, rtol=1e-5)


def test_missing_values_and_weights(world):
    region, east = box(-0.3125, 0, 2.1875, 3), xr.ones_like(world["a"][0]).where(world["lon"] > 1)
    expected = mean(world, box(0.9375, 0, 2.1875, 3))
    assert_allclose(mean(world * east, region), expected)
    assert_allclose(mean(world, region, weights=east), expected)
    assert_allclose(mean(world, region, weights=east[0].drop_vars("lat")), expected)
    assert np.isnan(mean(world * np.nan, region)).all()


def test_a_region_that_reaches_outside(world):
    part = world.sel(lat=slice(0, 10), lon=slice(0, 10))
    regions = {"in": box(1, 1, 2, 2), "half": box(-1.3125, 1, 0.6875, 2), "out": box(50, 1, 51, 2)}
    with pytest.raises(BadRequestError, match=r"50% of the region half is outside.*part of out"):
        mean(part, regions)
    with pytest.warns(GeosWarning, match="No part of out"):
        result = mean(part, regions, allow_partial=True)
    assert_allclose(result[:2], mean(world, [regions["in"], box(-0.3125, 1, 0.6875, 2)]))
    assert np.isnan(result[2]).all()


@pytest.mark.parametrize(
    ("regions", "words"),
    [
        (shapely.Point(0, 0), "not a polygon"),
        ({"a": (0, 0, 1, 1)}, "region a is not a polygon"),
        ([], "no regions"),
        (Polygon([(0, 0), (1, 1), (2, 2)]), "no area"),
        (geopandas.GeoDataFrame({"name": ["a", "a"]}, geometry=[TRIANGLE] * 2), "Several regions"),
        (__file__, "not GeoJSON"),
    ],
)
def test_what_is_refused(world, regions, words):
    with pytest.raises(BadRequestError, match=words):
        mean(world, regions)


@pytest.mark.parametrize("dask", [None, {}])
def test_only_the_chunks_under_the_regions_are_read(tmp_path, dask):
    samples.write_granule("M2T1NXSLV", "2020-01-01", tmp_path, variables="T2M", full_size=True)
    ds = xr_geos.open_variables("T2M", root=tmp_path, chunks=dask)
    with mock.patch.object(chunks, "_inflated", wraps=chunks._inflated) as inflate:
        ds.geos.area_mean(regions=[TRIANGLE, box(82, 20, 83, 28), box(-120, -60, -110, -55)]).load()
    assert sum(len(call.args[1]) for call in inflate.call_args_list) == 2 * 24


def test_weights_count_in_proportion():
    ds = xr.Dataset({"a": (("lat", "lon"), [[10.0, 20.0]] * 2)}, {"lat": [-1, 1], "lon": [0, 2]})
    weights = xr.DataArray([1.0, 3.0], {"lon": [0, 2]})
    assert_allclose(mean(ds, box(-1, -2, 3, 2), weights=weights), (10 + 3 * 20) / 4)


def test_directions_are_averaged_as_vectors():
    winds = (("lat", "lon"), [[350.0, 30.0]] * 2, {"standard_name": "wind_from_direction"})
    ds = xr.Dataset({"a": winds}, {"lat": [-1, 1], "lon": [0, 2]})
    assert_allclose(mean(ds, box(-1, -2, 3, 2)), 10)
