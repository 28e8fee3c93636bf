"""Which collection a file belongs to, and what its names say about its cadence and levels."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal
from urllib.parse import unquote

from xr_geos.formats.raw import RawFile
from xr_geos.products import registry
from xr_geos.products.calendar import DAY_MINUTES
from xr_geos.products.model import Cadence, Collection, VerticalKind
from xr_geos.products.names import GranuleName, base_name, parse_name

#: Attributes that hold a short name, and those that hold the granule's original file name.
SHORT_NAME_ATTRS = ("geos_collection", "ShortName", "Shortname")
GRANULE_NAME_ATTRS = ("GranuleID", "LocalGranuleID", "Filename")

_GRADS_PATH = re.compile(r"/fp/0\.25_deg/(?:assim|fcast)/(\w+)", re.ASCII)
_GRADS_TITLE = re.compile(r"GEOS-?5? FP (.+)", re.IGNORECASE)
# tavg3_3d_asm_Nv in most systems; tavg_1hr in GEOS-CF, GEOS-IT and MERRA-21C.
_CLASSIC_NAME = re.compile(r"(?<![a-z])(inst|tavg|const)([136MU]?)_[23]d")
_MODERN_NAME = re.compile(r"(?<![a-z])(inst|tavg|const)_(\d{1,2})(hr|dy|mo|mn)(?![a-z])")
_MINUTES = {"": 0, "mn": 1, "hr": 60, "dy": DAY_MINUTES}
_COMPOSITE = re.compile(r"\.(monthly|diurnal)\.")
_LEVEL_CODE = re.compile(r"_3d_[a-z]{3}_[NCF]([pve])(?![a-z])|_(p\d\d|v7[23])(?!\d)")
_LEVEL_KINDS: dict[str, VerticalKind] = {"v": "layer", "v72": "layer", "e": "edge", "v73": "edge"}
_RELEASED_SYSTEM = re.compile(r"MERRA|GEOS[.-]|DAS\.")


@dataclass(frozen=True)
class Identity:
    collection: Collection | None
    #: What its names say: those in its attributes first, then the one it has now.
    names: tuple[GranuleName, ...]
    #: Claims only. Rewritten files keep them, so they are held against the file's own values.
    cadence: Cadence | None
    vertical: VerticalKind | None
    has_72_layers: bool


def identify(raw: RawFile, given: Collection | None, assumed: Collection | None) -> Identity:
    """`given` overrides what the file says; `assumed` stands in where it says nothing."""
    labels = [str(raw.attrs[key]) for key in GRANULE_NAME_ATTRS if key in raw.attrs]
    labels.append(unquote(base_name(raw.name)))
    names = tuple(filter(None, map(parse_name, labels)))
    claimed = given or next(filter(None, _claims(raw, names)), None)
    if claimed is None and not any(key in raw.attrs for key in SHORT_NAME_ATTRS):
        claimed = assumed
    if claimed is None:
        kind = _vertical_from(labels)
        is_released = any(_RELEASED_SYSTEM.search(label) for label in labels)
        has_72_layers = kind in ("layer", "edge") and is_released
        return Identity(None, names, _cadence_from(labels, names), kind, has_72_layers)
    collection = claimed if given or not _holds_another_collection(raw, claimed) else None
    has_72_layers = claimed.vertical in ("layer", "edge") and len(claimed.levels) in (72, 73)
    vertical = claimed.vertical if collection else None
    return Identity(collection, names, claimed.cadence, vertical, has_72_layers)


def _claims(raw: RawFile, names: tuple[GranuleName, ...]) -> Iterator[Collection | None]:
    for key in SHORT_NAME_ATTRS:
        if key in raw.attrs:
            yield registry.find_collection(str(raw.attrs[key]))
    for name in names:
        yield registry.find_collection(name.collection, name.product)
    # The GrADS server passes on no short name, only its own path and the collection's title.
    if match := _GRADS_PATH.search(raw.name):
        yield registry.find_collection(match[1], "geos_fp")
    if match := _GRADS_TITLE.fullmatch(str(raw.attrs.get("title", "")).strip()):
        titled = [c for c in registry.collections("geos_fp") if c.title.lower() == match[1].lower()]
        yield titled[0] if len(titled) == 1 else None


def _holds_another_collection(raw: RawFile, claimed: Collection) -> bool:
    """A merged file keeps its first input's short name, even once those fields are gone."""
    if not claimed.variables or any(name in claimed.variables for name in raw.names):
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
