"""Tells a file's format from its first bytes, and says what it is when it is none of ours."""

import html
import re
from typing import Literal

from xr_geos.formats import faults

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
_NOT_FOUND = re.compile(r"\b404\b|not found|no such", re.IGNORECASE)


def detect_format(name: str, head: bytes, size: int) -> Format:
    """The format of the file that starts with `head`. Raises if it is not data, or is cut short."""
    if not size:
        raise faults.bad_file(
            "empty",
            f"{name} is empty (0 bytes). The download failed or never began: fetch it again.",
        )
    for signature, found in _SIGNATURES.items():
        if head.startswith(signature):
            if found == "hdf5":
                _check_hdf5_length(name, head, size)
            return found
        if signature.startswith(head):
            raise faults.truncated(name, size)
    if any(head.startswith(_HDF5, user_block) for user_block in (512, 1024, 2048, 4096)):
        return "hdf5"
    kind = "unreadable" if page_text(head) is None else "page"
    raise faults.bad_file(kind, f"{name} is {_describe(head)}.")


def page_text(head: bytes) -> str | None:
    """The words of a web page or a server's message, or None if `head` is neither."""
    text = head.decode("utf-8", "replace").lstrip("\ufeff \t\r\n")
    is_markup = text.startswith(("<", "{", "Error {"))
    is_message = len(head) < 2000 and text.replace("\n", "").replace("\r", "").isprintable()
    if not is_markup and not (is_message and (_LOGIN.search(text) or _NOT_FOUND.search(text))):
        return None
    return " ".join(html.unescape(text).split())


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
        raise faults.truncated(name, size)
    version = head[8]
    width, first_address = (head[9], 12) if version >= 2 else (head[13], 24 + 4 * version)
    at = first_address + 2 * width
    declared = int.from_bytes(head[at : at + width], "little")
    if width in (4, 8) and size < declared:
        raise faults.truncated(name, size, declared)
