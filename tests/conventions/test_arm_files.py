"""ARM's files: synthetic VARANAL3D and its inputs, and a real one-column forcing."""

import pickle
import re
import shutil

import metpy.units
import netCDF4
import numpy as np
import pytest
import xarray as xr
from cf_units import Unit

import xr_geos
from xr_geos import samples
from xr_geos.errors import BadRequestError, GeosWarning, GranuleMismatchError, MissingGranuleError

MEMBERS = "VARANAL3D_members"
# From section 6 and the two real headers: the backgrounds, first and last times, and levels.
CAMPAIGNS = {
    "2000": ("cfsr interim jra55 merra narr ruc", "2000-03-01T15", 168, 37),
    "2011": ("era5 jra55 merra narr ncep ruc", "2011-04-22T00", 368, 38),
}
FIELDS = ["u", "u_xstag", "v_ystag", "Ts"]


def datastream(background):
    return f"sgp180varanal3d{background}C1"


def stored(path, name):
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        values = file[name][...]
    return np.where(values == -9999, np.nan, values)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    folder = tmp_path_factory.mktemp("arm")
    for esdt in (MEMBERS, datastream("ensemble")):
        samples.write_archive(esdt, None, None, folder, variables=FIELDS)
    return folder


@pytest.fixture
def march(root, tmp_path):
    for path in root.glob("*.2000*"):
        shutil.copy(path, tmp_path)
    return tmp_path


def test_the_files_and_fields_are_those_of_the_report(shared, root):
    text = (shared / "specs" / "arm-varanal3d.txt").read_text("utf-8")
    names = set(re.findall(r"sgp180varanal3d\w+\.c1\.\d+\.\d+\.nc", text))
    assert len(names) == 14
    assert {path.name for path in root.iterdir()} == names
    # The real header has 74, with base_time, time_offset and alt.
    header = (shared / "facts" / "headers" / "sgp180varanal3d.excerpt.txt").read_text()
    fields = xr_geos.collection(datastream("ruc")).variables
    assert len(fields) == 71
    assert set(fields) <= set(re.findall(r"\w+", header))


@pytest.mark.parametrize("year", CAMPAIGNS)
def test_every_file_opens_through_the_catalog_by_date(root, year):
    backgrounds, first, steps, levels = CAMPAIGNS[year]
    catalog = xr_geos.open_catalog("varanal3d")
    times = np.datetime64(first, "s") + np.timedelta64(3, "h") * np.arange(steps)
    for background in ["ensemble", *backgrounds.split()]:
        ds = catalog[datastream(background)](start=year, end=year, root=root).to_dask()
        np.testing.assert_array_equal(ds.time, times)
        np.testing.assert_array_equal(ds.time_offset, times)
        assert ds.base_time == times[0]
        assert (ds.sizes["lev"], ds.lev.units, ds.lev.geos_vertical) == (levels, "hPa", "pressure")
        assert ds.geos.collection.esdt == datastream(background)
        assert "time_bnds" not in ds.coords
        assert "standard_name" not in ds.Ts.attrs
        path = next(root.glob(f"{datastream(background)}.c1.{year}*"))
        np.testing.assert_array_equal(ds.u, stored(path, "u"), strict=True)
        assert ds.u.isnull().any()


@pytest.mark.parametrize("esdt", [datastream("ruc"), MEMBERS])
def test_dates_must_choose_one_campaign(root, esdt):
    with pytest.raises(BadRequestError, match="Choose one with start and end"):
        xr_geos.open_collection(esdt, root=root)
    with pytest.raises(BadRequestError, match="covers 2000-03-01T15:00 to 2000-03-22T12:00 and"):
        xr_geos.open_collection(esdt, "2005", "2006", root=root)
    assert xr_geos.open_collection(esdt, "2011-05-20", "2011-05-20", root=root).sizes["time"] == 8


@pytest.mark.parametrize("year", CAMPAIGNS)
def test_members_are_the_backgrounds(root, year):
    backgrounds = CAMPAIGNS[year][0].split()
    paths = [next(root.glob(f"{datastream(name)}.c1.{year}*")) for name in backgrounds]
    wanted = np.stack([stored(path, "v_ystag") for path in paths])
    ds = xr_geos.open_catalog()[MEMBERS](start=year, end=year, root=root).to_dask()
    assert ds.member.values.tolist() == backgrounds
    np.testing.assert_array_equal(ds.v_ystag, wanted, strict=True)

    lazy = pickle.loads(pickle.dumps(xr_geos.open_collection(MEMBERS, year, year, root=root)))
    points = {"member": xr.DataArray([5, 0, 2]), "time": xr.DataArray([7, 3, 90])}
    np.testing.assert_array_equal(lazy.v_ystag.isel(points), wanted[[5, 0, 2], [7, 3, 90]])


@pytest.mark.filterwarnings("ignore:The members narr")
def test_a_missing_member_is_named_or_filled(march):
    next(march.glob("*narr*")).unlink()
    with pytest.raises(MissingGranuleError, match="lacks the members narr"):
        xr_geos.open_collection(MEMBERS, root=march)
    ds = xr_geos.open_collection(MEMBERS, root=march, missing="nan", variables="ts")
    assert ds.member[ds.Ts.isnull().all(["time", "lat", "lon"])].values.tolist() == ["narr"]
    with pytest.raises(MissingGranuleError, match="2011-04-22"):
        xr_geos.open_collection(MEMBERS, "2011", "2011", root=march, missing="nan")


@pytest.mark.parametrize(
    ("name", "cause"), [("lev", "level set"), ("lon_stag", "grid"), ("u", "unit for u")]
)
def test_a_member_that_does_not_fit_is_refused(march, name, cause):
    with netCDF4.Dataset(next(march.glob("*narr*")), "a") as file:
        file[name][:] += 1
        file["u"].units = "cm/s"
    with pytest.raises(GranuleMismatchError, match=f"narrC1.* different {cause}"):
        xr_geos.open_collection(MEMBERS, root=march)


@pytest.mark.parametrize("bbox", [None, (-97.9, 36.2, -97, 37), (262.1, 36.2, 263, 37)])
def test_xgcm_understands_the_staggering(march, bbox):
    xgcm = pytest.importorskip("xgcm")
    ds = xr_geos.open_collection(datastream("ruc"), root=march, bbox=bbox)
    grid = xgcm.Grid(ds)
    assert grid.axes["X"].coords == {"center": "lon", "outer": "lon_stag"}
    assert grid.axes["Y"].coords == {"center": "lat", "outer": "lat_stag"}
    np.testing.assert_array_equal(grid.diff(ds.u_xstag, "X"), np.diff(ds.u_xstag, axis=-1))
    np.testing.assert_array_equal(ds.lon_stag[:-1] + 0.25, ds.lon.values)
    np.testing.assert_array_equal(ds.lat_stag[1:] - 0.25, ds.lat.values)
    assert ds.sizes["lon"] == (2 if bbox else 3)


def test_the_layout_alone_is_no_identity(root, tmp_path):
    ds = xr.open_dataset(shutil.copy(next(root.iterdir()), tmp_path / "mine.nc"), engine="geos")
    assert ds.geos.collection is None
    assert ds.lon_stag.attrs["c_grid_axis_shift"] == -0.5


def test_the_inputs_of_appendix_a(tmp_path):
    coords = {
        "time": ("time", [0.0, 180], {"units": "minutes since 2000-03-01 15:00"}),
        "lat": ("lat", [36.0], {"units": "degrees_north"}),
        "lon": ("lon", [-97.0, -96.5], {"units": "degrees_east"}),
    }
    flat, values = tuple(coords), np.array([[[400, 999.9]], [[1, 2]]])
    files = {
        "output_2d": {"sfc_pres": (flat, values, {"units": "Pa"})},
        "output_3d": {
            "kb": (flat, values, {"units": "-"}),
            "z": (("time", "lev", "lat", "lon"), values[:, None], {"units": "gpm"}),
            "lev": ("lev", [50.0], {"units": "millibar"}),
        },
        # The missing value is a double, and the field is not.
        "cloudtop": {"cldtoppres": (flat, values.astype("f4"), {"missing_value": 999.9})},
    }
    opened = {}
    for name, fields in files.items():
        xr.Dataset(fields, coords).to_netcdf(tmp_path / name, format="NETCDF3_CLASSIC")
        opened[name] = xr.open_dataset(tmp_path / name, engine="geos")
        assert opened[name].time[1] == np.datetime64("2000-03-01T18")
    np.testing.assert_array_equal(opened["output_2d"].sfc_pres, values, strict=True)
    assert (opened["output_3d"].lev.geos_vertical, opened["output_3d"].z.units) == ("pressure", "m")
    np.testing.assert_array_equal(opened["cloudtop"].cldtoppres[0, 0], [400, np.nan])


def test_the_real_one_column_forcing(real, tmp_path):
    path = next((real / "ccpp-scm").glob("*.cdf"))
    ds = xr.open_dataset(path, engine="geos")
    assert (ds.lat.item(), ds.lon.item(), ds.lat.units) == (-12.425, 130.891, "degrees_north")
    assert (ds.lev[0], ds.lev[-1], ds.lev.geos_vertical) == (1015, 40, "pressure")
    for part in ("year", "month", "day", "hour", "minute"):
        np.testing.assert_array_equal(getattr(ds.time.dt, part), stored(path, part))
    np.testing.assert_array_equal(ds.time_offset, ds.time)
    assert ds.base_time == np.datetime64("2006-01-17")
    for name, field in ds.items():
        np.testing.assert_array_equal(field, stored(path, name))
        Unit(field.attrs.get("units", "1"))
        metpy.units.units.Quantity(1, field.attrs.get("units", "1"))
    assert (ds.T_srf.units, ds.q1.units, ds.omega.units) == ("degC", "K h-1", "hPa h-1")
    assert not [name for name in ("PW", "LWP", "s", "T_srf") if "standard_name" in ds[name].attrs]
    ds.to_netcdf(tmp_path / "again.nc")
    xr.testing.assert_equal(xr.open_dataset(tmp_path / "again.nc", engine="geos"), ds)


def column(folder, *, lon=97.5, time=(0, 3), offset_units="seconds since 1997-06-18 23:00:00 0:00"):
    base = np.datetime64("1997-06-18T23", "s").astype("i8")
    with netCDF4.Dataset(folder / "column.cdf", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("time", 2)
        file.createDimension("lev", 2)
        for name, dims, values, units in [
            ("base_time", (), base, "seconds since 1970-1-1 0:00:00 0:00"),
            ("time_offset", ("time",), [0, 10800], offset_units),
            ("time", ("time",), time, "hours since 1997-06-18 23:00"),
            ("lev", ("lev",), [965, 940], "hP"),
            ("lat", (), 36.6, "degree_north"),
            ("lon", (), lon, "degree_west"),
        ]:
            if values is not None:
                file.createVariable(name, "f8", dims).units = units
                file[name][...] = values
        field = file.createVariable("T", "f4", ("time", "lev"), fill_value=-8888)
        field.missing_value = np.float32(-9999)
        field[...] = [[290, -9999], [-8888, 288]]
    return xr.open_dataset(folder / "column.cdf", engine="geos")


COLUMN_TIMES = np.array(["1997-06-18T23", "1997-06-19T02"], "M8[s]")


@pytest.mark.parametrize(
    "quirk",
    [
        {},
        {"time": None},
        {"time": None, "offset_units": "seconds"},
        {"offset_units": "seconds since 1997-06-18 00:00"},
    ],
)
def test_quirks_of_other_one_column_files(tmp_path, quirk):
    ds = column(tmp_path, **quirk)
    assert (ds.lon, ds.lev.units, ds.lev.geos_vertical) == (-97.5, "hPa", "pressure")
    np.testing.assert_array_equal(ds["T"], [[290, np.nan], [np.nan, 288]])
    np.testing.assert_array_equal(ds.time, COLUMN_TIMES)
    np.testing.assert_array_equal(ds.time_offset, COLUMN_TIMES)


def test_contradictions_are_reported(tmp_path):
    with pytest.warns(GeosWarning, match="do not all agree.*time is used"):
        assert column(tmp_path, time=(1, 4)).time[0] == np.datetime64("1997-06-19")
    with pytest.warns(GeosWarning, match="-97.5 degree_west"):
        assert column(tmp_path, lon=-97.5).lon == -97.5
