import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from tests.support.atmosphere import globe, layers, pressure_levels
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


def field(values, **attrs):
    lat, lon = np.linspace(30, 45, values.shape[0]), np.linspace(-100, -70, values.shape[1])
    return xr.Dataset({"x": (("lat", "lon"), values, attrs)}, {"lat": lat, "lon": lon})


SHOWERS = np.exp(np.random.default_rng(0).normal(0, 2, (20, 30)))
EVEN = np.linspace(270, 300, 600).reshape(20, 30)


def distance_to_a_line(ax, lon, lat):
    points = np.concatenate([patch.get_path().vertices for patch in ax.patches])
    return np.hypot(*(points - [lon, lat]).T).min()


def test_a_map_has_coasts_where_an_atlas_has_them():
    ax = draw(field(EVEN), "x")
    assert distance_to_a_line(ax, -75.53, 35.25) < 0.5  # Cape Hatteras
    assert distance_to_a_line(ax, -71, 32) > 3  # The open Atlantic
    assert ax.get_xlim() == pytest.approx((-100.5, -69.5), abs=0.1)


def test_coasts_follow_a_map_across_the_dateline():
    ds = field(EVEN).assign_coords(lon=np.linspace(170, 215, 30), lat=np.linspace(10, 30, 20))
    assert distance_to_a_line(draw(ds, "x"), 360 - 155.68, 18.91) < 0.5  # Hawaii's South Point


@pytest.mark.parametrize(
    ("attrs", "cmap"),
    [({"long_name": "total_precipitation"}, "YlGnBu"), ({"units": "K"}, "RdYlBu_r"),
     ({"standard_name": "wind_from_direction"}, "twilight"), ({}, "viridis")],
)  # fmt: skip
def test_colours_suit_the_quantity(attrs, cmap):
    assert draw(field(EVEN, **attrs), "x").collections[0].cmap.name == cmap


def test_a_skewed_field_is_spread_over_the_colours_and_its_zeros_are_not_blank():
    values = np.where(SHOWERS < 0.2, 0, SHOWERS)
    (mesh,) = draw(field(values), "x").collections
    assert mesh.norm(np.median(values)) > 0.15
    assert mesh.norm(0) == 0
    (linear,) = draw(field(values), "x", log=False).collections
    assert linear.norm(np.median(values)) < 0.02


@pytest.mark.parametrize(("log", "middle"), [(None, 505), (True, 100)])
def test_a_range_and_a_logarithmic_scale_can_be_chosen(log, middle):
    (mesh,) = draw(field(EVEN), "x", vmin=10, vmax=1000, log=log).collections
    assert_allclose(mesh.norm([10, middle, 1000]), [0, 0.5, 1], atol=1e-12)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"cmap": "rainbo"}, "colour maps"), ({"vmin": 2, "vmax": 1}, "below vmax"),
     ({"log": True}, "no value above zero")],
)  # fmt: skip
def test_a_scale_that_cannot_be_drawn(keywords, message):
    with pytest.raises(BadRequestError, match=message):
        draw(field(-EVEN), "x", **keywords)


def test_the_only_variable_needs_no_name_and_a_derived_one_is_made():
    assert_array_equal(draw(field(EVEN), None).collections[0].get_array(), EVEN)
    kelvin = field(EVEN, units="K").rename(x="T2M")
    assert_allclose(draw(kelvin, "temperature_2m").collections[0].get_array(), EVEN - 273.15)
    with pytest.raises(BadRequestError, match="T2M or y"):
        draw(kelvin.assign(y=kelvin.T2M), None)


def test_levels_that_are_wholly_below_the_ground_are_passed_over():
    ds = pressure_levels()
    buried = ds.assign(T=ds["T"].where(ds.lev <= 850))
    assert "850 hPa" in draw(buried, "T").get_title()


def test_the_legend_has_the_names_of_pandas_columns():
    lon = pd.Series({"Lugo": -7.6, "Accra": -0.2})
    ax = draw(globe().geos.sample(lon=lon, lat=[43, 5.6]), "T2M")
    assert [line.get_label() for line in ax.lines] == ["Lugo", "Accra"]


def test_a_title_and_a_size():
    ax = field(EVEN).x.geos.plot(title="Mine", figsize=(4, 3))
    pyplot.close(ax.figure)
    assert (ax.get_title(), *ax.figure.get_size_inches()) == ("Mine", 4, 3)


@pytest.mark.parametrize("values", [EVEN, SHOWERS, EVEN - 280], ids=["even", "skewed", "signed"])
@pytest.mark.parametrize(
    "keywords",
    [
        {"robust": True},
        {"levels": 6},
        {"levels": 6, "robust": True},
        {"levels": 5, "vmin": 1, "vmax": 290},
        {"levels": [1, 5, 275, 280]},
    ],
    ids=str,
)
def test_levels_and_robust_give_the_scale_that_xarray_does(values, keywords):
    (ours,) = draw(field(values), "x", **keywords).collections
    theirs = field(values).x.plot(ax=Figure().subplots(), **keywords)
    assert_allclose([ours.norm.vmin, ours.norm.vmax], [theirs.norm.vmin, theirs.norm.vmax])
    assert_allclose(getattr(ours.norm, "boundaries", []), getattr(theirs.norm, "boundaries", []))
    assert ours.colorbar.extend == theirs.colorbar.extend


def test_levels_on_a_logarithmic_scale():
    (mesh,) = draw(field(EVEN), "x", levels=4, log=True, vmin=1, vmax=1000).collections
    assert_allclose(mesh.norm.boundaries, [1, 10, 100, 1000])


def test_robust_limits_the_axis_of_a_line():
    ax = draw(field(SHOWERS), "x", lat=30, robust=True)
    assert_allclose(ax.get_ylim(), np.percentile(SHOWERS[0], [2, 98]))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"titel": "a"}, "no keyword 'titel'.*Did you mean title"),
        ({"marker": "o"}, "no keyword 'marker' for a map"),
        ({"lat": 30, "shading": "flat"}, "no keyword 'shading' for lines"),
        ({"lat": 30, "levels": 5}, "only lines"),
        ({"levels": [850, 500]}, "values that increase.*level="),
        ({"robust": True, "vmin": 299.9}, "runs backwards"),
        ({"figsize": 5}, "a width and a height"),
        ({"figsize": (4, 3), "ax": Figure().subplots()}, "cannot go with ax"),
    ],
)
def test_a_wrong_keyword_is_named_and_leaves_no_figure(keywords, message):
    before = pyplot.get_fignums()
    with pytest.raises(BadRequestError, match=message):
        field(EVEN).geos.plot(**keywords)
    assert pyplot.get_fignums() == before


def test_matplotlibs_keywords_still_pass():
    assert draw(field(EVEN), "x", lat=30, lw=3, c="red").lines[0].get_linewidth() == 3
    ax = draw(field(EVEN), "x", alpha=0.5, edgecolors="k", shading="flat")
    assert ax.collections[0].get_alpha() == 0.5
