"""The public functions forward their options by name, so the names must agree."""

import argparse
import inspect

import pytest

import xr_geos
from xr_geos.catalog import GeosSource
from xr_geos.cli.shared import add_series_arguments, series_keywords
from xr_geos.series.request import OPTIONS


@pytest.mark.parametrize(
    ("function", "own_arguments", "options_left_out"),
    [
        (xr_geos.open_collection, {"esdt"}, set()),
        (xr_geos.open_variables, {"product", "cadence", "collections"}, set()),
        (xr_geos.open_granules, {"granules", "collection"}, {"root", "via", "init"}),
        (GeosSource.__init__, {"self", "esdt", "metadata"}, set()),
        (GeosSource.__call__, {"self", "others"}, set()),
    ],
)
def test_no_option_is_accepted_and_then_ignored(function, own_arguments, options_left_out):
    arguments = set(inspect.signature(function).parameters)
    assert arguments - set(OPTIONS) == own_arguments
    assert set(OPTIONS) - arguments == options_left_out


def test_every_flag_of_a_series_is_passed_on():
    parser = argparse.ArgumentParser()
    add_series_arguments(parser)
    args = parser.parse_args(["M2T1NXSLV"])
    assert set(series_keywords(args)) == set(vars(args)) - {"esdt"}
    assert set(series_keywords(args)) <= set(OPTIONS)
