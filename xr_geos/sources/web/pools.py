"""urllib3's pools of connections, with three changes to the connections themselves.

They pass over interim answers, notice when a kept connection has died, and can send bare brackets.
"""

import http.client
import ssl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import urllib3
from urllib3.connection import HTTPConnection, HTTPSConnection

from xr_geos.sources.web.proxies import Proxy
from xr_geos.sources.web.transport import TransientFault

_MOST_INTERIM_ANSWERS = 100
# Routers forget an idle connection after a few minutes, and only a time-out would show that.
_LONGEST_IDLE_SECONDS = 120.0

#: Whether this thread's request is to have bare brackets in its query. The GrADS server refuses
#: escaped ones, and urllib3's pools always escape them.
sends_bare_brackets = ContextVar("sends_bare_brackets", default=False)

#: When a kept connection to each host and port was last found dead.
_last_deaths: dict[tuple[str, int | None], float] = {}


class DeadConnection(TransientFault):
    """A kept connection gave no answer. That says nothing of the server: a new one may do."""


def new_manager(size: int, proxy: Proxy | None, tls: ssl.SSLContext | None) -> urllib3.PoolManager:
    """Make a manager that keeps up to `size` connections to a server, or to its proxy."""
    options: dict[str, Any] = {"maxsize": size}
    if tls:
        options["ssl_context"] = tls

    manager: urllib3.PoolManager
    if proxy is None:
        manager = urllib3.PoolManager(**options)
    else:
        if proxy.authorization:
            options["proxy_headers"] = {"proxy-authorization": proxy.authorization}
        if proxy.url.startswith("https://"):
            options["proxy_ssl_context"] = tls
        manager = urllib3.ProxyManager(proxy.url, **options)
    manager.pool_classes_by_scheme = {"http": _Pool, "https": _SecurePool}
    return manager


class _FinalResponse(http.client.HTTPResponse):
    """An answer, after any interim ones such as 103 Early Hints (RFC 9110, section 15.2).

    Python passes over status 100 only. It takes any other for the answer, and so leaves the true
    one on the connection, for the next request to find.
    """

    def begin(self) -> None:
        super().begin()
        for _ in range(_MOST_INTERIM_ANSWERS):
            if not 102 <= self.status < 200:
                return
            self.headers = None  # type: ignore[assignment]  # Or `begin` would read nothing.
            super().begin()


class _Connection(HTTPConnection):
    response_class = _FinalResponse
    #: None until this socket has carried an answer. By the wall clock, which runs on during sleep.
    _answered_at: float | None = None

    def connect(self) -> None:
        self._answered_at = None
        super().connect()

    @property
    def is_connected(self) -> bool:
        """Whether the pool may use it again. Whatever killed one idle connection killed all."""
        if self._answered_at is not None:
            last_death = _last_deaths.get((self.host, self.port), 0.0)
            if self._answered_at <= max(last_death, time.time() - _LONGEST_IDLE_SECONDS):
                return False
        return super().is_connected

    def putrequest(self, method: str, url: str, *args: Any, **keywords: Any) -> None:
        if sends_bare_brackets.get():
            path, mark, query = url.partition("?")
            url = path + mark + query.replace("%5B", "[").replace("%5D", "]")
        super().putrequest(method, url, *args, **keywords)

    def request(self, *args: Any, **keywords: Any) -> None:
        with self._noticing_death():
            super().request(*args, **keywords)

    def getresponse(self) -> urllib3.HTTPResponse:  # type: ignore[override]
        with self._noticing_death():
            response = super().getresponse()
        self._answered_at = time.time()
        return response

    @contextmanager
    def _noticing_death(self) -> Iterator[None]:
        try:
            yield
        except OSError:
            if self._answered_at is None:
                raise
            _last_deaths[self.host, self.port] = time.time()
            raise DeadConnection("the connection was cut, or timed out") from None


class _SecureConnection(_Connection, HTTPSConnection):
    pass


class _Pool(urllib3.HTTPConnectionPool):
    ConnectionCls = _Connection


class _SecurePool(urllib3.HTTPSConnectionPool):
    ConnectionCls = _SecureConnection
