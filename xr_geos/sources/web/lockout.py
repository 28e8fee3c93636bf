"""Keeps a wrong password from being sent again and again, which would lock the account.

All processes that share the default cache folder take turns to send the password, and a refusal is
noted there for the others. Where that folder cannot be written, each process keeps its own note.

    <folder>/xr-geos-v1/login.lock
    <folder>/xr-geos-v1/refused-<fingerprint>     the error's text; as old as the refusal
"""

import hashlib
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import filelock

from xr_geos.common.threads import lock_for
from xr_geos.errors import LoginError
from xr_geos.sources.cache import Cache
from xr_geos.sources.web import logins
from xr_geos.sources.web.addresses import setting
from xr_geos.sources.web.transport import TransientFault, timeout_seconds

# A fingerprint is slow to work out, and so short that countless passwords share it. So it tells a
# corrected password from the refused one, and says very little of either.
_FINGERPRINT_ROUNDS = 20_000
_FINGERPRINT_BYTES = 2


class _Refusal(NamedTuple):
    when: float
    problem: str


#: The notes that could not be written.
_unwritten_notes: dict[Path, _Refusal] = {}


@contextmanager
def sending_password(url: str) -> Iterator[dict[str, str]]:
    """Yield the headers with which to send the Earthdata password once, on the way to `url`.

    Raise `PasswordError` in the block if it is refused. It is then not yielded for ten minutes.
    """
    header = logins.password_header(url)
    folder = Cache().folder
    note = folder / f"refused-{_fingerprint(header)}"
    with _turn_to_log_in(folder):
        if refusal := _recent_refusal(note):
            not_again = "They are not sent again for ten minutes: six failures can lock an account."
            raise LoginError(refusal.problem, advice=[logins.CHECK_PASSWORD, not_again])
        try:
            yield {"Authorization": header}
        except logins.PasswordError as error:
            _note_refusal(note, error.problem)
            raise


@contextmanager
def _turn_to_log_in(folder: Path) -> Iterator[None]:
    """Wait until no other thread or process is sending the password."""
    lock_path = folder / "login.lock"
    with lock_for(lock_path), ExitStack() as held:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            held.enter_context(filelock.FileLock(lock_path, timeout=timeout_seconds()))
        except filelock.Timeout:
            raise TransientFault("another process was still logging in") from None
        except (OSError, NotImplementedError):
            pass  # A folder that cannot be written or locked must not bar the login.
        yield


def _fingerprint(header: str) -> str:
    login_host = setting("earthdata_login_url") or ""
    digest = hashlib.pbkdf2_hmac(
        "sha256", header.encode(), login_host.encode(), _FINGERPRINT_ROUNDS, _FINGERPRINT_BYTES
    )
    return digest.hex()


def _note_refusal(note: Path, problem: str) -> None:
    try:
        note.write_text(problem, encoding="utf-8")
    except OSError:
        _unwritten_notes[note] = _Refusal(time.time(), problem)


def _recent_refusal(note: Path) -> _Refusal | None:
    """Read a note, if there is one from the last ten minutes. An older one is removed."""
    refusal = _unwritten_notes.get(note)
    if refusal is None:
        try:
            refusal = _Refusal(note.stat().st_mtime, note.read_text("utf-8", "replace"))
        except OSError:
            return None
    # A shared disk's clock may be ahead of ours.
    if abs(time.time() - refusal.when) < logins.REFUSAL_SECONDS:
        return refusal
    _unwritten_notes.pop(note, None)
    with suppress(OSError):
        note.unlink()
    return None
