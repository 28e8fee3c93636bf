"""What kind of levels a file has, and their exact values."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from xr_geos.common.arrays import Array
from xr_geos.common.selection import ORIGIN_ATTR
from xr_geos.conventions.identity import Identity
from xr_geos.conventions.space import without_float32_noise
from xr_geos.conventions.values import decoded_values
from xr_geos.formats.raw import RawFile, RawVariable
from xr_geos.products.model import VerticalKind
from xr_geos.products.tables import LAYER_COUNT, nominal_edge_pressure, nominal_layer_pressure

_EDGE_COUNT = LAYER_COUNT + 1
# GEOS-Chem also runs on this many layers, the upper ones lumped, which have no GEOS numbers.
_LUMPED_LAYER_COUNT = 47
#: The units of pressure, and how many of each make one hPa.
_PER_HPA = {"hpa": 1, "hp": 1, "mb": 1, "mbar": 1, "millibar": 1, "millibars": 1, "pa": 100}
_NUMBERED_UNITS = frozenset({"layer", "level", "edge", "sigma_level"})
# The standard pressure levels, in hPa, that could be mistaken for layer numbers.
_LOW_PRESSURES = (1, 2, 3, 4, 5, 7, 10, 20, 30, 40, 50, 70)
#: Fields that prove which end is the top: whether each grows toward the ground.
GROWS_DOWNWARD = {
    **dict.fromkeys(("pl", "ple", "delp"), True),
    **dict.fromkeys(("met_pmid", "met_pedge", "met_delp", "met_delpdry"), True),
    **dict.fromkeys(("h", "zl", "zle"), False),
}


@dataclass(frozen=True)
class Levels:
    """One vertical axis, decoded: pressures in hPa, or layer or edge numbers with 1 at the top."""

    #: None where the file does not show what its levels are.
    kind: VerticalKind | None
    values: Array
    #: Whether the values are known to be numbers of GEOS's 72 layers, or of their edges.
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
        """Return each level's pressure in hPa over a surface at 1000 hPa, if the grid is known."""
        if not self.on_72_layers:
            return None
        is_edge = self.kind == "edge"
        table = nominal_edge_pressure() if is_edge else nominal_layer_pressure()
        return np.asarray(table[self.values - 1])


def decode_levels(
    raw: RawFile, dim: str, values: Array, attrs: dict[str, Any], identity: Identity
) -> Levels:
    """Decode the `values` and `attrs` that the file has for its vertical dimension `dim`."""
    kind = _kind(values, attrs, identity)
    if kind is None:
        return Levels(None, values)
    if kind == "pressure":
        # Dividing leaves noise of its own, so it is removed both before and after.
        in_hpa = without_float32_noise(values) / _PER_HPA.get(_units(attrs), 1)
        return Levels(kind, without_float32_noise(in_hpa))

    numbers = values.astype(np.int32)
    full_count = _EDGE_COUNT if kind == "edge" else LAYER_COUNT
    # A file that we decoded and saved has GEOS's numbers already, whatever it came from.
    origin = None if "geos_vertical" in attrs else attrs.get(ORIGIN_ATTR, identity.level_origin)
    is_upward = str(attrs.get("positive", "")).lower() == "up"
    if numbers.min() < 1 or is_upward or origin in ("ground", "unsure"):
        # This is another tool's numbering. The data are the best evidence of where it starts.
        is_from_ground = origin == "ground" and numbers.min() >= 1
        renumbered = _numbers_shown_by_data(raw, dim, numbers)
        if renumbered is None and is_from_ground:
            renumbered = _numbers_from_top(numbers, full_count, identity)
        if renumbered is None:
            return Levels(None, values, is_from_ground=is_from_ground)
        numbers = renumbered

    shows_72_layers = (
        identity.has_72_layers
        or numbers.size == full_count
        or attrs.get("maximum") == full_count  # The GrADS server's note of its whole axis.
        or "nominal_pressure" in raw.names  # We decoded this file before, and saved it.
    )
    return Levels(kind, numbers, on_72_layers=bool(shows_72_layers and numbers.max() <= full_count))


def _units(attrs: dict[str, Any]) -> str:
    return str(attrs.get("units", "")).strip().lower()


def _kind(values: Array, attrs: dict[str, Any], identity: Identity) -> VerticalKind | None:
    """Decide whether the levels are pressures, layers or edges. Return None if nothing shows it."""
    units = _units(attrs)
    # We wrote this attribute. It holds unless the values or the units have been changed since.
    saved_kind: VerticalKind | None = attrs.get("geos_vertical")
    if saved_kind == "pressure":
        return "pressure" if units in _PER_HPA else None
    if saved_kind in ("layer", "edge"):
        return saved_kind if _are_whole_numbers(values) else None

    is_edge = identity.vertical == "edge" or units == "edge" or values.size == _EDGE_COUNT
    layer_or_edge: VerticalKind = "edge" if is_edge else "layer"
    if units in _PER_HPA:
        kind = _kind_in_pressure_units(values, attrs, identity)
        return layer_or_edge if kind == "numbers" else kind
    if units in _NUMBERED_UNITS or attrs.get("standard_name") == "model_layers":
        return layer_or_edge if _are_whole_numbers(values) else None
    # With no units to go by, the collection or the file's name must say that they are numbers.
    if (
        units in ("", "1")
        and identity.vertical in ("layer", "edge")
        and _could_be_geos_numbers(values)
    ):
        return layer_or_edge
    return None


def _kind_in_pressure_units(
    values: Array, attrs: dict[str, Any], identity: Identity
) -> Literal["pressure", "numbers"] | None:
    """Tell true pressures from level numbers, which the GrADS server labels "millibar" too."""
    if not _could_be_geos_numbers(values):
        return "pressure"
    is_from_grads = "grads_dim" in attrs
    is_named_as_numbers = identity.vertical in ("layer", "edge")

    if not np.isin(values, _LOW_PRESSURES).all():
        # They are not standard pressures, so any one sign that they are numbers is enough.
        is_consecutive = values.size > 5 and (np.abs(np.diff(values)) == 1).all()
        return "numbers" if is_from_grads or is_named_as_numbers or is_consecutive else "pressure"

    # Values such as 1, 2 and 3 could be either.
    if not is_from_grads or identity.vertical == "pressure":
        return "pressure"
    if is_named_as_numbers:
        return "numbers"
    # The server notes the largest value of its whole axis, and a subset keeps the note.
    largest = attrs.get("maximum", 0)
    if largest > _EDGE_COUNT:
        return "pressure"
    return "numbers" if largest in (LAYER_COUNT, _EDGE_COUNT) else None


def _are_whole_numbers(values: Array) -> bool:
    """Return whether there are values, and all are whole and small enough to count levels."""
    return bool(values.size and ((values == np.round(values)) & (values < 1000)).all())


def _could_be_geos_numbers(values: Array) -> bool:
    """Return whether the values could be numbers of GEOS's 72 layers or 73 edges."""
    return _are_whole_numbers(values) and bool(values.max() <= _EDGE_COUNT)


def _numbers_from_top(from_ground: Array, full_count: int, identity: Identity) -> Array | None:
    """Convert numbers that count from the ground, if they are known to be of GEOS's own grid."""
    if from_ground.max() > full_count:
        return None
    reaches_top = from_ground.max() == full_count
    is_lower_part = identity.has_72_layers and from_ground.size < _LUMPED_LAYER_COUNT
    return full_count + 1 - from_ground if reaches_top or is_lower_part else None


def _numbers_shown_by_data(raw: RawFile, dim: str, numbers: Array) -> Array | None:
    """Return GEOS's numbers for a whole column, if a field such as pressure shows its top."""
    steps = set(np.diff(numbers.ravel()).tolist())
    if numbers.size not in (LAYER_COUNT, _EDGE_COUNT) or steps not in ({1}, {-1}):
        return None
    top_down = np.arange(1, numbers.size + 1, dtype=np.int32)
    for name, variable in raw.variables.items():
        if name.lower() not in GROWS_DOWNWARD or dim not in variable.dims or 0 in variable.shape:
            continue
        stored = _ends_of_one_column(variable, dim, numbers.size)
        first, last = decoded_values(raw.name, name, variable, stored).ravel()
        if first == last or np.isnan(first) or np.isnan(last):
            continue
        starts_at_top = (first < last) == GROWS_DOWNWARD[name.lower()]
        return top_down if starts_at_top else top_down[::-1]
    return None


def _ends_of_one_column(variable: RawVariable, dim: str, length: int) -> Array:
    """Read the first and the last stored value along `dim`, at the start of all other axes."""
    both_ends = range(0, length, length - 1)
    key = tuple(both_ends if each == dim else range(1) for each in variable.dims)
    ends = np.empty([len(positions) for positions in key], variable.dtype)
    variable.storage.read(key, ends)
    return ends
