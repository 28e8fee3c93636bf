"""From stored numbers to the values of a field: missing values and packing."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from xr_geos.common.arrays import Array, CellKey, Points, Selection
from xr_geos.common.constants import UNDEFINED
from xr_geos.errors import BadFileError
from xr_geos.formats.chunks import ChunkedStorage
from xr_geos.formats.raw import RawVariable, Storage, mask_in_place, reader_of

FILL_ATTRS = ("_FillValue", "missing_value", "fmissing_value")
PACKING_ATTRS = ("scale_factor", "add_offset", "_Unsigned")

#: What netCDF leaves in floats that were never written.
NETCDF_DEFAULT_FILL = 9.969209968386869e36
# GEOS's packer writes this for missing values, while it may declare 1e15.
_PACKED_MISSING = 32767


@dataclass(frozen=True)
class Unpacking:
    """How to decode one variable's numbers."""

    stored: np.dtype[Any]
    decoded: np.dtype[Any]
    #: In the stored type.
    fills: Array
    scale: float = 1.0
    offset: float = 0.0

    @property
    def is_scaled(self) -> bool:
        return self.scale != 1 or self.offset != 0

    def apply(self, values: Array, out: Array) -> None:
        """Mask, then unpack: ``stored * scale + offset``."""
        stored = values.view(self.stored)
        out[...] = stored
        if self.is_scaled:
            out *= self.decoded.type(self.scale)
            out += self.decoded.type(self.offset)
        if self.fills.size:
            out[np.isin(stored, self.fills)] = np.nan


def plan_unpacking(file: str, name: str, variable: RawVariable) -> Unpacking | None:
    """None for a variable that needs no decoding."""
    attrs, stored = variable.attrs, variable.dtype
    if stored.kind not in "iuf":
        return None
    scale, offset = (
        _packing_number(file, name, key, attrs.get(key, default))
        for key, default in (("scale_factor", 1), ("add_offset", 0))
    )
    declared = tuple(number for key in FILL_ATTRS for number in _numbers(attrs.get(key, ())))
    if stored.kind == "f":
        return Unpacking(stored, stored, _float_fills(declared, stored), scale, offset)

    if stored == np.int16 and _is_packed_by_gmao(attrs):
        declared = (_PACKED_MISSING,)
    is_scaled = scale != 1 or offset != 0
    limits = np.iinfo(stored)
    whole = [int(n) for n in declared if limits.min <= n <= limits.max and n == int(n)]
    if is_scaled and stored == np.int16 and not whole:
        whole = [_PACKED_MISSING] if "missing_value" in attrs else []
    fills = np.array(whole, stored)
    if str(attrs.get("_Unsigned", "")).lower() == "true":
        stored = np.dtype(f"u{stored.itemsize}")
    if not (is_scaled or whole):
        return None if stored == variable.dtype else Unpacking(stored, stored, fills.view(stored))
    factors = [attrs[key] for key in ("scale_factor", "add_offset") if key in attrs]
    is_double = stored.itemsize > 2 or any(isinstance(factor, float) for factor in factors)
    return Unpacking(
        stored, np.dtype("f8" if is_double else "f4"), fills.view(stored), scale, offset
    )


def decoded_values(
    file: str, name: str, variable: RawVariable, stored: Array | None = None
) -> Array:
    """The whole of a small variable, such as a coordinate, or some of its `stored` values."""
    values = variable.values() if stored is None else stored
    plan = plan_unpacking(file, name, variable)
    if plan is None:
        return values
    if plan.stored.kind == "f" and not plan.is_scaled:
        mask_in_place(values, plan.fills)
        return values
    out = np.empty(values.shape, plan.decoded)
    plan.apply(values, out)
    return out


def _is_packed_by_gmao(attrs: dict[str, Any]) -> bool:
    """Then its `_FillValue` is not to be trusted, and may be a number that good data take."""
    return "fmissing_value" in attrs and _numbers(attrs.get("missing_value", ())) == [
        _PACKED_MISSING
    ]


def _numbers(value: Any) -> list[float | int]:
    if isinstance(value, np.number):
        return [value.item()]
    try:
        numbers = np.ravel(value)
        return list((numbers if numbers.dtype.kind in "iuf" else numbers.astype("f8")).tolist())
    except ValueError:
        return []


def _packing_number(file: str, name: str, key: str, value: Any) -> float:
    numbers = [value] if isinstance(value, int) else _numbers(value)
    if len(numbers) != 1 or not math.isfinite(numbers[0]):
        raise BadFileError(
            f"{file} cannot be unpacked: the {key} of {name} is {value!r}, not one number. "
            f"Pass mask_and_scale=False for the stored values, or drop_variables={name!r}."
        )
    return float(numbers[0])


@lru_cache(maxsize=64)
def _float_fills(declared: tuple[float, ...], dtype: np.dtype[Any]) -> Array:
    """Each fill as the data would hold it, had either passed through single precision."""
    wanted = np.array([*declared, UNDEFINED, NETCDF_DEFAULT_FILL], "f8")
    with np.errstate(over="ignore"):
        single = wanted.astype("f4")
        as_typed = single[single == wanted].astype(str).astype("f8")
        fills = np.concatenate([wanted, single[single != 0], as_typed]).astype(dtype)
    return np.unique(fills[np.isfinite(fills)])


@dataclass(frozen=True)
class Field:
    raw: RawVariable
    dims: tuple[str, ...]
    unpacking: Unpacking | None
    #: A stored axis of length one that the decoded field does not have.
    dropped_axis: int | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n for axis, n in enumerate(self.raw.shape) if axis != self.dropped_axis)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.unpacking.decoded if self.unpacking else self.raw.dtype

    def stored_in(self, storage: Storage) -> "Field":
        """The same field of another file."""
        raw = self.raw
        variable = RawVariable(raw.dims, raw.shape, raw.dtype, raw.attrs, storage)
        return Field(variable, self.dims, self.unpacking, self.dropped_axis)

    def read(self, key: Selection, out: Array) -> None:
        key, out = self._with_dropped_axis(key, out)
        plan = self.unpacking
        if plan is None:
            self._read_stored(key, out)
        elif plan.stored.kind == "f" and not plan.is_scaled:
            self._read_stored(key, out, plan.fills)
        else:
            stored = np.empty(out.shape, self.raw.dtype)
            self._read_stored(key, stored)
            plan.apply(stored, out)

    def read_points(self, points: Points, out: Array) -> None:
        if (axis := self.dropped_axis) is not None:
            points = (*points[:axis], np.zeros(len(out), np.intp), *points[axis:])
        stored = np.empty(out.shape, self.raw.dtype)
        self.raw.storage.read_points(points, stored)
        if self.unpacking:
            self.unpacking.apply(stored, out)
        else:
            out[...] = stored

    def _with_dropped_axis(self, key: Selection, out: Array) -> tuple[Selection, Array]:
        """Put back the axis of length one that the file has and the decoded field lacks."""
        axis = self.dropped_axis
        if axis is None:
            return key, out
        if not isinstance(key, CellKey):
            return (*key[:axis], range(1), *key[axis:]), np.expand_dims(out, axis)
        if axis > len(key.leading):
            # Among the cells' axes, one of length one changes no cell number.
            return key, out
        leading = (*key.leading[:axis], range(1), *key.leading[axis:])
        return CellKey(leading, key.cells), np.expand_dims(out, axis)

    def _read_stored(self, key: Selection, out: Array, fills: Array | None = None) -> None:
        if not isinstance(key, CellKey):
            self.raw.storage.read(key, out, fills)
            return
        reader = reader_of(self.raw.storage)
        values = np.empty((out.size // out.shape[-1], out.shape[-1]), out.dtype)
        if isinstance(reader, ChunkedStorage):
            reader.read_cells(key.leading, key.cell_positions(self.raw.shape), values)
        else:
            reader.read_points(key.as_points(self.raw.shape), values.reshape(-1))
        mask_in_place(values, fills)
        out[...] = values.reshape(out.shape)
