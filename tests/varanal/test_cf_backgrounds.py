"""Backgrounds that go by CF's standard names. All are synthetic."""

import numpy as np
import pytest
from metpy.calc import mixing_ratio_from_specific_humidity, relative_humidity_from_specific_humidity
from metpy.units import units

from tests.varanal import inputs
from xr_geos import varanal
from xr_geos.errors import BadRequestError

GRID = {"bbox": (-100, 35, -98, 36), "resolution": 1, "levels": range(100, 1001, 100)}


@pytest.fixture
def era5():
    levels, surface = inputs.as_era5(inputs.geos_state())
    return levels.merge(surface.rename(z="orography"))


def assert_is_the_known_state(ds, rtol=1e-9):
    built = varanal.build_background(ds, **GRID)
    wind = inputs.wind_at(built.time, built.lev, built.lat, built.lon_stag)
    np.testing.assert_allclose(built.u_xstag, wind)
    at_500 = built.sel(lev=500)
    np.testing.assert_allclose(at_500.z_ystag, inputs.height_at(500))
    np.testing.assert_allclose(at_500.q_xstag, inputs.humidity_at(500, 35.5), rtol=rtol)
    np.testing.assert_allclose(built.ps, 1004)
    return built


def test_era5_in_the_data_stores_layout(era5):
    built = assert_is_the_known_state(era5)
    np.testing.assert_allclose(built.zs, 70)
    np.testing.assert_allclose(built.T_skin, 20)


def test_axes_marked_only_by_their_units(era5):
    ds = era5.rename(pressure_level="plev", valid_time="t0")
    ds = ds.assign_coords(plev=("plev", 100 * ds.plev.values, {"units": "Pa"}))
    for axis in ("t0", "latitude", "longitude"):
        del ds[axis].attrs["standard_name"]
    assert_is_the_known_state(ds.transpose("longitude", ...).expand_dims("realization"))


def test_valid_times_along_the_times_of_issue(era5):
    issued = era5.valid_time.values - np.timedelta64(6, "h")
    ds = era5.assign_coords(
        time=("valid_time", issued, {"standard_name": "forecast_reference_time"})
    )
    assert_is_the_known_state(ds.swap_dims(valid_time="time"))


def test_humidity_in_its_other_forms(era5):
    q = era5.q.values * units("kg/kg")
    pressure = era5.pressure_level.broadcast_like(era5.q).values * units.hPa
    relative = relative_humidity_from_specific_humidity(pressure, era5.t.values * units.K, q).m
    for values, meaning, unit, rtol in (
        (1000 * mixing_ratio_from_specific_humidity(q).m, "humidity_mixing_ratio", "g/kg", 1e-6),
        (100 * relative, "relative_humidity", "%", 3e-3),
        (relative, "relative_humidity", "1", 3e-3),
    ):
        other = era5.assign(q=(era5.q.dims, values, {"standard_name": meaning, "units": unit}))
        assert_is_the_known_state(other, rtol)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.drop_vars("sp"), "no PS.*add sp from the single levels"),
        (lambda ds: ds.drop_vars("number").expand_dims(number=2), "a dimension number"),
        (lambda ds: ds.assign(t2=ds.t), "both t and t2 are air_temperature"),
        (lambda ds: ds.assign(z=ds.z.assign_attrs(units="m")), "is in 'm'"),
    ],
)
def test_what_is_unclear_is_refused(era5, change, message):
    with pytest.raises(BadRequestError, match=message):
        varanal.build_background(change(era5), **GRID)
