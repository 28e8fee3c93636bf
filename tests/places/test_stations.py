import datetime as dt
import random
import sys
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

from xr_geos.errors import BadFileError, FileAccessError, GeosWarning
from xr_geos.places.headers import Columns
from xr_geos.places.stations import Station, read_stations

CLEAN = "name,lat,lon\nZürich,47.5,8.25\nSão Paulo,-23.5,-46.75\n007,0,181\n"
EXPECTED = [
    Station("Zürich", 47.5, 8.25),
    Station("São Paulo", -23.5, -46.75),
    Station("007", 0, 181),
]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SAVED_AS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")},
    **{f"unmarked {name}": CLEAN.encode(name) for name in ("utf-16-le", "utf-16-be")},
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "decimal commas": SEMICOLONS,
    "excel's hint": f"sep=;\n{SEMICOLONS}",
    "quoted decimal commas": CLEAN.replace("47.5", '"47,5"'),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   ").replace("São Paulo", '"São Paulo"'),
    "padded": CLEAN.replace(",", " , "),
    "other titles": CLEAN.replace("name,lat,lon", "Station Name,LATITUDE (°N),Long_deg"),
    "title line": f"Our sites with lat and lon,,\n\n{CLEAN}",
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "comments": f"# {CLEAN}# checked in May\n",
    "more cells": "id,lon,site,lat,m\n1,8.25,Zürich,47.5,4\n2,-46.75,São Paulo,-23.5,\n,181,007,0",
    "hemispheres": CLEAN.replace("-23.5", "23.5°S").replace("-46.75", "W 46.75"),
    "minutes": CLEAN.replace("-23.5", "23°30'S").replace("47.5", "47°30\u203200\u2033"),
    "typeset minus": CLEAN.replace("-", "\u2212"),
}  # fmt: skip


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, encoding=None):
        path = tmp_path / "stations.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_stations(path, encoding)

    return write_and_read


@pytest.mark.parametrize("content", SAVED_AS.values(), ids=SAVED_AS)
def test_every_way_of_saving_gives_the_same_stations(read, content):
    assert read(content) == EXPECTED


def test_a_western_code_page_is_read_with_a_warning(read):
    with pytest.warns(GeosWarning, match=r"row 2.*Windows-1252.*Zürich"):
        assert read(SEMICOLONS.encode("cp1252")) == EXPECTED


def test_another_code_page_must_be_named(read):
    content = "name,lat,lon\nOslo,60,11\nМосква,56,38\n".encode("cp1251")  # noqa: RUF001
    with pytest.raises(BadFileError, match=r"row 3.*encoding="):
        read(content)
    assert read(content, "cp1251")[1].name == "Москва"
    with pytest.raises(BadFileError, match="no encoding 'klingon'"):
        read(content, "klingon")


def test_names_are_optional_and_may_look_like_comments(read):
    assert [s.name for s in read("lat,lon\n1,2\n\n3,4\n")] == ["point 1", "point 2"]
    assert [s.name for s in read("tower,lat,lon\n#4,1,2\nNA,3,4\n")] == ["#4", "NA"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,lat,lon\n\nA,47,5,8,25\n", "row 3: it has 5 cells"),
        ("name,lat,lon,height\nA,47,5,8\nB,1,2,3,4\n", "row 3: it has 5 cells"),
        ("name,lat,lon\nA,120,45\n", "row 2: the latitude 120 is outside.*swapped"),
        ("name,lat,lon\nA,,45\n", "row 2: the latitude is empty"),
        ("name,lat,lon\nA,nan,45\n", "row 2: 'nan' is not a latitude"),
        ("name,lat,lon\nA,10E,45\n", "row 2: '10E' is not a latitude"),
        ("name,lat,lon\nA,-10S,45\n", "row 2: '-10S' is not a latitude"),
        ("name;lat;lon\nA;1.234,5;45\n", "row 2: '1.234,5' is not a latitude"),
        ('name,lat,lon\n"A,1,2\nB",3,4\n', "row 2: a quote is not closed"),
        ("name,lat,lon\nA,1,2\nB,3\n", "row 3: 'B 3' lacks"),
        ("name,lat,lon\nA,1,2\nTotal,1,2\n", "row 3: 'Total' looks like a summary"),
        (CLEAN.encode() + b"\xe9,1,2", "row 5: the text is not utf-8"),
        ("name,lat,lon\nA,1,2\nA,3,4\n", "row 3: the name 'A' is also on row 2"),
        ("name,lat,Longitude (W)\nA,1,2\n", "row 1: .* counts degrees west"),
        ("lat,lon,latitude\n1,2,3\n", "row 1: more than one column"),
        ("A,1,2\n", "no header row"),
        ("", "no header row"),
        ("name,lat,lon\n", "no stations"),
        (b"PK\x03\x04xl/workbook.xml", r"not an \.xlsx workbook"),
        (b"PK\x03\x04doc.kml", "zip archive that cannot be read"),
        (b"SQLite format 3\0" + bytes(99), "GeoPackage"),
        (b"\0\0\x27\x0a" + bytes(99), "is a shapefile"),
        ('<?xml version="1.0"?><gpx/>', "XML other than KML"),
        pytest.param('{"features": ' + "[" * 99_999, "nested too deeply", id="deep"),
        ("turbine_id,lat,lon\n7,1,2\n7,3,4\n", "row 3: the name '7' is also on row 2"),
        (CLEAN.encode("utf-16")[:-1], "row 4: the text is not utf-16"),
    ],
)
def test_a_bad_file_is_explained(read, content, message):
    with pytest.raises(BadFileError, match=message):
        read(content)


def test_an_absent_file(tmp_path):
    with pytest.raises(FileAccessError, match=r"absent\.csv"):
        read_stations(tmp_path / "absent.csv")


def test_damaged_files_give_places_on_earth_or_our_error(read):
    chance = random.Random(6)
    seeds = [c.encode() if isinstance(c, str) else c for c in SAVED_AS.values()]
    pieces = [b"", *(bytes([b]) for b in b'\0\n\r\t,;". -9e#\xff\xb0'), b"e999", "٣".encode()]
    outcomes = set()
    for _ in range(1500):
        data = bytearray(chance.choice(seeds))
        for _ in range(chance.randint(1, 4)):
            at = chance.randrange(len(data))
            data[at : at + chance.randint(0, 3)] = chance.choice(pieces)
        try:
            with warnings.catch_warnings(action="ignore", category=GeosWarning):
                stations = read(bytes(data))
        except BadFileError as error:
            outcomes.add("stations.csv" in str(error) and "refused")
        else:
            outcomes.add("read")
            assert all(s.name and abs(s.lat) <= 90 and abs(s.lon) <= 360 for s in stations)
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("id,name,lat,lon\nA1,Springfield,39.8,-89.6\nA2,Springfield,42,-72\n", ["A1", "A2"]),
        ("X,Y,name\n-89.6,39.8,here\n", ["here"]),
        ("SITE_ID,SITE_NAME,LOCATION_LAT,LOCATION_LONG\nUS-A,A farm,39.8,-89.6\n", ["A farm"]),
        (
            "# "
            "USGS\nagency_cd\tsite_no\tdec_lat_va\tdec_long_va\n5s\t15s\t16s\t16s\nUSGS\t01\t39.8\t-89.6\nUSGS\t02\t1\t2\n",
            ["01", "02"],
        ),
        (
            "State Code,County Code,Site "
            "Number,Latitude,Longitude\n01,003,1,39.8,-89.6\n01,003,2,1,2\n01,027,1,3,4\n",
            ["01-003-1", "01-003-2", "01-027-1"],
        ),
        (
            "AERONET_Database_Site_List,Num=2\nSite_Name,Longitude(decimal_degrees),Latitude(decimal_degrees)\nBondville,-89.6,39.8\n",
            ["Bondville"],
        ),
        (
            '{"type": "FeatureCollection", "features": [{"properties": {"name": "a, b", "Lat": 0}, '
            '"geometry": {"type": "Point", "coordinates": [-89.6, 39.8, 200]}}]}',
            ["a, b"],
        ),
    ],
)
def test_lists_as_networks_publish_them(read, content, names):
    stations = read(content)
    assert [station.name for station in stations] == names
    assert (stations[0].lat, stations[0].lon) == (39.8, -89.6)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"features": [{"geometry": {"type": "Polygon"}}]}', "feature 1 is not a point"),
        ('{"features": [', "not GeoJSON"),
        ('{"crs": {"name": "EPSG:3857"}, "features": []}', "not in degrees"),
        ("X,Y\n500000,4400000\n", "latitude 4400000 is outside"),
    ],
)
def test_other_shapes_and_projections_are_refused(read, content, message):
    with pytest.raises(BadFileError, match=message):
        read(content)


def test_a_workbook_whose_columns_are_named_by_the_user(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Visits"],
        [],
        ["wer", "oben", "rechts", "wann"],
        ["A", 47.5, 8.25, dt.datetime(2020, 1, 2, 5, 30)],
    ):
        book.active.append(row)
    book.save(path := tmp_path / "visits.xlsx")
    with pytest.raises(BadFileError, match="lat_column="):
        read_stations(path)
    with pytest.warns(GeosWarning, match='time_column="wann"'):
        read_stations(path, None, Columns("Oben", "rechts"))
    found = read_stations(path, None, Columns("oben", "rechts", "wer", ("wann",)))
    assert found == [Station("A", 47.5, 8.25, np.datetime64("2020-01-02T05:30"))]
    with pytest.raises(BadFileError, match="no column 'when'"):
        read_stations(path, None, Columns("oben", "rechts", time=("when",)))


@pytest.mark.parametrize(
    ("content", "words"),
    [("name,lat,lon\nA\x07,1,2", "control character"),
     ("name,lat,lon\nA,1°60'N,2", "not a latitude"),
     ("name,lat,lon,longitude\nA,1,2,3", "more than one column")],
)  # fmt: skip
def test_one_fault_in_a_table_that_is_otherwise_good(read, content, words):
    with pytest.raises(BadFileError, match=words):
        read(content)


def test_an_old_workbook_is_not_met_with_advice_to_install_a_package(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(BadFileError, match=r"not an \.xlsx"):
        read(b"\xd0\xcf\x11\xe0" + bytes(100))


def test_a_dataframe_keeps_every_digit():
    lat = [0.1 + 0.2, 1e-17, -89.99999999999999]
    lon = np.array([8.1, -179.3, 1 / 3], "f4")
    stations = read_stations(pd.DataFrame({"Latitude": lat, "lng": lon}))
    assert [station.lat for station in stations] == lat
    assert [station.lon for station in stations] == lon.tolist()
    assert [station.name for station in stations] == ["point 1", "point 2", "point 3"]


def test_a_dataframes_names_may_be_in_its_index():
    table = pd.DataFrame({"name": ['a, "b"', "007"], "lat": [1, 2], "lon": ["3°W", "4"]})
    expected = [Station('a, "b"', 1, -3), Station("007", 2, 4)]
    indexed = table.set_index("name")
    for given in (table, indexed, indexed.rename_axis(None), table.set_index("lat", drop=False)):
        assert read_stations(given) == expected


@pytest.mark.parametrize("title", ["capacity", "Number of turbines", "maker"])
def test_a_first_column_that_repeats_holds_no_names(read, title):
    stations = read(f"{title},lat,lon\n3,1,2\n3,3,4\n")
    assert [station.name for station in stations] == ["point 1", "point 2"]
    stations = read(f"{title},farm_name,lat,lon\n3,A,1,2\n3,B,3,4\n")
    assert [station.name for station in stations] == ["A", "B"]


def clocks(table, titles=("when",)):
    return [station.has_clock for station in read_stations(table, None, Columns(time=titles))]


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (["2020-01-02", "20200102", "2 Jan 2020", "2020-01"], [False] * 4),
        (["2020-01-02 00:00", "2020-01-02T05", "2020-01-02"], [True, True, False]),
        ([dt.date(2020, 1, 2)], [False]),
        (pd.date_range("2020-01-02", periods=2), [False, False]),
        (pd.period_range("2020-01-02", periods=2), [False, False]),
        (pd.date_range("2020-01-02", periods=2, freq="h"), [True, True]),
        (pd.date_range("2020-01-02", periods=2, tz="UTC"), [True, True]),
    ],
)
def test_a_date_is_told_from_a_time(times, expected):
    assert clocks(pd.DataFrame({"when": times, "lat": 1, "lon": 2})) == expected


def test_a_workbooks_dates_have_no_clock(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["lat", "lon", "when", "day", "hour"])
    midnight = dt.datetime(2020, 1, 2)
    for when in (midnight.date(), midnight, midnight.replace(hour=5)):
        book.active.append([1, 2, when, midnight, dt.time(5, 30)])
    book.save(path := tmp_path / "visits.xlsx")
    assert clocks(path) == [False, True, True]
    assert clocks(path, ("day",)) == [False] * 3
    joined = read_stations(path, None, Columns(time=("day", "hour")))[0]
    assert joined == Station("point 1", 1, 2, np.datetime64("2020-01-02T05:30"), has_clock=True)


def test_empty_cells_of_a_workbook_are_skipped_and_rows_keep_their_numbers(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["name", "lat", "lon"])
    book.active.append(["A", 1, 2, None, "a note under no title"])
    book.active["XFD100000"].font = openpyxl.styles.Font(bold=True)
    book.save(path := tmp_path / "far.xlsx")
    assert read_stations(path) == [Station("A", 1, 2)]
    book.active["A5000"] = "B"
    book.save(path)
    with pytest.raises(BadFileError, match="row 5000: the latitude is empty"):
        read_stations(path)


def test_columns_give_each_station_a_zone_and_a_hub_height(tmp_path):
    path = tmp_path / "farms.csv"
    path.write_text("Hub;lat;lon;TZ\n87,5;1;2;Europe/Madrid\n120 m;3;4;'\u221205:00\n", "utf-8")
    found = read_stations(path, None, Columns(zone="tz", hub_height="hub"))
    assert found == [
        Station("point 1", 1, 2, zone="Europe/Madrid", hub_height=87.5),
        Station("point 2", 3, 4, zone="-05:00", hub_height=120),
    ]
    assert found[1].where == f"{path}, row 3"


@pytest.mark.parametrize(
    ("title", "cells", "message"),
    [
        ("hub", ",80", "row 2: the time zone is empty"),
        ("hub", "UTC,", "row 2: the hub height is empty"),
        ("hub", "UTC,-9999", "row 2: '-9999' is not a hub height"),
        ("hub", "UTC,0", "row 2: '0' is not a hub height"),
        ("hub", "UTC,260 ft", "row 2: '260 ft' is not a hub height"),
        ("hub (ft)", "UTC,260", "row 1: the column .* is in feet"),
    ],
)
def test_a_bad_zone_or_hub_height_names_its_row(tmp_path, title, cells, message):
    path = tmp_path / "farms.csv"
    path.write_text(f"name,lat,lon,tz,{title}\nA,1,2,{cells}\n")
    with pytest.raises(BadFileError, match=message):
        read_stations(path, None, Columns(zone="tz", hub_height=title))
