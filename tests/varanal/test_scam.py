import netCDF4
import numpy as np
import pytest
import xarray as xr

from xr_geos import samples, varanal
from xr_geos.errors import BadRequestError

#: From the header of a working IOP file (EPIC), and CAM's own label for what it reads as Prec.
IOP_UNITS = {
    "lev": "Pa",
    "tsec": "s",
    "phis": "m2/s2",
    "Ps": "Pa",
    "Ptend": "Pa/s",
    "Prec": "mm/day",
    "shflx": "W/m2",
    "lhflx": "W/m2",
    "u": "m/s",
    "v": "m/s",
    "omega": "Pa/s",
    "T": "K",
    "q": "kg/kg",
    "divT": "K/s",
    "vertdivT": "K/s",
    "divq": "kg/kg/s",
    "vertdivq": "kg/kg/s",
}


def test_the_file_has_scams_names_units_and_order(result, tmp_path):
    varanal.single_column(result.isel(time=slice(2, None))).to_netcdf(tmp_path / "iop.nc")
    with netCDF4.Dataset(tmp_path / "iop.nc") as iop:
        assert {name: iop[name].units for name in IOP_UNITS} == IOP_UNITS
        assert iop["T"].dimensions == ("time", "lev", "lat", "lon")
        assert iop["Ps"].dimensions == ("time", "lat", "lon")
        assert iop["lev"][[0, -1]].tolist() == [10000, 100000]
        assert iop["bdate"][...] == 20110520
        assert iop["tsec"][:2].tolist() == [21600, 32400]
        assert iop["lon"][0] == pytest.approx(261.25)
        assert all(np.isfinite(np.ma.filled(x[...], 0)).all() for x in iop.variables.values())


def test_one_cell_keeps_its_values_in_scams_signs(result):
    column = varanal.single_column(result, bbox=(-99, 35, -98.5, 35.5)).squeeze()
    cell = result.sel(lat=35.25, lon=-98.75).sortby("lev")
    given = varanal.sample_case()[1].sel(lat=35.25, lon=-98.75)
    np.testing.assert_allclose(column.shflx, given.sensible_heat)
    np.testing.assert_allclose(column.lhflx, 2.501e6 * given.evaporation)
    np.testing.assert_allclose(column.Prec, 24 * given.precipitation)
    np.testing.assert_allclose(column.Ptend, np.gradient(100 * cell.ps, 10800))
    np.testing.assert_allclose(column.Tsair, cell.Ts + 273.15)
    np.testing.assert_allclose(column.divq[:, :-1], cell.h_advq[:, :-1], rtol=1e-6)
    assert cell["T"].sel(lev=1000).isnull().all()
    np.testing.assert_array_equal(column["T"][:, -1], column["T"][:, -2])


def test_scams_forcing_and_q1_give_back_the_temperature_change(result):
    """SCAM steps T by divT + vertdivT + physics, so vertdivT has to include compression."""
    column = varanal.single_column(result).squeeze().sel(lev=slice(None, 85000))
    change = column["T"].differentiate("time", datetime_unit="s")
    error = change - (column.divT + column.vertdivT + column.Q1)
    # What is left is the change of geopotential along the flow, which s has and T has not.
    assert abs(error).mean() < 0.25 * abs(column.vertdivT).mean()


def test_cells_are_weighted_by_area(result):
    stretched = result.assign_coords(lat=[0.0, 20, 40, 60])
    chosen = stretched.lat.isin([0, 60]) & (stretched.lon == -99.75)
    column = varanal.single_column(stretched, cells=chosen)
    south, north = stretched.omega.sel(lev=500, lon=-99.75, lat=[0, 60]).T.values
    np.testing.assert_allclose(column.omega.sel(lev=50000).squeeze(), (2 * south + north) / 3, 1e-5)
    assert column.attrs["cells_averaged"] == 2


def test_advections_of_the_other_sign_are_recognised_from_q1(result):
    names = [name for name in result.data_vars if "_adv" in name]
    other = result.assign({name: result[name].copy(data=-result[name].values) for name in names})
    xr.testing.assert_allclose(varanal.single_column(other), varanal.single_column(result))
    with pytest.raises(BadRequestError, match="sign of the advections cannot be told"):
        varanal.single_column(result.assign(Q1=result.ds_dt))


def test_a_hole_above_the_ground_is_not_averaged_away(result):
    holed = result.copy(deep=True)
    holed["omega"].loc[{"time": "2011-05-20T03", "lev": 500, "lat": 35.25, "lon": -98.75}] = np.nan
    with pytest.raises(BadRequestError, match=r"omega is missing.* 2011-05-20T03:00, 500 hPa"):
        varanal.single_column(holed)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bbox": (0, 0, 1, 1)}, "No cell centre.*lon -99.75 to lon -97.75"),
        ({"cells": xr.DataArray([True], {"lat": [10.0]})}, "boolean DataArray"),
        ({"cells": [(0, 0)]}, "boolean DataArray"),
    ],
)
def test_bad_choices_of_cells_are_refused(result, options, message):
    with pytest.raises(BadRequestError, match=message):
        varanal.single_column(result, **options)


def test_a_file_in_arms_layout(tmp_path):
    path = samples.write_granule("sgp180varanal3dmerraC1", "2000-03-01", tmp_path)
    with xr.open_dataset(path, engine="geos") as ds:
        arm = ds.isel(time=slice(4)).load()
    column = varanal.single_column(arm, cells=(arm.lat == arm.lat[1]) & (arm.lon == arm.lon[0]))
    column, cell = column.squeeze(), arm.isel(lat=1, lon=0)
    assert (column.bdate, column.tsec[0]) == (20000301, 15 * 3600)
    np.testing.assert_allclose(column.vertdivT.sel(lev=50000), cell.v_advs.sel(lev=500))
    np.testing.assert_allclose(column.Ps, 100 * cell.ps, rtol=1e-6)
    np.testing.assert_allclose(column.Tsair, cell.Ts + 273.15, rtol=1e-6)
    assert column["T"].notnull().all()
    assert "synthetic" in column.attrs


@pytest.mark.parametrize("engine", ["geos", "netcdf4"])
def test_arms_real_column(darwin, darwin_file, engine):
    column = varanal.single_column(xr.load_dataset(darwin_file, engine=engine)).squeeze()
    given = darwin.sortby("lev")
    assert (column.bdate, column.tsec[0]) == (20060117, 3 * 3600)
    assert (column.lat.item(), column.lon.item()) == pytest.approx((-12.425, 130.891), abs=1e-3)
    expected = {
        "lev": 100 * given.lev,
        "q": given.q / 1000,
        "omega": given.omega / 36,
        "divT": given.T_adv_h / 3600,
        "vertdivT": given.s_adv_v / 3600,
        "vertdivq": given.q_adv_v / 3.6e6,
        "Q1": given.q1 / 3600,
        "Ps": 100 * given.p_srf_aver,
        "Prec": 24 * given.prec_srf,
        "shflx": given.SH,
        "Tg": given.T_skin + 273.15,
        "Tsair": given.T_srf + 273.15,
        "phis": given.phis,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(column[name], values, rtol=1e-5, atol=1e-12, err_msg=name)
    np.testing.assert_allclose(column.lhflx, given.LH, rtol=1e-3)
