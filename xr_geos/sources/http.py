"""HTTP requests that follow login redirects, and send each credential only to its own host.

urllib3 is used directly: a point's series is hundreds of small requests, and `requests` would
double their cost in processor time.
"""

import email.utils
import os
import re
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from http.cookiejar import CookieJar
from typing import Any
from urllib.parse import unquote, urljoin, urlsplit

import certifi
import urllib3
from urllib3 import BaseHTTPResponse as Response

from xr_geos.errors import BadRequestError, GeosError, LoginError, NetworkError
from xr_geos.sources.addresses import origin
from xr_geos.sources.bad_files import HEAD_BYTES
from xr_geos.sources.logins import (
    EARTHDATA_HELP,
    authorization,
    for_status,
    is_earthdata_login,
    no_login,
    with_query_credentials,
)
from xr_geos.sources.transport import (
    PIECE_BYTES,
    PassingFault,
    Reply,
    connections_to,
    host_slots,
    timeout_seconds,
    with_retries,
)

_MOST_REDIRECTS = 10
_CONTENT_RANGE = re.compile(r"bytes (\d+)-(\d+)/(\d+)")

_HEADERS = {"User-Agent": "xr-geos", "Accept-Encoding": "identity"}
_LIBRARY_ERRORS = (urllib3.exceptions.HTTPError, OSError)
# An unread answer up to this size is read, so that its connection can be kept.
_WORTH_DRAINING_BYTES = 2**14


class HttpTransport:
    def __init__(self, url: str) -> None:
        self.url = url
        # Where the last request ended, and its login. Often a presigned address, good for an hour.
        self._shortcut: tuple[str, dict[str, str]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return HttpTransport, (self.url,)

    @contextmanager
    def request(self, start: int, stop: int | None) -> Iterator[Reply]:
        span = {"Range": f"bytes={start}-{'' if stop is None else stop - 1}"}
        with self._respond(span) as response:
            headers = response.headers
            version = headers.get("ETag") or headers.get("Last-Modified")
            is_encoded = headers.get("Content-Encoding", "identity") != "identity"
            if response.status == 416:
                # The file ends before `start`: it is empty, or it has shrunk.
                yield Reply(0, version, True, iter(()))
            elif response.status == 206:
                match = _CONTENT_RANGE.fullmatch(headers.get("Content-Range", "").strip())
                if not match or int(match[1]) != start or is_encoded:
                    raise PassingFault("the server sent another range than the one asked for")
                yield Reply(int(match[3]), version, True, body(response, int(match[2]) + 1 - start))
            else:
                size = None if is_encoded else response.length_remaining
                yield Reply(size, version, False, body(response, size))

    def get(self) -> bytes:
        """The whole of a small answer."""

        def attempt() -> bytes:
            with self._respond({}) as response:
                return b"".join(body(response, None))

        return with_retries(self.url, attempt)

    @contextmanager
    def _respond(self, headers: dict[str, str]) -> Iterator[Response]:
        if shortcut := self._shortcut:
            with send(shortcut[0], headers | shortcut[1]) as response:
                _raise_if_passing(response)
                if response.status in (200, 206):
                    yield response
                    return
            self._shortcut = None

        url = first = with_query_credentials(self.url)
        for _ in range(_MOST_REDIRECTS):
            # A host that redirects within itself is still the one that the user named.
            is_redirect = origin(url) != origin(first)
            at_login = is_redirect and is_earthdata_login(url)
            header = authorization(url, is_redirect=is_redirect)
            if at_login and header is None:
                raise no_login(self.url)
            login = {"Authorization": header} if header else {}
            with send(url, login if at_login else headers | login) as response:
                _raise_if_passing(response)
                if location := response.get_redirect_location():
                    url = urljoin(url, location)
                elif response.status in (200, 206, 416) and not at_login:
                    self._shortcut = url, login
                    yield response
                    return
                else:
                    raise self._refusal(response, url, at_login, is_redirect)
        raise LoginError(
            f"{self.url} redirects without end, which is how a login that does not hold looks. "
            f"{EARTHDATA_HELP}"
        )

    def _refusal(
        self, response: Response, url: str, at_login: bool, is_redirect: bool
    ) -> Exception:
        status, text = response.status, b""
        for piece in body(response, None):
            if len(text := text + piece) >= HEAD_BYTES:
                break
        if is_redirect and not at_login and status in (400, 403) and b"expired" in text.lower():
            return PassingFault("the address that it was redirected to had expired")
        ends = {unquote(urlsplit(each).path).rpartition("/")[2] for each in (url, self.url)}
        if status == 404 and len(ends) > 1:
            return PassingFault("it was redirected to another page, which was not found")
        return for_status(self.url, status, text[:HEAD_BYTES], at_login)


def _raise_if_passing(response: Response) -> None:
    status = response.status
    if status in (408, 429) or (status >= 500 and status != 501):
        raise PassingFault(f"the server answered {status}", _retry_after(response))


def _retry_after(response: Response) -> float:
    text = response.headers.get("Retry-After", "").strip()
    if text.isdecimal():
        return float(text)
    date = email.utils.parsedate_tz(text)
    return max(email.utils.mktime_tz(date) - time.time(), 0.0) if date else 0.0


@contextmanager
def send(url: str, headers: dict[str, str]) -> Iterator[Response]:
    """GET `url`, with no retry and no redirect. The body is left to `body`."""
    host = origin(url)
    manager, cookies = _client(os.getpid(), host)
    if len(cookies):
        request = urllib.request.Request(url)
        cookies.add_cookie_header(request)
        headers = {**headers, **request.unredirected_hdrs}
    with host_slots(host):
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
def _client(process: int, host: str) -> tuple[urllib3.PoolManager, CookieJar]:
    """One for each host, so that its cookies stay with it; and none is shared across a fork."""
    bundles = (os.environ.get(name) for name in ("REQUESTS_CA_BUNDLE", "SSL_CERT_FILE"))
    bundle = next(filter(None, bundles), certifi.where())
    options: dict[str, Any] = {
        "maxsize": connections_to(host),
        "ca_cert_dir" if os.path.isdir(bundle) else "ca_certs": bundle,
    }
    parts, proxies = urlsplit(host), urllib.request.getproxies()
    proxy = proxies.get(parts.scheme)
    if not proxy or urllib.request.proxy_bypass(parts.netloc):
        return urllib3.PoolManager(**options), CookieJar()
    proxy = proxy if "://" in proxy else f"http://{proxy}"
    if login := urllib3.util.parse_url(proxy).auth:
        options["proxy_headers"] = urllib3.make_headers(proxy_basic_auth=unquote(login))
    return urllib3.ProxyManager(proxy, **options), CookieJar()
