"""The header of a netCDF-4 file, read through HDF5.

How netCDF-4 maps onto HDF5 is in the netCDF User's Guide, "File Format Specifications".
"""

import math
from collections.abc import Callable, Container, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from h5py import h5, h5a, h5d, h5g, h5l, h5o, h5r, h5s, h5t, h5z

from xr_geos.errors import BadFileError
from xr_geos.formats.hdf5.library import (
    STORED_TYPES,
    attribute_names,
    plain_attribute,
    plain_dtype,
    read_attribute,
    with_hdf5,
)
from xr_geos.formats.hdf5.storage import Hdf5Storage, LibraryStorage, read_layout, stored_values
from xr_geos.formats.hdf5.structures import (
    DATASPACE,
    DATATYPE,
    EXTERNAL,
    LAYOUT,
    NO_ADDRESS,
    Attribute,
    Structures,
    Unusual,
    faults_as_unusual,
    shape_of,
)
from xr_geos.formats.raw import Focus, MemoryStorage, RawFile, RawVariable, Storage
from xr_geos.sources.bad_files import check_shape
from xr_geos.sources.files import Source, read_exactly

lookup3: Callable[[bytes], int] | None
try:
    from xr_geos.formats.hdf5._checksum import lookup3
except ImportError:  # Installed without a C compiler.
    lookup3 = None

_BOOKKEEPING = frozenset(
    {
        "CLASS",
        "NAME",
        "DIMENSION_LIST",
        "DIMENSION_LABELS",
        "REFERENCE_LIST",
        "_NCProperties",
        "_nc3_strict",
        "_Netcdf4Coordinates",
        "_Netcdf4Dimid",
    }
)
_DIMENSION_ONLY = "This is a netCDF dimension but not a netCDF variable"
_NAMING_ATTRS = frozenset({"bounds", "climatology", "coordinates", "grid_mapping"})
#: These say which variables are dimensions, and which belong to a field.
STRUCTURAL_ATTRS = _NAMING_ATTRS | {"CLASS", "NAME", "DIMENSION_LIST"}
_CLASHING_NAME_PREFIX = "_nc4_non_coord_"
_REFERENCE_LISTS = h5t.vlen_dtype(h5t.ref_dtype)
# Coordinates are read with the header, since decoding needs them at once.
_EAGER_VALUES = 100_000
_SHORT_BYTES = 2**10


def open_hdf5(source: Source, focus: Focus | None = None) -> RawFile:
    if source.is_remote:
        source.inspect(lambda file: _fetch_ahead(file, focus))
    return with_hdf5(source, lambda handle, file: _Header(source, handle, file, focus).read())


def _fetch_ahead(file: BinaryIO, focus: Focus | None) -> None:
    """Touch the parts of a remote header that the library will want.

    It cannot wait for a network, since it holds a lock. So at each absent block it would start
    again.
    """
    with suppress(Unusual), faults_as_unusual():
        structures, coordinates = Structures(file), []
        root = structures.messages(structures.root)
        structures.attributes(root)
        for name, address in structures.links(root).items():
            if focus is None or name.lower() in focus.variables:
                messages = structures.messages(address)
                structures.attributes(messages)
                if LAYOUT in messages and _is_eager(shape_of(messages[DATASPACE][0])):
                    coordinates += [address] * (read_layout(messages)[1] != NO_ADDRESS)
        stored_values(structures, coordinates)


def _is_eager(shape: tuple[int, ...]) -> bool:
    return len(shape) < 2 and math.prod(shape) <= _EAGER_VALUES


@dataclass
class _Dataset:
    #: None for a plain field, which the library has not had to open.
    handle: Any
    shape: tuple[int, ...]
    #: As stored, if its bytes are exactly those of a numpy type.
    plain: np.dtype[Any] | None
    encoding: dict[str, Any]
    attribute_names: list[str]
    dims: tuple[str, ...] = ()


class _Header:
    def __init__(self, source: Source, handle: Any, file: BinaryIO, focus: Focus | None) -> None:
        self._source = source
        self._focus = focus
        self._root = h5g.open(handle, b"/")
        self._has_user_block = read_exactly(file, 0, 4) != b"\x89HDF"
        self._structures: Structures | None = None
        with suppress(Unusual):
            self._structures = Structures(file, lookup3)
        self._names = self._list_links()
        self._addresses = {name: address for address, name in self._names.items()}
        self._datasets: dict[str, _Dataset] = {}
        #: By a dataset's address: the dimensions known so far, by axis.
        self._dims_of: dict[int, dict[int, str]] = {}

    def read(self) -> RawFile:
        focus = self._focus
        for name in self._names.values():
            if focus is None or name.lower() in focus.variables:
                self._open(name)
        # Along an unlimited dimension, datasets are only as long as what was written to them.
        sizes: dict[str, int] = {}
        for dataset in self._datasets.values():
            for dim, length in zip(dataset.dims, dataset.shape, strict=True):
                sizes[dim] = max(length, sizes.get(dim, 0))
        variables = {
            name.removeprefix(_CLASHING_NAME_PREFIX): self._variable(name, found, sizes)
            for name in self._names.values()
            if (found := self._datasets.get(name)) and not self._has_no_values(found)
        }
        hollow = self._datasets.keys() - variables.keys()
        wanted = focus.global_attrs if focus else None
        names = attribute_names(self._root, as_written=wanted is None)
        attrs = self._attributes(self._root, None, names, wanted)
        return RawFile(
            self._source.name,
            attrs,
            variables,
            tuple(n for n in self._names.values() if n not in hollow),
        )

    def _list_links(self) -> dict[int, str]:
        """Names by address, in the order written. Links to other files are not followed."""
        found = []

        def note(name: bytes, info: Any) -> None:
            if info.type == h5l.TYPE_HARD:
                found.append((info.corder if info.corder_valid else 0, name, info.u))

        self._root.links.iterate(note, info=True, order=h5.ITER_NATIVE)
        return {address: name.decode() for _, name, address in sorted(found)}

    def _open(self, name: str) -> None:
        if name in self._datasets:
            return
        with suppress(Unusual), faults_as_unusual():
            self._datasets[name] = self._plain_field(name)
            return
        handle = h5o.open(self._root, name.encode())
        if not isinstance(handle, h5d.DatasetID) or (shape := handle.shape) is None:
            return
        check_shape(self._source.name, name, shape)
        settings = handle.get_create_plist()
        if settings.get_layout() == h5d.VIRTUAL or settings.get_external_count():
            raise BadFileError(
                f"{self._source.name} keeps {name} in other files, which netCDF never does. "
                "Copy it into one file first (h5repack)."
            )
        plain, filters = plain_dtype(handle.get_type()), range(settings.get_nfilters())
        options = {found[0]: found[2] for found in map(settings.get_filter, filters)}
        encoding = _compression(options, *options.get(h5z.FILTER_DEFLATE, ())[:1])
        is_bare = self._focus and name in self._focus.bare and len(shape) == 1
        # A dimension that has no values has no units either.
        if is_bare and h5a.exists(handle, b"CLASS") and h5a.exists(handle, b"units"):
            self._datasets[name] = _Dataset(handle, shape, plain, encoding, [], (name,))
            return
        dataset = self._datasets[name] = _Dataset(
            handle, shape, plain, encoding, attribute_names(handle)
        )
        dataset.dims = self._dimensions(name, dataset)
        for key in _NAMING_ATTRS.intersection(dataset.attribute_names) if self._focus else ():
            for named in str(read_attribute(self._source.name, handle, key)).split():
                if named in self._addresses:
                    self._open(named)

    def _plain_field(self, name: str) -> _Dataset:
        """An array of numbers along known dimensions. Raises `Unusual` for anything else."""
        address, structures = self._addresses[name], self._structures
        dims = self._dims_of.get(address, {})
        if len(dims) < 2 or structures is None or lookup3 is None:
            raise Unusual
        messages = structures.messages(address)
        shape, names = shape_of(messages[DATASPACE][0]), list(structures.attributes(messages))
        if (
            EXTERNAL in messages
            or len(shape) != len(dims)
            or not {"CLASS", "NAME"}.isdisjoint(names)
        ):
            raise Unusual
        check_shape(self._source.name, name, shape)
        layout, plain = read_layout(messages)[0], STORED_TYPES[messages[DATATYPE][0]]
        encoding = _compression(layout.pipeline, layout.deflate_level)
        return _Dataset(
            None, shape, plain, encoding, names, tuple(dims[n] for n in range(len(dims)))
        )

    def _dimensions(self, name: str, dataset: _Dataset) -> tuple[str, ...]:
        dims = [f"phony_dim_{length}" for length in dataset.shape]
        if dims and self._is_scale(dataset):
            dims[0] = name
            if self._focus is None and "REFERENCE_LIST" in dataset.attribute_names:
                self._note_users(name, dataset)
        elif len(known := self._dims_of.get(self._addresses[name], {})) == len(dims):
            dims = [known.get(axis, dim) for axis, dim in enumerate(dims)]
        elif "DIMENSION_LIST" in dataset.attribute_names:
            scales = np.empty(len(dims), _REFERENCE_LISTS)
            h5a.open(dataset.handle, b"DIMENSION_LIST").read(scales)
            for axis, references in enumerate(scales):
                if len(references):
                    scale = h5r.dereference(references[-1], self._root)
                    dims[axis] = self._names[h5g.get_objinfo(scale).objno[0]]
                    self._open(dims[axis])
        return tuple(dims)

    def _is_scale(self, dataset: _Dataset) -> bool:
        # Not `h5ds.is_scale`, which fails beside some of netCDF4's wheels: 1.7.3 with h5py 3.15.
        return "CLASS" in dataset.attribute_names and (
            str(read_attribute(self._source.name, dataset.handle, "CLASS")) == "DIMENSION_SCALE"
        )

    def _note_users(self, name: str, scale: _Dataset) -> None:
        """A dimension lists the datasets that use it: one read, in place of one for each."""
        attribute = h5a.open(scale.handle, b"REFERENCE_LIST")
        stored_type = attribute.get_type()
        if not isinstance(stored_type, h5t.TypeCompoundID) or stored_type.get_nmembers() != 2:
            return
        members = [stored_type.get_member_type(n) for n in range(2)]
        if members[0].equal(h5t.STD_REF_OBJ) and (axis := plain_dtype(members[1])) is not None:
            offsets = [stored_type.get_member_offset(n) for n in range(2)]
            layout: Any = {
                "names": ["address", "axis"],
                "formats": ["<u8", axis],
                "offsets": offsets,
            }
            users = np.empty(attribute.shape, layout | {"itemsize": stored_type.get_size()})
            attribute.read(users, stored_type)
            for address, position in users.ravel().tolist():
                self._dims_of.setdefault(address, {})[position] = name

    def _has_no_values(self, dataset: _Dataset) -> bool:
        if "NAME" not in dataset.attribute_names or "units" in dataset.attribute_names:
            return False
        label = read_attribute(self._source.name, dataset.handle, "NAME")
        return str(label).startswith(_DIMENSION_ONLY)

    def _variable(self, name: str, dataset: _Dataset, sizes: dict[str, int]) -> RawVariable:
        handle, focus = dataset.handle, self._focus
        will_read = focus is not None and focus.will_read
        shape = tuple(sizes[dim] for dim in dataset.dims)
        check_shape(self._source.name, name, shape)
        plain = dataset.plain
        dtype = handle.get_type().dtype if plain is None else plain
        if dtype.kind == "O" and not isinstance(handle.get_type(), h5t.TypeStringID):
            raise BadFileError(
                f"{self._source.name} is not gridded GEOS data: {name} holds ragged arrays or "
                "references. Open it with the netcdf4 engine or h5py."
            )
        storage: Storage
        if plain is None or shape != dataset.shape or self._has_user_block:
            storage = LibraryStorage(self._source, name)
        elif _is_eager(shape):
            values = np.zeros(shape, dtype)
            handle.read(h5s.ALL, h5s.ALL, values, handle.get_type())
            storage = MemoryStorage(values)
        else:
            address = self._addresses[name]
            storage = Hdf5Storage(self._source, name, address, shape, dtype, not will_read)
        attrs = self._attributes(
            handle, name, dataset.attribute_names, focus.variable_attrs if focus else None
        )
        native = np.dtype(dtype.str if dtype.kind != "V" else dtype).newbyteorder("=")
        return RawVariable(dataset.dims, shape, native, attrs, storage, dataset.encoding)

    def _attributes(
        self, owner: Any, variable: str | None, names: list[str], wanted: Container[str] | None
    ) -> dict[str, Any]:
        """Listing their `names` has checked them. The library is slow to give each value."""
        names = [n for n in names if n not in _BOOKKEEPING and (wanted is None or n in wanted)]
        stored: Mapping[str, Attribute] = {}
        if names and (structures := self._structures):
            with suppress(Unusual), faults_as_unusual():
                address = structures.root if variable is None else self._addresses[variable]
                stored = structures.attributes(structures.messages(address))
        attrs = {}
        for name in names:
            found = stored.get(name)
            value = plain_attribute(found) if found and len(found.data) < _SHORT_BYTES else None
            if value is None:
                owner = owner or h5o.open(self._root, str(variable).encode())
                value = read_attribute(self._source.name, owner, name)
            if value is not None:
                attrs[name] = value.copy() if isinstance(value, np.ndarray) else value
        return attrs


def _compression(filters: Container[int], level: int | None = None) -> dict[str, Any]:
    if h5z.FILTER_DEFLATE not in filters or level is None:
        return {}
    return {"zlib": True, "complevel": level, "shuffle": h5z.FILTER_SHUFFLE in filters}
