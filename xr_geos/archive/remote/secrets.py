"""Keeps the credentials that users put in URLs out of names, messages, logs and pickles.

A URL is cleaned as it comes in. What was taken out stays in this process, and is put back only on
the request itself.
"""

import logging
import re
from urllib.parse import unquote

from xr_geos.errors import LoginError

_HIDDEN = "<hidden>"
# After a colon that starts no port, a pasted password may hold a slash or a question mark.
_USER_INFO = re.compile(r"(?<=://)([^/?#\s:@\[]*:(?!\d*(?:[/?#]|$))\S*|[^/?#\s]*)@")
_SECRET_PARAMETER = re.compile(
    r"([?&][\w.-]{0,40}?(?:signature|sig|token|credential|password|secret|key|keyid|user|userid"
    r"|policy|code|auth)=)[^&#\s]*",
    re.IGNORECASE,
)

_queries: dict[str, str] = {}
_user_info: dict[str, str] = {}


def redacted(text: str) -> str:
    return _SECRET_PARAMETER.sub(rf"\1{_HIDDEN}", _USER_INFO.sub("", text))


def set_aside(url: str) -> str:
    """`url` without its secrets, which `restored` and `user_info` can give back."""
    if match := _USER_INFO.search(url):
        url = _USER_INFO.sub("", url)
        _user_info[_authority(url)] = match[1]
    base, _, query = url.partition("?")
    clean = redacted(url)
    if clean != url:
        _queries[base] = query
    return clean


def restored(url: str) -> str:
    if _HIDDEN not in url:
        return url
    # A root's query is used for every file under it.
    base = url.partition("?")[0]
    known = [prefix for prefix in list(_queries) if base == prefix or _is_under(base, prefix)]
    if not known:
        raise LoginError(
            f"{url} was signed in another process, and its signature is never passed on. Read it "
            "with dask's threaded scheduler, or use a login that workers can find themselves."
        )
    return f"{base}?{_queries[max(known, key=len)]}"


def user_info(url: str) -> tuple[str, str] | None:
    """The name and password that came in a URL of this host."""
    text = _user_info.get(_authority(url))
    if text is None:
        return None
    user, _, password = text.partition(":")
    return unquote(user), unquote(password)


def _is_under(url: str, root: str) -> bool:
    return url.startswith(root.rstrip("/") + "/")


def _authority(url: str) -> str:
    return "/".join(url.partition("?")[0].split("/")[:3]).lower()


def _redact_record(record: logging.LogRecord) -> bool:
    message = record.getMessage()
    if (clean := redacted(message)) != message:
        record.msg, record.args = clean, ()
    return True


# urllib3 logs each request line, and with it ARM's token or a presigned address.
for _logger in ("urllib3.connectionpool", "urllib3.connection", "urllib3.poolmanager"):
    logging.getLogger(_logger).addFilter(_redact_record)
