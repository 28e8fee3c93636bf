"""Takes out of a report what must not be pasted in public."""

import contextlib
import getpass
import os
import re
import tempfile
from urllib.parse import quote

from xr_geos.doctor.logins import login_values
from xr_geos.sources.web.addresses import redacted

_HIDDEN = "<hidden>"
#: A signature may have any name, so the whole query goes. The sentence's punctuation stays.
_QUERY = re.compile(r"(?<=\S)\?\S*[^\s.,:;)]")
#: What a server may quote of an account, though we never held it: a token, an AWS role, an email.
_IDENTITY = re.compile(r"\beyJ[\w.-]{16,}|\barn:aws\S+|[\w.+-]+@[\w-]+(?:\.[\w-]+)+")
_PATH = re.compile(r"(?<!\S)(?!\S*://)\S*[/\\]\S*")
# A shorter value is hidden only as a whole word, since it is also part of ordinary ones.
_FEWEST_DISTINCTIVE_CHARACTERS = 6


def safe_to_paste(text: str) -> str:
    """Return `text` without logins, the queries of addresses, the home folder or the user name.

    It is not for fixed words, where a gap would show which of them is the user's password.
    """
    text = _QUERY.sub(f"?{_HIDDEN}", redacted(text))
    text = _IDENTITY.sub(_HIDDEN, text)
    text = _without_folder(text, os.path.expanduser("~"), "~")
    # Windows spells the user's name in a short form of its own here.
    text = _without_folder(text, tempfile.gettempdir(), "<temp>")
    return _without_user_name(_without_logins(text))


def _without_logins(text: str) -> str:
    values = login_values()
    spellings = values | {quote(value, safe="", errors="replace") for value in values}
    # The longest go first, since a password may contain the user's name.
    for spelling in sorted(spellings, key=len, reverse=True):
        pattern = re.escape(spelling)
        if len(spelling) < _FEWEST_DISTINCTIVE_CHARACTERS:
            pattern = rf"(?<![a-z\d]){pattern}(?![a-z\d])"
        text = re.sub(pattern, _HIDDEN, text, flags=re.IGNORECASE)
    return text


def _without_folder(text: str, folder: str, label: str) -> str:
    """Put `label` in place of a folder, whether it is spelled with its links or without."""
    for spelling in (os.path.realpath(folder), os.path.normpath(folder)):
        is_top_folder = os.path.dirname(spelling) == spelling
        if not is_top_folder:
            pattern = rf"(?<![\w/~]){re.escape(spelling)}(?![\w-])"
            text = re.sub(pattern, label, text, flags=re.IGNORECASE)
    return text


def _without_user_name(text: str) -> str:
    """Hide the name of the user's account in paths outside the home, such as /scratch/NAME."""
    with contextlib.suppress(KeyError, OSError):  # In a container, the account may have no name.
        name = re.compile(re.escape(getpass.getuser()), re.IGNORECASE)
        return _PATH.sub(lambda path: name.sub(_HIDDEN, path[0]), text)
    return text
