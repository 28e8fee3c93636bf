"""Synthetic backgrounds on Lambert grids, whose flow is known exactly."""

import numpy as np
import pytest
import xarray as xr

from tests.varanal import inputs
from tests.varanal.inputs import Lambert, lambert_state
from xr_geos import varanal
from xr_geos.errors import BadRequestError

GRID = {"bbox": (-100, 35, -98, 36), "resolution": 0.5, "levels": range(100, 1001, 100)}
EARTH_WINDS = ("eastward_wind", "northward_wind")


def assert_is_the_known_flow(ds, **grid):
    built = varanal.build_background(ds, **(GRID | grid))
    u = inputs.wind_at(built.time, built.lev, built.lat, built.lon_stag)
    v = -0.5 * inputs.wind_at(built.time, built.lev, built.lat_stag, built.lon)
    # Left unturned, the winds would be wrong by over 1 m/s.
    np.testing.assert_allclose(built.u_xstag, u, atol=2e-3)
    np.testing.assert_allclose(built.v_ystag, v, atol=2e-3)
    humidity = inputs.humidity_at(500, built.lat_stag)
    np.testing.assert_allclose(built.q_ystag.sel(lev=500)[0, :, 0], humidity, rtol=1e-4)
    np.testing.assert_allclose(built.ps, 1004)
    return built


@pytest.mark.parametrize("winds", [("x_wind", "y_wind"), EARTH_WINDS])
def test_winds_along_the_grid_or_the_earth(winds):
    assert_is_the_known_flow(lambert_state(Lambert(), winds=winds)[0])


def test_descending_and_transposed_axes():
    ds = lambert_state(Lambert())[0]
    assert_is_the_known_flow(ds.isel(y=slice(None, None, -1)).transpose("x", "y", ...))


def test_across_the_dateline():
    ds = lambert_state(Lambert(meridian=160), lon=180)[0]
    assert_is_the_known_flow(ds, bbox=(179, 35, -179, 36))


def test_the_default_domain_lies_within_the_grid():
    built = assert_is_the_known_flow(lambert_state(Lambert())[0], bbox=None, resolution=None)
    assert min(built.sizes["lat"], built.sizes["lon"]) >= 11


def test_cfgribs_flag_outranks_its_standard_names():
    ds, lat, lon = lambert_state(Lambert())
    ds = ds.drop_vars(["lambert", "x", "y"]).assign_coords(latitude=lat, longitude=lon % 360)
    for name, meaning in zip(("uwnd", "vwnd"), EARTH_WINDS, strict=True):
        ds[name].attrs |= {"standard_name": meaning, "GRIB_uvRelativeToGrid": 1}
    assert_is_the_known_flow(ds)


def test_a_dataset_for_each_variable_as_narr_has():
    ds = lambert_state(Lambert())[0]
    ds.pres.attrs |= {"standard_name": "air_pressure", "level_desc": "Surface"}
    parts = [ds[["pres", "lambert"]]]
    for name in ("uwnd", "vwnd", "air", "hgt", "shum"):
        parts += [ds[[name, "lambert"]].isel(time=times) for times in ([2, 3], [0, 1])]
    terrain = (0 * ds.pres[:1] + 70).assign_attrs(ds.hgt.attrs, level_desc="Surface")
    terrain["time"] = [np.datetime64("1979-01-01", "ns")]
    built = assert_is_the_known_flow([*parts, xr.Dataset({"hgt": terrain, "lambert": ds.lambert})])
    assert built.sizes["time"] == 4
    np.testing.assert_allclose(built.zs, 70)
    with pytest.raises(BadRequestError, match="the same times"):
        varanal.build_background(parts[:-1], **GRID)


def test_what_is_unclear_or_absent_is_refused():
    ds, lat, _ = lambert_state(Lambert())
    unnamed = ds.assign(uwnd=ds.uwnd.assign_attrs(standard_name="unknown"))
    with pytest.raises(BadRequestError, match="uwnd does not say whether it follows the grid"):
        varanal.build_background(unnamed, **GRID)
    with pytest.raises(BadRequestError, match="grid mapping lambert, which is not there"):
        varanal.build_background(ds.drop_vars("lambert"), **GRID)
    with pytest.raises(BadRequestError, match=r"lon -104, which is outside the grid"):
        varanal.build_background(ds, bbox=(-104, 35, -98, 36), resolution=1)
    ds["air"][1, 3, 8, 8] = np.nan
    with pytest.raises(
        BadRequestError, match=f"T18:00, 700 hPa, lat {float(lat[8, 8]):g}, lon -99"
    ):
        varanal.build_background(ds, **GRID)
