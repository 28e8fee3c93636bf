"""The errors that every format raises alike."""

from xr_geos.errors import BadFileError, FileChangedError


def bad_file(kind: str, message: str) -> BadFileError:
    error = BadFileError(message)
    error.kind = kind
    return error


def truncated(file: str, size: int, needed: int | None = None) -> BadFileError:
    of = f" of the {needed:,} that it declares" if needed else ", and ends inside its header"
    return bad_file(
        "truncated",
        f"{file} is truncated: it has {size:,} bytes{of}. The download or copy was cut short: "
        "delete the file and fetch it again.",
    )


def damaged(file: str, cause: object) -> BadFileError:
    return bad_file(
        "damaged", f"{file} is damaged: {cause}. Delete the file and download it again."
    )


def changed(file: str) -> FileChangedError:
    return FileChangedError(
        f"{file} was changed or replaced after it was opened. Open it again to read the new one."
    )
