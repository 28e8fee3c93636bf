"""Every quantity comes from the first dataset that has it, in whatever form."""

import numpy as np
import pytest
import xarray as xr

from tests.varanal import inputs
from tests.varanal.inputs import geos_fluxes, with_units
from tests.varanal.reference import CP, LV
from xr_geos import varanal
from xr_geos.errors import BadRequestError, GeosWarning


@pytest.fixture(scope="module")
def arm(tmp_path_factory):
    """The background and output_2d.nc: 50 W m-2 come in at the top, and 130 leave at the bottom."""
    return [xr.load_dataset(p) for p in inputs.write_appendix_a(tmp_path_factory.mktemp("arm"))[:2]]


def observed(like, **quantities):
    return xr.Dataset({n: with_units(0 * like + x, units) for n, (x, units) in quantities.items()})


@pytest.mark.parametrize("is_merged", [False, True])
def test_rain_brings_its_own_latent_heating(arm, is_merged):
    air, fluxes = arm
    gauges = observed(air.psfc, precipitation=(20, "mm/day"))
    result = varanal.analyze(
        air, fluxes.merge(gauges) if is_merged else [gauges, fluxes], radiative=False
    )
    np.testing.assert_allclose(CP * result.Lprecip, 579, atol=0.5)


@pytest.mark.parametrize(
    ("given", "column"),
    [
        ({"toa_radiation": 100, "surface_radiation": 120}, 100 - 120),
        ({"toa_radiation": 100}, 100 - 130),
        ({"surface_radiation": 120}, 50 - 120),
        ({"column_radiation": -7, "toa_radiation": 100}, -7),
    ],
)
def test_radiation_is_pieced_together_from_the_front(arm, given, column):
    air, fluxes = arm
    mine = observed(air.psfc, **{name: (x, "W m-2") for name, x in given.items()})
    result = varanal.analyze(air, [mine, fluxes], radiative=False)
    np.testing.assert_allclose(CP * result.radiation, column)
    np.testing.assert_allclose(
        CP * varanal.analyze(air, [fluxes, mine], radiative=False).radiation, -80
    )


def test_half_of_the_radiation_is_not_dropped_for_a_later_total(arm):
    air, fluxes = arm
    mine = observed(air.psfc, surface_radiation=(120, "W m-2"))
    with pytest.raises(BadRequestError, match=r"no toa_radiation.*leave surface_radiation out"):
        varanal.analyze(air, [mine, fluxes.drop_vars("radiationt")], radiative=False)


@pytest.mark.parametrize("name", ["evaporation", "latent_heat", "latent_heat_flux"])
def test_a_flux_towers_latent_heat(arm, name):
    air, fluxes = arm
    result = varanal.analyze(
        air, [observed(air.psfc, **{name: (125, "W/m2")}), fluxes], radiative=False
    )
    np.testing.assert_allclose(result.lh, -125)
    np.testing.assert_allclose(result.evapor, 3600 * 125 / LV)


def test_corrected_rain_and_skin_temperature_from_geos(arm):
    air, fluxes = arm[0], geos_fluxes()
    more = observed(fluxes.PRECTOT, PRECTOTCORR=(5e-5, "kg m-2 s-1"), TS=(300, "K"))
    both = fluxes.merge(more)
    np.testing.assert_allclose(varanal.analyze(air, both).precip, 0.072)
    result = varanal.analyze(air, both, precipitation="PRECTOTCORR")
    np.testing.assert_allclose(result.precip, 0.18)
    np.testing.assert_allclose(CP * result.Lprecip, 5e-5 * LV)
    column = varanal.single_column(result)
    np.testing.assert_allclose([column.Tg.mean(), column.Tsair.mean()], [300, 288.15])
    with pytest.raises(BadRequestError, match="None of the constraints has PRECTOTCORR"):
        varanal.analyze(air, fluxes, precipitation="PRECTOTCORR")


def test_surface_longwave_from_geos(arm):
    fluxes = geos_fluxes()
    # Of 300 W m-2 that come down, the ground absorbs 285, and it emits 355.
    more = observed(fluxes.PRECTOT, LWGAB=(285, "W m-2"), LWGEM=(355, "W m-2"), EMIS=(0.95, "1"))
    result = varanal.analyze(arm[0], fluxes.merge(more), radiative=False)
    np.testing.assert_allclose(result.srflwdn, 300)
    np.testing.assert_allclose(result.srflwup, 370)


def test_a_dataset_that_gives_nothing_is_pointed_out(arm):
    air, fluxes = arm
    with pytest.warns(GeosWarning, match="none of rain is a constraint.*precipitation"):
        varanal.analyze(air, [observed(air.psfc, rain=(1, "mm/day")), fluxes], radiative=False)


@pytest.mark.parametrize("engine", ["geos", "netcdf4"])
@pytest.mark.parametrize("members", [1, 2])
def test_a_result_used_as_constraints_gives_itself(tmp_path, engine, members):
    backgrounds, constraints = varanal.sample_case(
        cells=(3, 2), levels=10, times=4, members=members
    )
    constraints["skin_temperature"] = with_units(0 * constraints.evaporation + 25, "degC")
    first = varanal.analyze(backgrounds, constraints)
    first.to_netcdf(tmp_path / "first.nc")
    again = varanal.analyze(backgrounds, xr.load_dataset(tmp_path / "first.nc", engine=engine))
    assert list(again) == list(first)
    assert len(set(first.Qrad.count("lev").values.ravel())) > 1
    for name in set(first) - {"base_time", "time_offset"}:
        size = 1e-9 if name.startswith("rsd_") else 1e-5 * float(abs(first[name]).max())
        np.testing.assert_allclose(again[name], first[name], rtol=0, atol=size, err_msg=name)


def test_varanal3d_gives_its_cloud_top_as_a_height(case):
    background, constraints = case
    arm = varanal.analyze(background, constraints).drop_vars("Qrad")
    height = xr.where(arm.lon < -99.5, 0, (arm.z.sel(lev=200) + arm.z.sel(lev=300)) / 2000)
    arm["cldtz"] = with_units(height.where(arm.lon < -99), "km").drop_vars("lev", errors="ignore")
    arm["swt"], arm["lwt"] = (with_units(0 * arm.ps + x, "W m-2") for x in (300, -250))
    mine = constraints[["clear_sky_heating"]].merge(
        observed(arm.ps, surface_radiation=(130, "W m-2"))
    )
    mine["precipitation"] = with_units(0 * arm.precip, "mm/h")
    with pytest.warns(GeosWarning, match="cloud top is unknown"):
        result = varanal.analyze(background, [mine, arm])
    assert result.Qrad.count("lev").values[0, 0].tolist() == [3, 2, 0]
    np.testing.assert_allclose(CP * result.radiation, 300 - 250 - 130)


def background_at_darwin(darwin):
    (background,), constraints = varanal.sample_case(cells=(3, 2), levels=19, times=6)
    times = darwin.time.values[48:54]
    moved = {"time": times, **{name: background[name] + 230 for name in ("lon", "lon_stag")}}
    moved |= {name: background[name] - 47.5 for name in ("lat", "lat_stag")}
    heating = constraints.clear_sky_heating.isel(lat=0, lon=0, drop=True).assign_coords(time=times)
    return background.assign_coords(moved), heating.to_dataset()


@pytest.mark.parametrize("engine", ["geos", "netcdf4"])
def test_arms_real_column_as_constraints(darwin, darwin_file, engine):
    background, heating = background_at_darwin(darwin)
    errors = varanal.ErrorModel(wind=3, humidity=0.2, energy=1)
    result = varanal.analyze(
        background, [heating, xr.load_dataset(darwin_file, engine=engine)], errors=errors
    )
    given, cell = darwin.isel(time=slice(48, 54)), result.isel(lat=1, lon=2)
    for ours, theirs in (
        (cell.precip, given.prec_srf),
        (cell.evapor, given.evap_srf),
        (-cell.sh, given.SH),
        (CP * cell.radiation, given.rad_heat_col),
        (CP * cell.Lprecip, given.LH_col),
        (cell.T_skin, given.T_skin),
        (cell.liq, given.LWP),
        (cell.cldtz, given.cld_top),
        (cell.clddz, given.cld_thick),
        (cell.srflwdn, given.lw_dn_srf),
        (cell.srflwup, given.lw_up_srf),
        (result.ps.mean(["lat", "lon"]), given.p_srf_aver),
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, err_msg=theirs.name)
    np.testing.assert_allclose(result.ps.diff("lon"), background.ps.diff("lon"))
    assert abs(result.rsd_heat).max() < 1e-5 * abs(result.m_sdivuvh).max()
    lowest_constrained = cell.z.where(cell.Qrad.notnull()).min("lev").fillna(np.inf)
    assert (lowest_constrained.values > 1000 * given.cld_top.values - 300).all()


def test_a_column_from_elsewhere_is_pointed_out(darwin, case):
    background = case[0].assign_coords(time=darwin.time.values[:4])
    errors = varanal.ErrorModel(wind=3, humidity=0.2, energy=1)
    with pytest.warns(GeosWarning, match=r"lat -12.4.*outside the cells"):
        varanal.analyze(background, darwin, radiative=False, errors=errors)
