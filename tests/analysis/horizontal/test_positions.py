"""Stations keep their names, however they are given to `sample`."""

import geopandas
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.support.atmosphere import globe
from xr_geos.errors import BadFileError, BadRequestError, GeosWarning

FARMS = pd.DataFrame({"lat": [41.65, 43.01], "lon": [-0.88, -7.56]}, index=["Zaragoza", "Lugo"])


@pytest.mark.parametrize("kind", ["DataFrame", "GeoDataFrame", "csv", "shp"])
def test_points_give_the_values_of_their_positions(tmp_path, kind):
    shapes = geopandas.points_from_xy(FARMS.lon, FARMS.lat, crs=4326)
    projected = geopandas.GeoDataFrame({"farm": FARMS.index}, geometry=shapes).to_crs(3857)
    FARMS.to_csv(tmp_path / "farms.csv", index_label="name")
    projected.to_file(tmp_path / "farms.shp")
    points = {"DataFrame": FARMS, "GeoDataFrame": projected}.get(kind, tmp_path / f"farms.{kind}")
    ds = globe()
    expected = ds.T2M.interp(lon=-7.56, lat=43.01).values
    for found in (ds.geos.sample(points=points).T2M, ds.T2M.geos.sample(points=points)):
        assert found.dims == ("time", "station")
        assert found.sel(station="Lugo").values == pytest.approx(expected, rel=1e-6)


def test_points_can_have_their_own_times():
    ds = globe()
    visits = FARMS.assign(time=ds.time.values[[1, 0]])
    with pytest.warns(GeosWarning, match="column of times.*time="):
        every_time = ds.T2M.geos.sample(points=visits)
    found = ds.T2M.geos.sample(points=visits, time=visits.time)
    assert_array_equal(found, [every_time[1, 0], every_time[0, 1]])


def test_pandas_columns_keep_their_names_and_can_still_be_chosen_by_number():
    found = globe().T2M.geos.sample(lon=FARMS.lon, lat=FARMS.lat)
    assert found.dims == ("time", "point")
    assert found.sel(point=1).station == "Lugo"
    assert list(found.geos.to_dataframe().station[:2]) == ["Zaragoza", "Lugo"]


@pytest.mark.parametrize(
    ("index", "names"),
    [
        (pd.Index([7, 3], name="id"), [7, 3]),
        (pd.MultiIndex.from_tuples([("ES", 1), ("ES", 2)]), ["ES-1", "ES-2"]),
        (pd.Index([7, 3]), []),
        (pd.date_range("2020", periods=2), []),
    ],
)
def test_which_indexes_are_names(index, names):
    table = FARMS.set_axis(index)
    found = globe().geos.sample(lon=table.lon, lat=table.lat)
    assert list(found.coords.get("station", [])) == names


def test_columns_whose_names_disagree_get_none():
    with pytest.warns(GeosWarning, match="different indexes"):
        assert "station" not in globe().geos.sample(lon=FARMS.lon, lat=FARMS.lat[::-1]).coords


def test_wrong_requests():
    with pytest.raises(BadRequestError, match="not both"):
        globe().geos.sample(points=FARMS, lat=1)
    with pytest.raises(BadRequestError, match="lon and lat, or else points"):
        globe().geos.sample()
    with pytest.raises(BadFileError, match=r"no header row.*lon= and lat=") as raised:
        globe().geos.sample(points=FARMS.set_axis(["a", "b"], axis=1))
    assert "lat_column" not in str(raised.value)
