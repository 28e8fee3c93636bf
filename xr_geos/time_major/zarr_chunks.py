"""Reads a consolidated Zarr 2 store one chunk at a time.

Given a whole store, zarr-python reads an absent chunk as its fill value. So the bytes are fetched
here, where an absent chunk is told from a failed request, and zarr-python only decodes them.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from xr_geos.common.arrays import Array
from xr_geos.common.extras import require
from xr_geos.errors import Advice, BadFileError, FileAccessError, MissingGranuleError
from xr_geos.sources.access import Access
from xr_geos.sources.locations import is_url
from xr_geos.sources.remote import transport_for
from xr_geos.sources.web.http import HttpTransport
from xr_geos.sources.web.refusals import ROOT
from xr_geos.sources.web.transport import asking_again, with_retries


@dataclass(frozen=True, eq=False)
class ZarrArray:
    """One array of a store, as the store's metadata describe it."""

    address: str
    #: What its .zarray and its .zattrs hold.
    metadata: dict[str, Any]
    attrs: dict[str, Any]

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.attrs.get("_ARRAY_DIMENSIONS", ()))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.metadata["shape"])

    @property
    def chunk_shape(self) -> tuple[int, ...]:
        return tuple(self.metadata["chunks"])

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(str(self.metadata["dtype"])).newbyteorder("=")

    @property
    def fill(self) -> float:
        """The number that stands where nothing was written. A store that names none has zeros."""
        return float(self.metadata.get("fill_value") or 0)

    def address_of(self, chunk: tuple[int, ...]) -> str:
        separator = self.metadata.get("dimension_separator") or "."
        return f"{self.address}/{separator.join(map(str, chunk))}"

    def decode(self, stored: bytes, address: str) -> Array:
        """Decode a whole chunk, by showing zarr-python an array that has no other."""
        # An optional package, which `read_arrays` has found to be there.
        import zarr
        from zarr.buffer.cpu import Buffer

        one_chunk = self.metadata | {"shape": self.chunk_shape, "dimension_separator": "."}
        key = ".".join("0" for _ in self.chunk_shape)
        files = {".zarray": json.dumps(one_chunk).encode(), key: stored}
        store: Any = {name: Buffer.from_bytes(content) for name, content in files.items()}
        try:
            values = zarr.open_array(store, mode="r", zarr_format=2)[...]
        except Exception as error:  # Each codec has errors of its own.
            raise BadFileError(
                f"{address} is damaged, or is no Zarr chunk: {error}", advice=["Try again later."]
            ) from error
        return np.array(values, self.dtype)


def read_arrays(store: str, access: Access) -> dict[str, ZarrArray]:
    """Describe each array of a store, from its consolidated metadata."""
    require("zarr", extra="zarr", purpose="Reading a Zarr store")
    address = f"{store}/.zmetadata"
    stored = fetch_if_present(address, access)
    if stored is None:
        raise MissingGranuleError(
            f"There is no consolidated Zarr store at {store}.",
            advice=[Advice("Give the bucket that holds it as ", ROOT, ", or leave that out.")],
        )
    try:
        entries = json.loads(stored)["metadata"]
        names = [key.removesuffix("/.zarray") for key in entries if key.endswith("/.zarray")]
    except (ValueError, KeyError, TypeError):
        raise BadFileError(f"{address} is not the metadata of a Zarr store.") from None
    return {
        name: ZarrArray(
            f"{store}/{name}", entries[f"{name}/.zarray"], entries.get(f"{name}/.zattrs", {})
        )
        for name in names
    }


def fetch_if_present(address: str, access: Access) -> bytes | None:
    """Fetch a whole file. Return None only if its server or its disk says that it is not there."""
    try:
        if not is_url(address):
            return _read_file(address)
        if address.lower().startswith(("http://", "https://")):
            return asking_again(HttpTransport(address).get)
        return _read_through_fsspec(address, access)
    except FileNotFoundError:
        return None


def size_of(url: str, access: Access) -> int:
    """Ask a server how long a file is, by asking for its first byte. One that is absent has 0."""

    def attempt() -> int:
        with transport_for(url, access).request(0, 1) as reply:
            return reply.size or sum(map(len, reply.content))

    try:
        return with_retries(url, attempt)
    except FileNotFoundError:
        return 0


def _read_file(path: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except FileNotFoundError:
        raise
    except OSError as error:
        raise FileAccessError(f"{path} cannot be read: {error.strerror}.") from error


def _read_through_fsspec(url: str, access: Access) -> bytes:
    # Importing fsspec is slow, and GMAO's own address does without it.
    from xr_geos.sources.filesystems import transport_on_fsspec

    def attempt() -> bytes:
        with transport_on_fsspec(url, access).request(0, None) as reply:
            return b"".join(reply.content)

    return with_retries(url, attempt)
