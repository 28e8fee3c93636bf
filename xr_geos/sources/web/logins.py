"""Logins: finding them afresh in each process, and deciding which host gets which."""

import base64
import hashlib
import netrc
import os
import time
from urllib.parse import quote, urlsplit

from xr_geos.errors import LoginError, NetworkError
from xr_geos.products.registry import products
from xr_geos.sources.web.addresses import (
    Login,
    is_one_of,
    public_root,
    restored,
    setting,
    user_info,
)

EARTHDATA_HELP = (
    "Set EARTHDATA_TOKEN, or EARTHDATA_USERNAME and EARTHDATA_PASSWORD, or add "
    "`machine urs.earthdata.nasa.gov login NAME password WORD` to ~/.netrc. "
    "On a cluster, every worker needs one. "
    "An account is free: sign up at https://urs.earthdata.nasa.gov/users/new. Then, in your "
    'profile, under Applications, Authorized Apps, approve "NASA GESDISC DATA ARCHIVE", and for '
    'OPeNDAP also "Hyrax in the Cloud".'
)
CHECK_PASSWORD = (
    "Check EARTHDATA_USERNAME and EARTHDATA_PASSWORD, or ~/.netrc, by signing in in a browser."
)
ARM_HELP = (
    "Set ARM_USERNAME and ARM_TOKEN, or add `machine adc.arm.gov login NAME password TOKEN` to "
    "~/.netrc. An account is free: sign up at https://adc.arm.gov/armuserreg/. ARM Live shows the "
    "token once you sign in."
)

#: How long a refused credential is held back: as long as a locked account stays locked.
REFUSAL_SECONDS = 600.0


class UnexpectedStatusError(NetworkError):
    """The server answered, and neither with data nor with a refusal that we know."""


class ForbiddenError(LoginError):
    """A mirror's 403, which a bucket that cannot be listed also gives for a wrong path."""


class PasswordError(LoginError):
    """Earthdata Login refused the user name and password."""


class TokenError(LoginError):
    """A host refused what it was sent, which for Earthdata's hosts is the token."""


#: When each token was given up, by its hash.
_given_up: dict[bytes, float] = {}


def is_earthdata_login(url: str) -> bool:
    return is_one_of(url, "earthdata_login_url")


def is_earthdata_host(url: str) -> bool:
    """Whether `url` is on a host that may be sent the Earthdata token."""
    return is_one_of(url, "earthdata_hosts")


def is_arm_live(url: str) -> bool:
    """Whether `url` asks ARM's download service for a file."""
    if "/saveData?" not in url:
        return False
    roots = [public_root(product) for product in products() if product.is_on_arm_live]
    return any(url.startswith(f"{root}/saveData?") for root in roots)


def has_token() -> bool:
    """Whether there is an Earthdata token that has not been given up."""
    token = _environment("EARTHDATA_TOKEN")
    return bool(token) and not _was_given_up(f"Bearer {token}")


def has_password() -> bool:
    return _earthdata_password_header() is not None


def fits_a_header(token: str) -> bool:
    return token.isascii() and token.isprintable()


def authorization(url: str) -> str | None:
    """Return the Authorization header for the host that the user named, if there is one."""
    if is_arm_live(url):
        return None  # Its login goes in the query.
    if not is_earthdata_host(url):
        return _basic_header(user_info(url) or _from_netrc(url))
    token = _environment("EARTHDATA_TOKEN")
    if not fits_a_header(token):
        raise LoginError(
            "EARTHDATA_TOKEN has a line break or odd character.", advice=["Copy it again."]
        )
    return f"Bearer {token}" if has_token() else None


def password_header(url: str) -> str:
    """Return the header that `lockout.sending_password` gives out, on the way to `url`."""
    header = _earthdata_password_header()
    if header is None:
        raise _no_password(url)
    return header


def with_query_credentials(url: str) -> str:
    """Return the address to send: `url` with its secrets put back, or with ARM Live's login."""
    if not is_arm_live(url):
        return restored(url)
    user = _environment("ARM_USERNAME")
    token = _environment("ARM_TOKEN")
    login = Login(user, token) if user and token else _from_netrc(url)
    if login is None:
        raise LoginError(f"{url} needs an ARM login, and none was found.", advice=[ARM_HELP])
    escaped = f"{quote(login.user, safe='')}:{quote(login.password, safe='')}"
    return url.replace("?", f"?user={escaped}&", 1)


def give_up_token(header: str | None) -> bool:
    """Stop sending a token that has failed, if there is a password to use. Return whether so."""
    if header and header.startswith("Bearer ") and has_password():
        _given_up[hash_of(header)] = time.monotonic()
        return True
    return False


def _was_given_up(header: str) -> bool:
    if not _given_up:  # The usual case, which then costs no hash for each request.
        return False
    when = _given_up.get(hash_of(header))
    return when is not None and time.monotonic() - when < REFUSAL_SECONDS


def hash_of(header: str) -> bytes:
    """Return a key under which this process can remember something about a credential."""
    return hashlib.sha256(f"{setting('earthdata_login_url')} {header}".encode()).digest()


def _earthdata_password_header() -> str | None:
    user = _environment("EARTHDATA_USERNAME")
    password = os.environ.get("EARTHDATA_PASSWORD")  # Not stripped: a space may be part of it.
    if user and password:
        return _basic_header(Login(user, password))
    return _basic_header(_from_netrc(setting("earthdata_login_url") or ""))


def _no_password(url: str) -> LoginError:
    """Make the error for a host that sent us to log in, when there is no password to send."""
    if has_token() and not is_earthdata_host(url):
        return LoginError(
            f"{url} wants an Earthdata login, but EARTHDATA_TOKEN is sent only to known hosts.",
            advice=["If you trust this one, add it to XR_GEOS_EARTHDATA_HOSTS."],
        )
    cause = "did not accept EARTHDATA_TOKEN" if has_token() else "none was found"
    return LoginError(f"{url} needs an Earthdata login, and {cause}.", advice=[EARTHDATA_HELP])


def _environment(name: str) -> str:
    return os.environ.get(name, "").strip()


def _basic_header(login: Login | None) -> str | None:
    if login is None:
        return None
    encoded = base64.b64encode(f"{login.user}:{login.password}".encode())
    return f"Basic {encoded.decode()}"


def _from_netrc(url: str) -> Login | None:
    """Return the login that the user's netrc file has for the host of `url`."""
    path = netrc_path()
    if path is None:
        return None
    try:
        # Not `authenticators`: that falls back on the default entry, which is meant for no host.
        entries = netrc.netrc(path).hosts
    except (netrc.NetrcParseError, OSError, UnicodeError):
        entries = None  # The parser's message quotes the file, so it must not be chained.

    if entries is None:
        # Any other host may need no login at all, so a broken file must not bar it.
        if is_earthdata_login(url) or is_arm_live(url):
            raise LoginError(
                f"{path} cannot be read as a netrc file.", advice=["Mend or remove it."]
            )
        return None
    entry = entries.get(urlsplit(url).hostname or "")
    if entry is None:
        return None
    user, _account, password = entry
    return Login(user, password or "")


def netrc_path() -> str | None:
    chosen = os.environ.get("NETRC")
    names = [chosen] if chosen else ["~/.netrc", "~/_netrc"]
    for name in names:
        # Unlike Path's methods, these take a closed or unknown home for one with no such file.
        path = os.path.expanduser(name)
        if os.path.isfile(path):
            return path
    return None
