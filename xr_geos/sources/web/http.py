"""HTTP requests that follow redirects and log in, sending each credential only to its own host."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, unquote, urljoin, urlsplit

from urllib3 import BaseHTTPResponse

from xr_geos.errors import NetworkError
from xr_geos.sources.bad_files import HEAD_BYTES
from xr_geos.sources.web import logins, ranges, refusals, tokens
from xr_geos.sources.web.addresses import is_one_of, origin, redacted
from xr_geos.sources.web.bodies import body
from xr_geos.sources.web.connections import host_of, send
from xr_geos.sources.web.lockout import sending_password
from xr_geos.sources.web.transport import Reply, TransientFault, with_retries

_MOST_REDIRECTS = 10
_MOST_LOGINS = 3
_REDIRECTS = (301, 302, 303, 307, 308)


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
        #: The size of each version of the file, for an answer that does not state it.
        self._sizes: dict[str | None, int] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        # The shortcut holds a login or a signature, so it stays in this process.
        return HttpTransport, (self.url,)

    @contextmanager
    def request(self, start: int, stop: int | None) -> Iterator[Reply]:
        """Make one attempt at the bytes from `start` up to `stop`, or to the end."""
        headers = ranges.asking_for(start, stop)
        with self._respond(headers) as response:
            if reply := ranges.as_reply(response, start, self._sizes):
                yield reply
                return
        # Only now, since the open answer may have held the host's one connection.
        ranges.measure(self._respond, self._sizes)
        with self._respond(headers) as response:
            reply = ranges.as_reply(response, start, self._sizes)
            if reply is None:
                raise TransientFault("the file keeps changing on the server")
            yield reply

    def get(self) -> bytes:
        """Fetch the whole of a small answer, with retries."""

        def attempt() -> bytes:
            with self._respond({}) as response:
                return b"".join(body(response, None))

        return with_retries(self.url, attempt)

    @contextmanager
    def _respond(self, headers: dict[str, str]) -> Iterator[BaseHTTPResponse]:
        """Open the answer: where the last one came from if that still works, or else afresh."""
        try:
            with ExitStack() as closer:
                response = self._take_shortcut(headers, closer)
                if response is None:
                    response = self._follow_and_log_in(headers, closer)
                yield response
        except (TransientFault, NetworkError):
            # The server behind a redirect may be dead, and the archive may name another.
            self._shortcut = None
            raise

    def _take_shortcut(self, headers: dict[str, str], closer: ExitStack) -> BaseHTTPResponse | None:
        """Ask where the last answer came from, and return the answer if it holds data."""
        shortcut = self._shortcut
        if shortcut is None:
            return None
        all_headers = headers | shortcut.login_headers
        with ExitStack() as this_request:
            sending = self._send(shortcut.url, all_headers, is_signed=shortcut.is_signed)
            response = this_request.enter_context(sending)
            refusals.raise_if_transient(response)
            if response.status in (200, 206):
                closer.enter_context(this_request.pop_all())
                return response
        self._shortcut = None
        return None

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
        for redirects in range(_MOST_REDIRECTS):
            # Only the host that the user named gets a credential, even after a redirect within it.
            is_other_host = origin(url) != origin(first_url)
            if is_other_host and logins.is_earthdata_login(url):
                return _LoginNeeded(url)
            authorization = None if is_other_host else self._authorization()
            login_headers = {"Authorization": authorization} if authorization else {}
            is_signed = _is_content_network(url, first_url)

            with ExitStack() as this_request:
                sending = self._send(url, headers | login_headers, is_signed=is_signed)
                response = this_request.enter_context(sending)
                refusals.raise_if_transient(response)

                if location := _redirect_location(response):
                    url = urljoin(url, location)
                    continue

                if response.status not in (200, 206, 416):
                    error = self._error_for(
                        response.status, _head_of(response), url, is_other_host=is_other_host
                    )
                    if isinstance(error, logins.TokenError) and self._give_up(authorization):
                        continue
                    raise error

                if not is_other_host and not _asks_the_same(url, first_url):
                    refusals.check_not_a_page(self.url, next(body(response, None), b""))
                    raise TransientFault("it was redirected to the answer to another request")

                self._shortcut = _Shortcut(url, login_headers, is_signed)
                host_of(first_url).redirects = redirects
                closer.enter_context(this_request.pop_all())
                return response
        raise refusals.endless_redirects(self.url)

    def _authorization(self) -> str | None:
        return logins.authorization(self.url)

    def _give_up(self, authorization: str | None) -> bool:
        """Drop a token that was refused, if the password can take over. Return whether so."""
        # Asked without the token, the host will send us to log in.
        return logins.give_up_token(authorization)

    def _log_in(self, login_url: str, first_url: str) -> None:
        """Send the password to Earthdata Login, and follow it back to the data host for cookies.

        No data are taken from where that ends, since it may be another thread's request.
        """
        # The host sent us here in spite of any token, so the token is of no use.
        logins.give_up_token(logins.authorization(first_url))
        url = login_url
        for _ in range(_MOST_REDIRECTS):
            if logins.is_earthdata_login(url):
                url = self._send_password(url)
                continue
            with self._send(url, {}) as response:
                refusals.raise_if_transient(response)
                if response.status in (401, 403):
                    raise self._error_for(response.status, _head_of(response), url)
                location = _redirect_location(response)
            if not location:
                return
            url = urljoin(url, location)
            # Once the data host sends us on to the file, or to another host, it has set its cookie.
            if origin(url) != origin(first_url) or _asks_the_same(url, first_url):
                return

    def _send_password(self, login_url: str) -> str:
        """Send the password to Earthdata Login, and return the address that it sends us on to."""
        with sending_password(self.url) as headers, self._send(login_url, headers) as response:
            refusals.raise_if_transient(response)
            location = _redirect_location(response)
            if not location:
                text = _head_of(response)
                raise refusals.error_for_status(self.url, response.status, text, at_login=True)
        return urljoin(login_url, location)

    def _error_for(
        self, status: int, text: bytes, url: str, *, is_other_host: bool = False
    ) -> Exception:
        """Make the error for an answer from `url` that is neither data nor a redirect."""
        if is_other_host and status in (400, 403) and b"expired" in text.lower():
            return TransientFault("the address that it was redirected to had expired")
        # Only a 404 for the file itself may pass for a gap in the record.
        if status == 404 and _last_name(url) != _last_name(self.url):
            return TransientFault("it was redirected to another page, which was not found")
        return refusals.error_for_status(self.url, status, text, at_login=False)


def usual_redirects(url: str) -> int:
    """Return how many redirects the last request to this URL's server took. None is made."""
    return host_of(url).redirects if url.lower().startswith(("http://", "https://")) else 0


class TokenTransport(HttpTransport):
    """Fetches from a service that takes an Earthdata token, and never redirects to a login.

        TokenTransport(url, explain).get()

    With only a password, a token is got first: see `tokens.authorization`. A host that is not
    among the "earthdata_hosts" gets no token.

    `explain` is given the status and the first bytes of a refusal. It returns the error to raise,
    or None to leave it to the usual rules, by which 401 and 403 are faults of the login. It is not
    asked about 408, 429 and 5xx, which are tried again.
    """

    def __init__(self, url: str, explain: Callable[[int, bytes], Exception | None]) -> None:
        super().__init__(url)
        self._explain = explain

    def __reduce__(self) -> tuple[Any, ...]:
        return TokenTransport, (self.url, self._explain)

    def _authorization(self) -> str | None:
        return tokens.authorization(self.url)

    def _give_up(self, authorization: str | None) -> bool:
        return tokens.give_up(authorization, self.url)

    def _error_for(
        self, status: int, text: bytes, url: str, *, is_other_host: bool = False
    ) -> Exception:
        explained = self._explain(status, text)
        return explained or super()._error_for(status, text, url, is_other_host=is_other_host)


def _head_of(response: BaseHTTPResponse) -> bytes:
    """Read enough of a refusal to tell its cause."""
    text = b""
    for data in body(response, None):
        text += data
        if len(text) >= HEAD_BYTES:
            break
    return text[:HEAD_BYTES]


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
