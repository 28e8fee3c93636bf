"""Finds variables by the words that describe them."""

import re
from collections.abc import Iterable
from functools import cache, lru_cache

import pandas as pd

from xr_geos.errors import BadRequestError
from xr_geos.products.derived import ENTRIES, HIGHEST_WIND, Derived, find_derived, row_of
from xr_geos.products.describe import cadence_text
from xr_geos.products.model import Collection, Variable
from xr_geos.products.registry import collections, preference, product_of
from xr_geos.products.standard_names import standard_name_for
from xr_geos.products.tables import read_table

_Words = frozenset[str]

_COLUMNS = ["collection", "variable", "description", "units"]
_FILLER = frozenset({"a", "an", "and", "at", "for", "from", "in", "of", "the", "to"})
_SHORTEST_PREFIX = 3


def search(words: str | Iterable[str], product: str | None = None) -> pd.DataFrame:
    """Find variables by what they are called, or by everyday words for them.

    The best match comes first: the usual field for a word such as "rainfall" or "GHI", and then
    others from current products, with hourly surface fields ahead. Each variable is listed once
    before its copies in other collections are.

    Parameters
    ----------
    words
        All must match, in any order and letter case. A word may also be the start of one, or
        narrow down the collection, as "monthly" or a short name does.
    product
        Look only in this product, such as "merra2".

    Returns
    -------
    pandas.DataFrame
        The columns are collection (its short name), variable, description and units.

    Examples
    --------
    >>> xr_geos.search("solar radiation").loc[0, ["collection", "variable"]].tolist()
    ['M2T1NXRAD', 'SWGDN']
    """
    text = words if isinstance(words, str) else " ".join(words)
    wanted = _words(text)
    if not wanted:
        raise BadRequestError(f"Nothing to search for in {text!r}. Try '2-meter temperature'.")
    entries = {**ENTRIES, **{entry.name: entry for entry in _winds_named(text)}}.values()
    ranked = []
    for collection in collections(product):
        context = _words(f"{collection.esdt} {collection.name} {cadence_text(collection.cadence)}")
        meant = _meant(wanted, context)
        derived = filter(None, (entry.as_variable(collection) for entry in entries))
        for variable in (*collection.variables.values(), *derived):
            if rank := _rank(wanted, variable, collection, context, meant):
                ranked.append((rank, collection.esdt, variable))
    ranked.sort(key=lambda match: match[0])
    found = pd.DataFrame(
        [(esdt, v.name, v.description, v.units) for _, esdt, v in ranked], columns=_COLUMNS
    )
    is_copy = found["variable"].duplicated()
    return pd.concat([found[~is_copy], found[is_copy]], ignore_index=True)


def everyday_words(collection: Collection) -> list[str]:
    """The phrases for which one of the collection's variables is the usual field."""
    rows = (row for row in _everyday_rows() if row_of(collection, row["variables"].split()[0]))
    return [phrase for row in rows for phrase in row["phrases"].split("|")]


def _winds_named(text: str) -> list[Derived]:
    """Winds can be derived at any height, so they are made for the heights that are asked for."""
    heights = re.findall(r"(?<![\d.])(\d{1,3}) ?-?(?:m|met[er]{2}s?)\b", text.lower())
    names = (
        f"wind_{kind}_{h}m"
        for h in heights
        if 0 < int(h) <= HIGHEST_WIND
        for kind in ("speed", "direction")
    )
    return list(filter(None, map(find_derived, names)))


def _meant(wanted: _Words, context: _Words) -> list[str]:
    """The variables of the longest everyday phrase that is all that the context leaves over."""
    fitting = [phrase for phrase in _phrases_within(wanted) if wanted - phrase <= context]
    return _everyday()[max(fitting, key=len)] if fitting else []


@lru_cache(maxsize=8)
def _phrases_within(wanted: _Words) -> list[_Words]:
    return [phrase for phrase in _everyday() if phrase <= wanted]


@cache
def _everyday_rows() -> list[dict[str, str]]:
    return read_table("everyday")


@cache
def _everyday() -> dict[_Words, list[str]]:
    return {
        _words(phrase): row["variables"].split()
        for row in _everyday_rows()
        for phrase in row["phrases"].split("|")
    }


@cache
def _spellings() -> dict[str, str]:
    return {row["word"]: row["taken_for"] for row in read_table("spellings")}


def _rank(
    wanted: _Words, variable: Variable, collection: Collection, context: _Words, meant: list[str]
) -> tuple[object, ...] | None:
    """How far the variable is from what was asked, or None if it does not match."""
    names, described, related = _vocabulary(variable)
    cadence = collection.cadence
    place = (
        (None, "monthly", "diurnal").index(cadence.composite),
        collection.vertical is not None,
        cadence.step != 60 and cadence.sampling != "constant",
    )
    if variable.variance_of and wanted.isdisjoint(_words("var variance")):
        return None
    product, usual = product_of(collection).rank, preference(collection)
    if variable.name in meant:
        return 0, meant.index(variable.name), product, cadence.sampling != "constant", place, usual
    known = described.union(related, *names)
    if not all(word in context or _occurs(word, known) for word in wanted):
        return None
    name = next((name for name in names if name <= wanted), frozenset())
    return (
        1,
        not name,
        sum(not _occurs(word, described) and word not in context for word in wanted - name),
        product,
        place[:2],
        len(described - wanted),
        place,
        len(variable.name),
        usual,
    )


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
    return frozenset(" ".join(_spellings().get(word, word) for word in words).split()) - _FILLER


def _singular(word: str) -> str:
    is_plural = len(word) > 4 and word.endswith("s") and not word.endswith(("ss", "is", "us"))
    return word[:-1] if is_plural else word
