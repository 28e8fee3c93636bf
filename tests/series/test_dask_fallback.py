"""A change in dask may cost speed, but never an error or a wrong value."""

import sys

import dask.array
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xr_geos.series
from tests.support.files import plain_values
from xr_geos import open_granules, samples
from xr_geos.series import dask_chunks, dask_selections

SUBCLASS = dask_selections._SelectingArray


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    return samples.write_archive(
        "M2T1NXSLV", "2020-01-01", "2020-01-02", folder, variables=["T2M"], bbox=(0, 40, 5, 43)
    )


@pytest.fixture(autouse=True)
def a_fresh_trial():
    dask_chunks._array_maker.cache_clear()
    yield
    dask_chunks._array_maker.cache_clear()


def cannot_be_subclassed(monkeypatch):
    monkeypatch.delattr(xr_geos.series, "dask_selections")
    monkeypatch.setitem(sys.modules, "xr_geos.series.dask_selections", None)


def has_another_constructor(monkeypatch):
    def refuse(*arguments, **keywords):
        raise TypeError("unexpected keyword argument 'meta'")

    monkeypatch.setattr(SUBCLASS, "__init__", refuse)


def is_told_from_the_subclass(monkeypatch):
    monkeypatch.setattr(type(SUBCLASS), "__eq__", lambda cls, other: cls is other)


def keeps_its_name_when_assigned_to(monkeypatch):
    def assign(self, index, value):
        dask.array.Array.__setitem__(self, index, value)
        self.name_of_lazy = self.name

    monkeypatch.setattr(SUBCLASS, "__setitem__", assign)


def test_the_installed_dask_gets_the_fast_arrays(paths):
    assert type(open_granules(paths, chunks={})["T2M"].data) is SUBCLASS


@pytest.mark.parametrize(
    "change",
    [
        cannot_be_subclassed,
        has_another_constructor,
        is_told_from_the_subclass,
        keeps_its_name_when_assigned_to,
    ],
)
def test_a_changed_dask_gets_ordinary_arrays_with_the_right_values(paths, monkeypatch, change):
    change(monkeypatch)
    field = open_granules(paths, chunks={})["T2M"]
    expected = plain_values(paths, "T2M")
    assert type(field.data) is dask.array.Array

    assert_array_equal(field[[30, 2], ::-2, 1], expected[[30, 2], ::-2, 1])
    stations = field.isel(lat=xr.Variable("p", [0, 3]), lon=xr.Variable("p", [2, 1]))
    assert_array_equal(stations, expected[:, [0, 3], [2, 1]])
    assert_array_equal(xr.apply_ufunc(np.add, field, -field, dask="parallelized"), 0)
    field[0] = -1
    assert field[0, 0, 0] == -1
