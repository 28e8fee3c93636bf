"""RRTMG on the midlatitude summer atmosphere, against the runs that its authors publish.

The figures are from output_rrtm_MLS-clr in AER-RC/RRTMG_LW, and from
output_rrtm_MLS-clr-sza45-isolvar0_tsi_avg in AER-RC/RRTMG_SW.
"""

import sys
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pvlib import irradiance, solarposition

from tests.varanal.inputs import needs_rrtmg, with_units
from xr_geos import varanal
from xr_geos.errors import BadRequestError, MissingDependencyError
from xr_geos.varanal.grid import StaggeredGrid
from xr_geos.varanal.standard_atmosphere import complete_columns

#: The top and bottom of a layer in hPa, and its heating in K/day.
LONGWAVE = [(114.6, 136.5, -0.12), (196.4, 218.7, -1.00), (243, 269, -2.22), (297.5, 328.5, -1.96)]
LONGWAVE += [(361.9, 398.1, -1.82), (480.5, 533, -1.85), (718.7, 792.3, -1.87)]
SHORTWAVE = [
    (111, 130, 0.50),
    (209, 243, 0.78),
    (281, 324, 1.42),
    (487, 554, 1.66),
    (802, 902, 2.07),
]


def midlatitude_summer(times):
    """One cell at 45 N on the prime meridian, which ends at 100 hPa like any other background."""
    table = pd.read_csv(
        files("xr_geos.varanal") / "standard_atmospheres.tsv", sep="\t", comment="#"
    )
    table = table[table.atmosphere == "midlatitude_summer"][::-1]
    lev = np.arange(1000.0, 99, -25)
    ds = xr.Dataset(coords={"time": times, "lev": lev, "lat": [44.9, 45.1], "lon": [-0.1, 0.1]})
    ds.lev.attrs["units"] = "hPa"
    zero = xr.zeros_like(ds.time, float) + 0 * ds.lev * ds.lat * ds.lon

    def profile(values):
        return zero + ds.lev.copy(data=np.interp(np.log(lev), np.log(table.hpa), values))

    ratio, surface = 0.622e-6 * np.exp(profile(np.log(table.h2o))), zero.isel(lev=0, drop=True)
    return varanal.build_background(
        ds.assign(
            U=with_units(zero, "m s-1"),
            V=with_units(zero, "m s-1"),
            T=with_units(profile(table.kelvin), "K"),
            QV=with_units(ratio / (1 + ratio), "1"),
            H=with_units(zero + 7500 * np.log(1013 / ds.lev), "m"),
            PS=with_units(surface + 1013, "hPa"),
            TS=with_units(surface + 294.2, "K"),
        )
    )


def in_layer(heating, top, bottom):
    return 86400 * float(heating.interp(lev=np.linspace(top, bottom, 9)).mean())


@needs_rrtmg
def test_the_published_fluxes_and_heating_rates():
    minutes = pd.date_range("2011-07-15T08:00", "2011-07-15T11:00", freq="10s")
    zenith = solarposition.get_solarposition(minutes, 45, 0).zenith
    moment = abs(zenith - 45).idxmin()
    times = moment + pd.to_timedelta([-1, 0, 1], "min")
    found = varanal.clear_sky_heating(midlatitude_summer(times), co2_ppm=355).isel(time=1).squeeze()

    assert found.toa_longwave_up == pytest.approx(281.54, abs=1.5)
    assert found.surface_longwave_down == pytest.approx(348.54, abs=1.5)
    assert found.surface_longwave_up == pytest.approx(424.80, abs=0.1)
    for top, bottom, heating in LONGWAVE:
        assert in_layer(found.longwave_heating, top, bottom) == pytest.approx(heating, abs=0.15)

    # The published run is at the Earth's mean distance from the sun.
    nearness = irradiance.get_extra_radiation(moment, 1, "nrel")
    assert found.toa_shortwave_down / nearness == pytest.approx(962.53, abs=1.5)
    assert found.toa_shortwave_up / nearness == pytest.approx(175.32, abs=1.5)
    assert found.surface_shortwave_down / nearness == pytest.approx(728.08, abs=1.5)
    for top, bottom, heating in SHORTWAVE:
        ours = in_layer(found.shortwave_heating, top, bottom) / nearness
        assert ours == pytest.approx(heating, abs=0.05)


@needs_rrtmg
def test_sunlight_is_the_mean_over_each_step():
    times = pd.date_range("2011-01-15", periods=9, freq="3h")
    found = varanal.clear_sky_heating(midlatitude_summer(times), albedo=0.6).squeeze()
    for time, sunlight in zip(times[1:-1], found.toa_shortwave_down[1:-1], strict=True):
        minutes = time + pd.to_timedelta(np.arange(-89.5, 90), "min")
        height = np.cos(np.radians(solarposition.get_solarposition(minutes, 45, 0).zenith))
        expected = irradiance.get_extra_radiation(time, 1361, "nrel") * height.clip(0).mean()
        assert sunlight == pytest.approx(expected, abs=6)
    assert not found.shortwave_heating[0].any()
    # The first time's step reaches only forwards, as that of the fluxes does.
    morning = varanal.clear_sky_heating(midlatitude_summer(times[3:5])).squeeze()
    minutes = times[3] + pd.to_timedelta(np.arange(0.5, 90), "min")
    height = np.cos(np.radians(solarposition.get_solarposition(minutes, 45, 0).zenith))
    expected = irradiance.get_extra_radiation(times[3], 1361, "nrel") * height.mean()
    assert morning.toa_shortwave_down[0] == pytest.approx(expected, abs=6)
    np.testing.assert_allclose(found.surface_shortwave_up, 0.6 * found.surface_shortwave_down, 1e-5)
    total = found.longwave_heating + found.shortwave_heating
    np.testing.assert_allclose(found.clear_sky_heating, total)


@needs_rrtmg
def test_over_terrain_it_constrains_an_ensemble():
    backgrounds, constraints = varanal.sample_case(levels=37, times=3, members=2)
    heating = varanal.clear_sky_heating(backgrounds)
    below_ground = heating.lev - 12.5 >= backgrounds[0].ps - 0.1
    assert len(np.unique(below_ground.sum("lev"))) > 1
    assert (heating.clear_sky_heating.isnull() == below_ground).all()
    singles = [varanal.clear_sky_heating(ds).clear_sky_heating for ds in backgrounds]
    np.testing.assert_allclose(heating.clear_sky_heating, sum(singles) / 2)
    result = varanal.analyze(backgrounds, [heating, constraints])
    difference = result.Q1 - heating.clear_sky_heating.where(result.Qrad.notnull())
    assert abs(difference).max() < 1e-3 * abs(result.Qrad).max()


def climts_own_longwave(column):
    """Call climt in its usual way on one of MERRA-2's columns, up to that file's top at 0.1 hPa."""
    import climt

    surface = float(column.PS) / 100
    air = column.sel(lev=column.lev < surface).dropna("lev", subset=["T"])
    pressure = air.lev.values
    edges = np.concatenate([[surface], (pressure[1:] + pressure[:-1]) / 2, [pressure[-1] / 2]])
    component = climt.RRTMGLongwave()
    state = climt.get_default_state([component], grid_state=climt.get_grid(nz=len(pressure)))
    profiles = {
        "air_pressure": 100 * pressure,
        "air_pressure_on_interface_levels": 100 * edges,
        "air_temperature": air["T"],
        "specific_humidity": air.QV,
        "mole_fraction_of_ozone_in_air": air.O3 * 28.97 / 48,
        "mole_fraction_of_carbon_dioxide_in_air": 400e-6,
        "mole_fraction_of_methane_in_air": 1.7e-6,
        "mole_fraction_of_nitrous_oxide_in_air": 0.32e-6,
    }
    for name, values in profiles.items():
        state[name].values[:, 0, 0] = values
    state["surface_temperature"].values[:] = air["T"][0] + 0.0065 * (air.H[0] - air.PHIS / 9.81)
    return component(state)[1]["upwelling_longwave_flux_in_air"].values[:, 0, 0]


@needs_rrtmg
@pytest.mark.parametrize("levels", [range(100, 1001, 25), range(100, 1001, 50)])
def test_high_ground_agrees_with_a_separate_call_of_climt(real, levels):
    path = min((real / "merra2_webtool").glob("*inst3_3d_asm_Np*"))
    andes = xr.load_dataset(path, engine="geos").isel(time=[0, 1])
    column = andes.isel(lat=1, lon=1, drop=True)
    assert column.PS.max() < 65000
    cell = column.expand_dims(lat=[-23.1, -22.9], lon=[-67.6, -67.4])
    ours = varanal.clear_sky_heating(varanal.build_background(cell, levels=levels)).isel(time=0)
    upward = climts_own_longwave(column.isel(time=0))
    assert ours.surface_longwave_up.item() == pytest.approx(upward[0], abs=1)
    assert ours.toa_longwave_up.item() == pytest.approx(upward[-1], abs=2)


def test_water_vapor_above_the_top_meets_the_backgrounds():
    times = np.array(["2011-07-15", "2011-07-16"], "datetime64[ns]")
    grid = StaggeredGrid(np.arange(2.0), np.arange(2.0), np.arange(20000.0, 100001, 2500), times)
    humidity = np.outer([1e-5, 2e-5], np.ones(33))
    air = complete_columns(
        grid, 250 + 0 * humidity, humidity, np.full(2, 1e5), np.zeros(2), times[0]
    )
    ratio = air.water_vapor[1, :-33] / air.water_vapor[0, :-33]
    np.testing.assert_allclose(ratio, 2 ** (air.pressure[0, :-33] / 20000), rtol=1e-4)


def test_without_climt_the_error_says_what_is_missing(case, monkeypatch):
    monkeypatch.setitem(sys.modules, "climt", None)
    with pytest.raises(MissingDependencyError, match=r"3.11 and 3.12 on Linux.*xr-geos\[rrtmg\]"):
        varanal.clear_sky_heating(case[0])


def test_an_impossible_albedo_is_refused(case):
    with pytest.raises(BadRequestError, match="albedo=20 must be from 0 to 1"):
        varanal.clear_sky_heating(case[0], albedo=20)
