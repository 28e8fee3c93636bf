"""GEOS-Chem's levels, intervals and polar cells."""

import numpy as np
import pytest

import xr_geos
from tests.support.files import geos, minutes, write
from xr_geos import GeosWarning

MET = {"Title": "MERRA2 3-hour time-averaged parameters (A3dyn), processed for GEOS-Chem input"}
UNITLESS = {"units": "1"}


@pytest.fixture
def files(shared):
    return shared / "cases/files"


def test_gchps_ozone_peaks_in_the_stratosphere(files, tmp_path):
    renamed = tmp_path / "mine.nc"
    renamed.write_bytes((files / "GCHP.SpeciesConc.20180101_1200z.nc4").read_bytes())
    geos(renamed).to_netcdf(tmp_path / "saved.nc")
    for path in (renamed, tmp_path / "saved.nc"):
        ozone = geos(path).SpeciesConc_O3.mean(["time", "nf", "Ydim", "Xdim"])
        assert 3 < ozone.nominal_pressure[int(ozone.argmax("lev"))] < 15


def test_geos_chems_hybrid_levels(files):
    ds = geos(files / "GEOSChem.SpeciesConc.20190401_0000z.nc4", vertical="top_down")
    assert (ds.lev.standard_name, ds.lev.units) == (
        "atmosphere_hybrid_sigma_pressure_coordinate",
        "1",
    )
    assert (ds.hybm[0], ds.hybi[-1]) == (0, 1)


@pytest.mark.parametrize(
    ("name", "attrs", "field", "levels", "numbers"),
    [
        ("MERRA2.20190701.I3.4x5.nc4", {}, "T", range(1, 73), range(72, 0, -1)),
        ("mine.nc", MET, "U", range(1, 11), range(72, 62, -1)),
        ("GEOSFP.20190701.A3mstE.2x25.nc", {}, "CMFMC", range(1, 74), range(73, 0, -1)),
        ("GEOSChem.StateMet.20190701_0000z.nc4", {}, "Met_T", range(72, 0, -1), range(1, 73)),
    ],
)
def test_levels_from_the_ground_get_geos_numbers(tmp_path, name, attrs, field, levels, numbers):
    units = {"units": "layer"} if field == "Met_T" else UNITLESS
    ds = geos(
        write(
            tmp_path / name, lev=list(levels), lev_attrs=units, fields={field: (None, {})}, **attrs
        )
    )
    assert ds["lev_edge" if len(levels) == 73 else "lev"].values.tolist() == list(numbers)


def test_gchps_emissions_count_from_the_top(tmp_path):
    extra = {"nf": (("nf",), np.arange(1, 7), {})}
    path = tmp_path / "GCHP.Emissions.20190701_0000z.nc4"
    ds = geos(write(path, lev=np.arange(1, 73), fields={"EmisNO_Total": (None, {})}, extra=extra))
    assert (ds.lev[0], ds.lev.geos_vertical) == (1, "layer")


def test_lumped_layers_are_known_to_start_at_the_ground_but_get_no_pressure(tmp_path):
    path = tmp_path / "GCHP.SpeciesConc.20190701_0000z.nc4"
    ds = geos(write(path, lev=np.arange(1, 48), fields={"SpeciesConc_O3": (None, {})}))
    assert "level 1," in ds.geos.plot("SpeciesConc_O3").get_title()
    ds.lev.attrs["geos_vertical"] = "layer"
    with pytest.raises(xr_geos.BadRequestError, match="counts from the ground"):
        ds.geos.pressure(hybrid=True)


def test_a_plot_does_not_pretend_to_know_the_lowest_level(tmp_path):
    ds = geos(write(tmp_path / "mine.nc", lev=[1, 2, 3], lev_attrs=UNITLESS))
    with pytest.warns(GeosWarning, match="which end of lev is the ground"):
        ds.geos.plot("T2M")


@pytest.mark.parametrize(("kind", "first", "step"), [("A1", "00:30", 60), ("A3cld", "01:30", 180)])
def test_geos_chems_means_have_their_intervals(tmp_path, kind, first, step):
    path = tmp_path / f"MERRA2.20190701.{kind}.4x5.nc4"
    ds = geos(write(path, times=[0, step], time_units=f"minutes since 2019-07-01 {first}:00.0"))
    assert minutes(ds.time_bnds[0]) == ["2019-07-01T00:00", f"2019-07-01T0{step // 60}:00"]


@pytest.mark.parametrize(
    ("step", "rows"), [(4, slice(None)), (2, slice(5)), (0.5, slice(-5, None))]
)
def test_half_polar_cells(tmp_path, step, rows):
    lat = np.clip(np.arange(-90, 90.1, step), -90 + step / 4, 90 - step / 4)[rows]
    bounds = geos(write(tmp_path / "met.nc", lat=lat)).geos.add_cell_bounds().lat_bnds
    polar = np.abs(bounds[np.abs(lat).argmax()].values)
    assert sorted(polar) == [90 - step / 2, 90]
