"""Keeps the credentials that users put in URLs out of names, messages, logs and pickles.

A URL is cleaned as it comes in. What was taken out stays in this process, and is put back only on
the request itself.
"""

import hashlib
import logging
import os
import re
from urllib.parse import unquote

from xr_geos.archive.remote.hosts import http_address
from xr_geos.errors import LoginError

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


def redacted(text: str) -> str:
    return _SECRET_PARAMETER.sub(lambda found: found[1] + _tag(found[2]), _USER_INFO.sub("", text))


def set_aside(url: str) -> str:
    """`url` without its secrets, which `restored` and `user_info` can give back."""
    clean = redacted(url)
    if match := _USER_INFO.search(url):
        _user_info[_authority(clean)] = match[1]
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
    """The name and password that came in a URL of this host."""
    text = _user_info.get(_authority(url))
    if text is None:
        return None
    user, _, password = text.partition(":")
    return unquote(user), unquote(password)


def _authority(url: str) -> str:
    return "/".join(http_address(url).partition("?")[0].split("/")[:3]).lower()


def _redact_record(record: logging.LogRecord) -> bool:
    message = record.getMessage()
    if (clean := redacted(message)) != message:
        record.msg, record.args = clean, ()
    return True


# urllib3 logs each request line, and with it ARM's token or a presigned address.
for _logger in ("urllib3.connectionpool", "urllib3.connection", "urllib3.poolmanager"):
    logging.getLogger(_logger).addFilter(_redact_record)
