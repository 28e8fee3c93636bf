"""The headers with which HTTP asks for a range of a file, and says what it has sent."""

import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

from urllib3 import BaseHTTPResponse

from xr_geos.sources.web.bodies import body, is_encoded
from xr_geos.sources.web.transport import Reply, TransientFault

# A star stands for a size that the server does not state (RFC 9110, section 14.4).
_CONTENT_RANGE = re.compile(r"bytes (?P<first>\d+)-(?P<last>\d+)/(?P<size>\d+|\*)", re.IGNORECASE)
_PAST_ANY_END = 2**40


class _SentRange(NamedTuple):
    stop: int
    file_size: int | None


def asking_for(start: int, stop: int | None) -> dict[str, str]:
    """Return the headers that ask for the bytes from `start` up to `stop`, or to the end."""
    last = "" if stop is None else stop - 1
    return {"Range": f"bytes={start}-{last}"}


def as_reply(response: BaseHTTPResponse, start: int, sizes: dict[str | None, int]) -> Reply | None:
    """Read the headers of the answer to a request for the bytes from `start` on.

    `sizes` holds the file's size by version, and learns from the answer. Return None for a range
    of a file whose size is known from neither.
    """
    version = _version(response)
    if response.status == 416:
        # The file ends before `start`: it is empty, or it has shrunk.
        return Reply(0, version, is_ranged=True, content=iter(()))
    if response.status != 206:
        # The length of a compressed answer is not the file's.
        size = None if is_encoded(response) else response.length_remaining
        return Reply(size, version, is_ranged=False, content=body(response, size))

    sent = _sent_range(response, start)
    if sent.file_size is not None:
        sizes[version] = sent.file_size
    elif version not in sizes or sent.stop > sizes[version]:
        return None
    content = body(response, sent.stop - start)
    return Reply(sizes[version], version, is_ranged=True, content=content)


def measure(
    respond: Callable[[dict[str, str]], AbstractContextManager[BaseHTTPResponse]],
    sizes: dict[str | None, int],
) -> None:
    """Add to `sizes` the size of a file whose server does not state it.

    A range that reaches past the end is cut there, so the headers of its answer show the end. But a
    server may also cap its ranges, so the asking goes on until the last byte comes alone.
    """
    last = 0
    while True:
        with respond(asking_for(last, _PAST_ANY_END)) as response:
            if response.status != 206:
                raise TransientFault("the server does not say how long the file is")
            sent = _sent_range(response, last)
            version = _version(response)
        if sent.file_size is not None or sent.stop <= last + 1:
            sizes[version] = sent.file_size or sent.stop
            return
        last = sent.stop - 1


def _sent_range(response: BaseHTTPResponse, start: int) -> _SentRange:
    sent = _CONTENT_RANGE.fullmatch(response.headers.get("Content-Range", "").strip())
    if not sent or int(sent["first"]) != start or is_encoded(response):
        raise TransientFault("the server sent another range than the one asked for")
    file_size = None if sent["size"] == "*" else int(sent["size"])
    return _SentRange(int(sent["last"]) + 1, file_size)


def _version(response: BaseHTTPResponse) -> str | None:
    return response.headers.get("ETag") or response.headers.get("Last-Modified")
