"""Earthdata tokens that are got with a password, for a service that takes nothing but a token."""

import json
import time
from typing import NamedTuple

from xr_geos.common.threads import lock_for
from xr_geos.errors import LoginError
from xr_geos.sources.web import logins, refusals
from xr_geos.sources.web.addresses import setting
from xr_geos.sources.web.bodies import body
from xr_geos.sources.web.connections import send
from xr_geos.sources.web.lockout import sending_password

# A token that is refused this soon after it was issued has not expired, so another would not help.
_NEW_SECONDS = 60.0


class _IssuedToken(NamedTuple):
    header: str
    when: float


#: By `logins.hash_of` the password that each was got with. They stay in this process.
_issued: dict[bytes, _IssuedToken] = {}


def authorization(url: str) -> str | None:
    """Return the Authorization header for `url`, with a token if its host may be sent one.

    That is $EARTHDATA_TOKEN, or else the account's own, which is asked for once in each process.
    Earthdata Login adds a token to an account that has none. Call this within `with_retries`.
    """
    header = logins.authorization(url)
    if header or not logins.is_earthdata_host(url):
        return header
    account = logins.hash_of(logins.password_header(url))
    with lock_for(account):
        if account not in _issued:
            _issued[account] = _IssuedToken(_find_or_create_token(url), time.monotonic())
        return _issued[account].header


def give_up(header: str | None, url: str) -> bool:
    """Stop sending a token that `url` refused, if another can be had. Return whether so."""
    if not logins.has_password() or not logins.is_earthdata_host(url):
        return False
    account = logins.hash_of(logins.password_header(url))
    with lock_for(account):
        issued = _issued.get(account)
        if issued is None or issued.header != header:
            return logins.give_up_token(header)
        if time.monotonic() - issued.when < _NEW_SECONDS:
            return False
        del _issued[account]
        return True


def _find_or_create_token(url: str) -> str:
    """Send the password to Earthdata Login, and return the header for the token that it gives."""
    address = f"{setting('earthdata_login_url')}/api/users/find_or_create_token"
    with sending_password(url) as headers, send(address, headers, method="POST") as response:
        refusals.raise_if_transient(response)
        answer = b"".join(body(response, None))
        token = _token_in(answer)
        if token is None:
            raise refusals.error_for_status(url, response.status, answer, at_login=True)
    if not logins.fits_a_header(token):
        raise LoginError(
            f"Earthdata Login gave a token that cannot be sent to {url}.",
            advice=["Generate one in your Earthdata profile, and set EARTHDATA_TOKEN."],
        )
    return f"Bearer {token}"


def _token_in(answer: bytes) -> str | None:
    try:
        token = json.loads(answer)["access_token"]
    except (ValueError, KeyError, TypeError):
        return None
    return token if isinstance(token, str) and token else None
