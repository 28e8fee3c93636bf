"""An unknown cloud top is not a clear sky. Under a clear sky, Qrad holds on three of ten levels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.varanal import inputs
from tests.varanal.inputs import geos_fluxes, with_units
from xr_geos import varanal
from xr_geos.errors import BadRequestError, GeosWarning

UNKNOWN = "The cloud top is unknown at"


@pytest.fixture
def dry(case):
    """The background, and constraints with no rain and no cloud top."""
    background, constraints = case
    constraints.precipitation.values[:] = 0
    return background, constraints.drop_vars("cloud_top_pressure")


def tops(background, values, **attrs):
    """Cloud tops in hPa for the three columns of cells."""
    field = (0 * background.ps + np.array(values)).assign_attrs(units="hPa", **attrs)
    return xr.Dataset({"cloud_top_pressure": field})


def constrained_levels(background, constraints):
    result = varanal.analyze(background, constraints)
    return result.Qrad.count("lev").values[1, 0].tolist()


@pytest.mark.parametrize("fill", [-9999, -999, 0, 1e15, 9.97e36])
def test_a_fill_value_is_unknown_and_nan_on_the_cells_is_clear(dry, fill):
    background, others = dry
    given = tops(background, [fill, np.nan, 250])
    with pytest.warns(GeosWarning, match=rf"{UNKNOWN} .*\(lat 35.25, lon -99.75\)"):
        assert constrained_levels(background, [given, others]) == [0, 3, 2]


@pytest.mark.parametrize("evidence", ["rain", "cloud", "attribute", "masked on opening"])
def test_nan_is_unknown_where_anything_says_so(dry, evidence):
    background, others = dry
    given = tops(background, [np.nan, np.inf, 250])
    if evidence == "rain":
        others.precipitation[..., 0] = 1
    elif evidence == "cloud":
        given["cloud_fraction"] = with_units(0 * background.ps + [30, 0, 100], "%")
    elif evidence == "attribute":
        given.cloud_top_pressure.attrs["missing_means"] = "unknown"
    else:
        given.cloud_top_pressure.encoding["_FillValue"] = -9999
    with pytest.warns(GeosWarning, match=UNKNOWN):
        assert constrained_levels(background, [given, others]) == [0, 3, 2]


def test_an_unknown_top_is_filled_from_the_next_source(dry):
    background, others = dry
    sources = [tops(background, [-9999, np.nan, 250]), tops(background, [150] * 3), others]
    result = varanal.analyze(background, sources)
    assert result.Qrad.count("lev").values[1, 0].tolist() == [1, 3, 2]
    assert result.cloud_top_pressure_filled[1, 0].values.tolist() == [1, 0, 0]
    with pytest.raises(BadRequestError, match="no cloud_top_pressure"):
        varanal.analyze(background, others)


def test_a_satellite_gives_the_highest_cloud_and_nothing_beyond_its_view(dry):
    background, others = dry
    coords = {"time": background.time, "lat": 34.55 + 0.1 * np.arange(10)}
    coords["lon"] = -99.95 + 0.1 * np.arange(10)
    top = xr.DataArray(np.nan, coords, list(coords), attrs={"units": "hPa"})
    top[:, 1, 1:3] = [800, 250]
    satellite = xr.Dataset({"cloud_top_pressure": top})
    gridded = varanal.grid_observations(satellite, background).cloud_top_pressure
    np.testing.assert_allclose(gridded[0, 0], [25000, np.nan, np.nan])

    satellite["cloud_fraction"] = with_units(1.0 * top.notnull(), "1")
    gridded = varanal.grid_observations(satellite, background)
    with pytest.warns(GeosWarning, match=UNKNOWN):
        assert constrained_levels(background, [gridded, others]) == [2, 3, 0]


def test_stations_give_the_highest_cloud_in_reach(dry):
    stations = pd.DataFrame({"lat": [34.7, 34.8, 35.25], "lon": -99.75})
    stations["cloud_top_pressure (hPa)"] = [700, 250, np.nan]
    table = stations.merge(pd.DataFrame({"time": dry[0].time}), how="cross")
    top = varanal.grid_observations(table, dry[0], radius_km=20).cloud_top_pressure
    np.testing.assert_allclose(top[0, :, 0], [25000, np.nan])


def test_geos_is_not_believed_to_be_clear_in_rain_or_without_its_granule():
    background = varanal.build_background(
        inputs.geos_state(), bbox=(-100, 35, -98, 36), resolution=1, levels=range(100, 1001, 100)
    )
    rainy = geos_fluxes().copy(deep=True)
    rainy.PRECTOT.loc[{"lon": -100}] = 3e-4
    with pytest.warns(GeosWarning, match=UNKNOWN):
        assert constrained_levels(background, rainy) == [0, 3]
    absent = geos_fluxes().copy(deep=True)
    absent.TQL[3] = np.nan
    top = varanal.grid_observations(absent, background).cloud_top_pressure
    np.testing.assert_array_equal(top[:3, 0, 0], [np.inf, np.nan, np.inf])


@pytest.mark.parametrize("fill", [np.nan, -9999])
def test_arms_column_without_a_cloud_top(case, darwin, fill):
    # In these dry days the satellite sees 3 to 30% of cloud, and under 5% counts as clear.
    column = darwin.sel(time=slice("2006-02-03T15", "2006-02-04T00")).drop_vars(["lat", "lon"])
    column["cld_top"] = column.cld_top.copy(data=np.full(4, fill))
    background = case[0].assign_coords(time=column.time.values)
    top = varanal.grid_observations(column, background).cloud_top_pressure[:, 0, 0]
    expected = np.where(column.cld_tot < 5, np.inf, np.nan)
    assert 0 < np.isnan(expected).sum() < 4
    np.testing.assert_array_equal(top, expected)


def test_the_height_of_the_cloud_top_is_written(dry):
    background, others = dry
    result = varanal.analyze(
        background, [tops(background, [-9999, np.nan, 300]), others], radiative=False
    )
    height = float(result.z.sel(lev=300)[1, 0, 2]) / 1000
    np.testing.assert_allclose(result.cldtz[1, 0], [np.nan, 0, height], rtol=1e-6)
