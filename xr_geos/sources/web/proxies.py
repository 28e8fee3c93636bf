"""Finds the proxy for a server, in the environment or else in the system's settings."""

import base64
import multiprocessing
import os
import re
import urllib.request
from dataclasses import dataclass, field
from functools import lru_cache
from urllib.parse import unquote_to_bytes, urlsplit

from xr_geos.errors import BadRequestError

# The login ends at the last "@", so that a pasted password may hold any character.
_PROXY = re.compile(
    r"""(?: (?P<scheme>https?):// | (?!\w+://) )
        (?: (?P<login>.*)@ )?
        (?P<host> [\w.-]+ | \[[0-9a-f:.]+\] )
        (?: :(?P<port>\d{1,5}) )? /?""",
    re.VERBOSE | re.IGNORECASE,
)
_LARGEST_PORT = 65535
_IMPORTING_PROCESS = os.getpid()

#: What the system's settings last said, for forked children: by origin, and by scheme alone.
_system_proxies: dict[str, str | None] = {}


@dataclass(frozen=True)
class Proxy:
    #: Without the login, so that it can be shown.
    url: str
    #: The Proxy-Authorization header.
    authorization: str | None = field(repr=False)


def proxy_for(origin: str) -> Proxy | None:
    """Return the proxy for a server, if there is one. A changed variable takes effect at once."""
    scheme = origin.partition(":")[0]
    names = (f"{scheme}_proxy", f"{scheme.upper()}_PROXY", "no_proxy", "NO_PROXY")
    return _look_up(origin, tuple(map(os.environ.get, names)))


def forget_proxies() -> None:
    """Make the next request look again, in case the system's settings have been corrected."""
    _look_up.cache_clear()


@lru_cache(maxsize=256)
def _look_up(origin: str, variables: tuple[str | None, ...]) -> Proxy | None:
    """Find the proxy, which is too slow to do for each request. `variables` only key the cache."""
    server = urlsplit(origin)
    asks_the_system = not urllib.request.getproxies_environment()
    if asks_the_system and _is_forked():
        # On macOS urllib would now call the SystemConfiguration framework, which can crash or hang
        # in a forked child. So the child goes by what its parent found.
        address = _system_proxies.get(origin, _system_proxies.get(server.scheme))
    else:
        by_scheme = urllib.request.getproxies()
        address = by_scheme.get(server.scheme)
        if address and urllib.request.proxy_bypass(server.netloc):
            address = None
        if asks_the_system:
            _system_proxies["http"] = by_scheme.get("http")
            _system_proxies["https"] = by_scheme.get("https")
            _system_proxies[origin] = address
    return _parse(address, server.scheme) if address else None


def _is_forked() -> bool:
    if os.getpid() != _IMPORTING_PROCESS:
        return True
    # A worker may have imported this module only after it was forked.
    is_worker = multiprocessing.parent_process() is not None
    return is_worker and multiprocessing.get_start_method(allow_none=True) == "fork"


def _parse(address: str, scheme: str) -> Proxy:
    found = _PROXY.fullmatch(address.strip())
    if not found or int(found["port"] or 0) > _LARGEST_PORT:
        # No part of it is quoted, since any part might be the password.
        raise BadRequestError(
            f"The proxy setting ({scheme}_proxy) is not the address of an HTTP or HTTPS proxy.",
            advice=["Write it as http://HOST:PORT, or http://NAME:PASSWORD@HOST:PORT."],
        )
    url = f"{found['scheme'] or 'http'}://{found['host']}".lower()
    if found["port"]:
        url += f":{found['port']}"
    if not found["login"]:
        return Proxy(url, None)
    login = unquote_to_bytes(os.fsencode(found["login"]))
    return Proxy(url, f"Basic {base64.b64encode(login).decode()}")
