"""What HTTP and fsspec have in common: a request for a span of a file, tried again politely."""

import itertools
import os
import random
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache
from typing import Protocol, TypeVar

from xr_geos.common.threads import pauser
from xr_geos.errors import BadRequestError, MissingGranuleError, NetworkError
from xr_geos.sources.bad_files import NotStagedError
from xr_geos.sources.web.addresses import is_one_of

PIECE_BYTES = 2**20

T = TypeVar("T")

# Object stores are built for many small reads at once, and the content networks behind signed
# addresses for more still. The centres' own servers are not.
_CONNECTIONS, _SIGNED_CONNECTIONS, _GENTLE_CONNECTIONS = 32, 96, 4
_ASKS_FOR_ABSENT = 3
_FIRST_WAIT_SECONDS, _LONGEST_BACKOFF_SECONDS = 0.25, 20.0
# A server that asks for a longer wait than this is reported, not waited for.
_LONGEST_RETRY_AFTER_SECONDS = 300.0


@dataclass
class Reply:
    #: Of the whole file; None if the server does not say.
    size: int | None
    #: Changes when the file does; None if the server gives nothing of the kind.
    version: str | None
    #: False if the server ignored the range, and is sending the file from its start.
    is_ranged: bool
    #: Raises `PassingFault` rather than end early.
    pieces: Iterator[bytes]


class Transport(Protocol):
    """Holds no credential when it is pickled."""

    url: str

    def request(self, start: int, stop: int | None) -> AbstractContextManager[Reply]:
        """One attempt at the bytes from `start` up to `stop`, or to the end."""


class PassingFault(Exception):
    """A time-out, a reset, a short body, 429 or 5xx. Its text holds no address."""

    def __init__(self, cause: str, retry_after: float = 0.0) -> None:
        super().__init__(cause)
        self.retry_after = retry_after


def timeout_seconds() -> float:
    return _number("XR_GEOS_TIMEOUT", 60, least=0.001)


def attempts() -> int:
    return int(_number("XR_GEOS_RETRIES", 5, least=0)) + 1


def connections_to(origin: str, is_signed: bool = False) -> int:
    usual = _SIGNED_CONNECTIONS if is_signed else _CONNECTIONS
    usual = _GENTLE_CONNECTIONS if is_one_of(origin, "gentle_hosts") else usual
    return int(_number("XR_GEOS_CONNECTIONS", usual, least=1))


def host_slots(origin: str, is_signed: bool = False) -> threading.Semaphore:
    """Hold this during a request, so that one process never crowds a host."""
    return _slots(os.getpid(), origin, connections_to(origin, is_signed))


def with_retries(name: str, attempt: Callable[[], T]) -> T:
    pause = pauser()
    for tries in itertools.count(1):
        try:
            return attempt()
        except PassingFault as fault:
            asked = fault.retry_after
            cause = f"{fault}, and asks to wait {asked:.0f} s" if asked else str(fault)
        if tries >= attempts() or asked > _LONGEST_RETRY_AFTER_SECONDS:
            break
        pause(_wait(tries, asked))
    raise gave_up(name, cause, tries)


def asking_again(attempt: Callable[[], T]) -> T:
    """For a file that ought to be there. Earthdata's gateway answers 404 for its own faults too."""
    pause = pauser()
    for tries in range(1, max(min(attempts(), _ASKS_FOR_ABSENT), 2)):
        try:
            return attempt()
        except NotStagedError:
            raise
        except MissingGranuleError:
            pause(_wait(tries, 0))
    return attempt()


def gave_up(name: str, cause: str, tries: int) -> NetworkError:
    return NetworkError(
        f"{name} could not be fetched: {cause} (tried {tries} time{'s' * (tries > 1)}). Check the "
        "connection and try again later; XR_GEOS_RETRIES and XR_GEOS_TIMEOUT set how long to "
        "persist."
    )


def _wait(tries: int, asked: float) -> float:
    backoff = min(_FIRST_WAIT_SECONDS * 2.0 ** min(tries - 1, 20), _LONGEST_BACKOFF_SECONDS)
    return max(backoff * random.uniform(0.5, 1), asked)


@cache
def _slots(process: int, origin: str, count: int) -> threading.Semaphore:
    return threading.BoundedSemaphore(count)


def _number(variable: str, default: float, least: float) -> float:
    text = os.environ.get(variable, "").strip()
    try:
        if least <= (value := float(text or default)) < float("inf"):
            return value
    except ValueError:
        pass
    raise BadRequestError(f"{variable}={text} is not a number from {least:g} up.")
