"""Reads the header of an HDF4 file, with or without HDF-EOS2.

pyhdf lists the arrays and their attributes. It passes over damage in silence, so what it says is
checked against our own reading of the file's elements.
"""

import re
from typing import Any, BinaryIO

import numpy as np

from xr_geos.formats.hdf4 import library
from xr_geos.formats.hdf4.elements import ArrayGroup, Elements, TableOfContents, read_descriptors
from xr_geos.formats.hdf4.storage import Hdf4Storage
from xr_geos.formats.raw import Focus, RawFile, RawVariable, attribute_value
from xr_geos.sources.bad_files import MAX_ATTRIBUTE_BYTES, check_shape, damaged
from xr_geos.sources.files import Source

# An attribute holds under 64 KiB, so HDF-EOS splits its texts: CoreMetadata.0, CoreMetadata.1...
_SPLIT_TEXT = re.compile(r"(?P<name>[a-z]+metadata)\.(?P<number>\d{1,4})", re.IGNORECASE | re.ASCII)


def open_hdf4(source: Source, focus: Focus | None = None) -> RawFile:
    """Read the header of an HDF4 file, and refuse one that the library has read only in part."""
    library.require_pyhdf()
    table, groups = source.inspect(lambda file: _read_elements(source, file))
    wanted = focus.variables if focus else None
    global_attrs, arrays = library.call(source, "header", wanted, MAX_ATTRIBUTE_BYTES)
    is_in_series = focus is not None and focus.will_read

    names: list[str] = []
    variables: dict[str, RawVariable] = {}
    sizes: dict[str, int] = {}
    for number, array in enumerate(arrays):
        name = attribute_value(array["name"])
        unique_name = f"{name}_{number}" if name in names else name  # HDF4 allows a name twice.
        names.append(unique_name)
        if "shape" not in array:  # It is outside the focus.
            continue
        shape = array["shape"]
        dtype = np.dtype(array["dtype"])
        dims = tuple(attribute_value(dim) for dim in array["dims"])
        check_shape(source.name, name, shape)
        if not _record_sizes(sizes, dims, shape):
            raise damaged(source.name, f"the dimensions of {name} do not fit the others")
        storage = Hdf4Storage(
            source,
            table=None if is_in_series else table,
            variable=name,
            number=number,
            values_ref=_checked_values_ref(source, name, array, groups),
            shape=shape,
            dtype=dtype,
            keeps_reader=not is_in_series,
        )
        attrs = _decode_attrs(array["attrs"])
        variables[unique_name] = RawVariable(dims, shape, dtype, attrs, storage)
    if len(arrays) < len(groups):
        raise damaged(source.name, "the HDF4 library finds only some of its arrays")

    global_attrs = _decode_attrs(global_attrs)
    _join_split_texts(global_attrs)
    return RawFile(source.name, global_attrs, variables, tuple(names))


def _read_elements(source: Source, file: BinaryIO) -> tuple[TableOfContents, dict[int, ArrayGroup]]:
    table = read_descriptors(source.name, source.size, file)
    return table, Elements(source.name, table, file).array_groups()


def _record_sizes(sizes: dict[str, int], dims: tuple[str, ...], shape: tuple[int, ...]) -> bool:
    """Add an array's dimensions to `sizes`. Return whether they agree with those already there."""
    if len(dims) != len(shape):
        return False
    for dim, length in zip(dims, shape, strict=True):
        if length < 0 or sizes.setdefault(dim, length) != length:
            return False
    return True


def _checked_values_ref(
    source: Source, name: str, array: dict[str, Any], groups: dict[int, ArrayGroup]
) -> int | None:
    """Check the library's account of an array, and return the reference number of its values."""
    if not groups:  # The oldest HDF interface writes no vgroups, so there is nothing to go by.
        return None
    group = groups.get(array["ref"])
    if group is None or not group.agrees_with(len(array["shape"]), array["attrs"]):
        raise damaged(source.name, f"the description of {name} is garbled")
    return group.values_ref


def _decode_attrs(attrs: dict[str, Any]) -> dict[str, Any]:
    return {attribute_value(key): attribute_value(value) for key, value in attrs.items()}


def _join_split_texts(attrs: dict[str, Any]) -> None:
    """Replace CoreMetadata.0, CoreMetadata.1 and so on by one CoreMetadata, in place."""
    matches = [match for match in map(_SPLIT_TEXT.fullmatch, attrs) if match]
    for match in sorted(matches, key=lambda match: int(match["number"])):
        so_far = attrs.get(match["name"], "")
        continuation = attrs.pop(match.string)
        attrs[match["name"]] = f"{so_far}{continuation}"
