"""Selections from a series, with and without dask, and the sizes of dask's chunks."""

from unittest import mock

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xr_geos
from tests.support.files import plain_values
from xr_geos import open_granules, samples
from xr_geos.formats import chunks as decoder

SLV = "M2T1NXSLV"


@pytest.fixture(scope="module")
def shared_days(tmp_path_factory):
    folder = tmp_path_factory.mktemp("days")
    return samples.write_archive(SLV, "2020-01-01", "2020-01-05", folder, variables=["T2M", "PS"])


def selection(length):
    one = st.integers(-length, length - 1)
    return st.one_of(
        one,
        st.builds(slice, one | st.none(), st.none(), st.sampled_from([1, 5, -1, -7])),
        st.lists(one, min_size=1, max_size=5),
        st.lists(one, min_size=3, max_size=3).map(lambda found: xr.Variable("point", found)),
    )


@pytest.fixture(scope="module")
def three_forms(shared_days):
    lazy, chunked = (
        open_granules(shared_days, chunks=chunks)["T2M"].variable for chunks in (None, {})
    )
    return lazy, chunked, xr.Variable(lazy.dims, plain_values(shared_days, "T2M"))


@settings(max_examples=80)
@given(st.data())
def test_any_selection_equals_one_in_memory(three_forms, data):
    lazy, chunked, expected = three_forms
    key = {dim: data.draw(selection(length)) for dim, length in expected.sizes.items()}
    again = {dim: slice(None, None, 2) for dim in expected.isel(key).dims}
    for form in (lazy, chunked):
        assert form.isel(key).equals(expected.isel(key))
        assert form.isel(key).isel(again).equals(expected.isel(key).isel(again))


@pytest.fixture(scope="module")
def tiled(tmp_path_factory):
    """Three days of four storage chunks a step."""
    folder = tmp_path_factory.mktemp("tiled")
    samples.write_archive(
        SLV, "2020-01-01", "2020-01-03", folder, variables=["T2M"], bbox=(0, 0, 95, 50)
    )
    return folder


@pytest.mark.parametrize(
    ("key", "count"),
    [
        ({"lat": 3, "lon": 4}, 72),
        ({"time": slice(20, 30), "lat": slice(0, 95)}, 40),
        ({"time": [70, 2], "lat": [0, 5], "lon": [150, 151]}, 2),
        ({"lat": xr.Variable("p", [0, 100]), "lon": xr.Variable("p", [0, 1])}, 144),
        ({dim: xr.Variable("p", [0, 50, -1]) for dim in ("time", "lat", "lon")}, 3),
    ],
    ids=["point", "slices", "lists", "stations", "track"],
)
def test_a_selection_on_dask_decodes_only_the_chunks_that_it_touches(tiled, key, count):
    dataset = xr_geos.open_catalog()[SLV](root=tiled).to_dask()
    assert dataset["T2M"].chunks == ((24, 24, 24), (101,), (153,))
    with mock.patch.object(decoder, "_inflated", wraps=decoder._inflated) as inflate:
        (dataset.isel(key)["T2M"] + 1).compute(scheduler="synchronous")
    assert sum(len(call.args[1]) for call in inflate.call_args_list) == count


def test_the_dask_arrays_mix_with_ordinary_ones_and_can_be_assigned_to(shared_days):
    field = open_granules(shared_days, chunks={})["T2M"]
    tripled = xr.apply_ufunc(np.add, field, 2 * field, dask="parallelized")
    np.testing.assert_allclose(tripled, 3 * plain_values(shared_days, "T2M"), rtol=1e-6)
    field[0] = -1
    assert field[0, 0, 0] == -1


def test_chunks_follow_granules_or_parts_of_them(shared_days, monkeypatch):
    def in_time(chunks):
        return open_granules(shared_days, "2020-01-01T20", "2020-01-03", chunks=chunks).chunks[
            "time"
        ]

    assert [in_time(chunks) for chunks in ({}, "auto", {"time": 30})] == [
        (4, 24, 24),
        (52,),
        (30, 22),
    ]
    monkeypatch.setattr("xr_geos.series.dask_chunks.DASK_CHUNK_BYTES", 10 * 13 * 24 * 4)
    assert in_time({}) == (4, 8, 8, 8, 8, 8, 8)
