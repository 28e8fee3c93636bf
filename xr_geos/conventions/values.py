"""From stored numbers to the values of a field: missing values and packing."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from xr_geos.common.arrays import Array, CellKey, Points, Selection
from xr_geos.common.constants import UNDEFINED
from xr_geos.errors import Advice, BadFileError, Option
from xr_geos.formats.chunks import ChunkedStorage
from xr_geos.formats.raw import NETCDF_DEFAULT_FILL, RawVariable, Storage, mask_in_place, reader_of

FILL_ATTRS = ("_FillValue", "missing_value", "fmissing_value")
PACKING_ATTRS = ("scale_factor", "add_offset", "_Unsigned")

# GEOS's packer writes this for missing values, while it may declare 1e15.
_PACKED_MISSING = 32767


@dataclass(frozen=True)
class Unpacking:
    """How to decode one variable's numbers."""

    stored: np.dtype[Any]
    decoded: np.dtype[Any]
    #: The numbers that mean missing, in the stored type.
    fills: Array
    scale: float = 1.0
    offset: float = 0.0

    @property
    def is_scaled(self) -> bool:
        return self.scale != 1 or self.offset != 0

    @property
    def only_masks(self) -> bool:
        """Whether the values are floats that need only their fills replaced, in place."""
        return self.stored.kind == "f" and not self.is_scaled

    def apply(self, values: Array, out: Array) -> None:
        """Mask, then unpack: ``stored * scale + offset``."""
        stored = values.view(self.stored)
        out[...] = stored
        if self.is_scaled:
            out *= self.decoded.type(self.scale)
            out += self.decoded.type(self.offset)
        if self.fills.size:
            out[np.isin(stored, self.fills)] = np.nan


def find_unpacking(file: str, name: str, variable: RawVariable) -> Unpacking | None:
    """Work out how to decode a variable's numbers. Return None if they need no decoding."""
    attrs = variable.attrs
    stored = variable.dtype
    if stored.kind not in "iuf":
        return None
    scale = _packing_number(file, name, "scale_factor", attrs.get("scale_factor", 1))
    offset = _packing_number(file, name, "add_offset", attrs.get("add_offset", 0))
    declared_fills: list[float] = []
    for key in FILL_ATTRS:
        if key in attrs:
            declared_fills += _numbers(attrs[key])
    if stored.kind == "f":
        return Unpacking(stored, stored, _float_fills(tuple(declared_fills), stored), scale, offset)

    is_scaled = scale != 1 or offset != 0
    fills = _integer_fills(variable, declared_fills, is_scaled)
    # netCDF-3 has no unsigned types, so this attribute marks them.
    if str(attrs.get("_Unsigned", "")).lower() == "true":
        stored = np.dtype(f"u{stored.itemsize}")
        fills = fills.view(stored)
    if not is_scaled and not fills.size:
        # With nothing to mask or to scale, integers stay integers.
        return None if stored == variable.dtype else Unpacking(stored, stored, fills)

    # Single precision holds 16 bits exactly. A factor that is a double asks for doubles.
    has_double_factor = any(
        isinstance(attrs.get(key), float) for key in ("scale_factor", "add_offset")
    )
    decoded = np.dtype("f8" if stored.itemsize > 2 or has_double_factor else "f4")
    return Unpacking(stored, decoded, fills, scale, offset)


def _integer_fills(variable: RawVariable, declared: list[float], is_scaled: bool) -> Array:
    """Return the numbers that mean missing in a variable of integers."""
    dtype = variable.dtype
    if dtype == np.int16 and _is_packed_by_gmao(variable.attrs):
        # Its `_FillValue` is not to be trusted, and may be a number that good data take.
        return np.array([_PACKED_MISSING], dtype)
    limits = np.iinfo(dtype)
    fills = [
        int(number)
        for number in declared
        if limits.min <= number <= limits.max and number == int(number)
    ]
    if not fills and is_scaled and dtype == np.int16 and "missing_value" in variable.attrs:
        # The declared value does not fit the type, so it is the one from before packing.
        fills = [_PACKED_MISSING]
    return np.array(fills, dtype)


def decoded_values(
    file: str, name: str, variable: RawVariable, stored: Array | None = None
) -> Array:
    """Read and decode all of a small variable, or decode some `stored` values of it."""
    values = variable.values() if stored is None else stored
    unpacking = find_unpacking(file, name, variable)
    if unpacking is None:
        return values
    if unpacking.only_masks:
        mask_in_place(values, unpacking.fills)
        return values
    out = np.empty(values.shape, unpacking.decoded)
    unpacking.apply(values, out)
    return out


def _is_packed_by_gmao(attrs: dict[str, Any]) -> bool:
    if "fmissing_value" not in attrs:
        return False
    return _numbers(attrs.get("missing_value", ())) == [_PACKED_MISSING]


def _numbers(value: Any) -> list[float | int]:
    """Return the numbers in an attribute, even if they are written as text. There may be none."""
    if isinstance(value, np.number):
        return [value.item()]
    try:
        numbers = np.ravel(value)
        if numbers.dtype.kind not in "iuf":
            numbers = numbers.astype("f8")
    except ValueError:
        return []
    return list(numbers.tolist())


def _packing_number(file: str, name: str, key: str, value: Any) -> float:
    """Check that the `value` of the attribute `key` is one finite number, and return it."""
    numbers = [value] if isinstance(value, int) else _numbers(value)
    if len(numbers) != 1 or not math.isfinite(numbers[0]):
        raise BadFileError(
            f"{file} cannot be unpacked: the {key} of {name} is {value!r}, not one number.",
            advice=[
                Advice(
                    "Pass ",
                    Option("mask_and_scale", False),
                    f" for the stored values, or drop_variables={name!r}.",
                )
            ],
        )
    return float(numbers[0])


@lru_cache(maxsize=64)
def _float_fills(declared: tuple[float, ...], dtype: np.dtype[Any]) -> Array:
    """Return the numbers that mean missing in a variable of floats.

    The data or the attribute may have passed through single precision without the other, so each
    fill is also given as it would be after that, and as it would have been before.
    """
    exact = np.array([*declared, UNDEFINED, NETCDF_DEFAULT_FILL], "f8")
    with np.errstate(over="ignore"):
        single = exact.astype("f4")
        after_single = single[single != 0]  # A tiny fill must not make zeros missing.
        before_single = single[single == exact].astype(str).astype("f8")
        fills = np.concatenate([exact, after_single, before_single]).astype(dtype)
    return np.unique(fills[np.isfinite(fills)])


@dataclass(frozen=True)
class Field:
    """One variable of a file, whose values are decoded as they are read."""

    raw: RawVariable
    dims: tuple[str, ...]
    unpacking: Unpacking | None
    #: A stored axis of length one that the decoded field does not have.
    dropped_axis: int | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(size for axis, size in enumerate(self.raw.shape) if axis != self.dropped_axis)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.unpacking.decoded if self.unpacking else self.raw.dtype

    def stored_in(self, storage: Storage) -> "Field":
        """Return the same field of another file, whose values are in `storage`."""
        raw = self.raw
        variable = RawVariable(raw.dims, raw.shape, raw.dtype, raw.attrs, storage)
        return Field(variable, self.dims, self.unpacking, self.dropped_axis)

    def read(self, key: Selection, out: Array) -> None:
        key, out = self._with_dropped_axis(key, out)
        unpacking = self.unpacking
        if unpacking is None:
            self._read_stored(key, out)
        elif unpacking.only_masks:
            self._read_stored(key, out, unpacking.fills)
        else:
            stored = np.empty(out.shape, self.raw.dtype)
            self._read_stored(key, stored)
            unpacking.apply(stored, out)

    def read_points(self, points: Points, out: Array) -> None:
        axis = self.dropped_axis
        if axis is not None:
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
        """Read the numbers as they are stored, except that any `fills` become NaN."""
        if not isinstance(key, CellKey):
            self.raw.storage.read(key, out, fills)
            return
        reader = reader_of(self.raw.storage)
        # One row for each time and level, and one column for each cell.
        values = np.empty((out.size // out.shape[-1], out.shape[-1]), out.dtype)
        if isinstance(reader, ChunkedStorage):
            reader.read_cells(key.leading, key.cell_positions(self.raw.shape), values)
        else:
            reader.read_points(key.as_points(self.raw.shape), values.reshape(-1))
        mask_in_place(values, fills)
        out[...] = values.reshape(out.shape)
