"""Addresses of servers: which host is which, and the secrets that users put in URLs.

A URL is cleaned as it comes in, so that no name, message, log or pickle holds a credential. What
was taken out stays in this process, and is put back only on the request itself.
"""

import hashlib
import os
import re
from functools import cache, lru_cache
from pathlib import Path
from urllib.parse import unquote, urlsplit

from xr_geos.errors import BadRequestError, LoginError
from xr_geos.products.model import Product
from xr_geos.products.tables import read_table

_DEFAULT_PORTS = {"http": 80, "https": 443}

_TAG = re.compile(r"HIDDEN-[0-9a-f]{16}")
# After a colon that starts no port, a pasted password may hold a slash or a question mark.
_USER_INFO = re.compile(r"(?<=://)([^/?#\s:@\[]*:(?!\d*(?:[/?#]|$))\S*|[^/?#\s]*)@")
_SECRET_PARAMETER = re.compile(
    r"([?&][\w.-]{0,40}?(?:signature|sig|token|credential|pass(?:word|wd)?|pwd|secret|key|keyid|user"
    r"|userid|policy|code|auth|authorization|jwt|session|ticket|bearer|hmac)=)([^&#\s]*)",
    re.IGNORECASE,
)
_KEY = os.urandom(32)

#: What each tag stands for. Different values get different tags, so different URLs stay different.
_values: dict[str, str] = {}
_user_info: dict[str, str] = {}


def setting(key: str, default: str | None = None) -> str | None:
    value = os.environ.get(f"XR_GEOS_{key.upper()}", "").strip() or _defaults().get(key, default)
    return value and value.rstrip("/")


def public_root(product: Product) -> str | None:
    return setting(f"{product.key}_url", product.url)


@lru_cache(maxsize=256)
def origin(url: str) -> str:
    """The scheme, host and port: what must match before a credential is sent."""
    try:
        parts = urlsplit(url)
        name = f"[{parts.hostname}]" if ":" in (parts.hostname or "") else parts.hostname
        return f"{parts.scheme}://{name}:{parts.port or _DEFAULT_PORTS.get(parts.scheme)}"
    except ValueError:
        raise BadRequestError("A URL has a host or port that cannot be read. Check it.") from None


def http_address(url: str) -> str:
    """The address behind dap2:// or dap4://, which are secure except on this machine."""
    is_local = re.match(r"\w+://(?:127\.0\.0\.1|localhost)[:/]", url)
    return re.sub(r"^dap[24]:", "http:" if is_local else "https:", url)


def is_one_of(url: str, key: str) -> bool:
    """Whether `url` is on one of the hosts that the setting `key` lists."""
    return origin(url) in _origins(setting(key) or "")


@lru_cache(maxsize=32)
def _origins(listed: str) -> frozenset[str]:
    names = listed.replace(",", " ").split()
    return frozenset(origin(name if "://" in name else f"https://{name}") for name in names)


@cache
def _defaults() -> dict[str, str]:
    return {row["key"]: row["value"] for row in read_table("hosts", Path(__file__).parent)}


def redacted(text: str) -> str:
    return _SECRET_PARAMETER.sub(lambda found: found[1] + _tag(found[2]), _USER_INFO.sub("", text))


def set_aside(url: str) -> str:
    """`url` without its secrets, which `restored` and `user_info` can give back."""
    clean = redacted(url)
    if match := _USER_INFO.search(url):
        _user_info.pop(_place(clean), None)
        _user_info[_place(clean)] = match[1]
    for _, value in _SECRET_PARAMETER.findall(_USER_INFO.sub("", url)):
        if not _TAG.fullmatch(value):
            _values[_tag(value)] = value
    return clean


def restored(url: str) -> str:
    if any(tag not in _values for tag in _TAG.findall(url)):
        raise LoginError(
            f"{url} was signed in another process, and its signature is never passed on. Read it "
            "with dask's threaded scheduler, or use a login that workers can find themselves."
        )
    return _TAG.sub(lambda tag: _values[tag[0]], url)


def _tag(value: str) -> str:
    digest = hashlib.blake2b(value.encode(errors="replace"), key=_KEY, digest_size=8).hexdigest()
    return value if _TAG.fullmatch(value) else f"HIDDEN-{digest}"


def user_info(url: str) -> tuple[str, str] | None:
    """The name and password that came in the nearest URL above this one, or else of this host."""
    place = _place(url)
    host = "/".join(place.split("/")[:3]) + "/"
    known = [given for given in reversed(list(_user_info)) if given.startswith(host)]
    if not known:
        return None
    above = [given for given in known if place.startswith(given)]
    user, _, password = _user_info[max(above, key=len) if above else known[0]].partition(":")
    return unquote(user), unquote(password)


def _place(url: str) -> str:
    """The URL as a folder, without its query or a suffix that asks an OPeNDAP server for a part."""
    parts = re.sub(r"\.(?:dds|das|dods|dmr|dap)$", "", http_address(url).partition("?")[0]).split(
        "/"
    )
    return "/".join([*map(str.lower, parts[:3]), *map(unquote, parts[3:])]).rstrip("/") + "/"
