"""One HTTP request on a kept connection. urllib3 is used directly: a point's series is hundreds of
small requests, and `requests` would double their cost in processor time."""

import os
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from http.cookiejar import CookieJar
from typing import Any
from urllib.parse import unquote, urlsplit

import certifi
import urllib3
from urllib3 import BaseHTTPResponse as Response

from xr_geos.archive.remote import hosts
from xr_geos.archive.remote.retrying import (
    PassingFault,
    connections_to,
    host_slots,
    timeout_seconds,
)
from xr_geos.archive.remote.transport import PIECE_BYTES
from xr_geos.errors import BadRequestError, GeosError, NetworkError

_HEADERS = {"User-Agent": "xr-geos", "Accept-Encoding": "identity"}
_LIBRARY_ERRORS = (urllib3.exceptions.HTTPError, OSError)
# An unread answer up to this size is read, so that its connection can be kept.
_WORTH_DRAINING_BYTES = 2**14


@contextmanager
def send(url: str, headers: dict[str, str]) -> Iterator[Response]:
    """GET `url`, with no retry and no redirect. The body is left to `body`."""
    origin = hosts.origin(url)
    manager, cookies = _client(os.getpid(), origin)
    if len(cookies):
        request = urllib.request.Request(url)
        cookies.add_cookie_header(request)
        headers = {**headers, **request.unredirected_hdrs}
    with host_slots(origin):
        failure = None
        try:
            response = manager.urlopen(
                "GET",
                url,
                headers=_HEADERS | headers,
                redirect=False,
                retries=False,
                preload_content=False,
                timeout=timeout_seconds(),
            )
        except _LIBRARY_ERRORS as error:
            failure = _fault(error, urlsplit(url).hostname)
        # Raised out here so that the library's error, which may quote the address, is not chained.
        if failure:
            raise failure
        try:
            if "Set-Cookie" in response.headers:
                cookies.extract_cookies(response, urllib.request.Request(url))  # type: ignore[arg-type]
            yield response
        finally:
            _finish(response)


def body(response: Response, length: int | None) -> Iterator[bytes]:
    """The pieces of an answer as they come, so that a download keeps what preceded a reset."""
    received, failure = 0, None
    try:
        while piece := response.read1(PIECE_BYTES, decode_content=True):
            received += len(piece)
            if length is not None and received > length:
                break
            yield piece
    except _LIBRARY_ERRORS as error:
        failure = _fault(error, "the server")
    if failure:
        raise failure
    if length not in (None, received):
        raise PassingFault(f"the server sent {received:,} bytes in place of {length:,}")


def _finish(response: Response) -> None:
    left = response.length_remaining
    if left is not None and left <= _WORTH_DRAINING_BYTES:
        response.drain_conn()
    else:
        response.close()
    response.release_conn()


def _fault(error: Exception, host: str | None) -> GeosError | PassingFault:
    if isinstance(error, urllib3.exceptions.SSLError) and "CERTIFICATE" in str(error):
        return NetworkError(
            f"The certificate of {host} could not be verified. Behind a company proxy, point "
            "SSL_CERT_FILE at its certificate."
        )
    if isinstance(error, ValueError):
        return BadRequestError(f"An address on {host or 'no host'} is not a valid URL. Check it.")
    # urllib3 counts a refused connection among its time-outs.
    is_refused = isinstance(error, urllib3.exceptions.NewConnectionError)
    if isinstance(error, urllib3.exceptions.TimeoutError | TimeoutError) and not is_refused:
        return PassingFault(f"{host} timed out")
    return PassingFault(f"the connection to {host} failed or was cut")


@cache
def _client(process: int, origin: str) -> tuple[urllib3.PoolManager, CookieJar]:
    """One for each host, so that its cookies stay with it; and none is shared across a fork."""
    bundles = (os.environ.get(name) for name in ("REQUESTS_CA_BUNDLE", "SSL_CERT_FILE"))
    bundle = next(filter(None, bundles), certifi.where())
    options: dict[str, Any] = {
        "maxsize": connections_to(origin),
        "ca_cert_dir" if os.path.isdir(bundle) else "ca_certs": bundle,
    }
    parts, proxies = urlsplit(origin), urllib.request.getproxies()
    proxy = proxies.get(parts.scheme)
    if not proxy or urllib.request.proxy_bypass(parts.netloc):
        return urllib3.PoolManager(**options), CookieJar()
    proxy = proxy if "://" in proxy else f"http://{proxy}"
    if login := urllib3.util.parse_url(proxy).auth:
        options["proxy_headers"] = urllib3.make_headers(proxy_basic_auth=unquote(login))
    return urllib3.ProxyManager(proxy, **options), CookieJar()
