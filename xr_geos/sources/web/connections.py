"""One HTTP request through urllib3, with no retry and no redirect: those are decided above it."""

import http.client
import logging
import os
import re
import ssl
import threading
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from http.cookiejar import CookieJar
from typing import Any, cast
from urllib.parse import unquote, urlsplit

import certifi
import urllib3
from urllib3 import BaseHTTPResponse
from urllib3.connection import HTTPConnection, HTTPSConnection

from xr_geos.errors import BadRequestError, GeosError, NetworkError
from xr_geos.sources.web.addresses import origin, redacted
from xr_geos.sources.web.transport import PassingFault, connections_to, host_slots, timeout_seconds

_LOG = logging.getLogger("xr_geos.http")
_HEADERS = {"User-Agent": "xr-geos", "Accept-Encoding": "identity"}
_LIBRARY_ERRORS = (urllib3.exceptions.HTTPError, http.client.HTTPException, OSError, ValueError)
_BARE_PERCENT = re.compile(r"%(?![0-9a-fA-F]{2})")
_MOST_BYTES_PER_READ = 2**20
# An unread answer up to this size is read, so that its connection can be kept.
_WORTH_DRAINING_BYTES = 2**14

#: True while this thread has a request of ours in urllib3's hands.
_is_sending = ContextVar("is_sending", default=False)


def _is_of_another_request(record: logging.LogRecord) -> bool:
    return not _is_sending.get()


# urllib3 logs whole addresses, and ours may hold a signature or ARM's token. So its lines about our
# requests are dropped, and `send` logs each request without its secrets.
logging.getLogger("urllib3.connectionpool").addFilter(_is_of_another_request)
logging.getLogger("urllib3.connection").addFilter(_is_of_another_request)


class Host:
    """What one process keeps for one server: its cookies and its pools of connections."""

    def __init__(self, address: str) -> None:
        self.origin = address
        if not address.startswith(("http://", "https://")):
            raise PassingFault("it was redirected to an address that is not HTTP")
        #: Held by the one thread that is logging in.
        self.logging_in = threading.Lock()
        self._cookies = CookieJar()
        self._proxy = _proxy_for(address)
        self._managers: dict[tuple[str, bool], urllib3.PoolManager] = {}

    def request(
        self, method: str, url: str, headers: dict[str, str], keeps_brackets: bool
    ) -> BaseHTTPResponse:
        """Send a request with this host's cookies, and return the answer with its body unread."""
        headers = _HEADERS | headers | self._cookie_header(url)
        # Left with one bare percent sign, urllib3 would escape those of the valid escapes too.
        escaped_url = _BARE_PERCENT.sub("%25", url)
        token = _is_sending.set(True)
        try:
            response = self._manager(keeps_brackets).urlopen(
                method,
                escaped_url,
                headers=headers,
                timeout=timeout_seconds(),
                redirect=False,
                retries=False,
                preload_content=False,
                enforce_content_length=False,  # `body` does, and can say how much was lacking.
            )
        finally:
            _is_sending.reset(token)
        if "Set-Cookie" in response.headers:
            # The jar calls only `info()`, which urllib3's response has for this purpose.
            jar_response = cast(http.client.HTTPResponse, response)
            self._cookies.extract_cookies(jar_response, urllib.request.Request(url))
        return response

    def _cookie_header(self, url: str) -> dict[str, str]:
        if len(self._cookies) == 0:
            return {}
        request = urllib.request.Request(url)
        self._cookies.add_cookie_header(request)
        return request.unredirected_hdrs

    def _manager(self, keeps_brackets: bool) -> urllib3.PoolManager:
        # The bundle is looked up each time, so that a user who is told to set it need not restart.
        bundle = _certificate_bundle()
        key = (bundle, keeps_brackets)
        manager = self._managers.get(key)
        if manager is None:
            manager = self._managers.setdefault(key, self._new_manager(bundle, keeps_brackets))
        return manager

    def _new_manager(self, bundle: str, keeps_brackets: bool) -> urllib3.PoolManager:
        # `host_slots` limits signed and unsigned requests apart. The pool has room for both.
        most_connections = connections_to(self.origin) + connections_to(self.origin, is_signed=True)
        options: dict[str, Any] = {"maxsize": most_connections}
        if self.origin.startswith("https://"):
            options["ssl_context"] = _tls_context(bundle)

        manager: urllib3.PoolManager
        if self._proxy is None:
            manager = urllib3.PoolManager(**options)
        else:
            proxy = urllib3.util.parse_url(self._proxy)
            if proxy.auth:
                login = unquote(proxy.auth)
                options["proxy_headers"] = urllib3.make_headers(proxy_basic_auth=login)
            if proxy.scheme == "https":
                options["proxy_ssl_context"] = _tls_context(bundle)
                # Older releases of urllib3 use this one to reach a proxy for a plain HTTP server.
                options["ssl_context"] = _tls_context(bundle)
            manager = urllib3.ProxyManager(self._proxy, **options)

        if keeps_brackets:
            manager.pool_classes_by_scheme = {"http": _BracketPool, "https": _SecureBracketPool}
        return manager


#: By process too, since a fork must not share its parent's connections.
_hosts: dict[tuple[int, str], Host] = {}


def host_of(url: str) -> Host:
    """Return what this process keeps for the server of `url`."""
    address = origin(url)
    key = (os.getpid(), address)
    if key not in _hosts:
        _hosts.setdefault(key, Host(address))  # Of two threads that race here, one wins.
    return _hosts[key]


@contextmanager
def send(
    url: str,
    headers: dict[str, str],
    *,
    method: str = "GET",
    keeps_brackets: bool = False,
    is_signed: bool = False,
) -> Iterator[BaseHTTPResponse]:
    """Ask for `url` once, within the host's limit of connections. Read the answer with `body`."""
    host = host_of(url)
    with host_slots(host.origin, is_signed):
        failure = None
        try:
            response = host.request(method, url, headers, keeps_brackets)
        except _LIBRARY_ERRORS as error:
            failure = _as_our_error(error, urlsplit(url).hostname)
        # Raised out here so that the library's error, which may quote the address, is not chained.
        if failure:
            raise failure
        if _LOG.isEnabledFor(logging.DEBUG):
            _LOG.debug(
                "%s %s %s: %s", method, redacted(url), headers.get("Range", ""), response.status
            )
        try:
            yield response
        except PassingFault:
            response.close()  # The rest of the answer may never come, so it is not waited for.
            raise
        finally:
            _release(response)


def _release(response: BaseHTTPResponse) -> None:
    """Give the connection back to its pool: open if the whole answer was read, or else closed."""
    unread = response.length_remaining
    if unread is not None and unread <= _WORTH_DRAINING_BYTES:
        response.drain_conn()
    # A response that was read to its end has let go of its connection, so this leaves that open.
    response.close()
    response.release_conn()


def is_encoded(response: BaseHTTPResponse) -> bool:
    """Whether the server compressed the answer, though it was asked not to."""
    return response.headers.get("Content-Encoding", "identity") != "identity"


def body(response: BaseHTTPResponse, length: int | None) -> Iterator[bytes]:
    """Yield an answer's bytes as they come, so that a download keeps what preceded a reset.

    Raises `PassingFault` if they do not add up to `length`, or to the length that the server gave.
    """
    received = 0
    failure = None
    try:
        while data := response.read1(_MOST_BYTES_PER_READ, decode_content=True):
            received += len(data)
            if length is not None and received > length:
                break
            yield data
    except _LIBRARY_ERRORS as error:
        failure = _as_our_error(error, "the server")
    if failure:  # Not chained, as in `send`.
        raise failure
    if length is not None and received != length:
        raise PassingFault(f"the server sent {received:,} bytes in place of {length:,}")
    if response.length_remaining:
        raise PassingFault("the answer ended early")


def _as_our_error(error: Exception, host: str | None) -> GeosError | PassingFault:
    """Word a library's error without its address, and decide whether to try again."""
    if isinstance(error, urllib3.exceptions.ProxyError):
        error = error.original_error
    if isinstance(error, ssl.CertificateError) or "CERTIFICATE" in str(error):
        return NetworkError(
            f"The certificate of {host} could not be verified.",
            advice=["Behind a company proxy, point SSL_CERT_FILE at its certificate."],
        )
    if isinstance(error, GeosError):
        return error
    if isinstance(error, ValueError | http.client.InvalidURL):
        return BadRequestError(
            f"An address on {host or 'no host'} is not a valid URL.", advice=["Check it."]
        )
    # urllib3 counts a refused connection among its time-outs.
    is_refused = isinstance(error, urllib3.exceptions.NewConnectionError)
    if isinstance(error, urllib3.exceptions.TimeoutError | TimeoutError) and not is_refused:
        return PassingFault(f"{host} timed out")
    return PassingFault(f"the connection to {host} failed or was cut")


def _proxy_for(address: str) -> str | None:
    """Return the URL of the proxy that the environment names for a server, if there is one."""
    server = urlsplit(address)
    proxy = urllib.request.getproxies().get(server.scheme)
    if not proxy or urllib.request.proxy_bypass(server.netloc):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _certificate_bundle() -> str:
    chosen = os.environ.get("REQUESTS_CA_BUNDLE") or os.environ.get("SSL_CERT_FILE")
    return chosen or certifi.where()


@cache
def _tls_context(bundle: str) -> ssl.SSLContext:
    """Return a context that trusts `bundle`. It is shared: loading one costs a hundred requests."""
    context = urllib3.util.create_urllib3_context()
    if os.path.isdir(bundle):
        context.load_verify_locations(capath=bundle)
    else:
        context.load_verify_locations(cafile=bundle)
    return context


# The GrADS server refuses escaped brackets in a query, and urllib3's pools always escape them.
# The connections below put them back as the request is written.


class _BracketConnection(HTTPConnection):
    def putrequest(self, method: str, url: str, *args: Any, **keywords: Any) -> None:
        path, mark, query = url.partition("?")
        query = query.replace("%5B", "[").replace("%5D", "]")
        super().putrequest(method, path + mark + query, *args, **keywords)


class _SecureBracketConnection(_BracketConnection, HTTPSConnection):
    pass


class _BracketPool(urllib3.HTTPConnectionPool):
    ConnectionCls = _BracketConnection


class _SecureBracketPool(urllib3.HTTPSConnectionPool):
    ConnectionCls = _SecureBracketConnection
