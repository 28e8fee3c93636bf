import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from tests.analysis.atmosphere import globe, layers, pressure_levels
from xr_geos.errors import BadRequestError, MissingDependencyError


def draw(ds, name, **keywords):
    return ds.geos.plot(name, ax=Figure().subplots(), **keywords)


def test_a_map_of_the_first_mean_says_its_period_and_units():
    ds = globe()
    ds.T2M.attrs["units"] = "kg m-2 s-1"
    ax = draw(ds.isel(lat=slice(None, None, -1)), "t2m", cmap="magma")
    (mesh,) = ax.collections
    assert_array_equal(mesh.get_array(), ds.T2M[0])
    assert ax.get_title() == "air temperature\nover 2020-01-01 00:00 to 01:00 UTC"
    assert mesh.colorbar.ax.get_ylabel() == "T2M (kg m⁻² s⁻¹)"
    assert (ax.get_xlabel(), ax.get_ylim(), mesh.cmap.name) == ("longitude", (-90, 90), "magma")


def test_a_field_with_levels_is_mapped_at_the_lowest():
    ds = layers()
    ax = draw(ds, "T", time="2020-01-01T02")
    assert_array_equal(ax.collections[0].get_array(), ds["T"][1, 71])
    assert ax.get_title() == "T (M2I3NVASM)\nlayer 72, 2020-01-01 03:00 UTC"


@pytest.mark.parametrize("order", ["top_down", "bottom_up"])
@pytest.mark.parametrize(
    "ds",
    [layers(), layers().drop_vars("nominal_pressure"), pressure_levels(),
     layers().geos.to_heights([200, 900, 5000])],
    ids=["layers", "bare layers", "pressure levels", "heights"],
)  # fmt: skip
def test_a_profile_has_the_ground_at_the_bottom(ds, order):
    ax = draw(ds.isel(time=0).geos.orient(order), "T", lat=30.1, lon=80)
    points = ax.lines[0].get_xydata()
    points = points[~np.isnan(points[:, 0])]
    on_page = ax.transData.transform(points)[:, 1]
    assert points[on_page.argmin(), 0] == ds["T"][0, :, 0, 0].max()
    assert ax.get_xlabel() == "T (K)"
    assert "30°N 80°E" in ax.get_title()


def test_a_section_stands_upright():
    ds = pressure_levels()
    ax = draw(ds, "T", lat=30.5)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("longitude", "pressure (hPa)")
    assert ax.yaxis_inverted()
    assert_allclose(ax.collections[0].get_array().filled(np.nan), ds["T"][0, ::-1, 1])


def test_series_have_a_line_for_each_station_and_break_at_gaps():
    ds = globe(8).isel(time=[0, 1, 2, 6, 7]).geos.sample(lon=[0, -15], lat=[10, -20])
    ax = draw(ds, "T2M")
    assert [line.get_label() for line in ax.lines] == ["10°N 0°", "20°S 15°W"]
    assert_array_equal(ax.lines[1].get_ydata(), np.insert(ds.T2M[:, 1].values, [3, 3], np.nan))
    assert "averages 2020-01-01 00:00 to 2020-01-01 08:00 UTC" in ax.get_title()


def test_a_field_of_both_signs_is_coloured_about_zero():
    norm = draw(globe() - 278, "T2M").collections[0].norm
    assert norm.vmin == -norm.vmax


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"time": "2021-01-01"}, "nothing at time=2021-01-01.*from 2020-01-01T00:00"),
        ({"lon": 0}, "nothing at lon=0"),
        ({"level": 500}, "no level 500"),
        ({"time": "2020", "level": 1, "lat": 30, "lon": 80}, "single value"),
    ],
)
def test_wrong_requests(keywords, message):
    with pytest.raises(BadRequestError, match=message):
        draw(layers(), "T", **keywords)


def test_without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(MissingDependencyError, match=r"xr-geos\[plot\]"):
        globe().geos.plot("T2M")
