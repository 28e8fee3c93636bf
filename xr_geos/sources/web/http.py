"""HTTP requests that follow redirects and log in, sending each credential only to its own host."""

import email.utils
import re
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from http.client import HTTPResponse as Response
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, unquote, urljoin, urlsplit

from xr_geos.sources.bad_files import HEAD_BYTES
from xr_geos.sources.web import logins
from xr_geos.sources.web.addresses import is_one_of, origin, redacted
from xr_geos.sources.web.connections import body, host_of, is_encoded, send
from xr_geos.sources.web.logins import check_not_a_page, for_status
from xr_geos.sources.web.transport import PassingFault, Reply, with_retries

_MOST_REDIRECTS = 10
_MOST_LOGINS = 3
_REDIRECTS = (301, 302, 303, 307, 308)
_CONTENT_RANGE = re.compile(r"bytes (\d+)-(\d+)/(\d+)")


class _Shortcut(NamedTuple):
    """Where the last request ended. Often a signed address, which is good for an hour."""

    url: str
    login: dict[str, str]
    is_signed: bool


class HttpTransport:
    def __init__(self, url: str, *, keeps_brackets: bool = False) -> None:
        self.url = url
        self._send = partial(send, keeps_brackets=keeps_brackets)
        self._shortcut: _Shortcut | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return HttpTransport, (self.url,)

    @contextmanager
    def request(self, start: int, stop: int | None) -> Iterator[Reply]:
        span = {"Range": f"bytes={start}-{'' if stop is None else stop - 1}"}
        with self._respond(span) as response:
            headers = response.headers
            version = headers.get("ETag") or headers.get("Last-Modified")
            if response.status == 416:
                # The file ends before `start`: it is empty, or it has shrunk.
                yield Reply(0, version, True, iter(()))
            elif response.status == 206:
                match = _CONTENT_RANGE.fullmatch(headers.get("Content-Range", "").strip())
                if not match or int(match[1]) != start or is_encoded(response):
                    raise PassingFault("the server sent another range than the one asked for")
                yield Reply(int(match[3]), version, True, body(response, int(match[2]) + 1 - start))
            else:
                size = None if is_encoded(response) else response.length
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
            with self._send(
                shortcut.url, headers | shortcut.login, is_signed=shortcut.is_signed
            ) as response:
                _raise_if_passing(response)
                if response.status in (200, 206):
                    yield response
                    return
            self._shortcut = None

        first = logins.with_query_credentials(self.url)
        lock = host_of(first).logging_in
        with ExitStack() as answer:
            with lock:  # While another thread logs in, a request could undo its work.
                pass
            outcome = self._follow(first, headers, answer)
            if isinstance(outcome, str):
                # Cloud OPeNDAP sends every request that is logging in to the address of the last.
                # So one thread logs in, and then each repeats its own request.
                with lock:
                    outcome = self._follow(first, headers, answer)
                    for _ in range(_MOST_LOGINS):
                        if isinstance(outcome, str):
                            self._log_in(outcome, first)
                            outcome = self._follow(first, headers, answer)
            if isinstance(outcome, str):
                raise logins.endless_redirects(self.url)
            yield outcome

    def _follow(self, first: str, headers: dict[str, str], answer: ExitStack) -> Response | str:
        """The answer, which `answer` is to close; or the address at which to log in for it."""
        url = first
        for _ in range(_MOST_REDIRECTS):
            # A host that redirects within itself is still the one that the user named.
            is_redirect = origin(url) != origin(first)
            if is_redirect and logins.is_earthdata_login(url):
                return url
            header = None if is_redirect else logins.authorization(first)
            login = {"Authorization": header} if header else {}
            with ExitStack() as hop:
                response = hop.enter_context(
                    self._send(url, headers | login, is_signed=_is_signed(url, first))
                )
                _raise_if_passing(response)
                if location := _redirect(response):
                    url = urljoin(url, location)
                elif response.status not in (200, 206, 416):
                    refusal = self._refusal(response, url, False, is_redirect)
                    if not (
                        isinstance(refusal, logins.TokenError) and logins.give_up_token(header)
                    ):
                        raise refusal
                elif is_redirect or _asks_the_same(url, first):
                    self._shortcut = _Shortcut(url, login, _is_signed(url, first))
                    answer.enter_context(hop.pop_all())
                    return response
                else:
                    check_not_a_page(self.url, next(body(response, None), b""))
                    raise PassingFault("it was redirected to the answer to another request")
        raise logins.endless_redirects(self.url)

    def _log_in(self, url: str, first: str) -> None:
        """Go by the login host and back, for the cookies.

        Where the way back ends is not trusted.
        """
        logins.give_up_token(logins.authorization(first))
        for _ in range(_MOST_REDIRECTS):
            at_login = logins.is_earthdata_login(url)
            login = {"Authorization": logins.password_header(self.url)} if at_login else {}
            with self._send(url, login) as response:
                _raise_if_passing(response)
                if not (location := _redirect(response)):
                    if at_login or response.status in (401, 403):
                        refusal = self._refusal(response, url, at_login, False)
                        logins.note_refusal(login.get("Authorization"), refusal)
                        raise refusal
                    return
            url = urljoin(url, location)
            is_back = origin(url) == origin(first) and not at_login and _asks_the_same(url, first)
            if is_back or (not at_login and origin(url) != origin(first)):
                return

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
        return for_status(self.url, status, text[:HEAD_BYTES], at_login)


def _redirect(response: Response) -> str | None:
    return response.headers.get("Location") if response.status in _REDIRECTS else None


def _is_signed(url: str, first: str) -> bool:
    """Whether a redirect has led to a content network: by a signature, or to another server."""
    if url == first:
        return False
    found, asked = urlsplit(url), urlsplit(first)
    is_elsewhere = found.netloc != asked.netloc and not is_one_of(first, "gentle_hosts")
    return is_elsewhere or (found.query != asked.query and redacted(url) != url)


def _asks_the_same(url: str, first: str) -> bool:
    """Whether a redirect within a host has only moved the file, or added a signature."""
    if url == first:
        return True
    found, asked = urlsplit(url), urlsplit(first)
    names = {unquote(parts.path).rpartition("/")[2] for parts in (found, asked)}
    had, has = (set(parse_qsl(parts.query, keep_blank_values=True)) for parts in (asked, found))
    return len(names) == 1 and had <= has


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
