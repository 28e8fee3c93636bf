import pickle

import pytest

from xr_geos.errors import UnknownNameError
from xr_geos.products.registry import (
    collection,
    collections,
    collections_with,
    find_collection,
    unknown_variable_error,
)


@pytest.mark.parametrize(
    ("name", "product", "esdt"),
    [
        ("m2t1nxslv", None, "M2T1NXSLV"),
        (" M2T1NXSLV\n", None, "M2T1NXSLV"),
        ("TAVGM_2D_SLV_NX", None, "M2TMNXSLV"),
        ("tavg1_2d_slv_Nx", "geos_fp", "DFPT1NXSLV"),
        ("tavg1_2d_slv_Nx", "MERRA-2", "M2T1NXSLV"),
    ],
)
def test_a_collection_is_found_by_esdt_or_name(name, product, esdt):
    assert collection(name, product).esdt == esdt
    assert find_collection(name, product).esdt == esdt


@pytest.mark.parametrize(
    ("name", "product", "message"),
    [
        ("tavg1_2d_slv_Nx", None, r"several.*M2T1NXSLV \(merra2\).*DFPT1NXSLV \(geos_fp\)"),
        ("M2CONXASM", None, "Did you mean M2C0NXASM"),
        ("DFPTINXSLV", None, "Did you mean DFPT1NXSLV"),
        ("tavg1_2d_flux_Nx", None, "Did you mean tavg1_2d_flx_Nx"),
        ("M2T1NXSLV", "geos_fp", r"geos_fp has no.*M2T1NXSLV \(merra2\)"),
        ("T2MDEW", None, "It is a variable, in M2T1NXSLV"),
        ("M2T1NXSLV", "era5", "no product 'era5'.*merra2, geos_fp"),
        ("", None, "xr-geos list"),
        (None, None, "no collection None"),
    ],
)
def test_a_wrong_name_is_explained(name, product, message):
    with pytest.raises(UnknownNameError, match=message):
        collection(name, product)
    assert find_collection(name, product) is None


def test_a_collection_passes_through_hashes_and_pickles_small():
    original = collection("M2TMNXADG")
    assert collection(original) is original
    assert len(original.variables) == 2 * 115
    data = pickle.dumps(original)
    copy = pickle.loads(data)
    assert {original: "found"}[copy] == "found"
    assert copy.variables["DUEM001"].units == "kg m-2 s-1"
    assert len(data) < 2000


def test_changing_a_result_does_not_change_the_registry():
    collections("merra2").clear()
    assert len(collections("merra2")) == 95
    with pytest.raises(TypeError):
        collection("M2T1NXSLV").variables["T2M"] = None


def test_collections_with_a_variable():
    assert {c.esdt for c in collections_with("t2mdew")} == {"M2T1NXSLV", "M2TMNXSLV", "M2TUNXSLV"}
    assert collections_with("no3an1")[0].esdt == "DFPI3NVAER"
    assert collections_with("nothing") == []


@pytest.mark.parametrize(
    ("name", "available", "esdt", "message"),
    [
        ("T2MM", ["PS", "T2M"], "M2T1NXSLV", "M2T1NXSLV has no variable 'T2MM'. Did you mean T2M?"),
        ("t2m", ["PS", "T2M"], None, "Did you mean T2M?"),
        ("PRECTOT", ["PS"], "M2T1NXSLV", "PRECTOT is in M2T1NXFLX, "),
        ("PRECTOT", ["PS"], "DFPT1NXSLV", "PRECTOT is in DFPT1NXFLX, "),
        ("U850", ["PS"], "M2T1NXSLV", "these files lack it. They may be subsets. Available: PS."),
        ("PM25", [], "DFPT3NXAER", "It was added on 2026-02-26."),
        ("DUAERIDX", [], "DFPT3NXADG", "It was removed on 2026-02-26."),
        ("NO3AN1", ["NI001"], "DFPI3NVAER", "Did you mean NI001?"),
        ("NI001", ["NO3AN1"], "DFPI3NVAER", "Files before 2026-02-26 call it NO3AN1."),
        ("rain", [], None, "xr-geos search"),
    ],
)
def test_a_wrong_variable_is_explained(name, available, esdt, message):
    error = unknown_variable_error(name, iter(available), esdt and collection(esdt))
    assert message in str(error)
