"""What is taken for a path, for a URL, and for a gap in the record."""

import os

import pytest

from tests.support.files import geos
from xr_geos import (
    BadRequestError,
)
from xr_geos.sources.bad_files import NotStagedError
from xr_geos.sources.locations import Url, is_gap, is_url


def test_a_file_on_tape_is_no_gap():
    assert not is_gap(Url("http://127.0.0.1:9/a.nc"), NotStagedError("on tape"))


def test_an_opendap_address_with_a_constraint():
    with pytest.raises(BadRequestError, match="has a constraint"):
        geos("dap2://127.0.0.1:9/a.nc4?T2M[0:1]")


def test_local_files_by_other_names(days):
    assert not is_url(str(days[0]))
    assert not is_url(days[0].as_uri())
    expected = geos(days[0]).T2M
    assert geos(days[0].as_uri()).T2M.equals(expected)
    with open(os.open(days[0], os.O_RDONLY), "rb") as file:
        assert geos(file).T2M.equals(expected)
