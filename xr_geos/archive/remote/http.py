"""HTTP requests that follow login redirects, and send each credential only to its own host."""

import email.utils
import os
import re
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cache
from typing import Any
from urllib.parse import urljoin, urlsplit

import requests
import urllib3
from requests.adapters import HTTPAdapter

from xr_geos.archive.remote import credentials, hosts, refusals
from xr_geos.archive.remote.retrying import (
    PassingFault,
    connections_per_host,
    host_slots,
    timeout_seconds,
    with_retries,
)
from xr_geos.archive.remote.transport import PIECE_BYTES, Reply
from xr_geos.errors import BadRequestError, GeosError, LoginError, NetworkError
from xr_geos.formats.signatures import HEAD_BYTES

_MOST_REDIRECTS = 10
_CONTENT_RANGE = re.compile(r"bytes (\d+)-(\d+)/(\d+)")
_LIBRARY_ERRORS = (requests.RequestException, urllib3.exceptions.HTTPError, OSError)


class HttpTransport:
    def __init__(self, url: str) -> None:
        self.url = url
        # Where the redirects last led: a presigned address, good for an hour at most.
        self._shortcut: str | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return HttpTransport, (self.url,)

    @contextmanager
    def request(self, start: int, stop: int | None) -> Iterator[Reply]:
        span = {"Range": f"bytes={start}-{'' if stop is None else stop - 1}"}
        with self._respond(span) as response:
            headers = response.headers
            version = headers.get("ETag") or headers.get("Last-Modified")
            if response.status_code == 416:
                # The file ends before `start`: it is empty, or it has shrunk.
                yield Reply(0, version, True, iter(()))
            elif response.status_code == 206:
                match = _CONTENT_RANGE.fullmatch(headers.get("Content-Range", "").strip())
                if not match or int(match[1]) != start or _is_encoded(response):
                    raise PassingFault("the server sent another range than the one asked for")
                yield Reply(
                    int(match[3]), version, True, _body(response, int(match[2]) + 1 - start)
                )
            else:
                stated = "" if _is_encoded(response) else headers.get("Content-Length", "")
                size = int(stated) if stated.isdecimal() else None
                yield Reply(size, version, False, _body(response, size))

    def get(self) -> bytes:
        """The whole of a small answer."""

        def attempt() -> bytes:
            with self._respond({}) as response:
                return b"".join(_body(response, None))

        return with_retries(self.url, attempt)

    @contextmanager
    def _respond(self, headers: dict[str, str]) -> Iterator[requests.Response]:
        if shortcut := self._shortcut:
            with _send(shortcut, headers, None) as response:
                if response.status_code in (200, 206):
                    yield response
                    return
            self._shortcut = None

        url = first = credentials.with_query_credentials(self.url)
        for hop in range(_MOST_REDIRECTS):
            # A host that redirects within itself is still the one that the user named.
            is_redirect = hop > 0 and hosts.origin(url) != hosts.origin(first)
            authorization = credentials.authorization(url, is_redirect=is_redirect)
            is_login = is_redirect and credentials.is_earthdata_login(url)
            if is_login and authorization is None:
                raise refusals.no_login(self.url)
            with _send(url, {} if is_login else headers, authorization) as response:
                if response.is_redirect:
                    url = urljoin(url, response.headers["Location"])
                elif response.status_code in (200, 206, 416) and not is_login:
                    self._shortcut = url if is_redirect else None
                    yield response
                    return
                else:
                    raise self._refusal(response, is_login, is_redirect)
        raise LoginError(
            f"{self.url} redirects without end, which is how a login that does not hold looks. "
            f"{credentials.EARTHDATA_HELP}"
        )

    def _refusal(self, response: requests.Response, at_login: bool, is_redirect: bool) -> Exception:
        status = response.status_code
        if status in (408, 429) or (status >= 500 and status != 501):
            return PassingFault(f"the server answered {status}", _retry_after(response))
        body = next(_body(response, None), b"")[:HEAD_BYTES]
        if is_redirect and not at_login and status in (400, 403) and b"expired" in body.lower():
            return PassingFault("the address that it was redirected to had expired")
        return refusals.for_status(self.url, status, body, at_login)


@contextmanager
def _send(
    url: str, headers: dict[str, str], authorization: str | None
) -> Iterator[requests.Response]:
    def authorize(request: requests.PreparedRequest) -> requests.PreparedRequest:
        # Being given at all, this also stops requests from looking in netrc by itself.
        if authorization:
            request.headers["Authorization"] = authorization
        return request

    origin = hosts.origin(url)
    with ExitStack() as stack:
        stack.enter_context(host_slots(origin))
        failure: Exception | None = None
        try:
            response = _session(os.getpid(), origin).get(
                url,
                headers=headers,
                auth=authorize,
                allow_redirects=False,
                stream=True,
                timeout=timeout_seconds(),
            )
        except _LIBRARY_ERRORS as error:
            failure = _fault(error, url)
        # Raised out here so that the library's error, which quotes the address, is not chained.
        if failure:
            raise failure
        yield stack.enter_context(closing(response))


def _body(response: requests.Response, length: int | None) -> Iterator[bytes]:
    received, failure = 0, None
    try:
        for piece in _as_they_come(response):
            received += len(piece)
            if length is not None and received > length:
                break
            yield piece
    except _LIBRARY_ERRORS as error:
        failure = _fault(error, response.url)
    if failure:
        raise failure
    if length not in (None, received):
        raise PassingFault(f"the server sent {received:,} bytes in place of {length:,}")


def _as_they_come(response: requests.Response) -> Iterator[bytes]:
    # Unlike iter_content, this hands over what arrived before a reset, so a download can resume.
    while piece := response.raw.read1(PIECE_BYTES, decode_content=True):
        yield piece
    response.raw.release_conn()


def _fault(error: Exception, url: str) -> GeosError | PassingFault:
    host = urlsplit(url).hostname
    if isinstance(error, requests.exceptions.SSLError) and "CERTIFICATE" in str(error):
        return NetworkError(
            f"The certificate of {host} could not be verified. Behind a company proxy, point "
            "REQUESTS_CA_BUNDLE at its certificate."
        )
    if isinstance(error, ValueError):
        return BadRequestError(f"An address on {host or 'no host'} is not a valid URL. Check it.")
    if isinstance(error, requests.Timeout | urllib3.exceptions.TimeoutError | TimeoutError):
        return PassingFault(f"{host} timed out")
    return PassingFault(f"the connection to {host} failed or was cut")


def _is_encoded(response: requests.Response) -> bool:
    return response.headers.get("Content-Encoding", "identity") != "identity"


def _retry_after(response: requests.Response) -> float:
    text = response.headers.get("Retry-After", "").strip()
    if text.isdecimal():
        return float(text)
    date = email.utils.parsedate_tz(text)
    return max(email.utils.mktime_tz(date) - time.time(), 0.0) if date else 0.0


@cache
def _session(process: int, origin: str) -> requests.Session:
    """One for each host, so that its cookies stay with it; and none is shared across a fork."""
    session = requests.Session()
    session.headers.update({"User-Agent": "xr-geos", "Accept-Encoding": "identity"})
    for scheme in ("http://", "https://"):
        session.mount(scheme, HTTPAdapter(pool_maxsize=connections_per_host()))
    return session
