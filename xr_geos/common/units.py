"""Units as products of powers: respelled so that UDUNITS and pint agree, and converted."""

import re
from collections import Counter
from functools import lru_cache
from typing import Any

import xarray as xr

from xr_geos.errors import BadRequestError

# Words that stand where a unit should be.
_PLACEHOLDERS = frozenset({"", "na", "n/a", "unknown", "units", "unit", "-", "?"})
_DIMENSIONLESS = frozenset(
    {
        *("none", "unitless", "dimensionless", "non-dimensional", "nondimensional", "fraction"),
        *("layer", "level", "edge", "index", "flag", "0-1", "(0-1)", "0=water,1=land,2=ice"),
    }
)
# Spellings of the older products that are no product of symbols, or that read as something else:
# to both libraries "C" is a coulomb.
_PHRASES = {
    "C": "degC",
    "deg C": "degC",
    "deg K": "K",
    "k/hour": "K/hour",
    "W/M2": "W/m2",
    "(m/s)^2": "m2/s2",
    "(m/sec)^2": "m2/s2",
    "m-g/s-kg": "m g/s/kg",
    "m-K/s": "m K/s",
    "m2s-2": "m2/s2",
    "m2kg-1s-1": "m2/kg/s",
    "mm water equivalent": "mm",
    "percent of field capacity": "%",
}
# A Dobson unit is a milli-atmosphere-centimetre. pint has no name for it, and takes no numeric
# factor in a unit; the same goes for parts per billion.
_DOBSON = "matm cm atm-1"
_SYMBOLS = {
    "Dobsons": _DOBSON,
    "Dobson": _DOBSON,
    "dobsons": _DOBSON,
    "dobson": _DOBSON,
    "DU": _DOBSON,
    "1e-9": "nmol mol-1",
    "1e-09": "nmol mol-1",
    "ppbv": "nmol mol-1",
    "1e-6": "umol mol-1",
    "1e-06": "umol mol-1",
    "ppmv": "umol mol-1",
    "Kg": "kg",
    # The GrADS server writes in lower case.
    **{symbol.lower(): symbol for symbol in ("K", "W", "N", "J", "Pa", "hPa")},
    "gpm": "m",
    "degK": "K",
    # To both libraries "mb" is a millibarn.
    "mb": "hPa",
    "mbar": "hPa",
    "hP": "hPa",
    "millibar": "hPa",
    "millibars": "hPa",
    "hr": "h",
    "hour": "h",
    "sec": "s",
}
_FACTOR = re.compile(
    r"(?P<join> ?[/*] ?|\.(?=[A-Za-z])| |^)"
    r"(?P<symbol>1e-\d{1,2}|1|[A-Za-z_%]+)(?:\^?(?P<power>[+-]?\d{1,2}))?"
)
_LONGEST = 200

#: The symbols that can be converted: each one's size, and what it is in kg, m, s and K.
_MEASURES = {
    **{base: (1.0, base) for base in ("kg", "m", "s", "K")},
    **dict.fromkeys(("pa", "pascal", "pascals"), (1.0, "kg m-1 s-2")),
    **dict.fromkeys(("hpa", "mb", "mbar", "millibar", "millibars"), (100.0, "kg m-1 s-2")),
    **dict.fromkeys(("gpm", "meter", "meters", "metre", "metres"), (1.0, "m")),
    **dict.fromkeys(("h", "hr", "hour"), (3600.0, "s")),
    "sec": (1.0, "s"),
    **dict.fromkeys(("d", "day"), (86400.0, "s")),
    "kpa": (1000.0, "kg m-1 s-2"),
    "j": (1.0, "kg m2 s-2"),
    "W": (1.0, "kg m2 s-3"),
    "g": (1e-3, "kg"),
    **dict.fromkeys(("ug", "µg", "μg"), (1e-9, "kg")),
    "km": (1e3, "m"),
    "cm": (1e-2, "m"),
    "mm": (1e-3, "m"),
}
# To these a change of case gives another meaning: megametres, gauss, henries and siemens.
_CASED = frozenset({"Mm", "G", "H", "S"})


@lru_cache(maxsize=1024)
def respell(units: str) -> str | None:
    """`units` as a product of powers, or None for a placeholder. What is not understood stays."""
    text = " ".join(units.split())
    if text.lower() in _PLACEHOLDERS:
        return None
    if text.lower() in _DIMENSIONLESS:
        return "1"
    text = _PHRASES.get(text, text)
    # Soil moisture is a volume per volume; as GEOS writes it, it would parse as m-6.
    factors = _factors(text.replace("m-3 m-3", "m3 m-3")) if len(text) < _LONGEST else None
    if factors is None:
        return units
    expanded = [
        (part, power * inner)
        for symbol, power in factors
        for part, inner in _factors(_SYMBOLS.get(symbol, "")) or [(symbol, 1)]
        if part != "1"
    ]
    return " ".join(f"{part}{power if power != 1 else ''}" for part, power in expanded) or "1"


def _factors(text: str, after_slash: int = 0) -> list[tuple[str, int]] | None:
    """Each symbol and its power.

    In "kg/m2 s" the libraries and the writer disagree on where the seconds go, so that is not
    understood unless `after_slash` gives the sign of such a power.
    """
    text = re.sub(
        r"/ ?\(([^()/]+)\)",
        lambda group: "/" + "/".join(re.split(r"[ *]+", group[1].strip())),
        text.replace("**", "^"),
    )
    factors: list[tuple[str, int]] = []
    position, divided = 0, False
    while position < len(text):
        match = _FACTOR.match(text, position)
        if match is None or (match["symbol"] == "1" and match["power"]):
            return None
        divides = "/" in match["join"]
        sign = -1 if divides else after_slash if divided else 1
        if not sign or (divides and not factors and not after_slash):
            return None
        divided, position = divided or divides, match.end()
        factors.append((match["symbol"], int(match["power"] or 1) * sign))
    return factors


def units_of(field: xr.DataArray) -> str:
    """The field's units; empty if it states none."""
    return str(field.attrs.get("units", "")).strip()


def conversion(stated: str, wanted: str) -> float | None:
    """What turns numbers in the `stated` units into the `wanted`; None if nothing is known to."""
    target = _in_base_units(wanted, 0)
    # Of two readings of an ambiguous string, at most one measures what is wanted.
    for reading in (_in_base_units(stated, -1), _in_base_units(stated, 1)):
        if reading and target and reading[1] == target[1]:
            return reading[0] / target[0]
    return None


def factor_to(field: xr.DataArray, units: str) -> float:
    """What to multiply `field` by to get `units`. A field without units is taken to be in them."""
    stated = units_of(field)
    factor = conversion(stated, units) if stated else 1.0
    if factor is None:
        raise BadRequestError(
            f"{field.name} is in {stated!r}, which is not a known multiple of {units}. "
            f"Convert it to {units} and set its units attribute."
        )
    return factor


def times_column_mass(units: str) -> tuple[str, float]:
    """The units of a field times kg m-2, and a factor that turns grams per kilogram into kg."""
    factors = _factors(units, -1)
    if factors is None or any(symbol.startswith("1e") for symbol, _ in factors):
        return f"({units}) kg m-2", 1.0
    if "mol-1" in units.split():
        # Cancelling would pass a volume mixing ratio off as the mass of the gas.
        return f"{units} kg m-2", 1.0
    factor = 1.0
    product: Counter[str] = Counter()
    for symbol, power in factors:
        product[symbol] += power * (symbol != "1")
    if (product["g"], product["kg"]) == (1, -1):
        factor = 1e-3
        product.update(g=-1, kg=1)
    product.update(kg=1, m=-2)
    ordered = sorted(product.items(), key=lambda item: (item[1] < 0, item[0] != "m"))
    return " ".join(f"{name}{'' if n == 1 else n}" for name, n in ordered if n) or "1", factor


@lru_cache(maxsize=256)
def _in_base_units(units: str, after_slash: int) -> tuple[float, dict[str, int]] | None:
    factors = _factors(respell(units) or "?", after_slash)
    size, powers = 1.0, Counter[str]()
    for symbol, power in factors or ():
        folded = symbol if symbol in _MEASURES or symbol in _CASED else symbol.lower()
        scale, bases = _MEASURES.get(folded, (1.0, symbol))
        size *= scale**power
        for base, inner in _factors(bases) or ():
            powers[base] += power * inner * (base != "1")
    return None if factors is None else (size, {base: n for base, n in powers.items() if n})


_SOUTH_OR_WEST = re.compile(r"(?:deg[a-z]*[ _]|° ?)?(?:s|south|w|west)|deg[a-z]*(?-i:[SW])", re.I)


def is_reversed(units: Any) -> bool:
    """Whether they count south or west: degree_south, degrees_W, deg S, or just S."""
    return bool(_SOUTH_OR_WEST.fullmatch(str(units).strip()))
