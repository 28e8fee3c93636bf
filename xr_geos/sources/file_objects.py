"""File objects that the user opened, and that stay theirs to close."""

import io
import os
from collections.abc import Callable, Sequence
from typing import Any, BinaryIO, TypeVar

from xr_geos.common.threads import fork_safe_lock, once
from xr_geos.errors import BadRequestError, FileAccessError, NetworkError
from xr_geos.sources.access import Access
from xr_geos.sources.bad_files import changed
from xr_geos.sources.blocks import Blocks, BlockSource
from xr_geos.sources.files import Buffer, ByteRange, LocalFile, Source, read_exactly
from xr_geos.sources.remote import RemoteFile
from xr_geos.sources.web.addresses import set_aside

# An object has one position, whichever sources stand on it, so its lock goes by its identity.
# A fork-safe lock lasts as long as the process, so the objects share a fixed number of them.
_LOCKS = [fork_safe_lock() for _ in range(31)]

T = TypeVar("T")


class FileObject(BlockSource):
    """Anything with `seek` and `read`. It is taken to be slow, since a network may be behind it."""

    def __init__(self, file: Any, name: str) -> None:
        self._blocks = Blocks()
        self._file = file
        self.name = name
        try:
            if not isinstance(file.read(0), bytes):
                raise TypeError("it is open as text")
            with self._lock():
                file.seek(0, os.SEEK_END)
                self.size = file.tell()
        except (AttributeError, OSError, TypeError, ValueError) as error:
            raise BadRequestError(
                f"{name} cannot be read at random ({error}).",
                advice=['Pass a file that is open with mode "rb", its bytes, or its path.'],
            ) from error

    def header_blocks(self) -> Blocks:
        return self._blocks

    def read_ranges(self, ranges: Sequence[ByteRange]) -> Sequence[Buffer]:
        if getattr(self._file, "closed", False):
            raise FileAccessError(
                f"{self.name} was closed before its values were read.",
                advice=["Call .load() on the dataset while the file object is open."],
            )
        failure = None
        try:
            with self._lock():
                results = [read_exactly(self._file, offset, length) for offset, length in ranges]
        except Exception as error:
            failure = f"{type(error).__name__} {getattr(error, 'status', '')}".strip()
        # Raised out here, since the object's error may quote a signed address if it is chained.
        if failure:
            error_class = NetworkError if "://" in self.name else FileAccessError
            raise error_class(
                f"{self.name} could not be read: its file object raised {failure}.",
                advice=["Open it again."],
            )
        for data, (_, length) in zip(results, ranges, strict=True):
            if len(data) < length:  # The file has shrunk.
                raise changed(self.name)
        return results

    def _lock(self) -> Any:
        return _LOCKS[id(self._file) % len(_LOCKS)]


def same_file_by_path(file: Any) -> LocalFile | None:
    """Return the local file that `file` is plainly open on. That reads faster, and pickles."""
    unbuffered = getattr(file, "raw", file)
    if not isinstance(unbuffered, io.FileIO) or not isinstance(file.name, str):
        return None
    try:
        is_same = os.path.samestat(os.fstat(file.fileno()), os.stat(file.name))
    except (OSError, ValueError):
        return None
    return LocalFile(file.name) if is_same and file.seekable() else None


def described_file_object(file: Any, access: Access) -> Source:
    """Wrap a file object as a source, under the path or URL that it gives for itself."""
    name = set_aside(_name_of(file))
    if name.startswith(("http://", "https://", "s3://")):
        return _SignedInFileObject(file, name, access)
    filesystem = getattr(file, "fs", None)
    if not hasattr(filesystem, "storage_options"):  # It is not fsspec's.
        return _SignedInFileObject(file, name, access) if "://" in name else FileObject(file, name)
    return _fsspec_file_object(file, name, access.cache_dir)


def _fsspec_file_object(file: Any, name: str, cache_dir: str | None) -> Source:
    """Wrap a file of fsspec's, whose own pickle holds all that its file system was given."""
    access = Access.of(cache_dir, file.fs.storage_options)
    may_hold_a_secret = access.label or file.fs.storage_args or getattr(file, "kwargs", None)
    if not may_hold_a_secret:
        return FileObject(file, name)
    url = name if "://" in name else file.fs.unstrip_protocol(name)
    return _SignedInFileObject(file, url, access)


def _name_of(file: Any) -> str:
    for attribute in ("full_name", "path", "name"):  # The first two are fsspec's.
        name = getattr(file, attribute, None)
        if isinstance(name, str):
            return name
    return "<file object>"


class _SignedInFileObject(FileObject):
    """A file object on a server. It holds its owner's login, so only its address is pickled."""

    def __init__(self, file: Any, url: str, access: Access) -> None:
        super().__init__(file, url)
        self._access = access

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reopened, (self.name, self.size, self._access)


class _Reopened(Source):
    """A `_SignedInFileObject` after pickling. It reads the URL with this process's own login."""

    is_remote = True

    def __init__(self, url: str, size: int, access: Access) -> None:
        self.name = url
        self.size = size
        self._access = access

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reopened, (self.name, self.size, self._access)

    @once
    def _file(self) -> RemoteFile:
        file = RemoteFile(self.name, self._access)
        if file.size != self.size:
            raise changed(self.name)
        return file

    def read_ranges(self, ranges: Sequence[ByteRange]) -> Sequence[Buffer]:
        return self._file.read_ranges(ranges)

    def inspect(self, action: Callable[[BinaryIO], T], *, may_wait: bool = True) -> T:
        return self._file.inspect(action, may_wait=may_wait)
