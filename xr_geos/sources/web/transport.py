"""What HTTP and fsspec have in common: a request for a range of a file, tried again politely."""

import math
import os
import random
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Protocol, TypeVar

from xr_geos.common.threads import pauser, within_file_limit
from xr_geos.errors import BadRequestError, MissingGranuleError, NetworkError
from xr_geos.sources.bad_files import NotStagedError
from xr_geos.sources.web.addresses import is_one_of

T = TypeVar("T")

# Object stores are built for many small reads at once, and the content networks behind signed
# addresses for more still. The centres' own servers, the "gentle hosts" of hosts.tsv, are not.
_CONNECTIONS = 32
_SIGNED_CONNECTIONS = 96
_GENTLE_CONNECTIONS = 4

_ASKS_FOR_ABSENT = 3
_FIRST_WAIT_SECONDS = 0.25
_LONGEST_BACKOFF_SECONDS = 20.0
# A server that asks for a longer wait than this is reported, not waited for.
_LONGEST_RETRY_AFTER_SECONDS = 300.0


@dataclass
class Reply:
    """A server's answer to a request for a range of a file."""

    #: Of the whole file; None if the server does not say.
    size: int | None
    #: Changes when the file does; None if the server gives nothing of the kind.
    version: str | None
    #: False if the server ignored the range, and is sending the file from its start.
    is_ranged: bool
    #: The bytes, as they arrive. Raises `TransientFault` rather than end early.
    content: Iterator[bytes]


class Transport(Protocol):
    """Fetches ranges of one remote file. It holds no credential when it is pickled."""

    url: str

    def request(self, start: int, stop: int | None) -> AbstractContextManager[Reply]:
        """Make one attempt at the bytes from `start` up to `stop`, or to the end."""


class TransientFault(Exception):
    """A failure that another try may cure: a time-out, a reset, a short body, 429 or 5xx.

    Its text holds no address.
    """

    def __init__(self, cause: str, retry_after: float = 0.0) -> None:
        super().__init__(cause)
        #: The seconds that the server asked us to wait.
        self.retry_after = retry_after


def is_transient_status(status: int) -> bool:
    """Whether an HTTP status says that another try may do better."""
    # 501 is "not implemented", which no wait will change.
    return status in (408, 429) or (status >= 500 and status != 501)


def timeout_seconds() -> float:
    return _number_from_environment("XR_GEOS_TIMEOUT", default=60, least=0.001)


def attempts() -> int:
    """Return how often a request is tried, counting the first time."""
    return int(_number_from_environment("XR_GEOS_RETRIES", default=5, least=0)) + 1


def connections_to(origin: str, is_signed: bool = False) -> int:
    """Return how many requests one process may have under way to a host."""
    if is_one_of(origin, "gentle_hosts"):
        default = _GENTLE_CONNECTIONS
    elif is_signed:
        default = within_file_limit(_SIGNED_CONNECTIONS)
    else:
        default = within_file_limit(_CONNECTIONS)
    return int(_number_from_environment("XR_GEOS_CONNECTIONS", default=default, least=1))


@contextmanager
def host_slot(origin: str, is_signed: bool = False) -> Iterator[None]:
    """Wait for a turn to make a request, so that one process never crowds a host."""
    pause = pauser()
    with _slots(os.getpid(), origin, connections_to(origin, is_signed)):
        pause(0)  # No request is begun after Ctrl-C.
        yield


@cache
def _slots(process: int, origin: str, count: int) -> threading.Semaphore:
    # By process, since a fork would find slots held by threads that it does not have.
    return threading.BoundedSemaphore(count)


def with_retries(name: str, attempt: Callable[[], T]) -> T:
    """Call `attempt` until it raises no `TransientFault`, waiting longer after each failure."""
    pause = pauser()
    tries = 0
    while True:
        tries += 1
        try:
            return attempt()
        except TransientFault as fault:
            cause = str(fault)
            retry_after = fault.retry_after
        if retry_after:
            cause += f", and asks to wait {retry_after:.0f} s"
        if tries >= attempts() or retry_after > _LONGEST_RETRY_AFTER_SECONDS:
            raise gave_up(name, cause, tries)
        pause(_wait(tries, retry_after))


def asking_again(attempt: Callable[[], T]) -> T:
    """Call `attempt` again if it finds no file where there ought to be one.

    Earthdata's gateway answers 404 for its own faults too. So one 404 is never believed, even if
    the user has turned retries off.
    """
    pause = pauser()
    most_tries = max(min(attempts(), _ASKS_FOR_ABSENT), 2)
    for tries in range(1, most_tries):
        try:
            return attempt()
        except NotStagedError:
            raise
        except MissingGranuleError:
            pause(_wait(tries, 0))
    return attempt()


def gave_up(name: str, cause: str, tries: int) -> NetworkError:
    """Make the error for a file whose every try has failed."""
    times = "1 time" if tries == 1 else f"{tries} times"
    return NetworkError(
        f"{name} could not be fetched: {cause} (tried {times}).",
        advice=[
            "Check the connection and try again later; XR_GEOS_RETRIES and XR_GEOS_TIMEOUT set "
            "how long to persist."
        ],
    )


def _wait(tries: int, retry_after: float) -> float:
    """Return the seconds to wait after `tries` failures: doubling, and no less than was asked."""
    doublings = min(tries - 1, 20)  # Capped, so that the power cannot overflow.
    backoff = min(_FIRST_WAIT_SECONDS * 2.0**doublings, _LONGEST_BACKOFF_SECONDS)
    # At random, so that threads which failed together do not all come back together.
    return max(backoff * random.uniform(0.5, 1), retry_after)


def _number_from_environment(variable: str, default: float, least: float) -> float:
    text = os.environ.get(variable, "").strip()
    try:
        value = float(text or default)
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or value < least:
        raise BadRequestError(f"{variable}={text} is not a number from {least:g} up.")
    return value
