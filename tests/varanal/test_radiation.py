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


def test_without_climt_the_error_says_what_is_missing(case, monkeypatch):
    monkeypatch.setitem(sys.modules, "climt", None)
    with pytest.raises(MissingDependencyError, match=r"3.11 and 3.12 on Linux.*xr-geos\[rrtmg\]"):
        varanal.clear_sky_heating(case[0])


def test_an_impossible_albedo_is_refused(case):
    with pytest.raises(BadRequestError, match="albedo=20 must be from 0 to 1"):
        varanal.clear_sky_heating(case[0], albedo=20)
