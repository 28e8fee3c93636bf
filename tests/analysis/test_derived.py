"""Expected values are from the files' own fields, ../shared/facts/derived.md, or worked by hand."""

import pickle

import numpy as np
import pytest
import xarray as xr
from metpy import calc
from metpy.units import units
from numpy.testing import assert_allclose, assert_array_equal

import xr_geos
from tests.support.files import geos
from xr_geos import BadRequestError, GeosWarning, UnknownNameError, open_collection, samples
from xr_geos.common.humidity import saturation_pressure
from xr_geos.products.derived import ENTRIES
from xr_geos.products.standard_names import is_cf_standard_name

BOX = (0, 40, 5, 43)
AEROSOLS = ["DUSMASS25", "SSSMASS25", "BCSMASS", "OCSMASS", "SO4SMASS"]
NITRATE = ["NISMASS25", "NH4SMASS"]


@pytest.fixture
def asm(real):
    return geos(real / "prithvi-wxc/MERRA2_400.inst1_2d_asm_Nx.20200330.nc4")


@pytest.fixture
def flx(real):
    return geos(real / "prithvi-wxc/MERRA2_400.tavg1_2d_flx_Nx.20200330.nc4")


def made(**values):
    return xr.Dataset({name: ("x", np.atleast_1d(np.float32(v))) for name, v in values.items()})


@pytest.mark.parametrize(
    ("hour", "lat", "lon", "expected", "rain"),
    [
        (0, 30, -100, (23.990, 4.9540, 134.60, 1.11353, 21.0765), (2.4109, 0.0731)),
        (12, 37.5, -85, (99.751, 2.5094, 277.26, 1.22052, 7.6605), (0.0055, 0.0071)),
        (18, 45, -70, (87.770, 3.0527, 87.58, 1.23778, 1.3056), (17.2726, 11.8181)),
    ],
)
def test_the_published_values(asm, flx, hour, lat, lon, expected, rain):
    names = [
        "relative_humidity_2m",
        "wind_speed_10m",
        "wind_direction_10m",
        "air_density",
        "temperature_2m",
    ]
    point = asm.geos.derive(names).sel(lat=lat, lon=lon).isel(time=hour)
    assert_allclose([point[name] for name in names], expected, rtol=1e-4)
    names = ["precipitation", "precipitation_corrected"]
    day = flx.geos.derive(names)[names].geos.aggregate("1D").sel(lat=lat, lon=lon)
    assert_allclose([day[name].item() for name in names], rain, atol=6e-5)


def test_humidity_is_the_models_own(real):
    levels = geos(real / "merra2_webtool/MERRA2_300.inst3_3d_asm_Np.20100621.nc4")
    levels = levels.sel(lev=slice(1000, 200))
    air = xr.Dataset({"T2M": levels["T"], "QV2M": levels["QV"], "PS": levels["lev"]})
    error = (
        air.geos.derive("relative_humidity_2m")["relative_humidity_2m"] - 100 * levels["RH"]
    ).values
    for low, high in ((273, 320), (253, 273), (233, 253)):
        part = error[(levels["T"].values > low) & (levels["T"].values <= high)]
        assert abs(np.median(part)) < 0.2 < 3.5 - np.abs(part).max()


def test_saturation_pressures():
    kelvin = np.array([243.16, 253.16, 263.16, 273.16, 293.16])
    assert_allclose(
        saturation_pressure(kelvin), [37.964, 103.174, 272.998, 610.780, 2337.116], atol=6e-4
    )
    cold = np.arange(185.0, 240)  # Murphy and Koop (2005), equation 7.
    over_ice = np.exp(9.550426 - 5723.265 / cold + 3.53068 * np.log(cold) - 0.00728332 * cold)
    assert_allclose(saturation_pressure(cold), over_ice, rtol=0.01)


def test_density_is_the_stored_one(asm, flx):
    pressure = asm["PS"].rolling(time=2).mean()[1:].assign_coords(time=flx["time"][:-1])
    air = xr.Dataset({"T2M": flx["TLML"][:-1], "QV2M": flx["QLML"][:-1], "PS": pressure})
    error = air.geos.derive("air_density")["air_density"] / flx["RHOA"] - 1
    assert abs(error).quantile(0.98) < 2.5e-4


def test_winds_agree_with_metpy(asm):
    wind = asm.geos.derive(["wind_speed_50m", "wind_direction_50m"])
    u, v = (asm[name].values * units("m/s") for name in ("U50M", "V50M"))
    assert_allclose(wind["wind_speed_50m"], calc.wind_speed(u, v).m, rtol=1e-6)
    assert_allclose(
        (wind["wind_direction_50m"] - calc.wind_direction(u, v).m + 1) % 360, 1, atol=1e-3
    )


def test_a_logarithmic_profile_is_continued():
    def profile(above_displacement):
        return np.log(above_displacement / 0.5)

    stored = {
        f"{c}{h}M": [f * profile(h)] * 3 for c, f in (("U", 0.6), ("V", 0.8)) for h in (10, 50)
    }
    wind = made(**stored, DISPH=[0, 20, 90]).geos.derive(
        ["wind_speed_82.5m", "wind_direction_82.5m"]
    )
    assert_allclose(wind["wind_speed_82.5m"], [profile(82.5), profile(62.5), np.nan], rtol=1e-6)
    assert_allclose(wind["wind_direction_82.5m"], [216.8699, 216.8699, np.nan], rtol=1e-6)
    assert "above the displacement height" in wind["wind_speed_82.5m"].attrs["comment"]
    falling = made(U10M=9, V10M=0, U50M=1, V50M=0, DISPH=0).geos.derive("wind_speed_300m")
    assert falling["wind_speed_300m"] == 0


def test_a_low_wind_lies_between_the_stored_ones_around_it():
    # In ln z, sqrt(20) m is midway from 2 to 10 m, and sqrt(500) m from 10 to 50 m.
    winds = {"U2M": 1, "V2M": 0, "U10M": 0, "V10M": 3, "U50M": 0, "V50M": 9}
    for height, above, speed, direction in (
        (5, 20**0.5, 2, 180 + np.degrees(np.arctan(1 / 3))),
        (25, 20**0.5, 2, 180 + np.degrees(np.arctan(1 / 3))),
        (25, 500**0.5, 6, 180),
        (3, 2 / 5**0.25, 0.5, 270),
        (3, 0.4, np.nan, 270),
    ):
        names = [f"wind_speed_{height}m", f"wind_direction_{height}m"]
        wind = made(**winds, DISPH=height - above).geos.derive(names)
        assert_allclose([wind[name].item() for name in names], [speed, direction], rtol=1e-5)


def test_a_low_wind_without_the_2_m_wind_is_warned_of():
    with pytest.warns(GeosWarning, match="lack U2M and V2M"):
        wind = made(U10M=3, V10M=0, U50M=5, V50M=0, DISPH=1).geos.derive("wind_speed_3m")
    assert_allclose(wind["wind_speed_3m"], 1)


def test_real_low_winds_are_never_calm(asm):
    for name in ("wind_speed_1m", "wind_speed_2.1m", "wind_speed_15m"):
        speed = asm.geos.derive(name)[name]
        assert not (speed == 0).any()
        assert speed.where(asm["DISPH"] < 0.1, 0).notnull().mean() > 0.99


def test_directions_at_north_and_in_a_calm():
    wind = made(U10M=[0, 1e-9, 0, -1], V10M=[-1, -1, 0, 0]).geos.derive("wind_direction_10m")
    assert_array_equal(wind["wind_direction_10m"], [0, 0, np.nan, 90])


def test_directions_are_blended_and_averaged_as_vectors(tmp_path):
    ds = geos(samples.write_granule("M2T1NXSLV", "2020-01-01", tmp_path, bbox=(0, 0, 0.7, 0.5)))
    name = "wind_direction_10m"
    ds = ds.geos.derive(name)[[name]].load()
    ds[name][:] = 350
    ds[name][::2, :, 0] = ds[name][1::2, :, 1] = 20
    for source in (ds, ds.chunk(time=5)):
        for result in (
            source.geos.sample(lon=0.3125, lat=0.2),
            source.geos.area_mean(),
            source.geos.aggregate("1D"),
        ):
            assert_allclose(result[name], 5, rtol=1e-5)
    with pytest.raises(BadRequestError, match="direction, which has no maximum"):
        ds.geos.aggregate("1D", "max")


def test_monthly_rain_has_true_month_lengths(tmp_path):
    samples.write_archive("M2TMNXFLX", "2020-01", "2020-04", tmp_path, variables="PRECTOT")
    ds = open_collection("M2TMNXFLX", root=tmp_path, variables=["precipitation", "PRECTOT"])
    days = (ds["precipitation"] / ds["PRECTOT"] / 86400).mean(["lat", "lon"])
    assert_allclose(days, [31, 29, 31, 30], rtol=1e-6)


def test_what_is_not_linear_is_refused_from_means(tmp_path, asm):
    month = geos(samples.write_granule("M2TMNXSLV", "2020-01", tmp_path))
    assert_allclose(
        month.geos.derive("temperature_2m")["temperature_2m"], month["T2M"] - 273.15, atol=1e-4
    )
    diurnal = geos(samples.write_granule("M2TUNXSLV", "2020-01", tmp_path))
    for means in (
        month,
        diurnal,
        asm.geos.aggregate("1D"),
        asm.geos.area_mean(),
        asm.resample(time="6h").mean(),
    ):
        with pytest.raises(BadRequestError, match="not linear in its inputs"):
            means.geos.derive("wind_speed_10m")
    with pytest.warns(GeosWarning, match="between grid points"):
        asm.geos.sample(lon=-90.1, lat=40.1).geos.derive("wind_speed_10m")
    assert asm.sel(lon=-90, lat=40).geos.derive("wind_speed_10m")["wind_speed_10m"].size == 24


def test_rain_needs_a_mean_over_a_known_interval(flx, tmp_path):
    diurnal = geos(samples.write_granule("M2TUNXFLX", "2020-01", tmp_path))
    for ds, words in (
        (flx.geos.aggregate("1D", "max"), "from a maximum"),
        (flx[["PRECTOT"]].resample(time="6h").mean(), "needs to know what period"),
        (diurnal, "hours of a mean day"),
        (made(PRECTOT=1), "not known to be averages"),
    ):
        with pytest.raises(BadRequestError, match=words):
            ds.geos.derive("precipitation")


def test_inputs_are_used_in_their_stated_units():
    air = made(T2M=294.2265, QV2M=3.990422, PS=942.7507)
    air["QV2M"].attrs["units"], air["PS"].attrs["units"] = "g/kg", "hPa"
    assert_allclose(air.geos.derive("air_density")["air_density"], 1.11353, rtol=1e-5)
    air["T2M"].attrs["units"] = "degC"
    with pytest.raises(BadRequestError, match="T2M is in 'degC'"):
        air.geos.derive("temperature_2m")


def test_names_that_are_wrong():
    with pytest.raises(UnknownNameError, match="needs U50M, which this dataset lacks"):
        made(U10M=1, V10M=1).geos.derive("wind_speed_80m")
    with pytest.raises(UnknownNameError, match="not a derived variable"):
        made(U10M=1).geos.derive("gust")
    with pytest.raises(BadRequestError, match="up to 300 m"):
        made(U10M=1).geos.derive("wind_speed_301m")


def total(ds, names):
    return 1e9 * sum(ds[name].astype("f8") for name in names)


def test_pm25_of_merra2(tmp_path):
    ds = geos(samples.write_granule("M2T1NXAER", "2020-01-01", tmp_path))
    expected = total(ds, AEROSOLS[:4]) + 1.37560 * total(ds, ["SO4SMASS"])
    assert_allclose(ds.geos.derive("pm25")["pm25"], expected, rtol=1e-5)


@pytest.mark.parametrize("chunks", [None, {}])
def test_pm25_of_geos_fp_across_its_change(tmp_path, chunks):
    stored = xr_geos.collection("DFPT3NXAER").variables
    at_surface = [name for name in stored if "SMASS" in name or name.startswith("PM")]
    span = ("2026-02-25", "2026-02-27")
    paths = samples.write_archive("DFPT3NXAER", *span, tmp_path, variables=at_surface)
    old = geos(paths[8]).load().drop_vars(["PM25", "BRSMASS"])
    old.to_netcdf(paths[8])  # The change came with the day's second cycle.
    options = {"root": tmp_path, "product": "geos_fp", "cadence": "3-hourly", "chunks": chunks}
    ds = xr_geos.open_variables("pm25", **options)
    assert list(ds) == ["pm25"]
    for step, path in enumerate(paths):
        names = AEROSOLS + NITRATE if step <= 8 else ["PM25"]
        assert_allclose(ds["pm25"][step], total(geos(path), names)[0], rtol=1e-6)
    assert xr_geos.open_variables("pm25", "2026-02-27", **options)["pm25"].formula == "1e9 (PM25)"


def test_pm25_still_gives_the_stored_field_of_that_name(tmp_path):
    samples.write_granule("DFPT3NXAER", "2026-03-01", tmp_path)
    ds = open_collection("DFPT3NXAER", root=tmp_path, variables="pm25")
    assert (ds["PM25"].units, ds["pm25"].units) == ("kg m-3", "ug m-3")
    assert list(open_collection("DFPT3NXAER", root=tmp_path, variables="PM25")) == ["PM25"]


def test_pm25_of_geos_fp_subsets(tmp_path):
    early, late = (
        geos(samples.write_granule("DFPT3NXAER", d, tmp_path)) for d in ("2020-01-01", "2026-03-01")
    )
    parts = [*AEROSOLS, *NITRATE, "BRSMASS"]
    assert_allclose(late[parts].geos.derive("pm25")["pm25"], total(late, parts), rtol=1e-6)
    for ds, names, lacking in ((late, parts[:-1], "BRSMASS"), (early, parts[:-2], "NH4SMASS")):
        with pytest.raises(UnknownNameError, match=f"needs {lacking}"):
            ds[names].geos.derive("pm25")
    with pytest.raises(UnknownNameError, match="needs NISMASS25"):
        early[AEROSOLS].geos.derive("pm25")
    undated = early[AEROSOLS].isel(time=0, drop=True)
    with pytest.warns(GeosWarning, match="lack NISMASS25, NH4SMASS"):
        assert "1.37560 SO4SMASS" in undated.geos.derive("pm25")["pm25"].formula


@pytest.mark.parametrize("chunks", [None, {}])
def test_pm25_of_geos_fp_across_the_day_that_nitrate_came(tmp_path, chunks):
    paths = samples.write_archive(
        "DFPT3NXAER", "2017-01-23", "2017-01-24", tmp_path, variables=AEROSOLS + NITRATE, bbox=BOX
    )
    geos(paths[8]).load().drop_vars(NITRATE).to_netcdf(paths[8])  # It came in the course of a day.
    ds = open_collection("DFPT3NXAER", root=tmp_path, variables="pm25", chunks=chunks)
    for step in (0, 8, 9, 15):
        fields = geos(paths[step])
        if step <= 8:
            expected = total(fields, AEROSOLS[:4]) + 1.37560 * total(fields, ["SO4SMASS"])
        else:
            expected = total(fields, AEROSOLS + NITRATE)
        assert_allclose(ds["pm25"][step], expected[0], rtol=1e-5)


def test_nitrate_counts_in_files_that_have_it_before_its_listed_day():
    days = np.array(["2016-01-01", "2016-01-02"], "M8[ns]")
    fields = dict.fromkeys(AEROSOLS, ("time", [1e-9, 1e-9]))
    fields.update(dict.fromkeys(NITRATE, ("time", [np.nan, 1e-9])))
    ds = xr.Dataset(fields, {"time": days}, {"geos_collection": "DFPT3NXAER"})
    assert_allclose(ds.geos.derive("pm25")["pm25"], [5.3756, 7], rtol=1e-5)


@pytest.mark.parametrize("chunks", [None, {}])
def test_every_route_gives_the_same_lazy_values(tmp_path, chunks):
    options = {"variables": ["T2M", "U2M", "V2M", "U10M", "V10M", "U50M", "V50M"], "bbox": BOX}
    paths = samples.write_archive("M2T1NXSLV", "2020-01-01", "2020-01-03", tmp_path, **options)
    name, plain = "wind_speed_10m", xr.concat(map(xr.load_dataset, paths), "time")
    expected = np.hypot(plain["U10M"], plain["V10M"])
    routes = (
        open_collection("M2T1NXSLV", root=tmp_path, variables=name, chunks=chunks),
        xr_geos.open_granules(paths, variables=name, chunks=chunks),
        xr_geos.open_catalog().M2T1NXSLV(root=tmp_path, variables=[name]).to_dask(),
        open_collection("M2T1NXSLV", root=tmp_path, chunks=chunks).geos.derive(name)[[name]],
    )
    points = {"time": xr.Variable("p", [70, 3]), "lat": xr.Variable("p", [1, 5]), "lon": 2}
    for ds in routes:
        assert list(ds) == [name]
        assert not ds[name].variable._in_memory
        for key in ({}, points, {"time": 30, "lon": [3, 1]}):
            assert_allclose(
                pickle.loads(pickle.dumps(ds))[name].isel(key), expected.isel(key), rtol=1e-6
            )
        sampled = ds.geos.sample(lon=[1.1, 3], lat=[40.2, 42])[name]
        where = {"lon": xr.Variable("p", [1.1, 3]), "lat": xr.Variable("p", [40.2, 42])}
        assert_allclose(sampled, expected.interp(where), rtol=1e-5)


def test_each_entry_has_a_cf_name_and_is_found_by_search():
    for name, entry in ENTRIES.items():
        assert is_cf_standard_name(entry.standard_name)
        product = "geos_cf_v2" if name.startswith("no2") else "merra2"
        assert name in xr_geos.search(name, product)["variable"].tolist()


def test_references_cannot_hold_one(tmp_path):
    samples.write_granule("M2T1NXSLV", "2020-01-01", tmp_path)
    with pytest.raises(BadRequestError, match="is computed"):
        xr_geos.virtual.open_virtual_collection(
            "M2T1NXSLV", root=tmp_path, variables=["PS", "temperature_2m"]
        )


def test_a_wind_that_turns_with_height_goes_on_turning():
    # 250 m is as far above 50 m, in ln z, as 50 m is above 10 m. So U is 0, 2, 4 and V is 6, 5, 4.
    wind = made(U10M=0, V10M=6, U50M=2, V50M=5, DISPH=0).geos.derive("wind_direction_250m")
    assert_allclose(wind["wind_direction_250m"], 225, rtol=1e-6)


def test_humidity_stops_at_saturation():
    # Air at 280 K and 1000 hPa is saturated by about 6 g/kg.
    air = made(T2M=280, QV2M=0.008, PS=1e5).geos.derive("relative_humidity_2m")
    assert air["relative_humidity_2m"] == 100


def test_six_hours_is_the_longest_mean_that_gives_a_wind_speed():
    def one_mean_over(hours):
        ends = np.datetime64("2020-01-01", "ns") + np.array([0, hours], "m8[h]")
        coords = {"time": ends[:1], "time_bnds": (("time", "bnds"), [ends])}
        return xr.Dataset({"U10M": ("time", [3.0]), "V10M": ("time", [4.0])}, coords)

    assert one_mean_over(6).geos.derive("wind_speed_10m")["wind_speed_10m"] == 5
    with pytest.raises(BadRequestError, match="more than 6 hours"):
        one_mean_over(7).geos.derive("wind_speed_10m")


def test_the_extremes_of_two_inputs_are_not_combined():
    highest = made(U10M=3, V10M=4, T2M=283.15)
    for field in highest.values():
        field.attrs["cell_methods"] = "time: maximum"
    assert_allclose(highest.geos.derive("temperature_2m")["temperature_2m"], 10, rtol=1e-5)
    with pytest.raises(BadRequestError, match="cannot be made from a maximum"):
        highest.geos.derive("wind_speed_10m")


def test_the_older_pm25_formula_fills_no_hole_after_the_change():
    days = np.array(["2026-02-25", "2026-02-26", "2026-02-27"], "M8[ns]")
    fields = {name: ("time", np.full(3, 1e-9)) for name in [*AEROSOLS, *NITRATE]}
    fields["PM25"] = ("time", np.full(3, np.nan))
    ds = xr.Dataset(fields, {"time": days}, {"geos_collection": "DFPT3NXAER"})
    assert_allclose(ds.geos.derive("pm25")["pm25"], [7, 7, np.nan])


def test_a_variable_too_large_for_one_batch():
    kelvin = np.linspace(250, 300, 2**22 + 5, dtype="f4")
    celsius = made(T2M=kelvin).geos.derive("temperature_2m")["temperature_2m"]
    assert_allclose(celsius[-10:], kelvin[-10:] - 273.15, atol=1e-4)
