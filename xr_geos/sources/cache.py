"""The cache of remote reads: header blocks with the chunk indexes, chunks of values, and whole
files.

Entries are written under a scratch name and renamed, or appended to, so any number of processes can
share a cache. An entry that is damaged, or is for another version of its file, counts as absent.

    <folder>/xr-geos-v1/headers/<hash of URL>     MAGIC, CRC-32 of the rest, a line of JSON, blocks
    <folder>/xr-geos-v1/chunks/<hash of URL, version, size and head>     see cached_chunks.py
    <folder>/xr-geos-v1/files/<hash of URL and version>
"""

import contextlib
import hashlib
import json
import os
import re
import shutil
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import deflate
import platformdirs

from xr_geos.common.output import atomic_output
from xr_geos.errors import BadRequestError, FileAccessError, warn
from xr_geos.sources.files import BLOCK_BYTES

FORMAT_VERSION = 1
KINDS = ("headers", "files", "chunks")

_MAGIC = b"xr-geos headers 1\n"
_DEFAULT_LIMIT = "10GB"
_SIZE = re.compile(r"(\d{1,15}(?:\.\d{1,9})?) ?([kmgt]?)b?", re.IGNORECASE | re.ASCII)
# A scratch file this old belongs to a process that was killed.
_ABANDONED_SECONDS = 3600

#: Bytes that this process has written to each cache since it last trimmed it.
_written: dict[Path, int] = {}


@dataclass(frozen=True)
class Cache:
    #: None is the default folder, which each machine finds for itself.
    chosen: str | None = None

    @classmethod
    def at(cls, folder: str | os.PathLike[str] | None) -> "Cache":
        return cls(None if folder is None else os.path.abspath(os.path.expanduser(folder)))

    @property
    def folder(self) -> Path:
        base = self.chosen or os.environ.get("XR_GEOS_CACHE_DIR")
        return Path(
            base or platformdirs.user_cache_dir("xr-geos"), f"xr-geos-v{FORMAT_VERSION}"
        ).expanduser()

    def has_headers(self, url: str) -> bool:
        return os.path.isfile(self.path("headers", url))

    def load_headers(self, url: str, version: str, size: int) -> dict[int, bytes]:
        path = self.path("headers", url)
        try:
            blocks = _unpacked(path.read_bytes(), version, size)
        except OSError:
            return {}
        mark_used(path)
        return blocks

    def save_headers(self, url: str, version: str, size: int, blocks: Mapping[int, bytes]) -> None:
        numbers = sorted(blocks)
        label = {"version": version, "size": size, "block": BLOCK_BYTES, "blocks": numbers}
        body = json.dumps(label).encode() + b"\n" + b"".join(blocks[n] for n in numbers)
        try:
            self._store(self.path("headers", url), [_MAGIC, deflate.crc32(body).to_bytes(4), body])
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
            self.discard(path)  # Whatever was added after half a piece would be lost.
            self._warn_of_no_room()
        else:
            self._make_room(len(data), keep=path)

    def find_file(self, url: str, version: str, size: int | None) -> Path | None:
        path = self.path("files", f"{url}\n{version}")
        if not os.path.isfile(path) or size not in (None, _size_of(path)):
            return None
        mark_used(path)
        return path

    def save_file(self, url: str, version: str, pieces: Iterable[bytes]) -> Path:
        return self._store(self.path("files", f"{url}\n{version}"), pieces)

    def discard(self, path: Path) -> None:
        with contextlib.suppress(OSError):
            path.unlink()

    def usage(self) -> dict[str, tuple[int, int]]:
        """How many entries of each kind there are, and their bytes."""
        sizes = {kind: [_size_of(p) for p in self.folder.glob(f"{kind}/*")] for kind in KINDS}
        return {kind: (len(found), sum(found)) for kind, found in sizes.items()}

    def clear(self) -> None:
        """Remove the caches of every format version, and nothing else in the folder."""
        for folder in self.folder.parent.glob("xr-geos-v*"):
            if re.fullmatch(r"xr-geos-v\d+", folder.name):
                shutil.rmtree(folder)

    def path(self, kind: str, key: str) -> Path:
        return self.folder / kind / hashlib.sha256(key.encode()).hexdigest()[:40]

    def _store(self, path: Path, pieces: Iterable[bytes]) -> Path:
        size_limit()  # A bad setting is refused before anything is written.
        size = None
        try:
            with atomic_output(path, overwrite=True) as scratch:
                with scratch.open("wb") as file:
                    file.writelines(pieces)
                size = scratch.stat().st_size
        except FileAccessError:
            # Windows will not replace an entry that another reader has open; that one will do.
            if size is None or not path.is_file():
                raise
        self._make_room(size, keep=path)
        return path

    def _warn_of_no_room(self) -> None:
        warn(
            f"The cache in {self.folder} cannot be written, so later visits will be slower. "
            "Free some space there, or set XR_GEOS_CACHE_DIR."
        )

    def _make_room(self, added: int, keep: Path) -> None:
        # Listing a large cache is slow, so trim with room to spare, and only once that is used.
        limit, folder = size_limit(), self.folder
        _written[folder] = _written.get(folder, limit) + added
        if _written[folder] > limit // 10:
            _written[folder] = 0
            self._trim(limit - limit // 10, keep)

    def _trim(self, limit: int, keep: Path) -> None:
        entries = []
        for path in self.folder.glob("*/*"):
            with contextlib.suppress(OSError):  # Another process may remove it first.
                status = path.stat()
                if not path.name.startswith("."):
                    entries.append((status.st_atime, status.st_size, path))
                elif time.time() - status.st_mtime > _ABANDONED_SECONDS:
                    path.unlink()
        total = sum(size for _, size, _ in entries)
        for _, size, path in sorted(entries):
            if total > limit and path != keep:
                self.discard(path)
                total -= size


def size_limit() -> int:
    text = os.environ.get("XR_GEOS_CACHE_SIZE", "").strip() or _DEFAULT_LIMIT
    if not (match := _SIZE.fullmatch(text)):
        raise BadRequestError(f"XR_GEOS_CACHE_SIZE={text} is not a size such as 500MB or 20GB.")
    return int(float(match[1]) * 1000 ** " kmgt".index(match[2].lower() or " "))


def _unpacked(entry: bytes, version: str, size: int) -> dict[int, bytes]:
    checksum, body = entry[len(_MAGIC) : len(_MAGIC) + 4], entry[len(_MAGIC) + 4 :]
    if not entry.startswith(_MAGIC) or deflate.crc32(body).to_bytes(4) != checksum:
        return {}
    line, _, data = body.partition(b"\n")
    try:
        label = json.loads(line)
        is_current = (label["version"], label["size"], label["block"]) == (
            version,
            size,
            BLOCK_BYTES,
        )
        blocks = {
            number: data[place * BLOCK_BYTES : (place + 1) * BLOCK_BYTES]
            for place, number in enumerate(label["blocks"])
        }
        is_whole = all(
            len(b) == min(BLOCK_BYTES, size - n * BLOCK_BYTES) for n, b in blocks.items()
        )
    except (ValueError, KeyError, TypeError):
        return {}
    return blocks if is_current and is_whole else {}


def mark_used(path: Path) -> None:
    # Only the access time moves: a new modification time would look like a replaced file.
    with contextlib.suppress(OSError):
        os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))


def _size_of(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:
        return 0
