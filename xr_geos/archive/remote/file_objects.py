"""File objects that stand for a URL, as those of `earthaccess.open` and fsspec do."""

from collections.abc import Callable, Sequence
from typing import Any, BinaryIO, TypeVar

from xr_geos.archive.remote.cache import Cache
from xr_geos.archive.remote.secrets import set_aside
from xr_geos.archive.remote.source import RemoteFile
from xr_geos.formats import faults
from xr_geos.formats.file_objects import FileObject
from xr_geos.formats.once import once
from xr_geos.formats.sources import Buffer, ByteRange, Source

T = TypeVar("T")


def described_file_object(file: Any, cache_dir: str | None) -> Source:
    names = (getattr(file, key, None) for key in ("full_name", "path", "name"))
    name = set_aside(next((text for text in names if isinstance(text, str)), "<file object>"))
    if name.startswith(("http://", "https://", "s3://")):
        return _SignedInFileObject(file, name, cache_dir)
    return FileObject(file, name)


class _SignedInFileObject(FileObject):
    """The object carries its owner's token or keys, so only its address goes into a pickle."""

    def __init__(self, file: Any, url: str, cache_dir: str | None) -> None:
        super().__init__(file, url)
        self._cache_dir = cache_dir

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reopened, (self.name, self.size, self._cache_dir)


class _Reopened(Source):
    """Reads the same URL with this process's own login."""

    is_remote = True

    def __init__(self, url: str, size: int, cache_dir: str | None) -> None:
        self.name, self.size, self._cache_dir = url, size, cache_dir

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reopened, (self.name, self.size, self._cache_dir)

    @once
    def _file(self) -> RemoteFile:
        file = RemoteFile(self.name, Cache(self._cache_dir))
        if file.size != self.size:
            raise faults.changed(self.name)
        return file

    def read_ranges(self, ranges: Sequence[ByteRange]) -> Sequence[Buffer]:
        return self._file.read_ranges(ranges)

    def inspect(self, action: Callable[[BinaryIO], T]) -> T:
        return self._file.inspect(action)
