"""HTTP requests that follow redirects and log in, sending each credential only to its own host."""

import email.utils
import re
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, unquote, urljoin, urlsplit

from urllib3 import BaseHTTPResponse

from xr_geos.sources.bad_files import HEAD_BYTES
from xr_geos.sources.web import logins, refusals
from xr_geos.sources.web.addresses import is_one_of, origin, redacted
from xr_geos.sources.web.connections import body, host_of, is_encoded, send
from xr_geos.sources.web.transport import PassingFault, Reply, with_retries

_MOST_REDIRECTS = 10
_MOST_LOGINS = 3
_REDIRECTS = (301, 302, 303, 307, 308)
_CONTENT_RANGE = re.compile(r"bytes (?P<first>\d+)-(?P<last>\d+)/(?P<size>\d+)")


class _Shortcut(NamedTuple):
    """Where the last request ended. Often a signed address, which is good for an hour."""

    url: str
    login_headers: dict[str, str]
    is_signed: bool


class _LoginNeeded(NamedTuple):
    """The server sent us to Earthdata Login, at this address."""

    login_url: str


class HttpTransport:
    """Fetches one URL, whole or by ranges."""

    def __init__(self, url: str, *, keeps_brackets: bool = False) -> None:
        self.url = url
        self._send = partial(send, keeps_brackets=keeps_brackets)
        self._shortcut: _Shortcut | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # The shortcut holds a login or a signature, so it stays in this process.
        return HttpTransport, (self.url,)

    @contextmanager
    def request(self, start: int, stop: int | None) -> Iterator[Reply]:
        """Make one attempt at the bytes from `start` up to `stop`, or to the end."""
        last = "" if stop is None else stop - 1
        with self._respond({"Range": f"bytes={start}-{last}"}) as response:
            yield _as_reply(response, start)

    def get(self) -> bytes:
        """Fetch the whole of a small answer, with retries."""

        def attempt() -> bytes:
            with self._respond({}) as response:
                return b"".join(body(response, None))

        return with_retries(self.url, attempt)

    @contextmanager
    def _respond(self, headers: dict[str, str]) -> Iterator[BaseHTTPResponse]:
        """Open the answer: where the last one came from if that still works, or else afresh."""
        shortcut = self._shortcut
        if shortcut:
            all_headers = headers | shortcut.login_headers
            with self._send(shortcut.url, all_headers, is_signed=shortcut.is_signed) as response:
                _raise_if_passing_fault(response)
                if response.status in (200, 206):
                    yield response
                    return
            self._shortcut = None
        with ExitStack() as closer:
            yield self._follow_and_log_in(headers, closer)

    def _follow_and_log_in(self, headers: dict[str, str], closer: ExitStack) -> BaseHTTPResponse:
        """Ask for the URL, logging in if the server wants that. `closer` closes the answer."""
        first_url = logins.with_query_credentials(self.url)
        logging_in = host_of(first_url).logging_in
        with logging_in:  # Wait: while another thread logs in, a request could undo its work.
            pass
        outcome = self._follow_redirects(first_url, headers, closer)
        if not isinstance(outcome, _LoginNeeded):
            return outcome

        # Cloud OPeNDAP sends every request that is logging in to the address of the last.
        # So one thread logs in, and then each repeats its own request.
        with logging_in:
            # Another thread may have logged in while this one waited.
            outcome = self._follow_redirects(first_url, headers, closer)
            for _ in range(_MOST_LOGINS):
                if not isinstance(outcome, _LoginNeeded):
                    break
                self._log_in(outcome.login_url, first_url)
                outcome = self._follow_redirects(first_url, headers, closer)
        if isinstance(outcome, _LoginNeeded):
            raise refusals.endless_redirects(self.url)
        return outcome

    def _follow_redirects(
        self, first_url: str, headers: dict[str, str], closer: ExitStack
    ) -> BaseHTTPResponse | _LoginNeeded:
        """Follow redirects to the answer, which `closer` is to close, or to Earthdata Login."""
        url = first_url
        for _ in range(_MOST_REDIRECTS):
            # Only the host that the user named gets a credential, even after a redirect within it.
            is_other_host = origin(url) != origin(first_url)
            if is_other_host and logins.is_earthdata_login(url):
                return _LoginNeeded(url)
            authorization = None if is_other_host else logins.authorization(first_url)
            login_headers = {"Authorization": authorization} if authorization else {}
            is_signed = _is_content_network(url, first_url)

            with ExitStack() as this_request:
                sending = self._send(url, headers | login_headers, is_signed=is_signed)
                response = this_request.enter_context(sending)
                _raise_if_passing_fault(response)

                if location := _redirect_location(response):
                    url = urljoin(url, location)
                    continue

                if response.status not in (200, 206, 416):
                    error = self._error_for(response, url, is_other_host=is_other_host)
                    if isinstance(error, logins.TokenError) and logins.give_up_token(authorization):
                        continue  # Asked without the token, the host will send us to log in.
                    raise error

                if not is_other_host and not _asks_the_same(url, first_url):
                    refusals.check_not_a_page(self.url, next(body(response, None), b""))
                    raise PassingFault("it was redirected to the answer to another request")

                self._shortcut = _Shortcut(url, login_headers, is_signed)
                closer.enter_context(this_request.pop_all())
                return response
        raise refusals.endless_redirects(self.url)

    def _log_in(self, login_url: str, first_url: str) -> None:
        """Send the password to Earthdata Login, and follow it back to the data host for cookies.

        No data are taken from where that ends, since it may be another thread's request.
        """
        # The host sent us here in spite of any token, so the token is of no use.
        logins.give_up_token(logins.authorization(first_url))
        url = login_url
        for _ in range(_MOST_REDIRECTS):
            at_login = logins.is_earthdata_login(url)
            headers = {"Authorization": logins.password_header(self.url)} if at_login else {}
            with self._send(url, headers) as response:
                _raise_if_passing_fault(response)
                location = _redirect_location(response)
                if not location:
                    if at_login or response.status in (401, 403):
                        error = self._error_for(response, url, at_login=at_login)
                        logins.note_refusal(headers.get("Authorization"), error)
                        raise error
                    return
            url = urljoin(url, location)
            # Once the data host sends us on to the file, or to another host, it has set its cookie.
            is_other_host = origin(url) != origin(first_url)
            if not at_login and (is_other_host or _asks_the_same(url, first_url)):
                return

    def _error_for(
        self,
        response: BaseHTTPResponse,
        url: str,
        *,
        at_login: bool = False,
        is_other_host: bool = False,
    ) -> Exception:
        """Make the error for an answer from `url` that is neither data nor a redirect."""
        status = response.status
        text = b""
        for data in body(response, None):
            text += data
            if len(text) >= HEAD_BYTES:
                break
        if is_other_host and status in (400, 403) and b"expired" in text.lower():
            return PassingFault("the address that it was redirected to had expired")
        # Only a 404 for the file itself may pass for a gap in the record.
        if status == 404 and _last_name(url) != _last_name(self.url):
            return PassingFault("it was redirected to another page, which was not found")
        return refusals.error_for_status(self.url, status, text[:HEAD_BYTES], at_login)


def _as_reply(response: BaseHTTPResponse, start: int) -> Reply:
    """Read the headers of the answer to a request for the bytes from `start` on."""
    headers = response.headers
    version = headers.get("ETag") or headers.get("Last-Modified")
    if response.status == 416:
        # The file ends before `start`: it is empty, or it has shrunk.
        return Reply(0, version, is_ranged=True, content=iter(()))
    if response.status == 206:
        sent = _CONTENT_RANGE.fullmatch(headers.get("Content-Range", "").strip())
        if not sent or int(sent["first"]) != start or is_encoded(response):
            raise PassingFault("the server sent another range than the one asked for")
        length = int(sent["last"]) + 1 - start
        return Reply(int(sent["size"]), version, is_ranged=True, content=body(response, length))
    # The length of a compressed answer is not the file's.
    size = None if is_encoded(response) else response.length_remaining
    return Reply(size, version, is_ranged=False, content=body(response, size))


def _redirect_location(response: BaseHTTPResponse) -> str | None:
    return response.headers.get("Location") if response.status in _REDIRECTS else None


def _is_content_network(url: str, first_url: str) -> bool:
    """Whether a redirect has led to a content network: to another server, or by a signature."""
    if url == first_url:
        return False
    found = urlsplit(url)
    asked = urlsplit(first_url)
    if found.netloc != asked.netloc and not is_one_of(first_url, "gentle_hosts"):
        return True
    has_secret = redacted(url) != url
    return has_secret and found.query != asked.query


def _asks_the_same(url: str, first_url: str) -> bool:
    """Whether a redirect within a host has only moved the file, or added a signature."""
    if url == first_url:
        return True
    return _last_name(url) == _last_name(first_url) and _parameters(first_url) <= _parameters(url)


def _last_name(url: str) -> str:
    return unquote(urlsplit(url).path).rpartition("/")[2]


def _parameters(url: str) -> set[tuple[str, str]]:
    return set(parse_qsl(urlsplit(url).query, keep_blank_values=True))


def _raise_if_passing_fault(response: BaseHTTPResponse) -> None:
    status = response.status
    # 501 is "not implemented", which no wait will change.
    if status in (408, 429) or (status >= 500 and status != 501):
        raise PassingFault(f"the server answered {status}", _retry_after(response))


def _retry_after(response: BaseHTTPResponse) -> float:
    """Return the seconds that the server asks us to wait. It may give a number or a date."""
    text = response.headers.get("Retry-After", "").strip()
    if text.isdecimal():
        return float(text)
    date = email.utils.parsedate_tz(text)
    if date is None:
        return 0.0
    return max(email.utils.mktime_tz(date) - time.time(), 0.0)
