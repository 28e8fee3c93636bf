import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.support.atmosphere import G, edges, layers, pressure_levels, true_edges
from xr_geos.errors import BadRequestError, UnknownNameError


@pytest.mark.parametrize("order", ["top_down", "bottom_up"])
@pytest.mark.parametrize(
    "ds",
    [layers(), pressure_levels(), pressure_levels(fill_below_ground=True)],
    ids=["layers", "missing below ground", "filled below ground"],
)
def test_a_well_mixed_gas_weighs_its_share_of_the_air(ds, order):
    total = ds.geos.orient(order).geos.column_integral("qv")
    assert (total.name, total.dims, total.units) == ("QV", ("time", "lat", "lon"), "kg m-2")
    assert_allclose(total, 0.002 * (ds.PS - 1) / G, rtol=1e-7)


@pytest.mark.parametrize(("ds", "tolerance"), [(layers(), 1e-4), (pressure_levels(), 2e-3)])
def test_a_profile_is_weighted_by_mass(ds, tolerance):
    ds = ds.assign(X=ds.geos.pressure() + 0 * ds["T"])
    assert_allclose(ds.geos.column_integral("X"), ds.PS**2 / 2 / G, rtol=tolerance)


@pytest.mark.parametrize(
    ("units", "expected", "factor"),
    [
        ("g kg-1", "kg m-2", 1e-3),
        ("g/kg", "kg m-2", 1e-3),
        ("1", "kg m-2", 1),
        ("K s-1", "K kg m-2 s-1", 1),
        ("m s-1", "kg m-1 s-1", 1),
        ("mol mol-1", "mol mol-1 kg m-2", 1),
        ("1e-6", "(1e-6) kg m-2", 1),
    ],
)
def test_units(units, expected, factor):
    ds = layers()
    ds.QV.attrs["units"] = units
    total = ds.geos.column_integral("QV")
    assert sorted(total.units.split()) == sorted(expected.split())
    assert_allclose(total, factor * 0.002 * (ds.PS - 1) / G, rtol=1e-7)


@pytest.mark.parametrize("numbers", [range(37, 73), range(1, 72), [1, 2, 72]])
def test_some_layers_are_not_the_column(numbers):
    whole = layers()
    ds = whole.sel(lev=list(numbers))
    with pytest.raises(BadRequestError, match=r"not a whole column.*partial=True"):
        ds.geos.column_integral("QV")
    mass = np.diff(true_edges(whole), axis=1)[:, np.array(numbers) - 1].sum(axis=1) / G
    part = ds.geos.column_integral("QV", partial=True)
    assert_allclose(part, 0.002 * mass, rtol=1e-7)
    assert f"layers {min(numbers)} to {max(numbers)}" in part.long_name
    by_coefficients = ds.drop_vars("DELP").geos.column_integral("QV", partial=True, hybrid=True)
    assert_allclose(by_coefficients, part)


def test_on_an_unknown_grid_the_mass_shows_whether_the_column_is_whole():
    ds = layers().drop_vars("nominal_pressure").drop_attrs(deep=False)
    assert_allclose(ds.geos.column_integral("QV"), 0.002 * (ds.PS - 1) / G, rtol=1e-7)
    with pytest.raises(BadRequestError, match="differs from PS"):
        ds.sel(lev=slice(1, 71)).geos.column_integral("QV")


def test_some_pressure_levels_are_not_the_column():
    ds = pressure_levels().sel(lev=slice(850, 300))
    with pytest.raises(BadRequestError, match="from 850 to 300 hPa, not a whole column"):
        ds.geos.column_integral("QV")
    expected = 0.002 * (np.minimum(ds.PS, 85000) - 30000) / G
    assert_allclose(ds.geos.column_integral("QV", partial=True), expected)


def test_thinned_pressure_levels_are_not_the_column():
    ds = pressure_levels().sel(lev=[1000, 500, 0.1]).assign_attrs(geos_collection="M2I3NPASM")
    with pytest.raises(BadRequestError, match="not a whole column"):
        ds.geos.column_integral("QV")


@pytest.mark.parametrize("make", [layers, pressure_levels])
def test_a_column_with_a_hole_or_with_nothing_is_nan(make):
    ds = make().geos.orient("top_down")
    ds.QV[0, 10, 0, 0] = np.nan
    ds.QV[0, :, 0, 1] = np.nan
    ds.QV[0, 20:, 0, 2] = np.nan
    assert_array_equal(ds.geos.column_integral("QV")[0, 0].isnull(), [True, True, True, False])
    part = ds.geos.column_integral("QV", partial=True)[0, 0]
    assert_array_equal(part.isnull(), [False, True, False, False])
    assert (part[[0, 2]] < 0.002 * (ds.PS[0, 0, [0, 2]] - 2) / G).all()


def test_a_level_missing_just_above_the_ground_is_no_hole():
    ds = pressure_levels()
    ds["QV"] = ds.QV.where(ds.lev * 100 < ds.PS - 3000)
    assert_allclose(ds.geos.column_integral("QV"), 0.002 * (ds.PS - 1) / G)


def test_wrong_requests():
    with pytest.raises(UnknownNameError, match="Did you mean QV"):
        layers().geos.column_integral("QVV")
    with pytest.raises(BadRequestError, match="needs a field along lev"):
        layers().geos.column_integral("PS")
    with pytest.raises(UnknownNameError, match="needs PS"):
        pressure_levels().drop_vars("PS").geos.column_integral("QV")


def test_values_below_the_ground_count_for_nothing():
    ds = pressure_levels()
    ds["QV"] = ds.QV.fillna(5.0)
    assert_allclose(ds.geos.column_integral("QV"), 0.002 * (ds.PS - 1) / G)


def test_stored_edges_give_the_thickness_where_there_is_no_delp():
    ds = layers().drop_vars("DELP").assign(PLE=edges().PLE)
    assert_allclose(ds.geos.column_integral("QV"), 0.002 * (ds.PS - 1) / G, rtol=1e-7)
