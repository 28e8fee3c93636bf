"""The mapping against the CF table that compliance-checker ships."""

import importlib.metadata
import re
from xml.etree import ElementTree

import cf_units
import pytest

from xr_geos.products.registry import collections
from xr_geos.products.standard_names import is_cf_standard_name, standard_name_for
from xr_geos.products.tables import read_table

DUST_DEPTH = "atmosphere_optical_thickness_due_to_dust_ambient_aerosol_particles"
VARIABLES = {
    v for c in collections("merra2") + collections("geos_fp") for v in c.variables.values()
}


@pytest.fixture(scope="module")
def cf_table():
    package = importlib.metadata.distribution("compliance-checker")
    path = package.locate_file("compliance_checker/data/cf-standard-name-table.xml")
    return ElementTree.parse(path).getroot()


@pytest.fixture(scope="module")
def canonical_units(cf_table):
    return {entry.get("id"): entry.findtext("canonical_units") for entry in cf_table.iter("entry")}


def test_every_mapped_name_is_cf_and_its_units_convert(canonical_units):
    for row in read_table("standard_names"):
        canonical = cf_units.Unit(canonical_units[row["standard_name"]])
        for units in row["units"].split(" | "):
            assert cf_units.Unit(units).is_convertible(canonical), row


def test_the_list_of_names_holds_only_cf_names(cf_table, canonical_units):
    theirs = {*canonical_units, *(alias.get("id") for alias in cf_table.iter("alias"))}
    ours = {row["name"] for row in read_table("cf_names")}
    # CF never withdraws a name, so a newer table still holds all of ours.
    assert ours <= theirs
    assert len(ours) > 5000
    assert all(map(is_cf_standard_name, ours))


def test_descriptions_that_spell_a_cf_name_are_all_judged():
    spelled = [v for v in VARIABLES if is_cf_standard_name(re.sub(r"\W", "_", v.description))]
    assert len(spelled) > 20
    assert [v for v in spelled if not standard_name_for(v.description, v.units, v.name)] == []


@pytest.mark.parametrize(
    ("long_name", "units", "variable", "expected"),
    [
        ("2-meter_air_temperature", "K", "T2M", "air_temperature"),
        ("air_temperature ", "", "t", "air_temperature"),
        ("Sea-level pressure", "Pa", "SLP", "air_pressure_at_mean_sea_level"),
        ("surface geopotential height", "m2 s-2", "PHIS", "surface_geopotential"),
        ("edge_heights", "m", "H", "geopotential_height"),
        ("height_at_500_hPa", "m", "H500", "geopotential_height"),
        ("relative_humidity_after_moist", "1", "RH", "relative_humidity"),
        ("vertical_pressure_velocity", "Pa s-1", "OMEGA", "lagrangian_tendency_of_air_pressure"),
        (
            "total_column_ozone",
            "matm cm atm-1",
            "TO3",
            "equivalent_thickness_at_stp_of_atmosphere_ozone_content",
        ),
        ("Dust Extinction AOT [550 nm] __ENSEMBLE__", "1", "DUEXTTAU", DUST_DEPTH),
        ("Dust Aerosol Optical Depth", "1", "DUEXTTAU", DUST_DEPTH),
        # CF names, but of something else: these are the lowest layer's air, and one layer's cloud.
        ("surface_specific_humidity", "1", "QLML", "specific_humidity"),
        (
            "convective_cloud_area_fraction",
            "1",
            "CFAN",
            "convective_cloud_area_fraction_in_atmosphere_layer",
        ),
    ],
)
def test_gmao_text_gets_its_cf_name(long_name, units, variable, expected):
    assert standard_name_for(long_name, units, variable) == expected


@pytest.mark.parametrize(
    ("long_name", "units", "variable"),
    [
        pytest.param("air_temperature", "K2", "T", id="wrong units"),
        pytest.param("specific_humidity", "", "Var_QV", id="a variance"),
        pytest.param("Ammonia Column Mass Density", "kg m-3", "NH3CMASS", id="mislabelled"),
        pytest.param("Ozone mixing ratio", "", "o3", id="by mass or by volume"),
        pytest.param("ozone_mass_mixing_ratio", "mol mol-1", "O3", id="moles for mass"),
        pytest.param("eastward_surface_stress", "N m-2", "UFLUX", id="sign in doubt"),
        pytest.param("surface_absorbed_longwave_radiation", "W m-2", "LWGAB", id="not downwelling"),
        pytest.param("Dust Extinction AOT [550 nm] - PM 2.5", "1", "DUEXTT25", id="a part"),
        pytest.param("", "", "T", id="no text"),
    ],
)
def test_doubtful_text_gets_none(long_name, units, variable):
    assert standard_name_for(long_name, units, variable) is None


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("sea_water_salinity", True),
        ("air_pressure_at_sea_level", True),
        ("air_temperature standard_error", True),
        ("air_temperature at 2 m", False),
        ("Air_Temperature", False),
        ("surface_pressure", False),
        ("name", False),
        ("", False),
    ],
)
def test_is_cf_standard_name(name, expected):
    assert is_cf_standard_name(name) is expected
