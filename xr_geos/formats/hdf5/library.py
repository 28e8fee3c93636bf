"""Calls into h5py, for what our own reader of HDF5 does not know.

They use its low-level interface, which is several times faster on the hundreds of attributes in a
granule.
"""

import math
import os
from collections.abc import Callable
from functools import lru_cache
from typing import Any, BinaryIO, TypeVar

import numpy as np
from h5py import h5, h5a, h5f, h5fd, h5g, h5l, h5p, h5r, h5t

from xr_geos.common.threads import fork_safe_lock
from xr_geos.errors import GeosError
from xr_geos.formats.hdf5.heaps import GLOBAL_HEAP_SIGNATURE, global_heap_bytes, global_objects
from xr_geos.formats.hdf5.messages import Attribute, Unusual
from xr_geos.formats.raw import attribute_value
from xr_geos.sources.bad_files import check_attribute, damaged
from xr_geos.sources.files import Source, read_exactly

T = TypeVar("T")

# h5py lets one thread in at a time anyway; taking turns per file saves the hand-overs.
_LOCK = fork_safe_lock()
# The type of a DIMENSION_LIST: for each axis, a list of references to scales.
_REFERENCE_LISTS = h5t.vlen_dtype(h5t.ref_dtype)


def _plain_number_types() -> dict[str, list[tuple[Any, np.dtype[Any]]]]:
    """Pair HDF5's type with numpy's, in both byte orders, under codes such as "f4"."""
    types = {}
    for code in ("f2", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"):
        native = np.dtype(code)
        types[code] = [(h5t.py_create(dtype), dtype) for dtype in (native, native.newbyteorder())]
    return types


_PLAIN_NUMBERS = _plain_number_types()
#: numpy's type for the datatype message of each plain number. `encode` gives that message after
#: two bytes of its own.
STORED_TYPES = {
    hdf5_type.encode()[2:]: dtype for pairs in _PLAIN_NUMBERS.values() for hdf5_type, dtype in pairs
}


def with_hdf5(source: Source, action: Callable[[Any, BinaryIO], T]) -> T:
    """Open the file, run `action` on its h5py handle and its bytes, and close it.

    Whatever HDF5 raises becomes our error for a damaged file.
    """

    def run(file: BinaryIO) -> T:
        with _LOCK:
            try:
                handle = _open_file_object(_GuardedFile(source, file))
                try:
                    return action(handle, file)
                finally:
                    handle.close()
            except GeosError:
                raise
            except (OSError, RuntimeError, KeyError, ValueError, TypeError, OverflowError) as error:
                raise damaged(source.name, f"HDF5 cannot read it ({error})") from error

    # Waiting for a network while holding the lock would hold up every other thread.
    return source.inspect(run, may_wait=False)


class _GuardedFile:
    """The file as the library reads it. This stops two kinds of damage that it handles badly."""

    def __init__(self, source: Source, file: BinaryIO) -> None:
        self._source = source
        self._file = file
        self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_SET and not 0 <= offset <= self._source.size:
            # The system would call a very large address an invalid argument.
            raise damaged(self._source.name, "its header points beyond its end")
        self._position = self._file.seek(offset, whence)
        return self._position

    def tell(self) -> int:
        return self._position

    def read(self, length: int) -> bytes:
        data = read_exactly(self._file, self._position, length)
        if data.startswith(GLOBAL_HEAP_SIGNATURE):
            self._check_global_heap(global_heap_bytes(data))
        self._position += len(data)
        return data

    def _check_global_heap(self, length: int) -> None:
        """Refuse a heap whose sizes are wrong: the library can loop in it, deaf even to Ctrl-C."""
        try:
            if self._position + length > self._source.size:
                raise Unusual
            global_objects(read_exactly(self._file, self._position, length))
        except Unusual:
            cause = f"the heap at byte {self._position:,} of its header is garbled"
            raise damaged(self._source.name, cause) from None


def _open_file_object(file: _GuardedFile) -> Any:
    # Through a file object, HDF5 takes no file lock and shares no cache with handles that the user
    # has open on the same file.
    access = h5p.create(h5p.FILE_ACCESS)
    access.set_fileobj_driver(h5fd.fileobj_driver, file)
    # Closing the file then closes every dataset and attribute that was opened in it.
    access.set_fclose_degree(h5f.CLOSE_STRONG)
    return h5f.open(b"granule", h5f.ACC_RDONLY, access)


def list_links(group: Any) -> dict[int, str]:
    """Return the names of a group's members by address, in the order in which they were written.

    Links to other files, or to other names, are not followed.
    """
    links = []

    def collect(name: bytes, info: Any) -> None:
        if info.type == h5l.TYPE_HARD:
            creation_order = info.corder if info.corder_valid else 0
            address = info.u
            links.append((creation_order, name, address))

    group.links.iterate(collect, info=True, order=h5.ITER_NATIVE)
    return {address: name.decode() for _, name, address in sorted(links)}


def scales_of(dataset: Any, rank: int) -> dict[int, int]:
    """Read a dataset's DIMENSION_LIST: the address of the scale of each axis that has one."""
    references_by_axis = np.empty(rank, _REFERENCE_LISTS)
    h5a.open(dataset, b"DIMENSION_LIST").read(references_by_axis)
    addresses = {}
    for axis, references in enumerate(references_by_axis):
        if len(references):
            scale = h5r.dereference(references[-1], dataset)
            addresses[axis] = h5g.get_objinfo(scale).objno[0]
    return addresses


def users_of(scale: Any) -> list[tuple[int, int]]:
    """Read a scale's REFERENCE_LIST: the address and axis of each dataset that uses it.

    The list comes back empty if it is not stored in the usual way.
    """
    attribute = h5a.open(scale, b"REFERENCE_LIST")
    stored_type = attribute.get_type()
    if not isinstance(stored_type, h5t.TypeCompoundID) or stored_type.get_nmembers() != 2:
        return []
    axis_dtype = plain_dtype(stored_type.get_member_type(1))
    if not stored_type.get_member_type(0).equal(h5t.STD_REF_OBJ) or axis_dtype is None:
        return []
    # Read as it is stored, a reference is an address, and nothing has to be opened to follow it.
    record: Any = {
        "names": ["address", "axis"],
        "formats": ["<u8", axis_dtype],
        "offsets": [stored_type.get_member_offset(0), stored_type.get_member_offset(1)],
        "itemsize": stored_type.get_size(),
    }
    users = np.empty(attribute.shape, record)
    attribute.read(users, stored_type)
    return list(users.ravel().tolist())


def plain_dtype(stored_type: Any) -> np.dtype[Any] | None:
    """Return the numpy type whose bytes are exactly those of an HDF5 type, if there is one."""
    if isinstance(stored_type, h5t.TypeFloatID):
        kind = "f"
    elif isinstance(stored_type, h5t.TypeIntegerID):
        kind = "i" if stored_type.get_sign() else "u"
    else:
        return None
    for hdf5_type, dtype in _PLAIN_NUMBERS.get(f"{kind}{stored_type.get_size()}", ()):
        if stored_type.equal(hdf5_type):
            return dtype
    return None


def attribute_names(owner: Any, *, as_written: bool = False) -> list[str]:
    """List an object's attributes. Putting them in the order written takes longer."""
    names: list[bytes] = []
    if as_written and owner.get_create_plist().get_attr_creation_order():
        h5a.iterate(owner, names.append, index_type=h5.INDEX_CRT_ORDER)
    else:
        h5a.iterate(owner, names.append, order=h5.ITER_NATIVE)
    return [name.decode("utf-8", "replace") for name in names]


def read_attribute(file: str, owner: Any, name: str) -> Any:
    """Read one attribute. Return None if it is of a type that netCDF attributes do not have."""
    attribute = h5a.open(owner, name.encode())
    try:
        length = attribute.get_storage_size()
    except RuntimeError:  # h5py takes a size of zero for a failure.
        length = 0
    check_attribute(file, name, length)
    stored_type = attribute.get_type()
    is_text = isinstance(stored_type, h5t.TypeStringID)
    if not length:
        return "" if is_text else np.empty(0)
    if is_text and stored_type.is_variable_str():
        values = np.empty(attribute.shape, h5t.string_dtype())
        attribute.read(values)
        check_attribute(file, name, sum(map(len, values.flat)))
        return attribute_value(values)
    dtype = np.dtype(f"S{stored_type.get_size()}") if is_text else plain_dtype(stored_type)
    if dtype is None:
        return None
    # Read in its own type, an attribute fills exactly its stored length.
    values = np.empty(math.ceil(length / dtype.itemsize), dtype)
    attribute.read(values, stored_type)
    if len(values) != 1:
        return attribute_value(values)
    return attribute_value(values.item()) if is_text else values[0]


@lru_cache(maxsize=1024)
def decode_attribute(attribute: Attribute) -> Any:
    """Decode one string, or numbers, from the stored bytes.

    Return None for anything else, which `read_attribute` must read.
    """
    if attribute.is_one_string:
        return attribute_value(attribute.data)
    dtype = STORED_TYPES.get(attribute.datatype)
    if dtype is None or not attribute.data:
        return None
    return attribute_value(np.frombuffer(attribute.data, dtype))
