import pickle
from unittest import mock

import pytest
from numpy.testing import assert_array_equal

import xr_geos
from tests.support.files import geos, plain_values
from xr_geos import samples
from xr_geos.formats.chunks import ChunkedStorage

NAMES = ["PS", "QV2M", "SLP", "T2M", "TS", "U10M"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fp")
    return samples.write_granule(
        "DFPT1NXSLV", "2020-01-01", folder, variables=NAMES, full_size=True
    )


@pytest.fixture
def read():
    """The variables that have been inflated."""
    previous = xr_geos.set_threads(2)
    with mock.patch.object(
        ChunkedStorage, "read", autospec=True, side_effect=ChunkedStorage.read
    ) as spy:
        yield lambda: sorted(call.args[0].variable for call in spy.call_args_list)
    xr_geos.set_threads(previous)


@pytest.mark.parametrize("order", [NAMES, NAMES[::-2], NAMES[::2]])
def test_fields_at_a_steady_pace_are_read_ahead_and_once(path, read, order):
    dataset = geos(path)
    for count, name in enumerate(order, 1):
        assert_array_equal(dataset[name], plain_values([path], name))
        assert count != 2 or read() == sorted(order[:3])
    assert read() == sorted(order)


def test_a_wrong_guess_changes_no_value(path, read):
    dataset = geos(path, cache=False)
    for name, rows in zip(
        NAMES, (slice(5), slice(5), slice(5, 10), [7, 2, 3], slice(5), 0), strict=True
    ):
        assert_array_equal(dataset[name][0, rows], plain_values([path], name)[0, rows])


def test_a_damaged_field_that_was_not_asked_for_stops_nothing(path, read, tmp_path):
    data = bytearray(path.read_bytes())
    data[-100_000:-99_000] = bytes(1000)
    dataset = geos(bytes(data))
    assert_array_equal(dataset[NAMES[3:5]].load()["TS"], plain_values([path], "TS"))
    with pytest.raises(xr_geos.BadFileError, match="U10M"):
        dataset["U10M"].load()


def test_a_field_is_pickled_without_the_others(path):
    assert b"U10M" not in pickle.dumps(geos(path)["PS"].variable)
