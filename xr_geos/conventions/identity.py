"""What a file is: its collection, and what its names say of its times and levels."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal
from urllib.parse import unquote

from xr_geos.conventions import geos_chem
from xr_geos.formats.raw import RawFile
from xr_geos.products import registry
from xr_geos.products.calendar import DAY_MINUTES
from xr_geos.products.model import Cadence, Collection, GranuleName, VerticalKind, base_name
from xr_geos.products.registry import parse_name

#: Attributes that hold a short name, and those that hold the granule's original file name.
SHORT_NAME_ATTRS = ("geos_collection", "ShortName", "Shortname")
#: Where some tools note the address that they fetched a file from.
ADDRESS_ATTR = "data_source"
GRANULE_NAME_ATTRS = ("GranuleID", "LocalGranuleID", "Filename")

# tavg3_3d_asm_Nv in most systems; tavg_1hr in GEOS-CF, GEOS-IT and MERRA-21C.
_CLASSIC_NAME = re.compile(r"(?<![a-z])(?P<kind>inst|tavg|const)(?P<count>[136MU]?)_[23]d")
_MODERN_NAME = re.compile(
    r"(?<![a-z])(?P<kind>inst|tavg|const)_(?P<count>\d{1,2})(?P<unit>hr|dy|mo|mn)(?![a-z])"
)
_MINUTES = {"mn": 1, "hr": 60, "dy": DAY_MINUTES}
_COMPOSITE = re.compile(r"\.(monthly|diurnal)\.")
# The kind of level: the last letter of tavg3_3d_asm_Nv, or GEOS-CF's _p23 and _v72.
_LEVEL_CODE = re.compile(r"_3d_[a-z]{3}_[NCF]([pve])(?![a-z])|_(p\d\d|v7[23])(?!\d)")
_LEVEL_KINDS: dict[str, VerticalKind] = {"v": "layer", "v72": "layer", "e": "edge", "v73": "edge"}
# The published systems, whose layers are known to be the usual 72.
_RELEASED_SYSTEM = re.compile(r"MERRA|GEOS[.-]|DAS\.")


@dataclass(frozen=True)
class Hint:
    """The collection that the caller takes a file for."""

    collection: Collection
    #: Whether that holds whatever the file says, or only where it has lost its identity.
    overrides: bool = False


@dataclass(frozen=True)
class Identity:
    """What a file's attributes and names say that it is."""

    #: None for a file outside the tables, or one whose fields are now another collection's.
    collection: Collection | None
    #: What its names say: those in its attributes first, then the one it has now.
    names: tuple[GranuleName, ...]
    #: These three are only what the names say. A rewritten file keeps its names, so they must be
    #: checked against its values.
    cadence: Cadence | None
    vertical: VerticalKind | None
    has_72_layers: bool
    #: The collection that the cadence is that of, even where the fields are now another's.
    named_collection: Collection | None = None
    #: For GEOS-Chem's files: where their level 1 is.
    level_origin: geos_chem.Origin | None = None


def identify(raw: RawFile, hint: Hint | None = None) -> Identity:
    """Work out what a file is from its attributes and names, and from the caller's `hint`."""
    # The names that the file was published under, and then the one that it has now.
    labels = [str(raw.attrs[key]) for key in GRANULE_NAME_ATTRS if key in raw.attrs]
    labels.append(unquote(base_name(raw.name)))
    names = tuple(filter(None, map(parse_name, labels)))

    if hint and hint.overrides:
        return _identity_in_tables(hint.collection, names, has_its_fields=True)
    named_collection = next(filter(None, _collections_named(raw, names)), None)
    if named_collection and registry.product_of(named_collection).disowns(named_collection, labels):
        named_collection = None
    # A short name that we do not know is still an identity, and a mere hint does not replace it.
    if named_collection is None and hint and raw.attrs.keys().isdisjoint(SHORT_NAME_ATTRS):
        named_collection = hint.collection
    if named_collection is None:
        return _identity_outside_tables(raw, labels, names)
    has_its_fields = not _holds_another_collection(raw, named_collection)
    return _identity_in_tables(named_collection, names, has_its_fields=has_its_fields)


def _identity_in_tables(
    named_collection: Collection, names: tuple[GranuleName, ...], *, has_its_fields: bool
) -> Identity:
    """Describe a file that names a known collection, whose fields it may no longer have."""
    is_on_model_levels = named_collection.vertical in ("layer", "edge")
    return Identity(
        collection=named_collection if has_its_fields else None,
        names=names,
        cadence=named_collection.cadence,
        vertical=named_collection.vertical if has_its_fields else None,
        has_72_layers=is_on_model_levels and named_collection.levels[-1:] in ((72,), (73,)),
        named_collection=named_collection,
    )


def _identity_outside_tables(
    raw: RawFile, labels: list[str], names: tuple[GranuleName, ...]
) -> Identity:
    """Describe a file of no known collection, by the naming habits of GEOS and GEOS-Chem."""
    vertical: VerticalKind | None
    met_kind = geos_chem.met_kind(raw, labels)
    if met_kind is not None:
        cadence = geos_chem.met_cadence(met_kind)
        vertical = "edge" if met_kind == "A3mstE" else "layer"
        has_72_layers = True
    else:
        cadence = _cadence_from(labels, names)
        vertical = _vertical_from(labels)
        is_released = any(_RELEASED_SYSTEM.search(label) for label in labels)
        has_72_layers = vertical in ("layer", "edge") and is_released
    return Identity(
        collection=None,
        names=names,
        cadence=cadence,
        vertical=vertical,
        has_72_layers=has_72_layers,
        level_origin=geos_chem.level_origin(raw, labels),
    )


def _collections_named(raw: RawFile, names: tuple[GranuleName, ...]) -> Iterator[Collection | None]:
    """Yield the collection that each piece of evidence names, if any, the most trusted first."""
    for key in SHORT_NAME_ATTRS:
        if key in raw.attrs:
            yield registry.find_collection(str(raw.attrs[key]))
    for name in names:
        yield registry.collection_of(name)
    # The GrADS server passes on no short name, only its own path and the collection's title.
    title = str(raw.attrs.get("title", "")).strip()
    for product in registry.products():
        for address in (raw.name, str(raw.attrs.get(ADDRESS_ATTR, ""))):
            if served := product.read_grads_address(address):
                yield registry.collection_of(served)
        if label := product.read_grads_title(title):
            yield _collection_titled(product.key, label)


def _collection_titled(product: str, title: str) -> Collection | None:
    """Return the product's collection with that title or name, if there is exactly one."""
    matches = [
        collection
        for collection in registry.collections(product)
        if title.lower() in (collection.title.lower(), collection.name.lower())
    ]
    return matches[0] if len(matches) == 1 else None


def _holds_another_collection(raw: RawFile, named_collection: Collection) -> bool:
    """Return whether the file has none of the collection's fields, and some of another's.

    A merged file keeps its first input's short name, even once those fields are gone.
    """
    if named_collection.is_partly_listed or not named_collection.variables:
        return False
    # Exact spellings are tried first only because that is quicker.
    if any(name in named_collection.variables for name in raw.names):
        return False
    if any(registry.find_variable(named_collection, name) for name in raw.names):
        return False
    return has_foreign_fields(raw, named_collection)


def has_foreign_fields(raw: RawFile, named_collection: Collection) -> bool:
    """Return whether any field is not the collection's, but another's of the same product."""
    dims = raw.sizes
    unlisted = [
        name
        for name in raw.names
        if name not in dims and not registry.find_variable(named_collection, name)
    ]
    for other in registry.collections(named_collection.product):
        if any(registry.find_variable(other, name) for name in unlisted):
            return True
    return False


def _cadence_from(labels: list[str], names: tuple[GranuleName, ...]) -> Cadence | None:
    """Return the cadence that GEOS's naming habits give, if all the file's names agree on it."""
    composites = {match[1] for match in map(_COMPOSITE.search, labels) if match}
    cadences = {_read_cadence(label, composites) for label in labels}
    cadences |= {name.cadence for name in names}
    cadences.discard(None)
    return cadences.pop() if len(cadences) == 1 else None


def _read_cadence(label: str, composites: set[str]) -> Cadence | None:
    """Read the cadence in a name such as tavg3_3d_asm_Nv or inst_1hr_glo.

    `composites` has "monthly" or "diurnal" if any of the file's names has that word.
    """
    match = _CLASSIC_NAME.search(label) or _MODERN_NAME.search(label)
    if match is None:
        return None
    if match["kind"] == "const":
        return Cadence("constant")
    sampling: Literal["mean", "instant"] = "mean" if match["kind"] == "tavg" else "instant"
    # A classic name counts hours, or has M for monthly or U for diurnal in place of the count.
    count = match["count"]
    unit = match.groupdict().get("unit", "hr")
    if count == "M" or (count, unit) == ("1", "mo") or "monthly" in composites:
        return Cadence(sampling, composite="monthly")

    is_diurnal = count == "U" or "diurnal" in composites
    step = int(count) * _MINUTES.get(unit, 0) if count.isdigit() else 0
    if not step:
        # The step of a diurnal file is found later, from its stamps.
        return Cadence(sampling, 0, 0, 0, composite="diurnal") if is_diurnal else None
    if DAY_MINUTES % step:
        return None
    window = step if sampling == "mean" else 0
    return Cadence(sampling, step, window // 2, window, composite="diurnal" if is_diurnal else None)


def _vertical_from(labels: list[str]) -> VerticalKind | None:
    """Return the kind of level in the first of the file's names that gives one."""
    for label in labels:
        if match := _LEVEL_CODE.search(label):
            return _LEVEL_KINDS.get(match[1] or match[2], "pressure")
    return None
