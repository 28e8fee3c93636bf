"""Tells GEOS's HDF4 files from all other files, quickly and with no library."""

import io
import os
from typing import Any, BinaryIO

from xr_geos.formats import hdf4_elements as tags

# An attribute that only GMAO's writers give a field, and their name for an HDF-EOS grid.
_GEOS_MARKS = (b"fmissing_value", b"XDim:EOSGRID")


def is_geos_hdf4(location: Any) -> bool:
    """For a local path, bytes or a file object, which is left where it was. Never raises."""
    try:
        if isinstance(location, str | os.PathLike):
            path = os.path.expanduser(location)
            if not os.path.isfile(path):
                return False
            with open(path, "rb") as file:
                return _has_marks(file)
        if isinstance(location, bytes | bytearray | memoryview):
            return bytes(location[:4]) == tags.SIGNATURE and _has_marks(io.BytesIO(location))
        position = location.tell()
        try:
            return _has_marks(location)
        finally:
            location.seek(position)
    except (AttributeError, OSError, TypeError, ValueError):
        return False


def _has_marks(file: BinaryIO) -> bool:
    file.seek(0)
    if file.read(4) != tags.SIGNATURE:
        return False
    file.seek(0, os.SEEK_END)
    elements = tags.Elements("", tags.read_descriptors("", file.tell(), file), file)
    headers = elements.each(tags.VGROUP, tags.VDATA_HEADER)
    return any(mark in header for header in headers for mark in _GEOS_MARKS)
