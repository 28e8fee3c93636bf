"""Looks up products, collections, variables and file names, and explains a name that is wrong."""

import datetime as dt
import difflib
import re
from collections.abc import Iterable, Sequence
from functools import cache, lru_cache
from urllib.parse import unquote

import numpy as np

from xr_geos.common.names import find_name, folded
from xr_geos.common.words import listing
from xr_geos.errors import UnknownNameError
from xr_geos.products.calendar import campaign_starts
from xr_geos.products.model import Collection, GranuleName, Product, Variable
from xr_geos.products.tables import load_collections, load_products

#: A name with the archive's version after it, such as m2t1nxslv.5.12.4 or m2t1nxslv_v5_12_4.
_VERSIONED = re.compile(r"(?P<name>\w+?)[._ -]v?(?P<version>\d+(?:[._]\d+)*)")
_WORD = re.compile(r"[\w.]+")
#: What people leave out of a product's name: "CF 2" is GEOS-CF v2, and "FP" is GEOS FP.
_OPTIONAL_IN_PRODUCT = re.compile(r"^geos(?=[a-z])|(?:version|v)0?(?=\d$)")
#: File names can come from a file's attributes, so a limit keeps the search for them quick.
_LONGEST_NAME = 4096

#: People mistake digits for the letters that they look like: M2CONXASM, DFPTINXSLV.
_LOOKALIKES = str.maketrans("01l", "oii")
_MOST_SUGGESTIONS = 3
_LEAST_LIKENESS = 0.6


def products() -> list[Product]:
    """Return every product, from the lowest rank up."""
    return list(load_products().values())


def product_named(name: str) -> Product:
    """Return the product with that key or title: ``merra2`` and ``MERRA-2`` are the same."""
    found = _find_product(name)
    if found is None:
        raise _unknown_product_error(name)
    return found


def product_of(collection: Collection) -> Product:
    return load_products()[collection.product]


def collections(product: str | None = None) -> list[Collection]:
    """List the collections that xr-geos knows.

    Parameters
    ----------
    product
        List only this product's: "merra2", "geos_fp", "geos_cf_v1", "geos_cf_v2", "geos_it",
        "merra2_derived", "geos5", "geos3" or "varanal3d". Default: all.

    Returns
    -------
    list of Collection
        Their descriptions. No network is used.

    Examples
    --------
    >>> len(xr_geos.collections("merra2"))
    95
    """
    keys = list(load_products()) if product is None else [product_named(product).key]
    return [found for key in keys for found in load_collections(key)]


def collection(name_or_esdt: str | Collection, product: str | None = None) -> Collection:
    """Describe one collection: its variables, grid, times and citation.

    Parameters
    ----------
    name_or_esdt
        The short name, such as "M2T1NXSLV", the name in its files' names, or a long name that
        holds one of those and the product's. Case does not count.
    product
        The product, for a name that several of them use.

    Returns
    -------
    Collection
        Its description. No network is used.

    Examples
    --------
    >>> xr_geos.collection("M2T1NXSLV").variables["T2M"].units
    'K'
    >>> xr_geos.collection("tavg1_2d_slv_Nx", product="geos_fp").esdt
    'DFPT1NXSLV'
    """
    product_key = None if product is None else product_named(product).key
    if isinstance(name_or_esdt, Collection):
        return name_or_esdt
    matches = _collections_called(name_or_esdt, product_key)
    matches = matches or _collections_of_long_name(str(name_or_esdt), product_key)
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise UnknownNameError(
            f"{name_or_esdt!r} names several collections.",
            advice=[f"Use the ESDT: {_with_products(matches)}."],
        )
    in_other_products = _collections_called(name_or_esdt, None)
    if in_other_products:
        raise UnknownNameError(
            f"{product_key} has no collection {name_or_esdt!r}. "
            f"That is {_with_products(in_other_products)}."
        )
    raise _unknown_collection_error(name_or_esdt, product_key)


def find_collection(key: str, product: str | None = None) -> Collection | None:
    """Look a collection up as `collection` does, but return None where that would raise."""
    product_key = None
    if product is not None:
        found = _find_product(product)
        if found is None:
            return None
        product_key = found.key
    matches = _collections_called(key, product_key)
    return matches[0] if len(matches) == 1 else None


def preference(collection: Collection) -> tuple[object, ...]:
    """Return a sort key that puts first the collection from which a field is usually taken.

    docs/quantities.md gives the order in words.
    """
    preferred = product_of(collection).preferred
    # Only the first three words count, because GEOS-IT and GEOS-CF end the name of every
    # single-level collection in slv.
    words = collection.name.split("_")[:3]
    group = next((word for word in words if word in preferred), "")
    sampling = collection.cadence.sampling
    # False sorts before True, so each condition names what comes later.
    return (
        sampling == "constant",
        not collection.has_short_name,
        (None, "pressure", "layer", "edge").index(collection.vertical),
        collection.grid is None,
        preferred.index(group),
        sampling != "mean",
    )


def members_of(ensemble: Collection, start: np.datetime64 | None) -> list[Collection]:
    """Return the members that took part in the campaign that began at `start`."""
    members = map(collection, ensemble.members)
    return [member for member in members if start in campaign_starts(member, None, None)]


def collections_with(variable: str) -> list[Collection]:
    """Return the collections in which `find_variable` finds that name."""
    return [found for found in collections() if find_variable(found, variable)]


def find_variable(collection: Collection | None, name: str) -> Variable | None:
    """Return the collection's variable with that current or former name, in any letter case."""
    if collection is None:
        return None
    wanted = str(name).strip()
    if folded(wanted) not in _folded_variable_names(collection):
        return None
    variables = collection.variables
    current_name = find_name(variables, wanted)
    if current_name is not None:
        return variables[current_name]
    for variable in variables.values():
        if variable.former_name and folded(variable.former_name) == folded(wanted):
            return variable
    return None


@cache
def _folded_variable_names(collection: Collection) -> frozenset[str]:
    """Return all current and former names. A search asks for thousands that are not there."""
    variables = list(collection.variables.values())
    current = [variable.name for variable in variables]
    former = [variable.former_name for variable in variables if variable.former_name]
    return frozenset(map(folded, current + former))


def _collections_called(name: object, product: str | None) -> list[Collection]:
    """Return the collections with that ESDT, name or alias, which may end in a version."""
    key = _lookup_key(name)
    matches = _collections_by_key().get(key) or _collections_of_version(key)
    if product is not None:
        matches = [found for found in matches if found.product == product]
    # Where two share a name, the one that the archive has given a short name wins.
    with_short_name = [found for found in matches if found.has_short_name]
    return with_short_name or matches


def _collections_of_version(key: str) -> list[Collection]:
    """Return the collections that a name such as m2t1nxslv.5.12.4 means, if the version is ours."""
    match = _VERSIONED.fullmatch(key)
    if match is None:
        return []
    version = match["version"].replace("_", ".")
    named = _collections_by_key().get(match["name"], [])
    return [found for found in named if product_of(found).version == version]


def _collections_of_long_name(text: str, product: str | None) -> list[Collection]:
    """Return the collections that a text such as "MERRA-2 tavg1_2d_slv_Nx: 2d, ..." names.

    It must name the product too, since one that we lack may have a collection of the same name.
    """
    letters = _letters_and_digits(text)
    mentioned = _collections_mentioned(text, product)
    return [found for found in mentioned if _letters_and_digits(product_of(found).title) in letters]


def _collections_mentioned(text: str, product: str | None) -> list[Collection]:
    """Return the collections that every name of a collection among the words of `text` fits."""
    called = [_collections_called(word, product) for word in _WORD.findall(text)]
    first, *others = [matches for matches in called if matches] or [[]]
    return [found for found in first if all(found in matches for matches in others)]


@cache
def _collections_by_key() -> dict[str, list[Collection]]:
    """Return an index of every collection, under the `_lookup_key` of each of its names."""
    index: dict[str, list[Collection]] = {}
    for found in collections():
        for key in {_lookup_key(name) for name in _names_of(found)}:
            index.setdefault(key, []).append(found)
    return index


def _names_of(collection: Collection) -> tuple[str, ...]:
    return (collection.esdt, collection.name, *collection.aliases)


def _lookup_key(name: object) -> str:
    """Return `name` without what a lookup ignores: letter case, and spaces at its ends."""
    return folded(name).strip()


def _find_product(name: str) -> Product | None:
    wanted = _product_spelling(name)
    for product in products():
        if wanted in (_product_spelling(product.key), _product_spelling(product.title)):
            return product
    return None


def _product_spelling(name: str) -> str:
    return _OPTIONAL_IN_PRODUCT.sub("", _letters_and_digits(name))


def _letters_and_digits(text: str) -> str:
    return "".join(filter(str.isalnum, folded(text)))


# File names and archive paths


def parse_name(text: str) -> GranuleName | None:
    """Return what the granule name inside `text` says, or None if there is none."""
    text = unquote(text[:_LONGEST_NAME])
    for product in load_products().values():
        if match := product.pattern.search(text):
            try:
                return product.read_name(match)
            except ValueError:  # The digits are no date.
                return None
    return None


def collection_of(name: GranuleName) -> Collection | None:
    """Return the collection that a file name speaks of, if the tables have it."""
    return _find_collection_cached(name.collection, name.product)


@lru_cache(maxsize=1024)
def _find_collection_cached(name: str, product: str) -> Collection | None:
    # A listing asks the same question for each of thousands of files.
    return find_collection(name, product)


def archive_paths(
    collection: Collection, start: np.datetime64 | None, init: np.datetime64 | None = None
) -> list[str]:
    """Return where a granule may be under its archive's root, the likeliest place first."""
    return product_of(collection).paths(collection, _as_datetime(start), _as_datetime(init))


def _as_datetime(time: np.datetime64 | None) -> dt.datetime | None:
    if time is None:
        return None
    converted: dt.datetime = time.astype("M8[s]").item()
    return converted


def first_of_forecast(collection: Collection, init: np.datetime64) -> np.datetime64:
    """Return the earliest time that a forecast step can have, in the run that starts at `init`.

    The steps that the run assimilated are earlier.
    """
    delay = 0 if product_of(collection).has_step_at_init else 1
    return init + np.timedelta64(delay, "s")


def is_folder_of_another(folder: str, wanted: Collection) -> bool:
    """Whether an archive keeps some other collection in a folder of that name."""
    # An archive's folders end in the version, as M2T1NXSLV.5.12.4 does.
    return "." in folder and find_collection(folder) not in (None, wanted)


# Errors for names that are wrong


def unknown_variable_error(
    name: str, available: Iterable[str], collection: Collection | None
) -> UnknownNameError:
    """Return the error for a variable that is not among `available`, those that the data have."""
    names = list(available)
    listed = find_variable(collection, name)
    if collection and listed and listed.name not in names:
        problem = (
            f"{name!r} is a variable of {collection.esdt}, but these files lack it. "
            f"{_why_absent(listed)}"
        )
    else:
        owner = collection.esdt if collection else "The dataset"
        problem = f"{owner} has no variable {name!r}."

    advice = []
    # If the tables know the name, it is a former name or in another letter case.
    nearest = [listed.name] if listed and listed.name in names else _nearest_names(name, names)
    if nearest:
        advice.append(f"Did you mean {listing(nearest, 'or')}?")
    elif names:
        advice.append(f"Available: {listing(names, 'and')}.")
    if not listed:
        advice.append(_where_else_to_look(name, collection))
    return UnknownNameError(problem, advice=advice)


def _why_absent(variable: Variable) -> str:
    """Say why files may lack a variable that their collection lists."""
    if variable.added:
        return f"It was added on {variable.added}."
    if variable.removed:
        return f"It was removed on {variable.removed}."
    if variable.former_name:
        return f"Files before {variable.renamed} call it {variable.former_name}."
    return "They may be subsets."


def _where_else_to_look(name: str, asked: Collection | None) -> str:
    """Name the other collections that have a variable, those most like `asked` first."""
    others = [other for other in collections_with(name) if other != asked]
    if not others:
        return "`xr-geos search WORDS` finds variables by their description."

    def unlikeness(other: Collection) -> tuple[bool, bool]:
        is_of_other_product = asked is not None and other.product != asked.product
        composite = asked.cadence.composite if asked else None
        return is_of_other_product, other.cadence.composite != composite

    others.sort(key=unlikeness)
    return f"{name} is in {listing([other.esdt for other in others], 'and')}."


def _unknown_product_error(name: str) -> UnknownNameError:
    """Describe the products whose names begin with `name`, or else suggest the nearest."""
    wanted = _product_spelling(name)
    begun = [each for each in products() if _product_spelling(each.key).startswith(wanted)]
    begun.sort(key=lambda each: each.key)
    keys = list(load_products())
    if wanted and begun:
        described = [f"{each.key} is {each.description}." for each in begun]
        return UnknownNameError(
            " ".join([f"{name!r} is only part of a product's name.", *described]),
            advice=[f"Name {listing([each.key for each in begun], 'or')}."],
        )
    nearest = _nearest_names(name, keys)
    return UnknownNameError(
        f"There is no product {name!r}. The products are {', '.join(keys)}.",
        advice=[f"Did you mean {listing(nearest, 'or')}?"] if nearest else [],
    )


def _unknown_collection_error(name: object, product: str | None) -> UnknownNameError:
    problem = f"There is no collection {name!r}."
    advice = []
    candidates = collections(product)
    holders = [found.esdt for found in candidates if find_variable(found, str(name))]
    if holders:
        problem += f" It is a variable, in {listing(holders, 'and')}."
    elif described := _collections_mentioned(str(name), product) or _titled(str(name), candidates):
        advice.append(f"Did you mean {_with_products(described)}?")
    else:
        known = [each for found in candidates for each in _names_of(found)]
        nearest = _nearest_names(str(name), known)
        if nearest:
            advice.append(f"Did you mean {listing(nearest, 'or')}?")
    advice.append("`xr-geos list` or xr_geos.collections() shows them all.")
    return UnknownNameError(problem, advice=advice)


def _titled(text: str, candidates: list[Collection]) -> list[Collection]:
    """Return the collections whose titles have the most of the words of `text`, if that is most."""
    wanted = _words_of(text)
    shared = {
        found: len(wanted & _words_of(f"{product_of(found).title} {found.title}"))
        for found in candidates
    }
    most = max(shared.values(), default=0)
    if not most or most < _LEAST_LIKENESS * len(wanted):
        return []
    return [found for found in candidates if shared[found] == most]


def _words_of(text: str) -> set[str]:
    return set(re.findall(r"\w+", folded(text)))


def _nearest_names(name: str, known: Iterable[str]) -> list[str]:
    """Return the few `known` names of which `name` could be a misspelling, the likeliest first."""
    wanted = _lookup_key(name).translate(_LOOKALIKES)
    likeness = {}
    for candidate in known:
        spelling = _lookup_key(candidate).translate(_LOOKALIKES)
        likeness[candidate] = difflib.SequenceMatcher(None, spelling, wanted).ratio()
    close = [candidate for candidate in likeness if likeness[candidate] >= _LEAST_LIKENESS]
    close.sort(key=lambda candidate: -likeness[candidate])
    return close[:_MOST_SUGGESTIONS]


def _with_products(matches: Sequence[Collection]) -> str:
    return listing([f"{found.esdt} ({found.product})" for found in matches], "or")
