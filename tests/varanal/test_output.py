import re
import subprocess
import sys

import cf_units
import numpy as np
import pytest
import xarray as xr

from tests.varanal import reference
from tests.varanal.reference import CP, LV, Equations, G, faces_of
from xr_geos import varanal
from xr_geos.varanal.physics import apparent_heat_source, apparent_moisture_sink


@pytest.fixture(scope="module")
def written(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("varanal") / "result.nc"
    result.to_netcdf(path)
    return xr.load_dataset(path, engine="geos")


def test_budgets_recomputed_from_the_file_close(written):
    (background,), constraints = varanal.sample_case(members=1)
    sources = reference.sources_of_sample(constraints)
    assert min(reference.closure(background, sources).values()) > 0.1
    assert max(reference.closure(written, sources).values()) < 1e-4
    assert max(reference.closure(written, reference.sources_of_result(written)).values()) < 1e-4
    assert min(written[name].min() for name in ("q", "q_xstag", "q_ystag")) > 0


def test_budget_terms_are_what_their_names_say(written):
    equations, fields = Equations(written), faces_of(written)
    condensing = LV / CP * equations.ddt(10 * written.liq.values)
    expected = {
        "m_Dps_dt": -equations.ddt(equations.ps) / G,
        "m_sdivuv": -equations.flux_divergence(fields),
        "m_dsr_dt": -LV / CP * equations.storage(fields, "q"),
        "m_sdivuvr": -LV / CP * equations.flux_divergence(fields, "q"),
        "m_dsrldt": -condensing,
        "m_dsh_dt": -equations.storage(fields, "s"),
        "m_sdivuvh": -equations.flux_divergence(fields, "s"),
        "Lprecip": LV / CP * written.precip / 3600,
        "shf": -written.sh / CP + condensing,
        "vap": (equations.mass * equations.centre(fields, "q")).sum(1) / 10,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(written[name], values, atol=1e-9, err_msg=name)
    for budget, flux in (("mass", "m_sdivuv"), ("water", "m_sdivuvr"), ("heat", "m_sdivuvh")):
        assert abs(written[f"rsd_{budget}"]).max() <= 1e-6 * abs(written[flux]).max()


def test_profiles_follow_from_the_faces(written):
    equations, fields = Equations(written), faces_of(written)
    divergence = equations.div(fields["u_xstag"], fields["v_ystag"])
    from_the_top = np.cumsum(divergence[:, ::-1], axis=1)[:, ::-1] - divergence / 2
    omega = -from_the_top * equations.dp
    expected = {
        "u": (fields["u_xstag"][..., 1:] + fields["u_xstag"][..., :-1]) / 2,
        "v": (fields["v_ystag"][..., 1:, :] + fields["v_ystag"][..., :-1, :]) / 2,
        "div": divergence,
        "omega": omega,
        "Q1": equations.q1(fields),
        "dq_dt": equations.ddt(equations.centre(fields, "q"), axis=0),
        "T": equations.centre(fields, "s") - G / CP * written.z.values,
        "wq": omega * equations.centre(fields, "q") * LV / CP,
    }
    for name, values in expected.items():
        aloft = values[:, 3:]
        np.testing.assert_allclose(
            written[name][:, 3:], aloft, atol=1e-5 * abs(aloft).max(), err_msg=name
        )


def test_q1_and_q2_integrate_to_the_column_sources(written):
    mass = Equations(written).mass
    heating = written.radiation + written.Lprecip + written.shf
    drying = LV / CP * (written.precip - written.evapor) / 3600 - written.m_dsrldt
    for name, sources in (("Q1", heating), ("Q2", drying)):
        column = np.nansum(mass * written[name].values, axis=1)
        # Not exact: the advective form is approximate in the layer that the ground cuts.
        np.testing.assert_allclose(column, sources, atol=0.05 * float(abs(sources).max()))


def test_heights_move_hydrostatically_with_the_adjustment(written):
    (background,), _ = varanal.sample_case(members=1)
    lift = written.z_xstag - background.z_xstag
    warming = written.s_xstag - background.s_xstag - G / CP * lift
    lower, upper = {"lev": 600}, {"lev": 550}
    thickening = 287.05 / G * (warming.sel(lower) + warming.sel(upper)) / 2 * np.log(600 / 550)
    assert abs(thickening).max() > 0.2
    np.testing.assert_allclose(lift.sel(upper) - lift.sel(lower), thickening, atol=0.03)


def test_the_lowest_level_follows_the_surface_pressure(written):
    has_air = written.lev - 25 < written.ps
    assert (written["T"].notnull() == has_air).all()
    assert (1 + (~has_air).sum("lev") == written.KB).all()
    assert not has_air.all()


def test_the_tropopause_and_the_mean_altitude(written):
    # The sample's temperature stops falling at 200 hPa.
    assert (written.lev.values[written.KT.values.astype(int) - 1] == 200).all()
    area = np.cos(np.radians(written.lat))
    assert written.alt == pytest.approx(float(written.zs.weighted(area).mean()))


def test_the_file_reopens_unchanged_and_is_not_taken_for_arms(result, written):
    assert written.geos.collection is None
    for name in result.data_vars.keys() - {"base_time", "time_offset"}:
        np.testing.assert_array_equal(written[name], result[name], err_msg=name)
    np.testing.assert_array_equal(written.time, result.time)
    assert not {"doi", "author", "contacts", "datastream", "site_id"} & set(written.attrs)
    assert not re.search(r"10\.5439|Tang|llnl|ARM-1", str(written.attrs))
    assert "synthetic" in written.attrs


def test_names_dimensions_and_units_are_those_of_appendix_b(shared, written):
    text = (shared / "specs" / "arm-varanal3d.txt").read_text(encoding="utf-8")
    # The replacements undo scanning errors.
    appendix = text[text.index("## Appendix B") :].replace("kq", "kg").replace("deqC", "degC")
    found = re.findall(r"float ([\w ]+)\(([^)]*)\)", appendix.replace("float lig", "float liq"))
    declared = {name.replace(" ", "_"): dims for name, dims in found}
    assert "double alt ;" in appendix
    declared["alt"] = ""
    units = dict(re.findall(r'(\w+):units = "([^"]*)"', appendix))
    ours = set(written.data_vars) - {"base_time", "time_offset"}
    assert ours - set(declared) == {"z_xstag", "z_ystag", "Qrad", "rsd_radiation"}
    needs_more_input = "^(srf|cld(?!tz)|lw[tc]|sw[tc]|ins|rhs|us|vs)"
    assert not [n for n in set(declared) - ours if not re.match(needs_more_input, n)]
    for name in ours & set(declared):
        assert ", ".join(written[name].dims) == declared[name]
        if name in units:
            theirs = cf_units.Unit(units[name].replace("gpm", "m"))
            assert cf_units.Unit(written[name].units) == theirs, name


def test_q2_agrees_with_arms_own(darwin):
    terms = (darwin[name].values / 1000 for name in ("dqdt", "q_adv_h", "q_adv_v"))
    misfit = abs(apparent_moisture_sink(*terms) - darwin.q2)
    assert misfit.max() < 0.01
    assert misfit.sel(lev=slice(None, 90)).max() < 1e-4


def test_q1_agrees_with_arms_own_except_where_that_is_set_to_zero(darwin):
    terms = (darwin[name].values for name in ("dsdt", "s_adv_h", "s_adv_v"))
    misfit = abs(apparent_heat_source(*terms) - darwin.q1).max("time")
    assert misfit.sel(lev=slice(None, 90)).max() < 0.001
    assert (darwin.q1.sel(lev=[65, 40]) == 0).all()
    np.testing.assert_allclose(misfit.sel(lev=[65, 40]), [0.44, 0.30], atol=0.005)


def test_without_scipy_the_install_command_is_given():
    code = "import sys; sys.modules['scipy'] = None; import xr_geos; import xr_geos.varanal"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'pip install "xr-geos[varanal]"' in run.stderr
