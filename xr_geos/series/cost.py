"""What a job will fetch from servers, and the words in which that is said before it starts."""

import sys
from collections.abc import Collection
from dataclasses import dataclass, field

from xr_geos.common.words import counted, size_in_words
from xr_geos.errors import Advice, Message


@dataclass(frozen=True)
class Cost:
    """An estimate of what a job fetches from servers, if the cache holds none of its values.

    Printed, it is a sentence, followed by any cheaper ways.

    Attributes
    ----------
    bytes, requests
        Both are 0 for local data.
    rows
        The rows of the table, or None for a job that makes no table.
    """

    bytes: int = 0
    requests: int = 0
    rows: int | None = None
    #: Whether the cache can hold it, and any cheaper ways.
    advice: tuple[Advice, ...] = field(default=(), compare=False, repr=False)

    def __str__(self) -> str:
        return str(self._message())

    def in_command(self, keywords: Collection[str]) -> str:
        """Word it for a command that takes `keywords`, without the advice that it would refuse."""
        return self._message().in_command(keywords)

    def say(self, keywords: Collection[str] | None = None) -> None:
        """Print it to standard error, unless nothing is fetched. A command gives its `keywords`."""
        if self.requests:
            print(self if keywords is None else self.in_command(keywords), file=sys.stderr)

    def _message(self) -> Message:
        text = "This fetches nothing from a server"
        if self.requests:
            requests = counted(self.requests, "request")
            text = f"This fetches about {size_in_words(self.bytes)} in {requests}"
            text += ", less what is cached"
        if self.rows is not None:
            text += f", and makes {counted(self.rows, 'row')}"
        return Message(f"{text}.", advice=self.advice)
