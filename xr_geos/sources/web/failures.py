"""Names the cause of a failed connection, in words that hold no address and no password."""

import errno
import http.client
import re
import socket
import ssl

import urllib3

from xr_geos.errors import BadRequestError, GeosError, NetworkError
from xr_geos.sources.web.certificates import not_verified
from xr_geos.sources.web.proxies import Proxy
from xr_geos.sources.web.transport import TransientFault, is_transient_status

LIBRARY_ERRORS = (urllib3.exceptions.HTTPError, http.client.HTTPException, OSError, ValueError)

# Python gives a proxy's answer to CONNECT only as this text.
_REFUSED_TUNNEL = re.compile(r"Tunnel connection failed: (\d{3})")


def as_our_error(error: Exception, host: str, proxy: Proxy | None = None) -> Exception:
    """Translate one of `LIBRARY_ERRORS`. It is a `TransientFault` if another try may cure it."""
    if isinstance(error, GeosError):
        return error
    if proxy is None:
        return _failure_to_reach(host, error)
    if refusal := _REFUSED_TUNNEL.search(str(error)):
        return refused_by_proxy(proxy, host, int(refusal[1]))
    if isinstance(error, urllib3.exceptions.ProxyError):
        return _failure_to_reach(f"the proxy {proxy.url}", error.original_error)
    return _failure_to_reach(f"{host} (through the proxy {proxy.url})", error)


def refused_by_proxy(proxy: Proxy, host: str, status: int) -> Exception:
    if is_transient_status(status):
        return TransientFault(f"the proxy {proxy.url} answered {status}")
    if status == 407:
        cause = "refused its user name and password" if proxy.authorization else "wants a login"
        return NetworkError(
            f"The proxy {proxy.url} {cause} (status 407).",
            advice=["Set https_proxy and http_proxy to http://NAME:PASSWORD@HOST:PORT."],
        )
    return NetworkError(
        f"The proxy {proxy.url} refused to connect to {host} (status {status}).",
        advice=["Ask its keeper to allow that host, or list the host in no_proxy."],
    )


def _failure_to_reach(server: str, error: Exception) -> Exception:
    cause = _first_cause(error)
    if isinstance(cause, ssl.SSLCertVerificationError):
        return not_verified(server, getattr(cause, "verify_message", "it is not trusted"))
    if isinstance(cause, urllib3.util.ssl_match_hostname.CertificateError):
        return not_verified(server, "its name does not match")
    if isinstance(error, ValueError | http.client.InvalidURL):
        return BadRequestError(f"An address on {server} is not a valid URL.", advice=["Check it."])
    if isinstance(cause, TimeoutError):
        return TransientFault(f"{server} timed out")
    if isinstance(cause, socket.gaierror):
        return TransientFault(f"the name of {server} could not be looked up")
    if isinstance(cause, ssl.SSLError):
        reason = getattr(cause, "reason", None) or "it was cut"
        return TransientFault(f"the secure connection to {server} failed ({reason})")
    if isinstance(cause, OSError) and cause.errno == errno.EMFILE:
        return TransientFault("this process has too many files open (see `ulimit -n`)")
    return TransientFault(f"the connection to {server} failed or was cut")


def _first_cause(error: BaseException) -> BaseException:
    """Return the error that urllib3 has wrapped, as a cause or as an argument."""
    while isinstance(error, urllib3.exceptions.HTTPError):
        candidates = [error.__cause__, *error.args]
        wrapped = [each for each in candidates if isinstance(each, BaseException)]
        if not wrapped:
            break
        error = wrapped[0]
    return error
