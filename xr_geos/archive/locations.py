"""From whatever a user passes as a file to the source of its bytes."""

import io
import os
from typing import Any

from xr_geos.errors import BadRequestError
from xr_geos.formats.file_objects import FileObject, same_file_by_path
from xr_geos.formats.opening import open_raw
from xr_geos.formats.raw import Focus, RawFile
from xr_geos.formats.sources import LocalFile, MemoryFile, Source


def is_url(location: Any) -> bool:
    return isinstance(location, str) and "://" in location


def is_remote(location: Any) -> bool:
    return location.is_remote if isinstance(location, Source) else is_url(location)


def open_source(location: Any) -> Source:
    if isinstance(location, Source):
        return location
    if isinstance(location, str | os.PathLike):
        return LocalFile(os.fsdecode(location))
    if isinstance(location, bytes | bytearray | memoryview):
        return MemoryFile(location)
    if isinstance(location, io.BytesIO):
        return MemoryFile(location.getvalue(), "<BytesIO>")
    if hasattr(location, "read"):
        return same_file_by_path(location) or FileObject(location, "<file object>")
    raise BadRequestError(
        f"A {type(location).__name__} cannot be opened. Pass a path, a URL, a file object or "
        "bytes; for several files use xr_geos.open_granules."
    )


def open_location(location: Any, focus: Focus | None = None) -> RawFile:
    return open_raw(open_source(location), focus)


def locate(item: Any, cache_dir: Any) -> Any:
    """A location that can be opened again and again."""
    return item if isinstance(item, str) else open_source(item)


def location_name(location: Any) -> str:
    return location if isinstance(location, str) else str(location.name)
