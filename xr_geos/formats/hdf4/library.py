"""Calls to the HDF4 library, made in a child process.

The library trusts what a header says, so a damaged one can crash it or make it loop; and it is not
safe under threads. One child serves this process, a request at a time, and holds no file open
between requests.
"""

import atexit
import contextlib
import importlib.util
import os
import pickle
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from typing import Any

from xr_geos.common.extras import require
from xr_geos.common.threads import fork_safe_lock
from xr_geos.errors import FileAccessError, MissingDependencyError
from xr_geos.sources.bad_files import changed, damaged
from xr_geos.sources.files import Source

#: How long the library may take over a request, beside a second for each `_SLOWEST_RATE` bytes.
PATIENCE_SECONDS = 60.0
_SLOWEST_RATE = 2**20
_SPOOL_BYTES = 2**24
_LONGEST_NAME = 200

_LOCK = fork_safe_lock()
# By the process that started each: a fork inherits its parent's, and must leave it alone.
_workers: dict[int, "_Worker"] = {}


class _Worker:
    def __init__(self) -> None:
        program = os.path.join(os.path.dirname(__file__), "worker.py")
        self._process = subprocess.Popen(
            [sys.executable, "-P", program],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
        )
        #: Whether the library, or the pipe to it, may have been left in a bad state.
        self.is_spent = False

    def exchange(self, request: Any, seconds: float) -> tuple[bool, Any]:
        process = self._process
        assert process.stdin is not None
        assert process.stdout is not None
        watchdog = threading.Timer(seconds, process.kill)
        watchdog.daemon = True
        with contextlib.suppress(RuntimeError):  # No new thread while the interpreter exits.
            watchdog.start()
        self.is_spent = True
        try:
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            is_done, result, self.is_spent = pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            return False, "it crashed or did not finish"
        finally:
            watchdog.cancel()
            if self.is_spent:
                self.stop()
        return is_done, result

    def stop(self) -> None:
        self._process.kill()
        with contextlib.suppress(OSError), self._process:
            pass


def require_pyhdf() -> None:
    """Give the install command if pyhdf is absent, without loading the library here."""
    if importlib.util.find_spec("pyhdf") is None:
        require("pyhdf", extra="hdf4", purpose="Reading HDF4 files")


def call(source: Source, action: str, *arguments: Any) -> Any:
    """The result of one of `worker`'s actions on the file."""
    seconds = PATIENCE_SECONDS + source.size / _SLOWEST_RATE
    with _on_disk(source) as path, _LOCK:
        # An earlier file may have upset the library, so only a fresh one's failure counts.
        is_reused = os.getpid() in _workers and not _workers[os.getpid()].is_spent
        for _ in range(1 + is_reused):
            is_done, result = _worker().exchange((action, path, arguments), seconds)
            if is_done:
                break
    if not source.is_current():
        raise changed(source.name)
    if not is_done:
        raise damaged(source.name, f"the HDF4 library could not read it ({result})")
    return result


def _worker() -> _Worker:
    if os.getpid() not in _workers or _workers[os.getpid()].is_spent:
        _retire()
        try:
            worker = _workers[os.getpid()] = _Worker()
        except OSError as error:
            raise FileAccessError(
                f"Reading HDF4 needs a child process, and {sys.executable} did not start: {error}."
            ) from error
        is_ready, cause = worker.exchange(list(map(os.path.abspath, sys.path)), 300)
        if not is_ready:
            raise MissingDependencyError(
                f"Reading HDF4 files needs the package pyhdf, which did not load ({cause}). "
                'Install it with: pip install "xr-geos[hdf4]"'
            )
    return _workers[os.getpid()]


@atexit.register
def _retire() -> None:
    if worker := _workers.pop(os.getpid(), None):
        worker.stop()


@contextlib.contextmanager
def _on_disk(source: Source) -> Iterator[str]:
    path = source.local_path()
    name = os.path.basename(path or "")
    if path and name.isascii() and len(name) < _LONGEST_NAME:
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="xr-geos-") as folder:
        copy = os.path.join(folder, "granule.hdf")
        with open(copy, "wb") as file:
            for offset in range(0, source.size, _SPOOL_BYTES):
                length = min(_SPOOL_BYTES, source.size - offset)
                (piece,) = source.read_ranges([(offset, length)])
                try:
                    file.write(piece)
                except OSError as error:
                    raise FileAccessError(
                        f"{source.name} could not be copied to {folder} for the HDF4 library: "
                        f"{error.strerror}. Make room there, or set TMPDIR."
                    ) from error
        yield copy
