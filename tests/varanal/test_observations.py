"""Synthetic stations and finer grids, put on 3 x 2 half-degree cells and three-hour steps."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.varanal.inputs import Lambert, geos_fluxes, with_units
from tests.varanal.reference import CP, LV
from xr_geos import varanal
from xr_geos.errors import BadRequestError, GeosWarning

START = pd.Timestamp("2011-05-20")
#: Two gauges on the meridian of the western cells, whose centres are at 34.75 and 35.25 N.
GAUGES = {"lat": [34.65, 34.95], "lon": [-99.75, -99.75], "rain": [1.0, 3.0]}


def at_hours(hours):
    return START + pd.to_timedelta(hours, "h")


def rain_of(observations, background, **options):
    """The gridded rain in mm/h."""
    return 3600 * varanal.grid_observations(observations, background, **options).precipitation


def series(hours, values, units="mm/h", name="precipitation"):
    return xr.Dataset({name: ("time", values, {"units": units})}, {"time": at_hours(hours)})


def with_periods(ds, starts, ends):
    bounds = np.column_stack([at_hours(starts), at_hours(ends)])
    return ds.assign_coords(time_bnds=(("time", "bnds"), bounds))


def gauge_table():
    rows = pd.DataFrame(GAUGES).merge(pd.DataFrame({"time": at_hours(range(10))}), how="cross")
    return rows.rename(columns={"rain": "precipitation (mm/h)"})


def gauge_dataset():
    rain = np.outer(GAUGES["rain"], np.ones(10))
    fields = {"latitude": ("station", GAUGES["lat"]), "longitude": ("station", [260.25, 260.25])}
    fields["precipitation"] = ("station", "time"), rain, {"units": "mm/h"}
    return xr.Dataset(fields, {"time": at_hours(range(10))})


def radar(background, west=-100.2):
    """Pixels of 0.05 degrees, with rain of 1 mm/h more for each degree east and 2 north."""
    ds = xr.Dataset(coords={"time": background.time.values})
    ds = ds.assign_coords(
        lat=34.325 + 0.05 * np.arange(30), lon=west + 0.025 + 0.05 * np.arange(40)
    )
    rain = xr.zeros_like(ds.time, float) + 2 * (ds.lat - 34) + (ds.lon - west)
    return ds.assign(precipitation=with_units(rain, "mm/h"))


def assert_is_the_radars_rain(rain, west=-100.2, atol=1e-3):
    np.testing.assert_allclose(rain[1], 2 * (rain.lat - 34) + (rain.lon - west), atol=atol)


def test_a_finer_grid_is_averaged_and_not_sampled(case):
    background = case[0]
    ds = radar(background)
    ds = ds.assign_coords(lat=ds.lat + 0.025, lon=ds.lon + 0.025)
    ds.precipitation.values[:] = 0
    ds.precipitation.loc[{"lat": slice(34.74, 34.76), "lon": slice(-99.76, -99.74)}] = 100
    np.testing.assert_allclose(rain_of(ds, background)[0], [[1, 0, 0], [0, 0, 0]], atol=1e-4)


@pytest.mark.parametrize("form", ["plain", "descending", "0-360", "2-D", "standard name"])
def test_a_finer_grid_in_any_layout(case, form):
    ds = radar(case[0])
    if form == "descending":
        ds = ds.isel(lat=slice(None, None, -1), lon=slice(None, None, -1)).transpose()
    elif form == "0-360":
        ds = ds.assign_coords(lon=ds.lon + 360).rename(lat="latitude", lon="longitude")
    elif form == "2-D":
        lat, lon = (each.values for each in xr.broadcast(ds.lat, ds.lon))
        ds = ds.drop_vars(["lat", "lon"]).rename(lat="j", lon="i")
        ds = ds.assign(lat=(("j", "i"), lat), lon=(("j", "i"), lon))
    elif form == "standard name":
        ds = ds.rename(precipitation="RR")
        ds.RR.attrs["standard_name"] = "lwe_precipitation_rate"
    assert_is_the_radars_rain(rain_of(ds, case[0]))


def test_a_projected_grid(case):
    ds, lat, lon = Lambert().grid(-99.25, 35, spacing_km=4, count=60)
    ds = ds.assign_coords(time=case[0].time.values)
    rain = xr.zeros_like(ds.time, float) + 2 * (lat - 34) + (lon + 100.2)
    ds["precipitation"] = rain.assign_attrs(units="mm/h", grid_mapping="lambert")
    assert_is_the_radars_rain(rain_of(ds, case[0]), atol=3e-3)


def test_positions_that_move_are_refused(case):
    ds = gauge_dataset()
    ds["latitude"] = ds.latitude + 0 * ds.precipitation
    with pytest.raises(BadRequestError, match="change with time"):
        varanal.grid_observations(ds, case[0])


def test_across_the_dateline(case):
    background = case[0].assign_coords(lon=case[0].lon + 279.5, lon_stag=case[0].lon_stag + 279.5)
    ds = radar(background, west=179.3)
    ds = ds.assign_coords(lon=(ds.lon + 180) % 360 - 180).sortby("lon")
    assert_is_the_radars_rain(rain_of(ds, background), west=179.3)
    table = gauge_table().assign(lon=-179.25)
    assert rain_of(table, background, radius_km=30)[0].notnull().values.tolist() == [
        [False, False, True],
        [False, False, False],
    ]


@pytest.mark.parametrize("hole", [np.nan, -999.9, -3, 9.97e36])
def test_missing_pixels_are_passed_over_until_under_half_are_left(case, hole):
    ds = radar(case[0])
    ds.precipitation.values[:] = 2
    ds.precipitation.loc[{"lon": slice(-99.7, -99.2)}] = hole
    np.testing.assert_allclose(rain_of(ds, case[0])[0, 0], [2, np.nan, 2])


@pytest.mark.parametrize("method", ["barnes", "cressman"])
@pytest.mark.parametrize("form", ["dataset", "table", "file"])
def test_stations_are_weighted_by_the_published_formulas(case, tmp_path, method, form):
    gauge_table().to_csv(tmp_path / "gauges.csv", sep=";", index=False)
    gauges = {"dataset": gauge_dataset(), "table": gauge_table(), "file": tmp_path / "gauges.csv"}
    rain = rain_of(gauges[form], case[0], method=method, radius_km=40)
    squares = (111.195 * np.array([0.1, 0.2])) ** 2
    weights = {"barnes": np.exp(-squares / 20**2), "cressman": (1600 - squares) / (1600 + squares)}
    between = np.average([1, 3], weights=weights[method])
    np.testing.assert_allclose(rain[2], [[between, np.nan, np.nan], [3, np.nan, np.nan]], 1e-4)


def test_missing_readings_are_passed_over(case):
    ds = gauge_dataset()
    ds.precipitation[1, 2:5] = np.nan
    ds.precipitation[0, 3] = -999
    rain = rain_of(ds, case[0], radius_km=40)[:, :, 0]
    np.testing.assert_allclose(rain[:, 1], [3, np.nan, 3, 3])
    assert rain[1, 0] == pytest.approx(1)


def test_each_station_may_keep_its_own_times(case):
    hours = {34.75: np.arange(-0.9, 10, 0.25), 35.25: np.arange(-0.5, 10)}
    table = pd.concat(
        pd.DataFrame({"lat": lat, "lon": -99.75, "time": at_hours(own), "precipitation": 1 + own})
        for lat, own in hours.items()
    )
    table["time"] = table.time.dt.tz_localize("UTC").dt.tz_convert("America/Chicago")
    rain = rain_of(table, case[0], radius_km=20, units={"precipitation": "mm/h"})
    np.testing.assert_allclose(rain[1:3, :, 0], [[4, 4], [7, 7]], atol=0.01)


def test_amounts_are_spread_over_their_periods(case):
    # 6 mm fall from 04:00 to 04:30, which is in the step around 03:00.
    ends = np.arange(0.5, 9.1, 0.5)
    amounts = series(ends, 6.0 * (ends == 4.5), "mm")
    stated = with_periods(amounts, ends - 0.5, ends)
    np.testing.assert_allclose(rain_of(stated, case[0])[:, 0, 0], [0, 2, 0, 0])
    table = pd.DataFrame({"time_start": at_hours(ends - 0.5), "time_end": at_hours(ends)})
    table = table.assign(lat=34.75, lon=-99.75, **{"precipitation [mm]": amounts.precipitation})
    np.testing.assert_allclose(rain_of(table, case[0])[:, 0, 0], [0, 2, 0, 0])
    for unstated in (amounts, table.drop(columns="time_start")):
        with pytest.warns(GeosWarning, match="interval of the readings that ends at its time"):
            np.testing.assert_allclose(rain_of(unstated, case[0])[:, 0, 0], [0, 2, 0, 0])


@pytest.mark.parametrize(
    ("hours", "values", "expected"),
    [
        # A shower between two times of the analysis.
        (range(10), [0, 0, 0, 0, 6, 0, 0, 0, 0, 0], [0, 2, 0, 0]),
        # Offset by an hour: a ramp is met at the times of the analysis.
        ([-2, 1, 4, 7, 10], [0, 3, 6, 9, 12], [3, 5, 8, 10]),
        # Irregular: the reading of 03:30 holds from 02:45 to 03:45.
        ([0, 1, 2, 3.5, 4, 5, 6.5, 7, 8, 9], [0, 0, 0, 6, 0, 0, 0, 0, 0, 0], [0, 2, 0, 0]),
        # Coarser, or with a gap: nothing is made up.
        ([0, 6, 9], [1, 2, 3], [1, np.nan, 2, 3]),
        ([0, 1, 5, 6, 7, 8, 9], [1] * 7, [1, np.nan, 1, 1]),
    ],
)
def test_instants_are_averaged_over_each_step(case, hours, values, expected):
    ds = series(hours, np.array(values, float))
    for ordered in (ds, ds.isel(time=slice(None, None, -1))):
        np.testing.assert_allclose(rain_of(ordered, case[0])[:, 1, 2], expected)


def test_means_count_where_their_bounds_say(case):
    ends = np.arange(3, 10, 3)
    means = with_periods(series(ends, [2.0, 4, 8]), ends - 3, ends)
    np.testing.assert_allclose(rain_of(means, case[0])[:, 0, 0], [2, 3, 6, 8])


def test_a_short_gap_is_pointed_out(case):
    ends = np.array([1, 2, 4, 5, 6, 7, 8, 9])
    means = with_periods(series(ends, np.full(8, 2.0)), ends - 1, ends)
    with pytest.warns(GeosWarning, match="covers only part of the step at 2011-05-20T03:00"):
        np.testing.assert_allclose(rain_of(means, case[0]), 2)


def test_finer_readings_keep_the_tendency_of_what_is_stored(case):
    hours = np.arange(10.0)
    ds = series(hours, 0.1 * hours, "kg m-2", name="cloud_liquid")
    liquid = varanal.grid_observations(ds, case[0]).cloud_liquid
    np.testing.assert_allclose(liquid[:, 0, 0], [0, 0.3, 0.6, 0.9])


def test_geos_instants_and_arms_column_are_averaged_too(case, darwin):
    ds = geos_fluxes()[["PRECTOT"]].drop_vars("time_bnds", errors="ignore")
    ds = ds.assign_coords(time=at_hours(range(12))).copy(deep=True)
    ds.PRECTOT[:] = 0
    ds.PRECTOT[4] = 6 / 3600
    np.testing.assert_allclose(rain_of(ds, case[0])[:, 0, 0], [0, 2, 0, 0])

    twice_a_day = case[0].assign_coords(time=darwin.time.values[48:64:4])
    rain = rain_of(darwin.drop_vars(["lat", "lon"]), twice_a_day)
    assert rain[1, 0, 0] == pytest.approx(np.trapezoid(darwin.prec_srf[50:55]) / 4, rel=1e-6)


def test_cells_out_of_reach_are_filled_and_recorded_or_else_named(case):
    background, constraints = case
    gauges = varanal.grid_observations(gauge_table(), background, radius_km=40)
    assert gauges.station_analysis == "Barnes's method, with a radius of 40 km"
    result = varanal.analyze(background, [gauges, constraints])
    np.testing.assert_allclose(result.precip[:, 1, 0], 3)
    np.testing.assert_allclose(result.precip[..., 1:], constraints.precipitation[..., 1:])
    np.testing.assert_allclose(CP * result.Lprecip, LV * result.precip / 3600)
    assert (result.precipitation_filled == (result.lon > -99.5)).all()
    assert result.precipitation_filled.filled_from == "constraints 2"
    assert "evaporation_filled" not in result

    both = varanal.grid_observations([gauge_table(), constraints], background, radius_km=40)
    again = varanal.analyze(background, both)
    xr.testing.assert_allclose(again.precipitation_filled, result.precipitation_filled)
    xr.testing.assert_allclose(again.Q1, result.Q1, atol=1e-8)

    cells = r"in the cells \(lat 34.75, lon -99.25\), \(lat 34.75, lon -98.75\), \(lat 35.25"
    with pytest.raises(BadRequestError, match=cells):
        varanal.analyze(background, [gauges, constraints.drop_vars("precipitation")])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.rename(columns={"precipitation (mm/h)": "precipitation"}), "has no units"),
        (lambda t: t.rename(columns={"precipitation (mm/h)": "rain"}), "No column .* observation"),
        (lambda t: t.drop(columns="time"), "no column of time"),
        (lambda t: t.assign(lat=-99.75), "latitude -99.75 is outside"),
        (lambda t: t.assign(lat=35), "two readings of precipitation at 2011-05-20T00:00"),
        (lambda t: t.assign(**{"precipitation (mm/h)": "1,5"}), "'1,5' .* is not a number"),
    ],
)
def test_tables_that_are_unclear_are_refused(case, change, message):
    with pytest.raises(BadRequestError, match=message):
        varanal.grid_observations(change(gauge_table()), case[0])


def test_an_ensemble_over_constraints_and_error_models(case):
    background, constraints = case
    gauges = varanal.grid_observations(gauge_table(), background, radius_km=40)
    sets = [[constraints], [gauges, constraints]]
    models = [varanal.ErrorModel(), varanal.ErrorModel(wind=2)]
    members = varanal.analyze(background, sets, errors=models, average=False)
    assert members.constraint_set.values.tolist() == [1, 1, 2, 2]
    assert members.error_model.values.tolist() == [1, 2, 1, 2]
    alone = varanal.analyze(background, sets[1], errors=models[0])
    np.testing.assert_allclose(members.omega.sel(member=3), alone.omega)
    mean = varanal.analyze(background, sets, errors=models)
    np.testing.assert_allclose(mean.omega, members.omega.mean("member"), atol=1e-5)
    assert mean.ensemble_size == 4
    assert mean.precipitation_filled[0, 0].values.tolist() == [0, 0.5, 0.5]
    with pytest.raises(BadRequestError, match="mixes datasets with lists"):
        varanal.analyze(background, [sets[0], constraints])
