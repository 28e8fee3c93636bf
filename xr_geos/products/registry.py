"""Looks up products, collections, variables and file names, and explains a name that is wrong."""

import difflib
import re
from collections.abc import Iterable, Sequence
from functools import cache, lru_cache
from urllib.parse import unquote

import numpy as np

from xr_geos.common.words import listing
from xr_geos.errors import UnknownNameError
from xr_geos.products.calendar import campaign_starts
from xr_geos.products.model import Collection, GranuleName, Product, Variable
from xr_geos.products.tables import load_collections, load_products

_VERSIONED = re.compile(r"(?P<name>\w+?)[._ -]v?(?P<version>\d+(?:[._]\d+)*)")

_LONGEST_NAME = 4096


def products() -> list[Product]:
    """Every product."""
    return list(load_products().values())


def product_named(name: str) -> Product:
    """The product with that key or title: ``merra2`` and ``MERRA-2`` are the same."""
    found = _find_product(name)
    if found is None:
        raise UnknownNameError(
            f"There is no product {name!r}. The products are {', '.join(load_products())}."
        )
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
        The short name, such as "M2T1NXSLV", or the name in its files' names. Case does not count.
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
    key = None if product is None else product_named(product).key
    if isinstance(name_or_esdt, Collection):
        return name_or_esdt
    matches = _matches(name_or_esdt, key)
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise UnknownNameError(
            f"{name_or_esdt!r} names several collections. Use the ESDT: {_with_products(matches)}."
        )
    if elsewhere := _matches(name_or_esdt, None):
        raise UnknownNameError(
            f"{key} has no collection {name_or_esdt!r}. That is {_with_products(elsewhere)}."
        )
    raise _unknown_collection_error(name_or_esdt, key)


def find_collection(key: str, product: str | None = None) -> Collection | None:
    """Like `collection`, but None where the name is unknown or ambiguous."""
    found = None if product is None else _find_product(product)
    if product is not None and found is None:
        return None
    matches = _matches(key, found.key if found else None)
    return matches[0] if len(matches) == 1 else None


def preference(collection: Collection) -> tuple[object, ...]:
    """Sorts first the collection that a field is usually taken from.

    docs/quantities.md says how.
    """
    order, sampling = product_of(collection).preferred, collection.cadence.sampling
    # GEOS-IT and GEOS-CF end the name of every single-level collection in slv.
    words = [word for word in collection.name.split("_")[:3] if word in order]
    return (
        sampling == "constant",
        not collection.has_short_name,
        (None, "pressure", "layer", "edge").index(collection.vertical),
        collection.grid is None,
        order.index(words[0] if words else ""),
        sampling != "mean",
    )


def members_of(ensemble: Collection, start: np.datetime64 | None) -> list[Collection]:
    """The members that took part in the campaign that began at `start`."""
    members = map(collection, ensemble.members)
    return [member for member in members if start in campaign_starts(member, None, None)]


def collections_with(variable: str) -> list[Collection]:
    """The collections that have that variable, in any letter case, or had it under that name."""
    return [found for found in collections() if find_variable(found, variable)]


def find_variable(collection: Collection | None, name: str) -> Variable | None:
    """The collection's variable with that current or former name, in any letter case."""
    if collection is None:
        return None
    if name in collection.variables:
        return collection.variables[name]
    wanted = _fold(name)
    variables = list(collection.variables.values())
    current = (v for v in variables if _fold(v.name) == wanted)
    former = (v for v in variables if v.former_name and _fold(v.former_name) == wanted)
    return next(current, None) or next(former, None)


def unknown_variable_error(
    name: str, available: Iterable[str], collection: Collection | None
) -> UnknownNameError:
    """The error for a variable that is not among `available`, those that the data do have."""
    names = list(available)
    listed = find_variable(collection, name)
    if collection and listed and listed.name not in names:
        sentences = [
            f"{name!r} is a variable of {collection.esdt}, but these files lack it.",
            _why_absent(listed),
        ]
    else:
        owner = collection.esdt if collection else "The dataset"
        sentences = [f"{owner} has no variable {name!r}."]

    nearest = [listed.name] if listed and listed.name in names else _nearest(name, names)
    if nearest:
        sentences.append(f"Did you mean {listing(nearest, 'or')}?")
    elif names:
        sentences.append(f"Available: {listing(names, 'and')}.")

    others = [other for other in collections_with(name) if other != collection]
    if others and not listed:
        others.sort(key=lambda other: _distance(other, collection))
        sentences.append(f"{name} is in {listing([other.esdt for other in others], 'and')}.")
    elif not listed:
        sentences.append("`xr-geos search WORDS` finds variables by their description.")
    return UnknownNameError(" ".join(filter(None, sentences)))


def _why_absent(variable: Variable) -> str:
    if variable.added:
        return f"It was added on {variable.added}."
    if variable.removed:
        return f"It was removed on {variable.removed}."
    if variable.former_name:
        return f"Files before {variable.renamed} call it {variable.former_name}."
    return "They may be subsets."


def _distance(other: Collection, wanted: Collection | None) -> tuple[bool, bool]:
    """Sorts first the collections that could stand in for the one asked for."""
    if wanted is None:
        return (False, other.cadence.composite is not None)
    return (other.product != wanted.product, other.cadence.composite != wanted.cadence.composite)


def _unknown_collection_error(name: object, product: str | None) -> UnknownNameError:
    known = [label for found in collections(product) for label in _labels(found)]
    message = f"There is no collection {name!r}."
    if holders := [c.esdt for c in collections(product) if find_variable(c, str(name))]:
        message += f" It is a variable, in {listing(holders, 'and')}."
    elif nearest := _nearest(str(name), known):
        message += f" Did you mean {listing(nearest, 'or')}?"
    return UnknownNameError(f"{message} `xr-geos list` or xr_geos.collections() shows them all.")


def _matches(name: object, product: str | None) -> list[Collection]:
    matches = _by_label().get(_fold(name), [])
    if not matches and (versioned := _VERSIONED.fullmatch(_fold(name))):
        version = versioned["version"].replace("_", ".")
        named = _by_label().get(versioned["name"], [])
        matches = [found for found in named if product_of(found).version == version]
    matches = [found for found in matches if product in (None, found.product)]
    # A collection with no short name does not take its name from one that has.
    return [found for found in matches if found.has_short_name] or matches


@cache
def _by_label() -> dict[str, list[Collection]]:
    index: dict[str, list[Collection]] = {}
    for found in collections():
        for label in {_fold(label) for label in _labels(found)}:
            index.setdefault(label, []).append(found)
    return index


def _labels(collection: Collection) -> tuple[str, ...]:
    return (collection.esdt, collection.name, *collection.aliases)


def _find_product(name: str) -> Product | None:
    def squeeze(text: str) -> str:
        return "".join(filter(str.isalnum, _fold(text)))

    return next((p for p in products() if squeeze(name) in map(squeeze, (p.key, p.title))), None)


def _fold(name: object) -> str:
    return str(name).strip().casefold()


def _nearest(name: str, known: Iterable[str]) -> list[str]:
    # Digits are mistaken for the letters that they look like: M2CONXASM, DFPTINXSLV.
    lookalikes = str.maketrans("01l", "oii")
    wanted = _fold(name).translate(lookalikes)
    likeness = {
        label: difflib.SequenceMatcher(None, _fold(label).translate(lookalikes), wanted).ratio()
        for label in known
    }
    ranked = sorted(likeness, key=lambda label: -likeness[label])
    return [label for label in ranked[:3] if likeness[label] >= 0.6]


def _with_products(matches: Sequence[Collection]) -> str:
    return listing([f"{found.esdt} ({found.product})" for found in matches], "or")


def parse_name(text: str) -> GranuleName | None:
    """What the granule name inside `text` says, or None if there is none."""
    text = unquote(text[:_LONGEST_NAME])
    for product in load_products().values():
        if match := product.pattern.search(text):
            try:
                return product.read_name(match)
            except ValueError:
                return None
    return None


def archive_paths(
    collection: Collection, start: np.datetime64 | None, init: np.datetime64 | None = None
) -> list[str]:
    """Where a granule may be under its archive's root, the likeliest place first."""
    moments = [None if time is None else time.astype("M8[s]").item() for time in (start, init)]
    return product_of(collection).paths(collection, *moments)


def first_of_forecast(collection: Collection, init: np.datetime64) -> np.datetime64:
    """No step of a run that starts at `init` is before this, but for those that it assimilated."""
    return init + np.timedelta64(0 if product_of(collection).has_step_at_init else 1, "s")


def collection_of(name: GranuleName) -> Collection | None:
    return _collection_named(name.collection, name.product)


@lru_cache(maxsize=1024)
def _collection_named(name: str, product: str) -> Collection | None:
    return find_collection(name, product)


def is_folder_of_another(folder: str, wanted: Collection) -> bool:
    """Whether an archive keeps some other collection in a folder of that name."""
    return "." in folder and find_collection(folder) not in (None, wanted)
