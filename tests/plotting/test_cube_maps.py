import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

from tests.support.files import geos
from xr_geos.errors import BadRequestError


@pytest.fixture
def c12(real):
    return geos(real / "uxarray/test-c12.native.nc4")


def draw(field, **keywords):
    return field.geos.plot(ax=Figure().subplots(), **keywords)


def shown_at(ax, lon, lat):
    """Read the values off a map."""
    (mesh,) = ax.collections
    corners = mesh.get_coordinates()
    x, y = corners[0, :, 0], corners[:, 0, 1]
    columns = np.searchsorted(x, (lon - x[0]) % 360 + x[0]) - 1
    return mesh.get_array().filled(np.nan)[np.searchsorted(y, lat) - 1, columns]


def test_each_cell_is_drawn_where_the_file_puts_it(c12):
    ax = draw(c12["T"], level=500)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("longitude", "latitude")
    assert (*ax.get_xlim(), *ax.get_ylim()) == pytest.approx((-180, 180, -90, 90))
    assert_array_equal(shown_at(ax, c12.lons.values, c12.lats.values), c12["T"].sel(lev=500)[0])
    assert not np.ma.is_masked(ax.collections[0].get_array())
    assert "500 hPa" in ax.get_title()


@pytest.mark.parametrize("number", [1, 3, 4], ids=["Greenwich", "pole", "dateline"])
def test_one_face_is_drawn_in_its_place(c12, number):
    face = c12.PHIS.sel(nf=number)
    ax = draw(face)
    assert_array_equal(shown_at(ax, face.lons.values, face.lats.values), face[0])
    assert np.ma.is_masked(ax.collections[0].get_array())
    assert (np.ptp(ax.get_xlim()) > 180) == (number == 3)


def test_a_profile_and_a_section(c12):
    cell = c12["T"].isel(time=0, nf=4, Ydim=3, Xdim=7)
    ax = draw(c12["T"], lat=float(cell.lats), lon=float(cell.lons))
    assert_array_equal(ax.lines[0].get_xdata(), cell[::-1])
    section = draw(c12["T"], lat=30)
    assert (section.get_xlabel(), section.get_ylabel()) == ("longitude", "pressure (hPa)")
    assert "30°N" in section.get_title()


def test_a_faces_own_axes_are_never_degrees(c12):
    bare = c12.PHIS.drop_vars(["lons", "lats"])
    ax = draw(bare.isel(nf=2))
    assert {ax.get_xlabel(), ax.get_ylabel()} == {"Xdim (index)", "Ydim (index)"}
    assert draw(c12.PHIS.isel(nf=2, Xdim=0)).get_xlabel() == "Ydim (index)"
    with pytest.raises(BadRequestError, match="cubed sphere"):
        draw(bare)


@pytest.mark.filterwarnings("ignore:Duplicate dimension names")
@pytest.mark.parametrize("drop", [False, True])
def test_a_file_of_one_face_gets_no_false_latitudes(real, tmp_path, drop):
    with xr.open_dataset(real / "uxarray/test-c12.native.nc4", engine="netcdf4") as cube:
        cube[["T", "lons", "lats"]].isel(nf=2, drop=drop).to_netcdf(tmp_path / "face.nc4")
    face = geos(tmp_path / "face.nc4")
    assert face["T"].dims[-2:] == ("Ydim", "Xdim")
    assert draw(face["T"], level=500).get_ylim()[0] > 30  # The face over the North Pole.
