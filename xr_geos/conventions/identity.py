"""What a file is: its collection, what its names claim, and what its history says was done."""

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
_CLASSIC_NAME = re.compile(r"(?<![a-z])(inst|tavg|const)([136MU]?)_[23]d")
_MODERN_NAME = re.compile(r"(?<![a-z])(inst|tavg|const)_(\d{1,2})(hr|dy|mo|mn)(?![a-z])")
_MINUTES = {"": 0, "mn": 1, "hr": 60, "dy": DAY_MINUTES}
_COMPOSITE = re.compile(r"\.(monthly|diurnal)\.")
_LEVEL_CODE = re.compile(r"_3d_[a-z]{3}_[NCF]([pve])(?![a-z])|_(p\d\d|v7[23])(?!\d)")
_LEVEL_KINDS: dict[str, VerticalKind] = {"v": "layer", "v72": "layer", "e": "edge", "v73": "edge"}
_RELEASED_SYSTEM = re.compile(r"MERRA|GEOS[.-]|DAS\.")

HISTORY_ATTRS = ("history", "History", "history_json")

# The CDO and NCO operators that combine time steps.
_COMBINING = re.compile(
    r"(?<![\w./])-?(?:tim|timsel|run|hour|day|mon|seas|year|yearmon|dhour|yhour|yday|ydrun|ymon"
    r"|yseas|ens)(?:mean|avg|sum|min|max|range|std1?|var1?|pctl)(?![\w.])"
    r"|(?<![\w.])-?int(?:time|ntime|year)\b|\b(?:ncra|ncea|nces|ncflint)\s|\bncwa\s[^\n]{0,200}time"
)
# A choice of times by NCO or CDO, or a DAP request with a stride on its first axis.
_SELECTING = re.compile(
    r"-d ?time\b|\bsel(?:hour|day|mon|time|timestep|date)\b|\w\[\d{1,9}:(?:[2-9]|\d{2,9}):"
)
_REORDERING = re.compile(r"\bncpdq\s|invertl(?:at|ev)|sellonlatbox|\bremap|\bshift[xy]")
_PROJECTION = re.compile(r"(?<![\w\]])(\w{1,64})((?:\[[\d:]{0,30}\]){1,6})", re.ASCII)
_QUERY = re.compile(r"""(?:\?|constraint"?\s?:\s?")([^\s"]*)""")


@dataclass(frozen=True)
class Hint:
    """The collection that the caller takes a file for."""

    collection: Collection
    #: Whether that holds whatever the file says, or only where it has lost its identity.
    overrides: bool = False


@dataclass(frozen=True)
class Identity:
    collection: Collection | None
    #: What its names say: those in its attributes first, then the one it has now.
    names: tuple[GranuleName, ...]
    #: Claims only. Rewritten files keep them, so they are held against the file's own values.
    cadence: Cadence | None
    vertical: VerticalKind | None
    has_72_layers: bool
    #: The collection that the cadence is that of, even where the fields are now another's.
    claimed: Collection | None = None
    #: For GEOS-Chem's files: where their level 1 is.
    level_origin: geos_chem.Origin | None = None


def identify(raw: RawFile, hint: Hint | None = None) -> Identity:
    labels = [str(raw.attrs[key]) for key in GRANULE_NAME_ATTRS if key in raw.attrs]
    labels.append(unquote(base_name(raw.name)))
    names = tuple(filter(None, map(parse_name, labels)))
    overrides = hint is not None and hint.overrides
    claimed = None if overrides else next(filter(None, _claims(raw, names)), None)
    if claimed and registry.product_of(claimed).disowns(claimed, labels):
        claimed = None
    if hint and not claimed and (overrides or raw.attrs.keys().isdisjoint(SHORT_NAME_ATTRS)):
        claimed = hint.collection
    if claimed is None:
        origin = geos_chem.level_origin(raw, labels)
        if (met := geos_chem.met_kind(raw, labels)) is not None:
            vertical: VerticalKind | None = "edge" if met == "A3mstE" else "layer"
            return Identity(None, names, geos_chem.met_cadence(met), vertical, True, None, origin)
        kind = _vertical_from(labels)
        is_released = any(_RELEASED_SYSTEM.search(label) for label in labels)
        has_72_layers = kind in ("layer", "edge") and is_released
        return Identity(
            None, names, _cadence_from(labels, names), kind, has_72_layers, None, origin
        )
    collection = claimed if overrides or not _holds_another_collection(raw, claimed) else None
    has_72_layers = claimed.vertical in ("layer", "edge") and claimed.levels[-1:] in ((72,), (73,))
    vertical = claimed.vertical if collection else None
    return Identity(collection, names, claimed.cadence, vertical, has_72_layers, claimed)


def _claims(raw: RawFile, names: tuple[GranuleName, ...]) -> Iterator[Collection | None]:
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
            own = registry.collections(product.key)
            titled = [c for c in own if label.lower() in (c.title.lower(), c.name.lower())]
            yield titled[0] if len(titled) == 1 else None


def _holds_another_collection(raw: RawFile, claimed: Collection) -> bool:
    """A merged file keeps its first input's short name, even once those fields are gone."""
    if (
        claimed.is_partly_listed
        or not claimed.variables
        or any(name in claimed.variables for name in raw.names)
    ):
        return False
    if any(registry.find_variable(claimed, name) for name in raw.names):
        return False
    return has_foreign_fields(raw, claimed)


def has_foreign_fields(raw: RawFile, claimed: Collection) -> bool:
    """Whether any field is not the collection's, but another's of its product."""
    fields = [n for n in raw.names if n not in raw.sizes and not registry.find_variable(claimed, n)]
    return any(
        registry.find_variable(other, name)
        for other in registry.collections(claimed.product)
        for name in fields
    )


def _cadence_from(labels: list[str], names: tuple[GranuleName, ...]) -> Cadence | None:
    """The cadence that GEOS's naming habits give, if all of the file's names agree on it."""
    composites = {match[1] for label in labels if (match := _COMPOSITE.search(label))}
    cadences = {cadence for label in labels if (cadence := _read_cadence(label, composites))}
    cadences |= {name.cadence for name in names if name.cadence}
    return cadences.pop() if len(cadences) == 1 else None


def _read_cadence(label: str, composites: set[str]) -> Cadence | None:
    if match := _CLASSIC_NAME.search(label):
        count, unit = match[2], "hr" if match[2].isdigit() else ""
    elif match := _MODERN_NAME.search(label):
        count, unit = match[2], match[3]
    else:
        return None
    if match[1] == "const":
        return Cadence("constant")
    sampling: Literal["mean", "instant"] = "mean" if match[1] == "tavg" else "instant"
    if count == "M" or (count, unit) == ("1", "mo") or "monthly" in composites:
        return Cadence(sampling, composite="monthly")
    # The names of diurnal files do not give their step: it is left at zero.
    step = int(count) * _MINUTES.get(unit, 0) if count.isdigit() else 0
    is_diurnal = count == "U" or "diurnal" in composites
    if (step and DAY_MINUTES % step) or not (step or is_diurnal):
        return None
    window = step if sampling == "mean" else 0
    return Cadence(sampling, step, window // 2, window, composite="diurnal" if is_diurnal else None)


def _vertical_from(labels: list[str]) -> VerticalKind | None:
    for label in labels:
        if match := _LEVEL_CODE.search(label):
            return _LEVEL_KINDS.get(match[1] or match[2], "pressure")
    return None


def history_text(raw: RawFile) -> str:
    return "\n".join(str(raw.attrs[key]) for key in HISTORY_ATTRS if key in raw.attrs)


def combines_times(history: str) -> bool:
    return bool(_COMBINING.search(history))


def selects_times(history: str) -> bool:
    return bool(_SELECTING.search(unquote(unquote(history))))


def granule_positions(raw: RawFile, dim: str, whole_length: int) -> range | None:
    """Which positions along `dim` of the original granule the file holds, if that is certain."""
    history, length = history_text(raw), raw.sizes.get(dim, 1)
    if _REORDERING.search(history):
        return None
    # Hyrax escapes the request once or twice, and again as JSON.
    request = unquote(unquote(history)).replace("\\/", "/")
    found = set()
    for query in _QUERY.findall(request):
        for name, brackets in _PROJECTION.findall(query):
            variable, ranges = raw.variables.get(name), brackets[1:-1].split("][")
            if variable and dim in variable.dims and len(ranges) == len(variable.dims):
                found.add(_parse_range(ranges[variable.dims.index(dim)], whole_length))
    positions = (found or {range(whole_length)}).pop()
    # If the lengths differ, something cut the file after the server did.
    return positions if not found and positions and len(positions) == length else None


def _parse_range(text: str, whole_length: int) -> range | None:
    """DAP's start:stride:stop, with the stop included and parts left out."""
    parts = text.split(":")
    if len(parts) > 3:
        return None
    start = int(parts[0] or 0)
    stride = int(parts[1] or 1) if len(parts) == 3 else 1
    stop = int(parts[-1] or whole_length - 1)
    return range(start, stop + 1, stride) if stride and stop < whole_length else None
