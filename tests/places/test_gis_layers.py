"""Points and regions from the files of GIS programs, which geopandas writes here."""

import json
import sys
import zipfile

import geopandas
import pandas as pd
import pytest
import shapely

from xr_geos.errors import BadFileError, GeosWarning, MissingDependencyError
from xr_geos.places.headers import Columns
from xr_geos.places.regions import read_regions
from xr_geos.places.stations import read_station_tables

PLACES = {"Köln": (7.0, 51.0), "Jülich": (6.5, 50.75)}
UTM = 25832
KML = """<?xml version="1.0"?><!-- saved by hand -->
<kml xmlns="http://www.opengis.net/kml/2.2"><Document>
<Folder><Placemark><name>Köln</name><Point><coordinates>7,51,9</coordinates></Point></Placemark>
<Placemark><name>Park</name><Polygon><outerBoundaryIs><LinearRing>
<coordinates>0,0 1,0 1,1 0,0</coordinates></LinearRing></outerBoundaryIs></Polygon></Placemark>
</Folder><Folder><Placemark><name>Jülich</name>
<MultiGeometry><Point><coordinates>6.5,50.75</coordinates></Point></MultiGeometry></Placemark>
</Folder></Document></kml>"""


def farms(title="name", names=tuple(PLACES)):
    points = [shapely.Point(*position, 60) for position in PLACES.values()]
    return geopandas.GeoDataFrame({"mw": [2.5, 3.5], title: names}, geometry=points, crs=4326)


def districts():
    boxes = [shapely.box(x, y, x + 0.1, y + 0.1) for x, y in PLACES.values()]
    # With short edges, a box keeps its shape when it is projected.
    return farms().set_geometry(list(shapely.segmentize(boxes, 0.01)))


def positions(source, encoding=None):
    stations = read_station_tables(source, encoding, Columns())
    return {each.name: (round(each.lon, 6), round(each.lat, 6)) for each in stations}


def saved(table, folder, name):
    path = folder / name
    if name.endswith(".zip"):
        table.to_file(folder / "inner.shp")
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("__MACOSX/data/._inner.shp", "x")
            for part in folder.glob("inner.*"):
                archive.write(part, f"data/{part.name.upper()}")
    else:
        table.to_file(path, driver="LIBKML" if name.endswith((".kml", ".kmz")) else None)
    return path


@pytest.mark.parametrize("name", ["a.shp", "a!.zip", "a.gpkg", "a.kml", "a.kmz", "a.geojson"])
def test_every_format_gives_the_same_places(tmp_path, name):
    (tmp_path / "regions").mkdir()
    path = saved(farms().to_crs(UTM), tmp_path, name)
    before = set(tmp_path.iterdir())
    assert positions(path) == PLACES
    assert set(tmp_path.iterdir()) == before
    regions = read_regions(saved(districts().to_crs(UTM), tmp_path / "regions", name)).shapes
    assert list(regions) == list(PLACES)
    assert regions["Köln"].bounds == pytest.approx((7, 51, 7.1, 51.1), abs=1e-5)


def test_a_geodataframe_and_a_geoseries():
    projected = farms("farm").to_crs(UTM)
    assert positions(projected) == PLACES
    assert positions(projected.assign(X=projected.geometry.x, Y=projected.geometry.y)) == PLACES
    assert positions(projected.set_index("farm").geometry) == PLACES
    assert list(positions(projected.drop(columns="farm"))) == ["point 1", "point 2"]


def test_a_geodataframes_own_lat_and_lon_are_used():
    table = districts().assign(lat=[1, 2], lon=[3, 4])
    assert positions(table) == {"Köln": (3, 1), "Jülich": (4, 2)}


def test_properties_give_names_times_and_hub_heights(tmp_path):
    times = pd.to_datetime(["2020-01-01T05:00Z", "2020-01-02T00:00Z"])
    table = farms("turbine_id", pd.array([7, None], "Int64")).assign(hub=[80, 95.5], seen=times)
    columns = Columns(name="turbine_id", time=("seen",), hub_height="hub")
    found = read_station_tables(saved(table, tmp_path, "a.gpkg"), None, columns)
    assert [(each.name, each.hub_height) for each in found] == [("7", 80), ("point 2", 95.5)]
    assert [each.time for each in found] == list(times.tz_localize(None))


def test_a_group_of_points_is_a_station_only_if_it_holds_one(tmp_path):
    groups = [shapely.MultiPoint([position]) for position in PLACES.values()]
    assert positions(saved(farms().set_geometry(groups), tmp_path, "a.shp")) == PLACES
    for last, message in [
        (shapely.MultiPoint([(1, 2), (3, 4)]), "feature 2 is a group of 2 points"),
        (None, "feature 2 is not a point"),
    ]:
        with pytest.raises(BadFileError, match=message):
            positions(saved(farms().set_geometry([groups[0], last]), tmp_path, "b.shp"))


def test_a_shapefile_that_lacks_a_file(tmp_path):
    path = saved(farms().to_crs(UTM), tmp_path, "a.shp")
    path.with_suffix(".prj").unlink()
    with pytest.raises(BadFileError, match=r"no \.prj file, and is not in degrees"):
        positions(path)
    saved(farms(), tmp_path, "a.shp").with_suffix(".prj").unlink()
    with pytest.warns(GeosWarning, match="taken to be in degrees"):
        assert positions(path) == PLACES
    saved(farms(), tmp_path, "a.shp").with_suffix(".dbf").unlink()
    with pytest.warns(GeosWarning, match="no names"):
        assert list(positions(path)) == ["point 1", "point 2"]
    path.with_suffix(".shx").unlink()
    with pytest.raises(BadFileError, match=r"without its \.shx"):
        positions(path)


@pytest.mark.parametrize("name", ["a.shp", "a.gpkg", "a.zip", "a.kml"])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_file_that_is_cut_short_loses_no_place_in_silence(tmp_path, name):
    path = saved(farms(), tmp_path, name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 9 // 10])
    with pytest.raises(BadFileError, match=name):
        positions(path)


def test_code_pages(tmp_path):
    path = tmp_path / "a.shp"
    cities = ["Москва", "Казань"]
    farms("город", cities).to_file(path, encoding="cp1251")
    assert list(positions(path)) == cities
    path.with_suffix(".cpg").unlink()
    assert list(positions(path, "cp1251")) == cities
    with pytest.raises(BadFileError, match="neither UTF-8 nor Western"):
        positions(path)
    farms().to_file(path)
    path.with_suffix(".cpg").unlink()
    assert positions(path) == PLACES
    farms().to_file(path, encoding="cp1252")
    path.with_suffix(".cpg").write_text("UTF-8")
    with pytest.raises(BadFileError, match="not in the encoding"):
        positions(path)
    path.with_suffix(".cpg").unlink()
    with pytest.warns(GeosWarning, match="Windows-1252"):
        assert positions(path) == PLACES


def test_the_one_layer_of_the_right_kind_is_read(tmp_path):
    path = tmp_path / "a.gpkg"
    districts().to_file(path, layer="districts")
    with pytest.raises(BadFileError, match="holds no points"):
        positions(path)
    farms().to_file(path, layer="farms")
    assert positions(path) == PLACES
    farms().to_file(path, layer="masts")
    with pytest.raises(BadFileError, match="several layers of points: farms and masts"):
        positions(path)
    assert list(read_regions(path).shapes) == list(PLACES)


def test_the_folders_of_kml_are_joined(tmp_path):
    path = tmp_path / "places.txt"
    path.write_text(KML, "utf-8")
    with pytest.warns(GeosWarning, match="3 placemarks. Only the 2 of points"):
        assert positions(path) == PLACES
    with pytest.warns(GeosWarning, match="Only the 1 of polygons"):
        assert list(read_regions(path).shapes) == ["Park"]


def test_geojson_that_gives_its_projection_as_a_code(tmp_path):
    content = farms().to_crs(UTM).to_geo_dict()
    content["crs"] = {"type": "EPSG", "properties": {"code": UTM}}
    (tmp_path / "a.json").write_text(json.dumps(content))
    assert positions(tmp_path / "a.json") == PLACES


def test_without_pyogrio(tmp_path, monkeypatch):
    path = saved(farms(), tmp_path, "a.gpkg")
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(MissingDependencyError, match=r"xr-geos\[regions\]"):
        positions(path)
