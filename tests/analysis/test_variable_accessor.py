"""`ds.T2M.geos`, and what both accessors show of themselves."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely
import xarray as xr

import xr_geos
from xr_geos import BadRequestError, GeosWarning, samples

SPAN = ("M2T1NXSLV", "2020-01-01", "2020-01-03")
CALLS = {
    "aggregate": lambda geos: geos.aggregate("1D", "max", "Asia/Kolkata", min_coverage=0.5),
    "area_mean": lambda geos: geos.area_mean(),
    "regions": lambda geos: geos.area_mean(regions={"box": shapely.box(1, 41, 3.3, 42.2)}),
    "sample": lambda geos: geos.sample(lon=[1.1, 2], lat=[41.2, 43], time="2020-01-01T07:10"),
    "subset": lambda geos: geos.subset((1, 41, 3, 43)),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("variable")
    samples.write_archive(*SPAN, folder, variables=["T2M", "U10M", "V10M"], bbox=(0, 40, 5, 45))
    return folder


@pytest.fixture(params=["file", "series", "dask", "variables"])
def ds(request, folder):
    if request.param == "file":
        return xr.open_dataset(min(folder.iterdir()), engine="geos")
    if request.param == "variables":
        return xr_geos.open_variables(["T2M", "U10M", "V10M"], root=folder)
    return xr_geos.open_collection(*SPAN, root=folder, chunks={"dask": {}}.get(request.param))


@pytest.mark.parametrize("name", CALLS)
def test_a_variable_gives_what_its_dataset_does(ds, name):
    ours = CALLS[name](ds.T2M.geos)
    xr.testing.assert_equal(ours, CALLS[name](ds.geos).T2M)
    assert (ours.name, ours.units, ours.geos.collection.esdt) == ("T2M", "K", "M2T1NXSLV")


def test_calls_chain_and_keep_their_intervals(ds):
    daily = ds.T2M.geos.sample(lon=1.25, lat=41).geos.aggregate("1D")
    hours = ds.T2M.sel(lon=1.25, lat=41).values.reshape(-1, 24)
    np.testing.assert_allclose(daily.values.ravel(), hours.mean(1), rtol=1e-6)
    assert str(daily.geos.to_dataframe("Asia/Tokyo").reset_index().time[0].hour) == "9"


def test_one_point_knows_its_cell_from_the_collection(ds):
    area = ds.T2M.sel(lat=[41], lon=[1.25]).geos.cell_area().item()
    assert area == pytest.approx(55.6e3 * 69.5e3 * np.cos(np.radians(41)), rel=1e-3)


def test_a_result_of_arithmetic_has_no_name_and_still_works(ds):
    speed = np.hypot(ds.U10M, ds.V10M).rename(None)
    daily = speed.geos.aggregate("1D")
    assert daily.name is None
    np.testing.assert_allclose(daily[0], speed[:24].mean("time"), rtol=1e-5)
    assert speed.geos.plot().collections
    plt.close("all")


def test_bounds_that_follow_no_rule_are_not_guessed(folder, tmp_path):
    with xr.open_dataset(min(folder.iterdir())) as plain:
        own = plain.isel(time=slice(3)).load()
    half = np.array([[-30, 30], [-30, 10], [-50, 30]], "m8[m]")
    own["time_bnds"] = ("time", "bnds"), own.time.values[:, None] + half
    own.time.attrs["bounds"] = "time_bnds"
    own.to_netcdf(tmp_path / "own.nc")
    ds = xr.open_dataset(tmp_path / "own.nc", engine="geos")
    assert ds.geos.aggregate("1D", min_coverage=0.1).T2M.notnull().all()
    with pytest.raises(BadRequestError, match="what period each step"):
        ds.T2M.geos.aggregate("1D", min_coverage=0.1)


def test_lost_cell_bounds_are_mentioned(ds):
    with pytest.warns(GeosWarning, match="cannot carry"):
        ds.geos.add_cell_bounds().isel(lat=slice(None, None, 2)).T2M.geos.cell_area()


def test_a_method_for_whole_datasets_points_there(ds):
    with pytest.raises(AttributeError, match=r"call ds\.geos\.column_integral"):
        ds.T2M.geos.column_integral()


def test_the_accessor_shows_the_collection_and_what_can_be_done(ds):
    for shown in (repr(ds.geos), ds.geos._repr_html_()):
        for words in ("M2T1NXSLV", "hourly means", "aggregate", "wind_speed_10m", "temperature_2m"):
            assert words in shown
        assert "to_heights" not in shown
        assert "wind_speed_50m" not in shown
    assert "sample" in repr(ds.T2M.geos)
    assert "derive" not in ds.T2M.geos._repr_html_()
    assert "not known" in repr(xr.Dataset().geos)
    assert "not known" in repr(xr.DataArray([1]).geos)


def test_several_statistics_give_a_dataset(ds):
    extremes = ds.T2M.geos.aggregate("1D", ["min", "max"])
    assert list(extremes) == ["T2M_min", "T2M_max"]
    first_day = ds.T2M.values[:24]
    assert (extremes["T2M_max"].values[0] == first_day.max(axis=0)).all()
