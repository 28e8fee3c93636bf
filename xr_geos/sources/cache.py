"""The cache of remote reads: header blocks with the chunk indexes, chunks of values, whole
files, and the small answers of services.

Entries are written under a scratch name and renamed, or appended to, so any number of processes can
share a cache. An entry that is damaged, or is for another version of its file, counts as absent.

    <folder>/xr-geos-v1/headers/<hash of URL>     MAGIC, CRC-32 of the rest, a line of JSON, blocks
    <folder>/xr-geos-v1/chunks/<hash of URL, version, size and head>     see cached_chunks.py
    <folder>/xr-geos-v1/files/<hash of URL and version>
    <folder>/xr-geos-v1/answers/<hash of URL>     MAGIC, CRC-32 of the rest, its time, bytes
"""

import contextlib
import hashlib
import json
import os
import re
import shutil
import struct
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import deflate
import platformdirs

from xr_geos.common.output import atomic_output
from xr_geos.errors import BadRequestError, FileAccessError, warn
from xr_geos.sources.files import BLOCK_BYTES

FORMAT_VERSION = 1
KINDS = ("headers", "files", "chunks", "answers")

_MAGIC = b"xr-geos headers 1\n"
_ANSWER_MAGIC = b"xr-geos answer 1\n"
#: When an answer was saved, in seconds since 1970.
_SAVED_AT = struct.Struct("<d")
_CHECKSUM_BYTES = 4
_DEFAULT_LIMIT = "10GB"
_SIZE = re.compile(r"(\d{1,15}(?:\.\d{1,9})?) ?([kmgt]?)b?", re.IGNORECASE | re.ASCII)
_BYTES_PER_UNIT = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
# A scratch file this old belongs to a process that was killed.
_ABANDONED_SECONDS = 3600

#: Bytes that this process has written to each cache since it last trimmed it.
_written: dict[Path, int] = {}


class _CacheEntry(NamedTuple):
    """A file of the cache. Sorted, the one that was used longest ago comes first."""

    last_used: float
    size: int
    path: Path


@dataclass(frozen=True)
class Cache:
    """One cache folder. Nothing is made on disk until something is saved."""

    #: None is the default folder, which each machine finds for itself.
    chosen: str | None = None

    @classmethod
    def at(cls, folder: str | os.PathLike[str] | None) -> "Cache":
        if folder is None:
            return cls()
        return cls(os.path.abspath(os.path.expanduser(folder)))

    @property
    def folder(self) -> Path:
        """The subfolder that holds the entries of this format version."""
        base = (
            self.chosen
            or os.environ.get("XR_GEOS_CACHE_DIR")
            or platformdirs.user_cache_dir("xr-geos")
        )
        return Path(base, f"xr-geos-v{FORMAT_VERSION}").expanduser()

    def path(self, kind: str, key: str) -> Path:
        """Return where the entry for `key` is, or would be. `kind` is one of `KINDS`."""
        return self.folder / kind / hashlib.sha256(key.encode()).hexdigest()[:40]

    def has_headers(self, url: str) -> bool:
        return os.path.isfile(self.path("headers", url))

    def load_headers(self, url: str, version: str, size: int) -> dict[int, bytes]:
        """Return the header blocks that are kept of this version of a file, by their numbers."""
        path = self.path("headers", url)
        try:
            entry = path.read_bytes()
        except OSError:
            return {}
        mark_used(path)
        return _unpack_headers(entry, version, size)

    def save_headers(self, url: str, version: str, size: int, blocks: Mapping[int, bytes]) -> None:
        entry = _pack_headers(blocks, version, size)
        try:
            self._store(self.path("headers", url), [entry])
        except FileAccessError:
            self._warn_of_no_room()

    def load_answer(self, url: str, max_age_seconds: float) -> bytes | None:
        """Return the answer that was saved for `url`, unless it is absent, damaged or too old."""
        path = self.path("answers", url)
        try:
            body = _checked_body(path.read_bytes(), _ANSWER_MAGIC)
        except OSError:
            return None
        if body is None or len(body) < _SAVED_AT.size:
            return None
        (saved_at,) = _SAVED_AT.unpack_from(body)
        if not 0 <= time.time() - saved_at < max_age_seconds:
            return None
        mark_used(path)
        return body[_SAVED_AT.size :]

    def save_answer(self, url: str, answer: bytes) -> None:
        """Keep a service's answer, which has no version to check. Warn if that cannot be done."""
        body = _SAVED_AT.pack(time.time()) + answer
        try:
            self._store(self.path("answers", url), [_ANSWER_MAGIC, _checksum(body), body])
        except FileAccessError:
            self._warn_of_no_room()

    def append(self, path: Path, data: bytes) -> None:
        """Add to an entry in one write, unless that would make it most of the cache."""
        if _size_of(path) + len(data) > size_limit() // 2:
            return
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with open(path, "ab", buffering=0) as file:
                if file.write(data) < len(data):
                    raise OSError("the disk is full")
        except OSError:
            self.discard(path)  # Nothing that is appended after a half-written batch can be read.
            self._warn_of_no_room()
        else:
            self._make_room(len(data), keep=path)

    def find_file(self, url: str, version: str, size: int | None) -> Path | None:
        """Return the whole copy of this version of a file, unless it is absent or of wrong size."""
        path = self._file_path(url, version)
        if not os.path.isfile(path):
            return None
        if size is not None and size != _size_of(path):
            return None
        mark_used(path)
        return path

    def save_file(self, url: str, version: str, content: Iterable[bytes]) -> Path:
        return self._store(self._file_path(url, version), content)

    def discard(self, path: Path) -> None:
        with contextlib.suppress(OSError):
            path.unlink()

    def usage(self) -> dict[str, tuple[int, int]]:
        """Return, for each kind of entry, how many there are and their bytes."""
        usage = {}
        for kind in KINDS:
            sizes = [_size_of(path) for path in self.folder.glob(f"{kind}/*")]
            usage[kind] = (len(sizes), sum(sizes))
        return usage

    def clear(self) -> None:
        """Remove the caches of every format version, and nothing else in the folder."""
        for folder in self.folder.parent.glob("xr-geos-v*"):
            if re.fullmatch(r"xr-geos-v\d+", folder.name):
                shutil.rmtree(folder)

    def _file_path(self, url: str, version: str) -> Path:
        return self.path("files", f"{url}\n{version}")

    def _store(self, path: Path, content: Iterable[bytes]) -> Path:
        """Write an entry, whole or not at all."""
        size_limit()  # A bad setting is refused before anything is written.
        written = None
        try:
            with atomic_output(path, overwrite=True) as scratch:
                with scratch.open("wb") as file:
                    file.writelines(content)
                written = scratch.stat().st_size
        except FileAccessError:
            # Windows will not replace an entry that another reader has open; that one will do.
            if written is None or not path.is_file():
                raise
        self._make_room(written, keep=path)
        return path

    def _warn_of_no_room(self) -> None:
        warn(
            f"The cache in {self.folder} cannot be written, so later reads will be slower.",
            advice=["Free some space there, or set XR_GEOS_CACHE_DIR."],
        )

    def _make_room(self, added: int, keep: Path) -> None:
        """Keep the cache within its limit, now that `added` bytes were written to `keep`."""
        # Listing a large cache is slow, so trim with room to spare, and only once that is used.
        limit = size_limit()
        spare_room = limit // 10
        folder = self.folder
        # A process does not know how full it found the cache, so its first write trims.
        _written[folder] = _written.get(folder, limit) + added
        if _written[folder] > spare_room:
            _written[folder] = 0
            self._trim(limit - spare_room, keep)

    def _trim(self, limit: int, keep: Path) -> None:
        """Remove abandoned scratch files, and the entries used longest ago until `limit` is met."""
        entries = []
        for path in self.folder.glob("*/*"):
            with contextlib.suppress(OSError):  # Another process may remove it first.
                status = path.stat()
                is_scratch = path.name.startswith(".")
                if not is_scratch:
                    entries.append(_CacheEntry(status.st_atime, status.st_size, path))
                elif time.time() - status.st_mtime > _ABANDONED_SECONDS:
                    path.unlink()
        total = sum(entry.size for entry in entries)
        for entry in sorted(entries):
            if total > limit and entry.path != keep:
                self.discard(entry.path)
                total -= entry.size


def size_limit() -> int:
    """Return the most bytes that the cache may hold."""
    text = os.environ.get("XR_GEOS_CACHE_SIZE", "").strip() or _DEFAULT_LIMIT
    match = _SIZE.fullmatch(text)
    if not match:
        raise BadRequestError(f"XR_GEOS_CACHE_SIZE={text} is not a size such as 500MB or 20GB.")
    number, unit = match.groups()
    return int(float(number) * _BYTES_PER_UNIT[unit.lower()])


def _pack_headers(blocks: Mapping[int, bytes], version: str, size: int) -> bytes:
    numbers = sorted(blocks)
    label = {"version": version, "size": size, "block": BLOCK_BYTES, "blocks": numbers}
    body = json.dumps(label).encode() + b"\n" + b"".join(blocks[number] for number in numbers)
    return _MAGIC + _checksum(body) + body


def _unpack_headers(entry: bytes, version: str, size: int) -> dict[int, bytes]:
    """Return an entry's blocks, or none if it is damaged or is for another version of the file."""
    body = _checked_body(entry, _MAGIC)
    if body is None:
        return {}
    line, _, data = body.partition(b"\n")
    blocks = {}
    try:
        label = json.loads(line)
        if label["version"] != version or label["size"] != size or label["block"] != BLOCK_BYTES:
            return {}
        for position, number in enumerate(label["blocks"]):
            block = data[position * BLOCK_BYTES : (position + 1) * BLOCK_BYTES]
            # Only the last block of the file may be short.
            if len(block) != min(BLOCK_BYTES, size - number * BLOCK_BYTES):
                return {}
            blocks[number] = block
    except (ValueError, KeyError, TypeError):
        return {}
    return blocks


def _checked_body(entry: bytes, magic: bytes) -> bytes | None:
    """Return what follows an entry's magic and checksum, or None if either is wrong."""
    body = entry[len(magic) + _CHECKSUM_BYTES :]
    return body if entry.startswith(magic + _checksum(body)) else None


def _checksum(body: bytes) -> bytes:
    return int(deflate.crc32(body)).to_bytes(_CHECKSUM_BYTES)


def mark_used(path: Path) -> None:
    """Note that an entry was used now, so that trimming takes it last."""
    # Only the access time moves: a new modification time would look like a replaced file.
    with contextlib.suppress(OSError):
        os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))


def _size_of(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:
        return 0
