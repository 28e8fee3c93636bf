"""What HTTP and fsspec have in common: ask for a span of one file, and get a reply."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

PIECE_BYTES = 2**20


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
