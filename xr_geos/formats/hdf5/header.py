"""Reads the header of a netCDF-4 file, which is an HDF5 file that follows netCDF's conventions.

A netCDF variable is an HDF5 dataset. A dimension is a dataset too, called a scale, which holds the
coordinate if there is one. See the netCDF User's Guide, "File Format Specifications".

The library can read any header, but slowly. So it opens the coordinates and whatever is out of the
ordinary, while `structures` reads the ordinary fields and short attributes.
"""

import math
from collections.abc import Container, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, BinaryIO

import numpy as np
from h5py import h5d, h5g, h5o, h5s, h5t

from xr_geos.errors import BadFileError
from xr_geos.formats.hdf5.coordinates import fetch_coordinates
from xr_geos.formats.hdf5.library import (
    STORED_TYPES,
    attribute_names,
    decode_attribute,
    list_links,
    plain_dtype,
    read_attribute,
    scales_of,
    users_of,
    with_hdf5,
)
from xr_geos.formats.hdf5.messages import (
    DATASPACE,
    DATATYPE,
    DEFLATE_FILTER,
    EXTERNAL,
    LAYOUT,
    NO_ADDRESS,
    SHUFFLE_FILTER,
    Attribute,
    Unusual,
    read_layout,
    shape_of,
)
from xr_geos.formats.hdf5.storage import H5pyStorage, Hdf5Storage
from xr_geos.formats.hdf5.structures import Structures, faults_as_unusual
from xr_geos.formats.hdf5.unwritten import mark_unwritten
from xr_geos.formats.raw import Focus, MemoryStorage, RawFile, RawVariable, Storage
from xr_geos.sources.bad_files import check_shape
from xr_geos.sources.files import Source, read_exactly

# Attributes that netCDF and HDF5 keep for themselves, and hide from users.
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
# Attributes whose values are the names of other variables.
_NAMING_ATTRS = frozenset({"bounds", "climatology", "coordinates", "grid_mapping"})
#: These say which variables are dimensions, and which belong to a field.
STRUCTURAL_ATTRS = _NAMING_ATTRS | {"CLASS", "NAME", "DIMENSION_LIST"}
# How the NAME of a dimension without a coordinate starts.
_DIMENSION_ONLY = "This is a netCDF dimension but not a netCDF variable"
# netCDF puts this before a variable that has a dimension's name but is not its coordinate.
_CLASHING_NAME_PREFIX = "_nc4_non_coord_"
# Coordinates up to this length are read with the header, since decoding needs them at once.
_EAGER_VALUES = 100_000
# Longer attributes are left to the library, so that they do not fill `decode_attribute`'s cache.
_SHORT_ATTRIBUTE_BYTES = 2**10


def open_hdf5(source: Source, focus: Focus | None = None) -> RawFile:
    """Read the header of a netCDF-4 file."""
    if source.is_remote:
        source.inspect(lambda file: _fetch_ahead(file, focus))
    return with_hdf5(source, lambda handle, file: _HeaderReader(source, handle, file, focus).read())


def _fetch_ahead(file: BinaryIO, focus: Focus | None) -> None:
    """Read, and so cache, the blocks of a remote header that the library will want.

    The library must not wait for a network, since it holds a lock. So at each block that has not
    been fetched, it would have to start again.
    """
    with suppress(Unusual), faults_as_unusual():
        structures = Structures(file)
        root = structures.messages(structures.root)
        structures.attributes(root)
        coordinates = []
        for name, address in structures.links(root).items():
            if not _is_wanted(name, focus):
                continue
            messages = structures.messages(address)
            structures.attributes(messages)
            if LAYOUT in messages and _is_eager(shape_of(messages[DATASPACE][0])):
                _, values_address = read_layout(messages)
                if values_address != NO_ADDRESS:
                    coordinates.append(address)
        fetch_coordinates(structures, coordinates)


def _is_wanted(name: str, focus: Focus | None) -> bool:
    return focus is None or name.lower() in focus.variables


def _is_eager(shape: tuple[int, ...]) -> bool:
    """Say whether a variable of this shape is read along with the header."""
    return len(shape) < 2 and math.prod(shape) <= _EAGER_VALUES


@dataclass
class _Hdf5Dataset:
    """What is known of a dataset before it becomes a `RawVariable`."""

    #: The library's handle, or None for a field that was read without the library.
    handle: Any
    shape: tuple[int, ...]
    #: The type as stored, if its bytes are exactly those of a numpy type.
    plain_dtype: np.dtype[Any] | None
    encoding: dict[str, Any]
    attribute_names: list[str] = field(default_factory=list)
    dims: tuple[str, ...] = ()


class _HeaderReader:
    """Turns the datasets of an open file's root group into a `RawFile`."""

    def __init__(self, source: Source, handle: Any, file: BinaryIO, focus: Focus | None) -> None:
        self._source = source
        self._focus = focus
        self._root = h5g.open(handle, b"/")
        # Bytes before the signature shift every address, which only the library allows for.
        self._has_user_block = read_exactly(file, 0, 4) != b"\x89HDF"
        self._structures: Structures | None = None
        with suppress(Unusual):
            self._structures = Structures(file)
        self._names = list_links(self._root)
        self._addresses = {name: address for address, name in self._names.items()}
        self._datasets: dict[str, _Hdf5Dataset] = {}
        #: By a dataset's address, and then by axis: the dimensions that scales have reported.
        self._known_dims: dict[int, dict[int, str]] = {}

    def read(self) -> RawFile:
        for name in self._names.values():
            if _is_wanted(name, self._focus):
                self._open(name)
        sizes = self._dimension_sizes()
        variables = {}
        for name in self._names.values():
            dataset = self._datasets.get(name)
            if dataset and not self._is_dimension_only(dataset):
                netcdf_name = name.removeprefix(_CLASHING_NAME_PREFIX)
                variables[netcdf_name] = self._variable(name, dataset, sizes)
        not_variables = self._datasets.keys() - variables.keys()
        all_names = tuple(name for name in self._names.values() if name not in not_variables)

        wanted = self._focus.global_attrs if self._focus else None
        keys = attribute_names(self._root, as_written=wanted is None)
        attrs = self._attributes(self._root, None, keys, wanted)
        return RawFile(self._source.name, attrs, variables, all_names)

    def _dimension_sizes(self) -> dict[str, int]:
        """Along an unlimited dimension, each dataset is only as long as what was written to it."""
        sizes: dict[str, int] = {}
        for dataset in self._datasets.values():
            for dim, length in zip(dataset.dims, dataset.shape, strict=True):
                sizes[dim] = max(length, sizes.get(dim, 0))
        return sizes

    def _open(self, name: str) -> None:
        """Add a dataset to `_datasets`, with the coordinates and bounds that it refers to."""
        if name in self._datasets:
            return
        with suppress(Unusual), faults_as_unusual():
            self._datasets[name] = self._open_without_library(name)
            return
        dataset = self._open_by_library(name)
        if dataset is None:
            return
        # Recorded before those that it refers to, since they may refer back to it.
        self._datasets[name] = dataset
        dataset.attribute_names = attribute_names(dataset.handle)
        dataset.dims = self._dimensions(name, dataset)
        if self._focus:  # With no focus, every dataset is opened anyway.
            self._open_named_by(dataset)

    def _open_without_library(self, name: str) -> _Hdf5Dataset:
        """Read a field of numbers along known dimensions. Raises `Unusual` for anything else."""
        address = self._addresses[name]
        dims_by_axis = self._known_dims.get(address, {})
        if len(dims_by_axis) < 2 or self._structures is None:
            raise Unusual
        messages = self._structures.messages(address)
        shape = shape_of(messages[DATASPACE][0])
        keys = list(self._structures.attributes(messages))
        may_be_scale = "CLASS" in keys or "NAME" in keys
        if EXTERNAL in messages or len(shape) != len(dims_by_axis) or may_be_scale:
            raise Unusual
        check_shape(self._source.name, name, shape)
        layout, _ = read_layout(messages)
        return _Hdf5Dataset(
            handle=None,
            shape=shape,
            plain_dtype=STORED_TYPES[messages[DATATYPE][0]],
            encoding=_compression(layout.pipeline, layout.deflate_level),
            attribute_names=keys,
            dims=tuple(dims_by_axis[axis] for axis in range(len(shape))),
        )

    def _open_by_library(self, name: str) -> _Hdf5Dataset | None:
        """Read a dataset's shape, type and compression. Return None for a group or the like."""
        handle = h5o.open(self._root, name.encode())
        shape = handle.shape if isinstance(handle, h5d.DatasetID) else None
        if shape is None:
            return None
        check_shape(self._source.name, name, shape)
        settings = handle.get_create_plist()
        if settings.get_layout() == h5d.VIRTUAL or settings.get_external_count():
            raise BadFileError(
                f"{self._source.name} keeps {name} in other files, which netCDF never does.",
                advice=["Copy it into one file first (h5repack)."],
            )
        filter_options = {}
        for number in range(settings.get_nfilters()):
            filter_id, _, options, _ = settings.get_filter(number)
            filter_options[filter_id] = options
        deflate_options = filter_options.get(DEFLATE_FILTER)
        deflate_level = deflate_options[0] if deflate_options else None
        encoding = _compression(filter_options, deflate_level)
        return _Hdf5Dataset(handle, shape, plain_dtype(handle.get_type()), encoding)

    def _open_named_by(self, dataset: _Hdf5Dataset) -> None:
        """Open the variables that a dataset's attributes name, such as its bounds."""
        for key in _NAMING_ATTRS.intersection(dataset.attribute_names):
            for name in self._text_attribute(dataset, key).split():
                if name in self._addresses:
                    self._open(name)

    def _dimensions(self, name: str, dataset: _Hdf5Dataset) -> tuple[str, ...]:
        """Name a dataset's axes. One that has no scale is named after its length."""
        dims = [f"phony_dim_{length}" for length in dataset.shape]
        known = self._known_dims.get(self._addresses[name], {})
        if dims and self._is_scale(dataset):
            dims[0] = name
            if self._focus is None and "REFERENCE_LIST" in dataset.attribute_names:
                # A scale lists the datasets that use it: one read, in place of one for each.
                for address, axis in users_of(dataset.handle):
                    self._known_dims.setdefault(address, {})[axis] = name
        elif len(known) == len(dims):
            dims = [known.get(axis, dim) for axis, dim in enumerate(dims)]
        elif "DIMENSION_LIST" in dataset.attribute_names:
            for axis, address in scales_of(dataset.handle, len(dims)).items():
                dims[axis] = self._names[address]
                self._open(dims[axis])
        return tuple(dims)

    def _is_scale(self, dataset: _Hdf5Dataset) -> bool:
        # Not `h5ds.is_scale`, which fails beside some of netCDF4's wheels: 1.7.3 with h5py 3.15.
        if "CLASS" not in dataset.attribute_names:
            return False
        return self._text_attribute(dataset, "CLASS") == "DIMENSION_SCALE"

    def _is_dimension_only(self, dataset: _Hdf5Dataset) -> bool:
        """Say whether this is a dimension that has no coordinate, and so is no variable."""
        if "NAME" not in dataset.attribute_names or "units" in dataset.attribute_names:
            return False
        return self._text_attribute(dataset, "NAME").startswith(_DIMENSION_ONLY)

    def _text_attribute(self, dataset: _Hdf5Dataset, key: str) -> str:
        return str(read_attribute(self._source.name, dataset.handle, key))

    def _variable(self, name: str, dataset: _Hdf5Dataset, sizes: dict[str, int]) -> RawVariable:
        shape = tuple(sizes[dim] for dim in dataset.dims)
        check_shape(self._source.name, name, shape)
        dtype = dataset.plain_dtype
        if dtype is None:
            dtype = self._other_dtype(name, dataset)
        storage = self._storage(name, dataset, shape)
        wanted = self._focus.variable_attrs if self._focus else None
        attrs = self._attributes(dataset.handle, name, dataset.attribute_names, wanted)
        if dtype.kind != "V":
            dtype = np.dtype(dtype.str)  # Drops the metadata that h5py puts on strings and enums.
        native_dtype = dtype.newbyteorder("=")
        return RawVariable(dataset.dims, shape, native_dtype, attrs, storage, dataset.encoding)

    def _other_dtype(self, name: str, dataset: _Hdf5Dataset) -> np.dtype[Any]:
        """Return h5py's type for values that are not plain numbers, if a variable can hold them."""
        stored_type = dataset.handle.get_type()
        dtype: np.dtype[Any] = stored_type.dtype
        if dtype.kind == "O" and not isinstance(stored_type, h5t.TypeStringID):
            raise BadFileError(
                f"{self._source.name} is not gridded GEOS data: {name} holds ragged arrays or "
                "references.",
                advice=["Open it with the netcdf4 engine or h5py."],
            )
        return dtype

    def _storage(self, name: str, dataset: _Hdf5Dataset, shape: tuple[int, ...]) -> Storage:
        """Choose how the values are read: by the library, at once, or later by our decoder."""
        dtype = dataset.plain_dtype
        lacks_records = shape != dataset.shape
        if dtype is None or lacks_records or self._has_user_block:
            return H5pyStorage(self._source, name)
        if _is_eager(shape):
            values = np.zeros(shape, dtype)
            dataset.handle.read(h5s.ALL, h5s.ALL, values, dataset.handle.get_type())
            whole = (slice(None),) * len(shape)
            mark_unwritten(self._source.name, name, dataset.handle, whole, values)
            return MemoryStorage(values)
        is_in_series = self._focus is not None and self._focus.will_read
        address = self._addresses[name]
        return Hdf5Storage(self._source, name, address, shape, dtype, keeps_reader=not is_in_series)

    def _attributes(
        self, handle: Any, variable: str | None, keys: list[str], wanted: Container[str] | None
    ) -> dict[str, Any]:
        """Read the `wanted` attributes of a variable, or of the file if `variable` is None.

        The library is slow to give each value, so short ones are decoded from their bytes. That is
        safe, because their checksums were verified when their `keys` were listed.
        """
        keys = [key for key in keys if key not in _BOOKKEEPING]
        if wanted is not None:
            keys = [key for key in keys if key in wanted]
        undecoded = self._undecoded_attributes(variable) if keys else {}
        attrs = {}
        for key in keys:
            attribute = undecoded.get(key)
            value = None
            if attribute and len(attribute.data) < _SHORT_ATTRIBUTE_BYTES:
                value = decode_attribute(attribute)
            if value is None:
                handle = handle or h5o.open(self._root, str(variable).encode())
                value = read_attribute(self._source.name, handle, key)
            if isinstance(value, np.ndarray):
                value = value.copy()  # `decode_attribute` gives every file the same array.
            if value is not None:
                attrs[key] = value
        return attrs

    def _undecoded_attributes(self, variable: str | None) -> Mapping[str, Attribute]:
        """Return the attributes as stored, or none if only the library can find them."""
        structures = self._structures
        if structures is not None:
            with suppress(Unusual), faults_as_unusual():
                address = structures.root if variable is None else self._addresses[variable]
                return structures.attributes(structures.messages(address))
        return {}


def _compression(filters: Container[int], deflate_level: int | None) -> dict[str, Any]:
    """Describe the filters under the names of xarray's `encoding`."""
    if DEFLATE_FILTER not in filters or deflate_level is None:
        return {}
    return {"zlib": True, "complevel": deflate_level, "shuffle": SHUFFLE_FILTER in filters}
