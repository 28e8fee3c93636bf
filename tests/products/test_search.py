import pytest

from xr_geos.errors import BadRequestError, UnknownNameError
from xr_geos.products.search import search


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
        ("NO3AN1", "NI001"),
    ],
)
def test_the_variable_meant_comes_first(words, best):
    assert search(words).variable[0] == best


def test_a_row_holds_what_the_specification_says():
    assert search("T2MWET hourly", "merra2").iloc[0].to_dict() == {
        "collection": "M2T1NXSLV",
        "variable": "T2MWET",
        "description": "wet bulb temperature at 2 m",
        "units": "K",
    }


def test_numbers_match_whole():
    assert set(search("eastward wind 50").variable) == {"U50M"}


def test_product_and_cadence_narrow_the_search():
    assert set(search("T2M", "geos_fp").collection) == {"DFPI3NXASM", "DFPT1NXSLV"}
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
