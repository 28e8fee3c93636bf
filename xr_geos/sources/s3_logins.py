"""Who we are to S3: the user's own AWS login, Earthdata's temporary keys, or nobody."""

import datetime as dt
import json
import os
import threading
from functools import cache
from typing import Any
from urllib.parse import urlsplit

import fsspec

from xr_geos.errors import LoginError, MissingGranuleError, NetworkError
from xr_geos.sources.web.addresses import setting
from xr_geos.sources.web.http import HttpTransport
from xr_geos.sources.web.logins import EARTHDATA_HELP
from xr_geos.sources.web.refusals import check_not_a_page

_RENEW_BEFORE_EXPIRY = dt.timedelta(minutes=5)
_JUST_ISSUED = dt.timedelta(minutes=1)
_LONG_AGO = dt.datetime.min.replace(tzinfo=dt.UTC)
#: The storage options, and the settings in fsspec's configuration, by which a user says who asks.
_LOGIN_OPTIONS = frozenset({"anon", "key", "username", "profile", "session", "aws_access_key_id"})
_LOGIN_SETTINGS = frozenset({"anon", "key", "profile", "client_kwargs"})


def is_earthdata_bucket(url: str) -> bool:
    parts = urlsplit(url)
    return parts.scheme == "s3" and parts.netloc == setting("earthdata_s3_bucket")


def s3_login_options(url: str, user_options: dict[str, Any]) -> dict[str, Any]:
    """Return the options that s3fs needs, besides the user's, to be let in to `url`."""
    given = set(user_options) | set(user_options.get("client_kwargs") or ())
    if given & _LOGIN_OPTIONS:
        return {}
    if is_earthdata_bucket(url):
        return earthdata_keys().current()
    if _has_aws_login(os.getpid(), os.environ.get("AWS_ACCESS_KEY_ID")):
        return {}
    return {"anon": True}


@cache
def _has_aws_login(process: int, key: str | None) -> bool:
    """Whether s3fs would find a login. The search is slow; the arguments say when to repeat it."""
    import botocore.session

    if _LOGIN_SETTINGS & set(fsspec.config.conf.get("s3", {})):
        return True
    return bool(botocore.session.get_session().get_credentials())


class TemporaryKeys:
    """Earthdata's S3 keys, which last an hour."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._options: dict[str, Any] = {}
        #: The address that issued them. Empty while there are none to use.
        self._issuer = ""
        self._issued_at = _LONG_AGO
        self._renew_at = _LONG_AGO

    def current(self) -> dict[str, Any]:
        """Return the keys as options for s3fs, renewed if they are about to expire."""
        issuer = setting("earthdata_s3_keys_url") or ""
        with self._lock:
            if issuer != self._issuer or dt.datetime.now(dt.UTC) >= self._renew_at:
                self._renew(issuer)
            return self._options

    def discard_if_old(self) -> bool:
        """Drop keys that S3 refused, unless they are so new that others would fare no better."""
        with self._lock:
            is_old = dt.datetime.now(dt.UTC) - self._issued_at > _JUST_ISSUED
            if is_old:
                self._issuer = ""
            return is_old

    def _renew(self, issuer: str) -> None:
        try:
            answer = HttpTransport(issuer).get()
        except MissingGranuleError:  # That must not pass for a gap in the record.
            raise NetworkError(f"{issuer}, which issues S3 keys, was not found (404).") from None
        try:
            keys = json.loads(answer)
            expiry = dt.datetime.fromisoformat(keys["expiration"])
            options = {
                "key": keys["accessKeyId"],
                "secret": keys["secretAccessKey"],
                "token": keys["sessionToken"],
                "client_kwargs": {"region_name": "us-west-2"},
            }
        except (ValueError, KeyError, TypeError):
            options = {}  # The parser's error holds the answer, so it must not be chained.
        if not options:
            if answer.lstrip().startswith(b"<"):
                check_not_a_page(issuer, answer)
            raise LoginError(f"{issuer} issued no S3 keys.", advice=[EARTHDATA_HELP])

        if expiry.tzinfo is None:
            expiry = expiry.replace(tzinfo=dt.UTC)
        self._options = options
        self._issuer = issuer
        self._issued_at = dt.datetime.now(dt.UTC)
        self._renew_at = expiry - _RENEW_BEFORE_EXPIRY


def earthdata_keys() -> TemporaryKeys:
    """Return this process's keys. A fork asks for its own, as it may find the lock held."""
    return _keys_of_process(os.getpid())


@cache
def _keys_of_process(process: int) -> TemporaryKeys:
    return TemporaryKeys()
