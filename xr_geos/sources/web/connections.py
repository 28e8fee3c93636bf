"""One HTTP request through urllib3, with no retry and no redirect: those are decided above it."""

import http.client
import logging
import os
import re
import ssl
import threading
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from http.cookiejar import CookieJar
from typing import NamedTuple, cast
from urllib.parse import urlsplit

import urllib3
from urllib3 import BaseHTTPResponse

from xr_geos.common.threads import pauser
from xr_geos.sources.web.addresses import origin, redacted
from xr_geos.sources.web.certificates import tls_context
from xr_geos.sources.web.failures import LIBRARY_ERRORS, as_our_error, refused_by_proxy
from xr_geos.sources.web.pools import DeadConnection, new_manager, sends_bare_brackets
from xr_geos.sources.web.proxies import Proxy, forget_proxies, proxy_for
from xr_geos.sources.web.transport import TransientFault, connections_to, host_slot, timeout_seconds

_LOG = logging.getLogger("xr_geos.http")
_HEADERS = {"User-Agent": "xr-geos", "Accept-Encoding": "identity"}
_BARE_PERCENT = re.compile(r"%(?![0-9a-fA-F]{2})")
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


class _Pools(NamedTuple):
    """The kept connections to a server, and the settings that they were made under."""

    proxy: Proxy | None
    tls: ssl.SSLContext | None
    manager: urllib3.PoolManager


class Host:
    """What one process keeps for one server: its cookies and its pools of connections."""

    def __init__(self, address: str) -> None:
        self.origin = address
        if not address.startswith(("http://", "https://")):
            raise TransientFault("it was redirected to an address that is not HTTP")
        #: Held by the one thread that is logging in.
        self.logging_in = threading.Lock()
        #: How many redirects led from it to the last answer. Estimates of cost count them.
        self.redirects = 0
        self._cookies = CookieJar()
        self._pools: _Pools | None = None
        self._making_pools = threading.Lock()

    def request(
        self, method: str, url: str, headers: dict[str, str], proxy: Proxy | None
    ) -> BaseHTTPResponse:
        """Send a request with this host's cookies, and return the answer with its body unread."""
        headers = _HEADERS | headers | self._cookie_header(url)
        # Left with one bare percent sign, urllib3 would escape those of the valid escapes too.
        escaped_url = _BARE_PERCENT.sub("%25", url)
        response = self._manager(proxy).urlopen(
            method,
            escaped_url,
            headers=headers,
            timeout=timeout_seconds(),
            redirect=False,
            retries=False,
            preload_content=False,
            enforce_content_length=False,  # `body` does, and can say how much was lacking.
        )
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

    def _manager(self, proxy: Proxy | None) -> urllib3.PoolManager:
        """Return the manager for the present settings, so that a correction needs no restart."""
        is_secure = self.origin.startswith("https://")
        has_secure_proxy = proxy is not None and proxy.url.startswith("https://")
        with self._making_pools:
            tls = tls_context() if is_secure or has_secure_proxy else None
            pools = self._pools
            if pools is None or pools.proxy != proxy or pools.tls is not tls:
                # `host_slot` limits signed and unsigned requests apart. The pool has room for both.
                size = connections_to(self.origin) + connections_to(self.origin, is_signed=True)
                pools = _Pools(proxy, tls, new_manager(size, proxy, tls))
                self._pools = pools
        return pools.manager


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
    """Ask for `url` once, within the host's limit of connections. Read it with `bodies.body`."""
    with host_slot(origin(url), is_signed):
        proxy = proxy_for(host_of(url).origin)
        with _sending(keeps_brackets):
            response = _ask(method, url, headers, proxy)
        if _LOG.isEnabledFor(logging.DEBUG):
            wanted = headers.get("Range", "")
            _LOG.debug("%s %s %s: %s", method, redacted(url), wanted, response.status)
        try:
            if response.status < 200:
                raise TransientFault(f"the server sent status {response.status} and no answer")
            if proxy and response.status == 407:
                raise refused_by_proxy(proxy, _host_name(url), response.status)
            yield response
        except (TransientFault, KeyboardInterrupt):
            response.close()  # The rest of the answer may never come, so it is not waited for.
            raise
        finally:
            _release(response)


@contextmanager
def _sending(keeps_brackets: bool) -> Iterator[None]:
    """Tell the log filter and the connections about the request that this thread is making."""
    was_sending = _is_sending.set(True)
    sent_brackets = sends_bare_brackets.set(keeps_brackets)
    try:
        yield
    finally:
        sends_bare_brackets.reset(sent_brackets)
        _is_sending.reset(was_sending)


def _ask(method: str, url: str, headers: dict[str, str], proxy: Proxy | None) -> BaseHTTPResponse:
    """Get an answer's headers. A kept connection that proves dead does not count as a try."""
    host = host_of(url)
    pause = pauser()
    try:
        with suppress(DeadConnection):
            return host.request(method, url, headers, proxy)
        pause(0)  # Ctrl-C may have come during the wait.
        return host.request(method, url, headers, proxy)
    except LIBRARY_ERRORS as error:
        failure = as_our_error(error, _host_name(url), proxy)
    forget_proxies()
    # Raised out here so that the library's error, which may quote the address, is not chained.
    raise failure


def _host_name(url: str) -> str:
    return urlsplit(url).hostname or "no host"


def _release(response: BaseHTTPResponse) -> None:
    """Give the connection back to its pool: open if the whole answer was read, or else closed."""
    unread = response.length_remaining
    if unread is not None and unread <= _WORTH_DRAINING_BYTES:
        response.drain_conn()
    # A response that was read to its end has let go of its connection, so this leaves that open.
    response.close()
    response.release_conn()
