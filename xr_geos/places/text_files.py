"""Reads a user's file of places as text, in whatever encoding it was saved."""

import codecs
import io
import re
import unicodedata
from pathlib import Path

from xr_geos.errors import Advice, BadFileError, FileAccessError, Option, warn

# UTF-32's marks begin with UTF-16's, so they come first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
#: Files that people have their places in and that we do not read, by how they begin.
_OTHER_FORMATS = {
    "a shapefile's table (.dbf)": rb"\x03.[\x01-\x0c][\x01-\x1f]...\x00",
    "a FlatGeobuf file": rb"fgb.fgb",
    "a Parquet file": rb"PAR1\x15",
    "compressed with gzip": rb"\x1f\x8b",
    "a netCDF or HDF file": rb"CDF[\x01\x02\x05]|\x89HDF|\x0e\x03\x13\x01",
    "a PDF document": rb"%PDF-",
    "a web page": rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html)",
    "XML other than KML, such as GPX": rb"(\xef\xbb\xbf)?\s*<(\?xml|gpx)",
}


def read_bytes(path: Path) -> bytes:
    try:
        return path.expanduser().read_bytes()
    except OSError as error:
        raise FileAccessError(
            f"Could not read {path}: {error.strerror}.", advice=["Check the name."]
        ) from error


def other_format(data: bytes) -> str | None:
    """Say what a file is, if its first bytes show that it is neither a text table nor GeoJSON."""
    for description, start in _OTHER_FORMATS.items():
        if re.match(start, data, re.DOTALL):
            return description
    return None


def split_lines(text: str) -> list[str]:
    """Split at the line ends of any system, but not at form feeds and such, as splitlines would."""
    return io.StringIO(text, newline=None).readlines()


def decode(path: Path | str, data: bytes, encoding: str | None) -> str:
    """Decode a text file. A byte-order mark outranks the `encoding` that the user names."""
    known_encoding = _marked_encoding(data) or encoding or _unmarked_encoding(data)
    tried = known_encoding or "utf-8"
    try:
        text = data.decode(tried)
    except LookupError:
        raise BadFileError(
            f"There is no encoding {encoding!r}.", advice=["Try cp1252 or utf-8."]
        ) from None
    except UnicodeError as error:
        readable = data[: getattr(error, "start", 0)].decode(tried, "replace")
        # The dot stands for the bad byte, which may be the first of its line.
        row = len(split_lines(f"{readable}."))
        # Accents that do decode show a damaged UTF-8 file, which a code page would garble.
        has_utf8_accents = re.search(rb"\xc3[\x80-\xbf]", data)
        if known_encoding or has_utf8_accents:
            raise BadFileError(
                f"{path}, row {row}: the text is not {tried}.",
                advice=["Save the file again as UTF-8."],
            ) from None
        text = _decode_as_western(data, f"{path}, row {row}")
    # Old editors end a file with Ctrl-Z, and joined files have a byte-order mark within.
    text = text.rstrip("\x1a\0").replace("\ufeff", "")
    return unicodedata.normalize("NFC", text)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    return None


def _unmarked_encoding(data: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32 by the zero bytes that go with each digit and Latin letter."""
    if data[1:4] == bytes(3):
        return "utf-32-le"
    if data[:3] == bytes(3):
        return "utf-32-be"
    even_zeros = data[0::2].count(0)
    odd_zeros = data[1::2].count(0)
    if max(even_zeros, odd_zeros) <= len(data) / 8:
        return None
    return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"


def _decode_as_western(data: bytes, where: str) -> str:
    """Decode as Windows-1252, which is a guess: no file says which code page it is in.

    Numbers read alike in all code pages, but names do not, so the user is shown one.
    """
    text = data.decode("cp1252", "replace")
    way_out = (
        "name its encoding (",
        Option("encoding", "cp1251"),
        ", for one) or save it as UTF-8.",
    )
    # Western words have an accent here and there; other scripts come out as runs of them.
    if re.search(r"\ufffd|[^\x00-\x7f]{4}", text):
        raise BadFileError(
            f"{where}: the text is neither UTF-8 nor Western European.",
            advice=[Advice("Either ", *way_out)],
        )
    accented_word = re.search(r"\w*[^\W\x00-\x7f]\w*", text)
    if accented_word:
        warn(
            f"{where}: the text is not UTF-8, so it was read as Windows-1252, which gives "
            f"{accented_word[0]!r}.",
            advice=[Advice("If that is wrong, ", *way_out)],
        )
    return text
