"""Tells sound data from a file that is empty, cut short, damaged or something else."""

import html
import math
import os
import re
from collections.abc import Sequence
from typing import Literal

from xr_geos.errors import BadFileError, FileChangedError, MissingGranuleError

Format = Literal["hdf5", "classic", "hdf4"]

#: How much of a file `detect_format` wants to see.
HEAD_BYTES = 8192

_HDF5 = b"\x89HDF\r\n\x1a\n"
# An HDF5 file may start with a "user block" of other bytes, of one of these sizes.
_USER_BLOCK_SIZES = (512, 1024, 2048, 4096)
_SIGNATURES: dict[bytes, Format] = {
    _HDF5: "hdf5",
    b"CDF\x01": "classic",
    b"CDF\x02": "classic",
    b"CDF\x05": "classic",
    b"\x0e\x03\x13\x01": "hdf4",
}
_OTHER_SIGNATURES = {
    b"\x1f\x8b": "a gzip archive: unpack it first",
    b"BZh": "a bzip2 archive: unpack it first",
    b"PK\x03\x04": "a zip archive: unpack it first",
    b"GRIB": "GRIB, which GEOS does not write: try the cfgrib engine",
    b"version https://git-lfs": "a Git LFS pointer: run `git lfs pull`",
}
_LOGIN = re.compile(r"log ?in|sign ?in|oauth|unauthori[sz]ed|access denied|password", re.IGNORECASE)
# Up to 50 lines of comment, and then a line that is a URL.
_LINK_LIST = re.compile(r"\s*(?:#[^\n]*\n\s*){0,50}(?:https?|s3|dap[24])://\S+[ \t]*(?:[\r\n]|$)")
_NOT_FOUND = re.compile(r"\b404\b|not found|no such", re.IGNORECASE)

# What a file may declare. All lie far above anything real, so that a damaged header is refused
# before it costs time or memory.
MAX_CHUNK_BYTES = 2**30
MAX_CHUNK_COUNT = 20_000_000
MAX_DIMENSION_LENGTH = 10_000_000
MAX_VALUES = 10**12
MAX_ATTRIBUTE_BYTES = 2**24


class NotStagedError(MissingGranuleError):
    """The archive has the file, but not at hand. So it is no gap, and is never filled."""


def detect_format(name: str, head: bytes, size: int) -> Format:
    """Return the format of the file that starts with `head`. Raise if it is no data, or is cut."""
    if size == 0:
        raise bad_file(
            "empty",
            f"{name} is empty (0 bytes).",
            advice=["The download failed or never began: fetch it again."],
        )
    for signature, file_format in _SIGNATURES.items():
        if head.startswith(signature):
            if file_format == "hdf5":
                _check_hdf5_length(name, head, size)
            return file_format
        if signature.startswith(head):  # The file ends inside the signature.
            raise truncated(name, size)
    if any(head.startswith(_HDF5, offset) for offset in _USER_BLOCK_SIZES):
        return "hdf5"
    raise _not_data(name, head)


def has_data_signature(path: str) -> bool:
    """Whether `path` is a file that starts as netCDF or HDF does."""
    if not os.path.isfile(path):
        return False
    try:
        with open(path, "rb") as file:
            return file.read(8).startswith(tuple(_SIGNATURES))
    except OSError:
        return True  # It may have, and opening it will say what is wrong.


def _check_hdf5_length(name: str, head: bytes, size: int) -> None:
    """Compare `size` with the end-of-file address in the superblock (HDF5 format, section II.A)."""
    if len(head) < 64:
        raise truncated(name, size)
    version = head[8]
    if version >= 2:
        address_width = head[9]
        first_address = 12
    else:
        address_width = head[13]
        first_address = 24 + 4 * version
    # In every version, the end of the file is the third address.
    start = first_address + 2 * address_width
    declared_size = int.from_bytes(head[start : start + address_width], "little")
    if address_width in (4, 8) and size < declared_size:
        raise truncated(name, size, declared_size)


# Files that are something else.


def page_text(head: bytes) -> str | None:
    """Return the words of a web page or a server's message, or None if `head` is neither."""
    text = head.decode("utf-8", "replace").lstrip("\ufeff \t\r\n")
    is_markup = text.startswith(("<", "{", "Error {"))
    is_short_text = len(head) < 2000 and text.replace("\n", "").replace("\r", "").isprintable()
    is_message = is_short_text and bool(_LOGIN.search(text) or _NOT_FOUND.search(text))
    if not is_markup and not is_message:
        return None
    return " ".join(html.unescape(text).split())


def text_of(data: bytes) -> str:
    """Decode a text file, which Windows may have saved as UTF-16."""
    is_utf16 = data.startswith((b"\xff\xfe", b"\xfe\xff"))
    return data.decode("utf-16" if is_utf16 else "utf-8-sig", "replace")


def is_link_list(head: bytes) -> bool:
    """Whether the file that starts with `head` is a list of URLs, one to a line."""
    return bool(_LINK_LIST.match(text_of(head)))


def is_login_page(text: str) -> bool:
    # Other pages link to the login in their menus, so a title that says otherwise wins.
    return bool(_LOGIN.search(text)) and not _NOT_FOUND.search(_title(text))


def _title(text: str) -> str:
    match = re.search(r"<title[^<>]*>([^<]{0,200})<", text, re.IGNORECASE)
    return match[1].strip() if match else ""


def _not_data(name: str, head: bytes) -> BadFileError:
    """Make the error that says what a file is, when it is neither netCDF nor HDF."""
    text = page_text(head)
    kind = "unreadable" if text is None else "page"
    for signature, description in _OTHER_SIGNATURES.items():
        if head.startswith(signature):
            return bad_file(kind, f"{name} is {description}.")
    if is_link_list(head):
        return bad_file(
            kind,
            f"{name} is a list of links, not data.",
            advice=["Pass it to xr_geos.open_granules, which opens them."],
        )
    if text is not None:
        return _saved_page(name, text)
    return bad_file(
        kind,
        f"{name} is not netCDF or HDF: it starts with {head[:8]!r}.",
        advice=["Check that this is the file you meant, or download it again."],
    )


def _saved_page(name: str, text: str) -> BadFileError:
    """Make the error for a web page or a server's message that was saved in place of data."""
    page = "an HTML page" if "<html" in text.lower() else "a server's message"
    if title := _title(text):
        page += f" ({title!r})"
    if is_login_page(text):
        problem = f"{name} is {page} that asks for a login, not data."
        advice = (
            "The download was not signed in: set up an Earthdata login (EARTHDATA_TOKEN or "
            "~/.netrc) and download it again."
        )
    elif _NOT_FOUND.search(text):
        problem = (
            f"{name} is {page} that says 404, not found. It is not data: the address was wrong."
        )
        advice = (
            "For MERRA-2 check the stream (2020-09 and 2021-06 to 2021-09 are 401) and download "
            "again."
        )
    else:
        problem = f"{name} is {page}, not data."
        advice = "Read it in a text editor for the cause, then download again."
    return bad_file("page", problem, advice=[advice])


# The errors that every format's reader raises.


def bad_file(kind: str, problem: str, advice: Sequence[str] = ()) -> BadFileError:
    """Make a `BadFileError` of one of the kinds that its class lists."""
    error = BadFileError(problem, advice=advice)
    error.kind = kind
    return error


def truncated(file: str, size: int, needed: int | None = None) -> BadFileError:
    if needed:
        problem = f"{file} is truncated: it has {size:,} bytes of the {needed:,} that it declares."
    else:
        problem = f"{file} is truncated: it has {size:,} bytes, and ends inside its header."
    advice = "The download or copy was cut short: delete the file and fetch it again."
    return bad_file("truncated", problem, advice=[advice])


def damaged(file: str, cause: object) -> BadFileError:
    return bad_file(
        "damaged", f"{file} is damaged: {cause}.", advice=["Delete the file and download it again."]
    )


def changed(file: str) -> FileChangedError:
    return FileChangedError(
        f"{file} was changed or replaced after it was opened.",
        advice=["Open it again to read the new one."],
    )


# Limits on what a header may declare.


def check_limit(file: str, what: str, amount: int, limit: int) -> None:
    if amount > limit:
        raise BadFileError(
            f"{file} declares {what} of {amount:,}, over the limit of {limit:,}.",
            advice=["No GEOS file comes near that, so it is probably damaged: download it again."],
        )


def check_shape(file: str, variable: str, shape: tuple[int, ...]) -> None:
    longest = max(shape, default=0)
    check_limit(file, f"for {variable} a dimension length", longest, MAX_DIMENSION_LENGTH)
    check_limit(file, f"for {variable} a number of values", math.prod(shape), MAX_VALUES)


def check_attribute(file: str, name: str, length: int) -> None:
    if length > MAX_ATTRIBUTE_BYTES:  # A header has hundreds, so no text is made for a sound one.
        check_limit(file, f"for {name} an attribute length", length, MAX_ATTRIBUTE_BYTES)


def check_chunks(file: str, variable: str, chunk_bytes: int, count: int) -> None:
    check_limit(file, f"for {variable} a chunk size", chunk_bytes, MAX_CHUNK_BYTES)
    check_limit(file, f"for {variable} a chunk count", count, MAX_CHUNK_COUNT)
