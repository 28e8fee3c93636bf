"""Finds variables by the words that describe them.

A variable matches in one of two ways. everyday.tsv may name it as the usual field for a phrase,
such as "rainfall". Or each word of the query may occur in its names, its description, or the name
and cadence of its collection.
"""

import re
from collections.abc import Iterable, Mapping
from functools import cache, lru_cache
from typing import NamedTuple

import pandas as pd

from xr_geos.errors import BadRequestError
from xr_geos.products.derived import ENTRIES, HIGHEST_WIND, Derived, find_derived, row_of
from xr_geos.products.describe import cadence_text, description_text
from xr_geos.products.model import Collection, Variable
from xr_geos.products.registry import collections, preference, product_of
from xr_geos.products.standard_names import standard_name_for
from xr_geos.products.tables import read_table

_Words = frozenset[str]
_SortKey = tuple[object, ...]

_COLUMNS = ["collection", "variable", "description", "units"]
_FILLER = frozenset({"a", "an", "and", "at", "for", "from", "in", "of", "the", "to"})
_VARIANCE_WORDS = frozenset({"var", "variance"})
_SURFACE_WORDS = frozenset({"surface", "ground"})
#: A shorter word must match a whole word, not only the start of one.
_SHORTEST_PREFIX = 3
#: Such as "80m", "80 m" or "80-metre".
_HEIGHT = re.compile(r"(?<![\d.])(\d{1,3}) ?-?(?:m|met[er]{2}s?)\b")
#: The first item of a sort key, which puts the usual fields before all other matches.
_USUAL_FIELD = 0
_OTHER_MATCH = 1


class _SearchHit(NamedTuple):
    sort_key: _SortKey
    esdt: str
    variable: Variable
    #: How the variable differs from what was asked for, if it does.
    note: str = ""


class _UsualFields(NamedTuple):
    """What everyday.tsv gives for a phrase."""

    #: The best first.
    names: list[str]
    #: For each variable that is not quite what the phrase means, how it differs.
    notes: Mapping[str, str]
    #: The key of the product that comes first, if that is not the usual one.
    product: str


class _Vocabulary(NamedTuple):
    """The words by which a variable can be found."""

    #: Those of its name, and those of its former name.
    names: list[_Words]
    description: _Words
    #: Those above, and those of its CF name and its note.
    everything: _Words


def search(words: str | Iterable[str], product: str | None = None) -> pd.DataFrame:
    """Find variables by what they are called, or by everyday words for them.

    The best match comes first: the usual field for a word such as "rainfall" or "GHI", and then
    others from current products, with hourly surface fields ahead. Each variable is listed once
    before its copies in other collections are. Where an everyday word leads to a field that is
    not quite the same thing, the description says so.

    Parameters
    ----------
    words
        All must match, in any order and letter case. A word may also be the start of one, or
        narrow down the collection, as "monthly", "forecast" or a short name does.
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
        raise BadRequestError(
            f"Nothing to search for in {text!r}.", advice=["Try '2-meter temperature'."]
        )
    winds = _unlisted_winds(text)
    hits = []
    for collection in collections(product):
        hits += _search_collection(wanted, collection, winds)
    hits.sort(key=lambda hit: hit.sort_key)

    rows = [(hit.esdt, hit.variable.name, _description(hit), hit.variable.units) for hit in hits]
    found = pd.DataFrame(rows, columns=_COLUMNS)
    is_copy = found["variable"].duplicated()
    return pd.concat([found[~is_copy], found[is_copy]], ignore_index=True)


def everyday_words(collection: Collection) -> list[str]:
    """Return the phrases for which one of the collection's variables is the usual field."""
    phrases = []
    for row in _everyday_rows():
        usual_name = row["variables"].split()[0]
        if row_of(collection, usual_name):
            phrases += row["phrases"].split("|")
    return phrases


def _description(hit: _SearchHit) -> str:
    description = description_text(hit.variable)
    return f"{description} ({hit.note})" if hit.note else description


def _unlisted_winds(text: str) -> list[Derived]:
    """Return the derived winds for each height in `text`. There are too many to list them all."""
    winds = {}
    for height in _HEIGHT.findall(text.lower()):
        if not 0 < int(height) <= HIGHEST_WIND:
            continue
        for quantity in ("speed", "direction"):
            wind = find_derived(f"wind_{quantity}_{height}m")
            if wind and wind.name not in ENTRIES:
                winds[wind.name] = wind
    return list(winds.values())


@cache
def _listed_variables(collection: Collection) -> list[Variable]:
    """Return the collection's stored variables, and those of `ENTRIES` that it can give."""
    return [*collection.variables.values(), *_derived_in(collection, ENTRIES.values())]


def _derived_in(collection: Collection, entries: Iterable[Derived]) -> list[Variable]:
    rows = [entry.as_variable(collection) for entry in entries]
    return [row for row in rows if row]


def _search_collection(
    wanted: _Words, collection: Collection, winds: list[Derived]
) -> list[_SearchHit]:
    """Return the collection's variables that match, stored or derived."""
    variables = _listed_variables(collection) + _derived_in(collection, winds)
    if wanted.isdisjoint(_VARIANCE_WORDS):
        # Every monthly mean has a variance beside it, which few people are looking for.
        variables = [variable for variable in variables if not variable.variance_of]

    collection_words = _collection_words(collection)
    usual = _usual_fields(wanted, collection_words)
    # Words such as "monthly" describe the collection, so the variable need not have them.
    variable_words = wanted - collection_words
    hits = []
    for variable in variables:
        if usual and variable.name in usual.names:
            key = _key_of_usual_field(usual, variable, collection)
            note = _note_on_usual_field(usual, wanted, variable, collection)
            hits.append(_SearchHit(key, collection.esdt, variable, note))
        elif all(_occurs(word, _vocabulary(variable).everything) for word in variable_words):
            key = _key_of_other_match(wanted, variable_words, variable, collection)
            hits.append(_SearchHit(key, collection.esdt, variable))
    return hits


def _collection_words(collection: Collection) -> _Words:
    """Return the words by which a query can narrow itself down to this collection."""
    text = f"{collection.esdt} {collection.name} {cadence_text(collection.cadence)}"
    if collection.has_forecasts:
        text += " forecast"
    return _words(text)


def _usual_fields(wanted: _Words, collection_words: _Words) -> _UsualFields | None:
    """Return the variables of the longest everyday phrase in the query, if it has one.

    A phrase counts only if the rest of the query describes the collection: "monthly rainfall"
    asks for rainfall, and "rainfall evaporation" does not.
    """
    phrases = [phrase for phrase in _phrases_within(wanted) if wanted - phrase <= collection_words]
    if not phrases:
        return None
    return _everyday()[max(phrases, key=len)]


def _note_on_usual_field(
    usual: _UsualFields, wanted: _Words, variable: Variable, collection: Collection
) -> str:
    if collection.vertical is not None and not wanted.isdisjoint(_SURFACE_WORDS):
        return "on levels through the atmosphere, not a surface field"
    return usual.notes.get(variable.name, "")


def _key_of_usual_field(
    usual: _UsualFields, variable: Variable, collection: Collection
) -> _SortKey:
    """Return the sort key of a variable that a row of everyday.tsv names."""
    return (
        _USUAL_FIELD,
        usual.names.index(variable.name),
        collection.product != usual.product,
        product_of(collection).rank,
        collection.cadence.sampling != "constant",
        _plain_surface_fields_first(collection),
        _hourly_first(collection),
        preference(collection),
    )


def _key_of_other_match(
    wanted: _Words, variable_words: _Words, variable: Variable, collection: Collection
) -> _SortKey:
    """Return the sort key of a variable that has all of `variable_words` in its vocabulary."""
    vocabulary = _vocabulary(variable)
    name_in_query = next((name for name in vocabulary.names if name <= wanted), frozenset())
    # These matched only the CF name, the note or the start of a name, which is weaker evidence.
    indirect_words = [
        word for word in variable_words - name_in_query if not _occurs(word, vocabulary.description)
    ]
    # With fewer of these, the description is closer to the query.
    unasked_words = vocabulary.description - wanted
    return (
        _OTHER_MATCH,
        not name_in_query,
        len(indirect_words),
        product_of(collection).rank,
        _plain_surface_fields_first(collection),
        len(unasked_words),
        _hourly_first(collection),
        len(variable.name),
        preference(collection),
    )


def _plain_surface_fields_first(collection: Collection) -> _SortKey:
    """Sort monthly and diurnal means last, and within each kind, collections with levels."""
    composite = (None, "monthly", "diurnal").index(collection.cadence.composite)
    return composite, collection.vertical is not None


def _hourly_first(collection: Collection) -> bool:
    """Sort hourly collections and constants before the others."""
    cadence = collection.cadence
    return cadence.step != 60 and cadence.sampling != "constant"


def _occurs(word: str, known: _Words) -> bool:
    """Whether `word` is one of the `known` words, or the start of one."""
    if len(word) < _SHORTEST_PREFIX or word.isdigit():
        return word in known
    return any(other.startswith(word) for other in known)


@cache
def _vocabulary(variable: Variable) -> _Vocabulary:
    names = [_words(name) for name in (variable.name, variable.former_name) if name]
    description = _words(variable.description)
    standard_name = standard_name_for(variable.description, variable.units, variable.name) or ""
    related = _words(f"{standard_name} {variable.note}")
    return _Vocabulary(names, description, description.union(related, *names))


@lru_cache(maxsize=8)
def _phrases_within(wanted: _Words) -> list[_Words]:
    """Return the everyday phrases of which the query has every word."""
    return [phrase for phrase in _everyday() if phrase <= wanted]


@cache
def _everyday() -> dict[_Words, _UsualFields]:
    """Return the usual variables, by the words of each everyday phrase."""
    by_phrase = {}
    for row in _everyday_rows():
        usual = _UsualFields(row["variables"].split(), _parse_notes(row["notes"]), row["product"])
        for phrase in row["phrases"].split("|"):
            by_phrase[_words(phrase)] = usual
    return by_phrase


def _parse_notes(cell: str) -> dict[str, str]:
    """Return each variable's note, from a text such as "U V: a component|T: not at 2 m"."""
    notes = {}
    for part in cell.split("|"):
        names, _, note = part.partition(": ")
        notes.update(dict.fromkeys(names.split(), note))
    return notes


@cache
def _everyday_rows() -> list[dict[str, str]]:
    return read_table("everyday")


@cache
def _spellings() -> dict[str, str]:
    """Return the spelling that we search under, for each word that has several."""
    return {row["word"]: row["taken_for"] for row in read_table("spellings")}


def _words(text: str) -> _Words:
    """Split a query or a description into words: lower case, singular and spelled one way."""
    # Split 2m, 850hPa and PM2.5, but not T2M.
    text = re.sub(r"\b(\d+)(m|mb|hpa|nm)\b", r"\1 \2", text.lower())
    text = re.sub(r"\bpm(?=\d+\.\d)", "pm ", text)
    words = []
    for word in re.findall(r"\d+\.\d+|[^\W_]+", text):
        singular = _singular(word)
        # One word may be taken for several.
        words += _spellings().get(singular, singular).split()
    return frozenset(words) - _FILLER


def _singular(word: str) -> str:
    is_plural = len(word) > 4 and word.endswith("s") and not word.endswith(("ss", "is", "us"))
    return word[:-1] if is_plural else word
