"""The little unit arithmetic that the calculations need, on strings such as ``kg m-2 s-1``."""

import re
from collections import Counter
from collections.abc import Mapping

import xarray as xr

from xr_geos.errors import BadRequestError

#: For each unit that we compute in: the spellings of its multiples, in lower case.
_FACTORS: Mapping[str, Mapping[str, float]] = {
    "Pa": {
        **dict.fromkeys(("pa", "pascal", "pascals"), 1.0),
        **dict.fromkeys(("hpa", "mb", "mbar", "millibar", "millibars"), 100.0),
        "kpa": 1000.0,
    },
    "m": {**dict.fromkeys(("m", "gpm", "meter", "meters", "metre", "metres"), 1.0), "km": 1000.0},
    "m2 s-2": dict.fromkeys(("m2 s-2", "m+2 s-2", "m2/s2", "j kg-1"), 1.0),
}
_POWER = re.compile(r"([A-Za-z%]+)\^?([+-]?\d+)?")


def units_of(field: xr.DataArray) -> str:
    """The field's units; empty if it states none."""
    return str(field.attrs.get("units", "")).strip()


def factor_to(field: xr.DataArray, units: str) -> float:
    """What to multiply `field` by to get `units`. A field without units is taken to be in them."""
    stated = units_of(field)
    factor = _FACTORS[units].get(stated.lower()) if stated else 1.0
    if factor is None:
        raise BadRequestError(
            f"{field.name} is in {stated!r}, which is not a known multiple of {units}. "
            f"Convert it to {units} and set its units attribute."
        )
    return factor


def same_units(first: str, second: str) -> bool:
    """Whether two strings are the same product of powers, however it is written."""
    powers = _powers(first)
    return first == second if powers is None else powers == _powers(second)


def times_column_mass(units: str) -> tuple[str, float]:
    """The units of a field times kg m-2, and a factor that turns grams per kilogram into kg."""
    powers = _powers(units)
    if powers is None:
        return f"({units}) kg m-2", 1.0
    if "mol-1" in units.split():
        # Cancelling would pass a volume mixing ratio off as the mass of the gas.
        return f"{units} kg m-2", 1.0
    factor = 1.0
    product = Counter(powers)
    if (product["g"], product["kg"]) == (1, -1):
        factor = 1e-3
        product.update(g=-1, kg=1)
    product.update(kg=1, m=-2)
    ordered = sorted(product.items(), key=lambda item: (item[1] < 0, item[0] != "m"))
    return " ".join(f"{name}{'' if n == 1 else n}" for name, n in ordered if n) or "1", factor


def _powers(units: str) -> dict[str, int] | None:
    """The exponent of each symbol, or None for a string that is more than such a product."""
    powers: Counter[str] = Counter()
    for position, part in enumerate(units.split("/")):
        for word in part.split():
            if match := _POWER.fullmatch(word):
                powers[match[1]] += int(match[2] or 1) * (-1 if position else 1)
            elif word != "1":
                return None
    return {name: power for name, power in powers.items() if power}
