"""Where a file is, from whatever a user passes as one.

The modules for servers are imported only when one is met, since their libraries are slow to load.
"""

import io
import os
import re
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar
from urllib.parse import unquote, urlsplit

from xr_geos.errors import BadFileError, BadRequestError, GeosError, MissingGranuleError
from xr_geos.products.model import base_name
from xr_geos.products.registry import parse_name
from xr_geos.sources.access import Access
from xr_geos.sources.bad_files import NotStagedError
from xr_geos.sources.files import LocalFile, MemoryFile, Source

if TYPE_CHECKING:
    from xr_geos.sources.web.opendap import DapDataset

T = TypeVar("T")
Root = str | os.PathLike[str] | None
#: One version of a file, ready to be read.
Opened: TypeAlias = "Source | DapDataset"

# A scheme has two letters or more, unlike a Windows drive. "::" joins the links of an fsspec chain.
_URL = re.compile(r"[a-z][a-z0-9+]+(?:://|::)", re.IGNORECASE)


class Location(ABC):
    """A file that can be opened again and again. It pickles, and holds no credential."""

    #: The path or URL, for messages and for reading a granule's name from.
    name: str
    is_remote = False
    access = Access()
    #: Whether it was seen in a listing or by its path. Its absence is then a fault, not a gap.
    is_known_to_exist = True

    @abstractmethod
    def open(self) -> Opened:
        """Open the file's present version. Raise `MissingGranuleError` if it is not there."""

    def with_address(self, action: Callable[[str], T]) -> T:
        """Run `action` on the file's path or URL. A subclass may try several addresses in turn."""
        return action(self.name)

    def fingerprint(self) -> str:
        """Name the data for dask: the same for the same file, and new once it is replaced."""
        return repr(self)


@dataclass(frozen=True)
class LocalPath(Location):
    """A file on disk, by its absolute path."""

    name: str

    def open(self) -> Opened:
        return LocalFile(self.name)

    def fingerprint(self) -> str:
        try:
            status = os.stat(self.name)
        except OSError:
            return self.name
        return f"{self.name} {status.st_size} {status.st_mtime_ns}"


@dataclass(frozen=True)
class Url(Location):
    """A file or an OPeNDAP dataset on a server, by its address without secrets."""

    name: str
    access: Access = field(default=Location.access, repr=False)
    is_known_to_exist: bool = False
    is_remote = True

    def open(self) -> Opened:
        from xr_geos.sources.web.logins import UnexpectedStatusError
        from xr_geos.sources.web.transport import asking_again

        try:
            if parse_name(self.name):  # A granule's name is unlikely to be a slip, so 404 may be.
                return asking_again(partial(open_url, self.name, self.access))
            return open_url(self.name, self.access)
        except (BadFileError, MissingGranuleError, UnexpectedStatusError):
            dataset = self._as_unrecognised_opendap()
            if dataset is None:
                raise
            return dataset

    def _as_unrecognised_opendap(self) -> "DapDataset | None":
        """Try the address as an OPeNDAP dataset, though it does not look like one.

        Such a server answers for the bare address with an error, or with a page.
        """
        from xr_geos.sources.web.opendap import DapDataset, is_opendap

        if not self.name.startswith("http") or is_opendap(self.name):
            return None
        with suppress(GeosError):
            dataset = DapDataset(self.name)
            if dataset.describe().lstrip().startswith(("Dataset", "<?xml", "<Dataset")):
                return dataset
        return None


class AlreadyOpen(Location):
    """Bytes or a file object, which the user holds."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.name = source.name
        self.is_remote = source.is_remote

    def open(self) -> Opened:
        return self._source

    def fingerprint(self) -> str:
        # Nothing shows whether two objects hold the same bytes, so dask must take none as alike.
        return uuid.uuid4().hex


def locate(item: Any, access: Access = Location.access) -> Location:
    """Turn a path, a URL, bytes or a file object into a `Location`. No server is asked."""
    if isinstance(item, Location):
        return item
    if is_url(item):
        from xr_geos.sources.web.addresses import set_aside

        return Url(set_aside(item), access)
    if isinstance(item, str | os.PathLike):
        return LocalPath(absolute_path(item))
    if isinstance(item, bytes | bytearray | memoryview):
        return AlreadyOpen(MemoryFile(item))
    if isinstance(item, io.BytesIO) and not item.closed:
        name = str(getattr(item, "path", "<BytesIO>"))  # fsspec's files in memory have a path.
        return AlreadyOpen(MemoryFile(item.getvalue(), name))
    if hasattr(item, "read"):
        from xr_geos.sources.file_objects import described_file_object, same_file_by_path

        return AlreadyOpen(same_file_by_path(item) or described_file_object(item, access))
    if hasattr(item, "fs") and hasattr(item, "open"):  # What fsspec.open returns.
        return locate(item.open(), access)
    raise BadRequestError(
        f"A {type(item).__name__} cannot be opened.",
        advice=[
            "Pass a path, a URL, a file object or bytes; for several files use "
            "xr_geos.open_granules."
        ],
    )


def open_url(url: str, access: Access) -> Opened:
    from xr_geos.sources.remote import RemoteFile
    from xr_geos.sources.web.opendap import DapDataset, is_opendap

    return DapDataset(url) if is_opendap(url) else RemoteFile(url, access)


def is_url(text: Any) -> bool:
    """Whether `text` is the address of something other than a local file."""
    return isinstance(text, str) and bool(_URL.match(text)) and not text.startswith("file://")


def absolute_path(path: str | os.PathLike[str]) -> str:
    """Return the absolute path for a path or a file:// URL."""
    text = os.fsdecode(path)
    if text.startswith("file://"):
        from urllib.request import url2pathname

        parts = urlsplit(text)
        share = "" if parts.netloc in ("", "localhost") else f"//{parts.netloc}"
        text = url2pathname(share + parts.path)
    return os.path.abspath(os.path.expanduser(text))


def file_name(place: str) -> str:
    """Return the name of the file at a path or URL."""
    if not is_url(place):
        return base_name(place)
    # In a chain such as zip://a.nc4::s3://bucket/all.zip, the first address is the file's own.
    addresses = [link for link in place.split("::") if "://" in link]
    address = addresses[0] if addresses else place
    path, _, query = address.partition("?")
    # A download service has the name in its query.
    in_query = re.search(r"(?:^file|(?:^|&)FILENAME)=([^&]+)", query)
    if in_query:
        return base_name(unquote(in_query[1]))
    return base_name(unquote(path))


def any_remote(locations: Iterable[Location | None]) -> bool:
    """Whether a series waits on a network, to judge by its first granule."""
    for location in locations:
        if location is not None:
            return location.is_remote
    return False


def is_gap(location: Location, absence: MissingGranuleError) -> bool:
    """Whether the error `absence` shows that a granule does not exist, so that NaN may fill it."""
    return not location.is_known_to_exist and not isinstance(absence, NotStagedError)
