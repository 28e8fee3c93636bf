"""Other tools take our datasets with no preparation."""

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


def cf_findings(path):
    CheckSuite.load_all_available_checkers()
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
