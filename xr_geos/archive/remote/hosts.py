"""The archives' addresses: data in a table, each of which the environment can override."""

import os
import re
from functools import cache, lru_cache
from urllib.parse import urlsplit

from xr_geos.errors import BadRequestError
from xr_geos.products.tsv import read_table

_DEFAULT_PORTS = {"http": 80, "https": 443}


def setting(key: str) -> str | None:
    value = os.environ.get(f"XR_GEOS_{key.upper()}", "").strip() or _defaults().get(key)
    return value and value.rstrip("/")


def origin(url: str) -> str:
    """The scheme, host and port: what must match before a credential is sent."""
    try:
        parts = urlsplit(url)
        return f"{parts.scheme}://{parts.hostname}:{parts.port or _DEFAULT_PORTS.get(parts.scheme)}"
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
    return {row["key"]: row["value"] for row in read_table("hosts")}
