"""Conversions between units."""

import pytest

from xr_geos.common.units import conversion


@pytest.mark.parametrize(
    ("stated", "wanted", "factor"),
    [
        ("HPA", "Pa", 100),
        ("millibars", "Pa", 100),
        ("g/kg", "1", 1e-3),
        ("J kg-1", "m2 s-2", 1),
        ("m**2 s**-2", "m2 s-2", 1),
        ("kg/m2 s", "kg m-2 s-1", 1),
        ("kg*K/s/m^2", "kg K m-2 s-1", 1),
        ("mm/hr", "m s-1", 1e-3 / 3600),
        ("K day-1", "K/s", 1 / 86400),
        ("1/s", "s-1", 1),
        ("degC", "K", None),
        ("Mm", "m", None),
        ("W m-2", "kg m-2 s-1", None),
        ("unknown", "1", None),
    ],
)
def test_units_convert(stated, wanted, factor):
    assert conversion(stated, wanted) == pytest.approx(factor)
