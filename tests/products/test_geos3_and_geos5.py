"""Synthetic GEOS-3 and GEOS-5 granules through the catalog, against their specifications."""

import re
import shutil

import cf_units
import cf_xarray.units
import metpy.units
import numpy as np
import pytest
import xarray as xr

import xr_geos
from xr_geos import samples
from xr_geos.common.units import respell
from xr_geos.errors import GranuleMismatchError, MissingGranuleError, UnknownNameError
from xr_geos.products.registry import parse_name

HOUR = np.timedelta64(60, "m")
DAY = np.datetime64("2007-07-20")
P26 = [1000, 975, 950, 925, *range(900, 50, -50), 70, 50, 30, 20, 10]
P36 = [
    *range(1000, 800, -25),
    *range(800, 50, -50),
    70,
    50,
    40,
    30,
    20,
    10,
    7,
    5,
    3,
    2,
    1,
    0.4,
    0.2,
]
OZONE = sorted([*P36, 170, 130, 115, 85, 25, 15], reverse=True)
LAYERS, EDGES = list(range(1, 73)), list(range(1, 74))

# In hours: the first stamp, the step, and an interval's ends about its stamp. Then the levels.
SPECIFIED = {
    "DFLAXMIS DLLAXMIS DFLAXCHM DLLAXCHM GEOS5_inst2d_met_x": (0, 3, None, None),
    "DFLAPMIS DLLAPMIS": (0, 6, None, P36),
    "DFLAPCHM DLLAPCHM": (0, 6, None, OZONE),
    "DFLAXENG DFLAXLSM DFLAXSTR DFLAXCLD DLLAXENG DLLAXLSM DLLAXSTR DLLAXCLD": (
        0,
        3,
        (-3, 0),
        None,
    ),
    "DLLAPCLD DLLAPMOM DLLAPMST DLLAPTMP DLLAPTRP": (0, 6, (-3, 3), P36),
    "TC4_inst3d_met_p": (0, 3, None, P26),
    "TC4_tavg2d_met_x TC4_tavg2d_chm_x TC4_tavg2d_aer_x": (1.5, 3, (-1.5, 1.5), None),
    "TC4_tavg3d_chm_p TC4_tavg3d_aer_p": (1.5, 3, (-1.5, 1.5), P26),
    "TC4_inst2d_hwl_x": (0, 1, None, None),
    "TC4_inst3d_chm_v TC4_inst3d_aer_v": (0, 6, None, LAYERS),
    "GEOS5_tavg3d_met_e": (0, 6, (-3, 3), EDGES),
    " ".join(f"GEOS5_tavg3d_{group}_v" for group in ("dyn", "cld", "mst", "tmp", "wnd", "prs")): (
        *(0, 6, (-3, 3), LAYERS),
    ),
}
CASES = {esdt: facts for esdts, facts in SPECIFIED.items() for esdt in esdts.split()}


@pytest.fixture(scope="module")
def catalog():
    return xr_geos.open_catalog()


def test_the_cases_are_all_of_the_collections():
    geos3, geos5 = xr_geos.collections("geos3"), xr_geos.collections("geos5")
    assert (len(geos3), len(geos5)) == (21, 17)
    assert {c.esdt for c in geos3 + geos5} == set(CASES)


def test_geos3_esdts_and_counts_of_fields_are_those_specified(shared):
    text = (shared / "specs" / "geos3-das.txt").read_text("utf-8")
    sections = re.findall(r"^(t\w+) \(nominally.*?\n\n(.*?\n\n.*?)\n", text, re.M | re.S)
    listed = set()
    for name, head in sections:
        *grid, count = map(int, re.search(r"(\d+) x (\d+) x (\d+) x (\d+)", head).groups())
        for esdt in re.findall(r"D[FL]LA\w{4}", head):
            found = xr_geos.collection(esdt)
            assert found.name == name
            assert [found.grid.lon_count, found.grid.lat_count, len(found.levels) or 1] == grid
            lost = {"tsyn2d_mis_x": 2, "tavg3d_mst_p": 6}.get(name, 0)
            assert len(found.variables) == count - lost
            listed.add(esdt)
    assert len(listed) == 21


@pytest.mark.parametrize("esdt", CASES)
def test_collection_opens_through_its_catalog_entry(catalog, tmp_path, esdt):
    first, step, window, levels = CASES[esdt]
    listed = list(xr_geos.collection(esdt).variables)
    is_daily = esdt.startswith("D")
    end = DAY + HOUR * (47 if is_daily else first + 2 * step)
    samples.write_archive(esdt, DAY, end, tmp_path, variables=listed[:1] + listed[-1:])
    ds = catalog[esdt](start=DAY, end=end, root=tmp_path).to_dask().load()

    times = DAY + HOUR * (first + step * np.arange(48 // step if is_daily else 3))
    np.testing.assert_array_equal(ds.time, times)
    assert ds.geos.collection.esdt == esdt
    assert set(ds) == (set(listed[:1] + listed[-1:]) or {"SYNTHETIC"})
    if window:
        np.testing.assert_array_equal(ds.time_bnds, times[:, None] + HOUR * np.array(window))
    assert ("time_bnds" in ds.coords) == bool(window)
    for field in ds.values():
        assert field.attrs.get("cell_methods") == ("time: mean" if window else None)
        assert field.dtype == "f4"
        assert field.notnull().any()
        assert field.max() < 1e14
    vertical = "lev_edge" if levels is EDGES else "lev"
    assert set(ds.dims) - {"bnds"} == {"time", "lat", "lon"} | ({vertical} if levels else set())
    if levels:
        assert ds[vertical].values.tolist() == levels
        kind = "edge" if levels is EDGES else "layer" if levels is LAYERS else "pressure"
        assert ds[vertical].attrs["geos_vertical"] == kind


@pytest.mark.parametrize(("fine", "sizes"), [(False, (540, 361)), (True, (1080, 721))])
def test_forecasts_at_both_resolutions(catalog, tmp_path, fine, sizes):
    esdt, init = "TC4_tavg2d_met_x", "2007-07-19T12"
    span = "2007-07-19T12", "2007-07-19T17"
    samples.write_archive(
        esdt, *span, tmp_path, variables="PS", init=init, full_size=True, fine=fine
    )
    ds = catalog[esdt](init=init, root=tmp_path).read()
    assert (ds.sizes["lon"], ds.sizes["lat"]) == sizes
    assert (ds.lon[sizes[0] // 2], ds.lat[sizes[1] // 2]) == (0, 0)
    assert ds.forecast_reference_time == np.datetime64(init)
    np.testing.assert_array_equal(ds.forecast_period, HOUR * np.array([1.5, 4.5]))


@pytest.mark.parametrize(
    ("name", "esdt", "start", "init"),
    [
        ("GEOS501.tavg3d_dyn_v.20020915_00z.hdf", "GEOS5_tavg3d_dyn_v", "2002-09-15", None),
        ("GEOS501.tavg2d_met_x.20070720_0130.hdf", "TC4_tavg2d_met_x", "2007-07-20T01:30", None),
        (
            "GEOS501.Inst3d_met_p.20070720_12+20070721_0300.hdf",
            *("TC4_inst3d_met_p", "2007-07-21T03", "2007-07-20T12"),
        ),
        (
            "d5_tc4_01.inst3d_met_p.20070701_00z+20070701_0300z.hdf",
            *("TC4_inst3d_met_p", "2007-07-01T03", "2007-07-01"),
        ),
        ("d5_tc4_01.tavg3d_met_e.20070719_1800z.hdf", "GEOS5_tavg3d_met_e", "2007-07-19T18", None),
        ("e5.tinst2d_hwl_x.20070719_0100z.hdf", "TC4_inst2d_hwl_x", "2007-07-19T01", None),
        (
            "DAS.ops.asm.tavg3d_dyn_v.GEOS510.20070701_0600.V01.hdf",
            "D5OTVDYN",
            "2007-07-01T06",
            None,
        ),
        ("DAS.ops.asm.inst3d_met_p.GEOS510.20070701_0600.V01.hdf", None, "2007-07-01T06", None),
        (
            "DAS.flk.asm.tsyn3d_mis_p.AM100.1999052800.1999052818.V01",
            "DFLAPMIS",
            "1999-05-28",
            None,
        ),
    ],
)
def test_spellings_of_names(name, esdt, start, init):
    parsed = parse_name(name)
    assert (parsed.start, parsed.init) == (np.datetime64(start), init and np.datetime64(init))
    if esdt:
        assert xr_geos.collection(parsed.collection) == xr_geos.collection(esdt)
    else:
        with pytest.raises(UnknownNameError):
            xr_geos.collection(parsed.collection)


def test_a_geos4_name_is_not_taken_for_geos3():
    assert parse_name("DAS.flk.asm.tavg2d_eng_x.GEOS403.2004010100.2004010200.V01") is None


def test_the_hyperwall_is_instantaneous_under_a_tavg_name(tmp_path):
    path = samples.write_granule("TC4_inst2d_hwl_x", DAY, tmp_path, variables="SLP")
    ds = xr.open_dataset(path.rename(tmp_path / path.name.replace("inst", "tavg")), engine="geos")
    assert ds.geos.collection.esdt == "TC4_inst2d_hwl_x"
    assert "time_bnds" not in ds.coords


def test_a_collection_outside_the_tables_has_the_bounds_of_its_name(tmp_path):
    path = samples.write_granule("TC4_tavg2d_met_x", DAY, tmp_path, variables="PS")
    renamed = path.rename(tmp_path / "DAS.ops.asm.tavg2d_met_x.GEOS510.20070720_0130.V01.hdf")
    ds = xr.open_dataset(renamed, engine="geos")
    assert ds.geos.collection is None
    np.testing.assert_array_equal(ds.time_bnds, [[DAY, DAY + 3 * HOUR]])


def test_two_experiments_are_never_mixed(tmp_path):
    paths = samples.write_archive("TC4_inst3d_chm_v", DAY, DAY, tmp_path, variables="PS")
    paths[1].rename(tmp_path / paths[1].name.replace("d5_tc4_01", "d5_tc4_02"))
    with pytest.raises(GranuleMismatchError, match="different experiments"):
        xr_geos.open_collection("TC4_inst3d_chm_v", root=tmp_path)


@pytest.mark.filterwarnings("ignore:Missing steps")
def test_a_later_geos3_version_wins_and_gaps_are_named(tmp_path):
    paths = samples.write_archive("DFLAXCHM", "2001-01-01", "2001-01-03", tmp_path)
    shutil.copy(paths[0], str(paths[0]).replace("V01", "V02"))
    paths[0].write_bytes(b"superseded")
    paths[1].unlink()
    with pytest.raises(MissingGranuleError, match="2001-01-02"):
        xr_geos.open_collection("DFLAXCHM", root=tmp_path)
    ds = xr_geos.open_collection("DFLAXCHM", root=tmp_path, missing="nan")
    assert ds.OZONE.isnull().all(["lat", "lon"]).values.tolist() == [0] * 8 + [1] * 8 + [0] * 8


@pytest.mark.parametrize("way", ["file", "collection"])
@pytest.mark.parametrize(
    ("esdt", "variable", "init"),
    [
        ("DFLAXENG", "PREACC", None),
        ("GEOS5_tavg3d_met_e", "PLE", None),
        ("TC4_tavg3d_aer_p", "DU", "2007-07-19T12"),
        ("sgp180varanal3drucC1", "u_xstag", None),
        ("VARANAL3D_members", "ps", None),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(Consolidated metadata|does not have a Zarr V3 spec)")
def test_two_round_trips_through_netcdf_and_zarr(tmp_path, esdt, variable, init, way):
    day, root = "2000-03-05" if "varanal" in esdt.lower() else DAY, tmp_path / "in"
    path = samples.write_archive(esdt, day, day, root, variables=variable, init=init)[0]
    if way == "file":
        original = xr.open_dataset(path, engine="geos")
    else:
        original = xr_geos.open_collection(esdt, day, day, root=root, init=init)
    ds = original
    for trip in range(2):
        ds.to_zarr(tmp_path / f"{trip}.zarr")
        stored = xr.open_zarr(tmp_path / f"{trip}.zarr")
        if "member" in stored.coords:
            # Older xarray cannot write the type in which it reads text from Zarr.
            stored = stored.assign_coords(member=stored.member.values.tolist())
        stored.to_netcdf(tmp_path / f"{trip}.nc")
        ds = xr.open_dataset(tmp_path / f"{trip}.nc", engine="geos")
        xr.testing.assert_equal(ds, original)
        assert ds.geos.collection == original.geos.collection is not None
        assert ds[variable].dtype == "f4"
        assert ds[variable].attrs == original[variable].attrs


@pytest.mark.parametrize(
    ("stored", "meaning"),
    {
        "(m/s)^2": "m2 s-2",
        "m-g/s-kg": "0.001 m s-1",
        "m-K/s": "m K s-1",
        "m/sec/day": "m s-1 day-1",
        "W/m^2/degK": "W m-2 K-1",
        "W/M2": "W m-2",
        "g/cm^2": "10 kg m-2",
        "hPa/day": "hPa day-1",
        "mb/hour": "100 Pa hour-1",
        "g/kg/hour": "0.001 hour-1",
        "k/hour": "K hour-1",
        "hP": "100 Pa",
        "kg*K/s/m^2": "kg K s-1 m-2",
        "m2kg-1s-1": "m2 kg-1 s-1",
        "0=water,1=land,2=ice": "1",
        "0-1": "1",
        "percent": "0.01",
        "gpm": "m",
        "C": "K @ 273.15",
    }.items(),
)
def test_units_mean_the_same_to_every_library(stored, meaning):
    ours = respell(stored)
    assert cf_units.Unit(ours).convert(3.0, cf_units.Unit(meaning)) == pytest.approx(3)
    for registry in (cf_xarray.units.units, metpy.units.units):
        base = registry.Quantity(3.0, ours).to_base_units()
        powers = " ".join(f"{name}{power:.0f}" for name, power in base.unit_items()) or "1"
        assert cf_units.Unit(meaning).convert(3.0, powers) == pytest.approx(base.magnitude)
