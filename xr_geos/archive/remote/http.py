"""HTTP requests that follow login redirects, and send each credential only to its own host."""

import email.utils
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote, urljoin, urlsplit

from urllib3 import BaseHTTPResponse as Response

from xr_geos.archive.remote import credentials, hosts, refusals
from xr_geos.archive.remote.connections import body, send
from xr_geos.archive.remote.retrying import PassingFault, with_retries
from xr_geos.archive.remote.transport import Reply
from xr_geos.errors import LoginError
from xr_geos.formats.signatures import HEAD_BYTES

_MOST_REDIRECTS = 10
_CONTENT_RANGE = re.compile(r"bytes (\d+)-(\d+)/(\d+)")


class HttpTransport:
    def __init__(self, url: str) -> None:
        self.url = url
        # Where the last request ended, and its login. Often a presigned address, good for an hour.
        self._shortcut: tuple[str, dict[str, str]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return HttpTransport, (self.url,)

    @contextmanager
    def request(self, start: int, stop: int | None) -> Iterator[Reply]:
        span = {"Range": f"bytes={start}-{'' if stop is None else stop - 1}"}
        with self._respond(span) as response:
            headers = response.headers
            version = headers.get("ETag") or headers.get("Last-Modified")
            is_encoded = headers.get("Content-Encoding", "identity") != "identity"
            if response.status == 416:
                # The file ends before `start`: it is empty, or it has shrunk.
                yield Reply(0, version, True, iter(()))
            elif response.status == 206:
                match = _CONTENT_RANGE.fullmatch(headers.get("Content-Range", "").strip())
                if not match or int(match[1]) != start or is_encoded:
                    raise PassingFault("the server sent another range than the one asked for")
                yield Reply(int(match[3]), version, True, body(response, int(match[2]) + 1 - start))
            else:
                size = None if is_encoded else response.length_remaining
                yield Reply(size, version, False, body(response, size))

    def get(self) -> bytes:
        """The whole of a small answer."""

        def attempt() -> bytes:
            with self._respond({}) as response:
                return b"".join(body(response, None))

        return with_retries(self.url, attempt)

    @contextmanager
    def _respond(self, headers: dict[str, str]) -> Iterator[Response]:
        if shortcut := self._shortcut:
            with send(shortcut[0], headers | shortcut[1]) as response:
                _raise_if_passing(response)
                if response.status in (200, 206):
                    yield response
                    return
            self._shortcut = None

        url = first = credentials.with_query_credentials(self.url)
        for _ in range(_MOST_REDIRECTS):
            # A host that redirects within itself is still the one that the user named.
            is_redirect = hosts.origin(url) != hosts.origin(first)
            at_login = is_redirect and credentials.is_earthdata_login(url)
            authorization = credentials.authorization(url, is_redirect=is_redirect)
            if at_login and authorization is None:
                raise refusals.no_login(self.url)
            login = {"Authorization": authorization} if authorization else {}
            with send(url, login if at_login else headers | login) as response:
                _raise_if_passing(response)
                if location := response.get_redirect_location():
                    url = urljoin(url, location)
                elif response.status in (200, 206, 416) and not at_login:
                    self._shortcut = url, login
                    yield response
                    return
                else:
                    raise self._refusal(response, url, at_login, is_redirect)
        raise LoginError(
            f"{self.url} redirects without end, which is how a login that does not hold looks. "
            f"{credentials.EARTHDATA_HELP}"
        )

    def _refusal(
        self, response: Response, url: str, at_login: bool, is_redirect: bool
    ) -> Exception:
        status, text = response.status, b""
        for piece in body(response, None):
            if len(text := text + piece) >= HEAD_BYTES:
                break
        if is_redirect and not at_login and status in (400, 403) and b"expired" in text.lower():
            return PassingFault("the address that it was redirected to had expired")
        ends = {unquote(urlsplit(each).path).rpartition("/")[2] for each in (url, self.url)}
        if status == 404 and len(ends) > 1:
            return PassingFault("it was redirected to another page, which was not found")
        return refusals.for_status(self.url, status, text[:HEAD_BYTES], at_login)


def _raise_if_passing(response: Response) -> None:
    status = response.status
    if status in (408, 429) or (status >= 500 and status != 501):
        raise PassingFault(f"the server answered {status}", _retry_after(response))


def _retry_after(response: Response) -> float:
    text = response.headers.get("Retry-After", "").strip()
    if text.isdecimal():
        return float(text)
    date = email.utils.parsedate_tz(text)
    return max(email.utils.mktime_tz(date) - time.time(), 0.0) if date else 0.0
