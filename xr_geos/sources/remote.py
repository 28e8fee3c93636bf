"""A file on a server, read by ranges where it serves them and from the cache where it does not."""

import itertools
import uuid
import weakref
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from xr_geos.common.threads import lock_for, run_each
from xr_geos.errors import BadFileError, BadRequestError, FileAccessError, MissingGranuleError
from xr_geos.sources.access import Access
from xr_geos.sources.bad_files import HEAD_BYTES, changed, detect_format
from xr_geos.sources.blocks import Blocks, BlockSource
from xr_geos.sources.cache import Cache
from xr_geos.sources.cached_chunks import ChunkFile, Segment, cut_from, uncovered
from xr_geos.sources.files import (
    BLOCK_BYTES,
    HEAD_BLOCKS,
    Buffer,
    ByteRange,
    read_exactly,
    read_together,
)
from xr_geos.sources.web.http import HttpTransport
from xr_geos.sources.web.refusals import check_not_a_page
from xr_geos.sources.web.transport import (
    Reply,
    TransientFault,
    Transport,
    asking_again,
    attempts,
    gave_up,
    with_retries,
)

T = TypeVar("T")

_COPY_REQUEST_BYTES = 2**24
_READS_REMEMBERED = 8
_TRIES_AT_OPENING_A_COPY = 3
#: Stands for a size that is not known. No header can declare more, so none looks cut short.
_UNKNOWN_SIZE = 2**63


def transport_for(url: str, access: Access) -> Transport:
    """Return what fetches `url`: our own HTTP, or fsspec for every other kind of URL."""
    if not url.lower().startswith(("http://", "https://")):
        from xr_geos.sources.filesystems import transport_on_fsspec

        return transport_on_fsspec(url, access)
    if access.options():
        raise BadRequestError(
            f"storage_options are for s3:// and fsspec's other kinds of URL, not for {url}.",
            advice=["Over HTTP, logins come from the environment or ~/.netrc."],
        )
    return HttpTransport(url)


def checked_content(name: str, reply: Reply) -> Iterator[bytes]:
    """Check that a reply from the start of a file holds data, and then return all of its bytes."""
    head = b""
    for data in reply.content:
        head += data
        if len(head) >= HEAD_BYTES:
            break
    if reply.size is None and len(head) >= HEAD_BYTES:
        size = _UNKNOWN_SIZE
    else:
        size = reply.size or len(head)
    check_not_a_page(name, head[:HEAD_BYTES])
    detect_format(name, head[:HEAD_BYTES], size)
    return itertools.chain([head], reply.content)


def require_data_at(url: str, access: Access) -> None:
    """Ask for a file's first bytes alone, and raise if it is missing or is a web page."""
    transport = transport_for(url, access)

    def attempt() -> None:
        with transport.request(0, HEAD_BYTES) as reply:
            checked_content(url, reply)

    with_retries(url, attempt)


class RemoteFile(BlockSource):
    """One version of a file on a server. What is fetched of it is kept in the cache."""

    def __init__(self, url: str, access: Access) -> None:
        self.name = url
        self._transport = transport_for(url, access)
        self._cache = Cache(access.cache_dir)
        self._version: str | None = None
        #: Stands in where the server gives no version, so that only this object trusts its copy.
        self._private_version = uuid.uuid4().hex
        #: Whether the server ignores ranges, so that reads go to a whole copy in the cache.
        self._reads_from_copy = False
        self._head_checksum = 0
        #: The offsets at which the latest reads of values began.
        self._recent_reads: tuple[int, ...] = ()
        self._blocks: Blocks | None = None
        #: After `shrink`, threads that are still reading the header go on sharing its blocks.
        self._blocks_in_use: weakref.ref[Blocks] | None = None
        #: How often the file came without a length, so that only its header can show it whole.
        self._copies_without_length = 0
        with_retries(url, self._fetch_start)

    @property
    def comes_whole(self) -> bool:
        """Whether its server ignores ranges, and so sent all of it when it was opened."""
        return self._reads_from_copy

    def read_ranges(self, ranges: Sequence[ByteRange]) -> Sequence[Buffer]:
        if self._reads_from_copy:
            return self._with_copy(lambda file: read_together(file, ranges))
        chunk_file = self._chunk_file()
        cached = chunk_file.load(ranges) if chunk_file else []
        lacking = uncovered(ranges, cached)

        if ranges:
            first_offset, _ = ranges[0]
            if not lacking and first_offset in self._recent_reads:
                # Whoever reads the same values twice may be looking for a change. One byte tells.
                self.fetch((0, 1))
            self._recent_reads = (*self._recent_reads, first_offset)[-_READS_REMEMBERED:]

        fetched: list[Segment] = []

        def fetch_segment(span: ByteRange) -> None:
            offset, _ = span
            fetched.append((offset, self.fetch(span)))

        try:
            run_each(fetch_segment, lacking, network=True)
        finally:  # What did come is kept, for the next try.
            if chunk_file and fetched:
                chunk_file.add(fetched)
        return cut_from(cached + fetched, ranges)

    def fetch(self, span: ByteRange) -> Buffer:
        offset, length = span
        if not self._reads_from_copy:
            data = self._fetch_range(offset, length)
            if data is not None:
                return data
        return self._with_copy(lambda file: read_exactly(file, offset, length))

    def header_blocks(self) -> Blocks:
        blocks = self._blocks_in_use() if self._blocks_in_use else None
        if blocks is None:
            blocks = Blocks()
            if self._version:
                blocks.update(self._cache.load_headers(self.name, self._version, self.size))
            blocks.saved = len(blocks)
            self._blocks_in_use = weakref.ref(blocks)
        self._blocks = blocks
        return blocks

    def inspect(self, action: Callable[[BinaryIO], T], *, may_wait: bool = True) -> T:
        if self._reads_from_copy:
            return self._with_copy(action)
        blocks = self.header_blocks()
        try:
            return super().inspect(action, may_wait=may_wait)
        except BadFileError:  # The header may have been damaged on its way, so it is not kept.
            blocks.saved = len(blocks)  # Leaves nothing to be saved below.
            self._cache.discard(self._cache.path("headers", self.name))
            raise
        finally:
            if self._version and len(blocks) > blocks.saved:
                blocks.saved = len(blocks)
                self._cache.save_headers(self.name, self._version, self.size, dict(blocks))

    def shrink(self) -> None:
        self._blocks = None

    def distrust(self) -> None:
        if chunk_file := self._chunk_file():
            chunk_file.discard()

    def local_path(self) -> str:
        return str(self._copy())

    def fetch_again(self) -> bool:
        if self._copies_without_length == 0:
            return False  # It came at its stated length, so it is cut short on the server.
        if copy := self._cached_copy(None):
            copy.unlink(missing_ok=True)
        if self._copies_without_length >= attempts():
            raise gave_up(self.name, "the answer ended early", self._copies_without_length)
        with_retries(self.name, self._fetch_start)
        return True

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_blocks": None, "_blocks_in_use": None, "_recent_reads": ()}

    def _fetch_start(self) -> None:
        """Fetch the start of the file, and learn its size and version.

        This is asked even if the header is cached, so that a stale one is never used.
        """
        length = HEAD_BYTES if self._cache.has_headers(self.name) else HEAD_BLOCKS * BLOCK_BYTES
        with self._transport.request(0, length) as reply:
            self._version = reply.version
            self._reads_from_copy = not reply.is_ranged
            if reply.size is None or self._reads_from_copy:
                self._take_whole_file(reply)
                return
            self.size = reply.size
            head = b"".join(checked_content(self.name, reply))
        self._head_checksum = zlib.crc32(head[:HEAD_BYTES])
        self._keep_head(head)

    def _take_whole_file(self, reply: Reply) -> None:
        """Save a reply that holds the whole file, unless the cache has it already."""
        # Threads that want the same file wait for one copy of it.
        with lock_for(("copy", self.name)):
            copy = self._cached_copy(reply.size)
            if copy is None:
                copy = self._save_copy(checked_content(self.name, reply))
        self.size = reply.size or copy.stat().st_size
        if reply.size is None:
            self._copies_without_length += 1

    def _keep_head(self, head: bytes) -> None:
        """Add the start of the file to the header blocks, and drop those that it shows stale."""
        if len(head) != self.size:  # Only the last block of the file may be short.
            head = head[: len(head) - len(head) % BLOCK_BYTES]
        fresh = Blocks()
        fresh.keep(0, head)
        blocks = self.header_blocks()
        if any(number in blocks and blocks[number] != fresh[number] for number in fresh):
            # The file has changed, though its server gives the same version.
            blocks.clear()
            blocks.saved = 0
        blocks.update(fresh)

    def _chunk_file(self) -> ChunkFile | None:
        """Return the cache's entry for this file's values, if they can be cached."""
        if not self._version:  # Nothing could show later that they are still the file's.
            return None
        key = f"{self.name}\n{self._version}\n{self.size}\n{self._head_checksum}"
        return ChunkFile(self._cache, key)

    def _fetch_range(self, offset: int, length: int) -> bytearray | None:
        """Fetch one range. If the server sends the whole file, save that and return None."""
        data = bytearray()  # Outside `attempt`, so that a retry goes on from what has come.

        def attempt() -> bytearray | None:
            while len(data) < length:  # Some servers send less than each range.
                received = len(data)
                with self._transport.request(offset + received, offset + length) as reply:
                    if not reply.is_ranged:
                        self._save_copy_of_same_version(reply)
                        self._reads_from_copy = True
                        return None
                    self._check_same_version(reply)
                    data.extend(b"".join(reply.content))
                if len(data) == received:
                    raise TransientFault("the server sent nothing")
            del data[length:]
            return data

        return self._retry_while_it_exists(attempt)

    def _retry_while_it_exists(self, attempt: Callable[[], T]) -> T:
        """Run `attempt` with retries. A file that is gone since it was opened counts as changed."""
        try:
            return asking_again(lambda: with_retries(self.name, attempt))
        except MissingGranuleError:
            raise changed(self.name) from None

    def _check_same_version(self, reply: Reply) -> None:
        has_other_size = reply.size is not None and reply.size != self.size
        if has_other_size or reply.version != self._version:
            raise changed(self.name)

    # Whole copies in the cache.

    def _cached_copy(self, size: int | None) -> Path | None:
        return self._cache.find_file(self.name, self._version or self._private_version, size)

    def _save_copy(self, content: Iterator[bytes]) -> Path:
        return self._cache.save_file(self.name, self._version or self._private_version, content)

    def _save_copy_of_same_version(self, reply: Reply) -> Path:
        """Save a reply that holds the whole file, if it is the file that was opened."""
        # A login page has another size too, so it is looked for first.
        content = checked_content(self.name, reply)
        self._check_same_version(reply)
        path = self._save_copy(content)
        if path.stat().st_size != self.size:
            path.unlink(missing_ok=True)
            raise TransientFault("the answer ended early")
        return path

    def _copy(self) -> Path:
        """Return the path of a whole copy, which is fetched if the cache has none."""

        def fetch_in_one_request() -> Path:
            with self._transport.request(0, None) as reply:
                return self._save_copy_of_same_version(reply)

        def fetch_by_ranges() -> Iterator[bytes]:
            for offset in range(0, self.size, _COPY_REQUEST_BYTES):
                length = min(_COPY_REQUEST_BYTES, self.size - offset)
                yield bytes(self.fetch((offset, length)))

        if path := self._cached_copy(self.size):
            return path
        if self._reads_from_copy:
            return self._retry_while_it_exists(fetch_in_one_request)
        return self._save_copy(fetch_by_ranges())

    def _with_copy(self, action: Callable[[BinaryIO], T]) -> T:
        """Run `action` on the open copy."""
        for _ in range(_TRIES_AT_OPENING_A_COPY):
            try:
                file = self._copy().open("rb")
            except FileNotFoundError:  # Trimmed away by another process just now.
                continue
            with file:
                return action(file)
        raise FileAccessError(
            f"The copy of {self.name} keeps being dropped from the cache.",
            advice=["Raise XR_GEOS_CACHE_SIZE."],
        )
