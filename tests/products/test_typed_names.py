"""Products and collections, as people type them."""

import pytest

import xr_geos
from xr_geos.products.registry import product_named


@pytest.mark.parametrize(
    ("typed", "key"),
    [
        ("Merra 2", "merra2"),
        ("FP", "geos_fp"),
        ("GEOS-CF 2", "geos_cf_v2"),
        ("cf-v01", "geos_cf_v1"),
        ("GEOS-CF version 1", "geos_cf_v1"),
        ("GEOS-5", "geos5"),
    ],
)
def test_a_product_in_any_spelling(typed, key):
    assert product_named(typed).key == key


@pytest.mark.parametrize("typed", ["GEOS-CF", "geos_cf", "CF"])
def test_geos_cf_explains_its_versions(typed):
    with pytest.raises(xr_geos.UnknownNameError, match=r"2018.*2023.*geos_cf_v1 or geos_cf_v2"):
        xr_geos.open_variables("O3", product=typed)


def test_a_misspelt_product_gets_a_suggestion():
    with pytest.raises(xr_geos.UnknownNameError, match="Did you mean merra2"):
        xr_geos.collections("mera2")


@pytest.mark.parametrize(
    ("typed", "esdt"),
    [
        ("MERRA-2 tavg1_2d_slv_Nx: 2d,1-Hourly,Time-Averaged,Single-Level V5.12.4", "M2T1NXSLV"),
        ("MERRA2 tavgM_2d_slv_Nx (M2TMNXSLV) at GES DISC", "M2TMNXSLV"),
        ("GEOS FP tavg1_2d_slv_Nx", "DFPT1NXSLV"),
    ],
)
def test_a_long_name_gives_its_collection(typed, esdt):
    assert xr_geos.collection(typed).esdt == esdt


@pytest.mark.parametrize(
    ("typed", "suggested"),
    [
        # The first MERRA is another record, which must not be taken for MERRA-2.
        ("MERRA tavgM_2d_slv_Nx", "M2TMNXSLV"),
        ("MERRA-2 Single-Level Diagnostics", "M2T1NXSLV"),
        ("radiation diagnostics", "M2T1NXRAD"),
    ],
)
def test_other_words_give_a_suggestion(typed, suggested):
    with pytest.raises(xr_geos.UnknownNameError, match=f"Did you mean .*{suggested}"):
        xr_geos.collection(typed)


def test_catalog_entries():
    cat = xr_geos.open_catalog("merra2")
    assert {cat["m2t1nxslv"].esdt, cat.m2t1nxslv.esdt, cat["tavg1_2d_slv_Nx"].esdt} == {"M2T1NXSLV"}
    assert cat["M2T1NXSLV.5.12.4"].esdt == "M2T1NXSLV"
    with pytest.raises(KeyError, match=r"Did you mean .*M2T1NXRAD"):
        cat["Radiation Diagnostics"]
    with pytest.raises(AttributeError, match="Did you mean M2T1NXSLV"):
        cat.M2TINXSLV()
    with pytest.raises(KeyError, match="not among the entries"):
        cat.search("dew point")["m2t1nxrad"]
