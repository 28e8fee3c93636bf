import json

import geopandas
import pytest
import shapely

from xr_geos import BadRequestError, GeosWarning
from xr_geos.places.regions import read_regions


def table(columns):
    rows = len(next(iter(columns.values())))
    return geopandas.GeoDataFrame(columns, geometry=[shapely.box(0, 0, 1, 1)] * rows)


def names(regions, **options):
    return list(read_regions(regions, **options).shapes)


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"basin_id": [1, 2, 3]}, [1, 2, 3]),
        ({"area": [0.5, 2.5], "people": [9, 8], "OBJECTID": [1.0, 2.0]}, [1, 2]),
        ({"kind": ["a", "a"], "zone": [1, 2]}, [1, 2]),
        ({"basin_id": [1, None, 3]}, ["1", "region 2", "3"]),
        ({"basin_id": [1, 2], "river": ["Ebro", "Ter"]}, ["Ebro", "Ter"]),
        ({"name": [None, "Ebro", "Ter"]}, ["region 1", "Ebro", "Ter"]),
        ({"GID_1": ["1", "2"], "COUNTRY": ["Spain"] * 2, "NAME_1": ["A", "B"]}, ["A", "B"]),
        ({"NAME": ["Adams"] * 2, "GEOID": ["08001", "16003"]}, ["08001", "16003"]),
        ({"state_code": [1, 1, 2], "county_code": [1, 2, 1]}, ["1-1", "1-2", "2-1"]),
    ],
)
def test_names_are_chosen_as_for_stations(columns, expected):
    frame = table(columns)
    assert names(frame) == expected
    assert names(json.loads(frame.to_json())) == expected
    assert names(json.loads(frame.to_json(drop_id=True, na="drop"))) == expected


def test_regions_without_names_are_numbered():
    assert names(table({"area": [1.0, 2.0], "kind": ["a", "a"], "wet": [True, False]})) == [0, 1]


def test_repeated_ids_are_refused():
    with pytest.raises(BadRequestError, match="Several regions are called 1"):
        names(table({"basin_id": [1, 1, 2]}))


def test_the_user_may_choose_the_column():
    frame = table({"name": ["a", "b"], "Gauge": [7, 9]})
    for given in (frame, frame.set_index("name"), frame.set_index("Gauge"), frame.to_geo_dict()):
        assert names(given, name_column="gauge") == [7, 9]
    with pytest.raises(BadRequestError, match="no column 'river', only name and Gauge"):
        names(frame, name_column="river")
    with pytest.raises(BadRequestError, match="no column 'river'"):
        names(list(frame.geometry), name_column="river")


def test_geojson_in_the_encodings_of_tables(tmp_path):
    path = tmp_path / "regions.geojson"
    text = table({"name": ["Aragón"]}).to_json(ensure_ascii=False)
    for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"):
        path.write_text(text, encoding)
        assert names(path) == ["Aragón"]
    path.write_text(text, "cp1252")
    with pytest.warns(GeosWarning, match="Windows-1252.*Aragón"):
        assert names(path) == ["Aragón"]
    path.write_text(text, "cp850")
    assert names(path, encoding="cp850") == ["Aragón"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b'{"type": "Feature",\n', "broken at line 2"),
        pytest.param(b'{"features": ' + b"[" * 99_999, "nested too deeply", id="deep"),
        (b'{"type": "Topology"}', "TopoJSON"),
        (b"%PDF-1.7", "it is a PDF document"),
    ],
)
def test_a_file_is_refused_with_its_real_cause(tmp_path, content, cause):
    (tmp_path / "regions").write_bytes(content)
    with pytest.raises(BadRequestError, match=cause):
        names(tmp_path / "regions")
