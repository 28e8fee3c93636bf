"""Which logins the user has, and where each was found. No server is asked."""

import contextlib
import netrc
import os
import re
import urllib.request
from urllib.parse import unquote, urlsplit

from xr_geos.products.registry import products
from xr_geos.sources.web import logins
from xr_geos.sources.web.addresses import public_root, setting

_VARIABLES_OF_LOGINS = (
    "EARTHDATA_TOKEN",
    "EARTHDATA_USERNAME",
    "EARTHDATA_PASSWORD",
    "ARM_USERNAME",
    "ARM_TOKEN",
    "AWS_ACCESS_KEY_ID",
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SESSION_TOKEN",
)
_LOGIN_IN_ADDRESS = re.compile(r"(?:\w+://)?(?P<user>[^:]*)(?::(?P<password>.*))?@")


def found_logins() -> dict[str, str]:
    """Say where each login was found, without any part of it."""
    found = {
        "Earthdata": "; ".join(earthdata_logins()) or "none found",
        "ARM": "; ".join(arm_logins()) or "none found",
        "AWS": "; ".join(_aws_logins()) or "none found",
    }
    if _netrc_entries() is None:
        found["netrc"] = "cannot be read. Mend or remove it."
    return found


def earthdata_logins() -> list[str]:
    """List the places that hold an Earthdata login, in the order in which they are tried."""
    places = []
    if _are_set("EARTHDATA_TOKEN"):
        places.append("a token in EARTHDATA_TOKEN")
    if _are_set("EARTHDATA_USERNAME", "EARTHDATA_PASSWORD"):
        places.append("a password in EARTHDATA_PASSWORD")
    elif _is_in_netrc(setting("earthdata_login_url")):
        places.append("a password in the netrc file")
    return places


def arm_logins() -> list[str]:
    """List the place that holds the login for ARM Live, if any does."""
    if _are_set("ARM_USERNAME", "ARM_TOKEN"):
        return ["a token in ARM_TOKEN"]
    roots = [public_root(product) for product in products() if product.is_on_arm_live]
    return ["a token in the netrc file"] if any(map(_is_in_netrc, roots)) else []


def _aws_logins() -> list[str]:
    # botocore is not asked, since its search goes on to the network.
    places = []
    if _are_set("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        places.append("keys in AWS_SECRET_ACCESS_KEY")
    path = os.environ.get("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials")
    if os.path.isfile(os.path.expanduser(path)):
        places.append("a credentials file")
    return places


def login_values() -> set[str]:
    """Return every user name, password and token that could be sent, so that it can be hidden."""
    values = {os.environ.get(name, "") for name in _VARIABLES_OF_LOGINS}
    for entry in (_netrc_entries() or {}).values():
        values.update(part or "" for part in entry)

    addresses = [value for name, value in os.environ.items() if name.startswith("XR_GEOS_")]
    addresses += urllib.request.getproxies().values()
    for address in addresses:
        if login := _LOGIN_IN_ADDRESS.match(address):
            values.update(unquote(part) for part in login.groups(default=""))
    return {value.strip() for value in values} - {""}


def _are_set(*names: str) -> bool:
    return all(os.environ.get(name, "").strip() for name in names)


def _is_in_netrc(url: str | None) -> bool:
    with contextlib.suppress(ValueError):  # An address that cannot be read has no host.
        return urlsplit(url or "").hostname in (_netrc_entries() or {})
    return False


def _netrc_entries() -> dict[str, tuple[str | None, ...]] | None:
    """Return the entries of the user's netrc file by host, or None if it cannot be read."""
    path = logins.netrc_path()
    if path is None:
        return {}
    try:
        return dict(netrc.netrc(path).hosts)
    except (netrc.NetrcParseError, OSError, UnicodeError):
        return None
