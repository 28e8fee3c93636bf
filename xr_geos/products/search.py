"""Finds variables by the words that describe them."""

import re
from collections.abc import Iterable
from functools import cache

import pandas as pd

from xr_geos.errors import BadRequestError
from xr_geos.products.derived import ENTRIES
from xr_geos.products.describe import cadence_text
from xr_geos.products.model import Collection, Variable
from xr_geos.products.registry import collections
from xr_geos.products.standard_names import standard_name_for

_Words = frozenset[str]

_COLUMNS = ["collection", "variable", "description", "units"]
_FILLER = frozenset({"a", "an", "and", "at", "for", "from", "in", "of", "the", "to"})
# Applied to descriptions and queries alike, so that either spelling finds the other.
_SPELLINGS = {
    "aod": "aerosol optical depth",
    "aot": "aerosol optical depth",
    "bc": "black carbon",
    "br": "brown carbon",
    "dewpoint": "dew point",
    "m": "meter",
    "mb": "hpa",
    "meridional": "northward",
    "metre": "meter",
    "oc": "organic carbon",
    "solar": "shortwave",
    "sulphate": "sulfate",
    "sulphur": "sulfur",
    "vapour": "vapor",
    "zonal": "eastward",
}
_SHORTEST_PREFIX = 3


def search(words: str | Iterable[str], product: str | None = None) -> pd.DataFrame:
    """The variables that match all of `words`, best first.

    A word may be, or begin, a word of a variable's name, description, note or CF name. Others,
    such as ``monthly`` or an ESDT, narrow down the collection. Case, hyphens and order do not
    count. The columns are collection (the ESDT), variable, description and units.
    """
    text = words if isinstance(words, str) else " ".join(words)
    wanted = _words(text)
    if not wanted:
        raise BadRequestError(f"Nothing to search for in {text!r}. Try '2-meter temperature'.")
    ranked = []
    for collection in collections(product):
        context = _words(f"{collection.esdt} {collection.name} {cadence_text(collection.cadence)}")
        derived = (entry.as_variable(collection) for entry in ENTRIES.values())
        for variable in (*collection.variables.values(), *filter(None, derived)):
            if rank := _rank(wanted, variable, context):
                ranked.append((rank, _composite_last(collection), collection.esdt, variable))
    ranked.sort(key=lambda match: match[:2])
    rows = [(esdt, v.name, v.description, v.units) for _, _, esdt, v in ranked]
    return pd.DataFrame(rows, columns=_COLUMNS)


def _rank(wanted: _Words, variable: Variable, context: _Words) -> tuple[int, ...] | None:
    """How far the variable is from what was asked, or None if it does not match."""
    names, described, related = _vocabulary(variable)
    known = described.union(related, *names)
    if not all(word in context or _occurs(word, known) for word in wanted):
        return None
    return (
        not any(name <= wanted for name in names),
        sum(word not in described and word not in context for word in wanted),
        len(described - wanted),
        len(variable.name),
    )


def _composite_last(collection: Collection) -> int:
    return (None, "monthly", "diurnal").index(collection.cadence.composite)


def _occurs(word: str, known: _Words) -> bool:
    if len(word) < _SHORTEST_PREFIX or word.isdigit():
        return word in known
    return any(other.startswith(word) for other in known)


@cache
def _vocabulary(variable: Variable) -> tuple[list[_Words], _Words, _Words]:
    """The words of a variable's names, of its description, and of its CF name and note."""
    names = [_words(name) for name in (variable.name, variable.former_name) if name]
    standard_name = standard_name_for(variable.description, variable.units, variable.name) or ""
    return names, _words(variable.description), _words(f"{standard_name} {variable.note}")


def _words(text: str) -> _Words:
    # Split 2m, 850hPa and PM2.5, but not T2M.
    text = re.sub(r"\b(\d+)(m|mb|hpa|nm)\b", r"\1 \2", text.lower())
    text = re.sub(r"\bpm(?=\d+\.\d)", "pm ", text)
    words = (_singular(word) for word in re.findall(r"\d+\.\d+|[^\W_]+", text))
    return frozenset(" ".join(_SPELLINGS.get(word, word) for word in words).split()) - _FILLER


def _singular(word: str) -> str:
    is_plural = len(word) > 4 and word.endswith("s") and not word.endswith(("ss", "is", "us"))
    return word[:-1] if is_plural else word
