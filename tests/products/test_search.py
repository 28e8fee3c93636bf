import pytest

from xr_geos.errors import BadRequestError, UnknownNameError
from xr_geos.products.derived import ENTRIES
from xr_geos.products.registry import collections_with
from xr_geos.products.search import _everyday, _words, search
from xr_geos.products.tables import read_table


@pytest.mark.parametrize(
    ("words", "best"),
    [
        ("2-meter temperature", "T2M"),
        ("Temperature at 2 metres", "T2M"),
        ("temp 2m", "T2M"),
        (["air_temperature", "2", "M"], "T2M"),
        ("t2m", "T2M"),
        ("T", "T"),
        ("maximum temperature", "T2MMAX"),
        ("dewpoint", "T2MDEW"),
        ("zonal wind 850hPa", "U850"),
        ("sea-level pressure", "SLP"),
        ("dust AOD", "DUEXTTAU"),
        ("brown carbon column mass density", "BRCMASS"),
        ("sea salt surface PM2.5", "SSSMASS25"),
        ("wind speed at 120 m", "wind_speed_120m"),
        ("monthly rainfall", "precipitation"),
        ("DNI", "dni"),
        ("diffuse radiation", "dhi"),
        ("wet bulb", "wet_bulb_2m"),
        ("VPD", "vapor_pressure_deficit_2m"),
        ("snowfall", "snowfall"),
        ("evapotranspiration", "evaporation"),
        ("ozone ppb", "o3_ppb"),
        ("NO2 ug/m3", "no2_ugm3"),
        ("monthly wind speed", "SPEED"),
        ("heat wave", "HWN"),
        ("ozone hole", "TO3"),
    ],
)
def test_the_variable_meant_comes_first(words, best):
    assert search(words).variable[0] == best


def test_a_row_holds_what_the_specification_says_and_corrects_it():
    assert search("T2MWET hourly", "merra2").iloc[0].to_dict() == {
        "collection": "M2T1NXSLV",
        "variable": "T2MWET",
        "description": "wet bulb temperature at 2 m (in fact the dew point)",
        "units": "K",
    }


def test_numbers_match_whole():
    assert set(search("eastward wind 50").variable) == {"U50M"}


def test_product_and_cadence_narrow_the_search():
    in_fp = {"DFPI3NXASM", "DFPT1NXSLV", "inst3_2d_smp_Nx"}
    assert set(search("T2M", "geos_fp").collection) == in_fp
    assert list(search("diurnal dew point").collection) == ["M2TUNXSLV"]


def test_no_match_is_an_empty_table():
    found = search("salinity (psu")
    assert found.empty
    assert list(found.columns) == ["collection", "variable", "description", "units"]


def test_bad_requests_are_refused():
    with pytest.raises(BadRequestError, match="Nothing to search for"):
        search(" - ")
    with pytest.raises(UnknownNameError, match="no product"):
        search("wind", "merra3")


@pytest.mark.parametrize(
    ("words", "meant"),
    [
        ("precipitation", "M2T1NXFLX PRECTOTCORR"),
        ("Rainfall", "M2T1NXFLX PRECTOTCORR"),
        ("temperature", "M2T1NXSLV T2M"),
        ("GHI", "M2T1NXRAD SWGDN"),
        ("irradiance", "M2T1NXRAD SWGDN"),
        ("solar radiation", "M2T1NXRAD SWGDN"),
        ("elevation", "M2C0NXASM PHIS"),
        ("tmax", "M2SDNXSLV T2MMAX"),
        ("cloud cover", "M2T1NXRAD CLDTOT"),
        ("land mask", "M2C0NXASM FRLAND"),
        ("PM2.5", "M2T1NXAER pm25"),
        ("winds", "M2T1NXSLV wind_speed_10m"),
        ("monthly soil moisture", "M2TMNXLND SFMC"),
        ("NO2", "aqc_tavg_1hr_glo_L1440x721_slv NO2"),
        ("surface ozone", "aqc_tavg_1hr_glo_L1440x721_slv O3"),
        ("ozone forecast", "aqc_tavg_1hr_glo_L1440x721_slv o3_ppb"),
        ("temperature forecast", "DFPT1NXSLV T2M"),
    ],
)
def test_an_everyday_word_finds_the_usual_field(words, meant):
    assert meant.split() in search(words).iloc[:3, :2].values.tolist()


@pytest.mark.parametrize(
    ("words", "name", "note"),
    [
        ("downward longwave", "LWGAB", "not the downward flux"),
        ("wind gust", "SPEEDMAX", "not a gust"),
        ("PM10", "DUSMASS", "not PM10"),
        ("surface ozone", "O3", "not a surface field"),
    ],
)
def test_a_field_that_is_something_else_says_so(words, name, note):
    found = search(words, "merra2")
    descriptions = found["description"][found["variable"] == name].tolist()
    assert descriptions
    assert all(note in description for description in descriptions)


def test_a_field_that_is_what_was_asked_for_has_no_note():
    assert search("LWGAB").description[0] == "surface absorbed longwave radiation"


def test_every_everyday_phrase_has_one_row_whose_variables_exist():
    for row in read_table("everyday"):
        for name in row["variables"].split():
            assert name in ENTRIES or any(name in c.variables for c in collections_with(name))
        for phrase in row["phrases"].split("|"):
            usual = _everyday()[_words(phrase)]
            assert usual.names == row["variables"].split()
            assert set(usual.notes) <= set(usual.names)


def test_copies_come_after_the_other_variables():
    found = search("temperature")["variable"]
    assert found[:40].is_unique
    assert (found == "T2M").sum() > 5
