"""Finds the user's logins, afresh in each process, and says which host each is meant for."""

import base64
import netrc
import os
from pathlib import Path
from urllib.parse import quote, urlsplit

from xr_geos.archive.remote import hosts, secrets
from xr_geos.errors import LoginError

EARTHDATA_HELP = (
    "Set EARTHDATA_TOKEN, or EARTHDATA_USERNAME and EARTHDATA_PASSWORD, or add "
    "`machine urs.earthdata.nasa.gov login NAME password WORD` to ~/.netrc. "
    "On a cluster, every worker needs one."
)
ARM_HELP = (
    "Set ARM_USERNAME and ARM_TOKEN, or add `machine adc.arm.gov login NAME password TOKEN` to "
    "~/.netrc. ARM Live shows the token once you sign in."
)


def is_earthdata_login(url: str) -> bool:
    return hosts.is_one_of(url, "earthdata_login_url")


def is_arm_live(url: str) -> bool:
    return url.startswith(f"{hosts.setting('varanal3d_url')}/saveData?")


def has_token() -> bool:
    return bool(_environment("EARTHDATA_TOKEN"))


def authorization(url: str, *, is_redirect: bool) -> str | None:
    """The Authorization header that is meant for `url`, if there is one.

    Only the login host gets one after a redirect, and it gets only the password.
    """
    if is_redirect and is_earthdata_login(url):
        user, password = _environment("EARTHDATA_USERNAME"), os.environ.get("EARTHDATA_PASSWORD")
        return _basic((user, password) if user and password else _from_netrc(url))
    if is_redirect or is_arm_live(url):
        return None
    if hosts.is_one_of(url, "earthdata_hosts"):
        token = _environment("EARTHDATA_TOKEN")
        if not (token.isascii() and token.isprintable()):
            raise LoginError("EARTHDATA_TOKEN has a line break or odd character. Copy it again.")
        return f"Bearer {token}" if token else None
    return _basic(secrets.user_info(url) or _from_netrc(url))


def with_query_credentials(url: str) -> str:
    """The address to send: ARM Live takes its login in the query."""
    if not is_arm_live(url):
        return secrets.restored(url)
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
    path = next((p for name in names if (p := Path(name).expanduser()).is_file()), None)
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
