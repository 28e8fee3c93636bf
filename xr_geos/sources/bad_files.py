"""Tells sound data from a file that is empty, cut short, damaged or something else."""

import html
import math
import os
import re
from typing import Literal

from xr_geos.errors import BadFileError, FileChangedError, MissingGranuleError

Format = Literal["hdf5", "classic", "hdf4"]

#: How much of a file `detect_format` wants to see.
HEAD_BYTES = 8192

_HDF5 = b"\x89HDF\r\n\x1a\n"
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
    """The format of the file that starts with `head`. Raises if it is not data, or is cut short."""
    if not size:
        raise bad_file(
            "empty",
            f"{name} is empty (0 bytes). The download failed or never began: fetch it again.",
        )
    for signature, found in _SIGNATURES.items():
        if head.startswith(signature):
            if found == "hdf5":
                _check_hdf5_length(name, head, size)
            return found
        if signature.startswith(head):
            raise truncated(name, size)
    if any(head.startswith(_HDF5, user_block) for user_block in (512, 1024, 2048, 4096)):
        return "hdf5"
    kind = "unreadable" if page_text(head) is None else "page"
    raise bad_file(kind, f"{name} is {_describe(head)}.")


def page_text(head: bytes) -> str | None:
    """The words of a web page or a server's message, or None if `head` is neither."""
    text = head.decode("utf-8", "replace").lstrip("\ufeff \t\r\n")
    is_markup = text.startswith(("<", "{", "Error {"))
    is_message = len(head) < 2000 and text.replace("\n", "").replace("\r", "").isprintable()
    if not is_markup and not (is_message and (_LOGIN.search(text) or _NOT_FOUND.search(text))):
        return None
    return " ".join(html.unescape(text).split())


def text_of(data: bytes) -> str:
    is_wide = data.startswith((b"\xff\xfe", b"\xfe\xff"))
    return data.decode("utf-16" if is_wide else "utf-8-sig", "replace")


def is_link_list(head: bytes) -> bool:
    return bool(_LINK_LIST.match(text_of(head)))


def is_login_page(text: str) -> bool:
    # Other pages link to the login in their menus, so a title that says otherwise wins.
    return bool(_LOGIN.search(text)) and not _NOT_FOUND.search(_title(text))


def _title(text: str) -> str:
    match = re.search(r"<title[^<>]*>([^<]{0,200})<", text, re.IGNORECASE)
    return match[1].strip() if match else ""


def _describe(head: bytes) -> str:
    for signature, description in _OTHER_SIGNATURES.items():
        if head.startswith(signature):
            return description
    if is_link_list(head):
        return "a list of links, not data. Pass it to xr_geos.open_granules, which opens them"
    text = page_text(head)
    if text is None:
        return (
            f"not netCDF or HDF: it starts with {head[:8]!r}. Check that this is the file you "
            "meant, or download it again"
        )
    page = "an HTML page" if "<html" in text.lower() else "a server's message"
    if title := _title(text):
        page += f" ({title!r})"
    if is_login_page(text):
        return (
            f"{page} that asks for a login, not data. The download was not signed in: set up "
            "an Earthdata login (EARTHDATA_TOKEN or ~/.netrc) and download it again"
        )
    if _NOT_FOUND.search(text):
        return (
            f"{page} that says 404, not found. It is not data: the address was wrong. For "
            "MERRA-2 check the stream (2020-09 and 2021-06 to 2021-09 are 401) and download again"
        )
    return f"{page}, not data. Read it in a text editor for the cause, then download again"


def _check_hdf5_length(name: str, head: bytes, size: int) -> None:
    """Compare with the end-of-file address in the superblock (HDF5 format, section II.A)."""
    if len(head) < 64:
        raise truncated(name, size)
    version = head[8]
    width, first_address = (head[9], 12) if version >= 2 else (head[13], 24 + 4 * version)
    at = first_address + 2 * width
    declared = int.from_bytes(head[at : at + width], "little")
    if width in (4, 8) and size < declared:
        raise truncated(name, size, declared)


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


def check_limit(file: str, what: str, amount: int, limit: int) -> None:
    if amount > limit:
        raise BadFileError(
            f"{file} declares {what} of {amount:,}, over the limit of {limit:,}. No GEOS file "
            "comes near that, so it is probably damaged: download it again."
        )


def check_shape(file: str, variable: str, shape: tuple[int, ...]) -> None:
    longest = max(shape, default=0)
    check_limit(file, f"for {variable} a dimension length", longest, MAX_DIMENSION_LENGTH)
    check_limit(file, f"for {variable} a number of values", math.prod(shape), MAX_VALUES)


def check_attribute(file: str, name: str, length: int) -> None:
    if length > MAX_ATTRIBUTE_BYTES:
        check_limit(file, f"for {name} an attribute length", length, MAX_ATTRIBUTE_BYTES)


def check_chunks(file: str, variable: str, chunk_bytes: int, count: int) -> None:
    check_limit(file, f"for {variable} a chunk size", chunk_bytes, MAX_CHUNK_BYTES)
    check_limit(file, f"for {variable} a chunk count", count, MAX_CHUNK_COUNT)


def has_data_signature(path: str) -> bool:
    if not os.path.isfile(path):
        return False
    try:
        with open(path, "rb") as file:
            return file.read(8).startswith(tuple(_SIGNATURES))
    except OSError:
        return True  # It may have, and opening it will say what is wrong.
