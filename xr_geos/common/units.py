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
        "none",
        "unitless",
        "dimensionless",
        "non-dimensional",
        "nondimensional",
        "fraction",
        "layer",
        "level",
        "edge",
        "index",
        "flag",
        "0-1",
        "(0-1)",
        "0=water,1=land,2=ice",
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
# One symbol with its power, and what joins it to the one before, as in "/m2" or " s-1".
_FACTOR = re.compile(
    r"(?P<join> ?[/*] ?|\.(?=[A-Za-z])| |^)"
    r"(?P<symbol>1e-\d{1,2}|1|[A-Za-z_%]+)(?:\^?(?P<power>[+-]?\d{1,2}))?"
)
# A divisor in brackets, as in "kg/(m2 s)".
_BRACKETED_DIVISOR = re.compile(r"/ ?\(([^()/]+)\)")
# A text of this many characters is not a unit, and is not worth parsing.
_LONGEST = 200

#: The symbols that can be converted: each one's size, and what it is in kg, m, s, K and mol.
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
    "umol": (1e-6, "mol"),
    "nmol": (1e-9, "mol"),
    "km": (1e3, "m"),
    "cm": (1e-2, "m"),
    "mm": (1e-3, "m"),
}
# To these a change of case gives another meaning: megametres, gauss, henries and siemens.
_CASED = frozenset({"Mm", "G", "H", "S"})


@lru_cache(maxsize=1024)
def respell(units: str) -> str | None:
    """Rewrite `units` as a product of powers, such as "kg m-2 s-1".

    Return None for a placeholder such as "N/A", and the text unchanged if it is not understood.
    """
    text = " ".join(units.split())
    if text.lower() in _PLACEHOLDERS:
        return None
    if text.lower() in _DIMENSIONLESS:
        return "1"
    text = _PHRASES.get(text, text)
    if len(text) >= _LONGEST:
        return units
    # Soil moisture is a volume per volume; as GEOS writes it, it would parse as m-6.
    factors = _factors(text.replace("m-3 m-3", "m3 m-3"))
    if factors is None:
        return units

    respelled = []
    for symbol, power in factors:
        # One symbol may become several, as "ppbv" becomes "nmol mol-1".
        replacement = _factors(_SYMBOLS.get(symbol, "")) or [(symbol, 1)]
        for new_symbol, new_power in replacement:
            if new_symbol != "1":
                respelled.append((new_symbol, power * new_power))
    return _spell(respelled)


def _spell(factors: list[tuple[str, int]]) -> str:
    """Write symbols and their powers as text, such as "m s-1"."""
    terms = [symbol if power == 1 else f"{symbol}{power}" for symbol, power in factors]
    return " ".join(terms) or "1"


def _factors(text: str, after_slash: int = 0) -> list[tuple[str, int]] | None:
    """Split units into symbols and their powers. Return None if they are not understood.

    In "kg/m2 s" the libraries and the writer disagree on where the seconds go. `after_slash` is
    the sign to give such a power: -1 divides by it, 1 multiplies, and 0 refuses to guess.
    """
    text = _BRACKETED_DIVISOR.sub(_divide_by_each, text.replace("**", "^"))
    factors: list[tuple[str, int]] = []
    position = 0
    has_passed_slash = False
    while position < len(text):
        match = _FACTOR.match(text, position)
        # A "1" with a power is really a number, such as 100.
        if match is None or (match["symbol"] == "1" and match["power"]):
            return None
        if "/" in match["join"]:
            if not factors and not after_slash:
                return None  # Reading "/s" as "1/s" is a guess too.
            sign = -1
            has_passed_slash = True
        elif has_passed_slash:
            if not after_slash:
                return None
            sign = after_slash
        else:
            sign = 1
        factors.append((match["symbol"], sign * int(match["power"] or 1)))
        position = match.end()
    return factors


def _divide_by_each(divisor: re.Match[str]) -> str:
    """Rewrite "/(m2 s)" as "/m2/s"."""
    return "/" + "/".join(re.split(r"[ *]+", divisor[1].strip()))


def units_of(field: xr.DataArray) -> str:
    """Return the field's units, or an empty text if it states none."""
    return str(field.attrs.get("units", "")).strip()


def conversion(stated: str, wanted: str) -> float | None:
    """Return the factor from the `stated` units to the `wanted`, or None if none is known."""
    target = _in_base_units(wanted, after_slash=0)
    if target is None:
        return None
    # Both are pure numbers, but the factor between them depends on the gas.
    if {_ratio_of(stated), _ratio_of(wanted)} == {"kg", "mol"}:
        return None
    wanted_size, wanted_powers = target
    # Of the two readings of a text like "kg/m2 s", at most one measures what is wanted.
    for sign in (-1, 1):
        reading = _in_base_units(stated, after_slash=sign)
        if reading is not None:
            size, powers = reading
            if powers == wanted_powers:
                return size / wanted_size
    return None


def _ratio_of(units: str) -> str | None:
    """Return the base unit that cancels in a ratio: "kg" for "g kg-1", and "mol" for "ppbv"."""
    factors = _factors(respell(units) or "") or []
    if sorted(power for _, power in factors) != [-1, 1]:
        return None
    bases = set()
    for symbol, _ in factors:
        _, base = _MEASURES.get(symbol, (1.0, symbol))
        bases.add(base)
    return bases.pop() if len(bases) == 1 else None


def implied_units(units: str, description: str) -> str:
    """Return a field's units, where a mixing ratio's description may have to tell them.

    A plain "1" does not say whether a ratio is by moles or by mass. If nothing does, return "".
    """
    if respell(units) not in (None, "1"):
        # A ratio of volumes is one of moles, but would otherwise pass for one of masses too.
        return "mol mol-1" if respell(units) in ("v v-1", "m3 m-3") else units
    words = description.lower().replace("_", " ")
    if "volume mixing ratio" in words or "mole fraction" in words:
        return "mol mol-1"
    if "mass mixing ratio" in words or "mass fraction" in words:
        return "kg kg-1"
    return ""


def factor_to(field: xr.DataArray, units: str) -> float:
    """Return the factor that puts `field` in `units`. One without units is taken to be in them."""
    stated = units_of(field)
    factor = conversion(stated, units) if stated else 1.0
    if factor is None:
        raise BadRequestError(
            f"{field.name} is in {stated!r}, which is not a known multiple of {units}.",
            advice=[f"Convert it to {units} and set its units attribute."],
        )
    return factor


def times_column_mass(units: str) -> tuple[str, float]:
    """Return the units of a field times kg m-2, and a factor to multiply its values by.

    The factor is 1, except that it turns grams per kilogram into kilograms per kilogram.
    """
    factors = _factors(units, after_slash=-1)
    if factors is None or any(symbol.startswith("1e") for symbol, _ in factors):
        return f"({units}) kg m-2", 1.0
    if "mol-1" in units.split():
        # Cancelling would pass a volume mixing ratio off as the mass of the gas.
        return f"{units} kg m-2", 1.0

    powers: Counter[str] = Counter()
    for symbol, power in factors:
        if symbol != "1":
            powers[symbol] += power
    scale = 1.0
    # `update` adds to a Counter's powers, and so multiplies the units.
    if powers["g"] == 1 and powers["kg"] == -1:
        scale = 1e-3
        powers.update(g=-1, kg=1)
    powers.update(kg=1, m=-2)
    remaining = [(symbol, power) for symbol, power in powers.items() if power]
    return _spell(sorted(remaining, key=_writing_order)), scale


def _writing_order(factor: tuple[str, int]) -> tuple[bool, bool]:
    """Sort positive powers before negative ones, and metres first among each."""
    symbol, power = factor
    return power < 0, symbol != "m"


@lru_cache(maxsize=256)
def _in_base_units(units: str, after_slash: int) -> tuple[float, dict[str, int]] | None:
    """Return the size of `units` in kg, m, s and K, and the power of each of those.

    A symbol that is not in the table counts as a base unit of its own. See `_factors` for
    `after_slash`.
    """
    respelled = respell(units)
    factors = _factors(respelled, after_slash) if respelled else None
    if factors is None:
        return None
    size = 1.0
    powers: Counter[str] = Counter()
    for symbol, power in factors:
        keeps_case = symbol in _MEASURES or symbol in _CASED
        spelling = symbol if keeps_case else symbol.lower()
        symbol_size, bases = _MEASURES.get(spelling, (1.0, symbol))
        size *= symbol_size**power
        for base, base_power in _factors(bases) or ():
            if base != "1":
                powers[base] += power * base_power
    return size, {base: power for base, power in powers.items() if power}


_SOUTH_OR_WEST = re.compile(r"(?:deg[a-z]*[ _]|° ?)?(?:s|south|w|west)|deg[a-z]*(?-i:[SW])", re.I)


def is_reversed(units: Any) -> bool:
    """Return whether the units count south or west: degree_south, degrees_W, deg S, or just S."""
    return bool(_SOUTH_OR_WEST.fullmatch(str(units).strip()))
