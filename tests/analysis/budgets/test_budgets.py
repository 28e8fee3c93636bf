import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.support.atmosphere import hourly_means, nothing_computed
from xr_geos.analysis.budgets.equations import EQUATIONS
from xr_geos.errors import BadRequestError, GeosWarning, UnknownNameError
from xr_geos.products import registry

LV, LS = 2.4665e6, 2.8002e6
LF = LS - LV
DIMS = ("time", "lat", "lon")
STORES = {
    "mass": ("MASS", "DMDT", 1),
    "water_vapor": ("TQV", "DQVDT", 1),
    "liquid": ("TQL", "DQLDT", 1),
    "ice": ("TQI", "DQIDT", 1),
    "kinetic_energy": ("KE", "DKDT", 1),
    "enthalpy": ("CPT", "DHDT", 1),
    "potential_temperature": ("THV", "DTHDT", 1),
    "ozone": ("TOX", "DOXDT", 1.65),
}


def random_fields(*esdts):
    """Three hours of every field of these collections, with the units that the files have."""
    random = np.random.default_rng(3)
    ds = hourly_means(np.zeros((3, 2, 2)), [0.0, 0.5], [0.0, 0.625]).drop_vars("T2M")
    fields = {
        name: (DIMS, random.normal(size=(3, 2, 2)), {"units": variable.units})
        for esdt in esdts
        for name, variable in registry.collection(esdt).variables.items()
        if len(variable.dims) == 3
    }
    return ds.assign(fields).assign_attrs(geos_collection=esdts[0])


@pytest.fixture(scope="module")
def means():
    return random_fields("M2T1NXINT", "M2T1NXLND", "M2T1NXFLX")


@pytest.fixture(scope="module")
def state(means):
    """Stores that the tendencies carry forward hour by hour."""
    units = {name: v.units for name, v in registry.collection("M2I1NXINT").variables.items()}
    stores = {}
    for store, stem, factor in STORES.values():
        rate = factor * sum(means[f"{stem}_{end}"].values for end in ("DYN", "PHY", "ANA"))
        values = 50 + np.concatenate([0 * rate[:1], np.cumsum(3600 * rate, axis=0)])
        stores[store] = (DIMS, values, {"units": units[store]})
    coords = {"time": np.unique(means.time_bnds), "lat": means.lat, "lon": means.lon}
    return xr.Dataset(stores, coords, {"geos_collection": "M2I1NXINT"})


@pytest.mark.parametrize("name", [*STORES, "total_water"])
def test_stores_close_against_the_instants_around_each_mean(name, means, state):
    result = means.geos.budget(name, state=state.isel(time=[3, 1, 0, 2]))
    assert list(result) == ["total", "dynamics", "physics", "analysis", "residual"]
    assert abs(result.total).min() > 1e-3
    assert_allclose(result.residual, 0, atol=1e-12)
    assert_array_equal(result.time_bnds, means.time_bnds)


def test_total_energy_closes_and_counts_mountain_work(means, state):
    result = means.geos.budget("total_energy", state=state)
    assert_allclose(result.residual, 0, atol=1e-7)
    d = means
    expected = d.DKDT_DYN + d.DHDT_DYN + d.DPDT_DYN + LV * d.DQVDT_DYN - LF * d.DQIDT_DYN
    assert_allclose(result.dynamics, expected)


def test_the_physics_of_total_energy_is_the_sum_of_the_budgets_within_it(means):
    weights = {f"enthalpy_{part}": 1 for part in ("physics", "moist", "radiation", "gravity_waves")}
    weights |= {"kinetic_energy_physics": 1, "ice_physics": -LF}
    weights |= {"water_vapor_physics": LV, "water_vapor_turbulence": LV}
    expected = sum(weight * means.geos.budget(name).residual for name, weight in weights.items())
    assert_allclose(means.geos.budget("total_energy_physics").residual, expected)


def test_geos_fp_has_its_mass_as_surface_pressure(state):
    fp = random_fields("DFPT1NXMDT")
    gain = 3600 * (fp.DMDTDYN + fp.DMDTPHY + fp.DMDTANA).values
    pressure = 1e5 + 9.80665 * np.concatenate([0 * gain[:1], np.cumsum(gain, axis=0)])
    lfo = xr.Dataset({"PS": (DIMS, pressure, {"units": "Pa"})}, state.coords)
    result = fp.geos.budget("mass", state=lfo)
    assert_allclose(result.residual, 0, atol=1e-12)
    assert result.total.formula == "d(1/g*PS)/dt"


def test_geos_fp_loses_its_spurious_terms_with_version_5_43():
    fp = random_fields("DFPT1NXLND")
    shift = np.datetime64("2026-02-26T04") - fp.time_bnds.values[0, 0]
    fp = fp.assign_coords(
        {name: fp[name].copy(data=fp[name].values + shift) for name in ("time", "time_bnds")}
    )
    before = xr.DataArray([1, 1, 0], dims="time")
    water, energy = (fp.geos.budget(name) for name in ("land_water", "land_energy"))
    assert_allclose(water.spurious, -fp.SPWATR * before)
    assert_allclose(
        energy.spurious + energy.spurious_evaporation, -(fp.SPLAND + LV * fp.SPWATR) * before
    )
    later = fp.isel(time=2).drop_vars("SPWATR").geos.budget("land_water")
    assert later.spurious.formula == "0"
    assert_allclose(later.residual, water.residual[2])
    with pytest.warns(GeosWarning, match="SPWATR only before 2026-02-26, and this dataset has no"):
        fp.isel(time=0, drop=True).geos.budget("land_water")


def test_a_leak_shows_in_its_own_hour(means, state):
    leaky = state.copy(deep=True)
    leaky.TQV[2:] += 36
    residual = means.geos.budget("water_vapor", state=leaky).residual
    assert_allclose(residual[:, 0, 0], [0, 0.01, 0], atol=1e-12)
    one_hour = means.isel(time=1, lat=0).geos.budget("water_vapor", state=leaky)
    assert_allclose(one_hour.residual, [0.01, 0.01])


# Left side minus right side, from the specification's physical equations and, for the land and
# gravity waves, from how GEOS_CatchGridComp.F90 and GEOS_GwdGridComp.F90 build the fields.
RESIDUALS = {
    "precipitation": lambda d: d.PRECTOT - (d.PGENTOT - d.PREVTOT),
    "land_water": lambda d: d.WCHANGE - (
        d.PRECTOTLAND - d.EVLAND - d.RUNOFF - d.BASEFLOW - d.SPWATR
    ),
    "land_energy": lambda d: d.ECHANGE - (
        d.SWLAND + d.LWLAND - (d.SHLAND + d.SPLAND) - LV * (d.EVLAND + d.SPWATR)
        - LF * d.PRECSNOLAND - d.SPSNOW
    ),
    "land_evaporation": lambda d: d.EVLAND - (
        (d.EVPTRNS + d.EVPSOIL + d.EVPINTR) / LV + d.EVPSBLN / LS
    ),
    "enthalpy_moist": lambda d: d.DHDT_MST - (-LV * d.DQVDT_MST + LF * d.DQIDT_MST + LF * d.PRECSN),
    "enthalpy_radiation": lambda d: d.DHDT_RAD - (
        (d.SWNETTOA - d.SWNETSRF) - (d.LWTNET + d.LWGNET)
    ),
    "enthalpy_gravity_waves": lambda d: d.DHDT_GWD + d.DKDT_GWD + d.BKGERR - d.DKDT_GWDRES,
    "enthalpy_physics": lambda d: d.DHDT_PHY - (
        d.DHDT_GWD + d.DHDT_MST - d.DKDT_MST + d.HFLUX - d.DKDT_TRB + d.DHDT_RAD + d.DHDT_RES
    ),
    "kinetic_energy_physics": lambda d: d.DKDT_PHY - d.DKDT_GWD - d.DKDT_MST - d.DKDT_TRB,
    "kinetic_energy_gravity_waves": lambda d: d.DKDT_GWD - d.DKDT_ORO - d.DKDT_BKG - d.DKDT_RAY,
    "kinetic_energy_turbulence": lambda d: d.DKDT_TRB - d.DKDT_INT - d.DKDT_SRF - d.DKDT_TOP,
}  # fmt: skip


@pytest.mark.parametrize("name", RESIDUALS)
def test_equations_of_averages(name, means):
    result = means.geos.budget(name)
    assert_allclose(result.residual, RESIDUALS[name](means))
    assert_allclose(result.drop_vars("total").to_dataarray().sum("variable"), result.total)


def test_moist_processes_only_move_water_between_its_forms(means):
    """Every conversion must cancel in the sum over vapour, cloud and precipitation."""
    names = ["water_vapor_moist", "liquid_moist", "ice_moist", "rain", "snow"]
    budgets = [means.geos.budget(name) for name in names]
    assert_allclose(sum(b.total - b.residual for b in budgets), 0, atol=1e-12)


@pytest.mark.parametrize("name", EQUATIONS)
def test_every_equation_finds_its_fields_and_units_in_the_tables(name, means, state):
    stores = state.chunk(time=2) if EQUATIONS[name].store_units else None
    chunked = means.chunk(time=2).assign_coords(time_bnds=means.time_bnds)
    with nothing_computed():
        result = chunked.geos.budget(name, state=stores)
    assert result.residual.chunks
    assert {field.units for field in result.values()} == {EQUATIONS[name].units}


def test_geos_fp_has_other_names_for_land_precipitation(means):
    fp = random_fields("DFPT1NXLND")
    assert_array_equal(
        fp.rename(PRECTOT="prectot").geos.budget("land_water").precipitation, fp.PRECTOT
    )
    with pytest.raises(UnknownNameError, match=r"PRECTOTLAND.*M2T1NXLND"):
        means.drop_vars("PRECTOTLAND").geos.budget("land_water")


def test_an_hour_without_its_closing_instant_is_nan(means, state):
    with pytest.warns(GeosWarning, match="lacks 2020-01-01T03:00") as caught:
        result = means.geos.budget("mass", state=state.isel(time=slice(3)))
    assert caught[0].filename == __file__
    assert_array_equal(result.residual[:, 0, 0].isnull(), [False, False, True])


def test_wrong_states(means, state):
    averaged = state.assign_coords(time=state.time.assign_attrs(bounds="time_bnds"))
    wrong = {
        "Pass state=": None,
        "holds averages": averaged,
        "but a total along": state.geos.area_mean(),
        "No average lies between": state.isel(time=[0]),
        "lon=0.0 is in the data alone": state.isel(lon=[1]),
        "needs TQV in kg m-2, but it is in cm": state.assign(
            TQV=state.TQV.assign_attrs(units="cm")
        ),
    }
    for message, given in wrong.items():
        with pytest.raises(BadRequestError, match=message):
            means.geos.budget("water_vapor", state=given)
    with pytest.raises(BadRequestError, match="Leave out `state`"):
        means.geos.budget("precipitation", state=state)
    with pytest.raises(UnknownNameError, match="water_vapor"):
        means.geos.budget("water")


def test_resampled_means_have_lost_their_intervals(means, state):
    fields = means[["DMDT_DYN", "DMDT_PHY", "DMDT_ANA"]]
    assert_allclose(fields.geos.budget("mass", state=state).residual, 0, atol=1e-12)
    with pytest.raises(BadRequestError, match="what period each step"):
        fields.resample(time="3h").mean().geos.budget("mass", state=state)


def test_a_change_in_store_is_divided_by_the_length_of_its_own_interval(means, state):
    ends = state.time.values[[0, -1]]
    three_hours = means.mean("time", keepdims=True, keep_attrs=True).assign_coords(
        time=[ends[0] + np.timedelta64(90, "m")], time_bnds=(("time", "bnds"), [ends])
    )
    result = three_hours.geos.budget("water_vapor", state=state)
    assert_allclose(result.total[0], (state.TQV[-1] - state.TQV[0]) / 10800)


def test_a_step_stamped_at_the_change_of_version_has_no_spurious_term():
    fp = random_fields("DFPT1NXLND").drop_vars("time_bnds")
    fp["time"] = np.array(["2026-02-26T05", "2026-02-26T06", "2026-02-26T07"], "M8[ns]")
    spurious = fp.geos.budget("land_water").spurious
    assert_array_equal((spurious != 0).any(["lat", "lon"]), [True, False, False])
