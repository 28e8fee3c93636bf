"""Moisture, sunlight, gases, water and hub winds.

Expected values are from MetPy, pvlib, ../shared/facts/derived.md, or worked by hand.
"""

import pickle
import sys

import numpy as np
import pandas as pd
import pvlib
import pytest
import xarray as xr
from metpy import calc
from metpy.units import units
from numpy.testing import assert_allclose, assert_array_equal

import xr_geos
from tests.support.files import geos
from tests.support.services import FIELDS, Giovanni, true_values
from xr_geos import BadRequestError, GeosWarning, UnknownNameError, open_variables, samples
from xr_geos.errors import MissingDependencyError
from xr_geos.products.derived.wind import name_at_height

BOX = (0, 40, 2, 42)
DAY = "2020-06-01"
MOISTURE = ["dew_point_2m", "wet_bulb_2m", "vapor_pressure_deficit_2m"]
CF_WEATHER = "met_tavg_1hr_glo_L1440x721_slv"


@pytest.fixture
def asm(real):
    return geos(real / "prithvi-wxc/MERRA2_400.inst1_2d_asm_Nx.20200330.nc4")


@pytest.fixture(scope="module")
def sunny(tmp_path_factory):
    root = tmp_path_factory.mktemp("sunny")
    samples.write_granule("M2T1NXRAD", DAY, root, variables=["SWGDN"], bbox=BOX)
    return root


def made(**values):
    return xr.Dataset({name: ("x", np.atleast_1d(np.float32(v))) for name, v in values.items()})


def with_attrs(name, value, **attrs):
    return xr.Dataset({name: ((), value, attrs)})


@pytest.mark.parametrize(
    ("hour", "lat", "lon", "kelvin", "deficit"),
    [
        (0, 30, -100, (272.98, 283.66), 1890.2),
        (12, 37.5, -85, (280.77, 280.79), 2.7),
        (18, 45, -70, (272.64, 273.72), 82.4),
    ],
)
def test_the_published_moisture(asm, hour, lat, lon, kelvin, deficit):
    point = asm.geos.derive(MOISTURE).sel(lat=lat, lon=lon).isel(time=hour)
    assert_allclose([point[name] + 273.15 for name in MOISTURE[:2]], kelvin, atol=0.006)
    assert_allclose(point["vapor_pressure_deficit_2m"], deficit, atol=0.15)


def test_moisture_agrees_with_metpy(asm):
    air = asm.isel(time=20, lat=slice(None, None, 5), lon=slice(None, None, 8))
    air = air.geos.derive(MOISTURE)
    pressure = air["PS"].values * units.Pa
    kelvin = air["T2M"].values * units.K
    dew_point = calc.dewpoint_from_specific_humidity(pressure, air["QV2M"].values)
    mixing_ratio = calc.mixing_ratio_from_specific_humidity(air["QV2M"].values)
    deficit = calc.saturation_vapor_pressure(kelvin) - calc.vapor_pressure(pressure, mixing_ratio)
    wet_bulb = calc.wet_bulb_temperature(pressure, kelvin, dew_point)
    assert_allclose(air["dew_point_2m"], dew_point.m_as("degC"), atol=0.06)
    assert_allclose(air["vapor_pressure_deficit_2m"], deficit.m_as("Pa"), atol=3, rtol=0.005)
    # MetPy's is the pseudo-adiabatic wet bulb, which is lower in dry air.
    assert_allclose(air["wet_bulb_2m"], wet_bulb.m_as("degC"), atol=0.6)


def test_the_wet_bulb_solves_its_equation_in_extreme_air():
    air = made(T2M=[330, 310, 200], QV2M=[0, 1e-4, 1e-6], PS=[1e5, 5e4, 6e4]).astype("f8")
    bulb = air.geos.derive("wet_bulb_2m")["wet_bulb_2m"]
    saturation = 610.94 * np.exp(17.625 * bulb / (bulb + 243.04))
    cooling = 6.6e-4 * (1 + 0.00115 * bulb) * air["PS"] * (air["T2M"] - 273.15 - bulb)
    assert_allclose(saturation - cooling, air["QV2M"] * air["PS"] / 0.622, atol=1e-3)
    assert np.isnan(air.geos.derive("dew_point_2m")["dew_point_2m"][0])


def test_a_dew_point_serves_in_place_of_specific_humidity():
    # The model's saturation pressures are 610.780, 2337.116, 37.964 and 103.174 Pa at these.
    air = made(T2MDEW=[273.16, 243.16], T2M=[293.16, 253.16], PS=[1e5, 1e5])
    vapor = np.array([610.780, 37.964])
    humidity = 0.62196 * vapor / (1e5 - 0.37804 * vapor)
    names = ["relative_humidity_2m", *MOISTURE]
    expected = air.assign(QV2M=("x", humidity)).geos.derive(names)
    result = air.geos.derive(names)
    for name in names:
        assert "T2MDEW" in result[name].formula
        assert "T2MDEW" not in expected[name].formula
        assert_allclose(result[name], expected[name], rtol=1e-4, atol=1e-3)
    without_pressure = air.drop_vars("PS").geos.derive(names[0])[names[0]]
    assert_allclose(without_pressure, 100 * vapor / [2337.116, 103.174], rtol=1e-4)


def test_a_subset_with_a_dew_point_gives_humidity_and_t2mwet_is_commented_on(tmp_path):
    stored = ["T2M", "T2MDEW", "T2MWET"]
    samples.write_granule("M2T1NXSLV", DAY, tmp_path, variables=stored, bbox=BOX)
    ds = open_variables(["relative_humidity_2m", "T2MWET"], DAY, DAY, root=tmp_path)
    assert "T2MDEW" in ds["relative_humidity_2m"].formula
    assert "is the dew point" in ds["T2MWET"].comment


def by_pvlib(total, times, lat, lon):
    times = pd.DatetimeIndex(times, tz="UTC")
    zenith = pvlib.solarposition.get_solarposition(times, lat, lon)["zenith"]
    return pvlib.irradiance.erbs(
        pd.Series(np.asarray(total, "f8"), times), zenith, times.day_of_year.values
    )


def assert_is_pvlibs(place, lat, lon):
    expected = by_pvlib(place["SWGDN"], place["time"].values, lat, lon)
    assert expected["dni"].max() > 50
    for name in ("dni", "dhi"):
        assert_allclose(place[name], expected[name], rtol=0.01, atol=0.3)


def test_real_sunlight_is_split_as_pvlib_splits_it(real):
    ds = geos(real / "pvlib-python/MERRA2_400.tavg1_2d_rad_Nx.20200102.SUB.nc")
    place = ds.geos.derive(["dni", "dhi"]).isel(lat=0, lon=0)
    assert_is_pvlibs(place, 55.5, 12.5)
    noon = ds.isel(time=11, lat=0, lon=0).geos.derive(["dni", "dhi"])
    assert_allclose([noon["dni"], noon["dhi"]], [333.5, 86.5], rtol=2e-3)


@pytest.mark.parametrize("chunks", [None, {"time": 7, "lon": 2}])
def test_sunlight_is_split_at_each_place(sunny, chunks):
    ds = open_variables(["SWGDN", "dni", "dhi"], DAY, DAY, root=sunny, chunks=chunks)
    ds = pickle.loads(pickle.dumps(ds))
    assert ds["dni"].dims == ds["SWGDN"].dims
    assert ds["dni"].dtype == np.float32
    assert_is_pvlibs(ds.sel(lat=41.5, lon=0.625), 41.5, 0.625)

    stations = {"lon": [0, 1.875], "lat": [42, 40]}
    derived_first = ds.geos.sample(**stations)
    sampled_first = ds[["SWGDN"]].geos.sample(**stations).geos.derive("dni")
    assert_allclose(derived_first["dni"], sampled_first["dni"], rtol=1e-5)
    assert_is_pvlibs(derived_first.isel({derived_first["lat"].dims[0]: 1}), 40, 1.875)


def test_sunlight_is_extracted(sunny):
    table = xr_geos.extract(["SWGDN", "dni"], DAY, DAY, lat=41.5, lon=0.625, root=sunny)
    hours = pd.date_range(f"{DAY}T00:30", periods=24, freq="h")
    expected = by_pvlib(table["SWGDN"], hours, 41.5, 0.625)["dni"]
    assert_allclose(table["dni"], expected, rtol=0.01, atol=0.3)


def test_the_service_gives_what_it_has_the_inputs_of(monkeypatch):
    monkeypatch.setitem(FIELDS["M2T1NXFLX"], "EVAP", ("kg m-2 s-1", 3e-5))
    monkeypatch.setitem(FIELDS, "M2T1NXAER", {"SO2SMASS": ("kg m-3", 2e-9)})
    with Giovanni(DAY, "2020-06-02") as service:
        for name, value in service.environment().items():
            monkeypatch.setenv(name, value)
        options = {"via": "giovanni", "root": service.url}
        ds = open_variables(["dni", "evaporation", "so2_ugm3"], DAY, DAY, **options)
        table = ds.sel(lat=47.5, lon=8.75).load()
        with pytest.raises(UnknownNameError, match="does not serve QV2M"):
            open_variables("dew_point_2m", DAY, DAY, **options)
    hours = np.arange(f"{DAY}T00:30", "2020-06-02", 60, dtype="M8[m]")
    total = true_values("M2T1NXRAD", "SWGDN", hours, 47.5, 8.75)
    expected = by_pvlib(total, hours.astype("M8[ns]"), 47.5, 8.75)["dni"]
    assert_allclose(table["dni"], expected, rtol=0.01, atol=0.3)
    rate = true_values("M2T1NXFLX", "EVAP", hours, 47.5, 8.75)
    assert_allclose(table["evaporation"], 3600 * rate, rtol=1e-5)
    mass = true_values("M2T1NXAER", "SO2SMASS", hours, 47.5, 8.75)
    assert_allclose(table["so2_ugm3"], 1e9 * mass, rtol=1e-5)


def test_the_sun_is_placed_at_the_middle_of_a_step_and_gaps_stay_gaps(sunny):
    ds = open_variables("SWGDN", DAY, DAY, root=sunny).load()
    ds["SWGDN"][0] = np.nan
    expected = ds.geos.derive("dni")["dni"]
    assert expected[0].isnull().all()
    stamped_at_start = ds.geos.aggregate("1h")
    assert_array_equal(stamped_at_start.geos.derive("dni")["dni"], expected)


def test_sunlight_that_cannot_be_split_is_refused(sunny, monkeypatch):
    ds = open_variables("SWGDN", DAY, DAY, root=sunny)
    with pytest.raises(BadRequestError, match="more than an hour"):
        ds.geos.aggregate("3h").geos.derive("dni")
    with pytest.raises(BadRequestError, match="has no lat"):
        ds.mean("lat", keep_attrs=True).geos.derive("dni")
    monkeypatch.setitem(sys.modules, "pvlib.irradiance", None)
    with pytest.raises(MissingDependencyError, match=r"xr-geos\[solar\]"):
        ds.geos.derive("dhi")


def test_real_ozone_without_units(real):
    ds = geos(real / "aqmbc/geoscf_mcx_tavg_1hr_g1440x721_v36_2023-04-15T1230Z.nc")
    point = ds.geos.derive(["o3_ppb", "o3_ugm3"]).sel(lev=72).isel(time=0, lat=1, lon=1)
    assert_allclose([point["o3_ppb"], point["o3_ugm3"]], [46.275, 46.275 * 1.9953], rtol=1e-4)
    assert "293.15 K and 1013.25 hPa" in point["o3_ugm3"].comment


@pytest.mark.parametrize(
    ("name", "field", "value", "stated", "expected"),
    [
        ("o3_ppb", "O3", 4e-8, "mol/mol", 40),
        ("o3_ppb", "O3", 4e-8, "m3 m-3", 40),
        ("o3_ppb", "O3", 4e-8, "kg kg-1", 24.139),
        ("o3_ppb", "OZONE", 0.04, "ppmv", 40),
        ("no2_ugm3", "NO2", 1e-8, "mol mol-1", 19.125),
        ("so2_ugm3", "SO2", 1e-8, "kg kg-1", 12.041),
        ("so2_ugm3", "SO2SMASS", 1e-8, "kg m-3", 10),
        ("co_ppb", "COSC", 100.0, "1e-9", 100),
        ("co_ugm3", "COSC", 100.0, "nmol mol-1", 116.44),
    ],
)
def test_a_gas_is_converted_from_the_units_that_it_has(name, field, value, stated, expected):
    result = with_attrs(field, value, units=stated).geos.derive(name)
    assert_allclose(result[name], expected, rtol=1e-4)


@pytest.mark.parametrize("attrs", [{}, {"units": "1"}, {"units": "Dobsons"}])
def test_a_gas_that_could_be_by_mass_or_by_moles_is_refused(attrs):
    with pytest.raises(BadRequestError, match="O3 in mol mol-1 or kg kg-1"):
        with_attrs("O3", 4e-8, **attrs).geos.derive("o3_ppb")


def test_water_vapor_by_moles_is_not_taken_for_specific_humidity():
    air = made(QV2M=0.01, PS=1e5)
    air["QV2M"].attrs["units"] = "mol mol-1"
    with pytest.raises(BadRequestError, match="not a known multiple of kg kg-1"):
        air.geos.derive("dew_point_2m")


def test_surface_sulfur_dioxide_needs_the_airs_density_for_ppb():
    with pytest.raises(UnknownNameError, match=r"M2T1NXAER has SO2SMASS.*RHOA"):
        open_variables("so2_ppb", DAY, DAY)
    result = made(SO2SMASS=1e-8, RHOA=1.2041).geos.derive("so2_ppb")
    assert_allclose(result["so2_ppb"], 10 / 2.6633, rtol=1e-4)


@pytest.mark.parametrize(
    ("esdt", "name", "rates"),
    [
        ("M2T1NXFLX", "snowfall", ["PRECSNO"]),
        ("M2T1NXFLX", "evaporation", ["EVAP"]),
        ("M2T1NXLND", "evaporation", ["EVLAND"]),
        ("M2T1NXLND", "precipitation_corrected", ["PRECTOTLAND"]),
        ("M2T1NXLFO", "precipitation_corrected", ["PRECCUCORR", "PRECLSCORR", "PRECSNOCORR"]),
    ],
)
def test_water_is_in_millimetres(tmp_path, esdt, name, rates):
    land = (14, 18, 17, 20)
    stored = geos(samples.write_granule(esdt, DAY, tmp_path, variables=rates, bbox=land))
    amount = open_variables(name, DAY, DAY, root=tmp_path)[name]
    assert amount.notnull().any()
    assert_allclose(amount, 3600 * sum(stored[rate] for rate in rates), rtol=1e-6)
    assert amount.cell_methods == "time: sum"


def test_a_rate_in_millimetres_a_day(tmp_path):
    ds = geos(samples.write_granule("M2T1NXFLX", DAY, tmp_path, variables=["EVAP"], bbox=BOX))
    ds["EVAP"].attrs["units"] = "mm day-1"
    assert_allclose(ds.geos.derive("evaporation")["evaporation"], ds["EVAP"] / 24, rtol=1e-6)


def test_the_lowest_layer_of_geos_cf_stands_in_with_a_warning(tmp_path):
    stored = ["T", "RH", "U", "V"]
    path = samples.write_granule(CF_WEATHER, "2025-09-01T00:30", tmp_path, variables=stored)
    layer = geos(path)
    expected = {
        "temperature_2m": layer["T"] - 273.15,
        "relative_humidity_2m": 100 * layer["RH"],
        "wind_speed_50m": np.hypot(layer["U"], layer["V"]),
    }
    for name, values in expected.items():
        with pytest.warns(GeosWarning, match="lowest model layer"):
            ds = open_variables(name, product="geos_cf_v2", root=tmp_path)
        assert_allclose(ds[name].squeeze(), values.squeeze(), atol=1e-4)
        assert "lowest model layer" in ds[name].long_name
    with pytest.raises(UnknownNameError, match="has wind_speed_50m"):
        open_variables("wind_speed_10m", product="geos_cf_v2", root=tmp_path)

    assert layer.assign(T2M=layer["T"]).geos.derive("temperature_2m").temperature_2m.formula == (
        "T2M - 273.15"
    )
    with pytest.raises(UnknownNameError, match="needs T2M"):
        made(T=280).geos.derive("temperature_2m")


def test_a_refused_monthly_wind_names_the_stored_speed(tmp_path):
    with pytest.raises(UnknownNameError, match="M2TMNXFLX has SPEED"):
        open_variables("wind_speed_10m", "2020-01", "2020-01", cadence="monthly")
    path = samples.write_granule(
        "M2TMNXSLV", "2020-01", tmp_path, variables=["U10M", "V10M"], bbox=BOX
    )
    with pytest.raises(BadRequestError, match="M2TMNXFLX has SPEED"):
        geos(path).geos.derive("wind_speed_10m")


@pytest.mark.parametrize("name", ["wind_speed_hub", "wind_direction_hub"])
@pytest.mark.parametrize("heights", [[2, 5, 10, 25, 50, 87.5, 300], [50, 100]])
def test_each_hub_gets_the_wind_of_its_height(asm, name, heights):
    hour = asm.isel(time=[5])
    hubs = hour.assign_coords(hub_height=("turbine", heights)).geos.derive(name)[name]
    assert hubs.dtype == np.float32
    for turbine, height in enumerate(heights):
        fixed = name_at_height(name, height)
        assert_array_equal(hubs.isel(turbine=turbine), hour.geos.derive(fixed)[fixed])


def test_hub_heights_that_are_absent_or_wrong():
    winds = made(U10M=3, V10M=0, U50M=5, V50M=0, DISPH=0)
    with pytest.raises(BadRequestError, match="assign_coords") as refusal:
        winds.geos.derive("wind_speed_hub")
    assert "--hub-height-column" in refusal.value.in_command(["hub_height_column"])
    for height, words in ((0, "out of reach"), (301, "out of reach"), ("tall", "not numbers")):
        with pytest.raises(BadRequestError, match=words):
            winds.assign(hub_height=height).geos.derive("wind_speed_hub")
    in_kilometres = winds.assign(hub_height=("y", [0.25, np.nan], {"units": "km"}))
    assert_allclose(in_kilometres.geos.derive("wind_speed_hub")["wind_speed_hub"], [[7, np.nan]])
