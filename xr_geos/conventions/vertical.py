"""What kind of levels a file has, and their exact values."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xr_geos.common.arrays import Array
from xr_geos.common.selection import ORIGIN_ATTR
from xr_geos.conventions.identity import Identity
from xr_geos.conventions.space import without_single_noise
from xr_geos.conventions.values import decoded_values
from xr_geos.formats.raw import RawFile
from xr_geos.products.model import VerticalKind
from xr_geos.products.tables import LAYER_COUNT, nominal_edge_pressure, nominal_layer_pressure

_PER_HPA = {"hpa": 1, "hp": 1, "mb": 1, "mbar": 1, "millibar": 1, "millibars": 1, "pa": 100}
_NUMBERED_UNITS = frozenset({"layer", "level", "edge", "sigma_level"})
# The standard pressure levels, in hPa, that could be mistaken for layer numbers.
_LOW_PRESSURES = (1, 2, 3, 4, 5, 7, 10, 20, 30, 40, 50, 70)
#: Fields that prove which end is the top: whether each grows toward the ground.
GROWS_DOWNWARD = {"pl": True, "ple": True, "delp": True, "h": False, "zl": False, "zle": False}
GROWS_DOWNWARD |= dict.fromkeys(("met_pmid", "met_pedge", "met_delp", "met_delpdry"), True)


@dataclass(frozen=True)
class Levels:
    #: None where the file does not show what its levels are.
    kind: VerticalKind | None
    values: Array
    on_72_layers: bool = False
    #: For levels of no kind: whether they are known to be counted upward.
    is_from_ground: bool = False

    @property
    def dim(self) -> str:
        return "lev_edge" if self.kind == "edge" else "lev"

    @property
    def attrs(self) -> dict[str, str]:
        if self.kind is None:
            return {ORIGIN_ATTR: "ground", "positive": "up"} if self.is_from_ground else {}
        is_pressure = self.kind == "pressure"
        return {
            "long_name": "pressure" if is_pressure else f"model {self.kind}, 1 at the top",
            "standard_name": "air_pressure" if is_pressure else "model_level_number",
            "units": "hPa" if is_pressure else "1",
            "positive": "down",
            "axis": "Z",
            "geos_vertical": self.kind,
        }

    def nominal_pressure(self) -> Array | None:
        """In hPa, over a surface at 1000 hPa."""
        if not self.on_72_layers:
            return None
        is_edge = self.kind == "edge"
        table = nominal_edge_pressure() if is_edge else nominal_layer_pressure()
        return np.asarray(table[self.values - 1])


def decode_levels(
    raw: RawFile, dim: str, values: Array, attrs: dict[str, Any], identity: Identity
) -> Levels:
    kind = _kind(values, attrs, identity)
    if kind is None:
        return Levels(None, values)
    if kind == "pressure":
        per_hpa = _PER_HPA.get(str(attrs.get("units", "")).strip().lower(), 1)
        return Levels(kind, without_single_noise(without_single_noise(values) / per_hpa))
    numbers = values.astype(np.int32)
    origin = None if "geos_vertical" in attrs else attrs.get(ORIGIN_ATTR, identity.level_origin)
    is_upward = str(attrs.get("positive", "")).lower() == "up"
    if numbers.min() < 1 or is_upward or origin in ("ground", "unsure"):
        # Another tool's numbering. The data are the best witness to where it starts from.
        renumbered = _renumbered(raw, dim, numbers)
        is_from_ground = origin == "ground" and numbers.min() >= 1
        count = LAYER_COUNT + (kind == "edge")
        # GEOS-Chem also runs on 47 layers, the upper ones lumped, which have no GEOS numbers.
        is_native = numbers.max() == count or (identity.has_72_layers and numbers.size < 47)
        if renumbered is None and is_from_ground and is_native and numbers.max() <= count:
            renumbered = count + 1 - numbers
        if renumbered is None:
            return Levels(None, values, is_from_ground=is_from_ground)
        numbers = renumbered
    last = LAYER_COUNT + (kind == "edge")
    is_proved = identity.has_72_layers or last in (numbers.size, attrs.get("maximum"))
    on_72_layers = is_proved or "nominal_pressure" in raw.names
    return Levels(kind, numbers, bool(on_72_layers and numbers.max() <= last))


def _kind(values: Array, attrs: dict[str, Any], identity: Identity) -> VerticalKind | None:
    units = str(attrs.get("units", "")).strip().lower()
    declared = attrs.get("geos_vertical")
    if declared == "pressure":
        return "pressure" if units in _PER_HPA else None
    is_whole = bool(values.size) and bool(((values == np.round(values)) & (values < 1000)).all())
    if declared in ("layer", "edge"):
        return ("edge" if declared == "edge" else "layer") if is_whole else None
    is_edge = identity.vertical == "edge" or units == "edge" or values.size == 73
    numbered: VerticalKind = "edge" if is_edge else "layer"
    said_numbered = identity.vertical in ("layer", "edge")
    if units not in _PER_HPA:
        if units in _NUMBERED_UNITS or attrs.get("standard_name") == "model_layers":
            return numbered if is_whole else None
        if units not in ("", "1"):
            return None
        return (numbered if is_whole and values.max() <= 73 else None) if said_numbered else None
    if not is_whole or values.max() > 73:
        return "pressure"

    # The GrADS server labels layer numbers "millibar" too.
    from_grads = "grads_dim" in attrs
    if not np.isin(values, _LOW_PRESSURES).all():
        is_run = values.size > 5 and bool((np.abs(np.diff(values)) == 1).all())
        return numbered if from_grads or said_numbered or is_run else "pressure"
    if not from_grads or identity.vertical == "pressure":
        return "pressure"
    if said_numbered:
        return numbered
    # These are the ends of the server's whole axis, which a subset keeps.
    top = attrs.get("maximum", 0)
    return "pressure" if top > 73 else numbered if top in (72, 73) else None


def _renumbered(raw: RawFile, dim: str, numbers: Array) -> Array | None:
    """GEOS numbers for a whole column that is numbered some other way, if the data show how."""
    steps = set(np.diff(numbers.ravel()).tolist())
    if numbers.size not in (72, 73) or steps not in ({1}, {-1}):
        return None
    for name, variable in raw.variables.items():
        if name.lower() in GROWS_DOWNWARD and dim in variable.dims and all(variable.shape):
            ends = np.empty([2 if d == dim else 1 for d in variable.dims], variable.dtype)
            both_ends = range(0, numbers.size, numbers.size - 1)
            variable.storage.read(
                tuple(both_ends if d == dim else range(1) for d in variable.dims), ends
            )
            first, last = decoded_values(raw.name, name, variable, ends).ravel()
            if first < last or last < first:
                top_first = (first < last) == GROWS_DOWNWARD[name.lower()]
                return np.arange(1, numbers.size + 1, dtype=np.int32)[:: 1 if top_first else -1]
    return None
