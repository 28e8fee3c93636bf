import numpy as np
import pytest
import xarray as xr

from tests.varanal import inputs, reference
from tests.varanal.inputs import geos_fluxes, with_units
from tests.varanal.reference import CP, LV
from xr_geos import varanal
from xr_geos.errors import BadRequestError, GeosWarning


@pytest.fixture(scope="module")
def background():
    return varanal.build_background(
        inputs.geos_state(), bbox=(-100, 35, -98, 36), resolution=1, levels=range(100, 1001, 100)
    )


def test_geos_fluxes_keep_their_signs_and_sizes(background):
    result = varanal.analyze(background, geos_fluxes())
    expected = {
        "precip": 2e-5 * 3600,
        "evapor": 3e-5 * 3600,
        "lh": -3e-5 * LV,
        "sh": -40,
        "radiation": ((300 - 250) - (200 - 70)) / CP,
        "liq": 0.01,
        "lwt": 250,
        "swt": 300,
    }
    for name, value in expected.items():
        np.testing.assert_allclose(result[name], value, err_msg=name)
    np.testing.assert_allclose(result.Q1.sel(lev=[300, 200, 100]), -1.5e-5, rtol=1e-4)
    assert result.Qrad.sel(lev=400).isnull().all()


def test_geos_means_are_averaged_over_each_cell_and_step(background):
    fluxes = geos_fluxes().copy(deep=True)
    fluxes["HFLUX"].values[:] = 0
    # 16:00 to 17:00, in a GEOS cell that lies 0.4375 degrees into the eastern analysis cell.
    fluxes["HFLUX"].loc[{"time": "2000-03-01T16:30", "lat": 35.5, "lon": -98.75}] = 600
    upward = -varanal.analyze(background, fluxes).sh.squeeze("lat")
    share_of_cell = 0.5 * np.array([0.0625, 0.5625])
    share_of_step = np.array([0.5 / 1.5, 0.5 / 3, 0, 0, 0])
    np.testing.assert_allclose(upward, 600 * np.outer(share_of_step, share_of_cell), atol=1e-9)


def test_the_highest_cloud_in_a_cell_limits_the_radiative_constraint(background):
    fluxes = geos_fluxes().copy(deep=True)
    fluxes["CLDPRS"].loc[{"lon": -99.375}] = 80000
    fluxes["CLDPRS"].loc[{"time": "2000-03-01T21:30", "lat": 35.5, "lon": -98.125}] = 18000
    constrained = varanal.analyze(background, fluxes).Qrad.notnull().sum("lev").squeeze("lat")
    assert constrained.values.tolist() == [[3, 3], [3, 3], [3, 1], [3, 3], [3, 3]]


def test_the_first_dataset_that_has_a_quantity_gives_it(background):
    gauges = xr.Dataset({"precipitation": with_units(12 + 0 * background.ps, "mm/day")})
    result = varanal.analyze(background, [gauges, geos_fluxes()], radiative=False)
    np.testing.assert_allclose(result.precip, 0.5)
    np.testing.assert_allclose(result.evapor, 3e-5 * 3600)


def test_observations_may_cover_more_and_use_the_other_longitudes(case):
    background, constraints = case
    _, wider = varanal.sample_case(cells=(4, 3), levels=10, times=6, members=1)
    wider = wider.assign_coords(lon=wider.lon + 360).isel(lat=slice(None, None, -1)).transpose()
    xr.testing.assert_allclose(
        varanal.analyze(background, wider), varanal.analyze(background, constraints)
    )


@pytest.mark.parametrize("engine", ["geos", "netcdf4"])
def test_the_three_files_of_appendix_a(tmp_path, engine):
    air, *observed = (xr.load_dataset(p, engine=engine) for p in inputs.write_appendix_a(tmp_path))
    heating = xr.Dataset({"clear_sky_heating": with_units(0 * air.u - 1, "K/day")})
    # The western cells have no cloud top, but they have rain.
    with pytest.warns(GeosWarning, match="cloud top is unknown"):
        result = varanal.analyze(air, [*observed, heating])
    no_rain = xr.Dataset({"precipitation": with_units(0 * air.psfc, "mm/h")})
    dry = varanal.analyze(air, [no_rain, *observed, heating])
    assert result.lon_stag.values.tolist() == [-99, -98.5, -98, -97.5]
    assert result.lev.values.tolist() == inputs.LEVELS[:-1]
    expected = {"precip": 0.36, "lh": -75, "sh": -40, "Lprecip": 245 / CP, "radiation": -80 / CP}
    expected |= {"liq": 0.02, "ps": 979, "zs": 270, "Ts": 15, "us": 2, "vs": -1}
    for name, value in expected.items():
        np.testing.assert_allclose(result[name], value, err_msg=name)
    np.testing.assert_allclose(result.rhs, 73.5, atol=0.5)
    assert result.Qrad.notnull().sum("lev").values[0, 0].tolist() == [0, 0, 2]
    assert dry.Qrad.notnull().sum("lev").values[0, 0].tolist() == [3, 3, 2]
    np.testing.assert_allclose(result["T"].sel(lev=500), inputs.temperature_at(500), atol=0.5)
    np.testing.assert_allclose(result["T"].sel(lev=1000), 290, atol=2)
    assert abs(result.rsd_heat).max() < 1e-4 * abs(result.m_sdivuvh).max()

    faces = varanal.build_background(air).sel(lev=slice(925, None))
    wind = inputs.wind_at(faces.time, faces.lev, faces.lat, faces.lon_stag)
    np.testing.assert_allclose(faces.u_xstag, wind)


def test_appendix_a_fluxes_in_other_units_are_refused(tmp_path):
    air, fluxes, _ = map(xr.load_dataset, inputs.write_appendix_a(tmp_path))
    fluxes["radiation"] = fluxes.radiation / 1e4
    with pytest.raises(BadRequestError, match="mass of the column"):
        varanal.analyze(air, fluxes, radiative=False)


def test_the_radiative_constraint_is_dropped_only_on_request(case):
    background, constraints = case
    fewer = constraints.drop_vars("clear_sky_heating")
    with pytest.raises(BadRequestError, match=r"DTDTLWRCLR and DTDTSWRCLR.*radiative=False"):
        varanal.analyze(background, fewer)
    result = varanal.analyze(background, fewer, radiative=False)
    assert "Qrad" not in result
    sources = reference.sources_of_sample(constraints)
    budgets = reference.Equations(result).budgets(reference.faces_of(result), sources)
    assert abs(budgets["heat"][0]).max() < 1e-5
    assert abs(budgets["radiation"][0]).max() > 1e-5


@pytest.mark.parametrize("hole", [np.nan, -9999, 1e15])
def test_holes_are_reported_with_place_and_time(case, hole):
    background, constraints = case
    constraints["precipitation"].values[2, 1, 0] = hole
    with pytest.raises(
        BadRequestError, match=r"precip.* at 2011-05-20T06:00, lat 35.25, lon -99.75"
    ):
        varanal.analyze(background, constraints)


def test_heating_may_be_missing_only_where_it_is_not_needed(case):
    background, constraints = case
    constraints["clear_sky_heating"].loc[{"lev": slice(400, None)}] = np.nan
    varanal.analyze(background, constraints)
    constraints["clear_sky_heating"].values[1, 0, 0, 2] = np.nan
    with pytest.raises(BadRequestError, match=r"2011-05-20T03:00, 100 hPa, lat 34.75, lon -98.75"):
        varanal.analyze(background, constraints)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.drop_isel(time=1), "hole in precipitation .* at 2011-05-20T03:00"),
        (lambda ds: ds.assign_coords(lon=ds.lon + 0.4), "hole in .* lat 34.75, lon -99.75"),
        (lambda ds: ds.drop_vars("evaporation"), "no evaporation.*EVAP"),
        (lambda ds: ds.rename(lat="y"), "has the dimension y"),
        (lambda ds: ds.isel(lev=0), "needs a lev dimension"),
        (lambda ds: ds.assign(evaporation=ds.cloud_liquid), "evaporation is in 'kg m-2'"),
        (
            lambda ds: ds.assign(surface_pressure=with_units(0 * ds.evaporation + 980, "Pa")),
            "over 100 hPa from the background's at 2011-05-20T00:00",
        ),
        (lambda ds: "constraints.nc", "an opened xarray Dataset"),
    ],
)
def test_observations_that_do_not_fit_are_refused(case, change, message):
    with pytest.raises(BadRequestError, match=message):
        varanal.analyze(case[0], change(case[1]))


def test_levels_that_stop_short_of_the_ground_are_refused(case):
    with pytest.raises(BadRequestError, match="700 to 100 hPa, do not span"):
        varanal.analyze(case[0].sel(lev=slice(700, None)), case[1])


def test_geos_fluxes_must_cover_the_period_and_the_box(background):
    with pytest.raises(BadRequestError, match="needs data around 2000-03-01T21:00"):
        varanal.analyze(background, geos_fluxes().drop_isel(time=6))
    with pytest.raises(BadRequestError, match=r"needs data around lon -98\.5"):
        varanal.analyze(background, geos_fluxes().sel(lon=slice(None, -98.5)))


def test_monthly_means_are_no_constraints(background):
    monthly = geos_fluxes().isel(time=[0])
    month = np.array([["2000-03-01", "2000-04-01"]], "datetime64[ns]")
    with pytest.raises(BadRequestError, match="span over a day"):
        varanal.analyze(background, monthly.assign_coords(time_bnds=(("time", "bnds"), month)))
