"""Every error and warning of ours. Each error is also the built-in that a user would catch."""


class GeosError(Exception):
    """Base of every error raised by xr-geos."""


class GeosWarning(UserWarning):
    """Base of every warning raised by xr-geos."""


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
