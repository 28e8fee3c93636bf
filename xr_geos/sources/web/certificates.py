"""Decides which certificate authorities are trusted: those that the user names, or certifi's."""

import os
import ssl
from functools import lru_cache
from typing import NamedTuple

import certifi
import urllib3

from xr_geos.errors import BadRequestError, NetworkError

_VARIABLES = ("SSL_CERT_FILE", "REQUESTS_CA_BUNDLE")


class _Bundle(NamedTuple):
    """A file or folder of certificates, and the variable that names it."""

    variable: str
    path: str
    #: So that a file which has been corrected is loaded again. None if it is not there.
    modified: int | None


class _Trust(NamedTuple):
    context: ssl.SSLContext
    unreadable: list[_Bundle]


def tls_context() -> ssl.SSLContext:
    """Return the context for the present settings. It is the same object until they change."""
    return _load(_bundles()).context


def not_verified(server: str, reason: str) -> NetworkError:
    """Make the error for a certificate that was refused. `reason` is in OpenSSL's words."""
    advice = [_cannot_be_read(bundle) for bundle in _load(_bundles()).unreadable]
    if "expired" in reason or "not yet valid" in reason:
        advice.append("Check this machine's clock. If that is right, the fault is the server's.")
    elif "match" in reason:
        advice.append("Check the address, and whether the network wants you to sign in first.")
    else:
        advice.append("Behind a company proxy, point SSL_CERT_FILE at its certificate.")
    return NetworkError(
        f"The certificate of {server} could not be verified: {reason.rstrip('.')}.", advice=advice
    )


def _bundles() -> tuple[_Bundle, ...]:
    bundles = []
    for variable in _VARIABLES:
        path = os.environ.get(variable)
        if not path:
            continue
        try:
            modified = os.stat(path).st_mtime_ns
        except OSError:
            modified = None
        bundles.append(_Bundle(variable, path, modified))
    return tuple(bundles)


@lru_cache(maxsize=4)
def _load(bundles: tuple[_Bundle, ...]) -> _Trust:
    """Trust all of `bundles` that can be read. Loading costs as much as a hundred requests."""
    context = urllib3.util.create_urllib3_context()
    if not bundles:
        context.load_verify_locations(cafile=certifi.where())
    unreadable = []
    for bundle in bundles:
        try:
            if os.path.isdir(bundle.path):
                context.load_verify_locations(capath=bundle.path)
            else:
                context.load_verify_locations(cafile=bundle.path)
        except OSError:
            unreadable.append(bundle)
    if bundles and len(unreadable) == len(bundles):
        raise BadRequestError(_cannot_be_read(bundles[0]), advice=["Correct it, or unset it."])
    return _Trust(context, unreadable)


def _cannot_be_read(bundle: _Bundle) -> str:
    cause = "was not found" if bundle.modified is None else "cannot be read as PEM"
    return f"{bundle.variable} names the certificate file {bundle.path}, which {cause}."
