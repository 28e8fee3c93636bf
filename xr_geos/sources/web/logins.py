"""Logins: finding them afresh in each process, which host gets which, and what a refusal means."""

import base64
import hashlib
import json
import netrc
import os
import re
import time
from urllib.parse import quote, urlsplit

from xr_geos.errors import BadFileError, GeosError, LoginError, MissingGranuleError, NetworkError
from xr_geos.products.registry import products
from xr_geos.sources.bad_files import NotStagedError, is_login_page, page_text
from xr_geos.sources.web.addresses import (
    is_one_of,
    public_root,
    redacted,
    restored,
    setting,
    user_info,
)

EARTHDATA_HELP = (
    "Set EARTHDATA_TOKEN, or EARTHDATA_USERNAME and EARTHDATA_PASSWORD, or add "
    "`machine urs.earthdata.nasa.gov login NAME password WORD` to ~/.netrc. "
    "On a cluster, every worker needs one."
)
ARM_HELP = (
    "Set ARM_USERNAME and ARM_TOKEN, or add `machine adc.arm.gov login NAME password TOKEN` to "
    "~/.netrc. ARM Live shows the token once you sign in."
)

# As long as a locked account stays locked.
_REFUSAL_SECONDS = 600.0
#: When and how each credential was refused, by its hash.
_refusals: dict[bytes, tuple[float, str]] = {}

_UNAPPROVED = re.compile(r"approv|\bEULA\b|licen[sc]e agreement|pre.?authoriz", re.IGNORECASE)
_ON_TAPE = (
    "The file is probably on tape: order it in ARM's Data Discovery, and pass the folder that you "
    "save it in as root."
)
_APPROVE = (
    "Sign in to Earthdata Login, and approve the NASA GESDISC DATA ARCHIVE application under "
    "Applications, Authorized Apps"
)


def is_earthdata_login(url: str) -> bool:
    return is_one_of(url, "earthdata_login_url")


def is_arm_live(url: str) -> bool:
    roots = (public_root(product) for product in products() if product.is_on_arm_live)
    return "/saveData?" in url and any(url.startswith(f"{root}/saveData?") for root in roots)


def has_token() -> bool:
    token = _environment("EARTHDATA_TOKEN")
    return bool(token) and not _refusal_of(f"Bearer {token}")


def authorization(url: str) -> str | None:
    """The Authorization header for the host that the user named, if there is one."""
    if is_arm_live(url):
        return None
    if is_one_of(url, "earthdata_hosts"):
        token = _environment("EARTHDATA_TOKEN")
        if not (token.isascii() and token.isprintable()):
            raise LoginError("EARTHDATA_TOKEN has a line break or odd character. Copy it again.")
        return f"Bearer {token}" if has_token() else None
    return _basic(user_info(url) or _from_netrc(url))


def password_header(url: str) -> str:
    """For Earthdata's login host alone, on the way to `url`."""
    if (header := _password()) is None:
        raise no_login(url)
    if refusal := _refusal_of(header):
        raise LoginError(
            f"{refusal} They were not sent again, as six failures can lock an account."
        )
    return header


def note_refusal(header: str | None, refusal: Exception) -> None:
    if header and isinstance(refusal, PasswordError):
        _refusals[_refusal_key(header)] = time.monotonic(), str(refusal)


def give_up_token(header: str | None) -> bool:
    """Stop sending a token that has failed, if there is a password to use instead."""
    if not (header and header.startswith("Bearer ") and _password()):
        return False
    _refusals[_refusal_key(header)] = time.monotonic(), "The token failed."
    return True


def _refusal_of(header: str) -> str:
    when, message = _refusals.get(_refusal_key(header), (0.0, "")) if _refusals else (0.0, "")
    return message if time.monotonic() - when < _REFUSAL_SECONDS else ""


def _refusal_key(header: str) -> bytes:
    return hashlib.sha256(f"{setting('earthdata_login_url')} {header}".encode()).digest()


def _password() -> str | None:
    user, password = _environment("EARTHDATA_USERNAME"), os.environ.get("EARTHDATA_PASSWORD")
    login_host = setting("earthdata_login_url") or ""
    return _basic((user, password) if user and password else _from_netrc(login_host))


def with_query_credentials(url: str) -> str:
    """The address to send: ARM Live takes its login in the query."""
    if not is_arm_live(url):
        return restored(url)
    user, token = _environment("ARM_USERNAME"), _environment("ARM_TOKEN")
    login = (user, token) if user and token else _from_netrc(url)
    if login is None:
        raise LoginError(f"{url} needs an ARM login, and none was found. {ARM_HELP}")
    return url.replace("?", f"?user={quote(login[0], safe='')}:{quote(login[1], safe='')}&", 1)


def _environment(name: str) -> str:
    return os.environ.get(name, "").strip()


def _basic(login: tuple[str, str] | None) -> str | None:
    return "Basic " + base64.b64encode(":".join(login).encode()).decode() if login else None


def _from_netrc(url: str) -> tuple[str, str] | None:
    names = [os.environ["NETRC"]] if os.environ.get("NETRC") else ["~/.netrc", "~/_netrc"]
    # Unlike Path's methods, these take a closed or unknown home for one with no such file.
    path = next(filter(os.path.isfile, map(os.path.expanduser, names)), None)
    if path is None:
        return None
    try:
        # Not `authenticators`: that falls back on the default entry, which is meant for no host.
        entry = netrc.netrc(path).hosts.get(urlsplit(url).hostname or "")
    except (netrc.NetrcParseError, OSError, UnicodeError):
        pass  # The parser's message quotes the file, so it must not be chained.
    else:
        return (entry[0], entry[2] or "") if entry else None
    if is_earthdata_login(url) or is_arm_live(url):
        raise LoginError(f"{path} cannot be read as a netrc file. Mend or remove it.")
    return None


class UnexpectedStatusError(NetworkError):
    """The server answered, and neither with data nor with a refusal that we know."""


class ForbiddenError(LoginError):
    """A mirror's 403, which a bucket that cannot be listed also gives for a wrong path."""


class PasswordError(LoginError):
    """Earthdata Login refused the user name and password."""


class TokenError(LoginError):
    """A host refused what it was sent, which for Earthdata's hosts is the token."""


def endless_redirects(url: str) -> LoginError:
    return LoginError(
        f"{url} redirects without end, which is how a login that does not hold looks. "
        f"{EARTHDATA_HELP}"
    )


def no_login(url: str) -> LoginError:
    if has_token() and not is_one_of(url, "earthdata_hosts"):
        return LoginError(
            f"{url} wants an Earthdata login, but EARTHDATA_TOKEN is sent only to known hosts. "
            "If you trust this one, add it to XR_GEOS_EARTHDATA_HOSTS."
        )
    found = "did not accept EARTHDATA_TOKEN" if has_token() else "none was found"
    return LoginError(f"{url} needs an Earthdata login, and {found}. {EARTHDATA_HELP}")


def for_status(url: str, status: int, body: bytes, at_login: bool) -> GeosError:
    text = body.decode("utf-8", "replace")
    if status in (200, 401, 403) and (_UNAPPROVED.search(text) or "resolution_url" in text):
        return _unapproved(url, text)
    if at_login and status in (200, 400, 401, 403):
        answer = "its login page" if status == 200 else f"status {status}"
        return PasswordError(
            f"Earthdata Login refused the user name and password for {url}, with {answer}. Check "
            "EARTHDATA_USERNAME and EARTHDATA_PASSWORD, or ~/.netrc, by signing in in a browser."
        )
    if status in (401, 403) or (status == 400 and _was_sent_token(url)):
        is_unlisted = status == 403 and not is_one_of(url, "earthdata_hosts")
        kind = ForbiddenError if is_unlisted else TokenError
        return kind(f"{url} refused the login (status {status}). {_login_help(url)}")
    if status == 404 and is_arm_live(url):
        return NotStagedError(f"ARM Live does not have {url} at hand. {_ON_TAPE}")
    if status == 404 and not at_login:
        return MissingGranuleError(f"{url} was not found (status 404). Check the address.")
    if status == 410:
        return NetworkError(
            f"{url} is gone for good (status 410). The goldsmr servers are retired: leave root "
            "out to use the current archive."
        )
    sender = "Earthdata Login" if at_login else "the server"
    return UnexpectedStatusError(
        f"{url} could not be fetched: {sender} answered {status}. Check the address."
    )


def check_not_a_page(url: str, head: bytes) -> None:
    """Raise if a server sent, with status 200, a request to log in."""
    text = page_text(head)
    if is_arm_live(url) and not head.startswith((b"CDF", b"\x89HDF")):
        if text and (text.startswith("<") or is_login_page(text)):
            raise LoginError(f"ARM Live refused the login for {url}. {ARM_HELP}")
        raise BadFileError(f"ARM Live sent a notice in place of {url}. {_ON_TAPE}")
    if text and _UNAPPROVED.search(text):
        raise _unapproved(url, text)
    if text and is_login_page(text):
        raise LoginError(f"{url} answered with a login page, not data. {_login_help(url)}")


def _unapproved(url: str, text: str) -> LoginError:
    try:
        link = f", or open {redacted(str(json.loads(text)['resolution_url']))}"
    except (ValueError, KeyError, TypeError):
        link = ""
    return LoginError(
        f"{url} needs an application that your account has not approved. {_APPROVE}{link}"
    )


def _was_sent_token(url: str) -> bool:
    return has_token() and is_one_of(url, "earthdata_hosts")


def _login_help(url: str) -> str:
    if is_arm_live(url):
        return ARM_HELP
    if _was_sent_token(url):
        return "EARTHDATA_TOKEN is wrong or expired (tokens last 60 days): generate a new one."
    if is_one_of(url, "earthdata_hosts"):
        return EARTHDATA_HELP
    return (
        "Add the host's own login to ~/.netrc. If it takes Earthdata's, list it in "
        "XR_GEOS_EARTHDATA_HOSTS and set EARTHDATA_TOKEN."
    )
