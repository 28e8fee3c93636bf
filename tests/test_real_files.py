"""The real files of ../shared/real, against netCDF4 and against what SOURCES.tsv says of them."""

import warnings
from pathlib import Path

import cf_units
import cf_xarray.units
import metpy.units
import netCDF4
import numpy as np
import pytest
import xarray as xr

from tests.conftest import SHARED
from tests.support.files import geos, minutes

NOT_GEOS_NETCDF = ("bes/", "ccpp-scm/", "tavgM_2d_slv_Nx.202009")
FILES = [
    name
    for path in sorted(SHARED.glob("real/*/*"))
    if not any(
        part in (name := path.relative_to(SHARED / "real").as_posix()) for part in NOT_GEOS_NETCDF
    )
]
every_file = pytest.mark.parametrize("name", FILES or ["absent"], ids=lambda n: Path(n).name[-40:])


@every_file
def test_values_are_bit_equal_to_netcdf4s(real, name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        dataset = geos(real / name).load()
    with netCDF4.Dataset(real / name) as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fields = {n: v for n, v in file.variables.items() if v.ndim > 1 and v.dtype != "S1"}
        assert set(fields) <= set(dataset.variables)
        for key, variable in fields.items():
            expected = np.ma.masked_invalid(variable[...]).ravel()
            values = dataset[key].values.ravel()
            assert values.dtype == variable.dtype
            np.testing.assert_array_equal(np.isnan(values), np.ma.getmaskarray(expected))
            assert values[~np.isnan(values)].tobytes() == expected.compressed().tobytes()


@every_file
def test_units_mean_the_same_to_udunits_and_pint(real, name):
    for variable in geos(real / name).variables.values():
        if units := variable.attrs.get("units"):
            for registry in (cf_xarray.units.units, metpy.units.units):
                base = registry.Quantity(1.0, units).to_base_units()
                spelled = " ".join(f"{unit}{power:g}" for unit, power in base.unit_items()) or "1"
                assert cf_units.Unit(units).convert(1.0, spelled) == pytest.approx(base.magnitude)


@every_file
@pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore:.*does not have a Zarr V3")
def test_two_round_trips(real, name, tmp_path):
    original = geos(real / name)
    original = original[list(original.data_vars)[:4]].load() if original.data_vars else original
    through_ours, through_netcdf, through_zarr = original, original, original
    as_numbers = {"decode_timedelta": xr.coders.CFTimedeltaCoder(decode_via_units=False)}
    for trip in range(2):
        through_ours.to_netcdf(tmp_path / f"ours{trip}.nc")
        through_ours = geos(tmp_path / f"ours{trip}.nc").load()
        through_netcdf.to_netcdf(tmp_path / f"{trip}.nc")
        through_netcdf = xr.load_dataset(tmp_path / f"{trip}.nc", engine="netcdf4", **as_numbers)
        through_zarr.to_zarr(tmp_path / f"{trip}.zarr")
        through_zarr = xr.load_dataset(tmp_path / f"{trip}.zarr", engine="zarr", **as_numbers)
    for result in (through_ours, through_netcdf, through_zarr):
        xr.testing.assert_equal(result[list(original.variables)], original)
        assert all(result[key].dtype == v.dtype for key, v in original.variables.items())
        assert result.geos.collection == original.geos.collection


@pytest.mark.parametrize(
    ("name", "esdt", "stamp", "bounds"),
    [
        (
            "*/M2T1NXSLV_temporal.nc4",
            "M2T1NXSLV",
            "2021-01-10T01:30",
            ["2021-01-10T01:00", "2021-01-10T02:00"],
        ),
        ("*/201103.nc4", "M2TMNXRAD", "2011-03-01T00:30", ["2011-03-01T00:00", "2011-04-01T00:00"]),
        (
            "*/*instM*202009*",
            "M2IMNXASM",
            "2020-09-01T00:00",
            ["2020-09-01T00:00", "2020-10-01T00:00"],
        ),
        (
            "*/*tavgM*202006*",
            "M2TMNXSLV",
            "2020-06-01T00:30",
            ["2020-06-01T00:00", "2020-07-01T00:00"],
        ),
        ("amadeus/*", "M2SDNXSLV", "2018-01-01T12:00", ["2018-01-01T00:00", "2018-01-02T00:00"]),
        ("reskit/*", None, "2015-01-01T00:30", ["2015-01-01T00:00", "2015-01-01T01:00"]),
        (
            "aqmbc/*",
            "met_tavg_1hr_g1440x721_v36",
            "2023-04-15T12:30",
            ["2023-04-15T12:00", "2023-04-15T13:00"],
        ),
        ("*/MERRA_pres*", "M2I3NVASM", "2020-03-30T00:00", None),
        ("*/*const_2d_ctm*", "M2C0NXCTM", "1980-01-15T12:00", None),
        ("py-ginput/*", None, "2018-01-01T00:00", None),
        ("gigatraj/*", None, "2000-04-15T03:00", None),
        ("mapl/vars*", None, "2004-01-15T21:00", None),
        ("uxarray/*", None, "2000-04-15T06:00", None),
    ],
)
def test_identity_stamps_and_bounds(real, name, esdt, stamp, bounds):
    dataset = geos(next(real.glob(name)))
    assert getattr(dataset.geos.collection, "esdt", None) == esdt
    assert dataset["time"].values[0] == np.datetime64(stamp)
    assert (minutes(dataset["time_bnds"][0]) if "time_bnds" in dataset else None) == bounds


def test_noisy_coordinates_can_be_selected(real):
    dataset = geos(real / "harmony-opendap-subsetter/M2T1NXSLV_temporal.nc4")
    assert dataset["PS"].sel(lat=0, lon=0).equals(dataset["PS"][:, 180, 288])
    levels = geos(real / "merra2_webtool/MERRA2_300.inst3_3d_asm_Np.20100621.nc4")["lev"]
    assert levels.values[-5:].tolist() == [0.7, 0.5, 0.4, 0.3, 0.1]


def test_a_subset_without_coordinates_gets_them_from_its_history(real):
    dataset = geos(next(real.glob("*/*tavgM*202006*")))
    assert dataset["lat"].values.tolist() == [-90 + 14 * 0.5]
    assert dataset["lon"].values.tolist() == [-180 + 337 * 0.625]


@pytest.mark.parametrize(
    ("name", "pressure", "first", "last"),
    [("*/MERRA_pres*", "PL", 34, 72), ("raider/*", "PL", 1, 72), ("aqmbc/*", "airdens", 37, 72)],
)
def test_layer_numbers_grow_toward_the_ground(real, name, pressure, first, last):
    dataset = geos(next(real.glob(name)), vertical="top_down")
    assert dataset["lev"].attrs["geos_vertical"] == "layer"
    assert dataset["lev"].values[[0, -1]].tolist() == [first, last]
    assert (dataset[pressure].mean(set(dataset[pressure].dims) - {"lev"}).diff("lev") > 0).all()
    assert dataset["nominal_pressure"].sel(lev=72) == pytest.approx(992.5, abs=0.001)


def test_constants_broadcast_against_any_date(real):
    height = geos(real / "prithvi-wxc/MERRA2.const_2d_asm_Nx.00000000.nc4")["PHIS"]
    pressure = geos(real / "prithvi-wxc/MERRA2_400.inst1_2d_asm_Nx.20200330.nc4")["PS"]
    assert (pressure + height).shape == (24, 31, 49)


def test_a_header_only_file_has_no_times_and_no_garbage(real):
    dataset = geos(real / "harmony-regridding-service/empty-MERRA2.nc")
    assert dataset["T"].shape == (0, 42, 361, 576)
    assert dataset["lat"].values[[0, -1]].tolist() == [-90, 90]


def test_the_cubed_sphere_keeps_its_own_axes(real):
    field = geos(real / "uxarray/test-c12.native.nc4")["T"]
    assert field.dims == ("time", "lev", "nf", "Ydim", "Xdim")
    assert {"lons", "lats"} <= set(field.coords)
    assert "grid_mapping" not in field.attrs
