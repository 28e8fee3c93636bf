"""What a server means when it sends something other than data, as an error with a way out."""

import email.utils
import json
import re
import time

from urllib3 import BaseHTTPResponse

from xr_geos.errors import (
    Advice,
    BadFileError,
    GeosError,
    LoginError,
    MissingGranuleError,
    NetworkError,
    Term,
)
from xr_geos.sources.bad_files import NotStagedError, is_login_page, page_text
from xr_geos.sources.web.addresses import redacted
from xr_geos.sources.web.logins import (
    ARM_HELP,
    CHECK_PASSWORD,
    EARTHDATA_HELP,
    ForbiddenError,
    PasswordError,
    TokenError,
    UnexpectedStatusError,
    has_token,
    is_arm_live,
    is_earthdata_host,
)
from xr_geos.sources.web.transport import TransientFault, is_transient_status

ROOT = Term("root", "--root")

_UNAPPROVED = re.compile(r"approv|\bEULA\b|licen[sc]e agreement|pre.?authoriz", re.IGNORECASE)
_ON_TAPE = Advice(
    "The file is probably on tape: order it in ARM's Data Discovery, and pass the folder that you "
    "save it in as ",
    ROOT,
    ".",
)


def raise_if_transient(response: BaseHTTPResponse) -> None:
    """Raise if the status says that the server may do better on another try."""
    status = response.status
    if is_transient_status(status):
        raise TransientFault(f"the server answered {status}", _retry_after(response))


def _retry_after(response: BaseHTTPResponse) -> float:
    """Return the seconds that the server asks us to wait. It may give a number or a date."""
    text = response.headers.get("Retry-After", "").strip()
    if text.isdecimal():
        return float(text)
    date = email.utils.parsedate_tz(text)
    if date is None:
        return 0.0
    return max(email.utils.mktime_tz(date) - time.time(), 0.0)


def error_for_status(url: str, status: int, body: bytes, at_login: bool) -> GeosError:
    """Make the error for a request for `url` that ended in `status`.

    `at_login` says that the answer came from Earthdata Login, and not from the data host.
    """
    text = body.decode("utf-8", "replace")
    if status in (200, 401, 403) and (_UNAPPROVED.search(text) or "resolution_url" in text):
        return _unapproved_application(url, text)

    if at_login and status in (200, 400, 401, 403):
        answer = "its login page" if status == 200 else f"status {status}"
        return PasswordError(
            f"Earthdata Login refused the user name and password for {url}, with {answer}.",
            advice=[CHECK_PASSWORD],
        )

    if status in (401, 403) or (status == 400 and _was_sent_token(url)):
        problem = f"{url} refused the login (status {status})."
        if status == 403 and not is_earthdata_host(url):
            return ForbiddenError(problem, advice=[_login_help(url)])
        return TokenError(problem, advice=[_login_help(url)])

    if status == 404 and is_arm_live(url):
        return NotStagedError(f"ARM Live does not have {url} at hand.", advice=[_ON_TAPE])
    if status == 404 and not at_login:
        return MissingGranuleError(
            f"{url} was not found (status 404).", advice=["Check the address."]
        )
    if status == 410:
        use_current = Advice(
            "If that server is retired, as the goldsmr ones are, leave ",
            ROOT,
            " out to use the current archive.",
        )
        return NetworkError(f"{url} is gone for good (status 410).", advice=[use_current])

    sender = "Earthdata Login" if at_login else "the server"
    return UnexpectedStatusError(
        f"{url} could not be fetched: {sender} answered {status}.", advice=["Check the address."]
    )


def check_not_a_page(url: str, head: bytes) -> None:
    """Raise if what a server sent with status 200 is a request to log in, or a notice of ARM's."""
    text = page_text(head)
    if is_arm_live(url) and not head.startswith((b"CDF", b"\x89HDF")):
        if text and (text.startswith("<") or is_login_page(text)):
            raise LoginError(f"ARM Live refused the login for {url}.", advice=[ARM_HELP])
        raise BadFileError(f"ARM Live sent a notice in place of {url}.", advice=[_ON_TAPE])
    if text and _UNAPPROVED.search(text):
        raise _unapproved_application(url, text)
    if text and is_login_page(text):
        raise LoginError(f"{url} answered with a login page, not data.", advice=[_login_help(url)])


def endless_redirects(url: str) -> LoginError:
    return LoginError(
        f"{url} redirects without end, which is how a login that does not hold looks.",
        advice=[EARTHDATA_HELP],
    )


def _unapproved_application(url: str, text: str) -> LoginError:
    advice = (
        "Sign in to Earthdata Login, and approve the NASA GESDISC DATA ARCHIVE application (for "
        "OPeNDAP, also Hyrax in the Cloud) under Applications, Authorized Apps"
    )
    try:
        link = json.loads(text)["resolution_url"]
    except (ValueError, KeyError, TypeError):
        pass  # Only an answer in JSON has the address of the page to approve it on.
    else:
        advice += f", or open {redacted(str(link))}"
    return LoginError(
        f"{url} needs an application that your account has not approved.", advice=[advice]
    )


def _was_sent_token(url: str) -> bool:
    return has_token() and is_earthdata_host(url)


def _login_help(url: str) -> str:
    if is_arm_live(url):
        return ARM_HELP
    if _was_sent_token(url):
        return "EARTHDATA_TOKEN is wrong or expired (tokens last 60 days): generate a new one."
    if is_earthdata_host(url):
        return EARTHDATA_HELP
    return (
        "Add the host's own login to ~/.netrc. If it takes Earthdata's, list it in "
        "XR_GEOS_EARTHDATA_HOSTS and set EARTHDATA_TOKEN."
    )
