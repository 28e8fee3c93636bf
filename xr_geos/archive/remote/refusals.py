"""Turns a server's refusal into an error that says what to do."""

import json
import re

from xr_geos.archive.remote import credentials, hosts
from xr_geos.archive.remote.secrets import redacted
from xr_geos.errors import BadFileError, GeosError, LoginError, MissingGranuleError, NetworkError
from xr_geos.formats.signatures import is_login_page, page_text

_UNAPPROVED = re.compile(r"approv|\bEULA\b|licen[sc]e agreement|pre.?authoriz", re.IGNORECASE)
_APPROVE = (
    "Sign in to Earthdata Login, and approve the NASA GESDISC DATA ARCHIVE application under "
    "Applications, Authorized Apps"
)


class UnexpectedStatusError(NetworkError):
    """The server answered, and neither with data nor with a refusal that we know."""


class ForbiddenError(LoginError):
    """A mirror's 403, which a bucket that cannot be listed also gives for a wrong path."""


def no_login(url: str) -> LoginError:
    if credentials.has_token() and not hosts.is_one_of(url, "earthdata_hosts"):
        return LoginError(
            f"{url} wants an Earthdata login, but EARTHDATA_TOKEN is sent only to known hosts. "
            "If you trust this one, add it to XR_GEOS_EARTHDATA_HOSTS."
        )
    found = "did not accept EARTHDATA_TOKEN" if credentials.has_token() else "none was found"
    return LoginError(f"{url} needs an Earthdata login, and {found}. {credentials.EARTHDATA_HELP}")


def for_status(url: str, status: int, body: bytes, at_login: bool) -> GeosError:
    text = body.decode("utf-8", "replace")
    if status in (200, 401, 403) and (_UNAPPROVED.search(text) or "resolution_url" in text):
        return _unapproved(url, text)
    if at_login and status in (200, 400, 401, 403):
        answer = "its login page" if status == 200 else f"status {status}"
        return LoginError(
            f"Earthdata Login refused the user name and password for {url}, with {answer}. Check "
            "EARTHDATA_USERNAME and EARTHDATA_PASSWORD, or ~/.netrc, by signing in in a browser."
        )
    if status in (401, 403) or (status == 400 and _was_sent_token(url)):
        is_unlisted = status == 403 and not hosts.is_one_of(url, "earthdata_hosts")
        kind = ForbiddenError if is_unlisted else LoginError
        return kind(f"{url} refused the login (status {status}). {_login_help(url)}")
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
    if credentials.is_arm_live(url) and not head.startswith((b"CDF", b"\x89HDF")):
        if text and (text.startswith("<") or is_login_page(text)):
            raise LoginError(f"ARM Live refused the login for {url}. {credentials.ARM_HELP}")
        raise BadFileError(
            f"ARM Live sent a notice in place of {url}. The file is probably on tape: order it in "
            "ARM's Data Discovery, and pass the folder that you save it in as root."
        )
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
    return credentials.has_token() and hosts.is_one_of(url, "earthdata_hosts")


def _login_help(url: str) -> str:
    if credentials.is_arm_live(url):
        return credentials.ARM_HELP
    if _was_sent_token(url):
        return "EARTHDATA_TOKEN is wrong or expired (tokens last 60 days): generate a new one."
    if hosts.is_one_of(url, "earthdata_hosts"):
        return credentials.EARTHDATA_HELP
    return (
        "Add the host's own login to ~/.netrc. If it takes Earthdata's, list it in "
        "XR_GEOS_EARTHDATA_HOSTS and set EARTHDATA_TOKEN."
    )
