"""A file on a server, read by ranges where it serves them and from the cache where it does not."""

import itertools
import uuid
import weakref
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from xr_geos.common.threads import run_each, turn_for
from xr_geos.errors import BadFileError, BadRequestError, FileAccessError, MissingGranuleError
from xr_geos.sources.access import Access
from xr_geos.sources.bad_files import HEAD_BYTES, changed, detect_format
from xr_geos.sources.cache import Cache
from xr_geos.sources.cached_chunks import ChunkFile, Piece, cut_from, uncovered
from xr_geos.sources.files import (
    BLOCK_BYTES,
    HEAD_BLOCKS,
    Blocks,
    BlockSource,
    Buffer,
    ByteRange,
    read_exactly,
    read_together,
)
from xr_geos.sources.web.http import HttpTransport
from xr_geos.sources.web.logins import check_not_a_page
from xr_geos.sources.web.transport import (
    PassingFault,
    Reply,
    Transport,
    asking_again,
    attempts,
    gave_up,
    with_retries,
)

T = TypeVar("T")

_COPY_BYTES = 2**24


def transport_for(url: str, access: Access) -> Transport:
    if not url.lower().startswith(("http://", "https://")):
        from xr_geos.sources.filesystems import transport_on_fsspec

        return transport_on_fsspec(url, access)
    if access.options():
        raise BadRequestError(
            f"storage_options are for s3:// and fsspec's other kinds of URL, not for {url}. Over "
            "HTTP, logins come from the environment or ~/.netrc."
        )
    return HttpTransport(url)


def checked_pieces(name: str, reply: Reply) -> Iterator[bytes]:
    """The pieces of a reply that starts at the file's start, once they are seen to be data."""
    head = b""
    while len(head) < HEAD_BYTES and (piece := next(reply.pieces, None)) is not None:
        head += piece
    check_not_a_page(name, head[:HEAD_BYTES])
    is_unbounded = reply.size is None and len(head) >= HEAD_BYTES
    detect_format(name, head[:HEAD_BYTES], 2**63 if is_unbounded else reply.size or len(head))
    return itertools.chain([head], reply.pieces)


class RemoteFile(BlockSource):
    def __init__(self, url: str, access: Access) -> None:
        self.name = url
        self._transport = transport_for(url, access)
        self._cache = Cache(access.cache_dir)
        self._version: str | None = None
        # Where the server gives no version, a cached copy is trusted for this visit alone.
        self._visit = uuid.uuid4().hex
        self._is_whole = False
        self._head_checksum = 0
        #: Where the latest reads of values began.
        self._read_at: tuple[int, ...] = ()
        self._blocks: Blocks | None = None
        #: After `shrink`, threads that are still reading the header go on sharing its blocks.
        self._blocks_in_use: Callable[[], Blocks | None] | None = None
        #: How often the file came without a length, so that only its header can show it whole.
        self._unmeasured_copies = 0
        with_retries(url, self._first_visit)

    def read_ranges(self, ranges: Sequence[ByteRange]) -> Sequence[Buffer]:
        if self._is_whole:
            return self._with_copy(lambda file: read_together(file, ranges))
        stored = self._stored_chunks()
        pieces = stored.load(ranges) if stored else []
        needed, fetched = uncovered(ranges, pieces), list[Piece]()
        if ranges and not needed and ranges[0][0] in self._read_at:
            self.fetch((0, 1))  # Whoever reads the same values twice may be looking for a change.
        self._read_at = (*self._read_at[-7:], *(offset for offset, _ in ranges[:1]))
        try:
            run_each(lambda span: fetched.append((span[0], self.fetch(span))), needed, network=True)
        finally:  # What did come is kept, for the next try.
            if stored and fetched:
                stored.add(fetched)
        return cut_from(pieces + fetched, ranges)

    def fetch(self, span: ByteRange) -> Buffer:
        data = None if self._is_whole else self._fetch(*span)
        return self._with_copy(lambda file: read_exactly(file, *span)) if data is None else data

    def header_blocks(self) -> Blocks:
        blocks = self._blocks_in_use() if self._blocks_in_use else None
        if blocks is None:
            blocks = Blocks()
            if self._version:
                blocks.update(self._cache.load_headers(self.name, self._version, self.size))
            blocks.saved, self._blocks_in_use = len(blocks), weakref.ref(blocks)
        self._blocks = blocks
        return blocks

    def inspect(self, action: Callable[[BinaryIO], T], *, may_wait: bool = True) -> T:
        if self._is_whole:
            return self._with_copy(action)
        blocks = self.header_blocks()
        try:
            return super().inspect(action, may_wait=may_wait)
        except BadFileError:  # It may have been damaged on its way, so it is not kept.
            blocks.saved = len(blocks)
            self._cache.discard(self._cache.path("headers", self.name))
            raise
        finally:
            if self._version and len(blocks) > blocks.saved:
                blocks.saved = len(blocks)
                self._cache.save_headers(self.name, self._version, self.size, dict(blocks))

    def shrink(self) -> None:
        self._blocks = None

    def distrust(self) -> None:
        if stored := self._stored_chunks():
            stored.discard()

    def local_path(self) -> str:
        return str(self._copy())

    def fetch_again(self) -> bool:
        if not self._unmeasured_copies:
            return False
        if copy := self._cached_copy(None):
            copy.unlink(missing_ok=True)
        if self._unmeasured_copies >= attempts():
            raise gave_up(self.name, "the answer ended early", self._unmeasured_copies)
        with_retries(self.name, self._first_visit)
        return True

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_blocks": None, "_blocks_in_use": None, "_read_at": ()}

    def _first_visit(self) -> None:
        """Learn the size and version. Even with a cached index this is asked, so none is stale."""
        length = HEAD_BYTES if self._cache.has_headers(self.name) else HEAD_BLOCKS * BLOCK_BYTES
        with self._transport.request(0, length) as reply:
            self._version, self._is_whole = reply.version, not reply.is_ranged
            if reply.size is None or self._is_whole:
                # Threads that want the same file wait for one copy of it.
                with turn_for(("copy", self.name)):
                    copy = self._cached_copy(reply.size) or self._save_copy(reply)
                self.size = reply.size or copy.stat().st_size
                self._unmeasured_copies += reply.size is None
                return
            self.size, head = reply.size, b"".join(checked_pieces(self.name, reply))
        self._head_checksum = zlib.crc32(head[:HEAD_BYTES])
        blocks, fresh = self.header_blocks(), Blocks()
        fresh.keep(
            0, head if len(head) == self.size else head[: len(head) - len(head) % BLOCK_BYTES]
        )
        if any(blocks.get(number, block) != block for number, block in fresh.items()):
            # The file has changed, though its server gives the same version.
            blocks.clear()
            blocks.saved = 0
        blocks.update(fresh)

    def _stored_chunks(self) -> ChunkFile | None:
        """Without a version, nothing could show later that the chunks are still the file's."""
        key = f"{self.name}\n{self._version}\n{self.size}\n{self._head_checksum}"
        return ChunkFile(self._cache, key) if self._version else None

    def _fetch(self, offset: int, length: int) -> bytearray | None:
        """One range, or None if the server has stopped serving ranges."""
        data = bytearray()

        def attempt() -> bytearray | None:
            while len(data) < length:
                had = len(data)
                with self._transport.request(offset + had, offset + length) as reply:
                    if not reply.is_ranged:
                        self._save_copy(reply, check=True)
                        self._is_whole = True
                        return None
                    self._check(reply)
                    data.extend(b"".join(reply.pieces))
                if len(data) == had:
                    raise PassingFault("the server sent nothing")
            return data[:length] if len(data) > length else data

        return self._while_it_exists(attempt)

    def _while_it_exists(self, attempt: Callable[[], T]) -> T:
        try:
            return asking_again(lambda: with_retries(self.name, attempt))
        except MissingGranuleError:
            raise changed(self.name) from None

    def _check(self, reply: Reply) -> None:
        if reply.size not in (None, self.size) or reply.version != self._version:
            raise changed(self.name)

    def _cached_copy(self, size: int | None) -> Path | None:
        return self._cache.find_file(self.name, self._version or self._visit, size)

    def _save_copy(self, reply: Reply, check: bool = False) -> Path:
        pieces = checked_pieces(self.name, reply)
        if check:
            self._check(reply)
        path = self._cache.save_file(self.name, self._version or self._visit, pieces)
        if check and path.stat().st_size != self.size:
            path.unlink(missing_ok=True)
            raise PassingFault("the answer ended early")
        return path

    def _copy(self) -> Path:
        def fetch() -> Path:
            with self._transport.request(0, None) as reply:
                return self._save_copy(reply, check=True)

        if path := self._cached_copy(self.size):
            return path
        if self._is_whole:
            return self._while_it_exists(fetch)
        spans = ((at, min(_COPY_BYTES, self.size - at)) for at in range(0, self.size, _COPY_BYTES))
        pieces = (bytes(self.fetch(span)) for span in spans)
        return self._cache.save_file(self.name, self._version or self._visit, pieces)

    def _with_copy(self, action: Callable[[BinaryIO], T]) -> T:
        for _ in range(3):
            try:
                file = self._copy().open("rb")
            except FileNotFoundError:  # Trimmed away by another process just now.
                continue
            with file:
                return action(file)
        raise FileAccessError(
            f"The copy of {self.name} keeps being dropped from the cache. Raise XR_GEOS_CACHE_SIZE."
        )
