"""What the tables say of fields that are not plain means or instants. The files are synthetic."""

import numpy as np
import pytest
import xarray as xr

import xr_geos
from xr_geos import samples
from xr_geos.errors import GeosWarning
from xr_geos.products import registry

BOX = (0, 0, 2, 2)


def opened(esdt, date, folder, *variables):
    path = samples.write_granule(esdt, date, folder, variables=variables, bbox=BOX)
    return xr.load_dataset(path, engine="geos")


@pytest.mark.parametrize("esdt", ["DFPI3NXASM", "GEOSIT_ASM_I1_L_SLV"])
def test_extremes_among_instants_say_so(esdt, tmp_path):
    expected = {"T2M": None, "T2MMAX": "time: maximum", "T2MMIN": "time: minimum"}
    expected["TPRECMAX"] = "time: maximum"
    span = "2020-01-01T00", "2020-01-01T03"
    paths = samples.write_archive(esdt, *span, tmp_path, variables=list(expected), bbox=BOX)
    series = xr_geos.open_granules(paths)
    series.to_netcdf(tmp_path / "saved.nc")
    for ds in (
        series,
        *(xr.load_dataset(p, engine="geos") for p in (paths[0], tmp_path / "saved.nc")),
    ):
        assert {name: ds[name].attrs.get("cell_methods") for name in expected} == expected
        assert "time_bnds" not in ds.coords
    between = series[["T2M", "T2MMAX"]].geos.sample(
        lat=1, lon=1.25, time="2020-01-01T00:30", method="linear"
    )
    assert between.T2M.notnull().all()


def test_surface_types_are_flags_and_are_not_blended(tmp_path):
    ds = opened("M2T1NXCHM", "2020-01-01", tmp_path, "LWI")
    assert ds.LWI.flag_meanings == "water land ice"
    np.testing.assert_array_equal(ds.LWI.flag_values, np.float32([0, 1, 2]), strict=True)
    assert set(np.unique(ds.LWI)) <= {0, 1, 2}
    ds["LWI"].values[:] = np.where(ds.lon < 1, 0, 2)
    sampled = ds.geos.sample(lat=[1, 1], lon=[0.9, 1.0], method="linear")
    assert sampled.LWI.isel(time=0).values.tolist() == [0, 2]
    for mean in (
        ds.geos.area_mean(),
        ds.geos.aggregate("D"),
        opened("M2TMNXCHM", "2020-01", tmp_path, "LWI"),
    ):
        assert "flag_values" not in mean.LWI.attrs


def test_signs_that_the_models_source_settles(tmp_path):
    fluxes = opened("M2T1NXFLX", "2020-01-01", tmp_path, "TAUX", "TAUY")
    assert fluxes.TAUX.standard_name == "surface_downward_eastward_stress"
    assert fluxes.TAUY.standard_name == "surface_downward_northward_stress"
    columns = opened("M2T1NXINT", "2020-01-01", tmp_path, "LWTNET")
    assert columns.LWTNET.standard_name == "toa_outgoing_longwave_flux"


def test_monthly_variances_are_known_by_name(tmp_path):
    samples.write_granule("M2TMNXSLV", "2020-01", tmp_path, variables=["Var_T2M"], bbox=BOX)
    ds = xr_geos.open_catalog().M2TMNXSLV(root=tmp_path, variables=["Var_T2M"]).to_dask()
    assert (ds.Var_T2M.units, ds.Var_T2M.cell_methods) == ("K K", "time: variance")
    assert "standard_name" not in ds.Var_T2M.attrs
    assert "Var_T2M" not in registry.collection("M2T1NXSLV").variables
    assert xr_geos.search("variance T2M").variable[0] == "Var_T2M"
    assert not xr_geos.search("T2M").variable.str.startswith("Var_").any()


def test_a_span_over_the_change_of_evland_warns(tmp_path):
    span = "2026-02-25T23:30", "2026-02-26T00:30"
    paths = samples.write_archive("DFPT1NXLND", *span, tmp_path, variables=["EVLAND"], bbox=BOX)
    with pytest.warns(GeosWarning, match="EVLAND changed on 2026-02-26.*SPWATR"):
        xr_geos.open_granules(paths)


def test_tc4_lists_what_its_summary_names():
    assert {"TSKIN", "TQV", "TQL", "TQI"} <= set(registry.collection("TC4_tavg2d_met_x").variables)


def test_the_constants_of_each_month_have_no_variances():
    assert not [name for name in xr_geos.collection("M2C0NXCTM").variables if "Var_" in name]
