"""From whatever a user passes as a file to its bytes.

A location is what a series keeps for each granule: a path, a `Url`, a granule of a remote archive,
or a source that is already open. The remote modules are imported only when one is met.
"""

import io
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar
from urllib.parse import unquote, urlsplit

from xr_geos.errors import BadFileError, BadRequestError, GeosError, MissingGranuleError
from xr_geos.formats.file_objects import same_file_by_path
from xr_geos.formats.opening import open_raw
from xr_geos.formats.raw import Focus, RawFile
from xr_geos.formats.sources import LocalFile, MemoryFile, Source
from xr_geos.products.names import base_name

T = TypeVar("T")
Root = str | os.PathLike[str] | None

_URL = re.compile(r"[a-z][a-z0-9+]+(?:://|::)", re.IGNORECASE)


class Remote(ABC):
    """A file on a server. It holds no credential."""

    cache_dir: str | None

    @abstractmethod
    def visit(self, action: Callable[[str], T]) -> T:
        """Run `action` on the file's URL."""


@dataclass(frozen=True)
class Url(Remote):
    name: str
    cache_dir: str | None = None

    def visit(self, action: Callable[[str], T]) -> T:
        return action(self.name)


Location = str | Remote | Source


def is_url(text: Any) -> bool:
    return isinstance(text, str) and bool(_URL.match(text)) and not text.startswith("file://")


def is_remote(location: Any) -> bool:
    return location.is_remote if isinstance(location, Source) else isinstance(location, Remote)


def absolute_path(path: str | os.PathLike[str]) -> str:
    text = os.fsdecode(path)
    if text.startswith("file://"):
        from urllib.request import url2pathname

        parts = urlsplit(text)
        share = "" if parts.netloc in ("", "localhost") else f"//{parts.netloc}"
        text = url2pathname(share + parts.path)
    return os.path.abspath(os.path.expanduser(text))


def locate(item: Any, cache_dir: Root = None) -> Location:
    """A location that can be opened again and again."""
    if isinstance(item, Remote | Source):
        return item
    if is_url(item):
        from xr_geos.archive.remote.secrets import set_aside

        return Url(set_aside(item), None if cache_dir is None else absolute_path(cache_dir))
    if isinstance(item, str | os.PathLike):
        return absolute_path(item)
    if isinstance(item, bytes | bytearray | memoryview):
        return MemoryFile(item)
    if isinstance(item, io.BytesIO) and not item.closed:
        return MemoryFile(item.getvalue(), str(getattr(item, "path", "<BytesIO>")))
    if hasattr(item, "read"):
        return same_file_by_path(item) or _file_object(item, cache_dir)
    if hasattr(item, "fs") and hasattr(item, "open"):  # What fsspec.open returns.
        return locate(item.open(), cache_dir)
    raise BadRequestError(
        f"A {type(item).__name__} cannot be opened. Pass a path, a URL, a file object or bytes; "
        "for several files use xr_geos.open_granules."
    )


def location_name(location: Location) -> str:
    return location if isinstance(location, str) else str(getattr(location, "name", location))


def file_name(place: str) -> str:
    """The file's name in a path or URL: for a chain, the innermost; for ARM, the query's."""
    if not is_url(place):
        return base_name(place)
    links = (link for link in place.split("::") if "://" in link)
    path, _, query = next(links, place).partition("?")
    return base_name(unquote(query.removeprefix("file=") if query.startswith("file=") else path))


def open_location(item: Any, focus: Focus | None = None) -> RawFile:
    return opener(item)[1](focus)


def opener(item: Any) -> tuple[Source | None, Callable[[Focus | None], RawFile]]:
    """The source of a location's bytes, and a way to read its header. OPeNDAP has no source."""
    location = locate(item)
    if isinstance(location, Remote):
        found = location.visit(lambda url: _open_url(url, location))
    else:
        found = LocalFile(location) if isinstance(location, str) else location
    if isinstance(found, RawFile):
        return None, lambda focus: found
    return found, lambda focus: open_raw(found, focus)


def _open_url(url: str, location: Remote) -> Source | RawFile:
    from xr_geos.archive.remote.cache import Cache
    from xr_geos.archive.remote.opendap import is_opendap, open_opendap
    from xr_geos.archive.remote.refusals import UnexpectedStatusError
    from xr_geos.archive.remote.source import RemoteFile

    if not is_opendap(url):
        try:
            return RemoteFile(url, Cache(location.cache_dir))
        except (BadFileError, MissingGranuleError, UnexpectedStatusError) as error:
            if not (isinstance(location, Url) and url.startswith("http")):
                raise
            # An OPeNDAP server under any other name answers for the bare address with an error.
            try:
                return open_opendap(url)
            except GeosError:
                raise error from None
    return open_opendap(url)


def _file_object(file: Any, cache_dir: Root) -> Source:
    from xr_geos.archive.remote.file_objects import described_file_object

    return described_file_object(file, None if cache_dir is None else absolute_path(cache_dir))
