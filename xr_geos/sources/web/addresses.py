"""Addresses of servers: which host is which, and the secrets that users put in URLs.

A URL is cleaned as it comes in, so that no name, message, log or pickle holds a credential. A login
before the host is removed, and a secret in the query is replaced by a placeholder. What was taken
out stays in this process, and is put back only on the request itself.
"""

import hashlib
import os
import re
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from xr_geos.errors import BadRequestError, LoginError
from xr_geos.products.model import Product
from xr_geos.products.tables import read_table

_DEFAULT_PORTS = {"http": 80, "https": 443}

_PLACEHOLDER = re.compile(r"HIDDEN-[0-9a-f]{16}")
_USER_INFO = re.compile(
    r"""(?<=://)(
        # After a colon that starts no port, a pasted password may hold a slash or a question mark.
        [^/?#\s:@\[]* : (?!\d*(?:[/?#]|$)) \S*
        # Otherwise the login ends where the host would.
        | [^/?#\s]*
    )@""",
    re.VERBOSE,
)
#: The groups are the parameter up to its equals sign, and its value.
_SECRET_PARAMETER = re.compile(
    r"([?&][\w.-]{0,40}?(?:signature|sig|token|credential|pass(?:word|wd)?|pwd|secret|key|keyid|user"
    r"|userid|policy|code|auth|authorization|jwt|session|ticket|bearer|hmac)=)([^&#\s]*)",
    re.IGNORECASE,
)
_OPENDAP_SUFFIX = re.compile(r"\.(?:dds|das|dods|dmr|dap)$")
# With a random key, a placeholder cannot be used to test guesses at its secret.
_HASH_KEY = os.urandom(32)

#: The secret that each placeholder stands for.
_values: dict[str, str] = {}
#: The "name:password" that came in each URL, by `_as_folder` of the URL. The latest is last.
_logins: dict[str, str] = {}


class Login(NamedTuple):
    user: str
    password: str


def setting(key: str, default: str | None = None) -> str | None:
    """Return an address from $XR_GEOS_<KEY>, or else from hosts.tsv, without a final slash."""
    value = os.environ.get(f"XR_GEOS_{key.upper()}", "").strip() or _defaults().get(key, default)
    if value is None:
        return None
    return value.rstrip("/")


@cache
def _defaults() -> dict[str, str]:
    return {row["key"]: row["value"] for row in read_table("hosts", Path(__file__).parent)}


def public_root(product: Product) -> str | None:
    """Return the URL of a product's public archive, if it has one."""
    return setting(f"{product.key}_url", product.url)


@lru_cache(maxsize=256)
def origin(url: str) -> str:
    """Return the scheme, host and port: what must match before a credential is sent."""
    try:
        parts = urlsplit(url)
        port = parts.port or _DEFAULT_PORTS.get(parts.scheme)
    except ValueError:
        raise BadRequestError(
            "A URL has a host or port that cannot be read.", advice=["Check it."]
        ) from None
    host = parts.hostname
    if host and ":" in host:  # An IPv6 address.
        host = f"[{host}]"
    return f"{parts.scheme}://{host}:{port}"


def http_address(url: str) -> str:
    """Return the address behind dap2:// or dap4://, which are secure except on this machine."""
    is_local = re.match(r"\w+://(?:127\.0\.0\.1|localhost)[:/]", url)
    scheme = "http:" if is_local else "https:"
    return re.sub(r"^dap[24]:", scheme, url)


def is_one_of(url: str, key: str) -> bool:
    """Whether `url` is on one of the hosts that the setting `key` lists."""
    return origin(url) in _origins(setting(key) or "")


@lru_cache(maxsize=32)
def _origins(listed: str) -> frozenset[str]:
    names = listed.replace(",", " ").split()
    urls = [name if "://" in name else f"https://{name}" for name in names]
    return frozenset(origin(url) for url in urls)


def redacted(text: str) -> str:
    """Return `text` without the logins and secret parameters of any URLs in it."""
    without_logins = _USER_INFO.sub("", text)
    return _SECRET_PARAMETER.sub(lambda found: found[1] + _placeholder(found[2]), without_logins)


def set_aside(url: str) -> str:
    """Return `url` without its secrets, and keep them for `restored` and `user_info`."""
    clean = redacted(url)
    login = _USER_INFO.search(url)
    if login:
        folder = _as_folder(clean)
        _logins.pop(folder, None)  # So that it goes to the end, as the latest.
        _logins[folder] = login[1]
    for _, value in _SECRET_PARAMETER.findall(_USER_INFO.sub("", url)):
        if not _PLACEHOLDER.fullmatch(value):
            _values[_placeholder(value)] = value
    return clean


def restored(url: str) -> str:
    """Return `url` with the secrets of its query in place of their placeholders."""
    if any(placeholder not in _values for placeholder in _PLACEHOLDER.findall(url)):
        raise LoginError(
            f"{url} was signed in another process, and its signature is never passed on.",
            advice=[
                "Read it with dask's threaded scheduler, or use a login that workers can find "
                "themselves."
            ],
        )
    return _PLACEHOLDER.sub(lambda found: _values[found[0]], url)


def _placeholder(secret: str) -> str:
    """Return what stands for `secret`. It is a hash, so that different URLs stay different."""
    if _PLACEHOLDER.fullmatch(secret):
        return secret
    digest = hashlib.blake2b(secret.encode(errors="replace"), key=_HASH_KEY, digest_size=8)
    return f"HIDDEN-{digest.hexdigest()}"


def user_info(url: str) -> Login | None:
    """Return the login that came in the nearest URL above this one, or else its host's latest."""
    folder = _as_folder(url)
    host = "/".join(folder.split("/")[:3]) + "/"
    on_host = [known for known in list(_logins) if known.startswith(host)]
    if not on_host:
        return None
    above = [known for known in on_host if folder.startswith(known)]
    nearest = max(above, key=len) if above else on_host[-1]
    user, _, password = _logins[nearest].partition(":")
    return Login(unquote(user), unquote(password))


def _as_folder(url: str) -> str:
    """Spell `url` so that every URL below it starts the same: no query, and a final slash."""
    address = http_address(url).partition("?")[0]
    names = _OPENDAP_SUFFIX.sub("", address).split("/")
    scheme_and_host = [name.lower() for name in names[:3]]
    path = [unquote(name) for name in names[3:]]
    return "/".join(scheme_and_host + path).rstrip("/") + "/"
