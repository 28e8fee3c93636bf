import numpy as np
import pytest
import xarray as xr

from tests.varanal import inputs, reference
from tests.varanal.inputs import geos_state, with_units
from tests.varanal.reference import CP, G
from xr_geos import varanal
from xr_geos.errors import BadRequestError

BOX = (-100, 34.5, -98, 36)


def assert_equal_where_broadcast(actual, expected, **tolerance):
    np.testing.assert_allclose(actual, expected.broadcast_like(actual), **tolerance)


@pytest.mark.parametrize("resolution", [0.25, 0.5])
def test_fields_land_on_their_faces_levels_and_times(resolution):
    ds = varanal.build_background(geos_state(), bbox=BOX, resolution=resolution, step="2h")
    np.testing.assert_allclose(ds.lon_stag, np.arange(-100, -97.9, resolution))
    np.testing.assert_allclose(ds.lat, np.arange(34.5 + resolution / 2, 36, resolution))
    assert ds.lev.values.tolist() == list(range(1000, 99, -25))
    assert inputs.hours_of(ds.time).values.tolist() == [0, 2, 4, 6, 8, 10, 12]
    u = inputs.wind_at(ds.time, ds.lev, ds.lat, ds.lon_stag)
    v = -0.5 * inputs.wind_at(ds.time, ds.lev, ds.lat_stag, ds.lon)
    assert_equal_where_broadcast(ds.u_xstag, u)
    assert_equal_where_broadcast(ds.v_ystag, v)
    assert_equal_where_broadcast(ds.q_ystag, inputs.humidity_at(ds.lev, ds.lat_stag))
    energy = inputs.temperature_at(ds.lev) + G / CP * inputs.height_at(ds.lev)
    assert_equal_where_broadcast(ds.s_xstag, energy, atol=1e-3)


def test_order_of_axes_and_letter_case_do_not_matter():
    source = geos_state()
    turned = source.isel(lat=slice(None, None, -1), lev=slice(None, None, -1)).transpose()
    turned = turned.rename({name: name.lower() for name in source.data_vars})
    turned["qv"] = with_units(turned.qv * 1000, "g/kg")
    turned = turned.assign_coords(lon=turned.lon + 360)
    expected = varanal.build_background(source, bbox=BOX)
    xr.testing.assert_allclose(varanal.build_background(turned, bbox=BOX), expected)


def test_a_box_across_the_dateline():
    source = geos_state(np.arange(-180, 180, 2.5))
    ds = varanal.build_background(source, bbox=(176, 34, -176, 38), resolution=4)
    assert ds.lon_stag.values.tolist() == [176, 180, 184]
    assert_equal_where_broadcast(
        ds.v_ystag, -inputs.wind_at(ds.time, ds.lev, ds.lat_stag, ds.lon) / 2
    )


def test_an_end_date_takes_its_whole_day():
    ds = varanal.build_background(geos_state(), start="2000-03-01T18:00", end="2000-03-01")
    assert inputs.hours_of(ds.time).values.tolist() == [3, 6]


def test_model_levels_reach_the_same_faces_and_levels():
    flat = geos_state()
    surface = flat.PS - 900 * (flat.lon + 102.5)
    layer = xr.DataArray(np.arange(1, 73), dims="lev", attrs={"geos_vertical": "layer"})
    thickness = (surface - 1) / 72 * xr.ones_like(layer)
    pressure = (1 + thickness * (layer - 0.5)) / 100
    wind = inputs.wind_at(flat.time, pressure, flat.lat, flat.lon)
    fields = {
        "U": (wind, "m s-1"),
        "V": (-0.5 * wind, "m s-1"),
        "T": (inputs.temperature_at(pressure), "K"),
        "H": (inputs.height_at(pressure), "m"),
        "QV": (inputs.humidity_at(pressure, flat.lat), "kg kg-1"),
        "DELP": (thickness, "Pa"),
        "PS": (surface, "Pa"),
    }
    variables = {name: with_units(*field) for name, field in fields.items()}
    layers = xr.Dataset(variables, {"lev": layer})
    built = varanal.build_background(layers, bbox=BOX)
    assert built.s_xstag.notnull().all()
    aloft, expected = (
        ds.sel(lev=slice(925, None)) for ds in (built, varanal.build_background(flat, bbox=BOX))
    )
    np.testing.assert_allclose(aloft.u_xstag, expected.u_xstag, atol=1e-4)
    np.testing.assert_allclose(aloft.s_ystag, expected.s_ystag, atol=0.03)
    np.testing.assert_allclose(aloft.q_ystag, expected.q_ystag, rtol=0.03)


@pytest.fixture
def andes(real):
    paths = sorted((real / "merra2_webtool").glob("*inst3_3d_asm_Np*"))
    return xr.concat([xr.load_dataset(path, engine="geos") for path in paths], "time")


def test_real_merra2_over_the_andes(andes):
    assert andes["T"].sel(lev=750).isnull().all(), "the files should have points below the ground"
    ds = varanal.build_background(andes)
    assert dict(ds.u_xstag.sizes) == {"time": 16, "lev": 37, "lat": 2, "lon_stag": 3}
    assert all(ds[name].notnull().all() for name in ds.data_vars)
    assert ds.q_xstag.min() > 0

    # A west-east face lies halfway between two of the file's points.
    pair = andes.sel(lev=500, lon=-67.5, lat=[-23.5, -23]).astype("f8").mean("lat")
    face = ds.sel(lev=500, lon_stag=-67.5, lat=-23.25)
    np.testing.assert_allclose(face.u_xstag, pair.U)
    np.testing.assert_allclose(face.s_xstag, pair["T"] + G * pair.H / CP)
    # Between the ground and the next level of the file, the lowest wind above it carries on.
    lowest = andes.U.sel(lev=550, lon=-67.5, lat=[-23, -22.5]).mean("lat")
    np.testing.assert_allclose(ds.u_xstag.sel(lev=575, lon_stag=-67.5, lat=-22.75), lowest, 1e-6)


def test_real_merra2_can_be_analysed_over_steep_ground(andes):
    background = varanal.build_background(andes)
    one = xr.ones_like(background.time, float)
    made_up = {"precipitation": (0, "mm/day"), "evaporation": (0.1, "mm/day")}
    made_up |= {"sensible_heat": (30, "W/m2"), "toa_radiation": (-70, "W/m2")}
    made_up |= {"surface_radiation": (30, "W/m2"), "cloud_liquid": (0, "mm")}
    made_up |= {"cloud_top_pressure": (np.nan, "hPa")}
    constraints = xr.Dataset({k: with_units(one * x, units) for k, (x, units) in made_up.items()})
    constraints["clear_sky_heating"] = with_units(-one * xr.ones_like(background.lev), "K/day")
    result = varanal.analyze(background, constraints)
    assert max(reference.closure(result, reference.sources_of_result(result)).values()) < 1e-4
    assert (result.omega.notnull() == (result.lev - 12.5 < result.ps)).all()
    assert (1 + result.omega.isnull().sum("lev") == result.KB).all()
    assert len(np.unique(result.KB)) > 2
    temperature = andes["T"].sel(lev=300).mean(("lat", "lon"))
    np.testing.assert_allclose(result["T"].sel(lev=300).mean(("lat", "lon")), temperature, atol=1)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("QV", 0, "humidity of the background is not positive"),
        ("QV", -1e-9, "humidity of the background is not positive"),
        ("U", np.nan, "eastward wind of the background is missing above the ground"),
        ("H", np.inf, "height of the background is missing above the ground"),
    ],
)
def test_bad_values_are_reported_with_place_and_time(name, value, message):
    source = geos_state().copy(deep=True)
    source[name].loc[{"time": "2000-03-01T21:00", "lev": 700, "lat": 35, "lon": -98.75}] = value
    place = "at 2000-03-01T21:00, 700 hPa, lat 35, lon -98.75"
    with pytest.raises(BadRequestError, match=f"{message} {place}"):
        varanal.build_background(source, bbox=BOX)
    varanal.build_background(source, bbox=(-100, 36, -98, 38))


def test_a_humidity_floor_lifts_zeros():
    source = geos_state().copy(deep=True)
    source["QV"].loc[{"lev": 100}] = 0
    ds = varanal.build_background(source, bbox=BOX, humidity_floor=1e-7)
    np.testing.assert_allclose(ds.q_xstag.sel(lev=100), 1e-7)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"bbox": (-104, 34, -98, 36)}, "around lon -104.*lon -102.5 to lon -94.375"),
        (None, {"bbox": (-100, 36, -98, 34)}, "west, south, east, north"),
        (None, {"bbox": BOX, "resolution": 0.4}, "do not fit lat 34.5 to 36"),
        (None, {"resolution": 0.125}, "65 x 48 cells"),
        (None, {"end": "2000-03-03"}, "around 2000-03-02T06:00"),
        (None, {"step": 3}, "with its unit"),
        (None, {"step": "2D"}, "fewer than the two times"),
        (None, {"start": "soon"}, "Cannot read start='soon'"),
        (None, {"levels": [100000, 85000, 50000]}, "in hPa"),
        (None, {"levels": [1000, 500, 10]}, "missing above the ground at .* 10 hPa"),
        (lambda ds: ds.drop_isel(time=2), {}, "around 2000-03-01T21:00"),
        (lambda ds: ds.isel(time=[0, 1, 1]), {}, "2000-03-01T18:00 occurs twice"),
        (lambda ds: ds.sel(lev=slice(700, None)), {}, "missing above the ground at .* 725 hPa"),
        (lambda ds: ds.drop_vars(["H", "QV"]), {}, "no QV, H"),
        (lambda ds: ds.isel(lev=0), {}, "no lev axis"),
        (lambda ds: ds.assign(T=with_units(ds["T"], "degF")), {}, "T is in 'degF'"),
        (lambda ds: ds.assign(U=ds.U.drop_attrs(deep=False)), {}, "U has no units"),
        (varanal.build_background, {}, "on an analysis grid already"),
    ],
)
def test_what_cannot_be_built_is_refused(change, options, message):
    with pytest.raises(BadRequestError, match=message):
        varanal.build_background(change(geos_state()) if change else geos_state(), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bbox": (-100, 35, -98, 36.5)}, "background 2 is at lat 34.75"),
        ({"step": "6h"}, "background 2 is at 2000-03-01T18:00"),
        ({"step": "1h"}, "background 1 is at 2000-03-01T16:00"),
        ({"levels": [1000, 500, 100]}, "background 2 is at 125 hPa"),
    ],
)
def test_members_on_different_grids_are_refused(options, message):
    members = [varanal.build_background(geos_state(), **{"bbox": BOX} | o) for o in ({}, options)]
    with pytest.raises(BadRequestError, match=message):
        varanal.analyze(members, inputs.geos_fluxes())


def test_cells_selected_without_their_edges_are_refused(case):
    with pytest.raises(BadRequestError, match="lon_stag is not the edges"):
        varanal.analyze(case[0].isel(lon=slice(1, None)), case[1])
