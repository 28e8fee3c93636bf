"""Respells units so that UDUNITS and pint read them alike. Nothing is ever rescaled."""

import re
from functools import lru_cache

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


def _factors(text: str) -> list[tuple[str, int]] | None:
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
        # In "kg/m2 s" the libraries and the writer disagree on where the seconds go.
        if (divided and not divides) or (divides and not factors):
            return None
        divided, position = divides, match.end()
        factors.append((match["symbol"], int(match["power"] or 1) * (-1 if divides else 1)))
    return factors
