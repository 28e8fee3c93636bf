"""One HTTP request on a kept connection.

urllib3 makes the connection, with its TLS and proxies, and the standard library speaks HTTP on it.
A point's series is thousands of small requests, and urllib3's own cost twice the processor time.
"""

import http.client
import logging
import os
import re
import ssl
import threading
import urllib.request
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from http.client import HTTPResponse as Response
from http.cookiejar import CookieJar
from typing import Any
from urllib.parse import quote, unquote, urlsplit

import certifi
import urllib3
from urllib3.connection import HTTPConnection, HTTPSConnection, ProxyConfig

from xr_geos.errors import BadRequestError, GeosError, NetworkError
from xr_geos.sources.web.addresses import origin, redacted
from xr_geos.sources.web.transport import PIECE_BYTES, PassingFault, host_slots, timeout_seconds

_LOG = logging.getLogger("xr_geos.http")
_HEADERS = {"User-Agent": "xr-geos", "Accept-Encoding": "identity"}
_FAULTS = (urllib3.exceptions.HTTPError, http.client.HTTPException, OSError, ValueError, zlib.error)
_BARE_PERCENT = re.compile(r"%(?![0-9a-fA-F]{2})")
# An unread answer up to this size is read, so that its connection can be kept.
_WORTH_DRAINING_BYTES = 2**14


class Host:
    """What one process keeps for one server: its cookies, and connections that are idle."""

    def __init__(self, address: str) -> None:
        self.origin, self._parts = address, urlsplit(address)
        if self._parts.scheme not in ("http", "https"):
            raise PassingFault("it was redirected to an address that is not HTTP")
        self.cookies = CookieJar()
        #: Held by the one thread that is logging in.
        self.logging_in = threading.Lock()
        self._idle: list[http.client.HTTPConnection] = []
        proxy = urllib.request.getproxies().get(self._parts.scheme, "")
        is_direct = not proxy or urllib.request.proxy_bypass(self._parts.netloc)
        self._proxy = (
            None
            if is_direct
            else urllib3.util.parse_url(proxy if "://" in proxy else f"http://{proxy}")
        )
        login = self._proxy and self._proxy.auth
        self._proxy_headers = urllib3.make_headers(proxy_basic_auth=unquote(login)) if login else {}

    def request(
        self, url: str, headers: dict[str, str], keeps_brackets: bool
    ) -> tuple[http.client.HTTPConnection, Response]:
        authority, target = _split(url, keeps_brackets)
        headers = {"Host": authority, **_HEADERS, **headers}
        if self._proxy and self._parts.scheme == "http":
            target, headers = f"http://{authority}{target}", headers | self._proxy_headers
        if len(self.cookies):
            request = urllib.request.Request(url)
            self.cookies.add_cookie_header(request)
            headers |= request.unredirected_hdrs
        connection = self._kept() or self._connect()
        try:
            if connection.sock.gettimeout() != (timeout := timeout_seconds()):
                connection.sock.settimeout(timeout)
            connection.request("GET", target, headers=headers)
            response = connection.getresponse()
        except BaseException:
            connection.close()
            raise
        if "Set-Cookie" in response.headers:
            self.cookies.extract_cookies(response, urllib.request.Request(url))
        return connection, response

    def release(self, connection: http.client.HTTPConnection, response: Response) -> None:
        is_clean = False
        with suppress(*_FAULTS):
            if (
                connection.sock
                and response.length is not None
                and response.length <= _WORTH_DRAINING_BYTES
            ):
                response.read()
                is_clean = not response.length
            else:
                is_clean = response.chunked and response.isclosed()
        response.close()
        if is_clean and connection.sock:
            self._idle.append(connection)
        else:
            connection.close()

    def _kept(self) -> http.client.HTTPConnection | None:
        with suppress(IndexError):
            # An idle connection has something to read only if the server has closed it.
            while urllib3.util.wait_for_read((connection := self._idle.pop()).sock, timeout=0):
                connection.close()
            return connection
        return None

    def _connect(self) -> http.client.HTTPConnection:
        proxy, server = self._proxy, self._parts
        name, port = server.hostname or "", server.port or 0
        options: dict[str, Any] = {"timeout": timeout_seconds()}
        first_hop = (
            (proxy.host or "", proxy.port or (443 if proxy.scheme == "https" else 80))
            if proxy
            else (name, port)
        )
        opener: HTTPConnection
        if server.scheme == "https" and proxy:
            options |= {"proxy": proxy, "proxy_config": ProxyConfig(_tls(), False, None, None)}
            opener = HTTPSConnection(*first_hop, ssl_context=_tls(), **options)
            opener.set_tunnel(name, port, self._proxy_headers, proxy.scheme or "http")
        elif (proxy or server).scheme == "https":
            opener = HTTPSConnection(*first_hop, ssl_context=_tls(), **options)
        else:
            opener = HTTPConnection(*first_hop, **options)
        opener.connect()
        connection = http.client.HTTPConnection(name, port)
        connection.sock, connection.auto_open = opener.sock, 0
        return connection


_hosts: dict[tuple[int, str], Host] = {}


def host_of(url: str) -> Host:
    # By process, since a fork must not share its parent's connections.
    key = os.getpid(), origin(url)
    return _hosts.get(key) or _hosts.setdefault(key, Host(key[1]))


@contextmanager
def send(
    url: str, headers: dict[str, str], *, keeps_brackets: bool = False, is_signed: bool = False
) -> Iterator[Response]:
    """GET `url`, with no retry and no redirect. The body is left to `body`."""
    host = host_of(url)
    with host_slots(host.origin, is_signed):
        failure = None
        try:
            connection, response = host.request(url, headers, keeps_brackets)
        except _FAULTS as error:
            failure = _fault(error, urlsplit(url).hostname)
        # Raised out here so that the library's error, which may quote the address, is not chained.
        if failure:
            raise failure
        if _LOG.isEnabledFor(logging.DEBUG):
            _LOG.debug("GET %s %s: %s", redacted(url), headers.get("Range", ""), response.status)
        try:
            yield response
        except PassingFault:
            connection.close()  # Whatever is left on it may never come.
            raise
        finally:
            host.release(connection, response)


def is_encoded(response: Response) -> bool:
    return response.headers.get("Content-Encoding", "identity") != "identity"


def body(response: Response, length: int | None) -> Iterator[bytes]:
    """The pieces of an answer as they come, so that a download keeps what preceded a reset."""
    received, failure = 0, None
    # With 32 added, zlib takes gzip's header as well as its own.
    decoder = zlib.decompressobj(zlib.MAX_WBITS + 32) if is_encoded(response) else None
    try:
        while response.length != 0 and (piece := response.read1(PIECE_BYTES)):
            piece = decoder.decompress(piece) if decoder else piece
            received += len(piece)
            if length is not None and received > length:
                break
            yield piece
    except _FAULTS as error:
        failure = _fault(error, "the server")
    if failure:
        raise failure
    if length not in (None, received):
        raise PassingFault(f"the server sent {received:,} bytes in place of {length:,}")
    if response.length or (decoder and not decoder.eof):
        raise PassingFault("the answer ended early")


@lru_cache(maxsize=256)
def _split(url: str, keeps_brackets: bool) -> tuple[str, str]:
    """The Host header, and the path and query with what may not be sent as it is escaped."""
    parts = urlsplit(url)
    target = _BARE_PERCENT.sub("%25", (parts.path or "/") + "?" * bool(parts.query) + parts.query)
    authority = parts.netloc.rpartition("@")[2].encode("idna").decode()
    return authority, quote(target, safe="%/:=&?~+!$,;'@()*" + "[]" * keeps_brackets)


def _fault(error: Exception, host: str | None) -> GeosError | PassingFault:
    if isinstance(error, ssl.CertificateError) or "CERTIFICATE" in str(error):
        return NetworkError(
            f"The certificate of {host} could not be verified. Behind a company proxy, point "
            "SSL_CERT_FILE at its certificate."
        )
    if isinstance(error, GeosError):
        return error
    if isinstance(error, ValueError | http.client.InvalidURL):
        return BadRequestError(f"An address on {host or 'no host'} is not a valid URL. Check it.")
    # urllib3 counts a refused connection among its time-outs.
    is_refused = isinstance(error, urllib3.exceptions.NewConnectionError)
    if isinstance(error, urllib3.exceptions.TimeoutError | TimeoutError) and not is_refused:
        return PassingFault(f"{host} timed out")
    return PassingFault(f"the connection to {host} failed or was cut")


def _tls() -> ssl.SSLContext:
    bundles = (os.environ.get(name) for name in ("REQUESTS_CA_BUNDLE", "SSL_CERT_FILE"))
    return _trusting(next(filter(None, bundles), certifi.where()))


@cache
def _trusting(bundle: str) -> ssl.SSLContext:
    """Shared, since loading the certificates costs as much as a hundred requests."""
    context = urllib3.util.create_urllib3_context()
    context.load_verify_locations(*((None, bundle) if os.path.isdir(bundle) else (bundle,)))
    return context
