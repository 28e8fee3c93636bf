import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.support.atmosphere import DIMS, edges, layers, true_edges, true_middles, with_pl
from xr_geos.errors import BadRequestError, UnknownNameError

SELECTIONS = {
    "all": np.arange(1, 73),
    "bottom first": np.arange(72, 0, -1),
    "shuffled": np.random.default_rng(0).permutation(72) + 1,
    "from the top": np.arange(1, 41),
    "to the ground": np.arange(37, 73),
    "from the ground": np.arange(72, 36, -1),
}


@pytest.mark.parametrize("numbers", SELECTIONS.values(), ids=SELECTIONS)
def test_delp_sums_to_the_true_pressures(numbers):
    whole = layers()
    ds = whole.sel(lev=numbers)
    middle, edge = ds.geos.pressure(), ds.geos.edge_pressure()
    assert middle.dims == DIMS
    assert (middle.units, edge.units) == ("Pa", "Pa")
    assert_array_equal(middle.lev, numbers)
    assert_allclose(middle, true_middles(whole)[:, numbers - 1], rtol=1e-12)
    assert sorted(edge.lev_edge.values) == list(range(numbers.min(), numbers.max() + 2))
    assert_allclose(edge, true_edges(whole)[:, edge.lev_edge.values - 1], rtol=1e-12)


def test_edges_run_the_way_the_layers_do():
    assert_array_equal(
        layers().geos.orient("bottom_up").geos.edge_pressure().lev_edge[:2], [73, 72]
    )


def test_single_precision_is_summed_in_double():
    ds = layers().astype("f4")
    expected = 1 + np.cumsum(ds.DELP.values.astype("f8"), axis=1)
    assert_allclose(ds.geos.edge_pressure()[:, 1:], expected, rtol=1e-14)


def test_a_missing_thickness_spoils_everything_beneath_it():
    ds = layers()
    ds.DELP[0, 50, 0, 0] = np.nan
    assert_array_equal(ds.geos.pressure()[0, :, 0, 0].isnull(), np.arange(72) >= 50)


@pytest.mark.parametrize(
    ("numbers", "problem"), [([40, 41, 42], "reach neither"), ([1, 2, 71, 72], "have holes")]
)
def test_floating_layers_need_more_than_delp(numbers, problem):
    whole = layers()
    index = np.array(numbers) - 1
    with pytest.raises(BadRequestError, match=f"{problem}.*hybrid=True"):
        whole.sel(lev=numbers).geos.pressure()

    assert_allclose(
        whole.sel(lev=numbers).geos.pressure(hybrid=True), true_middles(whole)[:, index]
    )
    for edge in (
        with_pl(whole).sel(lev=numbers).geos.edge_pressure(),
        whole.sel(lev=numbers).geos.edge_pressure(hybrid=True),
    ):
        assert set(edge.lev_edge.values) == {*numbers, *(index + 2)}
        assert_allclose(edge, true_edges(whole)[:, edge.lev_edge.values - 1])
    with_ple = whole.sel(lev=numbers).assign(PLE=edges().PLE)
    assert_allclose(with_ple.geos.pressure(), true_middles(whole)[:, index])


def test_stored_pressure_outranks_delp_and_hybrid_outranks_both():
    ds = with_pl(layers())
    ds["PL"] += 7
    assert_array_equal(ds.geos.pressure(), ds.PL)
    assert_allclose(ds.geos.pressure(hybrid=True), ds.PL - 7)


def test_a_dataset_of_edges_gives_its_layers_too():
    ds = edges().isel(lev_edge=slice(None, None, -1))
    assert_array_equal(ds.geos.edge_pressure(), ds.PLE)
    assert_allclose(ds.geos.pressure().sortby("lev"), true_middles(ds))
    assert_allclose(ds.drop_vars("PLE").geos.edge_pressure(hybrid=True), ds.PLE)


def test_one_selected_layer():
    whole = layers()
    lowest = whole.sel(lev=72).geos.pressure()
    assert lowest.dims == ("time", "lat", "lon")
    assert_allclose(lowest, true_middles(whole)[:, 71])


@pytest.mark.parametrize(("units", "factor"), [("hPa", 0.01), (None, 0.01), (None, 1)])
def test_lower_case_inputs_in_other_units_or_none(units, factor):
    whole = layers()
    ds = whole.sel(lev=slice(37, 72)).rename(DELP="delp", PS="ps")
    ds["ps"] = (ds.ps.dims, ds.ps.values * factor, {"units": units} if units else {})
    assert_allclose(ds.geos.pressure(), true_middles(whole)[:, 36:])


def test_unknown_units_are_refused():
    ds = layers()
    ds.DELP.attrs["units"] = "psi"
    with pytest.raises(BadRequestError, match="DELP is in 'psi'"):
        ds.geos.pressure()


def test_layer_72_of_a_deeper_model_is_not_taken_for_the_ground():
    ds = layers().sel(lev=slice(60, 72)).drop_vars("nominal_pressure").drop_attrs(deep=False)
    assert_allclose(ds.geos.edge_pressure().sel(lev_edge=73), ds.PS)
    with pytest.raises(BadRequestError, match="may not touch the ground"):
        ds.assign(DELP=ds.DELP * 2).geos.pressure()
    with pytest.raises(BadRequestError, match="belong to another"):
        ds.assign_coords(lev=ds.lev.copy(data=ds.lev + 19)).geos.pressure(hybrid=True)


def test_a_missing_input_names_the_collections_that_have_it():
    with pytest.raises(UnknownNameError, match=r"needs DELP.*M2I3NVASM.*M2I3NVAER"):
        layers().drop_vars("DELP").geos.pressure()
    with pytest.raises(UnknownNameError, match=r"needs PS.*M2I3NVASM"):
        layers().sel(lev=slice(37, 72)).drop_vars("PS").geos.pressure()


def test_levels_of_unknown_kind_are_not_guessed():
    ds = xr.Dataset({"DELP": ("lev", [1.0, 2])}, {"lev": ("lev", [1, 2], {"units": "millibar"})})
    with pytest.raises(BadRequestError, match="geos_vertical"):
        ds.geos.pressure()


def test_orient_moves_the_numbers_with_the_data():
    ds = layers()
    flipped = ds.geos.orient("bottom_up")
    assert flipped.lev[0] == 72
    xr.testing.assert_identical(flipped.sel(lev=72), ds.sel(lev=72))
    xr.testing.assert_identical(flipped.geos.orient("top_down"), ds)
    assert ds.geos.to_heights([500, 900]).geos.orient("top_down").height[0] == 900
    with pytest.raises(BadRequestError, match="bottom_up"):
        ds[["PS"]].geos.orient("up")
