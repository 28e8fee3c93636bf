"""The files of a store of one's own, on a disk or at an fsspec URL, through zarr-python.

Arrays are opened from metadata that the caller holds, never from their own `zarr.json`. So a reader
sees only what the root has published, and a writer can write past that.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import fsspec
import numpy as np
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, StorePath, WrapperStore

from xr_geos.common.arrays import Array
from xr_geos.common.output import atomic_output
from xr_geos.errors import BadFileError, FileAccessError, GeosError, LoginError, NetworkError
from xr_geos.sources.access import Access
from xr_geos.sources.filesystems import open_filesystem
from xr_geos.sources.locations import is_url
from xr_geos.time_major.store_record import damage_error
from xr_geos.time_major.store_root import METADATA_FILE, ArrayMetadata

#: A slice along each axis of an array.
Region = tuple[slice, ...]


class StoreFiles:
    """One store's folder. It pickles as its address, without any secret."""

    def __init__(self, address: str, access: Access) -> None:
        self.address = address
        self.access = access
        self.is_remote = is_url(address)
        #: By process, since a fork cannot use its parent's connections.
        self._stores: dict[int, Store] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return StoreFiles, (self.address, self.access)

    def filesystem(self) -> tuple[Any, str]:
        """Return fsspec's file system, and the folder's path within it."""
        if self.is_remote:
            return open_filesystem(self.address, self.access)
        return fsspec.filesystem("file"), self.address

    def names(self) -> list[str]:
        """List what is directly in the folder, as it is now."""
        filesystem, folder = self.filesystem()
        with self.explained("read"):
            filesystem.invalidate_cache()
            try:
                paths = filesystem.ls(folder, detail=False)
            except FileNotFoundError:
                return []
        return [path.rstrip("/").rpartition("/")[2] for path in paths]

    def read(self, name: str, metadata: ArrayMetadata, region: Region) -> Array:
        """Read a region of an array. A shard that is lost or damaged is an error."""
        try:
            return self._read_once(name, metadata, region)
        except BadFileError:
            # A writer may have replaced the shard between the reads of its index and its chunk.
            return self._read_once(name, metadata, region)

    def _read_once(self, name: str, metadata: ArrayMetadata, region: Region) -> Array:
        store = _WithoutLosses(self._store(), self)
        try:
            return np.asarray(_array(store, name, metadata)[region])
        except (GeosError, MemoryError):
            raise
        except Exception as error:  # Each codec has errors of its own.
            shard = "/".join(map(str, _shard_at(region, metadata)))
            fault = f"{name}/c/{shard} fails its checksum, or cannot be decoded"
            raise damage_error(self.address, fault) from error

    def write(self, name: str, metadata: ArrayMetadata, region: Region, values: Array) -> None:
        """Write a region of an array. Each shard is replaced in one step."""
        with self.explained("write"):
            _array(self._store(), name, metadata)[region] = values

    def write_metadata(self, document: dict[str, Any], array: str | None = None) -> None:
        """Replace the `zarr.json` of an array, or of the root, in one step."""
        content = json.dumps(document, indent=1).encode()
        filesystem, folder = self.filesystem()
        path = "/".join(filter(None, [folder, array, METADATA_FILE]))
        with self.explained("write"):
            if self.is_remote:
                filesystem.pipe_file(path, content)
            else:
                with atomic_output(path, overwrite=True) as scratch:
                    scratch.write_bytes(content)

    @contextmanager
    def explained(self, verb: str) -> Iterator[None]:
        """Turn a file system's errors into ours. A remote one's words may quote a secret."""
        try:
            yield
        except (GeosError, MemoryError):
            raise
        except Exception as error:  # Each file system has errors of its own.
            problem = f"Could not {verb} the store {self.address}"
            if not self.is_remote:
                raise FileAccessError(
                    f"{problem}: {getattr(error, 'strerror', None) or error}.",
                    advice=["Check the free space and permissions there, then try again."],
                ) from error
            if isinstance(error, PermissionError):
                advice = "Check the login for it. A cluster's workers need logins of their own."
                raise LoginError(f"{problem}: access was denied.", advice=[advice]) from None
            raise NetworkError(
                f"{problem}: its file system raised {type(error).__name__}.",
                advice=["Check the address, and try again."],
            ) from None

    def _store(self) -> Store:
        process = os.getpid()
        if process not in self._stores:
            self._stores[process] = self._new_store()
        return self._stores[process]

    def _new_store(self) -> Store:
        if not self.is_remote:
            return LocalStore(self.address)
        # Wrapped, so that zarr-python uses this file system, and opens no session of its own.
        filesystem, folder = self.filesystem()
        return FsspecStore(AsyncFileSystemWrapper(filesystem, asynchronous=True), path=folder)


class _WithoutLosses(WrapperStore[Store]):
    """Refuses a shard that is not there, which zarr-python would read as NaN."""

    def __init__(self, store: Store, files: StoreFiles) -> None:
        super().__init__(store)
        self._files = files

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        with self._files.explained("read"):
            content = await super().get(key, prototype, byte_range)
        if content is None or not len(content):
            raise damage_error(self._files.address, f"{key} is lost")
        return content


def shard_shape(metadata: ArrayMetadata) -> tuple[int, ...]:
    return tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])


def chunk_shape(metadata: ArrayMetadata) -> tuple[int, ...]:
    """Return the shape of the chunks inside a field's shards."""
    return tuple(metadata["codecs"][0]["configuration"]["chunk_shape"])


def whole(metadata: ArrayMetadata) -> Region:
    return tuple(slice(0, length) for length in metadata["shape"])


def _shard_at(region: Region, metadata: ArrayMetadata) -> list[int]:
    return [axis.start // size for axis, size in zip(region, shard_shape(metadata), strict=True)]


def _array(store: Store, name: str, metadata: ArrayMetadata) -> Any:
    # A shard of nothing but NaN is written too, so that an absent one is always a loss.
    config: Any = {"write_empty_chunks": True}
    described: Any = metadata
    return zarr.Array(zarr.AsyncArray(described, StorePath(store, name), config))
