"""HDF4 files, with or without HDF-EOS2.

pyhdf reads the header. As with HDF5, our own decoder reads the values where it knows their layout,
and the library reads the rest.
"""

import re
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from xr_geos.formats import faults, hdf4_library, limits
from xr_geos.formats.attributes import attribute_value
from xr_geos.formats.chunk_index import ChunkIndex
from xr_geos.formats.chunk_reader import ChunkedStorage
from xr_geos.formats.hdf4_chunks import index_values
from xr_geos.formats.hdf4_elements import ArrayGroup, Elements, Table, read_descriptors
from xr_geos.formats.raw import (
    Array,
    DeferredStorage,
    Focus,
    RawFile,
    RawVariable,
    Storage,
)
from xr_geos.formats.slabs import SlabStorage
from xr_geos.formats.sources import Source

# An attribute holds under 64 KiB, so HDF-EOS splits its texts: CoreMetadata.0, CoreMetadata.1...
_TEXT_PART = re.compile(r"([a-z]+metadata)\.(\d{1,4})", re.IGNORECASE | re.ASCII)


def open_hdf4(source: Source, focus: Focus | None = None) -> RawFile:
    def survey(file: BinaryIO) -> tuple[Table, dict[int, ArrayGroup]]:
        table = read_descriptors(source.name, source.size, file)
        return table, Elements(source.name, table, file).arrays()

    hdf4_library.require_pyhdf()
    table, groups = source.inspect(survey)
    attrs, arrays = hdf4_library.call(
        source, "header", focus and focus.variables, limits.MAX_ATTRIBUTE_BYTES
    )
    names: list[str] = []
    variables: dict[str, RawVariable] = {}
    sizes: dict[str, int] = {}
    for number, array in enumerate(arrays):
        name = attribute_value(array["name"])
        names.append(f"{name}_{number}" if name in names else name)  # HDF4 allows a name twice.
        if "shape" not in array:
            continue
        shape, dtype = array["shape"], np.dtype(array["dtype"])
        dims = tuple(map(attribute_value, array["dims"]))
        limits.check_shape(source.name, name, shape)
        if len(dims) != len(shape) or any(
            length < 0 or sizes.setdefault(dim, length) != length
            for dim, length in zip(dims, shape, strict=True)
        ):
            raise faults.damaged(source.name, f"the dimensions of {name} do not fit the others")
        group = groups.get(array["ref"])
        if groups and not (group and group.has(len(shape), array["attrs"])):
            raise faults.damaged(source.name, f"the description of {name} is garbled")
        values_ref = group.values_ref if group else None
        storage = _Hdf4Storage(source, table, name, number, values_ref, shape, dtype)
        variables[names[-1]] = RawVariable(dims, shape, dtype, _converted(array["attrs"]), storage)
    if len(arrays) < len(groups):
        raise faults.damaged(source.name, "the HDF4 library finds only some of its arrays")
    return RawFile(source.name, _with_texts_joined(_converted(attrs)), variables, tuple(names))


@dataclass
class _Hdf4Storage(DeferredStorage):
    source: Source
    table: Table
    variable: str
    #: The array's number to the library, and the reference number of its values if it has any.
    number: int
    values_ref: int | None
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def find_reader(self) -> Storage:
        index = self.source.inspect(self._index)
        if index is None:
            return _LibraryStorage(self.source, self.number)
        return ChunkedStorage(self.source, self.variable, index)

    def _index(self, file: BinaryIO) -> ChunkIndex | None:
        if self.values_ref is None:
            return None
        elements = Elements(self.source.name, self.table, file)
        return index_values(elements, self.variable, self.values_ref, self.shape, self.dtype)


@dataclass
class _LibraryStorage(SlabStorage):
    source: Source
    number: int

    def read_slab(self, slices: tuple[slice, ...]) -> Array:
        return np.asarray(hdf4_library.call(self.source, "slab", self.number, slices))


def _converted(attrs: dict[str, Any]) -> dict[str, Any]:
    return {attribute_value(key): attribute_value(value) for key, value in attrs.items()}


def _with_texts_joined(attrs: dict[str, Any]) -> dict[str, Any]:
    parts = [match for key in attrs if (match := _TEXT_PART.fullmatch(key))]
    for part in sorted(parts, key=lambda match: int(match[2])):
        attrs[part[1]] = f"{attrs.get(part[1], '')}{attrs.pop(part[0])}"
    return attrs
