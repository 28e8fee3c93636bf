"""The tables against the specifications, listings of real files, and the real files."""

import csv
import datetime as dt
import re
import typing

import cf_units
import cf_xarray.units
import metpy.units
import netCDF4
import numpy as np
import pytest

from xr_geos.products.model import Cadence, Collection, VerticalKind
from xr_geos.products.registry import collection, collections, find_collection

UPGRADE = dt.date(2026, 2, 26)
PRODUCT_KEYS = {"MERRA-2": "merra2", "GEOS FP": "geos_fp", "GEOS FP before 2026-02-26": "geos_fp"}
CURRENT = [c for c in collections("merra2") + collections("geos_fp") if c.has_short_name]
UNITS = sorted({v.units for c in collections() for v in c.variables.values()} - {""})
# The specification's footnote corrects these, which the files call dimensionless.
COSP_UNITS = {
    "MDSCLDSZH20": "m",
    "MDSCLDSZICE": "m",
    "MDSCLDTOPPS": "Pa",
    "MDSH2OPATH": "kg m-2",
    "MDSICEPATH": "kg m-2",
}


def facts(shared, name):
    with open(shared / "facts" / f"{name}.tsv", encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))


def same_units(ours, theirs):
    # A slip in the files, and the thickness that CF gives for one Dobson unit.
    theirs = {"m-3 m-3": "m3 m-3", "Dobsons": "10 um"}.get(theirs, theirs)
    ours, theirs = cf_units.Unit(ours), cf_units.Unit(theirs)
    return ours.is_convertible(theirs) and ours.convert(1.0, theirs) == pytest.approx(1)


def names_before_upgrade(found):
    variables = found.variables.values()
    return {v.former_name or v.name: v for v in variables if v.added != UPGRADE}


def test_every_collection_is_there_once():
    assert len(CURRENT) == 95 + 31
    esdts = [found.esdt.casefold() for found in collections()]
    assert len(set(esdts)) == len(esdts)


def test_cells_hold_only_values_that_the_model_allows():
    cadence, record = typing.get_type_hints(Cadence), typing.get_type_hints(Collection)
    for found in collections():
        assert found.cadence.sampling in typing.get_args(cadence["sampling"])
        assert found.cadence.stamp in typing.get_args(cadence["stamp"])
        assert found.cadence.composite in (None, "monthly", "diurnal")
        assert found.granule in typing.get_args(record["granule"])
        assert found.vertical in (None, *typing.get_args(VerticalKind))
        # The last is lost from its specification.
        assert found.variables or found.is_partly_listed or found.esdt == "DLLAPMST"
        for variable in found.variables.values():
            assert bool(variable.former_name) == bool(variable.renamed)
            assert variable.note or not variable.redefined


@pytest.mark.parametrize("found", CURRENT, ids=lambda found: found.esdt)
def test_row_follows_from_the_name_by_the_rules_of_section_5(found):
    frequency, dims, group, grid = found.name.split("_")
    kind, interval = ("const", "0") if frequency == "const" else (frequency[:4], frequency[4])
    prefix = {"merra2": "M2", "geos_fp": "DFP"}[found.product]
    assert found.esdt == f"{prefix}{kind[0]}{interval}{grid}{group}".upper()

    vertical, count = {
        "Nx": (None, 0),
        "Np": ("pressure", 42),
        "Nv": ("layer", 72),
        "Ne": ("edge", 73),
    }[grid]
    assert (found.vertical, len(found.levels)) == (vertical, count)
    used = {dim for variable in found.variables.values() for dim in variable.dims}
    levels = set() if dims == "2d" else {"lev_edge" if grid == "Ne" else "lev"}
    has_time = kind != "const" or group == "ctm"
    assert used == {"lat", "lon"} | levels | ({"time"} if has_time else set())

    if interval in "136":
        minutes = 60 * int(interval)
        mean = Cadence("mean", step=minutes, first=minutes // 2, window=minutes)
        assert found.cadence == (mean if kind == "tavg" else Cadence("instant", step=minutes))
        assert found.granule == {"merra2": "day", "geos_fp": "step"}[found.product]
    elif interval in "MU":
        (parent,) = (
            other
            for other in collections("merra2")
            if re.fullmatch(rf"{kind}[136D]_{dims}_{group}_{grid}", other.name)
        )
        composite = {"M": "monthly", "U": "diurnal"}[interval]
        assert vars(found.cadence) == {**vars(parent.cadence), "composite": composite}
        variances = {f"Var_{name}" for name in parent.variables if interval == "M"}
        assert (found.granule, set(found.variables)) == ("month", {*parent.variables, *variances})
        assert all(found.variables[name] == mean for name, mean in parent.variables.items())


def test_cadences_that_no_rule_gives():
    assert collection("M2SDNXSLV").cadence == Cadence("statistics", 1440, 30, 1440)
    assert collection("M2C0NXCTM").cadence == Cadence("constant", composite="monthly")
    assert collection("DFPC0NXASM").cadence == Cadence("constant")


@pytest.mark.parametrize(
    ("esdt", "i", "j", "last_lon"),
    [("M2T1NXSLV", 289, 181, 179.375), ("DFPT1NXSLV", 577, 361, 179.6875)],
)
def test_grids_meet_the_examples_of_section_4(esdt, i, j, last_lon):
    grid = collection(esdt).grid
    assert (grid.lon[i - 1], grid.lat[j - 1]) == (0, 0)
    assert (grid.lon[0], grid.lon[-1], grid.lat[0], grid.lat[-1]) == (-180, last_lon, -90, 90)


@pytest.mark.parametrize("units", UNITS)
def test_udunits_and_pint_read_units_as_the_same_quantity(units):
    for registry in (cf_xarray.units.units, metpy.units.units):
        quantity = registry.Quantity(1.0, units).to_base_units()
        powers = " ".join(f"{name}{power:.0f}" for name, power in quantity.unit_items())
        assert cf_units.Unit(units).convert(1.0, cf_units.Unit(powers or "1")) == pytest.approx(
            quantity.magnitude
        )


def test_merra2_identifiers_are_those_of_the_archive(shared):
    theirs = {
        (row["esdt"], row["collection"], row["doi"], row["concept_id"])
        for row in facts(shared, "merra2_collections")
    }
    assert {(c.esdt, c.name, c.doi, c.concept_id) for c in collections("merra2")} == theirs
    assert all(c.doi in c.citation and c.name in c.citation for c in collections("merra2"))


def test_forecasts_are_those_marked_in_table_6_1(shared):
    text = (shared / "specs" / "geos-fp.txt").read_text("utf-8").replace("_flux_", "_flx_")
    marked = set(re.findall(r"^(\w+)\tF\t", text, flags=re.MULTILINE))
    assert {c.name for c in CURRENT if c.has_forecasts} == marked


def test_variables_are_those_in_listings_of_real_files(shared):
    listings = {}
    for row in facts(shared, "real_variables"):
        found = find_collection(row["collection"], PRODUCT_KEYS[row["product"]])
        if found and row["variable"].upper() != "TAITIME":
            listings.setdefault(found, {})[row["variable"]] = row["units"]
    assert len(listings) == 39 + 29 + 16

    for found, listing in listings.items():
        ours = names_before_upgrade(found)
        ours.pop("NISV", None)  # Younger than the listing.
        if found.product == "geos_fp":  # Listed by the GrADS server, which folds case.
            listing = {name.upper(): units for name, units in listing.items()}
        assert set(ours) == set(listing), found.esdt
        for name, units in listing.items():
            if units not in ("", "units"):
                assert same_units(ours[name].units, COSP_UNITS.get(name, units)), (found.esdt, name)


def test_scanning_errors_are_corrected(shared):
    seen = set()
    for row in facts(shared, "errata"):
        kind, printed, real = row["kind"], row["as_printed"], row["real"]
        if kind in ("esdt", "collection", "doi", "variable"):
            found = collection(row["collection"], PRODUCT_KEYS[row["product"]])
            ours = {found.esdt, found.name, found.doi, *found.variables}
            assert real in ours
            assert printed not in ours
        elif kind == "no_such_collection":
            assert find_collection(printed, PRODUCT_KEYS[row["product"]]) is None
        seen.add(kind)
    assert seen >= {"esdt", "collection", "doi", "variable", "no_such_collection"}


def test_changes_of_2026_are_exactly_those_known(shared):
    theirs = {
        (row["collection"], row["kind"].split("_")[0], row["as_printed"], row["real"])
        for row in facts(shared, "errata")
        if row["kind"].endswith(str(UPGRADE))
    }
    ours = set()
    for found in collections("geos_fp"):
        for v in found.variables.values():
            changes = [
                (v.added, ("added", v.name, "")),
                (v.removed, ("removed", "", v.name)),
                (v.renamed, ("renamed", v.name, v.former_name)),
            ]
            ours |= {(found.name, *change) for day, change in changes if day == UPGRADE}
    assert ours == theirs


def test_organic_carbon_is_redefined_where_fires_fed_it():
    variables = {**collection("DFPT3NXAER").variables, **collection("DFPT3NXADG").variables}
    for name in ("OCEXTTAU", "OCSMASS", "OCEMBB", "OCPHOBICDP"):
        assert variables[name].redefined == UPGRADE
    for name in ("OCEMAN", "BCEXTTAU", "BCPHOBICDP", "TOTEXTTAU"):
        assert variables[name].redefined is None


def test_real_files_agree_with_the_tables(real):
    compared = set()
    for path in real.glob("*/MERRA2*.nc*"):
        if not path.read_bytes().startswith((b"\x89HDF", b"CDF")):
            continue
        with netCDF4.Dataset(path) as file:
            found = find_collection(getattr(file, "ShortName", ""))
            if found is None:
                continue
            assert found.name in path.name
            for name, field in file.variables.items():
                if field.ndim < 3:
                    continue
                ours = found.variables[name]
                assert same_units(ours.units, field.units), (path.name, name)
                assert ours.dims in (field.dimensions, field.dimensions[1:])
                assert ("lev" in ours.dims) == ("lev" in field.dimensions)
                compared.add((found.esdt, name))
            if found.vertical == "pressure":
                np.testing.assert_allclose(file["lev"][:], found.levels, rtol=1e-6)
    assert len(compared) > 80
