"""Reads the body of an answer, so that one which was cut short never passes for a whole one."""

import zlib
from collections.abc import Iterator

from urllib3 import BaseHTTPResponse

from xr_geos.common.threads import pauser
from xr_geos.sources.web.failures import LIBRARY_ERRORS, as_our_error
from xr_geos.sources.web.transport import TransientFault

_MOST_BYTES_PER_READ = 2**20
# urllib3 would inflate these too, but does not check that the stream came to its end.
_ZLIB_ENCODINGS = ("gzip", "x-gzip", "deflate")
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS
_BARE_DEFLATE = -zlib.MAX_WBITS


def is_encoded(response: BaseHTTPResponse) -> bool:
    """Whether the server compressed the answer, though it was asked not to."""
    return _encoding(response) != "identity"


def body(response: BaseHTTPResponse, length: int | None) -> Iterator[bytes]:
    """Yield an answer's bytes as they come, so that a download keeps what preceded a reset.

    Raises `TransientFault` unless they add up to `length`, and to the length that the server gave.
    """
    if _encoding(response) in _ZLIB_ENCODINGS and response.length_remaining != 0:
        content = _inflated(_arriving(response, decode=False))
    else:
        content = _arriving(response, decode=True)
    received = 0
    for data in content:
        received += len(data)
        if length is not None and received > length:
            break
        yield data
    if length is not None and received != length:
        raise TransientFault(f"the server sent {received:,} bytes in place of {length:,}")
    if response.length_remaining:
        raise TransientFault("the answer ended early")


def _encoding(response: BaseHTTPResponse) -> str:
    return response.headers.get("Content-Encoding", "identity").strip().lower()


def _arriving(response: BaseHTTPResponse, decode: bool) -> Iterator[bytes]:
    pause = pauser()
    failure = None
    try:
        while data := response.read1(_MOST_BYTES_PER_READ, decode_content=decode):
            yield data
            pause(0)  # Ctrl-C ends a long answer here.
    except LIBRARY_ERRORS as error:
        failure = as_our_error(error, "the server")
    # Raised out here so that the library's error, which may quote the address, is not chained.
    if failure:
        raise failure


def _inflated(compressed: Iterator[bytes]) -> Iterator[bytes]:
    """Inflate a stream, or several that follow one another, and check that the last one ends."""
    stream = None
    for data in compressed:
        pending = data
        while pending:
            if stream is None or stream.eof:
                stream = zlib.decompressobj(_wrapping(pending[0]))
            try:
                inflated = stream.decompress(pending, _MOST_BYTES_PER_READ)
            except zlib.error:
                raise TransientFault("the compressed answer was damaged") from None
            pending = stream.unused_data if stream.eof else stream.unconsumed_tail
            if inflated:
                yield inflated
    if stream is not None and (rest := stream.flush()):
        yield rest
    if stream is None or not stream.eof:
        raise TransientFault("the answer ended early")


def _wrapping(first_byte: int) -> int:
    """Return zlib's `wbits` for a stream. Some servers send "deflate" without its header."""
    is_gzip = first_byte == 0x1F
    is_zlib = first_byte & 0x0F == zlib.DEFLATED
    return _GZIP_OR_ZLIB if is_gzip or is_zlib else _BARE_DEFLATE
