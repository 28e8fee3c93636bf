"""Other tools take our datasets with no preparation."""

import copy
import functools
import json
import subprocess
import sys
import textwrap

import cf_xarray  # noqa: F401  (registers ds.cf)
import numpy as np
import pint_xarray
import pytest
import xarray as xr
from cf_xarray.units import units as cf_registry
from compliance_checker.cf import util as checker_lookups
from compliance_checker.runner import CheckSuite, ComplianceChecker

import xr_geos
from tests.support.files import geos, plain_values
from xr_geos import samples

LEVELS = "merra2_webtool/MERRA2_300.inst3_3d_asm_Np.20100621.nc4"
SURFACE = "prithvi-wxc/MERRA2_400.inst1_2d_asm_Nx.20200330.nc4"


def test_cf_xarray_finds_axes_bounds_and_names(real):
    dataset = geos(real / LEVELS)
    assert dataset.cf.axes == {"X": ["lon"], "Y": ["lat"], "Z": ["lev"], "T": ["time"]}
    assert dataset.cf["air_temperature"].name == "T"
    hourly = geos(real / "harmony-opendap-subsetter/M2T1NXSLV_temporal.nc4")
    assert hourly.cf.get_bounds("time").shape == (2, 2)


def test_metpy_takes_units_and_coordinates_from_the_file(real):
    # In a process of its own, since MetPy and cf-xarray each claim pint's one default registry.
    script = """
        import sys, metpy.calc, numpy as np, xarray as xr
        ds = xr.open_dataset(sys.argv[1], engine="geos")
        theta = metpy.calc.potential_temperature(ds["T"].metpy.vertical, ds["T"]).sel(lev=500)
        np.testing.assert_allclose(theta.data.m_as("K"), ds["T"].sel(lev=500) * 2 ** (2 / 7), 1e-3)
        height = metpy.calc.geopotential_to_height(ds["PHIS"])
        np.testing.assert_allclose(height.data.m_as("m"), ds["PHIS"] / 9.80665, 2e-3)
    """
    subprocess.run([sys.executable, "-c", textwrap.dedent(script), real / LEVELS], check=True)


def test_pint_xarray_quantifies_a_whole_granule(real):
    dataset = geos(real / SURFACE)
    quantities = dataset.pint.quantify(unit_registry=pint_xarray.setup_registry(cf_registry))
    # A Dobson unit is a hundredth of a millimetre.
    np.testing.assert_allclose(
        quantities["TO3"].pint.to("mm").pint.magnitude, dataset["TO3"] / 100, rtol=1e-6
    )


def test_flox_resamples_a_dask_series(real):
    paths = sorted((real / "pvlib-python").iterdir())
    dataset = xr_geos.open_catalog().M2T1NXRAD(root=paths[0].parent).to_dask()
    with xr.set_options(use_flox=True):
        daily = dataset.resample(time="1D").mean()["SWGDN"]
    assert any("groupby" in name for name in daily.data.dask.layers)
    expected = plain_values(paths, "SWGDN").reshape(3, 24).mean(axis=1)
    np.testing.assert_allclose(daily.squeeze(), expected, rtol=1e-6)


@pytest.fixture(scope="module")
def weather(tmp_path_factory):
    """Four synthetic days at one place, which is the least that xclim takes."""
    folder = tmp_path_factory.mktemp("weather")
    for esdt, stored in {"M2T1NXSLV": ["T2M"], "M2T1NXFLX": ["PRECTOT", "PRECTOTCORR"]}.items():
        samples.write_archive(esdt, "2020-06-01", "2020-06-04", folder, variables=stored)
    names = ["T2M", "temperature_2m", "PRECTOT", "PRECTOTCORR", "precipitation"]
    return xr_geos.open_variables(names, root=folder).geos.sample(lon=-6, lat=37).load()


@pytest.fixture
def xclim():
    """xclim, set to raise where it would only warn of a name or of cell_methods."""
    import xclim

    with xclim.set_options(cf_compliance="raise", data_validation="raise"):
        yield xclim


@pytest.mark.parametrize("name", ["T2M", "temperature_2m"])
def test_xclim_takes_stored_and_derived_temperatures(xclim, weather, name):
    kelvin = weather.T2M.values.reshape(4, 24)
    means = weather.geos.aggregate("1D")[name]
    heating = xclim.atmos.heating_degree_days(means, thresh="310 K", freq="D")
    np.testing.assert_allclose(heating, 310 - kelvin.mean(axis=1), atol=1e-3)
    days = weather[[name]].geos.aggregate("1D", how=["min", "max"])
    spread = xclim.atmos.daily_temperature_range(days[f"{name}_min"], days[f"{name}_max"], freq="D")
    np.testing.assert_allclose(spread, np.ptp(kelvin, axis=1), atol=1e-3)


@pytest.mark.parametrize("name", ["PRECTOT", "PRECTOTCORR"])
def test_xclim_takes_stored_rain(xclim, weather, name):
    millimetres = xclim.atmos.precip_accumulation(weather.geos.aggregate("1D")[name], freq="D")
    hourly = weather[name].values * 3600
    np.testing.assert_allclose(millimetres, hourly.reshape(4, 24).sum(axis=1), rtol=1e-5)


def test_xclim_turns_derived_rain_into_a_rate(xclim, weather):
    days = weather.geos.aggregate("1D")
    rate = xclim.core.units.convert_units_to(days.precipitation, "mm/d")
    np.testing.assert_allclose(rate, days.PRECTOT * 86400, rtol=1e-5)
    assert rate.standard_name == "lwe_precipitation_rate"


def test_xclim_takes_a_real_file(xclim, real):
    kelvin = geos(real / SURFACE).T2M
    xclim.core.cfchecks.cfcheck_from_name("tas", kelvin, attrs=["standard_name"])
    celsius = xclim.core.units.convert_units_to(kelvin, "degC")
    np.testing.assert_allclose(celsius, kelvin - 273.15, atol=1e-4)


def remembering(lookup):
    """Wrap a function of an open file, so that it is worked out once. Callers get copies."""
    cached = functools.cache(lookup)
    return lambda file: copy.copy(cached(file))


@pytest.fixture(scope="module", autouse=True)
def quick_checker():
    """The checker searches all of a file's variables for its coordinates, thousands of times."""
    CheckSuite.load_all_available_checkers()
    with pytest.MonkeyPatch.context() as patch:
        for kind in ("auxiliary_coordinate", "axis", "latitude", "longitude", "time", "z"):
            name = f"get_{kind}_variables"
            patch.setattr(checker_lookups, name, remembering(getattr(checker_lookups, name)))
        yield


def cf_findings(path):
    report = path.with_suffix(".json")
    _, crashed = ComplianceChecker.run_checker(
        str(path), ["cf:1.9"], 0, "normal", output_filename=str(report), output_format="json"
    )
    assert not crashed
    results = json.loads(report.read_text())["cf:1.9"]
    return [
        m
        for key in ("high_priorities", "medium_priorities")
        for r in results[key]
        for m in r["msgs"]
    ]


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning:compliance_checker")
@pytest.mark.parametrize(
    ("esdt", "date", "init"),
    [
        ("M2T1NXSLV", "2020-01-01", None),
        ("M2T3NVASM", "2020-01-01", None),
        ("M2TUNPCLD", "2020-01", None),
        ("M2SMNXSLV", "2020-01", None),
        ("M2C0NXASM", "2020", None),
        ("DFPT3NEMST", "2024-05-02T01", "2024-05-01"),
        ("TC4_inst3d_met_p", "2007-07-20T00", None),
        ("DFLAXENG", "2001-03-01", None),
        ("sgp180varanal3drucC1", "2011-05-01", None),
    ],
)
def test_the_ioos_checker_finds_nothing_in_an_export(tmp_path, cli, esdt, date, init):
    samples.write_archive(esdt, date, date, tmp_path / "in", init=init)
    options = (
        "--start",
        date,
        "--end",
        date,
        "--root",
        tmp_path / "in",
        *(("--init", init) if init else ()),
    )
    assert cli("export", esdt, *options, "-o", tmp_path / "out.nc")[0] == 0
    # CF allows a second longitude for a staggered grid's faces, but the checker does not.
    allowed = "requires exactly one variable" if "varanal" in esdt else "nothing"
    assert [found for found in cf_findings(tmp_path / "out.nc") if allowed not in found] == []


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning:compliance_checker")
@pytest.mark.parametrize(
    ("esdt", "folder"), [("M2I3NPASM", "merra2_webtool"), ("M2IMNXASM", "merra2-downloader")]
)
def test_the_ioos_checker_on_an_export_of_real_files(real, tmp_path, cli, esdt, folder):
    assert cli("export", esdt, "--root", real / folder, "-o", tmp_path / "out.nc")[0] == 0
    assert cf_findings(tmp_path / "out.nc") == []
