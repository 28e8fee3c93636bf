"""The calls into h5py that headers and storage share. They use its low-level interface, which is
several times faster on the hundreds of attributes in a granule."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, BinaryIO, TypeVar

import numpy as np
from h5py import h5, h5a, h5f, h5fd, h5p, h5t

from xr_geos.common.threads import fork_safe_lock
from xr_geos.errors import GeosError
from xr_geos.formats.hdf5.structures import Attribute
from xr_geos.formats.raw import attribute_value
from xr_geos.sources.bad_files import check_attribute, damaged
from xr_geos.sources.files import Source

T = TypeVar("T")

# h5py lets one thread in at a time anyway; taking turns per file saves the hand-overs.
_LOCK = fork_safe_lock()
_PLAIN_NUMBERS = {
    (kind, dtype.itemsize): [
        (h5t.py_create(ordered), ordered) for ordered in (dtype, dtype.newbyteorder())
    ]
    for kind, codes in (("f", "248"), ("i", "1248"), ("u", "1248"))
    for dtype in (np.dtype(kind + code) for code in codes)
}
# HDF5 puts two bytes of its own before the datatype message.
STORED_TYPES = {
    known.encode()[2:]: dtype for pairs in _PLAIN_NUMBERS.values() for known, dtype in pairs
}


def with_hdf5(source: Source, action: Callable[[Any, BinaryIO], T]) -> T:
    """Run `action` on the open file's id and its bytes, and close it. HDF5's errors become ours."""

    def run(file: BinaryIO) -> T:
        with _LOCK:
            try:
                # Through a file object, HDF5 takes no file lock and shares no cache with handles
                # that the user has open on the same file.
                access = h5p.create(h5p.FILE_ACCESS)
                access.set_fileobj_driver(h5fd.fileobj_driver, file)
                access.set_fclose_degree(h5f.CLOSE_STRONG)
                handle = h5f.open(b"granule", h5f.ACC_RDONLY, access)
                try:
                    return action(handle, file)
                finally:
                    handle.close()
            except GeosError:
                raise
            except (OSError, RuntimeError, KeyError, ValueError, TypeError, OverflowError) as error:
                raise damaged(source.name, f"HDF5 cannot read it ({error})") from error

    return source.inspect(run, may_wait=False)


def plain_dtype(stored_type: Any) -> np.dtype[Any] | None:
    """The numpy type whose bytes are exactly those of an HDF5 type, if there is one."""
    if isinstance(stored_type, h5t.TypeFloatID):
        kind = "f"
    elif isinstance(stored_type, h5t.TypeIntegerID):
        kind = "i" if stored_type.get_sign() else "u"
    else:
        return None
    for known, dtype in _PLAIN_NUMBERS.get((kind, stored_type.get_size()), ()):
        if stored_type.equal(known):
            return dtype
    return None


def attribute_names(owner: Any, *, as_written: bool = False) -> list[str]:
    """Putting them in the order written takes longer."""
    names: list[bytes] = []
    if as_written and owner.get_create_plist().get_attr_creation_order():
        h5a.iterate(owner, names.append, index_type=h5.INDEX_CRT_ORDER)
    else:
        h5a.iterate(owner, names.append, order=h5.ITER_NATIVE)
    return [name.decode("utf-8", "replace") for name in names]


def read_attribute(file: str, owner: Any, name: str) -> Any:
    """One attribute, or None if it is of a type that netCDF attributes do not have."""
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
    values = np.empty(-(-length // dtype.itemsize), dtype)
    attribute.read(values, stored_type)
    if len(values) != 1:
        return attribute_value(values)
    return attribute_value(values.item()) if is_text else values[0]


@lru_cache(maxsize=1024)
def plain_attribute(attribute: Attribute) -> Any:
    """One string, or numbers, from the stored bytes. None for what `read_attribute` must read."""
    datatype, _, data = attribute
    if attribute.is_one_string:
        return attribute_value(data)
    dtype = STORED_TYPES.get(datatype)
    return None if dtype is None or not data else attribute_value(np.frombuffer(data, dtype))
