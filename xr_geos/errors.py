"""Every error and warning of ours, and the one function that warns.

Each error is also the built-in that a user would catch. A message has two parts: the problem, and
advice on the way out. Advice that names an option is kept in parts, so that Python can say
`missing="nan"` where the command line says `--missing nan`:

    raise MissingGranuleError(
        "2020-01-02 is missing.",
        advice=["Download it.", Advice("Or pass ", Option("missing", "nan"), " to fill it.")],
    )
"""

import inspect
import sys
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

#: The packages through which a user's call reaches our code. A warning points past them.
_LIBRARIES = frozenset({"xr_geos", "xarray", "dask", "intake", "virtualizarr", "numpy", "pandas"})


@dataclass(frozen=True)
class Option:
    """A keyword that is also a flag of the command line, and the value to give it, if any."""

    keyword: str
    value: str | float | bool | None = None

    @property
    def in_python(self) -> str:
        if self.value is None:
            return f"{self.keyword}="
        if isinstance(self.value, str):
            return f'{self.keyword}="{self.value}"'
        return f"{self.keyword}={self.value}"

    @property
    def in_command(self) -> str:
        flag = self.keyword.replace("_", "-")
        if self.value is None or self.value is True:
            return f"--{flag}"
        if self.value is False:
            return f"--no-{flag}"
        if " " in str(self.value):
            return f'--{flag} "{self.value}"'
        return f"--{flag} {self.value}"


@dataclass(frozen=True)
class Term:
    """Words that differ between Python and the command line, other than an `Option`."""

    in_python: str
    in_command: str


class Advice:
    """One way out of a problem, as whole sentences that are put together from parts."""

    def __init__(self, *parts: str | Option | Term) -> None:
        self.parts = parts

    @property
    def keywords(self) -> set[str]:
        """The options that a user needs in order to follow the advice."""
        return {part.keyword for part in self.parts if isinstance(part, Option)}

    @property
    def in_python(self) -> str:
        return "".join(part if isinstance(part, str) else part.in_python for part in self.parts)

    @property
    def in_command(self) -> str:
        return "".join(part if isinstance(part, str) else part.in_command for part in self.parts)


class Message(Exception):
    """What our errors and warnings share. As a string, it is worded for Python."""

    def __init__(self, *args: Any, advice: Sequence[str | Advice] = (), **keywords: Any) -> None:
        self.problem = str(args[0]) if args else ""
        self.advice = [Advice(each) if isinstance(each, str) else each for each in advice]
        if self.advice:
            sentences = [self.problem, *(each.in_python for each in self.advice)]
            args = (" ".join(sentences),)
        super().__init__(*args, **keywords)

    def in_command(self, keywords: Collection[str]) -> str:
        """Word the message for a command that takes `keywords`, without advice that it refuses."""
        if not self.advice:
            return str(self)
        usable = [each for each in self.advice if each.keywords.issubset(keywords)]
        return " ".join([self.problem, *(each.in_command for each in usable)])


class GeosError(Message):
    """Base of every error raised by xr-geos."""


class GeosWarning(Message, UserWarning):
    """Base of every warning raised by xr-geos."""


def warn(problem: str, advice: Sequence[str | Advice] = ()) -> None:
    """Give a `GeosWarning` that points at the line of the user's program that led to it."""
    warnings.warn(GeosWarning(problem, advice=advice), stacklevel=_level_of_user())


def _level_of_user() -> int:
    """Count the frames from `warn` out to the first that belongs to no library."""
    frame = inspect.currentframe()
    level = 0
    while frame is not None:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package not in _LIBRARIES and package not in sys.stdlib_module_names:
            return level
        frame = frame.f_back
        level += 1
    # A pool's thread runs none of the user's code, so point at whatever called `warn`.
    return 2


class BadRequestError(GeosError, ValueError):
    """An argument cannot be honoured: its value is wrong, or the data cannot answer it."""


class UnknownNameError(GeosError, KeyError, ValueError):
    """No collection or variable has that name."""

    def __str__(self) -> str:
        # KeyError would print the message inside quotes.
        return str(self.args[0])


class BadFileError(GeosError, OSError, ValueError):
    """A file is not readable gridded data: empty, cut short, damaged, or something else."""

    #: "empty", "truncated", "damaged", "page" (a web page saved as data) or "unreadable".
    kind = "unreadable"


class FileChangedError(GeosError, OSError):
    """A file was replaced while it was in use."""


class MissingGranuleError(GeosError, FileNotFoundError):
    """A file that is needed does not exist."""


class GranuleMismatchError(GeosError, ValueError):
    """A granule does not fit the series that it is part of."""


class OutputExistsError(GeosError, FileExistsError):
    """Writing would replace something, and that was not asked for."""


class FileAccessError(GeosError, OSError):
    """The system refused a read or a write: no permission, or a full disk."""


class LoginError(GeosError, PermissionError):
    """An archive wants a login, or refused the one given."""


class NetworkError(GeosError, ConnectionError):
    """A server could not be reached, or kept failing."""


class MissingDependencyError(GeosError, ImportError):
    """An optional package is needed and is not installed."""


class ConvergenceError(GeosError, RuntimeError):
    """An iteration stopped before it met its tolerance."""
